"""The two filters, which differ in how a Gaussian is taken through a function."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Unpack

from ... import _core
from ..._arguments import Seed, one_of, real_number, seed_bits, thread_count, whole_number
from ..._memory import require_memory
from ..._records import Record
from ...errors import warn
from ...kalman.rules import MAX_POINTS, MonteCarlo, Rule, Unscented
from ...model import Model, compiled
from ...model.counts import require_real_states
from ..diagnosis import require_density, require_traced
from ..filter import SharedOptions
from ..result import ParticleResult
from ..sample_filter import SampleFilter
from .engine import SampledEngine


class GaussianParticleFilter(SampleFilter[ParticleResult]):
    """Its `particles` are the last update's sample, or else draws from the Gaussian."""

    @abstractmethod
    def __init__(
        self,
        model: Model,
        n_particles: int,
        defensive_share: float,
        rule: Callable[[int], Rule],
        own: Record,
        /,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        seed: Seed = None,
        threads: int | None = None,
        on_impossible: str = "raise",
    ) -> None:
        """`rule` gives the rule for a run's seed, and `own` are the arguments that chose it."""
        name = type(self).__name__
        require_traced(model, name)
        require_density(compiled(model), name)
        require_real_states(compiled(model), name)
        # Any fewer could not have a regular covariance.
        count = whole_number("n_particles", n_particles, model.n_states + 1)
        require_memory(count * (32 * model.n_states + 32), f"n_particles={count:,}")
        settings = {
            "model": model,
            "n_particles": whole_number("n_particles", count, 1, _core.MAX_PARTICLES),
            "seed": None if seed is None else seed_bits(seed),
            "defensive_share": real_number("defensive_share", defensive_share, 0.0, 0.99),
            "threads": None if threads is None else thread_count(threads),
            "on_impossible": one_of("on_impossible", on_impossible, ("raise", "skip")),
        }
        _warn_if_resampling(name, resampling, threshold)
        super().__init__(partial(SampledEngine, settings, rule, name), settings | own)


class UnscentedParticleFilter(GaussianParticleFilter, tag="UnscentedParticleFilter"):
    """The unscented Kalman filter, with each update corrected by a weighted sample.

    The particles land where the measurement points, so it suits sharp measurements, and noise that
    is not Gaussian. It holds one Gaussian, even the prior, so it cannot follow two peaks. This is
    Volkov and Kudryavtseva's filter; van der Merwe's of the same name keeps one for each particle.

    Args:
        alpha, beta, kappa: as in `UnscentedKalmanFilter`.
        defensive_share: the share of the particles that is drawn from the prediction instead.
            It bounds the weights when the Kalman update misses. 0 gives the published filter.
        **options: `seed`, `threads` and `on_impossible`, as in `ParticleFilter`. `resampling` and
            `threshold` are accepted too, but nothing is resampled: any value other than the
            default gets a `MotesWarning`.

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
        **options: Unpack[SharedOptions],
    ) -> None:
        rule = Unscented(
            real_number("alpha", alpha, 1e-6, 1e6),
            real_number("beta", beta),
            real_number("kappa", kappa),
        )
        super().__init__(
            model, n_particles, defensive_share, lambda _: rule, asdict(rule), **options
        )


class MonteCarloParticleFilter(GaussianParticleFilter, tag="MonteCarloParticleFilter"):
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
        **options: Unpack[SharedOptions],
    ) -> None:
        if n_samples is None:
            n_samples = min(max(whole_number("n_particles", n_particles, 1), 200), MAX_POINTS)
        count = whole_number("n_samples", n_samples, 2, MAX_POINTS)
        rule, own = partial(MonteCarlo, count), {"n_samples": count}
        super().__init__(model, n_particles, defensive_share, rule, own, **options)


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
