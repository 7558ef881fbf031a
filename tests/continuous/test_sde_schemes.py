"""Each integrator's order of convergence, and the exact step of a linear equation.

Expectations over a step's noise are taken by quadrature, so no sampling error hides the order.
Run with `-s` to see the orders.
"""

import itertools

import mpmath
import numpy as np
import pytest
from scipy import integrate, interpolate, linalg

import motes
from motes.distributions.base import Noise
from motes.model import compiled
from motes.model.law import keys
from motes.trace import compile_program, symbols

each_method = pytest.mark.parametrize(
    ("method", "order"), [("euler", 1), ("runge-kutta", 1), ("taylor", 2)]
)
COUNTS = np.array([16, 32, 64])


def model_of(n, drift, diffusion, **options):
    transition = motes.sde(drift, diffusion, **options)
    return motes.Model(motes.Normal(np.ones(n), 0), transition, lambda x, step: motes.Normal(x, 1))


def stepper(model):
    """The model's own draw as step(x, noise, t, dt), and how many normal numbers it takes."""
    draw = compiled(model).transition.sample(Noise())
    count = 1 + max(index for kind, index in symbols(draw) if kind == "normal")
    program = compile_program(
        draw, keys("x", model.n_states) + keys("normal", count), [("t", 0), ("dt", 0)]
    )

    def step(x, noise, t, dt):
        return program.evaluate(np.ascontiguousarray(np.vstack([x, noise])), np.array([t, dt]))

    return step, count


def quadrature(count, points):
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    picks = np.array(list(itertools.product(range(points), repeat=count))).T
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=0)


def check_order(label, errors, order):
    measured = -np.polyfit(np.log(COUNTS), np.log(errors), 1)[0]
    print(f"{label}: order {measured:.2f}, error {errors[-1]:.1e} with {COUNTS[-1]} steps")
    assert abs(measured - order) < 0.1


@each_method
@pytest.mark.parametrize("noise", ["additive", "multiplicative"])
def test_weak_order_against_the_backward_equation(method, order, noise):
    def drift(x, t):
        return np.sin(x) + np.cos(2 * t)

    def diffusion(x, t):
        return 0.6 + 0.3 * t + (0.4 * np.cos(x) if noise == "multiplicative" else 0)

    x, waves = np.linspace(0, 2 * np.pi, 129), 1j * np.fft.rfftfreq(128, 1 / 128)

    def backward(t, u):
        slope, bend = (np.fft.irfft(np.fft.rfft(u) * waves**power) for power in (1, 2))
        return -drift(x[:-1], t) * slope - 0.5 * diffusion(x[:-1], t) ** 2 * bend

    exact = integrate.solve_ivp(backward, (1, 0), np.cos(x[:-1]), rtol=1e-9, atol=1e-11).y[:, -1]
    model = model_of(1, lambda x, s: drift(x, s.t), lambda x, s: diffusion(x, s.t), method=method)
    step, count = stepper(model)
    nodes, weights = quadrature(count, 7)
    errors = []
    for steps in COUNTS:
        values = np.cos(x[:-1])
        for k in range(steps, 0, -1):
            spline = interpolate.CubicSpline(x, np.append(values, values[0]), bc_type="periodic")
            ends = step(np.repeat(x[:-1], len(weights)), np.tile(nodes, 128), k / steps, 1 / steps)
            values = spline(ends.reshape(128, -1)) @ weights
        errors.append(np.abs(values - exact).max())
    check_order(f"{method}, weak, {noise}", errors, order)


@each_method
def test_weak_order_with_two_noises_that_do_not_commute(method, order):
    A, B = np.array([[-0.5, 1], [-1, -0.2]]), np.array([[[0, 0.8], [0, 0.1]], [[0.2, 0], [0.9, 0]]])
    model = model_of(2, lambda x, s: A @ x, lambda x, s: (B @ x).T, method=method)
    rates = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(b, b) for b in B)
    step, count = stepper(model)
    nodes, weights = quadrature(count, 3)
    errors = []
    for steps in COUNTS:
        # A step multiplies x by a random matrix, and the second moments by its square's mean.
        maps = [step(np.outer(unit, weights * 0 + 1), nodes, 1, 1 / steps) for unit in np.eye(2)]
        square = np.einsum("aip,bjp,p->ijab", maps, maps, weights).reshape(4, 4)
        errors.append(np.abs(np.linalg.matrix_power(square, steps) - linalg.expm(rates)).max())
    check_order(f"{method}, weak, two noises", errors, order)
    # The Gaussian filters are given the mean and the covariance that the draws have.
    form, ends = (
        compiled(model).transition.gaussian_form,
        step(np.ones((2, len(weights))), nodes, 1, 0.3),
    )
    program = compile_program([*form.mean, *form.factor.flat], keys("x", 2), [("dt", 0)])
    mean, factor = np.split(program.evaluate(np.ones((2, 1)), np.array([0.3]))[:, 0], [2])
    np.testing.assert_allclose(mean, ends @ weights)
    factor = factor.reshape(2, -1)
    np.testing.assert_allclose(factor @ factor.T, np.cov(ends, aweights=weights, ddof=0))


