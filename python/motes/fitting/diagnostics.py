"""Whether Markov chains have mixed (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

Each function takes the draws (chains, draws) of one number.
"""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats


def r_hat(draws: Floats) -> float:
    """Split and rank-normalised: the larger of that of the draws and that of their spread."""
    halves = _split(draws)
    return max(_ratio(_scores(halves)), _ratio(_scores(np.abs(halves - np.median(halves)))))


def bulk_size(draws: Floats) -> float:
    """The effective number of draws, for the centre of the distribution."""
    return effective_size(_scores(_split(draws)))


def tail_size(draws: Floats) -> float:
    """The lesser of those for the 5% and the 95% quantile."""
    halves = _split(draws)
    below = (halves <= np.quantile(draws, level) for level in (0.05, 0.95))
    return min(effective_size(it.astype(float)) for it in below)


def effective_size(draws: Floats) -> float:
    """For the mean, from the autocorrelations' first positive and falling pairs (Geyer, 1992)."""
    chains, count = draws.shape
    if count < 4 or not np.ptp(draws):
        return 1.0
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * count)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :count].mean(axis=0) / count
    between = draws.mean(axis=1).var(ddof=1) if chains > 1 else 0.0
    correlations = 1 - (covariances[0] * count / (count - 1) - covariances) / (
        covariances[0] + between
    )
    correlations[0] = 1.0
    pairs = correlations[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = np.minimum.accumulate(pairs[np.minimum.accumulate(pairs) > 0])
    return float(draws.size / max(2 * kept.sum() - 1, 1 / math.log10(draws.size)))


def _split(draws: Floats) -> Floats:
    half = max(draws.shape[1] // 2, 1)
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[places].reshape(draws.shape)
    return np.asarray(ndtri((ranks - 0.375) / (draws.size + 0.25)))


def _ratio(draws: Floats) -> float:
    count = draws.shape[1]
    if count < 2 or not (within := draws.var(axis=1, ddof=1).mean()):
        return math.inf
    return math.sqrt((count - 1) / count + draws.mean(axis=1).var(ddof=1) / within)
