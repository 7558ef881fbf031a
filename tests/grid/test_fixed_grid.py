"""A grid with bounds keeps its transition's densities, and must give what the plain sums give."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import motes
from conformance.subjects import PLANT, Y, assert_identical
from motes import Model, MotesWarning, Normal, PointMassFilter
from oracles import grid_filter, joint_gaussian

each_verb = pytest.mark.parametrize("verb", ["run", "smooth"])


def volatility(move):
    return Model(Normal(-1, 0.7), move, lambda x, step: Normal(0, np.exp(x / 2)))


@each_verb
@pytest.mark.parametrize("read", ["nothing", "dt", "u", "k"])
def test_the_densities_follow_what_the_transition_reads(read, verb):
    # More values than there are kernels kept, and some that come back.
    values = np.array([1, 1, 3, 1, 2, 4, 5, 6, 7, 8, 1, 3, 3]) / 4
    values = {"nothing": np.ones(13), "k": 1 + np.arange(13.0) / 4}.get(read, values)

    def move(x, step):
        value = {"nothing": 1.0, "dt": step.dt, "k": 1 + step.k / 4}.get(read)
        return Normal(0.9 * x - 0.1, 0.3 * np.sqrt(step.u[0] if value is None else value))

    y = np.where(np.arange(13) == 4, np.nan, np.sin(np.arange(13.0)))
    grid = PointMassFilter(volatility(move), 201, bounds=(-8, 6))
    result = getattr(grid, verb)(y, times=np.cumsum(values), inputs=values if read == "u" else None)
    mean, variance, evidence = grid_filter(
        grid.grid[0],
        lambda x: stats.norm.pdf(x, -1, 0.7),
        lambda new, old, k: stats.norm.pdf(new, 0.9 * old - 0.1, 0.3 * values[k] ** 0.5),
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
        y,
        verb == "smooth",
    )
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-12)
    np.testing.assert_allclose(result.cov.ravel(), variance, atol=1e-12)
    np.testing.assert_allclose(result.log_likelihoods, evidence, atol=1e-12)


@each_verb
def test_two_states(verb):
    grid = PointMassFilter(motes.LinearModel(**PLANT), [45, 50], bounds=[(-9, 9), (-8, 8)])
    result = getattr(grid, verb)(Y[:3])
    mean, cov, _ = joint_gaussian(Y[:3], **PLANT, smooth=verb == "smooth")
    np.testing.assert_allclose(result.mean, mean, atol=1e-5)
    np.testing.assert_allclose(result.cov, cov, atol=1e-5)


def test_an_observation_where_the_densities_underflow():
    model = Model(Normal(0, 0.1), lambda x, step: Normal(x, 1), lambda x, step: Normal(x, 0.3))
    grid = PointMassFilter(model, 1000, bounds=(-5, 65))
    grid.step(np.nan)
    (x,), masses = grid.grid, grid.masses
    sources = masses > 1e-40 * masses.max()
    moves = stats.norm.logpdf(x[:, None], x[sources]) + np.log(masses[sources])
    joint = special.logsumexp(moves, axis=1) + stats.norm.logpdf(60, x, 0.3)
    assert grid.step(60.0) == pytest.approx(special.logsumexp(joint) + np.log(0.07), abs=1e-9)
    assert grid.mean[0] == pytest.approx(special.softmax(joint) @ x)


@pytest.mark.parametrize(
    "sense",
    [
        lambda x: motes.Mixture([0.5, 0.5], [Normal(x, 3), Normal(x, 0.03)]),
        lambda x: Normal(0, 1 - 0.999 * np.exp(-((x / 0.08) ** 8))),
    ],
)
def test_a_peak_of_the_likelihood_that_no_point_feels_is_reported(sense):
    model = Model(Normal(0, 1), lambda x, step: Normal(x, 1), lambda x, step: sense(x))
    with pytest.warns(MotesWarning, match="row 1: .* too coarse for a narrow peak"):
        PointMassFilter(model, 40, bounds=(-10, 10)).run([np.nan, 0.0])


def test_what_escapes_is_the_mass_beyond_the_bounds_and_is_saved():
    model = Model(Normal(0, 0.1), lambda x, step: Normal(x, 1), lambda x, step: Normal(x, 1))
    grid, y = PointMassFilter(model, 150, bounds=(-3, 3)), np.full(4, np.nan)
    with pytest.warns(MotesWarning, match="left the grid"):
        whole = grid.run(y)
        grid.run(y[:3])
        copy = pickle.loads(pickle.dumps(grid))
        assert_identical(copy.run(y[3:], resume=True), grid.run(y[3:], resume=True))
    paths = np.random.default_rng(1).normal(size=(100_000, 3)).cumsum(axis=1)
    assert whole.escaped[3] == pytest.approx((np.abs(paths).max(axis=1) > 3).mean(), rel=0.25)
