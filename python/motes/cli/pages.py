"""What `motes compare` and `motes forecast` share: the calendar of a file, and its report."""

from __future__ import annotations

from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from ..io.options import WARNING, Say
from .reading import is_piped

if TYPE_CHECKING:
    from ..io.series import Series, SeriesReader
    from ..selection.report import Setting

Period = Annotated[
    list[float] | None,
    typer.Option(
        metavar="ROWS",
        help="The rows in a cycle; 1 for none. Repeatable. Found for you if left out.",
    ),
]


def noting(say: Say) -> tuple[list[str], Say]:
    """A list, and a speaker that also puts its messages there."""
    notes: list[str] = []

    def note(message: str) -> None:
        notes.append(message)
        say(message)

    return notes, note


def dates_of(series: Series, reader: SeriesReader) -> Any:
    """On the clock of the last row, if they carry offsets from UTC. None if they are no dates."""
    if reader.clock is None or reader.clock.kind != "date" or series.ticks is None:
        return None
    return series.ticks.astype("datetime64[us]") + _offset(series, reader)


def _offset(series: Series, reader: SeriesReader) -> np.timedelta64:
    last = reader.clock.date(series.stamps[-1]) if reader.clock else None
    return np.timedelta64((last and last.utcoffset()) or 0, "us")


def setting_of(
    file: Path, reader: SeriesReader, many: list[Series], notes: list[str], transform: str | None
) -> Setting:
    from ..io.future import future_times
    from ..selection.report import Setting

    clock = reader.clock
    by_key: dict[Hashable, Series] = {0 if it.label is None else it.label: it for it in many}
    names = reader.observed_names
    if transform not in (None, "log"):
        names = [f"{name} ({transform})" for name in names]

    def as_dates(key: Hashable, times: Any) -> Any:
        series = by_key[key]
        if clock is None or series.ticks is None or clock.kind != "date":
            return times
        return clock.dates_at(times, series.ticks[0]) + _offset(series, reader)

    doubts = [f"In the file, {n.removeprefix(WARNING)}." for n in notes if n.startswith(WARNING)]
    if transform == "log":
        doubts.append("The forecast is in the file's units; all else is of their logarithms.")
    return Setting(
        title="standard input" if is_piped(file) else file.name,
        columns=[f"{n} (metres)" for n in names[:2]] + names[2:] if reader.position else names,
        time=reader.time_name,
        group=reader.group_name or "series",
        position=reader.position,
        unit=clock.unit if clock else None,
        notes=notes,
        doubts=doubts,
        axis=as_dates,
        future=lambda key, count: future_times(by_key[key], clock, count),
        restore=np.exp if transform == "log" else np.asarray,
    )
