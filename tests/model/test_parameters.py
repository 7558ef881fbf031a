"""A model with parameters is the model that its function builds from plain numbers."""

import math
import pickle
from functools import partial

import numpy as np
import pytest

import motes
from motes import Model, Normal, models
from oracles import joint_gaussian

Y = np.array([0.3, np.nan, 1.1, 0.7, -0.6, 1.2, 0.2, 2.0])


def volatility(mu, rho, sigma):
    start = Normal(mu, sigma / np.sqrt(1 - rho**2))
    return Model(
        start,
        lambda x, step: Normal(mu + rho * (x - mu), sigma),
        lambda x, step: Normal(0, np.exp(x / 2)),
    )


def line(a, b):
    return motes.LinearModel(
        F=[[a[0], 1], [0, a[1]]], H=[1, 0], Q=b**2 * np.eye(2), R=b, x0=a, P0=np.diag([b, 1])
    )


def curve(a, b):
    return Model(
        Normal(a[0], 1),
        lambda x, step: Normal(a[1] * x + 0.2 * np.cos(x), b),
        lambda x, step: Normal(x + a[0] * np.sin(x), b),
    )


def flow(a, b):
    moved = motes.sde(lambda x, step: a[0] - a[1] * np.sin(x), b, tolerance=0.1)
    return Model(Normal(0, 1), moved, lambda x, step: Normal(x, b))


def straight_flow(a, b):
    moved = motes.sde(lambda x, step: a[0] - a[1] * x, b)
    return Model(Normal(0, 1), moved, lambda x, step: Normal(x, b))


def stack(a, b):
    return motes.LinearModel(F=np.linspace(a[0], a[1], 12), H=1, Q=b, R=1, x0=0, P0=1)


BEFORE, AFTER = {"a": [0.1, 0.9], "b": 1.0}, {"a": np.array([0.4, 0.7]), "b": 0.6}
SEEDED = {"n_particles": 200, "seed": 1}
CASES = [
    (line, motes.KalmanFilter),
    (stack, motes.KalmanFilter),
    (straight_flow, motes.KalmanFilter),
    (line, partial(motes.KalmanFilter, df=4)),
    (line, motes.AdaptiveKalmanFilter),
    (line, lambda model: motes.SwitchingKalmanFilter([model, line(**BEFORE)], 0.1)),
    (curve, partial(motes.ExtendedKalmanFilter, order=2)),
    (curve, motes.UnscentedKalmanFilter),
    (flow, motes.UnscentedKalmanFilter),
    (flow, partial(motes.ParticleFilter, **SEEDED)),
    (curve, partial(motes.ParticleFilter, **SEEDED, proposal=lambda x, y, step: Normal(y, 2))),
    (curve, partial(motes.AuxiliaryParticleFilter, **SEEDED)),
    (curve, partial(motes.RegularizedParticleFilter, **SEEDED)),
    (line, motes.RobustKalmanFilter),
    (curve, partial(motes.EnsembleKalmanFilter, n_members=30, seed=1)),
    (flow, partial(motes.EnsembleKalmanFilter, n_members=30, seed=1)),
    (curve, partial(motes.MonteCarloParticleFilter, **SEEDED)),
    (curve, partial(motes.PointMassFilter, n_points=80)),
    (curve, partial(motes.PointMassFilter, n_points=80, bounds=(-8, 8))),
]
close = partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("build", "make"), CASES)
def test_every_verb_agrees_with_the_plain_model(build, make):
    first = motes.parametric(build, **BEFORE)
    make(first).run(Y)
    ours, theirs = make(first.with_params(**AFTER)), make(build(**AFTER))
    close(ours.log_likelihood(Y), theirs.run(Y).log_likelihood)
    close(ours.smooth(Y).mean, theirs.smooth(Y).mean)
    close(ours.forecast(2).observation_cov, theirs.forecast(2).observation_cov)
    close(first.with_params(**AFTER).simulate(5, seed=1)[1], build(**AFTER).simulate(5, seed=1)[1])
    close(make(first).run(Y).mean, make(build(**BEFORE)).run(Y).mean)


def test_the_likelihood_is_that_of_the_joint_gaussian():
    F, P0 = np.array([[0.4, 1], [0, 0.7]]), np.diag([0.6, 1])
    exact = joint_gaussian(
        Y[:, None],
        F=F,
        H=np.eye(1, 2),
        Q=0.36 * np.eye(2),
        R=0.6 * np.eye(1),
        x0=F.diagonal(),
        P0=P0,
    )
    model = motes.parametric(line, **BEFORE).with_params(**AFTER)
    close(motes.KalmanFilter(model).log_likelihood(Y), exact[2].sum())


