"""The lowest point of a cost that has Monte Carlo noise, from quadratics fitted to many points.

The lowest of many noisy costs is merely the luckiest, and differences of near points are all noise.
Each quadratic spans a region in which the cost rises by several times the noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from .curvature import Summit
from .search import Search

_MOST_TURNS = 20
#: A climb gives up after so many turns that found no lower ground.
_PATIENCE = 4


class Top(NamedTuple):
    """Where a climb ended, and a factor of the coordinates' covariance if that is a peak."""

    centre: Floats
    spread: Floats | None


def survey(search: Search, noise_at: Callable[[Floats], float], seed: int, is_near: bool) -> Summit:
    """Unless the search `is_near` the peak already, a simplex first goes there."""
    space, noise = search.space, noise_at(search.point)
    for _ in range(0 if is_near else 5):
        before, rise = search.lowest, max(1.5, 3 * noise)
        search.simplex(search.widths(2 * rise), 0.5)
        noise = noise_at(search.point)
        search.scan(max(noise, 0.1))
        if before - search.lowest < 3 * max(1.5, 3 * noise):
            break
    centre, spread = climb(search, max(1.5, 3 * noise), seed)
    if spread is None:
        return Summit(
            space.values(centre),
            np.full(len(space), np.nan),
            f"no peak stands out from the likelihood's Monte Carlo noise of {noise:.2g}; use more "
            "particles, or fix a parameter that is at its bound or that the data do not determine",
        )
    errors = np.linalg.norm(spread, axis=0) * space.slopes(centre)
    remark = f"the log-likelihood has Monte Carlo noise of {noise:.2g}"
    return Summit(space.values(centre), errors, None, [remark])


def climb(search: Search, rise: float, seed: int, turns: int = _MOST_TURNS) -> Top:
    """From the search's point, with quadratics over which the cost rises by about `rise`."""
    bounded, size = search.space.bounded, len(search.space)
    axes, centre = np.diag(search.widths(2 * rise)), search.point
    generator, upper = np.random.default_rng(seed), np.triu_indices(size)
    best, lowest, idle = centre, math.inf, 0
    for turn in range(turns):
        half = generator.normal(size=(max(12, 3 * len(upper[0])), size))
        half *= generator.uniform(0.5, 1.2, (len(half), 1)) / np.linalg.norm(half, axis=1)[:, None]
        moves = np.vstack([half, -half, 0.2 * half[::2]])
        costs = np.array([search(centre + move @ axes) for move in moves])
        if not np.isfinite(costs).all():
            axes /= 2
            continue
        terms = np.column_stack(
            [np.ones(len(moves)), moves, moves[:, upper[0]] * moves[:, upper[1]]]
        )
        fitted = np.linalg.lstsq(terms, costs - costs.min())[0]
        level = costs[2 * len(half) :].mean()
        idle = 0 if level < lowest - 0.1 else idle + 1
        if level < lowest:
            best, lowest = centre, level
        bend = np.zeros((size, size))
        bend[upper] = fitted[1 + size :]
        strengths, directions = np.linalg.eigh(bend + bend.T)
        roots = directions / np.sqrt(np.maximum(strengths, 0.3 * rise))
        move = -roots @ roots.T @ fitted[1 : 1 + size]
        centre = centre + move @ axes / max(1.0, float(np.linalg.norm(move)))
        spread = roots.T @ axes
        if turn and strengths.min() > 0.3 * rise and np.linalg.norm(move) < 0.5:
            return Top(centre, spread)
        if idle == _PATIENCE:
            break
        axes = math.sqrt(2 * rise) * spread
        axes /= np.maximum(1.0, np.abs(axes[:, bounded]).max(axis=1, initial=0) / 2)[:, None]
    return Top(best if idle else centre, None)
