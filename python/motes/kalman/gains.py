"""Linear estimation with gains that need not be Kalman's.

A random vector is kept as a factor: a matrix that multiplies uncorrelated sources of unit variance.
Vectors that share sources are correlated, and the error that any gain leaves is a difference of
factors. So it is exact for every gain, and its covariance cannot lose definiteness.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import Floats
from .._core import StepFailure

#: A standard deviation below this share of the numbers that it was computed from is round-off.
ROUND_OFF = 1e-13
#: An exact measurement may miss what is already known by this share of the numbers involved.
_AGREEMENT = 1e-7
#: A minimax search stops when it is provably within this share of the optimum.
_GAP = 1e-9
_MOST_ROUNDS = 200


def norms(factor: Floats) -> Floats:
    """The standard deviation of each component."""
    return np.asarray(np.sqrt((factor * factor).sum(axis=-1)))


def covariance(factor: Floats) -> Floats:
    product = factor @ factor.swapaxes(-1, -2)
    return np.asarray((product + product.swapaxes(-1, -2)) / 2)


def widened(factor: Floats, columns: int) -> Floats:
    """With further sources, on which it does not depend."""
    wide = np.zeros((*factor.shape[:-1], max(columns, factor.shape[-1])))
    wide[..., : factor.shape[-1]] = factor
    return wide


def square_factor(factor: Floats) -> Floats:
    """Of the same covariance, (..., n, n)."""
    tall = widened(factor, factor.shape[-2]).swapaxes(-1, -2)
    return np.ascontiguousarray(np.swapaxes(np.linalg.qr(tall, mode="r"), -1, -2))


def mixed(factors: Floats, weights: Floats) -> Floats:
    """The factor whose covariance is the weighted sum of those of `factors` (p, n, any)."""
    if len(factors) == 1:
        return np.asarray(factors[0])
    return np.concatenate(list(factors * np.sqrt(weights)[:, None, None]), axis=1)


class Regressors:
    """The components of a random vector that are `usable` and not implied by earlier ones.

    `sizes` are those of the numbers from which each row of `factor` was computed.
    """

    def __init__(self, factor: Floats, usable: Any, sizes: Floats) -> None:
        self._factor, self._usable, self._sizes = factor, usable, sizes
        kept = np.flatnonzero(usable)
        while True:
            basis, triangle = np.linalg.qr(widened(factor[kept], len(kept)).T)
            self._spreads = np.abs(triangle.diagonal())
            if not (implied := self._spreads <= ROUND_OFF * sizes[kept]).any():
                break
            kept = np.delete(kept, implied.argmax())
        self._kept, self._basis = kept, basis[: factor.shape[1]]
        self._whitener = np.linalg.inv(triangle).T

    def gain(self, target: Floats) -> Floats:
        """The G for which `target - G @ factor` is least."""
        gain = np.zeros((len(target), len(self._factor)))
        gain[:, self._kept] = (target @ self._basis) @ self._whitener
        return gain

    def fit(self, values: Floats, centre: Floats) -> tuple[float, float]:
        """The Gaussian log-density and the NIS of `values`, which are deviations from `centre`."""
        if len(self._kept) < self._usable.sum():
            known = np.where(self._usable, values, 0.0)
            missed = np.abs(known - self.gain(self._factor) @ known)
            wrong = self._usable & (missed > _AGREEMENT * (self._sizes + np.abs(centre)))
            if wrong.any():
                raise StepFailure(
                    "impossible",
                    f"observed value {wrong.argmax()} has no noise, but it contradicts what is "
                    "already known exactly; give the observation or the transition some noise",
                )
        if not len(self._kept):
            return 0.0, 0.0 if self._usable.any() else math.nan
        whitened = self._whitener @ values[self._kept]
        nis = float(whitened @ whitened)
        constant = len(self._kept) * math.log(2 * math.pi)
        return -0.5 * (nis + constant) - float(np.log(self._spreads).sum()), nis


def least_favorable(costs_at: Callable[[Floats], Floats], count: int) -> Floats:
    """The mixture of `count` cases whose best design has the lowest worst case.

    `costs_at(weights)` gives the cost, in each case, of the design that is best for that mixture.
    The mixture's own cost is concave in the weights, and at its top no case costs more than it.
    """
    weights = np.full(count, 1 / count)
    costs = costs_at(weights)
    for _ in range(_MOST_ROUNDS):
        if not costs.max() - weights @ costs > _GAP * costs.max():
            break
        dearest, cheapest = int(costs.argmax()), int(np.where(weights > 0, costs, np.inf).argmin())
        weights, costs = _level(costs_at, weights, costs, dearest, cheapest)
    return weights


def _level(
    costs_at: Callable[[Floats], Floats], start: Floats, costs: Floats, to: int, source: int
) -> tuple[Floats, Floats]:
    """Move weight until two cases cost the same, or all of it; by the Illinois method."""
    low, high = 0.0, float(start[source])
    above, below, amount, side = costs[to] - costs[source], 0.0, high, 0
    for trial in range(_MOST_ROUNDS):
        weights = start.copy()
        weights[to], weights[source] = start[to] + amount, start[source] - amount
        costs = costs_at(weights)
        excess = costs[to] - costs[source]
        if abs(excess) <= 0.1 * _GAP * costs[to] or (not trial and excess > 0):
            break
        if excess > 0:
            low, above, below, side = amount, excess, below / (1 + (side > 0)), 1
        else:
            high, below, above, side = amount, excess, above / (1 + (side < 0)), -1
        amount = low + (high - low) * above / (above - below)
        if not low < amount < high:
            break
    return weights, costs
