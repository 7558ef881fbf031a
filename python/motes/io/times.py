"""A column of times: numbers, dates or times of day."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .dates import SHORT_MONTH, TRIPLE, parse_clock, parse_date
from .numbers import NumberReader, is_missing, readings
from .options import TIME_UNITS, WARNING, ReadOptions, Say, cell_error, shown
from .packed import PACKINGS, SERIAL, find_packing, find_serial, looks_like_clock

_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_EPOCH, _TICK, _DAY = datetime(1970, 1, 1), timedelta(microseconds=1), 86400 * 10**6
_PLAIN_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.A)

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
        self._first_year: int | None = None
        given = options.date_format or ""
        self.order, self.packing = _ORDERS.get(given), (PACKINGS | {"serial": SERIAL}).get(given)
        self.pattern = None if self.order or self.packing or given == "none" else given or None
        if self.pattern and "%" not in self.pattern:
            raise ValueError(
                f"--date-format must be {', '.join(_ORDERS)} or a pattern such as %d/%m/%Y or "
                f"YYMMDD, not {shown(self.pattern)}"
            )
        if (not given or self.order) and (packing := find_packing(name, cells, self.order, say)):
            self.packing = packing
            say(f"times are read as {packing.layout} (--date-format, or --date-format none)")
        if not given:
            self.packing = self.packing or find_serial(name, cells, say)
            _refuse_days_as_years(name, cells, lines)
        if self.packing:
            self.kind = "clock" if self.packing.is_clock else "date"
        elif self.pattern:
            self.kind = "date"
        elif readings(cells[0]):
            self.kind = "number"
        else:
            self.kind = "date" if parse_clock(cells[0]) is None else "clock"
        if self.kind == "number" and options.time_unit:
            raise ValueError(f"--time-unit is for dates, and {shown(name)} holds plain numbers")
        if self.kind == "number" and not given and looks_like_clock(cells):
            say(
                f"{WARNING}column {shown(name)} is read as plain numbers, but looks like hours, "
                "minutes and seconds run together; if so, give "
                f"--date-format %H%M%S{'%f' * (len(cells[0]) > 6)}"
            )
        self.unit = None if self.kind == "number" else str(options.time_unit or "seconds")
        if self.unit == "months" and self.kind != "date":
            raise ValueError(f"--time-unit months is for dates, and {shown(name)} holds none")

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Ticks:
        plain = self.kind == "date" and not (self.pattern or self.packing or self._zone)
        if plain and all(map(_PLAIN_ISO.fullmatch, cells)):
            # All at once. A date that does not exist is found again below, with its line.
            with suppress(ValueError):
                ticks = np.array(cells, "datetime64[us]").astype(np.int64)
                self._zone, self._first_year = "", self._first_year or 0
                return ticks
        if self.kind == "date" and not self.pattern and not self.order:
            self.order = self._settle_order(cells, lines)
        if self.kind == "date" and self._first_year is None:
            self._first_year = self._settle_century(cells)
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
        date = self._as_written(text)
        if date and self._first_year and str(date.year) not in text:
            with suppress(ValueError):
                return date.replace(self._first_year + (date.year - self._first_year) % 100)
            return None
        return date

    def _settle_century(self, cells: Sequence[str]) -> int:
        """The first of the hundred years that two digits stand for; 0 if years have four.

        It lies in the longest stretch of years without a row, so that 68 comes just before 69.
        """
        first = self._as_written(cells[0])
        if (
            not first
            or str(first.year) in cells[0]
            or (self.packing and re.search("W|YYYY|serial", self.packing.layout))
        ):
            return 0
        if self.pattern and "%y" not in self.pattern:
            return 0
        years = sorted({date.year % 100 for text in set(cells) if (date := self._as_written(text))})
        gap, start = max((b - a, b % 100) for a, b in pairwise([*years, years[0] + 100]))
        last = start + 100 - gap
        return start + (1900 if last >= 69 else 2000) - gap // 2

    def _as_written(self, text: str) -> datetime | None:
        if self.packing:
            return self.packing.read(text)
        if not self.pattern:
            return parse_date(text, self.order or "dmy")
        with suppress(ValueError, re.error):
            return datetime.strptime(text, self.pattern)
        return None

    def _no_time(self, text: str, line: int) -> ValueError:
        problem = "is no time, and every row needs one; fix the row, or give --time none"
        return cell_error(line, self._name, text, problem)

    def _ticks(self, text: str, line: int) -> int:
        if self.kind == "clock" and not self.packing:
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
        form = self.packing.layout if self.packing else self.pattern
        problem = (
            f"does not fit the date format {form}; fix it, or change --date-format"
            if form
            else "cannot be read as a time like the others; fix it, give its pattern with "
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
    """Whether dates are all on one day of their months, or on the first or last working day."""
    days = np.unique(ticks).astype("datetime64[us]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    # A weekend and a holiday move a date by up to three days.
    at_an_end = any(((days + shift).astype(months.dtype) != months).all() for shift in (4, -4))
    same_day = len(np.unique(days - months)) == 1
    return bool(len(days) > 1 and np.diff(months).astype(int).all() and (at_an_end or same_day))


def _months(ticks: Ticks) -> NDArray[np.int64]:
    return ticks.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _refuse_days_as_years(name: str, cells: Sequence[str], lines: Sequence[int]) -> None:
    """Jan-01 is January 2001 before Feb-01, but it may be New Year's Day before Jan-02."""
    if not SHORT_MONTH.fullmatch(cells[0]):
        return
    found = [match for text in dict.fromkeys(cells) if (match := SHORT_MONTH.fullmatch(text))]
    within = sum(before[1] == after[1] for before, after in pairwise(found))
    if 2 * within >= len(found) and all(1 <= int(match[2]) <= 31 for match in found):
        problem = "may end in a day or a year; give --date-format %b-%d or --date-format %b-%y"
        raise cell_error(lines[0], name, cells[0], problem)
