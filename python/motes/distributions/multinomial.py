"""Counts that share out one total."""

from __future__ import annotations

from itertools import accumulate
from typing import Any

from ..trace import Expr, apply
from .algebra import (
    MINUS_INFINITY,
    NAN,
    ZERO,
    Exprs,
    all_of,
    inner,
    matrix,
    select,
    times_log,
    total,
)
from .base import Check, Noise, Outcome, Support
from .discrete import Counts, continued, deviation, is_count, log_factorial


def _tails(weights: list[Expr]) -> list[Expr]:
    """The sum of each weight and those after it, and a last 0."""
    return [*reversed(list(accumulate(reversed(weights)))), ZERO]


def _share(part: Expr, whole: Expr) -> Expr:
    return select(whole == 0, 0.0, part / whole)


def _split(count: Expr, weights: list[Expr], noise: Noise) -> list[Expr]:
    """Each class in turn takes its binomial part of what is left."""
    parts = []
    for weight, tail in zip(weights[:-1], _tails(weights), strict=False):
        parts.append(apply("binomial_draw", count, _share(weight, tail), noise.uniform()))
        count = count - parts[-1]
    return [*parts, count]


class _Shared(Counts):
    """Each of `_n` items is in a class with a chance from `_p`, or in none with `_none`."""

    _n: Expr
    _p: list[Expr]
    _none: Expr
    #: The same, as the moments take them: the total, and the chances with that of none, if any.
    _total: Expr
    _classes: list[Expr]

    def _log_density(self, outcome: Outcome) -> Expr:
        # The missing classes count as one, together with the items that are in none.
        counts = [
            select(there, it, 0.0)
            for there, it in zip(outcome.present, outcome.values, strict=True)
        ]
        missing = [select(there, 0.0, p) for there, p in zip(outcome.present, self._p, strict=True)]
        left = self._n - total(counts)
        pairs = zip([*counts, left], [*self._p, total([self._none, *missing])], strict=True)
        terms = [times_log(count, apply("log", p)) - log_factorial(count) for count, p in pairs]
        possible = all_of([*map(is_count, counts), ~(left < 0)])
        return select(possible, total([log_factorial(self._n), *terms]), MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return [self._total * p for p in self._classes[: self.size]]

    def _factor(self) -> Exprs:
        """A column for each binomial of `_split`, which the later classes make up for."""
        chances = [apply("max", p, 0.0) for p in self._classes]
        tails = _tails(chances)
        rows = [[ZERO] * max(len(chances) - 1, 1) for _ in range(self.size)]
        for j, p in enumerate(chances[:-1]):
            rows[j][j] = deviation(self._total * p * _share(tails[j + 1], tails[j]))
            for i in range(j + 1, self.size):
                rows[i][j] = -rows[j][j] * _share(chances[i], tails[j + 1])
        return matrix(rows)

    def _cov(self) -> Exprs:
        root = self._factor()
        return matrix([[inner(row, other) for other in root] for row in root])

    def _support(self) -> list[Support]:
        return [Support(ZERO, self._n, whole=True)] * self.size


class Multinomial(_Shared, tag="Multinomial"):
    """How many of `n` items fall in each class, given the chances `probs` (K,), which sum to 1.

    >>> Multinomial(8, [0.25, 0.75]).mean
    array([2., 6.])
    """

    def __init__(self, n: Any, probs: Any) -> None:
        super().__init__()
        trials = [_one(self, "n", n)]
        (self._n,) = valid = self._trials(trials)
        self._p, self._none = self._probabilities("probs", probs), ZERO
        self.shape = (len(self._p),)
        (self._total,) = continued(trials, valid)
        given = list(self._arguments["probs"].flat)
        # Only single chances may leave their range: their sum is still checked.
        sums_to_one = abs(total(given) - 1) <= 1e-6
        self._checks.append(Check(sums_to_one, "Multinomial's sum of probs must be 1"))
        whole = select(sums_to_one, total(given), NAN)
        self._classes = continued([p / whole for p in given], self._p)

    def _sample(self, noise: Noise) -> list[Expr]:
        return _split(self._n, self._p, noise)


class EulerMultinomial(_Shared, tag="EulerMultinomial"):
    """How many of `n` individuals leave by each of K exits within a time `dt`.

    Each leaves by exit i at the rate `rates[i]` per unit of time. The rest stay, and are not part
    of the value.

    >>> EulerMultinomial(100, [3.0, 1.0], np.log(2) / 4).mean.round(9)
    array([37.5, 12.5])
    """

    def __init__(self, n: Any, rates: Any, dt: Any) -> None:
        super().__init__()
        trials, given, span = [_one(self, "n", n)], self._take("rates", rates), _one(self, "dt", dt)
        self.shape = given.shape
        (self._n,) = valid = self._trials(trials)
        self._rates = self._not_negative("rates", list(given.flat))
        (self._dt,) = self._not_negative("dt", [span])
        *self._p, self._none = _exits(self._rates, self._dt)
        (self._total,) = continued(trials, valid)
        self._classes = _exits(
            continued(list(given.flat), self._rates), *continued([span], [self._dt])
        )

    def _sample(self, noise: Noise) -> list[Expr]:
        # A draw cannot show an error of 1e-16 in a chance, and `expm1` is much slower.
        chance = 1.0 - apply("exp", total(self._rates) * -self._dt)
        return _split(apply("binomial_draw", self._n, chance, noise.uniform()), self._rates, noise)


def _one(law: _Shared, name: str, value: Any) -> Expr:
    """Keep an argument that is one number, perhaps in an array, as a state of size 1 is."""
    given = law._take(name, value)
    if given.size != 1:
        raise ValueError(
            f"{type(law).__name__}'s {name} has shape {given.shape}; a number is needed"
        )
    entry: Expr = given.flat[0]
    return entry


def _exits(rates: list[Expr], dt: Expr) -> list[Expr]:
    """The chance of each exit, and that of staying."""
    rate = total(rates)
    # Near 0 the series, whose derivatives do not cancel.
    hazard = rate * dt
    series = dt * (1.0 - hazard * (0.5 - hazard / 6.0))
    exposure = select(abs(hazard) < 1e-5, series, -apply("expm1", -hazard) / rate)
    return [*(own * exposure for own in rates), apply("exp", -hazard)]
