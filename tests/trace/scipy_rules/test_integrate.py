"""Differential equations that a model solves with scipy."""

import random

import numpy as np
import pytest
from scipy import integrate, interpolate, linalg, optimize
from scipy.integrate import odeint, solve_ivp

import motes
from scipy_support import assert_like_scipy, moved, slopes, traced_slopes
from tracing_support import evaluate, record

POINTS = [[1.0, 0.5], [2.5, 0.1]]
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
FORCE = interpolate.interp1d([0, 2], [0.5, 1.0])


def swing(t, y, damping=0.1):
    return [y[1], -4 * np.sin(y[0]) - damping * y[1] + np.cos(t)]


def by_class(x):
    solver = integrate.ode(swing).set_integrator("dopri5", **TIGHT)
    solver.set_initial_value(x, 0).set_f_params(x[1])
    while solver.successful() and solver.t < 1:
        solver.integrate(solver.t + 0.5)
    return solver.y


def forced(t, y, force):
    return force(t) - y


def with_a_branch(t, y):
    return -y if t < 0.7 else y[::-1] * 0.5


@pytest.mark.parametrize(
    "function",
    [
        lambda x: odeint(lambda y, t: swing(t, y), x, [0, 3], **TIGHT),
        lambda x: odeint(swing, x, np.linspace(0, x[0], 6), (x[1],), tfirst=True, **TIGHT),
        lambda x: odeint(lambda y, t: -x[0] * y, 1.0, [1, 0.5, 0], **TIGHT),
        lambda x: solve_ivp(swing, (1, 1 + x[1]), x, "DOP853", **TIGHT).y[:, -1],
        lambda x: solve_ivp(swing, (0, 0.4), x, "Radau", t_eval=[0, 0.1, 0.3], **TIGHT).y,
        lambda x: solve_ivp(swing, (0, 2), x, dense_output=True, **TIGHT).sol(1.3),
        lambda x: solve_ivp(swing, (0, 2), x, vectorized=True, **TIGHT)["y"].T[-1],
        lambda x: [row[-1] for row in solve_ivp(forced, (0, 2), x, args=(FORCE,), **TIGHT).y],
        lambda x: solve_ivp(with_a_branch, (0, 2), x, **TIGHT).y[:, -1:],
        lambda x: x * odeint(lambda y, t: -np.sort_complex(y).real, 1.0, [0, 1])[1],
        lambda x: (
            x * optimize.fsolve(lambda v: v**3 - 8, np.ones(2)) * integrate.quad(abs, 0, 1)[0]
        ),
        by_class,
        lambda x: integrate.cumulative_trapezoid(np.r_[x, x], [0, 1, 3, 4], initial=0),
        lambda x: integrate.trapezoid(x, dx=x[0]) + integrate.simpson(np.r_[x, x], dx=0.3),
    ],
)
def test_a_solution(function):
    assert_like_scipy(function, POINTS, smooth=1, tolerance=1e-7, slope_tolerance=1e-3)


