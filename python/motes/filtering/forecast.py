"""What a forecast returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._arguments import Floats
from .result import Estimates, gaussian_interval, standard_deviations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Estimates):
    """The states (`mean`, `cov`, `std`, `interval`) and the observations of S rows ahead.

    Attributes:
        observation_mean: (S, m).
        observation_cov: (S, m, m), which includes the measurement noise.
    """

    observation_mean: Floats
    observation_cov: Floats

    @property
    def observation_std(self) -> Floats:
        """(S, m)."""
        return standard_deviations(self.observation_cov)

    def observation_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends, each (S, m), of the observations' central interval."""
        return gaussian_interval(self.observation_mean, self.observation_std, level)

    def _frame_columns(self) -> list[tuple[str, Any]]:
        means = [(f"y{index}", column) for index, column in enumerate(self.observation_mean.T)]
        spreads = [(f"y{index}_std", column) for index, column in enumerate(self.observation_std.T)]
        return [*super()._frame_columns(), *means, *spreads]
