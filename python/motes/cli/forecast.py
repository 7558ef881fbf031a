"""`motes forecast`: the rows that come after a table's last."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ..io.options import ReadOptions
from .pages import Period
from .reading import File, Quiet, speaker, with_read_options


@with_read_options
def forecast_file(
    file: File,
    *,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=100_000,
            metavar="N",
            help="Rows ahead. If left out, 12; with --input, the last rows that have no value.",
        ),
    ] = None,
    period: Period = None,
    level: Annotated[
        float, typer.Option(metavar="SHARE", help="Of the new values that the intervals hold.")
    ] = 0.95,
    allow_negative: Annotated[
        bool, typer.Option("--allow-negative", help="Go below 0, though the data never have.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="Write it here.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with pictures.")
    ] = None,
    quiet: Quiet = False,
    options: ReadOptions,
) -> None:
    """Forecast a table's next rows, with their dates and intervals."""
    from .forecasting import Request, run

    run(
        Request(file, options, steps, period, level, allow_negative, output, report, speaker(quiet))
    )
