"""The columns that `motes filter` writes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._arguments import Floats
from ..filtering import Filter, Forecast, driver_of
from ..filtering.result import standard_deviations
from ..filtering.signal import Signal
from ..io.output import header_line, row_lines
from ..io.series import Series, SeriesReader


class Columns:
    """The group and the time, then the measured columns, then the states.

    Positions are given in degrees, and their spreads and intervals in metres east and north.
    """

    def __init__(
        self, reader: SeriesReader, tracker: Filter, *, forecast: bool, is_log: bool = False
    ) -> None:
        own, modelled = reader.names, reader.observed_names
        self._position, self._is_log = reader.position, is_log
        self._signal: Signal | None = None
        if forecast:
            names = [f"{name}_forecast" for name in own]
            names += [f"{name}_{end}" for end in ("std", "lower", "upper") for name in modelled]
        else:
            with suppress(ValueError):
                self._signal = Signal(tracker)
            names = list(own)
            if self._signal:
                names += [f"{name}_estimate" for name in own] + [f"{n}_std" for n in modelled]
        keys = [*([] if reader.group_name is None else [reader.group_name]), reader.time_name]
        states = list(driver_of(tracker).layout.names)
        if {*states, *(f"{name}_std" for name in states)} & {*keys, *own, *names}:
            states = [f"state_{name}" for name in states]
        names += [*states, *(f"{name}_std" for name in states)]
        if forecast and is_log:
            ends = "forecast", "lower", "upper"
            names += [f"{name}_{end}_original" for end in ends for name in own]
        self.header = header_line([*keys, *names, *([] if forecast else ["log_likelihood"])])

    def estimates(
        self, series: Series, rows: Floats, mean: Floats, cov: Floats, log_likelihoods: Floats
    ) -> Iterator[str]:
        parts = [series.values]
        if self._signal:
            signal, spread = self._signal(mean, cov, rows)
            parts += [self._as_given(series, signal), spread]
        parts += [mean, standard_deviations(cov), log_likelihoods[:, None]]
        return row_lines(series.label, series.stamps, np.hstack(parts))

    def forecasts(self, series: Series, stamps: list[str], ahead: Forecast) -> Iterator[str]:
        centre = self._as_given(series, ahead.observation_mean)
        parts = [
            centre,
            ahead.observation_std,
            *ahead.observation_interval(),
            ahead.mean,
            ahead.std,
        ]
        if self._is_log:
            parts += [np.exp(part) for part in (centre, *ahead.observation_interval())]
        return row_lines(series.label, stamps, np.hstack(parts))

    def _as_given(self, series: Series, values: Floats) -> Floats:
        if not self._position:
            return values
        # Before a group's first fix there is no point to measure from.
        metres = values[:, :2]
        degrees = series.plane.to_degrees(metres) if series.plane else np.full_like(metres, np.nan)
        return np.hstack([degrees, values[:, 2:]])
