"""Distributions as the results of functions that branch, loop or raise."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from .._records import Record
from ..trace import Expr, apply, from_record, results, to_record, uniforms_in_loop
from ..trace.results import Parts
from .algebra import ONE, ZERO, Exprs, select, vector
from .base import Check, Distribution, Noise, Outcome, Support, recorded_arguments
from .composite import Mixture
from .continuous import Uniform


class Choice(Mixture, tag="Choice"):
    """`first if condition else second`. Nothing of the other one shows, not even a NaN."""

    def __init__(self, condition: Expr, first: Distribution, second: Distribution) -> None:
        self.condition, self.sides = condition != 0, (first, second)
        super().__init__([1 * self.condition, 1 - self.condition], self.sides)
        self._checks = self._where_chosen(lambda side: side._checks)

    def _pick(self, entries: Callable[[Distribution], Any]) -> list[Expr]:
        pairs = zip(*map(entries, self.sides), strict=True)
        return [select(self.condition, a, b) for a, b in pairs]

    def _where_chosen(self, checks: Callable[[Distribution], Sequence[Check]]) -> list[Check]:
        """One that always fails stays so, which refuses the model before it runs."""
        return [
            check._replace(holds=apply("max", check.holds, other))
            if check.holds.constant is None
            else check
            for side, other in zip(self.sides, (~self.condition, self.condition), strict=True)
            for check in checks(side)
        ]

    def _sample(self, noise: Noise) -> list[Expr]:
        return self._pick(lambda side: side._sample(noise))

    def _log_density(self, outcome: Outcome) -> Expr:
        return self._pick(lambda side: [side._log_density(outcome)])[0]

    def _mean(self) -> list[Expr]:
        return self._pick(lambda side: side._mean())

    def _cov(self) -> Exprs:
        return vector(self._pick(lambda side: side._cov().flat)).reshape(self.size, self.size)

    def _factor(self) -> Exprs:
        factors = {id(side): side._factor() for side in self.sides}
        width = max(factor.shape[1] for factor in factors.values())

        def padded(side: Distribution) -> list[Expr]:
            return [it for row in factors[id(side)] for it in (*row, *[ZERO] * (width - len(row)))]

        return vector(self._pick(padded)).reshape(self.size, width)

    def _on_circle(self, angles: Collection[int]) -> Choice:
        return Choice(self.condition, *(side._on_circle(angles) for side in self.sides))

    def _support(self) -> list[Support]:
        pairs = zip(*(side._support() for side in self.sides), strict=True)
        pick = partial(select, self.condition)
        return [
            Support(pick(a.low, b.low), pick(a.high, b.high), a.whole and b.whole) for a, b in pairs
        ]

    def _label_chances(self) -> list[list[Expr]]:
        pairs = zip(*(side._label_chances() for side in self.sides), strict=True)
        return [[self.condition, *a, *b] if a and b else [] for a, b in pairs]

    def _is_gaussian(self) -> bool:
        return all(side._is_gaussian() for side in self.sides)

    def _density_checks(self) -> list[Check]:
        return self._where_chosen(lambda side: side._density_checks())

    def _mean_checks(self) -> list[Check]:
        return self._where_chosen(lambda side: side._mean_checks())

    def _moment_checks(self) -> list[Check]:
        return self._where_chosen(lambda side: side._moment_checks())

    def _gap_checks(self, outcome: Outcome) -> list[Check]:
        return self._where_chosen(lambda side: side._gap_checks(outcome))

    def _expressions(self) -> list[Expr]:
        return self._masked(*(side._expressions() for side in self.sides))

    def _traits(self) -> list[Expr]:
        return self._masked(*(side._traits() for side in self.sides))

    def _masked(self, first: list[Expr], second: list[Expr]) -> list[Expr]:
        return [
            *(select(self.condition, entry, ZERO) for entry in first),
            *(select(self.condition, ZERO, entry) for entry in second),
            self.condition,
        ]

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(recorded_arguments(record)["weights"][0], *record["components"])


class LoopSeed(Uniform, tag="LoopSeed"):
    """The number that a loop's draws are derived from. It says nothing of their sizes."""

    def _mean_checks(self) -> list[Check]:
        complaint = (
            "it draws inside a loop of varying length, so its noise has no mean and covariance "
            "that could be written down"
        )
        return [Check(ZERO, complaint)]


class _LoopNoise(Noise):
    def __init__(self, uniform: Callable[[], Expr]) -> None:
        self._uniform = uniform

    def take(self, kind: str) -> Expr:
        if kind == "uniform":
            return self._uniform()
        radius = apply("sqrt", -2.0 * apply("log", self._uniform()))
        return radius * apply("cos", 2 * np.pi * self._uniform())


def noise_in_loop(seed: Callable[[], Expr]) -> Noise | None:
    """Inside a traced loop, noise that is new at each turn. `seed` draws one uniform number."""
    uniform = uniforms_in_loop(seed)
    return uniform and _LoopNoise(uniform)


@results.parts.register
def _parts(result: Distribution) -> Parts:
    kind = type(result)
    if kind._to_record is Distribution._to_record:
        names = list(result._arguments)
        arrays = list(result._arguments.values())
        return Parts(kind.__name__, arrays, lambda new: kind(**dict(zip(names, new, strict=True))))
    # Any other is known by what it does.
    arrays = [vector([result._log_density(Outcome.complete([ONE] * result.size))])]
    if all(check.holds.constant != 0 for check in result._sample_checks()):
        arrays.append(vector(result._sample(Noise("probe "))))
    return Parts(kind.__name__, arrays)


@results.cases.register
def _cases(result: Choice) -> list[tuple[Expr, Parts]]:
    sides = zip(result.sides, (result.condition, ~result.condition), strict=True)
    return [(own & where, parts) for side, own in sides for where, parts in results.cases(side)]


@results.one_of.register
def _one_of(first: Distribution, second: Any, condition: Expr) -> Distribution | None:
    fits = isinstance(second, Distribution) and first.size == second.size
    return Choice(condition, first, second) if fits else None


@results.spoiled.register
def _spoiled(result: Distribution, marker: Expr) -> Distribution:
    def spoil(value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return list(map(spoil, value))
        return _spoiled(value, marker) if isinstance(value, Distribution) else value

    if isinstance(result, Choice):
        return Choice(result.condition, *spoil(result.sides))
    if type(result)._to_record is Distribution._to_record:
        # The first argument is enough, and leaves a constant spread constant.
        name, first = next(iter(result._arguments.items()))
        entries = vector(entry + marker for entry in first.flat).reshape(first.shape)
        return type(result)(**result._arguments | {name: entries})
    record = {name: spoil(value) for name, value in result._to_record().items()}
    if "graph" in record:
        record["graph"] = to_record([entry + marker for entry in from_record(record["graph"])])
    return type(result)._from_record(record)
