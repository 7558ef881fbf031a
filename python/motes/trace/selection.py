"""`a[mask]` for a traced mask: entries whose number is not known in advance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from motes.trace.array import Exprs, TracedArray, adopt, expressions, in_place
from motes.trace.expr import Expr, as_expr
from motes.trace.graph import flatten
from motes.trace.paths import require
from motes.trace.protocols import Method, Traced

#: For a reduction, the value that an entry outside the mask may as well have.
_NEUTRAL: dict[Any, Any] = {
    **{np.sum: 0.0, np.count_nonzero: 0.0, np.linalg.norm: 0.0, np.prod: 1.0},
    **{np.any: False, np.all: True, np.max: -math.inf, np.min: math.inf},
}


class Selection(Traced):
    """Arithmetic is done on every entry, and the mask is applied when they are stored or summed.

    Any other use asks which entries are in, and so forks the recording.

    Attributes:
        mask: of shape (n,).
        values: of shape (n, ...).
    """

    def __init__(self, mask: Exprs, values: TracedArray) -> None:
        self.mask, self.values = mask, values

    __iadd__, __isub__ = in_place(np.add), in_place(np.subtract)
    __imul__, __itruediv__ = in_place(np.multiply), in_place(np.divide)

    @property
    def count(self) -> Any:
        return np.sum(adopt(self.mask))

    @property
    def size(self) -> Any:
        return self.count * math.prod(self.values.shape[1:])

    def has_mask(self, mask: Exprs) -> bool:
        numbers = flatten([*self.mask, *mask.flat]).outputs
        return numbers[: len(self.mask)] == numbers[len(self.mask) :]

    def settled(self) -> TracedArray:
        """The entries that are in, on this run."""
        values: TracedArray = self.values[np.array([bool(entry) for entry in self.mask], bool)]
        return values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.settled(), name)

    def __len__(self) -> int:
        return len(self.settled())

    def __iter__(self) -> Any:
        return iter(self.settled())

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int or key not in (0, -1):
            return self.settled()[key]
        require(adopt(self.mask).any(), f"index {key} of an array with no entries", IndexError)
        # The wanted end is the last to be written.
        pairs = list(zip(self.mask, self.values, strict=True))[:: 1 if key else -1]
        found = pairs[0][1]
        for is_in, value in pairs[1:]:
            found = np.where(is_in, value, found)
        return found if np.ndim(found) else as_expr(found)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return expressions(self.settled())

    def call(self, function: Method, args: Any, kwargs: dict[str, Any]) -> Any:
        """A numpy function with this among its arguments."""
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        if (is_elementwise or function in (np.where, np.clip)) and all(map(self._fits, args)):
            values = function(*(a.values if isinstance(a, Selection) else a for a in args))
            if kwargs.keys() <= {"out"} and isinstance(values, TracedArray):
                for target in kwargs.get("out", ()):
                    target.values = values
                return Selection(self.mask, values)
        if len(args) == 1 and not kwargs:
            if function is np.mean:
                return np.sum(self) / self.size
            if function in _NEUTRAL:
                inside = adopt(self.mask).reshape((-1,) + (1,) * (self.values.ndim - 1))
                return function(np.where(inside, self.values, _NEUTRAL[function]))
        kwargs = {name: value for name, value in kwargs.items() if name != "out"}
        return function(*(a.settled() if isinstance(a, Selection) else a for a in args), **kwargs)

    def _fits(self, other: Any) -> bool:
        if isinstance(other, Selection):
            return other.values.ndim == self.values.ndim and self.has_mask(other.mask)
        return isinstance(other, Expr) or bool(np.ndim(other) < self.values.ndim)
