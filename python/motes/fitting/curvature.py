"""The shape of the cost around its lowest point: standard errors, and whether it is the lowest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from .._arguments import Floats
from .search import Search

#: The step of the second differences, in widths.
_STEP = 0.05
#: A direction that bends less than this, with each coordinate alone bending by 1, is flat.
_FLAT = 2e-5
#: A cost this near the lowest counts as the lowest: the point is within 0.05 standard errors.
_NEAR = 1e-3


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a search ended.

    Attributes:
        errors: NaN for a parameter that has no standard error; `remarks` or `failure` says why.
        failure: why this is not known to be the maximum of the likelihood, or None if it is.
    """

    values: Floats
    errors: Floats
    failure: str | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def message(self) -> str:
        outcome = "converged" if self.failure is None else f"did not converge: {self.failure}"
        return "; ".join([outcome, *self.remarks])

    @classmethod
    def unfinished(cls, search: Search, failure: str | None) -> Summit:
        values = search.space.values(search.point)
        return cls(values, np.full(len(values), np.nan), failure)


def examine(search: Search) -> Summit:
    """For a smooth cost, by finite differences."""
    space = search.space
    ends = _bounds_reached(search)
    if unbounded := [space.labels[index] for index, end in ends.items() if end is None]:
        return Summit.unfinished(
            search, f"the likelihood grows without limit as {unbounded[0]} nears its bound"
        )
    free = [index for index in range(len(space)) if index not in ends]
    axes = np.diag(search.widths())[free]
    for _ in range(3):
        centre = search.point
        slope, bend = _differences(search, centre, axes)
        if not np.isfinite(bend).all() or _at_an_edge(search, free):
            return Summit.unfinished(
                search,
                "the search stopped at the edge of the values for which the model works; "
                "give that edge in bounds",
            )
        strengths, directions = np.linalg.eigh(bend)
        firm = strengths > _FLAT
        inverse = (directions[:, firm] / strengths[firm]) @ directions[:, firm].T
        gain = slope @ inverse @ slope / 2
        search(centre - (inverse @ slope) @ axes)
        if gain < 1e-3 * _NEAR:
            break
    drift = np.abs(slope @ directions[:, ~firm]).max(initial=0)
    if gain > _NEAR or drift > 0.01 or strengths.min(initial=0) < -0.01:
        return Summit.unfinished(search, "the search stopped where the likelihood still rises")

    values, errors = space.values(search.point), np.full(len(space), np.nan)
    errors[free] = np.sqrt(np.diag(axes.T @ inverse @ axes) * space.slopes(search.point) ** 2)[free]
    remarks = []
    loose = np.array(free, int)[(directions[:, ~firm] ** 2).sum(axis=1) > 1e-3]
    if len(loose):
        errors[loose] = np.inf
        remarks.append(f"the data do not determine {', '.join(space.labels[i] for i in loose)}")
    for index, end in ends.items():
        remarks.append(f"{space.labels[index]} is at its bound {end:g}, with no standard error")
        on_bound = np.where(np.arange(len(space)) == index, np.array(end), values)
        if search.at_values(on_bound) <= search.lowest + 1e-3 * _NEAR:
            values = on_bound
    return Summit(values, errors, None, remarks)


