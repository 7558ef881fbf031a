"""Finding the table among a file's records: its header, its rows, and what lies around them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from .dates import looks_like_time
from .numbers import is_missing, readings
from .options import WARNING, ReadOptions, Say, shown

#: A line number, and the cells that begin on that line.
Record: TypeAlias = tuple[int, list[str]]

#: Records that are enough to find the table in.
SAMPLE = 300

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|median|count|min|max"
    r"|minimum|maximum|std|stdev|合计|合計|итого)\b.{0,20}",
    re.I,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%]?|°.?|units?|[kcmµun]?(m|s|g|l|v|a|w|pa|hz)\d?(/\w+\^?\d?)?"
    r"|deg\w*|rad|sec|min|h|k|ppm|hpa|m?bar|kwh|utc|usd|eur|gbp|[ymdhs]{2,4}([-/:. ][ymdhs]{2,4})+",
    re.I,
)
_RULE = re.compile(r"[-=+_|: ]*[-=_]{3}[-=+_|: ]*|```\w*")
_NUMERIC_START = re.compile(r"[-+<>~]?\.?\d")
_LONGEST_FOOTER = 200


@lru_cache(maxsize=4096)
def is_value(text: str) -> bool:
    """Whether a cell is a number or a time."""
    return bool(readings(text)) or looks_like_time(text)


@dataclass(frozen=True)
class Structure:
    """Where a table lies in its records.

    Attributes:
        header: the names as written, or None if there are none.
        first: the index of the first record of data.
        valued: the columns that mostly hold numbers or times.
        above: the records before the data, but for the header.
    """

    header: list[str] | None
    width: int
    first: int
    valued: list[int]
    above: list[Record]

    @property
    def names(self) -> list[str]:
        """A column without a name goes by its number."""
        header = (self.header or []) + [""] * self.width
        return [header[index] or str(index + 1) for index in range(self.width)]


def find_structure(records: Sequence[Record], options: ReadOptions) -> Structure | None:
    """None if the records hold no row of data."""
    start = sum(line <= (options.header_line or 0) for line, _ in records)
    rows = {
        index: cells
        for index, (_, cells) in enumerate(records)
        if index >= start and not _is_aside(cells) and any(map(is_value, cells))
    }
    if not rows:
        return None
    # Where widths tie, the later one wins: details about the export come before the table.
    width = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    full = [cells for cells in rows.values() if len(cells) == width]
    valued = [
        index
        for index, column in enumerate(zip(*full, strict=True))
        if 2 * sum(map(is_value, column)) > sum(not is_missing(t, options.missing) for t in column)
    ]
    if not valued:
        return None
    if options.header_line is not None:
        if options.header_line and (not start or records[start - 1][0] != options.header_line):
            return None
        names = _uncommented(records[start - 1][1]) if start else None
        return Structure(names, max(width, len(names or ())), start, valued, [])

    def words(cells: list[str]) -> int:
        texts = (cells[index] for index in valued if index < len(cells))
        return sum(not is_value(t) and not is_missing(t, options.missing) for t in texts)

    whole = [index for index, cells in rows.items() if len(cells) == width]
    first = min(whole, key=lambda index: words(rows[index]))
    if rows[first] == ["", *map(str, range(width - 1))]:
        # What pandas writes for columns that have no names.
        return Structure(None, width, first + 1, valued, [])
    place = _header_place([cells for _, cells in records[:first]], full, valued, options)
    header = None if place is None else _uncommented(records[place][1])
    if place is None:
        # Rows of gaps at the top are data, though they hold no value.
        while first and _only_gaps(records[first - 1][1], width, options):
            first -= 1
    else:
        first = place + 1
        while _is_units(records[first][1], width, options) or _is_aside(records[first][1]):
            first += 1
    above = [r for i, r in enumerate(records[:first]) if i != place and "".join(r[1]).strip("#")]
    return Structure(header, max(width, len(header or ())), first, valued, above)


def _header_place(
    above: list[list[str]], data: list[list[str]], valued: list[int], options: ReadOptions
) -> int | None:
    width = len(data[0])
    labels = {(i, text) for cells in data[1:] for i, text in enumerate(cells) if i not in valued}
    needed = max(1, len(valued) - 1, valued[-1])
    named, partly = [], []
    for place, cells in enumerate(map(_uncommented, above)):
        filled = [cells[index] for index in valued if index < len(cells) and cells[index]]
        if (
            not needed <= len(cells)
            or (any(cells[width:]) and (len(cells) > 2 * width or _is_aside(above[place])))
            or len(filled) < max(1, len(valued) - (not cells[0] or len(cells) < width))
            or _RULE.fullmatch("".join(cells))
            or _only_gaps(cells, width, options)
            or (len(cells) < width and _is_aside(above[place]))
        ):
            continue
        repeats_label = any(text and (index, text) in labels for index, text in enumerate(cells))
        if not any(map(is_value, filled)) and not repeats_label:
            named.append(place)
        elif not is_value(filled[0]):
            partly.append(place)
    fitting = [place for place in named if len(_uncommented(above[place])) >= width] or named
    if fitting[-2:-1] and fitting[-2] == fitting[-1] - 1:
        upper, lower = above[fitting[-2]], above[fitting[-1]]
        # Under a lone name, "about 10.5" is a spoilt value and not a better name.
        spoilt = width == 1 and " " not in upper[0] and bool(re.search(r"(?<![\w.])\d", lower[0]))
        return fitting[-1] - (spoilt or _is_units(lower, width, options))
    return fitting[-1] if fitting else partly[-1] if partly else None


def data_rows(
    records: Iterable[Record], structure: Structure, options: ReadOptions, say: Say, *, pad: bool
) -> Iterator[Record]:
    """The table's rows among the records from its first on, each as soon as it is known to be one.

    `pad` is whether a short row has lost its last cells, rather than any of them.
    """
    width, padded, gaps_told = structure.width, False, False
    doubtful: list[Record] = []
    for record in records:
        cells = record[1]
        if len(cells) != width or not cells[0][:1].isdigit() or cells == structure.header:
            blank = not any(cells) and (width > 1 or cells != [""])
            if (blank and width > 1) or cells == structure.header or _is_remark(cells, width):
                continue
            if len(doubtful) < _LONGEST_FOOTER and (blank or _is_footer(cells, structure, options)):
                doubtful.append(record)
                continue
        for line, cells in (*doubtful, record):
            if not cells and not gaps_told:
                say(f"line {line} is empty; in a table of one column, that is a missing value")
                gaps_told = True
            if any(cells[width:]) or (0 < len(cells) < width and not pad):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, and the table has {width} columns; "
                    "mend the line, or check --separator and --header-line"
                )
            if 0 < len(cells) < width and not padded:
                say(f"{WARNING}line {line} has {len(cells)} of {width} cells; the rest are missing")
                padded = True
            yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
        doubtful.clear()
    tell_skipped([record for record in doubtful if record[1]], "below", say)


def tell_skipped(records: Sequence[Record], where: str, say: Say) -> None:
    if records:
        (first, cells), last = records[0], records[-1][0]
        lines = f"line {first}" if first == last else f"lines {first} to {last}"
        say(f"skipped {lines}, {where} the data: {shown(' '.join(filter(None, cells)))}")


def _is_footer(cells: list[str], structure: Structure, options: ReadOptions) -> bool:
    lead = next(filter(None, cells), "")
    if _SUMMARY.fullmatch(lead):
        return True
    filled = [text for text in cells if text]
    if is_missing(lead, options.missing) and (len(filled) == 1 or len(cells) == structure.width):
        return False
    if _NUMERIC_START.match(lead) or is_value(lead):
        # Such as "12 rows selected".
        prose = len(filled) == 1 < structure.width or len(cells) != structure.width
        words = r"\d+ (rows?|records?)\b.*" + r"|\d+( [^\W\d]{2,}){2}.*" * prose
        return bool(re.fullmatch(words, " ".join(filled))) and not is_value(" ".join(filled))
    return 0 in structure.valued or len(cells) != structure.width or len(filled) == 1


def _is_remark(cells: list[str], width: int) -> bool:
    """As `_is_aside`, within the data, where dashes may be gaps and # may begin a label."""
    if not cells or not any(cells):
        return False
    if cells[0].startswith("#") and len(cells) == width and any(map(is_value, cells[1:])):
        rest = cells[0][1:]
        return rest[:1] in ("", " ") or (is_value(rest) and not rest.isdigit())
    return _is_aside(cells) and not (len(cells) == width and all(map(is_missing, cells)))


