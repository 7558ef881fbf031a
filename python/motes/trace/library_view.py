"""A library's functions and objects as a model function sees them: with their rules applied."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from motes.trace.array import TracedArray, is_symbolic, is_traced, plain
from motes.trace.context import current
from motes.trace.randomness import guard_for
from motes.trace.rules import Rule, rules_for

See = Callable[[Any], Any]


class LibraryView:
    """Stands in for a function, a class or an object that has rules."""

    __slots__ = ("_methods", "_rule", "_see", "_target")

    def __init__(self, target: Any, rule: Rule | None, methods: dict[str, Rule], see: See) -> None:
        for name, value in zip(LibraryView.__slots__, (methods, rule, see, target), strict=True):
            object.__setattr__(self, name, value)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = original(args), {name: original(value) for name, value in kwargs.items()}
        found, traced = self._rule, is_traced((*args, *kwargs.values()))
        if found and (found.always or traced):
            result = found.function(*args, **kwargs)
            if result is not NotImplemented:
                if current.get() is None and is_symbolic(result) and not is_traced(result):
                    # The function is being checked on plain numbers.
                    return np.array(plain(result)) if np.ndim(result) else plain(result)
                return library_view(result, self._see) or result
        if not traced:
            args, kwargs = tuple(map(_given, args)), {k: _given(v) for k, v in kwargs.items()}
        result = self._target(*args, **kwargs)
        if current.get() and type(result) is np.ndarray and result.dtype.kind in "biuf":
            return TracedArray(result.copy("K"))
        return library_view(result, self._see) or result

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._target, name)
        if name not in self._methods and current.get() and (guard := guard_for(value)):
            return guard
        if callable(value) and not isinstance(value, type):
            return LibraryView(value, _bound(self._methods.get(name), self._target), {}, self._see)
        return self._see(value)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._target, name, plain(original(value)))

    def __bool__(self) -> bool:
        return True

    def __eq__(self, other: object) -> bool:
        return bool(self._target == original(other))

    def __hash__(self) -> int:
        return hash(self._target)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(original(value), self._target)

    def __iter__(self) -> Any:
        return map(self._see, self._target)

    def __repr__(self) -> str:
        return repr(self._target)


def _given(value: Any) -> Any:
    """Parts of scipy refuse a read-only buffer, although they only read it."""
    numbers = plain(value)
    is_locked = isinstance(value, TracedArray) and not numbers.flags.writeable
    return numbers.copy("K") if is_locked else numbers


def _forward(name: str) -> Callable[..., Any]:
    def method(self: LibraryView, *args: Any) -> Any:
        if not hasattr(self._target, name):
            return NotImplemented
        return self.__getattr__(name)(*args)

    return method


for _name in ("add", "sub", "mul", "truediv", "matmul", "pow"):
    for _special in (f"__{_name}__", f"__r{_name}__"):
        setattr(LibraryView, _special, _forward(_special))
for _special in ("__neg__", "__len__", "__getitem__"):
    setattr(LibraryView, _special, _forward(_special))


def _bound(rule: Rule | None, owner: Any) -> Rule | None:
    return rule and Rule(partial(rule.function, owner), rule.always)


def original(value: Any) -> Any:
    """The library's own object for a view of it, also inside lists and tuples."""
    if type(value) in (list, tuple):
        items = list(map(original, value))
        return value if all(map(operator.is_, items, value)) else type(value)(items)
    return value._target if isinstance(value, LibraryView) else value


def _packages(value: Any) -> set[str]:
    bases = (value if isinstance(value, type) else type(value)).__mro__
    modules = [getattr(value, "__module__", None), *(base.__module__ for base in bases)]
    # scipy's ufuncs name no module.
    if isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is not value:
        modules.append("scipy")
    return {name.partition(".")[0] for name in modules if isinstance(name, str)} - {"builtins"}


def library_view(value: Any, see: See) -> LibraryView | None:
    """The view of a value, or None if no rule bears on it."""
    owner = getattr(value, "__self__", None) if callable(value) else None
    if (
        owner is not None
        and not isinstance(owner, ModuleType)
        and (view := library_view(owner, see))
    ):
        method: LibraryView = getattr(view, value.__name__)
        return method
    for package in sorted(_packages(value)):
        table = rules_for(package)
        rule, methods = table.functions.get(id(value)), table.methods_of(value)
        if rule or methods:
            if not isinstance(value, type):
                rule = rule or _bound(methods.get("__call__"), value)
            return LibraryView(value, rule, methods, see)
    return None
