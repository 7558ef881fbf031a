"""`OccupancyMap`: a floor plan on a grid."""

from __future__ import annotations

import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arguments import Floats, real_array, real_number
from .._records import Record, Recordable
from .map_files import FREE, MAX_CELLS, OCCUPIED, UNKNOWN, read_map
from .poses import checked_pose


class OccupancyMap(Recordable, tag="OccupancyMap"):
    """A floor plan, with the conventions of a ROS occupancy grid. It never changes.

    Args:
        occupancy: (rows, columns) whole numbers: 0 is free, 100 is occupied and -1 is unknown.
            Those in between count as neither free nor occupied. Row 0 is the lowest. There are at
            most 50 million cells.
        resolution: the side of a cell, in metres.
        origin: the pose (x, y, yaw) of the lower left corner, in metres and radians.

    >>> floor = OccupancyMap.load("office.yaml")
    >>> floor.occupancy_at([[1.0, 2.5]])
    """

    def __init__(
        self, occupancy: ArrayLike, resolution: float, origin: ArrayLike = (0.0, 0.0, 0.0)
    ) -> None:
        given = np.asarray(occupancy)
        if given.dtype.kind not in "iuf":
            raise TypeError(
                f"occupancy must hold numbers (0 free, 100 occupied, -1 unknown), "
                f"not values of dtype {given.dtype}"
            )
        if given.ndim != 2 or not 1 <= given.size <= MAX_CELLS:
            raise ValueError(
                f"occupancy has shape {given.shape}; (rows, columns) is needed, "
                f"with 1 to {MAX_CELLS:,} cells"
            )
        valid = (given >= UNKNOWN) & (given <= OCCUPIED) & (given == np.round(given))
        if not valid.all():
            row, column = np.unravel_index(valid.argmin(), valid.shape)
            raise ValueError(
                f"occupancy[{row}, {column}] is {given[row, column]}; "
                "a whole number from 0 (free) to 100 (occupied), or -1 (unknown), is needed"
            )
        self._occupancy = given.astype(np.int8, order="C")
        self._occupancy.flags.writeable = False
        self._resolution = real_number("resolution", resolution, 1e-6, 1e6)
        self._origin = checked_pose("origin", origin)
        #: What messages call it.
        self._name = "the map"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a ROS map_server map: a YAML file, and the PGM or PNG image that it names."""
        parts = read_map(path)
        try:
            loaded = cls(*parts)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        loaded._name = f"the map {path}"
        return loaded

    @property
    def occupancy(self) -> NDArray[np.int8]:
        """(rows, columns), read-only."""
        return self._occupancy.view()

    @property
    def free(self) -> NDArray[np.bool_]:
        """(rows, columns)."""
        return np.asarray(self._occupancy == FREE)

    @property
    def occupied(self) -> NDArray[np.bool_]:
        """(rows, columns)."""
        return np.asarray(self._occupancy == OCCUPIED)

    @property
    def resolution(self) -> float:
        return self._resolution

    @property
    def origin(self) -> Floats:
        return self._origin.copy()

    def occupancy_at(self, points: ArrayLike) -> NDArray[np.int8]:
        """The occupancy at `points` (..., 2), in metres; -1 outside the map."""
        given = real_array("points", points)
        if given.shape[-1:] != (2,):
            raise ValueError(f"points has shape {given.shape}; (..., 2) is needed")
        with np.errstate(invalid="ignore", over="ignore"):
            column, row = self._to_cells(given[..., 0], given[..., 1])
        inside = self._holds(column, row)
        cells = tuple(np.where(inside, index, 0).astype(np.intp) for index in (row, column))
        return np.where(inside, self._occupancy[cells], np.int8(UNKNOWN))

    def __repr__(self) -> str:
        rows, columns = self._occupancy.shape
        return (
            f"<OccupancyMap: {columns} by {rows} cells of {self._resolution:g} m; "
            f"{self._free_area():,.0f} m² free>"
        )

    def _free_area(self) -> float:
        return float(self.free.sum()) * self._resolution**2

    def _holds(self, column: Any, row: Any) -> Any:
        rows, columns = self._occupancy.shape
        return (column >= 0) & (column < columns) & (row >= 0) & (row < rows)

    def _to_cells(self, x: Any, y: Any) -> tuple[Any, Any]:
        """(column, row), with fractions. Works inside and outside a model."""
        (left, bottom, yaw), size = self._origin, self._resolution
        cos, sin, dx, dy = np.cos(yaw) / size, np.sin(yaw) / size, x - left, y - bottom
        return cos * dx + sin * dy, cos * dy - sin * dx

    def _to_record(self) -> Record:
        # Shifted, since a checkpoint has no signed bytes.
        cells = (self._occupancy + 1).astype(np.uint8)
        return {"cells": cells, "resolution": self._resolution, "origin": self._origin}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(record["cells"].astype(np.int16) - 1, record["resolution"], record["origin"])
