"""A comparison on data: fit on the early rows, forecast the later ones, and rank."""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.execution import derived_seed, discards_rows, each, fresh, is_random, seed_of
from ..batch.series import Series
from ..errors import FilterError, collecting_warnings
from ..filtering import Filter, driver_of
from ..fitting.filters import is_costly
from ..fitting.recipes import Evidence
from ..fitting.result import Fit
from .candidates import Contender, failure_of
from .comparison import Comparison, Entry
from .data import inspect
from .prediction import Predictions, one_step, why_no_forecasts
from .ranking import nothing_ran, readable, standings
from .scoring import Holdout
from .statistics import LEVEL, coverage_p, worse_p

#: A test of adequacy makes a note below this. Every candidate takes two, so it is strict.
_NOTEWORTHY = 0.01
_MEASURES = {"crps": "CRPS", "rmse": "RMSE", "mae": "MAE", "log_likelihood": "likelihood"}


@dataclass(frozen=True, eq=False)
class Run:
    """One candidate's forecasts, from some rows before the cut to the end of each series."""

    filter: Filter
    params: dict[str, Any]
    n_params: int
    forecasts: list[Predictions]
    seconds: float
    notes: list[str]


def compare_on_data(
    field: Sequence[Contender],
    many: list[Series],
    share: float,
    criterion: str,
    seed: int,
    executor: Any,
    progress: Callable[[str], Any],
) -> Comparison:
    layouts = [contender.layout for contender in field if contender.layout]
    angles = sorted(
        {i for layout in layouts for i in layout.observed_angles if i < many[0].y.shape[1]}
    )
    holdout = Holdout(many, share, angles, any(contender.is_ready for contender in field))
    evidence = Evidence(holdout.fitting, seed)
    jobs = [(contender, evidence, holdout, criterion) for contender in field]
    outcomes = each(_attempt, jobs, executor)
    ran: list[tuple[Contender, Run]] = []
    skipped: dict[str, str] = {}
    for contender in field:
        progress(contender.name)
        if isinstance(outcome := next(outcomes), str):
            skipped[contender.name] = outcome
        else:
            ran.append((contender, outcome))
    if not ran:
        raise nothing_ran(skipped)

    held_out = [holdout.held_out(run.forecasts) for _, run in ran]
    losses = [holdout.losses(parts, criterion) for parts in held_out]
    # Among equals: one Gaussian before many points, then few parameters, then the order given.
    complexity = [(is_costly(run.filter), run.n_params, i) for i, (_, run) in enumerate(ran)]
    # Between filters of one model, a small lead is mostly Monte Carlo noise.
    model = ran[0][0].model
    alike = model is not None and all(contender.model is model for contender, _ in ran)
    table = standings(
        losses,
        complexity,
        negligible=0.02 if alike else 0.005,
        slight=0.01,
        relative=criterion != "log_likelihood",
    )
    ranking = []
    for index, p_value in zip(table.order, table.p_values, strict=True):
        contender, run = ran[index]
        ranking.append(
            _entry(
                holdout,
                held_out[index],
                holdout.score(losses[index], criterion),
                p_value,
                run.notes,
                name=contender.name,
                description=contender.description,
                params=run.params,
                seconds=run.seconds,
                _filter=run.filter,
            )
        )
    merit = f"forecast the {holdout.rows_scored:,} held-out rows best, by {_MEASURES[criterion]}"
    reason = table.explain([entry.name for entry in ranking], merit)
    members = {contender.name: run for contender, run in ran if not why_no_forecasts(run.filter)}
    data = inspect(many, angles)
    return Comparison(
        ranking=ranking,
        recommendation=ranking[table.choice].name,
        reason=reason + _accuracy(ranking[table.choice]),
        skipped=skipped,
        criterion=criterion,
        combination=_combination(members, holdout, criterion, losses[table.order[0]]),
        data=replace(data, notes=(*data.notes, *holdout.notes)),
        rows_fitted=holdout.rows_fitted,
        rows_scored=holdout.rows_scored,
        _many=many,
    )


