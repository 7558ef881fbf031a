"""Any file as named columns of text, whole or a row at a time."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from .binary import parquet_columns, workbook_records
from .delimited import find_separator, fixed_fields, keeps_place, split
from .encoding import text_lines
from .gpx import is_gpx, track_columns
from .limits import check_bytes, check_cells, gunzipped
from .options import ReadOptions, Say
from .structure import SAMPLE, Record, Structure, data_rows, find_structure, tell_skipped

_WORKBOOK, _PARQUET, _GZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"PAR1", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """Cells as text, by column, and the line on which each row stands.

    `notes` is the text above the rows.
    """

    names: list[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    separator: str | None = None
    notes: str = ""

    def with_rows(self, rows: Iterable[Record]) -> Table:
        # In one flat list: a million lists that stay alive keep the garbage collector busy.
        cells: list[str] = []
        lines, width = [], len(self.names)
        for line, row in rows:
            assert len(row) == width
            lines.append(line)
            cells += row
        return replace(self, columns=[cells[i::width] for i in range(width)], lines=lines)


def read_table(content: bytes, options: ReadOptions, say: Say) -> Table:
    """A whole file. Its kind is told from its content, never from its name."""
    check_bytes(len(content))
    if content.startswith(_GZIP):
        content = gunzipped(content)
    workbook = content.startswith((_WORKBOOK, _OLD_WORKBOOK))
    if options.sheet is not None and not workbook:
        raise ValueError("--sheet is for workbooks, and this is not one")
    if content.startswith(_PARQUET):
        names, columns = parquet_columns(io.BytesIO(content))
        table = Table(names, columns, range(1, len(columns[0]) + 1 if columns else 1))
    elif is_gpx(content):
        table = Table(*track_columns(content))
    elif workbook:
        records = workbook_records(content, options, say)
        structure = find_structure(records[:SAMPLE], options)
        if structure is None:
            raise _no_table(any(cells for _, cells in records))
        rows = _rows(records, structure, options, say, pad=True)
        table = _empty_table(structure, None).with_rows(rows)
    else:
        # Python's csv module on Windows ends lines so, unless it is told not to.
        content = content.replace(b"\r\r\n", b"\r\n")
        lines = text_lines(io.BytesIO(content), content, options.encoding, say)
        head = list(_sample(lines))
        if not any(map(str.isdigit, "".join(head[1:]))):
            # A lone column may begin with a long gap.
            for line in lines:
                head.append(line)
                if any(map(str.isdigit, line)):
                    break
        empty, rows = _text_table(head, lines, options, say)
        count = max(content.count(b"\n"), content.count(b"\r"))
        check_cells(count, len(empty.names))
        table = empty.with_rows(rows)
    if not table.lines:
        raise _no_table(True)
    return table


def stream_table(
    stream: io.BufferedReader, options: ReadOptions, say: Say, ahead: int = 1
) -> tuple[Table, Iterator[Record]]:
    """A table's first `ahead` rows, and the later ones as they arrive.

    No line is waited for beyond those rows, so the table's form is judged from them alone.
    """
    start = stream.peek(4)
    if start.startswith((_WORKBOOK, _PARQUET, _GZIP, _OLD_WORKBOOK)) or is_gpx(start):
        return read_table(read_all(stream), options, say), iter(())
    lines = text_lines(stream, start, options.encoding, say)
    head: list[str] = []
    for line in _sample(lines):
        head.append(line)
        if len(head) >= ahead and _reaches_data(head, options):
            break
    empty, rows = _text_table(head, lines, options, say)
    first = []
    for record in rows:
        first.append(record)
        if len(first) >= ahead and record[0] >= len(head):
            break
    if not first:
        raise _no_table(True)
    return empty.with_rows(first), rows


def read_all(stream: io.BufferedReader) -> bytes:
    """What a stream holds, unless that is past the limit."""
    content = io.BytesIO()
    while piece := stream.read(2**20):
        check_bytes(content.tell() + len(piece))
        content.write(piece)
    return content.getvalue()


def _sample(lines: Iterator[str]) -> Iterator[str]:
    """The first lines. A block of comments may be many times as long as the rest."""
    count = 0
    for line in lines:
        yield line
        count += 1 if line.startswith(("#", "%")) else 20
        if count >= 20 * SAMPLE:
            return


def _reaches_data(head: list[str], options: ReadOptions) -> bool:
    """A title with a number in it passes for a row, but for one with words and no header."""
    if head[-1].startswith("# ") or not any(char.isdigit() for char in head[-1]):
        return False
    try:
        found = find_separator(head, options)
    except ValueError:
        return False
    if found is None:
        return False
    structure = found[1]
    unnamed = structure.header is None and options.header_line is None
    return not unnamed or 0 in structure.valued or len(head) - structure.first > 20


def _text_table(
    head: list[str], rest: Iterator[str], options: ReadOptions, say: Say
) -> tuple[Table, Iterator[Record]]:
    text = "".join(head).lstrip()
    if text.startswith(('{"', "{\n", "[{", "[\n", "<?xml", "<!", "<html")):
        raise ValueError("this is JSON or markup, not a table; save it as CSV, xlsx or Parquet")
    if (found := find_separator(head, options)) is None:
        raise _no_table(bool(text))
    separator, structure = found
    records = split(chain(head, rest), separator, fixed_fields(head, separator))
    rows = _rows(records, structure, options, say, pad=keeps_place(separator))
    return _empty_table(structure, separator), rows


def _empty_table(structure: Structure, separator: str | None) -> Table:
    notes = "\n".join(" ".join(cells) for _, cells in structure.above)
    return Table(structure.names, [], [], separator, notes)


def _rows(
    records: Iterable[Record], structure: Structure, options: ReadOptions, say: Say, *, pad: bool
) -> Iterator[Record]:
    tell_skipped(structure.above, "above", say)
    if structure.header is None and options.header_line is None:
        say("no header was found, so columns go by number (--header-line)")
    return data_rows(islice(records, structure.first, None), structure, options, say, pad=pad)


def _no_table(has_text: bool) -> ValueError:
    if not has_text:
        return ValueError("it is empty")
    return ValueError(
        f"no rows of numbers were found in its first {SAMPLE} lines; "
        "if it has some, give --separator or --header-line"
    )
