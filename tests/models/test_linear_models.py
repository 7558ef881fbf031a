"""The linear and motion ready models, against their differential equations."""

import pickle

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import motes
from motes import models
from motes.model import compiled
from motes.model.law import keys
from motes.trace import compile_program, jacobian, symbol


def matrices(model, law, x=None, dt=1.0, u=()):
    """The law's mean at x, its derivative there and its covariance."""
    form, states = getattr(compiled(model), law).gaussian_form, keys("x", model.n_states)
    size, x = len(form.mean), np.zeros(model.n_states) if x is None else x
    outputs = [*form.mean, *np.ravel(jacobian(form.mean, states)), *form.factor.flat]
    program = compile_program(outputs, states, [("dt", 0), *keys("u", len(u))])
    values = program.evaluate(np.array(x, float)[:, None], np.array([dt, *u], float))[:, 0]
    mean, slope, factor = np.split(values, [size, size * (1 + len(x))])
    factor = factor.reshape(size, -1)
    return mean, slope.reshape(size, -1), factor @ factor.T


def van_loan(drift, stds, dt):
    n = len(stds)
    block = linalg.expm(np.block([[-drift, np.diag(stds) ** 2], [np.zeros((n, n)), drift.T]]) * dt)
    return block[n:, n:].T, block[n:, n:].T @ block[:n, n:]


def waves(period):
    return [np.array([[0, 1], [-1, 0]]) * 2 * np.pi * j / period for j in (1, 2)]


CONTINUOUS = {
    "level": (models.local_level(level_std=2), np.zeros((1, 1)), [2], [[1]]),
    "trend": (models.local_trend(level_std=2, slope_std=3), np.eye(2, k=1), [2, 3], [[1, 0]]),
    "seasonal": (
        models.seasonal(period=7.5, level_std=2, seasonal_std=[3, 4]),
        linalg.block_diag(0, *waves(7.5)),
        [2, 3, 3, 4, 4],
        [[1, 1, 0, 1, 0]],
    ),
    "seasonal trend": (
        models.seasonal(period=12, level_std=0, slope_std=2, seasonal_std=3),
        linalg.block_diag(np.eye(2, k=1), *waves(12)),
        [0, 2, 3, 3, 3, 3],
        [[1, 0, 1, 0, 1, 0]],
    ),
    "velocity": (
        models.constant_velocity(dimensions=4, velocity_std=[1, 2, 0, 4]),
        np.eye(8, k=4),
        [0, 0, 0, 0, 1, 2, 0, 4],
        np.eye(4, 8),
    ),
    "acceleration": (
        models.constant_acceleration(acceleration_std=[2, 3]),
        np.eye(6, k=2),
        [0, 0, 0, 0, 2, 3],
        np.eye(2, 6),
    ),
}


