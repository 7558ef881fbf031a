"""From a user's observations, times and inputs to rows: the one place that keeps the time rule.

Everything in row k belongs to the step that ends at row k. Row 0 is where the prior applies.
"""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np

from .._arguments import Floats, real_array, real_number
from .._memory import require_memory
from ..errors import warn
from .clock import Clock
from .layout import DT, HEAD, K, Layout, T


def series_rows(
    layout: Layout, clock: Clock, y: Any, times: Any, inputs: Any
) -> tuple[Floats, int | None]:
    """The rows (T, row_len) that follow `clock`, and the origin of their times."""
    observations = _table("y", y, None, layout.n_observed, "observes")
    if times is None:
        _warn_of_uneven_index(y)
    rows, origin = blank_rows(layout, clock, len(observations), times, inputs)
    if layout.n_observed <= 4:
        # numpy copies narrow rows several times as slowly as long columns.
        for index, column in enumerate(observations.T, layout.observed.start):
            rows[:, index] = column
    else:
        rows[:, layout.observed] = observations
    _refuse_infinity("y", observations)
    _read_quaternions(layout, rows)
    return rows, origin


def _warn_of_uneven_index(y: Any) -> None:
    """For observations without `times`: a pandas index of times is not used in their place."""
    index: Any = getattr(y, "index", None)
    if not hasattr(index, "asi8") or len(index) < 3:
        return
    steps = np.diff(index.asi8.astype(float))
    if index.dtype.kind == "M" and not index.hasnans:
        days = np.asarray(index.tz_localize(None), "datetime64[D]")
        if (np.busday_count(days[:-1], days[1:]) == 1).all() and np.is_busday(days).all():
            return
    usual = np.median(steps)
    # Like working days, months and a logger's jitter are even enough.
    if usual <= 0 or np.abs(steps - usual).max() > usual / 4:
        warn(
            "the index of y is unevenly spaced or out of order, and is not used: rows count as "
            "evenly spaced. Pass times=y.index to use it, or y.to_numpy() to leave it out"
        )


def blank_rows(
    layout: Layout, clock: Clock, count: int, times: Any, inputs: Any
) -> tuple[Floats, int | None]:
    """As `series_rows`, for `count` rows without observations."""
    last, origin = clock.row, clock.origin
    first = 0 if last is None else int(last[K]) + 1
    _check_stacks(layout, first + count)
    require_memory(8 * count * layout.row_len, f"a series of {count:,} rows")
    rows = np.full((count, layout.row_len), np.nan)
    rows[:, K] = numbers = np.arange(first, first + count, dtype=float)
    if times is None and last is None:
        rows[:, T], rows[:, DT] = numbers, 1.0
    elif times is None and last is not None:
        # Summed one by one, as stepping does.
        rows[:, T] = rows[:, DT] = clock.spacing()
        rows[:1, T] += last[T]
        np.cumsum(rows[:, T], out=rows[:, T])
    else:
        rows[:, T], origin = _seconds("times", times, clock, count)
        rows[:, DT] = clock.steps_to(rows[:, T])
        if (backward := rows[:, DT] < 0).any():
            row = int(backward.argmax())
            raise ValueError(
                f"times must not decrease, but row {row} is {-rows[row, DT]:g} "
                "before the row before it"
            )
    if inputs is None:
        _require_no_inputs(layout, "inputs", layout.input_readers)
    else:
        rows[:, layout.inputs] = _table("inputs", inputs, count, layout.n_inputs, "reads")
        _refuse_infinity("inputs", rows[:, layout.inputs])
    return rows, origin


def next_row(layout: Layout, clock: Clock, y: Any, t: Any, u: Any) -> tuple[Floats, int | None]:
    """The row of one `step`, and the origin of its time."""
    last, origin = clock.row, clock.origin
    row = np.empty(layout.row_len)
    row[K] = k = 0.0 if last is None else last[K] + 1.0
    if layout.stacks:
        _check_stacks(layout, int(k) + 1)
    if t is None:
        row[DT] = dt = clock.spacing()
        row[T] = 0.0 if last is None else last[T] + dt
    else:
        if not (isinstance(t, float) and origin is None and math.isfinite(t)):
            (t,), origin = _seconds("t", [t], clock, 1)
        row[T] = t
        row[DT] = dt = clock.elapsed(t)
        if dt < 0:
            raise ValueError(
                f"t must not decrease, but row {k:.0f} is {-dt:g} before the row before it"
            )
    if u is not None or layout.n_inputs:
        _put_inputs(layout, row, u, layout.input_readers)
    _put("y", y, row, layout.observed, "observes")
    _read_quaternions(layout, row)
    return row, origin


