"""Many series in a few calls of the core, for a filter that `runs_natively`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arguments import Floats, thread_count
from ..errors import FilterError
from ..filtering import Filter, driver_of
from ..filtering.engine import Columns
from .execution import with_values

#: The engine's `cost` that one call may take on, as it cannot watch the clock.
_WORK = 400_000_000
#: A row that may be cut is taken to cost this many times as much.
_SUBSTEPS = 100


def run_together(
    filter: Filter,
    rows: Floats,
    lengths: Sequence[int],
    values: Floats | None = None,
    *,
    details: bool = True,
    threads: int | None = None,
) -> tuple[Columns, dict[int, FilterError]]:
    """Filter series that lie one after another in `rows`, in parallel, each from the prior.

    `values` has a row of the model's parameters for each. Returns the native columns, laid out as
    the rows are (without `details`, only "log_likelihoods"), and the error of each series that
    failed, by its place. From the row that failed, a series' entries mean nothing.
    """
    engine = driver_of(filter).engine
    columns = engine.new_columns(len(rows)) if details else {"log_likelihoods": np.zeros(len(rows))}
    bounds = np.cumsum([0, *lengths])
    most = _WORK // (engine.native.cost * (_SUBSTEPS if engine.layout.pace else 1))
    errors: dict[int, FilterError] = {}

    def parts(first: int, last: int) -> tuple[Floats, Columns]:
        span = slice(bounds[first], bounds[last])
        return rows[span], {name: column[span] for name, column in columns.items()}

    first = 0
    while first < len(lengths):
        last = int(np.searchsorted(bounds, bounds[first] + most, "right")) - 1
        # A series that is too long for one call runs alone, as one that failed does again.
        alone = [first]
        if last > first:
            batch, cut = parts(first, last)
            count = thread_count(threads) if len(batch) > most // 1000 else 1
            own, (scores, *others) = None if values is None else values[first:last], cut.values()
            failed = engine.native.run_many(
                batch, lengths[first:last], own, count, scores, others or None
            )
            alone = [first + index for index in failed]
        for index in alone:
            single = filter if values is None else with_values(filter, values[index])
            try:
                driver_of(single).twin(moved=False).advance(*parts(index, index + 1))
            except FilterError as error:
                errors[index] = error
        first = max(last, first + 1)
    if details:
        ends = (np.delete(it, list(errors)).tolist() for it in (bounds[:-1], bounds[1:]))
        engine.review_many(columns, map(slice, *ends))
    return columns, errors
