"""A series' times as a count of rows: the calendar's cycles, and the times that come next."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, real_array

_DAY = 86_400 * 10**6
_WEEK, _YEAR = 7 * _DAY, 365.2425 * _DAY
#: Times within this share of a step of an even grid are taken to lie on it.
_JITTER = 0.2


class Timeline:
    """Months count as even steps, and so do working days and opening hours.

    Attributes:
        times: (T,) numbers, or datetimes in UTC. Without any, the rows' numbers.
        positions: (T,), the times in usual steps from the first.
        calendar: the length in steps of the "day", the "week" and the "year", of those that span
            two steps or more. None without dates.
        zone: that of the user's dates, by whose clock the cycles go.
    """

    def __init__(self, times: Any, count: int) -> None:
        self.is_counted = times is None
        self.zone = getattr(getattr(times, "dtype", None), "tz", None)
        self.times = np.arange(float(count)) if times is None else read_times("times", times, count)
        if (back := self.times[1:] < self.times[:-1]).any():
            raise ValueError(
                f"times must not decrease, but row {back.argmax() + 1} is before the row before it"
            )
        if self.times[0] == self.times[-1]:
            raise ValueError("the rows all have one time, so the times to forecast are not known")
        self.calendar: dict[str, float] | None = None
        self._months = 0
        #: The steps of a week that have rows, if some never do.
        self._slots: NDArray[np.int64] | None = None
        ticks = self._ticks(self.times)
        self._origin, self._last = ticks[0], ticks[-1]
        self._step, self.positions = _evened(ticks - ticks[0])
        if self.times.dtype.kind == "M":
            self._read_calendar(ticks)

    def later(self, count: int) -> NDArray[Any]:
        """The times of `count` more rows."""
        ahead = np.arange(1, count + 1)
        if self.calendar is None:
            return np.asarray(self._last + self._step * ahead)
        if self._last + (self._step * count) > 8030 * _YEAR:
            raise ValueError("the forecast would pass the year 9999; ask for fewer rows")
        if self._months:
            return self._in_utc(self._later_months(ahead))
        if self._slots is not None:
            weeks, ranks = np.divmod(int(self.positions[-1]) + ahead, len(self._slots))
            ticks = self._origin + weeks * _WEEK + self._slots[ranks] * int(self._step)
            return self._in_utc(ticks.astype("datetime64[us]"))
        spans = np.rint(self._step * ahead).astype("timedelta64[us]")
        if self._step < _DAY:
            return np.asarray(self.times[-1] + spans)
        return self._in_utc(self._last.astype("datetime64[us]") + spans)

    def place(self, times: NDArray[Any]) -> Floats:
        """The positions of times that follow the last."""
        if (times.dtype.kind == "M") != (self.calendar is not None):
            given, own = ("numbers", "datetimes") if self.calendar else ("datetimes", "numbers")
            raise TypeError(f"the times to forecast are {given}, but the rows' times are {own}")
        if times[0] < self.times[-1] or (times[1:] < times[:-1]).any():
            raise ValueError("the times to forecast must be in order, and follow the last row's")
        ticks = np.maximum(self._ticks(times), self._last)
        if self._slots is not None:
            return self._among_slots(ticks)
        ahead = (ticks - self._last) / self._step
        if self._months:
            ahead = np.rint(ahead * self._months) / self._months
        return np.asarray(self.positions[-1] + ahead)

    def label(self, time: Any) -> str:
        """A time as a person would write it, and no finer than the rows are."""
        if self.calendar is None:
            return f"{'row ' * self.is_counted}{time:.10g}"
        tick = self._ticks(np.array([time]))[0]
        unit = "D" if self._step >= _DAY else "m" if self._step >= 60e6 else "s"
        unit = "M" if self._months else unit if self._step >= 1e6 else "us"
        return str(tick.astype("datetime64[us]").astype(f"datetime64[{unit}]")).replace("T", " ")

    def _read_calendar(self, ticks: NDArray[np.int64]) -> None:
        months = (ticks - ticks[0]) / (_YEAR / 12)
        whole, gaps = np.rint(months), np.diff(ticks)
        # Rows that are exactly 30 days apart only look like months.
        fixed = len(gaps) > 2 and np.ptp(gaps) == 0 and gaps[0] < 364 * _DAY
        if self._step > 27 * _DAY and np.abs(months - whole).max() < _JITTER and not fixed:
            self._months = round(_usual(np.diff(whole)))
            self._step, self.positions = self._months * _YEAR / 12, whole / self._months
        lengths = {"day": _DAY / self._step, "week": _WEEK / self._step, "year": _YEAR / self._step}
        if (slots := self._weekly_slots(ticks)) is not None:
            self._slots = slots
            self.positions = self._among_slots(ticks)
            days = (self._origin + slots * int(self._step)) // _DAY % 7
            each = np.unique(days, return_counts=True)[1]
            lengths = {"day": each[0] if np.ptp(each) == 0 else 0, "week": len(slots)}
            lengths["year"] = len(slots) * _YEAR / _WEEK
        self.calendar = {
            name: float(round(rows) if abs(rows - round(rows)) < 1e-4 * rows else rows)
            for name, rows in lengths.items()
            if rows > 1.999
        }

    def _weekly_slots(self, ticks: NDArray[np.int64]) -> NDArray[np.int64] | None:
        step = int(self._step)
        if not 0 < step <= _DAY or _DAY % step or ((ticks - ticks[0]) % step).any():
            return None
        grid, size = np.unique((ticks - ticks[0]) // step), _WEEK // step
        slots, weeks = np.unique(grid % size), (grid[-1] + 1) / size
        working = step == _DAY and np.is_busday(ticks.astype("M8[us]").astype("M8[D]")).all()
        # Rows that are missing by chance leave few steps of the week empty every time.
        regular = len(slots) <= 7 / 8 * size and len(grid) >= 0.8 * len(slots) * weeks
        return slots if regular and weeks > (1 if working else 1.75) else None

    def _among_slots(self, ticks: NDArray[np.int64]) -> Floats:
        assert self._slots is not None
        weeks, rest = np.divmod(ticks - self._origin, _WEEK)
        edges = np.append(self._slots * self._step, _WEEK)
        return np.asarray(weeks * len(self._slots) + np.interp(rest, edges, np.arange(len(edges))))

    def _later_months(self, ahead: NDArray[np.int64]) -> NDArray[np.datetime64]:
        """On the rows' own day of the month, or else on its first or last (working) day."""
        stamps = self._ticks(self.times[-60:]).astype("datetime64[us]")
        days = stamps.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        later = months[-1] + self._months * ahead
        first, last = later.astype(days.dtype), (later + 1).astype(days.dtype) - 1
        day = (days - months).astype(int)
        if ((days + 1).astype(months.dtype) != months).all():
            dates = last
        elif np.ptp(day) and np.is_busday(days).all() and day.min() > 24:
            dates = np.busday_offset(last, 0, "backward")
        elif np.ptp(day) and np.is_busday(days).all() and day.max() < 4:
            dates = np.busday_offset(first, 0, "forward")
        else:
            dates = np.minimum(first + int(np.median(day)), last)
        return np.asarray(dates + (stamps[-1] - days[-1]))

    def _ticks(self, times: NDArray[Any]) -> NDArray[Any]:
        """Numbers as they are, and dates as microseconds on the local clock, never going back."""
        if times.dtype.kind != "M":
            return times
        if self.zone is not None:
            import pandas as pd

            times = pd.DatetimeIndex(times, tz="UTC").tz_convert(self.zone).tz_localize(None).values
        return np.maximum.accumulate(times.astype("datetime64[us]").astype(np.int64))

    def _in_utc(self, local: NDArray[Any]) -> NDArray[Any]:
        if self.zone is None:
            return local
        import pandas as pd

        index = pd.DatetimeIndex(local).tz_localize(
            self.zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
        )
        return read_times("times", index, len(local))


