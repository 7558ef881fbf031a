"""The warning that the weights have collapsed onto one particle."""

from __future__ import annotations

from ..errors import warn
from ..filtering.engine import Columns, Watch

SHARP_ADVICE = (
    "Try more particles; if the measurements are sharp, a proposal, AuxiliaryParticleFilter or "
    "UnscentedParticleFilter; if that row is an outlier, StudentT noise"
)
GAUSSIAN_ADVICE = (
    "The Kalman update missed the posterior. Try more particles, a larger defensive_share, or "
    "ParticleFilter, which can follow several peaks"
)
RESAMPLING_ADVICE = "Try a threshold above 0, so that the filter resamples, or more particles"


class CollapseWatch(Watch):
    """Warns at most once."""

    def __init__(self, n_particles: int, advice: str) -> None:
        self._n_particles, self._advice = n_particles, advice
        # Below 2 the cloud has no spread to speak of. Of a handful of particles, that is no news.
        self._least = min(2.0, 0.1 * n_particles)

    def review(self, columns: Columns, first_row: int) -> bool:
        ess = columns["ess"]
        if not len(collapsed := (ess < self._least).nonzero()[0]):
            return True
        first, later = collapsed[0], len(collapsed) - 1
        again = f" (and at {later:,} later row{'s' * (later > 1)})" if later else ""
        warn(
            f"the weights collapsed at row {first_row + first}{again}: the effective sample size "
            f"is {ess[first]:.2f} of {self._n_particles:,} particles, so the covariance and the "
            f"log-likelihood are not to be trusted. {self._advice}"
        )
        return False
