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
from ..filtering.base import Filter, Filtered, Smoothed, exclusive
from ..filtering.result import Result
from ..model import BatchModel, Model
from .cloud import quantile_levels
from .forecasting import ParticleForecast, simulate_ahead

States = int | str | Sequence[int | str] | None


class PosteriorFilter(Filter[Filtered, Smoothed]):
    """A filter that holds the posterior as weighted points, and so knows all of its shape."""

    _model: Model | BatchModel
    _threads: int | None
    # The options of the call in progress, which the verbs of `Filter` do not pass on.
    _levels: Floats | None = None
    _n_draws: int | None = None

    @property
    def model(self) -> Model | BatchModel:
        return self._model

    @exclusive
    def run(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        resume: bool = False,
        quantiles: ArrayLike | None = None,
    ) -> Filtered:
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
    ) -> Smoothed:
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
        if n_draws is not None:
            self._n_draws = whole_number("n_draws", n_draws, 1, _core.MAX_PARTICLES)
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

    def _row_results(self) -> dict[str, Any]:
        return super()._row_results() | self._health()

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