def test_new_values_call_and_compile_nothing(monkeypatch):
    calls = []
    model = motes.parametric(
        lambda **params: volatility(**params) if not calls else 1 / 0, mu=-1.0, rho=0.9, sigma=0.2
    )
    before = motes.ParticleFilter(model, seed=1).log_likelihood(Y)
    calls.append(1)
    monkeypatch.setattr("motes._core.Program", None)
    other = model.with_params(rho=0.5)
    assert motes.ParticleFilter(other, seed=1).log_likelihood(Y) != before
    assert (model.params["rho"], other.params) == (0.9, {"mu": -1.0, "rho": 0.5, "sigma": 0.2})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"sigma": -1}, ValueError, "with .*sigma=-1.0, Normal's std must not be negative"),
        ({"rho": 1.5}, ValueError, "rho=1.5"),
        ({"mu": math.nan}, ValueError, "mu must be finite"),
        ({"mu": [1, 2]}, ValueError, r"mu has shape \(2,\); a number is needed"),
        ({"nu": 1}, TypeError, "no parameter 'nu'; it has mu, rho, sigma"),
        ({"mu": "a"}, TypeError, "mu must be numbers"),
    ],
)
def test_values_are_checked_when_they_are_bound(change, error, message):
    model = motes.parametric(volatility, mu=-1.0, rho=0.9, sigma=0.2)
    for each in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(error, match=message):
            each.with_params(**change)


def test_a_ready_model_keeps_its_own_checks():
    with pytest.raises(ValueError, match="slope_std must be at least 0"):
        motes.parametric(models.local_trend, slope_std=0.1).with_params(slope_std=-0.1)
    model = motes.parametric(models.autoregressive, coefficients=[0.5, 0.1])
    with pytest.raises(ValueError, match="not stationary"):
        model.with_params(coefficients=[0.5, 1.1])


def test_a_build_that_records_another_model_is_refused():
    def two_faced(b):
        return curve([0.1, 0.9], b if type(b).__name__ == "float" else 2 * b)

    with pytest.raises(motes.TraceError, match="two_faced: on symbols it gives another transition"):
        motes.parametric(two_faced, b=1.0)


def test_parameters_survive_a_checkpoint(tmp_path):
    tracker = motes.ParticleFilter(motes.parametric(curve, **BEFORE).with_params(**AFTER), seed=1)
    tracker.run(Y[:4])
    tracker.save(tmp_path / "tracker.motes")
    loaded = motes.load(tmp_path / "tracker.motes")
    np.testing.assert_equal(loaded.model.params, AFTER)
    np.testing.assert_array_equal(loaded.run(Y[4:], resume=True).mean, tracker.run(Y).mean[4:])
    again = motes.ExtendedKalmanFilter(loaded.model.with_params(**BEFORE))
    close(again.log_likelihood(Y), motes.ExtendedKalmanFilter(curve(**BEFORE)).log_likelihood(Y))


@pytest.mark.parametrize("make", [motes.UnscentedKalmanFilter, motes.AdaptiveKalmanFilter])
@pytest.mark.parametrize(
    "params",
    [
        {"p": BEFORE, "q": AFTER},
        [BEFORE, AFTER],
        {name: [BEFORE[name], AFTER[name]] for name in BEFORE},
    ],
)
def test_each_of_many_series_has_its_own_values(make, params):
    model = motes.parametric(curve, a=[0, 0], b=2.0)
    found = motes.run_many(make(model), {"p": Y, "q": Y[:5]}, params=params)
    close(found["p"].mean, make(curve(**BEFORE)).run(Y).mean)
    close(found["q"].mean, make(curve(**AFTER)).run(Y[:5]).mean)


def test_many_series_name_the_one_whose_values_are_wrong():
    runner = motes.KalmanFilter(motes.parametric(line, **BEFORE))
    with pytest.raises(ValueError, match="series 1: with b=-1"):
        motes.run_many(runner, [Y, Y], params={"b": [1, -1]})
    with pytest.raises(ValueError, match="2 entries are needed"):
        motes.run_many(runner, [Y, Y], params={"b": [1, 1, 1]})
    with pytest.raises(TypeError, match=r"motes\.parametric"):
        motes.run_many(motes.KalmanFilter(line(**BEFORE)), [Y], params={"b": [1]})


def test_a_fit_says_when_it_had_to_rebuild_its_model():
    def rounded(noise):
        return models.local_level(observation_std=np.frexp(noise)[0] * 2.0 ** np.frexp(noise)[1])

    options = {"start": {"noise": 1.0}, "bounds": {"noise": (0, None)}}
    y = models.local_level(initial_std=1).simulate(60, seed=1)[1]
    slow = motes.fit(rounded, y, **options)
    quick = motes.fit(lambda noise: models.local_level(observation_std=noise), y, **options)
    assert "rebuilt for each evaluation" in slow.message
    assert "np.frexp(noise)" in slow.message
    assert (quick.message, quick.model.params) == ("converged", quick.params)
    assert slow.params == pytest.approx(quick.params, rel=1e-4)
