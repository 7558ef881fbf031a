"""Distributions of counts. Their values are whole numbers held as floats."""

from __future__ import annotations

from itertools import accumulate
from typing import Any

import numpy as np

from ..trace import Expr, apply, apply_table, as_expr, constants, traced_array
from .algebra import MINUS_INFINITY, log_of, select, times_log, total, vector
from .base import Componentwise, Noise, Outcome

#: Up to this many categories, a chain of comparisons beats a search of a table.
_FEW = 8


def _is_count(value: Expr) -> Expr:
    return as_expr((value >= 0) & (value - apply("floor", value) == 0))


def _log_factorial(count: Expr) -> Expr:
    return apply("lgamma", count + 1.0)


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


class Poisson(Componentwise, tag="Poisson"):
    """Independent counts with mean `rate`.

    >>> float(Poisson(2.0).log_density(0))
    -2.0
    """

    def __init__(self, rate: Any) -> None:
        super().__init__()
        (rates,) = self._take_all(rate=rate)
        self._rate = self._not_negative("rate", rates)

    def _draw(self, index: int, noise: Noise) -> Expr:
        return apply("poisson_draw", self._rate[index], noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        count, rate = outcome.values[index], self._rate[index]
        score = times_log(count, log_of(rate)) - rate - _log_factorial(count)
        return select(_is_count(count), score, MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return self._rate

    def _std(self) -> list[Expr]:
        return [apply("sqrt", rate) for rate in self._rate]


class Binomial(Componentwise, tag="Binomial"):
    """Independent counts of successes in `n` trials, each with chance `p`.

    >>> float(Binomial(10, 0.3).mean)
    3.0
    """

    def __init__(self, n: Any, p: Any) -> None:
        super().__init__()
        trials, chances = self._take_all(n=n, p=p)
        self._n = self._restrict("n", trials, "must be a whole number, 0 or more", _is_count)
        self._p = self._restrict(
            "p", chances, "must be between 0 and 1", lambda p: (p >= 0) & (p <= 1)
        )

    def _draw(self, index: int, noise: Noise) -> Expr:
        return apply("binomial_draw", self._n[index], self._p[index], noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        count, n, p = outcome.values[index], self._n[index], self._p[index]
        ways = _log_factorial(n) - _log_factorial(count) - _log_factorial(n - count)
        score = times_log(count, apply("log", p)) + times_log(n - count, apply("log1p", -p)) + ways
        return select(_is_count(count) & ~(count > n), score, MINUS_INFINITY)

    def _mean(self) -> list[Expr]:
        return [n * p for n, p in zip(self._n, self._p, strict=True)]

    def _std(self) -> list[Expr]:
        return [apply("sqrt", n * p * (1.0 - p)) for n, p in zip(self._n, self._p, strict=True)]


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
        possible = _is_count(value) & (value < len(self._probs))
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
