"""Which columns are the time, the group and the measurements."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from .dates import CLOCK, looks_like_time
from .numbers import is_missing, readings
from .options import ReadOptions, Say, cell_error, listed, shown
from .table import Table
from .time_parts import calendar_part, clock_layout, from_hour, from_year

_TIME = re.compile(
    r"(\w+ )?(time ?stamp|date ?time|time|date|epoch|datum|zeit|fecha)( \w+)?"
    r"|(t|ts|ds|millis|seconds?|secs?|minutes?|hours?|(jul\w* )?day|week|month|quarter|year|yr"
    r"|when|jahr|période?|period|m?jd|elapsed|année|annee|año|ano|anno|jaar|monat|mois|mes|woche"
    r"|uhrzeit|(fiscal|calendar|financial) year|fy)( (s|ms|us|ns|sec|min|h|utc|no|number|index))?"
)
#: Not just any word may come first: a "response time" is a measurement.
_TIME_OF_DAY = re.compile(
    r"((local|utc|clock|start|end|obs|observation|sample) )?"
    r"(time|zeit|uhrzeit|heure|hora|hour|hhmm(ss)?)( utc)?"
)
#: What a sheet works out from its dates, which is no measurement, and the most that it can be.
_FROM_DATES = {
    "year": 2200,
    "day of year|doy": 366,
    "week( no| number)?": 53,
    "day( of month)?": 31,
    "hour": 24,
    "month( no| number)?": 12,
    "day of week|week ?day|dow": 7,
    "quarter( no| number)?": 4,
    "(is )?(holiday|weekend)": 1,
}
#: Times, if the column is in order; else measurements, such as a response time.
_SURELY_TIME = re.compile(r"time ?stamp|date ?time|time|date|t|ts|year")
_COUNTER = re.compile(r"(\w+ )*id|index|idx|row|k|i|step|no|nr|#|sample|frame|unnamed 0")
_GROUPS: tuple[str, ...] = (
    "trip",
    "track",
    "trajectory",
    "series",
    "group",
    "run",
    "session",
    "flight",
    "ticker",
)
_GROUPS += ("symbol", "station", "site", "sensor", "device", "vehicle", "subject", "unique", "id")
_FAVOURITES = ("y", "value", "observation", "observed", "measurement", "measured", "z", "close")
_LATITUDE = re.compile(r"(\w+ )?(lat|latitude)( (deg|degrees|dd))?")
_LONGITUDE = re.compile(r"(\w+ )?(lon|lng|long|longitude)( (deg|degrees|dd))?")


@dataclass(frozen=True)
class Roles:
    """Indices of columns. With `position`, the first two observed are latitude and longitude.

    `time_parts` says which part of a time, such as "year", each column of `time` is named for.
    """

    observed: list[int]
    time: list[int]
    time_parts: list[str | None]
    group: list[int]
    inputs: list[int]
    position: bool


def choose_roles(
    table: Table, options: ReadOptions, say: Say, n_observed: int | None, *, whole: bool
) -> Roles:
    """`n_observed` is the model's, if there is one; `whole` is whether no more rows will come."""
    names = table.names
    observed = _find_all("--column", options.columns, names)
    inputs = _find_all("--input", options.inputs, names)
    time = _find_all("--time", options.time, names)
    groups = _find_all("--group", [options.group] if options.group else [], names)
    taken = [*observed, *inputs, *time, *groups]
    if twice := [index for index in observed if [*observed, *time, *groups].count(index) > 1]:
        raise ValueError(f"column {shown(names[twice[0]])} is named twice in the options")
    free = [index for index in range(len(names)) if index not in taken]
    kinds = {index: _kind(table.columns[index], options) for index in free}
    if not options.time:
        time = _choose_time(table, kinds, 0 if observed else n_observed or 1, whole=whole)
        told = " with ".join(shown(names[index]) for index in time)
        say(f"time: {told or 'none found, so rows count as 1 apart'} (--time)")
    kinds = {index: kind for index, kind in kinds.items() if index not in time}
    spare = bool(observed) or list(kinds.values()).count("number") > 1
    if not options.group and (groups := _choose_group(table, kinds, time, spare, whole=whole)):
        say(f"group: {shown(names[groups[0]])} (--group, or --group none)")
    if not observed:
        numeric = [index for index in kinds if kinds[index] != "time" and index not in groups]
        if time and whole:
            numeric = _without_bookkeeping(table, numeric, kinds, groups)
        observed = _choose_observed(table, numeric, kinds, n_observed, say, whole=whole)
    if n_observed is not None and len(observed) != n_observed:
        raise ValueError(
            f"the model observes {n_observed} a row, but --column gives {len(observed)}: "
            + listed(names[index] for index in observed)
        )
    pair = _position(names, observed) if options.metres else []
    observed = pair + [index for index in observed if index not in pair]
    parts = [calendar_part(_words(names[index])) for index in time]
    if len(time) == 2 and _TIME_OF_DAY.search(_words(names[time[1]])):
        parts[1] = clock_layout(names[time[1]], table.columns[time[1]]) or parts[1]
    return Roles(observed, time, parts, groups, inputs, bool(pair))


