"""Dates and times of day that pass for numbers, such as 240131, 0930 or 2024.01.

As numbers they leap at the end of each month or hour, or fall out of order.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from .._arguments import Floats
from .numbers import readings
from .options import WARNING, Say, shown

#: A reading must make the steps at least this much more even than they are as plain numbers.
_EVENER = 0.85
#: The different cells, from the top, that a column is judged by.
_JUDGED = 2000
_ORIGIN, _DAY_ZERO = datetime(1970, 1, 1), datetime(1899, 12, 30)
#: A column whose name gives one of these units holds no times of day.
_UNIT = re.compile(r"(?<![^\W_])(y(ea)?rs?|[mun]?s|sec(ond)?s?|millis|min(ute)?s?)(?![^\W_])", re.I)


def as_digits(text: str) -> str:
    """20210101 for 20210101.0 or 20,210,101, as a program that took it for a number writes it."""
    if len(text) < 8 or (text.isascii() and text.isdecimal()):
        return text
    whole = (v for v in readings(text).values() if 1e7 <= v < 1e14 and v.is_integer())
    return next((f"{value:.0f}" for value in whole), text)


@dataclass(frozen=True)
class Packing:
    """`layout` has a letter for each digit.

    Beside Y, M, D, h, m and s there are W for an ISO week, Q for a quarter, J for a day of the
    year, and N for the next year, as in the season 2023/24.
    """

    layout: str

    @property
    def is_clock(self) -> bool:
        return "Y" not in self.layout

    def read(self, text: str) -> datetime | None:
        """A time of day is on the first day of 1970."""
        if not (text := as_digits(text))[:1].isdecimal():
            return None
        # A spreadsheet that took the cell for a number has dropped its outer zeros.
        size, fraction = len(self.layout), self.layout.startswith(("YYYY.", "hh."))
        if fraction and self.layout[0] == "h":
            text = "{:0>2}.{}".format(*text.partition(".")[::2])
        if len(text := text.ljust(size, "0") if fraction else text.zfill(size)) != size:
            return None
        parts: dict[str, int] = {}
        for letter, digit in zip(self.layout, text, strict=True):
            if letter.isalpha() and digit.isdecimal():
                parts[letter] = 10 * parts.get(letter, 0) + int(digit)
            elif letter.isalpha() or letter != digit:
                return None
        year = parts.get("Y", _ORIGIN.year)
        if self.layout.count("Y") == 2:
            year += 1900 if year >= 69 else 2000
        with suppress(ValueError, OverflowError):
            month = 3 * parts["Q"] - 2 if "Q" in parts else parts.get("M", 1)
            date = datetime(year, month, parts.get("D", 1), *(parts.get(p, 0) for p in "hms"))  # type: ignore[arg-type]
            if "W" in parts:
                date = datetime.fromisocalendar(year, parts["W"], 1)
            date += timedelta(parts.get("J", 1) - 1)
            if 1800 <= year < 2200 and self.write(date) == text:
                return date
        return None

    def write(self, date: datetime) -> str:
        parts = {"Y": date.year, "M": date.month, "D": date.day, "N": date.year + 1}
        parts |= {"h": date.hour, "m": date.minute, "s": date.second, "Q": (date.month + 2) // 3}
        if "W" in self.layout:
            parts["Y"], parts["W"], _ = date.isocalendar()
        if "J" in self.layout:
            parts["J"] = date.timetuple().tm_yday
        return re.sub(r"(\w)\1*", lambda m: f"{parts[m[1]]:04}"[-len(m[0]) :], self.layout)


class _Serial(Packing):
    """A spreadsheet's count of days, in which 44927 is the first of January 2023."""

    is_clock = False

    def read(self, text: str) -> datetime | None:
        with suppress(ValueError, OverflowError):
            seconds = round(86400 * float(text.replace(",", ".")))
            return _DAY_ZERO + timedelta(seconds=seconds)
        return None

    def write(self, date: datetime) -> str:
        return f"{(date - _DAY_ZERO) / timedelta(1):.11g}"


#: By layout, as `--date-format` takes them.
PACKINGS = {
    layout: Packing(layout)
    for layout in (
        *("YYYYMMDD", "YYYYMMDDhh", "YYYYMMDDhhmm", "YYYYMMDDhhmmss", "YYYYMM", "YYYYWW"),
        *("YYYYJJJ", "YYYYQ", "YYMMDD", "DDMMYY", "MMDDYY", "DDMMYYYY", "MMDDYYYY", "hhmm"),
        *("hhmmss", "hh.mm", "YYYY.MM", "YYYY.Q", "MM.YYYY", "YYYY/NN", "YYYY-NN", "YYYY/NNNN"),
        "YYYY-NNNN",
    )
}
SERIAL = _Serial("serial")


