"""A wheeled robot with a laser as an ordinary `Model`, and its data as that model's rows.

The state is the pose. A row's inputs are the odometry's move, each beam's angle, and the place of
each landmark in sight. Its observation is each beam's range, and each landmark's range and bearing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._arguments import Floats, real_number
from .._memory import require_memory
from ..distributions import Custom, Distribution, Normal, StudentT, Uniform
from ..model import Model, Step
from ..trace import lookup, wrap_angle
from .occupancy import OccupancyMap
from .poses import compose
from .priors import draw_from_cells

#: The likelihood of a beam that ends far from every wall, where one that ends on a wall has 1.
_STRAY = 0.1
#: Neighbouring beams err together, so a scan counts as at most this many independent ones.
_INDEPENDENT_BEAMS = 18
#: The noise of a move that the odometry does not see, in metres and radians. It keeps the
#: particles of a standing robot apart.
_LEAST_NOISE = 0.01
#: The degrees of freedom of a sighting's noise, whose heavy tails forgive a false one.
_SIGHTING_DEGREES = 4


@dataclass(frozen=True, kw_only=True)
class OdometryNoise:
    """The standard deviations of the odometry's error after a metre of travel, or a radian of turn.

    The variances grow in proportion to the motion, so they do not depend on how often the
    localizer is updated. The defaults suit poor odometry.

    Attributes:
        translation_from_translation: in metres, after a metre; ahead and sideways alike.
        translation_from_rotation: in metres, after a radian.
        rotation_from_translation: in radians, after a metre.
        rotation_from_rotation: in radians, after a radian.
    """

    translation_from_translation: float = 0.12
    translation_from_rotation: float = 0.1
    rotation_from_translation: float = 0.12
    rotation_from_rotation: float = 0.12

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = real_number(f"the odometry noise {name}", getattr(self, name), 0, 1e6)
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Robot:
    """All that the model is made from. `Localizer` has checked it."""

    floor: OccupancyMap
    odometry_noise: OdometryNoise
    sensor_offset: Floats
    n_beams: int
    range_std: float
    #: How many landmarks one row has room for.
    n_sightings: int
    sighting_std: Floats

    def anywhere(self) -> Callable[[Step], Any]:
        """Any heading, on any free cell."""
        free, origin, size = self.floor.free, self.floor.origin, self.floor.resolution

        def pose(step: Step) -> Any:
            column, row = draw_from_cells(free, step)
            return compose(origin, [size * column, size * row, step.draw(Uniform(-np.pi, np.pi))])

        return pose

    def model(self, initial: Distribution | Callable[[Step], Any]) -> Model:
        noise, beams, floor = self.odometry_noise, self.n_beams, self.floor
        field, margin = self._likelihood_field() if beams else (np.zeros((1, 1)), 0)
        yaw, size = floor.origin[2], floor.resolution

        def transition(x: Any, step: Step) -> Normal:
            move = step.u[:3]
            motion = np.array([np.hypot(move[0], move[1]), abs(move[2])])
            shift = np.array([noise.translation_from_translation, noise.translation_from_rotation])
            turn = np.array([noise.rotation_from_translation, noise.rotation_from_rotation])
            variances = np.array([shift, shift, turn]) ** 2 @ motion
            return Normal(compose(x, move), np.sqrt(variances + _LEAST_NOISE**2))

        def score_beams(sensor: Any, ranges: Any, angles: Any) -> Any:
            column, row = floor._to_cells(sensor[0], sensor[1])
            # The first factors are the same for every particle, and so are computed once a row.
            ends = ranges * np.cos(angles) / size, ranges * np.sin(angles) / size, 0 * angles
            columns, rows, _ = compose([column + margin, row + margin, sensor[2] - yaw], ends)
            return lookup(field, rows, columns)

        def score_sighting(sensor: Any, seen: Any, place: Any) -> list[Any]:
            dx, dy = place[0] - sensor[0], place[1] - sensor[1]
            errors = (
                seen[0] - np.hypot(dx, dy),
                wrap_angle(seen[1] + sensor[2] - np.arctan2(dy, dx)),
            )
            return [
                StudentT(_SIGHTING_DEGREES, 0, std).log_density(error)
                for std, error in zip(self.sighting_std, errors, strict=True)
            ]

        def observation(x: Any, step: Step) -> Custom:
            sensor = compose(x, self.sensor_offset) if self.sensor_offset.any() else x
            given = step.u[3:]

            def log_density(y: Any) -> Any:
                scores = list(score_beams(sensor, y[:beams], given[:beams])) if beams else []
                for first in range(beams, len(y), 2):
                    scores += score_sighting(sensor, y[first : first + 2], given[first : first + 2])
                return np.array(scores)

            return Custom(log_density, size=self._n_observed)

        return Model(
            initial,
            transition,
            observation,
            angles=[2],
            names=["x", "y", "heading"],
            n_inputs=3 + self._n_observed,
        )

    def row(
        self, move: Floats, ranges: Floats, angles: Floats, sightings: Floats
    ) -> tuple[Floats, Floats]:
        """The observation and the inputs. `sightings` has rows of (x, y, range, bearing)."""
        y, given = np.full(self._n_observed, np.nan), np.zeros(self._n_observed)
        if len(ranges) > self.n_beams:
            chosen = ((np.arange(self.n_beams) + 0.5) * len(ranges) / self.n_beams).astype(int)
            ranges, angles = ranges[chosen], angles[chosen]
        y[: len(ranges)], given[: len(ranges)] = ranges, angles
        seen = slice(self.n_beams, self.n_beams + 2 * len(sightings))
        y[seen], given[seen] = sightings[:, 2:].ravel(), sightings[:, :2].ravel()
        return y, np.concatenate([move, given])

    @property
    def _n_observed(self) -> int:
        return self.n_beams + 2 * self.n_sightings

    def _likelihood_field(self) -> tuple[Floats, int]:
        """The log-likelihood of a beam that ends in each cell, and the cells added on each side."""
        from scipy import ndimage

        size, occupied = self.floor.resolution, self.floor.occupied
        # In cells, and widened by the rounding to a cell.
        std = math.hypot(self.range_std / size, 12**-0.5)
        # A beam that ends beyond the field reads its rim, which must be far from every wall.
        margin = math.ceil(5 * std)
        cells = math.prod(side + 2 * margin for side in occupied.shape)
        require_memory(48 * cells, f"{self.floor._name}, with range_std={self.range_std:g},")
        # No beam ends deep inside a thick wall.
        faces = occupied & ~ndimage.binary_erosion(occupied)
        distances = ndimage.distance_transform_edt(np.pad(~faces, margin, constant_values=True))
        hits = np.exp(-0.5 * np.minimum(distances / std, 30) ** 2)
        weight = min(1, _INDEPENDENT_BEAMS / self.n_beams)
        return weight * np.log((1 - _STRAY) * hits + _STRAY), margin
