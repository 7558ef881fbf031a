"""A time that is spread over several columns, such as a year and a quarter."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, timedelta

from .numbers import is_missing
from .packed import PACKINGS, names_a_unit

_FULL = ("year", "month", "day", "hour", "minute", "second")
_SPELLINGS = {"yr": "year", "qtr": "quarter", "hr": "hour", "doy": "day", "day of year": "day"}
#: Columns whose count starts again, so that alone they cannot put the rows in order.
_CYCLIC = (*_FULL[1:], "quarter", "week")


def calendar_part(words: str) -> str | None:
    """Which part of a time a column holds, by the words of its name."""
    part = _SPELLINGS.get(words, words)
    return part if part == "year" or part in _CYCLIC else None


def from_year(places: dict[str | None, int]) -> list[int]:
    """The columns that make up a time from the year down, given the place of each part."""
    for parts in (_FULL, ("year", *_FULL[2:]), ("year", "week"), ("year", "quarter")):
        if len(found := _leading(places, parts)) > 1:
            return found
    return []


def from_hour(places: dict[str | None, int]) -> list[int]:
    return _leading(places, _FULL[3:])


def clock_layout(name: str, cells: Sequence[str]) -> str | None:
    """How a column beside a date writes times of day without colons: 930, 093000 or 9.30."""
    texts = [text for text in set(cells) if not is_missing(text)]
    widest = max(map(len, texts), default=0)
    layout = "hh.mm" if "." in "".join(texts) else "hhmmss" if widest > 4 else "hhmm"
    fractions = {text.partition(".")[2] for text in texts} - {"00"}
    # 9.5, 9.50 and 9.25 may be decimal hours.
    decimal = fractions <= {"25", "50"} or any(len(fraction) != 2 for fraction in fractions)
    if layout == "hh.mm" and fractions and decimal:
        return None
    fits = widest > 2 and all(map(PACKINGS[layout].read, texts))
    return layout if fits and not names_a_unit(name) else None


def joined(cells: Sequence[str], parts: Sequence[str | None]) -> str:
    """One stamp from a row's cells. What makes no time is left for the reader to refuse."""
    first, second, *rest = cells
    if parts[1] in PACKINGS and (clock := PACKINGS[parts[1]].read(second)):
        return f"{first} {clock.time()}"
    if parts[1] == "hour" and all(text.isdecimal() for text in cells[1:]):
        return f"{first} {_clock(cells[1:])}"
    if re.fullmatch(r"\d{4}", first) and all(text.isdecimal() for text in cells[1:]):
        if parts[1] == "quarter":
            return f"{first}Q{second}"
        if parts[1] == "week":
            return f"{first}-W{second.zfill(2)}"
        if parts[1] != "day":
            day = "-".join(text.zfill(2) for text in cells[:3])
            return f"{day} {_clock(cells[3:])}".strip()
        with suppress(ValueError, OverflowError):
            found = date(int(first), 1, 1) + timedelta(int(second) - 1)
            if found.year == int(first):
                return f"{found} {_clock(rest)}".strip()
    return " ".join(cells).strip()


def _leading(places: dict[str | None, int], parts: Sequence[str]) -> list[int]:
    count = next((i for i, part in enumerate(parts) if part not in places), len(parts))
    return [places[part] for part in parts[:count]]


def _clock(cells: Sequence[str]) -> str:
    padded = [text.zfill(2) for text in cells]
    return ":".join([*padded, "00"][: max(2, len(cells))]) if cells else ""
