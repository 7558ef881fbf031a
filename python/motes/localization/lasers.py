"""From a laser's readings to beams on the robot, and the latest beams of each of several lasers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array, whole_number
from .._records import Record
from .poses import checked_pose, compose, relative

#: Lasers report in single precision, in which a maximum of 5.6 reads 5.5999999.
_NEARLY = 1 - 2.0**-23
#: Some lasers add their noise to the reading that means no return. That shows as several readings
#: beyond this share of the maximum.
_NOISY_LIMIT, _SEVERAL = 0.97, 3
#: Another laser's scan is used for this many scans, and this far from where it was taken.
_FRESH_SCANS, _FRESH_REACH = 8, 0.3
#: Mountings that differ by less, in metres and radians, are one laser's.
_SAME_MOUNTING = 0.05


@dataclass(frozen=True, eq=False)
class Sweep:
    """One laser's latest beams (B, 4), and how many scans of other lasers have come since."""

    sensor: Floats
    odometry: Floats
    beams: Floats
    age: int = 0

    @classmethod
    def from_record(cls, record: Record) -> Self:
        sensor, odometry = (checked_pose(name, record[name]) for name in ("sensor", "odometry"))
        beams = real_array("the saved beams", record["beams"]).reshape(-1, 4)
        return cls(sensor, odometry, beams, whole_number("a saved scan's age", record["age"]))


def returns(ranges: ArrayLike, angles: ArrayLike, max_range: float) -> tuple[Floats, Floats]:
    """The ranges and angles of the beams that hit something."""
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
    hit = (lengths > 0) & (lengths < min(max_range * _NEARLY, 1e9))
    if np.count_nonzero(doubtful := hit & (lengths > _NOISY_LIMIT * max_range)) >= _SEVERAL:
        hit &= ~doubtful
    return lengths[hit], directions[hit]


def as_beams(sensor: Floats, ranges: Floats, angles: Floats) -> Floats:
    """(B, 4): where each starts and ends on the robot."""
    beams, headings = np.empty((len(ranges), 4)), sensor[2] + angles
    beams[:, :2] = sensor[:2]
    beams[:, 2] = sensor[0] + ranges * np.cos(headings)
    beams[:, 3] = sensor[1] + ranges * np.sin(headings)
    return beams


def joined(sweeps: list[Sweep], new: Sweep) -> tuple[list[Sweep], Floats]:
    """The sweeps to remember, and all their beams as seen from where the new one was taken."""
    kept, beams = [new], [new.beams]
    for old in sweeps:
        other = abs(relative(new.sensor, old.sensor)).max() > _SAME_MOUNTING
        if other and old.age < _FRESH_SCANS:
            place = relative(new.odometry, old.odometry)
            if abs(place).max() < _FRESH_REACH:
                kept.append(replace(old, age=old.age + 1))
                x, y = old.beams.reshape(-1, 2).T
                beams.append(compose(place, [x, y, 0 * x])[:2].T.reshape(-1, 4))
    return kept, np.concatenate(beams)
