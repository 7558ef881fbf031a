"""`fit`, `compare` and `run_many` on differential equations and on multiplicative noise."""

import numpy as np
import pytest

import motes

TIMES = np.random.default_rng(0).uniform(0.2, 1.5, 40).cumsum()
FILTERS = {
    name
    for name in motes.__all__
    if isinstance(kind := getattr(motes, name), type) and motes.Filter in kind.__mro__[1:]
}


def decaying(spread=0.7, **scheme):
    transition = motes.sde(lambda x, step: -0.5 * x, spread, **scheme)
    return motes.Model(motes.Normal(1, 0.3), transition, lambda x, step: motes.Normal(x, 0.3))


def in_substeps(spread=0.7):
    return decaying(spread, method="taylor", max_step=0.1)


def solved(spread=0.7):
    def transition(x, step):
        return motes.Normal(x * np.exp(-0.5 * step.dt), spread * np.sqrt(1 - np.exp(-step.dt)))

    return motes.Model(motes.Normal(1, 0.3), transition, lambda x, step: motes.Normal(x, 0.3))


Y = solved().simulate(40, times=TIMES, seed=1)[1]


def test_every_filter_runs_on_an_equation_or_has_its_reason():
    comparison = motes.compare(in_substeps(), Y, times=TIMES)
    assert {entry.name for entry in comparison.ranking} | set(comparison.skipped) == FILTERS
    assert "gamma" in comparison.skipped["HInfinityFilter"]
    assert "several models" in comparison.skipped["SwitchingKalmanFilter"]
    assert "ContinuousModel" in comparison.skipped["BranchingFilter"]
    exact = motes.compare([solved()], Y, times=TIMES).best
    for name in ("KalmanFilter", "RobustKalmanFilter", "UnscentedKalmanFilter"):
        assert comparison[name].crps == pytest.approx(exact.crps, rel=2e-3)
    assert comparison["ParticleFilter"].crps == pytest.approx(exact.crps, rel=0.05)


@pytest.mark.parametrize("build", [decaying, in_substeps])
def test_an_equation_is_fitted_and_run_as_its_solution_is(build):
    options = {"times": TIMES, "start": {"spread": 1.0}, "bounds": {"spread": (0, None)}}
    found, exact = motes.fit(build, Y, **options), motes.fit(solved, Y, **options)
    assert found.params == pytest.approx(exact.params, rel=2e-3)
    assert found.standard_errors == pytest.approx(exact.standard_errors, rel=5e-3)
    _, short = motes.run_many(found.filter, [Y, Y[:9]], times=[TIMES, TIMES[:9]])
    np.testing.assert_allclose(short.mean, exact.filter.run(Y[:9], times=TIMES[:9]).mean, atol=2e-3)


def test_a_continuous_model_is_fitted_and_compared():
    def build(rate=1.0):
        return motes.ContinuousModel(
            motes.Normal(0, 1), lambda x, step: -rate * x, 1.0, lambda x, step: 3 * x
        )

    times = np.linspace(0, 4, 41)
    y = build().simulate(41, times=times, seed=1)[1]
    found = motes.fit(build, y, times=times, start={"rate": 2.0})
    for rate in found.params["rate"] + np.array([-0.1, 0.1]):
        beside = motes.KalmanBucyFilter(build(rate)).run(y, times=times)
        assert beside.log_likelihood < found.log_likelihood
    comparison = motes.compare(build(), y, times=times)
    assert set(comparison.skipped) == FILTERS - {"KalmanBucyFilter", "BranchingFilter"}
    assert comparison.ranking[0].crps == pytest.approx(comparison.ranking[1].crps, rel=0.05)
    study = motes.compare(build(), times=times[:10], trials=3)
    assert study.ranking[0].rmse == pytest.approx(study.ranking[1].rmse, rel=0.1)


def test_multiplicative_noise_goes_to_the_robust_filter():
    model = motes.MultiplicativeNoiseModel(0.8, [[1, 0]], 1, [[0, 1]], 1, terms=[{"A": 0.3}])
    y = model.simulate(40, seed=1)[1]
    (entry,) = motes.compare(model, y).ranking
    errors = motes.RobustKalmanFilter(model).run(y).innovations[28:]
    assert entry.forecast_rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
