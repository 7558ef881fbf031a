"""Reading the laser scans of a CARMEN log."""

from __future__ import annotations

import math
import os
import reprlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._arguments import Floats
from .poses import relative
from .reading import numbered_lines

_MAX_SIZE, _MAX_SCANS, _MAX_READINGS = 2**30, 1_000_000, 100_000_000
#: The settings that an FLASER line leaves to PARAM lines.
_OFFSET, _MAX_RANGE = "robot_frontlaser_offset", "robot_front_laser_max"


@dataclass(frozen=True, eq=False, slots=True)
class Scan:
    """One sweep of a laser.

    Attributes:
        time: in seconds.
        odometry: the robot's pose (x, y, heading) by its own reckoning.
        ranges: (beams,), in metres.
        angles: (beams,), in radians, anticlockwise from the sensor's front; read-only.
        sensor_offset: the laser's pose on the robot; zero if the log does not say.
        max_range: the reading that means no return; infinity if the log does not say.
    """

    time: float
    odometry: Floats
    ranges: Floats
    angles: Floats
    sensor_offset: Floats
    max_range: float


def read_carmen(path: str | os.PathLike[str]) -> list[Scan]:
    """The front laser's scans: a log's ROBOTLASER1 lines, or else its FLASER lines.

    Other messages are passed over. The file may be gzipped, and holds at most 1 GiB of text,
    a million scans and 100 million readings. A damaged scan raises ValueError, naming its line.

    >>> for scan in read_carmen("intel.log"):
    ...     pose = localizer.update(scan.odometry, scan.ranges, scan.angles)
    """
    scans: dict[str, list[Scan]] = {"ROBOTLASER1": [], "FLASER": []}
    settings, readings = {_OFFSET: 0.0, _MAX_RANGE: math.inf}, 0
    for number, line in numbered_lines(path, _MAX_SIZE, "a CARMEN log"):
        if not (words := line.split()):
            continue
        kind = words[0]
        try:
            if kind in scans:
                scan = _old_scan(words, settings) if kind == "FLASER" else _new_scan(words)
                scans[kind].append(scan)
                readings += len(scan.ranges)
                if len(scans[kind]) > _MAX_SCANS or readings > _MAX_READINGS:
                    raise ValueError(
                        f"a log has at most {_MAX_SCANS:,} scans and {_MAX_READINGS:,} readings"
                    )
            elif kind == "PARAM" and len(words) > 2 and words[1] in settings:
                settings[words[1]] = float(_finite(words[2:3], words[1])[0])
            elif len(words) == 1 and any(name.startswith(kind) for name in scans):
                raise ValueError(f"it is cut short after {kind!r}")
            elif not kind.startswith("#") and not kind.isprintable():
                raise ValueError(f"it begins with {reprlib.repr(kind)}, which is not text")
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    if not any(scans.values()):
        raise ValueError(f"{path} has no FLASER or ROBOTLASER1 line; is it a CARMEN laser log?")
    # A logger that writes both kinds writes each scan twice.
    return scans["ROBOTLASER1"] or scans["FLASER"]


def _old_scan(words: list[str], settings: dict[str, float]) -> Scan:
    """FLASER, the readings, the laser's pose, the odometry, and the stamp."""
    end = _end_of_list(words, 1, "readings")
    _check_length(words, end + 9)
    count = end - 2
    # The line does not give its angles, so CARMEN infers them from the number of beams.
    field = math.radians(100 if count in (400, 401) else 180)
    gaps = count if count in (180, 360, 400) else max(count - 1, 1)
    return Scan(
        time=float(_finite(words[-3:-2], "the time")[0]),
        odometry=_finite(words[end + 3 : end + 6], "the odometry"),
        ranges=_numbers(words[2:end], "a reading"),
        angles=_angles(-field / 2, field / gaps, count),
        sensor_offset=np.array([settings[_OFFSET], 0.0, 0.0]),
        max_range=settings[_MAX_RANGE],
    )


def _new_scan(words: list[str]) -> Scan:
    """ROBOTLASER1, 7 settings, the readings, the remissions, 2 poses, 5 more, and the stamp."""
    end = _end_of_list(words, 8, "readings")
    poses = _end_of_list(words, end, "remissions")
    _check_length(words, poses + 14)
    start, _, step, max_range = _finite(words[2:6], "the laser's geometry").tolist()
    laser, robot = _finite(words[poses : poses + 6], "a pose").reshape(2, 3)
    return Scan(
        time=float(_finite(words[-3:-2], "the time")[0]),
        odometry=robot,
        ranges=_numbers(words[9:end], "a reading"),
        angles=_angles(start, step, end - 9),
        sensor_offset=relative(robot, laser),
        max_range=max_range,
    )


def _end_of_list(words: list[str], place: int, what: str) -> int:
    """Where a list ends whose length is written at `place`."""
    if len(words) <= place:
        raise ValueError(f"it is cut short before the number of {what}")
    count = words[place]
    if not (count.isascii() and count.isdigit() and len(count) < 8):
        raise ValueError(f"the number of {what} must be a count, not {reprlib.repr(count)}")
    return place + 1 + int(count)


def _check_length(words: list[str], needed: int) -> None:
    if len(words) != needed:
        fault = "cut short" if len(words) < needed else "too long"
        raise ValueError(
            f"it is {fault}: this {words[0]} line needs {needed:,} fields, but has {len(words):,}"
        )


def _numbers(words: list[str], what: str) -> Floats:
    values = []
    try:
        for word in words:
            values.append(float(word))
    except ValueError:
        raise ValueError(f"{what} must be a number, not {reprlib.repr(word)}") from None
    return np.array(values)


def _finite(words: list[str], what: str) -> Floats:
    values = _numbers(words, what)
    # Room for any clock, and none for an overflow in what is computed from these.
    if not (sound := abs(values) < 1e30).all():
        raise ValueError(f"{what} must be finite, not {reprlib.repr(words[sound.argmin()])}")
    return values


@lru_cache(maxsize=4)
def _angles(start: float, step: float, count: int) -> Floats:
    """Shared by all the scans of a log."""
    angles = start + step * np.arange(count, dtype=float)
    angles.flags.writeable = False
    return angles
