"""`fit`, against closed forms, statsmodels, and a numpy Kalman filter."""

import math
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import motes
from motes import models
from oracles import joint_gaussian

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
POSITIVE = {"r": (0, None), "q": (0, None)}


def level(r, q, scale=1.0):
    return motes.LinearModel(1, 1, lambda step: q * step.dt, r, 0, 1e9 * scale**2)


def sample(mean, std):
    """Independent draws, whose estimates and standard errors have closed forms."""
    return motes.Model(
        motes.Normal(0, 0), lambda x, step: x, lambda x, step: motes.Normal(x + mean, std)
    )


DRAWS = np.random.default_rng(1).normal(3, 2, 200)


def test_nile_gives_the_published_variances():
    found = motes.fit(level, NILE, start={"r": 1e4, "q": 1e3}, bounds=POSITIVE, burn_in=1)
    assert found.converged
    assert found.params == pytest.approx({"r": 15099, "q": 1469.1}, rel=1e-3)
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    at_ours = peer.smooth(list(found.params.values()), cov_type="approx")
    assert list(found.standard_errors.values()) == pytest.approx(at_ours.bse, rel=0.01)
    assert found.log_likelihood == pytest.approx(at_ours.llf_obs[1:].sum(), abs=1e-3)
    assert found.aic == 4 - 2 * found.log_likelihood
    assert found.bic == pytest.approx(2 * math.log(99) - 2 * found.log_likelihood)
    assert found.filter.run(NILE).log_likelihoods[1:].sum() == found.log_likelihood
    assert found.model.is_linear


@pytest.mark.parametrize(
    ("start", "bounds"),
    [
        ({"r": 1.0, "q": 1.0}, POSITIVE),
        ({"r": 1.0, "q": 1.0}, None),
        ({"r": 1e9, "q": 1e-6}, POSITIVE),
        ({"r": 0.01, "q": 1e8}, None),
        ({"r": 1.0, "q": 0.0}, {"r": (0, 1e12), "q": (0, 1e12)}),
    ],
)
def test_the_start_may_be_wrong_by_orders_of_magnitude(start, bounds):
    found = motes.fit(level, NILE, start=start, bounds=bounds)
    assert found.params == pytest.approx({"r": 15099, "q": 1469.1}, rel=2e-3)


@pytest.mark.parametrize(("unit", "year"), [(1e-9, 1.0), (1e8, 1.0), (1.0, 31_557_600.0)])
def test_units_do_not_matter(unit, year):
    times, ones = year * np.arange(100), {"r": 1.0, "q": 1.0}
    found = motes.fit(
        level, unit * NILE, times=times, start=ones, bounds=POSITIVE, fixed={"scale": unit}
    )
    assert found.params["r"] / unit**2 == pytest.approx(15099, rel=2e-3)
    assert found.params["q"] / unit**2 * year == pytest.approx(1469.1, rel=2e-3)
    named = motes.fit("local level", unit * (NILE + 1e7), times=times)
    assert (named.params["observation_std"] / unit) ** 2 == pytest.approx(15099, rel=2e-3)
    assert (named.params["level_std"] / unit) ** 2 * year == pytest.approx(1469.1, rel=2e-3)


@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_a_sample_has_its_closed_form(offset):
    start = {"mean": 0.0, "std": 1.0}
    found = motes.fit(sample, DRAWS + offset, start=start, bounds={"std": (0, None)})
    std = DRAWS.std()
    assert found.params["mean"] - offset == pytest.approx(DRAWS.mean(), abs=1e-3)
    assert found.params["std"] == pytest.approx(std, abs=1e-3)
    errors = {"mean": std / math.sqrt(200), "std": std / math.sqrt(400)}
    assert found.standard_errors == pytest.approx(errors, rel=2e-3)


@pytest.mark.parametrize("method", ["local", "differential_evolution"])
def test_bounds_are_kept_and_fixed_values_are_untouched(method):
    asked, third = [], 1 / 3

    def build(std, mean, pinned, label):
        asked.append((std, mean, pinned, label))
        return sample(mean, std)

    y = third + 1e-4 * (DRAWS - 3)
    found = motes.fit(
        build,
        y,
        start={"std": 0.01, "pinned": 0.1 + 0.2},
        bounds={"std": (0, None if method == "local" else 1), "pinned": (0.1 + 0.2, 0.1 + 0.2)},
        fixed={"mean": third, "label": "any object"},
        method=method,
    )
    assert found.params["std"] == pytest.approx(np.sqrt(np.mean((y - third) ** 2)), rel=1e-3)
    assert min(call[0] for call in asked) >= 0
    assert {call[1:] for call in asked} == {(third, 0.1 + 0.2, "any object")}
    assert (found.n_params, found.params["pinned"]) == (1, 0.1 + 0.2)


