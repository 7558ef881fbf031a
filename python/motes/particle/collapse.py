"""The warning that the weights have collapsed onto one particle."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..errors import warn

SHARP_ADVICE = (
    "Try more particles; if the measurements are sharp, a proposal, AuxiliaryParticleFilter or "
    "UnscentedParticleFilter; if that row is an outlier, StudentT noise"
)
GAUSSIAN_ADVICE = (
    "The Kalman update missed the posterior. Try more particles, a larger defensive_share, or "
    "ParticleFilter, which can follow several peaks"
)
RESAMPLING_ADVICE = "Try a threshold above 0, so that the filter resamples, or more particles"


class CollapseWatch:
    """Warns at most once. A filter takes a new one whenever it starts from the prior."""

    def __init__(self, advice: str) -> None:
        self._advice = advice
        self._warned = False

    def look_at_row(self, ess: float, n_particles: int, row: int) -> None:
        if not self._warned and ess < _least_ess(n_particles):
            self.look_at_rows(np.array([ess]), n_particles, row)

    def look_at_rows(self, ess: Floats, n_particles: int, first_row: int) -> None:
        collapsed = np.flatnonzero(ess < _least_ess(n_particles))
        if self._warned or not len(collapsed):
            return
        self._warned = True
        first, later = collapsed[0], len(collapsed) - 1
        again = f" (and at {later:,} later row{'s' * (later > 1)})" if later else ""
        warn(
            f"the weights collapsed at row {first_row + first}{again}: the effective sample size "
            f"is {ess[first]:.2f} of {n_particles:,} particles, so the covariance and the "
            f"log-likelihood are not to be trusted. {self._advice}"
        )


def _least_ess(n_particles: int) -> float:
    # Below 2 the cloud has no spread to speak of. Of a handful of particles, that is no news.
    return min(2.0, 0.1 * n_particles)
