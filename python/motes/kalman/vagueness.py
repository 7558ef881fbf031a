"""The warning about a prior that is too wide for 16 digits.

The native step pivots, and is then mostly still exact. It is not where vague terms cancel, as when
two sensors see one sum of vague states, and nothing cheap tells the two cases apart.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._arguments import real_array, whole_number
from .._records import Record
from ..errors import collecting_warnings, warn
from ..filtering.engine import Columns, Watch
from ..model.layout import Layout

#: Beyond this ratio of two standard deviations, round-off in the larger one spoils the smaller.
_WIDEST = 1e13


class VaguenessWatch(Watch):
    """Warns if a filter's first predictions were so wide that their round-off stays.

    Row 0 loses nothing; digits go when a prediction adds a wide state to a narrower one.
    """

    def __init__(self, layout: Layout) -> None:
        #: How many more observed rows are looked at.
        self._rows = 2 * layout.n_states + 2
        #: The largest variance so far of each observed value's prediction.
        self._widest = np.zeros(layout.n_observed)
        #: A quaternion's component has no variance where it is near 1, whatever the prior.
        self._unwatched = layout.observed_geometry.in_quaternions

    def review(self, columns: Columns, first_row: int) -> bool:
        start = int(not first_row)
        seen = start + np.flatnonzero(columns["log_likelihoods"][start:] != 0)[: self._rows]
        if not len(seen):
            return True
        variances = columns["innovation_cov"][seen].diagonal(axis1=1, axis2=2)
        widest = np.fmax(np.fmax.accumulate(variances), self._widest)
        lost = (widest / _WIDEST**2 > variances) & (variances > 0)
        lost[:, self._unwatched] = False
        if not lost.any():
            self._rows, self._widest = self._rows - len(seen), widest[-1]
            return self._rows > 0
        index, column = np.argwhere(lost)[0]
        warn(
            f"the prior is too wide: the prediction of observed value {column} has a standard "
            f"deviation of {widest[index, column] ** 0.5:.2g} at first and "
            f"{variances[index, column] ** 0.5:.2g} at row {first_row + seen[index]}, so round-off "
            "may spoil the estimates near the start. Narrow P0 or initial_std, above all for "
            "rates (which are per second if the times are datetimes)"
        )
        return False

    def to_record(self) -> Record:
        return {"watch": {"rows": self._rows, "widest": self._widest}}

    def restore(self, record: Record) -> bool:
        if "watch" not in record:
            return False
        widest = real_array("the saved watch", record["watch"]["widest"]).copy()
        if widest.shape != self._widest.shape:
            raise ValueError("the saved watch does not fit the model")
        self._rows = whole_number("the saved watch", record["watch"]["rows"], 1, 2**31)
        self._widest = widest
        return True


def vagueness_watches(layout: Layout) -> list[Watch]:
    """One state has no narrower one to spoil."""
    return [VaguenessWatch(layout)] if layout.n_states > 1 and not layout.diffuse else []


def review_series(layout: Layout, columns: Columns, spans: Iterable[slice]) -> None:
    """Warn of the first of many series, each filtered from the prior, that it was too wide for."""
    covs = columns["innovation_cov"]
    if not vagueness_watches(layout) or not len(covs):
        return
    if covs.max() / _WIDEST**2 <= min(covs[:, j, j].min() for j in range(layout.n_observed)):
        return
    with collecting_warnings() as messages:
        for span in spans:
            VaguenessWatch(layout).review({name: it[span] for name, it in columns.items()}, 0)
            if messages:
                break
    for message in messages:
        warn(message)
