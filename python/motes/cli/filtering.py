"""The work of `motes filter`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import motes

from .._files import replacing
from ..batch.execution import fresh, seed_of
from ..batch.series import read_series
from ..errors import collecting_warnings, warn
from ..filtering import driver_of
from ..filtering.progress import Progress
from ..fitting.cohorts import cohorts
from ..fitting.filters import suited_filters
from ..forecasting.result import floored
from ..io.future import future_times
from ..io.options import ReadOptions, Say, shown
from ..io.output import check_destination
from ..io.series import Series, SeriesReader
from ..io.table import stream_table
from ..io.wide import unfolded
from ..model.clock import Clock
from ..model.rows import series_rows
from .columns import Columns
from .models import blaming, build_filter, check_inputs, find_model, model_files
from .reading import (
    as_arguments,
    is_piped,
    naming_file,
    read_whole,
    series_reader,
    speaker,
    standard_input,
)


@dataclass(frozen=True)
class Request:
    file: Path
    options: ReadOptions
    model: str | None
    settings: dict[str, Any]
    kind: type[motes.Filter] | None
    filter_settings: dict[str, Any]
    smooth: bool
    forecast: int | None
    fit_rows: int
    output: Path | None
    seed: int
    say: Say


def run(request: Request) -> None:
    sources = model_files([request.model] if request.model else [])
    check_destination(request.output, "--output", [request.file, *sources])
    others = (".xlsx", ".xls", ".ods", ".gpx", ".parquet", ".gz")
    if request.output and request.output.suffix.lower() in others:
        raise ValueError(f"--output {request.output}: the output is CSV, so name it .csv")
    if request.settings and not request.model:
        raise ValueError("--set needs --model, to say whose parameters they are")
    if request.forecast and request.options.inputs:
        raise ValueError(
            "--forecast does not know the inputs to come; add rows that have times and inputs but "
            "no values, and filter the file instead"
        )
    stdout = sys.stdout.buffer
    # What the user's code prints must not end up among the rows.
    with blaming(sources), redirect_stdout(sys.stderr):
        subject = (
            find_model(request.model, request.settings, request.say) if request.model else None
        )
        check_inputs(subject, len(request.options.inputs))
        if is_piped(request.file) and not request.smooth and not request.forecast:
            _stream(request, subject, stdout)
        else:
            _whole(request, subject, stdout)


def _whole(request: Request, subject: Any, stdout: BinaryIO) -> None:
    reader, many = read_whole(request.file, request.options, request.say, [subject])
    subject = _chosen(request, many) if subject is None else subject
    trackers = _trackers(request, subject, reader, many)
    is_log = request.options.transform == "log"
    columns = Columns(reader, trackers[0], forecast=bool(request.forecast), is_log=is_log)
    lines: list[str] = []
    with Progress(sum(len(series.y) for series in many), "groups") as progress:
        for series, tracker in zip(many, trackers, strict=True):
            with _naming_line(series):
                lines += _lines(request, reader, tracker, columns, series, isinstance(subject, str))
            progress.show(len(lines))
    if not request.forecast:
        lines = [lines[row] for row in np.argsort(np.concatenate([s.places for s in many]))]
    with replacing(request.output) if request.output else _kept_open(stdout) as file:
        file.write(columns.header.encode())
        file.writelines(line.encode() for line in lines)
    if request.output:
        request.say(f"wrote {len(lines):,} rows to {request.output}")


def _lines(
    request: Request,
    reader: SeriesReader,
    tracker: motes.Filter,
    columns: Columns,
    series: Series,
    is_ready: bool,
) -> Iterator[str]:
    verb = tracker.smooth if request.smooth else tracker.run
    result = verb(series.y, times=series.times, inputs=series.inputs)
    if not request.forecast:
        rows, _ = series_rows(
            driver_of(tracker).layout, Clock(), series.y, series.times, series.inputs
        )
        return columns.estimates(series, rows, result.mean, result.cov, result.log_likelihoods)
    times, stamps = future_times(series, reader.clock, request.forecast)
    ahead = tracker.forecast(request.forecast, times=times)
    if is_ready and not reader.position and not request.options.transform:
        ahead = floored(ahead, series.y)
    return columns.forecasts(series, stamps, ahead)


def _stream(request: Request, subject: Any, stdout: BinaryIO) -> None:
    say, ahead = request.say, 1
    if isinstance(subject, motes.Candidate | str | None):
        ahead = request.fit_rows
        say(f"output begins after {ahead} rows, on which the model is fitted (--fit-rows, --set)")
    if sys.stdin and sys.stdin.isatty():
        say("reading rows from the terminal; end with Ctrl-D, or give a FILE")
    with naming_file(request.file):
        table, rest = stream_table(standard_input(), request.options, say, ahead)
        table = unfolded(table, request.options, say, whole=False)
        reader = series_reader(table, request.options, say, [subject], whole=False)
        many: list[Series] | None = reader.read(table)
    assert many is not None
    unused = _tracker(request, subject, reader, many)
    columns = Columns(reader, unused, forecast=False)
    trackers: dict[str | None, motes.Filter] = {}
    with ExitStack() as stack:
        file = stack.enter_context(request.output.open("wb")) if request.output else stdout
        file.write(columns.header.encode())
        while many is not None:
            lines: dict[int, str] = {}
            for series in many:
                if series.label not in trackers:
                    trackers[series.label] = fresh(unused)
                stepped = _steps(trackers[series.label], series)
                lines |= zip(series.places, columns.estimates(series, *stepped), strict=True)
            file.write("".join(lines[place] for place in sorted(lines)).encode())
            file.flush()
            with naming_file(request.file):
                record = next(rest, None)
                many = None if record is None else reader.read(table.with_rows([record]))


def _steps(tracker: motes.Filter, series: Series) -> list[Any]:
    """The laid-out rows, means, covariances and log-likelihoods of a series' rows."""
    rows = []
    with _naming_line(series):
        for row, y in enumerate(series.y):
            t, u = (None if part is None else part[row] for part in (series.times, series.inputs))
            log_likelihood = tracker.step(y, t=t, u=u)
            rows.append((driver_of(tracker).clock.row, tracker.mean, tracker.cov, log_likelihood))
    return [np.array(column) for column in zip(*rows, strict=True)]


