"""Reading the laser scans of a CARMEN log."""

from __future__ import annotations

import math
import os
import reprlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._arguments import Floats
from ..errors import warn
from .poses import relative
from .reading import numbered_lines

_MAX_SIZE, _MAX_SCANS, _MAX_READINGS = 2**30, 1_000_000, 100_000_000
#: The settings that an FLASER line leaves to PARAM lines.
_OFFSET, _MAX_RANGE = "robot_frontlaser_offset", "robot_front_laser_max"
_RESOLUTION = "laser_front_laser_resolution"
#: A line ends in a time, the sender's name and the logger's own time. Some logs lack the last ones.
_STAMP = 3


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
    settings, readings = {_OFFSET: 0.0, _MAX_RANGE: math.inf, _RESOLUTION: 0.0}, 0
    stamps: dict[str, int] = {}
    remarks: dict[str, set[str]] = {kind: set() for kind in scans}
    for number, line in numbered_lines(path, _MAX_SIZE, "a CARMEN log"):
        if not (words := line.split()):
            continue
        kind = words[0]
        try:
            if kind in scans:
                end = _end_of_fields(words)
                # Only the last line can have been cut, and then it is shorter than the others.
                least = 0 if line.endswith("\n") else stamps.get(kind, 0)
                _check_length(words, end + least, end + _STAMP)
                stamps[kind], time = len(words) - end, float(len(scans[kind]))
                if stamps[kind]:
                    time = float(_finite(words[end : end + 1], "the time")[0])
                else:
                    remarks[kind].add("its scans have no time, so they are numbered from 0")
                if kind == "FLASER":
                    scan = _old_scan(words, time, settings, remarks[kind])
                else:
                    scan = _new_scan(words, time)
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
    kind = "ROBOTLASER1" if scans["ROBOTLASER1"] else "FLASER"
    for remark in sorted(remarks[kind]):
        warn(f"{path}: {remark}")
    return scans[kind]


def _end_of_fields(words: list[str]) -> int:
    """Where the stamp begins."""
    if words[0] == "FLASER":
        return _end_of_list(words, 1, "readings") + 6
    return _end_of_list(words, _end_of_list(words, 8, "readings"), "remissions") + 11


def _old_scan(words: list[str], time: float, settings: dict[str, float], remarks: set[str]) -> Scan:
    """FLASER, the readings, the laser's pose, the odometry, and the stamp."""
    count = (end := _end_of_list(words, 1, "readings")) - 2
    # The line does not give its angles. CARMEN infers them from the number of beams.
    field = 100 if count in (400, 401) else 180
    start, step = -field / 2, field / (count if count in (180, 360, 400) else max(count - 1, 1))
    if (stated := settings[_RESOLUTION]) and not math.isclose(stated, step):
        span = (
            f"{_RESOLUTION} {stated:g} makes {count:,} beams span {stated * (count - 1):g} degrees"
        )
        if not 0 < stated * (count - 1) <= 361:
            remarks.add(f"{span}, which cannot be; they are taken to span {field}")
        else:
            start, step = -stated * (count // 2), stated
            if count in (180, 181, 360, 361):
                remarks.add(f"{span}, where that many usually span 180; remove it if it is wrong")
    return Scan(
        time=time,
        odometry=_finite(words[end + 3 : end + 6], "the odometry"),
        ranges=_numbers(words[2:end], "a reading"),
        angles=_angles(math.radians(start), math.radians(step), count),
        sensor_offset=np.array([settings[_OFFSET], 0.0, 0.0]),
        max_range=settings[_MAX_RANGE],
    )


def _new_scan(words: list[str], time: float) -> Scan:
    """ROBOTLASER1, 7 settings, the readings, the remissions, 2 poses, 5 more, and the stamp."""
    end = _end_of_list(words, 8, "readings")
    poses = _end_of_list(words, end, "remissions")
    start, _, step, max_range = _finite(words[2:6], "the laser's geometry").tolist()
    laser, robot = _finite(words[poses : poses + 6], "a pose").reshape(2, 3)
    return Scan(
        time=time,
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


def _check_length(words: list[str], least: int, most: int) -> None:
    if not least <= len(words) <= most:
        fault, needed = ("cut short", least) if len(words) < least else ("too long", most)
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
