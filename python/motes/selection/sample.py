"""The rows that a comparison works on, and what the average makes of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.series import Series
from ..fitting.averaged import fit_columns, timeline_of
from ..forecasting import Findings, SeriesForecast
from ..forecasting.average import Average, Options
from ..forecasting.findings import describe
from ..forecasting.spread import Spread
from ..forecasting.timeline import Timeline, read_times
from ..forecasting.verb import read_regressors
from .prediction import Predictions

#: The rows of one series, and of all together, that the ready models are compared on by default.
_MOST_ROWS, _MOST_IN_ALL, _LEAST_ROWS = 10_000, 100_000, 200
#: Normal scores, at whose quantiles a forecast is known.
_SCORES = np.linspace(-4, 4, 81)


@dataclass(frozen=True, eq=False)
class Sample:
    """The last rows of each series, from row `offsets[i]` on."""

    many: list[Series]
    offsets: list[int]
    timelines: list[Timeline]
    options: Options
    _fitted: dict[int, list[Average]] = field(default_factory=dict)

    def forecast(self, index: int, steps: int, times: Any, inputs: Any) -> SeriesForecast:
        """By the average, fitted to the held-out rows too."""
        series, timeline = self.many[index], self.timelines[index]
        if index not in self._fitted:
            self._fitted[index] = fit_columns(series, timeline, self.options)
        later = dates = (
            timeline.later(steps) if times is None else read_times("times", times, steps)
        )
        if (
            timeline.calendar is not None
            and series.times is not None
            and series.times.dtype.kind != "M"
        ):
            # The times count in some unit, beside their dates.
            unit = (timeline.times[-1] - timeline.times[0]).astype(float) / np.ptp(series.t)
            if times is None:
                later = series.later_times(steps)
            else:
                dates = timeline.times[-1] + ((later - series.t[-1]) * unit).astype("m8[us]")
        positions = np.concatenate([timeline.positions, timeline.place(dates)])
        given = None if series.inputs is None else inputs
        regressors = read_regressors(series.inputs, given, len(series), steps)
        spreads, findings = [], []
        for average, y in zip(self._fitted[index], series.y.T, strict=True):
            padded = np.concatenate([y, np.full(steps, np.nan)])
            spread, states = average.predict(padded, positions, regressors, len(y))
            spreads.append(spread)
            findings.append(describe(average, states, spread, y, timeline, self.offsets[index]))
        names = ["y"] if len(spreads) == 1 else [f"y{i}" for i in range(len(spreads))]
        return SeriesForecast(later, names, spreads, findings)

    def findings(self, index: int) -> tuple[Findings, ...]:
        inputs = self.many[index].inputs
        return self.forecast(index, 1, None, None if inputs is None else inputs[-1:]).findings


def take_sample(
    many: Sequence[Series], dates: Sequence[Any], options: Options, most: float | None
) -> Sample:
    """`most` is the number of observed rows to keep of each series; None for the default."""
    most = most or min(_MOST_ROWS, max(_MOST_IN_ALL // len(many), _LEAST_ROWS))
    tails, offsets, timelines = [], [], []
    for series, own in zip(many, dates, strict=True):
        if own is not None:
            own = read_times("dates", own, len(series))
        first = int(seen[-int(most)]) if len(seen := series.seen) > most else 0
        counted = series.times is None
        if first:
            times = (series.t if series.times is None else series.times)[first:]
            origin = series.t[first] if times.dtype.kind == "M" else 0.0
            inputs = None if series.inputs is None else series.inputs[first:]
            series = Series(series.key, series.y[first:], times, inputs, series.t[first:] - origin)
        timeline = timeline_of(series, None if own is None else own[first:])
        timeline.is_counted = counted and own is None
        tails.append(series)
        offsets.append(first)
        timelines.append(timeline)
    return Sample(tails, offsets, timelines, options)


def averaged_predictions(
    averages: Sequence[Average], series: Series, timeline: Timeline, first: int, horizon: int
) -> Predictions:
    """Of the rows from `first` on; NaN for any that come before the rows that were fitted."""
    y = series.y[first:]
    found = np.full((5, *y.shape), np.nan)
    inputs = np.empty((len(series), 0)) if series.inputs is None else series.inputs
    for column, average in enumerate(averages):
        if (start := max(first, average.first + 1)) < len(series):
            own, positions = series.y[:, column], timeline.positions[: len(series)]
            spread, _ = average.predict(own, positions, inputs, start, horizon)
            found[:, start - first :, column] = _judged(spread, own[start:])
    mean, std, pit, crps, densities = found + 0 * y
    totals = np.nansum(densities, axis=1) if horizon == 1 else np.full(len(y), np.nan)
    return Predictions(np.arange(first, len(series)), mean, std, y - mean, pit, crps, totals)


def shifted(part: Predictions, offset: int) -> Predictions:
    return replace(part, rows=part.rows + offset)


def _judged(spread: Spread, y: Floats) -> list[Floats]:
    """The median, the standard deviation, and the PIT, CRPS and log-density at `y`."""
    from scipy.special import ndtr

    chances, step = ndtr(_SCORES), _SCORES[1] - _SCORES[0]
    quantiles, rows = spread.unbounded(chances), np.arange(len(y))
    gaps = y - np.maximum(quantiles, spread.floor)
    masses = step * np.exp(-(_SCORES**2) / 2) / math.sqrt(2 * math.pi)
    crps = 2 * masses @ (gaps * (chances[:, None] - (gaps < 0)))
    below = np.clip((quantiles < y).sum(axis=0) - 1, 0, len(_SCORES) - 2)
    slope = (quantiles[below + 1, rows] - quantiles[below, rows]) / step
    with np.errstate(divide="ignore", invalid="ignore"):
        score = _SCORES[below] + (y - quantiles[below, rows]) / slope
        density = -(score**2) / 2 - np.log(slope * math.sqrt(2 * math.pi))
    return [spread.median, spread.std, ndtr(score), crps, density]
