"""The options that say how to read a file, shared by the commands that take one."""

from __future__ import annotations

import functools
import inspect
import io
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from ..io.options import TIME_UNITS, WARNING, ReadOptions, Say

if TYPE_CHECKING:
    from ..io.series import Series, SeriesReader
    from ..io.table import Table

File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A text table, xlsx, xls, ods, Parquet or GPX; - is standard input."
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="Fixes all that is random.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]

_Decimal = StrEnum("_Decimal", ["point", "comma"])
_Transform = StrEnum("_Transform", ["log", "difference", "returns"])
_TimeUnit = StrEnum("_TimeUnit", list(TIME_UNITS))  # type: ignore[misc]

_COLUMNS, _FORMAT = "Columns (chosen for you if left out)", "The file's form (detected if left out)"
_MANY = list[str] | None
#: For each field of `ReadOptions`: its flag, type, placeholder, panel and help.
_OPTIONS: dict[str, tuple[str, Any, str | None, str, str]] = {
    "columns": (
        "--column",
        _MANY,
        "NAME",
        _COLUMNS,
        "A measured column, or its number. Repeatable.",
    ),
    "time": ("--time", _MANY, "NAME", _COLUMNS, "The times, or none. Twice for a date and a time."),
    "group": (
        "--group",
        str | None,
        "NAME",
        _COLUMNS,
        "The labels of series (store,item), or none.",
    ),
    "inputs": ("--input", _MANY, "NAME", _COLUMNS, "A column for the model's step.u. Repeatable."),
    "transform": (
        "--transform",
        _Transform | None,
        None,
        _COLUMNS,
        "Model this of the values. Returns are 100 times the change in the logarithm.",
    ),
    "time_unit": (
        "--time-unit",
        _TimeUnit | None,
        None,
        _COLUMNS,
        "What the model counts dates in. For your own model, seconds if left out.",
    ),
    "metres": (
        "--metres/--no-metres",
        bool,
        None,
        _COLUMNS,
        "Give the model latitude and longitude as metres east and north.",
    ),
    "skip_repeats": (
        "--skip-repeats/--keep-repeats",
        bool | None,
        None,
        _COLUMNS,
        "Whether a row that repeats the values before it counts as missing.",
    ),
    "separator": ("--separator", str | None, "TEXT", _FORMAT, "A character, tab, space or none."),
    "decimal": ("--decimal", _Decimal | None, None, _FORMAT, "The decimal mark."),
    "missing": ("--missing", _MANY, "TEXT", _FORMAT, "A further mark for no value. Repeatable."),
    "date_format": (
        "--date-format",
        str | None,
        "TEXT",
        _FORMAT,
        "day-first, month-first, year-first, a pattern such as %d/%m/%Y or YYMMDD, serial or none.",
    ),
    "encoding": ("--encoding", str | None, "NAME", _FORMAT, "Such as utf-8 or cp1252."),
    "header_line": ("--header-line", int | None, "N", _FORMAT, "The line of names; 0 for none."),
    "sheet": ("--sheet", str | None, "NAME", _FORMAT, "The sheet of a workbook."),
}


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the options above in the place of the command's `options` parameter."""

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        fields = {name: value for name in _OPTIONS if (value := given.pop(name)) is not None}
        fields |= {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
        if "decimal" in fields:
            fields["decimal"] = "." if fields["decimal"] == "point" else ","
        if fields.get("header_line", 0) < 0:
            raise ValueError("--header-line must be 0 or more")
        command(options=ReadOptions(**fields), **given)

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "options"]
    for name, (flag, kind, metavar, panel, text) in _OPTIONS.items():
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=True if kind is bool else None,
                annotation=Annotated[kind, option],
            )
        )
    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathered


def speaker(quiet: bool) -> Say:
    def say(message: str) -> None:
        if not quiet or message.startswith(WARNING):
            print(message, file=sys.stderr, flush=True)

    return say


def is_piped(file: Path) -> bool:
    return str(file) == "-"


def standard_input() -> io.BufferedReader:
    if sys.stdin is None:
        raise ValueError("it is closed")
    return cast(io.BufferedReader, sys.stdin.buffer)


@contextmanager
def naming_file(file: Path) -> Iterator[None]:
    """Say which file a complaint about the data concerns."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{'standard input' if is_piped(file) else file}: {error}") from None


def series_reader(
    table: Table, options: ReadOptions, say: Say, subjects: Sequence[Any], *, whole: bool
) -> SeriesReader:
    from ..io.series import SeriesReader
    from .models import observed_count

    count = next(filter(None, map(observed_count, subjects)), None)
    ready = all(isinstance(subject, str | None) for subject in subjects)
    reader = SeriesReader(table, options, say, count, whole=whole, any_unit=ready)
    if reader.clock and reader.clock.unit:
        say(f"the model counts time in {reader.clock.unit} (--time-unit)")
    return reader


def read_whole(
    file: Path, options: ReadOptions, say: Say, subjects: Sequence[Any]
) -> tuple[SeriesReader, list[Series]]:
    """`subjects` are the models, or whatever else `--model` gave, that the data are for."""
    from ..io.limits import check_bytes
    from ..io.table import read_all, read_table
    from ..io.wide import unfolded

    with naming_file(file):
        if is_piped(file):
            content = read_all(standard_input())
        else:
            check_bytes(file.stat().st_size)
            with file.open("rb") as stream:
                content = read_all(stream)
        table = unfolded(read_table(content, options, say), options, say, whole=True)
        reader = series_reader(table, options, say, subjects, whole=True)
        many = reader.read(table)
    groups = f" in {len(many):,} groups" if len(many) > 1 else ""
    say(f"read {sum(len(series.y) for series in many):,} rows{groups}")
    return reader, many


def as_arguments(many: list[Series]) -> dict[str, Any]:
    """`y`, `times` and `inputs`, as `fit` and `compare` take them."""
    arguments: dict[str, Any] = {}
    for name in ("y", "times", "inputs"):
        if (first := getattr(many[0], name)) is not None:
            each = {series.label: getattr(series, name) for series in many}
            arguments[name] = first if many[0].label is None else each
    return arguments
