"""The points of a GPX file, as columns of text."""

from __future__ import annotations

import re
from xml.parsers import expat

_POINTS = ("trkpt", "rtept", "wpt")
_DETAILS = ("time", "ele", "speed", "course", "hdop")


def is_gpx(start: bytes) -> bool:
    text = start[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"<") and bool(re.search(rb"<(\w+:|!DOCTYPE )?gpx\b", text))


def track_columns(content: bytes) -> tuple[list[str], list[list[str]], list[int]]:
    """The names, cells and lines of the tracks' points; or else the routes', or the waypoints."""
    parser = expat.ParserCreate()
    points: dict[str, list[tuple[int, dict[str, str]]]] = {kind: [] for kind in _POINTS}
    path: list[str] = []
    tracks = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal tracks
        path.append(tag := tag.rpartition(":")[2])
        tracks += tag in ("trk", "rte")
        if tag in points:
            place = {name: attributes.get(name, "") for name in ("lat", "lon")}
            points[tag].append((parser.CurrentLineNumber, {"track": str(tracks), **place}))

    def text(piece: str) -> None:
        if len(path) > 1 and path[-2] in points and path[-1] in _DETAILS:
            point = points[path[-2]][-1][1]
            point[path[-1]] = point.get(path[-1], "") + piece

    def refuse_entity(*_: object) -> None:
        # A few lines of entities can expand to gigabytes, and GPX has no use for them.
        raise ValueError("it declares an XML entity")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: path.pop()
    parser.CharacterDataHandler, parser.EntityDeclHandler = text, refuse_entity
    try:
        parser.Parse(content.lstrip(), True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise ValueError(f"this GPX file is damaged: {error}") from None
    if not (found := next(filter(None, points.values()), None)):
        raise ValueError("this GPX file has no points")
    columns = {
        name: [point.get(name, "").strip() for _, point in found]
        for name in ("track", "time", "lat", "lon", *_DETAILS[1:])
    }
    if len(set(columns["track"])) == 1:
        del columns["track"]
    names = [name for name in columns if any(columns[name])]
    return names, [columns[name] for name in names], [line for line, _ in found]
