"""Notice a function that keeps something for its next call, which will never come.

A function may change what it finds outside: a count of calls, a log, a scratch array. That is
harmless unless it reads it back. To see whether it does, it is recorded once more with a symbol
in each place that was changed, and its result must depend on none of them.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from motes.trace.array import TracedArray, adopt, each, expressions, is_traced
from motes.trace.context import refuse
from motes.trace.expr import Expr, symbol, typed
from motes.trace.state import Global, World, is_object, is_same, read, write

MEND = "keep what must last between steps in the state x, and use step.k or step.t for the time"
#: The start of the kind of a symbol that stands for what an earlier call left.
KEPT = "kept in "


def problem(name: str) -> str:
    return f"{name} is changed for the next call, but a model's functions are recorded once"


class Spent:
    """Stands in for an iterator from outside the function."""

    def __iter__(self) -> Spent:
        return self

    def __next__(self) -> NoReturn:
        raise refuse(problem("an iterator"), "put its values in an array, and read table[step.k]")


class Change(NamedTuple):
    """What a call left in one holder: the entries that differ, or for an array which do."""

    source: Any
    name: str
    before: Any
    after: Any

    @property
    def is_tally(self) -> bool:
        """Whether it only counts or logs, and so spoils nothing if it happens to the original."""
        if not isinstance(self.after, dict):
            return False
        is_log = isinstance(self.source, list) and not self.after.keys() & self.before.keys()
        return is_log or all(type(value) is int for value in self.after.values())


Changes = dict[tuple[int, str], Change]


class Memory:
    """The copies that a lens has made, and what they are copies of.

    Args:
        unknown: changes whose places are to hold symbols.
    """

    def __init__(self, unknown: Mapping[tuple[int, str], Change] | None = None) -> None:
        self.world, self._unknown = World(), unknown or {}
        self._sources: dict[int, tuple[Any, str]] = {}
        self._names: dict[int, str] = {}

    def add(self, holder: Any, source: Any, variable: str = "") -> Any:
        """Take in a copy of `source`, or of the variable of that name, and return it."""
        if change := self._unknown.get((id(source), variable)):
            write(holder, _forgotten(read(holder), change))
        contents = read(holder)
        self.world.initial[id(holder)] = holder, contents
        self._sources[id(holder)] = source, variable
        if variable and contents:
            self._names.setdefault(id(contents[""]), variable)
        return holder

    def changes(self) -> Changes:
        found: Changes = {}
        for holder, before in self.world.initial.values():
            if is_same(before, after := read(holder)):
                continue
            source, variable = self._sources[id(holder)]
            name = variable or self._names.get(id(holder), "an object from outside the function")
            if isinstance(after, dict):
                gone = {k: v for k, v in before.items() if k not in after}
                after = {k: v for k, v in after.items() if k not in before or before[k] is not v}
                after |= gone
                if after and not isinstance(holder, Global) and is_object(holder):
                    name = f"the attribute {next(iter(after))}"
            else:
                after = each(
                    lambda a, b: a is not b and not a.constant == b.constant is not None,
                    before,
                    after,
                )
            found[id(source), variable] = Change(source, name, before, after)
        return found


def _forgotten(contents: Any, change: Change) -> Any:
    """The contents, with symbols for the numbers that were changed."""
    name = change.name

    def unknown(value: Any) -> Any:
        if isinstance(value, (Expr, numbers.Real)):
            is_truth = value.boolean if isinstance(value, Expr) else isinstance(value, bool)
            return typed(symbol(KEPT + name), is_truth)
        if isinstance(value, (TracedArray, np.ndarray)):
            return adopt(each(unknown, value))
        return type(value)(map(unknown, value)) if type(value) in (list, tuple) else value

    if not isinstance(contents, dict):
        return np.where(change.after.astype(bool), each(unknown, contents), expressions(contents))
    contents = dict(contents)
    for key, value in change.after.items():
        if isinstance(change.source, list) and key not in contents:
            continue
        # A constant in a place that was empty is a cache.
        if is_traced(value) or contents.get(key) is not None:
            name = f"the attribute {key}" if name.startswith("the attribute") else name
            contents[key] = unknown(value)
    return contents
