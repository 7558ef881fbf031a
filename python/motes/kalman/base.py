"""`GaussianFilter`: the verbs of the filters that differ only in their rule."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _core
from .._arguments import Floats, real_array, real_number, thread_count, whole_number
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..distributions.factor import constant_factor
from ..errors import FilterError
from ..filtering.base import Filter
from ..filtering.forecast import Forecast
from ..filtering.result import Result
from ..filtering.stepper import SLICE_SECONDS, Columns
from ..model import Model
from ..model.clock import Clock
from ..model.layout import K
from ..model.rows import row_times
from .gate import nis_limit
from .heavy_tails import with_heavy_tails
from .result import KalmanResult
from .rules import Rule
from .step import GaussianStep
from .vagueness import WatchedFilter, review_series

#: Without a gate, a heavy-tailed update counts a row as an outlier beyond this probability.
_OUTLYING = 0.999
#: The engine's `cost` that one native call may take on, where it cannot watch the clock.
_WORK = 400_000_000


class GaussianFilter(WatchedFilter[KalmanResult]):
    """One Gaussian, moved by the native square-root step. See `KalmanFilter` for the options."""

    _result_type: ClassVar[type[Result]] = KalmanResult
    #: The entries of the last step that was taken under the watch on the prior.
    _watched: Columns

    def __init__(
        self,
        model: Model,
        rule: Rule,
        gate: float | None,
        df: float | None,
        patience: int,
        iterations: int = 1,
    ) -> None:
        if gate is not None:
            gate = real_number("gate", gate, 0, 1, exclusive=True)
        if df is not None:
            df = real_number("df", df, 0, exclusive=True)
        patience = whole_number("patience", patience, 1, 2**53)
        self._step = GaussianStep(model, rule, name=type(self).__name__)
        super().__init__(model._layout)
        self._model = model
        self._options = {"gate": gate, "df": df, "patience": patience}
        counts = range(1, model.n_observed + 1) if gate or df else ()
        self._engine = _core.GaussianEngine(
            self._step.native,
            limits=[nis_limit(gate or _OUTLYING, count) for count in counts],
            rejects=gate is not None,
            tails=df,
            patience=patience,
            relinearisations=iterations - 1,
        )
        #: What the smoother needs of each row, while `smooth` runs forward.
        self._trail: Floats | None = None
        self._steps_natively = not self._layout.stacks and self._pace is None

    @property
    def model(self) -> Model:
        return self._model

    def step(self, y: ArrayLike, *, t: Any = None, u: ArrayLike | None = None) -> float:
        # Reading a row in Python takes several times as long as filtering it.
        if self._steps_natively and self._watch is None and self._lock.acquire(False):
            try:
                last, origin, _, drift = self._clock
                if (
                    last is not None
                    and origin is None
                    and not drift
                    and (taken := self._engine.try_step(last, y, t, u))
                ):
                    self._clock = tuple.__new__(Clock, (taken[1], None, (), 0.0))
                    return taken[0]
            finally:
                self._lock.release()
        return super().step(y, t=t, u=u)

    step.__doc__ = Filter.step.__doc__

    def _start(self, row: Floats) -> None:
        self._engine.start(row)

    def _advance(self, row: Floats, predict: bool) -> float:
        if self._watch is None or np.isnan(row[self._layout.observed]).all():
            return self._engine.advance(row, predict)
        # Only a run reports the prediction, but this must not count as one of a run's rows.
        self._watched, before = self._new_columns(1), self._engine.rows_run
        values = self._watched["log_likelihoods"]
        try:
            self._engine.run(row[None], not predict, 0.0, values, self._watched, None)
        finally:
            self._rows_taken -= self._engine.rows_run - before
        return float(values[0])

    def _mean(self) -> Floats:
        return self._engine.mean()

    def _cov(self) -> Floats:
        return self._engine.cov()

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        m = self._layout.n_observed
        return super()._columns() | {
            "predicted_observations": ((m,), float),
            "innovations": ((m,), float),
            "innovation_cov": ((m, m), float),
            "nis": ((), float),
            "outliers": ((), bool),
        }

    def _new_columns(self, count: int) -> Columns:
        # One block, which the allocator hands out again. It gives separate arrays back to the
        # system, and faulting their pages in anew takes a third of a small filter's time.
        shapes = {name: (count, *shape) for name, (shape, _) in self._columns().items()}
        del shapes["outliers"]
        sizes = [math.prod(shape) for shape in shapes.values()]
        require_memory(8 * sum(sizes), f"the result for {count:,} rows")
        block, start, columns = np.empty(sum(sizes)), 0, {}
        for (name, shape), size in zip(shapes.items(), sizes, strict=True):
            columns[name] = block[start : (start := start + size)].reshape(shape)
        return {**columns, "outliers": np.zeros(count, bool)}

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        trail = None if self._trail is None else self._trail[len(self._trail) - len(rows) :]
        values = columns["log_likelihoods"]
        self._engine.run(rows, update_first, SLICE_SECONDS, values, columns, trail)

    def _count_rows(self) -> int:
        return self._rows_taken + self._engine.rows_run

    def _innovation_cov(self) -> Floats:
        return np.asarray(self._watched["innovation_cov"][0])

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        state = self._engine.snapshot()[:2]
        return self._step.explain(failure, state, row, predict=stage == "predict")

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        length = self._engine.smoother().trail_len
        require_memory(8 * len(rows) * (length + length // 3), f"smoothing {len(rows):,} rows")
        trail = self._trail = np.empty((len(rows), length))
        try:
            return self._go_back(self._run(rows, origin, False), trail)
        except FilterError as error:
            if error.result is not None:
                self._go_back(error.result, trail)
            raise
        finally:
            self._trail = None

    def _go_back(self, result: Result, trail: Floats) -> Result:
        """Smooth in place the result of a run that left this trail."""
        smoother, stretch = self._engine.smoother(), 1 + _WORK // self._engine.cost
        for end in range(len(result), 0, -stretch):
            part = slice(max(end - stretch, 0), end)
            smoother.run(trail[part], result.mean[part], result.cov[part])
        return result

    def _forecast(self, rows: Floats, origin: int | None) -> Forecast:
        columns = self._new_columns(len(rows))
        self._run_aside(rows, self._clock.row is None, columns["log_likelihoods"], columns)
        seen = columns["predicted_observations"]
        if len(unknown := np.flatnonzero(np.isnan(seen).any(axis=1))):
            k, model = unknown[0], self._model
            cause = model._diagnose(model._observation, columns["mean"][[k]], rows[k], "moments")
            raise FilterError(int(rows[k, K]), cause or "the observation gives NaN or infinity")
        ahead = Forecast(
            mean=columns["mean"],
            cov=columns["cov"],
            times=row_times(rows, origin),
            names=self._layout.names,
            angles=self._layout.angles,
            observation_mean=seen,
            observation_cov=columns["innovation_cov"],
        )
        if (df := self._options["df"]) is None:
            return ahead
        return with_heavy_tails(ahead, self._noise_scales(ahead.mean, ahead.cov, rows), df)

    def _noise_scales(self, means: Floats, covs: Floats, rows: Floats) -> Floats:
        """The measurement noise's own part of each row's `innovation_cov`, at these states."""
        n = self._layout.n_states
        # A linear law's noise does not depend on the spread of the state.
        plain = np.zeros((n, n)) if self._model._observation.is_linear_gaussian(n) else None
        noises = np.array(
            [
                self._step.observation_at(
                    mean, constant_factor(cov) if plain is None else plain, row
                ).noise
                for mean, cov, row in zip(means, covs, rows, strict=True)
            ]
        )
        return np.asarray(noises @ noises.swapaxes(1, 2))

    def _run_aside(
        self, rows: Floats, fresh: bool, values: Floats, columns: Columns | None
    ) -> None:
        """Run a copy of the engine, from the prior if `fresh`."""
        engine = self._engine.copy()
        try:
            if fresh and len(rows):
                engine.start(rows[0])
            while (done := engine.rows_run) < len(rows):
                rest = columns and {name: column[done:] for name, column in columns.items()}
                engine.run(
                    rows[done:], fresh and not done, SLICE_SECONDS, values[done:], rest, None
                )
        except StepFailure as failure:
            row, predict = rows[engine.rows_run], engine.rows_run > 0 or not fresh
            cause = self._step.explain(failure, engine.snapshot()[:2], row, predict=predict)
            raise FilterError(int(row[K]), cause) from None

    def _log_likelihoods(self, rows: Floats) -> Floats:
        """Of each row of one series, from the prior. Nothing else is kept, and nothing moves."""
        if self._pace is not None and self._pace.cuts_any(rows):
            return copy.copy(self)._run(rows, None, False).log_likelihoods
        values = np.empty(len(rows))
        self._run_aside(rows, True, values, None)
        return values

    def _run_many(
        self,
        rows: Floats,
        lengths: Sequence[int],
        *,
        details: bool = True,
        threads: int | None = None,
    ) -> tuple[Columns, dict[int, FilterError]]:
        """Filter series that lie one after another in `rows`, in parallel, each from the prior.

        Returns the columns of their results, laid out likewise (without `details`, only
        "log_likelihoods"), and the error of each series that failed, by its place. From the row
        that failed, a series' entries mean nothing. The filter does not move.
        """
        columns = (
            self._new_columns(len(rows)) if details else {"log_likelihoods": np.zeros(len(rows))}
        )
        bounds, most = np.cumsum([0, *lengths]), _WORK // self._engine.cost
        errors: dict[int, FilterError] = {}

        def parts(first: int, last: int) -> tuple[Floats, Floats, Columns | None]:
            span = slice(bounds[first], bounds[last])
            cut = {name: column[span] for name, column in columns.items()}
            return rows[span], cut["log_likelihoods"], cut if details else None

        if self._pace is not None and self._pace.cuts_any(rows):
            # Sub-steps are taken outside the engine, so such series run one by one.
            twin = copy.copy(self)
            for index, span in enumerate(map(slice, bounds[:-1], bounds[1:])):
                try:
                    result = twin._run(rows[span], None, False)
                except FilterError as error:
                    result, errors[index] = error.result, error
                for name, column in columns.items() if result is not None else ():
                    column[span][: len(result)] = getattr(result, name)
            return columns, errors
        first = 0
        while first < len(lengths):
            last = int(np.searchsorted(bounds, bounds[first] + most, "right")) - 1
            # A series that is too long for one call runs alone, as one that failed does again.
            alone = [first]
            if last > first:
                batch, values, cut = parts(first, last)
                count = thread_count(threads) if len(batch) > most // 1000 else 1
                failed = self._engine.run_many(batch, lengths[first:last], count, values, cut)
                alone = [first + index for index in failed]
            for index in alone:
                series, values, cut = parts(index, index + 1)
                try:
                    self._run_aside(series, True, values, cut)
                except FilterError as error:
                    errors[index] = error
            first = max(last, first + 1)
        if details:
            spans = enumerate(map(slice, bounds[:-1], bounds[1:]))
            review_series(self._layout, columns, (it for i, it in spans if i not in errors))
        return columns, errors

    def _settings(self) -> Record:
        return {"model": self._model, **self._options}

    def _state(self) -> Record:
        mean, factor, streak = self._engine.snapshot()
        return {"mean": mean, "factor": factor, "streak": streak}

    def _restore(self, state: Record) -> None:
        mean, factor = (real_array(name, state[name]) for name in ("mean", "factor"))
        n = self._layout.n_states
        if mean.shape != (n,) or factor.shape != (n, n):
            raise ValueError("the saved mean and factor do not fit the model")
        saved = state["streak"]
        counts = saved if isinstance(saved, list | tuple) else [saved] * self._layout.n_observed
        streaks = [whole_number("streak", count, 0, 2**64 - 1) for count in counts]
        self._engine.restore(mean, factor, streaks)
