"""A belief as a checkpoint holds it: what it was computed from, and not its values."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats, real_array
from .._core import StepFailure
from .._records import Record
from .belief import Before, Belief, Prediction
from .grid import Grid
from .recursion import Recursion
from .scouts import N_STRAYS, Draws


def belief_record(belief: Belief) -> Record:
    row, before = belief.prediction.row, belief.prediction.before
    updates = np.reshape(belief.updates, (-1, len(row)))
    record: Record = {"row": row, "updates": updates, "box": _box(belief.grid), "before": None}
    if before:
        record["before"] = {
            "box": _box(before.grid),
            "masses": before.masses,
            "doubts": before.doubts,
            "strays": _padded(before.strays),
        }
    return record


def recorded_belief(record: Record, recursion: Recursion) -> Belief:
    laws, shape, fence = recursion.laws, recursion.shape, recursion.fence
    layout = laws.model.layout

    def grid_of(part: Record) -> Grid:
        box = _array(part, "box")
        if box.shape == (2, len(shape)) and np.isfinite(box).all():
            if (box[0] == box[1]).all():
                return Grid(box[0], box[1], (1,) * len(shape), layout.angles)
            if (box[0] < box[1]).all():
                return fence or Grid(box[0], box[1], shape, layout.angles)
        raise ValueError("the saved box does not fit the model")

    row, updates, grid = _array(record, "row"), _array(record, "updates"), grid_of(record)
    if row.shape != (layout.row_len,) or updates.shape[1:] != row.shape:
        raise ValueError("the saved rows do not fit the model")
    before = None
    if (part := record["before"]) is not None:
        arrays = _array(part, "masses"), _array(part, "doubts")
        before = Before(grid_of(part), *arrays, _strays(part, len(shape)))
        size = (math.prod(before.grid.shape),)
        sound = all(shares.shape == size and (shares >= 0).all() for shares in arrays)
        if not sound or not abs(before.masses.sum() - 1) < 1e-9:
            raise ValueError("the saved masses are not a distribution on the grid")
    try:
        belief = Belief.on(grid, Prediction(laws, row, before), tuple(updates), grid is fence)
    except StepFailure as failure:
        raise ValueError(f"the saved grid does not fit the model: {failure.args[-1]}") from None
    if belief.is_empty:
        raise ValueError("the saved grid holds no mass")
    return belief


def _padded(strays: Draws) -> Floats:
    """To one size, so that the file does not grow with time. The last row has the log-weights."""
    table = np.full((len(strays.points) + 1, N_STRAYS), -np.inf)
    table[:, : len(strays.logs)] = np.vstack(strays)
    return table


def _strays(record: Record, n: int) -> Draws:
    table = _array(record, "strays")
    if table.shape == (n + 1, N_STRAYS):
        table = table.compress(table[-1] != -np.inf, axis=1)
        if np.isfinite(table).all():
            return Draws(table[:-1], table[-1])
    raise ValueError("the saved strays do not fit the model")


def _box(grid: Grid) -> Floats:
    return np.array([grid.low, grid.high])


def _array(record: Record, name: str) -> Floats:
    return real_array(f"the saved {name}", record[name]).copy()
