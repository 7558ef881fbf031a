"""Values that are far from both their neighbours."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..batch.series import Series
from ..trace import wrap_angle

#: In robust standard deviations. A Gaussian passes it twice in a billion rows.
_OUTLYING = 6.0
_MAD_TO_STD = 1.4826


def find_outliers(many: Sequence[Series], angles: Sequence[int] = ()) -> list[tuple[Hashable, int]]:
    """The series and the row of each."""
    return [
        (series.key, int(row))
        for series in many
        for index, column in enumerate(series.y.T)
        for row in _spikes(column, series.t, index in angles)
    ]


def _spikes(column: Floats, t: Floats, is_angle: bool) -> NDArray[np.intp]:
    """Rows where the series leaps one way and straight back. A step or a trend does not."""
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) < 8:
        return rows[:0]
    changes = wrap_angle(np.diff(column[rows])) if is_angle else np.diff(column[rows])
    spans = np.diff(t[rows])
    # More can happen over a longer step.
    changes /= np.maximum(spans / (np.median(spans) or np.inf), 1.0)
    changes -= np.median(changes)
    if not (sizes := np.abs(changes[changes != 0])).size:
        return rows[:0]
    # Both changes are measured against the noise of one value, which each holds twice.
    limit = _OUTLYING * _MAD_TO_STD * np.median(sizes) / np.sqrt(2)
    leaps = np.sign(changes) * (np.abs(changes) > limit)
    return np.asarray(rows[1:-1][leaps[:-1] * leaps[1:] < 0])
