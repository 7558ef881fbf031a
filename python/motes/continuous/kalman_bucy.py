"""`KalmanBucyFilter`: the optimal filter of a linear `ContinuousModel`.

X and Y together follow one linear equation, and a row observes Y exactly. So this is the Kalman
filter of that joint state, which needs no small `dt` and takes gaps as they come. As the rows draw
closer it becomes the solution of Kalman and Bucy's Riccati equation.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, real_array
from .._core import StepFailure
from .._records import Record
from ..distributions.algebra import ZERO, select, vector
from ..filtering.forecast import Forecast
from ..filtering.result import Result
from ..filtering.stepper import SLICE_SECONDS, Columns
from ..filtering.substeps import on_all_parts
from ..kalman import KalmanFilter
from ..kalman.vagueness import WatchedFilter
from ..model.clock import Clock
from ..model.law import Law
from ..model.layout import T
from ..model.pace import ExplainedFailure
from ..trace import Expr, symbol
from .model import JUMP, ContinuousModel, require_continuous
from .schemes import gaussian
from .transition import TOLERANCE, Scheme


class _Sightings(NamedTuple):
    """For each component of Y, its first value, and its latest with the time; NaN before any."""

    first: Floats
    last: Floats
    when: Floats


class KalmanBucyFilter(WatchedFilter[Result], tag="KalmanBucyFilter"):
    """The exact filter of a linear `ContinuousModel`. Its `y` is the cumulative Y at `times`.

    Args:
        model: a `ContinuousModel` that `is_linear`.
        method, tolerance, max_step: as for `motes.sde`. They matter only if the model reads
            `step.t`, as it is otherwise solved exactly, or to match another program's steps.

    >>> result = KalmanBucyFilter(model).run(y, times=times)
    """

    def __init__(
        self,
        model: ContinuousModel,
        *,
        method: str = "auto",
        tolerance: float = TOLERANCE,
        max_step: float | None = None,
    ) -> None:
        self._model = require_continuous(model, type(self).__name__)
        if reason := model._why_not_linear():
            raise ValueError(
                f"KalmanBucyFilter needs a linear Gaussian model, but its {reason}; "
                "use BranchingFilter"
            )
        self._scheme = Scheme.checked(method, tolerance, max_step)
        super().__init__(model._layout)
        law = _held_until_seen(model, self._scheme.law(model._joint))
        self._inner = KalmanFilter(model._sampled(law, model.n_inputs + model.n_observed))
        self._sightings = self._no_sightings()
        #: The covariances of the predictions of Y in the latest rows, while the prior is watched.
        self._predictions: list[Floats] = []

    @property
    def model(self) -> ContinuousModel:
        return self._model

    def _no_sightings(self) -> _Sightings:
        return _Sightings(*np.full((3, self._layout.n_observed), np.nan))

    def _joint_rows(self, rows: Floats, before: _Sightings) -> tuple[Floats, Floats]:
        """The joint model's rows up to the first jump, and the sightings (3, T, m) after each."""
        y, times = rows[:, self._layout.observed], rows[:, T : T + 1]
        values = np.vstack([before.last, y])
        stamps = np.vstack([before.when, np.broadcast_to(times, y.shape)])
        seen, columns = ~np.isnan(values), np.arange(y.shape[1])
        latest = np.maximum.accumulate(seen * np.arange(len(values))[:, None])
        last, when = values[latest, columns], stamps[latest, columns]
        first = np.where(seen[0], before.first, values[seen.argmax(axis=0), columns])
        known, later = ~np.isnan(last), times > when[:-1]
        jumps = (seen[1:] & known[:-1] & ~later & (y != last[:-1])).any(axis=1)
        head = rows[:, : self._layout.observed.start]
        joint = np.hstack([head, known[:-1], np.where(later, y - first, np.nan)])
        sightings = np.array([np.where(known, first, np.nan), last, when])[:, 1:]
        return joint[: jumps.argmax() if jumps.any() else len(rows)], sightings

    def _reason(self, failure: StepFailure, row: Floats, stage: str) -> str:
        cause = self._model._diagnose(self._mean()[None], row) if stage == "predict" else None
        joint = self._joint_rows(row[None], self._no_sightings())[0][0]
        return cause or self._inner._reason(failure, joint, stage)

    def _start(self, row: Floats) -> None:
        self._inner._start(self._joint_rows(row[None], self._no_sightings())[0][0])
        self._sightings = self._no_sightings()

    def _advance(self, row: Floats, predict: bool) -> float:
        columns, self._predictions = self._new_columns(1), []
        self._run_some(row[None], not predict, columns)
        return float(columns["log_likelihoods"][0])

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        inner, n = self._inner, self._layout.n_states
        joint, sightings = self._joint_rows(rows[:2048], self._sightings)
        if not len(joint):
            raise ExplainedFailure("jump", JUMP)
        found, before = inner._new_columns(len(joint)), inner._count_rows()
        done, deadline = 0, time.monotonic() + SLICE_SECONDS
        try:
            while done < len(joint) and (not done or time.monotonic() < deadline):
                rest = {name: column[done:] for name, column in found.items()}
                inner._run_paced(joint[done:], update_first and not done, rest)
                done = inner._count_rows() - before
        finally:
            if done := inner._count_rows() - before:
                self._sightings = _Sightings(*sightings[:, done - 1].copy())
                self._rows_taken += done
                columns["mean"][:done] = found["mean"][:done, :n]
                columns["cov"][:done] = found["cov"][:done, :n, :n]
                columns["log_likelihoods"][:done] = found["log_likelihoods"][:done]
                if self._watch:
                    self._predictions.append(found["innovation_cov"][:done].copy())

    def _innovation_cov(self) -> Floats:
        return np.asarray(self._predictions[-1][-1])

    def _innovation_covs(self, result: Any) -> Floats:
        covs, self._predictions = np.concatenate(self._predictions), []
        return covs[-len(result) :]

    def _mean(self) -> Floats:
        return self._inner._mean()[: self._layout.n_states]

    def _cov(self) -> Floats:
        n = self._layout.n_states
        return self._inner._cov()[:n, :n].copy()

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        # This run raises what there is to raise, and leaves the filter at the last row.
        filtered, n = self._run(rows, origin, False), self._layout.n_states
        joint, inner = (
            self._joint_rows(rows, self._no_sightings())[0],
            KalmanFilter(self._inner.model),
        )
        both = on_all_parts(inner, joint, origin, False, inner._smooth)
        return replace(filtered, mean=both.mean[:, :n].copy(), cov=both.cov[:, :n, :n].copy())

    def _forecast(self, rows: Floats, origin: int | None) -> Forecast:
        inner, n, last = self._inner, self._layout.n_states, self._clock.row
        sightings = self._no_sightings() if last is None else self._sightings
        joint = self._joint_rows(rows, sightings)[0]
        # A component that has not been seen yet is counted from 0.
        joint[:, self._layout.observed] = 1.0
        inner._clock = Clock(
            None if last is None else self._joint_rows(last[None], sightings)[0][0]
        )
        both = on_all_parts(inner, joint, origin, True, inner._forecast)
        return replace(
            both,
            mean=both.mean[:, :n].copy(),
            cov=both.cov[:, :n, :n].copy(),
            names=self._layout.names,
            observation_mean=both.observation_mean + np.nan_to_num(sightings.first),
        )

    def _settings(self) -> Record:
        return {"model": self._model, **vars(self._scheme)}

    def _state(self) -> Record:
        return {"joint": self._inner._state(), "sightings": np.array(self._sightings)}

    def _restore(self, state: Record) -> None:
        sightings = real_array("the saved sightings", state["sightings"])
        if sightings.shape != (3, self._layout.n_observed):
            raise ValueError("the saved sightings do not fit the model")
        self._inner._restore(state["joint"])
        self._sightings = _Sightings(*sightings.copy())


def _held_until_seen(model: ContinuousModel, law: Law) -> Law:
    """The joint transition, with each component of Y kept at 0 while a new input of its own is 0.

    Y counts from its first value, and what it summed up before that can never be known.
    """

    def held(index: int, value: Expr) -> Expr:
        if index < model.n_states or value.constant == 0:
            return value
        return select(symbol("u", model.n_inputs + index - model.n_states), value, ZERO)

    mean, root = law.distribution._mean(), law.distribution._factor()
    root = vector(held(i, entry) for i, row in enumerate(root) for entry in row).reshape(root.shape)
    return Law(
        "transition", gaussian([held(i, v) for i, v in enumerate(mean)], root), pace=law.pace
    )