def _attempt(
    contender: Contender, evidence: Evidence, holdout: Holdout, criterion: str
) -> Run | str:
    """A candidate's run, or why it has none."""
    # Before the clock starts, or the first candidate in each process would be charged for them.
    for module in ("ndimage", "optimize", "special"):
        importlib.import_module(f"scipy.{module}")
    started = time.perf_counter()
    try:
        with collecting_warnings() as warnings:
            made = contender.prepare(evidence)
            filter = made.filter if isinstance(made, Fit) else made
            if (why := why_no_forecasts(filter)) and criterion != "log_likelihood":
                return f'it makes no forecasts, since {why}; criterion="log_likelihood" needs none'
            forecasts = [_forecasts(filter, holdout, i) for i in range(len(holdout.many))]
    except Exception as error:
        # The user's own code runs in here, and may raise anything.
        return failure_of(error)
    if not np.isfinite(holdout.losses(holdout.held_out(forecasts), criterion)).all():
        return f"its {_MEASURES[criterion]} is unknown or infinite on some of the held-out rows"
    notes = [_sentence(warning) for warning in warnings[:1]]
    params, n_params = {}, 0
    if isinstance(made, Fit):
        params, n_params = (
            made.params,
            made.n_params + contender.learned * driver_of(filter).layout.n_observed,
        )
        notes += [] if made.converged else [_sentence(f"the fit {made.message}")]
    return Run(filter, params, n_params, forecasts, time.perf_counter() - started, notes)


def _forecasts(filter: Filter, holdout: Holdout, index: int) -> Predictions:
    series, seed = holdout.many[index], derived_seed(seed_of(filter, 0), index)
    try:
        own = fresh(filter, seed=seed) if is_random(filter) else filter
        found = one_step(own, series, holdout.firsts[index], seed)
    except FilterError as error:
        if len(holdout.many) == 1:
            raise
        raise FilterError(error.row, f"in series {series.key!r}, {error.cause}") from None
    if discards_rows(filter):
        lost = (found.log_likelihoods == 0) & np.isin(found.rows, series.seen)
        return replace(found, log_likelihoods=np.where(lost, np.nan, found.log_likelihoods))
    return found


def _entry(
    holdout: Holdout,
    parts: list[Predictions],
    score: float | None,
    p_value: float,
    notes: list[str],
    **fields: Any,
) -> Entry:
    figures, notes = holdout.figures(parts), list(notes)
    if coverage_p(figures.get("coverage", 1), holdout.values_scored) < _NOTEWORTHY:
        # The test of the whole distribution is nearly blind to its tails.
        notes.append(
            f"Its 95% intervals held {figures['coverage']:.0%} of the values; they are too narrow."
        )
    elif figures.get("calibration_p", 1) < _NOTEWORTHY:
        held = f"95% intervals held {figures['coverage']:.0%} of the values"
        notes.append(
            f"Its {held}, but its errors do not have the shape that it forecasts."
            if abs(figures["coverage"] - 0.95) < 0.035
            else f"Its errors do not follow the distribution that it forecasts; its {held}."
        )
    elif not 0.5 < figures.get("nis", 1) < 2 and holdout.rows_scored >= 50:
        notes.append(f"Its errors are {figures['nis'] ** 0.5:.2g} times as large as it expects.")
    if figures.get("whiteness_p", 1) < _NOTEWORTHY:
        notes.append("Its errors are correlated in time, so it misses some pattern.")
    predictions = {series.key: part for series, part in zip(holdout.many, parts, strict=True)}
    return Entry(
        tied=p_value >= LEVEL,
        p_value=p_value,
        score=score,
        notes=notes,
        predictions=predictions,
        **figures,
        **fields,
    )


def _combination(
    members: dict[str, Run], holdout: Holdout, criterion: str, lowest: Floats
) -> Entry | None:
    if len(members) < 2 or not (found := holdout.combine([r.forecasts for r in members.values()])):
        return None
    weights, parts = found
    used = {name: float(weight) for name, weight in zip(members, weights, strict=True) if weight}
    losses = holdout.losses(parts, criterion)
    return _entry(
        holdout,
        parts,
        holdout.score(losses, criterion),
        min(1.0, len(members) * worse_p(losses, lowest)) if np.isfinite(losses).all() else 0.0,
        [],
        name="combination",
        description="a weighted mean of the candidates' forecasts",
        params=used,
        seconds=sum(members[name].seconds for name in used),
    )


def _accuracy(entry: Entry) -> str:
    if entry.column_rmse is None:
        return ""
    size, verb = f"is {readable(entry.forecast_rmse or 0.0)}", "is"
    if len(entry.column_rmse) > 1:
        # Columns may be in different units, so one figure for them all would mean little.
        each = ["none" if np.isnan(rmse) else readable(rmse) for rmse in entry.column_rmse[:4]]
        size = f"in each column is {' / '.join(each)}{' and so on' * (len(entry.column_rmse) > 4)}"
        verb = "on average is"
    size = f" One row ahead, its typical error (RMSE) {size}"
    if entry.theil_u is None:
        return f"{size}."
    if round(entry.theil_u, 2) >= 1:
        return f"{size}, which {verb} no better than repeating the last value."
    return (
        f"{size}, which {verb} {1 - entry.theil_u:.0%} less than that of repeating the last value."
    )


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}."
