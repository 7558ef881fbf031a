"""Exact gradients of the Gaussian filters' log-likelihood, against finite differences."""

import numpy as np
import pytest

import motes
from motes import LinearModel, Model, Normal, models


def check(kind, model, y, rtol=2e-6, **data):
    value, slopes = kind(model).log_likelihood_and_gradient(y, **data)
    assert value == kind(model).log_likelihood(y, **data)
    assert slopes.keys() == model.params.keys()
    for name, given in model.params.items():
        expected = np.zeros(np.shape(given))
        for at in np.ndindex(expected.shape):
            step = np.zeros(expected.shape)
            step[at] = 1e-4
            a, b, c, d = (
                kind(model.with_params(**{name: given + k * step})).log_likelihood(y, **data)
                for k in (-2, -1, 1, 2)
            )
            expected[at] = (a - 8 * b + 8 * c - d) / 12e-4
        np.testing.assert_allclose(slopes[name], expected, rtol, 1e-6, err_msg=name)


def with_gaps(generator, shape):
    return np.where(generator.random(shape) < 0.2, np.nan, generator.normal(size=shape))


@pytest.mark.parametrize("start", ["given", "wide", "stationary", "diffuse"])
@pytest.mark.parametrize("seed", range(5))
def test_random_linear_models(seed, start):
    """With gaps, inputs, singular process noise, and correlated sensors for odd seeds."""
    generator = np.random.default_rng(seed)
    n, m = generator.integers(1, 5), generator.integers(1, 4)

    def build(F, H, G, L, x0, B):
        R = L @ L.T + 0.3 * np.eye(m) if seed % 2 else np.diag(0.3 + L[0] ** 2)
        P0 = {"given": G @ G.T + np.eye(n), "wide": 1e6 * np.eye(n)}.get(start, start)
        return LinearModel(F, H, G @ G.T, R, x0, P0, B, observation_offset=x0[0])

    F = generator.normal(size=(n, n))
    shapes = {"H": (m, n), "G": (n, max(n - 1, 1)), "L": (m, m), "x0": (n,), "B": (n, 1)}
    others = {name: generator.normal(size=shape) for name, shape in shapes.items()}
    model = motes.parametric(build, F=0.8 * F / np.abs(np.linalg.eigvals(F)).max(), **others)
    y, inputs = with_gaps(generator, (25, m)), generator.normal(size=25)
    check(motes.KalmanFilter, model, y, 2e-5, inputs=inputs)


def test_no_measurement_noise_and_uneven_times():
    def build(pull, std):
        def drift(x, step):
            return Normal([x[0] + step.dt * x[1], np.exp(-pull * step.dt) * x[1]], [0, std])

        return Model(Normal([0, 0], 1), drift, lambda x, step: Normal(x[0] + x[1], 0))

    generator = np.random.default_rng(1)
    times = generator.uniform(0.1, 1, 20).cumsum()
    model = motes.parametric(build, pull=0.4, std=0.7)
    check(motes.KalmanFilter, model, with_gaps(generator, 20), times=times)


def pendulum(gravity, noise, gain):
    def swing(x, step):
        push = step.draw(Normal(0, noise))
        drag = 0.1 * x[1] if x[1] > 0 else 0.2 * np.sqrt(-x[1] + 1) - 0.2
        speed = x[1] - 0.1 * gravity * np.sin(x[0]) - drag + push * np.cos(x[0])
        return Normal([x[0] + 0.1 * speed, speed], 0.05)

    def seen(x, step):
        return Normal([gain * np.sin(x[0]), x[0]], [0.3 * np.sqrt(1 + x[1] ** 2), gain])

    return Model(Normal([gain, 0], noise), swing, seen, angles=[0], observed_angles=[1])


@pytest.mark.parametrize(
    "kind",
    [
        motes.ExtendedKalmanFilter,
        lambda model: motes.ExtendedKalmanFilter(model, order=2),
        motes.UnscentedKalmanFilter,
        motes.CubatureKalmanFilter,
        motes.GaussHermiteKalmanFilter,
    ],
)
def test_a_model_that_is_not_linear(kind):
    model = motes.parametric(pendulum, gravity=3.0, noise=0.2, gain=0.8)
    y = model.simulate(15, seed=1)[1]
    y[3], y[5, 0], y[8, 1], y[10:, 1] = np.nan, np.nan, np.nan, y[10:, 1] + 2 * np.pi
    check(kind, model, y)


def test_sub_steps():
    def build(pull, std):
        flow = motes.sde(lambda x, step: -pull * np.sin(x), std, method="euler", max_step=0.3)
        return Model(Normal(1, 0.5), flow, lambda x, step: Normal(x, 0.4))

    check(motes.UnscentedKalmanFilter, motes.parametric(build, pull=1.0, std=0.5), [1, 0.2, -0.4])


def test_a_ready_model_with_both_kinds_of_start():
    def build(**params):
        return models.arima(differences=1, seasonal_differences=1, period=4, **params)

    model = motes.parametric(build, ar=[0.5, -0.2], seasonal_ma=[0.4], noise_std=0.8, mean=0.1)
    check(motes.KalmanFilter, model, with_gaps(np.random.default_rng(2), 40))


def test_what_has_no_gradient_is_refused():
    model = motes.parametric(models.local_level, level_std=1.0)
    with pytest.raises(ValueError, match="gate, df or iterations has no exact gradient"):
        motes.KalmanFilter(model, df=4).log_likelihood_and_gradient([1.0, 2.0])
    (subject := motes.KalmanFilter(model)).reset(0, 1)
    with pytest.raises(ValueError, match="this filter was reset"):
        subject.log_likelihood_and_gradient([1.0, 2.0])
    with pytest.raises(ValueError, match="no parameters; build it with"):
        motes.KalmanFilter(models.local_level()).log_likelihood_and_gradient([1.0, 2.0])
