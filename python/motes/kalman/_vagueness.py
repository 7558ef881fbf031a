"""The warning about a prior that is too wide for 16 digits."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from .._arguments import Floats, real_array, whole_number
from .._records import Record
from ..errors import warn
from ..filtering.base import Filter, exclusive
from ..model.layout import K

#: Beyond this ratio of two standard deviations, round-off in the larger one spoils the smaller.
_WIDEST = 1e13


class _Watch(NamedTuple):
    #: How many more observed rows are looked at.
    rows: int
    #: The largest variance so far of each observed value's prediction.
    widest: Floats


class WatchedFilter(Filter):
    """Warns if its first predictions were so wide that their round-off stays.

    The rows may come in one run or one at a time, with checkpoints in between. Row 0 loses
    nothing; digits go when a prediction adds a wide state to a narrower one.
    """

    #: None once the prior no longer matters.
    _watch: _Watch | None = None

    @abstractmethod
    def _innovation_cov(self) -> Floats:
        """Of the last `_advance`, which observed something while there was a `_watch`."""

    def _begin(self, row: Floats) -> None:
        super()._begin(row)
        n, m = self._layout.n_states, self._layout.n_observed
        self._watch = _Watch(2 * n + 2, np.zeros(m)) if n > 1 else None

    def _take(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        log_likelihood = super()._take(row, origin, predict=predict)
        if self._watch and row[K] and log_likelihood:
            self._look(self._watch, self._innovation_cov()[None], [int(row[K])])
        return log_likelihood

    def _review(self, result: Any, first_row: int) -> None:
        if self._watch:
            start = int(not first_row)
            seen = start + np.flatnonzero(result.log_likelihoods[start:] != 0)[: self._watch.rows]
            if len(seen):
                self._look(self._watch, result.innovation_cov[seen], first_row + seen)

    def _look(self, watch: _Watch, covs: Floats, numbers: Any) -> None:
        variances = covs.diagonal(axis1=1, axis2=2)
        widest = np.fmax(np.fmax.accumulate(variances), watch.widest)
        lost = (widest / _WIDEST**2 > variances) & (variances > 0)
        left = 0 if lost.any() else watch.rows - len(covs)
        self._watch = _Watch(left, widest[-1]) if left else None
        if lost.any():
            index, column = np.argwhere(lost)[0]
            warn(
                f"the prior is too wide: the prediction of observed value {column} has a standard "
                f"deviation of {widest[index, column] ** 0.5:.2g} at first and "
                f"{variances[index, column] ** 0.5:.2g} at row {numbers[index]}, so round-off may "
                "spoil the estimates near the start. Narrow P0 or initial_std, above all for "
                "rates (which are per second if the times are datetimes)"
            )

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
