"""The operators and methods that traced scalars and arrays share. Each defers to numpy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from motes.trace.context import refuse

Method = Callable[..., Any]


class Handlers:
    """Set by `dispatch`, `indexing` and `paths`, which are built on the classes that call them."""

    ufunc: Method
    function: Method
    plain: Method
    get_item: Method
    set_item: Method
    truth_value: Method
    settled: Method


class StandIn:
    """A class as a model function sees it: called in its own way, and in all else the class."""

    def __init__(self, real: type, call: Method) -> None:
        self.real, self._call = real, call

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._call(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        # numpy takes anything with a `dtype` for a type.
        if name in ("dtype", "__numpy_dtype__"):
            return np.dtype(self.real)
        # It looks for these on an object too, unlike the hooks for functions.
        if name in ("__array__", "__array_interface__", "__array_struct__", "real"):
            raise AttributeError(name)
        return getattr(self.real, name)

    def __instancecheck__(self, value: Any) -> bool:
        is_array = self.real is np.ndarray and isinstance(value, Traced) and hasattr(value, "root")
        return is_array or isinstance(value, self.real)

    def __subclasscheck__(self, kind: Any) -> bool:
        return issubclass(kind.real if type(kind) is StandIn else kind, self.real)

    def __mro_entries__(self, bases: Any) -> tuple[type]:
        return (self.real,)

    def __getitem__(self, parameters: Any) -> Any:
        return self

    def __or__(self, other: Any) -> Any:
        return self, other

    __ror__ = __or__

    def __eq__(self, other: object) -> bool:
        return other is self or bool(other == self.real)

    def __hash__(self) -> int:
        return hash(self.real)

    def __repr__(self) -> str:
        return repr(self.real)


BRANCH = (
    "a traced value has no single truth value, and the code that asks for one cannot be followed",
    "use np.where(condition, a, b) for a branch, and & | ~ for logic",
)
NUMBER = (
    "a traced value cannot become a plain float, as compiled code and arrays from elsewhere need",
    "use a function that can be traced, and copy an array that is to hold traced values with "
    "a = np.array(a)",
)
INTEGER = (
    "a traced value cannot become a plain int",
    "use value.astype(int) or np.floor(value)",
)
INDEX = (
    "a traced value cannot be a size, a slice bound, or an index into anything but a list, a dict "
    "or an array",
    "index np.asarray(table)[i] or call motes.lookup(table, i); keep sizes and slices constant",
)


def _binary(ufunc: np.ufunc) -> tuple[Method, Method]:
    def forward(a: Any, b: Any) -> Any:
        if not (isinstance(a, _OPERANDS) and isinstance(b, _OPERANDS)):
            return NotImplemented
        if isinstance(a, np.matrix) or isinstance(b, np.matrix):
            raise refuse(
                "np.matrix has rules of its own for * and for shapes",
                "use np.asarray(matrix), with @ for products",
            )
        return ufunc(a, b)

    return forward, lambda self, other: forward(other, self)


def method(function: Method) -> Method:
    """The method that passes its object to a numpy function."""
    return lambda self, /, *args, **kwargs: function(self, *args, **kwargs)


class Traced:
    """A value that records what numpy does to it."""

    __slots__ = ()

    __add__, __radd__ = _binary(np.add)
    __sub__, __rsub__ = _binary(np.subtract)
    __mul__, __rmul__ = _binary(np.multiply)
    __truediv__, __rtruediv__ = _binary(np.divide)
    __floordiv__, __rfloordiv__ = _binary(np.floor_divide)
    __mod__, __rmod__ = _binary(np.remainder)
    __divmod__, __rdivmod__ = _binary(np.divmod)
    __pow__, __rpow__ = _binary(np.power)
    __matmul__, __rmatmul__ = _binary(np.matmul)
    __and__, __rand__ = _binary(np.bitwise_and)
    __or__, __ror__ = _binary(np.bitwise_or)
    __xor__, __rxor__ = _binary(np.bitwise_xor)
    __lshift__, __rlshift__ = _binary(np.left_shift)
    __rshift__, __rrshift__ = _binary(np.right_shift)
    __lt__, __gt__ = _binary(np.less)
    __le__, __ge__ = _binary(np.less_equal)
    __eq__ = _binary(np.equal)[0]
    __ne__ = _binary(np.not_equal)[0]
    __neg__ = method(np.negative)
    __pos__ = method(np.positive)
    __abs__ = method(np.absolute)
    __invert__ = method(np.invert)
    __round__ = method(np.round)

    all = method(np.all)
    any = method(np.any)
    argmax = method(np.argmax)
    argmin = method(np.argmin)
    argsort = method(np.argsort)
    nonzero = method(np.nonzero)
    conj = conjugate = method(np.conjugate)
    cumprod = method(np.cumprod)
    cumsum = method(np.cumsum)
    diagonal = method(np.diagonal)
    dot = method(np.dot)
    max = method(np.max)
    mean = method(np.mean)
    min = method(np.min)
    prod = method(np.prod)
    ravel = method(np.ravel)
    repeat = method(np.repeat)
    round = method(np.round)
    searchsorted = method(np.searchsorted)
    squeeze = method(np.squeeze)
    std = method(np.std)
    sum = method(np.sum)
    swapaxes = method(np.swapaxes)
    take = method(np.take)
    trace = method(np.trace)
    var = method(np.var)

    def __array_ufunc__(self, ufunc: np.ufunc, name: str, /, *args: Any, **kwargs: Any) -> Any:
        return Handlers.ufunc(ufunc, name, args, kwargs)

    def __array_function__(self, function: Method, types: Any, args: Any, kwargs: Any) -> Any:
        return Handlers.function(function, args, kwargs)

    def _plain(self, problem: str, mend: str) -> Any:
        """This value as plain numbers, if it is constant."""
        raise refuse(problem, mend)

    def __bool__(self) -> bool:
        return bool(Handlers.truth_value(self))

    def __float__(self) -> float:
        return float(self._plain(*NUMBER))

    def __int__(self) -> int:
        return int(self._plain(*INTEGER))

    def __trunc__(self) -> int:
        return int(self)

    def astype(self, dtype: Any, order: Any = "K", *, copy: bool = True) -> Any:
        options = {"copy": copy or None, **({} if order == "K" else {"order": order})}
        return Handlers.function(np.array, (self, dtype), options, scalar=True)

    def clip(self, min: Any = None, max: Any = None, **kwargs: Any) -> Any:
        return np.clip(self, min, max, **kwargs)  # type: ignore[call-overload]

    def flatten(self, order: Any = "C") -> Any:
        return self.ravel(order).copy()

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return method(np.reshape)(self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def transpose(self, *axes: Any) -> Any:
        return method(np.transpose)(self, axes[0] if len(axes) == 1 else axes or None)

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def mT(self) -> Any:
        return self.swapaxes(-1, -2)

    @property
    def real(self) -> Any:
        return self

    @property
    def imag(self) -> Any:
        return np.imag(self)


_OPERANDS = (Traced, int, float, complex, np.generic, np.ndarray, list, tuple, range)
