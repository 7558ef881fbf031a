"""What is read from a cloud of 100,000 particles, beside numpy and scipy; and the smoother.

Target: the smoother's cost for one particle and row stays nearly level from 1,000 particles to
1,000,000, where the plain backward sampler's grows with their number.
"""

import numpy as np
import pytest
from scipy import ndimage, stats

import motes

COUNT, ROWS = 100_000, 10


@pytest.fixture(scope="module")
def cloud():
    """Two hypotheses of a pose, unevenly weighted."""
    poses = [motes.Normal([2, 2, 1], 0.2), motes.Normal([8, 3, -1], 0.2)]
    model = motes.Model(
        motes.Mixture([0.6, 0.4], poses), lambda x, _: x, lambda x, _: motes.Normal(x[1], 1)
    )
    held = motes.ParticleFilter(model, COUNT, seed=1)
    held.update(2.5)
    return held


@pytest.mark.parametrize("name", ["motes", "scipy", "numpy"])
def test_density(race, cloud, name):
    line, states, weights = np.linspace(0, 10, 200), cloud.particles[:, 0], cloud.weights
    estimate = stats.gaussian_kde(states, 0.03, weights)
    width = float(estimate.covariance[0, 0] ** 0.5)

    def plain():
        # Short of underflow, where numpy's exp is many times slower.
        kernels = (np.exp(np.maximum(-0.5 * ((states - x) / width) ** 2, -600)) for x in line)
        return np.array([row @ weights for row in kernels]) / (width * np.sqrt(2 * np.pi))

    contestants = {
        "motes": lambda: cloud.density(line, states=0, bandwidth=width),
        "scipy": lambda: estimate(line),
        "numpy": plain,
    }
    found = race("KDE of one state at 200 points", name, contestants[name])
    np.testing.assert_allclose(found, contestants["motes"](), rtol=1e-9, atol=1e-200)


@pytest.mark.parametrize("name", ["motes", "numpy"])
def test_quantiles(race, cloud, name):
    levels, weighted = [0.05, 0.5, 0.95], {"weights": cloud.weights, "method": "inverted_cdf"}
    contestants = {
        "motes": lambda: cloud.quantiles(levels),
        "numpy": lambda: np.quantile(cloud.particles, levels, axis=0, **weighted),
    }
    found = race("three quantiles of three states", name, contestants[name])
    np.testing.assert_array_equal(found, contestants["motes"]())


@pytest.mark.parametrize("name", ["motes", "scipy"])
def test_best_cluster(race, cloud, name):
    def labelled():
        columns, weights = cloud.particles.T, cloud.weights
        cells = ((columns - columns.min(axis=1, keepdims=True)) * 2).astype(np.intp)
        shape = tuple(cells.max(axis=1) + 1)
        homes = np.ravel_multi_index(cells, shape)
        masses = np.bincount(homes, weights, np.prod(shape))
        labels = ndimage.label(masses.reshape(shape), np.ones((3, 3, 3)))[0].ravel()
        kept = weights * (labels == np.bincount(labels, masses).argmax())[homes]
        mean = columns @ kept / kept.sum()
        offsets = columns - mean[:, None]
        return motes.Cluster(mean, offsets * kept @ offsets.T / kept.sum(), kept.sum())

    contestants = {"motes": lambda: cloud.best_cluster(0.5), "scipy": labelled}
    found = race("best cluster of three states", name, contestants[name])
    np.testing.assert_allclose([*found.mean, found.mass], [2, 2.02, 1, 0.6], atol=0.01)


def test_mode(race, cloud):
    np.testing.assert_allclose(race("mode of three states", "motes", cloud.mode), [2, 2, 1], 0, 0.1)


@pytest.mark.parametrize("count", [1000, 10_000, 100_000, 1_000_000])
def test_smoothing(race, count):
    model = motes.models.stochastic_volatility()
    y = model.simulate(ROWS, seed=1)[1]
    smoother = motes.ParticleFilter(model, count, seed=1)
    result = race(
        "smoothing",
        f"{count:,} particles",
        lambda: smoother.smooth(y),
        count * ROWS,
        "particle and row",
    )
    exact = motes.PointMassFilter(model).smooth(y)
    np.testing.assert_array_less(np.abs(result.mean - exact.mean), 8 * exact.std / count**0.5)
