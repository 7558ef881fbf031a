"""Where the grid goes: it grows where mass reaches an edge, and shrinks where there is none."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..trace import wrap_angle
from .belief import Belief
from .grid import TURN, Grid

_PASSES = 40
#: By the number of states: the tail that is kept if resolution allows, and the one always kept.
#: The far tail matters because the next observation may be an outlier.
_TAILS = {1: (1e-24, 1e-7), 2: (1e-13, 1e-4), 3: (1e-10, 1e-4)}
#: A grid is left as it is while the posterior takes up this share of each axis.
_FILLED = 0.7
#: The points on which a bounded likelihood is sought, when it has slipped between the grid's.
_SEARCHED = 1_000_000


def settled(belief: Belief) -> Belief:
    """The same posterior, on a grid that fits it; empty if no state is possible."""
    if belief.fenced or belief.grid.is_point:
        return belief
    if belief.is_empty and (found := _where_possible(belief)):
        belief = Belief.on(found, belief.prediction, belief.updates)
    for _ in range(_PASSES):
        if belief.is_empty or not (better := _better_grid(belief)):
            break
        moved = Belief.on(better, belief.prediction, belief.updates)
        if moved.is_empty:
            break
        belief = moved
    if not belief.is_empty and (aligned := _aligned_grid(belief)):
        moved = Belief.on(aligned, belief.prediction, belief.updates)
        return belief if moved.is_empty else moved
    return belief


def _aligned_grid(belief: Belief) -> Grid | None:
    """A grid whose cells end where the density jumps to zero, as a uniform prior's does.

    A jump inside a cell costs an error of the cell's size, and one between cells of its square.
    """
    grid = belief.grid
    low, high, logs = grid.low.copy(), grid.high.copy(), belief.log_joint.reshape(grid.shape)
    if logs.min() > -np.inf:
        return None
    for axis, count in enumerate(grid.shape):
        start, end = (_jump(belief, axis, side) for side in (-1, 1))
        # Beyond a jump stands one empty cell, which shows that no mass is leaving.
        spare = int(start is not None), int(end is not None)
        start, end = low[axis] if start is None else start, high[axis] if end is None else end
        step = (end - start) / (count - sum(spare))
        if any(spare):
            low[axis], high[axis] = start - spare[0] * step, end + spare[1] * step
    shifts = np.abs([low - grid.low, high - grid.high]) / grid.spacing
    return grid.over(low, high) if shifts.max() > 1e-3 else None


def _jump(belief: Belief, axis: int, side: int) -> float | None:
    """Where the density ends on one side of an axis, if it does so abruptly along a whole face."""
    grid = belief.grid
    logs = np.moveaxis(belief.log_joint.reshape(grid.shape), axis, 0).reshape(grid.shape[axis], -1)
    last = np.flatnonzero(logs.max(axis=1) > -np.inf)[0 if side < 0 else -1]
    if grid.closed[axis] or not 0 <= last + side < len(logs) or logs[last].max() < logs.max() - 9:
        return None
    points = np.moveaxis(grid.points().reshape(-1, *grid.shape), axis + 1, 1)
    heaviest = points[:, last].reshape(len(points), -1)[:, logs[last].argmax()]
    edge, reach = float(grid.axes[axis][last]), side * grid.spacing[axis]
    line = np.repeat(heaviest[:, None], 128, axis=1)
    for _ in range(2):
        tried = edge + reach * np.arange(128) / 128
        line[axis] = wrap_angle(tried) if axis in grid.angles else tried
        inside = np.flatnonzero(belief.density(line) > 0)
        edge, reach = tried[inside.max(initial=0)], reach / 128
    return edge


def _where_possible(belief: Belief) -> Grid | None:
    n = len(belief.grid.shape)
    fine = replace(belief.grid, shape=(round(_SEARCHED ** (1 / n)),) * n)
    possible = belief.log_likelihoods(fine.points()) > -np.inf
    if not possible.any():
        return None
    cells = np.array(np.nonzero(possible.reshape(fine.shape)))
    ends = cells.min(axis=1) - 1, cells.max(axis=1) + 2
    return belief.grid.over(*(fine.low + fine.spacing * end for end in ends))


def _better_grid(belief: Belief) -> Grid | None:
    grid, hidden = belief.grid, _hidden_peaks(belief)
    low, high, fits = grid.low.copy(), grid.high.copy(), True
    for axis, (count, step) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        shares, first = grid.marginal(belief.masses, [axis]), 0
        suspects = grid.marginal(hidden.astype(float), [axis]) > 0
        if grid.closed[axis]:
            first = int(np.where(suspects, np.inf, shares).argmin())
            shares, suspects = np.roll(shares, -first), np.roll(suspects, -first)
        tails = _TAILS[hidden.ndim]
        start = _lower_end(shares, suspects, *tails)
        end = count - _lower_end(shares[::-1], suspects[::-1], *tails)
        if grid.closed[axis] and (end - start) * step >= _FILLED * TURN:
            continue
        fits &= start >= 0 and end <= count and end - start >= _FILLED * count
        low[axis], high[axis] = grid.low[axis] + step * (first + np.array([start, end]))
    return None if fits else grid.over(low, high)


def _lower_end(shares: Floats, suspects: NDArray[np.bool_], wanted: float, needed: float) -> float:
    """Where an axis should begin, in cells from where it does: below 0 if it must grow."""
    count, below = len(shares), np.concatenate([[0.0], np.cumsum(shares)])
    lower, median, upper = np.interp([0.25, 0.5, 0.75], below, np.arange(count + 1))
    # Heavy tails must not thin the points out: more points buy both reach and resolution.
    reach = 1.25 * math.sqrt(count) * (upper - lower)
    beyond = shares[0] * max(count / 16, 1)
    if beyond > 3 * needed:
        return -count * (2.0 if shares[0] > 0.1 else 0.5)
    if beyond > 1e3 * wanted and median < 0.7 * reach:
        return float(max(median - reach, -0.3 * count))
    far, near = np.searchsorted(below, [wanted, needed / 10]) - 1.5
    suspect = suspects.argmax() - 1 if suspects.any() else count
    return float(max(min(max(far, median - reach), near - 0.5, suspect), 0))


def _hidden_peaks(belief: Belief) -> NDArray[np.bool_]:
    """The points beside which a peak that matters may stand, too narrow for the grid to show.

    Of two sharp peaks, the one that happens to lie nearer a point seems to hold all the mass.
    """
    logs = np.maximum(belief.log_joint - belief.log_joint.max(), -1e300).reshape(belief.grid.shape)
    rise = np.zeros(logs.shape)
    for axis in range(logs.ndim):
        left, right = logs - np.roll(logs, 1, axis), logs - np.roll(logs, -1, axis)
        # A parabola rises at most an eighth of its second difference above its highest point.
        rise += np.where((left >= 0) & (right >= 0), (left + right) / 4, 0.0)
    rise.ravel()[belief.grid.rim()] = 0.0
    return np.asarray((rise > 1) & (logs + rise > math.log(1e-9)))
