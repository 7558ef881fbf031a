"""The report's pictures. None holds the user's text, which stays text on the page."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.dates import AutoDateLocator
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, MaxNLocator

from ..._arguments import Floats

_INK, _BLUE, _ORANGE, _SHADE = "#3d4550", "#1f63b5", "#c2570c", "#f1f3f6"
_REACH = 1.959964
#: Above this many points, the marks are drawn as pixels, so that the page's size is bounded.
_MANY = 1500
_STYLE = {
    "font.size": 9,
    "svg.hashsalt": "motes",
    "date.converter": "concise",
    "agg.path.chunksize": 10_000,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab1bb",
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "xtick.color": _INK,
    "ytick.color": _INK,
}


class Picture(NamedTuple):
    """Two data addresses: one drawing for a wide screen, and one for a phone."""

    wide: str
    narrow: str


def estimate(x: Any, y: Floats | None, band: tuple[Floats, Floats] | None) -> Picture:
    """The data `y`, and a mean with its standard deviation."""

    def draw(axes: Any) -> None:
        dense = len(x) > _MANY
        if y is not None:
            _dots(axes, x, y)
        if band is None:
            return
        mean, reach = band[0], _REACH * np.where(np.isfinite(band[1]), band[1], np.nan)
        _band(axes, x, mean, mean - reach, mean + reach, _BLUE, dense)
        if np.isfinite(reach).any():
            # A vague prior's first rows would flatten all the others.
            usual = reach <= 5 * np.nanquantile(reach, 0.8)
            seen = np.hstack([(mean - reach)[usual], (mean + reach)[usual], [] if y is None else y])
            low, high = np.nanmin(seen), np.nanmax(seen)
            if high - low > 1e-12 * abs(high):
                axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))

    return _both(draw, 2.4 if y is not None else 1.7)


def forecast(
    x: Any, y: Floats, later: Any, ends: Sequence[Floats], shifts: Sequence[Any]
) -> Picture:
    """`ends` are the middle, the lower and the upper end of the forecast."""
    mean, lower, upper = ends

    def draw(axes: Any) -> None:
        axes.plot(x, y, color=_INK, linewidth=0.6, alpha=0.45, rasterized=len(y) > _MANY)
        _dots(axes, x, y)
        for at in shifts:
            axes.axvline(at, color=_INK, linestyle="--", linewidth=0.8)
        _band(axes, later, mean, lower, upper, _ORANGE, len(later) > _MANY)
        if len(later) == 1:
            axes.vlines(later, lower, upper, color=_ORANGE, alpha=0.3, linewidth=4)
            axes.plot(later, mean, "o", color=_ORANGE, markersize=3)

    return _both(draw, 3.0)


def held_out(x: Any, y: Floats, scored: Any, mean: Floats, std: Floats, floor: float) -> Picture:
    def draw(axes: Any) -> None:
        axes.axvspan(scored[0], scored[-1], color=_SHADE, linewidth=0, zorder=0)
        _dots(axes, x, y)
        known = np.isfinite(mean)
        mid, low, high = (
            np.maximum(mean + side * _REACH * std, floor)[known] for side in (0, -1, 1)
        )
        _band(axes, scored[known], mid, low, high, colour=_BLUE, dense=len(scored) > _MANY)

    return _both(draw, 2.4)


def cycle(x: Any, shape: Floats) -> str:
    def draw(axes: Any) -> None:
        axes.axhline(0, color=_INK, linewidth=0.6)
        axes.plot(x, shape, "o-" if len(x) <= 31 else "-", color=_BLUE, markersize=3, linewidth=1.2)

    return _drawn(draw, 4.4, 2.0)


def track(y: Floats, signal: Floats) -> Picture:
    def draw(axes: Any) -> None:
        _dots(axes, y[:, 0], y[:, 1])
        fixed = signal[np.isfinite(y[:, 0]).argmax() :]
        axes.plot(*fixed.T[:2], color=_BLUE, linewidth=1.1, rasterized=len(y) > _MANY)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set(xlabel="metres east", ylabel="metres north")

    return _both(draw, 3.4)


def errors(standardised: Floats) -> str:
    def draw(axes: Any) -> None:
        axes.axhspan(-_REACH, _REACH, color=_BLUE, alpha=0.15, linewidth=0)
        _dots(axes, np.arange(1, len(standardised) + 1), standardised)
        axes.set_xlabel("scored row")

    return _drawn(draw, 3.0, 2.0)


def calibration(pit: Floats) -> str:
    def draw(axes: Any) -> None:
        bins = 10 if len(pit) >= 50 else 5
        axes.hist(pit, bins, range=(0, 1), color=_BLUE, alpha=0.75, edgecolor="white")
        axes.axhline(len(pit) / bins, color=_INK, linestyle="--", linewidth=1)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.set_xlabel("forecast's chance of a lower value")

    return _drawn(draw, 3.0, 2.0)


def autocorrelation(lags: Floats, count: int) -> str:
    def draw(axes: Any) -> None:
        limit = _REACH / np.sqrt(count)
        axes.axhspan(-limit, limit, color=_BLUE, alpha=0.15, linewidth=0)
        axes.bar(np.arange(1, len(lags) + 1), np.nan_to_num(lags), 0.5, color=_INK)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set(xlabel="rows apart", ylim=(-1, 1))

    return _drawn(draw, 3.0, 2.0)


def _dots(axes: Any, x: Any, y: Floats) -> None:
    size = 4 if len(y) < 300 else 2.5 if len(y) < _MANY else 1.5
    axes.plot(x, y, ".", color=_INK, markersize=size, alpha=0.75, rasterized=len(y) > _MANY)


def _band(
    axes: Any, x: Any, mean: Floats, lower: Floats, upper: Floats, colour: str, dense: bool
) -> None:
    axes.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, rasterized=dense)
    axes.plot(x, mean, color=colour, linewidth=1.2, rasterized=dense)


def _both(draw: Callable[[Any], None], height: float) -> Picture:
    return Picture(_drawn(draw, 9.0, height), _drawn(draw, 3.8, 0.85 * height))


def _drawn(draw: Callable[[Any], None], width: float, height: float) -> str:
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(figsize=(width, height), layout="tight")
        axes = figure.subplots()
        draw(axes)
        locator = axes.xaxis.get_major_locator()
        if isinstance(locator, AutoDateLocator) and width < 5:
            locator.minticks, locator.maxticks = 2, dict.fromkeys(locator.maxticks, 6)
        elif isinstance(locator, AutoLocator):
            axes.locator_params(axis="x", nbins=4 if width < 5 else 8)
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=170, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
