"""`Reordering`: a filter for rows that arrive out of order."""

from __future__ import annotations

import copy
import os
from bisect import bisect_right
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array
from .._records import Record, Recordable
from ..errors import collecting_warnings
from ..model.clock import Clock
from ..model.rows import series_rows, step_length, time_stamps
from . import checkpoint
from .base import Filter, driver_of
from .driver import Mark
from .forecast import Forecast
from .hiding import visible
from .result import Result


class _Row(NamedTuple):
    #: A float, or a datetime64.
    t: Any
    y: Floats
    u: Floats | None


class Reordering(Recordable, tag="Reordering"):
    """Takes rows that arrive late, and gives what the sorted rows would have given, bit for bit.

    It keeps the filter's state before each row of the last `max_delay`. A late row takes the
    filter back to its place, and the rows after it are taken again. Rows with the same time keep
    the order in which they came.

    Args:
        filter: any filter. It moves with the rows, so use it only to read from.
        max_delay: how far a row's time may be before the latest so far: a number in the units of
            the times, or a time span. A later row is a ValueError, and changes nothing.

    >>> tracker = Reordering(KalmanFilter(model), max_delay=5)
    >>> tracker.step(2.0, t=2), tracker.step(3.0, t=1), tracker.mean
    """

    def __init__(self, filter: Filter[Any, Any], max_delay: Any) -> None:
        if not isinstance(filter, Filter):
            raise TypeError(f"filter must be a filter such as KalmanFilter(model), not {filter!r}")
        self._filter, self._driver = filter, driver_of(filter)
        self._max_delay = step_length(max_delay, "max_delay")
        #: The recent rows in the order of their times, and the filter's state before each.
        self._rows: list[_Row] = []
        self._marks: list[Mark] = []

    @property
    def filter(self) -> Filter[Any, Any]:
        """It stands at the latest time, having taken all the rows so far."""
        return self._filter

    @property
    def max_delay(self) -> float:
        """In seconds, if times are datetimes."""
        return self._max_delay

    @property
    def mean(self) -> Floats:
        """The estimate at the latest time, (n_states,)."""
        return self._filter.mean

    @property
    def cov(self) -> Floats:
        """Its covariance, (n_states, n_states)."""
        return self._filter.cov

    def step(self, y: ArrayLike, *, t: Any, u: ArrayLike | None = None) -> float:
        """Take the row of time `t`, and return its log-likelihood given the rows before it."""
        with self._driver.lock:
            inputs = None if u is None else real_array("u", u).copy()
            row = _Row(self._stamp(t), real_array("y", y).copy(), inputs)
            if self._rows and (delay := _seconds(self._rows[-1].t - row.t)) > self._max_delay:
                raise ValueError(
                    f"t is {delay:g} before the latest row, which is more than "
                    f"max_delay={self._max_delay:g}"
                )
            log_likelihood = self._insert(row, bisect_right(self._rows, row.t, key=lambda it: it.t))
            # A row to come goes after all those that are `max_delay` old.
            while (
                len(self._rows) > 1
                and _seconds(self._rows[-1].t - self._rows[0].t) > self._max_delay
            ):
                del self._rows[0], self._marks[0]
            return log_likelihood

    def run(self, y: ArrayLike, *, times: ArrayLike, inputs: ArrayLike | None = None) -> Result:
        """Filter rows that came in this order, from the prior. The result is sorted by time."""
        stamps = time_stamps("times", times)
        order = np.argsort(stamps, kind="stable")
        late = np.maximum.accumulate(stamps) - stamps
        if (over := np.flatnonzero(_seconds(late) > self._max_delay)).size:
            raise ValueError(
                f"row {over[0]} is {_seconds(late[over[0]]):g} before the latest row before it, "
                f"which is more than max_delay={self._max_delay:g}"
            )
        layout = self._driver.layout
        rows, _ = series_rows(layout, Clock(), y, stamps[order], inputs)
        y, stamps = rows[order][:, layout.observed], stamps[order]
        inputs = None if inputs is None else rows[order][:, layout.inputs]
        rows, origin = series_rows(layout, Clock(), y, stamps, inputs)
        recent = int(np.sum(_seconds(stamps[-1:] - stamps) > self._max_delay))
        with self._driver.lock:
            self._rows, self._marks = [], []
            result = self._driver.run(rows, origin)
            # The recent rows are taken again one by one, for a late row to go among them.
            with collecting_warnings():
                self._driver.clock = Clock()
                self._driver.run(rows[:recent], origin)
                for index in range(recent, len(y)):
                    self.step(
                        y[index], t=stamps[index], u=None if inputs is None else inputs[index]
                    )
        return visible(result, layout)

    def forecast(self, steps: int, **options: Any) -> Forecast:
        """The filter's, from the latest time."""
        return self._filter.forecast(steps, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint with the recent rows, so that a late one can still be taken."""
        checkpoint.save(self, path)

    def __repr__(self) -> str:
        return f"Reordering({self._filter!r}, max_delay={self._max_delay:g})"

    def _stamp(self, t: Any) -> Any:
        (stamp,) = time_stamps("t", [t])
        if not np.isfinite(stamp):
            raise ValueError(f"t is {stamp}; every row needs a time")
        if self._rows and (dated := isinstance(stamp, np.datetime64)) != isinstance(
            self._rows[0].t, np.datetime64
        ):
            given, before = ("a datetime", "numbers") if dated else ("a number", "datetimes")
            raise TypeError(f"t is {given}, but the earlier rows' times were {before}")
        return stamp.astype("datetime64[ns]") if isinstance(stamp, np.datetime64) else float(stamp)

    def _insert(self, row: _Row, place: int) -> float:
        """All or nothing."""
        driver, now = self._driver, self._driver.mark()
        marks = [*self._marks, now][place : place + 1]
        try:
            if place < len(self._rows):
                driver.rewind(marks[0])
            log_likelihood = self._filter.step(row.y, t=row.t, u=row.u)
            for later in self._rows[place:]:
                marks.append(driver.mark())
                self._filter.step(later.y, t=later.t, u=later.u)
        except BaseException:
            driver.rewind(now)
            raise
        self._rows.insert(place, row)
        self._marks[place:] = marks
        return log_likelihood

    def _to_record(self) -> Record:
        with self._driver.lock:
            now = self._driver.mark()
            try:
                self._driver.rewind([*self._marks, now][0])
                first = copy.copy(self._filter)
            finally:
                self._driver.rewind(now)
        dated = any(isinstance(row.t, np.datetime64) for row in self._rows)
        rows = [[int(t.astype(np.int64)) if dated else t, y, u] for t, y, u in self._rows]
        return {"filter": first, "max_delay": self._max_delay, "dated": dated, "rows": rows}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = cls(record["filter"], record["max_delay"])
        with collecting_warnings():
            for t, y, u in record["rows"]:
                restored.step(y, t=np.datetime64(t, "ns") if record["dated"] else t, u=u)
        return restored


def _seconds(span: Any) -> Any:
    return span / np.timedelta64(1, "s") if np.asarray(span).dtype.kind == "m" else span
