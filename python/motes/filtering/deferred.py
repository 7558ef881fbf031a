"""Results that take their part of a batch's columns when they are first read.

A short series is filtered in less time than its result takes to construct.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from itertools import repeat
from typing import TYPE_CHECKING, Any

_PLACE = "_place_in_batch"


class _Stored:
    """Its `__dict__` is the real one, which `Deferrable` fills before it shows it."""


_stored = vars(_Stored)["__dict__"].__get__


def _filled(result: Deferrable) -> dict[str, Any]:
    own: dict[str, Any] = _stored(result)
    # Two threads may both get here, and then both write equal views.
    if place := own.get(_PLACE):
        own.update(place[0](place[1]))
        own.pop(_PLACE, None)
    return own


class Deferrable(_Stored):
    """Reading a field, `vars`, copying and pickling all find the whole object."""

    # Hidden from type checkers, which would otherwise accept any attribute.
    if not TYPE_CHECKING:
        __dict__ = property(_filled)

        def __getattr__(self, name):
            own = _filled(self)
            return own[name] if name in own else object.__getattribute__(self, name)

        def __getstate__(self):
            return _filled(self)


def deferred(
    kind: type[Deferrable],
    count: int,
    shared: Mapping[str, Any],
    fields_of: Callable[[int], dict[str, Any]],
) -> list[Any]:
    """`count` instances of `kind`, made without a line of Python for each."""
    results = list(map(object.__new__, repeat(kind, count)))
    places = zip(repeat(fields_of), range(count))
    for name, values in [*((name, repeat(it)) for name, it in shared.items()), (_PLACE, places)]:
        deque(map(object.__setattr__, results, repeat(name), values), maxlen=0)
    # A field's default would be found before the field was missed.
    if count and any(hasattr(kind, name) for name in fields_of(0)):
        deque(map(_filled, results), maxlen=0)
    return results
