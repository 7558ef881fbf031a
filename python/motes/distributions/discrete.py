"""Distributions of counts. Their values are whole numbers held as floats.

A Gaussian belief about a count, or the mean of a cloud, is not whole and may be negative. So where
an argument depends on the state, the moments go on past its valid range: the mean by its formula,
and the variance down to 0. Draws and densities do not.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from ..trace import Expr, apply, apply_table, as_expr, const, constants, traced_array
from .algebra import (
    INFINITY,
    MINUS_INFINITY,
    ONE,
    ZERO,
    log_of,
    select,
    times_log,
    total,
    varies,
    vector,
)
from .base import Componentwise, Distribution, Noise, Outcome, Support

#: Up to this many categories, a chain of comparisons beats a search of a table.
_FEW = 8


def is_count(value: Expr) -> Expr:
    return as_expr((value >= 0) & (value - apply("floor", value) == 0))


def log_factorial(count: Expr) -> Expr:
    return apply("lgamma", count + 1.0)


def continued(given: Sequence[Expr], valid: Sequence[Expr]) -> list[Expr]:
    """An argument as the moments take it, from its values as given and as restricted."""
    return [free if varies(free) else bound for free, bound in zip(given, valid, strict=True)]


def deviation(variance: Expr) -> Expr:
    return select(variance <= 0, 0.0, apply("sqrt", variance))


def choose(probabilities: list[Expr], uniform: Expr) -> Expr:
    """The number of the category that a uniform draw falls in."""
    plain = constants(vector(probabilities))
    if plain is not None and len(plain) > _FEW:
        edges = np.cumsum(plain)
        return apply_table("search", edges[:-1] / edges[-1], uniform)
    *inner_edges, whole = accumulate(probabilities)
    point = uniform * whole
    # The first term is 0, or NaN if the probabilities are invalid.
    return total([0.0 * whole, *(select(point >= edge, 1.0, 0.0) for edge in inner_edges)])


class Counts(Distribution):
    _CONTINUED = True

    def _totals(self) -> list[Expr]:
        return list(self._arguments["n"].flat) if "n" in self._arguments else []

    def _trials(self, values: Sequence[Expr]) -> list[Expr]:
        return self._restrict("n", values, "must be a whole number, 0 or more", is_count)

    def _chances(self, values: Sequence[Expr]) -> list[Expr]:
        return self._restrict("p", values, "must be between 0 and 1", lambda p: (p >= 0) & (p <= 1))

    def _support(self) -> list[Support]:
        return [Support(ZERO, INFINITY, whole=True)] * self.size


class Poisson(Counts, Componentwise, tag="Poisson"):
    """Independent counts with mean `rate`.

    >>> float(Poisson(2.0).log_density(0))
    -2.0
    """

    def __init__(self, rate: Any) -> None:
        super().__init__()
        (rates,) = self._take_all(rate=rate)
        self._rate = self._not_negative("rate", rates)
        self._centre = continued(rates, self._rate)

    def _draw(self, index: int, noise: Noise) -> Expr:
        return apply("poisson_draw", self._rate[index], noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        count, rate = outcome.values[index], self._rate[index]
        score = times_log(count, log_of(rate)) - rate - log_factorial(count)
        return select(is_count(count), score, MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return self._centre

    def _std(self) -> list[Expr]:
        return list(map(deviation, self._centre))


class NegativeBinomial(Counts, Componentwise, tag="NegativeBinomial"):
    """Independent counts with this `mean` and the variance mean + mean² / dispersion.

    >>> NegativeBinomial(4.0, 16.0).cov.round(9)
    array([[5.]])
    """

    def __init__(self, mean: Any, dispersion: Any) -> None:
        super().__init__()
        means, dispersions = self._take_all(mean=mean, dispersion=dispersion)
        self._rate = self._not_negative("mean", means)
        self._dispersion = self._positive("dispersion", dispersions)
        self._centre = continued(means, self._rate)
        self._continued_dispersion = continued(dispersions, self._dispersion)

    def _draw(self, index: int, noise: Noise) -> Expr:
        k = self._dispersion[index]
        rate = apply("gamma_draw", k, noise.uniform()) * (self._rate[index] / k)
        return apply("poisson_draw", rate, noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        count, mean, k = outcome.values[index], self._rate[index], self._dispersion[index]
        # The logarithm of k (k + 1) ... (k + count - 1) / k^count. Near the Poisson limit the two
        # log-gammas cancel, and Stirling's series for their difference is the better.
        rising = select(
            k < 2e3,
            apply("lgamma", k + count) - apply("lgamma", k) - count * apply("log", k),
            (k + count - 0.5) * apply("log1p", count / k) - count - count / (12 * k * (k + count)),
        )
        score = times_log(count, log_of(mean)) - (k + count) * apply("log1p", mean / k)
        return select(is_count(count), score + (rising - log_factorial(count)), MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return self._centre

    def _std(self) -> list[Expr]:
        pairs = zip(self._centre, self._continued_dispersion, strict=True)
        return [deviation(apply("max", mean, 0.0) * (1.0 + mean / k)) for mean, k in pairs]


class Binomial(Counts, Componentwise, tag="Binomial"):
    """Independent counts of successes in `n` trials, each with chance `p`.

    >>> float(Binomial(10, 0.3).mean)
    3.0
    """

    def __init__(self, n: Any, p: Any) -> None:
        super().__init__()
        trials, chances = self._take_all(n=n, p=p)
        self._n, self._p = self._trials(trials), self._chances(chances)
        self._pairs = list(
            zip(continued(trials, self._n), continued(chances, self._p), strict=True)
        )

    def _draw(self, index: int, noise: Noise) -> Expr:
        return apply("binomial_draw", self._n[index], self._p[index], noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        count, n, p = outcome.values[index], self._n[index], self._p[index]
        ways = log_factorial(n) - log_factorial(count) - log_factorial(n - count)
        score = times_log(count, apply("log", p)) + times_log(n - count, apply("log1p", -p)) + ways
        return select(is_count(count) & ~(count > n), score, MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return [n * p for n, p in self._pairs]

    def _std(self) -> list[Expr]:
        return [deviation(n * p * (1.0 - p)) for n, p in self._pairs]

    def _support(self) -> list[Support]:
        return [Support(ZERO, n, whole=True) for n in self._n]


class Bernoulli(Counts, Componentwise, tag="Bernoulli"):
    """Independent components, each 1 with chance `p` and otherwise 0.

    >>> float(Bernoulli(0.25).mean)
    0.25
    """

    def __init__(self, p: Any) -> None:
        super().__init__()
        (chances,) = self._take_all(p=p)
        self._p = self._chances(chances)
        self._centre = continued(chances, self._p)

    def _draw(self, index: int, noise: Noise) -> Expr:
        # The last term is 0, or NaN if the chance is invalid.
        return select(noise.uniform() < self._p[index], 1.0, 0.0 * self._p[index])

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value, p = outcome.values[index], self._p[index]
        failure = select(value == 0, apply("log1p", -p), MINUS_INFINITY)
        return select(value == 1, apply("log", p), failure)

    def _mean(self) -> list[Expr]:
        return self._centre

    def _std(self) -> list[Expr]:
        return [deviation(p * (1.0 - p)) for p in self._centre]

    def _support(self) -> list[Support]:
        return [Support(ZERO, ONE, whole=True)] * self.size

    def _label_chances(self) -> list[list[Expr]]:
        return [[p] for p in self._p]


class Categorical(Componentwise, tag="Categorical"):
    """One of the numbers 0, 1, ..., K - 1, with the K probabilities `probs`, which sum to 1.

    >>> float(Categorical([0.5, 0.0, 0.5]).mean)
    1.0
    """

    def __init__(self, probs: Any) -> None:
        super().__init__()
        self._probs = self._probabilities("probs", probs)
        self.shape = ()

    def _draw(self, index: int, noise: Noise) -> Expr:
        return choose(self._probs, noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value = outcome.values[0]
        possible = is_count(value) & (value < len(self._probs))
        position = select(possible, value, 0.0)
        if position.constant is None:
            chance = traced_array(vector(self._probs))[position.astype(int)]
        else:
            chance = self._probs[int(position.constant)]
        return select(possible, apply("log", chance), MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return [total(float(number) * chance for number, chance in enumerate(self._probs))]

    def _std(self) -> list[Expr]:
        (mean,) = self._mean()
        squares = (chance * (mean - number) ** 2 for number, chance in enumerate(self._probs))
        return [apply("sqrt", total(squares))]

    def _support(self) -> list[Support]:
        return [Support(ZERO, const(len(self._probs) - 1), whole=True)]

    def _label_chances(self) -> list[list[Expr]]:
        return [self._probs]
