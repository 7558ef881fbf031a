"""Landmarks by name, and the files that list them and their sightings."""

from __future__ import annotations

import csv
import reprlib
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats, real_array, real_number
from .._records import Record
from .reading import numbered_lines


class Landmarks:
    def __init__(self, given: Any) -> None:
        names = list(given) if isinstance(given, Mapping) else None
        listed = list(given.values()) if names is not None else [] if given is None else given
        places = real_array("landmarks", listed).copy()
        if places.shape == (0,):
            places = places.reshape(0, 2)
        if places.ndim != 2 or places.shape[1] != 2:
            raise ValueError(f"landmarks has shape {places.shape}; an (x, y) for each is needed")
        self._places: dict[Hashable, Floats] = {}
        for name, place in zip(names or range(len(places)), places, strict=True):
            plain = name.item() if isinstance(name, np.generic) else name
            if not isinstance(plain, str | int | float):
                raise TypeError(f"a landmark's name must be a string or a number, not {name!r}")
            if not (abs(place) < 1e12).all():
                raise ValueError(f"landmark {plain!r} is at {place.tolist()}; it must be finite")
            self._places[plain] = place

    def __len__(self) -> int:
        return len(self._places)

    def located(self, sightings: Iterable[Any]) -> Floats:
        """A row of (x, y, range, bearing) for each sighting. NaN stays, and means missing."""
        rows = []
        for sighting in sightings:
            try:
                name, *measured = sighting
                known, (distance, bearing) = name in self._places, measured
            except (TypeError, ValueError):
                raise ValueError(
                    f"each of sightings must be (name, range, bearing), not {sighting!r}"
                ) from None
            if not known:
                raise ValueError(f"sightings names {name!r}, which is not among the landmarks")
            for what, value, least in (("range", distance, 0), ("bearing", bearing, -1e9)):
                if value == value:
                    real_number(f"the {what} of landmark {name!r}", value, least, 1e9)
            rows.append([*self._places[name], distance, bearing])
        return np.array(rows, dtype=float).reshape(-1, 4)

    def to_record(self) -> Record:
        return {"names": list(self._places), "places": np.array(list(self._places.values()))}

    @staticmethod
    def places_from(record: Record) -> dict[Hashable, Floats]:
        return dict(zip(record["names"], record["places"], strict=True))


def read_landmarks(path: Path) -> dict[Hashable, Floats]:
    """From a CSV file of name, x, y."""
    places: dict[Hashable, Floats] = {}
    for number, name, place in _rows(path, ("name", "x", "y")):
        if places.setdefault(name, place) is not place:
            raise ValueError(f"{path}, line {number}: the landmark {name!r} is given twice")
    return places


def read_sightings(path: Path, names: Container[Hashable]) -> list[tuple[float, str, float, float]]:
    """From a CSV file of time, name, range, bearing; in the order of time."""
    sightings = []
    for number, name, values in _rows(path, ("time", "name", "range", "bearing")):
        if name not in names:
            raise ValueError(f"{path}, line {number}: {name!r} is not among the landmarks")
        time, distance, bearing = values.tolist()
        sightings.append((time, name, distance, bearing))
    return sorted(sightings)


def _rows(path: Path, columns: tuple[str, ...]) -> Iterator[tuple[int, str, Floats]]:
    """Each line's number, name and other columns. The first line names the columns."""
    header: list[str] = []
    for number, line in numbered_lines(path, 2**28, "a table of landmarks or sightings"):
        if line.startswith("#") or not line.strip(",;\t \r\n"):
            continue
        if not header:
            delimiter = max(",;\t", key=line.count)
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
        if not header:
            header = [cell.lower() for cell in cells]
            if not set(columns) <= set(header):
                raise ValueError(
                    f"{path}, line {number}: the header must name {', '.join(columns)}"
                )
            continue
        row = dict(zip(header, cells, strict=False))
        try:
            name, values = row["name"], np.array([float(row[c]) for c in columns if c != "name"])
        except (KeyError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all() or any(cells[len(header) :]):
            raise ValueError(
                f"{path}, line {number}: a name and finite numbers with decimal points are needed "
                f"for {', '.join(columns)}, not {reprlib.repr(line.strip())}"
            )
        yield number, name, values
    if not header:
        raise ValueError(f"{path} is empty")