def survey(search: Search, noise_at: Callable[[Floats], float], seed: int) -> Summit:
    """For a cost with Monte Carlo noise: search roughly, then fit a quadratic to many points.

    The lowest of many noisy costs is merely the luckiest, and differences of near points are all
    noise. The quadratic spans a region in which the cost rises by several times the noise.
    """
    space, size = search.space, len(search.space)
    noise = noise_at(search.point)
    for _ in range(5):
        before, rise = search.lowest, max(1.5, 3 * noise)
        search.simplex(search.widths(2 * rise), 0.5)
        noise = noise_at(search.point)
        search.scan(max(noise, 0.1))
        if before - search.lowest < 3 * (rise := max(1.5, 3 * noise)):
            break
    axes, centre = np.diag(search.widths(2 * rise)), search.point
    generator = np.random.default_rng(seed)
    upper = np.triu_indices(size)
    for turn in range(5):
        half = generator.normal(size=(max(12, 3 * len(upper[0])), size))
        half *= generator.uniform(0.5, 1.2, (len(half), 1)) / np.linalg.norm(half, axis=1)[:, None]
        moves = np.vstack([half, -half, 0.2 * half[::2]])
        costs = np.array([search(centre + move @ axes) for move in moves])
        if not np.isfinite(costs).all():
            axes /= 2
            continue
        terms = np.column_stack(
            [np.ones(len(moves)), moves, moves[:, upper[0]] * moves[:, upper[1]]]
        )
        fitted = np.linalg.lstsq(terms, costs - costs.min())[0]
        bend = np.zeros((size, size))
        bend[upper] = fitted[1 + size :]
        strengths, directions = np.linalg.eigh(bend + bend.T)
        firm = strengths.min() > 0.3 * rise
        roots = directions / np.sqrt(np.maximum(strengths, 0.3 * rise))
        move = -roots @ roots.T @ fitted[1 : 1 + size]
        centre = centre + move @ axes / max(1.0, float(np.linalg.norm(move)))
        spread = roots.T @ axes
        if turn and firm and np.linalg.norm(move) < 0.5:
            errors = np.linalg.norm(spread, axis=0) * space.slopes(centre)
            remark = f"the log-likelihood has Monte Carlo noise of {noise:.2g}"
            return Summit(space.values(centre), errors, None, [remark])
        axes = math.sqrt(2 * rise) * spread
        axes /= np.maximum(1.0, np.abs(axes[:, space.bounded]).max(axis=1, initial=0) / 2)[:, None]
    return Summit.unfinished(
        search,
        f"no peak stands out from the likelihood's Monte Carlo noise of {noise:.2g}; use more "
        "particles, or fix a parameter that is at its bound or that the data do not determine",
    )


def _bounds_reached(search: Search) -> dict[int, float | None]:
    """Each parameter whose best value is a bound, with that bound; None if there is no floor."""
    space, ends = search.space, dict[int, float | None]()
    for index in range(len(space)):
        values, lowest = space.values(search.point), search.lowest
        value, low, high = values[index], space.low[index], space.high[index]
        end = low if value - low < high - value else high
        if not space.bounded[index]:
            # The model may keep a bound at 0 that it was not given, as it does for a variance.
            end, values[index] = 0.0, -math.copysign(space.first[index], value)
            if search.at_values(values) < math.inf:
                continue
        values[index] = end + (value - end) * 1e-3
        cost = search.at_values(values)
        if cost < lowest - 1:
            ends[index] = None
        elif cost < lowest + 1e-3 * _NEAR:
            values[index] = space.first[index]
            if values[index] == end or search.at_values(values) != cost:
                ends[index] = float(end)
    return ends


def _at_an_edge(search: Search, free: list[int]) -> bool:
    """Whether the model fails just beside the best point, where differences are all rounding."""
    space = search.space
    values = space.values(search.point)
    nudges = np.diag(1e-7 * values)[free]
    beside = np.clip(values + np.vstack([nudges, -nudges]), space.low, space.high)
    return math.inf in map(search.at_values, beside)


def _differences(search: Search, centre: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """The gradient and the Hessian along `axes`, by central differences."""
    base, steps = search.lowest, _STEP * axes
    ahead = np.array([search(centre + step) - base for step in steps])
    behind = np.array([search(centre - step) - base for step in steps])
    bend = np.diag(ahead + behind)
    for i, j in combinations(range(len(steps)), 2):
        both = search(centre + steps[i] + steps[j]) + search(centre - steps[i] - steps[j])
        bend[i, j] = bend[j, i] = (both - 2 * base - bend[i, i] - bend[j, j]) / 2
    return (ahead - behind) / (2 * _STEP), bend / _STEP**2
