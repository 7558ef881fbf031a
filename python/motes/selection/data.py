"""The criteria on the data themselves: gaps, outliers, uneven sampling and constant columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..batch.series import Series, typical_step
from ..fitting.outliers import find_outliers
from ..forecasting.timeline import Timeline


@dataclass(frozen=True)
class DataCriteria:
    """What is known of the data before any filter runs.

    Attributes:
        series, rows, columns: the sizes; `rows` is over all series.
        missing: the number of missing values.
        longest_gap: the most rows in succession that one column is missing.
        outliers: the number of values that leap away from both of their neighbours.
        uneven: whether the time between rows varies by more than 1%.
        shortest_step, typical_step, longest_step: of the time between rows.
        repeated_times: the number of rows that have the time of the row before.
        constant_columns: those with one value throughout, or with none.
        notes: whatever of this deserves attention, in plain sentences.
    """

    series: int
    rows: int
    columns: int
    missing: int
    longest_gap: int
    outliers: int
    uneven: bool
    shortest_step: float
    typical_step: float
    longest_step: float
    repeated_times: int
    constant_columns: tuple[int, ...]
    notes: tuple[str, ...]


def inspect(
    many: Sequence[Series], angles: Sequence[int], timelines: Sequence[Timeline]
) -> DataCriteria:
    """The timelines are of each series' last rows."""
    y = np.concatenate([series.y for series in many])
    steps = np.concatenate([np.diff(series.t) for series in many])
    missing, repeated, step = int(np.isnan(y).sum()), int((steps == 0).sum()), typical_step(many)
    gap = max(_longest(np.isnan(column)) for series in many for column in series.y.T)
    outlying = find_outliers(many, angles)
    uneven = bool(np.ptp(steps) > 0.01 * step)
    constant = tuple(np.flatnonzero(~varies(many)).tolist())
    notes = []
    if missing:
        notes.append(
            f"{missing:,} of {y.size:,} values {'is' if missing == 1 else 'are'} missing; the "
            f"longest gap is {counted(gap, 'row')}. The filters predict across gaps."
        )
    if outlying:
        key, row = outlying[0]
        place = f"row {row}" + (f" of series {key}" if len(many) > 1 else "")
        notes.append(
            f"{counted(len(outlying), 'value')} far from both neighbours may be "
            f"{'an outlier' if len(outlying) == 1 else 'outliers'}, starting at {place} "
            "(counting from 0). They are scored like any other value."
        )
    # Months and working days are even enough.
    if uneven and any(np.ptp(np.diff(it.positions)) > 0 for it in timelines):
        unit = " seconds" if many[0].times is not None and many[0].times.dtype.kind == "M" else ""
        notes.append(
            f"The sampling is uneven: rows are from {steps.min():,.7g} to {steps.max():,.7g}{unit} "
            f"apart, and typically {step:,.7g}."
        )
    if repeated:
        notes.append(f"The time of the row before is repeated in {counted(repeated, 'row')}.")
    notes += [
        f"Column {index} (counting from 0) never changes, so it is not scored."
        for index in constant
    ]
    return DataCriteria(
        series=len(many),
        rows=len(y),
        columns=y.shape[1],
        missing=missing,
        longest_gap=gap,
        outliers=len(outlying),
        uneven=uneven,
        shortest_step=float(steps.min()),
        typical_step=step,
        longest_step=float(steps.max()),
        repeated_times=repeated,
        constant_columns=constant,
        notes=tuple(notes),
    )


def varies(many: Sequence[Series]) -> NDArray[np.bool_]:
    """For each column, whether it has two different values."""
    y = np.concatenate([series.y for series in many])
    return np.asarray(np.fmax.reduce(y, initial=-np.inf) > np.fmin.reduce(y, initial=np.inf))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _longest(flags: NDArray[np.bool_]) -> int:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
