"""Join two states of a function into one, in which each number that differs is a choice."""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Callable, Iterable
from copy import copy
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from motes.trace.array import TracedArray, adopt, each, expressions
from motes.trace.context import Site, locate
from motes.trace.expr import Expr, as_expr, fault, typed
from motes.trace.paths import all_of, replan, tracing
from motes.trace.results import one_of, parts
from motes.trace.scalars import logical_and, logical_not, logical_or, select
from motes.trace.state import (
    ATOMS,
    Snapshot,
    fixed_parts,
    holder_of,
    is_object,
    is_same,
    read,
    write,
)

#: The value of a variable that has none.
UNBOUND: Any = type("Unbound", (), {})()
_NUMBERS = (Expr, numbers.Real, np.bool_)


class Conflict:
    """Stands for two values that cannot be joined. Most are never used again."""

    _sites: frozenset[Site]
    _gently: bool

    def __init__(self, sites: Iterable[Site], gently: bool) -> None:
        vars(self).update(_sites=frozenset(sites), _gently=gently)

    def use(self, *args: Any, **kwargs: Any) -> NoReturn:
        replan(self._sites, self._gently)

    __getattr__ = __setattr__ = use


for _name in "add sub mul truediv floordiv mod pow matmul and or xor".split():  # noqa: SIM905
    setattr(Conflict, f"__{_name}__", Conflict.use)
    setattr(Conflict, f"__r{_name}__", Conflict.use)
for _name in (
    *("bool", "eq", "ne", "lt", "le", "gt", "ge", "hash", "call", "len", "iter", "contains"),
    *("getitem", "setitem", "neg", "pos", "abs", "invert", "float", "int", "index", "round"),
    *("str", "repr", "format", "array", "array_ufunc", "array_function", "enter"),
):
    setattr(Conflict, f"__{_name}__", Conflict.use)


def selector(condition: Expr) -> Callable[[Expr, Expr], Expr]:
    def choose(a: Expr, b: Expr) -> Expr:
        if a.boolean and b.boolean and (a is condition or b is condition):
            return logical_or(a, b) if a is condition else logical_and(b, a)
        return select(condition, a, b)

    return choose


