"""`RobustKalmanFilter`: the best linear filter under multiplicative noise, and its minimax form.

Tolubko et al. pose the problem and give no algorithm; these are this library's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array, whole_number
from .._core import StepFailure
from ..errors import warn
from ..filtering import Result
from ..filtering.base import Filter
from ..filtering.engine import Columns, Watch
from ..filtering.smoothing import Smoothing
from ..model import Model
from ..model.clock import Clock
from ..model.rows import blank_rows
from .gain_filter import GainEngine, GainResult, output_matrix
from .multiplicative import MultiplicativeNoiseModel

#: The stability test takes the eigenvalues of an n^2 x n^2 matrix, so it is automatic up to this n.
_LARGEST_TESTED = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustResult(GainResult):
    """A `Result` whose `cov` and likelihood are those of each row's worst vertex.

    The noise is not Gaussian, so the likelihood is only that of a Gaussian with the right variance.

    Attributes:
        gain: (T, n, m). The update added `gain @ innovation` to the predicted state.
        predictor_gain: (T, n, m). Row k's predicted state is A times row k - 1's, plus this times
            row k - 1's innovation. It is 0 at row 0.
        mean_square_errors: (T, p), of `L @ mean`, for each vertex of `P0`.
        predicted_observations, innovations, innovation_cov, nis: as in `KalmanResult`.
    """

    predictor_gain: Floats
    mean_square_errors: Floats

    @property
    def bound(self) -> Floats:
        """(T,): the largest mean square error of `L @ mean` for any `P0` in the polytope."""
        return np.asarray(self.mean_square_errors.max(axis=1))


class RobustKalmanFilter(Filter[RobustResult, RobustResult], tag="RobustKalmanFilter"):
    """The linear filter of least mean square error for a `MultiplicativeNoiseModel`.

    If the model's `P0` is a polytope, each row's gains make that row's worst case least. On a
    linear `Model` it is the Kalman filter. If one row has several updates, only the last shares its
    noise with the next step.

    Args:
        L: (any, n); `L @ state` is what the worst case is measured on. By default, the whole state.
        horizon: make the worst case of the errors summed over this many rows least instead, by
            designing for the least favorable `P0` (optimal initialization).
        vertex_weights: (p,); design for this mixture of the vertices instead.

    >>> result = RobustKalmanFilter(model, L=[1, 0]).run(y)
    >>> result.mean, result.bound
    """

    def __init__(
        self,
        model: MultiplicativeNoiseModel | Model,
        *,
        L: ArrayLike | None = None,
        horizon: int | None = None,
        vertex_weights: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, MultiplicativeNoiseModel | Model):
            raise TypeError(
                f"model must be a MultiplicativeNoiseModel or a linear motes.Model, not {model!r}"
            )
        output, count = output_matrix(L, model.n_states), _n_vertices(model)
        make = partial(RobustEngine, model, type(self).__name__, output)
        weights = np.ones(1) if count == 1 else None
        if horizon is not None and vertex_weights is not None:
            raise ValueError("horizon chooses the vertex_weights, so give only one of them")
        if vertex_weights is not None:
            weights = _checked_weights(vertex_weights, count)
        if horizon is not None and whole_number("horizon", horizon, 1) and count > 1:
            weights = make(None).best_start(int(horizon))
        settings = {"model": model, "L": output, "vertex_weights": weights}
        super().__init__(partial(make, weights), settings)
        self._model, self._weights = model, weights

    @property
    def model(self) -> MultiplicativeNoiseModel | Model:
        return self._model

    @property
    def vertex_weights(self) -> Floats | None:
        """The mixture of the vertices that it is designed for; None if each row has its own."""
        return None if self._weights is None else self._weights.copy()


class RobustEngine(GainEngine):
    result_type = RobustResult

    def __init__(
        self,
        model: MultiplicativeNoiseModel | Model,
        name: str,
        output: Floats,
        weights: Floats | None,
    ) -> None:
        super().__init__(model, name, output, weights=weights)
        self._model = model

    def best_start(self, horizon: int) -> Floats:
        """The least favorable mixture of the vertices, for the errors summed over so many rows."""
        rows, _ = blank_rows(self.layout, Clock(), horizon, None, None)
        try:
            return np.array(self.native.best_mixture(np.nan_to_num(rows)))
        except StepFailure as failure:
            raise ValueError(f"horizon={horizon} is too long: {failure.args[-1]}") from None

    def watches(self) -> list[Watch]:
        model = self._model
        if isinstance(model, Model) or not model._scales or model._varies("A"):
            return super().watches()
        return [*super().watches(), *[_StabilityWatch(model)] * (model.n_states <= _LARGEST_TESTED)]

    def smooth(self, task: Smoothing) -> Result:
        if _n_vertices(self._model) > 1:
            raise ValueError(
                "smoothing needs one P0, as a minimax filter's errors are correlated with its "
                "earlier innovations; use run, or give the model one mixture of its vertices"
            )
        result: Result = task.forward()
        task.backward()
        return result


class _StabilityWatch(Watch):
    def __init__(self, model: MultiplicativeNoiseModel) -> None:
        self._model = model

    def review(self, columns: Columns, first_row: int) -> bool:
        if not first_row and (radius := self._model.spectral_radius) >= 1:
            warn(
                f"the model is not mean-square stable (spectral radius {radius:.4g}), "
                "so its noise can grow without bound and the gains may decay to zero"
            )
        return False


def _n_vertices(model: MultiplicativeNoiseModel | Model) -> int:
    return 1 if isinstance(model, Model) else model.n_vertices


def _checked_weights(given: ArrayLike, count: int) -> Floats:
    weights = real_array("vertex_weights", given).copy()
    if weights.shape != (count,) or not ((weights >= 0).all() and abs(weights.sum() - 1) < 1e-6):
        raise ValueError(
            f"vertex_weights is {weights.tolist()}; {count} shares that sum to 1 are needed, "
            "one for each vertex of P0"
        )
    return weights
