"""Knowing nothing of the robot's place, inside a model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..distributions import Uniform
from ..model import Step
from ..trace import lookup


def draw_from_cells(cells: NDArray[np.bool_], step: Step) -> tuple[Any, Any]:
    """A point (column, row), counted in cells, that is uniform over the cells marked true."""
    rows, columns = np.nonzero(cells)
    chosen = step.draw(Uniform(0, len(rows)))
    across, up = step.draw(Uniform([0, 0], [1, 1]))
    return lookup(columns, chosen) + across, lookup(rows, chosen) + up
