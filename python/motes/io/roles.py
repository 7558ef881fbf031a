"""Which columns are the time, the group and the measurements.

What a column holds decides. Its name settles only what its values leave open.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .contents import FEWEST, Column, folded
from .dates import CLOCK
from .numbers import NumberReader
from .options import WARNING, ReadOptions, Say, cell_error, listed, shown
from .table import Table
from .time_parts import Calendar, find_calendar, given_parts, joined, named_part, repeats_time
from .times import TimeReader

_TIME = (
    r"(\w+ )?(time ?stamp|date ?time|time|date|epoch|datum|zeit|fecha)( \w+)?"
    r"|(t|ts|ds|millis|seconds?|secs?|minutes?|hours?|(jul\w* )?day|week|month|quarter|year|yr"
    r"|yyyy\w*|when|jahr|période?|period|m?jd|elapsed|année|annee|año|ano|anno|jaar|monat|mois|mes"
    r"|woche|uhrzeit|(fiscal|calendar|financial) year|fy)"
    r"( (s|ms|us|ns|sec|min|h|utc|no|number|index))?"
)
#: Times even if they are out of order. Under another name, those are such as a response time.
_SURELY_TIME = r"time ?stamp|date ?time|time|date|t|ts|year"
_COUNTER = r"(\w+ )*id|index|idx|row|k|i|step|no|nr|#|sample|frame|record|seq|unnamed 0"
_COUNTER += r"|stn|(site|station|serial|rec|record) (no|nr|number)"
_CODE = r"(\w+ )*(flags?|qc|quality|status|code)|qn( \d+)?|(is )?(holiday|weekend)|week ?day"
#: The first six are labels even if they hold numbers: "sensor" with numbers in it is a reading.
_GROUPS = ["trip", "track", "trajectory", "series", "group", "run", "session", "flight", "ticker"]
_GROUPS += ["symbol", "station", "site", "sensor", "device", "vehicle", "subject", "unique", "id"]
_FAVOURITES = ("y", "value", "observation", "observed", "measurement", "measured", "z", "close")
_LATITUDE = r"(\w+ )?(lat|latitude)( (deg|degrees|dd))?"
_LONGITUDE = r"(\w+ )?(lon|lng|long|longitude)( (deg|degrees|dd))?"
#: Where years, Julian days and Unix times in seconds and milliseconds lie.
_ERAS = ((1600, 2200), (2.3e6, 2.5e6), (6e8, 2.2e9), (6e11, 2.2e12))
#: Why a column is measured only if no other is left, from the least reason up.
_STEADY, _COUNTS = "hardly changes", "counts the rows"
_DOUBTS = ("", "is named like a code", "goes in step with the time", _STEADY, _COUNTS)


@dataclass(frozen=True)
class Roles:
    """Indices of columns. With `position`, the first two observed are latitude and longitude.

    `time_parts` says which part of a time, such as "year", each column of `time` holds.
    """

    observed: list[int]
    time: list[int]
    time_parts: Sequence[str]
    group: list[int]
    inputs: list[int]
    position: bool


def choose_roles(
    table: Table, options: ReadOptions, say: Say, n_observed: int | None, *, whole: bool
) -> Roles:
    """`n_observed` is the model's, if there is one; `whole` is whether no more rows will come."""
    names = table.names
    columns = [
        Column(index, name, table.columns[index], options.missing)
        for index, name in enumerate(names)
    ]
    observed, inputs, time, groups = (
        [columns[index] for index in _find_all(option, wanted, names)]
        for option, wanted in (
            ("--column", options.columns),
            ("--input", options.inputs),
            ("--time", options.time),
            ("--group", [options.group] if options.group else []),
        )
    )
    if twice := [column for column in observed if [*observed, *time, *groups].count(column) > 1]:
        raise ValueError(f"column {shown(twice[0].name)} is named twice in the options")
    free = [column for column in columns if column not in (*observed, *inputs, *time, *groups)]
    if options.time:
        calendar = given_parts(time) if len(time) > 1 else _alone(time)
    else:
        calendar = _choose_time(free, 0 if observed else n_observed or 1, whole=whole)
        time = list(calendar.columns)
        told = " with ".join(shown(column.name) for column in time)
        told += f", read as {', '.join(calendar.parts)}" * (len(time) > 1)
        lead = WARNING * calendar.doubtful
        say(f"{lead}time: {told or 'none found, so rows count as 1 apart'} (--time)")
        for column in [c for c in free if not time and _may_be_time(c)][:1]:
            say(
                f"{WARNING}column {shown(column.name)} may hold times, but {shown(column.head[0])} "
                "is not read as one; if so, give --time and --date-format"
            )
    free = [column for column in free if column not in time]
    spare = bool(observed) or sum(column.kind == "number" for column in free) > 1
    if not options.group and (groups := _choose_group(free, time, spare, whole=whole)):
        say(f"group: {shown(groups[0].name)} (--group, or --group none)")
    if not observed:
        free = [column for column in free if column.kind != "time" and column not in groups]
        if time and whole:
            free = _without_station(free, groups)
        ticks = _first_dates(calendar, table, options)
        observed = _choose_observed(free, ticks, table.lines[0], n_observed, say, whole=whole)
        first = observed[0]
        runs = len(first.known) >= 2 * FEWEST and first.is_ordered and len(free) > len(observed)
        if runs and not time and not options.time and not _position(observed):
            say(
                f"{WARNING}column {shown(first.name)} is measured, but runs in order as a time "
                "does; if it is the time, give it as --time"
            )
    if n_observed is not None and len(observed) != n_observed:
        raise ValueError(
            f"the model observes {n_observed} a row, but --column gives {len(observed)}: "
            + _names(observed)
        )
    pair = _position(observed) if options.metres else []
    observed = pair + [column for column in observed if column not in pair]
    seen, timed, grouped, read = ([c.index for c in of] for of in (observed, time, groups, inputs))
    return Roles(seen, timed, calendar.parts, grouped, read, bool(pair))


