"""The verbs that look past a filter's mean and covariance."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, whole_number
from .._memory import require_memory
from ..filtering.base import Filter, Filtered, Smoothed, exclusive
from ..filtering.driver import Driver
from ..filtering.engine import Engine, Recorder
from ..filtering.smoothing import Parts, Smoothing
from ..model import BatchModel, CompiledModel, Model
from ..model.clock import Clock
from ..model.rows import blank_rows, series_rows
from .cloud import quantile_levels
from .forecasting import ParticleForecast, simulate_ahead

States = int | str | Sequence[int | str] | None


class PosteriorEngine(Engine):
    """It holds the posterior as weighted points. Its `smooth` has the option `levels`."""

    model: CompiledModel | BatchModel
    threads: int | None

    @abstractmethod
    def points(self) -> tuple[Floats, Floats]:
        """The points (N, n) and their weights."""

    @abstractmethod
    def quantiles(self, levels: Floats) -> Floats: ...

    @abstractmethod
    def draws_ahead(self, driver: Driver[Engine], rows: Floats) -> tuple[int, int]:
        """The default number of futures in a forecast of these rows, and its seed."""

    def forecast(
        self, driver: Driver[Engine], rows: Floats, origin: int | None, n_draws: int | None = None
    ) -> ParticleForecast:
        (count, seed), parts = self.draws_ahead(driver, rows), Parts(driver, rows, origin, True)
        present = None if driver.clock.row is None else self.points()
        return parts.at_rows(
            simulate_ahead(
                self.model, present, parts.rows, origin, n_draws or count, seed, self.threads
            )
        )


def quantile_recorder(engine: PosteriorEngine, levels: Floats, count: int) -> Recorder:
    shape = (count, *levels.shape, engine.layout.n_states)
    require_memory(8 * math.prod(shape), f"{levels.size:,} quantiles of {count:,} rows")
    found = np.empty(shape)

    def note(index: int) -> None:
        found[index] = engine.quantiles(levels)

    return Recorder(note, {"quantiles": found})


def optional_levels(quantiles: ArrayLike | None) -> Floats | None:
    return None if quantiles is None else quantile_levels("quantiles", quantiles)


class PosteriorFilter(Filter[Filtered, Smoothed]):
    """A filter that holds the posterior as weighted points, and so knows all of its shape."""

    _driver: Driver[PosteriorEngine]

    @property
    def model(self) -> Model | BatchModel:
        return cast("Model | BatchModel", self._driver.settings["model"])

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
        driver, levels = self._driver, optional_levels(quantiles)
        clock = driver.clock if resume else Clock()
        rows, origin = series_rows(driver.layout, clock, y, times, inputs)
        recorders = [] if levels is None else [quantile_recorder(driver.engine, levels, len(rows))]
        return cast(Filtered, driver.run(rows, origin, resume, recorders))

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
        levels = optional_levels(quantiles)
        rows, origin = series_rows(self._driver.layout, Clock(), y, times, inputs)
        return cast(Smoothed, Smoothing(self._driver, rows, origin, levels=levels).result())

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
            n_draws = whole_number("n_draws", n_draws, 1, _core.MAX_PARTICLES)
        driver, steps = self._driver, whole_number("steps", steps, 1)
        rows, origin = blank_rows(driver.layout, driver.clock, steps, times, inputs)
        return driver.engine.forecast(driver, rows, origin, n_draws)

    @exclusive
    def quantiles(self, levels: ArrayLike) -> Floats:
        """Each state's quantiles now: (n,) for one level, and (len(levels), n) for a list.

        An angle's quantiles surround its mean and are not wrapped.

        >>> low, median, high = particle_filter.quantiles([0.05, 0.5, 0.95])
        """
        checked = quantile_levels("levels", levels)
        return self._driver.current().quantiles(checked)[..., : self._driver.layout.n_shown]
