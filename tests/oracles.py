"""Exact answers, computed with plain numpy and none of motes."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason=f"the real data sets are not in {DATA}")


def joint_gaussian(y, F, H, Q, R, x0, P0, pushes=None, smooth=False):
    """Means, covariances and row log-likelihoods of a linear model, without any recursion.

    All states and observations form one Gaussian, which is conditioned on what was seen.
    A matrix is constant or stacked by row; `pushes` (T, n) is B u.
    """
    y = np.asarray(y, float).reshape(len(y), -1)
    (rows, m), n = y.shape, np.size(x0)
    F, H, Q, R = (
        np.broadcast_to(np.asarray(matrix, float), (rows, *shape))
        for matrix, shape in ((F, (n, n)), (H, (m, n)), (Q, (n, n)), (R, (m, m)))
    )
    states, seen = np.arange(rows * n).reshape(rows, n), np.arange(rows * m).reshape(rows, m)
    links, shocks = np.eye(rows * n), np.zeros((rows * n, rows * n))
    sensors, noise = np.zeros((rows * m, rows * n)), np.zeros((rows * m, rows * m))
    for k in range(rows):
        if k:
            links[np.ix_(states[k], states[k - 1])] = -F[k]
        shocks[np.ix_(states[k], states[k])] = Q[k] if k else P0
        sensors[np.ix_(seen[k], states[k])], noise[np.ix_(seen[k], seen[k])] = H[k], R[k]
    drive = np.zeros((rows, n)) if pushes is None else np.array(pushes, float)
    drive[0] = x0
    spread = np.linalg.inv(links)
    mean, cov = spread @ drive.ravel(), spread @ shocks @ spread.T
    cross, total = cov @ sensors.T, sensors @ cov @ sensors.T + noise
    surprise = y.ravel() - sensors @ mean

    def given(last):
        used = np.flatnonzero(~np.isnan(surprise[: (last + 1) * m]))
        if not len(used):
            return mean, cov, 0.0
        block = total[np.ix_(used, used)]
        gain = np.linalg.solve(block, cross[:, used].T).T
        evidence = stats.multivariate_normal.logpdf(surprise[used], cov=block)
        return mean + gain @ surprise[used], cov - gain @ cross[:, used].T, evidence

    filtered = [given(k) for k in range(rows)]
    answers = [filtered[-1]] * rows if smooth else filtered
    return (
        np.array([answer[0][index] for answer, index in zip(answers, states, strict=True)]),
        np.array([a[1][np.ix_(index, index)] for a, index in zip(answers, states, strict=True)]),
        np.diff([0.0, *(answer[2] for answer in filtered)]),
    )


def grid_filter(grid, prior, transition, likelihood, y, smooth=False):
    """Means, variances and row log-likelihoods of a scalar model on an even grid.

    The functions give densities: prior(x), transition(new, old, k) and likelihood(y, x).
    """
    spacing = grid[1] - grid[0]
    beliefs, forecasts, evidence = [], [], []

    def kernel(k):
        return transition(grid[:, None], grid[None, :], k) * spacing

    for k, observed in enumerate(y):
        forecasts.append(kernel(k) @ beliefs[-1] if k else prior(grid) * spacing)
        joint = forecasts[-1] * (1.0 if np.isnan(observed) else likelihood(observed, grid))
        evidence.append(0.0 if np.isnan(observed) else np.log(joint.sum()))
        beliefs.append(joint / joint.sum())
    for k in range(len(y) - 2, -1, -1) if smooth else ():
        beliefs[k] = beliefs[k] * (
            beliefs[k + 1] / np.maximum(forecasts[k + 1], 1e-300) @ kernel(k + 1)
        )
        beliefs[k] /= beliefs[k].sum()
    means = np.array(beliefs) @ grid
    return means, np.array(beliefs) @ grid**2 - means**2, np.array(evidence)
