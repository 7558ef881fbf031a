"""The warning about a prior that is too wide for 16 digits.

The native step pivots, and is then mostly still exact. It is not where vague terms cancel, as when
two sensors see one sum of vague states, and nothing cheap tells the two cases apart.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from .._arguments import Floats, real_array, whole_number
from .._records import Record
from ..errors import collecting_warnings, warn
from ..filtering.base import Filter, Filtered, exclusive
from ..filtering.stepper import Columns
from ..model.layout import K, Layout

#: Beyond this ratio of two standard deviations, round-off in the larger one spoils the smaller.
_WIDEST = 1e13


class _Watch(NamedTuple):
    #: How many more observed rows are looked at.
    rows: int
    #: The largest variance so far of each observed value's prediction.
    widest: Floats

    @classmethod
    def new(cls, layout: Layout) -> _Watch | None:
        n = layout.n_states
        return cls(2 * n + 2, np.zeros(layout.n_observed)) if n > 1 else None

    def after(self, log_likelihoods: Floats, covs: Floats, first_row: int) -> _Watch | None:
        """What is left of it after these rows, of which it warns if it must."""
        start = int(not first_row)
        seen = start + np.flatnonzero(log_likelihoods[start:] != 0)[: self.rows]
        if not len(seen):
            return self
        variances = covs[seen].diagonal(axis1=1, axis2=2)
        widest = np.fmax(np.fmax.accumulate(variances), self.widest)
        lost = (widest / _WIDEST**2 > variances) & (variances > 0)
        if not lost.any():
            return _Watch(self.rows - len(seen), widest[-1]) if len(seen) < self.rows else None
        index, column = np.argwhere(lost)[0]
        warn(
            f"the prior is too wide: the prediction of observed value {column} has a standard "
            f"deviation of {widest[index, column] ** 0.5:.2g} at first and "
            f"{variances[index, column] ** 0.5:.2g} at row {first_row + seen[index]}, so round-off "
            "may spoil the estimates near the start. Narrow P0 or initial_std, above all for "
            "rates (which are per second if the times are datetimes)"
        )
        return None


def review_series(layout: Layout, columns: Columns, spans: Iterable[slice]) -> None:
    """Warn of the first of many series, each filtered from the prior, that it was too wide for."""
    covs = columns["innovation_cov"]
    if (watch := _Watch.new(layout)) is None or not len(covs):
        return
    if covs.max() / _WIDEST**2 <= min(covs[:, j, j].min() for j in range(layout.n_observed)):
        return
    with collecting_warnings() as messages:
        for span in spans:
            watch.after(columns["log_likelihoods"][span], covs[span], 0)
            if messages:
                break
    for message in messages:
        warn(message)


class WatchedFilter(Filter[Filtered, Filtered]):
    """Warns if its first predictions were so wide that their round-off stays.

    The rows may come in one run or one at a time, with checkpoints in between. Row 0 loses
    nothing; digits go when a prediction adds a wide state to a narrower one.
    """

    #: None once the prior no longer matters.
    _watch: _Watch | None = None

    @abstractmethod
    def _innovation_cov(self) -> Floats:
        """Of the last `_advance`, which observed something while there was a `_watch`."""

    def _innovation_covs(self, result: Any) -> Floats:
        """Of each row of the run that has just ended."""
        return np.asarray(result.innovation_cov)

    def _begin(self, row: Floats) -> None:
        super()._begin(row)
        self._watch = _Watch.new(self._layout)

    def _take(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        log_likelihood = super()._take(row, origin, predict=predict)
        if self._watch and row[K] and log_likelihood:
            covs = self._innovation_cov()[None]
            self._watch = self._watch.after(np.array([log_likelihood]), covs, int(row[K]))
        return log_likelihood

    def _review(self, result: Any, first_row: int) -> None:
        if self._watch:
            covs = self._innovation_covs(result)
            self._watch = self._watch.after(result.log_likelihoods, covs, first_row)

    @exclusive
    def _to_record(self) -> Record:
        return super()._to_record() | ({"watch": self._watch._asdict()} if self._watch else {})

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = super()._from_record(record)
        if "watch" in record and record["row"] is not None:
            widest = real_array("the saved watch", record["watch"]["widest"]).copy()
            if widest.shape != (restored._layout.n_observed,):
                raise ValueError("the saved watch does not fit the model")
            rows = whole_number("the saved watch", record["watch"]["rows"], 1, 2**31)
            restored._watch = _Watch(rows, widest)
        return restored
