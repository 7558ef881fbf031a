"""What a scan and some sightings say about poses on a map."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats
from .._memory import require_memory
from ..trace import wrap_angle
from .map_files import OCCUPIED, UNKNOWN
from .occupancy import OccupancyMap
from .poses import compose

#: Neighbouring beams err together, so a scan counts as at most this many independent ones.
INDEPENDENT_BEAMS = 18
#: The likelihood of a beam that ends far from every wall, where one that ends on a wall has 1.
STRAY = 0.1
#: The degrees of freedom of a sighting's noise, whose heavy tails forgive a false one.
SIGHTING_DEGREES = 4
#: A pose explains a beam, and a sighting, that is within this many of its standard deviations.
_NEAR_WALL, _NEAR_SIGHTING = 2.0, 5.0
#: What a stray beam costs if the map would have let it go on, and if it left the map through a
#: wall. People, furniture and doors do both at the true pose. One that crosses a wall costs 1.
_CUT_SHORT, _THROUGH_A_DOOR = 0.35, 0.5
#: How many beams a few poses are judged by, and how many a crowd of them is.
_JUDGING_BEAMS, _SCREENING_BEAMS, _FEW = 180, 60, 8
#: Poses that are this near, in metres and radians, are one hypothesis.
_SAME_PLACE = (0.5, 0.35)


@dataclass(frozen=True, eq=False)
class View:
    """What the robot sees, in its own frame.

    Attributes:
        beams: (B, 4), where each starts and ends.
        sightings: (S, 4), each landmark's place on the map, its range and its bearing.
        sensor: the pose from which those were taken.
    """

    beams: Floats
    sightings: Floats
    sensor: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """How well each of H poses explains a view, once it is nudged to where the scan fits best.

    Attributes:
        poses: (H, 3), after the nudge.
        misfit: from 0 if every beam ends on a wall, to 1 if each goes through one.
        explained: the share of the beams that end near a wall, or of the sightings that are near
            their landmarks, whichever is less.
        crossing: the share of the beams that end far from any wall, behind one, in mapped space.
        leaving: likewise, in unmapped space.
        walled: whether the pose itself is inside a wall.
    """

    poses: Floats
    misfit: Floats
    explained: Floats
    crossing: Floats
    leaving: Floats
    walled: NDArray[np.bool_]


class Senses:
    def __init__(
        self,
        floor: OccupancyMap,
        n_beams: int,
        range_std: float,
        sighting_std: Floats,
        threads: int,
    ) -> None:
        self.floor, self.range_std, self._sighting_std = floor, range_std, sighting_std
        self._n_beams, self._threads = n_beams, threads
        if not n_beams:
            return
        distances, margin, std = wall_distances(floor, range_std)
        corner = compose(floor.origin, [-margin * floor.resolution] * 2 + [0]).tolist()
        cells = np.pad(floor.occupancy, margin, constant_values=UNKNOWN)
        self._field = _core.ScanField(
            cells, distances.astype(np.float32), floor.resolution, corner, std
        )

    def scan_scores(self, poses: Floats, view: View, *, blurred: bool) -> Floats:
        """The log-likelihood of the beams from each pose, by the likelihood field.

        A beam ends on the face of a thick wall, or with `blurred`, anywhere just within it.
        """
        if not len(view.beams):
            return np.zeros(len(poses))
        ends = thinned(view.beams[:, 2:], self._n_beams)
        scores = self._field.weigh(poses, ends, blurred, self._threads)
        return scores * min(1, INDEPENDENT_BEAMS / self._n_beams)

    def blur_gain(self, poses: Floats, view: View) -> float:
        """How much better the best of `poses` fits if walls are blurred, in log-likelihood."""
        poses = thinned(poses, 400)
        sharp, blurred = (self.scan_scores(poses, view, blurred=b).max() for b in (False, True))
        return float(blurred - sharp)

    def sighting_scores(self, poses: Floats, view: View) -> Floats:
        """(S, N): the log-likelihood of each sighting from each pose, where a perfect one has 0."""
        squares = np.nan_to_num(self._sighting_errors(poses, view)) ** 2
        scores = np.log1p(squares / SIGHTING_DEGREES).sum(axis=0)
        return np.asarray(-(SIGHTING_DEGREES + 1) / 2 * scores)

    def fit(self, poses: Floats, view: View) -> Fit:
        count = len(poses)
        misfit, crossing, leaving, explained = *np.zeros((3, count)), np.ones(count)
        if len(view.beams):
            beams = thinned(view.beams, _JUDGING_BEAMS if count <= _FEW else _SCREENING_BEAMS)
            matched, verdicts = self._field.inspect(
                np.ascontiguousarray(poses), beams, self._threads
            )
            distance, beyond, occupancy = verdicts.reshape(count, -1, 3).transpose(2, 0, 1)
            stray, behind, mapped = distance > _NEAR_WALL, beyond > 0, occupancy != UNKNOWN
            costs = np.where(behind, np.where(mapped, 1, _THROUGH_A_DOOR), _CUT_SHORT)
            misses = -np.expm1(-0.5 * np.minimum(distance, 10) ** 2)
            through = stray & behind
            parts = np.array([costs * misses, ~stray, through & mapped, through & ~mapped])
            misfit, explained, crossing, leaving = parts.mean(axis=2)
            # That the scan fits at another place does not speak for this one.
            (dx, dy, turn), (reach, swing) = (matched.reshape(count, 3) - poses).T, _SAME_PLACE
            if (away := (np.hypot(dx, dy) > reach) | (np.cos(turn) < math.cos(swing))).any():
                scores = self._field.weigh(poses[away], beams[:, 2:].copy(), True, 1)
                explained[away] = 1 - scores / (len(beams) * math.log(STRAY))
                misfit[away] = np.maximum(misfit[away], _CUT_SHORT * (1 - explained[away]))
        if len(view.sightings):
            false = (abs(self._sighting_errors(poses, view)) > _NEAR_SIGHTING).any(axis=0)
            explained = np.minimum(explained, 1 - false.mean(axis=0))
        nudged = matched.reshape(count, 3) if len(view.beams) else poses
        walled = self.floor.occupancy_at(nudged[:, :2]) == OCCUPIED
        return Fit(nudged, misfit, explained, crossing, leaving, walled)

    def piercing(self, pose: Floats, view: View) -> float:
        """The share of the beams that meet a wall over a metre before they end."""
        starts, ends = thinned(view.beams, _SCREENING_BEAMS).reshape(-1, 2, 2).transpose(1, 2, 0)
        x, y = starts[:, None] + (ends - starts)[:, None] * np.linspace(
            0, 1 - 1 / np.hypot(*(ends - starts)).clip(1), 40
        )
        points = np.moveaxis(compose(pose, [x, y, 0 * x])[:2], 0, -1)
        return float((self.floor.occupancy_at(points) == OCCUPIED).any(axis=0).mean())

    def search(self, view: View, count: int, rng: np.random.Generator) -> Floats:
        """Poses anywhere on the map that may explain the view; about `count` for each sense."""
        found = [np.empty((0, 3))]
        if len(view.beams):
            ends = thinned(view.beams[:, 2:], _SCREENING_BEAMS)
            found.append(self._field.search(ends, count, self._threads).reshape(-1, 3))
        if len(view.sightings):
            found.append(self.best_of(self._round_landmarks(view, 20 * count, rng), view, count))
        return np.concatenate(found)

    def best_of(self, poses: Floats, view: View, count: int) -> Floats:
        scores = self.scan_scores(poses, view, blurred=True)
        scores += self.sighting_scores(poses, view).sum(axis=0)
        return np.asarray(poses[np.argsort(-scores, kind="stable")[:count]])

    def anywhere(self, count: int, rng: np.random.Generator) -> Floats:
        """Any heading, on any free cell."""
        floor = self.floor
        rows, columns = np.divmod(
            rng.choice(np.flatnonzero(floor.free), count), floor.free.shape[1]
        )
        x, y = floor.resolution * (np.array([columns, rows]) + rng.random((2, count)))
        x, y, heading = compose(floor.origin, [x, y, rng.uniform(-np.pi, np.pi, count)])
        return np.column_stack([x, y, wrap_angle(heading)])

    def _round_landmarks(self, view: View, count: int, rng: np.random.Generator) -> Floats:
        """Free poses from each of which one sighting is as it was seen."""
        x, y, distance, bearing = rng.choice(view.sightings, count).T
        x0, y0, heading = compose(self.anywhere(count, rng).T, view.sensor)
        # With a range, the sensor is drawn along its line of sight onto the circle of that radius.
        towards = np.arctan2(y - y0, x - x0)
        distance = np.where(np.isnan(distance), np.hypot(x - x0, y - y0), distance)
        heading = np.where(np.isnan(bearing), heading, towards - bearing) - view.sensor[2]
        sensors = [x - distance * np.cos(towards), y - distance * np.sin(towards), heading]
        poses = compose(sensors, [-view.sensor[0], -view.sensor[1], 0]).T
        poses[:, 2] = wrap_angle(poses[:, 2])
        return np.ascontiguousarray(poses[self.floor.occupancy_at(poses[:, :2]) == 0])

    def _sighting_errors(self, poses: Floats, view: View) -> Floats:
        """(2, S, N): in range and in bearing, in standard deviations."""
        if not len(view.sightings):
            return np.empty((2, 0, len(poses)))
        seen = view.sightings.T[:, :, None]
        errors = sighting_errors(compose(poses.T, view.sensor), seen[2:], seen)
        return np.asarray(errors / self._sighting_std[:, None, None])


def wall_distances(floor: OccupancyMap, range_std: float) -> tuple[Floats, int, float]:
    """From each cell to the nearest face of a wall; the margin added; and `range_std`. In cells."""
    from scipy import ndimage

    # Widened by the rounding to a cell.
    std, occupied = math.hypot(range_std / floor.resolution, 12**-0.5), floor.occupied
    # A beam that ends beyond the field reads its rim, which must be far from every wall.
    margin = math.ceil(5 * std)
    cells = math.prod(side + 2 * margin for side in occupied.shape)
    require_memory(48 * cells, f"{floor._name}, with range_std={range_std:g},")
    # No beam ends deep inside a thick wall.
    faces = occupied & ~ndimage.binary_erosion(occupied)
    return ndimage.distance_transform_edt(~np.pad(faces, margin)), margin, std


def thinned(rows: Floats, most: int) -> Floats:
    """At most that many, evenly spread."""
    if len(rows) > most:
        rows = rows[((np.arange(most) + 0.5) * len(rows) / most).astype(int)]
    return np.ascontiguousarray(rows)


def owners_of(poses: Floats) -> NDArray[np.intp]:
    """For each pose, the first one that is at the same place; itself if there is none before it."""
    return np.array(_core.pose_owners(np.ascontiguousarray(poses), *_SAME_PLACE), np.intp)


def distinct(poses: Floats) -> NDArray[np.bool_]:
    return np.asarray(owners_of(poses) == np.arange(len(poses)))


def sighting_errors(sensor: Any, seen: Any, place: Any) -> tuple[Any, Any]:
    """In range and in bearing. Works inside and outside a model."""
    dx, dy = place[0] - sensor[0], place[1] - sensor[1]
    return seen[0] - np.hypot(dx, dy), wrap_angle(seen[1] + sensor[2] - np.arctan2(dy, dx))
