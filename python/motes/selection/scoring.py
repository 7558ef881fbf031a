"""From forecasts of the held-out rows to the figures in a ranking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.series import Series
from ..forecasting.members import origin_of_each
from .baselines import repeated
from .data import varies
from .prediction import Predictions, gaussian, joined, wrapped
from .statistics import combining_weights, uniform_p, whiteness

MEASURES = {"crps": "CRPS", "rmse": "RMSE", "mae": "MAE", "log_likelihood": "likelihood"}
CRITERIA = tuple(MEASURES)

#: The first observed rows of a series are never scored: a vague prior cannot forecast them.
_SETTLING = 5
_FEWEST_SCORED = 4
_LAGS = 10


class Holdout:
    """Each series cut in two: the rows for fitting, and the later rows for scoring.

    Attributes:
        splits: for each series, its first held-out row.
        firsts: for each series, the first of the rows before the split that weigh the combination.
        fitting: the series up to their splits.
    """

    def __init__(
        self,
        many: Sequence[Series],
        share: float,
        angles: Sequence[int],
        measured: bool,
        horizon: int,
    ) -> None:
        """`measured` says that some candidate takes each column's scale from the fitting rows."""
        self.many, self.angles, self.horizon = many, tuple(angles), horizon
        self.splits, self.firsts = [], []
        self.rows_fitted = self.rows_scored = 0
        for series in many:
            seen = [*series.seen.tolist(), len(series)]
            count = len(seen) - 1
            kept = min(count, max(_SETTLING, count - round(share * count)))
            self.splits.append(seen[kept])
            self.firsts.append(seen[min(kept, max(_SETTLING, kept // 2, 2 * kept - count))])
            self.rows_fitted += kept
            self.rows_scored += count - kept
        if self.rows_scored < _FEWEST_SCORED:
            raise ValueError(
                f"y has too few rows to compare on: of {self.rows_fitted + self.rows_scored} "
                f"observed rows, holdout={share:g} leaves {self.rows_scored} to score, and "
                f"at least {_FEWEST_SCORED} are needed"
            )
        self.fitting = [series.head(split) for series, split in zip(many, self.splits, strict=True)]
        self._columns = varies(many)
        if not self._columns.any():
            raise ValueError("y never changes, so there is nothing to forecast")
        self.notes = []
        if measured and (early := varies(self.fitting)).any():
            self.notes = [
                f"Column {index} (counting from 0) does not change until the held-out rows, so its "
                "noise could not be measured, and it is not scored."
                for index in np.flatnonzero(self._columns & ~early)
            ]
            self._columns = early
        self._naive = joined(self.baseline()).errors
        # Each column of each series counts in units of its own typical change.
        self._scales, scored = [], []
        for series, head in zip(many, self.fitting, strict=True):
            early, whole = (
                np.array([_mean_size(column) for column in self._changes(part.y).T])
                for part in (head, series)
            )
            self._scales.append(np.where(early > 0, early, np.where(whole > 0, whole, 1.0)))
            # A series that has been flat shows no noise, by which to forecast it.
            counts = self._columns & (early > 0) if measured else self._columns
            scored.append(~np.isnan(series.y[len(head) :]) & counts)
        self._scored = np.concatenate(scored)
        self._units = np.repeat(self._scales, list(map(len, scored)), axis=0)
        self.values_scored = int(self._scored.sum())
        if (count := self._scored.any(axis=1).sum()) < _FEWEST_SCORED:
            raise ValueError(
                f"y has {count} held-out rows with a value in a column that changes; at least "
                f"{_FEWEST_SCORED} are needed"
            )

    def baseline(self, cycles: Sequence[tuple[Floats, int]] | None = None) -> list[Predictions]:
        """Repeating the last value, or the last cycle, given each series' positions and period."""
        parts = []
        for index, (series, at) in enumerate(zip(self.many, self.splits, strict=True)):
            cycle, rows = cycles[index] if cycles else (None, 0), np.arange(at, len(series))
            guesses, reach = repeated(series.y[:at], np.arange(1, at), *cycle)
            misses = wrapped(series.y[1:at] - guesses, self.angles) / np.sqrt(reach)
            unit = np.array([_root_mean_square(own[min(cycle[1], at // 2) :]) for own in misses.T])
            guesses, reach = repeated(
                series.y, origin_of_each(at, len(series), self.horizon), *cycle
            )
            errors = wrapped(series.y[at:] - guesses, self.angles)
            parts.append(self._gaussian(series, rows, errors, unit * np.sqrt(reach)))
        return parts

    def held_out(self, parts: Sequence[Predictions]) -> list[Predictions]:
        return [part._where(part.rows >= at) for part, at in zip(parts, self.splits, strict=True)]

    def losses(self, parts: Sequence[Predictions], criterion: str) -> Floats:
        """One for each scored row; NaN if there was no forecast."""
        whole, rows = joined(parts), self._scored.any(axis=1)
        if criterion == "log_likelihood":
            return np.asarray(-whole.log_likelihoods[rows])
        cells = (whole.crps if criterion == "crps" else np.abs(whole.errors)) / self._units
        cells = np.where(self._scored, cells ** (2 if criterion == "rmse" else 1), 0.0)
        return np.asarray(cells.sum(axis=1)[rows])

    def score(self, losses: Floats, criterion: str) -> float | None:
        """What `losses` come to for each value; for the likelihood, for each row."""
        mean = losses.mean() if criterion == "log_likelihood" else losses.sum() / self.values_scored
        return None if not np.isfinite(mean) else float(mean**0.5 if criterion == "rmse" else mean)

    def figures(self, parts: Sequence[Predictions]) -> dict[str, Any]:
        """The fields of an `Entry` that its held-out forecasts decide."""
        whole, scored = joined(parts), self._scored
        figures: dict[str, Any] = {"log_likelihood": whole.log_likelihoods.sum()}
        errors, pit = whole.errors[scored], whole.pit[scored]
        columns = np.flatnonzero(scored.any(axis=0))
        lags = max(1, min(_LAGS, self.rows_scored // 5))
        autocorrelation = np.zeros((lags, scored.shape[1]))
        column_rmse = None
        if np.isfinite(errors).all():
            column_rmse = np.full(scored.shape[1], np.nan)
            column_rmse[columns] = [_root_mean_square(whole.errors[:, i]) for i in columns]
            with np.errstate(divide="ignore", invalid="ignore"):
                standard = [np.where(p.errors == 0, 0.0, p.errors / p.std) for p in parts]
            white = []
            for index in columns:
                autocorrelation[:, index], p = whiteness([z[:, index] for z in standard], lags)
                white += [] if p is None else [p]
            figures |= {
                "forecast_rmse": _root_mean_square(errors),
                "forecast_mae": np.abs(errors).mean(),
                "theil_u": self._theil_u(whole.errors),
                "crps": whole.crps[scored].mean(),
                "coverage": (np.abs(pit - 0.5) <= 0.475).mean(),
                "nis": (np.concatenate(standard)[scored] ** 2).mean(),
                # Forecasts that overlap share their errors, however good they are.
                "calibration_p": _least(
                    [uniform_p(whole.pit[scored[:, i], i][:: self.horizon]) for i in columns]
                ),
                "whiteness_p": _least(white if self.horizon == 1 else []),
            }
        known = {name: float(value) for name, value in figures.items() if math.isfinite(value)}
        return known | {"autocorrelation": autocorrelation, "column_rmse": column_rmse}

    def combine(
        self, members: Sequence[Sequence[Predictions]]
    ) -> tuple[Floats, list[Predictions]] | None:
        """Weights from the rows before the splits, and the forecasts that they give after them."""
        earlier = [
            np.concatenate(
                [
                    (part.errors[part.rows < at] / scales)[:, self._columns].ravel()
                    for part, at, scales in zip(parts, self.splits, self._scales, strict=True)
                ]
            )
            for parts in members
        ]
        errors = np.stack(earlier, axis=1)
        errors = errors[np.isfinite(errors).all(axis=1)]
        if len(errors) < _FEWEST_SCORED:
            return None
        weights, combined = combining_weights(errors), []
        for series, *parts in zip(self.many, *map(self.held_out, members), strict=True):
            rows = parts[0].rows
            error = blend(weights, [part.errors for part in parts], self.angles)
            std = blend(weights, [part.std for part in parts])
            combined.append(self._gaussian(series, rows, error, std))
        return weights, combined

    def _theil_u(self, errors: Floats) -> float:
        ratios = []
        scaled = (errors / self._units).T, (self._naive / self._units).T
        for own, naive, scored in zip(*scaled, self._scored.T, strict=True):
            both = scored & ~np.isnan(naive)
            if yardstick := _root_mean_square(naive[both]):
                ratios.append(_root_mean_square(own[both]) / yardstick)
        return _root_mean_square(np.array(ratios)) if ratios else math.nan

    def _changes(self, y: Floats) -> Floats:
        """Of each column from its last observed value."""
        return wrapped(y[1:] - repeated(y, np.arange(1, len(y)))[0], self.angles)

    def _gaussian(self, series: Series, rows: Any, errors: Floats, std: Floats) -> Predictions:
        with np.errstate(divide="ignore", invalid="ignore"):
            cells = -0.5 * (errors / std) ** 2 - np.log(std * math.sqrt(2 * math.pi))
        totals = np.where(np.isnan(errors), 0.0, cells).sum(axis=1)
        return gaussian(rows, series.y[rows], errors, std, totals * (self.horizon == 1 or np.nan))


def blend(weights: Floats, values: Sequence[Floats], angles: Sequence[int] = ()) -> Floats:
    """The weighted mean of (R, m) arrays. Angles are averaged about the heaviest member's."""
    centre = values[int(weights.argmax())]
    offsets = [wrapped(value - centre, angles) for value in values]
    return wrapped(centre + np.tensordot(weights, offsets, 1), angles)


def _mean_size(values: Floats) -> float:
    """One wild value would swell a root mean square, and so take its column's say."""
    known = values[~np.isnan(values)]
    return float(np.abs(known).mean()) if known.size else 0.0


def _root_mean_square(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(known**2))) if known.size else 0.0


def _least(p_values: Sequence[float]) -> float:
    """One p-value for all columns, by Bonferroni's bound."""
    return min(1.0, len(p_values) * min(p_values)) if p_values else math.nan
