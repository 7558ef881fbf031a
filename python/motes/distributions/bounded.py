"""Continuous distributions of positive numbers and of shares."""

from __future__ import annotations

import math
from typing import Any

from ..trace import Expr, apply
from .algebra import INFINITY, MINUS_INFINITY, ONE, ZERO, divide, log_of, select, times_log
from .base import Check, Componentwise, Noise, Outcome, Support
from .continuous import normal_score


class Bounded(Componentwise):
    """Its density is 0 outside its support, which starts at 0 unless it says otherwise."""

    def _support(self) -> list[Support]:
        return [Support(ZERO)] * self.size

    def _value(self, index: int, outcome: Outcome) -> Expr:
        """An angle is taken on the turn nearest the mean, among those that the support holds."""
        if index not in outcome.angles:
            return outcome.values[index]
        low, high, _ = self._support()[index]
        centre = apply("max", apply("min", self._mean()[index], high - math.pi), low + math.pi)
        value = outcome.values[index]
        # Whole turns are taken off, so that a value on a bound stays exactly there.
        return value - apply("floor", (value - centre) / math.tau + 0.5) * math.tau


def _only_if(possible: Any, score: Expr) -> Expr:
    return select(possible, score, MINUS_INFINITY)


class Gamma(Bounded, tag="Gamma"):
    """Independent positive components with mean shape * scale and variance shape * scale².

    A `shape` or a `scale` of 0 gives 0.

    >>> float(Gamma(2.0, 1.5).mean)
    3.0
    """

    def __init__(self, shape: Any, scale: Any) -> None:
        super().__init__()
        shapes, scales = self._take_all(shape=shape, scale=scale)
        self._k = self._not_negative("shape", shapes)
        self._scale = self._not_negative("scale", scales)

    def _draw(self, index: int, noise: Noise) -> Expr:
        return self._scale[index] * apply("gamma_draw", self._k[index], noise.uniform())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value, k, scale = self._value(index, outcome), self._k[index], self._scale[index]
        constant = select(k == 0, math.nan, apply("lgamma", k)) + k * log_of(scale)
        score = times_log(k - 1.0, apply("log", value)) - divide(value, scale) - constant
        return _only_if((value >= 0) & (value < INFINITY), score)

    def _mean(self) -> list[Expr]:
        return [k * scale for k, scale in zip(self._k, self._scale, strict=True)]

    def _std(self) -> list[Expr]:
        return [apply("sqrt", k) * scale for k, scale in zip(self._k, self._scale, strict=True)]

    def _density_checks(self) -> list[Check]:
        return self._spread_checks("shape", self._k) + self._spread_checks("scale", self._scale)


class Exponential(Bounded, tag="Exponential"):
    """Independent waiting times with mean `scale`.

    >>> float(Exponential(1.0).log_density(3.0))
    -3.0
    """

    def __init__(self, scale: Any) -> None:
        super().__init__()
        (scales,) = self._take_all(scale=scale)
        self._scale = self._not_negative("scale", scales)

    def _draw(self, index: int, noise: Noise) -> Expr:
        return apply("mul", apply("log", noise.uniform()), -self._scale[index])

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value, scale = self._value(index, outcome), self._scale[index]
        return _only_if(value >= 0, divide(value, -scale) - log_of(scale))

    def _mean(self) -> list[Expr]:
        return self._scale

    def _std(self) -> list[Expr]:
        return self._scale

    def _density_checks(self) -> list[Check]:
        return self._spread_checks("scale", self._scale)


class LogNormal(Bounded, tag="LogNormal"):
    """Independent positive components whose logarithms have this `mean` and `std`.

    >>> float(LogNormal(-2.0, 2.0).mean)
    1.0
    """

    def __init__(self, mean: Any, std: Any) -> None:
        super().__init__()
        self._centre, scales = self._take_all(mean=mean, std=std)
        self._scale = self._not_negative("std", scales)

    def _draw(self, index: int, noise: Noise) -> Expr:
        return apply("exp", self._centre[index] + self._scale[index] * noise.normal())

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value = self._value(index, outcome)
        logarithm = apply("log", value)
        score = normal_score(logarithm - self._centre[index], self._scale[index]) - logarithm
        return _only_if(value > 0, score)

    def _mean(self) -> list[Expr]:
        pairs = zip(self._centre, self._scale, strict=True)
        return [apply("exp", centre + 0.5 * scale * scale) for centre, scale in pairs]

    def _std(self) -> list[Expr]:
        pairs = zip(self._mean(), self._scale, strict=True)
        return [mean * apply("sqrt", apply("expm1", scale * scale)) for mean, scale in pairs]

    def _density_checks(self) -> list[Check]:
        return self._spread_checks("std", self._scale)


class Beta(Bounded, tag="Beta"):
    """Independent shares between 0 and 1, with mean a / (a + b).

    >>> float(Beta(1.0, 3.0).mean)
    0.25
    """

    def __init__(self, a: Any, b: Any) -> None:
        super().__init__()
        firsts, seconds = self._take_all(a=a, b=b)
        self._pairs = list(
            zip(self._positive("a", firsts), self._positive("b", seconds), strict=True)
        )

    def _draw(self, index: int, noise: Noise) -> Expr:
        a, b = self._pairs[index]
        # A gamma of shape k is one of shape k + 1 times u^(1 / k). For a small k that underflows,
        # so the ratio of the two powers is taken first.
        first, second = (apply("gamma_draw", k + 1.0, noise.uniform()) for k in (a, b))
        own, other = (divide(apply("log", noise.uniform()), k) for k in (a, b))
        return first / (first + second * apply("exp", other - own))

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value, (a, b) = self._value(index, outcome), self._pairs[index]
        constant = apply("lgamma", a + b) - apply("lgamma", a) - apply("lgamma", b)
        score = times_log(a - 1.0, apply("log", value)) + times_log(b - 1.0, apply("log1p", -value))
        return _only_if((value >= 0) & (value <= 1), score + constant)

    def _mean(self) -> list[Expr]:
        return [a / (a + b) for a, b in self._pairs]

    def _std(self) -> list[Expr]:
        return [apply("sqrt", a * b / (a + b + 1.0)) / (a + b) for a, b in self._pairs]

    def _support(self) -> list[Support]:
        return [Support(ZERO, ONE)] * self.size
