"""Reading, smoothing and forecasting a cloud that the native engine holds."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, whole_number
from .._memory import require_memory
from ..filtering.base import exclusive
from ..filtering.result import Result
from .cloud import Cloud, quantile_levels
from .forecasting import ParticleForecast, draw_quantiles, side_seed
from .result import ParticleResult
from .sample_filter import SampleFilter
from .smoothing import Generation, SmoothedParticleResult, history_size, trace_back


class CloudFilter(SampleFilter[SmoothedParticleResult]):
    """A filter whose cloud lives in the engine, and descends from the row before's."""

    _engine: _core.ParticleEngine
    _backward: tuple[int | None, int] = (None, 10)

    @exclusive
    def smooth(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        quantiles: ArrayLike | None = None,
        n_trajectories: int | None = None,
        n_moves: int = 10,
    ) -> SmoothedParticleResult:
        """As `run`, but the estimate at each row is given the whole series.

        Trajectories are sampled backward where the transition has a density, and follow their
        ancestors where it has none; the result's `method` says which. Every row's particles are
        held in memory.

        Args:
            quantiles: levels, as for `run`.
            n_trajectories: by default, one for each particle.
            n_moves: the Metropolis steps that each makes at each row. More help when the process
                noise is small beside the posterior's spread; 0 gives the genealogy.

        Returns:
            A `SmoothedParticleResult`.

        >>> paths = ParticleFilter(model, 10_000).smooth(y).trajectories
        """
        levels = None if quantiles is None else quantile_levels("quantiles", quantiles)
        if n_trajectories is not None:
            n_trajectories = whole_number("n_trajectories", n_trajectories, 1, _core.MAX_PARTICLES)
        self._backward = n_trajectories, whole_number("n_moves", n_moves)
        try:
            result = super().smooth(y, times=times, inputs=inputs)
        finally:
            del self._backward
        if levels is None:
            return result
        return replace(result, quantiles=draw_quantiles(result.trajectories, result.angles, levels))

    def _particles(self) -> Floats:
        return self._engine.particles()

    def _weights(self) -> Floats:
        return self._engine.weights()

    def _ess(self) -> float:
        return self._engine.ess()

    def _cloud(self) -> Cloud:
        moments = self._engine.mean(), self._engine.cov()
        return Cloud(*self._points(), self._layout.angles, self._threads, moments)

    def _forecast(self, rows: Floats, origin: int | None) -> ParticleForecast:
        turn = -1 if self._clock.row is None else self._engine.turn()[1]
        seed = side_seed(self._run_seed, "forecast", turn)
        return self._simulate(rows, origin, self._n_particles, seed)

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        count, moves = self._backward[0] or self._n_particles, self._backward[1]
        require_memory(
            history_size(len(rows), self._layout.n_states, self._n_particles, count),
            f"smoothing {len(rows):,} rows with n_particles={self._n_particles:,} "
            f"and n_trajectories={count:,}",
        )
        history: list[Generation] = []

        def keep(_: int) -> None:
            # Copies: a view would hold on to a buffer with room for the most particles allowed.
            particles, weights = self._points()
            history.append(Generation(particles.T.copy(), weights.copy(), self._engine.ancestors()))

        filtered = cast(ParticleResult, self._run(rows, origin, False, keep))
        return trace_back(
            self._model,
            filtered,
            history,
            rows,
            count=count,
            moves=moves,
            seed=side_seed(self._run_seed, "smooth"),
            threads=self._threads,
        )
