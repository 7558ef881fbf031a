"""A wheeled robot with a laser as an ordinary `Model`, and its data as that model's rows.

The state is the pose. A row's inputs are the odometry's move, each beam's angle, and the place of
each landmark in sight. Its observation is each beam's range, and each landmark's range and bearing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import Floats, real_number
from ..distributions import Custom, Distribution, Normal, StudentT, Uniform
from ..model import Model, Step
from ..trace import wrap_angle
from .likelihood_field import LikelihoodField
from .map_files import UNKNOWN
from .occupancy import OccupancyMap
from .poses import compose
from .priors import draw_from_cells

#: Neighbouring beams err together, so a scan counts as at most this many independent ones.
_INDEPENDENT_BEAMS = 18
#: The noise of a move that the odometry does not see, in metres and radians. It keeps the
#: particles of a standing robot apart.
_LEAST_NOISE = 0.01
#: The degrees of freedom of a sighting's noise, whose heavy tails forgive a false one.
_SIGHTING_DEGREES = 4
#: A pose explains a beam, and a sighting, that is within this many of its standard deviations.
_NEAR_WALL, _NEAR_SIGHTING = 2.0, 5.0
#: A pose is checked against at most this many beams.
_TRACED_BEAMS = 360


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
        noise, beams = self.odometry_noise, self.n_beams
        field = self._field

        def transition(x: Any, step: Step) -> Normal:
            move = step.u[:3]
            motion = np.array([np.hypot(move[0], move[1]), abs(move[2])])
            shift = np.array([noise.translation_from_translation, noise.translation_from_rotation])
            turn = np.array([noise.rotation_from_translation, noise.rotation_from_rotation])
            variances = np.array([shift, shift, turn]) ** 2 @ motion
            return Normal(compose(x, move), np.sqrt(variances + _LEAST_NOISE**2))

        def score_sighting(sensor: Any, seen: Any, place: Any) -> list[Any]:
            errors = _sighting_errors(sensor, seen, place)
            return [
                StudentT(_SIGHTING_DEGREES, 0, std).log_density(error)
                for std, error in zip(self.sighting_std, errors, strict=True)
            ]

        def observation(x: Any, step: Step) -> Custom:
            sensor = compose(x, self.sensor_offset) if self.sensor_offset.any() else x
            given = step.u[3:]

            def log_density(y: Any) -> Any:
                scores = list(field.score(sensor, y[:beams], given[:beams])) if field else []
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
        ranges, angles = _thinned(ranges, angles, self.n_beams)
        y[: len(ranges)], given[: len(ranges)] = ranges, angles
        seen = slice(self.n_beams, self.n_beams + 2 * len(sightings))
        y[seen], given[seen] = sightings[:, 2:].ravel(), sightings[:, :2].ravel()
        return y, np.concatenate([move, given])

    @property
    def _n_observed(self) -> int:
        return self.n_beams + 2 * self.n_sightings

    def scan_fit(
        self, pose: Floats, ranges: Floats, angles: Floats, *, doors: bool
    ) -> tuple[float, float]:
        """The shares of the beams that end near a wall, and that end far from any, behind one.

        People and new furniture cut beams short, and a beam through furniture that has gone still
        ends on a wall. So the second kind is rare unless `pose` is wrong. With `doors`, it leaves
        out the beams that end in unmapped space, as they do through a door that was mapped shut.
        """
        assert self._field
        sensor = compose(pose, self.sensor_offset)
        ranges, angles = _thinned(ranges, angles, _TRACED_BEAMS)
        stray = self._field.score(sensor, ranges, angles) <= self._field.score_at(_NEAR_WALL)
        lengths, headings = ranges[stray], sensor[2] + angles[stray]
        through = self.floor._crosses_wall(sensor[:2], lengths, headings)
        if doors:
            ends = sensor[:2] + (lengths * [np.cos(headings), np.sin(headings)]).T
            through &= self.floor.occupancy_at(ends) != UNKNOWN
        return float(1 - stray.mean()), float(through.sum() / len(ranges))

    def sighting_fit(self, pose: Floats, sightings: Floats) -> float:
        """The share of the landmarks that were seen about where they would be from `pose`."""
        errors = _sighting_errors(compose(pose, self.sensor_offset), sightings.T[2:], sightings.T)
        false = np.abs(np.transpose(errors)) > _NEAR_SIGHTING * self.sighting_std
        return float(1 - false.any(axis=1).mean())

    @cached_property
    def _field(self) -> LikelihoodField | None:
        if not self.n_beams:
            return None
        weight = min(1, _INDEPENDENT_BEAMS / self.n_beams)
        return LikelihoodField(self.floor, self.range_std, weight)


def _thinned(ranges: Floats, angles: Floats, most: int) -> tuple[Floats, Floats]:
    if len(ranges) <= most:
        return ranges, angles
    chosen = ((np.arange(most) + 0.5) * len(ranges) / most).astype(int)
    return ranges[chosen], angles[chosen]


def _sighting_errors(sensor: Any, seen: Any, place: Any) -> tuple[Any, Any]:
    """In range and in bearing. Works inside and outside a model."""
    dx, dy = place[0] - sensor[0], place[1] - sensor[1]
    return seen[0] - np.hypot(dx, dy), wrap_angle(seen[1] + sensor[2] - np.arctan2(dy, dx))
