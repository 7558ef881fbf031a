"""`Objective`: what a fit makes least, as a function of the parameters' values."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._arguments import Floats
from ..batch.execution import is_random, seed_of
from ..errors import TraceError, collecting_warnings
from ..filtering import driver_of
from ..kalman.engine import GaussianEngine
from ..kalman.gradient import Gradient, is_linear
from ..model.parameters import Parameters
from .family import Family
from .likelihood import Likelihood
from .search import Search

#: Writing out the gradient of a model that is not linear pays from this many rows times parameters.
_WORTH_IT = 3000
#: A prediction's error below this share of the data's size is round-off.
_DIGITS = 1e-13


class Objective:
    """Minus the log-likelihood: infinite where the model refuses the values, or fails."""

    def __init__(
        self, family: Family, likelihood: Likelihood, seed: int, *, differentiates: bool = True
    ) -> None:
        self._differentiates = differentiates
        self.family, self.likelihood, self.space = family, likelihood, family.space
        self.seed, self.is_random = seed_of(family.first, seed), is_random(family.first)

    def cost(self, seed: int) -> Callable[[Floats], float]:
        """A random filter draws the same numbers at every call."""
        family, likelihood = self.family, self.likelihood
        rebound = likelihood.of_values(family.first, seed) if family.is_traced else None

        def at(values: Floats) -> float:
            try:
                if rebound:
                    return -rebound(values)
                with np.errstate(all="ignore"):
                    return -likelihood.or_lowest(family.at(values), seed)
            except (ValueError, ArithmeticError):
                return math.inf

        return at

    def search(self, budget: int) -> Search:
        """From the space's start."""
        return Search(self.quick_cost, self.space, budget, self.gradient)

    @cached_property
    def quick_cost(self) -> Callable[[Floats], float]:
        """The `gradient`'s own if there is one, and otherwise the `cost` under the fit's seed."""
        if self._exact is None:
            return self.cost(self.seed)
        exact, parameters = self._exact

        def at(given: Floats) -> float:
            values = parameters.completed(given)
            return math.inf if values is None else -exact.log_likelihood(values)

        return at

    @cached_property
    def gradient(self) -> Callable[[Floats], tuple[float, Floats]] | None:
        """The cost with its exact gradient, where there is one and it pays."""
        if self._exact is None:
            return None
        exact, parameters = self._exact

        def at(given: Floats) -> tuple[float, Floats]:
            if (values := parameters.completed(given)) is None:
                return math.inf, 0 * given
            value, slope = exact(values)
            return (-value, -slope) if math.isfinite(value + slope.sum()) else (math.inf, 0 * given)

        return at

    def fits_exactly(self, values: Floats, cost: float) -> bool:
        """Whether the model predicts the last rows to within round-off."""
        likelihood = self.likelihood
        if -cost < (self._round_off * likelihood.n_rows - 200) / 2:
            return False
        with collecting_warnings():
            filter = self.family.at(values)
            scores = driver_of(filter).log_likelihoods(likelihood.rows(filter)[1][0])
        seen = likelihood.many[0].seen
        return bool(scores[seen[2 * len(seen) // 3 :]].min() > self._round_off)

    @cached_property
    def _round_off(self) -> float:
        """The log-likelihood of a row whose predictions are as sharp as the data's digits."""
        sizes = np.fmax.reduce(np.abs(self.likelihood.many[0].y))
        return float(-np.log(_DIGITS * np.where(sizes > 0, sizes, 1.0)).sum())

    @cached_property
    def _exact(self) -> tuple[Gradient, Parameters] | None:
        family, likelihood, engine = (
            self.family,
            self.likelihood,
            driver_of(self.family.first).engine,
        )
        if not (self._differentiates and family.is_traced and isinstance(engine, GaussianEngine)):
            return None
        if engine.layout.pace or self.is_random:
            return None
        if not is_linear(engine.model) and likelihood.n_rows * len(self.space) < _WORTH_IT:
            return None
        series = list(zip(likelihood.rows(family.first)[1], likelihood.firsts, strict=True))
        try:
            return engine.gradient(series), engine.model.parameters
        except (ValueError, TraceError):
            return None
