"""`KalmanBucyFilter`: the optimal filter of a linear `ContinuousModel`.

X and Y together follow one linear equation, and a row observes Y exactly. So this is the Kalman
filter of that joint state, which needs no small `dt` and takes gaps as they come. As the rows draw
closer it becomes the solution of Kalman and Bucy's Riccati equation.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, real_array
from .._core import StepFailure
from .._records import Record
from ..distributions.algebra import ZERO, select, vector
from ..distributions.factor import leading_replaced
from ..distributions.interface import formulas
from ..filtering.base import Filter
from ..filtering.driver import Driver
from ..filtering.engine import Columns, Engine, Span, Watch
from ..filtering.forecast import Forecast
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..kalman.engine import GaussianEngine
from ..kalman.rules import Taylor
from ..kalman.vagueness import vagueness_watches
from ..model import CompiledModel
from ..model.clock import Clock
from ..model.law import Law
from ..model.layout import T
from ..trace import Expr, symbol
from .model import JUMP, ContinuousModel, require_continuous
from .schemes import gaussian
from .transition import TOLERANCE, Scheme


class _Sightings(NamedTuple):
    """For each component of Y, its first value, and its latest with the time; NaN before any."""

    first: Floats
    last: Floats
    when: Floats


class KalmanBucyFilter(Filter[Result, Result], tag="KalmanBucyFilter"):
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
        scheme = Scheme.checked(method, tolerance, max_step)
        law = _held_until_seen(model, scheme.law(model._joint))
        joint = model._sampled(law, model.n_inputs + model.n_observed)
        super().__init__(partial(JointEngine, model, joint), {"model": model, **vars(scheme)})

    @property
    def model(self) -> ContinuousModel:
        return self._model


class JointEngine(Engine):
    """Turns rows into those of the `joint` model, whose Kalman filter takes them."""

    is_direct = False

    def __init__(self, model: ContinuousModel, joint: CompiledModel) -> None:
        self._model, self._make = model, partial(GaussianEngine, joint, Taylor(), "KalmanFilter")
        self._inner = self._make()
        super().__init__(model._layout, self._inner.native)
        self._sightings = self._no_sightings()

    def _no_sightings(self) -> _Sightings:
        return _Sightings(*np.full((3, self.layout.n_observed), np.nan))

    def _joint_rows(self, rows: Floats, before: _Sightings) -> tuple[Floats, Floats]:
        """The joint model's rows up to the first jump, and the sightings (3, T, m) after each."""
        y, times = rows[:, self.layout.observed], rows[:, T : T + 1]
        values = np.vstack([before.last, y])
        stamps = np.vstack([before.when, np.broadcast_to(times, y.shape)])
        seen, columns = ~np.isnan(values), np.arange(y.shape[1])
        latest = np.maximum.accumulate(seen * np.arange(len(values))[:, None])
        last, when = values[latest, columns], stamps[latest, columns]
        first = np.where(seen[0], before.first, values[seen.argmax(axis=0), columns])
        known, later = ~np.isnan(last), times > when[:-1]
        jumps = (seen[1:] & known[:-1] & ~later & (y != last[:-1])).any(axis=1)
        head = rows[:, : self.layout.observed.start]
        joint = np.hstack([head, known[:-1], np.where(later, y - first, np.nan)])
        sightings = np.array([np.where(known, first, np.nan), last, when])[:, 1:]
        return joint[: jumps.argmax() if jumps.any() else len(rows)], sightings

    def start(self, row: Floats) -> None:
        self._inner.start(self._joint_rows(row[None], self._no_sightings())[0][0])
        self._sightings = self._no_sightings()

    def take(self, rows: Floats, span: Span, columns: Columns) -> None:
        first, stop, fresh, _ = span
        joint, sightings = self._joint_rows(rows[first : min(stop, first + 2048)], self._sightings)
        if not len(joint):
            raise StepFailure("explained", JUMP)
        own = {name: column[first : first + len(joint)] for name, column in columns.items()}
        before = self.native.rows_run
        try:
            self._inner.take(joint, (0, len(joint), fresh and not first, True), own)
        finally:
            if done := self.native.rows_run - before:
                self._sightings = _Sightings(*sightings[:, done - 1].copy())

    def estimate(self, clock: Clock) -> tuple[Floats, Floats]:
        (mean, cov), n = self.native.estimate(), self.layout.n_states
        return mean[:n], cov[:n, :n].copy()

    def reset(self, mean: Floats, cov: Floats) -> None:
        state = self._inner.snapshot()
        self._inner.restore(state | leading_replaced(state["mean"], state["factor"], mean, cov))

    def shown(self, columns: Columns, rows: Floats) -> Columns:
        n = self.layout.n_states
        moments = {"mean": columns["mean"][:, :n].copy(), "cov": columns["cov"][:, :n, :n].copy()}
        return moments | {"log_likelihoods": columns["log_likelihoods"].copy()}

    def watches(self) -> list[Watch]:
        return vagueness_watches(self.layout)

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        # A sub-step is already one of the joint model's rows.
        own = np.append(row[: self.layout.observed.start], row[-self.layout.n_observed :])
        mean = self.estimate(Clock())[0][None]
        cause = self._model._diagnose(mean, own) if stage == "predict" else None
        joint = self._joint_rows(own[None], self._no_sightings())[0][0]
        return cause or self._inner.explain(failure, joint, stage)

    def smooth(self, task: Smoothing) -> Result:
        # This run raises what there is to raise, and leaves the filter at the last row.
        filtered, n = task.driver.run(task.rows, task.origin), self.layout.n_states
        joint = self._joint_rows(task.rows, self._no_sightings())[0]
        both = Smoothing(self._joint_driver(), joint, task.origin).result()
        return replace(filtered, mean=both.mean[:, :n].copy(), cov=both.cov[:, :n, :n].copy())

    def forecast(self, driver: Driver[Engine], rows: Floats, origin: int | None) -> Forecast:
        inner, n, last = self._joint_driver(), self.layout.n_states, driver.clock.row
        sightings = self._no_sightings() if last is None else self._sightings
        joint = self._joint_rows(rows, sightings)[0]
        # A component that has not been seen yet is counted from 0.
        joint[:, self.layout.observed] = 1.0
        if last is not None:
            inner.clock = Clock(self._joint_rows(last[None], sightings)[0][0])
            inner.engine.restore(self._inner.snapshot())
        both = inner.engine.forecast(inner, joint, origin)
        return replace(
            both,
            mean=both.mean[:, :n].copy(),
            cov=both.cov[:, :n, :n].copy(),
            names=self.layout.names,
            observation_mean=both.observation_mean + np.nan_to_num(sightings.first),
        )

    def _joint_driver(self) -> Driver[Engine]:
        driver: Driver[Engine] = Driver("KalmanBucyFilter", self._make, {})
        driver.is_watched = False
        return driver

    def snapshot(self) -> Record:
        return {"joint": self._inner.snapshot(), "sightings": np.array(self._sightings)}

    def restore(self, state: Record) -> None:
        sightings = real_array("the saved sightings", state["sightings"])
        if sightings.shape != (3, self.layout.n_observed):
            raise ValueError("the saved sightings do not fit the model")
        self._inner.restore(state["joint"])
        self._sightings = _Sightings(*sightings.copy())


def _held_until_seen(model: ContinuousModel, law: Law) -> Law:
    """The joint transition, with each component of Y kept at 0 while a new input of its own is 0.

    Y counts from its first value, and what it summed up before that can never be known.
    """

    def held(index: int, value: Expr) -> Expr:
        if index < model.n_states or value.constant == 0:
            return value
        return select(symbol("u", model.n_inputs + index - model.n_states), value, ZERO)

    mean, root = formulas(law.distribution).mean(), formulas(law.distribution).factor()
    root = vector(held(i, entry) for i, row in enumerate(root) for entry in row).reshape(root.shape)
    return Law(
        "transition", gaussian([held(i, v) for i, v in enumerate(mean)], root), pace=law.pace
    )
