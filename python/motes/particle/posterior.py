"""The verbs that look past a filter's mean and covariance."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, whole_number
from .._memory import require_memory
from ..errors import FilterError
from ..filtering.base import Filter, exclusive
from ..filtering.result import Result
from ..model import BatchModel, Model
from .cloud import Cloud, Cluster, chosen_states, quantile_levels
from .forecasting import ParticleForecast, draw_quantiles, side_seed, simulate_ahead
from .result import ParticleResult
from .smoothing import Generation, history_size, trace_back

States = int | str | Sequence[int | str] | None


class PosteriorFilter(Filter):
    """A filter that holds the posterior as weighted points, and so knows all of its shape."""

    _model: Model | BatchModel
    _threads: int | None
    # The options of the call in progress, which the verbs of `Filter` do not pass on.
    _levels: Floats | None = None
    _n_draws: int | None = None

    @exclusive
    def run(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        resume: bool = False,
        quantiles: ArrayLike | None = None,
    ) -> Any:
        """Filter a whole series, as `Filter.run` does.

        With `quantiles`, the result's `quantiles` holds each row's at those levels: (T, n) for one
        level, and (T, len(quantiles), n) for a list.

        >>> low, high = particle_filter.run(y, quantiles=[0.05, 0.95]).quantiles.swapaxes(0, 1)
        """
        with self._keeping(quantiles):
            return super().run(y, times=times, inputs=inputs, resume=resume)

    @exclusive
    def smooth(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        quantiles: ArrayLike | None = None,
    ) -> Any:
        """As `run`, but the estimate at each row is given the whole series."""
        with self._keeping(quantiles):
            return super().smooth(y, times=times, inputs=inputs)

    @exclusive
    def forecast(
        self,
        steps: int,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        n_draws: int | None = None,
    ) -> ParticleForecast:
        """Simulate `n_draws` futures of the next `steps` rows. The filter does not move.

        By default there is one for each particle, or 100,000 for a grid. `times` (steps,) and
        `inputs` (steps, n_inputs) are those rows'.

        >>> lower, upper = particle_filter.forecast(10).observation_interval(0.9)
        """
        self._n_draws = _count("n_draws", n_draws)
        try:
            return cast(ParticleForecast, super().forecast(steps, times=times, inputs=inputs))
        finally:
            self._n_draws = None

    @exclusive
    def quantiles(self, levels: ArrayLike) -> Floats:
        """Each state's quantiles now: (n,) for one level, and (len(levels), n) for a list.

        An angle's quantiles surround its mean and are not wrapped.

        >>> low, median, high = particle_filter.quantiles([0.05, 0.5, 0.95])
        """
        checked = quantile_levels("levels", levels)
        self._ensure_state()
        return self._quantiles(checked)

    @abstractmethod
    def _quantiles(self, levels: Floats) -> Floats: ...

    @abstractmethod
    def _points(self) -> tuple[Floats, Floats]:
        """The points (N, n) and their weights."""

    @contextmanager
    def _keeping(self, quantiles: ArrayLike | None) -> Iterator[None]:
        """Meanwhile `_run` gives each row's quantiles too."""
        self._levels = None if quantiles is None else quantile_levels("quantiles", quantiles)
        try:
            yield
        finally:
            self._levels = None

    def _simulate(
        self, rows: Floats, origin: int | None, count: int, seed: int
    ) -> ParticleForecast:
        present = None if self._clock.row is None else self._points()
        count = self._n_draws or count
        return simulate_ahead(self._model, present, rows, origin, count, seed, self._threads)

    def _run(
        self,
        rows: Floats,
        origin: int | None,
        resume: bool,
        after_each: Callable[[int], None] | None = None,
    ) -> Result:
        if (levels := self._levels) is None:
            return super()._run(rows, origin, resume, after_each)
        shape = (len(rows), *levels.shape, self._layout.n_states)
        require_memory(8 * int(np.prod(shape)), f"{levels.size:,} quantiles of {len(rows):,} rows")
        found = np.empty(shape)

        def keep(index: int) -> None:
            found[index] = self._quantiles(levels)
            if after_each:
                after_each(index)

        def completed(result: Any) -> Any:
            return replace(result, quantiles=found[: len(result)])

        try:
            return cast(Result, completed(super()._run(rows, origin, resume, keep)))
        except FilterError as error:
            if error.result is None:
                raise
            raise FilterError(error.row, error.cause, completed(error.result)) from None


def _count(name: str, value: int | None) -> int | None:
    return None if value is None else whole_number(name, value, 1, _core.MAX_PARTICLES)


class SampleFilter(PosteriorFilter):
    """What every particle filter can say of its cloud."""

    @abstractmethod
    def _cloud(self) -> Cloud: ...

    @exclusive
    def density(
        self, points: ArrayLike, *, states: States = None, bandwidth: ArrayLike | None = None
    ) -> Floats:
        """The posterior's density at `points` (..., d), by a Gaussian kernel on each particle.

        Args:
            points: for one state, any shape will do.
            states: the d states of a marginal density, by index or by name; by default all.
            bandwidth: the kernel's standard deviation, one number or (d,), in the states' units.
                By default it follows the cloud. A state that all particles share then counts as a
                factor of 1 at its value, and of 0 elsewhere.

        >>> curve = particle_filter.density(np.linspace(-3, 3, 200), states=0)
        """
        return self._marginal(states).density(points, bandwidth)

    @exclusive
    def mode(self, *, states: States = None, bandwidth: ArrayLike | None = None) -> Floats:
        """Where `density`, with the same arguments, is highest: (d,)."""
        return self._marginal(states).mode(bandwidth)

    @exclusive
    def best_cluster(self, cell_size: ArrayLike | None = None) -> Cluster:
        """The `mean`, `cov` and `mass` of the heaviest hypothesis, in time linear in the particles.

        The particles are tallied in cells, and clusters are parted by empty cells or by valleys.
        `cell_size` is one number or (n,), in the states' units; `inf` leaves a state out. By
        default a cell is 0.25 to 0.9 of the cloud's standard deviation, on at most three states.

        >>> pose = particle_filter.best_cluster([0.5, 0.5, 0.3]).mean
        """
        self._ensure_state()
        return self._cloud().best_cluster(cell_size)

    def _marginal(self, states: States) -> Cloud:
        chosen = chosen_states(states, self._layout.names)
        self._ensure_state()
        return self._cloud().marginal(chosen)

    def _quantiles(self, levels: Floats) -> Floats:
        return self._cloud().quantiles(levels)


class CloudFilter(SampleFilter):
    """A filter whose cloud lives in the engine, and descends from the row before's."""

    _engine: _core.ParticleEngine
    _n_particles: int
    _run_seed: int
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
    ) -> Any:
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
        self._backward = _count("n_trajectories", n_trajectories), whole_number("n_moves", n_moves)
        try:
            result = super().smooth(y, times=times, inputs=inputs)
        finally:
            del self._backward
        if levels is None:
            return result
        return replace(result, quantiles=draw_quantiles(result.trajectories, result.angles, levels))

    def _points(self) -> tuple[Floats, Floats]:
        return self._engine.particles(), self._engine.weights()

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
