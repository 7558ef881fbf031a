"""Tables whose times run across the page, turned so that each value has a row."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from .contents import FEWEST, MONTHS, QUARTERS, Column
from .dates import parse_date
from .numbers import is_missing, readings
from .options import WARNING, ReadOptions, Say
from .roles import holds_times
from .table import Table

_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")


def unfolded(table: Table, options: ReadOptions, say: Say, *, whole: bool) -> Table:
    """The table as it is, unless its columns are months, quarters, years or dates.

    A user who names a time, or one of those columns, gets the table as it is. So does one whose
    rows have times.
    """
    if options.time or options.header_line == 0 or set(options.columns) - {"value"}:
        return table
    guessed = _with_months(table, options)
    turned = _by_season(guessed or table, options) or _by_label(table, options)
    if turned is None or "value" in table.names:
        return table
    if not whole:
        raise ValueError(
            "its times run across the columns, which a stream cannot follow; give the file by name"
        )
    if guessed:
        say(f"{WARNING}the twelve columns after the year are taken for its months (--column)")
    say("times run across the columns, so each cell is read as a row (--column takes one alone)")
    return turned


def _with_months(table: Table, options: ReadOptions) -> Table | None:
    """Names for a table without any: years, twelve columns, and perhaps the year's sum."""
    columns = [Column(i, n, table.columns[i], options.missing) for i, n in enumerate(table.names)]
    if len(columns) not in (13, 14) or not all(column.unnamed for column in columns):
        return None
    if not columns[0].counts or not columns[0].holds(1600, 2200):
        return None
    return replace(table, names=["year", *calendar.month_abbr[1:], "all"][: len(columns)])


def _by_season(table: Table, options: ReadOptions) -> Table | None:
    """A row for each year, and a column for each month or quarter."""
    years = [i for i, cells in enumerate(table.columns) if all(map(_YEAR.fullmatch, cells))]
    words = [name.lower().rstrip(".") for name in table.names]
    for name, parts, form in (("month", MONTHS, "{}-{:02}"), ("quarter", QUARTERS, "{}-Q{}")):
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
            (line, [*(row[i] for i in labels), form.format(row[years[0]], part), row[index]])
            for line, row in _rows(table)
            for part, index in places
        ]
        # The last year's months to come are not gaps.
        while len(records) > 1 and is_missing(records[-1][1][-1], options.missing):
            records.pop()
        names = [*(table.names[index] for index in labels), name, "value"]
        return replace(table, names=names).with_rows(records)
    return None


def _by_label(table: Table, options: ReadOptions) -> Table | None:
    """A row for each series, and a column for each time."""
    # A line of years or dates passes for data.
    headless = table.names[:2] == ["1", "2"]
    head = [cells[0] for cells in table.columns] if headless else table.names
    places = [index for index, text in enumerate(head) if _YEAR.fullmatch(text) or parse_date(text)]
    times = [head[index] for index in places]
    if len(set(times)) < max(FEWEST, len(times)) or not (rows := _rows(table)[headless:]):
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
    return replace(table, names=["series", "time", "value"]).with_rows(records)


def _rows(table: Table) -> Sequence[tuple[int, list[str]]]:
    return list(zip(table.lines, map(list, zip(*table.columns, strict=True)), strict=True))
