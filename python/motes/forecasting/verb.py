"""`forecast`: reading the user's series, and sharing them out."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arguments import Floats, real_array, real_number, thread_count, whole_number
from ..batch.execution import check_executor, each
from ..batch.series import aligned, naming
from .average import Options, fit_average
from .findings import describe
from .result import Findings, SeriesForecast
from .spread import Spread
from .timeline import Timeline, read_times

MOST_STEPS = 100_000
#: A worker is sent about this many values at a time.
_BATCH = 2_000


@dataclass(frozen=True, eq=False)
class Table:
    """Series with the same times and inputs.

    Attributes:
        y: (T, m).
        later: (S,), the times to forecast.
        positions, inputs: (T + S,) and (T + S, p), with those of the rows to forecast.
        index: a pandas index of the rows to forecast, if `y` had one.
    """

    y: Floats
    names: list[str]
    timeline: Timeline
    later: NDArray[Any]
    positions: Floats
    inputs: Floats
    index: Any = None


@overload
def forecast(y: Mapping[Any, Any], steps: int, **options: Any) -> dict[Any, SeriesForecast]: ...
@overload
def forecast(y: ArrayLike, steps: int, **options: Any) -> SeriesForecast: ...
def forecast(  # type: ignore[misc]
    y: Any,
    steps: int,
    period: float | Sequence[float] | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    future_inputs: Any = None,
    future_times: Any = None,
    nonnegative: bool | None = None,
    threads: int | None = None,
    executor: Any = None,
) -> Any:
    """Forecast `steps` rows of each series, with no model to choose.

    Trends, cycles, outliers and level shifts are found for each series by itself.

    Args:
        y: (T,), or (T, m) with a series in each column; NaN is missing. Three values are enough.
            A dict or a list of such series may differ in length, and gives a dict or a list; the
            arguments that go by row are then dicts or lists too.
        period: the rows in a cycle, or several such; 1 for no cycle. By default they come from the
            dates and from the data.
        times: (T,) numbers or datetimes; by default the index of a pandas `y`.
        inputs, future_inputs: (T, p) and (steps, p), regressors such as a price or a holiday.
        future_times: (steps,). By default the times go on by the calendar, or at their usual step.
        nonnegative: whether the forecast stops at 0. By default it does if no value is below 0.
        threads: how many series are fitted at once; by default one for each core.
        executor: any `concurrent.futures` executor, to use instead. The result is the same.

    >>> ahead = forecast(sales, 12)
    >>> ahead.observation_mean, ahead.observation_interval(0.95), ahead.notes, ahead.to_frame()
    """
    steps = whole_number("steps", steps, 1, MOST_STEPS)
    options, threads = read_options(period, nonnegative), thread_count(threads)
    check_executor(executor)
    if not isinstance(y, Mapping) and not _is_list_of_series(y):
        table = read_table(y, steps, times, inputs, future_times, future_inputs)
        return forecast_tables({None: table}, options, threads, executor)[None]
    tables = {}
    past, future = aligned("y", y, times, inputs), aligned("y", y, future_times, future_inputs)
    for (key, own, *rows), (_, _, *later) in zip(past, future, strict=True):
        with naming(key):
            tables[key] = read_table(own, steps, *rows, *later)
    if not tables:
        raise ValueError("y holds no series; at least one is needed")
    found = forecast_tables(tables, options, threads, executor)
    return found if isinstance(y, Mapping) else list(found.values())


def forecast_tables(
    tables: Mapping[Any, Table], options: Options, threads: int, executor: Any = None
) -> dict[Any, SeriesForecast]:
    """A key of None stands for a table that is alone."""
    batches = [(batch, options) for batch in _batches(tables, threads)]
    with ExitStack() as stack:
        if executor is None and min(threads, len(batches)) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(threads))
        done = iter([part for batch in each(_forecast_batch, batches, executor) for part in batch])
    found = {}
    for key, table in tables.items():
        spreads, findings = zip(*(next(done) for _ in table.names), strict=True)
        found[key] = SeriesForecast(table.later, table.names, spreads, findings, table.index)
    return found


_Job = tuple[Hashable, Floats, Timeline, Floats, Floats]


def _batches(tables: Mapping[Any, Table], threads: int) -> Iterator[list[_Job]]:
    most = min(_BATCH, sum(table.y.size for table in tables.values()) // threads)
    batch, size = list[_Job](), 0
    for key, table in tables.items():
        for name, column in zip(table.names, table.y.T, strict=True):
            label = key if len(table.names) == 1 else name if key is None else (key, name)
            batch.append((label, column, table.timeline, table.positions, table.inputs))
            if (size := size + len(column)) >= most:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch


def _forecast_batch(batch: Sequence[_Job], options: Options) -> list[tuple[Spread, Findings]]:
    found = []
    for label, y, timeline, positions, inputs in batch:
        with nullcontext() if label is None else naming(label):
            average = fit_average(y, timeline, inputs[: len(y)], options)
            padded = np.concatenate([y, np.full(len(positions) - len(y), np.nan)])
            spread, states = average.predict(padded, positions, inputs, len(y))
            found.append((spread, describe(average, states, spread, y, timeline)))
    return found


def read_options(period: Any, nonnegative: Any) -> Options:
    if not isinstance(nonnegative, bool | np.bool_ | None):
        raise TypeError(f"nonnegative must be True, False or None, not {nonnegative!r}")
    nonnegative = None if nonnegative is None else bool(nonnegative)
    if period is None:
        return Options(None, nonnegative)
    periods = {
        real_number("period", it, 1, 1e6) for it in (period if np.ndim(period) else [period])
    }
    if short := [it for it in periods if 1 < it < 2]:
        raise ValueError(f"period is {short[0]:g}; a cycle has 2 rows or more, and 1 means none")
    return Options(tuple(sorted(periods - {1})), nonnegative)


def read_table(
    y: Any, steps: int, times: Any, inputs: Any, future_times: Any, future_inputs: Any
) -> Table:
    values = _matrix("y", y, None)
    if len(values) < 2:
        raise ValueError(f"a forecast needs 3 rows with a value, and y has {len(values)}")
    index = getattr(y, "index", None) if times is None else times
    if not hasattr(index, "is_monotonic_increasing"):
        index = None
    elif times is None:
        times = index = _times_in(index)
    timeline = Timeline(times, len(values))
    later = timeline.later(steps)
    if future_times is not None:
        later = read_times("future_times", future_times, steps)
    positions = np.concatenate([timeline.positions, timeline.place(later)])
    regressors = read_regressors(inputs, future_inputs, len(values), steps)
    names = [str(name) for name in getattr(y, "columns", ())]
    if not names and values.shape[1] == 1:
        names = ["y" if getattr(y, "name", None) is None else str(y.name)]
    names = names or [f"y{column}" for column in range(values.shape[1])]
    index = None if index is None else _like(index, later)
    return Table(values, names, timeline, later, positions, regressors, index)


def _times_in(index: Any) -> Any:
    """The pandas index, or None if it holds labels and not times."""
    if index.nlevels > 1:
        raise ValueError(
            "y has an index of several levels; unstack it to a column a series, or give times"
        )
    if index.inferred_type == "string":
        raise TypeError(
            "the index of y holds text; convert it with pandas.to_datetime, or give y.to_numpy()"
        )
    if index.dtype.kind not in "iufmM" and index.inferred_type not in (
        "period",
        "date",
        "datetime",
    ):
        return None
    if not index.is_monotonic_increasing and not index.hasnans:
        raise ValueError(
            "the index of y is not in order; sort it with y.sort_index(), or give y.to_numpy() "
            "to take the rows as they stand"
        )
    return index


def _like(index: Any, times: NDArray[Any]) -> Any:
    import pandas as pd

    later = pd.Index(times, name=index.name or "time")
    if hasattr(index.dtype, "freq"):
        return later.to_period(index.dtype.freq)
    if (zone := getattr(index.dtype, "tz", None)) is not None:
        return later.tz_localize("UTC").tz_convert(zone)
    if index.dtype.kind == "m":
        return pd.to_timedelta(later, "s")
    return later.astype(int) if index.dtype.kind in "iu" and not (times % 1).any() else later


def read_regressors(inputs: Any, future_inputs: Any, count: int, steps: int) -> Floats:
    if inputs is None and future_inputs is None:
        return np.empty((count + steps, 0))
    if inputs is None or future_inputs is None:
        raise ValueError(
            "inputs and future_inputs go together: the regressors of the rows of y, and those of "
            "the rows to forecast"
        )
    if hasattr(inputs, "columns") and hasattr(future_inputs, "columns"):
        if absent := [name for name in inputs.columns if name not in future_inputs.columns]:
            raise ValueError(f"future_inputs has no column {absent[0]!r}, which inputs has")
        future_inputs = future_inputs[list(inputs.columns)]
    past, future = _matrix("inputs", inputs, count), _matrix("future_inputs", future_inputs, steps)
    if past.shape[1] != future.shape[1]:
        raise ValueError(
            f"future_inputs has {future.shape[1]} columns, but inputs has {past.shape[1]}"
        )
    if (unknown := np.isnan(future).any(axis=1)).any():
        raise ValueError(f"future_inputs has no value at row {unknown.argmax()}; all are needed")
    return np.concatenate([past, future])


def _matrix(name: str, value: Any, count: int | None) -> Floats:
    table = real_array(name, value)
    if table.ndim not in (1, 2) or 0 in table.shape[1:] or count not in (None, len(table)):
        rows = "T" if count is None else count
        raise ValueError(f"{name} has shape {table.shape}; ({rows},) or ({rows}, m) is needed")
    table = table if table.ndim == 2 else table[:, None]
    if (infinite := np.isinf(table).any(axis=1)).any():
        raise ValueError(f"{name} is infinite at row {infinite.argmax()}; use NaN for no value")
    return table


def _is_list_of_series(y: Any) -> bool:
    """A list of rows is a table, which is taken to have more rows than columns."""
    if not isinstance(y, list | tuple) or not y or not all(np.ndim(item) for item in y):
        return False
    return np.ndim(y[0]) > 1 or any(len(item) != len(y[0]) or len(item) > len(y) for item in y)
