"""What goes on the page. The template escapes all of it."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from ..._core import __version__
from ..._files import replacing
from ...batch.series import Series
from ...errors import FilterError, collecting_warnings
from ...filtering import driver_of
from ...filtering.signal import Signal
from ..ranking import plain, readable
from . import figures

if TYPE_CHECKING:
    from ..comparison import Comparison

#: A page stays readable, and quick to make, with no more than these drawn.
_MOST_SERIES, _MOST_COLUMNS, _MOST_STATES = 3, 4, 4

#: Each column of the table: its heading, the entry's field, and what it means.
_FIGURES = (
    ("Score", "score", "what the order is by: each column counts in units of its typical change"),
    ("CRPS", "crps", "the typical miss of the whole forecast distribution; lower is better"),
    ("RMSE", "forecast_rmse", "the root mean squared miss of the forecast's mean"),
    ("MAE", "forecast_mae", "the mean absolute miss"),
    ("Theil's U", "theil_u", "the RMSE over that of repeating the last value; below 1 beats that"),
    ("Coverage", "coverage", "the share of values inside their 95% intervals"),
    ("NIS", "nis", "the squared miss over the forecast's own variance; 1 is honest"),
    ("Log-likelihood", "log_likelihood", "of the scored rows; higher is better"),
    ("Seconds", "seconds", "to fit and to run; it has no say in the ranking"),
)


@dataclass(frozen=True)
class Setting:
    """What the page needs to know of the data beyond their numbers.

    Attributes:
        unit: what the models count time in.
        position: whether the first two columns are east and north.
        notes: on how the data were read.
        doubts: those of the notes that belong beside the recommendation.
        axis: from a series' key and some of its times to the values to draw them at.
        future: from a series' key and a count to the times of that many more rows.
    """

    title: str | None = None
    columns: Sequence[str] | None = None
    time: str = "time"
    unit: str | None = None
    group: str = "series"
    position: bool = False
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    axis: Callable[[Hashable, Any], Any] = lambda key, times: times
    future: Callable[[Hashable, int], Any] = lambda key, count: None


def write_report(
    comparison: Comparison, path: str | os.PathLike[str], setting: Setting, steps: int | None
) -> None:
    """`steps` is the number of rows to forecast; by default a tenth of a series, from 5 to 50."""
    width = comparison.data.columns
    names = setting.columns or (["y"] if width == 1 else [f"y[{i}]" for i in range(width)])
    if isinstance(names, str) or len(names) != width:
        raise ValueError(f"columns is {names!r}; a list of {width} names is needed")
    longest = sorted(comparison._many, key=len, reverse=True)[:_MOST_SERIES]
    with collecting_warnings() as doubts:
        drawn = [_series(comparison, series, names, setting, steps) for series in longest]
    best = comparison.best
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(
        comparison=comparison,
        best=best,
        cautions=list(dict.fromkeys([*setting.doubts, *best.notes, *doubts])),
        setting=setting,
        names=names,
        table=_FIGURES["score" not in comparison._table().values() :],
        entries=comparison._entries(),
        drawn=drawn,
        diagnostics=_diagnostics(comparison, names),
        most_columns=_MOST_COLUMNS,
        version=__version__,
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _series(
    comparison: Comparison,
    series: Series,
    names: Sequence[str],
    setting: Setting,
    steps: int | None,
) -> dict[str, Any]:
    key, best = series.key, comparison.best
    columns = list(enumerate(names[:_MOST_COLUMNS]))
    x = setting.axis(key, series.t if series.times is None else series.times)
    scored = best.predictions[key].rows.tolist() if key in best.predictions else []
    cut = x[scored[0]] if scored else None
    result = comparison.estimates(series=key)
    part: dict[str, Any] = {"key": key, "rows": len(series), "track": None, "no_forecast": None}
    part |= {"estimates": [], "forecasts": [], "states": [], "n_states": len(result.names)}
    signal = None
    with suppress(ValueError):
        tracker = best.filter
        signal = Signal(tracker)(result.mean, result.cov, series.rows(driver_of(tracker).layout)[0])
    for index, name in columns:
        band = None if signal is None else (signal[0][:, index], signal[1][:, index])
        part["estimates"].append((name, figures.estimate(x, series.y[:, index], band, cut)))
    if setting.position and signal is not None:
        part["track"] = figures.track(series.y, signal[0])
    for index, name in enumerate(result.names[:_MOST_STATES]):
        band = result.mean[:, index], result.std[:, index]
        # A state that is measured directly has been drawn already.
        if signal is None or not any(np.allclose(band[0], own) for own in signal[0].T):
            part["states"].append((name, figures.estimate(x, None, band, cut)))
    part["steps"] = steps = steps or min(max(len(series) // 10, 5), 50)
    if driver_of(best.filter).layout.n_inputs:
        return part | {"no_forecast": "the model needs inputs, and those to come are not known"}
    try:
        ahead = comparison.forecast(steps, series=key, times=setting.future(key, steps))
    except (ValueError, FilterError) as error:
        return part | {"no_forecast": str(error)}
    later, recent = setting.axis(key, ahead.times), slice(-4 * max(steps, 10), None)
    lower, upper = ahead.observation_interval()
    for index, name in columns:
        ends = ahead.observation_mean[:, index], lower[:, index], upper[:, index]
        picture = figures.forecast(x[recent], series.y[recent, index], later, *ends)
        part["forecasts"].append(
            (name, picture, [_interval(*(e[row] for e in ends)) for row in (0, -1)])
        )
    return part


def _diagnostics(comparison: Comparison, names: Sequence[str]) -> list[dict[str, Any]]:
    best, found = comparison.best, []
    for index, name in enumerate(names[:_MOST_COLUMNS]):
        errors, std, pit = (
            np.concatenate([getattr(part, field)[:, index] for part in best.predictions.values()])
            for field in ("errors", "std", "pit")
        )
        if (known := np.isfinite(errors) & (std > 0) & np.isfinite(pit)).any():
            lags = best.autocorrelation[:, index]
            pictures = {
                "errors": figures.errors(errors[known] / std[known]),
                "pit": figures.calibration(pit[known]),
                "lags": figures.autocorrelation(lags, int(known.sum())) if len(lags) else None,
            }
            found.append({"name": name, **pictures})
    return found


def _figure(value: Any, field: str = "") -> str:
    if isinstance(value, np.ndarray | list | tuple):
        # Not as one array: each column may have its own number of coefficients.
        items = plain(value)
        if not isinstance(items, list):
            return _figure(items)
        return ", ".join(f"[{_figure(i)}]" if isinstance(i, list) else _figure(i) for i in items)
    if value is None or (isinstance(value, float) and not np.isfinite(value)):
        return "\u2013"
    if not isinstance(value, float):
        return str(value)
    if field in ("coverage", "seconds"):
        return f"{value:.0%}" if field == "coverage" else f"{value:.2f}"
    if field == "p":
        return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
    return readable(value)


def _interval(mean: float, lower: float, upper: float) -> str:
    """To the decimal place that gives the interval's width three digits."""
    form = ".6g"
    if 1e-9 < upper - lower < 1e12:
        form = f"z,.{max(0, 2 - int(np.floor(np.log10(upper - lower))))}f"
    return f"{mean:{form}} ({lower:{form}} to {upper:{form}})"
