"""Posteriors, against quadrature and by the ranks of true values."""

import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats

import motes
from motes import Gamma, KalmanFilter, Model, Normal, Uniform
from motes.fitting.diagnostics import effective_size, r_hat
from motes.fitting.space import Space
from motes.trace import const


def ar(rho, std):
    return Model(Normal(0, 1), lambda x, step: Normal(rho * x, std), lambda x, step: Normal(x, 0.5))


PRIORS = {"rho": Uniform(-1, 1), "std": Gamma(2, 0.5)}
Y = ar(0.7, 0.6).simulate(30, seed=1)[1][:, 0]
unmixed = pytest.mark.filterwarnings("ignore:the chains have not mixed")


@pytest.fixture(scope="module")
def exact():
    """The nodes (rho, std) of a product rule, and their posterior weights."""
    nodes = np.array([(a, b) for a in np.arange(-0.98, 1, 0.04) for b in np.arange(0.02, 2, 0.04)])
    lags = np.subtract.outer(*[np.arange(30)] * 2)
    scores = scipy.stats.gamma(2, scale=0.5).logpdf(nodes[:, 1])
    for index, (rho, std) in enumerate(nodes):
        root = np.tril(rho ** np.abs(lags)) * np.r_[1, [std] * 29]
        cov = root @ root.T + 0.25 * np.eye(30)
        scores[index] -= (np.linalg.slogdet(cov)[1] + Y @ np.linalg.solve(cov, Y)) / 2
    return nodes, scipy.special.softmax(scores)


@pytest.fixture(scope="module")
def posterior():
    return motes.sample(ar, Y, priors=PRIORS, seed=1)


def assert_exact(found, exact):
    (nodes, weights), table = exact, found.summary()
    mean = weights @ nodes
    assert found.converged
    assert (np.abs(table["mean"] - mean) < 4 * table["mcse"]).all()
    assert (table["mcse"] < 0.05 * table["std"]).all()
    np.testing.assert_allclose(table["std"], np.sqrt(weights @ (nodes - mean) ** 2), rtol=0.1)


def test_an_exact_likelihood(posterior, exact):
    assert posterior.draws["rho"].shape == (4, 2000)
    assert posterior.n_particles is None
    assert_exact(posterior, exact)


def test_few_particles_give_the_exact_posterior_too(exact):
    found = motes.sample(
        ar, Y, priors=PRIORS, filter=lambda it: motes.ParticleFilter(it, 64), seed=1
    )
    assert found.n_particles == 64
    assert_exact(found, exact)


@unmixed
def test_a_build_that_cannot_take_symbols_is_called_for_each_move():
    def opaque(mean):
        return Model(
            Normal(float(f"{mean:.17g}"), 0), lambda x, step: x, lambda x, step: Normal(x, 1)
        )

    found = motes.sample(
        opaque, [2.0], priors={"mean": Normal(0, 1)}, chains=1, draws=250, warmup=80, seed=1
    )
    assert "rebuilt for each evaluation" in found.message
    assert found.draws["mean"].mean() == pytest.approx(1, abs=0.15)


@unmixed
def test_the_draws_do_not_depend_on_where_the_chains_run():
    def run(**options):
        return motes.sample(lambda **it: ar(**it), Y, priors=PRIORS, draws=50, seed=3, **options)

    alone = run(threads=1).draws["rho"]
    np.testing.assert_array_equal(run(threads=2).draws["rho"], alone)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        np.testing.assert_array_equal(run(executor=executor).draws["rho"], alone)
    assert len(set(alone[:, -1])) == 4


def rank_test(trials):
    """If the sampler is right, the rank of a true value among the draws is uniform."""

    def spread(std):
        return Model(0.0, lambda x, step: x, lambda x, step: Normal(x, std))

    generator, ranks = np.random.default_rng(1), []
    for trial in range(trials):
        y = (std := generator.gamma(2, 0.5)) * generator.normal(size=2)
        found = motes.sample(
            spread, y, priors={"std": Gamma(2, 0.5)}, chains=1, draws=190, warmup=300, seed=trial
        )
        ranks.append(((found.draws["std"][0, ::10] < std).sum() + generator.random()) / 20)
    return scipy.stats.kstest(ranks, "uniform").pvalue


@unmixed
def test_ranks_are_uniform_and_would_not_be_without_the_jacobian(monkeypatch):
    assert rank_test(60) > 0.02
    right = Space.formulas
    monkeypatch.setattr(Space, "formulas", lambda self, z: (right(self, z)[0], [const(0.0)]))
    assert rank_test(60) < 1e-3


