"""What goes on the page. The template escapes all of it."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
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
from ...fitting.averaged import timeline_of
from ...fitting.ready import AVERAGE
from ..ranking import plain, readable
from ..verdict import accuracy
from . import figures
from .outlook import MOST_COLUMNS, Outlook, Setting, shown

if TYPE_CHECKING:
    from ..comparison import Comparison

#: A page stays readable, and quick to make, with no more than these drawn.
MOST_SERIES, _MOST_STATES, _MOST_HELD_OUT = 3, 3, 400

#: Each column of the table: its heading, the entry's field, and what it means.
_FIGURES = (
    ("Score", "score", "what the order is by: each series counts in units of its typical change"),
    ("CRPS", "crps", "the typical miss of the whole forecast distribution; lower is better"),
    ("RMSE", "forecast_rmse", "the root mean squared miss of the forecast's mean"),
    ("MAE", "forecast_mae", "the mean absolute miss"),
    (
        "Against naive",
        "theil_u",
        "Theil's U: the RMSE over that of repeating the last value; below 1 beats that",
    ),
    ("Coverage", "coverage", "the share of values inside their 95% intervals"),
    ("NIS", "nis", "the squared miss over the forecast's own variance; 1 is honest"),
    ("Log-likelihood", "log_likelihood", "of the scored rows; higher is better"),
    ("Seconds", "seconds", "to fit and to run; it has no say in the ranking"),
)


def write_report(
    comparison: Comparison, path: str | os.PathLike[str], setting: Setting, steps: int | None
) -> None:
    """`steps` is the number of rows to forecast: by default the horizon, or 5 to 50."""
    width = comparison.data.columns
    names = setting.columns or (["y"] if width == 1 else [f"y[{i}]" for i in range(width)])
    if isinstance(names, str) or len(names) != width:
        raise ValueError(f"columns is {names!r}; a list of {width} names is needed")
    outlooks: dict[Hashable, Outlook | str] = {}
    with collecting_warnings() as doubts:
        for series, offset in _longest(comparison):
            usual = max(min(max(len(series) // 10, 5), 50), comparison.horizon)
            outlooks[series.key] = _outlook(comparison, series, offset, setting, steps or usual)
    setting = replace(setting, columns=names, doubts=[*setting.doubts, *doubts])
    write_page(path, setting, outlooks, len(comparison.series), comparison, is_choice=True)


def write_page(
    path: str | os.PathLike[str],
    setting: Setting,
    outlooks: Mapping[Hashable, Outlook | str],
    n_series: int,
    comparison: Comparison | None,
    *,
    is_choice: bool = False,
) -> None:
    """An outlook that is a string says why there is none.

    Unless the comparison `is_choice`, it is only the record of the forecasts' method.
    """
    names = setting.columns or ()
    drawn: dict[Hashable, dict[str, Any]] = {
        key: {"key": key, "no_forecast": it, "forecasts": []}
        if isinstance(it, str)
        else {"key": key, "no_forecast": None, "forecasts": shown(it, names, setting)}
        for key, it in outlooks.items()
    }
    for part in drawn.values():
        part |= {"held_out": [], "estimates": [], "states": [], "track": None}
    values: dict[str, Any] = {"comparison": comparison, "cautions": list(setting.doubts)}
    if comparison is not None:
        with collecting_warnings() as doubts:
            for series, offset in _longest(comparison):
                drawn[series.key]["held_out"] = _held_out(comparison, series, offset, setting)
                if is_choice:
                    drawn[series.key] |= _estimates(comparison, series, setting)
        best = comparison.best
        hidden = set() if "score" in comparison._table().values() else {"score"}
        hidden |= {"log_likelihood"} if comparison.horizon > 1 or not is_choice else set()
        hidden |= set() if is_choice else {"seconds"}
        values |= {
            "best": best,
            "cautions": list(dict.fromkeys([*setting.doubts, *doubts])),
            "accuracy": accuracy(best, comparison.horizon),
            "is_average": comparison._refits and comparison._refits.ready.get(best.name) == AVERAGE,
            "table": [column for column in _FIGURES if column[1] not in hidden],
            "entries": comparison._entries(),
            "diagnostics": _diagnostics(comparison, names) if comparison.horizon == 1 else None,
        }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(
        **values,
        is_choice=is_choice,
        setting=setting,
        names=names,
        n_series=n_series,
        drawn=list(drawn.values()),
        most_columns=MOST_COLUMNS,
        version=__version__,
    )
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _longest(comparison: Comparison) -> list[tuple[Series, int]]:
    """The rows that were compared on, and the number of the first."""
    pairs = [(series, 0) for series in comparison._many]
    if refits := comparison._refits:
        pairs = list(zip(refits.sample.many, refits.sample.offsets, strict=True))
    return sorted(pairs, key=lambda pair: -len(pair[0]))[:MOST_SERIES]


def _axis(series: Series, setting: Setting) -> Any:
    return setting.axis(series.key, series.t if series.times is None else series.times)


def _outlook(
    comparison: Comparison, series: Series, offset: int, setting: Setting, steps: int
) -> Outlook | str:
    key = series.key
    if driver_of(comparison.best.filter).layout.n_inputs:
        return "the model needs inputs, and those to come are not known"
    try:
        times, labels = setting.future(key, steps)
        ahead = comparison.forecast(steps, series=key, times=times)
    except (ValueError, FilterError) as error:
        return str(error)
    labels = labels or list(map(timeline_of(series).label, ahead.times))
    findings = getattr(ahead, "findings", (comparison.findings or {}).get(key, ()))
    x, later = _axis(series, setting), setting.axis(key, ahead.times)
    return Outlook(key, x, series.y, ahead, later, labels, findings, offset)


def _held_out(
    comparison: Comparison, series: Series, offset: int, setting: Setting
) -> list[tuple[str, figures.Picture]]:
    part, x, pictures = comparison.best.predictions[series.key], _axis(series, setting), []
    # Of many rows, the last few hundred show more than all would.
    kept = slice(-max(_MOST_HELD_OUT, 2 * comparison.horizon), None)
    rows = part.rows[kept] - offset
    for index, name in enumerate((setting.columns or ())[:MOST_COLUMNS]):
        mean, std, y = part.mean[kept, index], part.std[kept, index], series.y[:, index]
        if np.isfinite(mean).any():
            start = max(rows[0] - len(rows) // 2 * (len(rows) == len(part.rows)), 0)
            floor = -np.inf if (y < 0).any() or setting.position else 0.0
            pictures.append(
                (name, figures.held_out(x[start:], y[start:], x[rows], mean, std, floor))
            )
    return pictures


def _estimates(comparison: Comparison, series: Series, setting: Setting) -> dict[str, Any]:
    x, (tracker, _) = _axis(series, setting), comparison._pick(None, series.key)
    result, signal = tracker.run(series.y, **series.arguments(tracker)), None
    part: dict[str, Any] = {"estimates": [], "states": []}
    with suppress(ValueError):
        signal = Signal(tracker)(result.mean, result.cov, series.rows(driver_of(tracker).layout)[0])
    for index, name in enumerate((setting.columns or ())[:MOST_COLUMNS]):
        band = None if signal is None else (signal[0][:, index], signal[1][:, index])
        part["estimates"].append((name, figures.estimate(x, series.y[:, index], band)))
    if setting.position and signal is not None:
        part["track"] = figures.track(series.y, signal[0])
    for index, name in enumerate(result.names[:_MOST_STATES]):
        band = result.mean[:, index], result.std[:, index]
        # A state that is measured directly has been drawn already.
        if signal is None or not any(np.allclose(band[0], own) for own in signal[0].T):
            part["states"].append((name, figures.estimate(x, None, band)))
    return part


def _diagnostics(comparison: Comparison, names: Sequence[str]) -> list[dict[str, Any]]:
    best, found = comparison.best, []
    for index, name in enumerate(names[:MOST_COLUMNS]):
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
