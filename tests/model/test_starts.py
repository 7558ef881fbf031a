"""Stationary and diffuse starts, and the ready models that have them, against statsmodels."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import motes
from motes import KalmanFilter, LinearModel, models
from oracles import DATA, needs_data

TREND = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": np.diag([0.3, 0.1]), "R": 1, "x0": [0, 0]}
WALK = np.cumsum(np.random.default_rng(1).normal(size=60))


def random_system(seed):
    generator = np.random.default_rng(seed)
    n, m = generator.integers(1, 6), generator.integers(1, 4)
    F, H, G = (generator.normal(size=shape) for shape in [(n, n), (m, n), (n, n)])
    y = np.where(generator.random((30, m)) < 0.25, np.nan, generator.normal(size=(30, m)))
    R = np.diag(generator.uniform(0.5, 2, m))
    return 0.9 * F / np.abs(np.linalg.eigvals(F)).max(), H, G @ G.T, R, y


@pytest.mark.parametrize("seed", range(8))
def test_a_diffuse_start_agrees_with_statsmodels(seed):
    """Odd seeds have a last state that is not diffuse."""
    F, H, Q, R, y = random_system(seed)
    n, count = len(F), max(len(F) - seed % 2, 1)
    start = Initialization(n)
    start.set((0, count), "diffuse")
    if count < n:
        start.set(count, "known", constant=[0.0], stationary_cov=[[2.0]])
    matrices = {"design": H, "obs_cov": R, "transition": F, "selection": np.eye(n), "state_cov": Q}
    theirs = KalmanSmoother(len(H), n, initialization=start, **matrices)
    theirs.bind(y.copy())
    expected = theirs.smooth()
    P0 = np.diag([np.inf] * count + [2.0] * (n - count))
    subject = KalmanFilter(LinearModel(F, H, Q, R, np.zeros(n), P0))
    result, known = subject.run(y), slice(expected.nobs_diffuse, None)
    np.testing.assert_allclose(result.log_likelihoods, expected.llf_obs, atol=1e-7)
    np.testing.assert_allclose(result.mean, expected.filtered_state.T, 1e-6, 1e-7)
    np.testing.assert_allclose(result.cov[known], expected.filtered_state_cov.T[known], 1e-6, 1e-7)
    smoothed = subject.smooth(y)
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_state.T, 1e-6, 1e-7)
    # In the first rows statsmodels loses digits, so those are also compared with a wide prior.
    wide = KalmanFilter(LinearModel(F, H, Q, R, np.zeros(n), np.minimum(P0, 1e16))).smooth(y)
    np.testing.assert_allclose(smoothed.cov, wide.cov, 1e-4, 1e-6)
    np.testing.assert_allclose(smoothed.cov, expected.smoothed_state_cov.T, 1e-3, 1e-4)


def test_what_is_not_yet_known_has_infinite_variance(tmp_path):
    subject = KalmanFilter(LinearModel(**TREND, P0="diffuse"))
    assert subject.cov.tolist() == [[np.inf, 0], [0, np.inf]]
    subject.step(5.0)
    assert subject.mean[0] == 5
    assert subject.cov.tolist() == [[1, 0], [0, np.inf]]
    assert np.isinf(subject.forecast(1).observation_cov).all()
    subject.save(tmp_path / "trend")
    for other in (motes.load(tmp_path / "trend"), pickle.loads(pickle.dumps(subject)), subject):
        other.step(8.0)
        np.testing.assert_allclose(other.mean, [8, 3])
        np.testing.assert_allclose(other.cov, [[1, 1], [1, 2.4]])


def test_many_series_start_diffuse():
    subject = KalmanFilter(LinearModel(**TREND, P0="diffuse"))
    many = [WALK[:1], WALK[:30], np.r_[np.nan, WALK[30:]]]
    for result, y in zip(motes.run_many(subject, many), many, strict=True):
        np.testing.assert_array_equal(result.cov, subject.run(y).cov)


@pytest.mark.parametrize("seed", range(3))
def test_a_stationary_start_solves_lyapunovs_equation(seed):
    F, H, Q, R, y = random_system(seed)

    def build(F, P0="stationary"):
        return LinearModel(F, H, Q, R, np.zeros(len(F)), P0)

    expected = KalmanFilter(build(F, scipy.linalg.solve_discrete_lyapunov(F, Q))).run(y)
    rebound = motes.parametric(build, F=F / 2).with_params(F=F)
    for model in (build(F), rebound, pickle.loads(pickle.dumps(rebound))):
        np.testing.assert_allclose(KalmanFilter(model).run(y).cov, expected.cov, 1e-8, 1e-10)
    with pytest.raises(ValueError, match="eigenvalues all lie inside the unit circle"):
        rebound.with_params(F=2 * F)


@pytest.mark.parametrize("seasonal", [-0.57, 0.0])
def test_a_stationary_covariance_that_is_singular(seasonal):
    build = partial(models.arima, period=12)
    model = motes.parametric(build, ma=0.1, seasonal_ma=0.1).with_params(
        ma=-0.23, seasonal_ma=seasonal
    )
    theirs = sm.tsa.SARIMAX(WALK, order=(0, 0, 1), seasonal_order=(0, 0, 1, 12), tolerance=0)
    expected = theirs.loglike([-0.23, seasonal, 1.0])
    assert KalmanFilter(model).log_likelihood(WALK) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: LinearModel(**TREND, P0="stationary"), "inside the unit circle"),
        (lambda: LinearModel(**TREND, P0="vague"), "P0 must be"),
        (lambda: LinearModel(**TREND, P0=[[np.inf, 1], [1, 2]]), "covariances must be 0"),
        (lambda: LinearModel(**TREND, P0="stationary", diffuse=[1]), "may follow a diffuse"),
        (lambda: LinearModel([0.5, 0.6], 1, 1, 1, 0, "stationary"), "depend on step.k"),
        (lambda: LinearModel(**TREND, P0="diffuse").simulate(3), "simulate needs a finite"),
        (lambda: motes.ParticleFilter(models.damped_trend()), "that of level is diffuse"),
        (lambda: KalmanFilter(models.damped_trend(), gate=0.99), "without gate or df"),
        (lambda: motes.RobustKalmanFilter(models.damped_trend()), "needs a finite prior"),
        (lambda: models.arima(ar=[0.5, 0.6]), "ar is not stationary"),
        (lambda: motes.parametric(models.arima, ma=[0.5]).with_params(ma=[1.2]), "invertible"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_seasonal_arima_agrees_with_statsmodels():
    form = {"differences": 1, "seasonal_differences": 1, "period": 4}
    parts = {"ar": [0.5, -0.3], "ma": [0.4], "seasonal_ar": [0.2], "seasonal_ma": [-0.6]}
    ours = KalmanFilter(models.arima(**form, **parts, noise_std=2.0))
    y = np.where(np.arange(60) % 17 == 9, np.nan, WALK)
    theirs = sm.tsa.SARIMAX(y, order=(2, 1, 1), seasonal_order=(1, 1, 1, 4), use_exact_diffuse=True)
    expected = theirs.smooth([0.5, -0.3, 0.4, 0.2, -0.6, 4.0])
    assert ours.run(y).log_likelihood == pytest.approx(expected.llf, abs=1e-7)
    ahead, wanted = ours.forecast(9), expected.get_forecast(9)
    np.testing.assert_allclose(ahead.observation_mean[:, 0], wanted.predicted_mean, 1e-7)
    np.testing.assert_allclose(ahead.observation_cov[:, 0, 0], wanted.var_pred_mean, 1e-7)


def test_a_drift_is_the_mean_of_the_differences():
    subject = KalmanFilter(models.arima(differences=1, mean=0.5))
    subject.run([1.0, 3.0])
    np.testing.assert_allclose(subject.forecast(3).observation_mean[:, 0], [3.5, 4, 4.5])


def test_a_regression_that_does_not_wander_is_least_squares():
    inputs = np.random.default_rng(2).normal(size=(60, 2))
    design = np.c_[np.ones(60), inputs]
    result = KalmanFilter(models.dynamic_regression(coefficient_std=[0, 0])).smooth(
        WALK, inputs=inputs
    )
    for row in (0, -1):
        np.testing.assert_allclose(result.mean[row], np.linalg.lstsq(design, WALK)[0])
        np.testing.assert_allclose(result.cov[row], np.linalg.inv(design.T @ design), atol=1e-12)


def test_a_damped_trend_is_an_arima_model():
    ours = models.damped_trend(damping=0.7, level_std=0, slope_std=2.0, observation_std=0)
    expected = sm.tsa.SARIMAX(WALK, order=(1, 1, 0), use_exact_diffuse=True).loglike([0.7, 4.0])
    assert KalmanFilter(ours).log_likelihood(WALK) == pytest.approx(expected)


def test_dynamic_factors_agree_with_statsmodels():
    y = np.random.default_rng(3).normal(size=(40, 3))
    ours = models.dynamic_factors(loadings=[1, -0.5, 2], persistence=0.6, observation_std=[1, 2, 3])
    expected = sm.tsa.DynamicFactor(y, 1, 1).loglike([1, -0.5, 2, 1, 4, 9, 0.6])
    assert KalmanFilter(ours).log_likelihood(y) == pytest.approx(expected)


@needs_data
def test_the_airline_model_gives_the_published_estimates():
    y = np.log(np.loadtxt(DATA / "problems/airline.csv", delimiter=",", skiprows=1, usecols=1))
    build = partial(models.arima, differences=1, seasonal_differences=1, period=12)
    # Without the 13 diffuse rows, the likelihood is that of the differenced series.
    found = motes.fit(build, y, start={"ma": 0.0, "seasonal_ma": 0.0, "noise_std": 1.0}, burn_in=13)
    assert found.log_likelihood == pytest.approx(244.6965, abs=1e-4)
    assert found.params["ma"] == pytest.approx(-0.40183, abs=1e-4)
    assert found.params["seasonal_ma"] == pytest.approx(-0.55693, abs=1e-4)
    assert found.params["noise_std"] ** 2 == pytest.approx(0.0013481, abs=1e-7)
    assert found.standard_errors["ma"] == pytest.approx(0.0896, abs=2e-4)
    assert found.standard_errors["seasonal_ma"] == pytest.approx(0.0731, abs=2e-4)