@each_method
def test_strong_order_against_a_known_solution(method, order):
    model = model_of(
        1, lambda x, s: -np.sin(x) * np.cos(x) ** 3, lambda x, s: np.cos(x) ** 2, method=method
    )
    (step, count), rng, errors = stepper(model), np.random.default_rng(1), []
    for steps in COUNTS:
        x, noise = np.full((1, 10_000), 0.5), rng.normal(size=(steps, count, 10_000))
        for draws in noise:
            x = step(x, draws, 1, 1 / steps)
        exact = np.arctan(np.tan(0.5) + noise[:, 0].sum(axis=0) / np.sqrt(steps))
        errors.append(np.abs(x - exact).mean())
    check_order(f"{method}, strong, multiplicative", errors, order / 2)


LINEAR = {
    "decay": ([[-2.0]], [[0.7]]),
    "stiff": ([[-1e4, 1e4], [0, -0.5]], [[1.0, 0], [0, 2]]),
    "undamped": ([[0, 1], [-4.0, 0]], [[0], [0.5]]),
    "integrators": ([[0, 1, 0], [0, 0, 1], [0, 0, 0.0]], [[0], [0], [1.0]]),
    "odd units": ([[-1, 1e9, 0], [-1e-9, -1, 1e-9], [0, 0, -0.1]], [[0], [0], [1.0]]),
}


def exact_moments(A, sigma, push, dt):
    """Of the state that starts at ones, from one exponential of the moments' own equation."""
    n = len(A)
    rates = np.zeros((n + n * n + 1,) * 2)
    rates[:n, :n], rates[n:-1, n:-1] = A, np.kron(A, np.eye(n)) + np.kron(np.eye(n), A)
    rates[:-1, -1] = [*push, *(sigma @ sigma.T).flat]
    with mpmath.workdps(60):
        step = mpmath.expm(mpmath.matrix(rates) * dt)
    moments = np.array(step.tolist(), float) @ [*np.ones(n), *np.zeros(n * n), 1]
    return moments[:n], moments[n:-1].reshape(n, n)


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_equation_is_exact_for_any_dt(name):
    A, sigma = map(np.array, LINEAR[name])
    model = model_of(len(A), lambda x, step: A @ x + step.u[0], sigma)
    assert model.is_linear
    for dt in (1e-7, 0.3, 700.0):
        subject = motes.KalmanFilter(model)
        subject.predict(dt=dt, u=[0.5])
        mean, cov = exact_moments(A, sigma, np.full(len(A), 0.5), dt)
        std = np.sqrt(np.diag(cov))
        np.testing.assert_allclose(subject.mean, mean, rtol=1e-10)
        np.testing.assert_allclose((subject.cov - cov) / np.outer(std, std), 0, atol=1e-10)


@pytest.mark.parametrize("rate", [lambda step: 3.0, lambda step: step.u[0]])
def test_a_gap_beyond_the_reach_of_one_exact_step_is_cut(rate):
    model = model_of(5, lambda x, step: -rate(step) * (x - 2), 1.0)
    subject, u = motes.KalmanFilter(model), [3.0] * model.n_inputs or None
    subject.predict(dt=0.2, u=u)
    np.testing.assert_allclose(subject.mean, 2 - np.exp(-0.6), rtol=1e-13)
    subject.predict(dt=2e4, u=u)
    np.testing.assert_allclose(subject.mean, 2, rtol=1e-13)
    np.testing.assert_allclose(subject.cov, np.eye(5) / 6, atol=1e-14)


def test_uneven_steps_compose():
    model = model_of(2, lambda x, step: np.array([x[1], 0]), [0, 1])
    subject = motes.KalmanFilter(model)
    for dt in (0.3, 0.0, 0.7):
        subject.predict(dt=dt)
    np.testing.assert_allclose(subject.cov, [[1 / 3, 1 / 2], [1 / 2, 1]], rtol=1e-14)


@pytest.mark.parametrize(("n_rows", "spread"), [(2, 1e-3), (121, 1e-3), (2, 1e-5)])
def test_the_error_is_small_beside_the_spread(n_rows, spread):
    """Three hours of low orbit, in km: the spread is a millionth of the distance."""

    def pull(x, step=None):
        return np.concatenate([x[3:], -398600.4415 * x[:3] / np.linalg.norm(x[:3]) ** 3])

    start, times = np.array([7000.0, 0, 0, 0, 7, 3]), np.linspace(0, 10_800, n_rows)
    right = integrate.solve_ivp(lambda t, x: pull(x), (0, 10_800), start, rtol=1e-13, atol=1e-13)
    prior = motes.Normal(start, np.repeat([spread, spread / 1000], 3))
    model = motes.Model(prior, motes.sde(pull, 0), lambda x, step: motes.Normal(x[0], 1))
    result = motes.ExtendedKalmanFilter(model).run(np.full(n_rows, np.nan), times=times)
    assert np.all(np.abs(result.mean[-1] - right.y[:, -1]) < 0.05 * result.std[-1])
