"""Lists, dicts and text with traced values as their keys, as rewritten code meets them."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from motes.trace.array import TracedArray, frozen, is_traced, traced_array
from motes.trace.context import Site
from motes.trace.expr import Expr
from motes.trace.flow import choose
from motes.trace.loops import as_condition
from motes.trace.paths import any_of, require
from motes.trace.scalars import pythons, select


def contains(value: Any, container: Any) -> Any:
    """`value in container`."""
    if type(container) is range and type(value) is Expr:
        turns = (value - container.start) / container.step
        return pythons((turns >= 0) & (turns < len(container)) & (turns % 1 == 0))
    is_listed = isinstance(container, (list, tuple, set, frozenset, dict, TracedArray))
    if is_listed and isinstance(value, (Expr, float, int)) and is_traced((value, container)):
        members = container.flat if isinstance(container, TracedArray) else container
        return pythons(any_of(as_condition(value == member) for member in members))
    return value in container


def text(template: str, values: Any) -> Any:
    """`template % values`, for a message. A traced number shows as a question mark."""
    values = values if isinstance(values, (tuple, dict)) else (values,)
    if not is_traced(values):
        return template % values
    shown = tuple("?" if is_traced(value) else value for value in values)
    fields = re.compile(r"(%%)|%[-+ #\d.]*[a-zA-Z]")
    return fields.sub(lambda found: found[1] or "%s", template) % shown


def keyed(site: Site, container: Any) -> Any:
    """The container, able to take a traced key."""
    is_plain = isinstance(container, (list, tuple, range, dict, np.ndarray))
    return _Keyed(site, container) if is_plain else container


class _Keyed:
    def __init__(self, site: Site, container: Any) -> None:
        self._site, self._container = site, container

    def __getitem__(self, key: Any) -> Any:
        container = self._container
        if isinstance(container, np.ndarray) and is_traced(key):
            return (traced_array if container.dtype.hasobject else frozen)(container)[key]
        if type(key) is not Expr or key.op == "const":
            return container[key]
        if isinstance(container, dict):
            return self._match(key, list(container.items()), lambda: self._missing(key))
        if all(isinstance(entry, (Expr, float, int)) for entry in container):
            self._position(key)
            return traced_array(list(container))[key * 1]
        *pairs, (_, last) = enumerate(container)
        return self._match(self._position(key), pairs, lambda: last)

    def __setitem__(self, key: Any, value: Any) -> None:
        container = self._container
        if not (isinstance(container, list) and type(key) is Expr and is_traced(key)):
            container[key] = value
            return
        position = self._position(key)
        container[:] = [
            self._match(position, [(index, value)], lambda old=old: old)  # type: ignore[misc]
            for index, old in enumerate(container)
        ]

    def get(self, *args: Any, **kwargs: Any) -> Any:
        if not (args and type(args[0]) is Expr and isinstance(self._container, dict)):
            return self._container.get(*args, **kwargs)
        return self._match(args[0], list(self._container.items()), lambda: (*args, None)[1])

    def _position(self, key: Expr) -> Any:
        length = len(self._container)
        require((key >= -length) & (key < length), "list index out of range", IndexError)
        return select(key < 0, key + length, key)

    def _missing(self, key: Expr) -> Any:
        if (factory := getattr(self._container, "default_factory", None)) is None:
            raise KeyError(key)
        return factory()

    def _match(self, key: Any, pairs: list[Any], otherwise: Callable[[], Any]) -> Any:
        """The value of the pair whose label is the key. Halving keeps the recursion shallow."""
        if len(pairs) > 1:
            first, second = pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]
            return choose(
                self._site,
                any_of(as_condition(key == label) for label, _ in first),
                lambda: self._match(key, first[:-1], lambda: first[-1][1]),
                lambda: self._match(key, second, otherwise),
            )
        if not pairs:
            return otherwise()
        return choose(self._site, key == pairs[0][0], lambda: pairs[0][1], otherwise)
