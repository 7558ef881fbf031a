"""The work of `motes forecast`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import motes

from .._arguments import Floats, real_number, thread_count
from .._files import replacing
from ..forecasting import SeriesForecast
from ..forecasting.average import FEWEST_ROWS, Options
from ..forecasting.result import decimals, rounded
from ..forecasting.verb import Table, forecast_tables, read_options, read_table
from ..io.future import future_times
from ..io.options import WARNING, ReadOptions, Say, shown
from ..io.output import check_destination, header_line, row_lines
from ..io.series import Series, SeriesReader
from .pages import dates_of, noting, setting_of
from .reading import as_arguments, naming_file, read_whole

_STEPS = 12
#: The series whose notes are printed, and the rows that a terminal gets as a table.
_MOST_NOTED, _MOST_ALIGNED = 5, 500


@dataclass(frozen=True)
class Request:
    file: Path
    options: ReadOptions
    steps: int | None
    period: list[float] | None
    level: float
    allow_negative: bool
    output: Path | None
    report: Path | None
    say: Say


@dataclass(frozen=True, eq=False)
class _Job:
    """One group up to its last value, and the model's times and the stamps of the rows after."""

    series: Series
    table: Table
    times: Floats | None
    stamps: list[str]


def run(request: Request) -> None:
    _check(request)
    transform = request.options.transform
    options = read_options(request.period, False if request.allow_negative or transform else None)
    notes, say = noting(request.say)
    # Degrees are forecast as they are, since the output is in the file's units.
    reading = replace(request.options, metres=False)
    reader, many = read_whole(request.file, reading, _without_units(say), [None])
    with naming_file(request.file):
        jobs = _jobs(request, reader, many, say)
        tables = {job.series.label: job.table for job in jobs}
        found = forecast_tables(tables, options, thread_count(None))
    for job in jobs[:_MOST_NOTED]:
        for line in _notes(found[job.series.label], request):
            request.say(line if job.series.label is None else f"{job.series.label}: {line}")
    # The page comes first, since a reader such as `head` may end the command as it prints.
    try:
        if request.report:
            _write_report(request, reader, jobs, found, options, notes)
            request.say(f"wrote {request.report}")
    finally:
        _write(request, reader, jobs, found)


def _check(request: Request) -> None:
    if 1 < request.level < 100:
        raise ValueError(f"--level is a share: give {request.level / 100:g}, not {request.level:g}")
    real_number("--level", request.level, 0, 1, exclusive=True)
    check_destination(request.output, "--output", [request.file])
    if request.output and request.output.suffix.lower() not in ("", ".csv", ".txt", ".dat"):
        raise ValueError(f"--output {request.output}: the output is CSV, so name it .csv")
    if request.report:
        check_destination(request.report, "--report", [request.file])
        if request.output and request.output.resolve() == request.report.resolve():
            raise ValueError("--report and --output name the same file")


def _without_units(say: Say) -> Say:
    """The unit in which a model counts time has no bearing on these forecasts."""
    return lambda message: None if message.startswith("the model counts time") else say(message)


def _jobs(request: Request, reader: SeriesReader, many: list[Series], say: Say) -> list[_Job]:
    jobs, short = [], []
    for series in many:
        if (~np.isnan(series.y)).sum(axis=0).min() < FEWEST_ROWS and len(many) > 1:
            short.append(shown(series.label or ""))
            continue
        try:
            jobs.append(_job(request, reader, series))
        except ValueError as error:
            group = "" if series.label is None else f"group {shown(series.label)}: "
            raise ValueError(f"{group}{error}") from None
    if not jobs:
        raise ValueError(f"no group has the {FEWEST_ROWS} values that a forecast needs (--group)")
    if short:
        say(
            f"{WARNING}{len(short):,} of the groups have fewer than {FEWEST_ROWS} values, and get "
            f"no forecast: {', '.join(short[:5])}{', ...' * (len(short) > 5)}"
        )
    return jobs


def _job(request: Request, reader: SeriesReader, whole: Series) -> _Job:
    seen = np.flatnonzero(~np.isnan(whole.y).all(axis=1))
    if len(seen) < FEWEST_ROWS:
        raise ValueError(f"a forecast needs {FEWEST_ROWS} rows with a value, not {len(seen)}")
    end = int(seen[-1]) + 1
    past, inputs = _rows(whole, slice(end)), None
    if whole.inputs is None:
        times, stamps = future_times(past, reader.clock, request.steps or _STEPS)
    else:
        future = _rows(whole, slice(end, request.steps and end + request.steps))
        if len(future.y) < (request.steps or 1):
            raise ValueError(
                f"the inputs to come are needed: end the file with {request.steps or 'some'} rows "
                f"that have times and inputs but no value; it has {len(future.y)}"
            )
        times, stamps, inputs = future.times, future.stamps, future.inputs
        if inputs is not None and (unknown := np.isnan(inputs).any(axis=1)).any():
            raise ValueError(
                f"line {future.lines[unknown.argmax()]} is to be forecast, but lacks an input"
            )
    own, later = past.times, times
    if (dates := dates_of(past, reader)) is not None and reader.clock and past.ticks is not None:
        assert times is not None and past.times is not None
        ends = reader.clock.dates_at(np.append(past.times[-1], times), past.ticks[0])
        own, later = dates, dates[-1] + (ends[1:] - ends[0])
    table = read_table(past.y, len(stamps), own, past.inputs, later, inputs)
    return _Job(past, replace(table, names=list(reader.names)), times, stamps)


