"""A cloud of weighted poses for each hypothesis, all in one array."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats

Counts = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Clouds:
    """They never change; each operation gives new ones.

    Attributes:
        poses: (N, 3), one cloud after another.
        sizes: (H,), which sum to N.
        kept: (N,), the log-weights that are carried on to the next scan.
        passing: (N,), the part of the last scan's log-likelihood that counts only until then.
    """

    poses: Floats
    sizes: Counts
    kept: Floats
    passing: Floats

    @classmethod
    def even(cls, poses: Floats, sizes: Counts) -> Self:
        return cls(np.ascontiguousarray(poses), sizes, *np.zeros((2, len(poses))))

    @classmethod
    def around(cls, centres: Floats, root: Floats, sizes: Counts, rng: np.random.Generator) -> Self:
        """Gaussian clouds, whose covariance is `root @ root.T`."""
        offsets = np.einsum("ij,nj->ni", root, rng.standard_normal((sizes.sum(), 3)))
        poses = np.repeat(centres, sizes, axis=0) + offsets
        poses[:, 2] -= 2 * np.pi * np.rint(poses[:, 2] / (2 * np.pi))
        return cls.even(poses, sizes)

    @property
    def weights(self) -> Floats:
        """(N,), which sum to 1 in each cloud."""
        return self._summary[0]

    @property
    def means(self) -> Floats:
        return self._summary[1][:, :3]

    @property
    def covs(self) -> Floats:
        return self._summary[1][:, 3:].reshape(-1, 3, 3)

    def highest(self, values: Floats) -> Floats:
        """Of `values` (N,), in each cloud."""
        return np.maximum.reduceat(values, np.cumsum(self.sizes) - self.sizes)

    def moved(self, step: Floats, stds: Floats, seed: int, draw: int) -> Self:
        poses = _core.advance_poses(self.poses, step.tolist(), stds.tolist(), seed, draw)
        return replace(self, poses=poses.reshape(-1, 3))

    def resampled(self, counts: Counts, seed: int, draw: int) -> Self:
        """By the weights that are kept."""
        weights, sizes = self._summarize(self.kept)[0], self.sizes.tolist()
        poses = _core.resample_poses(self.poses, weights, sizes, counts.tolist(), seed, draw)
        return self.even(poses.reshape(-1, 3), counts)

    def chosen(self, order: NDArray[np.intp]) -> Self:
        """Those clouds, in that order."""
        if len(order) == len(self.sizes) and (np.diff(order) > 0).all():
            return self
        sizes = self.sizes[order]
        shifts = np.cumsum(self.sizes)[order] - np.cumsum(sizes)
        rows = np.arange(sizes.sum()) + np.repeat(shifts, sizes)
        return type(self)(self.poses[rows], sizes, self.kept[rows], self.passing[rows])

    def joined(self, other: Self) -> Self:
        names = "poses", "sizes", "kept", "passing"
        return type(self)(*(np.concatenate([getattr(c, n) for c in (self, other)]) for n in names))

    @cached_property
    def _summary(self) -> tuple[Floats, Floats]:
        return self._summarize(self.kept + self.passing)

    def _summarize(self, log_weights: Floats) -> tuple[Floats, Floats]:
        weights, summaries = _core.summarize_poses(self.poses, log_weights, self.sizes.tolist())
        return weights, summaries.reshape(len(self.sizes), -1)


def square_root(cov: Floats) -> Floats:
    """Of a covariance, which may be singular."""
    variances, axes = np.linalg.eigh(cov)
    return np.asarray(axes * np.sqrt(variances.clip(0)))
