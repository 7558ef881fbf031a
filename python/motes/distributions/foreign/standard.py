"""Families that motes has no class for, at location 0 and scale 1, under scipy's names."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ..._records import Record
from ...trace import Expr, apply, as_expr, const
from ..algebra import LOG_TWO_PI, MINUS_INFINITY, NAN, log_normal_cdf, select, times_log
from ..base import Check, Noise, Outcome, Support, recorded_arguments
from ..bounded import Bounded

exp, log, lgamma = (partial(apply, op) for op in ("exp", "log", "lgamma"))


class Form(NamedTuple):
    """Each function takes the shape last; it is 1 where the family has none."""

    score: Callable[[Expr, Expr], Any]
    draw: Callable[[Noise, Expr], Any]
    mean: Callable[[Expr], Any]
    variance: Callable[[Expr], Any]
    low: float = -math.inf
    #: Whether the moment of order k exists only for a shape above k.
    heavy: bool = False
    any_shape: bool = False


def _lean(a: Expr) -> Expr:
    """The mean of the skew normal."""
    return math.sqrt(2 / math.pi) * a / apply("hypot", a, 1.0)


FORMS = {
    "logistic": Form(
        lambda z, _: -abs(z) - 2.0 * apply("log1p", exp(-abs(z))),
        lambda noise, _: log((u := noise.uniform()) / (1.0 - u)),
        lambda _: 0.0,
        lambda _: math.pi**2 / 3,
    ),
    "gumbel_r": Form(
        lambda z, _: -z - exp(-z),
        lambda noise, _: -log(-log(noise.uniform())),
        lambda _: np.euler_gamma,
        lambda _: math.pi**2 / 6,
    ),
    "weibull_min": Form(
        lambda z, c: log(c) + times_log(c - 1.0, log(z)) - z**c,
        lambda noise, c: (-log(noise.uniform())) ** (1.0 / c),
        lambda c: exp(lgamma(1.0 + 1.0 / c)),
        lambda c: exp(lgamma(1.0 + 2.0 / c)) - exp(2.0 * lgamma(1.0 + 1.0 / c)),
        low=0.0,
    ),
    "invgamma": Form(
        lambda z, a: select(z == 0, MINUS_INFINITY, -(a + 1.0) * log(z) - 1.0 / z - lgamma(a)),
        lambda noise, a: 1.0 / apply("gamma_draw", a, noise.uniform()),
        lambda a: 1.0 / (a - 1.0),
        lambda a: 1.0 / ((a - 1.0) ** 2 * (a - 2.0)),
        low=0.0,
        heavy=True,
    ),
    "pareto": Form(
        lambda z, b: log(b) - (b + 1.0) * log(z),
        lambda noise, b: noise.uniform() ** (-1.0 / b),
        lambda b: b / (b - 1.0),
        lambda b: b / ((b - 1.0) ** 2 * (b - 2.0)),
        low=1.0,
        heavy=True,
    ),
    "skewnorm": Form(
        lambda z, a: log_normal_cdf(a * z) - 0.5 * (z * z + LOG_TWO_PI) + math.log(2),
        lambda noise, a: (a * abs(noise.normal()) + noise.normal()) / apply("hypot", a, 1.0),
        _lean,
        lambda a: 1.0 - _lean(a) ** 2,
        any_shape=True,
    ),
}


class Standard(Bounded, tag="Standard"):
    """Independent components of one of `FORMS`."""

    def __init__(self, family: str, shape: Any) -> None:
        super().__init__()
        if family not in FORMS:
            raise ValueError(f"there is no family of distributions called {family!r}")
        self._family, self._form = family, FORMS[family]
        (shapes,) = self._take_all(shape=shape)
        self._shapes = shapes if self._form.any_shape else self._positive("shape", shapes)

    @property
    def _name(self) -> str:
        return self._family

    def _draw(self, index: int, noise: Noise) -> Expr:
        return as_expr(self._form.draw(noise, self._shapes[index]))

    def _score(self, index: int, outcome: Outcome) -> Expr:
        z = self._value(index, outcome)
        return select(z < self._form.low, MINUS_INFINITY, self._form.score(z, self._shapes[index]))

    def _moment(self, formula: Callable[[Expr], Any], order: int) -> list[Expr]:
        least = order if self._form.heavy else -math.inf
        return [select(shape > least, formula(shape), NAN) for shape in self._shapes]

    def _mean(self) -> list[Expr]:
        return self._moment(self._form.mean, 1)

    def _std(self) -> list[Expr]:
        return [apply("sqrt", variance) for variance in self._moment(self._form.variance, 2)]

    def _support(self) -> list[Support]:
        return [Support(const(self._form.low))] * self.size

    def _exists(self, moment: str, order: int) -> list[Check]:
        complaint = f"{self._family} has no {moment} unless its shape is above {order}"
        return [Check(shape > order, complaint) for shape in self._shapes if self._form.heavy]

    def _mean_checks(self) -> list[Check]:
        return self._exists("mean", 1)

    def _moment_checks(self) -> list[Check]:
        return self._exists("variance", 2)

    def _to_record(self) -> Record:
        return super()._to_record() | {"family": self._family}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(str(record["family"]), **recorded_arguments(record))
