"""`Clock`: where a filter stands, and what that says about the time of its next row."""

from __future__ import annotations

import math
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, real_array, real_number, whole_number
from .._records import Record
from ..errors import warn
from .layout import DT, K, Layout, T

#: The spacing of datetimes is the median of this many of the latest gaps.
_GAPS = 31
#: Two ways of computing one time, such as 3 * 0.1 and 0.3, may differ by this many last places.
_ULPS = 1
#: The bound on round-off grows without end, so a step forward that is more than this share of the
#: one before always counts.
_NEGLIGIBLE = 1e-3


class Clock(NamedTuple):
    """Where a filter stands. Before its first row, `row` is None."""

    #: The last row that it took.
    row: Floats | None = None
    #: If times are datetimes, row 0's in nanoseconds since 1970; `t` is the seconds since then.
    origin: int | None = None
    #: If times are datetimes, the latest `dt`s that were not 0.
    gaps: tuple[float, ...] = ()
    #: A bound on the round-off that the `predict`s just before have summed up in the row's time.
    drift: float = 0.0

    def at(self, row: Floats, origin: int | None) -> Clock:
        """After one more row."""
        if origin is None or row[DT] == 0:
            return Clock(row, origin, self.gaps)
        return Clock(row, origin, (*self.gaps, float(row[DT]))[-_GAPS:])

    def after(self, rows: Floats, origin: int | None) -> Clock:
        """As `at`, for one or more rows."""
        gaps = [] if origin is None else rows[rows[:, DT] > 0, DT][-_GAPS:].tolist()
        return Clock(rows[-1].copy(), origin, (*self.gaps, *gaps)[-_GAPS:])

    def after_predict(self, row: Floats) -> Clock:
        """As `at`, for a row whose time is a sum."""
        # Half a last place for the sum, and as much for the rounding of `dt` itself.
        drift = self.drift + math.ulp(max(abs(row[T]), row[DT]))
        return Clock(row, self.origin, self.at(row, self.origin).gaps, drift)

    def spacing(self) -> float:
        """The `dt` of a row that is given no time."""
        if self.gaps:
            return median_low(self.gaps)
        if self.origin is not None:
            warn(
                "the rows so far have one datetime only, so their spacing is not known, and rows "
                "without a time are taken to be one second apart; give their times"
            )
        return 1.0

    def elapsed(self, t: float) -> float:
        """The time from the last row to `t`, and 0 if round-off is all that parts them."""
        if self.row is None:
            return 0.0
        dt, ahead = t - self.row[T], min(self.drift, _NEGLIGIBLE * self.row[DT])
        return 0.0 if -self.drift - _ULPS * math.ulp(t) <= dt <= ahead else float(dt)

    def steps_to(self, times: Floats) -> Floats:
        """`elapsed`, for each of a series of times."""
        steps = np.diff(times, prepend=times[:1])
        back = np.flatnonzero(steps < 0)
        steps[back[-steps[back] <= _ULPS * np.spacing(np.abs(times[back]))]] = 0.0
        if len(times):
            steps[0] = self.elapsed(times[0])
        return steps

    def to_record(self) -> Record:
        return {"row": self.row, "origin": self.origin, "gaps": self.gaps, "drift": self.drift}

    @classmethod
    def from_record(cls, record: Record, layout: Layout) -> Clock:
        row = real_array("the saved row", record["row"]).copy()
        if row.shape != (layout.row_len,) or not np.isfinite(row[:3]).all():
            raise ValueError("the saved row does not fit the model")
        whole_number("the saved row's number", row[K], 0, 2**53)
        origin: Any = record["origin"]
        gaps = record.get("gaps", ())[-_GAPS:]
        return cls(
            row,
            None if origin is None else whole_number("origin", origin, 1 - 2**63, 2**63 - 1),
            tuple(real_number("a saved gap", gap, 0, exclusive=True) for gap in gaps),
            real_number("the saved drift", record.get("drift", 0.0), 0),
        )
