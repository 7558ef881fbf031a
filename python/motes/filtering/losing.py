"""The warning that a filter has lost the track: its errors are far too large for many rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._arguments import Floats, whole_number
from .._records import Record
from ..errors import warn
from .engine import Columns, Watch

#: A row misses if its innovations average more than this, in units of their variance.
MISSED = 9.0
#: A miss adds 1 to a count, and a fit takes `_FIT` off. The track is lost when it reaches this, so
#: over two rows in three must miss. Outliers, or noise three times that stated, do not get there.
_LOST, _FIT = 25, 2
#: A track that the same run finds again, as after a jump, is warned of only from this count.
_LONG = 100


class LostWatch(Watch):
    """Reads the fields `nis` and `innovations`. Warns at most once."""

    def __init__(self) -> None:
        self._count = 0

    @property
    def is_idle(self) -> bool:
        return not self._count

    def wake(self) -> None:
        self._count = 1

    def review(self, columns: Columns, first_row: int) -> bool:
        return self.review_surprises(columns["nis"], _misses(columns), first_row)

    def review_surprises(self, surprises: Floats, misses: np.ndarray, first_row: int) -> bool:
        """`surprises` is NaN where a row is missing, and `misses` are the rows that missed."""
        if not len(misses) and not self._count:
            return True
        gaps = np.flatnonzero(np.isnan(surprises))
        places = np.append(misses, len(surprises))
        fits = np.diff(places - np.searchsorted(gaps, places), prepend=-1) - 1
        # The count just before each miss, and at the end: a running sum that stops at 0.
        sums = self._count - 1 + np.cumsum(1 - _FIT * fits)
        counts = sums - np.minimum(np.minimum.accumulate(sums), 0)
        self._count = int(counts[-1])
        lasting = np.flatnonzero(counts[:-1] + 1 >= _LONG)
        if not len(lasting) and (self._count < _LOST or not len(misses)):
            return True
        began = np.flatnonzero(counts[: lasting[0] if len(lasting) else -1] == 0)
        first = began[-1] if len(began) else 0
        lost = first + (counts[first:-1] + 1 >= _LOST).argmax()
        since = f"row {first_row + misses[first]}" if len(began) else "some rows ago"
        warn(
            f"the filter seems to have lost the track by row {first_row + misses[lost]}: since "
            f"{since}, most observations have been over {MISSED**0.5:g} standard deviations from "
            "what it expected, so its estimates and their spread are not to be trusted. Give the "
            "model more process noise or a wider prior, check the units, or reset the filter"
        )
        return False

    def to_record(self) -> Record:
        return {"misses": self._count} if self._count else {}

    def restore(self, record: Record) -> bool:
        self._count = whole_number("the saved misses", record.get("misses", 0), 0, 2**31)
        return True


def _misses(columns: Columns) -> np.ndarray:
    """Not the rows that a filter set aside as outliers, which its own `patience` limits."""
    nis = columns["nis"]
    if len(rows := (nis > MISSED).nonzero()[0]):
        rows = rows[nis[rows] > MISSED * (~np.isnan(columns["innovations"][rows])).sum(axis=1)]
    return rows[columns["outliers"][rows] == 0] if "outliers" in columns else rows


def review_tracks(columns: Columns, spans: Iterable[slice]) -> None:
    """Warn of the first of many series that lost the track."""
    misses = _misses(columns)
    # Only a series with enough misses close together is looked at.
    if len(misses) < _LOST or not (np.diff(misses) <= _LOST).sum() >= _LOST - 1:
        return
    for span in spans:
        count = np.diff(np.searchsorted(misses, [span.start, span.stop]))[0]
        if count >= _LOST and not LostWatch().review({k: v[span] for k, v in columns.items()}, 0):
            return
