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
#: Units, and what else describes a column under its name, such as the format "10s".
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%]?|°.?|units?|[kcmµun]?(m|s|g|l|v|a|w|pa|hz)\^?\d?(/\w+\^?\d?)?|\d+[sdn]"
    r"|deg ?\w?|degrees?|rad|sec|h|k|ppm|hpa|m?bar|kwh|volts|ts|rn|utc|usd|eur|gbp"
    r"|[ymdhs]{2,4}([-/:. ][ymdhs]{2,4})+",
    re.I,
)
#: Cells that show a line to be a sentence, split at its blanks.
_PROSE = frozenset({"the", "The", "is", "are", "was", "were", "has", "have", "of", "for", "and"})
_RULE = re.compile(r"[-=+_|: ]*[-=_]{3}[-=+_|: ]*|```\w*")
_BRACKETED = re.compile(r"[(\[].*[)\]]")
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
    if options.header_line is None and (start := _second_header(records, list(rows))):
        rows = {index: cells for index, cells in rows.items() if index > start}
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
    lines = [cells if index >= start else [] for index, (_, cells) in enumerate(records[:first])]
    place = _header_place(lines, full, valued, options)
    header = None if place is None else _uncommented(records[place][1])
    if place is None:
        # Rows of gaps at the top are data, though they hold no value.
        while first and _only_gaps(records[first - 1][1], width, options):
            first -= 1
    else:
        first = place + 1
        while _is_aside(cells := records[first][1]) or _describes(cells, full, valued, options):
            first += 1
    above = [r for i, r in enumerate(records[:first]) if i != place and "".join(r[1]).strip("#")]
    return Structure(header, max(width, len(header or ())), first, valued, above)