class Join:
    """Makes the live state that of `first` or `second`.

    Args:
        choose: gives the number for two that differ.
        sites: what to plan otherwise if the states cannot be joined.
        condition: where `first` holds; None if they are the start and the end of a loop's turn.
    """

    def __init__(
        self,
        first: Snapshot,
        second: Snapshot,
        choose: Callable[[Expr, Expr], Expr],
        sites: Iterable[Site],
        condition: Expr | None = None,
        gently: bool = False,
    ) -> None:
        self._first, self._second, self._choose = first, second, choose
        self._sites, self._condition, self._gently = frozenset(sites), condition, gently
        #: Whether a value has turned into a conflict.
        self.has_conflict = False
        self._kept: set[int] = set(first.world.shared)
        self._pairs: dict[tuple[int, int], tuple[Any, Any, Any]] = {}
        where = locate(max(self._sites)[:2]) if self._sites else []
        self._missing = fault("\n".join(["a variable is read that was given no value", *where]))

    def run(self, roots: Iterable[Any], a: Any = None, b: Any = None) -> Any:
        """Join what can be reached from the roots, in place, and return the join of two values."""
        self._first.restore()
        self._second.restore()
        for root in roots:
            self._keep(root)
        result = self._value(a, b)
        if self._condition is not None:
            self._note_copies(self._condition)
        return result

    def _note_copies(self, condition: Expr) -> None:
        """A joined object is a copy, so a later change would miss an original that is in use."""
        trace = tracing()
        for a, b, joined in self._pairs.values():
            for source, where in ((a, condition), (b, logical_not(condition))):
                if id(holder_of(source)) not in self._kept or holder_of(joined) is None:
                    continue
                trace.joined[id(joined)] = joined, self._sites
                if not isinstance(joined, TracedArray):
                    for holder in (joined, source):
                        trace.copies[id(holder)] = holder, read(holder), self._sites
                elif isinstance(source, TracedArray):
                    source.make_symbolic()
                    trace.aliases.append((joined, source, all_of([*trace.run.path, where])))

    def _keep(self, value: Any) -> None:
        if isinstance(value, ATOMS):
            return
        holder = holder_of(value)
        if id(value if holder is None else holder) in self._kept:
            return
        self._kept.add(id(value if holder is None else holder))
        if holder is None:
            for part in fixed_parts(value):
                self._keep(part)
            return
        a, b = self._first.contents(holder), self._second.contents(holder)
        if a is None or b is None:
            return
        if isinstance(a, dict):
            if (contents := self._contents(holder, a, b)) is None:
                replan(self._sites, self._gently)
            write(holder, contents)
        elif not is_same(a, b):
            if not isinstance(holder, TracedArray):
                replan(self._sites, self._gently)
            write(holder, each(self._number, a, b))

    def _contents(self, holder: Any, a: dict[Any, Any], b: dict[Any, Any]) -> Any:
        if a.keys() != b.keys() and isinstance(holder, (list, deque, set, dict)):
            return None
        return {key: self._value(a.get(key, UNBOUND), b.get(key, UNBOUND)) for key in a | b}

    def _number(self, a: Expr, b: Expr) -> Expr:
        is_equal = a.op == b.op == "const" and a.value.hex() == b.value.hex()
        if a is b or is_equal:
            return typed(a, a.boolean and b.boolean)
        # A missing value has the type of the one that is there.
        a = typed(a, b.boolean) if a is self._missing else a
        return self._choose(a, typed(b, a.boolean) if b is self._missing else b)

    def _value(self, a: Any, b: Any) -> Any:
        if a is b:
            self._keep(a)
            return a
        if isinstance(a, _NUMBERS) and isinstance(b, _NUMBERS):
            if type(a) is type(b) is not Expr and a == b:
                return a
            return self._number(as_expr(a), as_expr(b))
        if isinstance(a, ATOMS) or isinstance(b, ATOMS):
            return self._differing(a, b)
        if (key := (id(a), id(b))) not in self._pairs:
            # A structure that holds itself finds the conflict.
            self._pairs[key] = a, b, Conflict(self._sites, self._gently)
            self._pairs[key] = a, b, self._differing(a, b)
        return self._pairs[key][2]

    def _differing(self, a: Any, b: Any) -> Any:
        if type(a) is Conflict or type(b) is Conflict:
            self.has_conflict |= type(a) is not Conflict
            return a if type(a) is Conflict else b
        model = b if a is UNBOUND else a
        is_alike = type(a) is type(b) or a is UNBOUND or b is UNBOUND
        joined = None
        if all(map(_is_numeric, (a, b))):
            joined = self._arrays(a, b)
        elif is_alike and isinstance(model, (str, bytes, type(None))):
            if a is UNBOUND or b is UNBOUND or a == b:
                return model
        elif is_alike and isinstance(model, tuple):
            items = self._contents([], *_fill(*(_numbered(side) for side in (a, b))))
            joined = None if items is None else getattr(model, "_make", tuple)(items.values())
        elif is_alike and (isinstance(model, (list, deque, dict)) or _can_copy(model)):
            joined = self._copy(model, a, b)
        elif parts(model):
            joined = self._results(a, b)
        if joined is None and (a is UNBOUND or b is UNBOUND) and self._condition is not None:
            return model
        self.has_conflict |= joined is None
        return Conflict(self._sites, self._gently) if joined is None else joined

    def _arrays(self, a: Any, b: Any) -> Any:
        sides = [
            expressions(self._missing if value is UNBOUND else snapshot.entries(value))
            if isinstance(value, (TracedArray, np.ndarray)) or value is UNBOUND
            else expressions(value)
            for value, snapshot in ((a, self._first), (b, self._second))
        ]
        arrays = [value for value in (a, b) if isinstance(value, (TracedArray, np.ndarray))]
        # A state of one component is used as a number, as in `x if x > 0 else 0`.
        is_single = len(arrays) == 1 and (arrays[0].size == 1 or a is UNBOUND or b is UNBOUND)
        if sides[0].shape != sides[1].shape and not is_single:
            return None
        entries = each(self._number, *sides)
        kinds = {type(array) for array in arrays} - {np.ndarray} or {TracedArray}
        if len(kinds) > 1:
            return None
        joined = adopt(entries)
        if arrays and all(array.dtype.kind in "iu" for array in arrays):
            joined.dtype = arrays[0].dtype
        model = next((array for array in arrays if isinstance(array, TracedArray)), joined)
        return model.alike(joined) if arrays else entries.item()

    def _copy(self, model: Any, a: Any, b: Any) -> Any:
        sides = [
            None if value is UNBOUND else snapshot.contents(value)
            for value, snapshot in ((a, self._first), (b, self._second))
        ]
        if any(side is None for side, v in zip(sides, (a, b), strict=True) if v is not UNBOUND):
            return None
        if (contents := self._contents(model, *_fill(*sides))) is None:
            return None
        joined = copy(model)
        write(joined, contents)
        return joined

    def _results(self, a: Any, b: Any) -> Any:
        found = [parts(side) for side in (a, b) if side is not UNBOUND]
        first, second = found[0], found[-1]
        if first is None or second is None:
            return None
        if first.rebuild and first.kind == second.kind:
            left, right = (
                [self._missing] * len(first.arrays) if side is UNBOUND else own.arrays
                for side, own in ((a, first), (b, second))
            )
            pairs: list[Any] = list(zip(left, right, strict=True))
            if all(p.shape == q.shape or p.ndim + q.ndim == 1 for p, q in pairs) or len(found) == 1:
                return first.rebuild([each(self._number, p, q) for p, q in pairs])
        return None if self._condition is None else one_of(a, b, self._condition)


def _is_numeric(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "biuf"
    return value is UNBOUND or isinstance(value, (TracedArray, *_NUMBERS))


def _can_copy(value: Any) -> bool:
    """Not a member of an enumeration, nor anything else that has a say in how it is made."""
    hooks = ("__new__", "__del__", "__copy__")
    is_bare = not any(hook in vars(base) for base in type(value).__mro__[:-1] for hook in hooks)
    return type(value) is SimpleNamespace or (is_object(value) and is_bare)


def _numbered(items: Any) -> dict[int, Any] | None:
    return None if items is UNBOUND else dict(enumerate(items))


def _fill(a: Any, b: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Two contents, of which one that is missing gets the other's keys."""
    blank = dict.fromkeys(b if a is None else a, UNBOUND)
    return blank if a is None else a, blank if b is None else b