def find_packing(name: str, cells: Sequence[str], order: str | None, say: Say) -> Packing | None:
    """The layout that every cell fits, and under which time passes most evenly.

    `order`, such as "dmy", is that of the day, the month and the year, if the user gave it.
    """
    if not re.fullmatch(r"\d+([./-]\d+)?", as_digits(cells[0])):
        return None
    texts = [as_digits(text) for text in list(dict.fromkeys(cells))[:_JUDGED]]
    fitting = _fitting(texts, order, clocks=not names_a_unit(name))
    for packing in fitting:
        # These are no one's plain numbers, and 2011-12 is December only if the others are months.
        seasons = "N" in packing.layout and len(texts) > 1
        # But ten digits may be Unix time.
        full = packing.layout.startswith("YYYYMMDD") and len(packing.layout) != 10
        if order or seasons or full:
            return packing
    months = PACKINGS["YYYYMM"]
    named = months in fitting and re.search("month|period|date|yyyymm", name, re.I)
    otherwise = months if named else None
    if len(texts) < 4 or not fitting:
        return otherwise
    scores = {packing: _unevenness(ticks) for packing, ticks in fitting.items()}
    best, *others = sorted(scores, key=scores.__getitem__)
    if scores[best] >= _EVENER * _unevenness(np.array([float(text) for text in texts])):
        return otherwise
    if others and scores[best] >= _EVENER * scores[others[0]]:
        raise ValueError(
            f"column {shown(name)}: {shown(texts[0])} may be {best.layout} or {others[0].layout}; "
            "give one of those as --date-format, or --date-format none for plain numbers"
        )
    if best is otherwise or _is_beyond_chance(best, texts, fitting[best]):
        return best
    say(
        f"{WARNING}column {shown(name)} is read as plain numbers, but may be {best.layout}; "
        f"if so, give --date-format {best.layout}"
    )
    return None


def find_serial(name: str, cells: Sequence[str], say: Say) -> Packing | None:
    """For a column that is named as dates, and holds day numbers of the years 1954 to 2064."""
    named = re.search("date|datum|fecha", name, re.I) and not re.search("jul|jd", name, re.I)
    if not named or not all(re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", t) for t in cells[:_JUDGED]):
        return None
    say(
        f"{WARNING}column {shown(name)} is read as a spreadsheet's day numbers, so {cells[0]} is "
        f"{SERIAL.read(cells[0]):%Y-%m-%d} (--date-format serial, or --date-format none)"
    )
    return SERIAL


def names_a_unit(name: str) -> bool:
    """Such as "time (s)", "t_ms" or "year"."""
    return bool(_UNIT.search(name))


def looks_like_clock(cells: Sequence[str]) -> bool:
    """Whether numbers skip from 59 seconds to the next minute, however uneven their steps are."""
    clock = re.compile(r"((?:[01]?\d|2[0-3])[0-5]\d)([0-5]\d)(\d{3})?")
    minutes, seconds = set(), set()
    for text in cells:
        if not (match := clock.fullmatch(text)):
            return False
        minutes.add(match[1])
        seconds.add(match[2])
    return len(seconds) > 30 and len(minutes) > 1


def _fitting(texts: Sequence[str], order: str | None, *, clocks: bool) -> dict[Packing, Floats]:
    fitting, widest = {}, max(map(len, texts))
    for packing in PACKINGS.values():
        if packing.is_clock and not clocks:
            continue
        if order and "".join(dict.fromkeys(packing.layout)).lower()[:3] != order:
            continue
        lost = len(packing.layout) - widest
        wide_enough = lost == 0 or (lost == 1 and packing.layout[0] != "Y")
        if wide_enough and (ticks := _seconds(packing, texts)) is not None:
            fitting[packing] = ticks
    return fitting


def _is_beyond_chance(packing: Packing, texts: Sequence[str], ticks: Floats) -> bool:
    """Samples after 30, 45, 120 and 240 minutes fit hhmm too, and are more even that way."""
    if packing.layout == "hhmm" and all(1800 <= int(text) <= 2100 for text in texts):
        # So do the years 1940, 1950, 2000 and 2010.
        return False
    steps = np.abs(np.diff(ticks))
    padded = any(re.match(r"0\d", text) for text in texts)
    many_dates = len(texts) >= 10 and not packing.is_clock and len(packing.layout.strip(".Q")) >= 6
    return padded or many_dates or (len(texts) >= 8 and steps.max() <= 1.15 * steps.min())


def _seconds(packing: Packing, texts: Sequence[str]) -> Floats | None:
    seconds = []
    for text in texts:
        if (date := packing.read(text)) is None:
            return None
        seconds.append((date - _ORIGIN).total_seconds())
    return np.array(seconds)


def _unevenness(ticks: Floats) -> float:
    """1 for equal steps, plus their mean distance from the usual step, as a share of it."""
    steps = np.abs(np.diff(ticks))
    usual = np.quantile(steps, 0.5, method="lower")
    return float(1 + np.abs(steps - usual).mean() / usual) if usual else np.inf
