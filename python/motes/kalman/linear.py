"""`KalmanFilter`: the exact filter of a linear Gaussian model."""

from __future__ import annotations

from typing import Any

from ..filtering.base import exclusive
from ..model import Model, compiled
from .base import GaussianFilter
from .rules import Taylor
from .steady import SteadyState, steady_state


class KalmanFilter(GaussianFilter, tag="KalmanFilter"):
    """The Kalman filter and the Rauch-Tung-Striebel smoother, in square-root form.

    Args:
        model: any `Model` that is linear and Gaussian, however it was written.
        gate: a probability such as 0.999. A row whose NIS lies beyond it is left out, as if it
            were missing, and marked in `result.outliers`.
        df: take the observation's noise as Student's t with these degrees of freedom, and the
            model's covariance as its scale, so that an outlier counts for less. 4 is common.
        patience: after this many outliers on end, the filter doubts itself instead of the data.
            It then gives every row the plain update, until one is no outlier.

    >>> result = KalmanFilter(LinearModel(F=1, H=1, Q=0.1, R=1, x0=0, P0=10)).smooth(y)
    """

    def __init__(
        self,
        model: Model,
        *,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
    ) -> None:
        if not compiled(model).is_linear:
            laws = compiled(model).laws
            roles = [law.role for law in laws if not law.is_linear_gaussian(laws[0].size)]
            raise ValueError(
                f"KalmanFilter needs a linear Gaussian model, but its {' and '.join(roles)} "
                f"{'are' if len(roles) > 1 else 'is'} not. "
                "Use ExtendedKalmanFilter, UnscentedKalmanFilter or ParticleFilter"
            )
        super().__init__(model, Taylor(), gate, df, patience)

    @exclusive
    def steady_state(self, *, dt: Any = 1.0) -> SteadyState:
        """The gain and covariances that the filter settles to, on complete rows `dt` apart.

        The model's matrices may depend on `step.dt`, but on nothing else. This loads scipy.

        >>> KalmanFilter(LinearModel(F=1, H=1, Q=1, R=2, x0=0, P0=1)).steady_state().gain
        array([[0.5]])
        """
        self._driver.layout.refuse_previous("steady_state")
        return steady_state(compiled(self._model), dt)