def plain_label(text: str) -> str:
    """What is left of a label without the ways in which typing it may vary."""
    return folded(text).rstrip(".")


def holds_times(name: str, cells: Sequence[str], options: ReadOptions) -> bool:
    """Whether a column has dates, or has numbers and is named for a time."""
    column = Column(0, name, cells, options.missing)
    return column.kind == "time" or (column.kind == "number" and column.is_called(_TIME))


def _names(columns: Sequence[Column], most: int = 30) -> str:
    return listed((column.name for column in columns), most)


def _find_all(option: str, wanted: Sequence[str], names: list[str]) -> list[int]:
    if option in ("--time", "--group") and list(wanted) == ["none"] and "none" not in names:
        return []
    found = []
    for name in wanted:
        parts = [name] if _matches(name, names) else name.split(",")
        for part in parts:
            matches = _matches(part, names)
            if len(matches) > 1:
                numbers = " or ".join(str(index + 1) for index in matches)
                raise ValueError(
                    f"several columns are named {shown(part)}; give {option} {numbers}"
                )
            if not matches:
                raise ValueError(
                    f"{option} {shown(part)} is not a column; the columns are {listed(names)}"
                )
            found += matches
    return found


def _matches(wanted: str, names: list[str]) -> list[int]:
    places = list(enumerate(names))
    return (
        [index for index, name in places if name == wanted]
        or [index for index, name in places if folded(name) == folded(wanted)]
        or [index for index, _ in places if str(index + 1) == wanted]
    )


def _alone(columns: Sequence[Column]) -> Calendar:
    """The first of these, if there is one, as the whole time."""
    parts = tuple(named_part(column, in_range=False) or "" for column in columns[:1])
    return Calendar(tuple(columns[:1]), parts, 0)


