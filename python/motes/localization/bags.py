"""Reading the laser scans of a ROS bag, each with the odometry and the mounting at its stamp."""

from __future__ import annotations

import math
import os
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats
from ..errors import warn
from .bag_files import TRANSFORMS, Bag, stamp_of
from .carmen import Scan
from .frames import Frames, Link, Route, along, as_matrix, frame_name, placement_of, planar
from .poses import checked_pose

_SCAN, _ODOMETRY = "sensor_msgs/msg/LaserScan", "nav_msgs/msg/Odometry"
_POSES = (
    *(f"geometry_msgs/msg/{name}Stamped" for name in ("Pose", "PoseWithCovariance", "Transform")),
    _ODOMETRY,
)
#: A scan waits this many seconds of recording for the transforms at its stamp.
_PATIENCE = 10.0
#: The sine of the steepest beam that is kept. A steeper one meets the floor or the ceiling.
_STEEPEST = math.sin(math.radians(10))


def read_bag(
    path: str | os.PathLike[str],
    scan_topic: str | Sequence[str] | None = None,
    *,
    odometry_topic: str | None = None,
    base_frame: str | None = None,
    odometry_frame: str | None = None,
    sensor_offset: ArrayLike | None = None,
) -> Iterator[Scan]:
    """The laser scans of a ROS 1 bag, or of a ROS 2 one in db3 or mcap, read as they are needed.

    A scan's `time` is its stamp in seconds. Its beams are as seen from above, so those of an
    upside-down laser are mirrored. A reading below the laser's range is NaN, and one above it is
    infinite. A damaged or unsuitable bag raises ValueError, which lists its topics.

    Args:
        path: a .bag, .db3 or .mcap file, or a ROS 2 bag's folder.
        scan_topic: needed if there are several. A list gives the scans of all those lasers.
        odometry_topic: by default odometry comes from tf, or else from the one such topic.
        base_frame: the frame whose pose is wanted; by default, the one that the odometry moves.
        odometry_frame: by default, the frame above the laser that has "odom" in its name.
        sensor_offset: the laser's (x, y, heading) on the robot, in place of what tf says.

    >>> for scan in read_bag("drive.bag"):
    ...     pose = localizer.update_scan(scan)
    """

    def scans() -> Iterator[Any]:
        with Bag(path) as bag:
            choices = odometry_topic, base_frame, odometry_frame, sensor_offset
            yield (reader := BagScans(bag, scan_topic, *choices))
            yield from reader

    # The first step opens the bag, so that what is wrong with it is raised here.
    next(stream := scans())
    return stream


def recorded_poses(bag: Bag, topic: str) -> Floats:
    """A row of (stamp, x, y, heading) for each valid message, in the order of the stamps."""
    topic = bag.topic(topic, "reference", *_POSES)
    rows = array("d")
    for _, _, raw in bag.messages([topic]):
        if placement := placement_of(message := bag.decoded(topic, raw)):
            rows.extend([stamp_of(message), *planar(as_matrix(placement))])
    poses = np.reshape(rows, (-1, 4))
    return np.asarray(poses[np.argsort(poses[:, 0], kind="stable")])


