"""Arrays of traced values, and conversions to and from them."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from motes.trace.context import REWRITE, module_of, owner, refuse, suspect, unsupported
from motes.trace.expr import Expr, apply, as_expr, const, typed
from motes.trace.protocols import INDEX, NUMBER, Handlers, Method, StandIn, Traced
from motes.trace.scalars import truth

Exprs = NDArray[Any]
_FLOAT, _BOOL = np.dtype(float), np.dtype(bool)


def in_place(ufunc: np.ufunc) -> Method:
    return lambda self, other: ufunc(self, other, out=(self,))


class TracedArray(Traced):
    """An n-d array that may hold traced values.

    Constant data stays in a numeric array, with numpy's own speed and types, until a traced
    value is stored in it. Then it and all its views move to an object array of expressions.
    """

    __slots__ = ("_data", "_views", "dtype", "label")

    def __init__(self, data: NDArray[Any], dtype: Any = None) -> None:
        self._data = data
        self._views = [self]
        self.dtype: np.dtype[Any] = data.dtype if dtype is None else dtype
        # What the entries are, for the message when an index is out of range.
        self.label: str | None = None

    __hash__ = None  # type: ignore[assignment]
    __iadd__ = in_place(np.add)
    __isub__ = in_place(np.subtract)
    __imul__ = in_place(np.multiply)
    __itruediv__ = in_place(np.divide)
    __ifloordiv__ = in_place(np.floor_divide)
    __imod__ = in_place(np.remainder)
    __ipow__ = in_place(np.power)
    __imatmul__ = in_place(np.matmul)
    __iand__ = in_place(np.bitwise_and)
    __ior__ = in_place(np.bitwise_or)
    __ixor__ = in_place(np.bitwise_xor)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._data.shape

    @shape.setter
    def shape(self, shape: Any) -> None:
        self._data = self._data.reshape(shape)

    @property
    def ndim(self) -> int:
        return self._data.ndim

    @property
    def size(self) -> int:
        return self._data.size

    @property
    def symbolic(self) -> bool:
        """Whether the entries are held as expressions."""
        return self._data.dtype.hasobject

    @property
    def root(self) -> TracedArray:
        """The array that this and its fellow views were taken from."""
        return self._views[0]

    @property
    def flat(self) -> _Flat:
        return _Flat(self)

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[Any]:
        # By index, as a write during the loop may move the data.
        return (self[i] for i in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool((self == value).any())

    def __getitem__(self, key: Any) -> Any:
        return self.alike(Handlers.get_item(self, key))

    def __setitem__(self, key: Any, value: Any) -> None:
        Handlers.set_item(self, key, value)

    def __index__(self) -> int:
        return operator.index(self._plain(*INDEX))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if is_traced(self) and (dtype is None or np.dtype(dtype).hasobject):
            suspect(
                "traced values reached code that needs plain numbers",
                f"{INDEX[1]}; or else {REWRITE}",
            )
            return np.array(self._data, copy=copy)
        values = self._plain(*NUMBER)
        if copy is None and not values.flags.writeable:
            # Parts of scipy refuse a read-only buffer, although they only read it.
            copy = module_of(sys._getframe(1)).startswith("scipy") or None
        return np.array(values, dtype=dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        """The remaining attributes of an ndarray, which serve constant data only."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        if is_traced(self):
            raise unsupported(f"the array attribute .{name}")
        member = getattr(np.ndarray, name)
        if callable(member):
            return lambda *args, **kwargs: Handlers.plain(member, (self, *args), kwargs)
        return getattr(self._plain(*NUMBER), name)

    def __repr__(self) -> str:
        return f"TracedArray({self._data.tolist() if self.symbolic else self._data})"

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def copy(self, order: Any = "C") -> TracedArray:
        twin = TracedArray(self._data.copy(order), self.dtype)
        twin.label = self.label
        copied: TracedArray = self.alike(twin)
        return copied

    def __deepcopy__(self, memo: Any = None) -> TracedArray:
        return self.copy("K")

    __copy__ = __deepcopy__

    def alike(self, result: Any) -> Any:
        """A result that was computed from this array, in the class that numpy would give it."""
        return result

    def view(self, dtype: Any = None, type: Any = None) -> Any:
        kind, whole = plain(type or dtype), self.derive(self._data.view())
        if kind is None:
            return self.alike(whole)
        if kind is np.ndarray or kind is TracedArray:
            return whole
        if hasattr(kind, "over"):
            return kind.over(whole, self)
        if is_traced(self) or kind is np.matrix:
            raise unsupported(f"a view as {kind}")
        return Handlers.plain(np.ndarray.view, (self, kind), {})

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        return self._data.item(*index)

    def sort(self, axis: int = -1) -> None:
        self[...] = np.sort(self, axis)

    def tolist(self) -> Any:
        return self._data.tolist()

    def _plain(self, problem: str, mend: str) -> Any:
        if not self.symbolic:
            return self._data
        values = constants(self._data)
        if values is None:
            raise refuse(problem, mend)
        values, numbers = np.empty_like(self._data, dtype=self.dtype), values
        values[...] = numbers
        # A write to this copy would be lost.
        values.flags.writeable = False
        return values

    def derive(self, data: Any) -> Any:
        """Wrap a part of this array's data, keeping track of views."""
        if not isinstance(data, np.ndarray):
            return data
        is_view = owner(data) is owner(self._data)
        return self.share(TracedArray.__new__(TracedArray), data, is_view)

    def share(self, part: TracedArray, data: NDArray[Any], is_view: bool = True) -> TracedArray:
        """Set up `part` to hold data that came from this array."""
        TracedArray.__init__(part, data, self.dtype if self.symbolic else None)
        if is_view and self.root._data.flags.writeable:
            part._views = self._views
            # Only numbers have yet to move.
            self._views += [] if self.symbolic else [part]
        return part

    def locked(self) -> TracedArray:
        """Make this array read-only, and return it."""
        self._data.flags.writeable = False
        return self

    def require_writable(self) -> None:
        if not self._data.flags.writeable:
            raise refuse(
                "this array is read-only: it is large and from outside the function, or it comes "
                "from step.u or from indexing with a traced value",
                "work on a copy, as in F = F0.copy(); what must last belongs in the state",
            )

    def make_symbolic(self) -> None:
        """Move this array and its views to expressions, laid out as the numbers were."""
        if self.symbolic:
            return
        whole = owner(self._data)
        cells = expressions(whole.ravel(order="K"))
        for view in self._views:
            data = view._data
            if data.dtype != whole.dtype:
                raise unsupported("a view that reinterprets memory")
            start = (data.ctypes.data - whole.ctypes.data) // whole.itemsize
            strides = [stride // whole.itemsize * cells.itemsize for stride in data.strides]
            view._data = as_strided(
                cells[start:], data.shape, strides, writeable=data.flags.writeable
            )


class _Flat:
    """`array.flat`."""

    def __init__(self, array: TracedArray) -> None:
        self._array = array

    def __iter__(self) -> Iterator[Any]:
        yield from self._array.ravel()

    def __getitem__(self, key: Any) -> Any:
        return self._array.flatten()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        cells = self._array.flatten()
        cells[key] = value
        self._array[...] = cells.reshape(self._array.shape)


def frozen(data: NDArray[Any]) -> TracedArray:
    """A read-only traced view of numbers."""
    return TracedArray(data.view(np.ndarray)).locked()


def pack(items: Iterable[Any], shape: tuple[int, ...]) -> Exprs:
    """An object array of the given shape."""
    return np.fromiter(items, dtype=object).reshape(shape)


def each(rule: Callable[..., Any], *values: Any) -> Exprs:
    """Apply a rule to the elements of values that broadcast together."""
    arrays = [expressions(value) for value in values]
    if len(arrays) == 1:
        return pack(map(rule, arrays[0].flat), arrays[0].shape)
    together = np.broadcast(*arrays)
    return pack([rule(*items) for items in together], together.shape)


def expressions(value: Any) -> Exprs:
    """An object array of expressions from a number, a nested sequence or any real array.

    The result may share memory with `value`.
    """
    if isinstance(value, TracedArray):
        if value.symbolic:
            return value._data
        value = value._data
    if isinstance(value, (Expr, float, int)):
        return pack([as_expr(value)], ())
    if isinstance(value, (list, tuple)):
        if all(isinstance(item, (Expr, float, int)) for item in value):
            return pack(map(as_expr, value), (len(value),))
        return _stack([expressions(item) for item in value], (len(value),))
    if hasattr(value, "mask") and np.ma.is_masked(value):
        raise TypeError("expected real numbers, got an array with masked entries")
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return laid_out(pack(map(const, array.ravel().tolist()), array.shape), array)
    if array.dtype.hasobject and isinstance(value, np.ndarray):
        if all(type(item) is Expr for item in array.flat):
            return array
        return _stack([expressions(item) for item in array.flat], array.shape)
    if array.dtype.kind == "c":
        raise refuse(
            "complex numbers cannot be traced",
            "keep the real and imaginary parts apart; to wrap an angle, use motes.wrap_angle",
        )
    found = f"an array of {array.dtype}" if array.ndim else type(value).__name__
    raise TypeError(f"expected real numbers, got {found}")


def laid_out(exprs: Exprs, model: NDArray[Any]) -> Exprs:
    """The same entries, with their axes in memory in the order that the model's are."""
    if model.flags.c_contiguous and exprs.flags.c_contiguous:
        return exprs
    result = np.empty_like(model, dtype=object, subok=False)
    result[...] = exprs
    return result


def _stack(parts: list[Exprs], shape: tuple[int, ...]) -> Exprs:
    shapes = list(dict.fromkeys(part.shape for part in parts))
    if len(shapes) > 1:
        raise ValueError(
            f"expected entries of one shape, got a ragged sequence: {shapes[0]} and {shapes[1]}"
        )
    return pack([item for part in parts for item in part.flat], shape + shapes[0])


def traced_array(exprs: Any) -> TracedArray:
    """A new traced array that holds the given expressions or numbers."""
    return adopt(expressions(exprs).copy())


def adopt(exprs: Exprs) -> TracedArray:
    """Wrap expressions without a copy. Truth values among numbers become numbers."""
    truths = [item.boolean for item in exprs.flat]
    if not any(truths):
        return TracedArray(exprs, _FLOAT)
    return TracedArray(exprs, _BOOL) if all(truths) else TracedArray(cast(exprs, _FLOAT), _FLOAT)


def cast(exprs: Any, dtype: np.dtype[Any]) -> Exprs:
    """Convert as `astype` does, except that every number stays a float64."""
    if dtype.kind == "b":
        return each(truth, exprs)
    if dtype.kind in "iu":
        return each(lambda a: typed(a, False) if is_whole(a) else apply("trunc", a), exprs)
    if dtype.kind in "fO":
        return each(partial(typed, boolean=False), exprs)
    raise unsupported(f"the type {dtype}")


def is_whole(a: Expr) -> bool:
    """Whether an expression is plainly a whole number."""
    if a.op == "const":
        return bool(a.value % 1 == 0)
    return a.boolean or a.op in ("floor", "ceil", "trunc", "rint", "floordiv", "search")


def is_traced(value: Any) -> bool:
    """Whether a value holds any expression that is not a constant."""
    if isinstance(value, Expr):
        return value.op != "const"
    if isinstance(value, TracedArray):
        value = value._data
    if isinstance(value, np.ndarray):
        return value.dtype.hasobject and any(map(is_traced, value.flat))
    if isinstance(value, (list, tuple)):
        return any(map(is_traced, value))
    return isinstance(value, Traced)


def constants(exprs: Any) -> NDArray[np.float64] | None:
    """The values as a new float array of the same shape, or None if any is not constant."""
    if isinstance(exprs, TracedArray):
        exprs = exprs._data
    if type(exprs) is np.ndarray and exprs.dtype.kind in "biuf":
        return exprs.astype(float)
    exprs = expressions(exprs)
    if any(item.op != "const" for item in exprs.flat):
        return None
    return np.array([item.value for item in exprs.flat], dtype=float).reshape(exprs.shape)


def plain(value: Any) -> Any:
    """Replace constant traced values, also inside lists and tuples, by plain ones."""
    if isinstance(value, Traced):
        return value._plain("this argument must be a constant", REWRITE)
    if type(value) is StandIn:
        return value.real
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if isinstance(value, np.ndarray) and value.dtype.hasobject and is_symbolic(value):
        return plain(traced_array(value))
    return value


def unmasked(value: Any) -> NDArray[Any]:
    """As `np.asarray`, but a masked number is NaN and not whatever lies under the mask."""
    array = np.asarray(value)
    if hasattr(value, "mask") and array.dtype.kind in "biuf" and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, array)
    return array


def is_symbolic(value: Any) -> bool:
    """Whether a value holds expressions, constant or not."""
    if isinstance(value, TracedArray):
        return value.symbolic
    if isinstance(value, (list, tuple)):
        return any(map(is_symbolic, value))
    if isinstance(value, np.ndarray):
        return value.dtype.hasobject and any(map(is_symbolic, value.flat))
    return isinstance(value, Traced)