def _choose_time(free: list[Column], kept: int, *, whole: bool) -> Calendar:
    """`kept` is how many columns of numbers are still needed as measurements."""
    numeric = [column for column in free if column.kind in ("number", "empty")]
    named = [
        column
        for column in numeric
        if (column.kind == "number" or not whole)
        and column.is_called(_TIME)
        and (column.is_called(_SURELY_TIME) or column.rises(0.8))
        and len(numeric) > min(kept, 1)
    ]
    if calendar := find_calendar(free):
        # A log may have the day's date beside the seconds that tell its rows apart.
        coarse = FEWEST * calendar.moments <= len(free[0].head)
        finer = [c for c in named if coarse and c.is_ordered and c not in calendar.columns]
        return _alone(finer) if finer else calendar
    if clocks := [c for c in free if c.kind == "time" and CLOCK.fullmatch(c.head[0])]:
        return _alone(clocks)
    if len(named) > 1 and not whole and len(named[0].cells) < 10:
        raise ValueError(f"any of {_names(named)} may be the time; give --time")
    if named:
        return _alone([max(named, key=lambda column: len(set(column.cells)))])
    if len(numeric) > max(kept, min(kept, 1)):
        unsaid = [column for column in numeric if column.words not in _FAVOURITES]
        if eras := [
            column
            for column in unsaid
            if column.step(0.15 if column is free[0] else 0.02)
            and any(column.holds(*era, whole=False) for era in _ERAS)
        ]:
            return _alone(eras)
        first = numeric[0]
        headless = first.index == 0 and all(column.unnamed for column in free[:2])
        even = first in unsaid and first.step(0.001) and not first.counts
        constant = len(first.known) >= FEWEST and first.is_steady
        if (headless and first.rises(1.0) and not constant) or (even and first.is_ordered):
            return _alone([first])
    # A column called "date" in a spelling that is not known must not be passed over in silence.
    return _alone([c for c in free if c.kind == "text" and c.is_called(_SURELY_TIME)])


def _may_be_time(column: Column) -> bool:
    dated = re.search(r"\b(1[89]|20)\d\d|\d[:/]\d\d", column.head[0]) or column.is_called(_TIME)
    return column.kind == "text" and bool(dated) and len(set(column.head)) > 1


def _first_dates(calendar: Calendar, table: Table, options: ReadOptions) -> Any:
    """The ticks of the first rows, if they are dates. Any complaint is left for later."""
    if stamps := joined([column.head for column in calendar.columns], calendar.parts):
        name, lines = calendar.columns[0].name, table.lines[: len(stamps)]
        with suppress(ValueError):
            numbers = NumberReader(name, options.decimal, ".", ())
            clock = TimeReader(name, stamps, lines, numbers, options, lambda _: None)
            return None if clock.kind == "number" else clock.read(stamps, lines)
    return None


def _without_station(free: list[Column], groups: list[Column]) -> list[Column]:
    """Without the place of a fixed station, if a measurement is left."""
    left = [column for column in free if column not in _position(free)]
    if len(left) == len(free) or not any(column.kind == "number" for column in left):
        return free
    labels = [column.cells for column in groups]
    places = set(zip(*labels, *(column.cells for column in _position(free)), strict=True))
    fixed = len(places) == max(1, len(set(zip(*labels, strict=True)))) < len(free[0].cells)
    return left if fixed else free


def _choose_group(
    free: list[Column], time: list[Column], spare: bool, *, whole: bool
) -> list[Column]:
    """`spare` is whether a measurement is left if a column of numbers is taken for labels."""
    free = [column for column in free if column.kind in ("text", "number")]
    rows = len(free[0].cells) if free else 0

    def labels_in(column: Column) -> int:
        return len({plain_label(text) for text in set(column.cells)} - {""})

    for word in _GROUPS:
        for column in free:
            label = column.kind == "text" or word in _GROUPS[:6]
            if column.is_called(f"{word}( ?id| name)" + "?" * label):
                count, fractions = labels_in(column), re.search(r"\d\.\d*[1-9]", column.head[0])
                # A stream's first rows do not show whether a label will change.
                early = not whole and (count == 1 or rows < 10) and column.words != "id"
                if 1 < count <= rows / 2 or (early and not fractions):
                    return [column]
    if not time or not free:
        return []
    stamps = time[0].cells if len(time) == 1 else list(zip(*(c.cells for c in time), strict=True))
    if (moments := len(set(stamps))) <= rows * 0.75:
        # Several series in long form: each time comes once for each label.
        for column in free:
            labels = column.kind == "text" or column.is_called(_COUNTER)
            if not labels and not (spare and all(map(str.isdecimal, column.cells))):
                continue
            # Numbers such as a store's are labels if the same few come at nearly every time.
            count = labels_in(column)
            labels = labels or 0.8 * count * moments <= rows >= 5 * count
            pairs = zip(column.cells, stamps, strict=True)
            if labels and count <= rows / 2 and len(set(pairs)) == rows:
                return [column]
    return []


