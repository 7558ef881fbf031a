"""Many states, many observed values, and many series.

Targets: Lorenz-96 with 400 states, 5x a vectorised numpy localized filter, and ten times the states
at no more than twelve times the time; dense, 2x statsmodels, and constructed in less time than
statsmodels takes for 100 rows; fleet, 25x simdkalman.
"""

import numpy as np
import pytest
import simdkalman
from scipy import sparse
from statsmodels.tsa.statespace import kalman_filter

import motes
from bench_kalman import statsmodels_peer

MEMBERS, INFLATION, REACH, ROWS = 7, 1.04, 14, 50


def slope(x):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def moved(x, step=None):
    a = slope(x)
    b = slope(x + 0.025 * a)
    c = slope(x + 0.025 * b)
    return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))


def neighbours(n):
    """Each state's observations, and Gaspari and Cohn's weights for a radius of 4."""
    offsets = np.arange(-REACH, REACH + 1)
    z = np.abs(offsets) / (1.82 * 4)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return (np.arange(n)[:, None] + offsets) % n, np.where(z <= 1, near, far)


def twin_experiment(n):
    """A start on the attractor, the truth from there, and its observations."""
    rng = np.random.default_rng(1)
    states = [rng.normal(size=n)]
    for _ in range(200 + ROWS):
        states.append(moved(states[-1]))
    truth = np.array(states[-ROWS:])
    return truth[0] + 0.3 * rng.normal(size=n), truth, truth + rng.normal(size=truth.shape)


def localized(start):
    places, weights = neighbours(n := len(start))
    matrix = sparse.csr_array(
        (np.tile(weights, n), places.ravel(), np.arange(n + 1) * len(weights))
    )
    model = motes.Model(motes.Normal(start, 0.3), moved, lambda x, step: motes.Normal(x, 1))
    return motes.EnsembleKalmanFilter(
        model, MEMBERS, inflation=INFLATION, localization=matrix, seed=1
    )


def numpy_localized(start, y):
    """All the states' transforms in one batch of eigenproblems. It does not rotate the members."""
    places, weights = neighbours(len(start))
    members = start + 0.3 * np.random.default_rng(1).normal(size=(MEMBERS, len(start)))
    means = np.empty_like(y)
    for k, observed in enumerate(y):
        members = moved(members) if k else members
        mean = members.mean(axis=0)
        own = (members - mean).T
        weighted = own[places].swapaxes(1, 2) * weights
        values, vectors = np.linalg.eigh(weighted @ own[places] + (MEMBERS - 1) * np.eye(MEMBERS))
        along = own[:, None] @ vectors
        pull = vectors.swapaxes(1, 2) @ (weighted @ (observed - mean)[places][..., None])
        means[k] = mean + ((along / values[:, None]) @ pull)[:, 0, 0]
        spread = (along * np.sqrt((MEMBERS - 1) / values)[:, None]) @ vectors.swapaxes(1, 2)
        members = means[k] + INFLATION * spread[:, 0].T
    return means


def test_lorenz96(race):
    start, truth, y = twin_experiment(400)
    ensemble, name = localized(start), "Lorenz-96, 400 states, 7 members"
    ours = race(name, "motes", lambda: ensemble.run(y).mean, ROWS, "row")
    theirs = race(name, "numpy", lambda: numpy_localized(start, y), ROWS, "row")
    errors = [np.sqrt(np.mean((it - truth) ** 2)) for it in (ours, theirs)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


@pytest.mark.parametrize("n", [100, 1000])
def test_growth(race, n):
    start, truth, y = twin_experiment(n)
    name = "Lorenz-96, built and run for 50 rows"
    result = race(name, f"{n} states", lambda: localized(start).run(y))
    assert np.sqrt(np.mean(result.errors(truth) ** 2)) < 0.4


def test_dense(race):
    n, m, rng = 200, 50, np.random.default_rng(1)
    root = rng.normal(size=(n, n))
    given = {"F": 0.9 * rng.normal(size=(n, n)) / n**0.5, "H": rng.normal(size=(m, n)) / n**0.5}
    given |= {"Q": root @ root.T / n, "R": np.eye(m), "x0": np.zeros(n), "P0": np.eye(n)}
    y = np.where(rng.random((100, m)) < 0.05, np.nan, rng.normal(size=(100, m)))
    peer, name = statsmodels_peer(y, **given), "dense, 100 rows"
    peer.conserve_memory = kalman_filter.MEMORY_NO_GAIN | kalman_filter.MEMORY_NO_SMOOTHING
    kalman = motes.KalmanFilter(motes.LinearModel(**given))
    ours = race(name, "motes", lambda: kalman.run(y))
    theirs = race(name, "statsmodels", peer.filter)
    race(name, "constructing ours", lambda: motes.KalmanFilter(motes.LinearModel(**given)))
    np.testing.assert_allclose(ours.mean, theirs.filtered_state.T, atol=1e-8)


def test_fleet(race):
    rng, F, Q = np.random.default_rng(1), np.array([[1.0, 1], [0, 1]]), np.diag([1, 0.01])
    y = rng.normal(size=(10_000, 200)).cumsum(axis=1)
    y[rng.random(y.shape) < 0.05] = np.nan
    kalman = motes.KalmanFilter(motes.LinearModel(F, [1, 0], Q, 1, [0, 0], np.eye(2)))
    peer = simdkalman.KalmanFilter(F, Q, np.array([[1.0, 0]]), 1.0)
    wanted = {"smoothed": False, "filtered": True, "observations": False, "log_likelihood": True}
    ours = race("fleet", "motes", lambda: motes.run_many(kalman, y))
    theirs = race(
        "fleet", "simdkalman", lambda: peer.compute(y, 0, np.zeros(2), np.eye(2), **wanted)
    )
    np.testing.assert_allclose(ours[-1].mean, theirs.filtered.states.mean[-1], atol=1e-9)


def test_counts(race):
    loads = np.random.default_rng(1).normal(0, 0.3, (80, 3))
    model = motes.Model(
        motes.Normal(np.zeros(3), 0.5),
        lambda x, step: motes.Normal(0.9 * x, 0.2),
        lambda x, step: motes.Poisson(np.exp(2 + loads @ x)),
    )
    truth, y = model.simulate(20, seed=1)
    kalman = motes.MonteCarloKalmanFilter(model, seed=1)
    result = race("80 counts, 1,000 points", "motes", lambda: kalman.run(y), len(y), "row")
    assert np.abs(result.errors(truth)).max() < 0.6