def plain_label(text: str) -> str:
    """What is left of a label without the ways in which typing it may vary."""
    return _folded(text).rstrip(".")


def holds_times(name: str, cells: Sequence[str], options: ReadOptions) -> bool:
    """Whether a column has dates, or has numbers and is named for a time."""
    kind = _kind(cells, options)
    return kind == "time" or (kind == "number" and bool(_TIME.fullmatch(_words(name))))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(name: str) -> str:
    """ "tripID" and "Trip_id (new)" are both "trip id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*[)\]]", " ", name)
    return " ".join(re.findall(r"[^\W_]+|#", _folded(spaced)))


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
        or [index for index, name in places if _folded(name) == _folded(wanted)]
        or [index for index, _ in places if str(index + 1) == wanted]
    )


def _kind(cells: Sequence[str], options: ReadOptions) -> str:
    """ "number", "time", "text" or "empty", by most of a sample."""
    sample = [t for t in cells[:: len(cells) // 100 + 1] if not is_missing(t, options.missing)]
    sample = sample or [t for t in cells if not is_missing(t, options.missing)][:100]
    if not sample:
        return "empty"
    if 2 * sum(bool(readings(text)) for text in sample) >= len(sample):
        return "number"
    return "time" if 2 * sum(map(looks_like_time, sample)) >= len(sample) else "text"


def _choose_time(table: Table, kinds: dict[int, str], kept: int, *, whole: bool) -> list[int]:
    """`kept` is how many columns of numbers are still needed as measurements."""
    columns, words = table.columns, {index: _words(table.names[index]) for index in kinds}

    def variety(index: int) -> tuple[int, bool]:
        return len(set(columns[index])), bool(_TIME.fullmatch(words[index]))

    stamps = [index for index in kinds if kinds[index] == "time"]
    clocks = [index for index in stamps if CLOCK.fullmatch(columns[index][0])]
    places = {calendar_part(word): index for index, word in words.items()}
    if dates := [index for index in stamps if index not in clocks]:
        date = max(dates, key=variety)
        hours = [index for index in from_hour(places) if columns[index][0].isdecimal()]
        named = [index for index in kinds if _TIME_OF_DAY.fullmatch(words[index])]
        # A runner's log has a "time" too, but one row a day.
        repeats = 2 * variety(date)[0] <= len(table.lines)
        packed = [i for i in named if repeats and clock_layout(table.names[i], columns[i])]
        timed = any(":" in text for text in columns[date][:50])
        return [date, *([] if timed else clocks[:1] or packed[:1] or hours)]
    if clocks:
        return clocks[:1]
    numeric = [index for index in kinds if kinds[index] in ("number", "empty")]
    if calendar := from_year(places):
        return calendar
    # A column called "date" in a spelling that is not known must not be passed over in silence.
    unread = [i for i in kinds if kinds[i] == "text" and _SURELY_TIME.fullmatch(words[i])]
    if len(numeric) <= min(kept, 1):
        return unread[:1]
    named = [
        index
        for index in numeric
        if (kinds[index] == "number" or not whole)
        and _TIME.fullmatch(words[index])
        and (_SURELY_TIME.fullmatch(words[index]) or _mostly_rises(columns[index]))
    ]
    if len(named) > 1 and not whole and len(table.lines) < 10:
        raise ValueError(
            f"any of {listed(table.names[index] for index in named)} may be the time; give --time"
        )
    if named:
        return [max(named, key=variety)]
    if whole and len(numeric) > kept and _counts_years(columns[numeric[0]]):
        return numeric[:1]
    unnamed = len(numeric) > kept and 0 in numeric and table.names[:2] == ["1", "2"]
    return [0] if unnamed and _mostly_rises(columns[0], 1.0) else unread[:1]


def _counts_years(cells: Sequence[str]) -> bool:
    return _counts(cells) and 1600 <= int(cells[0]) < 2200


def _counts(cells: Sequence[str]) -> bool:
    """Whether whole numbers go up or down by one on every row."""
    if len(cells) < 5 or not all(map(str.isdecimal, cells)):
        return False
    return {int(after) - int(before) for before, after in pairwise(cells)} in ({1}, {-1})


def _without_bookkeeping(
    table: Table, free: list[int], kinds: dict[int, str], groups: list[int]
) -> list[int]:
    """Without parts of the date and the place of a fixed station, if a measurement is left."""
    labels = [table.columns[index] for index in groups]
    pair = _position(table.names, free)
    places = set(zip(*labels, *(table.columns[index] for index in pair), strict=True))
    fixed = len(places) == max(1, len(set(zip(*labels, strict=True)))) < len(table.lines)
    left = [
        index
        for index in free
        if not (fixed and index in pair) and not _is_from_dates(table, index)
    ]
    return left if any(kinds[index] == "number" for index in left) else free


def _is_from_dates(table: Table, index: int) -> bool:
    """The name alone would take the Dow, or a meter's "day" beside its "night"."""
    words = _words(table.names[index])
    for pattern, most in _FROM_DATES.items():
        if re.fullmatch(pattern, words):
            values = {v for text in set(table.columns[index]) for v in readings(text).values()}
            return values <= set(range(most + 1))
    return False


