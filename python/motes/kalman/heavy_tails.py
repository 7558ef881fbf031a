"""The forecast of a filter whose measurement noise is Student's t."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .._arguments import Floats
from ..errors import warn
from ..filtering.forecast import Forecast
from ..filtering.result import gaussian_interval, standard_deviations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeavyTailedForecast(Forecast):
    """A `Forecast` whose observations are a Gaussian plus Student's t."""

    _df: float
    #: (S, m) each: the Gaussian's standard deviation, and the scale of the t.
    _spread: Floats
    _scale: Floats

    def observation_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The two parts' own half-widths, added in squares. This loads scipy."""
        from scipy.special import stdtrit

        gaussian = gaussian_interval(0 * self._spread, self._spread, level)[1]
        reach = np.hypot(gaussian, stdtrit(self._df, 0.5 + level / 2) * self._scale)
        return self.observation_mean - reach, self.observation_mean + reach


def beyond_scale(df: float) -> float:
    """The variance of Student's t, less its scale of 1; 0 where it has none."""
    return 2 / (df - 2) if df > 2 else 0.0


def with_heavy_tails(ahead: Forecast, scales: Floats, df: float) -> HeavyTailedForecast:
    """`scales` (S, m, m) is the part of `observation_cov` that is not a variance but a scale."""
    if df <= 2:
        warn(
            f"with df={df:g} the observations have no variance, so a forecast's observation_cov "
            "holds their scale in its place; use observation_interval"
        )
    parts = {field.name: getattr(ahead, field.name) for field in fields(ahead)}
    parts["observation_cov"] = ahead.observation_cov + beyond_scale(df) * scales
    spread = standard_deviations(np.maximum(ahead.observation_cov - scales, 0))
    return HeavyTailedForecast(**parts, _df=df, _spread=spread, _scale=standard_deviations(scales))