class BagScans:
    """The scans of an open bag. Its frames are surveyed at once; see `read_bag`."""

    def __init__(
        self,
        bag: Bag,
        scan_topic: str | Sequence[str] | None,
        odometry_topic: str | None,
        base_frame: str | None,
        odometry_frame: str | None,
        sensor_offset: ArrayLike | None,
    ) -> None:
        self._bag, self._frames = bag, Frames()
        self._topics = _scan_topics(bag, scan_topic)
        self.count = sum(bag.counts[topic] for topic in self._topics)
        self._offset = (
            None if sensor_offset is None else checked_pose("sensor_offset", sensor_offset)
        )
        if self._offset is not None and len(self._topics) > 1:
            raise ValueError("one sensor offset cannot serve several lasers; tf must place them")
        if odometry_topic and odometry_frame:
            raise ValueError("odometry comes from a topic or from a frame of tf; name only one")
        self._odometry_topic = odometry_topic and bag.topic(odometry_topic, "odometry", *_POSES)
        self._base, self._origin = (
            name and frame_name(name) for name in (base_frame, odometry_frame)
        )
        self._tf = [t for t in bag.topics_of(TRANSFORMS) if t.split("/")[-1] in ("tf", "tf_static")]
        self._lasers = [frame_name(self._first(topic).header.frame_id) for topic in self._topics]
        self._recorded = Link("")
        self._survey()

    def __iter__(self) -> Iterator[Scan]:
        bag, waiting = self._bag, deque[tuple[float, Route, Any]]()
        mountings = dict(zip(self._topics, self._mountings, strict=True))
        used = [link for route in (self._odometry, *self._mountings) for link, _ in route]
        # Most of a bag's transforms are of wheels and arms, and decoding them is most of the work.
        links = self._frames.links
        names = [name.encode() for name in links if any(links[name] is link for link in used)]
        topics = [*self._topics, *(self._tf if names else []), self._odometry_topic or ""]
        self._given, self._skipped, self._steep, self._lag = 0, 0, 0, math.inf
        for topic, now, raw in bag.messages(topics):
            if topic in mountings:
                waiting.append((now, mountings[topic], bag.decoded(topic, raw)))
            elif topic == self._odometry_topic:
                if placement := placement_of(message := bag.decoded(topic, raw)):
                    self._recorded.add(stamp_of(message), placement)
            elif any(name in raw for name in names):
                self._take_transforms(topic, raw)
            while waiting and self._is_due(now, *waiting[0]):
                yield from self._scan(*waiting.popleft()[1:])
        for _, mounting, message in waiting:
            yield from self._scan(mounting, message)
        self._report()

    def _is_due(self, now: float, recorded: float, mounting: Route, message: Any) -> bool:
        stamp, route = stamp_of(message), (*self._odometry, *mounting)
        return now > recorded + _PATIENCE or all(link.has_reached(stamp) for link, _ in route)

    def _scan(self, mounting: Route, message: Any) -> Iterator[Scan]:
        """None, if the odometry does not cover its stamp."""
        time = stamp_of(message)
        # The first link that moves is the odometry. Fixed ones may be sent seldom, and always hold.
        lag = next((link.misses_by(time) for link, _ in self._odometry if not link.static), 0.0)
        if lag:
            self._skipped, self._lag = self._skipped + 1, min(self._lag, lag)
            return
        if not abs(message.angle_min) + abs(message.angle_increment) < 1e3:
            self._bag.refuse(f"the scan stamped {time:.3f} has angles that are not finite")
        with np.errstate(invalid="ignore"):
            ranges = np.array(message.ranges, dtype=float)
        limit = float(message.range_max) if message.range_max > 0 else math.inf
        ranges[ranges < message.range_min] = np.nan
        ranges[ranges >= limit] = np.inf
        angles = message.angle_min + message.angle_increment * np.arange(len(ranges), dtype=float)
        sensor = along(mounting, time)
        if sensor[2, 2] < -1 + 1e-9:
            angles = -angles
        elif sensor[2, 2] < 1 - 1e-9:
            x, y, z = sensor[:3, :2] @ [np.cos(angles), np.sin(angles)]
            ranges = np.where(abs(z) < _STEEPEST, ranges * np.hypot(x, y).clip(0.5), np.nan)
            angles = np.angle((x + 1j * y) * np.exp(-1j * planar(sensor)[2]))
            self._steep += bool(np.sum(abs(z) >= _STEEPEST) > len(z) / 2)
        angles.flags.writeable = False
        offset = planar(sensor) if self._offset is None else self._offset.copy()
        self._given += 1
        yield Scan(time, planar(along(self._odometry, time)), ranges, angles, offset, limit)

    def _report(self) -> None:
        path = self._bag.path
        if not self._given:
            self._bag.refuse(
                f"no scan has odometry at its stamp; the nearest is {self._lag:,.1f} s away, as "
                "when the laser and the odometry are on different clocks"
                if self._skipped and self._lag < math.inf
                else "it has no scan with valid odometry"
            )
        if self._skipped:
            warn(f"{path}: {self._skipped:,} of its scans lack odometry, and are left out")
        if self._steep:
            warn(
                f"{path}: the laser is tilted in {self._steep:,} scans, most of whose beams are "
                "over 10 degrees from level; such beams are left out"
            )

    def _first(self, topic: str) -> Any:
        for _, _, raw in self._bag.messages([topic]):
            return self._bag.decoded(topic, raw)
        self._bag.refuse(f"it is damaged: the messages on {topic} are missing")

    def _take_transforms(self, topic: str, raw: bytes) -> None:
        for transform in self._bag.decoded(topic, raw).transforms:
            self._frames.add(transform, stamp_of(transform), static=topic.endswith("_static"))

    def _survey(self) -> None:
        """Read tf until it joins the odometry to every laser, or else turn to a topic."""
        bag, static = self._bag, [topic for topic in self._tf if topic.endswith("_static")]
        for topic, _, raw in bag.messages(static):
            self._take_transforms(topic, raw)
        unnamed = not (self._odometry_topic or self._origin)
        firsts = {topic: self._first(topic) for topic in bag.topics_of(_ODOMETRY) if unnamed}
        sources = [topic for topic, first in firsts.items() if not _is_absolute(topic, first)]
        origins = {frame_name(firsts[topic].header.frame_id) for topic in sources}
        self._moved = self._odometry_topic and self._frame_moved_by(self._odometry_topic)
        start, known = math.inf, 0
        for topic, now, raw in bag.messages(set(self._tf) - set(static)):
            self._take_transforms(topic, raw)
            start = min(start, now)
            if known < (known := len(self._frames.links)) and not self._join(origins):
                return
            if sources and now > start + _PATIENCE and not self._origin_above(origins):
                break
        if sources and not self._origin_above(origins):
            if len(sources) > 1:
                bag.refuse(
                    f"tf has no odometry; choose {' or '.join(sources)} with --odometry-topic"
                )
            self._odometry_topic, self._moved = sources[0], self._frame_moved_by(sources[0])
        if fault := self._join(origins):
            frames = ", ".join(self._frames.names()[:40])
            bag.refuse(f"{fault}. " + (f"Its frames are {frames}" if frames else "It has no tf"))

    def _frame_moved_by(self, topic: str) -> str:
        return frame_name(getattr(self._first(topic), "child_frame_id", ""))

    def _lineage(self) -> list[str]:
        """The laser's frame and those above it; or the robot's, if tf does not place the laser."""
        links = self._frames.links
        known = [self._lasers[0], self._base, *filter(_is_base, links)]
        return self._frames.lineage(next((n for n in known if n and n in links), self._lasers[0]))

    def _origin_above(self, origins: set[str]) -> str | None:
        """The nearest frame above the laser that odometry is counted from."""
        above = self._lineage()[1:]
        return next((name for name in above if name in origins or "odom" in name.lower()), None)

    def _join(self, origins: set[str]) -> str | None:
        """Find the links of the odometry and of each mounting, or say which are missing."""
        frames, line = self._frames, self._lineage()
        usual = [name for name in line if _is_base(name)]
        base = self._base or self._moved or (usual[-1] if usual else None)
        if self._odometry_topic:
            base = base or "base_link"
            start, self._odometry = self._moved or base, [(self._recorded, True)]
        elif start := self._origin or self._origin_above(origins) or "":
            base = base or line[max(line.index(start) - 1, 0) if start in line else 0]
            self._odometry = []
        else:
            return (
                "it has no odometry: no Odometry topic, and no frame called odom above the laser's "
                f"{self._lasers[0]!r}; name one with --odometry-topic or --odometry-frame"
            )
        if (route := frames.route(start, base)) is None or not (self._odometry or route):
            return f"tf does not lead from {start!r} to the robot's frame {base!r}"
        self._odometry += route
        self._mountings: list[Route] = []
        for laser in self._lasers:
            if (mounting := frames.route(base, laser)) is None and self._offset is None:
                return (
                    f"tf does not say where the laser's frame {laser!r} is on {base!r}; "
                    "give --sensor-offset"
                )
            self._mountings.append(mounting or [])
        return None


def _is_base(frame: str) -> bool:
    return frame.split("/")[-1] in ("base_link", "base_footprint")


def _is_absolute(topic: str, message: Any) -> bool:
    """A pose on the map is the answer, and no odometry."""
    return "truth" in topic or frame_name(message.header.frame_id).split("/")[-1] == "map"


def _scan_topics(bag: Bag, given: str | Sequence[str] | None) -> list[str]:
    if given:
        named = [given] if isinstance(given, str) else given
        return list(dict.fromkeys(bag.topic(topic, "scan", _SCAN) for topic in named))
    topics = bag.topics_of(_SCAN)
    if not topics:
        bag.refuse("it has no LaserScan messages")
    if len(topics) > 1:
        bag.refuse(f"it has several lasers; choose {' or '.join(topics)} with --scan-topic")
    return topics
