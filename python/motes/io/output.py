"""CSV output that a spreadsheet opens as data, and never in the place of an input."""

from __future__ import annotations

import math
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from .._arguments import Floats
from .numbers import readings

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
# A spreadsheet may split at semicolons or tabs too, and what follows one could be a formula.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def text_cell(text: str) -> str:
    """Text that could be taken for a formula gets the apostrophe that marks it as text."""
    if _FORMULA.match(text) and not readings(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def header_line(names: Iterable[str]) -> str:
    """A name that has been used already gets a number."""
    unique: list[str] = []
    for name in names:
        options = (name, *(f"{name}_{count}" for count in range(2, len(unique) + 3)))
        unique.append(next(option for option in options if option not in unique))
    return ",".join(map(text_cell, unique)) + "\n"


def row_lines(label: str | None, stamps: Sequence[str], numbers: Floats) -> Iterator[str]:
    """Each number is written in full, and one that is missing or unknown as an empty cell."""
    lead = "" if label is None else text_cell(label) + ","
    for stamp, row in zip(stamps, numbers.tolist(), strict=True):
        cells = ",".join([repr(value) if math.isfinite(value) else "" for value in row])
        yield f"{lead}{text_cell(stamp)},{cells}\n"


def check_destination(path: Path | None, option: str, inputs: Iterable[Path]) -> None:
    """Refuse, before any work, to write over an input by any name. None is standard output."""
    if path is not None:
        if path.is_dir():
            raise ValueError(f"{option} {path} is a folder; give a file's name")
        if not (folder := Path(os.path.realpath(path)).parent).is_dir():
            raise ValueError(f"{option} {path}: there is no folder {folder}")
    written = _identity(1 if path is None else path)
    for source in inputs:
        piped = str(source) == "-"
        if written and written == _identity(0 if piped else source):
            raise ValueError(
                f"{'standard output' if path is None else f'{option} {path}'} is the same file as "
                f"{'standard input' if piped else source}, which would be lost; choose another"
            )


def _identity(file: Path | int) -> tuple[int, int] | None:
    with suppress(OSError):
        if stat.S_ISREG((status := os.stat(file)).st_mode):
            return status.st_dev, status.st_ino
    return None
