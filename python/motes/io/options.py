"""What the user may say about a file, and how the readers speak back."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

#: Takes one sentence about a choice that was made for the user.
Say: TypeAlias = Callable[[str], None]

#: Begins a sentence about a choice that may well be wrong, which `--quiet` does not hide.
WARNING = "warning: "

#: Seconds in each unit that dates may be counted in. Months are counted by the calendar.
TIME_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}
TIME_UNITS |= {"months": 2629800, "years": 31557600}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of the same name. What is left out is detected."""

    columns: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    group: str | None = None
    inputs: tuple[str, ...] = ()
    encoding: str | None = None
    separator: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    date_format: str | None = None
    time_unit: str | None = None
    transform: str | None = None
    metres: bool = True
    skip_repeats: bool | None = None


def shown(text: str) -> str:
    """A cell in a message: quoted, short, and with no character that a terminal would obey."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str], most: int = 30) -> str:
    every = list(texts)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(map(shown, every[:most])) + rest


def cell_error(line: int, column: str, text: str, problem: str) -> ValueError:
    return ValueError(f"line {line}, column {shown(column)}: {shown(text)} {problem}")
