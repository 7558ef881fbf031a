"""`motes compare`: which model and filter forecast a table best."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..io.options import ReadOptions, Say
from .pages import Period, dates_of, noting, setting_of
from .reading import (
    File,
    Quiet,
    Seed,
    as_arguments,
    read_whole,
    speaker,
    with_read_options,
)

if TYPE_CHECKING:
    from ..io.series import SeriesReader


@with_read_options
def compare_file(
    file: File,
    *,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A ready model or file.py:name. Repeatable. If left out, all the ready models.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A model's parameter; nothing is fitted."),
    ] = None,
    holdout: Annotated[
        float, typer.Option(metavar="SHARE", help="The last rows, which are scored and not fitted.")
    ] = 0.3,
    criterion: Annotated[str, typer.Option(metavar="NAME", help="What to rank by.")] = "crps",
    horizon: Annotated[
        int, typer.Option(min=1, metavar="N", help="Rank by forecasts this many rows ahead.")
    ] = 1,
    period: Period = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with pictures.")
    ] = None,
    forecast: Annotated[
        int | None, typer.Option(min=1, max=10_000, metavar="N", help="Rows ahead in the report.")
    ] = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    options: ReadOptions,
) -> None:
    """Try models and filters on a table, and say which forecasts it best."""
    import motes

    from ..io.output import check_destination
    from .models import blaming, check_inputs, model_files, parse_settings

    say, specs = speaker(quiet), list(dict.fromkeys(model or []))
    sources = model_files(specs)
    check_destination(None, "", [file, *sources])
    if report:
        check_destination(report, "--report", [file, *sources])
    elif forecast:
        raise ValueError("--forecast is for --report; `motes filter --forecast` writes one as CSV")
    if settings and len(specs) != 1:
        raise ValueError("--set needs one --model, to say whose parameters they are")
    stdout = sys.stdout
    # What the user's code prints must not end up in the JSON.
    with blaming(sources), redirect_stdout(sys.stderr):
        candidates = _candidates(specs, parse_settings("--set", settings or []), say)
        each = list(candidates.values())
        if len(each) < 2 and each != ["average"]:
            check_inputs(each[0] if each else None, len(options.inputs))
        notes, note = noting(say)
        reader, many = read_whole(file, options, note, each)
        dates = {series.label: dates_of(series, reader) for series in many}
        started = time.monotonic()
        comparison = motes.compare(
            candidates if len(each) > 1 else each[0] if each else None,
            **as_arguments(many),
            holdout=holdout,
            criterion=criterion,
            seed=seed,
            horizon=horizon,
            period=period,
            nonnegative=False if reader.position or options.transform else None,
            dates=dates.get(None, dates),
            # Only a long wait needs explaining.
            progress=lambda work: time.monotonic() - started > 3 and say(f"trying {work}"),
        )
        if as_json:
            described = comparison.to_dict() | {
                "input": _described(file, reader) | {"notes": notes}
            }
            text = json.dumps(described, indent=2, allow_nan=False)
        else:
            text = str(comparison)
        encoding = stdout.encoding or "utf-8"
        # The page comes first, since a reader such as `head` may end the command as it prints.
        try:
            if report:
                from ..selection.report import write_report

                setting = setting_of(file, reader, many, notes, options.transform)
                write_report(comparison, report, setting, forecast)
                say(f"wrote {report}")
        finally:
            print(text.encode(encoding, "backslashreplace").decode(encoding), file=stdout)
            stdout.flush()


def _candidates(specs: list[str], settings: dict[str, Any], say: Say) -> dict[str, Any]:
    from .models import find_model, model_file

    found: dict[str, Any] = {}
    for spec in specs:
        subject, source = find_model(spec, settings, say, several=True), model_file(spec)
        name = source[1] if source else subject if isinstance(subject, str) else spec
        if isinstance(subject, list | tuple):
            subject = {f"{name}[{index}]": item for index, item in enumerate(subject)}
        named = subject if isinstance(subject, Mapping) else {name: subject}
        for key, item in named.items():
            found[f"{spec}:{key}" if key in found else str(key)] = item
    return found


def _described(file: Path, reader: SeriesReader) -> dict[str, Any]:
    return {
        "file": str(file),
        "columns": reader.names,
        "time": reader.time_name if reader.clock else None,
        "time_unit": reader.clock.unit if reader.clock else None,
        "group": reader.group_name,
        "in_metres": reader.position,
    }
