"""What `compare` returns when it is given data."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._arguments import Floats, whole_number
from ..batch.execution import derived_seed, fresh, seed_of
from ..batch.series import Series
from ..filtering import Filter, Forecast, Result, driver_of
from ..filtering.signal import Signal
from .data import DataCriteria
from .prediction import Predictions
from .ranking import Ranked, Ranking, plain
from .scoring import blend


@dataclass(frozen=True, eq=False, kw_only=True)
class Entry(Ranked):
    """One candidate's record on the held-out rows. A figure that does not exist is None.

    Attributes:
        params: as fitted on the earlier rows; for the combination, each member's weight.
        score: what the ranking is by; lower is better. It is the criterion with each column in
            units of its own typical change, or minus the log-likelihood of a row.
        column_rmse: (m,), for each column; NaN for one that is not scored.
        forecast_rmse, forecast_mae, crps: of the one-step forecasts, in the units of the data.
        theil_u: the RMSE over that of repeating the last value; below 1 is better than that.
        coverage: the share of values inside their 95% intervals.
        nis: the mean squared error in units of the forecast's variance; 1 is honest.
        calibration_p: of "the forecast distributions are right".
        whiteness_p: of "the errors are uncorrelated".
        predictions: for each series' key, the forecasts themselves.
        autocorrelation: (lags, m), of the standardised errors, from lag 1.
    """

    params: dict[str, Any]
    score: float | None = None
    forecast_rmse: float | None = None
    column_rmse: Floats | None = None
    forecast_mae: float | None = None
    theil_u: float | None = None
    crps: float | None = None
    coverage: float | None = None
    log_likelihood: float | None = None
    nis: float | None = None
    calibration_p: float | None = None
    whiteness_p: float | None = None
    predictions: dict[Hashable, Predictions] = field(repr=False)
    autocorrelation: Floats = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Ranking[Entry]):
    """A `ranking` of entries, a `recommendation` with its `reason`, and what was `skipped`.

    `comparison[name]` is an entry, and `best` the recommended one.

    Attributes:
        criterion: by which they are ranked.
        combination: the weighted combination of the forecasts, if there were several.
        data: the criteria on the data.
        rows_fitted, rows_scored: the observed rows before and after the cut, over all series.
    """

    criterion: str
    combination: Entry | None
    data: DataCriteria
    rows_fitted: int
    rows_scored: int
    _many: list[Series]

    _TABLE: ClassVar[dict[str, str]] = {
        "CRPS": "crps",
        "RMSE": "forecast_rmse",
        "Theil's U": "theil_u",
        "coverage": "coverage",
        "log-lik.": "log_likelihood",
        "NIS": "nis",
        "tied": "tied",
    }

    @property
    def series(self) -> list[Hashable]:
        """The key of each series; `[0]` for a single one."""
        return [series.key for series in self._many]

    def estimates(
        self, name: str | None = None, *, series: Hashable = None, smooth: bool = False
    ) -> Result:
        """A candidate's states over a whole series: by default the best's, on the first."""
        filter, found = self._pick(name, series)
        verb = filter.smooth if smooth else filter.run
        result: Result = verb(found.y, **found.arguments(filter))
        return result

    def signal(
        self, name: str | None = None, *, series: Hashable = None, smooth: bool = False
    ) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, each (T, m), of the data without their noise.

        They are `estimates` seen through the observation, which is linearised if it has to be.
        """
        filter, found = self._pick(name, series)
        result = self.estimates(name, series=series, smooth=smooth)
        return Signal(filter)(result.mean, result.cov, found.rows(driver_of(filter).layout)[0])

    def forecast(
        self,
        steps: int,
        name: str | None = None,
        *,
        series: Hashable = None,
        times: Any = None,
        inputs: Any = None,
    ) -> Forecast:
        """The rows after a series' last.

        Without `times` they follow at its typical step, or by the calendar if it is monthly.
        The name "combination" gives the weighted forecast, which has observations and no states.
        """
        steps = whole_number("steps", steps, 1)
        if name == "combination":
            weights = self[name].params
            parts = [
                self.forecast(steps, n, series=series, times=times, inputs=inputs) for n in weights
            ]
            angles = driver_of(self[next(iter(weights))].filter).layout.observed_angles
            return _combined(np.array(list(weights.values())), parts, angles)
        filter, found = self._pick(name, series)
        filter.run(found.y, **found.arguments(filter))
        if times is None and found.times is not None:
            times = found.later_times(steps)
        return filter.forecast(
            steps, times=times, inputs=inputs if driver_of(filter).layout.n_inputs else None
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        columns: Sequence[str] | None = None,
        steps: int | None = None,
    ) -> None:
        """Write one HTML page: the recommendation, the table, estimates, a forecast, diagnostics.

        `title` names the data and `columns` those of `y`; `steps` is how many rows to forecast.

        >>> compare(None, y).report("nile.html", title="the Nile", columns=["flow"])
        """
        from .report import Setting, write_report

        steps = None if steps is None else whole_number("steps", steps, 1)
        write_report(self, path, Setting(title=title, columns=columns), steps)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "criterion": self.criterion,
            "combination": self.combination and self.combination.to_dict(),
            "data": plain(asdict(self.data)),
            "rows_fitted": self.rows_fitted,
            "rows_scored": self.rows_scored,
        }

    def _table(self) -> dict[str, str]:
        # Without it, columns in different units would make the table look out of order.
        scaled = self.data.columns > 1 or self.criterion == "mae"
        return ({"score": "score"} if scaled else {}) | self._TABLE

    def _entries(self) -> list[Entry]:
        return self.ranking + ([self.combination] if self.combination else [])

    def _notes(self) -> list[str]:
        return [*self.best.notes, *self.data.notes]

    def _pick(self, name: str | None, key: Hashable) -> tuple[Filter, Series]:
        filter = self[self.recommendation if name is None else name]._filter
        if filter is None:
            raise ValueError("the combination has forecasts, but no states")
        if key is not None and key not in self.series:
            raise KeyError(f"series is {key!r}, which is not among {self.series}")
        index = 0 if key is None else self.series.index(key)
        return fresh(filter, seed=derived_seed(seed_of(filter), index)), self._many[index]


def _combined(weights: Floats, parts: list[Forecast], angles: tuple[int, ...]) -> Forecast:
    """The means, the standard deviations and the correlations are each averaged."""
    std, steps = blend(weights, [part.observation_std for part in parts]), len(parts[0])
    correlation = np.zeros_like(parts[0].observation_cov)
    for weight, part in zip(weights, parts, strict=True):
        own = np.where(part.observation_std > 0, part.observation_std, 1.0)
        correlation += weight * part.observation_cov / (own[:, :, None] * own[:, None, :])
    return Forecast(
        mean=np.empty((steps, 0)),
        cov=np.empty((steps, 0, 0)),
        times=parts[0].times,
        names=(),
        observation_mean=blend(weights, [part.observation_mean for part in parts], angles),
        observation_cov=correlation * std[:, :, None] * std[:, None, :],
    )