def first_row(layout: Layout, u: Any) -> Floats:
    """Row 0, for a filter that is asked for its state before it has been given a row."""
    row = np.full(layout.row_len, np.nan)
    row[:HEAD] = 0.0, 0.0, 1.0
    _put_inputs(layout, row, u, layout.input_readers & {"initial"})
    return row


def step_length(dt: Any, name: str = "dt") -> float:
    """A user's `dt`, which may be a time span, as a number."""
    if isinstance(dt, datetime.timedelta | np.timedelta64):
        dt = dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt.total_seconds()
    return real_number(name, dt, 0.0)


def predicted_row(layout: Layout, last: Floats, dt: Any, u: Any) -> Floats:
    """The row that a `predict` moves to."""
    dt = step_length(dt)
    _check_stacks(layout, int(last[K]) + 2)
    row = np.full(layout.row_len, np.nan)
    row[:HEAD] = last[K] + 1.0, last[T] + dt, dt
    _put_inputs(layout, row, u, layout.input_readers & {"transition"})
    return row


def updated_row(layout: Layout, last: Floats, y: Any, u: Any) -> Floats:
    """The row of an `update`: the current one, with this observation and perhaps new inputs."""
    row = last.copy()
    if u is not None or np.isnan(last[layout.inputs]).all():
        _put_inputs(layout, row, u, layout.input_readers & {"observation"})
    _put("y", y, row, layout.observed, "observes")
    _read_quaternions(layout, row)
    return row


def row_times(rows: Floats, origin: int | None) -> Any:
    """The rows' times as they were given: datetimes if they were, and otherwise numbers."""
    if origin is None:
        return rows[:, T].copy()
    # Whole microseconds are what a float of seconds holds exactly over a century.
    return np.datetime64(origin, "ns") + np.rint(rows[:, T] * 1e6).astype("timedelta64[us]")


def _table(name: str, value: Any, count: int | None, width: int, verb: str) -> Floats:
    table = real_array(name, value)
    rows = "T" if count is None else count
    fits = table.shape[1:] == (width,) or (table.ndim == 1 and width == 1)
    if not fits or (count is not None and len(table) != count):
        needed = f"({rows},) or ({rows}, 1)" if width == 1 else f"({rows}, {width})"
        raise ValueError(
            f"{name} has shape {table.shape}; {needed} is needed, "
            + _because(verb, width, table.shape[1:])
        )
    return table.reshape(len(table), width)


def _because(verb: str, width: int, given: tuple[int, ...]) -> str:
    reason = f"as the model {verb} {width} value{'s' * (width != 1)} a row"
    if verb == "reads" and given > (width,):
        return f"{reason} (give it n_inputs={given[0]} if the rest are meant to go unused)"
    return reason


def _put(name: str, value: Any, row: Floats, place: slice, verb: str) -> None:
    values, width = real_array(name, value), place.stop - place.start
    if values.shape != (width,) and not (values.ndim == 0 and width == 1):
        raise ValueError(
            f"{name} has shape {values.shape}; ({width},) is needed, "
            + _because(verb, width, values.shape)
        )
    row[place] = values
    if any(map(math.isinf, row[place].tolist())):
        raise ValueError(f"{name} is infinite at row {row[K]:.0f}; use NaN for a missing value")


def _put_inputs(layout: Layout, row: Floats, u: Any, readers: frozenset[str]) -> None:
    if u is None:
        _require_no_inputs(layout, "u", readers)
        row[layout.inputs] = np.nan
    else:
        _put("u", u, row, layout.inputs, "reads")


