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


def against(peer):
    return pytest.mark.parametrize("who", ["motes", peer])


def contest(race, who, workload, ours, theirs, units, unit="row"):
    """Time one of the two, and return the answers of both."""
    timed = race(workload, who, ours if who == "motes" else theirs, units, unit)
    return (timed, theirs()) if who == "motes" else (ours(), timed)


def race_filters(race, who, workload, model, y, matrices):
    ours, peer = motes.KalmanFilter(model), statsmodels_peer(y, **matrices)
    peer.conserve_memory = (
        kalman_filter.MEMORY_NO_PREDICTED
        | kalman_filter.MEMORY_NO_GAIN
        | kalman_filter.MEMORY_NO_SMOOTHING
        | kalman_filter.MEMORY_NO_STD_FORECAST
    )
    result, theirs = contest(race, who, workload, lambda: ours.run(y), peer.filter, len(y))
    check(result, theirs.filtered_state, theirs.filtered_state_cov)
    assert theirs.llf == pytest.approx(result.log_likelihood, rel=1e-7)


def check(result, mean, cov):
    # statsmodels stops updating the covariance once it changes little.
    np.testing.assert_allclose(mean.T, result.mean, atol=1e-5)
    np.testing.assert_allclose(cov.T, result.cov, atol=1e-6)


@against("statsmodels")
def test_track_filter(race, who):
    race_filters(
        race, who, "Kalman filter, track", track(), simulated(track(), 10_000, 0.05), TRACK
    )


@against("statsmodels")
def test_track_smoother(race, who):
    workload, y = "Kalman smoother, track", simulated(track(), 10_000, 0.05)
    ours, peer = motes.KalmanFilter(track()), statsmodels_peer(y, **TRACK)
    result, theirs = contest(race, who, workload, lambda: ours.smooth(y), peer.smooth, len(y))
    check(result, theirs.smoothed_state, theirs.smoothed_state_cov)


@pytest.mark.parametrize("missing", [0.05, 0.0])
@against("statsmodels")
def test_fifty_states(race, who, missing):
    """All matrices are dense. Without gaps, both filters notice that the covariance settles."""
    random = np.random.default_rng(0)
    turn, shocks = random.normal(size=(2, 50, 50))
    matrices = {
        "F": 0.95 * np.linalg.qr(turn)[0],
        "H": random.normal(size=(10, 50)),
        "Q": shocks @ shocks.T / 50,
        "R": np.eye(10),
        "x0": np.zeros(50),
        "P0": np.eye(50),
    }
    model = motes.LinearModel(**matrices)
    workload = f"Kalman filter, 50 states, 10 observed, {missing:.0%} missing"
    race_filters(race, who, workload, model, simulated(model, 1000, missing), matrices)


@against("filterpy")
def test_online_step(race, who):
    workload, rows = "Kalman filter, track, online", list(simulated(track(), 1000, 0))
    ours, peer = motes.KalmanFilter(track()), filterpy.KalmanFilter(4, 2)
    peer.F, peer.H, peer.Q, peer.R = (TRACK[name] for name in "FHQR")

    def our_steps():
        ours.run(rows[:1])
        for y in rows[1:]:
            ours.step(y)
        return ours.mean

    def their_steps():
        peer.x, peer.P = START.copy(), TRACK["P0"].copy()
        peer.update(rows[0])
        for y in rows[1:]:
            peer.predict()
            peer.update(y)
        return peer.x

    np.testing.assert_allclose(*contest(race, who, workload, our_steps, their_steps, 1000, "step"))


@against("filterpy")
def test_unscented_radar(race, who):
    model = moving_target(
        lambda x, step: motes.Normal(range_and_bearing(x), RADAR_STD), observed_angles=[1]
    )
    workload, y = "Unscented filter, radar", simulated(model, 300, 0)
    ours = motes.UnscentedKalmanFilter(model)
    points = filterpy.MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=0)
    peer = filterpy.UnscentedKalmanFilter(4, 2, 1, range_and_bearing, lambda x, dt: F @ x, points)
    peer.Q, peer.R = TRACK["Q"], np.diag(RADAR_STD**2)

    def their_run():
        peer.x, peer.P = START.copy(), TRACK["P0"].copy()
        means = np.empty((len(y), 4))
        for k, row in enumerate(y):
            if k:
                peer.predict()
            # Left alone, filterpy updates with points that lack the process noise.
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(row)
            means[k] = peer.x
        return means

    result, means = contest(race, who, workload, lambda: ours.run(y), their_run, len(y))
    np.testing.assert_allclose(means, result.mean, atol=1e-8)
