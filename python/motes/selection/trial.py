"""A comparison on data: fit on the early rows, forecast the later ones, and rank."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.execution import each
from ..batch.series import Series
from ..fitting.cohorts import cohorts
from ..fitting.filters import is_costly
from ..fitting.ready import AVERAGE
from ..fitting.recipes import Evidence
from ..forecasting import Break, Findings
from .baselines import usual_period
from .candidates import Contender
from .comparison import Comparison, Entry
from .data import inspect
from .prediction import Predictions, why_no_forecasts
from .ranking import nothing_ran, standings
from .refitting import Refits
from .running import Run, Trial, attempt
from .sample import Sample, shifted
from .scoring import Holdout
from .statistics import LEVEL, coverage_p, worse_p
from .verdict import verdict

#: A test of adequacy makes a note below this. Every candidate takes two, so it is strict.
_NOTEWORTHY = 0.01
#: The cycles and breaks of this many series are sought at once, and the others' when asked for.
_MOST_DESCRIBED = 3


def compare_on_data(
    field: Sequence[Contender],
    many: list[Series],
    sample: Sample,
    share: float,
    criterion: str,
    horizon: int,
    seed: int,
    executor: Any,
    progress: Callable[[str], Any],
) -> Comparison:
    layouts = [contender.layout for contender in field if contender.layout]
    angles = sorted(
        {i for layout in layouts for i in layout.observed_angles if i < many[0].y.shape[1]}
    )
    holdout = Holdout(sample.many, share, angles, any(it.ready for it in field), horizon)
    sets = cohorts(holdout.fitting) if any(it.ready not in (None, AVERAGE) for it in field) else []
    apart = [
        (own, Evidence([holdout.fitting[i] for i in own], seed, may_be_flat=len(sets) > 1))
        for own in sets
    ]
    trial = Trial(sample, holdout, Evidence(holdout.fitting, seed), apart, criterion)
    outcomes = each(_attempt, [(contender, trial) for contender in field], executor)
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
        horizon=horizon,
    )
    ranking: list[Any] = []
    safe, periods = None, None
    for index, p_value in zip(table.order, table.p_values, strict=True):
        contender, run = ran[index]
        if contender.ready == AVERAGE:
            safe, periods = len(ranking), run.periods
        ranking.append(
            _entry(
                trial,
                held_out[index],
                p_value,
                run.notes,
                name=contender.name,
                description=contender.description,
                params=run.params,
                seconds=run.seconds,
                _filter=run.filter,
                _makers=tuple(run.makers),
            )
        )
    findings = {} if safe is None else _findings(sample)
    ordered, shift = [losses[index] for index in table.order], _held_out_shift(findings, trial)
    best, reason = verdict(ranking, ordered, table, holdout, criterion, safe, shift)
    members = {contender.name: run for contender, run in ran if not why_no_forecasts(run.filter)}
    names = [contender.name for contender in field]
    data = inspect(many, angles, sample.timelines)
    return Comparison(
        ranking=ranking,
        recommendation=best.name,
        reason=reason,
        skipped=skipped,
        criterion=criterion,
        horizon=horizon,
        combination=_combination(members, trial, ordered[0]),
        baselines=tuple(
            it for it in _baselines(trial, periods, ordered[0]) if it.name not in names
        ),
        findings=findings,
        data=replace(data, notes=(*data.notes, *holdout.notes, *_notes(trial))),
        rows_fitted=holdout.rows_fitted,
        rows_scored=holdout.rows_scored,
        _many=many,
        _refits=Refits(field, sample, sets, seed),
    )


def _attempt(contender: Contender, trial: Trial) -> Run | str:
    return attempt(contender, trial, time.perf_counter)


def _findings(sample: Sample) -> dict[Any, tuple[Findings, ...]]:
    found = {}
    for index in sorted(range(len(sample.many)), key=lambda i: -len(sample.many[i]))[
        :_MOST_DESCRIBED
    ]:
        # A series that is too short has nothing to be found in it.
        with suppress(ValueError):
            found[sample.many[index].key] = sample.findings(index)
    return found


def _held_out_shift(
    findings: dict[Any, tuple[Findings, ...]], trial: Trial
) -> tuple[Break, int] | None:
    """In a single column of a single series, with the number of scored rows before it."""
    series, offset, split = trial.sample.many[0], trial.sample.offsets[0], trial.holdout.splits[0]
    if len(trial.sample.many) > 1 or series.y.shape[1] > 1 or not findings:
        return None
    for shift in findings[series.key][0].shifts:
        if shift.row - offset >= split:
            return shift, int(np.count_nonzero(~np.isnan(series.y[split : shift.row - offset])))
    return None


def _notes(trial: Trial) -> list[str]:
    notes, sample = [], trial.sample
    if any(sample.offsets):
        count, several = max(len(it.seen) for it in sample.many), len(sample.many) > 1
        notes.append(
            f"Only the last {count:,} observed rows{' of each series' * several} were used."
        )
    if len(trial.cohorts) > 1:
        notes.append(
            "The series differ in scale or in cycle, so the ready models are fitted apart to "
            f"{len(trial.cohorts):,} sets of them."
        )
    return notes


def _baselines(
    trial: Trial, periods: Sequence[Sequence[float]] | None, lowest: Floats
) -> list[Entry]:
    sample, holdout = trial.sample, trial.holdout
    cycles = []
    for index, (timeline, split) in enumerate(zip(sample.timelines, holdout.splits, strict=True)):
        own = sample.options.periods
        if own is None:
            own = (*(periods[index] if periods else ()), *(timeline.calendar or {}).values())
        cycles.append((timeline.positions, usual_period([it for it in own if it < split])))
    kinds: list[tuple[str, str, dict[str, Any], Any]] = [
        ("naive", "the last value again", {}, None)
    ]
    if period := max(period for _, period in cycles):
        kinds.append(("seasonal_naive", "the last cycle again", {"period": period}, cycles))
    return [
        _beside(trial, holdout.baseline(own), lowest, 1, name=name, description=text, params=params)
        for name, text, params, own in kinds
    ]


def _entry(
    trial: Trial, parts: list[Predictions], p_value: float, notes: list[str], **fields: Any
) -> Entry:
    holdout = trial.holdout
    figures, notes = holdout.figures(parts), list(notes)
    separate = max(holdout.values_scored // holdout.horizon, 1)
    if coverage_p(figures.get("coverage", 1), separate) < _NOTEWORTHY:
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
    elif not 0.5 < figures.get("nis", 1) < 2 and separate >= 50:
        notes.append(f"Its errors are {figures['nis'] ** 0.5:.2g} times as large as it expects.")
    if figures.get("whiteness_p", 1) < _NOTEWORTHY:
        notes.append("Its errors are correlated in time, so it misses some pattern.")
    places = zip(holdout.many, parts, trial.sample.offsets, strict=True)
    return Entry(
        tied=p_value >= LEVEL,
        p_value=p_value,
        score=holdout.score(holdout.losses(parts, trial.criterion), trial.criterion),
        notes=notes,
        predictions={series.key: shifted(part, offset) for series, part, offset in places},
        **figures,
        **fields,
    )


def _beside(
    trial: Trial, parts: list[Predictions], lowest: Floats, rivals: int, **fields: Any
) -> Entry:
    """An entry that is outside the ranking, and is tested against the first's `lowest` losses."""
    losses, horizon = trial.holdout.losses(parts, trial.criterion), trial.holdout.horizon
    p = worse_p(losses, lowest, horizon=horizon) if np.isfinite(losses).all() else 0.0
    return _entry(trial, parts, min(1.0, rivals * p), [], **{"seconds": 0.0} | fields)


def _combination(members: dict[str, Run], trial: Trial, lowest: Floats) -> Entry | None:
    forecasts = [run.forecasts for run in members.values()]
    if len(members) < 2 or not (found := trial.holdout.combine(forecasts)):
        return None
    weights, parts = found
    used = {name: float(weight) for name, weight in zip(members, weights, strict=True) if weight}
    return _beside(
        trial,
        parts,
        lowest,
        len(members),
        name="combination",
        description="a weighted mean of the candidates' forecasts",
        params=used,
        seconds=sum(members[name].seconds for name in used),
    )
