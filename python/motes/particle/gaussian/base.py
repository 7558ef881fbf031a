"""What the two Gaussian particle filters share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple, cast

import numpy as np

from ... import _core
from ..._arguments import (
    Floats,
    Seed,
    one_of,
    real_array,
    real_number,
    seed_bits,
    thread_count,
    whole_number,
)
from ..._core import StepFailure
from ..._memory import require_memory
from ..._records import Record
from ...distributions import Normal
from ...errors import warn
from ...filtering.legacy import LegacyFilter
from ...filtering.result import Result
from ...kalman.rules import Rule
from ...kalman.step import Gaussian, GaussianStep
from ...model import Model, compiled
from ...model.counts import require_real_states
from ...trace import wrap_angle
from ..cloud import Cloud
from ..collapse import GAUSSIAN_ADVICE, CollapseWatch
from ..diagnosis import impossible_row, require_density, require_traced
from ..forecasting import ParticleForecast, side_seed
from ..posterior import quantile_recorder
from ..result import ParticleResult
from ..sample_filter import SampleFilter
from .importance import Corrector, Sample, gram, triangular
from .smoothing import gaussian_quantiles, smooth_backward

#: The draws that are searched for the cause of a NaN weight.
_SEARCHED = 50_000


class _State(NamedTuple):
    """Replaced whole, so that a failed or interrupted row changes nothing."""

    belief: Gaussian
    updates: int
    ess: float
    #: What gave the belief, if it was an update.
    sample: Sample | None = None
    skipped: bool = False


class GaussianParticleFilter(
    LegacyFilter[ParticleResult, ParticleResult], SampleFilter[ParticleResult]
):
    """Its `particles` are the last update's sample, or else draws from the Gaussian."""

    _result_type = ParticleResult
    _model: Model
    _now: _State

    def __init__(
        self,
        model: Model,
        n_particles: int,
        *,
        defensive_share: float = 0.1,
        resampling: str = "systematic",
        threshold: float = 0.5,
        seed: Seed = None,
        threads: int | None = None,
        on_impossible: str = "raise",
    ) -> None:
        require_traced(model, type(self).__name__)
        require_density(compiled(model), type(self).__name__)
        require_real_states(compiled(model), type(self).__name__)
        super().__init__(model._layout)
        self._model, n = model, model.n_states
        # Any fewer could not have a regular covariance.
        count = self._n_particles = whole_number("n_particles", n_particles, n + 1)
        require_memory(count * (32 * n + 32), f"n_particles={count:,}")
        whole_number("n_particles", count, 1, _core.MAX_PARTICLES)
        share = real_number("defensive_share", defensive_share, 0.0, 0.99)
        self._seed = None if seed is None else seed_bits(seed)
        self._threads = None if threads is None else thread_count(threads)
        self._options = {
            "defensive_share": share,
            "threads": self._threads,
            "on_impossible": one_of("on_impossible", on_impossible, ("raise", "skip")),
        }
        _warn_if_resampling(type(self).__name__, resampling, threshold)
        self._run_seed = seed_bits(self._seed)
        self._step = GaussianStep(compiled(model), self._rule(), name=type(self).__name__)
        self._corrector = Corrector(compiled(model), count, share, thread_count(threads))
        self._shown: tuple[_State, Floats, Floats] | None = None

    @abstractmethod
    def _rule(self) -> Rule:
        """It may depend on `_run_seed`."""

    def _particles(self) -> Floats:
        return self._points()[0]

    def _weights(self) -> Floats:
        return self._points()[1]

    def _quantile_recorder(self, levels: Floats, count: int) -> Any:
        return quantile_recorder(self._driver.engine, levels, count)

    def _watches(self) -> list[Any]:
        return [CollapseWatch(self._n_particles, GAUSSIAN_ADVICE)]

    def _cloud(self) -> Cloud:
        return Cloud(*self._points(), self._layout.angles, self._threads)

    def _quantiles(self, levels: Floats) -> Floats:
        return self._cloud().quantiles(levels)

    def _columns(self) -> dict[str, Any]:
        flags = {"resampled": ((), bool), "skipped": ((), bool)}
        return super()._columns() | {"ess": ((), float), **flags, "n_particles": ((), np.int64)}

    def _ess(self) -> float:
        return self._now.ess

    def _points(self) -> tuple[Floats, Floats]:
        """Filtering needs only the sample's moments, so it is drawn again when it is asked for."""
        now, count = self._now, self._n_particles
        if self._shown is None or self._shown[0] is not now:
            if now.sample is None:
                particles, weights = self._draws(now.belief, count), np.full(count, 1 / count)
            else:
                particles, weights = self._corrector.cloud(now.sample)
            particles[:, self._layout.angles] = wrap_angle(particles[:, self._layout.angles])
            particles.flags.writeable = weights.flags.writeable = False
            self._shown = now, particles, weights
        return self._shown[1:]

    def _draws(self, belief: Gaussian, count: int) -> Floats:
        mean, factor = belief
        units = Normal(np.zeros(len(mean)), 1.0).sample(count, seed=self._next_seed())
        return np.asarray(mean + units @ factor.T)

    def _next_seed(self) -> int:
        return side_seed(self._run_seed, "update", self._now.updates)

    def _use_seed(self, seed: int) -> None:
        before, self._run_seed = self._rule(), seed
        if self._rule() != before:
            self._step = GaussianStep(compiled(self._model), self._rule(), name=type(self).__name__)

    def _start(self, row: Floats) -> None:
        self._step.start(row)  # If the prior fails, it must do so before the seed changes.
        if self._seed is None and self._clock.row is not None:
            self._use_seed(seed_bits(None))
        self._now = _State(self._step.start(row), 0, self._n_particles)

    def _advance(self, row: Floats, predict: bool) -> float:
        now = self._now._replace(skipped=False)
        if predict:
            now = _State(self._step.predict(*now.belief, row)[:2], now.updates, self._n_particles)
        log_likelihood = 0.0
        if not np.isnan(row[self._layout.observed]).all():
            updated = self._step.update(*now.belief, row)[:2]
            sample = self._corrector.plan(now.belief, updated, row, self._next_seed())
            try:
                belief, log_likelihood, ess = self._corrector.correct(sample)
                now = _State(belief, now.updates + 1, ess, sample)
            except StepFailure as failure:
                if failure.args[0] != "impossible" or self._options["on_impossible"] == "raise":
                    cause = self._why_unweighed(failure, [updated, now.belief], row)
                    raise StepFailure(
                        "impossible" if failure.args[0] == "impossible" else "sample", cause
                    ) from None
                now = now._replace(skipped=True)
        self._now = now
        return log_likelihood

    def _why_unweighed(self, failure: StepFailure, sampled: list[Gaussian], row: Floats) -> str:
        model = compiled(self._model)
        if failure.args[0] == "impossible":
            return impossible_row(row[self._layout.observed])
        count = max(_SEARCHED, min(self._n_particles, 10 * _SEARCHED))
        states = np.concatenate([self._draws(belief, count) for belief in sampled])
        if not (cause := model.diagnose(model.observation, states, row, "density")):
            return str(failure.args[-1])
        return f"{cause} (the particles are drawn from Gaussians, which know no bounds)"

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        belief = None if stage == "start" else self._now.belief
        return self._step.explain(failure, belief, row, predict=stage == "predict")

    def _mean(self) -> Floats:
        return self._now.belief[0].copy()

    def _cov(self) -> Floats:
        return gram(self._now.belief[1])

    def _health(self) -> dict[str, Any]:
        now = self._now
        return {"ess": now.ess, "skipped": now.skipped, "n_particles": self._n_particles}

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        n = self._layout.n_states
        require_memory(16 * len(rows) * n * (n + 1), f"smoothing {len(rows):,} rows")
        factors = np.empty((len(rows), n, n))

        def keep(index: int) -> None:
            factors[index] = triangular(self._now.belief[1])

        result: Any = self._run(rows, origin, False, keep)
        smooth_backward(self._step, rows, result, factors)
        if self._levels is not None:
            result.quantiles[:] = gaussian_quantiles(result.mean, result.std, self._levels)
        return cast(Result, result)

    def _forecast(self, rows: Floats, origin: int | None) -> ParticleForecast:
        updates = -1 if self._clock.row is None else self._now.updates
        seed = side_seed(self._run_seed, "forecast", updates)
        return self._simulate(rows, origin, self._n_particles, seed)

    def _settings(self) -> Record:
        own = {"model": self._model, "n_particles": self._n_particles, "seed": self._seed}
        return own | self._options

    def _state(self) -> Record:
        (mean, factor), updates, ess, sample, _ = self._now
        return {
            "seed": self._run_seed,
            "mean": mean,
            "factor": factor,
            "updates": updates,
            "ess": ess,
            "sample": sample and sample._asdict(),
        }

    def _restore(self, state: Record) -> None:
        n, sample = self._layout.n_states, None
        if (saved := state["sample"]) is not None:
            shared = real_array("the saved sample", saved["shared"]).copy()
            if shared.shape != (self._corrector.n_shared,):
                raise ValueError("the saved sample does not fit the model")
            gaussian = _saved_gaussian(saved["centre"], saved["spread"], n)
            sample = Sample(whole_number("seed", saved["seed"], 0, 2**64 - 1), shared, *gaussian)
        self._now = _State(
            _saved_gaussian(state["mean"], state["factor"], n),
            whole_number("updates", state["updates"]),
            real_number("ess", state["ess"], 1, self._n_particles),
            sample,
        )
        self._use_seed(whole_number("seed", state["seed"], 0, 2**64 - 1))


def _warn_if_resampling(name: str, resampling: str, threshold: float) -> None:
    """Every particle filter takes these two, so that one call can build any of them."""
    asked = []
    if one_of("resampling", resampling, _core.RESAMPLING) != "systematic":
        asked.append(f"resampling={resampling!r}")
    if real_number("threshold", threshold, 0.0, 1.0) != 0.5:
        asked.append(f"threshold={threshold:g}")
    if asked:
        warn(
            f"{name} ignores {' and '.join(asked)}: it never resamples, but draws fresh particles "
            "from a Gaussian at every row. ParticleFilter resamples"
        )


def _saved_gaussian(mean: Any, factor: Any, n: int) -> Gaussian:
    mean, factor = real_array("mean", mean).copy(), real_array("factor", factor).copy()
    if (mean.shape, factor.shape) != ((n,), (n, n)) or not np.isfinite([mean, *factor]).all():
        raise ValueError("the saved mean and factor must be finite and fit the model")
    return mean, factor
