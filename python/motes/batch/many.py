"""`run_many`: one filter over many series."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any, Literal, TypeVar, overload

import numpy as np

from .._arguments import Floats, one_of, real_array, thread_count
from .._memory import require_memory
from ..errors import FilterError, collecting_warnings, warn
from ..filtering import Filter, Result, driver_of
from ..filtering.base import Filtered
from ..filtering.deferred import deferred
from ..filtering.hiding import visible
from ..filtering.progress import in_background
from ..model import BatchModel, Model, compiled
from ..model.clock import Clock
from ..model.layout import Layout
from ..model.rows import blank_rows, row_times, series_rows
from .execution import (
    check_executor,
    derived_seed,
    each,
    fresh,
    runs_natively,
    seed_of,
    with_values,
)
from .native import run_together
from .series import aligned, naming

#: An executor gets at most this many jobs: enough to share out, and few enough to cost little.
_JOBS = 64

Outcome = Result | FilterError

_Key = TypeVar("_Key")


@dataclass(frozen=True, eq=False)
class Batch:
    """Series that lie one after another in `rows`; `first` is the first one's place among all."""

    rows: Floats
    lengths: list[int]
    origins: list[int | None]
    first: int = 0
    #: Whether they all have the same times.
    alike: bool = False
    #: A row of the model's parameters for each.
    values: Floats | None = None

    @cached_property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.lengths, initial=0))]

    def split(self, count: int) -> list[Batch]:
        """Into at most `count` batches with about as many rows each."""
        starts = np.cumsum([0, *self.lengths])
        marks = np.searchsorted(starts, np.linspace(0, starts[-1], count + 1)[1:-1])
        return [
            Batch(
                self.rows[starts[a] : starts[b]],
                self.lengths[a:b],
                self.origins[a:b],
                a,
                self.alike,
                None if self.values is None else self.values[a:b],
            )
            for a, b in pairwise(sorted({0, *marks.tolist(), len(self.lengths)}))
        ]


@overload
def run_many(  # type: ignore[overload-overlap]
    filter: Filter[Filtered, Any],
    series: Mapping[_Key, Any],
    *,
    times: Any = None,
    inputs: Any = None,
    params: Any = None,
    executor: Any = None,
    threads: int | None = None,
    on_error: Literal["raise"] = "raise",
) -> dict[_Key, Filtered]: ...
@overload
def run_many(
    filter: Filter[Filtered, Any],
    series: Iterable[Any],
    *,
    times: Any = None,
    inputs: Any = None,
    params: Any = None,
    executor: Any = None,
    threads: int | None = None,
    on_error: Literal["raise"] = "raise",
) -> list[Filtered]: ...
@overload
def run_many(
    filter: Filter[Filtered, Any],
    series: Iterable[Any],
    *,
    times: Any = None,
    inputs: Any = None,
    params: Any = None,
    executor: Any = None,
    threads: int | None = None,
    on_error: str,
) -> Any: ...
def run_many(
    filter: Filter,
    series: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    params: Any = None,
    executor: Any = None,
    threads: int | None = None,
    on_error: str = "raise",
) -> Any:
    """Filter each series from the prior, in parallel. `filter` itself does not move.

    A filter that draws random numbers gets a seed for each series, from its own seed and the
    series' place. So the results do not depend on the threads or the executor.

    Args:
        series: a list or a dict of arrays of any lengths, each as `y` in `run`; or one array with
            the series on axis 0.
        times, inputs: likewise, with an entry for each series. One 1-D `times` serves them all.
        params: for a model from `motes.parametric`, each series' own values: a dict of parameters
            for each series, in a list or a dict as `series` is; or one dict whose values have
            the series on axis 0. What is left out stays as the model has it.
        executor: any `concurrent.futures` executor, to run elsewhere than in this process.
        threads: at most this many, without an executor; by default one for each core.
        on_error: when a series fails, the others still run. "raise" then raises a `FilterError`
            whose `result` is the whole list; "return" returns that list. In it a failed series
            stands as its own `FilterError`.

    Returns:
        A result for each series: a dict if `series` is one, and otherwise a list. Series with the
        same times may share one read-only `times`.

    >>> results = run_many(KalmanFilter(model), [first_trip, second_trip])
    """
    if not isinstance(filter, Filter):
        raise TypeError(f"filter must be a filter such as KalmanFilter(model), not {filter!r}")
    check_executor(executor)
    one_of("on_error", on_error, ("raise", "return"))
    count = thread_count(driver_of(filter).settings.get("threads") if threads is None else threads)
    batch, seed = _read(driver_of(filter).layout, series, times, inputs), seed_of(filter)
    keys = list(series) if isinstance(series, Mapping) else range(len(batch.lengths))
    if params is not None:
        batch = replace(batch, values=_values(filter, params, keys))
    if executor is None:
        parts = [_run(filter, batch, seed, count)]
    else:
        jobs = [(fresh(filter), part, seed, 1) for part in batch.split(_JOBS)]
        parts = list(each(_run, jobs, executor))
    outcomes = list(chain.from_iterable(found for found, _ in parts))
    if (layout := driver_of(filter).layout).carried:
        outcomes = [visible(outcome, layout) for outcome in outcomes]
    results = dict(zip(keys, outcomes, strict=True)) if isinstance(series, Mapping) else outcomes
    if warned := sorted(pair for _, messages in parts for pair in messages.items()):
        warn(f"in series {keys[warned[0][0]]!r}{_and_others(len(warned))}, {warned[0][1]}")
    if on_error == "raise" and any(issubclass(it, FilterError) for it in {*map(type, outcomes)}):
        failed = [(keys[i], it) for i, it in enumerate(outcomes) if isinstance(it, FilterError)]
        key, error = failed[0]
        cause = f"in series {key!r}{_and_others(len(failed))}, {error.cause}"
        raise FilterError(error.row, cause, results)
    return results