def _second_header(records: Sequence[Record], rows: list[int]) -> int:
    """Where new names follow a small table of details and an empty line; else 0."""
    for index in range(rows[len(rows) // 4], rows[0], -1):
        cells, below = records[index][1], records[index + 1][1] if index + 1 in rows else []
        fits = 2 * sum(map(bool, cells)) > len(below) > 1 and not any(map(is_value, cells))
        new = fits and all(cells != other for _, other in records[:index])
        if new and not any(records[index - 1][1]) and not _is_aside(cells):
            return index
    return 0


def _header_place(
    above: list[list[str]], data: list[list[str]], valued: list[int], options: ReadOptions
) -> int | None:
    width = len(data[0])
    labels = {(i, text) for cells in data[1:] for i, text in enumerate(cells) if i not in valued}
    needed = max(1, len(valued) - 1, valued[-1])
    # A comment is a header only just above the data; a long block has some line of every length.
    near = min(
        [place for place, cells in enumerate(above) if "".join(cells).strip("#")][-4:] or [0]
    )
    named, partly = [], []
    for place, cells in enumerate(map(_uncommented, above)):
        filled = [cells[index] for index in valued if index < len(cells) and cells[index]]
        if (
            not needed <= len(cells)
            or (any(cells[width:]) and (len(cells) > 2 * width or _is_aside(above[place])))
            or len(filled) < max(1, len(valued) - (not cells[0] or len(cells) < width))
            or _RULE.fullmatch("".join(cells))
            or _only_gaps(cells, width, options)
            or (_is_aside(above[place]) and (len(cells) < width or place < near))
            or not _PROSE.isdisjoint(cells)
        ):
            continue
        repeats_label = any(text and (index, text) in labels for index, text in enumerate(cells))
        if not any(map(is_value, filled)) and not repeats_label:
            named.append(place)
        elif not is_value(filled[0]) and not (_is_aside(above[place]) and place < len(above) - 2):
            partly.append(place)
    fitting = [place for place in named if len(_uncommented(above[place])) >= width] or named
    if not fitting:
        return partly[-1] if partly else None
    block = [place for count, place in enumerate(fitting[::-1]) if place == fitting[-1] - count]
    if width == 1 and len(block) > 1:
        upper, lower = above[block[1]][0], above[block[0]][0]
        # Under a lone name, "about 10.5" is a spoilt value and not a better name.
        spoilt = " " not in upper and re.search(r"(?<![\w.])\d", lower)
        return block[bool(spoilt or _BRACKETED.fullmatch(lower))]
    # Of several lines in a row, the names are the one with the most different words but units.
    return max(block[:4], key=lambda place: _count_names(_uncommented(above[place])[:width]))


def _count_names(cells: list[str]) -> int:
    units = {text for text in cells if _UNIT.fullmatch(text)}
    # Single letters, as in "t v a", and a date's pattern are names unless other units are there.
    weak = all(re.fullmatch(r"[a-z]|ts|[ymdh]{2}[-/:. ymdhs]*", text, re.I) for text in units)
    return len(set(cells) - (set() if weak and len(units) < len(cells) else units))


def _describes(
    cells: list[str], data: list[list[str]], valued: list[int], options: ReadOptions
) -> bool:
    """Whether a line under the header has words, such as units, and nothing that a row has."""
    if len(data[0]) == 1:
        return bool(_BRACKETED.fullmatch(cells[0]))
    words = [t for i, t in enumerate(cells) if i in valued and not is_missing(t, options.missing)]
    labelled = any(text and text == label for text, label in zip(cells, data[-1], strict=False))
    return bool(words) and not labelled and not any(map(is_value, cells))


def data_rows(
    records: Iterable[Record], structure: Structure, options: ReadOptions, say: Say, *, pad: bool
) -> Iterator[Record]:
    """The table's rows among the records from its first on, each as soon as it is known to be one.

    `pad` is whether a short row has lost its last cells, rather than any of them.
    """
    width, padded, gaps_told, remarked = structure.width, False, False, False
    doubtful: list[Record] = []
    for record in records:
        cells = record[1]
        if len(cells) != width or not cells[0][:1].isdigit() or cells == structure.header:
            blank = not any(cells) and (width > 1 or cells != [""])
            if (blank and width > 1) or cells == structure.header or _is_remark(cells, width):
                continue
            # Between blanks, a lone number under a wide table is a note, such as a gap's mark.
            aside = blank or (len(cells) == 1 and width > 3 and not pad)
            if len(doubtful) < _LONGEST_FOOTER and (aside or _is_footer(cells, structure, options)):
                doubtful.append(record)
                continue
        for line, cells in (*doubtful, record):
            if not cells and not gaps_told:
                say(f"line {line} is empty; in a table of one column, that is a missing value")
                gaps_told = True
            if not pad and len(cells) > width and _ends_in_remark(cells, structure, options):
                if not remarked:
                    say(f"skipped remarks after rows, as on line {line}: {shown(cells[width])}")
                cells, remarked = cells[:width], True
            if any(cells[width:]) or (0 < len(cells) < width and not pad):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, and the table has {width} columns; "
                    "fix the line, or check --separator and --header-line"
                )
            if 0 < len(cells) < width and not padded:
                say(f"{WARNING}line {line} has {len(cells)} of {width} cells; the rest are missing")
                padded = True
            yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
        doubtful.clear()
    tell_skipped([record for record in doubtful if record[1]], "below", say)


def _ends_in_remark(cells: list[str], structure: Structure, options: ReadOptions) -> bool:
    """Whether a word follows a whole row, rather than being a part of one of its cells."""
    own, word = (cells[index] for index in structure.valued), cells[structure.width]
    whole = all(is_value(text) or is_missing(text, options.missing) for text in own)
    gap = word != "*" and is_missing(word, options.missing)
    return whole and not gap and not _NUMERIC_START.match(word)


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


def _uncommented(cells: list[str]) -> list[str]:
    if not cells or not cells[0].startswith("#") or is_missing(cells[0]):
        return cells
    lead = cells[0].lstrip("# ")
    return [lead, *cells[1:]] if lead else cells
