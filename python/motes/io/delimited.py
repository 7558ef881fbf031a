"""Text tables: which separator they have, and their records."""

from __future__ import annotations

import csv
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

from .dates import CLOCK, TRIPLE
from .options import ReadOptions, shown
from .structure import Record, Structure, find_structure, is_value

#: Where the columns of a table of fixed widths start and end in a line.
Fields: TypeAlias = Sequence[tuple[int, int]]

#: Any run of blanks; the same, but for the one between a date and its time; two blanks or more.
SPACES, STAMPED, WIDE = "spaces", "stamped", "wide"
ONE_COLUMN = "\0"

_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "none": ONE_COLUMN}
_NAMED |= {"space": SPACES, " ": SPACES}
_WORD = r'"([^"]*)"|([^ \t\r\n]+)'
_CELLS = {
    SPACES: re.compile(_WORD),
    STAMPED: re.compile(r'"([^"]*)"|((?:[\d/.-]{8,10} +(?=\d\d?:\d\d))?[^ \t\r\n]+)'),
    WIDE: re.compile(r'"([^"]*)"|([^ \t\r\n]+(?: [^ \t\r\n]+)*)'),
}


def split(lines: Iterable[str], separator: str, fields: Fields = ()) -> Iterator[Record]:
    """The records of lines. An empty line has no cells."""
    if separator in _CELLS:
        for line, text in enumerate(lines, 1):
            cells = [quoted or bare for quoted, bare in _CELLS[separator].findall(text)]
            if cells and cells[0] in ("#", "%", ";", "!"):
                cells[:2] = [" ".join(["#", *cells[1:2]])]
            elif len(cells) < len(fields):
                cells = _by_place(text, separator, fields) or cells
            yield line, cells
        return
    # A line of blanks is ruled off like a comment; an empty one may be a lone column's gap.
    marked = ("#" if text.strip("\r\n").isspace() else text for text in lines)
    reader = csv.reader(marked, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            end = 1 + reader.line_num
            if end - line > 1 and any(_swallows_rows(text, separator) for text in cells):
                raise csv.Error
            yield line, [text.strip() for text in cells]
            line = end
    except csv.Error:
        raise ValueError(
            f'line {line} has a cell that does not end, as when a quote (") is left open'
        ) from None


def fixed_fields(lines: Sequence[str], separator: str) -> Fields:
    """Where each column starts and ends, if the rows that have every cell are lined up."""
    if separator not in (SPACES, STAMPED):
        return ()
    rows = [spans for text in lines if (spans := _spans(text, separator))]
    counts = Counter(map(len, rows))
    width = max((n for n in counts if counts[n] >= max(2, len(rows) / 10)), default=0)
    full = [spans for spans in rows if len(spans) == width]
    fields = [(min(column)[0], max(end for _, end in column)) for column in zip(*full, strict=True)]
    apart = all(end < start for (_, end), (start, _) in pairwise(fields))
    # Rows with single blanks line up whenever their numbers are as long as each other.
    padded = any(b - a > 1 for spans in full for (_, a), (b, _) in pairwise(spans))
    return fields if apart and padded else ()


def _spans(text: str, separator: str) -> Fields:
    """Of the cells of a line that is mostly numbers."""
    cells = list(_CELLS[separator].finditer(text))
    numbers = sum(cell[0][0] in "0123456789+-.*" for cell in cells)
    plain = "\t" not in text and '"' not in text and not text.startswith(("#", "%", ";"))
    return [cell.span() for cell in cells] if plain and 2 * numbers >= len(cells) else ()


def _by_place(text: str, separator: str, fields: Fields) -> list[str] | None:
    """The cells of a row in which some are blank or run together, if all stand in their fields."""
    starts, ends = ([field[side] for field in fields] for side in (0, 1))
    cells = [""] * len(fields)
    for start, end in (spans := _spans(text, separator)):
        first = bisect_right(ends, start)
        if end in ends:
            last = ends.index(end)
        elif start in starts and end <= ends[first]:
            last = first
        else:
            return None
        for index in range(first, last + 1):
            if cells[index]:
                return None
            cells[index], start = text[start : min(end, ends[index])], ends[index]
    return cells if len(spans) > 1 or (spans and is_value(cells[0])) else None


def _swallows_rows(text: str, separator: str) -> bool:
    rows = [line.split(separator) for line in text.splitlines()[1:]]
    expected = 1 if separator == ONE_COLUMN else 2
    return any(len(cells) >= expected and any(map(is_value, cells)) for cells in rows)


def find_separator(lines: Sequence[str], options: ReadOptions) -> tuple[str, Structure] | None:
    """The separator that makes the most of the lines into values under a header."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I) if lines else None
    if given := options.separator or (declared and declared[1]):
        if len(given := _NAMED.get(given, given)) != 1 and given != SPACES:
            raise ValueError(
                f"--separator must be one character, tab, space or none, not {shown(given)}"
            )
        candidates = [SPACES, STAMPED, WIDE] if given == SPACES else [given]
    else:
        present = [mark for mark in "\t;|," if any(mark in line for line in lines)]
        candidates = [*present, ONE_COLUMN, SPACES, STAMPED, WIDE]
    found: dict[str, tuple[float, Structure, list[Record]]] = {}
    for separator in candidates:
        records: list[Record] = []
        # An open quote is reported when the table is read, with the separator that suits the rest.
        with suppress(ValueError):
            records.extend(split(lines, separator, fixed_fields(lines, separator)))
        if structure := find_structure(records, options):
            found[separator] = _merit(records, structure), structure, records
            if found[separator][0] > 1.45:
                break
    if not found:
        for _ in split(lines, candidates[0]):
            pass
        return None
    best = max(found, key=lambda separator: round(found[separator][0], 6))
    if best == ONE_COLUMN and "," in found and re.search(r",\S", found[best][1].names[0]):
        # Under "t,y", a short row does not turn the others' commas into decimal marks.
        best = ","
    _, structure, records = found[best]
    if best == "," and ONE_COLUMN in found and not structure.header and structure.width == 2:
        _refuse_lone_commas(records[structure.first :])
    return best, _align_header(structure, records, best)


def _merit(records: list[Record], structure: Structure) -> float:
    rows = [cells for _, cells in records[structure.first :]]
    rows = [cells for cells in rows if any(map(str.isdigit, "".join(cells)))][:50]
    if not rows:
        return 0.0
    filled = max((len(cells) for cells in rows), key=[len(cells) for cells in rows].count)
    shares = [
        sum(len(text) for text in cells if is_value(text)) / len("".join(cells))
        for cells in rows
        if len(cells) == filled
    ]
    header = structure.header or []
    fits = len(header) == filled or (0 < len(header) < filled and not any(rows[0][len(header) :]))
    return sum(shares) / len(rows) + 0.5 * fits


def _refuse_lone_commas(records: list[Record]) -> None:
    rows = [cells for _, cells in records if len(cells) == 2]
    if all(re.fullmatch(r"-?\d+,\d+", ",".join(cells)) for cells in rows):
        firsts = [int(cells[0]) for cells in rows]
        if firsts != sorted(set(firsts)):
            raise ValueError(
                f"line {records[0][0]}: {shown(','.join(rows[0]))} may be two numbers, or one with "
                "a decimal comma; give --separator comma or --separator none"
            )


def _align_header(structure: Structure, records: list[Record], separator: str) -> Structure:
    if (header := structure.header) and separator in _CELLS:
        structure = replace(structure, header=(header := [name.rstrip(",") for name in header]))
    rows = [record for record in records[structure.first :] if any(map(is_value, record[1]))]
    line, cells = rows[0]
    if header and separator in _CELLS and all(len(other) < len(header) for _, other in rows):
        # Words that do not line up with the columns are a title.
        above = [*structure.above, (records[structure.first - 1][0], header)]
        return replace(structure, header=None, width=len(cells), above=above)
    if header is None or not any(cells[len(header) :]):
        return structure
    names_rows = not TRIPLE.match(cells[0]) and not CLOCK.match(cells[0])
    if len(header) == structure.width - 1 and separator in (SPACES, "\t") and names_rows:
        # R and pandas leave the column of row names without a heading.
        return replace(structure, header=["", *header])
    raise ValueError(
        f"line {line} has {len(cells)} cells under {len(header)} names; if a comma is a decimal "
        "mark, put such numbers in quotes, and otherwise give --separator or --header-line"
    )


def keeps_place(separator: str) -> bool:
    """Whether an empty cell leaves a trace, so that the cells of a short row are the first ones."""
    return separator not in _CELLS
