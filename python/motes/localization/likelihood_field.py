"""The likelihood-field laser model: a beam is judged by how far from a wall it ends."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._memory import require_memory
from ..trace import lookup
from .occupancy import OccupancyMap

#: The likelihood of a beam that ends far from every wall, where one that ends on a wall has 1.
_STRAY = 0.1


class LikelihoodField:
    """A beam's log-likelihood, times `weight`, for each cell that it can end in."""

    def __init__(self, floor: OccupancyMap, range_std: float, weight: float) -> None:
        from scipy import ndimage

        self._floor, self._weight, occupied = floor, weight, floor.occupied
        # In cells, and widened by the rounding to a cell.
        std = math.hypot(range_std / floor.resolution, 12**-0.5)
        # A beam that ends beyond the field reads its rim, which must be far from every wall.
        self._margin = margin = math.ceil(5 * std)
        cells = math.prod(side + 2 * margin for side in occupied.shape)
        require_memory(48 * cells, f"{floor._name}, with range_std={range_std:g},")
        # No beam ends deep inside a thick wall.
        faces = occupied & ~ndimage.binary_erosion(occupied)
        self._scores = self.score_at(ndimage.distance_transform_edt(~np.pad(faces, margin)) / std)

    def score_at(self, deviations: Any) -> Any:
        """Of a beam that ends this many standard deviations from a wall."""
        hit = np.exp(-0.5 * np.minimum(deviations, 30) ** 2)
        return self._weight * np.log((1 - _STRAY) * hit + _STRAY)

    def score(self, sensor: Any, ranges: Any, angles: Any) -> Any:
        """Of each beam, from the sensor's pose. Works inside and outside a model."""
        floor, margin = self._floor, self._margin
        column, row = floor._to_cells(sensor[0], sensor[1])
        # Turned by the map's yaw here, where it costs once a row and not once a particle.
        reach, turned = ranges / floor.resolution, angles - floor.origin[2]
        ahead, left = reach * np.cos(turned), reach * np.sin(turned)
        cos, sin = np.cos(sensor[2]), np.sin(sensor[2])
        rows = (row + margin) + sin * ahead + cos * left
        columns = (column + margin) + cos * ahead + sin * -left
        return lookup(self._scores, rows, columns)
