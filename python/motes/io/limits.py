"""How large a file may be. Each limit is checked before the memory is spent."""

from __future__ import annotations

import gzip
import io
import zlib

from .._memory import require_memory

MOST_BYTES, MOST_CELLS, MOST_COLUMNS = 2**30, 10**8, 2**14
#: What a cell takes while its table is read.
_CELL_BYTES = 80
_ADVICE = "split it, or give it to motes filter as CSV on standard input"


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it holds over the limit of {MOST_BYTES / 2**30:g} GiB; {_ADVICE}")


def check_cells(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(f"it has {columns:,} columns, over the limit of {MOST_COLUMNS:,}")
    table = f"a table of {rows:,} rows and {columns:,} columns"
    if rows * columns > MOST_CELLS:
        raise ValueError(f"{table} is over the limit of {MOST_CELLS:,} cells; {_ADVICE}")
    require_memory(_CELL_BYTES * rows * columns, table)


def gunzipped(content: bytes) -> bytes:
    try:
        # Measured first, a piece at a time: the size that the file states need not be true.
        with gzip.open(io.BytesIO(content)) as stream:
            while stream.read(2**20):
                check_bytes(stream.tell())
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"this gzip file is damaged: {error}") from None