def read_times(name: str, times: Any, count: int) -> NDArray[Any]:
    """(count,) floats, or datetimes in UTC of any year."""
    kind = getattr(times, "dtype", None)
    if hasattr(kind, "freq"):
        times = getattr(times, "dt", times).start_time
    elif getattr(kind, "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)
    stamps = np.asarray(times)
    if stamps.shape != (count,):
        raise ValueError(f"{name} has shape {stamps.shape}; ({count},) is needed, one for each row")
    if stamps.dtype == object and all(isinstance(it, datetime.date) for it in stamps):
        stamps = np.array([_naive(stamp) for stamp in stamps], "datetime64[us]")
    if stamps.dtype.kind == "m":
        stamps = stamps / np.timedelta64(1, "s")
    dated = stamps.dtype.kind == "M"
    stamps = stamps.astype("datetime64[us]") if dated else real_array(name, stamps)
    if (invalid := ~np.isfinite(stamps)).any():
        raise ValueError(f"{name} has no time at row {invalid.argmax()}; every row needs one")
    return stamps


def _naive(stamp: Any) -> Any:
    aware = getattr(stamp, "tzinfo", None) is not None
    return stamp.astimezone(datetime.UTC).replace(tzinfo=None) if aware else stamp


def _usual(gaps: NDArray[Any]) -> float:
    """The lower median of those above 0."""
    gaps = gaps[gaps > 0]
    return float(np.partition(gaps, middle := (len(gaps) - 1) // 2)[middle])


def _evened(elapsed: NDArray[Any]) -> tuple[float, Floats]:
    """The usual step, and the times in that unit: whole numbers, if they nearly are."""
    gaps = np.diff(elapsed, prepend=0)
    step = _usual(gaps)
    whole = np.rint(gaps / step)
    if np.abs(gaps / step - whole).max() > _JITTER:
        return step, elapsed / step
    positions = np.cumsum(whole)
    # A clock that changes for the summer leaves most steps exact, and those are the true length.
    exact = np.count_nonzero(gaps == step) > 0.9 * (len(gaps) - 1)
    return step if exact else float(elapsed[-1] / positions[-1]), positions
