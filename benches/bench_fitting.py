"""Maximum likelihood for linear models, each written as a user's own `build`.

Target: 3x statsmodels' fit, with a likelihood no lower. Both start from the same values, and both
times run from the data to estimates with standard errors; ours includes tracing and compiling.
"""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm

import motes

pytestmark = pytest.mark.filterwarnings("ignore")


def level(noise, drift):
    return motes.LinearModel(1, 1, drift**2, noise**2, 0, "diffuse")


def structural(noise, drift, slope, season):
    F = np.eye(13, k=-1)
    F[:3] = 0
    F[0, :2], F[1, 1], F[2, 2:] = 1, 1, -1
    Q = np.diag([drift**2, slope**2, season**2, *[0] * 10])
    return motes.LinearModel(F, [1, 0, 1, *[0] * 10], Q, noise**2, np.zeros(13), "diffuse")


def arma(ar, ma, noise):
    F = [[ar[0], 1, 0], [ar[1], 0, 1], [0, 0, 0]]
    loads = noise * np.array([1, ma[0], ma[1]])
    return motes.LinearModel(F, [1, 0, 0], np.outer(loads, loads), 0, np.zeros(3), "stationary")


def airline(a, b, noise):
    """Of the differenced series."""
    loads = noise * np.array([1, a, *[0] * 10, b, a * b])
    F, H = np.eye(14, k=1), np.eye(1, 14)
    return motes.LinearModel(F, H, np.outer(loads, loads), 0, np.zeros(14), "stationary")


def regression(noise, drifts):
    Q = np.diag(drifts**2)
    return motes.LinearModel(
        np.eye(3), lambda step: step.u, Q, noise**2, np.zeros(3), "diffuse", n_inputs=3
    )


def factor(loadings, noises, ar):
    F, H = [[ar[0], ar[1]], [1, 0]], np.column_stack([loadings, np.zeros(9)])
    return motes.LinearModel(F, H, np.diag([1, 0]), np.diag(noises**2), np.zeros(2), "stationary")


class Regression(sm.tsa.statespace.MLEModel):
    def __init__(self, y, inputs):
        super().__init__(y, k_states=3, initialization="diffuse")
        self["design"], self["transition"], self["selection"] = inputs.T[None], np.eye(3), np.eye(3)

    def transform_params(self, roots):
        return roots**2

    def untransform_params(self, variances):
        return variances**0.5

    def update(self, params, **options):
        variances = super().update(params, **options)
        self["obs_cov", 0, 0], self["state_cov"] = variances[0], np.diag(variances[1:])


def components(**form):
    return lambda y, _: sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **form)


ONES = np.ones(9)
#: The build, the rows, the true values, the start, and statsmodels' model.
PROBLEMS = {
    "local level": (
        level,
        100,
        {"noise": 3, "drift": 1},
        {"noise": 1, "drift": 1},
        components(level="llevel"),
    ),
    "structural, 13 states": (
        structural,
        144,
        {"noise": 1, "drift": 0.7, "slope": 0.1, "season": 0.3},
        dict.fromkeys(["noise", "drift", "slope", "season"], 0.5),
        components(level="lltrend", seasonal=12),
    ),
    "ARMA(2, 2)": (
        arma,
        500,
        {"ar": [0.9, -0.5], "ma": [0.4, 0.3], "noise": 2},
        {"ar": [0.1, 0], "ma": [0.1, 0], "noise": 1},
        lambda y, _: sm.tsa.SARIMAX(y, order=(2, 0, 2)),
    ),
    "airline": (
        airline,
        131,
        {"a": -0.4, "b": -0.56, "noise": 0.037},
        {"a": 0, "b": 0, "noise": 0.1},
        lambda y, _: sm.tsa.SARIMAX(y, order=(0, 0, 1), seasonal_order=(0, 0, 1, 12)),
    ),
    "dynamic regression": (
        regression,
        300,
        {"noise": 1, "drifts": np.array([0.2, 0.1, 0.05])},
        {"noise": 0.5, "drifts": [0.5] * 3},
        Regression,
    ),
    "one factor, 20 parameters": (
        factor,
        200,
        {
            "loadings": np.linspace(0.5, 1.5, 9),
            "noises": np.linspace(1.2, 0.6, 9),
            "ar": [0.6, 0.2],
        },
        {"loadings": ONES, "noises": ONES, "ar": [0.1, 0]},
        lambda y, _: sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2),
    ),
}
SPREADS = {"noise", "noises", "drift", "drifts", "slope", "season"}


@cache
def data(name):
    build, count, truth = PROBLEMS[name][:3]
    model = build(**truth)
    inputs = np.random.default_rng(1).normal(size=(count, 3)) if model.n_inputs else None
    finite = motes.model.compiled(model)
    if finite.layout.diffuse:
        # Its prior's own law is a known state of 0.
        model = motes.model.model_of(
            motes.model.CompiledModel.assemble(finite.laws, n_inputs=model.n_inputs)
        )
    return model.simulate(count, inputs=inputs, seed=1)[1], inputs


def ours(name):
    (build, _, _, start, _), (y, inputs) = PROBLEMS[name], data(name)
    bounds = dict.fromkeys(SPREADS & start.keys(), (0, None))
    found = motes.fit(build, y, start=start, bounds=bounds, inputs=inputs)
    assert found.converged
    return found.log_likelihood


def theirs(name):
    start, make = PROBLEMS[name][3:]
    first = [np.ravel(value) ** (1 + (key in SPREADS)) for key, value in start.items()]
    found = make(*data(name)).fit(np.concatenate(first).astype(float), disp=False, maxiter=500)
    assert len(found.bse)
    return found.llf_obs.sum()


@pytest.mark.parametrize("name", PROBLEMS)
def test_fit(race, name):
    highest = race(f"fit, {name}", "motes", lambda: ours(name))
    assert -1e-5 < highest - race(f"fit, {name}", "statsmodels", lambda: theirs(name)) < 0.5


def test_gradient(race):
    model = motes.parametric(factor, **PROBLEMS[name := "one factor, 20 parameters"][2])
    subject, (y, _) = motes.KalmanFilter(model), data(name)
    value = race(f"likelihood, {name}", "alone", lambda: subject.log_likelihood(y))
    both = race(
        f"likelihood, {name}", "with its gradient", lambda: subject.log_likelihood_and_gradient(y)
    )
    assert both[0] == value
