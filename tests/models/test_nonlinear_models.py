"""The ready nonlinear models follow their equations. The scalar ones also meet an exact grid."""

import numpy as np
import pytest
from scipy import stats

import motes
from motes import models


def assert_standard_normal(residuals):
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(1.1 * residuals.ravel(), "norm").pvalue < 1e-3


def test_stochastic_volatility():
    x, y = np.squeeze(models.stochastic_volatility().simulate(20_000, seed=1))
    assert_standard_normal((x[1:] + 1.02 - 0.9702 * (x[:-1] + 1.02)) / 0.178)
    assert_standard_normal(y * np.exp(-x / 2))
    model = models.stochastic_volatility(mean=2, persistence=0.8, noise_std=0.6)
    prior = motes.UnscentedKalmanFilter(model).run([np.nan] * 2)
    np.testing.assert_allclose([prior.mean, prior.std], [[[2], [2]], [[1], [1]]])


def test_radar_with_uneven_steps():
    dt = np.random.default_rng(1).uniform(0.1, 3, (20_000, 1))
    x, y = models.radar().simulate(20_000, times=np.cumsum(dt), seed=1)
    moved = np.diff(x, axis=0) - dt[1:] * np.hstack([x[:-1, 2:], 0 * x[:-1, 2:]])
    assert_standard_normal(moved / np.sqrt(dt[1:]) / [0.1, 0.1, 0.05, 0.05])
    assert_standard_normal(y[:, 0] - np.hypot(x[:, 0], x[:, 1]))
    assert_standard_normal(motes.wrap_angle(y[:, 1] - np.arctan2(x[:, 1], x[:, 0])) / 0.02)


def test_bearings_from_a_moving_sensor():
    sensor = np.random.default_rng(1).normal(0, 1e3, (20_000, 2))
    x, y = models.bearings_only(moving_sensor=True).simulate(20_000, inputs=sensor, seed=1)
    east, north = (x[:, :2] - sensor).T
    assert_standard_normal(motes.wrap_angle(y[:, 0] - np.arctan2(north, east)) / 0.005)


def test_the_bearings_targets_uneven_steps_add_up():
    model = models.bearings_only(velocity_std=2, initial_std=0)
    result = motes.ExtendedKalmanFilter(model).run([np.nan] * 3, times=[0, 0.3, 1])
    np.testing.assert_allclose(result.mean[2], [-0.049, 0.645, 0.001, -0.055])
    exact = 4 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    np.testing.assert_allclose(result.cov[2], exact, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (models.volkov_1, {"noise_std": -1}),
        (models.volkov_2, {"initial_mean": np.nan}),
        (models.gordon, {"observation_std": "1"}),
        (models.stochastic_volatility, {"persistence": 1}),
        (models.radar, {"initial_mean": [1, 2, 3]}),
        (models.bearings_only, {"moving_sensor": (1, 2)}),
    ],
)
def test_a_bad_parameter_is_named(build, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        build(**options)