def _position(among: list[Column]) -> list[Column]:
    pair = [[c for c in among if c.is_called(name)][:1] for name in (_LATITUDE, _LONGITUDE)]
    return pair[0] + pair[1] if all(pair) else []


def _is_bookkeeping(column: Column) -> bool:
    """Whether a column is named for a counter, a time or a part of one, and may hold that."""
    timed = column.is_called(_TIME) and column.rises(0.8)
    # With fractions in them, "NO" is a gas and "I" is a current.
    label = column.kind == "empty" or column.holds(-1e99, 1e99) or column.is_called("(.* )?id")
    return timed or (label and column.is_called(_COUNTER)) or named_part(column) is not None


def _doubt(column: Column, ticks: Any) -> str:
    """What speaks against measuring a column, out of `_DOUBTS`."""
    if column.words in _FAVOURITES or column.kind == "empty":
        return ""
    if column.counts:
        return _COUNTS
    if column.is_steady:
        return _STEADY
    if (
        repeats_time(column, ticks)
        if ticks is not None
        else column.is_ordered and column.step(1e-6)
    ):
        return _DOUBTS[2]
    return _DOUBTS[column.is_called(_CODE) and column.holds(-9999, 9999)]


def _choose_observed(
    free: list[Column], ticks: Any, line: int, n_observed: int | None, say: Say, *, whole: bool
) -> list[Column]:
    # A stream's first row may have a gap, so an empty column with a name is not ruled out.
    filled = [c for c in free if c.kind != "empty" or not (whole or c.words.isdigit())]
    numeric = [column for column in filled if column.kind != "text"]
    # R and pandas write the rows' labels first, without a heading.
    labelled = len(numeric) > 1 and numeric[0].name == "1" and not numeric[1].unnamed
    measured = [column for column in numeric[labelled:] if not _is_bookkeeping(column)]
    # A column called "value" is meant even if it is spoilt, and reading it will say how.
    measured += [c for c in free if c.kind == "text" and c.words in _FAVOURITES[:2]]
    if not measured and len(numeric) == len(free):
        # A lone "k" or "time" is what was measured, unless it also runs as its name says.
        measured = [c for c in numeric if not (c.counts or (c.is_ordered and c.step(0.15)))]
    if not measured:
        for column in free:
            if re.match(r"[-+<>~]?\d", text := column.head[0]) and column.kind == "text":
                problem = "is not a number, and no other column has numbers; "
                raise cell_error(line, column.name, text, problem + "keep units in the header")
        raise ValueError(
            f"no column of numbers is left to measure among {_names(free)}; give --column"
        )
    if n_observed in (None, 2) and (pair := _position(filled)):
        say(f"column: {_names(pair)} (--column)")
        return pair
    doubts = {column: _doubt(column, ticks) for column in measured}
    likely = [column for column in measured if not doubts[column]]
    if n_observed in (None, 1):
        liked = [column for word in _FAVOURITES for column in measured if column.words == word]
        chosen = (liked or sorted(measured, key=lambda c: _DOUBTS.index(doubts[c])))[:1]
        if chosen[0].kind == "empty" and not liked and len(measured) > 1:
            raise ValueError(
                f"the first rows do not show which of {_names(measured)} to measure; give --column"
            )
    elif n_observed in (len(likely), len(measured)):
        chosen = likely if len(likely) == n_observed else measured
    else:
        raise ValueError(
            f"the model observes {n_observed} values a row; choose them with --column from "
            + _names(measured)
        )
    others = [column for column in likely if column not in chosen]
    why = next((f", though {shown(c.name)} {doubts[c]}" for c in chosen if doubts[c]), "")
    why = why or ", a guess, as it has no name" * bool(others and chosen[0].unnamed)
    first = chosen[0]
    early = not whole and len(first.cells) < FEWEST and all(map(str.isdecimal, first.cells))
    if early and others and first.words not in _FAVOURITES:
        why = why or ", a guess, as so few rows do not show whether it is a counter or a code"
    if others and len(first.known) >= FEWEST and first.holds(0, 1):
        why = why or ", though it begins with only 0 and 1, as a flag does"
    also = f"; there is also {_names(others, 6)}" if others else ""
    say(f"{WARNING * bool(why)}column: {_names(chosen)}{why} (--column{also})")
    return chosen