def _is_aside(cells: list[str]) -> bool:
    """Whether a record is empty, a comment or a ruled line."""
    if not any(cells):
        return cells != [""]
    comment = cells[0].startswith(("#", "//")) and not is_missing(cells[0])
    labelled = bool(re.fullmatch(r"#\d+", cells[0]))
    return (comment and not labelled) or bool(_RULE.fullmatch("".join(cells)))


def _only_gaps(cells: list[str], width: int, options: ReadOptions) -> bool:
    return len(cells) == width and all(is_missing(text, options.missing) for text in cells)


def _is_units(cells: list[str], width: int, options: ReadOptions) -> bool:
    if len(cells) == 1 and not re.fullmatch(r"[(\[].*[)\]]", cells[0]):
        return False
    if _only_gaps(cells, width, options) or any(map(is_value, cells)):
        return False
    bracketed = any(re.fullmatch(r"[(\[].*[)\]]|°.?|.+/.+", text) for text in cells)
    units = sum(bool(_UNIT.fullmatch(text)) for text in cells)
    return units == len(cells) or (2 * units > len(cells) and (bracketed or not cells[0]))


def _uncommented(cells: list[str]) -> list[str]:
    if not cells or not cells[0].startswith("#") or is_missing(cells[0]):
        return cells
    lead = cells[0].lstrip("# ")
    return [lead, *cells[1:]] if lead else cells
