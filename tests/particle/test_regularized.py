"""Kernel regularization, on its own and in the filter."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from conformance.subjects import assert_identical, unit_model

KERNELS = ["gaussian", "epanechnikov"]
MIXING = np.array([[1.0, 0.0, 0.0], [2.0, 0.5, 0.0], [-1.0, 0.3, 3.0]])


def paper_bandwidth(kernel, n, count):
    if kernel == "gaussian":
        return (4 / (n + 2) / count) ** (1 / (n + 4))
    ball = {1: 2, 2: math.pi, 3: 4 / 3 * math.pi}[n]
    return (8 / ball * (n + 4) * (2 * math.sqrt(math.pi)) ** n / count) ** (1 / (n + 4))


def cloud(count, n=3):
    rng = np.random.default_rng(count)
    return 10 + rng.standard_normal((count, n)) @ MIXING[:n, :n].T, 0.1 + rng.random(count)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_jitter_is_the_whitened_kernel_at_the_optimal_bandwidth(kernel, n):
    particles, weights = cloud(700, n)
    options = {"kernel": kernel, "size": 30_000, "seed": 1}
    parents = motes.regularize(particles, weights, bandwidth_scale=0, **options)
    assert np.isin(parents, particles).all()
    moves = motes.regularize(particles, weights, bandwidth_scale=0.5, **options) - parents
    root = np.linalg.cholesky(np.atleast_2d(np.cov(particles.T, aweights=weights, ddof=0)))
    units = np.linalg.solve(root, moves.T) / (0.5 * paper_bandwidth(kernel, n, 700))
    squares = (units**2).sum(axis=0)
    # A density of 1 - r^2 in the ball makes r^2 a beta variable.
    law = stats.chi2(n) if kernel == "gaussian" else stats.beta(n / 2, 2)
    assert stats.kstest(squares, law.cdf).pvalue > 1e-3
    assert stats.kstest(1.04 * squares, law.cdf).pvalue < 1e-3
    directions = units / np.sqrt(squares)
    np.testing.assert_allclose(directions.mean(axis=1), 0, atol=4 / np.sqrt(30_000))
    np.testing.assert_allclose(np.cov(directions), np.eye(n) / n, atol=2 / np.sqrt(30_000))


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("kernel", KERNELS)
def test_shrinkage_keeps_the_mean_and_the_covariance(kernel, scale):
    particles, weights = cloud(50)
    mean = np.average(particles, axis=0, weights=weights)
    root = np.linalg.cholesky(np.cov(particles.T, aweights=weights, ddof=0))
    options = {"kernel": kernel, "bandwidth_scale": scale, "size": 100_000, "seed": 1}
    shrunk, plain = (
        np.linalg.solve(root, (motes.regularize(particles, weights, shrink=on, **options) - mean).T)
        for on in (True, False)
    )
    np.testing.assert_allclose(shrunk.mean(axis=1), 0, atol=4 / np.sqrt(100_000))
    np.testing.assert_allclose(np.cov(shrunk), np.eye(3), atol=4 * np.sqrt(2 / 100_000))
    assert (plain.var(axis=1) > 1.2).all()


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_singular_cloud_stays_in_its_plane_however_often_it_is_jittered(kernel, shrink):
    a, b = cloud(2000, 2)[0].T
    particles = np.column_stack([a, np.full(2000, 0.1), 0.3 * a + 7, b, a - 1.7 * b])
    for seed in range(60):
        particles = motes.regularize(particles, kernel=kernel, shrink=shrink, seed=seed)
    a, constant, line, b, plane = particles.T
    assert (constant == 0.1).all()
    np.testing.assert_allclose([line, plane], [0.3 * a + 7, a - 1.7 * b], atol=1e-10 * b.std())
    assert len(np.unique(b)) == 2000


def test_one_particle_with_all_the_weight_is_copied():
    np.testing.assert_array_equal(motes.regularize([1.0, 2.0, 3.0], [0, 1, 0]), [2, 2, 2])


@pytest.mark.parametrize("shrink", [False, True])
def test_an_angle_is_jittered_as_it_would_be_away_from_the_cut(shrink):
    particles = 0.1 * (cloud(1000, 2)[0] - 10)
    turned = particles.copy()
    turned[:, 1] = motes.wrap_angle(particles[:, 1] + np.pi)
    drawn = motes.regularize(turned, angles=[1], shrink=shrink, seed=1)
    assert (np.abs(drawn[:, 1]) <= np.pi).all()
    drawn[:, 1] = motes.wrap_angle(drawn[:, 1] - np.pi)
    np.testing.assert_allclose(
        drawn, motes.regularize(particles, shrink=shrink, seed=1), atol=1e-12
    )


def test_units_memory_order_and_threads_do_not_matter():
    particles, weights = cloud(20_001)
    expected = motes.regularize(particles, weights, seed=1, threads=1)
    for form in (particles, np.asfortranarray(particles), particles[::-1].copy()[::-1]):
        np.testing.assert_array_equal(motes.regularize(form, weights, seed=1, threads=3), expected)
    units = np.array([1e-9, 1.0, 1e12])
    scaled = motes.regularize(particles * units, weights, seed=1)
    np.testing.assert_allclose(scaled / units, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"particles": [[0, 1], [2, np.nan]]}, ValueError, r"particles\[1\] is \[ 2. nan\]"),
        ({"particles": [0, np.inf], "weights": [1, 0]}, ValueError, r"particles\[1\] is inf"),
        ({"particles": []}, ValueError, r"particles has shape \(0,\)"),
        ({"weights": [1, 2, 3]}, ValueError, r"weights has shape \(3,\); \(2,\)"),
        ({"weights": [1, -1]}, ValueError, r"weights\[1\] is -1"),
        ({"weights": [0, 0]}, ValueError, "all zero"),
        ({"kernel": "box"}, ValueError, "kernel must be one of"),
        ({"bandwidth_scale": -1}, ValueError, "bandwidth_scale must be at least 0"),
        ({"shrink": 0.5}, TypeError, "shrink must be True or False"),
        ({"states": []}, ValueError, "states is empty"),
        ({"angles": [1]}, ValueError, "angles has the index 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        motes.regularize(**{"particles": [0.0, 1.0]} | arguments)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_filter_jitters_when_it_resamples_and_only_then(kernel):
    options = {"kernel": kernel, "bandwidth_scale": 4, "seed": 1}
    added = (4 * paper_bandwidth(kernel, 1, 100_000)) ** 2 / (1 if kernel == "gaussian" else 5)
    for threshold, shrink, growth in [(1, False, 1 + added), (1, True, 1), (0.5, False, 1)]:
        still = motes.RegularizedParticleFilter(
            unit_model(Q=0), 100_000, threshold=threshold, shrink=shrink, **options
        )
        variances = still.run([1.0, np.nan]).cov.ravel()
        assert variances[1] / variances[0] == pytest.approx(growth, abs=0.015)
        assert len(np.unique(still.particles)) == 100_000
    assert still.bandwidth == pytest.approx(4 * paper_bandwidth(kernel, 1, 100_000))


def test_a_discrete_state_can_be_left_out_and_the_settings_are_kept():
    model = motes.Model(
        lambda step: [step.draw(motes.Categorical([0.5, 0.5])), step.draw(motes.Normal(0, 1))],
        lambda x, step: x,
        lambda x, step: motes.Normal(x[0] + x[1], 1),
    )
    original = motes.RegularizedParticleFilter(
        model,
        states=[1],
        kernel="epanechnikov",
        shrink=True,
        bandwidth_scale=2,
        threshold=1,
        seed=1,
    )
    assert_identical(pickle.loads(pickle.dumps(original)).run([1, 0, 1]), original.run([1, 0, 1]))
    assert set(original.particles[:, 0]) == {0, 1}
    assert len(np.unique(original.particles[:, 1])) == 1000


def test_jitter_that_leaves_the_models_domain_is_blamed():
    model = motes.Model(motes.Uniform(0, 1), lambda x, step: x, lambda x, step: motes.Poisson(x))
    with pytest.raises(motes.FilterError, match=r"row 1: after the jitter.*rate.*logarithm"):
        motes.RegularizedParticleFilter(model, threshold=1, seed=1).run([0, 0])


def test_the_states_to_jitter_may_be_named():
    model = motes.models.radar()
    _, y = model.simulate(5, seed=1)
    named, numbered, every = (
        motes.RegularizedParticleFilter(model, states=states, threshold=1, seed=1).run(y).mean
        for states in (["vx", "vy"], [2, 3], None)
    )
    np.testing.assert_array_equal(named, numbered)
    assert (named != every).any()
