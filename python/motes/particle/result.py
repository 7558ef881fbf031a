"""What a particle filter's run returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..filtering.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleResult(Result):
    """A `Result` with the health of the particles.

    Attributes:
        ess: (T,), the effective sample size after each row's update.
        resampled: (T,), whether the step to each row began by resampling.
        skipped: (T,), whether the row was impossible and `on_impossible="skip"` passed it over.
        quantiles: each row's, at the levels given as `quantiles=`; otherwise None.
        n_particles: (T,), the number of particles, which changes only with an adaptive count.
        alarm: (T,), from 0 to 1: how much the rows up to each suggest a jump. None without
            `recovery`.
    """

    ess: Floats
    resampled: NDArray[np.bool_]
    skipped: NDArray[np.bool_]
    quantiles: Floats | None = None
    n_particles: NDArray[np.int64]
    alarm: Floats | None = None

    def _summary(self) -> list[str]:
        lowest = [f"lowest ESS {self.ess.min():,.0f}"] if len(self) else []
        skipped = [f"{self.skipped.sum():,} skipped"] if self.skipped.any() else []
        return [*super()._summary(), *lowest, *skipped]
