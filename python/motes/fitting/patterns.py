"""Quick looks at a series, which settle a ready model's form before its parameters are fitted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from ..batch.series import Series, typical_step

Cycle = tuple[float, int, float]

_MOST_LAGS = 4
_MOST_HARMONICS = 6
_MOST_SERIES = 3
_FEWEST_CYCLES = 2.5
#: The spectrum is read at this many frequencies for each that the length resolves.
_FINER = 16
#: Rows in a cycle of quarters, five or six working days, days, months, hours and weeks.
_CUSTOMARY = (4, 5, 6, 7, 12, 24, 52)
#: With more rows than this, a cycle that matters shows in the spectrum.
_SHORT = 300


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


def find_cycle(many: Sequence[Series]) -> Cycle | None:
    """The period, the number of harmonics and the strength of the clearest cycle.

    It is sought in the few longest series that change.
    """
    varied = [it for it in many if len(it.seen) > 2 and np.ptp(it.y[it.seen, 0])]
    longest = sorted(varied, key=lambda series: -len(series.seen))[:_MOST_SERIES]
    cycles = [cycle for series in longest if (cycle := _cycle_of(series))]
    return max(cycles, key=lambda cycle: cycle[2], default=None)


def find_early_cycle(many: Sequence[Series]) -> Cycle | None:
    """One that shows in the rows that `compare` fits, though later rows may blur it."""
    for share in (0.3, 0.2, 0.4, 0.5):
        seen = [(it, it.seen) for it in many if len(it.seen) > 2]
        heads = [it.head(rows[len(rows) - round(share * len(rows))]) for it, rows in seen]
        if cycle := find_cycle(heads):
            return cycle
    return None


def _cycle_of(series: Series) -> Cycle | None:
    t, y = series.t[series.seen], series.y[series.seen, 0]
    # Between observed rows: on a finer grid, their own spacing would show as a cycle.
    step = typical_step([Series(series.key, y[:, None], None, None, t)])
    peak = _peak(t, y, step)
    return _customary(t, y, step, peak) if 12 <= len(t) <= _SHORT else peak


def _peak(t: Floats, y: Floats, step: float) -> Cycle | None:
    """One that stands further above the spectrum around it than noise would once in a hundred."""
    count = min(round((t[-1] - t[0]) / step), 4 * len(t))
    if count < 16 or not (found := _spectrum(np.interp(np.linspace(t[0], t[-1], count + 1), t, y))):
        return None
    power, gain = found
    reach = min(max(6, count // 25), 50)
    height, places = _heights(power, reach), np.arange(len(power))

    def limit(chance: float) -> float:
        # The floor is itself estimated, from about this many independent values.
        return float(reach * math.expm1(-math.log(chance) / reach))

    def stands_out(place: float, chance: float) -> bool:
        near = height[max(0, round(place) - _FINER // 4) : round(place) + _FINER // 4 + 1]
        return bool(near.max(initial=0) > limit(chance))

    summits = np.diff(np.sign(np.diff(power, prepend=np.inf, append=0))) < 0
    if not len(peaks := np.flatnonzero(summits & (height > limit(0.01 / count)))):
        return None
    peak = peaks[(power[peaks] / gain[peaks]).argmax()]
    # The largest swing may be a harmonic of a longer cycle.
    orders = range(1, _MOST_HARMONICS + 1)
    multiple = max(k for k in orders if k == 1 or stands_out(peak / k, 0.003))
    base = peak / multiple
    harmonics = max(k for k in orders if k == multiple or stands_out(k * base, 0.003))
    tried = base + np.linspace(-0.25, 0.25, 65) * _FINER
    totals = np.interp(np.outer(tried, orders[:harmonics]), places, power).sum(axis=1)
    period = _FINER * (t[-1] - t[0]) / tried[totals.argmax()]
    return float(period), harmonics, float(height[peak])


def _customary(t: Floats, y: Floats, step: float, peak: Cycle | None) -> Cycle | None:
    """A customary period, if it explains more than `peak`. The spectrum of three years of months
    shows no cycle, or only one of its harmonics.

    Each row's change is regressed on a line and the two values before it, which account for a trend
    and for noise. The waves of each customary period are then added, and judged by an F test.
    """
    from scipy.special import fdtrc

    count = len(t)
    if (np.abs(np.diff(t) / step - 1) < 0.15).all():
        # Months differ in length, and the usual one is too long.
        step = (t[-1] - t[0]) / (count - 1)
    rows, y = (t[2:] - t[0]) / step, (y - y.mean()) / (y.std() or 1.0)
    plain = [np.ones(count - 2), rows / count, y[1:-1], y[:-2]]

    def unexplained(terms: list[Floats]) -> tuple[float, int]:
        table = np.column_stack(terms)
        weights, _, rank, _ = np.linalg.lstsq(table, y[2:], rcond=1e-9)
        return float(((y[2:] - table @ weights) ** 2).sum()), count - 2 - int(rank)

    def with_waves(period: float, harmonics: int) -> tuple[float, int]:
        angles = 2 * np.pi / period * np.outer(range(1, harmonics + 1), rows)
        return unexplained([*plain, *np.cos(angles), *np.sin(angles)])

    def most(period: int) -> int:
        return min(period // 2, _MOST_HARMONICS, (count - 10) // 2)

    def final_prediction_error(period: int, harmonics: int) -> float:
        after, left = with_waves(period, harmonics)
        return after * (2 * (count - 2) - left) / left if left > 0 else math.inf

    def chance(period: float, harmonics: int, tuned: bool = False) -> float:
        after, left = with_waves(period, harmonics)
        if not 0 < (left := left - tuned) < free:
            return 1.0
        ratio = max(before - after, 0) / (free - left) / max(after / left, 1e-30)
        return float(fdtrc(free - left, left, ratio))

    before, free = unexplained(plain)
    tried = [
        (chance(period, harmonics), period, harmonics)
        for period in _CUSTOMARY
        if before > 1e-15 and rows[-1] >= 2 * period - 1
        for harmonics in {1, min(2, most(period)), most(period)}
    ]
    if not tried or (best := min(tried))[0] * len(tried) > 0.02:
        return peak
    if peak and chance(peak[0] / step, peak[1], tuned=True) <= best[0]:
        return peak
    # The test is surest of the main swing, but a December peak too is worth forecasting.
    orders = range(1, most(best[1]) + 1)
    harmonics = min(orders, key=lambda order: final_prediction_error(best[1], order))
    return best[1] * step, harmonics, -math.log(best[0] or 1e-300)


def _spectrum(y: Floats) -> tuple[Floats, Floats] | None:
    """The power of the whitened series, and the gain of that whitening; None if nothing is left.

    Unwhitened, a trend would leak into every frequency.
    """
    size = _FINER * (len(y) - 1)
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(size))
    rest, gain, kept = y, np.ones(len(turn)), 1.0
    for _ in range(3):
        rest = rest[1:] - kept * rest[:-1]
        rest -= rest.mean()
        gain *= np.abs(1 - kept * turn) ** 2
        if rest.std() <= 1e-9 * np.ptp(y):
            return None
        kept = float(np.clip(rest[1:] @ rest[:-1] / (rest @ rest), 0, 1))
    return np.abs(np.fft.rfft(rest / rest.std(), size)) ** 2, gain


def _heights(power: Floats, reach: int) -> Floats:
    """The power over its local floor; 0 where it does not rise from a valley on its slow side."""
    from scipy.ndimage import median_filter

    places, floor = np.arange(len(power)), np.full(len(power), 1e-12 * power.max())
    # On two grids, since a pure tone's side lobes may vanish at every point of one.
    for grid in (places[::_FINER], places[_FINER // 2 :: _FINER]):
        medians = median_filter(power[grid], 2 * reach + 1, mode="mirror")
        floor = np.maximum(floor, np.interp(places, grid, medians / math.log(2)))
    totals = np.cumsum(power)
    first = np.maximum(places // 3, places - reach * _FINER)
    last = np.maximum(places - _FINER, first + 1)
    slower = (totals[last] - totals[first]) / (last - first)
    rises = (places >= _FEWEST_CYCLES * _FINER) & (power > 5 * slower)
    return np.where(rises, power / floor, 0.0)
