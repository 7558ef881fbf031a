"""Workbooks and Parquet files, as records of text."""

from __future__ import annotations

import datetime
import io
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from .limits import check_bytes, check_cells
from .numbers import Stored
from .options import WARNING, ReadOptions, Say, listed, shown
from .structure import SAMPLE, Record, find_structure

#: By title, whether each sheet is visible, and its rows.
_Sheets: TypeAlias = dict[str, tuple[bool, Iterable[Sequence[Any]]]]
_MOST_ROWS = 2**20
_NO_RESULT = re.compile(rb"(?:</f>|<f [^<>]*/>)(?:<v ?/>|<v></v>)?</c>")


def workbook_records(content: bytes, options: ReadOptions, say: Say) -> list[Record]:
    """Of the chosen sheet, or else of the first visible one that holds a table."""
    size, members = len(content), []
    if content.startswith(b"PK"):
        with _naming_damage():
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_bytes(size := sum(member.file_size for member in members))
    names = {member.filename for member in members}
    if names and names.isdisjoint({"content.xml", "xl/workbook.bin"}):
        sheets = _xlsx_sheets(content, say)
    else:
        sheets = _other_sheets(content, size)
    if options.sheet is None:
        titles = [title for title, (visible, _) in sheets.items() if visible]
    elif not (titles := [title for title in sheets if title.lower() == options.sheet.lower()]):
        raise ValueError(f"--sheet {shown(options.sheet)} is not one of {listed(sheets)}")
    records: list[Record] = []
    for title in titles:
        records = _sheet_records(sheets[title][1])
        if find_structure(records[:SAMPLE], options):
            if len(titles) > 1:
                say(f"sheet: {shown(title)}, of {listed(titles)} (--sheet)")
            break
    return records


def _damaged(cause: object) -> ValueError:
    return ValueError(f"this is not an xlsx, xls or ods workbook, or it is damaged: {cause}")


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            yield
    except MemoryError:
        raise
    except Exception as error:
        # Damage surfaces from the zip, XML and workbook readers alike, as any exception.
        raise _damaged(error) from error


def _xlsx_sheets(content: bytes, say: Say) -> _Sheets:
    import openpyxl

    def cells(title: str, *, results: bool) -> Any:
        sheet = (book if results else openpyxl.load_workbook(io.BytesIO(content), True))[title]
        # Some programs state a wrong size, which would cut the table short.
        sheet.reset_dimensions()
        return sheet.iter_rows(values_only=not unsure)

    def rows(title: str) -> Iterator[Sequence[Any]]:
        with _naming_damage():
            if not unsure:
                yield from cells(title, results=True)
                return
            blank = []
            both = (cells(title, results=results) for results in (True, False))
            for row, formulas in zip(*both, strict=True):
                for cell, formula in zip(row, formulas, strict=True):
                    # A formula whose result is empty text has a type of its own.
                    if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                        blank.append(formula.coordinate)
                yield [cell.value for cell in row]
        if blank:
            say(
                f"{WARNING}the formulas in {listed(blank, 3)} were never calculated, and count as "
                "empty; open the workbook in a spreadsheet and save it, or give another --column"
            )

    with _naming_damage():
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        unsure = any(map(_NO_RESULT.search, parts))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        return {s.title: (s.sheet_state == "visible", rows(s.title)) for s in book.worksheets}


def _other_sheets(content: bytes, size: int) -> _Sheets:
    """Of xls or ods. `size` is the unpacked one, to which memory and time are held."""
    script, memory = Path(__file__).with_name("sheets.py"), 2**29 + 40 * size
    command = [sys.executable, "-P", str(script), str(memory)]
    try:
        done = subprocess.run(command, input=content, capture_output=True, timeout=20 + size / 1e6)
    except subprocess.TimeoutExpired:
        raise _damaged("reading it does not end") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip()
        if re.search("memory allocation|MemoryError", said):
            raise _damaged(f"its cells would take over {memory // 2**20:,} MiB")
        raise _damaged(said.rpartition("\n")[2].split(": ", 1)[-1])
    sheets: _Sheets = pickle.loads(done.stdout)
    return sheets


def _sheet_records(values: Iterable[Sequence[Any]]) -> list[Record]:
    rows: list[list[str]] = []
    width = 0
    for row in values:
        rows.append([_text(value) for value in row])
        if len(row) > width or not len(rows) % 1024:
            check_cells(len(rows), width := max(width, len(row)))
        if len(rows) > _MOST_ROWS:
            raise ValueError(f"a sheet has over the limit of {_MOST_ROWS:,} rows")
    used = sorted({index for row in rows for index, text in enumerate(row) if text})
    return [
        (line, [row[index] if index < len(row) else "" for index in used] if any(row) else [])
        for line, row in enumerate(rows, 1)
    ]


def parquet_columns(stream: BinaryIO) -> tuple[list[str], list[list[str]]]:
    """The names and the cells of each column, and of an index that pandas has only described."""
    import pyarrow.parquet

    @contextmanager
    def naming_damage() -> Iterator[None]:
        try:
            yield
        except (
            pyarrow.ArrowException,
            OSError,
            OverflowError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(f"this Parquet file is damaged: {error}") from error

    with naming_damage():
        file = pyarrow.parquet.ParquetFile(stream)
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    check_bytes(sum(group.total_byte_size for group in groups))
    check_cells(sum(group.num_rows for group in groups), file.metadata.num_columns)
    with naming_damage():
        table = file.read(use_threads=False)
        described = table.schema.pandas_metadata or {}
        types = {c.get("field_name"): c["numpy_type"] for c in described.get("columns", ())}
        names = ["index" if name == "__index_level_0__" else name for name in table.column_names]
        columns = [
            _parquet_cells(column, str(types.get(name)))
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
        for index in described.get("index_columns", ()):
            if isinstance(index, dict) and (index["name"] or index["start"]):
                numbers = range(index["start"], index["stop"], index["step"])
                if len(numbers) == len(table):
                    names.append(str(index["name"] or "index"))
                    columns.append([_text(number) for number in numbers])
    return names, columns


def _parquet_cells(column: Any, numpy_type: str) -> list[str]:
    if not (match := re.fullmatch(r"period\[(.+)\]", numpy_type)):
        return [_text(value) for value in column.to_pylist()]
    import pandas

    # Periods are stored as their numbers, in which the least integer stands for none.
    numbers = column.cast("int64").fill_null(-(2**63)).to_numpy()
    periods = pandas.PeriodIndex.from_ordinals(numbers, freq=match[1])
    spelled = match[1] in ("M", "Q-DEC", "Y-DEC")
    return [_text(period) for period in (periods if spelled else periods.start_time)]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return Stored(value.total_seconds())
    if hasattr(value, "as_integer_ratio"):
        return Stored(int(value) if isinstance(value, bool) else value)
    return str(value).strip()
