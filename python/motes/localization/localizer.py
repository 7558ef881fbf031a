"""`Localizer`: Monte Carlo localization on an occupancy map."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import (
    Floats,
    Seed,
    real_array,
    real_number,
    seed_bits,
    thread_count,
    whole_number,
)
from .._memory import require_memory
from .._records import Record, Recordable
from ..filtering import checkpoint
from ..particle import Cluster
from ..trace import wrap_angle
from .belief import Belief
from .clouds import square_root
from .landmarks import Landmarks
from .lasers import Sweep, as_beams, joined, returns
from .map_files import OCCUPIED
from .occupancy import OccupancyMap
from .poses import checked_pose, compose, relative
from .robot_model import OdometryNoise
from .rules import Rules
from .sensing import Senses, View
from .single_cloud import SingleCloud

if TYPE_CHECKING:
    from .carmen import Scan

#: The default for the most particles: this many for each free square metre, within these ends.
_DENSITY, _FEWEST, _MOST = 400, 20_000, 1_000_000
#: The filter from an old checkpoint is retired at this many metres from the best hypothesis.
_AGREEMENT = 0.5


class Localizer(Recordable, tag="Localizer"):
    """Keeps a wheeled robot's pose on a known map, from its odometry and its laser.

    It searches the whole map if it has no initial pose, and again if the robot is carried off.
    Places that look alike stay rival `hypotheses`, and it is `lost` until they are told apart.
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
        kidnap_probability: that the robot was carried off, when its scans stop fitting and before
            they are weighed; 0 turns recovery off.
        seed, threads: as for `ParticleFilter`.

    >>> localizer = Localizer(OccupancyMap.load("office.yaml"), max_range=12.0)
    >>> x, y, heading = localizer.update(odometry_pose, ranges, angles)
    >>> localizer.lost, localizer.cov, localizer.hypotheses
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
        start = None if initial_pose is None else _checked_start(map, "initial_pose", initial_pose)
        spread = _spreads("initial_std", initial_std, 3, may_be_zero=True)
        fewest, most = _counts(map, min_particles, max_particles)
        self._settings: Record = {
            "map": map,
            "initial_pose": start,
            "initial_std": spread,
            "max_range": _checked_range(max_range),
            "sensor_offset": checked_pose("sensor_offset", sensor_offset),
            "n_beams": whole_number("n_beams", n_beams, 1, 2000),
            "range_std": real_number("range_std", range_std, 0, 1000, exclusive=True),
            "sighting_std": _spreads("sighting_std", sighting_std, 2, may_be_zero=False),
            "min_particles": fewest,
            "max_particles": most,
            "kidnap_probability": real_number("kidnap_probability", kidnap_probability, 0, 0.5),
            "seed": seed_bits(seed),
            "threads": threads,
        }
        settings, self._has_walls = self._settings, has_walls
        beams, scales = settings["n_beams"] * has_walls, settings["sighting_std"]
        self._rules = Rules(
            senses=Senses(map, beams, settings["range_std"], scales, thread_count(threads)),
            noise=odometry_noise or OdometryNoise(),
            fewest=fewest,
            most=most,
            kidnap_probability=settings["kidnap_probability"],
            seed=settings["seed"],
        )
        self._lock = threading.RLock()
        self._belief = Belief.start(self._rules, start, np.diag(spread))
        self._odometry: Floats | None = None
        self._sweeps: list[Sweep] = []
        self._single_cloud: SingleCloud | None = None

    def update(
        self,
        odometry_pose: ArrayLike,
        ranges: ArrayLike = (),
        angles: ArrayLike = (),
        *,
        sightings: Iterable[tuple[Hashable, float, float]] = (),
        sensor_offset: ArrayLike | None = None,
        max_range: float | None = None,
    ) -> Floats:
        """Move as the odometry did since the last update, weigh what is seen, and return `pose`.

        It may be called at any rate, with or without a scan. With several lasers, call it for each
        scan with that laser's `sensor_offset`; the latest scans of all are weighed together.

        Args:
            odometry_pose: (x, y, heading) by the robot's own reckoning, from any origin.
            ranges: (beams,). Those that are NaN, infinite, not positive or at least `max_range`
                are passed over, as are those within 3% of it if there are three or more.
            angles: (beams,), anticlockwise from the sensor's front.
            sightings: (name, range, bearing) of each landmark in sight, from the sensor.
            sensor_offset, max_range: in place of the localizer's own, for this update.
        """
        odometry, sensor = (
            checked_pose("odometry_pose", odometry_pose),
            self._settings["sensor_offset"],
        )
        if sensor_offset is not None:
            sensor = checked_pose("sensor_offset", sensor_offset)
        limit = self._settings["max_range"] if max_range is None else _checked_range(max_range)
        if np.size(ranges) and not self._has_walls:
            raise ValueError(f"ranges cannot be used, as {self.map._name} has no occupied cell")
        ranges, angles = returns(ranges, angles, limit)
        seen, beams = self._landmarks.located(sightings), as_beams(sensor, ranges, angles)
        with self._lock:
            move = np.zeros(3) if self._odometry is None else relative(self._odometry, odometry)
            if not abs(move).max() < 1e9:
                raise ValueError(f"odometry_pose {odometry.tolist()} is too far from the last one")
            # The work is done on a copy, so that an interrupted update loses nothing.
            sweeps, belief = self._sweeps, copy(self._belief)
            if len(beams):
                sweeps, beams = joined(sweeps, Sweep(sensor, odometry, beams))
            belief.take(self._rules, move, View(beams, seen, sensor))
            old, self._single_cloud = self._single_cloud, None
            self._belief, self._sweeps, self._odometry = belief, sweeps, odometry
            usual = np.array_equal(sensor, self._settings["sensor_offset"])
            if old and usual and (len(beams) or len(seen)) and not belief.lost:
                old.take(move, ranges, angles, seen)
                if math.dist(old.cluster.mean[:2], self.pose[:2]) < _AGREEMENT:
                    self._single_cloud = old
            return self.pose

    def update_scan(self, scan: Scan) -> Floats:
        """`update` with a scan from `read_bag` or `read_carmen`, which may say how it was taken.

        Its sensor offset is used unless it is zero, and its maximum range if that is the lower.
        """
        offset = scan.sensor_offset if np.any(scan.sensor_offset) else None
        limit = scan.max_range if 0 < scan.max_range < self._settings["max_range"] else None
        return self.update(
            scan.odometry, scan.ranges, scan.angles, sensor_offset=offset, max_range=limit
        )

    def reset(self, pose: ArrayLike | None = None, cov: ArrayLike | None = None) -> None:
        """Forget where the robot is, and put it at `pose`; with none, search the whole map.

        Args:
            pose: (x, y, heading), where the robot was at the last update.
            cov: its covariance, (3, 3); by default, that of `initial_std`.
        """
        if pose is None and cov is not None:
            raise ValueError("cov needs a pose to be the covariance of")
        start = None if pose is None else _checked_start(self.map, "pose", pose)
        root = np.diag(self._settings["initial_std"]) if cov is None else _checked_root(cov)
        with self._lock:
            self._belief = Belief.start(self._rules, start, root, self._belief.draws)
            self._sweeps, self._single_cloud = [], None

    @property
    def pose(self) -> Floats:
        """(x, y, heading): the mean of the best hypothesis."""
        return self._best().mean

    @property
    def cov(self) -> Floats:
        """That hypothesis's covariance, (3, 3)."""
        return self._best().cov

    @property
    def cluster_mass(self) -> float:
        """That hypothesis's share of the weight."""
        return self._best().mass

    @property
    def hypotheses(self) -> list[Cluster]:
        """Each place where the robot may be: first that of `pose`, then the rivals by weight."""
        with self._lock:
            belief, masses = self._belief, self._belief.masses.tolist()
            rivals = [Cluster(*belief.estimate(i), masses[i]) for i in range(1, len(masses))]
            return [self._best(), *rivals]

    @property
    def lost(self) -> bool:
        """False once one narrow hypothesis has 99% of the weight, and has fitted three scans."""
        return self._belief.lost

    @property
    def map_to_odometry(self) -> Floats:
        """The pose of the odometry's origin on the map, which ROS publishes as map to odom."""
        with self._lock:
            if self._odometry is None:
                raise ValueError("map_to_odometry is not known before the first update")
            correction = compose(self.pose, relative(self._odometry, np.zeros(3)))
        return np.array([*correction[:2], wrap_angle(correction[2])])

    @property
    def mean(self) -> Floats:
        """The mean of all the hypotheses together, (3,). It may lie between them."""
        with self._lock:
            particles, weights = self.particles, self.weights
        heading = np.angle(np.sum(weights * np.exp(1j * particles[:, 2])))
        return np.array([*np.einsum("i,ij", weights, particles[:, :2]), heading])

    @property
    def particles(self) -> Floats:
        """The poses, (N, 3): a read-only view. N changes from update to update."""
        if old := self._single_cloud:
            return old.filter.particles
        poses = self._belief.particles().view()
        poses.flags.writeable = False
        return poses

    @property
    def weights(self) -> Floats:
        """(N,), which sum to 1."""
        if old := self._single_cloud:
            return old.filter.weights
        belief = self._belief
        return belief.clouds.weights * np.repeat(belief.masses, belief.clouds.sizes)

    @property
    def map(self) -> OccupancyMap:
        return self._rules.senses.floor

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, map included; `motes.load` gives a localizer that goes on from it."""
        checkpoint.save(self, path)

    def __repr__(self) -> str:
        x, y, heading = self.pose
        place = "lost" if self.lost else f"at x={x:.2f} y={y:.2f} heading={heading:.2f}"
        return f"<Localizer: {place}; {len(self.weights):,} particles>"

    def _best(self) -> Cluster:
        with self._lock:
            if old := self._single_cloud:
                return Cluster(old.cluster.mean.copy(), old.cluster.cov.copy(), old.cluster.mass)
            return Cluster(*self._belief.estimate(), float(self._belief.masses[0]))

    def _to_record(self) -> Record:
        with self._lock:
            return {
                "settings": self._settings,
                "odometry_noise": asdict(self._rules.noise),
                "landmarks": self._landmarks.to_record(),
                "odometry": self._odometry,
                "belief": self._belief.to_record(),
                "sweeps": [asdict(sweep) for sweep in self._sweeps],
                **(self._single_cloud.to_record() if self._single_cloud else {"row": None}),
            }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = cls(
            odometry_noise=OdometryNoise(**record["odometry_noise"]),
            landmarks=Landmarks.places_from(record["landmarks"]),
            **record["settings"],
        )
        rules = restored._rules
        if record["odometry"] is not None:
            restored._odometry = checked_pose("the saved odometry", record["odometry"])
        if record["row"] is not None:
            old = SingleCloud(restored._settings, rules.noise, len(restored._landmarks), record)
            restored._single_cloud = old
            if "belief" not in record:
                calm = whole_number("calm_updates", record["calm_updates"])
                restored._belief = Belief.taken_over(rules, old.cluster, calm)
        if "belief" in record:
            restored._belief = Belief.from_record(record["belief"])
            restored._sweeps = [Sweep.from_record(sweep) for sweep in record["sweeps"]]
        return restored


def _checked_start(floor: OccupancyMap, name: str, given: ArrayLike) -> Floats:
    pose = checked_pose(name, given)
    x, y = pose[:2].tolist()
    with np.errstate(over="ignore", invalid="ignore"):
        inside = floor._holds(*floor._to_cells(x, y))
    if not inside:
        raise ValueError(f"{name} {pose.tolist()} is outside {floor._name}")
    if floor.occupancy_at([x, y]) == OCCUPIED:
        raise ValueError(f"{name} {pose.tolist()} is inside a wall of {floor._name}")
    return pose


def _checked_range(given: float) -> float:
    return given if given == math.inf else real_number("max_range", given, 0, exclusive=True)


def _checked_root(given: ArrayLike) -> Floats:
    cov = real_array("cov", given)
    if cov.shape != (3, 3):
        raise ValueError(f"cov has shape {cov.shape}; (3, 3) is needed, for x, y and heading")
    symmetric = (size := abs(cov).max()) < 1e12 and abs(cov - cov.T).max() <= 1e-9 * size
    if symmetric and np.linalg.eigvalsh(cov)[0] >= -1e-9 * size:
        return square_root(cov)
    raise ValueError(
        f"cov must be finite, symmetric and positive semi-definite, not {cov.tolist()}"
    )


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
    require_memory(128 * most, f"max_particles={most:,}")
    return fewest or min(2000, most), most
