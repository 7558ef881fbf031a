"""The yardsticks: repeating the last value, and repeating the last cycle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats

#: How many cycles back a value is sought, before the last value has to do.
_CYCLES = 4


def repeated(
    y: Floats, origins: NDArray[np.intp], positions: Floats | None = None, period: int = 0
) -> tuple[Floats, Floats]:
    """Forecasts (R, m) of the last R rows, each from the rows before its origin.

    The second result is the number of rows or of cycles that each forecast reaches over.
    """
    rows = np.arange(len(y) - len(origins), len(y))
    latest = np.maximum.accumulate(np.where(np.isnan(y), -1, np.arange(len(y))[:, None]))
    sources = np.where(origins[:, None] > 0, latest[origins - 1], -1)
    values = np.where(sources < 0, np.nan, np.take_along_axis(y, sources, axis=0))
    if not period or positions is None:
        return values, (rows[:, None] - sources).astype(float)
    least = np.maximum(np.ceil((positions[rows] - positions[origins - 1]) / period), 1)
    reach = np.ones(values.shape)
    for back in least + np.arange(_CYCLES)[::-1, None]:
        wanted = positions[rows] - back * period
        near = np.minimum(np.searchsorted(positions, wanted - 0.5), origins - 1)
        found = (np.abs(positions[near] - wanted) <= 0.5)[:, None] & ~np.isnan(y[near])
        values, reach = np.where(found, y[near], values), np.where(found, back[:, None], reach)
    return values, reach


def usual_period(periods: Sequence[float]) -> int:
    """The longest whole one, such as the week of hourly rows; else the shortest, rounded."""
    whole = [period for period in periods if period % 1 == 0]
    return round(max(whole) if whole else min(periods, default=0))
