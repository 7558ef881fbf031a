"""Reading text as people save it, without trusting its size."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MAX_LINE = 2**20
#: A small gzipped file can hold a billion empty lines, which would take many minutes.
_MAX_LINES = 20_000_000


def numbered_lines(
    path: str | os.PathLike[str], limit: int, what: str
) -> Iterator[tuple[int, str]]:
    """The lines of a file of at most `limit` characters. `what` is its kind, as in "a maze".

    The file may be gzipped. It is UTF-8 unless it is marked as UTF-16. A byte that cannot be
    decoded becomes U+FFFD, which does no harm in a comment and is no number anywhere else.
    """
    with Path(path).open("rb") as file:
        number = size = 0
        try:
            source: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            wide = source.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            with io.TextIOWrapper(source, "utf-16" if wide else "utf-8-sig", "replace") as text:
                while line := text.readline(_MAX_LINE + 1):
                    number, size = number + 1, size + len(line)
                    if size > limit:
                        raise ValueError(
                            f"{path} is too large for {what}; the limit is {limit:,} characters"
                        )
                    if number > _MAX_LINES:
                        raise ValueError(f"{path} has over {_MAX_LINES:,} lines; split it")
                    if len(line) > _MAX_LINE:
                        raise ValueError(
                            f"{path}, line {number}: it has over {_MAX_LINE:,} characters, "
                            f"so this is not {what}"
                        )
                    yield number, line
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged after line {number}: {error}") from None


def read_text(path: str | os.PathLike[str], limit: int, what: str) -> str:
    return "".join(line for _, line in numbered_lines(path, limit, what))
