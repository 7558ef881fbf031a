"""One series or several, with their times and inputs, as `fit` and `compare` take them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, real_array
from ..filtering import Filter, driver_of
from ..model.clock import Clock
from ..model.layout import Layout, T
from ..model.rows import row_times, series_rows


@dataclass(frozen=True, eq=False)
class Series:
    """Checked copies of the user's arrays.

    Attributes:
        y: (T, m), with NaN where a value is missing.
        times: (T,) numbers or datetimes, or None.
        inputs: (T, p), or None.
        t: (T,), the times as a model sees them.
    """

    key: Hashable
    y: Floats
    times: NDArray[Any] | None
    inputs: Floats | None
    t: Floats

    def __len__(self) -> int:
        return len(self.y)

    @property
    def seen(self) -> NDArray[np.intp]:
        """The rows that are not wholly missing."""
        return np.flatnonzero(~np.isnan(self.y).all(axis=1))

    def head(self, count: int) -> Series:
        times, inputs = (
            None if part is None else part[:count] for part in (self.times, self.inputs)
        )
        return Series(self.key, self.y[:count], times, inputs, self.t[:count])

    def column(self, index: int) -> Series:
        return replace(self, y=self.y[:, index : index + 1])

    def later_times(self, count: int) -> NDArray[Any]:
        """Those of `count` more rows. Dates on one day of their months, or the last, stay so."""
        assert self.times is not None
        numbers, last = np.arange(1, count + 1), self.times[-1]
        if self.times.dtype.kind != "M":
            return np.asarray(last + typical_step([self]) * numbers)
        months = self.times.astype("datetime64[M]")
        gaps = np.diff(months).astype(int)
        for edges in (months, months + 1) if len(gaps) and gaps.all() else ():
            if len(offsets := np.unique(self.times - edges)) == 1:
                later = edges[-1] + int(np.median(gaps)) * numbers
                return np.asarray(later.astype(last.dtype) + offsets[0])
        ahead = np.rint(typical_step([self]) * numbers * 1e6)
        return np.asarray(last + ahead.astype("timedelta64[us]"))

    def rows(self, layout: Layout) -> tuple[Floats, int | None]:
        inputs = self.inputs if layout.n_inputs else None
        return series_rows(layout, Clock(), self.y, self.times, inputs)

    def arguments(self, filter: Filter) -> dict[str, Any]:
        """Those of `run`. A filter that reads no inputs gets none, since others beside it may."""
        return {
            "times": self.times,
            "inputs": self.inputs if driver_of(filter).layout.n_inputs else None,
        }


def read_series(y: Any, times: Any, inputs: Any, n_observed: int | None) -> list[Series]:
    """A dict is several series, and so is a list that cannot be the rows of one.

    With no model to say how long a row is, a table is taken to have more rows than columns.
    """
    if not isinstance(y, Mapping) and not _is_list_of_series(y, n_observed):
        return [_read_one(0, y, times, inputs)]
    found = []
    for key, *parts in aligned("y", y, times, inputs):
        with naming(key):
            found.append(_read_one(key, *parts))
    if not found:
        raise ValueError("y holds no series; at least one is needed")
    for series in found:
        if series.y.shape[1] != found[0].y.shape[1]:
            raise ValueError(
                f"series {series.key!r} has {series.y.shape[1]} columns, but series "
                f"{found[0].key!r} has {found[0].y.shape[1]}; all need the same"
            )
    return found


def aligned(name: str, many: Any, times: Any, inputs: Any) -> list[tuple[Any, Any, Any, Any]]:
    """The key, observations, times and inputs of each series in a dict or a sequence."""
    keys = list(many) if isinstance(many, Mapping) else range(len(many))

    def spread(label: str, given: Any) -> Sequence[Any]:
        if given is None:
            return [None] * len(keys)
        if isinstance(many, Mapping) != isinstance(given, Mapping):
            kind = "dict" if isinstance(many, Mapping) else "list"
            raise TypeError(f"{name} is a {kind} of series, so {label} must be a {kind} too")
        if isinstance(given, Mapping):
            if absent := [key for key in keys if key not in given]:
                raise ValueError(f"{label} has no entry for series {absent[0]!r}")
            return [given[key] for key in keys]
        if len(given) != len(keys):
            raise ValueError(
                f"{label} has {len(given)} entries; {len(keys)} are needed, one for each series"
            )
        return list(given)

    parts = spread(name, many), spread("times", times), spread("inputs", inputs)
    return list(zip(keys, *parts, strict=True))


@contextmanager
def naming(key: Hashable) -> Iterator[None]:
    """Say which series a complaint about the data concerns."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"series {key!r}: {error}") from None


def typical_step(many: Sequence[Series]) -> float:
    """The median time between two rows, leaving out repeated times."""
    steps = np.concatenate([np.diff(series.t) for series in many])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


def _is_list_of_series(y: Any, n_observed: int | None) -> bool:
    if not isinstance(y, list | tuple) or not all(
        hasattr(item, "__len__") and not isinstance(item, str) for item in y
    ):
        return False
    if not y or np.ndim(y[0]) != 1:
        return bool(y) and np.ndim(y[0]) == 2
    if n_observed is None:
        return any(len(item) != len(y[0]) or len(item) > len(y) for item in y)
    return n_observed == 1 and any(len(item) != 1 for item in y)


def _read_one(key: Hashable, y: Any, times: Any, inputs: Any) -> Series:
    table = real_array("y", y)
    if table.ndim not in (1, 2) or 0 in table.shape[1:]:
        raise ValueError(f"y has shape {table.shape}; (T,) or (T, m) is needed")
    n_inputs = 0
    if inputs is not None:
        inputs = real_array("inputs", inputs)
        n_inputs = inputs.shape[1] if inputs.ndim > 1 else 1
    layout = Layout(0, table.shape[1] if table.ndim == 2 else 1, n_inputs, ())
    rows, origin = series_rows(layout, Clock(), y, times, inputs)
    return Series(
        key,
        rows[:, layout.observed].copy(),
        None if times is None else row_times(rows, origin),
        None if inputs is None else rows[:, layout.inputs].copy(),
        rows[:, T].copy(),
    )
