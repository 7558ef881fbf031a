"""The tests and weights that a comparison rests on, as functions of plain arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arguments import Floats

#: The level of every test.
LEVEL = 0.05
#: Mean losses that differ by less than this share of their spread differ only by rounding.
_ROUNDING = 1e-7


def worse_p(losses: Floats, best: Floats, *, independent: bool = False) -> float:
    """The one-sided p-value of "`losses` are no higher than `best` on average", paired by row.

    Diebold and Mariano's test. Neighbouring differences may be correlated, so their variance is
    Newey and West's, unless they are `independent`. A poor forecaster loses heavily on a few rows,
    which inflates the variance along with the mean; Hall's transformation allows for that skew.
    """
    from scipy.special import stdtr

    differences, count = losses - best, len(losses)
    if (mean := differences.mean()) <= _ROUNDING * best.std():
        return 1.0
    centred = (differences - mean) / mean
    lags = 0 if independent else min(int(count ** (1 / 3)), count - 1)
    variance = centred @ centred
    for lag in range(1, lags + 1):
        variance += 2 * (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag])
    if variance <= 0:
        return 0.0
    t = math.sqrt(count * (count - 1) / variance)
    skew = (centred**3).sum() / (centred @ centred) ** 1.5
    return float(stdtr(count - 1, -(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6)))


def against_the_best(losses: Sequence[Floats], *, independent: bool = False) -> list[float]:
    """For candidates in order, best first: the p-value of "it is as good as the first".

    The first was picked as the best of the others, so each p-value is multiplied by their number.
    The candidate that is truly best then stays above `LEVEL` with probability 1 - `LEVEL`.
    """
    rivals = max(1, len(losses) - 1)
    return [min(1.0, rivals * worse_p(own, losses[0], independent=independent)) for own in losses]


def order_of(means: Sequence[float]) -> list[int]:
    """Lowest first. Means that differ only by rounding keep the order in which they were given."""
    order: list[int] = []
    left = list(range(len(means)))
    while left:
        lowest = min(means[index] for index in left)
        order.append(next(i for i in left if means[i] <= lowest + _ROUNDING * abs(lowest)))
        left.remove(order[-1])
    return order


def uniform_p(pit: Floats) -> float:
    """Kolmogorov and Smirnov's test that `pit` is uniform, with Stephens' small-sample factor."""
    from scipy.special import kolmogorov

    count = len(pit)
    above = np.arange(1, count + 1) / count - np.sort(pit)
    distance, root = max(above.max(), 1 / count - above.min()), math.sqrt(count)
    return float(kolmogorov(distance * (root + 0.12 + 0.11 / root)))


def whiteness(parts: Sequence[Floats], lags: int) -> tuple[Floats, float | None]:
    """The autocorrelations at lags 1 to `lags`, and Ljung and Box's p-value.

    `parts` are separate stretches with NaN for gaps; no pair of values spans two of them.
    """
    from scipy.special import chdtrc

    gap = np.full(lags, np.nan)
    values = np.concatenate([piece for part in parts for piece in (part, gap)])
    known = np.isfinite(values)
    count = int(known.sum())
    if count < 2 or not (centred := np.where(known, values - values[known].mean(), 0.0)).any():
        return np.zeros(lags), None
    shifts = range(1, lags + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in shifts]) / (
        centred @ centred
    )
    pairs = np.array([(known[lag:] & known[:-lag]).sum() for lag in shifts])
    if not (used := pairs > 0).any():
        return correlations, None
    statistic = count * (count + 2) * (correlations[used] ** 2 / pairs[used]).sum()
    return correlations, float(chdtrc(used.sum(), statistic))


def combining_weights(errors: Floats) -> Floats:
    """The weights (K,), not negative and summing to 1, with the least squared `errors` (N, K)."""
    from scipy.optimize import nnls

    size = errors.shape[1]
    unit = np.linalg.norm(errors, axis=0).min() or 1.0
    # The ridge shares the weight among candidates that forecast alike, and steadies it on few rows.
    ridge = math.sqrt(2 / len(errors)) * np.eye(size)
    # |A w|^2 + (sum w - 1)^2 is least at a multiple of the constrained answer.
    system = np.vstack([np.linalg.qr(errors / unit, mode="r"), ridge, np.ones(size)])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * size)[0]
    return np.asarray(weights / weights.sum())