def _and_others(count: int) -> str:
    return f" (and {count - 1:,} more)" if count > 1 else ""


def _run(filter: Filter, batch: Batch, seed: int, threads: int) -> tuple[list[Any], dict[int, str]]:
    """The outcomes, and the first warning of each series that gave one."""
    if runs_natively(filter):
        return _natively(filter, batch, threads), {}
    spans, warned = batch.spans, dict[int, str]()
    if isinstance(driver_of(filter).settings.get("model"), BatchModel):
        # Its functions are the user's, and may not be safe in threads.
        threads = 1
    workers = min(threads, len(spans))
    leaving = threading.Event()

    def run_one(index: int) -> Outcome:
        place = batch.first + index
        changes = {"seed": derived_seed(seed, place), "threads": threads // workers}
        if batch.values is None:
            own = fresh(filter, **changes)
        else:
            own = with_values(filter, batch.values[index], **changes)
        try:
            with collecting_warnings() as messages, in_background(leaving):
                result = driver_of(own).run(batch.rows[spans[index]], batch.origins[index])
        except FilterError as error:
            return error
        except ValueError as error:
            return FilterError(0, str(error))
        if messages:
            warned[place] = messages[0]
        return result

    if workers <= 1:
        return [run_one(index) for index in range(len(spans))], warned
    with ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(run_one, range(len(spans)))), warned
        finally:
            leaving.set()


def _natively(filter: Filter, batch: Batch, threads: int) -> list[Outcome]:
    columns, errors = run_together(filter, batch.rows, batch.lengths, batch.values, threads=threads)
    engine = driver_of(filter).engine
    columns = engine.shown(engine.typed(columns, len(batch.rows)), batch.rows)
    layout, kind = engine.layout, engine.result_type
    shared, starts = None, np.cumsum([0, *batch.lengths]).tolist()
    if batch.alike:
        shared = row_times(batch.rows[: starts[1]], batch.origins[0])
        shared.flags.writeable = False
    # Only the times of the rows are still needed, and not even those if they are shared.
    rows, origins = batch.rows[:0].copy() if batch.alike else batch.rows, batch.origins

    def fields_of(index: int) -> dict[str, Any]:
        span = slice(starts[index], starts[index + 1])
        times = row_times(rows[span], origins[index]) if shared is None else shared
        return {name: column[span] for name, column in columns.items()} | {"times": times}

    arrays = [*columns, "times"]
    outcomes = deferred(kind, len(batch.lengths), layout.labels, fields_of)
    for index, error in errors.items():
        done = {name: getattr(outcomes[index], name)[: error.row] for name in arrays}
        outcomes[index] = FilterError(error.row, error.cause, replace(outcomes[index], **done))
    return outcomes


