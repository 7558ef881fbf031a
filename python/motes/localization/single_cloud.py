"""The `ParticleFilter` inside a localizer that was saved by motes 0.1.

Such a localizer goes on with the numbers that it would have given, for as long as they can be
trusted; `Localizer` says when. The model's state is the pose. A row's inputs are the odometry's
move, each beam's angle and the place of each landmark in sight, and its observation is each beam's
range and each landmark's range and bearing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arguments import Floats
from .._records import Record, rebuild, record_of
from ..distributions import Custom, Normal, StudentT, Uniform
from ..filtering import driver_of
from ..model import Model, Step
from ..model.geometry import Geometry
from ..particle import AdaptiveCount, Cluster, ParticleFilter, Recovery, resample
from ..particle.cloud import Cloud
from ..trace import lookup
from .poses import compose
from .priors import draw_from_cells
from .robot_model import LEAST_NOISE, OdometryNoise
from .sensing import INDEPENDENT_BEAMS, SIGHTING_DEGREES, sighting_errors, thinned, wall_distances

_BIN, _CLUSTER_CELL = (0.25, 0.25, math.radians(10)), (0.5, 0.5, math.radians(30))
#: A cloud of over twice this size is clustered through this many draws.
_CLUSTER_DRAWS = 4096


class SingleCloud:
    """`settings` are a `Localizer`'s, and `saved` has its filter's row and state."""

    def __init__(
        self, settings: Record, noise: OdometryNoise, n_landmarks: int, saved: Record
    ) -> None:
        self._settings, self._noise = settings, noise
        self._beams = settings["n_beams"] if settings["map"].occupied.any() else 0
        self._sightings = min(n_landmarks, 4)
        self._size = self._beams + 2 * self._sightings
        start, jump = settings["initial_pose"], settings["kidnap_probability"]
        destination = None if start is None else self._anywhere
        unused = ParticleFilter(
            self._model(
                self._anywhere if start is None else Normal(start, settings["initial_std"])
            ),
            settings["max_particles"],
            adaptive_count=AdaptiveCount(_BIN, min_particles=settings["min_particles"]),
            recovery=Recovery(jump, destination=destination) if jump else None,
            seed=settings["seed"],
            threads=settings["threads"],
        )
        record = record_of(unused) | {"row": saved["row"], "state": saved["state"]}
        self.filter: ParticleFilter = rebuild("ParticleFilter", record)
        # A scan often leaves one particle standing; `lost` says so.
        driver_of(self.filter).is_watched = False
        self.cluster = self._best_cluster()

    def to_record(self) -> Record:
        record = record_of(self.filter)
        return {"row": record["row"], "state": record["state"]}

    def take(self, move: Floats, ranges: Floats, angles: Floats, sightings: Floats) -> None:
        room = self._sightings
        y, inputs = self._row(move, ranges, angles, sightings[:room])
        self.filter.step(y, u=inputs)
        for first in range(room, len(sightings), room or 1):
            y, inputs = self._row(move, ranges[:0], angles[:0], sightings[first:][:room])
            self.filter.update(y, u=inputs)
        self.cluster = self._best_cluster()

    def _row(
        self, move: Floats, ranges: Floats, angles: Floats, sightings: Floats
    ) -> tuple[Floats, Floats]:
        y, given = np.full(self._size, np.nan), np.zeros(self._size)
        ranges, angles = thinned(ranges, self._beams), thinned(angles, self._beams)
        y[: len(ranges)], given[: len(ranges)] = ranges, angles
        seen = slice(self._beams, self._beams + 2 * len(sightings))
        y[seen], given[seen] = sightings[:, 2:].ravel(), sightings[:, :2].ravel()
        return y, np.concatenate([move, given])

    def _best_cluster(self) -> Cluster:
        particles, weights = self.filter.particles, self.filter.weights
        if len(weights) <= 2 * _CLUSTER_DRAWS:
            return self.filter.best_cluster(_CLUSTER_CELL)
        drawn, copies = np.unique(
            resample(weights, size=_CLUSTER_DRAWS, seed=0), return_counts=True
        )
        cloud = Cloud(particles[drawn], copies / _CLUSTER_DRAWS, Geometry(angles=(2,)), threads=1)
        return cloud.best_cluster(_CLUSTER_CELL)

    def _anywhere(self, step: Step) -> Any:
        floor = self._settings["map"]
        (column, row), size = draw_from_cells(floor.free, step), floor.resolution
        return compose(floor.origin, [size * column, size * row, step.draw(Uniform(-np.pi, np.pi))])

    def _model(self, initial: Any) -> Model:
        settings, noise, beams = self._settings, self._noise, self._beams
        floor, offset = settings["map"], settings["sensor_offset"]
        if beams:
            distances, margin, std = wall_distances(floor, settings["range_std"])
            hit = np.exp(-0.5 * np.minimum(distances / std, 30) ** 2)
            field = min(1, INDEPENDENT_BEAMS / beams) * np.log(0.9 * hit + 0.1)

        def transition(x: Any, step: Step) -> Normal:
            move = step.u[:3]
            motion = np.array([np.hypot(move[0], move[1]), abs(move[2])])
            shift = np.array([noise.translation_from_translation, noise.translation_from_rotation])
            turn = np.array([noise.rotation_from_translation, noise.rotation_from_rotation])
            variances = np.array([shift, shift, turn]) ** 2 @ motion
            return Normal(compose(x, move), np.sqrt(variances + LEAST_NOISE**2))

        def score_beams(sensor: Any, ranges: Any, angles: Any) -> Any:
            column, row = floor._to_cells(sensor[0], sensor[1])
            reach, turned = ranges / floor.resolution, angles - floor.origin[2]
            ahead, left = reach * np.cos(turned), reach * np.sin(turned)
            cos, sin = np.cos(sensor[2]), np.sin(sensor[2])
            rows = (row + margin) + sin * ahead + cos * left
            return lookup(field, rows, (column + margin) + cos * ahead + sin * -left)

        def observation(x: Any, step: Step) -> Custom:
            sensor, given = compose(x, offset) if offset.any() else x, step.u[3:]

            def log_density(y: Any) -> Any:
                scores = list(score_beams(sensor, y[:beams], given[:beams])) if beams else []
                for first in range(beams, len(y), 2):
                    errors = sighting_errors(sensor, y[first : first + 2], given[first : first + 2])
                    for std, error in zip(settings["sighting_std"], errors, strict=True):
                        scores.append(StudentT(SIGHTING_DEGREES, 0, std).log_density(error))
                return np.array(scores)

            return Custom(log_density, size=self._size)

        return Model(initial, transition, observation, angles=[2], n_inputs=3 + self._size)
