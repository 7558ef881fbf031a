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


def worse_p(losses: Floats, best: Floats, *, independent: bool = False, horizon: int = 1) -> float:
    """The one-sided p-value of "`losses` are no higher than `best` on average", paired by row.

    Diebold and Mariano's test. Neighbouring differences may be correlated, so their variance is
    Newey and West's, unless they are `independent`, with more lags the further the forecasts'
    `horizon` makes them overlap. A poor forecaster loses heavily on a few rows,
    which inflates the variance along with the mean; Hall's transformation allows for that skew.
    """
    return float(_worse(losses, best[None], independent, horizon)[0])


def against_the_best(
    losses: Sequence[Floats], *, independent: bool = False, horizon: int = 1
) -> list[float]:
    """For candidates in order, best first: the p-value of "no other is better than it".

    Each is tested against all that are ahead of it, and its least p-value is corrected for the
    choice. As in Hansen's test, a rival that it beats clearly could not have been chosen, and does
    not count. The truly best then stays above `LEVEL` with probability about 1 - `LEVEL`.
    """
    from scipy.special import ndtr

    table = np.array(losses)
    size, count = table.shape
    p = np.ones((size, size))
    for index in range(1, size):
        p[index, :index] = _worse(table[index], table[:index], independent, horizon)
    clearly = min(0.01, ndtr(-math.sqrt(2 * math.log(math.log(max(count, 3))))))
    found = []
    for index, least in enumerate(p.min(axis=1).tolist()):
        if 0 < least < 0.5:
            found.append(_among(least, table[index] - table[p[:, index] > clearly]))
        else:
            found.append(float(least > 0))
    return found


def _worse(losses: Floats, rivals: Floats, independent: bool, horizon: int) -> Floats:
    """`worse_p` against each row of `rivals`."""
    from scipy.special import stdtr

    differences, count = losses - rivals, len(losses)
    means, p = differences.mean(axis=1), np.ones(len(rivals))
    behind = means > _ROUNDING * rivals.std(axis=1)
    centred = differences[behind] / means[behind, None] - 1
    lags = 0 if independent else min(int(count ** (1 / 3)) + 2 * (horizon - 1), count - 1)
    variance = squares = np.einsum("kr,kr->k", centred, centred)
    for lag in range(1, lags + 1):
        products = np.einsum("kr,kr->k", centred[:, lag:], centred[:, :-lag])
        variance = variance + 2 * (1 - lag / (lags + 1)) * products
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.sqrt(count * (count - 1) / variance)
        skew = np.einsum("kr,kr,kr->k", centred, centred, centred) / squares**1.5
        tails = stdtr(count - 1, -(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6))
    p[behind] = np.where(variance > 0, tails, 0.0)
    return p


def _among(least: float, differences: Floats) -> float:
    """The chance that any of several tests, one on each row, gives a p-value as low as `least`.

    Hunter and Worsley's bound. It is Bonferroni's, less the overlap of each test with the one that
    is most like it, so that two candidates that forecast alike count as little more than one.
    """
    from scipy.special import ndtri, owens_t

    centred = differences - differences.mean(axis=1, keepdims=True)
    products = centred @ centred.T
    norms = np.sqrt(products.diagonal())
    varied = np.flatnonzero(norms)
    alike = (products[np.ix_(varied, varied)] / np.outer(norms[varied], norms[varied])).tolist()
    # Prim's spanning tree, of the highest correlations.
    links, left = [], {index: row[0] for index, row in enumerate(alike) if index}
    while left:
        links.append(left.pop(added := max(left, key=left.__getitem__)))
        left = {index: max(highest, alike[added][index]) for index, highest in left.items()}
    slopes = np.tan(np.arccos(np.clip(links, -1, 1)) / 2)
    return min(1.0, least + 2 * float(owens_t(ndtri(least), slopes).sum()))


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


def coverage_p(share: float, count: int) -> float:
    """The chance that honest 95% intervals hold no more than `share` of `count` values."""
    from scipy.special import bdtr

    return float(bdtr(round(share * count), count, 0.95))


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
