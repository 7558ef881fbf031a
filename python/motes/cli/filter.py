"""`motes filter`: estimates or forecasts as CSV."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ..io.options import ReadOptions
from .reading import File, Quiet, Seed, speaker, with_read_options


@with_read_options
def filter_file(
    file: File = Path("-"),
    *,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A ready model, which is fitted, or file.py:name. "
            "If left out, the one that `motes compare` recommends.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A model's parameter; nothing is fitted."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option("--filter", metavar="NAME", help="Such as kalman, ukf or particle."),
    ] = None,
    filter_settings: Annotated[
        list[str] | None,
        typer.Option("--filter-set", metavar="NAME=VALUE", help="A setting of the filter."),
    ] = None,
    particles: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For a particle filter; else 10,000.")
    ] = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Estimate each row from the whole series.")
    ] = False,
    forecast: Annotated[
        int | None,
        typer.Option(
            min=1, max=10**6, metavar="N", help="Write the N rows after the last instead."
        ),
    ] = None,
    fit_rows: Annotated[
        int,
        typer.Option(min=1, metavar="N", help="The first rows of a stream, to fit the model on."),
    ] = 100,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The CSV file; else standard output.")
    ] = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    options: ReadOptions,
) -> None:
    """Filter, smooth or forecast a table, and write CSV with its own time stamps."""
    from .filtering import Request, run
    from .models import find_filter, parse_settings

    if smooth and forecast:
        raise ValueError("--smooth and --forecast write different rows; give one of them")
    tuning = parse_settings("--filter-set", filter_settings or [])
    request = Request(
        file=file,
        options=options,
        model=model,
        settings=parse_settings("--set", settings or []),
        kind=find_filter(kind) if kind else None,
        filter_settings=tuning | ({"n_particles": particles} if particles else {}),
        smooth=smooth,
        forecast=forecast,
        fit_rows=fit_rows,
        output=None if str(output) == "-" else output,
        seed=seed,
        say=speaker(quiet),
    )
    run(request)
