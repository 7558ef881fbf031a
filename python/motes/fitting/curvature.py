"""The shape of the cost around its lowest point: standard errors, and whether it is the lowest."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from .._arguments import Floats
from .search import Search

#: The step of the cost's second differences, and of its gradient's first, in widths.
_STEP, _SLOPE_STEP = 0.05, 1e-3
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


def clear_peak(search: Search) -> Summit | None:
    """From the gradient alone, if the data determine every parameter well inside its bounds."""
    space, centre, scales = search.space, search.point, 1 / search.last_widths
    slope = search.with_slope(centre)[1]
    for _ in range(3):
        steps = 0.1 * _SLOPE_STEP / scales
        found = [search.with_slope(centre + step) for step in np.diag(steps)]
        bend = ([it if cost < math.inf else it * np.nan for cost, it in found] - slope) / steps[
            :, None
        ]
        if not (np.isfinite(bend).all() and (bend.diagonal() > 0).all()):
            return None
        # The widths were measured at the start, and may have been far from those here.
        bend, before, scales = (bend + bend.T) / 2, scales, np.sqrt(bend.diagonal())
        if (np.abs(np.log10(scales / before)) < 1).all():
            break
    else:
        return None
    if np.linalg.eigvalsh(bend / np.outer(scales, scales))[0] < 100 * _FLAT:
        return None
    inverse = np.linalg.inv(bend)
    errors, move = np.sqrt(inverse.diagonal()), -inverse @ slope
    if -slope @ move / 2 > 1e-3 * _NEAR or (errors[space.bounded] > 1).any():
        return None
    search(centre + move)
    return Summit(space.values(search.point), errors * space.slopes(centre))


def examine(search: Search, is_exact: bool = False) -> Summit:
    """For a smooth cost. `is_exact` says that the model fits the data to round-off."""
    space = search.space
    if is_exact:
        nearest = space.labels[np.where(space.bounded, search.point - space.start, 0).argmin()]
        return Summit.unfinished(
            search,
            "the model fits the data exactly, so the likelihood grows without limit as "
            f"{nearest} nears its bound",
        )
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
    if search.gradient is not None and len(axes):
        found = [search.with_slope(centre + _SLOPE_STEP * axis) for axis in (*axes, *-axes)]
        slopes = np.array([slope if cost < math.inf else slope * np.nan for cost, slope in found])
        ahead, behind = np.split(slopes @ axes.T, 2)
        change = (ahead - behind) / (4 * _SLOPE_STEP)
        return (ahead + behind).mean(axis=0) / 2, change + change.T
    base, steps = search.lowest, _STEP * axes
    ahead = np.array([search(centre + step) - base for step in steps])
    behind = np.array([search(centre - step) - base for step in steps])
    bend = np.diag(ahead + behind)
    for i, j in combinations(range(len(steps)), 2):
        both = search(centre + steps[i] + steps[j]) + search(centre - steps[i] - steps[j])
        bend[i, j] = bend[j, i] = (both - 2 * base - bend[i, i] - bend[j, j]) / 2
    return (ahead - behind) / (2 * _STEP), bend / _STEP**2
