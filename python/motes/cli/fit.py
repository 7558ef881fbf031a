"""`motes fit`: a model's parameters, with their uncertainty."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ..io.options import ReadOptions
from .reading import File, Quiet, Seed, speaker, with_read_options

_Pairs = list[str] | None


@with_read_options
def fit_file(
    file: File = Path("-"),
    *,
    model: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="file.py:build, a function of the parameters or a Candidate; or a ready model.",
        ),
    ],
    start: Annotated[
        _Pairs,
        typer.Option(
            metavar="NAME=VALUE", help="A first guess; by default the function's own float default."
        ),
    ] = None,
    bounds: Annotated[
        _Pairs, typer.Option(metavar="NAME=LOW,HIGH", help="Leave an end empty for no bound.")
    ] = None,
    settings: Annotated[
        _Pairs, typer.Option("--set", metavar="NAME=VALUE", help="A parameter that is not fitted.")
    ] = None,
    priors: Annotated[
        _Pairs,
        typer.Option(
            "--prior",
            metavar="NAME=LAW",
            help="Such as 'rho=Uniform(-1, 1)'. With priors, the posterior is sampled.",
        ),
    ] = None,
    method: Annotated[
        str, typer.Option(help="local, iterated_filtering or differential_evolution.")
    ] = "local",
    kind: Annotated[
        str | None,
        typer.Option("--filter", metavar="NAME", help="Such as kalman, ukf or particle."),
    ] = None,
    particles: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For a particle filter.")
    ] = None,
    draws: Annotated[int, typer.Option(min=1, metavar="N", help="For each of four chains.")] = 2000,
    seed: Seed = 0,
    quiet: Quiet = False,
    options: ReadOptions,
) -> None:
    """Fit a model to a table. Print its parameters with standard errors, or their posterior."""
    from .fitting import Request, run
    from .models import find_filter, parse_settings

    request = Request(
        file=file,
        options=options,
        model=model,
        start=parse_settings("--start", start or []),
        bounds=bounds or [],
        fixed=parse_settings("--set", settings or []),
        priors=priors or [],
        method=method.replace("-", "_"),
        kind=find_filter(kind) if kind else None,
        particles=particles,
        draws=draws,
        seed=seed,
        say=speaker(quiet),
    )
    run(request)
