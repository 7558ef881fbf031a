"""Iterated filtering, profiles, and fits that end at a bound."""

import pickle

import numpy as np
import pytest

import motes
from motes import KalmanFilter, Model, Normal, ParticleFilter, models


def ar(rho, std, first):
    return Model(first, lambda x, step: Normal(rho * x, std), lambda x, step: Normal(x, 0.5))


Y = ar(0.7, 0.8, 3.0).simulate(60, seed=1)[1]
HARD = {
    "start": {"rho": -0.8, "std": 5.0, "first": 1.0},
    "bounds": {"rho": (-1, 1), "std": (0, None)},
}


def particles(model):
    return ParticleFilter(model, 500)


@pytest.fixture(scope="module")
def exact():
    return motes.fit(ar, Y, **HARD)


@pytest.mark.parametrize("method", ["local", "iterated_filtering"])
def test_a_particle_fit_ends_at_the_exact_peak(exact, method):
    found = motes.fit(ar, Y, **HARD, filter=particles, method=method, starts=2, iterations=40)
    assert found.converged
    assert KalmanFilter(found.model).log_likelihood(Y) > exact.log_likelihood - 0.3
    for name, error in exact.standard_errors.items():
        assert found.standard_errors[name] == pytest.approx(error, rel=0.35)


def test_swarms_alone_find_the_peak_and_the_initial_state(exact):
    from motes.batch.series import read_series
    from motes.fitting.iterated import Swarm
    from motes.fitting.space import Space
    from motes.model import compiled

    model, space = motes.parametric(ar, **HARD["start"]), Space(**HARD)
    rows = read_series(Y, None, None, 1)[0].rows(compiled(model).layout)[0]
    swarm = Swarm(compiled(model), space, [rows], 1000)
    (end,) = swarm.search([space.start], 1, 60, 1, 1)
    found = model.with_params(**space.by_name(space.values(end)))
    assert KalmanFilter(found).log_likelihood(Y) > exact.log_likelihood - 0.5
    assert found.params["first"] == pytest.approx(exact.params["first"], abs=0.3)


def test_iterated_filtering_needs_a_traced_build():
    def opaque(rho):
        return ar(float(f"{rho:.17g}"), 1.0, 0.0)

    with pytest.raises(ValueError, match="iterated filtering needs a Model that takes its"):
        motes.fit(opaque, Y, start={"rho": 0.5}, method="iterated_filtering")


def test_a_profile_interval_is_where_the_likelihood_has_fallen(exact):
    def fall(std):
        rest = {"start": {"rho": 0.5, "first": 1.0}, "fixed": {"std": std}}
        return exact.log_likelihood - motes.fit(ar, Y, **rest).log_likelihood

    profile = exact.profile("std", 0.9)
    assert profile.estimate == pytest.approx(exact.params["std"], rel=1e-3)
    assert [fall(end) for end in profile.interval] == pytest.approx([1.3528] * 2, abs=0.01)
    assert profile.monte_carlo_error == 0
    assert len(profile.plot().axes) == 1


def test_a_noisy_profile_allows_for_its_noise(exact):
    options = {"start": {"rho": 0.5, "std": 1.0}, "bounds": HARD["bounds"], "fixed": {"first": 3.0}}
    expected = motes.fit(ar, Y, **options).profile("rho")
    profile = motes.fit(ar, Y, **options, filter=particles).profile("rho")
    assert profile.interval == pytest.approx(expected.interval, abs=0.04)
    assert profile.monte_carlo_error > 0
    assert profile.cutoff > expected.cutoff


def test_a_profile_that_reaches_a_bound():
    found = motes.fit("local_level", np.random.default_rng(3).normal(size=50))
    low, high = found.profile("level_std").interval
    assert low == 0 < high < 0.5
    with pytest.raises(ValueError, match="'slope' was not fitted"):
        found.profile("slope")
    with pytest.raises(ValueError, match="does not hold its data"):
        pickle.loads(pickle.dumps(found)).profile("level_std")


@pytest.mark.filterwarnings("ignore:the prior is too wide")
@pytest.mark.parametrize("build", ["local_trend", models.local_trend])
def test_data_that_the_model_fits_exactly_end_the_search_at_once(build):
    start = dict.fromkeys(["level_std", "slope_std", "observation_std"], 1.0)
    options = {"start": start, "bounds": dict.fromkeys(start, (0, None))} if callable(build) else {}
    with pytest.warns(motes.MotesWarning, match="fits the data exactly"):
        found = motes.fit(build, np.arange(51.0, 59), **options)
    assert found.evaluations < 500
    assert max(found.params[name] for name in start) < 1e-6
    found.filter.run(np.arange(51.0, 59))
    assert found.filter.forecast(1).observation_mean[0, 0] == pytest.approx(59)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("ends", [(None, None), (0, None), (0, 1e3)])
def test_a_profile_from_a_bound_does_not_depend_on_the_units(unit, ends):
    def level(q, r):
        return motes.LinearModel(F=1, H=1, Q=q, R=r, x0=0, P0="diffuse")

    y = np.sqrt(unit) * np.random.default_rng(3).normal(size=50)
    bounds = {"q": tuple(end and end * unit for end in ends)}
    found = motes.fit(level, y, start={"q": unit, "r": unit}, bounds=bounds)
    profile = found.profile("q")
    assert profile.estimate == profile.interval[0] == found.params["q"] == 0
    held = motes.fit(level, y, start={"r": unit}, fixed={"q": profile.interval[1]})
    assert found.log_likelihood - held.log_likelihood == pytest.approx(1.9207, abs=0.002)
