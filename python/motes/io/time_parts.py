"""A time that is spread over several columns, and columns that only repeat the time.

A column is the next part of a time if its numbers are in that part's range, tell rows apart that
the parts before it do not, run in order between those, and go round most of their cycle. A column
that is named for the part needs only to be in range.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .contents import FEWEST, ORDINALS, Column
from .dates import CLOCK
from .numbers import is_missing
from .options import TIME_UNITS
from .packed import PACKINGS, as_digits, names_a_unit

#: Each part's least and greatest value, and its names.
_PARTS = {
    "year": (0, 2200, "year|yr|yy|yyyy|jahr|ann[ée]e|año|ann?o|jaar"),
    "month": (1, 12, "month( no| number)?|mo|mon|mn?th|monat|mois|mes|maand"),
    "day": (1, 31, "day( of month)?|dd|dy|tag|jour|d[ií]a|dag"),
    "day of year": (1, 366, "jul[a-z]* day|day of year|doy|jday"),
    "quarter": (1, 4, "quarter( no| number)?|qtr|quartal|trimestre"),
    "week": (1, 53, "week( no| number)?|wk|woche"),
    "hour": (0, 24, "hour|hr|hh|stunde|heure|hora"),
    "minute": (0, 59, "minute"),
    "second": (0, 60, "second"),
}
#: Names that mean a part only beside the part before it: alone, "mm" may be rain.
_SHORT = {
    "month": "mm?|mn",
    "day": "da?",
    "day of year": "day",
    "hour": "h",
    "minute": "m[mni]?|min",
    "second": "ss?|sec",
}
#: Not just any word may come first: a "response time" is a measurement.
_TIME_OF_DAY = (
    r"((local|utc|clock|start|end|obs|observation|sample) )?"
    r"(time|zeit|uhrzeit|heure|hora|hour|hhmm(ss)?|hr ?mn)( utc)?"
)
#: The parts of a date after its year, each with its usual place counted from the year's.
_DATES: tuple[dict[str, int], ...] = (
    {"month": 1, "day": 2},
    {"day of year": 1},
    {"quarter": 1},
    {"week": 1},
    {"month": -1, "day": -2},
    {"month": -2, "day": -1},
)
_CLOCKS = (("clock",), ("hour", "minute", "second"), ("packed",))
_OF_DATE = ("date", "year", "month", "day", "day of year", "quarter", "week")


@dataclass(frozen=True)
class Calendar:
    """Columns that make up a time, from the largest part down.

    Attributes:
        moments: how many different times they give the first rows.
        named: how many of the columns are named for their parts.
        doubtful: whether the last part may as well be something else.
    """

    columns: tuple[Column, ...]
    parts: tuple[str, ...]
    moments: int
    named: int = 0
    doubtful: bool = False


def named_part(column: Column, *, in_range: bool = True) -> str | None:
    """The part of a time that a column is named for; with `in_range`, if its values allow."""
    for part, (least, most, names) in _PARTS.items():
        if column.is_called(names) and (not in_range or column.holds(least, most)):
            return part
    return None


def find_calendar(columns: Sequence[Column]) -> Calendar | None:
    """The dates, or the year, with the further parts that tell the most rows apart."""
    found = [
        _follow(columns, first, layout) for first in columns for layout in _layouts(columns, first)
    ]
    found = [each for each in found if each.parts != ("year",) and _is_likely(each)]
    return max(found, key=_merit, default=None)


def given_parts(columns: Sequence[Column]) -> Calendar:
    """For the columns that the user has named as the time."""
    if (found := find_calendar(columns)) and len(found.columns) == len(columns):
        return replace(found, doubtful=False)
    first, second, *_ = columns
    parts = ["date", clock_layout(second) or "hour", "minute", "second"]
    if first.holds(1000, 9999):
        parts = ["year", "month", "day", "hour", "minute", "second"]
    return Calendar(tuple(columns), (*parts, *["clock"] * len(columns))[: len(columns)], 0)


def _merit(found: Calendar) -> tuple[int, bool, int, bool]:
    first = found.columns[0]
    dated = found.parts[0] == "date" and first.cells[0] != first.cells[-1]
    return found.moments, dated, found.named, not found.doubtful


def _is_likely(found: Calendar) -> bool:
    """Two digits are a year only by name, or if a month and a day follow."""
    first = found.columns[0]
    sure = found.parts[0] == "date" or first.holds(1600, 2200) or named_part(first)
    return bool(sure) or (found.parts[1:3] == ("month", "day") and not found.doubtful)


def _layouts(columns: Sequence[Column], first: Column) -> Iterator[dict[str, int]]:
    """The parts that may follow a column, if it can begin a time."""
    dates: Sequence[dict[str, int]] = ()
    if first.kind == "time" and not CLOCK.fullmatch(first.head[0]):
        if any(":" in text or (text.isdecimal() and len(text) != 8) for text in first.head[:50]):
            yield {}
            return
        dates = [{}]
    elif first.kind == "number" and (named_part(first) == "year" or _holds_years(first)):
        dates = _DATES
        after = [c.values for c in columns if 0 < c.index - first.index <= 3]
        # The day of the year may stand between the year and its month and day.
        if len(after) == 3 and (np.abs(30.5 * (after[1] - 1) + after[2] - after[0]) < 3).all():
            dates = [{"month": 2, "day": 3}, *dates]
    for days in dates:
        for clock in _CLOCKS if not {"quarter", "week"} & set(days) else [()]:
            start = max([0, *days.values()]) + 1
            yield days | {part: place for place, part in enumerate(clock, start)}


def _holds_years(column: Column) -> bool:
    short = column.unnamed and all(len(text) == 2 for text in column.head)
    fits = column.holds(1600, 2200) or (short and column.holds(0, 99))
    return fits and _one_way(np.diff(column.known), 0.8)


def _one_way(steps: NDArray[Any], share: float) -> bool:
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    return max(up, down) >= share * (up + down)


def _follow(columns: Sequence[Column], first: Column, layout: dict[str, int]) -> Calendar:
    """As much of a layout as the columns bear out."""
    keys = _numbered(first.head)
    part = "date" if first.kind == "time" else "year"
    dated = first.is_called(r".*(date|time|year).*")
    kept = so_far = Calendar((first,), (part,), int(keys.max()) + 1, dated)
    for part, place in layout.items():
        free = [column for column in columns if column not in so_far.columns]
        repeats = 2 * so_far.moments <= len(keys)
        named = [c for c in free if _is_named(c, part, repeats, so_far.columns[-1])]
        beside = [c for c in free if c.index == first.index + place and so_far.moments < len(keys)]
        if not (fitting := named or [c for c in beside if _runs_within(c, part, keys)]):
            break
        column, before = fitting[0], so_far.moments
        keys = _numbered(list(zip(keys.tolist(), column.head, strict=True)))
        so_far = Calendar(
            (*so_far.columns, column),
            (*so_far.parts, str(clock_layout(column)) if part == "packed" else part),
            int(keys.max()) + 1,
            so_far.named + bool(named),
            doubtful=not named and (before == 1 or not column.unnamed),
        )
        if named or (so_far.moments > before and (before == 1 or _goes_round(column, part))):
            kept = so_far
    return kept


def _numbered(items: Sequence[Any]) -> NDArray[np.intp]:
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(item, len(numbers)) for item in items])


def _is_named(column: Column, part: str, repeats: bool, before: Column) -> bool:
    if part == "clock":
        return bool(CLOCK.fullmatch(column.head[0]))
    if part == "packed":
        # A runner's log has a "time" too, but one row a day.
        return repeats and column.is_called(_TIME_OF_DAY) and bool(clock_layout(column))
    least, most, names = _PARTS[part]
    short = abs(column.index - before.index) <= 2 and column.is_called(_SHORT.get(part, names))
    if not short and not column.is_called(names):
        return False
    # Months in a language that is not known must not be passed over in silence.
    unread = part == "month" and column.kind == "text"
    return unread or column.holds(least, most, whole=part != "second")


def _runs_within(column: Column, part: str, keys: NDArray[np.intp]) -> bool:
    if part == "clock" or len(keys) < FEWEST - 1 or len(column.known) < len(keys):
        return False
    if part == "packed":
        fits = clock_layout(column) is not None
    else:
        other = named_part(column) not in (None, part) or (part == "quarter" and not column.unnamed)
        fits = column.holds(*_PARTS[part][:2], whole=part != "second") and not other
    return fits and _one_way(np.diff(column.values)[np.diff(keys) == 0], 0.95)


def _goes_round(column: Column, part: str) -> bool:
    """Three shops, numbered 1 to 3 on every date, are no hours."""
    if part == "packed":
        return bool(
            np.ptp(column.known) >= 0.3 * float("240000"[: len(clock_layout(column) or "")])
        )
    least, most, _ = _PARTS[part]
    return bool(np.ptp(column.known) >= 0.45 * (most - least))


def clock_layout(column: Column) -> str | None:
    """How a column beside a date writes times of day without colons: 930, 093000 or 9.30."""
    sample = {*column.head, *column.cells[:: len(column.cells) // 1000 + 1]}
    texts = [text for text in sample if not is_missing(text) and text != "2400"]
    widest = max(map(len, texts), default=0)
    layout = "hh.mm" if "." in "".join(texts) else "hhmmss" if widest > 4 else "hhmm"
    fractions = {text.partition(".")[2] for text in texts} - {"00"}
    # 9.5, 9.50 and 9.25 may be decimal hours.
    decimal = fractions <= {"25", "50"} or any(len(fraction) != 2 for fraction in fractions)
    if layout == "hh.mm" and fractions and decimal:
        return None
    fits = widest > 2 and all(map(PACKINGS[layout].read, texts))
    return layout if fits and not names_a_unit(column.name) else None


def joined(columns: Sequence[Sequence[str]], parts: Sequence[str]) -> Sequence[str]:
    """One stamp for each row. What makes no time is left for the reader to refuse."""
    if len(columns) < 2:
        return columns[0] if columns else []
    count = sum(part in _OF_DATE for part in parts)
    days = [_day(cells, parts[count - 1]) for cells in zip(*columns[:count], strict=True)]
    if count == len(parts):
        return days
    clocks = (_clock(cells, parts[count]) for cells in zip(*columns[count:], strict=True))
    return [f"{day} {clock}".strip() for day, clock in zip(days, clocks, strict=True)]


@lru_cache(maxsize=64)
def _day(cells: tuple[str, ...], last: str) -> str:
    if last == "date":
        return re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", as_digits(cells[0]))
    with suppress(ValueError, OverflowError):
        year, *rest = (ORDINALS.get(t.lower()) or int(re.sub(r"\.0*$", "", t)) for t in cells)
        year += 0 if year > 99 else 1900 if year >= 50 else 2000
        if last == "quarter":
            return f"{year}Q{rest[0]}"
        if last == "week":
            return f"{year}-W{rest[0]:02}"
        if last != "day of year":
            return "-".join(f"{number:02}" for number in (year, *rest))
        if (found := date(year, 1, 1) + timedelta(rest[0] - 1)).year == year:
            return str(found)
    return " ".join(cells).strip()


@lru_cache(maxsize=86400)
def _clock(cells: tuple[str, ...], first: str) -> str:
    if first in PACKINGS and (clock := PACKINGS[first].read(cells[0])):
        return str(clock.time())
    if first == "hhmm" and cells[0] == "2400":
        return "24:00"
    if first != "hour" or not all(re.fullmatch(r"\d+(\.\d*)?", text) for text in cells):
        return " ".join(cells)
    padded = [re.sub(r"^\d\b", r"0\g<0>", re.sub(r"\.0*$", "", text)) for text in cells]
    return ":".join([*padded, "00"][: max(2, len(cells))])


def repeats_time(column: Column, ticks: NDArray[np.int64]) -> bool:
    """Whether a column can be worked out from the first rows' dates, given in microseconds."""
    rows = ~np.isnan(column.values)
    values, seconds = column.known, ticks[rows] / 1e6
    if len(values) < FEWEST - 1 or not np.ptp(values) or not np.ptp(seconds):
        return False
    # The time in another unit, as in a fractional year, a Julian day or Unix time.
    step = np.median(np.diff(np.unique(seconds)))
    for unit in (1e-9, 1e-6, 1e-3, *TIME_UNITS.values()):
        if np.ptp(values * unit - seconds) <= max(0.25 * step, 1e-3 * np.ptp(seconds)):
            return True
    moments = ticks[rows].astype("datetime64[us]")
    years, months, days = (moments.astype(f"datetime64[{unit}]") for unit in "YMD")
    month, day = months.astype(int) % 12, days.astype(int)
    cycles = [(seconds / unit, 86400 / unit, 0.02) for unit in (3600, 60, 1)]
    cycles += [(seconds // 3600, 24, 0), (seconds // 60, 60, 0), (seconds // 1, 60, 0)]
    cycles += [(years.astype(int), 2200, 0), (month, 12, 0), (month // 3, 4, 0), (day, 7, 0)]
    cycles += [((days - months).astype(int), 31, 0), ((days - years).astype(int), 366, 0)]
    thursdays = days + 3 - (day + 3) % 7
    cycles += [((thursdays - thursdays.astype(years.dtype)).astype(int) // 7, 53, 0)]
    if clock_layout(column) == "hhmm":
        values = values // 100 * 60 + values % 100
    # A part of the time, counted from wherever: Sunday or Monday, local midnight or Greenwich's.
    for part, cycle, slack in cycles:
        shifts = (values - part - (values[0] - part[0]) + cycle / 2) % cycle
        if column.holds(0, max(cycle, 2400 * (cycle == 1440)), whole=not slack) and (
            np.ptp(shifts) <= min(slack, np.ptp(values) / 20)
        ):
            return True
    return False