@pytest.mark.parametrize("dt", [0, 0.01, 1, 7.3])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_model_solves_its_differential_equation(name, dt):
    model, drift, stds, H = CONTINUOUS[name]
    _, F, Q = matrices(model, "transition", dt=dt)
    exact_F, exact_Q = van_loan(drift, stds, dt)
    np.testing.assert_allclose(F, exact_F, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(Q, exact_Q, rtol=1e-9, atol=1e-11 * dt)
    np.testing.assert_array_equal(matrices(model, "observation")[1], H)
    assert model.is_linear


def test_the_prior_takes_leading_states_or_all():
    model = models.constant_velocity(initial_mean=[3, 4], initial_std=[1, 1, 2, 2])
    mean, _, cov = matrices(model, "initial")
    np.testing.assert_array_equal([mean, np.diag(cov)], [[3, 4, 0, 0], [1, 1, 4, 4]])
    assert model.names == ("x", "y", "vx", "vy")
    assert matrices(models.local_trend(initial_mean=5), "initial")[0].tolist() == [5, 0]
    assert matrices(models.local_trend(initial_mean=[5, 1]), "initial")[0].tolist() == [5, 1]


@pytest.mark.parametrize("coefficients", [[-0.9], [1.3, -0.6], [0.5, 0.2, -0.3, 0.1]])
def test_an_autoregression_starts_stationary(coefficients):
    model = models.autoregressive(coefficients=coefficients, noise_std=2, mean=7)
    start, _, P0 = matrices(model, "initial")
    moved, F, Q = matrices(model, "transition", start, dt=5)
    np.testing.assert_array_equal(F, np.vstack([coefficients, np.eye(len(F))[:-1]]))
    np.testing.assert_array_equal([start, moved], np.full((2, len(F)), 7))
    assert Q[0, 0] == Q.sum() == 4
    np.testing.assert_allclose(P0, linalg.solve_discrete_lyapunov(F, Q), rtol=1e-11)


@pytest.mark.parametrize("rate", [0, 1e-300, 1e-9, -1e-4, 0.0999, 0.1001, -2.5])
def test_a_turn_and_its_derivative_follow_the_circle(rate):
    def flow(_, z):
        (_, _, vx, vy, turn), slopes = z[:5], np.eye(5, k=2)
        slopes[2:4, 2:] = [[0, -turn, -vy], [turn, 0, vx]]
        return [vx, vy, -turn * vy, turn * vx, 0, *(slopes @ z[5:].reshape(5, 5)).flat]

    x = [1, 2, 3, -4, rate]
    path = integrate.solve_ivp(
        flow, (0, 2), [*x, *np.eye(5).flat], "DOP853", rtol=1e-13, atol=1e-13
    )
    model = models.coordinated_turn(initial_mean=0, initial_std=1, velocity_std=2, turn_rate_std=3)
    mean, slope, Q = matrices(model, "transition", x, dt=2)
    np.testing.assert_allclose([*mean, *slope.flat], path.y[:, -1], atol=1e-11)
    straight = van_loan(np.eye(4, k=2), [0, 0, 2, 2], 2)[1]
    np.testing.assert_allclose(Q, linalg.block_diag(straight, 18), atol=1e-11)


def test_log_squared_returns_have_the_models_noise():
    count = 200_000
    y = models.log_squared_returns(
        0.3 + 0.01 * np.random.default_rng(1).normal(size=count), floor=1e-20
    )
    variance = matrices(models.linearized_volatility(), "observation")[2].item()
    assert variance == pytest.approx(stats.loggamma(0.5).var())
    assert y.mean() == pytest.approx(np.log(1e-4), abs=4 * np.sqrt(variance / count))
    zero, missing = models.log_squared_returns([0, np.nan, 1, -1])[:2]
    assert zero == pytest.approx(np.log(1e-4 * 2 / 3) + 1.27036, abs=1e-5)
    assert np.isnan(missing)


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: models.local_level(level_std=a, observation_std=b),
        lambda a, b: models.local_trend(level_std=a, slope_std=b, initial_mean=a, initial_std=b),
        lambda a, b: models.seasonal(period=9, level_std=a, seasonal_std=b),
        lambda a, b: models.seasonal(period=a, slope_std=b, seasonal_std=[a, 1]),
        lambda a, b: models.autoregressive(coefficients=[a, -0.2, b], noise_std=b, mean=a),
        lambda a, b: models.linearized_volatility(mean=a, persistence=b, noise_std=a),
        lambda a, b: models.constant_velocity(velocity_std=[a, b], observation_std=a),
        lambda a, b: models.constant_acceleration(acceleration_std=a),
        lambda a, b: models.coordinated_turn(
            initial_mean=0, initial_std=1, velocity_std=a, turn_rate_std=b
        ),
    ],
)
def test_parameters_may_be_traced(build):
    plain, traced = pickle.loads(pickle.dumps(build(0.3, 0.4))), build(*map(symbol, "uu", (0, 1)))
    for law in ("initial", "transition", "observation"):
        answers = (matrices(model, law, dt=2, u=(0.3, 0.4)) for model in (plain, traced))
        for expected, given in zip(*answers, strict=True):
            np.testing.assert_allclose(given, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.local_level(level_std=-1), "level_std must be at least 0"),
        (lambda: models.local_trend(initial_mean=[1, 2, 3]), r"initial_mean has shape \(3,\)"),
        (lambda: models.seasonal(period=0), "period must be above 0"),
        (lambda: models.constant_velocity(velocity_std=[1, 2, 3]), r"\(2,\): one for each axis"),
        (lambda: models.constant_velocity(observation_std=np.nan), "observation_std must be fin"),
        (lambda: models.autoregressive(coefficients=[0.5, 0.5]), "stationary.*initial_std"),
        (lambda: models.autoregressive(coefficients=[]), "coefficients is"),
        (lambda: models.linearized_volatility(persistence=1), "persistence must be below 1"),
        (lambda: models.log_squared_returns([0.1, 0.1]), "two different values"),
        (lambda: models.log_squared_returns([0.1, np.inf]), "infinite at row 1"),
    ],
)
def test_bad_parameters_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_series_that_is_not_stationary_starts_where_it_is_told():
    model = models.autoregressive(coefficients=1, initial_std=0, mean=3, observation_std=1)
    assert motes.ParticleFilter(model, 10, seed=1).mean.tolist() == [3]
