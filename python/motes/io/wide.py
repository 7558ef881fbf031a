"""Tables whose times run across the page, turned so that each value has a row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from dateutil.parser import parserinfo

from .dates import parse_date
from .numbers import readings
from .options import ReadOptions, Say
from .roles import holds_times
from .table import Table

_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_MONTHS = {
    name.lower(): f"{number:02}"
    for number, names in enumerate(parserinfo.MONTHS, 1)
    for name in names
}
_QUARTERS = {f"q{number}": f"Q{number}" for number in range(1, 5)}
#: Fewer years side by side than this may be chance.
_FEWEST = 5


def unfolded(table: Table, options: ReadOptions, say: Say, *, whole: bool) -> Table:
    """The table as it is, unless its columns are months, quarters, years or dates.

    A user who names a time, or one of those columns, gets the table as it is. So does one whose
    rows have times.
    """
    if options.time or options.header_line == 0 or set(options.columns) - {"value"}:
        return table
    turned = _by_season(table, options) or _by_label(table, options)
    if turned is None or "value" in table.names:
        return table
    if not whole:
        raise ValueError(
            "its times run across the columns, which a stream cannot follow; give the file by name"
        )
    say("times run across the columns, so each cell is read as a row (--column takes one alone)")
    return turned


def _by_season(table: Table, options: ReadOptions) -> Table | None:
    """A row for each year, and a column for each month or quarter."""
    years = [i for i, cells in enumerate(table.columns) if all(map(_YEAR.fullmatch, cells))]
    words = [name.lower().rstrip(".") for name in table.names]
    for name, parts in (("month", _MONTHS), ("quarter", _QUARTERS)):
        places = [(parts[word], index) for index, word in enumerate(words) if word in parts]
        if not years or [part for part, _ in places] != sorted(set(parts.values())):
            continue
        labels = [index for index in range(places[0][1]) if index != years[0]]
        # Q1 to Q4 may be a survey's questions or a quaternion, on rows with times of their own.
        keys = set(zip(*(table.columns[index] for index in (*labels, years[0])), strict=True))
        timed = any(holds_times(table.names[i], table.columns[i], options) for i in labels)
        if timed or years[0] > places[0][1] or len(keys) < len(table.lines):
            continue
        records = [
            (line, [*(row[i] for i in labels), f"{row[years[0]]}-{part}", row[index]])
            for line, row in _rows(table)
            for part, index in places
        ]
        # The last year's months to come are not gaps.
        while len(records) > 1 and not records[-1][1][-1]:
            records.pop()
        names = [*(table.names[index] for index in labels), name, "value"]
        return Table(names, [], [], table.separator).with_rows(records)
    return None


def _by_label(table: Table, options: ReadOptions) -> Table | None:
    """A row for each series, and a column for each time."""
    # A line of years or dates passes for data.
    headless = table.names[:2] == ["1", "2"]
    head = [cells[0] for cells in table.columns] if headless else table.names
    places = [index for index, text in enumerate(head) if _YEAR.fullmatch(text) or parse_date(text)]
    times = [head[index] for index in places]
    if len(set(times)) < max(_FEWEST, len(times)) or not (rows := _rows(table)[headless:]):
        return None
    if all(map(_YEAR.fullmatch, times)):
        steps = {int(after) - int(before) for before, after in pairwise(times)}
        if len(steps) > 1 or abs(steps.pop()) not in (1, 2, 5, 10):
            return None
    elif any(parse_date(rows[0][1][index]) for index in places):
        return None
    labels = [i for i in range(places[0]) if len({row[i] for _, row in rows}) == len(rows)]
    if any(holds_times(head[i], table.columns[i][headless:], options) for i in labels):
        # The rows have times of their own, so 1600, 1610, ... are wavelengths or sensors' numbers.
        return None
    words = [index for index in labels if not readings(rows[0][1][index])]
    records = [
        (line, [row[(words or labels)[0]] if labels else f"line {line}", head[index], row[index]])
        for line, row in rows
        for index in places
    ]
    return Table(["series", "time", "value"], [], [], table.separator).with_rows(records)


def _rows(table: Table) -> Sequence[tuple[int, list[str]]]:
    return list(zip(table.lines, map(list, zip(*table.columns, strict=True)), strict=True))
