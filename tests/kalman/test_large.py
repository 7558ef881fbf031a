"""The short cuts for many states, many observed values and many series change no result."""

import pickle

import numpy as np
import pytest

import motes
from motes.model import compiled


def assert_same(first, second):
    assert vars(first).keys() == vars(second).keys()
    for name, value in vars(first).items():
        np.testing.assert_array_equal(value, getattr(second, name), err_msg=name)


def dense(n=13, m=4, **changes):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(n, n - 2))
    return {
        "F": rng.normal(size=(n, n)) / n,
        "H": rng.normal(size=(m, n)),
        "Q": root @ root.T,
        "R": 0.5 + np.eye(m),
        "x0": rng.normal(size=n),
        "P0": np.eye(n),
    } | changes


@pytest.mark.parametrize("pushed", [False, True])
def test_matrices_give_the_bits_of_their_expressions(pushed):
    extras = {
        "B": np.arange(26).reshape(13, 2),
        "state_offset": 0.3,
        "observation_offset": range(4),
    }
    given = dense(**extras if pushed else {})
    model = motes.LinearModel(**given)
    given["F"][:] = 0
    y, inputs = np.random.default_rng(2).normal(size=(6, 4)), np.ones((6, 2)) if pushed else None
    y[2, 1] = np.nan
    result = motes.KalmanFilter(model).smooth(y, inputs=inputs)
    assert "laws" not in vars(compiled(model))
    expanded = pickle.loads(pickle.dumps(model))
    assert compiled(expanded).layout == compiled(model).layout
    assert_same(result, motes.KalmanFilter(expanded).smooth(y, inputs=inputs))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": -np.eye(13)}, "Q must be positive"),
        ({"H": np.ones((4, 12))}, "H has shape"),
        ({"state_offset": [1, 2]}, "state_offset has shape"),
        ({"names": ["a"]}, "13 different names"),
    ],
)
def test_bad_matrices_are_refused_at_once(changes, message):
    with pytest.raises(ValueError, match=message):
        motes.LinearModel(**dense(**changes))


@pytest.mark.parametrize("kind", [motes.MonteCarloKalmanFilter, motes.CubatureKalmanFilter])
def test_many_counts_have_their_mean_rates_as_noise(kind):
    loads = np.random.default_rng(1).uniform(1, 2, (30, 2))
    model = motes.Model(
        motes.Normal([20, 30], 1), lambda x, step: x, lambda x, step: motes.Poisson(loads @ x)
    )
    expected = loads @ loads.T + np.diag(loads @ [20, 30])
    np.testing.assert_allclose(kind(model).run([[70] * 30]).innovation_cov[0], expected, rtol=1e-10)


FLEETS = {
    "trend": {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": np.diag([1, 0.3]), "x0": [0, 0]},
    "no level noise": {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": np.diag([0, 0.3]), "x0": [0, 0]},
    "timed": {
        "F": lambda step: [[1, step.dt], [0, 0.9]],
        "H": [1, 0.5],
        "Q": lambda step: (0.1 + step.dt) * np.eye(2),
        "x0": [1, 2],
        "state_offset": [0.1, 0.2],
    },
    "three": dense(3, 1, Q=0.2 + np.eye(3), observation_offset=2),
    "four": dense(4, 1, Q=0.2 + np.eye(4)),
}


@pytest.mark.parametrize("name", FLEETS)
def test_series_in_lanes_have_the_bits_of_single_runs(name):
    given, rng = FLEETS[name], np.random.default_rng(1)
    kalman = motes.KalmanFilter(
        motes.LinearModel(**given | {"R": 2, "P0": np.eye(len(given["x0"]))})
    )
    series = [rng.normal(size=length) for length in [0, 1, *rng.integers(100, 150, 19)]]
    for y in series[::2]:
        y[rng.random(len(y)) < 0.05] = np.nan
    series[6][0], series[9][50] = np.nan, 1e300
    times = [np.arange(len(y)) * (2.0 if i == 4 else 1.0) for i, y in enumerate(series)]
    results = motes.run_many(kalman, series, times=times, threads=1, on_error="return")
    assert results[9].row == 50
    for i in {*range(len(series))} - {9}:
        assert_same(results[i], kalman.run(series[i], times=times[i]))


def test_results_that_have_not_been_read_are_ordinary_ones():
    kalman = motes.KalmanFilter(motes.LinearModel(F=1, H=1, Q=1, R=1, x0=0, P0=1))
    y = np.arange(12.0).reshape(4, 3)
    results = motes.run_many(kalman, y)
    assert type(results) is list
    assert type(results[0]) is motes.KalmanResult
    assert_same(pickle.loads(pickle.dumps(results))[1], kalman.run(y[1]))
    assert repr(motes.run_many(kalman, y)[2]) == repr(kalman.run(y[2]))
    assert not hasattr(motes.run_many(kalman, y)[3], "ess")
    with pytest.raises(AttributeError):
        motes.run_many(kalman, y)[0].mean = None
