"""The native samplers against scipy, in the bulk and in both tails, over their whole range."""

import numpy as np
import pytest
from scipy import stats

import motes

DRAWS = 1_000_000
TAILS = np.array([2e-5, 1e-4, 1e-3, 1e-2])
LEVELS = np.concatenate([TAILS, np.linspace(0.02, 0.98, 49), 1 - TAILS[::-1]])


def misfit(draws, oracle):
    """The worst cell's error and the error of Pearson's statistic, in standard errors."""
    edges = np.unique(oracle.ppf(LEVELS))
    edges = edges[(oracle.cdf(edges) < 1) & ((edges == 0) | (np.abs(edges) > 1e-300))]
    edges = edges[oracle.cdf(edges) > 0]
    counts = np.diff(np.r_[0, np.searchsorted(np.sort(draws), edges, side="right"), len(draws)])
    expected = len(draws) * np.diff(np.r_[0, oracle.cdf(edges), 1])
    errors = (counts - expected) / np.sqrt(expected + 1)
    return max(np.abs(errors).max(), ((errors**2).sum() - len(edges)) / np.sqrt(2 * len(edges)))


def huge(mean, variance):
    """Counts this large are Gaussian to far better than a million draws can tell."""
    return stats.norm(mean, np.sqrt(variance))


CASES = [
    *((motes.Poisson(r), stats.poisson(r)) for r in (1e-4, 0.7, 9, 29.99, 30, 30.85, 700, 1e7)),
    *((motes.Poisson(rate), huge(rate, rate)) for rate in (1e15, 1e19)),
    *(
        (motes.Binomial(n, p), stats.binom(n, p))
        for n, p in [(1, 0.3), (59, 0.5), (60, 0.5), (40, 0.99), (310, 0.9), (1e5, 0.02)]
    ),
    *((motes.Binomial(2**53, m / 2**53), stats.poisson(m)) for m in (3, 45)),
    (motes.Binomial(2**53, 0.75), huge(0.75 * 2**53, 3 / 16 * 2**53)),
    *((motes.Gamma(k, 1), stats.gamma(k)) for k in (1e-3, 0.35, 0.999, 1, 2.5, 1e4)),
    (motes.Gamma(1e20, 1), huge(1e20, 1e20)),
    *((motes.StudentT(df, 0, 1), stats.t(df)) for df in (0.2, 1, 2, 4, 4.5, 7, 30, 1e15)),
]


@pytest.mark.parametrize(("law", "oracle"), CASES, ids=[repr(law) for law, _ in CASES])
def test_draws_follow_their_law(law, oracle):
    assert misfit(law.sample(DRAWS, seed=1), oracle) < 4.5


def test_a_slightly_wrong_law_fails():
    assert misfit(motes.Poisson(30.05).sample(DRAWS, seed=1), stats.poisson(30)) > 4.5
    draws = motes.Gamma(2, 1).sample(DRAWS, seed=1)
    assert misfit(draws[draws < stats.gamma.isf(1e-4, 2)], stats.gamma(2)) > 4.5


def test_each_particle_has_its_own_parameters_whatever_the_threads():
    def spread(x, step):
        size = np.exp(step.draw(motes.Uniform(-2, 9)))
        laws = motes.Poisson(size), motes.Binomial(np.ceil(size), 0.8), motes.Gamma(size, 1)
        return [size, *map(step.draw, laws)]

    model = motes.Model(np.zeros(4), spread, lambda x, step: motes.Normal(0, 1))
    clouds = []
    for threads in (1, 2):
        subject = motes.ParticleFilter(model, 100_000, seed=1, threads=threads)
        subject.run([np.nan, np.nan])
        clouds.append(subject.particles)
    assert np.array_equal(*clouds)
    size, *drawn = clouds[0].T
    laws = stats.poisson(size), stats.binom(np.ceil(size), 0.8), stats.gamma(size)
    offsets = np.random.default_rng(0).random(len(size))
    for law, values in zip(laws, drawn, strict=True):
        atom = law.pmf(values) if hasattr(law, "pmf") else 0
        assert misfit(law.cdf(values) - offsets * atom, stats.uniform()) < 4.5
