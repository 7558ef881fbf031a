"""A model's parameters: named numbers and arrays, laid out as the symbols ("param", i)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._arguments import Floats, real_array, whole_number
from .._memory import charge
from .._records import Record
from ..distributions.base import Check
from ..trace import Expr, compile_program, from_record, symbol, symbols, to_record, traced_array

_restrictions: ContextVar[list[Check] | None] = ContextVar("restrictions", default=None)


def restrict(holds: Expr, complaint: str) -> None:
    """State a condition on the parameters of the model that is being built."""
    if (found := _restrictions.get()) is not None:
        found.append(Check(holds, complaint))


@contextmanager
def collecting_restrictions() -> Iterator[list[Check]]:
    found: list[Check] = []
    token = _restrictions.set(found)
    try:
        yield found
    finally:
        _restrictions.reset(token)


class Parameters:
    """The names and shapes of a model's parameters, and the conditions on their values."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], checks: Sequence[Check] = ()) -> None:
        self.shapes = dict(shapes)
        self.checks = [
            it for it in checks if {kind for kind, _ in symbols([it.holds])} == {"param"}
        ]
        self.places: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.places[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.places[name].stop

    def symbols(self) -> dict[str, Any]:
        """Each as the traced number or array that stands for it."""
        named: dict[str, Any] = {}
        for name, shape in self.shapes.items():
            place = self.places[name]
            entries = [symbol("param", index) for index in range(place.start, place.stop)]
            named[name] = traced_array(entries).reshape(shape) if shape else entries[0]
        return named

    def by_name(self, values: Floats) -> dict[str, Any]:
        parts = {name: values[place] for name, place in self.places.items()}
        return {
            name: parts[name].reshape(shape).copy() if shape else float(parts[name][0])
            for name, shape in self.shapes.items()
        }

    def changed(self, values: Floats, changes: Mapping[str, Any]) -> Floats:
        """A checked copy of `values`, with these changes."""
        values = values.copy()
        for name, given in changes.items():
            if name not in self.shapes:
                known = ", ".join(self.shapes) or "none; build it with motes.parametric"
                raise TypeError(f"the model has no parameter {name!r}; it has {known}")
            shape = self.shapes[name]
            if type(given) is float and not shape and math.isfinite(given):
                values[self.places[name].start] = given
                continue
            if (value := real_array(name, given)).shape != shape:
                needed = f"shape {shape}" if shape else "a number"
                raise ValueError(f"{name} has shape {value.shape}; {needed} is needed")
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite, not {value.tolist()}")
            values[self.places[name]] = value.ravel()
        if check := self.failed_check(values):
            read, named = symbols([check.holds]), self.by_name(values)
            shown = ", ".join(
                f"{name}={np.round(named[name], 12).tolist()}"
                for name, place in self.places.items()
                if any(place.start <= index < place.stop for _, index in read)
            )
            raise ValueError(f"with {shown}, {check.complaint}")
        values.flags.writeable = False
        return values

    def failed_check(self, values: Floats) -> Check | None:
        if not self.checks:
            return None
        held = self.check_program.at(values)
        return None if all(held) else self.checks[held.index(0.0)]

    @cached_property
    def check_program(self) -> _core.Program:
        """Whether each check holds, as a function of the parameters alone."""
        return compile_program([check.holds for check in self.checks], [], [])

    def to_record(self, values: Floats) -> Record:
        return {
            "names": list(self.shapes),
            "shapes": list(self.shapes.values()),
            "values": values,
            "checks": to_record([check.holds for check in self.checks]),
            "complaints": [check.complaint for check in self.checks],
        }

    @classmethod
    def from_record(cls, record: Record) -> tuple[Parameters, Floats]:
        values = real_array("the saved parameters", record["values"]).ravel()
        charge(1024 * len(values), f"{len(values):,} parameters")
        shapes = {
            str(name): tuple(whole_number("a length", length, 1, len(values)) for length in shape)
            for name, shape in zip(record["names"], record["shapes"], strict=True)
        }
        pairs = zip(from_record(record["checks"]), record["complaints"], strict=True)
        parameters = cls(shapes, [Check(holds, str(complaint)) for holds, complaint in pairs])
        if parameters.size != len(values):
            raise ValueError("the saved parameters do not have the sizes that it states")
        return parameters, parameters.changed(values, parameters.by_name(values))


NO_PARAMETERS, NO_VALUES = Parameters({}), np.empty(0)
