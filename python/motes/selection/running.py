"""One candidate's part in a comparison on data: its fit, and its forecasts of the held-out rows."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..batch.execution import derived_seed, discards_rows, fresh, is_random, seed_of
from ..errors import FilterError, collecting_warnings
from ..filtering import Filter, driver_of
from ..fitting.averaged import fit_columns, leading_filter, leading_params
from ..fitting.ready import AVERAGE, fit_cohorts
from ..fitting.recipes import Evidence
from ..fitting.result import Fit
from .candidates import Contender, failure_of
from .prediction import Predictions, joined, one_step, several_steps, why_no_forecasts
from .sample import Sample, averaged_predictions
from .scoring import MEASURES, Holdout


@dataclass(frozen=True, eq=False)
class Run:
    """One candidate's forecasts, from some rows before the cut to the end of each series.

    Attributes:
        filter, params: of the first series.
        makers: of each series' filter.
        periods: of the cycles that the average found in each series.
    """

    filter: Filter
    makers: Sequence[Callable[[], Filter]]
    params: dict[str, Any]
    n_params: int
    forecasts: list[Predictions]
    notes: list[str]
    periods: Sequence[Sequence[float]] = ()
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Trial:
    """What every candidate is given.

    Attributes:
        evidence: the rows for fitting of all series.
        cohorts: the indices of series that are alike, and those rows of theirs.
    """

    sample: Sample
    holdout: Holdout
    evidence: Evidence
    cohorts: Sequence[tuple[list[int], Evidence]]
    criterion: str


def attempt(contender: Contender, trial: Trial, clock: Callable[[], float]) -> Run | str:
    """A candidate's run, or why it has none."""
    # Before the clock starts, or the first candidate in each process would be charged for them.
    for module in ("ndimage", "optimize", "special"):
        importlib.import_module(f"scipy.{module}")
    started, holdout = clock(), trial.holdout
    try:
        with collecting_warnings() as warnings:
            run = _averaged(trial) if contender.ready == AVERAGE else _filtered(contender, trial)
    except Exception as error:
        # The user's own code runs in here, and may raise anything.
        return failure_of(error)
    if not np.isfinite(holdout.losses(holdout.held_out(run.forecasts), trial.criterion)).all():
        return (
            f"its {MEASURES[trial.criterion]} is unknown or infinite on some of the held-out rows"
        )
    notes = [f"{text[0].upper()}{text[1:].rstrip('.')}." for text in warnings[:1] + run.notes]
    return replace(run, notes=notes, seconds=clock() - started)


def _filtered(contender: Contender, trial: Trial) -> Run:
    count = len(trial.sample.many)
    made: list[Filter | Fit]
    if contender.ready:
        fits = fit_cohorts(contender.ready, [evidence for _, evidence in trial.cohorts])
        own = {
            i: fit for (members, _), fit in zip(trial.cohorts, fits, strict=True) for i in members
        }
        made = [own[index] for index in range(count)]
    else:
        made = [contender.prepare(trial.evidence)] * count
    filters = [it.filter if isinstance(it, Fit) else it for it in made]
    if (why := why_no_forecasts(filters[0])) and trial.criterion != "log_likelihood":
        raise ValueError(
            f'it makes no forecasts, since {why}; criterion="log_likelihood" needs none'
        )
    forecasts = [_forecasts(filter, trial.holdout, i) for i, filter in enumerate(filters)]
    params, n_params = {}, 0
    if isinstance(first := made[0], Fit):
        learned = contender.learned * driver_of(first.filter).layout.n_observed
        params, n_params = first.params, first.n_params + learned
    notes = [f"the fit {it.message}" for it in made if isinstance(it, Fit) and not it.converged]
    makers = [partial(fresh, filter) for filter in filters]
    return Run(filters[0], makers, params, n_params, forecasts, notes[:1])


def _forecasts(filter: Filter, holdout: Holdout, index: int) -> Predictions:
    series, seed = holdout.many[index], derived_seed(seed_of(filter, 0), index)
    first, split = holdout.firsts[index], holdout.splits[index]
    try:
        own = fresh(filter, seed=seed) if is_random(filter) else filter
        if holdout.horizon > 1 and first < len(series):
            return several_steps(own, series, (first, split), holdout.horizon, seed)
        found = one_step(own, series, first, seed)
    except FilterError as error:
        if len(holdout.many) == 1:
            raise
        raise FilterError(error.row, f"in series {series.key!r}, {error.cause}") from None
    if discards_rows(filter):
        lost = (found.log_likelihoods == 0) & np.isin(found.rows, series.seen)
        return replace(found, log_likelihoods=np.where(lost, np.nan, found.log_likelihoods))
    return found


def _averaged(trial: Trial) -> Run:
    sample, holdout = trial.sample, trial.holdout
    makers: list[Any] = []
    params: dict[Any, Any] = {}
    forecasts, periods = [], []
    for series, timeline, head, first in zip(
        sample.many, sample.timelines, holdout.fitting, holdout.firsts, strict=True
    ):
        try:
            averages = fit_columns(head, timeline, sample.options)
        except ValueError as error:
            if len(head) < len(series) or not makers:
                raise
            # It is too short to be scored, so it need not keep the others from a comparison.
            averages = []
            makers.append(partial(_refuse, str(error)))
        else:
            makers.append(partial(leading_filter, leading_params(averages, series, timeline)))
        stretches = (
            [(series, first)] if holdout.horizon == 1 else [(head, first), (series, len(head))]
        )
        forecasts.append(
            joined(
                [
                    averaged_predictions(averages, it, timeline, at, holdout.horizon)
                    for it, at in stretches
                ]
            )
        )
        periods.append([it.period for own in averages for it in own.form.cycles if it.is_clear])
        params = params or {"periods": sorted(set(periods[-1]))}
    # It counts as less simple than any one model.
    return Run(makers[0](), makers, params, 10**6, forecasts, [], periods)


def _refuse(why: str) -> Filter:
    raise ValueError(why)
