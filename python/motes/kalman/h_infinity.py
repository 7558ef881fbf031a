"""`HInfinityFilter`: a bound on the error that holds for every disturbance.

This is the central a posteriori filter: a Kalman filter whose covariance is widened after each
update, from P to (P^-1 - L'L / gamma^2)^-1. It exists as long as that is positive definite.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_number
from .._core import StepFailure
from .._records import Record
from ..filtering import Result
from ..model import Model
from .gain_filter import (
    Arrays,
    GainFilter,
    GainResult,
    LinearLaws,
    Measurement,
    output_matrix,
    wrapped,
)
from .gains import covariance, square_factor

#: The state's two factors: of the matrix that sets the gains, and of the error that they leave.
_DESIGN, _ERROR = 0, 1


class HInfinityFilter(GainFilter[GainResult], tag="HInfinityFilter"):
    """A filter for a linear model whose noise may be biased, colored or chosen by an adversary.

    Whatever the disturbances are, the squared errors of `L @ mean`, summed over the rows observed,
    stay below `gamma**2` times the disturbances' energy. That energy is the sum of the squares of
    the initial error and of both noises, each in units of its `P0`, `Q` or `R`.

    `cov` is the error's covariance if the noise is after all as the model says. A `gamma` that no
    filter can meet raises `FilterError` at the row where that shows.

    Args:
        gamma: in the units of `L @ state`. Smaller is more cautious; `np.inf` is the Kalman filter.
        L: (any, n). By default, the whole state.

    >>> result = HInfinityFilter(model, gamma=2.0, L=[1, 0]).run(y)
    """

    _laws: LinearLaws

    def __init__(self, model: Model, gamma: float, *, L: ArrayLike | None = None) -> None:
        self._laws = LinearLaws(model, type(self).__name__)
        super().__init__(model._layout)
        unbounded = isinstance(gamma, float) and gamma == math.inf
        self._gamma = gamma if unbounded else real_number("gamma", gamma, 0, exclusive=True)
        self._model, self._output = model, output_matrix(L, model.n_states)

    @property
    def model(self) -> Model:
        return self._model

    def _state_shapes(self) -> dict[str, tuple[int, ...]]:
        n = self._layout.n_states
        return {"mean": (n,), "cov": (n, n), "factors": (2, n, n)}

    def _holding(self, mean: Floats, factors: Floats) -> Arrays:
        mean = wrapped(mean, self._layout.angles)
        return {"mean": mean, "cov": covariance(factors[_ERROR]), "factors": square_factor(factors)}

    def _prior(self, row: Floats) -> Arrays:
        mean, factor = self._laws.step.start(row)
        return self._holding(mean, np.array([factor, factor]))

    def _predicted(self, state: Arrays, row: Floats) -> Arrays:
        mean, F, noise = self._laws.transition(state["mean"], row)
        return self._holding(mean, np.concatenate([F @ state["factors"], [noise, noise]], axis=2))

    def _updated(self, state: Arrays, row: Floats) -> tuple[Arrays, Arrays]:
        line = self._laws.observation(state["mean"], row)
        taken = Measurement(self._layout, row, line, state["factors"])
        gain = taken.regressors(_DESIGN).gain(taken.errors[_DESIGN])
        entries = taken.entries(_ERROR, taken.regressors(_ERROR), gain)
        if not taken.seen.any():
            return state, entries
        factors = taken.errors_after(gain)
        _, spreads, directions = np.linalg.svd(self._output @ factors[_DESIGN], full_matrices=False)
        if spreads[0] >= self._gamma:
            raise StepFailure(
                "infeasible",
                f"no filter can keep the bound gamma={self._gamma:g}, as this row needs more "
                f"than {spreads[0]:.4g}; raise gamma, narrow the prior, or bound less with L",
            )
        growth = 1 / np.sqrt(1 - (spreads / self._gamma) ** 2) - 1
        factors[_DESIGN] += (factors[_DESIGN] @ directions.T * growth) @ directions
        return self._holding(state["mean"] + gain @ taken.known, factors), entries

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        raise ValueError(
            "an H-infinity filter has no smoother of its own: given the whole series, the Kalman "
            "smoother already has the least bound. Use KalmanFilter(model).smooth"
        )

    def _settings(self) -> Record:
        return {"model": self._model, "gamma": self._gamma, "L": self._output}
