"""The profile likelihood of one parameter, and the confidence interval that it gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.execution import derived_seed
from ..errors import warn
from .objective import Objective
from .search import Search
from .space import Space
from .surface import climb

#: The most points on each side of the estimate.
_MOST_POINTS = 30
#: A step over which the profile falls by more is too long to interpolate across.
_STEEP = 2.5
#: Runs with other seeds, whose mean is a random filter's value at a point.
_REPEATS = 5
#: The most tries at a parameter's scale, and a change of the log-likelihood that is as none.
_MOST_SCALES, _LEVEL = 60, 2e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """The highest log-likelihood at each value of one parameter, with the others fitted again.

    Attributes:
        values, log_likelihoods: (P,), in the order of the values.
        estimate: where the profile is highest.
        interval: the values that the data do not reject at `level`. An end that the profile never
            reaches is the parameter's bound, or infinity.
        cutoff: how far below its peak the profile is at the interval's ends.
        monte_carlo_error: the standard error that a particle filter's noise gives `estimate`. It
            widens the interval as Ionides, Bretó, Park, Smith and King (2017) propose.
    """

    name: str
    values: Floats
    log_likelihoods: Floats
    estimate: float
    interval: tuple[float, float]
    level: float
    cutoff: float
    monte_carlo_error: float

    def plot(self) -> Any:
        """Draw the profile and its interval; return the figure."""
        from .plotting import plot_profile

        return plot_profile(self)

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"<Profile of {self.name}: {self.estimate:.6g}; "
            f"{100 * self.level:g}% interval {low:.4g} to {high:.4g}>"
        )


def profile(
    objective: Objective, best: Floats, errors: Floats, index: int, level: float
) -> Profile:
    """`best` and `errors` are the fit's values and standard errors."""
    space, square = objective.space, NormalDist().inv_cdf(0.5 + level / 2) ** 2
    centre = space.coordinates(best)
    width = float(errors[index] / space.slopes(centre)[index])
    closed = 0
    if not 0 < width < math.inf:
        width = 1.0 if space.bounded[index] else abs(best[index]) or 1.0
        if math.isnan(errors[index]) and not objective.is_random:
            centre[index], width, closed = _footing(objective, best, index)

    def value_at(z: float) -> float:
        return float(space.values(np.where(np.arange(len(space)) == index, z, centre))[index])

    def walk(direction: int) -> list[tuple[float, float]]:
        """Each point starts from the one before, until the profile has fallen well past the cut."""
        points, z, values, height = [], centre[index], best, peak
        step = 0.5 * (min(width, 2.0) if space.bounded[index] else width)
        for _ in range(0 if direction == closed else _MOST_POINTS):
            ahead = z + direction * step
            found, lower = _highest(objective, values, index, value_at(ahead))
            if height - lower > _STEEP and step > width / 50:
                step /= 3
                continue
            points.append((ahead, lower))
            starts[ahead] = found
            if lower < peak - square / 2 - 1.5 or value_at(ahead) == value_at(z):
                break
            step *= 1.5 if height - lower < 0.1 else 1.0
            z, values, height = ahead, found, lower
        return points

    def crossing(guess: float, cut: float) -> float:
        """Interpolation is rough where the points are far apart, so a smooth profile is solved."""
        from scipy.optimize import brentq

        pair = np.clip(np.searchsorted(z, guess), 1, len(z) - 1) - np.array([1, 0])
        known = dict(zip(z[pair], heights[pair], strict=True))
        if objective.is_random or not -math.inf < min(known.values()) < cut < max(known.values()):
            return guess
        start = starts[z[pair[heights[pair].argmax()]]]

        def excess(at: float) -> float:
            height = (
                known[at] if at in known else _highest(objective, start, index, value_at(at))[1]
            )
            return float(max(height - cut, -100.0))

        return float(brentq(excess, *known, xtol=1e-4 * np.ptp(z[pair])))

    starts = {centre[index]: best}
    peak = _highest(objective, best, index, value_at(centre[index]))[1]
    z, heights = np.array([*walk(-1)[::-1], (centre[index], peak), *walk(1)]).T
    finite = np.isfinite(heights)
    fine = np.unique(
        np.concatenate([np.linspace(a, b, 40) for a, b in pairwise(z[finite])] + [z[finite]])
    )
    if objective.is_random:
        curve, error, bend = _smoothed(z[finite], heights[finite], fine)
    else:
        curve, error, bend = _interpolated(z[finite], heights[finite], fine), 0.0, 0.0
    cutoff, top = square * (0.5 + bend * error**2), int(curve.argmax())
    inside = np.flatnonzero(curve >= curve[top] - cutoff)
    ends = []
    for place, beyond, edge in ((inside[0], -1, 0), (inside[-1], 1, -1)):
        if 0 <= place + beyond < len(fine):
            pair = [place + beyond, place]
            guess = float(np.interp(curve[top] - cutoff, curve[pair], fine[pair]))
            ends.append(value_at(crossing(guess, curve[top] - cutoff)))
        elif not finite[edge]:
            ends.append(value_at(fine[place]))
        else:
            rising = (beyond > 0) == (value_at(z[-1]) > value_at(z[0]))
            ends.append(float(space.high[index] if rising else space.low[index]))
    name, estimate = space.labels[index], value_at(fine[top])
    if not objective.is_random and curve[top] < peak + 1e-3:
        estimate = float(best[index])
    if curve[top] > peak + 1 + 3 * bend * error**2:
        warn(
            f"the profile of {name} is {curve[top] - peak:.2g} higher at {estimate:.6g} than at "
            "the fit; fit again from there"
        )
    values = np.array([value_at(it) for it in z])
    order = np.argsort(values)
    return Profile(
        name=name,
        values=values[order],
        log_likelihoods=heights[order],
        estimate=estimate,
        interval=(min(ends), max(ends)),
        level=level,
        cutoff=cutoff,
        monte_carlo_error=abs(value_at(fine[top] + error / 2) - value_at(fine[top] - error / 2)),
    )


