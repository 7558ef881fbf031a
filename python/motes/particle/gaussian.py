"""Gaussian particle filters (Volkov and Kudryavtseva): a Kalman update, corrected by a sample.

The state is one Gaussian. Each row draws fresh particles from its Kalman update, weighs them by
the true likelihood, and keeps their mean and covariance. Nothing is ever resampled.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import asdict
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._arguments import (
    Floats,
    Seed,
    one_of,
    real_array,
    real_number,
    seed_bits,
    thread_count,
    whole_number,
)
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..distributions import Normal
from ..filtering.base import exclusive
from ..filtering.result import Result
from ..kalman.rules import MAX_POINTS, MonteCarlo, Rule, Unscented
from ..kalman.step import Gaussian, GaussianStep
from ..model import Model
from ..model.layout import K
from ..trace import wrap_angle
from .cloud import Cloud
from .collapse import GAUSSIAN_ADVICE, CollapseWatch
from .diagnosis import impossible_row, require_density, require_traced
from .forecasting import ParticleForecast, side_seed
from .importance import Corrector, Sample, sources, triangular
from .posterior import SampleFilter
from .result import ParticleResult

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


class GaussianParticleFilter(SampleFilter):
    """What the two filters share. They differ in how a Gaussian is taken through a function."""

    _result_type: ClassVar[type[Result]] = ParticleResult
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
        require_density(model, type(self).__name__)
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
            "resampling": one_of("resampling", resampling, _core.RESAMPLING),
            "threshold": real_number("threshold", threshold, 0.0, 1.0),
            "threads": self._threads,
            "on_impossible": one_of("on_impossible", on_impossible, ("raise", "skip")),
        }
        self._run_seed = seed_bits(self._seed)
        self._step = GaussianStep(model, self._rule(), name=type(self).__name__)
        self._corrector = Corrector(model, count, share, thread_count(threads))
        self._watch = CollapseWatch(GAUSSIAN_ADVICE)
        self._shown: tuple[_State, Floats, Floats] | None = None

    @abstractmethod
    def _rule(self) -> Rule:
        """It may depend on `_run_seed`."""

    @property
    def model(self) -> Model:
        return self._model

    @property
    def n_particles(self) -> int:
        return self._n_particles

    @property
    @exclusive
    def particles(self) -> Floats:
        """The last update's sample, (N, n), or else draws from the Gaussian. Read-only."""
        self._ensure_state()
        return self._points()[0]

    @property
    @exclusive
    def weights(self) -> Floats:
        """The weights of `particles`, (N,), which sum to 1. Read-only."""
        self._ensure_state()
        return self._points()[1]

    @property
    @exclusive
    def ess(self) -> float:
        """The effective sample size: 1 / sum(weights ** 2)."""
        self._ensure_state()
        return self._now.ess

    def _cloud(self) -> Cloud:
        return Cloud(*self._points(), self._layout.angles, self._threads)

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
            self._step = GaussianStep(self._model, self._rule(), name=type(self).__name__)

    def _start(self, row: Floats) -> None:
        self._step.start(row)  # If the prior fails, it must do so before the seed changes.
        if self._seed is None and self._clock.row is not None:
            self._use_seed(seed_bits(None))
        self._now = _State(self._step.start(row), 0, self._n_particles)
        self._watch = CollapseWatch(GAUSSIAN_ADVICE)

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
                    raise StepFailure("sample", cause) from None
                now = now._replace(skipped=True)
        self._now = now
        return log_likelihood

    def _why_unweighed(self, failure: StepFailure, sampled: list[Gaussian], row: Floats) -> str:
        model = self._model
        if failure.args[0] == "impossible":
            return impossible_row(row[self._layout.observed])
        count = max(_SEARCHED, min(self._n_particles, 10 * _SEARCHED))
        states = np.concatenate([self._draws(belief, count) for belief in sampled])
        if not (cause := model._diagnose(model._observation, states, row, "density")):
            return str(failure.args[-1])
        return f"{cause} (the particles are drawn from Gaussians, which know no bounds)"

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        belief = None if stage == "start" else self._now.belief
        return self._step.explain(failure, belief, row, predict=stage == "predict")

    def _take(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        log_likelihood = super()._take(row, origin, predict=predict)
        self._watch.look_at_row(self._now.ess, self._n_particles, int(row[K]))
        return log_likelihood

    def _review(self, result: Any, first_row: int) -> None:
        self._watch.look_at_rows(result.ess, self._n_particles, first_row)

    def _mean(self) -> Floats:
        return self._now.belief[0].copy()

    def _cov(self) -> Floats:
        return _gram(self._now.belief[1])

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        return super()._columns() | {
            "ess": ((), float),
            "resampled": ((), bool),
            "skipped": ((), bool),
            "n_particles": ((), np.int64),
        }

    def _row_results(self) -> dict[str, Any]:
        health = {"ess": self._now.ess, "skipped": self._now.skipped}
        return super()._row_results() | health | {"n_particles": self._n_particles}

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        """Rauch, Tung and Striebel's backward pass, over the corrected Gaussians."""
        n, angles = self._layout.n_states, list(self._layout.angles)
        require_memory(16 * len(rows) * n * (n + 1), f"smoothing {len(rows):,} rows")
        factors = np.empty((len(rows), n, n))

        def keep(index: int) -> None:
            factors[index] = triangular(self._now.belief[1])

        result: Any = self._run(rows, origin, False, keep)
        for index in range(len(rows) - 2, -1, -1):
            mean, factor = result.mean[index], factors[index]
            predicted = self._step.predict(mean, factor, rows[index + 1])
            _, whiten = sources(predicted.factor)
            surprise = result.mean[index + 1] - predicted.mean
            surprise[angles] = wrap_angle(surprise[angles])
            # How this row's sources and the next one's covary; no entry exceeds 1.
            link = (whiten @ predicted.slope).T
            values, vectors = np.linalg.eigh(np.eye(n) - link @ link.T)
            unexplained = factor @ vectors * np.sqrt(np.maximum(values, 0.0))
            carried = factor @ link @ (whiten @ factors[index + 1])
            mean += factor @ link @ (whiten @ surprise)
            mean[angles] = wrap_angle(mean[angles])
            factors[index] = triangular(np.hstack([unexplained, carried]))
            result.cov[index] = _gram(factors[index])
        if self._levels is not None:
            result.quantiles[:] = _gaussian_quantiles(result.mean, result.std, self._levels)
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


class UnscentedParticleFilter(GaussianParticleFilter):
    """The unscented Kalman filter, with each update corrected by a weighted sample.

    The particles land where the measurement points, so it suits sharp measurements, and noise that
    is not Gaussian. It holds one Gaussian, even the prior, so it cannot follow two peaks. This is
    Volkov and Kudryavtseva's filter; van der Merwe's of the same name keeps one for each particle.

    Args:
        alpha, beta, kappa: as in `UnscentedKalmanFilter`.
        defensive_share: the share of the particles that is drawn from the prediction instead.
            It bounds the weights when the Kalman update misses. 0 gives the published filter.
        **options: `seed`, `threads` and `on_impossible`, as in `ParticleFilter`. `resampling` and
            `threshold` are accepted too, and have no effect, as nothing is resampled.

    >>> result = UnscentedParticleFilter(model, 1000, seed=1).run(y)
    """

    def __init__(
        self,
        model: Model,
        n_particles: int = 1000,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        defensive_share: float = 0.1,
        **options: Any,
    ) -> None:
        self._sigma_points = Unscented(
            real_number("alpha", alpha, 1e-6, 1e6),
            real_number("beta", beta),
            real_number("kappa", kappa),
        )
        super().__init__(model, n_particles, defensive_share=defensive_share, **options)

    def _rule(self) -> Rule:
        return self._sigma_points

    def _settings(self) -> Record:
        return super()._settings() | asdict(self._sigma_points)


class MonteCarloParticleFilter(GaussianParticleFilter):
    """As `UnscentedParticleFilter`, with random points in place of the sigma points.

    Args:
        n_samples: the points that carry a Gaussian through the model, as in
            `MonteCarloKalmanFilter`. By default `n_particles`, but from 200 to 200,000.

    >>> result = MonteCarloParticleFilter(model, 1000, seed=1).run(y)
    """

    def __init__(
        self,
        model: Model,
        n_particles: int = 1000,
        *,
        n_samples: int | None = None,
        defensive_share: float = 0.1,
        **options: Any,
    ) -> None:
        if n_samples is None:
            n_samples = min(max(whole_number("n_particles", n_particles, 1), 200), MAX_POINTS)
        self._n_samples = whole_number("n_samples", n_samples, 2, MAX_POINTS)
        super().__init__(model, n_particles, defensive_share=defensive_share, **options)

    def _rule(self) -> Rule:
        return MonteCarlo(self._n_samples, self._run_seed)

    def _settings(self) -> Record:
        return super()._settings() | {"n_samples": self._n_samples}


def _gaussian_quantiles(mean: Floats, std: Floats, levels: Floats) -> Floats:
    """(T, *levels.shape, n). Levels 0 and 1 give the farthest that floats resolve, 8 std out."""
    scores = np.vectorize(NormalDist().inv_cdf)(np.clip(levels, 2.0**-53, 1 - 2.0**-53))
    return np.moveaxis(mean + np.multiply.outer(scores, std), -2, 0)


def _gram(factor: Floats) -> Floats:
    product = factor @ factor.T
    return 0.5 * (product + product.T)


def _saved_gaussian(mean: Any, factor: Any, n: int) -> Gaussian:
    mean, factor = real_array("mean", mean).copy(), real_array("factor", factor).copy()
    if (mean.shape, factor.shape) != ((n,), (n, n)) or not np.isfinite([mean, *factor]).all():
        raise ValueError("the saved mean and factor must be finite and fit the model")
    return mean, factor
