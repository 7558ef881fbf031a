"""A long cycle's recent rows themselves, which keep the fine shape that its few waves miss."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats

#: The weight of a cycle over that of the next, and how many are averaged.
_FADING, _CYCLES = 0.6, 8


def profile(y: Floats, positions: Floats, origins: NDArray[np.intp], period: float) -> Floats:
    """For each of the last rows, a weighted mean of those whole periods before it.

    Only rows before its entry of `origins` count. It is NaN where fewer than two have a value.
    """
    own = positions[len(y) - len(origins) :]
    nearest = np.maximum(np.ceil((own - positions[origins - 1]) / period), 1)
    wanted = own - (nearest + np.arange(_CYCLES)[:, None]) * period
    rows = np.minimum(np.searchsorted(positions, wanted - 0.25), origins - 1)
    found = (np.abs(positions[rows] - wanted) <= 0.25) & ~np.isnan(y[rows])
    weights = found * _FADING ** np.arange(_CYCLES)[:, None]
    totals = np.where(found.sum(axis=0) > 1, weights.sum(axis=0), np.nan)
    return np.asarray((weights * np.nan_to_num(y[rows])).sum(axis=0) / totals)
