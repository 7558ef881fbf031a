"""What the table of scalar distributions cannot show: joint laws, limits and far tails."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import motes
from motes import trace

STAY = np.exp(-0.6)
#: Each with the chances of all its classes.
SHARED = [
    (motes.Multinomial(20, [0.2, 0, 0.5, 0.3]), [0.2, 0, 0.5, 0.3]),
    (motes.EulerMultinomial(20, [1, 0, 2], 0.2), [(1 - STAY) / 3, 0, (1 - STAY) * 2 / 3, STAY]),
]


@pytest.mark.parametrize(("law", "chances"), SHARED, ids=["multinomial", "euler"])
def test_shared_counts_agree_with_scipy(law, chances):
    law, oracle, size = pickle.loads(pickle.dumps(law)), stats.multinomial(20, chances), law.size
    np.testing.assert_allclose(law.mean, oracle.mean()[:size])
    np.testing.assert_allclose(law.cov, oracle.cov()[:size, :size], atol=1e-14)
    values, counts = np.unique(law.sample(100_000, seed=1), axis=0, return_counts=True)
    whole = np.c_[values, 20 - values.sum(axis=1)][:, :4]
    np.testing.assert_allclose(law.log_density(values), oracle.logpmf(whole))
    expected = 100_000 * oracle.pmf(whole)
    terms = ((counts - expected) ** 2 / expected)[expected > 20]
    assert stats.chi2.sf(terms.sum(), len(terms)) > 1e-4
    rows = np.full((5, size), np.nan)
    rows[:4, 0], rows[2, 2], rows[3, 1] = [3, 2.5, 15, 3], 6, 1
    wanted = [stats.binom.logpmf(3, 20, chances[0]), -np.inf, -np.inf, -np.inf, 0]
    np.testing.assert_allclose(law.log_density(rows), wanted, atol=1e-12)


def test_limits_are_certain():
    assert motes.EulerMultinomial(5, [0, 0], 1).sample().tolist() == [0, 0]
    assert motes.EulerMultinomial(5, [1, 2], 0).log_density([0, 0]) == pytest.approx(0)
    assert motes.EulerMultinomial(5, 1e9, 1).sample() == 5
    assert motes.Multinomial(5, [0, 1, 0]).sample().tolist() == [0, 5, 0]
    assert motes.Multinomial(5, [0.5, 0.5]).log_density([2, 2]) == -np.inf
    assert motes.NegativeBinomial(0, 3).log_density([0, 1]) == pytest.approx([0, -np.inf])
    assert motes.Gamma([0, 1], [1, 0]).sample().tolist() == [0, 0]
    still = motes.TruncatedNormal([0, 0.5, 3], 0, 0, 1)
    assert still.sample().tolist() == still.mean.tolist() == [0, 0.5, 1]


def test_a_beta_of_tiny_shapes_is_a_coin():
    draws = motes.Beta(1e-5, 3e-5).sample(40_000, seed=1)
    assert abs(draws.mean() - 0.25) < 4 * np.sqrt(3 / 16 / 40_000)


@pytest.mark.parametrize(("low", "width"), [(40, 1), (1e3, 0.03), (-60.5, 0.5), (2, 1e-6)])
def test_a_truncated_normal_far_out_or_narrow(low, width):
    law, peak = motes.TruncatedNormal(0, 1, low, low + width), min(abs(low), abs(low + width))

    def integral(weigh, end=width):
        def shape(t):
            return weigh(t) * np.exp(-0.5 * (low - peak + t) * (low + peak + t))

        return integrate.quad(shape, 0, end, epsabs=0, epsrel=1e-9)[0]

    mass = integral(lambda t: 1)
    mean = integral(lambda t: t) / mass
    assert law.mean - low == pytest.approx(mean, rel=1e-7)
    assert law.cov.item() == pytest.approx(integral(lambda t: (t - mean) ** 2) / mass, rel=1e-7)
    assert law.log_density(np.sign(low) * peak) == pytest.approx(-np.log(mass), abs=1e-7)
    below = np.mean(law.sample(40_000, seed=1) < low + mean)
    assert abs(below - integral(lambda t: 1, mean) / mass) < 0.01


def test_joint():
    pair = [[2, 1], [1, 2]]
    parts = [motes.Poisson(3), motes.MultivariateNormal([0, 1], pair), motes.Beta(2, 2)]
    law = pickle.loads(pickle.dumps(motes.Joint(*parts)))
    scores = [stats.poisson.logpmf(2, 3), stats.norm.logpdf(0.5, 1, 2**0.5), np.log(1.5)]
    assert law.log_density([2, np.nan, 0.5, 0.5]) == pytest.approx(sum(scores))
    np.testing.assert_allclose(law.cov, [[3, 0, 0, 0], [0, 2, 1, 0], [0, 1, 2, 0], [0, 0, 0, 0.05]])
    np.testing.assert_allclose(np.cov(law.sample(100_000, seed=1).T), law.cov, atol=0.06)
    assert np.array_equal(law.support, [[0, -np.inf, -np.inf, 0], [np.inf, np.inf, np.inf, 1]])
    with pytest.raises(TypeError, match="Joint takes distributions"):
        motes.Joint(parts)


def test_a_joint_of_gaussians_is_filtered_as_one():
    def model(observation):
        return motes.Model(
            motes.Normal([0, 3], 1),
            lambda x, step: motes.Normal(x, 0.1),
            observation,
            observed_angles=[1],
        )

    apart = model(lambda x, step: motes.Joint(motes.Normal(x[0], 1), motes.Normal(x[1], 0.5)))
    together, y = model(lambda x, step: motes.Normal(x, [1, 0.5])), [[1, -3], [np.nan, 3.1]]
    for kind in (motes.ExtendedKalmanFilter, lambda it: motes.ParticleFilter(it, seed=1)):
        np.testing.assert_allclose(kind(apart).run(y).mean, kind(together).run(y).mean)


def test_a_bounded_angle_is_scored_on_the_turn_that_its_support_holds():
    law = motes.TruncatedNormal(0.1, 3, 0, 6)
    model = motes.Model(0.0, lambda x, step: x, lambda x, step: law, observed_angles=[0])
    found = motes.ParticleFilter(model, 2).run([5.5 - 2 * np.pi, 0]).log_likelihoods
    np.testing.assert_allclose(found, law.log_density([5.5, 0]))


def test_the_log_gamma_function_has_every_derivative():
    x = np.array([-7.3, -0.5, 1e-8, 0.3, 1, 1.5, 9.9, 300, 1e12])
    slope, key = trace.apply("lgamma", trace.symbol("x")), [("x", 0)]
    for order in range(3):
        slope = trace.jacobian([slope], key)[0, 0]
        (found,) = trace.compile_program([slope], key, []).evaluate(x[None], np.empty(0))
        np.testing.assert_allclose(found, special.polygamma(order, x), rtol=1e-12, atol=1e-13)
