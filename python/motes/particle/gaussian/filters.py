"""The two filters, which differ in how a Gaussian is taken through a function."""

from __future__ import annotations

from dataclasses import asdict
from typing import Unpack

from ..._arguments import (
    real_number,
    whole_number,
)
from ..._records import Record
from ...kalman.rules import MAX_POINTS, MonteCarlo, Rule, Unscented
from ...model import Model
from ..filter import SharedOptions
from .base import GaussianParticleFilter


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
        self._n_samples = whole_number("n_samples", n_samples, 2, MAX_POINTS)
        super().__init__(model, n_particles, defensive_share=defensive_share, **options)

    def _rule(self) -> Rule:
        return MonteCarlo(self._n_samples, self._run_seed)

    def _settings(self) -> Record:
        return super()._settings() | {"n_samples": self._n_samples}
