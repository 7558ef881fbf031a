"""From estimates of each observed value to an estimate of the state that they measure."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arguments import Floats, real_array

#: No value's spread counts as more than this many times another's, which keeps the fit well posed.
_CONTRAST = 1e6


def checked_sensor(H: ArrayLike) -> Floats:
    sensor = np.atleast_2d(real_array("H", H)).copy()
    if sensor.ndim != 2 or not sensor.size:
        raise ValueError(f"H has shape {sensor.shape}; one constant (m, n) matrix is needed")
    if not np.isfinite(sensor).all():
        raise ValueError(f"H must be finite, but it holds {sensor[~np.isfinite(sensor)][0]}")
    if not (reads := sensor.any(axis=1)).all():
        raise ValueError(f"row {np.argmin(reads)} of H is all zeros; leave that column out of y")
    if (rank := np.linalg.matrix_rank(_balanced(sensor)[0])) < sensor.shape[1]:
        raise ValueError(
            f"H has rank {rank}, so one row of y does not determine the {sensor.shape[1]} states, "
            "and without a model nothing else can; leave H out to filter y itself, or use "
            "KalmanFilter with a model such as motes.models.constant_velocity"
        )
    return sensor


def states_from_channels(
    sensor: Floats | None,
    values: Floats,
    variances: Floats,
    correlation: Floats,
    seen: NDArray[np.bool_],
) -> tuple[Floats, Floats]:
    """Weighted least squares at each row: values (T, m) to means (T, n) and covariances (T, n, n).

    An infinite variance is an unknown one. So is that of any state that depends on it.
    """
    unknown = np.isinf(variances)
    std = np.sqrt(np.where(unknown, 0.0, variances))
    cov = correlation * (std[:, :, None] * std[:, None, :])
    if sensor is None:
        mean = values.copy()
    else:
        balanced, row_sizes, column_sizes = _balanced(sensor)
        weights = np.ones_like(std)
        if len(sensor) > len(sensor.T):
            spreads = std / row_sizes
            widest = spreads.max(axis=1, keepdims=True)
            weights = np.maximum(spreads / np.where(widest > 0, widest, 1.0), 1 / _CONTRAST)
            # A value of unknown variance counts for little, and one never seen for less still.
            weights = 1 / np.where(unknown, np.where(seen, 1e3, _CONTRAST), weights)
        orthogonal, triangle = np.linalg.qr(weights[:, :, None] * balanced)
        solver = np.linalg.solve(triangle, orthogonal.transpose(0, 2, 1) * weights[:, None, :])
        unknown = np.asarray(((np.abs(solver) > 1e-4) & unknown[:, None, :]).any(axis=2))
        solver = solver / column_sizes[:, None] / row_sizes
        mean = (solver @ values[:, :, None])[:, :, 0]
        cov = solver @ cov @ solver.transpose(0, 2, 1)
        cov = (cov + cov.transpose(0, 2, 1)) / 2
    rows, states = np.nonzero(unknown)
    cov[rows, states, :] = cov[rows, :, states] = 0.0
    cov[rows, states, states] = np.inf
    return mean, cov


def _balanced(sensor: Floats) -> tuple[Floats, Floats, Floats]:
    """With the units of the states and of the observed values divided out."""
    columns = np.abs(sensor).max(axis=0)
    columns[columns == 0] = 1.0
    rows = np.abs(sensor / columns).max(axis=1)
    return sensor / columns / rows[:, None], rows, columns
