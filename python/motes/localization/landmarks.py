"""Landmarks by name."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from .._arguments import Floats, real_array, real_number
from .._records import Record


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