def test_paths_and_forecasts_carry_the_parameters_uncertainty(posterior, exact):
    nodes, weights = exact
    weights, nodes = weights[weights > 1e-5], nodes[weights > 1e-5]
    model, moments = motes.parametric(ar, rho=0.0, std=1.0), []
    for rho, std in nodes:
        result = KalmanFilter(model.with_params(rho=rho, std=std)).smooth(np.r_[Y, [np.nan] * 3])
        moments.append([result.mean[:, 0], result.mean[:, 0] ** 2 + result.cov[:, 0, 0]])
    mean, square = np.average(moments, 0, weights)
    std = np.sqrt(square - mean**2)
    paths, ahead = posterior.paths(400, seed=1)[..., 0], posterior.forecast(3, seed=1)
    assert (np.abs(paths.mean(axis=1) - mean[:30]) < 0.2 * std[:30]).all()
    np.testing.assert_allclose(paths.std(axis=1), std[:30], rtol=0.15)
    np.testing.assert_allclose(ahead.mean[:, 0], mean[30:], atol=0.06)
    np.testing.assert_allclose(ahead.observation_cov[:, 0, 0], std[30:] ** 2 + 0.25, rtol=0.1)


def test_a_posterior_pickles_and_plots(posterior):
    other = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_array_equal(other.paths(2, seed=1), posterior.paths(2, seed=1))
    assert len(other.plot().axes) == 4


def test_chains_on_different_peaks_are_reported():
    def square(root):
        return Model(Normal(root**2, 0), lambda x, step: x, lambda x, step: Normal(x, 0.01))

    with pytest.warns(motes.MotesWarning, match="have not mixed: R-hat is"):
        found = motes.sample(
            square, [1.0], priors={"root": Normal(0, 1)}, chains=8, draws=100, seed=1
        )
    assert not found.converged


def test_the_diagnostics_of_an_autoregression():
    draws = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4, 20_000)))
    assert effective_size(draws) == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert r_hat(draws) < 1.005 < 1.05 < r_hat(draws + 2 * np.eye(4, 1))


@unmixed
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    shown = motes.filtering.progress.Progress.show

    def interrupt(self, done):
        if self._unit == "moves" and done > 200_000:
            os.kill(os.getpid(), signal.SIGINT)
        shown(self, done)

    monkeypatch.setattr(motes.filtering.progress.Progress, "show", interrupt)
    before = threading.active_count()
    with pytest.warns(motes.MotesWarning, match="sampling was interrupted"):
        found = motes.sample(ar, Y, priors=PRIORS, draws=10**6, warmup=200, seed=1, threads=1)
    # Chains outnumber the threads, and every one of them has got somewhere.
    assert found.draws["rho"].shape[0] == 4
    assert 0 < found.draws["rho"].shape[1] < 10**6
    assert threading.active_count() == before


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rho": 0.5}, "a known value goes in fixed"),
        ({"rho": motes.Poisson(1)}, "it gives whole numbers"),
        ({}, "priors must be a dict"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        motes.sample(ar, Y, priors=priors, fixed={"std": 1.0})


def offsets(b):
    flat = np.ravel(b)
    return motes.LinearModel(0, np.zeros((4, 1)), 1, np.eye(4), 0, 1, observation_offset=flat)


@pytest.mark.parametrize(
    ("prior", "start"),
    [
        (Normal(0, 1), np.zeros(4)),
        (Normal([0, 0], 1), np.zeros((2, 2))),
        (Normal(np.zeros(4), 1), 0),
    ],
)
def test_every_entry_of_an_array_has_its_prior(prior, start):
    y = np.array([[2.0, -4.0, 6.0, 8.0]])
    found = motes.sample(offsets, y, priors={"b": prior}, start={"b": start}, draws=500, seed=1)
    np.testing.assert_allclose(found.draws["b"].mean(axis=(0, 1)).ravel(), y[0] / 2, atol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"b": np.ones(3)}}, r"shape \(3,\), but its prior is of 4 numbers"),
        ({"start": {"b": -1}}, "where its prior has no weight"),
        ({"fixed": {"b": 1}}, "in both priors and fixed"),
    ],
)
def test_values_that_do_not_suit_the_prior(options, message):
    with pytest.raises(ValueError, match=message):
        motes.sample(offsets, np.ones((1, 4)), priors={"b": Gamma(np.ones(4), 1)}, **options)


def test_a_prior_whose_draws_overflow():
    def noise(variance):
        return motes.LinearModel(0, 0, 1, variance, 0, 1)

    priors = {"variance": scipy.stats.invgamma(0.001, scale=0.001)}
    found = motes.sample(noise, Y, priors=priors, draws=500, seed=1)
    conjugate = (0.001 + Y @ Y / 2) / (0.001 + len(Y) / 2 - 1)
    assert found.draws["variance"].mean() == pytest.approx(conjugate, rel=0.05)
