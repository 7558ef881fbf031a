"""The tree of coordinate frames that ROS calls tf, with a short history of each link."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arguments import Floats

#: A link remembers this many seconds. A stamp further back means that the clock restarted.
_MEMORY = 60.0
#: It also remembers no more samples than this, in case the stamps stand still.
_MOST_SAMPLES = 100_000
#: A link holds for this many seconds beyond the ends of its history; longer if at rest there.
_HOLDS, _HOLDS_AT_REST = 0.25, 2.0

#: (x, y, z) and a quaternion (x, y, z, w).
Placement = tuple[float, ...]


def frame_name(given: str) -> str:
    """ROS 1 wrote the same frame with and without a slash."""
    return given.lstrip("/")


def placement_of(message: Any) -> Placement | None:
    """Of a transform or a pose, however it is wrapped. None if it is not finite, or no rotation."""
    while inner := getattr(message, "pose", None) or getattr(message, "transform", None):
        message = inner
    if hasattr(message, "position"):
        at, turn = message.position, message.orientation
    else:
        at, turn = message.translation, message.rotation
    place, quaternion = (at.x, at.y, at.z), (turn.x, turn.y, turn.z, turn.w)
    if not (math.hypot(*place) < 1e12 and 0.5 < (size := math.hypot(*quaternion)) < 2):
        return None
    return (*place, *(part / size for part in quaternion))


def as_matrix(placement: Placement) -> Floats:
    """(4, 4). The quaternion need not have unit length."""
    ahead, left, up, x, y, z, w = placement
    s = 2 / (x * x + y * y + z * z + w * w)
    return np.array(
        [
            [1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w), ahead],
            [s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w), left],
            [s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y), up],
            [0, 0, 0, 1],
        ]
    )


def planar(matrix: Floats) -> Floats:
    """(x, y, heading), as seen from above."""
    return np.array([matrix[0, 3], matrix[1, 3], math.atan2(matrix[1, 0], matrix[0, 0])])


@dataclass
class Link:
    """Where a frame has been in its parent. A static link has one sample, which always holds."""

    parent: str
    static: bool = False
    stamps: list[float] = field(default_factory=list)
    placements: list[Placement] = field(default_factory=list)

    def add(self, stamp: float, placement: Placement) -> None:
        stamps, placements = self.stamps, self.placements
        if stamps and (self.static or stamp < stamps[-1] - _MEMORY):
            del stamps[:], placements[:]
        place = bisect.bisect(stamps, stamp)
        stamps.insert(place, stamp)
        placements.insert(place, placement)
        if stamps[0] < stamp - 2 * _MEMORY or len(stamps) > _MOST_SAMPLES:
            old = max(bisect.bisect(stamps, stamp - _MEMORY) - 1, len(stamps) - _MOST_SAMPLES // 2)
            del stamps[:old], placements[:old]

    def has_reached(self, time: float) -> bool:
        """Whether waiting for more samples would change nothing about `time`."""
        stamps = self.stamps
        return self.static or (bool(stamps) and stamps[-1] >= max(time, stamps[0] + _HOLDS))

    def misses_by(self, time: float) -> float:
        """How far `time` lies outside the history, in seconds; zero if its end can stand for it."""
        if not self.stamps:
            return math.inf
        edge = min(max(time, self.stamps[0]), self.stamps[-1])
        if self.static or (lag := abs(time - edge)) <= _HOLDS:
            return 0.0
        motion = abs(self.at(edge) - self.at(edge + math.copysign(_HOLDS, edge - time))).max()
        return 0.0 if lag <= _HOLDS_AT_REST and motion < 0.002 else lag

    def at(self, time: float) -> Floats:
        """Interpolated within the history, and held beyond its ends."""
        after = bisect.bisect(self.stamps, time)
        if after in (0, len(self.stamps)):
            return as_matrix(self.placements[after - 1 if after else 0])
        start, end = self.stamps[after - 1 : after + 1]
        one, two = self.placements[after - 1 : after + 1]
        return as_matrix(_between(one, two, (time - start) / (end - start)))


def _between(one: Placement, two: Placement, share: float) -> Placement:
    """Along the straight line, and by the shorter way round at an even rate."""
    cosine = sum(a * b for a, b in zip(one[3:], two[3:], strict=True))
    arc = math.acos(min(abs(cosine), 1.0)) + 1e-9
    first, second = (math.sin(part * arc) / math.sin(arc) for part in (1 - share, share))
    second = math.copysign(second, cosine)
    return (
        *(a + share * (b - a) for a, b in zip(one[:3], two[:3], strict=True)),
        *(first * a + second * b for a, b in zip(one[3:], two[3:], strict=True)),
    )


#: The links from one frame to another, each with whether it is walked from parent to child.
Route = list[tuple[Link, bool]]


class Frames:
    def __init__(self) -> None:
        #: By the child's name.
        self.links: dict[str, Link] = {}

    def add(self, transform: Any, stamp: float, *, static: bool) -> None:
        """A frame keeps the first parent that it is given."""
        parent, child = map(frame_name, (transform.header.frame_id, transform.child_frame_id))
        if parent != child and (placement := placement_of(transform)):
            link = self.links.get(child) or self.links.setdefault(child, Link(parent, static))
            if link.parent == parent:
                link.add(stamp, placement)

    def lineage(self, frame: str) -> list[str]:
        """`frame`, its parent, and so on up to the root."""
        line = [frame]
        while (link := self.links.get(line[-1])) and link.parent not in line:
            line.append(link.parent)
        return line

    def names(self) -> list[str]:
        return sorted({*self.links, *(link.parent for link in self.links.values())})

    def route(self, start: str, end: str) -> Route | None:
        up, down = self.lineage(start), self.lineage(end)
        if (meeting := next((frame for frame in up if frame in down), None)) is None:
            return None
        rising = [(self.links[frame], False) for frame in up[: up.index(meeting)]]
        return rising + [(self.links[frame], True) for frame in down[: down.index(meeting)][::-1]]


def along(route: Route, time: float) -> Floats:
    """Where the route's last frame is in its first, as a matrix."""
    matrix = np.eye(4)
    for link, downward in route:
        matrix = matrix @ (link.at(time) if downward else np.linalg.inv(link.at(time)))
    return matrix
