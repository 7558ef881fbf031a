"""Which of several series are alike enough to share the parameters of a ready model."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from ..batch.series import Series
from .patterns import find_cycle

#: Two series share their noise if their typical changes are within this factor of the first's.
_ALIKE = 1.4
#: Fewer values than this say too little of their scale, and join whichever is nearest.
_FEWEST = 5


def cohorts(many: Sequence[Series], *, by_cycle: bool = True) -> list[list[int]]:
    """The series' indices, in sets that have about the same scale and the same cycle."""
    if len(many) == 1:
        return [[0]]
    found: list[tuple[Floats, float, list[int]]] = []
    order = sorted(range(len(many)), key=lambda index: -len(many[index].seen))
    for index in order:
        series = many[index]
        scale, short = _log_scale(series), len(series.seen) < _FEWEST
        period = _log_period(series) if by_cycle and not short else -math.inf
        distances = [
            np.abs(scale - other).max()
            if short or math.isclose(period, own, abs_tol=0.03)
            else np.inf
            for other, own, _ in found
        ]
        if found and (short or min(distances) < math.log(_ALIKE)):
            found[int(np.argmin(distances))][2].append(index)
        else:
            found.append((scale, period, [index]))
    return sorted(sorted(members) for _, _, members in found)


def _log_scale(series: Series) -> Floats:
    changes = [np.abs(np.diff(column[~np.isnan(column)])) for column in series.y.T]
    return np.log([max(own.mean() if own.size else 0.0, 1e-300) for own in changes])


def _log_period(series: Series) -> float:
    columns = (series.column(index) for index in range(series.y.shape[1]))
    varied = [it for it in columns if len(it.seen) >= _FEWEST and np.ptp(it.y[it.seen])]
    cycles = [cycle for column in varied if (cycle := find_cycle([column]))]
    return math.log(max(cycles, key=lambda cycle: cycle[2])[0]) if cycles else -math.inf
