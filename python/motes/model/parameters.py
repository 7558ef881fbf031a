"""A model's parameters: named numbers and arrays, laid out as the symbols ("param", i)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._arguments import Floats, real_array, whole_number
from .._memory import charge
from .._records import Record
from ..distributions.algebra import Exprs, vector
from ..distributions.base import Check
from ..errors import TraceError
from ..trace import Expr, compile_program, from_record, symbol, symbols, to_record, traced_array
from ..trace.derivatives import pull_back

UNSTABLE = 'P0="stationary" needs an F whose eigenvalues all lie inside the unit circle'
_NO_ROW = np.empty(0)


@dataclass
class Draft:
    """What is learnt of `size` parameters while their model is built on symbols."""

    size: int
    checks: list[Check] = field(default_factory=list)
    stationary: list[Expr] = field(default_factory=list)


_draft: ContextVar[Draft | None] = ContextVar("draft", default=None)


@contextmanager
def drafting(size: int) -> Iterator[Draft]:
    token = _draft.set(draft := Draft(size))
    try:
        yield draft
    finally:
        _draft.reset(token)


def restrict(holds: Expr, complaint: str) -> None:
    """State a condition on the parameters of the model that is being built."""
    if holds.constant == 0:
        raise ValueError(complaint)
    if (draft := _draft.get()) is not None:
        draft.checks.append(Check(holds, complaint))


def derive_stationary(entries: list[Expr]) -> Exprs:
    """From the entries of F and of Q, symbols for the stationary covariance and its factor."""
    draft, n = _draft.get(), math.isqrt(len(entries) // 2)
    if draft is None or draft.stationary:
        raise TraceError('a model with parameters can have only one P0="stationary"')
    draft.stationary = entries
    return vector(symbol("param", draft.size + i) for i in range(len(entries))).reshape(2, n, n)


class Parameters:
    """The names and shapes of a model's parameters, and the conditions on their values.

    A model's *values* are the `size` numbers that the user gives. If its prior is the stationary
    law of the F and Q in `stationary`, that law's covariance and factor follow them.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        checks: Sequence[Check] = (),
        stationary: Sequence[Expr] = (),
    ) -> None:
        self.shapes, self.stationary = dict(shapes), list(stationary)
        self.places: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.places[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self.places[name].stop
        self._keys = [("param", index) for index in range(self.size)]
        own = set(self._keys)
        self.checks = [it for it in checks if set() < symbols([it.holds]) <= own]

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
        values = self._widened(values)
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
        if (failed := self._complete(values)) is not None:
            causes = [([it.holds], it.complaint) for it in self.checks]
            entries, complaint = [*causes, (self._transition, UNSTABLE)][failed]
            read, named = symbols(entries) or set(self._keys), self.by_name(values)
            shown = ", ".join(
                f"{name}={np.round(named[name], 12).tolist()}"
                for name, place in self.places.items()
                if any(place.start <= index < place.stop for _, index in read)
            )
            raise ValueError(f"with {shown}, {complaint}")
        values.flags.writeable = False
        return values

    def completed(self, given: Floats) -> Floats | None:
        """The values that follow from the user's numbers, or None if those are refused."""
        values = self._widened(given)
        return values if np.isfinite(given).all() and self._complete(values) is None else None

    @cached_property
    def binder(self) -> _core.Binder:
        holds = [check.holds for check in self.checks]
        return _core.Binder(compile_program(holds, [], []), self._matrices)

    def pull_back(self, values: Floats, gradient: Floats) -> Floats:
        """A gradient by the user's numbers, from one by all the values but the derived factor."""
        if not self.stationary:
            return gradient
        n = math.isqrt(len(self._transition))
        cov, by_cov = (it[self.size :][: n * n].reshape(n, n) for it in (values, gradient))
        F = self._matrices.at(values, _NO_ROW)[: n * n].reshape(n, n)
        # The adjoint of a Lyapunov equation is another, with F transposed.
        by_noise = _core.stationary_cov(F.T.copy(), (by_cov + by_cov.T) / 2)
        if by_noise is None:
            return np.full(self.size, np.nan)
        by_matrices = np.append(2 * by_noise.reshape(n, n) @ F @ cov, by_noise)
        return gradient[: self.size] + self._matrices_back.at(values, by_matrices)

    @property
    def _transition(self) -> list[Expr]:
        return self.stationary[: len(self.stationary) // 2]

    @cached_property
    def _matrices(self) -> _core.Program:
        return compile_program(self.stationary, [], [])

    @cached_property
    def _matrices_back(self) -> _core.Program:
        given = [("adjoint", index) for index in range(len(self.stationary))]
        found = pull_back(self.stationary, [symbol(*key) for key in given], self._keys)
        return compile_program(found, [], given)

    def _widened(self, values: Floats) -> Floats:
        if len(values) == self.size + len(self.stationary):
            return values.copy()
        return np.append(values, np.zeros(len(self.stationary)))

    def _complete(self, values: Floats) -> int | None:
        return self.binder.complete(values) if self.checks or self.stationary else None

    def to_record(self, values: Floats) -> Record:
        return {
            "names": list(self.shapes),
            "shapes": list(self.shapes.values()),
            "values": values[: self.size],
            "checks": to_record([check.holds for check in self.checks]),
            "complaints": [check.complaint for check in self.checks],
            "stationary": to_record(self.stationary),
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
        checks = [Check(holds, str(complaint)) for holds, complaint in pairs]
        parameters = cls(shapes, checks, matrices := from_record(record["stationary"]))
        if (
            parameters.size != len(values)
            or len(matrices) != 2 * math.isqrt(len(matrices) // 2) ** 2
        ):
            raise ValueError("the saved parameters do not have the sizes that it states")
        return parameters, parameters.changed(values, parameters.by_name(values))


NO_PARAMETERS, NO_VALUES = Parameters({}), np.empty(0)
