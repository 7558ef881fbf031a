"""A column of times: numbers, dates or times of day."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .dates import TRIPLE, parse_clock, parse_date
from .numbers import NumberReader, is_missing, readings
from .options import TIME_UNITS, ReadOptions, Say, cell_error, shown

_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_EPOCH, _TICK, _DAY = datetime(1970, 1, 1), timedelta(microseconds=1), 86400 * 10**6
_PACKED = {8: "%Y%m%d", 6: "%Y%m", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

#: Numbers as they are, or whole microseconds for dates and times of day.
Ticks = NDArray[np.float64] | NDArray[np.int64]


class TimeReader:
    """Settles the spelling from the cells that it is built with, and holds later ones to it.

    Attributes:
        kind: "number", "date" or "clock".
        unit: what the model counts dates in; None for numbers.
    """

    def __init__(
        self,
        name: str,
        cells: Sequence[str],
        lines: Sequence[int],
        numbers: NumberReader,
        options: ReadOptions,
        say: Say,
    ) -> None:
        self._name, self._numbers, self._say = name, numbers, say
        self._zone: str | None = None
        self.order = _ORDERS.get(options.date_format or "")
        self.pattern = None if self.order else options.date_format
        if self.pattern and "%" not in self.pattern:
            raise ValueError(
                f"--date-format must be {', '.join(_ORDERS)} or a pattern such as %d/%m/%Y, "
                f"not {shown(self.pattern)}"
            )
        self.pattern = self.pattern or _packed_pattern(name, cells)
        if self.pattern:
            self.kind = "date"
        elif readings(cells[0]):
            self.kind = "number"
        else:
            self.kind = "date" if parse_clock(cells[0]) is None else "clock"
        if self.kind == "number" and options.time_unit:
            raise ValueError(f"--time-unit is for dates, and {shown(name)} holds plain numbers")
        if self.kind == "number" and _looks_like_packed_clock(cells):
            say(
                f"column {shown(name)} is read as plain numbers, but looks like hours, minutes and "
                "seconds run together; if so, give "
                f"--date-format %H%M%S{'%f' * (len(cells[0]) > 6)}"
            )
        self.unit = None if self.kind == "number" else str(options.time_unit or "seconds")
        if self.unit == "months" and self.kind != "date":
            raise ValueError(f"--time-unit months is for dates, and {shown(name)} holds none")

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Ticks:
        if self.kind == "date" and not self.pattern and not self.order:
            self.order = self._settle_order(cells, lines)
        if self.kind != "number":
            pairs = zip(cells, lines, strict=True)
            return np.array([self._ticks(*pair) for pair in pairs], dtype=np.int64)
        values = self._numbers.read(cells, lines)
        if (absent := np.isnan(values)).any():
            row = int(absent.argmax())
            raise self._no_time(cells[row], lines[row])
        return values

    def elapsed(self, ticks: Ticks, origin: Any) -> Floats:
        """The times that the model gets. Dates count from the tick `origin`."""
        if self.unit is None:
            return ticks.astype(float)
        if self.unit == "months":
            return (_months(ticks) - _months(np.array(origin))).astype(float)
        return np.asarray((ticks - origin) / (10**6 * TIME_UNITS[self.unit]))

    def dates_at(self, times: Floats, origin: Any) -> NDArray[np.datetime64]:
        """The inverse of `elapsed`; for months, the first day of each."""
        if self.unit == "months":
            months = _months(np.array(origin)) + np.rint(times).astype(np.int64)
            return np.asarray(months.astype("datetime64[M]").astype("datetime64[us]"))
        later = np.rint(times * 10**6 * TIME_UNITS[self.unit or "seconds"]).astype(np.int64)
        return np.asarray((origin + later).astype("datetime64[us]"))

    def refuse_midnight(self, ticks: Ticks, cells: Sequence[str], lines: Sequence[int]) -> None:
        """Sorting times of day that pass midnight would put the second day first."""
        if self.kind == "clock" and (back := np.diff(ticks) < -_DAY / 2).any():
            row = int(back.argmax()) + 1
            problem = "seems to be on the next day; give the dates too, with a second --time"
            raise cell_error(lines[row], self._name, cells[row], problem)

    def date(self, text: str) -> datetime | None:
        if not self.pattern:
            return parse_date(text, self.order or "dmy")
        with suppress(ValueError, re.error):
            return datetime.strptime(text, self.pattern)
        return None

    def _no_time(self, text: str, line: int) -> ValueError:
        problem = "is no time, and every row needs one; mend the row, or give --time none"
        return cell_error(line, self._name, text, problem)

    def _ticks(self, text: str, line: int) -> int:
        if self.kind == "clock":
            if (seconds := parse_clock(text)) is not None and seconds < 1e12:
                return round(seconds * 1e6)
        elif date := self.date(text):
            zone = "" if date.tzinfo is None else re.sub(r"^[^?].*", "UTC", date.tzname() or "UTC")
            if self._zone not in (None, zone):
                problem = "is not in the earlier rows' time zone; give each an offset, like +01:00"
                raise cell_error(line, self._name, text, problem)
            self._zone = zone
            return (date - (_EPOCH.replace(tzinfo=UTC) if zone else _EPOCH)) // _TICK
        if is_missing(text):
            raise self._no_time(text, line)
        problem = (
            f"does not fit the date format {self.pattern}; mend it, or change --date-format"
            if self.pattern
            else "cannot be read as a time like the others; mend it, give its pattern with "
            "--date-format (such as '%d/%m/%Y %H:%M'), or choose another --time"
        )
        raise cell_error(line, self._name, text, problem)

    def _settle_order(self, cells: Sequence[str], lines: Sequence[int]) -> str | None:
        open_dates = {
            text[: match.end(4)]: line
            for text, line in zip(cells[::-1], lines[::-1], strict=True)
            if (match := TRIPLE.match(text)) and len(match[1]) < 4
        }
        if not open_dates:
            return None
        dates = {order: [parse_date(t, order) for t in open_dates] for order in _ORDERS.values()}
        fewest = min(read.count(None) for read in dates.values())
        orders = [order for order, read in dates.items() if read.count(None) == fewest]
        text = min(open_dates, key=open_dates.__getitem__)
        # Dots are written day first, and a short year comes first only between dashes.
        if "." in text and "dmy" in orders:
            return "dmy"
        if "-" not in text and len(orders) > 1:
            orders = [order for order in orders if order != "ymd"]
        if len(orders) == 1 or fewest:
            return orders[0]
        choices = " or ".join(f"--date-format {n}" for n, o in _ORDERS.items() if o in orders)
        problem = f"can be read as more than one date, and no other row settles it; give {choices}"
        raise cell_error(open_dates[text], self._name, text, problem)


def fitting_unit(ticks: Ticks) -> str:
    """The largest unit in which the usual step between these dates is at least 1."""
    if is_monthly(ticks):
        return "months"
    steps = np.diff(np.unique(ticks)) / 1e6
    usual = np.median(steps) if len(steps) else 0
    return next((u for u in ("days", "hours", "minutes") if usual >= TIME_UNITS[u]), "seconds")


def is_monthly(ticks: Ticks) -> bool:
    """Whether dates are all on one day of their months, or all on the last."""
    days = np.unique(ticks).astype("datetime64[us]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    last_days = ((days + 1).astype(months.dtype) != months).all()
    same_day = len(np.unique(days - months)) == 1
    return bool(len(days) > 1 and np.diff(months).astype(int).all() and (last_days or same_day))


def _months(ticks: Ticks) -> NDArray[np.int64]:
    return ticks.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _packed_pattern(name: str, cells: Sequence[str]) -> str | None:
    """Dates such as 20240131, whose differences as numbers would be wrong."""
    pattern = _PACKED.get(size := len(cells[0]))
    if not pattern or (size == 6 and not re.search("month|period|date|yyyymm", name, re.I)):
        return None
    with suppress(ValueError):
        if all(
            len(text) == size and 1800 <= datetime.strptime(text, pattern).year < 2200
            for text in cells
        ):
            return pattern
    return None


def _looks_like_packed_clock(cells: Sequence[str]) -> bool:
    clock = re.compile(r"([01]?\d|2[0-3])[0-5]\d([0-5]\d)(\d{3})?")
    seconds = set()
    for text in cells:
        if not (match := clock.fullmatch(text)):
            return False
        seconds.add(match[2])
    return (
        len(seconds) > 30 and len({clock.sub(lambda m: m[0][: m.start(2)], t) for t in cells}) > 1
    )
