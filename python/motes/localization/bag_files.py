"""Opening a ROS 1 or ROS 2 bag through `rosbags`, and wording what is wrong with one."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, Self

_ROS1 = b"#ROSBAG V"
#: How the files of ROS 2 begin, by the suffix that `rosbags` knows them by.
_ROS2 = {".db3": b"SQLite format 3", ".mcap": b"\x89MCAP"}
TRANSFORMS = "tf2_msgs/msg/TFMessage"
#: Before 2013 the same message had another name.
_RENAMED = {"tf/msg/tfMessage": TRANSFORMS}
_MOST_LISTED = 40


def is_bag(path: str | os.PathLike[str]) -> bool:
    """By its name, or else by how it begins."""
    path = Path(path)
    if path.is_dir() or path.name == "metadata.yaml" or path.suffix.lower() in (".bag", *_ROS2):
        return True
    # A pipe must not be read here, or the log's reader would miss its start.
    return path.is_file() and _head(path).startswith((_ROS1, *_ROS2.values()))


class Bag:
    """An open bag. Only the standard messages that are asked for are decoded.

    Attributes:
        types, counts: of the messages of each topic that has any.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        source = self._source(Path(path))
        self._ros1 = source.is_file() and _head(source).startswith(_ROS1)
        from rosbags import rosbag1, rosbag2

        try:
            self._reader = (rosbag1.Reader if self._ros1 else rosbag2.Reader)(source)
            self._reader.open()
        except (MemoryError, PermissionError):
            raise
        except Exception as error:
            # The readers report damage as many kinds of exception.
            self.types = _listed_in_metadata(source)
            remedy = "rosbag reindex" if self._ros1 else "ros2 bag reindex, or mcap recover,"
            self.refuse(
                f"it is damaged or cut short ({_said(error)}); {remedy} may rescue a recording "
                "that was interrupted"
            )
        for connection in self._reader.connections:
            if connection.msgcount:
                self.types[connection.topic] = _RENAMED.get(connection.msgtype, connection.msgtype)
                self.counts[connection.topic] += connection.msgcount

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()

    def topics_of(self, *types: str) -> list[str]:
        return sorted(topic for topic, kind in self.types.items() if kind in types)

    def topic(self, given: str, what: str, *types: str) -> str:
        """The topic that the user named, with or without its first slash."""
        named = [topic for topic in self.types if topic.lstrip("/") == given.lstrip("/")]
        if not named:
            self.refuse(f"it has no messages on the {what} topic {given}")
        if self.types[named[0]] not in types:
            needed = " or ".join(map(_short, types))
            self.refuse(
                f"the {what} topic {given} holds {_short(self.types[named[0]])}, not {needed}"
            )
        return named[0]

    def messages(self, topics: Iterable[str]) -> Iterator[tuple[str, float, bytes]]:
        """The topic, the time of recording and the bytes of each, in that time's order."""
        wanted, count = set(topics), 0
        connections = [each for each in self._reader.connections if each.topic in wanted]
        try:
            # No connections would mean all of them.
            for connection, time, raw in self._reader.messages(connections) if connections else ():
                count += 1
                yield connection.topic, time * 1e-9, bytes(raw)
        except MemoryError:
            raise
        except Exception as error:
            self.refuse(f"it is damaged after {count:,} messages were read ({_said(error)})")

    def decoded(self, topic: str, raw: bytes) -> Any:
        store = _typestore(self._ros1)
        try:
            return (store.deserialize_ros1 if self._ros1 else store.deserialize_cdr)(
                raw, self.types[topic]
            )
        except Exception as error:
            self.refuse(f"a message on {topic} is damaged ({_said(error)})")

    def refuse(self, cause: str) -> NoReturn:
        # Standard types come first, since a long list is cut short.
        order = sorted(self.types, key=lambda t: (not self.types[t].startswith(_STANDARD), t))
        listed = [f"{topic} ({_short(self.types[topic])})" for topic in order[:_MOST_LISTED]]
        if len(order) > _MOST_LISTED:
            listed.append(f"and {len(order) - _MOST_LISTED} more")
        topics = f"Its topics are {', '.join(listed)}" if listed else "No topic can be read from it"
        raise ValueError(f"{self.path}: {cause}. {topics}") from None

    def _source(self, path: Path) -> Path:
        """What `rosbags` is to open."""
        if path.name == "metadata.yaml" and path.is_file():
            return path.parent
        if path.is_dir():
            if (path / "metadata.yaml").is_file():
                return path
            # A recorder that is killed leaves no metadata.yaml, but its one file is enough.
            files = sorted(file for file in path.iterdir() if file.suffix in (".bag", *_ROS2))
            if len(files) != 1:
                choice = f"; name one of its {len(files)} bag files" if files else ""
                raise ValueError(f"{path} is a folder without a bag's metadata.yaml{choice}")
            path = files[0]
        head = _head(path)
        for suffix, start in _ROS2.items():
            if head.startswith(start) and path.suffix != suffix:
                raise ValueError(f"{path} is a ROS 2 bag, whose name must end in {suffix}")
        if not head.startswith((_ROS1, *_ROS2.values())):
            cause = "it does not begin as a .bag, .db3 or .mcap file does"
            if head.startswith(b"version https://git-lfs"):
                cause = "it is a Git LFS pointer; git lfs pull fetches the bag"
            raise ValueError(f"{path} is not a ROS bag: {cause if head else 'it is empty'}")
        return path


_STANDARD = ("sensor_msgs/msg/LaserScan", "nav_msgs/msg/Odometry", "tf", "geometry_msgs/msg/Pose")


def stamp_of(message: Any) -> float:
    """In seconds."""
    return float(message.header.stamp.sec + message.header.stamp.nanosec / 1e9)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _short(kind: str) -> str:
    return kind.rpartition("/")[2]


def _said(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__


def _listed_in_metadata(folder: Path) -> dict[str, str]:
    """The topics of a ROS 2 bag whose messages cannot be read, if those can."""
    import yaml

    with suppress(OSError, ValueError, TypeError, LookupError, yaml.YAMLError):
        about = yaml.safe_load((folder / "metadata.yaml").read_bytes())
        topics = about["rosbag2_bagfile_information"]["topics_with_message_count"]
        return {str(t["topic_metadata"]["name"]): str(t["topic_metadata"]["type"]) for t in topics}
    return {}


@cache
def _typestore(ros1: bool) -> Any:
    """The messages used here have been the same in every release of each ROS."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if TRANSFORMS not in store.types:
        store.register(
            get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS)
        )
    return store
