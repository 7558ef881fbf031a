"""`Localizer`: Monte Carlo localization on an occupancy map."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import asdict
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, real_array, real_number, seed_bits, whole_number
from .._records import Record, Recordable
from ..distributions import Normal
from ..filtering import checkpoint, driver_of
from ..particle import AdaptiveCount, Cluster, ParticleFilter, Recovery, resample
from ..particle.cloud import Cloud
from ..particle.engine import CloudEngine
from .landmarks import Landmarks
from .map_files import OCCUPIED
from .occupancy import OccupancyMap
from .poses import checked_pose, relative
from .robot_model import OdometryNoise, Robot

#: Poses that differ by this much, in metres and radians, are in different bins.
_BIN = (0.25, 0.25, math.radians(10))
#: The cells in which hypotheses are told apart.
_CLUSTER_CELL = (0.5, 0.5, math.radians(30))
#: A cloud of over twice this size is clustered through this many draws, which misplace the pose by
#: about a sixtieth of its standard deviation.
_CLUSTER_DRAWS = 4096
#: The default for the most particles: this many for each free square metre, within these ends.
_DENSITY, _FEWEST, _MOST = 400, 20_000, 1_000_000
#: The robot is found after this many updates in a row at which the best hypothesis had this
#: share of the weight and at most this spread in metres, and the alarm was below this level.
_CALM_UPDATES, _CALM_MASS, _CALM_SPREAD, _CALM_ALARM = 3, 0.9, 0.5, 0.01
#: Its pose must also have explained this share of the beams, and of the sightings.
_CALM_FIT = 0.5
#: The share of the beams that may have passed through walls, to stay found and to be found anew.
#: The second is strict since a search settles on look-alike places, which fit all but a few beams.
_THROUGH_WHILE_FOUND, _THROUGH_WHILE_LOST = 0.1, 0.02
#: Lasers report in single precision, in which a maximum of 5.6 reads 5.5999999.
_NEARLY = 1 - 2.0**-23


class Localizer(Recordable, tag="Localizer"):
    """Keeps a wheeled robot's pose on a known map, from its odometry and its laser.

    It searches the whole map if it has no initial pose, and again if the robot is carried off.
    Lengths are in metres and angles in radians.

    Args:
        map: an `OccupancyMap`.
        initial_pose: (x, y, heading) at the first update; None if it is not known.
        initial_std: the doubt about each of those.
        max_range: a reading of this or more means that the beam hit nothing.
        sensor_offset: the sensor's pose on the robot: ahead, to the left, and its turn.
        odometry_noise: an `OdometryNoise`.
        n_beams: how many of a scan's readings are used, evenly spread.
        range_std: how far from a wall a beam's end is expected to lie, map errors included.
        landmarks: their places: {name: (x, y)}, or an array (L, 2) whose rows are named 0 to L - 1.
        sighting_std: the scale of the error in a landmark's range, and in its bearing.
        min_particles, max_particles: the count follows the doubt, between these. By default the
            most is 400 for each free square metre, but from 20,000 to a million.
        kidnap_probability: of being carried off, between two updates; 0 turns recovery off.
        seed, threads: as for `ParticleFilter`.

    >>> localizer = Localizer(OccupancyMap.load("office.yaml"), max_range=12.0)
    >>> x, y, heading = localizer.update(odometry_pose, ranges, angles)
    >>> localizer.lost, localizer.cov, localizer.cluster_mass
    """

    def __init__(
        self,
        map: OccupancyMap,
        *,
        initial_pose: ArrayLike | None = None,
        initial_std: ArrayLike = (0.25, 0.25, 0.2),
        max_range: float = 30.0,
        sensor_offset: ArrayLike = (0.0, 0.0, 0.0),
        odometry_noise: OdometryNoise | None = None,
        n_beams: int = 60,
        range_std: float = 0.15,
        landmarks: Mapping[Hashable, ArrayLike] | ArrayLike | None = None,
        sighting_std: ArrayLike = (0.2, 0.05),
        min_particles: int | None = None,
        max_particles: int | None = None,
        kidnap_probability: float = 0.001,
        seed: Seed = None,
        threads: int | None = None,
    ) -> None:
        if not isinstance(map, OccupancyMap):
            raise TypeError(f"map must be an OccupancyMap, not {map!r}; see OccupancyMap.load")
        if not isinstance(odometry_noise, OdometryNoise | None):
            raise TypeError(f"odometry_noise must be an OdometryNoise, not {odometry_noise!r}")
        self._landmarks = Landmarks(landmarks)
        has_walls = bool(map.occupied.any())
        if not map.free.any():
            raise ValueError(f"{map._name} has no free cell, so the robot can be nowhere")
        if not (has_walls or self._landmarks):
            raise ValueError(f"{map._name} has no occupied cell, and no landmarks are given")
        start = None if initial_pose is None else _checked_start(map, initial_pose)
        spread = _spreads("initial_std", initial_std, 3, may_be_zero=True)
        if max_range != math.inf:
            max_range = real_number("max_range", max_range, 0, exclusive=True)
        n_beams = whole_number("n_beams", n_beams, 1, 2000)
        jump = real_number("kidnap_probability", kidnap_probability, 0, 0.5)
        fewest, most = _counts(map, min_particles, max_particles)
        self._max_range = max_range
        self._robot = robot = Robot(
            floor=map,
            odometry_noise=odometry_noise or OdometryNoise(),
            sensor_offset=checked_pose("sensor_offset", sensor_offset),
            n_beams=n_beams if has_walls else 0,
            range_std=real_number("range_std", range_std, 0, 1000, exclusive=True),
            n_sightings=min(len(self._landmarks), 4),
            sighting_std=_spreads("sighting_std", sighting_std, 2, may_be_zero=False),
        )
        anywhere = robot.anywhere()
        self._filter = ParticleFilter(
            robot.model(anywhere if start is None else Normal(start, spread)),
            most,
            adaptive_count=AdaptiveCount(_BIN, min_particles=fewest),
            recovery=Recovery(jump, destination=None if start is None else anywhere)
            if jump
            else None,
            seed=(seed := seed_bits(seed)),
            threads=threads,
        )
        # A scan often leaves one particle standing while the map is searched; `lost` says so.
        driver_of(self._filter).is_watched = False
        self._settings: Record = {
            "map": map,
            "initial_pose": start,
            "initial_std": spread,
            "max_range": max_range,
            "sensor_offset": robot.sensor_offset,
            "n_beams": n_beams,
            "range_std": robot.range_std,
            "sighting_std": robot.sighting_std,
            "min_particles": fewest,
            "max_particles": most,
            "kidnap_probability": jump,
            "seed": seed,
            "threads": threads,
        }
        self._lock = threading.Lock()
        self._odometry: Floats | None = None
        self._calm_updates = 0 if start is None else _CALM_UPDATES
        self._cluster = self._best_cluster()

    def update(
        self,
        odometry_pose: ArrayLike,
        ranges: ArrayLike = (),
        angles: ArrayLike = (),
        *,
        sightings: Iterable[tuple[Hashable, float, float]] = (),
    ) -> Floats:
        """Move as the odometry did since the last update, weigh what is seen, and return `pose`.

        Args:
            odometry_pose: (x, y, heading) by the robot's own reckoning, from any origin.
            ranges: (beams,). Those that are NaN, infinite, not positive or at least `max_range`
                are passed over.
            angles: (beams,), anticlockwise from the sensor's front.
            sightings: (name, range, bearing) of each landmark in sight, from the sensor.
        """
        odometry = checked_pose("odometry_pose", odometry_pose)
        ranges, angles = self._returns(ranges, angles)
        seen, room = self._landmarks.located(sightings), self._robot.n_sightings
        with self._lock:
            move = np.zeros(3) if self._odometry is None else relative(self._odometry, odometry)
            if not abs(move).max() < 1e9:
                raise ValueError(f"odometry_pose {odometry.tolist()} is too far from the last one")
            y, inputs = self._robot.row(move, ranges, angles, seen[:room])
            self._filter.step(y, u=inputs)
            self._odometry = odometry
            for first in range(room, len(seen), room or 1):
                y, inputs = self._robot.row(move, ranges[:0], angles[:0], seen[first:][:room])
                self._filter.update(y, u=inputs)
            self._cluster = self._best_cluster()
            evidence = bool(len(ranges) or len(seen))
            calm_updates = min(self._calm_updates + evidence, _CALM_UPDATES)
            if contradicted := self._contradicts(ranges, angles):
                cast(CloudEngine, driver_of(self._filter).engine).raise_alarm()
            self._calm_updates = calm_updates if not contradicted and self._is_calm(seen) else 0
            return self.pose

    @property
    def pose(self) -> Floats:
        """(x, y, heading): the mean of the best hypothesis."""
        return self._cluster.mean.copy()

    @property
    def cov(self) -> Floats:
        """That hypothesis's covariance, (3, 3)."""
        return self._cluster.cov.copy()

    @property
    def cluster_mass(self) -> float:
        """That hypothesis's share of the weight."""
        return self._cluster.mass

    @property
    def lost(self) -> bool:
        """False once one narrow hypothesis has explained three updates in a row."""
        return self._calm_updates < _CALM_UPDATES

    @property
    def mean(self) -> Floats:
        """The mean of all the hypotheses together, (3,). It may lie between them."""
        return self._filter.mean

    @property
    def particles(self) -> Floats:
        """The poses, (N, 3): a read-only view. N changes from update to update."""
        return self._filter.particles

    @property
    def weights(self) -> Floats:
        """(N,), which sum to 1."""
        return self._filter.weights

    @property
    def map(self) -> OccupancyMap:
        return self._robot.floor

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, map included; `motes.load` gives a localizer that goes on from it."""
        checkpoint.save(self, path)

    def __repr__(self) -> str:
        x, y, heading = self.pose
        place = "lost" if self.lost else f"at x={x:.2f} y={y:.2f} heading={heading:.2f}"
        return f"<Localizer: {place}; {len(self.weights):,} particles>"

    def _returns(self, ranges: ArrayLike, angles: ArrayLike) -> tuple[Floats, Floats]:
        """The beams that hit something."""
        lengths, directions = real_array("ranges", ranges), real_array("angles", angles)
        if lengths.ndim != 1 or directions.shape != lengths.shape:
            raise ValueError(
                f"ranges has shape {lengths.shape} and angles has shape {directions.shape}; "
                "(beams,) is needed for both"
            )
        if not (finite := np.isfinite(directions)).all():
            index = finite.argmin()
            raise ValueError(f"angles must be finite, but angles[{index}] is {directions[index]}")
        if len(directions) > 1 and np.ptp(directions) > 4 * math.pi:
            raise ValueError(
                f"angles run from {directions.min():g} to {directions.max():g}; "
                "they must be in radians, not degrees"
            )
        if len(lengths) and not self._robot.n_beams:
            raise ValueError(f"ranges cannot be used, as {self.map._name} has no occupied cell")
        hit = (lengths > 0) & (lengths < min(self._max_range * _NEARLY, 1e9))
        return lengths[hit], directions[hit]

    def _best_cluster(self) -> Cluster:
        particles, weights = self.particles, self.weights
        if len(weights) <= 2 * _CLUSTER_DRAWS:
            return self._filter.best_cluster(_CLUSTER_CELL)
        drawn, copies = np.unique(
            resample(weights, size=_CLUSTER_DRAWS, seed=0), return_counts=True
        )
        cloud = Cloud(particles[drawn], copies / _CLUSTER_DRAWS, angles=(2,), threads=1)
        return cloud.best_cluster(_CLUSTER_CELL)

    def _contradicts(self, ranges: Floats, angles: Floats) -> bool:
        """Whether this scan cannot have been taken from `pose`."""
        if not len(ranges):
            return False
        near, through = self._robot.scan_fit(self.pose, ranges, angles, doors=not self.lost)
        allowed = _THROUGH_WHILE_LOST if self.lost else _THROUGH_WHILE_FOUND
        return near < _CALM_FIT or through > allowed

    def _is_calm(self, sightings: Floats) -> bool:
        return bool(
            self._cluster.mass >= _CALM_MASS
            and np.trace(self._cluster.cov[:2, :2]) <= _CALM_SPREAD**2
            and self._filter.alarm < _CALM_ALARM
            and (not len(sightings) or self._robot.sighting_fit(self.pose, sightings) >= _CALM_FIT)
        )

    def _to_record(self) -> Record:
        with self._lock:
            row = driver_of(self._filter).clock.row
            return {
                "settings": self._settings,
                "odometry_noise": asdict(self._robot.odometry_noise),
                "landmarks": self._landmarks.to_record(),
                "odometry": self._odometry,
                "calm_updates": self._calm_updates,
                "row": row,
                "state": None if row is None else driver_of(self._filter).engine.snapshot(),
            }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = cls(
            odometry_noise=OdometryNoise(**record["odometry_noise"]),
            landmarks=Landmarks.places_from(record["landmarks"]),
            **record["settings"],
        )
        if record["row"] is not None:
            driver_of(restored._filter).restore(record | {"origin": None})
            restored._odometry = checked_pose("the saved odometry", record["odometry"])
            restored._calm_updates = whole_number("calm_updates", record["calm_updates"])
            restored._cluster = restored._best_cluster()
        return restored


def _checked_start(floor: OccupancyMap, initial_pose: ArrayLike) -> Floats:
    pose = checked_pose("initial_pose", initial_pose)
    x, y = pose[:2].tolist()
    with np.errstate(over="ignore", invalid="ignore"):
        inside = floor._holds(*floor._to_cells(x, y))
    if not inside:
        raise ValueError(f"initial_pose {pose.tolist()} is outside {floor._name}")
    if floor.occupancy_at([x, y]) == OCCUPIED:
        raise ValueError(f"initial_pose {pose.tolist()} is inside a wall of {floor._name}")
    return pose


def _spreads(name: str, given: Any, size: int, *, may_be_zero: bool) -> Floats:
    values = real_array(name, given)
    if values.shape != (size,):
        raise ValueError(f"{name} has shape {values.shape}; ({size},) is needed")
    return np.array(
        [real_number(name, value, 0, 1e6, exclusive=not may_be_zero) for value in values]
    )


def _counts(floor: OccupancyMap, fewest: int | None, most: int | None) -> tuple[int, int]:
    if fewest is not None:
        fewest = whole_number("min_particles", fewest, 2)
    if most is None:
        most = max(fewest or 0, int(np.clip(_DENSITY * floor._free_area(), _FEWEST, _MOST)))
    most = whole_number("max_particles", most, fewest or 2)
    return fewest or min(2000, most), most