def _values(filter: Filter, params: Any, keys: Sequence[Any]) -> Floats:
    """A checked row of the model's parameters for each series."""
    model = driver_of(filter).settings.get("model")
    if not isinstance(model, Model) or not model.params:
        raise TypeError("params needs a filter on one model that motes.parametric has built")
    if isinstance(params, Mapping) and all(isinstance(it, Mapping) for it in params.values()):
        if absent := [key for key in keys if params and key not in params]:
            raise ValueError(f"params has no entry for series {absent[0]!r}")
        params = [params.get(key, {}) for key in keys]
    elif isinstance(params, Mapping) or hasattr(params, "columns"):
        columns = {name: _by_series(name, params[name], keys) for name in params}
        params = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    if not isinstance(params, Sequence) or not all(isinstance(it, Mapping) for it in params):
        raise TypeError(
            f"params must hold a dict of parameters for each series, not {params!r:.80}"
        )
    if len(params) != len(keys):
        raise ValueError(
            f"params has {len(params)} entries; {len(keys)} are needed, one for each series"
        )
    inside = compiled(model)
    values = np.empty((len(keys), len(inside.values)))
    for index, own in enumerate(params):
        try:
            values[index] = inside.parameters.changed(inside.values, own)
        except (TypeError, ValueError) as error:
            raise type(error)(f"series {keys[index]!r}: {error}") from None
    return values


def _by_series(name: str, column: Any, keys: Sequence[Any]) -> list[Any]:
    """A pandas column is matched to the series of a dict by its index."""
    if isinstance(keys, list) and hasattr(column, "loc"):
        if absent := [key for key in keys if key not in column.index]:
            raise ValueError(f"params[{name!r}] has no entry for series {absent[0]!r}")
        column = column.loc[keys]
    if (values := real_array(f"params[{name!r}]", column)).shape[:1] != (len(keys),):
        raise ValueError(
            f"params[{name!r}] has shape {values.shape}; {len(keys)} entries are needed on axis 0, "
            "one for each series"
        )
    return list(values.tolist())


def _read(layout: Layout, series: Any, times: Any, inputs: Any) -> Batch:
    if hasattr(series, "iloc"):
        raise TypeError(
            "series is a pandas object, whose rows or columns could be meant; give a list, or "
            "dict(frame) for one series in each column"
        )
    if isinstance(series, str) or not isinstance(series, Iterable):
        raise TypeError(f"series must be a list or a dict of series, not {series!r}")
    if not isinstance(series, Mapping | Sequence | np.ndarray):
        series = list(series)
    shared = times is None or (
        not isinstance(times, Mapping) and len(times) > 0 and np.ndim(next(iter(times))) == 0
    )
    if shared and inputs is None and (batch := _read_alike(layout, series, times)):
        return batch
    parts, origins = [np.empty((0, layout.row_len))], []
    for key, y, own_times, own_inputs in aligned(
        "series", series, None if shared else times, inputs
    ):
        with naming(key):
            rows, origin = series_rows(
                layout, Clock(), y, times if shared else own_times, own_inputs
            )
        parts.append(rows)
        origins.append(origin)
    return Batch(np.concatenate(parts), [len(rows) for rows in parts[1:]], origins)


def _read_alike(layout: Layout, series: Any, times: Any) -> Batch | None:
    """Series with the same times, read at once. None if anything is amiss, or they are none."""
    width = layout.n_observed
    try:
        if isinstance(series, np.ndarray) and series.dtype != object:
            table = real_array("series", series)
            lengths, shapes = [table.shape[1]] * len(table), {table.shape[2:]}
        else:
            values = series.values() if isinstance(series, Mapping) else series
            parts = [real_array("y", y) for y in values]
            lengths, shapes = [len(part) for part in parts], {part.shape[1:] for part in parts}
            table = np.concatenate(parts)
        blank, origin = blank_rows(layout, Clock(), max(lengths), times, None)
    except (TypeError, ValueError, IndexError):
        return None
    even = min(lengths) == max(lengths)
    if not shapes <= {(width,), *[()] * (width == 1)} or np.isinf(table).any():
        return None
    if times is not None and not even:
        return None
    require_memory(8 * sum(lengths) * layout.row_len, f"{len(lengths):,} series")
    rows = (
        np.tile(blank, (len(lengths), 1)) if even else np.concatenate([blank[:n] for n in lengths])
    )
    rows[:, layout.observed] = table.reshape(-1, width)
    return Batch(rows, lengths, [origin] * len(lengths), alike=even)
