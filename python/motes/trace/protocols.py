"""The operators and methods that traced scalars and arrays share. Each defers to numpy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from motes.trace.context import refuse

Method = Callable[..., Any]

BRANCH = (
    "a traced value has no single truth value, so it cannot steer `if`, `while`, `and`, `or`, "
    "`not`, `in` or the built-in min, max and sorted",
    "use np.where(condition, a, b) for a branch, & | ~ for logic, and np.minimum, np.maximum or "
    "np.clip for limits",
)
NUMBER = (
    "a traced value cannot become a plain float, as float(), the math module and storing into "
    "an array from outside the model need",
    "use numpy's function (np.sin for math.sin), leave out float(), and make arrays inside the "
    "function with np.array(...) or np.zeros(...)",
)
INTEGER = (
    "a traced value cannot become a plain int",
    "use value.astype(int) or np.floor(value)",
)
INDEX = (
    "a traced value cannot be a count, a slice bound, or an index into anything but an array "
    "that the tracer sees",
    "index np.asarray(table)[i] or call motes.lookup(table, i); keep counts and slices constant",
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
        from motes.trace.dispatch import call_ufunc

        return call_ufunc(ufunc, name, args, kwargs)

    def __array_function__(self, function: Method, types: Any, args: Any, kwargs: Any) -> Any:
        from motes.trace.dispatch import call_function

        return call_function(function, args, kwargs)

    def _plain(self, problem: str, mend: str) -> Any:
        """This value as plain numbers, if it is constant."""
        raise refuse(problem, mend)

    def __bool__(self) -> bool:
        return bool(self._plain(*BRANCH))

    def __float__(self) -> float:
        return float(self._plain(*NUMBER))

    def __int__(self) -> int:
        return int(self._plain(*INTEGER))

    def __trunc__(self) -> int:
        return int(self)

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        from motes.trace.dispatch import call_function

        return call_function(np.array, (self, dtype), {"copy": copy or None}, scalar=True)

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


_OPERANDS = (Traced, int, float, complex, np.generic, np.ndarray, list, tuple, range)