def _footing(objective: Objective, best: Floats, index: int) -> tuple[float, float, int]:
    """Without a standard error, the likelihood itself must give the parameter's scale.

    Returns the coordinate to walk from, a width, and the direction (or 0) of a bound that the
    estimate is at.
    """
    space, value = objective.space, best[index]
    low, high, base = space.low[index], space.high[index], objective.quick_cost(best)

    def moved(to: float) -> Floats:
        return np.where(np.arange(len(best)) == index, to, best)

    def rise(to: float) -> float:
        return objective.quick_cost(moved(to)) - base

    if not space.bounded[index]:
        width = abs(value) or abs(space.first[index]) or 1.0
        for _ in range(_MOST_SCALES):
            if 0.05 < (least := min(rise(value - width), rise(value + width))) < 1:
                break
            width *= 3 if least <= 0.05 else 0.25
        return value, width, 0
    end = low if value - low < high - value else high
    if abs(rise((value + end) / 2)) > _LEVEL:
        return space.coordinates(best)[index], 1.0, 0
    # A bound has no coordinate, so the walk begins as near to it as makes no difference.
    gap = (space.values(space.start)[index] - end) / 4
    for _ in range(_MOST_SCALES):
        if rise(end + gap) < _LEVEL or end + gap / 4 == end:
            break
        gap /= 4
    closed = 1 if end == high and math.isfinite(low) else -1
    return space.coordinates(moved(end + gap))[index], 1.0, closed


def _highest(objective: Objective, start: Floats, index: int, value: float) -> tuple[Floats, float]:
    """The best values with one of them held, and their log-likelihood."""
    space, others = objective.space, np.arange(len(start)) != index

    def whole(values: Floats) -> Floats:
        return np.insert(values, index, value)

    def with_slope(values: Floats) -> tuple[float, Floats]:
        assert objective.gradient is not None
        cost, slope = objective.gradient(whole(values))
        return cost, slope[others]

    values = start[others]
    if others.any():
        bounds = {"others": (space.low[others], space.high[others])}
        cost = objective.quick_cost
        search = Search(
            lambda it: cost(whole(it)),
            Space({"others": values}, bounds),
            10**6,
            with_slope if objective.gradient else None,
        )
        if search.lowest < math.inf and objective.is_random:
            values = search.space.values(climb(search, 1.5, objective.seed, turns=3).centre)
        elif search.lowest < math.inf:
            search.refine(1e-5)
            values = search.space.values(search.point)
    repeats = range(_REPEATS if objective.is_random else 1)
    seeds = [derived_seed(objective.seed, -2, hash(value), repeat) for repeat in repeats]
    scores = -np.array([objective.cost(seed)(whole(values)) for seed in seeds])
    # The mean of the likelihoods, which are unbiased, and not that of their logarithms.
    return whole(values), float(np.logaddexp.reduce(scores) - math.log(len(seeds)))


def _interpolated(z: Floats, heights: Floats, fine: Floats) -> Floats:
    """Through the signed root of the fall from the peak, which is nearly straight."""
    from scipy.interpolate import PchipInterpolator

    if len(z) < 2:
        return heights
    roots = np.sign(z - z[heights.argmax()]) * np.sqrt(heights.max() - heights)
    return np.asarray(heights.max() - PchipInterpolator(z, roots)(fine) ** 2)


def _smoothed(z: Floats, heights: Floats, fine: Floats) -> tuple[Floats, float, float]:
    """By local quadratics; with the standard error of the peak's place, and the bend there."""
    if len(z) < 6:
        return np.interp(fine, z, heights), 0.0, 0.0

    def local(at: float) -> tuple[Floats, Floats]:
        reach = 1.2 * np.sort(np.abs(z - at))[max(5, 3 * len(z) // 4 - 1)]
        weights = np.maximum(1 - np.abs((z - at) / reach) ** 3, 0) ** 1.5
        used = weights > 0
        return np.polyfit((z - at)[used], heights[used], 2, w=weights[used], cov=True)

    curve = np.array([local(at)[0][2] for at in fine])
    (a, b, _), cov = local(fine[curve.argmax()])
    if a >= 0:
        return curve, 0.0, 0.0
    slope = np.array([b / (2 * a * a), -1 / (2 * a)])
    return curve, math.sqrt(slope @ cov[:2, :2] @ slope), -a
