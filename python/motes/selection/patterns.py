"""Quick looks at a series, which settle a ready model's form before its parameters are fitted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from .series import Series

_MOST_LAGS = 4
_MOST_HARMONICS = 6
_FEWEST_CYCLES = 2.5
#: The spectrum is read at this many frequencies for each that the length resolves.
_FINER = 16


def autoregression(many: Sequence[Series], mean: float) -> tuple[Floats, float]:
    """The least-squares coefficients of the order that BIC picks, and the residuals' spread."""
    windows = [
        np.lib.stride_tricks.sliding_window_view(values - mean, _MOST_LAGS + 1)
        for series in many
        if len(values := series.y[series.seen, 0]) > _MOST_LAGS
    ]
    if (count := sum(map(len, windows))) < 2 * _MOST_LAGS:
        raise ValueError("there are too few rows for it")
    table = np.concatenate(windows)[:, ::-1]
    found = []
    for order in range(1, _MOST_LAGS + 1):
        coefficients = np.linalg.lstsq(table[:, 1 : order + 1], table[:, 0])[0]
        spread = float(
            np.sqrt(np.mean((table[:, 0] - table[:, 1 : order + 1] @ coefficients) ** 2))
        )
        found.append((spread * count ** (order / (2 * count)), order, coefficients, spread))
    return min(found)[2:]


def find_cycle(many: Sequence[Series], step: float) -> tuple[float, int, float] | None:
    """The period, the number of harmonics and the strength of a cycle in the longest series.

    A cycle is a peak in the spectrum that stands further above its surroundings than noise would
    in one series of a hundred.
    """
    from scipy.ndimage import median_filter

    series = max(many, key=lambda series: len(series.seen))
    t, y = series.t[series.seen], series.y[series.seen, 0]
    count = min(round((t[-1] - t[0]) / step), 4 * len(t))
    if count < 16:
        return None
    # Differences, so that a trend does not leak into every frequency.
    changes = np.diff(np.interp(np.linspace(t[0], t[-1], count + 1), t, y))
    changes -= changes.mean()
    if changes.std() <= 1e-9 * np.abs(y - y.mean()).max():
        return None
    size = _FINER * count
    power = np.abs(np.fft.rfft(changes / changes.std(), size)) ** 2
    reach = min(max(6, count // 25), 50)
    floor = median_filter(power[::_FINER], 2 * reach + 1, mode="mirror") / math.log(2)
    places = np.arange(len(power))
    height = power / np.interp(places, places[::_FINER], np.maximum(floor, 1e-12 * power.max()))
    height[: int(_FEWEST_CYCLES * _FINER)] = 0

    def limit(chance: float) -> float:
        # The floor is itself estimated, from about this many independent values.
        return reach * math.expm1(-math.log(chance) / reach)

    peak = int(np.where(height > limit(0.01 / count), power, 0).argmax())
    if not peak:
        return None

    def stands_out(place: float, chance: float) -> bool:
        near = height[max(0, round(place) - _FINER // 4) : round(place) + _FINER // 4 + 1]
        return bool(near.max(initial=0) > limit(chance))

    # The tallest peak may be a harmonic of a longer cycle.
    multiple = max(
        k for k in range(1, _MOST_HARMONICS + 1) if k == 1 or stands_out(peak / k, 0.0005)
    )
    base = peak / multiple
    harmonics = max(
        k
        for k in range(1, _MOST_HARMONICS + 1)
        if k == multiple or (k * base <= size / 2 + _FINER / 2 and stands_out(k * base, 0.003))
    )
    tried = base + np.linspace(-0.25, 0.25, 65) * _FINER
    totals = np.interp(np.outer(tried, np.arange(1, harmonics + 1)), places, power).sum(axis=1)
    period = size / tried[totals.argmax()] * (t[-1] - t[0]) / count
    return float(period), harmonics, float(height[peak])
