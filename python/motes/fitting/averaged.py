"""The average of `forecast` as a ready model, for which one filter has to stand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..batch.series import Series
from ..forecasting.average import Average, Options, fit_average
from ..forecasting.model import bound
from ..forecasting.timeline import Timeline
from ..kalman import KalmanFilter
from .likelihood import Likelihood
from .recipes import Evidence, side_by_side
from .result import Fit


def timeline_of(series: Series, dates: Any = None) -> Timeline:
    if series.t[0] == series.t[-1]:
        return Timeline(None, max(len(series), 2))
    return Timeline(series.times if dates is None else dates, len(series))


def fit_columns(series: Series, timeline: Timeline, options: Options) -> list[Average]:
    inputs = np.empty((len(series), 0)) if series.inputs is None else series.inputs
    return [fit_average(column, timeline, inputs, options) for column in series.y.T]


def leading_params(
    averages: Sequence[Average], series: Series, timeline: Timeline
) -> list[dict[str, Any]]:
    """For each column, those of the likelier member of the values, in the series' own times."""
    step = float((series.t[-1] - series.t[0]) / timeline.positions[-1]) or 1.0
    return [average.params(series.t, step) for average in averages]


def leading_filter(params: Sequence[dict[str, Any]]) -> KalmanFilter:
    if len(params) > 1 and len(params[0]["input_means"]):
        raise ValueError("with inputs, it takes one column at a time")
    models = [bound(own) for own in params]
    return KalmanFilter(models[0] if len(models) == 1 else side_by_side(models))


def fit_leading(evidence: Evidence) -> Fit:
    """Of several series, to the longest."""
    series = max(evidence.require_rows(), key=lambda series: len(series.seen))
    timeline = timeline_of(series)
    averages = fit_columns(series, timeline, Options())
    params = leading_params(averages, series, timeline)
    filter, likelihood = leading_filter(params), Likelihood([series], burn_in=1)
    names = "observation_std", "level_std", "slope_std", "transient_std"
    shown = {name: [own[name] for own in params] for name in names}
    return Fit(
        params={name: values if len(params) > 1 else values[0] for name, values in shown.items()},
        standard_errors=dict.fromkeys(
            names, math.nan if len(params) == 1 else [math.nan] * len(params)
        ),
        filter=filter,
        log_likelihood=likelihood(filter, evidence.seed),
        n_params=sum(len(it.members[0].point) for it in averages if it.members),
        n_rows=likelihood.n_rows,
        converged=True,
        message="this is one member of the average; motes.forecast uses them all",
        evaluations=0,
    )
