"""Workbooks and Parquet files, as records of text."""

from __future__ import annotations

import datetime
import warnings
from typing import Any, BinaryIO

from .numbers import Stored
from .options import ReadOptions, Say, listed, shown
from .structure import SAMPLE, Record, find_structure


def workbook_records(stream: BinaryIO, options: ReadOptions, say: Say) -> list[Record]:
    """Of the chosen sheet, or else of the first visible one that holds a table."""
    import openpyxl

    records: list[Record] = []
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if options.sheet is None:
                titles = [title for title in sheets if sheets[title].sheet_state == "visible"]
            else:
                titles = [title for title in sheets if title.lower() == options.sheet.lower()]
            for title in titles:
                records = _sheet_records(sheets[title])
                if find_structure(records[:SAMPLE], options):
                    if len(titles) > 1:
                        say(f"sheet: {shown(title)}, of {listed(titles)} (--sheet)")
                    break
    except MemoryError:
        raise
    except Exception as error:
        # Damage surfaces from the zip, XML and workbook readers alike, as any exception.
        raise ValueError(f"this is not an xlsx workbook, or it is damaged: {error}") from error
    if options.sheet is not None and not titles:
        raise ValueError(f"--sheet {shown(options.sheet)} is not one of {listed(sheets)}")
    return records


def _sheet_records(sheet: Any) -> list[Record]:
    # Some programs state a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    used = sorted({index for row in rows for index, text in enumerate(row) if text})
    return [
        (line, [row[index] if index < len(row) else "" for index in used] if any(row) else [])
        for line, row in enumerate(rows, 1)
    ]


def parquet_columns(stream: BinaryIO) -> tuple[list[str], list[list[str]]]:
    """The names and the cells of each column."""
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(stream).read(use_threads=False)
        columns = [[_text(value) for value in column.to_pylist()] for column in table.columns]
    except (pyarrow.ArrowException, OSError, OverflowError) as error:
        raise ValueError(f"this Parquet file is damaged: {error}") from error
    names = ["index" if name == "__index_level_0__" else name for name in table.column_names]
    return names, columns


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
