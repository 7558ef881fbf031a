"""An even grid, and what can be read from masses on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..particle.cloud import Cloud
from ..trace import wrap_angle

TURN = 2 * math.pi


def product(axes: Sequence[Floats]) -> Floats:
    """Every combination, as (len(axes), count), with the last axis changing fastest."""
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


@dataclass(frozen=True, eq=False)
class Grid:
    """A box cut into equal cells, with a point at the centre of each.

    An angle's axis is unrolled, and may pass pi. A state that is known exactly is a single point.
    """

    low: Floats
    high: Floats
    shape: tuple[int, ...]
    angles: tuple[int, ...]

    def over(self, low: Floats, high: Floats) -> Grid:
        """As many cells, on another box: at most one turn wide, and no finer than floats are."""
        middle, reach = (low + high) / 2, (high - low) / 2
        reach = np.maximum(reach, 4 * np.spacing(np.abs(middle) + 1e-290) * self.shape)
        turning = list(self.angles)
        middle[turning] = wrap_angle(middle[turning])
        reach[turning] = np.minimum(reach[turning], math.pi)
        return Grid(middle - reach, middle + reach, self.shape, self.angles)

    @property
    def is_point(self) -> bool:
        return self.shape[0] == 1

    @cached_property
    def spacing(self) -> Floats:
        return np.asarray((self.high - self.low) / self.shape)

    @cached_property
    def log_volume(self) -> float:
        """Of one cell."""
        return 0.0 if self.is_point else float(np.log(self.spacing).sum())

    @cached_property
    def closed(self) -> list[bool]:
        """For each axis, whether it goes all the way round, and so has no edge."""
        whole = self.high - self.low > TURN * (1 - 1e-9)
        return [bool(whole[axis]) and axis in self.angles for axis in range(len(whole))]

    @cached_property
    def axes(self) -> list[Floats]:
        lines = zip(self.low, self.spacing, self.shape, strict=True)
        return [low + (np.arange(count) + 0.5) * step for low, step, count in lines]

    def points(self) -> Floats:
        """(n, count), with angles wrapped."""
        lines = enumerate(self.axes)
        return product([wrap_angle(line) if i in self.angles else line for i, line in lines])

    def rim(self) -> NDArray[np.bool_]:
        """(count,): the cells at an edge."""
        rim = np.full(self.shape, not self.is_point)
        rim[self.inside] = False
        return rim.ravel()

    def holds(self, points: Floats, *, rim: bool = True) -> NDArray[np.bool_]:
        """Whether each of `points` (n, count) is in the box, with or without its `rim`."""
        margin = np.where(np.logical_or(rim, self.closed), 0.0, self.spacing)
        offsets, widths = points - (self.low + margin)[:, None], self.high - self.low - 2 * margin
        offsets[list(self.angles)] %= TURN
        return np.asarray(((offsets >= 0) & (offsets <= widths[:, None])).all(axis=0))

    def beyond(self, rim_mass: float) -> float:
        """A guess at the mass past the rim: a tail is worth several of its first cells."""
        return float(min(rim_mass * max(max(self.shape) / 16, 1), 1.0))

    @property
    def inside(self) -> tuple[slice, ...]:
        return tuple(slice(None) if closed else slice(1, -1) for closed in self.closed)

    def parities(self) -> NDArray[np.uint8]:
        """(count,): which of the 2^n grids of twice the spacing each point belongs to."""
        odd = np.indices(self.shape, sparse=True)
        return np.asarray(sum(line % 2 << axis for axis, line in enumerate(odd)), np.uint8).ravel()

    def marginal(self, masses: Floats, states: Sequence[int]) -> Floats:
        """With its axes in the order of `states`."""
        others = tuple(axis for axis in range(len(self.shape)) if axis not in states)
        summed = np.asarray(masses.reshape(self.shape).sum(axis=others))
        return summed.transpose([sorted(states).index(state) for state in states])

    def moments(self, masses: Floats) -> tuple[Floats, Floats]:
        return Cloud(self.points().T, masses, self.angles, threads=1).moments

    def resolves(self, masses: Floats) -> bool:
        """Whether neighbours are alike: for a Gaussian, whether its std is 0.6 cells or more."""
        table, power = masses.reshape(self.shape), (masses * masses).sum()
        shifted = (np.roll(table, 1, axis) for axis in range(table.ndim))
        return all((table * neighbours).sum() >= 0.5 * power for neighbours in shifted)

    def quantiles(self, masses: Floats, levels: Floats) -> Floats:
        """(*levels.shape, n). An angle's surround its mean."""
        found = np.empty((len(self.shape), levels.size))
        centres = self.moments(masses)[0] if self.angles else self.low
        for axis, (low, step) in enumerate(zip(self.low, self.spacing, strict=True)):
            shares = self.marginal(masses, [axis])
            if self.closed[axis]:
                first = round((centres[axis] - math.pi - low) / step)
                shares, low = np.roll(shares, -first), low + first * step
            if axis in self.angles:
                low += TURN * round((centres[axis] - low - step * len(shares) / 2) / TURN)
            found[axis] = low + step * np.array(_cells_below(shares, levels))
        return found.T.reshape(*levels.shape, -1)


def _cells_below(shares: Floats, levels: Floats) -> list[float]:
    """Where the distribution function reaches each level, in cells."""
    below = np.concatenate([[0.0], np.cumsum(shares)])
    # The midpoint rule's first correction (Euler and Maclaurin), where the density is smooth.
    smooth = np.minimum(shares[1:], shares[:-1]) > 0.05 * np.maximum(shares[1:], shares[:-1])
    below[1:-1] += smooth * np.diff(shares) / 24
    below = np.maximum.accumulate(below / below[-1])
    cells, probit = [], NormalDist().inv_cdf
    for level in levels.ravel().tolist():
        cell = int(np.searchsorted(below, level, "left" if level else "right")) - 1
        start, end = below[cell : cell + 2]
        # On this scale a Gaussian's distribution function is a straight line.
        if start > 1e-12 and end < 1 - 1e-12 and end - start > 1e-13:
            start, level, end = probit(start), probit(level), probit(end)
        cells.append(cell + (level - start) / (end - start))
    return cells