def test_a_maximum_on_a_bound_is_reported():
    bounds = {"mean": (None, 2.0), "std": (0, None)}
    found = motes.fit(sample, DRAWS, start={"mean": 0.0, "std": 1.0}, bounds=bounds)
    assert found.converged and "mean is at its bound 2" in found.message
    assert found.params["mean"] == 2.0 and math.isnan(found.standard_errors["mean"])
    assert found.params["std"] == pytest.approx(np.sqrt(np.mean((DRAWS - 2) ** 2)), rel=1e-3)


def test_parameters_that_the_data_do_not_determine_are_named():
    found = motes.fit(
        lambda a, b, std, unused: sample(a + b, std),
        DRAWS,
        start={"a": 1.0, "b": 1.0, "std": 1.0, "unused": 1.0},
        bounds={"std": (0, None), "unused": (0, None)},
    )
    assert "do not determine a, b, unused" in found.message
    assert found.standard_errors["a"] == found.standard_errors["unused"] == math.inf
    assert found.standard_errors["std"] == pytest.approx(DRAWS.std() / 20, rel=0.01)


def test_a_fit_says_when_it_did_not_converge():
    start = {"mean": 0.0, "std": 1.0}
    with pytest.warns(motes.MotesWarning, match="did not converge: it used all of max_eval"):
        found = motes.fit(sample, DRAWS, start=start, max_evaluations=10)
    assert not found.converged and found.evaluations == 10
    with pytest.warns(motes.MotesWarning, match="without limit as std"):
        motes.fit(
            sample, np.ones(9), start={"std": 1.0}, bounds={"std": (0, None)}, fixed={"mean": 1.0}
        )
    with pytest.warns(motes.MotesWarning, match="give that edge in bounds"):
        motes.fit(lambda mean: sample(-math.sqrt(mean - 5), 2), DRAWS, start={"mean": 9.0})


def test_a_variance_without_bounds_stops_at_zero():
    found = motes.fit(level, np.resize([1.0, -1.0], 60), start={"r": 1.0, "q": 1.0})
    assert found.params == {"r": pytest.approx(60 / 59, rel=1e-3), "q": 0.0}
    assert found.converged and "q is at its bound 0" in found.message


def test_several_series_share_parameters_but_not_states():
    def build(q):
        return motes.LinearModel(0.9, 1, q, 1, 0, 4)

    many = [build(0.5).simulate(length, seed=length)[1][:, 0] for length in (25, 12, 18)]
    many[0][3] = np.nan

    def cost(q):
        return -sum(joint_gaussian(y, 0.9, 1, q, 1, 0, 4)[2].sum() for y in many)

    exact = optimize.minimize_scalar(cost, bounds=(0.01, 5), options={"xatol": 1e-4})
    for given in (many, dict(zip("abc", many, strict=True))):
        found = motes.fit(build, given, start={"q": 1.0}, bounds={"q": (0, None)})
        assert found.params["q"] == pytest.approx(exact.x, rel=2e-3)
        assert (found.log_likelihood, found.n_rows) == (pytest.approx(-exact.fun), 54)


def test_array_parameters_and_inputs():
    generator = np.random.default_rng(2)
    u = generator.normal(size=(80, 2)) * [1, 1000]
    y = u @ [2.0, 0.003] + generator.normal(size=80)

    def build(slopes):
        return motes.Model(
            motes.Normal(0, 0),
            lambda x, step: x,
            lambda x, step: motes.Normal(slopes @ step.u, 1),
            n_inputs=2,
        )

    found = motes.fit(build, y, inputs=u, start={"slopes": [0.0, 0.0]})
    assert found.params["slopes"] == pytest.approx(np.linalg.lstsq(u, y)[0], rel=1e-4)
    exact = np.sqrt(np.diag(np.linalg.inv(u.T @ u)))
    assert found.standard_errors["slopes"] == pytest.approx(exact, rel=1e-3)


def test_evolution_finds_the_peak_that_a_local_search_misses():
    y = np.sin(1.3 * np.arange(25)) + 0.3 * np.random.default_rng(3).normal(size=25)

    def build(rate):
        return motes.Model(
            motes.Normal(0, 0),
            lambda x, step: x,
            lambda x, step: motes.Normal(np.sin(rate * step.t), 0.3),
        )

    options = {"start": {"rate": 0.2}, "bounds": {"rate": (0, 3)}}
    assert abs(motes.fit(build, y, **options).params["rate"] - 1.3) > 0.1
    first, again = (
        motes.fit(build, y, method="differential_evolution", seed=4, **options) for _ in range(2)
    )
    assert first.params["rate"] == pytest.approx(1.3, abs=0.02)
    assert first.params == again.params