def test_the_error_follows_the_tolerance():
    right = solve_ivp(swing, (0, 9), POINTS[0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    for method, rtol in [("RK45", 1e-3), ("RK45", 1e-9), ("BDF", 1e-3), ("BDF", 1e-7)]:

        def end(x, method=method, rtol=rtol):
            return solve_ivp(swing, (0, 9), x, method, rtol=rtol, atol=rtol / 1e3).y[:, -1]

        error = np.abs(evaluate(record(end, 2), POINTS[:1]) - right).max()
        assert error < 1.5 * np.abs(end(POINTS[0]) - right).max()


@pytest.mark.parametrize("method", ["RK45", "Radau"])
def test_a_state_at_rest_has_the_right_derivatives(method):
    A = np.array([[0, 1], [-100, -0.5]])
    exprs = record(
        lambda x: solve_ivp(lambda t, y: A @ y, (0, 2), x, method, rtol=1e-7).y[:, -1], 2
    )
    np.testing.assert_allclose(traced_slopes(exprs, [[0.0, 0.0]])[0], linalg.expm(2 * A), 1e-4)


def robertson(t, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def test_a_stiff_system_is_right_or_an_error():
    def react(x):
        return odeint(robertson, x, [0, 1e5], tfirst=True, mxstep=9999, **TIGHT)[1]

    start, exprs = np.array([1.0, 0, 0]), record(react, 3)
    np.testing.assert_allclose(evaluate(exprs, [start])[0], react(start), 1e-7)
    np.testing.assert_allclose(traced_slopes(exprs, [start])[0], slopes(react, start), atol=1e-5)
    with pytest.raises(motes.FilterError, match=r"stiff.*Radau"):
        moved(lambda x: solve_ivp(lambda t, y: -1e7 * (y - 1), (0, 1), x).y[:, -1], 0.0)


def test_a_solution_that_fails_is_an_error_only_where_it_is_reached():
    def grow(x):
        return odeint(lambda y, t: y**2, x, [0, 1])[1] if x[0] < 3 else x

    assert moved(grow, 0.5) == pytest.approx(1)
    assert moved(grow, 4.0) == 4
    with pytest.raises(motes.FilterError, match=r"blows up(?s:.*)odeint\(lambda"):
        moved(grow, 2.0)
    with pytest.raises(motes.FilterError, match="range, 0 to 2"):
        moved(lambda x: solve_ivp(forced, (0, x[0]), x, args=(FORCE,)).y[:, -1], 3.0)


@pytest.mark.parametrize(
    ("function", "way_out"),
    [
        (lambda x: solve_ivp(swing, (0, 1), x).y[:, 1], "t_eval"),
        (lambda x: np.mean(solve_ivp(swing, (0, 1), x).y[0]), "t_eval"),
        (lambda x: x * len(solve_ivp(swing, (0, 1), x).t), "t_eval"),
        (lambda x: solve_ivp(swing, (0, 1), x, events=lambda t, y: y[0]).y[:, -1], "switch"),
        (lambda x: optimize.fsolve(lambda v: v**3 - x, [1, 1]), "Newton"),
        (lambda x: optimize.brentq(np.sin, -1, x[0]), "Newton"),
        (lambda x: integrate.quad(lambda v: v * x[0], 0, 1)[0], "fixed points"),
        (lambda x: odeint(lambda y, t: y * len(y.__class__.__name__), x, [0, 0.1]), "type"),
    ],
)
def test_the_rest_is_refused(function, way_out):
    with pytest.raises(motes.TraceError, match=way_out):
        record(function, 2)


@pytest.mark.parametrize(
    "noise", [lambda step: step.draw(motes.Normal(0, 1)), lambda step: random.random()]
)
def test_random_rates_are_refused(noise):
    def transition(x, step):
        return odeint(lambda y, t: noise(step) - y, x, [0, 1])[1]

    with pytest.raises(motes.TraceError, match=r"motes\.sde"):
        motes.Model(0.0, transition, lambda x, step: motes.Normal(x, 1))


def test_rates_may_be_parameters():
    def build(rate):
        def decay(x, step):
            return motes.Normal(odeint(lambda y, t: -rate * y, x, [0, step.dt])[1], 0.1)

        start = solve_ivp(swing, (0, 5), [1, 0], "LSODA", args=(rate,)).y[0, -1]
        return motes.Model(motes.Normal(start, 1), decay, lambda x, step: motes.Normal(x, 1))

    model = motes.parametric(build, rate=0.1).with_params(rate=0.7)
    result = motes.ExtendedKalmanFilter(model).run([np.nan] * 2, times=[0, 2])
    start = solve_ivp(swing, (0, 5), [1, 0], args=(0.7,), **TIGHT).y[0, -1]
    assert result.mean[0, 0] == pytest.approx(start, abs=3e-3)
    assert result.mean[1, 0] / result.mean[0, 0] == pytest.approx(np.exp(-1.4))
    assert result.cov[1, 0, 0] == pytest.approx(np.exp(-2.8) + 0.01)