def _require_no_inputs(layout: Layout, name: str, readers: frozenset[str]) -> None:
    if layout.n_inputs and readers:
        raise ValueError(
            f"{name} is needed: the model reads step.u (in its {' and '.join(sorted(readers))}), "
            f"and takes {layout.n_inputs} inputs a row"
        )


def _refuse_infinity(name: str, table: Floats) -> None:
    if (infinite := np.isinf(table)).any():
        row, column = np.argwhere(infinite)[0]
        raise ValueError(
            f"{name} is infinite at row {row}, column {column}; use NaN for a missing value"
        )


def _read_quaternions(layout: Layout, rows: Floats) -> None:
    """Of one row or many. An observed quaternion is missing whole if any of it is."""
    for block in layout.observed_geometry.blocks:
        quaternions = np.atleast_2d(rows)[:, layout.observed][:, block]
        quaternions[np.isnan(quaternions).any(axis=1)] = np.nan
        for row in np.atleast_2d(rows)[~quaternions.any(axis=1), K][:1]:
            raise ValueError(
                f"y has a quaternion of length 0 at row {row:.0f}, column {block.start}; "
                "use NaN for a missing value"
            )


def _check_stacks(layout: Layout, needed: int) -> None:
    for name, length in layout.stacks.items():
        if needed > length:
            raise ValueError(f"{name} is a stack of {length} rows, but {needed} rows are needed")


def _seconds(name: str, times: Any, clock: Clock, count: int) -> tuple[Floats, int | None]:
    stamps = time_stamps(name, times)
    dated = stamps.dtype.kind == "M"
    if stamps.shape != (count,):
        raise ValueError(
            f"{name} has shape {stamps.shape}; ({count},) is needed, one time for each row"
        )
    if (invalid := ~np.isfinite(stamps)).any():
        # One step's row is counted from the filter's start, and a series' from its own.
        row = int(clock.row[K]) + 1 if name == "t" and clock.row is not None else invalid.argmax()
        raise ValueError(f"{name} is {stamps[invalid][0]} at row {row}; every row needs a time")
    if count == 0:
        return np.empty(0), clock.origin
    if clock.row is not None and dated != (clock.origin is not None):
        given, before = ("datetimes", "numbers") if dated else ("numbers", "datetimes")
        raise TypeError(f"{name} holds {given}, but the earlier rows' times were {before}")
    if not dated:
        return stamps, None
    if (outside := (stamps < np.datetime64("1678")) | (stamps >= np.datetime64("2262"))).any():
        raise ValueError(
            f"{name} is {stamps[outside][0]} at row {outside.argmax()}; datetimes must lie in the "
            "years 1678 to 2261, so give these as numbers"
        )
    nanoseconds = stamps.astype("datetime64[ns]").astype(np.int64)
    origin = int(nanoseconds[0]) if clock.origin is None else clock.origin
    # Seconds and their fractions apart: a span of over 292 years overflows in nanoseconds.
    whole, fraction = np.divmod(nanoseconds, 10**9)
    return (whole - origin // 10**9) + (fraction - origin % 10**9) / 1e9, origin


def time_stamps(name: str, times: Any) -> Any:
    """An array of datetime64 in UTC, or of float64."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert("UTC")
        times = getattr(times, "dt", times).tz_localize(None)
    if hasattr(getattr(times, "dtype", None), "freq"):
        # A period of pandas counts from its start.
        times = getattr(times, "dt", times).start_time
    stamps = np.asarray(times)
    if stamps.dtype == object and stamps.ndim == 1 and len(stamps):
        stamps = np.array([getattr(stamp, "start_time", stamp) for stamp in stamps], object)
        if all(isinstance(stamp, datetime.date | np.datetime64) for stamp in stamps):
            stamps = np.array([_datetime64(stamp) for stamp in stamps])
        elif all(isinstance(stamp, datetime.timedelta) for stamp in stamps):
            return np.array([stamp.total_seconds() for stamp in stamps])
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "s")
    return stamps if stamps.dtype.kind == "M" else real_array(name, times)


def _datetime64(stamp: Any) -> Any:
    if hasattr(stamp, "to_datetime64"):
        return stamp.to_datetime64()
    if getattr(stamp, "tzinfo", None) is not None:
        stamp = stamp.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(stamp)
