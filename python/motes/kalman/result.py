"""What a filter of the Kalman family returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..filtering.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KalmanResult(Result):
    """A `Result`, and how each row compared with its prediction from the rows before it.

    Attributes:
        predicted_observations: (T, m). Where a value is missing and the model cannot compute it
            either, as from a NaN input, it is NaN, and so is its part of `innovation_cov`.
        innovations: (T, m), observed minus predicted, with angles wrapped; NaN where missing.
        innovation_cov: (T, m, m), the covariance of the prediction, measurement noise included.
        nis: (T,), the normalised innovation squared; NaN where the whole row is missing. If the
            model is right, it averages the number of values observed.
        outliers: (T,), the rows that `gate` left out. With `df` alone, those that
            were weighed down and lie beyond a gate of 0.999.
    """

    predicted_observations: Floats
    innovations: Floats
    innovation_cov: Floats
    nis: Floats
    outliers: NDArray[np.bool_]

    def _summary(self) -> list[str]:
        count = int(self.outliers.sum())
        return [*super()._summary(), *[f"{count:,} outlier{'s' * (count > 1)}"] * (count > 0)]
