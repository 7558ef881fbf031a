"""The particle family at 100,000 particles.

Targets: the auxiliary and regularized filters take at most 2.5 times as long as the bootstrap
filter; systematic and residual resampling and KDE regularization are at least 4 times as fast as
numpy. Those filters resample at every row, so the look-ahead and the jitter are always paid for.
The Gaussian particle filters have no target.
"""

from functools import cache, partial

import numpy as np
import pytest

import motes

N, ROWS = 100_000, 30
MODELS = {"volatility": motes.models.stochastic_volatility, "radar": motes.models.radar}
FILTERS = {
    "bootstrap": partial(motes.ParticleFilter, threshold=1),
    "auxiliary": partial(motes.AuxiliaryParticleFilter, threshold=1),
    "auxiliary by a draw": partial(motes.AuxiliaryParticleFilter, threshold=1, look_ahead="draw"),
    "regularized": partial(motes.RegularizedParticleFilter, threshold=1),
    "regularized, Epanechnikov, shrunk": partial(
        motes.RegularizedParticleFilter, threshold=1, kernel="epanechnikov", shrink=True
    ),
    "unscented": motes.UnscentedParticleFilter,
    "Monte Carlo": motes.MonteCarloParticleFilter,
}


@cache
def workload(name):
    model = MODELS[name]()
    _, y = model.simulate(ROWS, seed=1)
    return model, y, motes.ParticleFilter(model, 4 * N, seed=2).run(y)


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("name", MODELS)
def test_filters(race, name, method):
    model, y, reference = workload(name)
    racer = FILTERS[method](model, N, seed=1)
    result = race(f"family, {name}", method, lambda: racer.run(y), N * ROWS, "particle and row")
    # Jitter without shrinkage widens the cloud, which is its design and moves the mean a little.
    np.testing.assert_array_less(np.abs(result.mean - reference.mean), 0.5 * reference.std)


@cache
def cloud():
    """Four correlated states, weighted by a measurement of the first: an ESS of about half."""
    rng = np.random.default_rng(1)
    particles = rng.standard_normal((N, 4)) @ np.triu(np.ones((4, 4)))
    weights = np.exp(-2 * (particles[:, 0] - 0.5) ** 2)
    return particles, weights / weights.sum()


def numpy_systematic(weights, rng):
    """Counting the teeth below each edge takes linear time, unlike a search."""
    edges = np.cumsum(weights)
    edges *= N / edges[-1]
    edges += rng.random()
    return np.cumsum(np.bincount(edges.astype(np.intp), minlength=N + 1)[:N])


def numpy_systematic_by_search(weights, rng):
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (np.arange(N) + rng.random()) * (edges[-1] / N))


def numpy_residual(weights, rng):
    """Sorted uniforms from exponential spacings keep the search in the cache."""
    expected = N * weights
    counts = expected.astype(np.intp)
    edges = np.cumsum(expected - counts)
    points = np.cumsum(rng.standard_exponential(N - counts.sum() + 1))
    drawn = np.searchsorted(edges, points[:-1] * (edges[-1] / points[-1]))
    return np.concatenate([np.repeat(np.arange(N), counts), drawn])


def numpy_regularize(particles, weights, rng):
    centred = particles - weights @ particles
    root = np.linalg.cholesky((centred.T * weights) @ centred)
    drawn = particles.take(numpy_systematic(weights, rng), axis=0)
    drawn += rng.standard_normal((N, 4)) @ ((4 / 6 / N) ** (1 / 8) * root.T)
    return drawn


RESAMPLERS = {
    ("systematic", "motes"): lambda weights, rng: motes.resample(weights, seed=1),
    ("systematic", "numpy"): numpy_systematic,
    ("systematic", "numpy by searchsorted"): numpy_systematic_by_search,
    ("residual", "motes"): lambda weights, rng: motes.resample(weights, "residual", seed=1),
    ("residual", "numpy"): numpy_residual,
}


@pytest.mark.parametrize(("scheme", "name"), RESAMPLERS)
def test_resampling(race, scheme, name):
    (particles, weights), rng = cloud(), np.random.default_rng(1)
    picked = race(f"{scheme} resampling", name, partial(RESAMPLERS[scheme, name], weights, rng))
    assert len(picked) == N
    assert (np.bincount(picked, minlength=N) >= np.floor(N * weights)).all()
    np.testing.assert_allclose(particles[picked].mean(axis=0), weights @ particles, atol=0.02)


@pytest.mark.parametrize("name", ["motes", "numpy"])
def test_regularization(race, name):
    particles, weights = cloud()
    function = {
        "motes": partial(motes.regularize, seed=1),
        "numpy": partial(numpy_regularize, rng=np.random.default_rng(1)),
    }[name]
    drawn = race("KDE regularization, 4 states", name, partial(function, particles, weights))
    widened = (1 + (4 / 6 / N) ** (1 / 4)) * np.cov(particles.T, aweights=weights)
    np.testing.assert_allclose(np.cov(drawn.T), widened, rtol=0.02, atol=0.01)
