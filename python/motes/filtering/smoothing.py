"""Smoothers and simulated forecasts take every sub-step as a row; users get their own rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from .._arguments import Floats
from ..model.clock import Clock
from ..model.layout import K
from .driver import Driver
from .engine import SLICE_SECONDS, Columns, Engine, Recorder
from .progress import Progress
from .result import Estimates, Result

_R = TypeVar("_R", bound=Estimates)


class Parts:
    """The sub-steps of some rows. They depend on the estimates, so a twin goes ahead to find them.

    Attributes:
        rows: each sub-step as a row.
    """

    def __init__(
        self, driver: Driver[Engine], rows: Floats, origin: int | None, resume: bool
    ) -> None:
        self.rows, self._count = rows, len(rows)
        self._peaks = {name for name, _, _, peaks in driver.engine.fields if peaks}
        if len(rows) and (pace := driver.layout.pace) and pace.cuts_any(rows):
            scout = driver.twin(moved=resume)
            fresh = scout.clock.row is None
            scout.engine.native.log_parts(True)
            scout.run(rows, origin, resume)
            logged = scout.engine.native.log_parts(False).reshape(-1, rows.shape[1])
            self.rows = np.concatenate([rows[: int(fresh)], logged])

    def by_row(self, columns: dict[str, Any]) -> Columns:
        """Of the sub-steps' entries, each row's last, or its largest if the field peaks."""
        if len(self.rows) == self._count:
            return columns
        starts = np.flatnonzero(np.diff(np.floor(self.rows[:, K]), prepend=-1))
        ends = np.append(starts[1:], len(self.rows)) - 1
        return {
            name: np.maximum.reduceat(values, starts) if name in self._peaks else values[ends]
            for name, values in columns.items()
            if isinstance(values, np.ndarray) and len(values) == len(self.rows)
        }

    def at_rows(self, result: _R) -> _R:
        if len(self.rows) == self._count:
            return result
        changes: dict[str, Any] = self.by_row(vars(result))
        return dataclasses.replace(result, **changes)


class Smoothing:
    """One call of `smooth`, as an engine sees it.

    Attributes:
        rows: each sub-step as a row.
        columns: where `forward` puts the native fields, those for smoothing too.
        options: the call's further arguments.
    """

    def __init__(
        self, driver: Driver[Engine], rows: Floats, origin: int | None, **options: Any
    ) -> None:
        self.driver, self.origin, self.options = driver, origin, options
        self._given, self._parts = rows, Parts(driver, rows, origin, False)
        self.rows = self._parts.rows
        self.columns = driver.engine.new_columns(len(self.rows), smoothing=True)

    def forward(self, recorders: Sequence[Recorder] = ()) -> Any:
        """Filter the rows from the prior, and give the result."""
        driver, is_whole = self.driver, self.driver.layout.pace is None
        result = driver.fill(self.columns, self.rows, self.origin, False, recorders, cut=is_whole)
        if len(self.rows):
            # The lengths of sub-steps are not the data's spacing.
            driver.clock = Clock().after(self._given, self.origin)
            driver.review(self._parts.by_row(self.columns), self._given)
        return result

    def backward(self) -> None:
        """Smooth the columns in place, and with them the result of `forward`, a row at a time."""
        native, count = self.driver.engine.native, len(self.rows)
        left, columns = count, list(self.columns.values())[1:]
        with Progress(count, "Smoothing") as progress:
            while left:
                left = native.smooth(self.rows, left, SLICE_SECONDS, columns)
                progress.show(count - left)

    def result(self) -> Result:
        return self._parts.at_rows(self.driver.engine.smooth(self))
