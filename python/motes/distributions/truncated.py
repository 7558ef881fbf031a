"""The Gaussian between two bounds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..trace import Expr, apply
from .algebra import MINUS_INFINITY, divide, inner, log_normal_cdf, select, total
from .base import Check, Noise, Outcome, Support
from .bounded import Bounded
from .continuous import normal_score

#: The moments leave out where the log-density is this far below its peak.
_DROP = 38.0
#: Enough to integrate the rest to round-off.
_NODES = 40


def _clip(value: Expr, low: Expr, high: Expr) -> Expr:
    return apply("min", apply("max", value, low), high)


class TruncatedNormal(Bounded, tag="TruncatedNormal"):
    """Independent components, each Normal(mean, std) given that it is between `low` and `high`.

    The bounds are in the units of the value, and may be infinite.

    >>> round(float(TruncatedNormal(0.0, 1.0, 0.0, np.inf).mean), 4)
    0.7979
    """

    def __init__(self, mean: Any, std: Any, low: Any, high: Any) -> None:
        super().__init__()
        self._centre, scales, self._low, highs = self._take_all(
            ("low", "high"), mean=mean, std=std, low=low, high=high
        )
        self._scale = self._not_negative("std", scales)
        widths = self._positive(
            "high - low", [b - a for a, b in zip(self._low, highs, strict=True)]
        )
        self._high = [select(w > 0, b, np.nan) for w, b in zip(widths, highs, strict=True)]

    def _standard(self, index: int, origin: Expr) -> tuple[Expr, Expr]:
        """The bounds, in standard deviations from `origin`."""
        low, high = (
            end if end.constant in (-np.inf, np.inf) else divide(end - origin, self._scale[index])
            for end in (self._low[index], self._high[index])
        )
        return low, high

    def _draw(self, index: int, noise: Noise) -> Expr:
        centre, scale = self._centre[index], self._scale[index]
        z = apply("truncated_normal_draw", *self._standard(index, centre), noise.uniform())
        value = centre + select(scale == 0, 0.0, scale * z)
        return _clip(value, self._low[index], self._high[index])

    def _score(self, index: int, outcome: Outcome) -> Expr:
        value, centre = self._value(index, outcome), self._centre[index]
        score = normal_score(value - centre, self._scale[index])
        score = score - log_mass(*self._standard(index, centre))
        outside = (value < self._low[index]) | (value > self._high[index])
        return select(outside, MINUS_INFINITY, score)

    @cached_property
    def _moments(self) -> list[tuple[Expr, Expr]]:
        """By quadrature. Closed forms cancel in a tail, and between near bounds."""
        nodes, weights = (it.tolist() for it in np.polynomial.legendre.leggauss(_NODES))
        moments = []
        for index, (centre, scale) in enumerate(zip(self._centre, self._scale, strict=True)):
            mode = _clip(centre, self._low[index], self._high[index])
            slope = divide(mode - centre, scale)
            reach = 2 * _DROP / (abs(slope) + apply("sqrt", slope * slope + 2 * _DROP))
            low, high = self._standard(index, mode)
            low, high = apply("max", low, -reach), apply("min", high, reach)
            middle, half = 0.5 * (low + high), 0.5 * (high - low)
            places = [middle + half * node for node in nodes]
            masses = [
                weight * apply("exp", z * (-0.5 * z - slope))
                for z, weight in zip(places, weights, strict=True)
            ]
            whole = total(masses)
            shift = inner(masses, places) / whole
            spread = apply("sqrt", inner(masses, [(z - shift) ** 2 for z in places]) / whole)
            shift, spread = (select(scale == 0, 0.0, scale * it) for it in (shift, spread))
            moments.append((mode + shift, spread))
        return moments

    def _mean(self) -> list[Expr]:
        return [mean for mean, _ in self._moments]

    def _std(self) -> list[Expr]:
        return [std for _, std in self._moments]

    def _support(self) -> list[Support]:
        return list(map(Support, self._low, self._high))

    def _density_checks(self) -> list[Check]:
        return self._spread_checks("std", self._scale)


def log_mass(low: Expr, high: Expr) -> Expr:
    """Of the standard normal between two bounds."""
    if high.constant == np.inf:
        return log_normal_cdf(-low)
    if low.constant == -np.inf:
        return log_normal_cdf(high)
    # The lower tail keeps its digits, so the interval is mirrored to lean that way.
    mirrored = low > -high
    upper = log_normal_cdf(select(mirrored, -low, high))
    lower = log_normal_cdf(select(mirrored, -high, low))
    return upper + apply("log", -apply("expm1", lower - upper))