def _trackers(
    request: Request, subject: Any, reader: SeriesReader, many: list[Series]
) -> list[motes.Filter]:
    """One for each group. A ready model is fitted apart to groups of different scales."""
    if isinstance(subject, str) and len(many) > 1 and not reader.position:
        data = as_arguments(many)
        sets = cohorts(read_series(data["y"], data.get("times"), None, None), by_cycle=False)
        if len(sets) > 1:
            request.say(f"the groups differ in scale, and are fitted in {len(sets):,} sets")
            silent, found = replace(request, say=speaker(quiet=True)), dict[Any, Any]()
            with suppress(ValueError):
                for own in sets:
                    found |= dict.fromkeys(
                        own, _tracker(silent, subject, reader, [many[i] for i in own])
                    )
                if len({driver_of(it).layout.names for it in found.values()}) == 1:
                    return [found[index] for index in range(len(many))]
            warn(
                f"{subject} does not take one form on all sets, so the groups share their noise; "
                "`motes forecast` fits each by itself"
            )
    return [_tracker(request, subject, reader, many)] * len(many)


def _tracker(
    request: Request, subject: Any, reader: SeriesReader, many: list[Series]
) -> motes.Filter:
    """The filter to run, fitted to the series if it has parameters to fit."""
    subject = _chosen(request, many) if subject is None else subject
    if isinstance(subject, motes.Candidate | str):
        subject = _fitted(request, subject, many)
        if reader.clock and reader.clock.unit not in (None, "seconds"):
            request.say(f"with --set, such values need --time-unit {reader.clock.unit}")
    if isinstance(subject, motes.Filter):
        tracker = fresh(subject, seed=seed_of(subject, request.seed))
        if request.kind is None and not request.filter_settings:
            request.say(f"filter: {type(subject).__name__}")
            return tracker
        kind, model = request.kind or type(subject), getattr(subject, "model", None)
        if model is None:
            raise ValueError(
                f"{type(subject).__name__} has no single model, so --filter, --filter-set and "
                "--particles do not apply; choose another --model"
            )
        own = driver_of(tracker).settings if kind is type(subject) else {}
        settings = {name: own[name] for name in own if name != "model"} | request.filter_settings
    else:
        model, settings = subject, request.filter_settings
        kind = request.kind or (
            motes.ParticleFilter if "n_particles" in settings else suited_filters(model)[-1]  # type: ignore[assignment]
        )
    tracker = build_filter(kind, model, settings, request.seed)
    request.say(f"filter: {type(tracker).__name__} (--filter)")
    return tracker


def _chosen(request: Request, many: list[Series]) -> Any:
    """The name of a ready model, or a filter."""
    request.say("comparing the ready models (--model chooses one)")
    comparison = motes.compare(None, **as_arguments(many), seed=request.seed)
    request.say(comparison.reason)
    try:
        with collecting_warnings():
            motes.fit(comparison.recommendation, **as_arguments(many), seed=request.seed)
    except ValueError as error:
        warn(f"on all the rows, {error}; the fit to the earlier rows is used, as compared")
        return comparison.best.filter
    return comparison.recommendation


def _fitted(request: Request, subject: Any, many: list[Series]) -> motes.Filter:
    say, data = request.say, as_arguments(many)
    say(f"fitting {subject if isinstance(subject, str) else request.model}")
    if isinstance(subject, str):
        found = motes.fit(subject, **data, seed=request.seed)
    else:
        found = motes.fit(**vars(subject), **data, seed=request.seed)
    if found.params:
        values = (f"{name}={_short(value)}" for name, value in found.params.items())
        say(f"fitted: {', '.join(values)}")
    return found.filter


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray | list | tuple):
        return f"[{','.join(map(_short, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@contextmanager
def _naming_line(series: Series) -> Iterator[None]:
    """A filter counts rows from 0 within a group; the user knows the file's lines."""
    try:
        yield
    except motes.FilterError as error:
        row = error.row - series.first_row
        place = f"line {series.lines[row]}" if row < len(series.lines) else "in the forecast"
        raise ValueError(f"{place}: {error.cause}") from error.__cause__
    except ValueError as error:
        if series.label is not None:
            error.args = (f"group {shown(series.label)}: {error}",)
        raise


@contextmanager
def _kept_open(stream: BinaryIO) -> Iterator[BinaryIO]:
    yield stream
    stream.flush()