def _rows(series: Series, rows: slice) -> Series:
    names = "y", "values", "times", "ticks", "inputs", "stamps", "lines", "places"
    parts = {name: getattr(series, name) for name in names}
    return replace(series, **{name: it[rows] for name, it in parts.items() if it is not None})


def _notes(ahead: SeriesForecast, request: Request) -> Iterator[str]:
    for note in ahead.notes:
        yield note + " (--allow-negative)" * ("stops at 0" in note)
    for name, found in zip(ahead.names, ahead.findings, strict=True):
        for cause, effect in zip(request.options.inputs, found.effects, strict=True):
            yield f"One more of {cause} adds about {rounded(effect)} to {name}."


def _write(
    request: Request, reader: SeriesReader, jobs: list[_Job], found: dict[Any, SeriesForecast]
) -> None:
    transform, keys = request.options.transform, [reader.group_name, reader.time_name]
    names = [name if transform in (None, "log") else f"{name}_{transform}" for name in reader.names]
    header = [key for key in keys if key is not None]
    header += [f"{name}_{part}" for name in names for part in ("forecast", "lower", "upper")]
    blocks = []
    for job in jobs:
        ahead = found[job.series.label]
        ends = np.stack(
            [ahead.observation_mean, *ahead.observation_interval(request.level)], axis=2
        )
        blocks.append((job, np.exp(ends) if transform == "log" else ends))
    count = sum(len(job.stamps) for job in jobs)
    request.say(f"lower and upper should hold {100 * request.level:g}% of new values (--level)")
    if request.output is None and sys.stdout.isatty() and count <= _MOST_ALIGNED:
        print(_aligned(header, blocks), flush=True)
        return
    lines = [header_line(header)]
    for job, ends in blocks:
        lines += row_lines(job.series.label, job.stamps, ends.reshape(len(ends), -1))
    if request.output is None:
        sys.stdout.buffer.writelines(line.encode() for line in lines)
        sys.stdout.buffer.flush()
        return
    with replacing(request.output) as file:
        file.writelines(line.encode() for line in lines)
    request.say(f"wrote {count:,} rows to {request.output}")


def _aligned(header: list[str], blocks: list[tuple[_Job, Floats]]) -> str:
    """For a person to read: in columns, and rounded to what the intervals justify."""
    cells = [header]
    for job, ends in blocks:
        forms = [decimals(widths) for widths in (ends[:, :, 2] - ends[:, :, 1]).T]
        label = [] if job.series.label is None else [job.series.label]
        for stamp, row in zip(job.stamps, ends, strict=True):
            numbers = [f"{it:{form}}" for own, form in zip(row, forms, strict=True) for it in own]
            cells.append([*label, stamp, *numbers])
    cells = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _write_report(
    request: Request,
    reader: SeriesReader,
    jobs: list[_Job],
    found: dict[Any, SeriesForecast],
    options: Options,
    notes: list[str],
) -> None:
    from ..selection.report import MOST_SERIES, Outlook, write_page

    assert request.report is not None
    drawn = sorted(jobs, key=lambda job: -len(job.series.y))[:MOST_SERIES]
    many = [job.series for job in drawn]
    setting, outlooks = (
        setting_of(request.file, reader, many, notes, request.options.transform),
        dict[Any, Any](),
    )
    for job in drawn:
        series, ahead = job.series, found[job.series.label]
        key = 0 if series.label is None else series.label
        x = setting.axis(key, job.table.timeline.times if series.times is None else series.times)
        later = setting.axis(key, ahead.times if job.times is None else job.times)
        outlooks[key] = Outlook(key, x, series.y, ahead, later, job.stamps, ahead.findings)
    dates, record = {series.label: dates_of(series, reader) for series in many}, None
    # A few rows, or flat ones, give a forecast but no check of it; the page then says so.
    with suppress(ValueError):
        record = motes.compare(
            "average",
            **as_arguments(many),
            horizon=max(1, min(len(drawn[0].stamps), len(many[0].y) // 4)),
            period=request.period,
            nonnegative=options.nonnegative,
            dates=dates.get(None, dates),
        )
    write_page(request.report, setting, outlooks, len(jobs), record)
