"""Continuous distributions with independent components."""

from __future__ import annotations

import math
from functools import reduce
from operator import mul
from typing import Any

from ..trace import Expr, apply
from .algebra import (
    LOG_TWO_PI,
    MINUS_INFINITY,
    NAN,
    ZERO,
    divide,
    inverse_square,
    log_of,
    scaled,
    select,
    total,
    varies,
)
from .base import Check, Componentwise, Noise, Outcome, Support


def normal_score(residual: Expr, std: Expr) -> Expr:
    """The factors are grouped so that what the particles share is multiplied once a row."""
    if varies(std):
        exponent = (residual * residual * -0.5) * inverse_square(std)
    else:
        exponent = (residual * (inverse_square(std) * -0.5)) * residual
    return exponent + (scaled(log_of(std), -1.0) + -0.5 * LOG_TWO_PI)


class _Located(Componentwise):
    """A centre, plus a scale times noise that is symmetric about zero."""

    _centre: list[Expr]
    _scale: list[Expr]
    _SCALE = "scale"

    def _unit_noise(self, index: int, noise: Noise) -> Expr:
        return noise.normal()

    def _draw(self, index: int, noise: Noise) -> Expr:
        if self._scale[index].constant == 0:
            return self._centre[index]
        scatter = self._scale[index] * self._unit_noise(index, noise)
        return scatter if self._centre[index].constant == 0 else self._centre[index] + scatter

    def _mean(self) -> list[Expr]:
        return self._centre

    def _density_checks(self) -> list[Check]:
        return self._spread_checks(self._SCALE, self._scale)


class Normal(_Located, tag="Normal"):
    """Independent Gaussian components. A standard deviation of 0 means no noise.

    >>> Normal([0.0, 5.0], 2.0).cov
    array([[4., 0.],
           [0., 4.]])
    """

    _SCALE = "std"

    def __init__(self, mean: Any, std: Any) -> None:
        super().__init__()
        self._centre, scale = self._take_all(mean=mean, std=std)
        self._scale = self._not_negative("std", scale)

    def _score(self, index: int, outcome: Outcome) -> Expr:
        return normal_score(outcome.residual(index, self._centre[index]), self._scale[index])

    def _std(self) -> list[Expr]:
        return self._scale

    def _is_gaussian(self) -> bool:
        return True


class Point(Normal, tag="Point"):
    """A value without noise: what a model function means when it returns no distribution."""

    def __init__(self, value: Any) -> None:
        Componentwise.__init__(self)
        (self._centre,) = self._take_all(value=value)
        self._scale = [ZERO] * self.size

    def _density_checks(self) -> list[Check]:
        return [Check(ZERO, "it returns a value and not a distribution, so it has no density")]


class Laplace(_Located, tag="Laplace"):
    """Independent components with density exp(-|y - loc| / scale) / (2 scale).

    >>> float(Laplace(0.0, 0.5).log_density(1.0))
    -2.0
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__()
        self._centre, scales = self._take_all(loc=loc, scale=scale)
        self._scale = self._not_negative("scale", scales)

    def _unit_noise(self, index: int, noise: Noise) -> Expr:
        return apply("copysign", apply("log", noise.uniform()), noise.uniform() - 0.5)

    def _score(self, index: int, outcome: Outcome) -> Expr:
        scale = self._scale[index]
        distance = abs(outcome.residual(index, self._centre[index]))
        return divide(distance, -scale) - log_of(2.0 * scale)

    def _std(self) -> list[Expr]:
        return [math.sqrt(2) * scale for scale in self._scale]


class StudentT(_Located, tag="StudentT"):
    """Independent heavy-tailed components: loc + scale * t, with `df` degrees of freedom.

    Its mean exists for df > 1, and its variance, which the Gaussian filters need, for df > 2.

    >>> StudentT(4, 0.0, 1.0).cov.round(9)
    array([[2.]])
    """

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        super().__init__()
        freedom, self._centre, scales = self._take_all(df=df, loc=loc, scale=scale)
        self._df = self._positive("df", freedom)
        self._scale = self._not_negative("scale", scales)

    def _unit_noise(self, index: int, noise: Noise) -> Expr:
        df = self._df[index]
        if df.constant is not None and df.constant in range(2, 9):
            # A chi-squared draw gets two degrees of freedom from each uniform number.
            pairs, odd = divmod(int(df.constant), 2)
            shares = reduce(mul, [noise.uniform() for _ in range(pairs)])
            squares = [-2.0 * apply("log", shares), *(noise.normal() ** 2 for _ in range(odd))]
            return noise.normal() * apply("sqrt", df / total(squares))
        # Bailey's polar method (1994), with an angle in place of its rejection.
        x = divide(apply("log", noise.uniform()), -0.5 * df)
        # `expm1` is much slower than either of its two stand-ins.
        square = df * select(df < 1e6, apply("exp", x) - 1.0, x * (1.0 + x * (0.5 + x / 6.0)))
        return apply("sqrt", square) * apply("sin", (noise.uniform() - 0.5) * math.pi)

    def _score(self, index: int, outcome: Outcome) -> Expr:
        df, scale = self._df[index], self._scale[index]
        residual = outcome.residual(index, self._centre[index])
        half = 0.5 * df
        # For large df the two log-gammas cancel, and their difference's expansion is the better.
        ratio = select(
            df < 1e4,
            apply("lgamma", half + 0.5) - apply("lgamma", half) - 0.5 * apply("log", half),
            -0.25 / df,
        )
        tail = apply("log1p", residual * (inverse_square(scale) / df) * residual)
        return tail * (-0.5 - half) + (ratio - 0.5 * LOG_TWO_PI - log_of(scale))

    def _std(self) -> list[Expr]:
        return [
            scale * select(df > 2, apply("sqrt", df / (df - 2)), NAN)
            for df, scale in zip(self._df, self._scale, strict=True)
        ]

    def _mean_checks(self) -> list[Check]:
        return [Check(df > 1, "StudentT has no mean unless df is above 1") for df in self._df]

    def _moment_checks(self) -> list[Check]:
        return [Check(df > 2, "StudentT has no variance unless df is above 2") for df in self._df]


class Uniform(Componentwise, tag="Uniform"):
    """Independent components, each uniform between `low` and `high`.

    >>> Uniform(0.0, [1.0, 4.0]).mean
    array([0.5, 2. ])
    """

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__()
        self._low, self._high = self._take_all(low=low, high=high)
        widths = [top - bottom for bottom, top in zip(self._low, self._high, strict=True)]
        self._width = self._not_negative("high - low", widths)

    def _draw(self, index: int, noise: Noise) -> Expr:
        return self._low[index] + self._width[index] * noise.uniform()

    def _score(self, index: int, outcome: Outcome) -> Expr:
        width, value = self._width[index], outcome.values[index]
        if index in outcome.angles:
            inside = abs(outcome.residual(index, self._mean()[index])) <= 0.5 * width
        else:
            inside = (value >= self._low[index]) & (value <= self._high[index])
        return select(inside, 0.0, MINUS_INFINITY) - apply("log", width)

    def _mean(self) -> list[Expr]:
        return [0.5 * (low + high) for low, high in zip(self._low, self._high, strict=True)]

    def _support(self) -> list[Support]:
        return list(map(Support, self._low, self._high))

    def _covers_circle(self, index: int) -> bool:
        # The margin lets 3.14 pass for pi.
        return (self._width[index].constant or 0.0) >= 0.999 * math.tau

    def _std(self) -> list[Expr]:
        return [width * 12**-0.5 for width in self._width]

    def _density_checks(self) -> list[Check]:
        return self._spread_checks("high - low", self._width)
