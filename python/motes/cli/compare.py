"""`motes compare`: which model and filter forecast a table best."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..io.options import WARNING, ReadOptions, Say
from .reading import (
    File,
    Quiet,
    Seed,
    as_arguments,
    is_piped,
    read_whole,
    speaker,
    with_read_options,
)

if TYPE_CHECKING:
    from ..io.series import Series, SeriesReader
    from ..selection import Comparison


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
        if len(each) < 2:
            check_inputs(each[0] if each else None, len(options.inputs))
        notes: list[str] = []

        def note(message: str) -> None:
            notes.append(message)
            say(message)

        reader, many = read_whole(file, options, note, each)
        comparison = motes.compare(
            candidates if len(each) > 1 else each[0] if each else None,
            **as_arguments(many),
            holdout=holdout,
            criterion=criterion,
            seed=seed,
            progress=lambda work: say(f"trying {work}"),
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
                _write_report(
                    comparison, report, file, reader, many, forecast, notes, options.transform
                )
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


def _write_report(
    comparison: Comparison,
    path: Path,
    file: Path,
    reader: SeriesReader,
    many: list[Series],
    steps: int | None,
    notes: list[str],
    transform: str | None,
) -> None:
    from ..io.future import future_times
    from ..selection.report import Setting, write_report

    clock, by_key = reader.clock, dict(zip(comparison.series, many, strict=True))
    names = [f"{name} ({transform})" if transform else name for name in reader.observed_names]

    def as_dates(key: Any, times: Any) -> Any:
        ticks = by_key[key].ticks
        if clock is None or ticks is None or clock.kind != "date":
            return times
        return clock.dates_at(times, ticks[0])

    setting = Setting(
        title="standard input" if is_piped(file) else file.name,
        columns=[f"{n} (metres)" for n in names[:2]] + names[2:] if reader.position else names,
        time=reader.time_name + (" (seconds)" if clock and clock.kind == "clock" else ""),
        group=reader.group_name or "series",
        position=reader.position,
        unit=clock.unit if clock else None,
        notes=notes,
        doubts=[f"In the file, {n.removeprefix(WARNING)}." for n in notes if n.startswith(WARNING)],
        axis=as_dates,
        future=lambda key, count: future_times(by_key[key], clock, count)[0],
    )
    write_report(comparison, path, setting, steps)
