"""The gate and the heavy-tailed update."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import motes
from kalman.gaussians import assert_close, disguised, each_rule, random_system
from motes.kalman.gate import nis_limit
from oracles import joint_gaussian

NAN = np.nan
each_defence = pytest.mark.parametrize("defence", [{"gate": 0.999}, {"df": 4}])


def level():
    return motes.LinearModel(F=1, H=1, Q=0.01, R=1, x0=0, P0=1)


@pytest.mark.parametrize("count", [1, 2, 3, 8, 101])
@pytest.mark.parametrize("probability", [0.01, 0.95, 1 - 1e-15])
def test_the_limits_are_chi_square_quantiles(count, probability):
    assert nis_limit(probability, count) == pytest.approx(stats.chi2.isf(1 - probability, count))


@each_rule
def test_a_rejected_row_is_a_missing_one(rule):
    matrices = random_system(3, 2)
    y = motes.LinearModel(**matrices).simulate(8, seed=1)[1]
    wild, gap = y.copy(), y.copy()
    wild[3, 0], gap[3] = 100, NAN
    gated = rule(disguised(**matrices), gate=0.9999)
    assert_close(gated.run(wild), *joint_gaussian(gap, **matrices))
    assert_close(result := gated.smooth(wild), *joint_gaussian(gap, **matrices, smooth=True))
    assert np.flatnonzero(result.outliers).tolist() == [3]
    assert result.nis[3] > 100
    assert "1 outlier" in repr(result)


def test_the_gate_counts_only_the_values_that_are_there():
    eye = np.eye(2)
    gated = motes.KalmanFilter(
        motes.LinearModel(eye, eye, eye, eye / 2, [0, 0], eye / 2), gate=0.95
    )
    # A NIS of 4.84 lies between the limits for one value and for two.
    assert gated.run([[2.2, NAN]]).outliers[0]
    assert not gated.run([[2.2, 0]]).outliers[0]


@each_defence
def test_a_jump_does_not_lock_the_filter_out(defence):
    y = np.repeat([0.0, 1000.0, 5000.0, 1000.0], [50, 150, 1, 9])
    y[52] = NAN
    result = motes.KalmanFilter(level(), **defence).run(y)
    assert np.flatnonzero(result.outliers).tolist() == [50, 51, 53, 54, 55, 200]
    np.testing.assert_allclose(result.mean[190:], 1000, atol=0.01)
    assert motes.KalmanFilter(level(), **defence, patience=1000).run(y).mean[-1, 0] < 10


@each_defence
def test_a_sensor_that_fits_does_not_keep_a_slower_one_locked_out(defence):
    eye = np.eye(2)
    wary = motes.KalmanFilter(motes.LinearModel(eye, eye, eye / 100, eye, [0, 0], eye), **defence)
    y = np.zeros((400, 2))
    y[50:, 0], y[::2, 0] = 1000, NAN
    result = wary.run(y)
    assert np.flatnonzero(result.outliers).tolist() == [51, 53, 55, 57, 59]
    np.testing.assert_allclose(result.mean[-1], [1000, 0], atol=0.01)
    wary.run(y[:55])
    rest = pickle.loads(pickle.dumps(wary)).run(y[55:], resume=True)
    np.testing.assert_array_equal(rest.mean, result.mean[55:])


@each_defence
def test_a_copy_remembers_the_outliers_so_far(defence):
    y = np.repeat([0.0, 50.0], [10, 10])
    wary = motes.KalmanFilter(level(), **defence)
    expected = wary.run(y)
    for value in (wary.run(y[:1]), *y[1:13])[1:]:
        wary.step(value)
    rest = pickle.loads(pickle.dumps(wary)).run(y[13:], resume=True)
    np.testing.assert_array_equal(rest.mean, expected.mean[13:])


@pytest.mark.parametrize("y", [[9.0, -4.0, 1.0], [9.0, NAN, 1.0], [0.1, 0.2, 0.0]])
def test_the_heavy_tailed_update_is_the_variational_one(y):
    matrices, y = random_system(2, 3), np.array(y)
    seen = ~np.isnan(y)
    H, R, weight = matrices["H"][seen], matrices["R"][np.ix_(seen, seen)], 1.0
    for _ in range(100):
        mean, cov, _ = joint_gaussian([y], **matrices | {"R": matrices["R"] / weight})
        error = y[seen] - H @ mean[0]
        squares = np.trace(np.linalg.solve(R, np.outer(error, error) + H @ cov[0] @ H.T))
        weight = (4 + seen.sum()) / (4 + squares)
    t = stats.multivariate_t(H @ matrices["x0"], H @ matrices["P0"] @ H.T + R, df=4)
    result = motes.KalmanFilter(motes.LinearModel(**matrices), df=4).run([y])
    assert_close(result, mean, cov, t.logpdf(y[seen]), 1e-7)


def test_an_exact_value_stays_exact_under_heavy_tails():
    eye = np.eye(2)
    model = motes.LinearModel(eye, eye, eye, np.diag([1.0, 0]), [0, 0], eye)
    both = motes.KalmanFilter(model, df=3).run([[8.0, 2.0]])
    one = motes.KalmanFilter(model, df=3).run([[8.0, NAN]])
    np.testing.assert_allclose(both.mean[0], [one.mean[0, 0], 2], rtol=1e-7)


@each_defence
def test_outliers_cost_little(defence):
    truth, y = level().simulate(5000, seed=1)
    random = np.random.default_rng(1)
    dirty = y + (random.random(y.shape) < 0.05) * random.normal(0, 30, y.shape)

    def rmse(data, **options):
        return np.sqrt(np.mean(motes.KalmanFilter(level(), **options).run(data).errors(truth) ** 2))

    assert rmse(dirty, **defence) < 1.15 * rmse(y) < 0.4 * rmse(dirty)


@pytest.mark.parametrize("make", [motes.KalmanFilter, motes.UnscentedKalmanFilter])
@pytest.mark.parametrize("start", [0.0, 4.0])
def test_a_forecast_has_the_variance_of_the_heavy_tails(make, start):
    model = motes.LinearModel(1, [[1], [2]], 0.5, np.diag([1.0, 9.0]), 0, start)
    states = (start + 0.5 * np.arange(3))[:, None, None] * np.array([[1, 2], [2, 4]])
    noise = np.diag(stats.t(5, scale=[1, 3]).var())
    np.testing.assert_allclose(make(model, df=5).forecast(3).observation_cov, states + noise)
    with pytest.warns(motes.MotesWarning, match="df=2 .* no variance"):
        make(model, df=2).forecast(1)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
@pytest.mark.parametrize("df", [2.1, 4, 30])
@pytest.mark.parametrize("spread", [0, 0.5, 1, 3, 30])
def test_a_forecasts_interval_has_the_heavy_tails(spread, df, level):
    ahead = motes.KalmanFilter(motes.LinearModel(1, 1, 0, 1, 5, spread**2), df=df).forecast(1)
    lower, upper = (end.item() for end in ahead.observation_interval(level))
    states = 5 + spread * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = optimize.brentq(lambda y: stats.t.cdf(y - states, df).mean() - (1 + level) / 2, 5, 500)
    assert (lower + upper) / 2 == pytest.approx(5)
    assert upper - 5 == pytest.approx(exact - 5, rel=0.12 if spread else 1e-9)
