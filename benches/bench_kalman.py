"""The Kalman family against statsmodels and filterpy.

Targets: on the track workload, 8x statsmodels' filter and 5x its smoother; the unscented filter
on radar, 50x filterpy; one online step, 5x filterpy's predict and update; with 50 states, no
slower than statsmodels.

statsmodels is called at its lowest public level, with the matrices bound beforehand, and is asked
for the means and covariances that motes gives and for as little else as its options allow.
"""

import numpy as np
import pytest
from filterpy import kalman as filterpy
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

import motes

F = np.eye(4) + np.eye(4, k=2)
PROCESS_STD = np.array([0.1, 0.1, 0.05, 0.05])
START, START_STD = np.array([100, 50, 0.5, 0.2]), np.array([2, 2, 0.3, 0.3])
RADAR_STD = np.array([1, 0.02])
TRACK = {
    "F": F,
    "H": np.eye(2, 4),
    "Q": np.diag(PROCESS_STD**2),
    "R": np.eye(2),
    "x0": START,
    "P0": np.diag(START_STD**2),
}


def moving_target(observation, **options):
    def transition(x, step):
        return motes.Normal(F @ x, PROCESS_STD)

    return motes.Model(motes.Normal(START, START_STD), transition, observation, **options)


def track():
    return moving_target(lambda x, step: motes.Normal(x[:2], 1.0))


def range_and_bearing(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def simulated(model, rows, missing):
    y = model.simulate(rows, seed=1)[1]
    y[np.random.default_rng(1).random(rows) < missing] = np.nan
    return y


def statsmodels_peer(y, F, H, Q, R, x0, P0):
    peer = kalman_smoother.KalmanSmoother(len(H), len(F))
    peer.bind(np.ascontiguousarray(y))
    peer["transition"], peer["design"], peer["selection"] = F, H, np.eye(len(F))
    peer["state_cov"], peer["obs_cov"] = Q, R
    peer.initialize_known(x0, P0)
    peer.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    return peer


def race_filters(race, workload, model, y, matrices):
    ours, peer = motes.KalmanFilter(model), statsmodels_peer(y, **matrices)
    peer.conserve_memory = (
        kalman_filter.MEMORY_NO_PREDICTED
        | kalman_filter.MEMORY_NO_GAIN
        | kalman_filter.MEMORY_NO_SMOOTHING
        | kalman_filter.MEMORY_NO_STD_FORECAST
    )
    return {"motes": lambda: ours.run(y), "statsmodels": peer.filter}


def check(result, mean, cov):
    # statsmodels stops updating the covariance once it changes little.
    np.testing.assert_allclose(mean.T, result.mean, atol=1e-5)
    np.testing.assert_allclose(cov.T, result.cov, atol=1e-6)
