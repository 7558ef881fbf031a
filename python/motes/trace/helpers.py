"""Public functions that serve plain numbers and traced values alike."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from motes.trace.array import Exprs, TracedArray, adopt, each, is_traced, plain, unmasked
from motes.trace.context import current, refuse
from motes.trace.expr import apply, snapshot, table_node
from motes.trace.operations import read_grid, wrap


def _unpack(result: Exprs) -> Any:
    return adopt(result) if result.ndim else result.item()


def _plain_result(result: Any) -> Any:
    """Inside a model, an array of constants must be able to meet traced values."""
    return TracedArray(result) if current.get() and np.ndim(result) else result


def _real(value: Any, name: str) -> Any:
    array = unmasked(plain(value))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    return array


def wrap_angle(angle: Any) -> Any:
    """Bring angles in radians into (-pi, pi]. Works inside and outside a model.

    Args:
        angle: a number or an array of any shape.

    Example:
        >>> float(wrap_angle(1.5 * np.pi) / np.pi)
        -0.5
    """
    if is_traced(angle):
        return _unpack(each(partial(apply, "wrap"), angle))
    return _plain_result(wrap(_real(angle, "angle").astype(float)))


def lookup(grid: Any, row: Any, column: Any = None) -> Any:
    """Read the cell of a constant table or map that holds a position.

    Positions are counted in cells and rounded down. One beyond an edge reads the nearest cell,
    and NaN or a masked cell reads NaN. Works inside and outside a model.

    Args:
        grid: (rows, columns), or (rows,) when `column` is left out.
        row, column: numbers, or arrays that broadcast together.

    Returns:
        Floats, in the shape of the positions.

    Example:
        >>> float(lookup([[1, 2], [3, 4]], 1.7, -5.0))
        3.0
    """
    if is_traced(grid):
        raise refuse("motes.lookup needs a constant grid", "index it, as in grid[i.astype(int)]")
    table = _real(grid, "grid")
    axes = 1 if column is None else 2
    if table.ndim != axes or table.size == 0:
        raise ValueError(
            f"grid must be a non-empty {axes}-D array to go with "
            f"{'one index' if axes == 1 else 'a row and a column'}, got shape {table.shape}"
        )
    if column is None:
        table, row, column = table[None, :], 0.0, row
    if is_traced((row, column)):
        copy = snapshot(table)
        return _unpack(each(lambda i, j: table_node("grid", copy, (i, j)), row, column))
    row, column = _real(row, "row").astype(float), _real(column, "column").astype(float)
    return _plain_result(read_grid(table, row, column))
