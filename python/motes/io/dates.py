"""One date or time of day, in whichever spelling."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from dateutil import parser

#: 31/01/2024, 2024.01.31 or 1-31-24, and what follows it.
TRIPLE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})(?!\d)\.?(.*)")
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.I)

_STAMP = re.compile(
    r"\d{1,4}([-/.]) ?\d\d?\1 ?(\d{4}|\d\d?)\.?"
    r"((, |[ T_] ?)\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?( ?[A-Z]{1,4})?( ?[+-][\d:]{1,5})?)?"
)
#: From one ISO 8601 date to another. It counts as its start.
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d[^/]*)/\d{4}-\d\d-\d\d[\dT:.+Z-]*")
_MONTH = re.compile(r"(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4})", re.I)
_MONTH_NAME = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)
SHORT_MONTH = re.compile(r"([a-z]{3})-(\d\d)", re.I)
_EAST_ASIAN = str.maketrans({"年": "-", "月": "-", "日": " ", "년": "-", "월": "-", "일": " "})
_HOURS_EAST = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_HOURS_EAST |= {"EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def parse_date(text: str, order: str = "dmy") -> datetime | None:
    """`order` is that of the day, month and year where a date does not show it."""
    if text[4:5] == "-":
        if "/" in text and (interval := _INTERVAL.fullmatch(text)):
            text = interval[1]
        with suppress(ValueError):
            # It takes any character between the date and the time, a separator of cells too.
            if text[10:11] in ("", " ", "T"):
                return datetime.fromisoformat(text)
    text = unicodedata.normalize("NFKC", text).translate(_EAST_ASIAN).strip(" -")
    with suppress(ValueError, OverflowError):
        if match := TRIPLE.fullmatch(text):
            return _from_triple(match, order)
        if match := _MONTH.fullmatch(text):
            return datetime(int(match[1] or match[4]), int(match[2] or match[3]), 1)
        if match := _QUARTER.fullmatch(text):
            return datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
        if re.match(r"\d{8}[T :_]\d\d", text):
            return datetime.fromisoformat(text)
        if SHORT_MONTH.fullmatch(text):
            return datetime.strptime(text, "%b-%y")
        if len(text) < 50 and _MONTH_NAME.search(text) and not re.search(r"[;|\t]|,\S", text):
            # The parser fills in what is left out, and a year must not be made up.
            first, second = (_parse(text, datetime(year, 1, 1)) for year in (2000, 2004))
            return first if first == second else None
    return None


def parse_clock(text: str) -> float | None:
    """A time of day or a duration, in seconds."""
    if not (match := CLOCK.fullmatch(text)):
        return None
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "p")
    return 3600 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def looks_like_time(text: str) -> bool:
    """Also true of a date that does not exist, so that it is reported as one."""
    return bool(_STAMP.fullmatch(text) or CLOCK.fullmatch(text) or parse_date(text))


def _from_triple(match: re.Match[str], order: str) -> datetime | None:
    parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    day = datetime(year, int(parts["m"]), int(parts["d"]))
    if not (rest := re.sub("^(, |[ T_]+)", "", match[5])):
        return day
    if (seconds := parse_clock(rest)) is not None:
        return day + timedelta(seconds=seconds) if seconds <= 86400 else None
    return _parse(f"{day.date()} {rest}", day) if _STAMP.fullmatch(match[0]) else None


def _parse(text: str, default: datetime) -> datetime:
    # People mean "UTC+2" as east of Greenwich, and the parser takes it as west.
    text = re.sub(r"(?:UTC|GMT)(?=[+-]\d)", "", text)
    parsed: datetime = parser.parse(text, default=default, tzinfos=_zone)
    return parsed


def _zone(name: str | None, offset: int | None) -> timezone | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    if name in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[name]))
    # A name such as CST means several zones. It does no harm while every row has the same one.
    return None if name is None else timezone(UTC.utcoffset(None), f"?{name}")