def _mostly_rises(cells: Sequence[str], share: float = 0.8) -> bool:
    values = [value for text in cells[:1000] for value in [*readings(text).values()][:1]]
    rises = sum(after >= before for before, after in pairwise(values))
    return rises >= share * (len(values) - 1)


def _choose_group(
    table: Table, kinds: dict[int, str], time: list[int], spare: bool, *, whole: bool
) -> list[int]:
    """`spare` is whether a measurement is left if a column of numbers is taken for labels."""
    rows = len(table.lines)
    counts = {
        index: len({plain_label(text) for text in set(table.columns[index])} - {""})
        for index, kind in kinds.items()
        if kind in ("text", "number")
    }
    for word in _GROUPS:
        for index, count in counts.items():
            name = _words(table.names[index])
            # "sensor" with numbers in it is a reading, and "sensor id" is a label.
            label = kinds[index] == "text" or word in _GROUPS[:6]
            if name in (f"{word} id", f"{word}id", f"{word} name") or (name == word and label):
                fractions = re.search(r"\d\.\d*[1-9]", table.columns[index][0])
                # A stream's first rows do not show whether a label will change.
                early = not whole and (count == 1 or rows < 10) and name != "id" and not fractions
                if 1 < count <= rows / 2 or early:
                    return [index]
    stamps = list(zip(*(table.columns[index] for index in time), strict=True))
    if time and len(set(stamps)) <= rows * 0.75:
        # Several series in long form: each time comes once for each label.
        for index, count in counts.items():
            labels = kinds[index] == "text" or bool(_COUNTER.fullmatch(_words(table.names[index])))
            # Numbers such as a store's are labels if the same few come at nearly every time.
            whole_numbers = spare and all(map(str.isdecimal, table.columns[index]))
            labels = labels or (
                whole_numbers and 0.8 * count * len(set(stamps)) <= rows >= 5 * count
            )
            pairs = zip(table.columns[index], stamps, strict=True)
            if labels and count <= rows / 2 and len(set(pairs)) == rows:
                return [index]
    return []


def _position(names: list[str], among: list[int]) -> list[int]:
    pair = [
        [index for index in among if pattern.fullmatch(_words(names[index]))][:1]
        for pattern in (_LATITUDE, _LONGITUDE)
    ]
    return pair[0] + pair[1] if all(pair) else []


def _choose_observed(
    table: Table,
    free: list[int],
    kinds: dict[int, str],
    n_observed: int | None,
    say: Say,
    *,
    whole: bool,
) -> list[int]:
    names = table.names
    words = {index: _words(names[index]) for index in free}
    # A stream's first row may have a gap, so an empty column with a name is not ruled out.
    gaps = not whole
    numeric = [
        index
        for index in free
        if kinds[index] == "number"
        or (gaps and kinds[index] == "empty" and not words[index].isdigit())
    ]
    measured = [
        index
        for index in numeric
        if not _COUNTER.fullmatch(words[index])
        and not (_TIME.fullmatch(words[index]) and _mostly_rises(table.columns[index]))
        and not (index == 0 and names[0] == "1" and names[1:2] != ["2"] and len(numeric) > 1)
    ]
    # A column called "value" is meant even if it is spoilt, and reading it will say how.
    measured += [i for i in free if kinds[i] == "text" and words[i] in _FAVOURITES[:2]]
    measured = measured or (numeric if len(numeric) == len(free) else [])
    for index in free if not measured else ():
        if re.match(r"[-+<>~]?\d", text := table.columns[index][0]) and kinds[index] == "text":
            problem = "is not a number, and no other column has numbers; keep units in the header"
            raise cell_error(table.lines[0], names[index], text, problem)
    if not measured:
        raise ValueError(
            f"no column of numbers is left to measure among {listed(names)}; give --column"
        )
    filled = [index for index in free if kinds[index] != "empty" or gaps]
    if n_observed in (None, 2) and (pair := _position(names, filled)):
        chosen = pair
    elif n_observed in (None, 1):
        varied = [index for index in measured if len(set(table.columns[index])) > 1] or measured
        liked = [index for word in _FAVOURITES for index in measured if words[index] == word]
        varied = [index for index in varied if not _counts(table.columns[index])] or varied
        chosen = (liked or varied)[:1]
        if kinds[chosen[0]] == "empty" and not liked and len(measured) > 1:
            raise ValueError(
                f"the first rows do not show which of {listed(names[i] for i in measured)} "
                "to measure; give --column"
            )
    elif len(measured) == n_observed:
        chosen = measured
    else:
        raise ValueError(
            f"the model observes {n_observed} values a row; choose them with --column from "
            + listed(names[index] for index in measured)
        )
    others = [names[index] for index in measured if index not in chosen]
    say(
        f"column: {listed(names[index] for index in chosen)} "
        f"(--column{'; there is also ' + listed(others, 6) if others else ''})"
    )
    return chosen
