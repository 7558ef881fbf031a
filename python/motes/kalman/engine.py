"""`GaussianEngine`: one Gaussian, moved by the native square-root step."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .. import _core
from .._arguments import Floats, real_array, whole_number
from .._core import StepFailure
from .._records import Record
from ..distributions.factor import constant_factor, square_factor
from ..errors import FilterError
from ..filtering.driver import Driver
from ..filtering.engine import Columns, Engine, Watch
from ..filtering.forecast import Forecast
from ..filtering.losing import LostWatch, review_tracks
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..model import CompiledModel
from .gate import nis_limit
from .gradient import Gradient
from .heavy_tails import with_heavy_tails
from .result import KalmanResult
from .rules import Rule
from .step import GaussianStep
from .vagueness import review_series, vagueness_watches

#: Without a gate, a heavy-tailed update counts a row as an outlier beyond this probability.
_OUTLYING = 0.999
#: The engine's `cost` that one call of the smoother may take on, as it does not watch the clock.
_WORK = 400_000_000


class GaussianEngine(Engine):
    """The options are those of `KalmanFilter` and `ExtendedKalmanFilter`, already checked."""

    result_type = KalmanResult
    rebinds = runs_many = True
    native: _core.GaussianEngine

    def __init__(
        self,
        model: CompiledModel,
        rule: Rule,
        name: str,
        *,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
        iterations: int = 1,
    ) -> None:
        self.model, self.step, self.df = model, GaussianStep(model, rule, name=name), df
        self.rule, self.starts_diffuse = rule, not (gate or df)
        self._is_refined = bool(gate or df or iterations > 1)
        counts = range(1, model.layout.n_observed + 1) if gate or df else ()
        native = _core.GaussianEngine(
            self.step.native,
            limits=[nis_limit(gate or _OUTLYING, count) for count in counts],
            rejects=gate is not None,
            tails=df,
            patience=patience,
            relinearisations=iterations - 1,
            diffuse=model.layout.diffuse,
        )
        super().__init__(model.layout, native, model.pacer)

    def watches(self) -> list[Watch]:
        return [*vagueness_watches(self.layout), LostWatch()]

    def review_many(self, columns: Columns, spans: Iterable[slice]) -> None:
        review_series(self.layout, columns, spans := list(spans))
        review_tracks(columns, spans)

    def reset(self, mean: Floats, cov: Floats) -> None:
        self.restore({"mean": mean, "factor": square_factor(cov), "streak": 0, "flat": ()})

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        state = self.native.snapshot()[:2]
        return self.step.explain(failure, state, row, predict=stage == "predict")

    def why_no_prediction(self, mean: Floats, row: Floats) -> str | None:
        return self.model.diagnose(self.model.observation, mean[None], row, "moments")

    def smooth(self, task: Smoothing) -> Result:
        try:
            return self._go_back(task.forward(), task)
        except FilterError as error:
            if error.result is not None:
                self._go_back(error.result, task)
            raise

    def _go_back(self, result: Result, task: Smoothing) -> Result:
        """Smooth in place the result of the task's run."""
        smoother, stretch = self.native.smoother(), 1 + _WORK // self.native.cost
        trail, first = task.columns["trail"], self.native.flat_rows() if self.layout.diffuse else 0
        for end in range(len(result), first, -stretch):
            part = slice(max(end - stretch, first), end)
            smoother.run(trail[part], result.mean[part], result.cov[part])
        if first and len(result):
            self.native.smooth_start(task.rows, result.mean, result.cov)
        return result

    def gradient(self, series: Sequence[tuple[Floats, int]]) -> Gradient:
        """ValueError if its likelihood has no exact one."""
        if self._is_refined:
            raise ValueError("a filter with gate, df or iterations has no exact gradient")
        return Gradient(self.model, self.rule, series)

    def forecast(self, driver: Driver[Engine], rows: Floats, origin: int | None) -> Forecast:
        ahead = super().forecast(driver, rows, origin)
        if self.df is None:
            return ahead
        return with_heavy_tails(ahead, self.noise_scales(ahead.mean, ahead.cov, rows), self.df)

    def noise_scales(self, means: Floats, covs: Floats, rows: Floats) -> Floats:
        """The measurement noise's own part of each row's `innovation_cov`, at these states."""
        n = self.layout.n_states
        # A linear law's noise does not depend on the spread of the state.
        plain = np.zeros((n, n)) if self.model.observation.is_linear_gaussian(n) else None
        lines = [
            self.step.observation_at(mean, constant_factor(cov) if plain is None else plain, row)
            for mean, cov, row in zip(
                means, self.layout.geometry.of_offsets(means, covs), rows, strict=True
            )
        ]
        values, noises = np.array([it.mean for it in lines]), np.array([it.noise for it in lines])
        noises = self.layout.observed_geometry.embedded(values, noises)
        return np.asarray(noises @ noises.swapaxes(1, 2))

    def snapshot(self) -> Record:
        mean, factor, streak = self.native.snapshot()
        flat = {"flat": np.array(self.native.flat())} if self.layout.diffuse else {}
        return {"mean": mean, "factor": factor, "streak": streak, **flat}

    def restore(self, state: Record) -> None:
        mean, factor = (real_array(name, state[name]) for name in ("mean", "factor"))
        n = self.layout.n_states
        if mean.shape != (n,) or factor.shape != (n, n):
            raise ValueError("the saved mean and factor do not fit the model")
        saved = state["streak"]
        counts = saved if isinstance(saved, list | tuple) else [saved] * self.layout.n_observed
        streaks = [whole_number("streak", count, 0, 2**64 - 1) for count in counts]
        flat = real_array("flat", state["flat"] if self.layout.diffuse else ()).ravel()
        if len(flat) % n or len(flat) > n * n or not np.isfinite(flat).all():
            raise ValueError("the saved diffuse directions do not fit the model")
        self.native.restore(mean, factor, streaks)
        if self.layout.diffuse:
            self.native.set_flat(flat.tolist())
