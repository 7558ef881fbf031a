"""`HInfinityFilter`: a bound on the error that holds for every disturbance.

This is the central a posteriori filter: a Kalman filter whose covariance is widened after each
update, from P to (P^-1 - L'L / gamma^2)^-1. It exists as long as that is positive definite.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array, real_number
from .._core import StepFailure
from .._records import Record
from ..filtering import Result
from ..filtering.base import Filter
from ..filtering.smoothing import Smoothing
from ..model import Model, compiled
from .gain_filter import GainEngine, GainResult, output_matrix


class HInfinityFilter(Filter[GainResult, GainResult], tag="HInfinityFilter"):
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

    def __init__(self, model: Model, gamma: float, *, L: ArrayLike | None = None) -> None:
        output = output_matrix(L, compiled(model).layout.n_states)
        if not (isinstance(gamma, float) and gamma == math.inf):
            gamma = real_number("gamma", gamma, 0, exclusive=True)
        make = partial(HInfinityEngine, model, type(self).__name__, output, gamma=gamma)
        super().__init__(make, {"model": model, "gamma": gamma, "L": output})
        self._model = model

    @property
    def model(self) -> Model:
        return self._model


class HInfinityEngine(GainEngine):
    result_type = GainResult

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        if failure.args[0] != "infeasible":
            return super().explain(failure, row, stage)
        return (
            f"no filter can keep the bound gamma={self.gamma:g}, as this row needs more than "
            f"{float(failure.args[1]):.4g}; raise gamma, narrow the prior, or bound less with L"
        )

    def smooth(self, task: Smoothing) -> Result:
        raise ValueError(
            "an H-infinity filter has no smoother of its own: given the whole series, the Kalman "
            "smoother already has the least bound. Use KalmanFilter(model).smooth"
        )

    def restore(self, state: Record) -> None:
        if "factors" in state:
            # Version 0.1 saved square factors, as they are in a row that has observed nothing.
            blank = {name: np.zeros_like(array) for name, array in self.snapshot().items()}
            factors, n = real_array("factors", state["factors"]), self.layout.n_states
            if factors.shape != (2, n, n):
                raise ValueError("the saved factors do not fit the model")
            blank["errors"][:, :, :n] = factors
            state = blank | state
        super().restore(state)
