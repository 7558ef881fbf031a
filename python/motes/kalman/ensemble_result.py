"""What an ensemble filter returns, which at large sizes has variances in place of covariances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats
from ..filtering.forecast import Forecast
from ..filtering.result import Result

#: A result keeps the covariances of at most so many states, or observed values.
WIDEST = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleResult(Result):
    """A `Result` whose `cov` is None beyond 100 states; `std` and `interval` serve at any size.

    Attributes:
        variances: (T, n), the diagonal of the members' covariance.
        predicted_observations, innovations: (T, m), as in `KalmanResult`.
        innovation_variances: (T, m), of the prediction, measurement noise included.
        innovation_cov: (T, m, m), or None beyond 100 observed values.
        nis: (T,), as in `KalmanResult`. With localization it is the sum of each value's own.
    """

    cov: Floats = None  # type: ignore[assignment]
    variances: Floats
    predicted_observations: Floats
    innovations: Floats
    innovation_variances: Floats
    innovation_cov: Floats | None = None
    nis: Floats

    @property
    def std(self) -> Floats:
        """The standard deviations, (T, n)."""
        return np.sqrt(self.variances)

    def nees(self, truth: ArrayLike) -> Floats:
        """As `Result.nees`; ValueError if `cov` was not kept."""
        if self.cov is None:
            raise ValueError(
                f"nees needs cov, which is not kept beyond {WIDEST} states; "
                "compare errors(truth) with std"
            )
        return super().nees(truth)

    def _frame_columns(self) -> list[tuple[str, Any]]:
        repeated = {f"variances_{index}" for index in range(len(self.names))} - {*self.names}
        return [pair for pair in super()._frame_columns() if pair[0] not in repeated]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleForecast(Forecast):
    """A `Forecast` whose `cov` and `observation_cov` are None beyond 100 components.

    Attributes:
        variances, observation_variances: (S, n) and (S, m), their diagonals.
    """

    variances: Floats
    observation_variances: Floats

    @property
    def std(self) -> Floats:
        """The standard deviations, (S, n)."""
        return np.sqrt(self.variances)

    @property
    def observation_std(self) -> Floats:
        """(S, m)."""
        return np.sqrt(self.observation_variances)
