"""`Geometry`: how points of a state, or of an observation, are added, subtracted and averaged.

A point has plain numbers, angles and unit quaternions (w, x, y, z). An offset between two points
has as many components. In a quaternion's four places it holds 0 and then half a rotation vector v,
which leads from q to exp(v) q. The factor of a Gaussian is made of offsets. Users see embedded
offsets and covariances, which are those of the four components themselves.

The core's `geometry.rs` is the same for its engines.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._arguments import Floats, whole_number
from ..distributions.algebra import inner, select
from ..distributions.rotations import conjugate, nearest, product, unit
from ..trace import Expr, apply, const, wrap_angle

#: The product of a and b has the components `_PRODUCT[i, j, k] * a[j] * b[k]`.
_PRODUCT = np.transpose(
    [
        [[it.value for it in product([*map(const, a)], [*map(const, b)])] for b in np.eye(4)]
        for a in np.eye(4)
    ],
    (2, 0, 1),
)


def component_indices(name: str, indices: Any, size: int, what: str) -> tuple[int, ...]:
    if isinstance(indices, str) or not isinstance(indices, Iterable):
        raise TypeError(f"{name} must be a list of indices such as [2], not {indices!r}")
    checked = [whole_number(f"an index in {name}", index, -size) for index in indices]
    if checked and max(checked) >= size:
        raise ValueError(f"{name} has the index {max(checked)}, but the {what} has size {size}")
    return tuple(sorted({index % size for index in checked}))


@dataclass(frozen=True)
class Geometry:
    """The components that are angles, and those at which a quaternion starts.

    Its arrays have the shape (..., n). The methods for lists of expressions are named `traced_`.
    """

    angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()

    @classmethod
    def checked(cls, angles: Any, quaternions: Any, size: int, prefix: str = "") -> Geometry:
        """From a user's arguments, whose names begin with `prefix`."""
        what, name = "observation" if prefix else "state", f"{prefix}quaternions"
        turning = component_indices(f"{prefix}angles", angles, size, what)
        starts = component_indices(name, quaternions, size, what)
        if any(start + 4 > end for start, end in pairwise([*starts, size])):
            raise ValueError(
                f"{name} is {list(starts)}, but each quaternion takes 4 of the {what}'s {size} "
                "values; give only the index at which each one starts"
            )
        geometry = cls(turning, starts)
        for index in sorted({*turning} & {*geometry.in_quaternions}):
            raise ValueError(f"{prefix}angles has the index {index}, which is in a quaternion")
        return geometry

    @property
    def blocks(self) -> list[slice]:
        """Each quaternion's place."""
        return [slice(start, start + 4) for start in self.quaternions]

    @property
    def in_quaternions(self) -> list[int]:
        return [start + index for start in self.quaternions for index in range(4)]

    def of(self, components: Sequence[int]) -> Geometry:
        """That of these components alone. Part of a quaternion is plain numbers."""
        chosen = list(components)
        wholes = [list(range(start, start + 4)) for start in self.quaternions]
        return Geometry(
            tuple(place for place, index in enumerate(chosen) if index in self.angles),
            tuple(place for place in range(len(chosen)) if chosen[place : place + 4] in wholes),
        )

    def point(self, values: Floats) -> Floats:
        """A copy, with angles in (-pi, pi] and quaternions of unit length."""
        point = self._wrapped(np.array(values, float))
        for block in self.blocks:
            point[..., block] /= np.linalg.norm(point[..., block], axis=-1, keepdims=True)
        return point

    def nearest(self, points: Floats, to: Floats) -> Floats:
        """The points, with each quaternion of unit length and of the sign nearest `to`'s."""
        if self.quaternions:
            points = np.array(np.broadcast_arrays(points, to)[0], order="K")
        for block in self.blocks:
            side = (points[..., block] * to[..., block]).sum(axis=-1, keepdims=True)
            length = np.linalg.norm(points[..., block], axis=-1, keepdims=True)
            with np.errstate(invalid="ignore"):
                points[..., block] /= np.copysign(length, side)
        return points

    def add(self, points: Floats, offsets: Floats) -> Floats:
        moved = self._wrapped(points + offsets)
        for block in self.blocks:
            half = np.linalg.norm(offsets[..., block], axis=-1, keepdims=True)
            turn = offsets[..., block] * np.sinc(half / np.pi)
            turn[..., :1] = np.cos(half)
            moved[..., block] = _times(turn, points[..., block])
        return moved

    def difference(self, points: Floats, origins: Floats) -> Floats:
        """The offsets that lead from `origins` to `points`, the short way round."""
        offsets = self._wrapped(points - origins)
        for block in self.blocks:
            turn = _times(points[..., block], origins[..., block] * [1, -1, -1, -1])
            cosine, sine = turn[..., :1], np.linalg.norm(turn[..., 1:], axis=-1, keepdims=True)
            scale = np.arctan2(sine, np.abs(cosine)) / np.where(sine == 0, 1.0, sine)
            offsets[..., block] = turn * [0, 1, 1, 1] * np.copysign(scale, cosine)
        return offsets

    def embedded(self, at: Floats, factors: Floats) -> Floats:
        """Of factors (..., n, any), whose columns are offsets from `at`."""
        return self._embedding(at) @ factors if self.quaternions else factors

    def of_offsets(self, at: Floats, cov: Floats) -> Floats:
        """The covariance of the offsets, from an embedded one (..., n, n)."""
        if not self.quaternions:
            return cov
        embedding = self._embedding(at)
        return np.asarray(embedding.swapaxes(-1, -2) @ cov @ embedding)

    def mean_rotations(self, points: Floats, weights: Floats) -> Floats:
        """Of points (N, n): each quaternion's mean in its place (Markley et al., 2007)."""
        means = np.zeros(points.shape[1])
        for block in self.blocks:
            weighted = points[:, block] * weights[:, None]
            axis = np.linalg.eigh(np.einsum("ki,kj->ij", weighted, points[:, block]))[1][:, -1]
            means[block] = axis * np.copysign(1.0, weighted.sum(axis=0) @ axis)
        return means

    def about(self, rotations: Floats, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """The moments of points, from those as plain numbers of the ones `nearest` their mean."""
        if not self.quaternions:
            return mean, cov
        centre = mean.copy()
        centre[self.in_quaternions] = rotations[self.in_quaternions]
        spread = self.of_offsets(centre, cov + np.outer(mean - centre, mean - centre))
        spread = self.embedded(centre, self.embedded(centre, spread).T)
        return centre, (spread + spread.T) / 2

    def traced_point(self, values: Sequence[Expr]) -> list[Expr]:
        point = [apply("wrap", it) if i in self.angles else it for i, it in enumerate(values)]
        for block in self.blocks:
            point[block] = unit(point[block])
        return point

    def traced_nearest(self, point: Sequence[Expr], to: Sequence[Expr]) -> list[Expr]:
        """For a point whose quaternions have unit length."""
        found = list(point)
        for block in self.blocks:
            found[block] = nearest(point[block], to[block])
        return found

    def traced_residual(self, point: Sequence[Expr], centre: Sequence[Expr]) -> list[Expr]:
        """`point - centre` the short way round, each quaternion as long as the centre's."""
        near = list(point)
        for block in self.blocks:
            length = apply("sqrt", inner(centre[block], centre[block]))
            near[block] = [length * it for it in nearest(unit(point[block]), centre[block])]
        gaps = [a - b for a, b in zip(near, centre, strict=True)]
        return Geometry(self.angles).traced_point(gaps)

    def traced_add(self, point: Sequence[Expr], offset: Sequence[Expr]) -> list[Expr]:
        moved = [a + b for a, b in zip(point, offset, strict=True)]
        for block in self.blocks:
            vector = offset[block][1:]
            half = apply("sqrt", inner(vector, vector))
            scale = select(half > 0, apply("sin", half) / half, 1.0)
            turn = [apply("cos", half), *(scale * it for it in vector)]
            moved[block] = product(turn, point[block])
        return self.traced_point(moved)

    def traced_offsets(self, at: Sequence[Expr], changes: list[list[Expr]]) -> list[list[Expr]]:
        """What small changes of the numbers `at`, of any length, do to the point that they mean."""
        offsets = [list(change) for change in changes]
        for block in self.blocks:
            scale = 1.0 / inner(at[block], at[block])
            inverse = [scale * it for it in conjugate(at[block])]
            for offset in offsets:
                offset[block] = [const(0.0), *product(offset[block], inverse)[1:]]
        return offsets

    def _wrapped(self, values: Floats) -> Floats:
        if self.angles:
            values[..., self.angles] = wrap_angle(values[..., self.angles])
        return values

    def _embedding(self, at: Floats) -> Floats:
        matrix = np.tile(np.eye(at.shape[-1]), (*at.shape[:-1], 1, 1))
        for block in self.blocks:
            turns = np.einsum("ijk,...k->...ij", _PRODUCT, at[..., block])
            matrix[..., block, block] = turns * [0, 1, 1, 1]
        return matrix


FLAT = Geometry()


def _times(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ijk,...j,...k->...i", _PRODUCT, a, b))
