"""scipy's distributions inside a model give what scipy gives outside."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import motes
from motes import trace
from motes.distributions.foreign import adopted
from motes.distributions.foreign.families import FAMILIES
from tracing_support import assert_like_numpy, evaluate, keys, record

SHAPES = {
    **dict.fromkeys(["t", "weibull_min", "pareto", "gamma", "chi2", "invgamma", "poisson"], (3.5,)),
    **dict.fromkeys(["lognorm", "bernoulli", "geom"], (0.4,)),
    **dict.fromkeys(["binom", "nbinom"], (6.0, 0.4)),
    "erlang": (3.0,),
    "skewnorm": (-2.0,),
    "truncnorm": (-0.5, 2.0),
    "beta": (2.0, 0.7),
}
VALUES = np.array([-30, -1.5, 0.5, 1, 1.7, 2, 4, 7, 25, np.nan])
PAIR = np.array([[2.0, 0.6], [0.6, 1.0]])
WIDE, PLANE = stats.gamma(2, scale=3), stats.multivariate_normal([1, 2], PAIR)
each_family = pytest.mark.parametrize("name", FAMILIES)


def arguments(name):
    discrete = isinstance(getattr(stats, name), stats.rv_discrete)
    return [*SHAPES.get(name, ()), 1.0, *[2.0] * (not discrete)]


def seen(x, step):
    return motes.Normal(x, 1)


@each_family
def test_a_frozen_distribution_has_scipys_moments_and_draws(name):
    oracle = getattr(stats, name)(*arguments(name))
    law = pickle.loads(pickle.dumps(adopted(oracle)))
    assert law.support == pytest.approx(oracle.support())
    if name != "cauchy":
        assert (law.mean, law.cov.item()) == pytest.approx((oracle.mean(), oracle.var()))
    points, draws = oracle.ppf(np.linspace(0.02, 0.98, 25)), law.sample(50_000, seed=1)
    assert np.abs((draws[:, None] <= points).mean(axis=0) - oracle.cdf(points)).max() < 0.01


@each_family
def test_densities_and_tails_trace(name):
    family = getattr(stats, name)
    methods = ["pmf", "logpmf"] if hasattr(family, "pmf") else ["pdf", "logpdf"]
    methods += ["cdf", "sf"] * (name != "skewnorm")
    points = [[value, *arguments(name)] for value in VALUES]
    assert_like_numpy(lambda x: [getattr(family, it)(*x) for it in methods], points)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: stats.norm.logcdf(-50 * x) + stats.norm.logsf(x=x, scale=0.01),
        lambda x: stats.norm.pdf(x[:, None], loc=[0, 1, 2], scale=x[0]),
        lambda x: stats.gamma(a=x[0], scale=x[1]).logpdf(2) + WIDE.pdf(x),
        lambda x: stats.lognorm(x).mean() + stats.poisson.std(mu=x[0]),
        lambda x: stats.multivariate_normal.logpdf([[0, 1], [2, 2]], x, PAIR * x[0]),
        lambda x: stats.multivariate_normal.pdf(x, [0, 1], cov=x) + PLANE.pdf(x),
        lambda x: stats.multivariate_normal(mean=x[0], cov=x[1]).pdf(x),
        lambda x: stats.multivariate_normal(x, 0.5).logpdf([1, 1]),
        lambda x: stats.multinomial.pmf([1, 3], n=4, p=x / x.sum()),
    ],
)
def test_every_way_of_calling(function):
    assert_like_numpy(function, [[0.7, 1.9]])


def test_frozen_distributions_serve_as_all_three_laws():
    def ours(x, step):
        return motes.NegativeBinomial(np.exp(x[0]), 5)

    def theirs(x, step):
        return stats.nbinom(5, 5 / (5 + np.exp(x[0])))

    start = motes.MultivariateNormal([1, 2], PAIR)
    models = [
        motes.Model(start, lambda x, step: motes.Normal(0.9 * x, 0.1), ours),
        motes.Model(PLANE, lambda x, step: stats.norm(0.9 * x, 0.1), theirs),
    ]
    results = [motes.ParticleFilter(it, 200, seed=1).run([2, 5, 0]) for it in models]
    np.testing.assert_allclose(results[0].log_likelihoods, results[1].log_likelihoods)
    assert motes.Model(stats.norm, lambda x, step: stats.norm(x), seen).is_linear


@pytest.mark.parametrize(
    ("noise", "cov"),
    [
        (lambda step: stats.norm.rvs(scale=[1, 2]), np.diag([1, 4])),
        (lambda step: stats.uniform.rvs(0, 6, 2), 3 * np.eye(2)),
        (lambda step: WIDE.rvs(size=(2, 1))[:, 0], 18 * np.eye(2)),
        (lambda step: stats.binom(4, 0.5 * step.dt).rvs(), np.ones((2, 2))),
        (lambda step: stats.multivariate_normal.rvs(cov=PAIR), PAIR),
        (lambda step: PLANE.rvs(3).sum(axis=0), 3 * PAIR),
        (lambda step: step.draw(motes.Joint(WIDE, stats.poisson(step.dt))), np.diag([18, 1])),
    ],
)
def test_rvs_is_a_draw_of_the_filter(noise, cov):
    model = motes.Model([0, 0], lambda x, step: x + noise(step), seen)
    rows = np.full((2, 2), np.nan)
    np.testing.assert_allclose(motes.UnscentedKalmanFilter(model).run(rows).cov[1], cov, atol=1e-9)
    found = motes.ParticleFilter(model, 50_000, seed=1).run(rows).cov[1]
    np.testing.assert_allclose(found, cov, atol=0.05 * np.max(cov))


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda x, step: x + stats.norm.rvs(random_state=1), "seeded inside"),
        (lambda x, step: stats.levy(x), "levy has no traced form.*motes.Custom"),
        (lambda x, step: x + stats.levy.rvs(), "levy has no traced form"),
        (lambda x, step: stats.gamma(x).entropy(), "no traced form of entropy"),
        (lambda x, step: stats.wishart(3, 1), "wishart_frozen has no traced form"),
    ],
)
def test_what_cannot_trace_names_the_way_out(transition, message):
    with pytest.raises(motes.TraceError, match=f"(?s){message}"):
        motes.Model(1.0, transition, seen)


def test_the_incomplete_functions_and_their_slopes():
    def tails(x):
        a, b, share = x
        return [special.gammainc(a, b), special.gammaincc(a, b), special.betainc(a, b, share)]

    sizes = [1e-3, 0.5, 1, 7, 300, 310, 1e4, 1.02e4]
    points = [[a, b, share] for a in sizes for b in sizes for share in (0, 1e-4, 0.49, 0.9, 1)]
    assert_like_numpy(tails, [*points, [-1, 1, 0.5], [1, -1, 2]], rtol=1e-9, atol=1e-290)
    laws = [stats.gamma(2.5), stats.beta(2, 3), stats.t(4), stats.invgamma(3)]
    slopes = trace.jacobian(record(lambda x: [law.cdf(x[0]) for law in laws], 1), keys(1))
    np.testing.assert_allclose(evaluate(slopes, [[0.3]]).ravel(), [law.pdf(0.3) for law in laws])


def test_a_frozen_distribution_takes_parameters_and_branches():
    def build(scale, df):
        def observation(x, step):
            return stats.t(df, x[0]) if x[0] > step.k else stats.gamma(2, scale=scale)

        return motes.Model(0.5, lambda x, step: x, observation)

    model = motes.parametric(build, scale=1.0, df=3.0).with_params(scale=2.5, df=6.0)
    wanted = [stats.t.logpdf(1, 6, 0.5), stats.gamma.logpdf(2, 2, scale=2.5)]
    np.testing.assert_allclose(motes.ParticleFilter(model, 2).run([1, 2]).log_likelihoods, wanted)