def test_a_particle_fit_agrees_with_the_exact_one():
    def build(keep, q):
        return motes.LinearModel(keep, 1, q, 1, 0, 1)

    y = build(0.7, 1.0).simulate(150, seed=5)[1]
    options = {"start": {"keep": 0.3, "q": 0.2}, "bounds": {"keep": (-1, 1), "q": (0, None)}}
    exact = motes.fit(build, y, **options)
    found = motes.fit(build, y, filter=motes.ParticleFilter, **options)
    assert found.converged and "Monte Carlo noise" in found.message
    for name, error in exact.standard_errors.items():
        assert abs(found.params[name] - exact.params[name]) < 0.5 * error
        assert found.standard_errors[name] == pytest.approx(error, rel=0.3)


def test_the_default_filter_suits_the_model():
    def kind(build):
        return type(motes.fit(build, build().simulate(50, seed=1)[1], start={}).filter)

    assert kind(models.local_level) is motes.KalmanFilter
    assert kind(models.radar) is motes.UnscentedKalmanFilter
    assert kind(models.gordon) is motes.ParticleFilter
    assert kind(models.stochastic_volatility) is motes.ParticleFilter


def test_particles_take_over_from_a_gaussian_filter_that_was_misled():
    y = models.gordon(noise_std=3.0).simulate(210, seed=5)[1]
    found = motes.fit(models.gordon, y, start={"noise_std": 6.0}, bounds={"noise_std": (0, None)})
    assert abs(found.params["noise_std"] - 3) < 3 * found.standard_errors["noise_std"] < 1.5


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"start": None}, TypeError, "start is needed"),
        ({"start": [1, 2]}, TypeError, "start must be a dict"),
        ({"start": {"r": np.nan, "q": 1}}, ValueError, r"start\['r'\] must be finite"),
        ({"start": {"r": -1, "q": 1}, "bounds": POSITIVE}, ValueError, "outside its bounds"),
        ({"start": {"r": -1, "q": 1}}, ValueError, "R must be positive"),
        ({"bounds": {"s": (0, 1)}}, ValueError, "bounds names 's'"),
        ({"bounds": {"r": 0}}, ValueError, r"must be \(low, high\)"),
        ({"bounds": {"r": (2, 0)}}, ValueError, "low must not be above high"),
        ({"fixed": {"r": 1}}, ValueError, "both start and fixed"),
        ({"method": "differential_evolution"}, ValueError, "two finite bounds for r"),
        ({"build": level(1, 1)}, TypeError, "build must be a function"),
        ({"build": lambda r, q: None}, TypeError, "must return a motes.Model"),
        ({"build": "local_level"}, TypeError, "start cannot be given"),
        ({"build": "levle", "start": None}, ValueError, "no ready model 'levle'.*local_level"),
        ({"filter": motes.KalmanFilter(level(1, 1))}, TypeError, "filter must make a filter"),
        ({"y": np.full(5, np.nan)}, ValueError, "no observed row"),
        ({"y": np.ones((5, 2))}, ValueError, r"y has shape \(5, 2\)"),
        ({"y": [NILE, [1, np.inf]]}, ValueError, "series 1: y is infinite at row 1"),
        ({"y": [NILE, NILE], "times": np.arange(100)}, ValueError, "one for each series"),
        ({"inputs": NILE}, ValueError, "reads none"),
        ({"start": {"r": 0, "q": 0}}, motes.FilterError, "at the starting values"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        motes.fit(**{"build": level, "y": NILE, "start": {"r": 1, "q": 1}} | change)


def test_a_lucky_spike_in_a_gaussian_filters_likelihood_is_not_taken():
    """The unscented filter alone ends at 0.59 here, and calls that a maximum."""
    y = models.volkov_2(noise_std=1.2).simulate(300, seed=113)[1][:210]
    with warnings.catch_warnings(action="ignore", category=motes.MotesWarning):
        found = motes.fit(
            models.volkov_2, y, start={"noise_std": 2.4}, bounds={"noise_std": (0, None)}
        )
    assert isinstance(found.filter, motes.ParticleFilter)
    assert found.params["noise_std"] == pytest.approx(1.2, abs=0.2)
