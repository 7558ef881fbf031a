"""What can be read from any weighted points: moments, quantiles, a density, a mode, clusters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, real_array, whole_number
from ..distributions.factor import constant_factor
from ..filtering.result import standard_deviations
from ..model.geometry import FLAT, Geometry
from ..trace import wrap_angle

#: Pairs of points in one native call, so that Ctrl-C is heard within a fraction of a second.
PAIRS_PER_CALL = 30_000_000

#: The width of the narrowest interval that holds a quarter of a standard Gaussian.
_GAUSSIAN_QUARTER = 0.6373
#: The mode is sought from the best `_CLIMBERS` of `_SCOUTS` particles.
_SCOUTS, _CLIMBERS = 256, 8
#: The most states that are clustered on by default: in more, a cloud is too thin to show valleys.
_CLUSTERED = 3


@dataclass(frozen=True, eq=False)
class Cluster:
    """One hypothesis of a cloud that may hold several.

    Attributes:
        mean: (n,), with angles wrapped and quaternions of unit length.
        cov: (n, n).
        mass: its share of the cloud's weight, from 0 to 1.
    """

    mean: Floats
    cov: Floats
    mass: float

    @property
    def std(self) -> Floats:
        """The standard deviations, (n,)."""
        return standard_deviations(self.cov)


def quantile_levels(name: str, levels: ArrayLike) -> Floats:
    checked = real_array(name, levels)
    if checked.ndim > 1 or not checked.size or not ((checked >= 0) & (checked <= 1)).all():
        raise ValueError(f"{name} must be a number or a list of them, from 0 to 1, not {levels!r}")
    return checked


def chosen_states(states: Any, names: Sequence[str]) -> list[int]:
    """The indices of states that are given by index or by name, in the order given."""
    if states is None:
        return list(range(len(names)))
    chosen = []
    for state in states if np.ndim(states) else [states]:
        if not isinstance(state, str):
            index = whole_number("an index in states", state, -len(names), len(names) - 1)
            chosen.append(index % len(names))
        elif state in names:
            chosen.append(names.index(state))
        else:
            raise ValueError(f"states has {state!r}, but the model's states are {list(names)}")
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"states must name one or more different states, not {states!r}")
    return chosen


def places(points: ArrayLike, n: int) -> tuple[Floats, tuple[int, ...]]:
    """`points` as (M, n), and the shape of one value for each. One state needs no last axis."""
    given = real_array("points", points)
    if n == 1 and (given.ndim < 2 or given.shape[-1] != 1):
        given = given[..., None]
    if given.shape[-1:] != (n,):
        raise ValueError(f"points has shape {given.shape}; (..., {n}) is needed")
    if not np.isfinite(given).all():
        raise ValueError(f"points must be finite, but it holds {given[~np.isfinite(given)][0]}")
    return given.reshape(-1, n), given.shape[:-1]


def _lengths(name: str, value: ArrayLike, n: int) -> Floats:
    lengths = real_array(name, value)
    if lengths.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {lengths.shape}; a number or shape ({n},) is needed")
    if not (lengths > 0).all():
        raise ValueError(f"{name} must be above 0, not {value!r}")
    return np.full(n, lengths)


class Cloud:
    """`particles` (N, n) with `weights` (N,) that sum to 1, or with equal ones.

    `moments` saves taking the mean and the covariance again where they are known. Quaternions
    are given the sign nearest their mean, and from there on the core takes them as plain numbers.
    """

    def __init__(
        self,
        particles: Floats,
        weights: Floats | None = None,
        geometry: Geometry = FLAT,
        threads: int | None = None,
        moments: tuple[Floats, Floats] | None = None,
    ) -> None:
        count, self._n = particles.shape
        self._weights = np.full(count, 1 / count) if weights is None else weights
        self._geometry, self._rotations = geometry, np.empty(0)
        if geometry.quaternions:
            self._rotations = (
                moments[0] if moments else geometry.mean_rotations(particles, self._weights)
            )
        self._columns = geometry.nearest(particles, self._rotations).T
        if not self._columns[0].flags.c_contiguous:
            self._columns = np.ascontiguousarray(self._columns)
        self._angles, self._threads = list(geometry.angles), threads or _core.default_threads()
        self.native = (self._columns, self._weights, self._angles, self._threads)
        if moments is not None:
            self.moments = moments

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        mean, cov = _core.cloud_moments(self.native)
        return self._geometry.about(self._rotations, mean, cov.reshape(self._n, self._n))

    @cached_property
    def _ess(self) -> float:
        # Not `@`, which would wake the threads of the linear algebra library.
        return 1 / float(np.einsum("i,i", self._weights, self._weights))

    def marginal(self, states: Sequence[int]) -> Cloud:
        if list(states) == list(range(self._n)):
            return self
        geometry = self._geometry.of(states)
        return Cloud(self._columns[list(states)].T, self._weights, geometry, self._threads)

    def quantiles(self, levels: Floats) -> Floats:
        """(*levels.shape, n): the least value with that share of the weight at or below it."""
        rising, order = np.unique(levels, return_inverse=True)
        centres = self.moments[0] if self._angles else np.zeros(self._n)
        found = _core.cloud_quantiles(self.native, rising, centres).reshape(self._n, -1)
        return found.T[order.ravel()].reshape(*levels.shape, self._n)

    def density(self, points: ArrayLike, bandwidth: ArrayLike | None = None) -> Floats:
        flat, shape = places(points, self._n)
        flat, widths = self._geometry.nearest(flat, self._rotations), self._bandwidths(bandwidth)
        live = np.flatnonzero(widths > 0)
        values = np.ones(len(flat))
        if len(live):
            values = self.marginal(live.tolist())._density(flat[:, live], widths[live])
        # A state that every particle shares is a point mass, and has no density to spread.
        gaps = Geometry(self._geometry.angles).difference(flat, self.moments[0])
        rounding = 1e-12 * np.abs(self.moments[0])
        values[(np.abs(gaps) > rounding)[:, widths == 0].any(axis=1)] = 0.0
        return values.reshape(shape)[()]

    def mode(self, bandwidth: ArrayLike | None = None) -> Floats:
        widths, mode = self._bandwidths(bandwidth), self.moments[0].copy()
        if len(live := np.flatnonzero(widths > 0)):
            mode[live] = self.marginal(live.tolist())._mode(widths[live])
        return self._geometry.point(mode)

    def best_cluster(self, cell_size: ArrayLike | None = None) -> Cluster:
        mean, cov = self.moments
        std = standard_deviations(cov)
        if cell_size is None:
            sizes = self._cell_sizes(std)
        else:
            sizes = _lengths("cell_size", cell_size, self._n)
            if (std > 1e6 * sizes).any():
                raise ValueError(f"cell_size {sizes} is too small for a cloud whose std is {std}")
        mass, (mean, cov) = _core.best_cluster(self.native, mean, sizes)
        centre, cov = self._geometry.point(mean), cov.reshape(self._n, self._n)
        return Cluster(*self._geometry.about(centre, mean, cov), mass)

    def _cell_sizes(self, std: Floats) -> Floats:
        used = np.flatnonzero(std > 0)
        if len(used) > _CLUSTERED:
            # Kurtosis less squared skewness is 3 for a Gaussian and 1 for any two sharp peaks.
            offsets = self._columns - self.moments[0][:, None]
            offsets[self._angles] = wrap_angle(offsets[self._angles])
            scores = np.clip(offsets[used] / std[used, None], -1e30, 1e30)
            cubes = scores * scores * scores * self._weights
            roundness = np.einsum("ij,ij->i", cubes, scores) - cubes.sum(axis=1) ** 2
            used = used[np.argsort(roundness)[:_CLUSTERED]]
        # Two equal hypotheses are two standard deviations apart, so a cell must be less than one.
        share = np.clip(2.5 * self._ess ** (-1 / (len(used) + 2)), 0.25, 0.9)
        sizes = np.full(self._n, np.inf)
        sizes[used] = share * std[used]
        return sizes

    def _bandwidths(self, given: ArrayLike | None) -> Floats:
        """Silverman's rule, with the width of the densest quarter as the scale where it is less.

        The standard deviation alone would smear narrow peaks by the distance between them.
        """
        if given is not None:
            widths = _lengths("bandwidth", given, self._n)
            if np.isinf(widths).any():
                raise ValueError(f"bandwidth must be finite, not {given!r}")
            return widths
        std, marks = standard_deviations(self.moments[1]), self.quantiles(np.linspace(0, 1, 21))
        quarter = (marks[5:] - marks[:-5]).min(axis=0) / _GAUSSIAN_QUARTER
        scale = np.where(quarter > 0, np.minimum(std, quarter), std)
        scale[marks[0] == marks[-1]] = 0.0
        n = np.count_nonzero(scale)
        return np.asarray(scale * (4 / ((n + 2) * self._ess)) ** (1 / (n + 4)))

    def _sums(self, points: Floats, widths: Floats, *, slopes: bool = False) -> Floats:
        points, stride = np.ascontiguousarray(points), 8 + PAIRS_PER_CALL // len(self._weights)
        parts = [points[start : start + stride] for start in range(0, len(points) or 1, stride)]
        return np.concatenate([_core.kernel_sums(self.native, p, widths, slopes) for p in parts])

    def _density(self, points: Floats, widths: Floats) -> Floats:
        # An angle's kernel ends half a turn away.
        kept = math.prod(math.erf(math.pi / math.sqrt(2) / widths[i]) for i in self._angles)
        return self._sums(points, widths) / (kept * float(np.prod(math.sqrt(2 * math.pi) * widths)))

    def _mode(self, widths: Floats) -> Floats:
        """Newton's method on the density's logarithm, from the densest of some particles."""
        marks = (np.arange(_SCOUTS) + 0.5) / _SCOUTS
        scouts = self._columns.T[np.unique(np.searchsorted(np.cumsum(self._weights), marks))]
        scouts = scouts[np.argsort(-self._sums(scouts, widths))]
        starts: list[Floats] = []
        while len(scouts) and len(starts) < _CLIMBERS:
            starts.append(scouts[0])
            scouts = scouts[np.abs((scouts - scouts[0]) / widths).max(axis=1) > 1]
        points = np.array(starts)
        heights, steps = self._climb(points, widths)
        for _ in range(100):
            moving = np.flatnonzero(np.abs(steps).max(axis=1) > 1e-5)
            if not len(moving):
                break
            tried = points[moving] + steps[moving] * widths
            reached, onward = self._climb(tried, widths)
            higher = reached > heights[moving]
            steps[moving] = np.where(higher[:, None], onward, steps[moving] / 4)
            points[moving[higher]], heights[moving[higher]] = tried[higher], reached[higher]
        return np.asarray(points[heights.argmax()])

    def _climb(self, points: Floats, widths: Floats) -> tuple[Floats, Floats]:
        """The height at each point, and a step uphill of at most one bandwidth."""
        n, sums = self._n, self._sums(points, widths, slopes=True).reshape(len(points), -1)
        means = sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)
        slope, squares = means[:, :n, None], means[:, n:].reshape(-1, n, n)
        bends, axes = np.linalg.eigh(np.eye(n) - squares + slope * slope.transpose(0, 2, 1))
        along = axes.transpose(0, 2, 1) @ slope / np.maximum(np.abs(bends), 1e-3)[:, :, None]
        steps = (axes @ along)[:, :, 0]
        return sums[:, 0].copy(), steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)


def matched_draws(mean: Floats, cov: Floats, count: int, seed: int) -> Floats:
    """Gaussian draws (n, count) with just this mean and covariance, if they outnumber its rank."""
    root = constant_factor(cov)
    units = np.random.default_rng(seed).normal(size=(root.shape[1], count))
    units -= units.mean(axis=1, keepdims=True)
    if count > len(units):
        units = np.linalg.solve(np.linalg.cholesky(units @ units.T / count), units)
    return np.asarray(mean[:, None] + root @ units)
