"""What `compare` returns when it is given data."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._arguments import Floats, whole_number
from ..batch.execution import derived_seed, fresh, seed_of
from ..batch.series import Series
from ..filtering import Filter, Forecast, Result, driver_of
from ..filtering.signal import Signal
from ..fitting.ready import AVERAGE, MOTIONS
from ..forecasting import Findings
from ..forecasting.result import floored
from .data import DataCriteria, counted
from .prediction import Predictions
from .ranking import Ranked, Ranking, plain
from .refitting import Refits
from .scoring import blend

#: The candidates in the printed table.
_MOST_SHOWN = 6
#: Each column of that table: its heading, the entry's field, and what it means.
_COLUMNS = (
    ("score", "score", "what the order is by, with each series in units of its typical change"),
    ("CRPS", "crps", "the typical miss, judging the interval too"),
    ("RMSE", "forecast_rmse", "the typical miss of the forecast's centre"),
    ("vs naive", "theil_u", "that over the miss of repeating the last value"),
    ("inside", "coverage", "the values in their 95% intervals"),
    ("log-lik.", "log_likelihood", "higher is better"),
    ("tied", "tied", "none beats it by more than chance"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Entry(Ranked):
    """One candidate's record on the held-out rows. A figure that does not exist is None.

    Attributes:
        params: as fitted on the earlier rows, of the first series if they differ; for the
            combination, each member's weight.
        score: what the ranking is by; lower is better. It is the criterion with each column of
            each series in units of its own typical change, or minus the log-likelihood of a row.
        column_rmse: (m,), for each column; NaN for one that is not scored.
        forecast_rmse, forecast_mae, crps: of the forecasts, in the units of the data.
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
    _makers: tuple[Callable[[], Filter], ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Ranking[Entry]):
    """A `ranking` of entries, a `recommendation` with its `reason`, and what was `skipped`.

    `comparison[name]` is an entry, and `best` the recommended one.

    Attributes:
        criterion: by which they are ranked.
        combination: the weighted combination of the forecasts, if there were several.
        baselines: entries for repeating the last value, and the last cycle if there is one.
        horizon: how many rows ahead the held-out rows were forecast.
        findings: for the keys of the longest series, the cycles and breaks of each column.
        data: the criteria on the data.
        rows_fitted, rows_scored: the observed rows before and after the cut, over all series.
    """

    criterion: str
    combination: Entry | None
    data: DataCriteria
    rows_fitted: int
    rows_scored: int
    _many: list[Series]
    # A comparison that an earlier version saved has none of these.
    horizon: int = 1
    baselines: tuple[Entry, ...] = ()
    findings: Mapping[Hashable, tuple[Findings, ...]] | None = None
    _refits: Refits | None = None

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
        """The rows after a series' last, from a fit to all rows, the held-out ones too.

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
            ahead = _combined(np.array(list(weights.values())), parts, angles)
            return self._floored(ahead, list(weights), self._many[self._index(series)].y)
        name, index, refits = self._name(name), self._index(series), self._refits
        if refits and refits.ready.get(name) == AVERAGE:
            return refits.sample.forecast(index, steps, times, inputs)
        filter, found = self._pick(name, series)
        if refits:
            found = refits.sample.many[index]
            if refitted := refits.filter(name, index):
                filter = fresh(refitted, seed=derived_seed(seed_of(refitted), index))
        filter.run(found.y, **found.arguments(filter))
        if times is None and found.times is not None:
            times = found.later_times(steps)
        ahead = filter.forecast(
            steps, times=times, inputs=inputs if driver_of(filter).layout.n_inputs else None
        )
        return self._floored(ahead, [name], found.y)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        columns: Sequence[str] | None = None,
        steps: int | None = None,
    ) -> None:
        """Write one HTML page: the forecast, the recommendation, the table and diagnostics.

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
            "baselines": [entry.to_dict() for entry in self.baselines],
            "horizon": self.horizon,
            "findings": self.found_notes(),
            "data": plain(asdict(self.data)),
            "rows_fitted": self.rows_fitted,
            "rows_scored": self.rows_scored,
        }

    def found_notes(self, columns: Sequence[str] | None = None) -> list[str]:
        """The cycles and the level shifts of `findings`, in sentences that name these `columns`."""
        notes = []
        for key, each in (self.findings or {}).items():
            for index, found in enumerate(each):
                place = [f"series {key}"] * (len(self._many) > 1)
                place += [columns[index] if columns else f"column {index}"] * (len(each) > 1)
                lead = f"In {', '.join(place)}: " if place else ""
                notes += [f"{lead}{it}" for it in (*found.cycles, *found.shifts[-3:])]
        return notes

    def _columns(self) -> list[tuple[str, str, str]]:
        # Without the score, series in different units would make the table look out of order.
        hidden = {"score"} if self.data.columns == self.data.series == 1 else set()
        hidden -= {"score"} if self.criterion == "mae" else set()
        hidden |= set() if self.criterion == "log_likelihood" else {"log_likelihood"}
        return [column for column in _COLUMNS if column[1] not in hidden]

    def _table(self) -> dict[str, str]:
        return {heading: name for heading, name, _ in self._columns()}

    def _entries(self) -> list[Entry]:
        return [*self.ranking, *filter(None, [self.combination]), *self.baselines]

    def _shown(self) -> list[Entry]:
        behind = [entry for entry in self.ranking[_MOST_SHOWN:] if entry is not self.best]
        return [entry for entry in self._entries() if entry not in behind]

    def _legend(self) -> list[str]:
        ahead = "one row" if self.horizon == 1 else f"up to {self.horizon:,} rows"
        more = len(self._entries()) - len(self._shown())
        lead = f"Forecasts of the last {self.rows_scored:,} rows, {ahead} ahead, best first"
        lead += f"; {counted(more, 'more candidate')} did worse." if more else "."
        return ["", " ".join([lead, *(f"{name}: {text}." for name, _, text in self._columns())])]

    def _notes(self) -> list[str]:
        return [*self.best.notes, *self.found_notes()[:_MOST_SHOWN], *self.data.notes]

    def _skips(self) -> list[str]:
        """That some of the ready models do not suit is no news."""
        ready = self._refits.ready if self._refits and len(self._refits.ready) > _MOST_SHOWN else {}
        lines = [
            f"Skipped {name}: {why}" for name, why in self.skipped.items() if name not in ready
        ]
        unsuited = [name for name in self.skipped if name in ready]
        return lines + [f"Not suited to these data: {', '.join(unsuited)}."] * bool(unsuited)

    def _floored(self, ahead: Forecast, names: Sequence[str], y: Floats) -> Forecast:
        """The user's own model says what can be, and a position may go where it has not been."""
        if not self._refits or self._refits.sample.options.nonnegative is False:
            return ahead
        ready = [self._refits.ready.get(name) for name in names]
        is_free = None in ready or (y.shape[1] > 1 and any(it in MOTIONS for it in ready))
        return ahead if is_free else floored(ahead, y)

    def _name(self, name: str | None) -> str:
        return self.recommendation if name is None else name

    def _index(self, key: Hashable) -> int:
        if key is not None and key not in self.series:
            raise KeyError(f"series is {key!r}, which is not among {self.series}")
        return 0 if key is None else self.series.index(key)

    def _pick(self, name: str | None, key: Hashable) -> tuple[Filter, Series]:
        entry, index = self[self._name(name)], self._index(key)
        if entry is self.combination:
            raise ValueError("the combination has forecasts, but no states")
        if entry._filter is None:
            raise ValueError(f"{name} is a yardstick, and has no filter")
        filter = entry._makers[index]() if entry._makers else entry._filter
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
