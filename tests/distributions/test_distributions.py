import pickle

import numpy as np
import pytest
from scipy import special, stats

import motes
from motes import trace
from motes.distributions.interface import formulas
from motes.filtering.signal import Signal
from tracing_support import evaluate, record

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
MANY = np.array([0.1, 0.0, 0.2, 0.05, 0.05, 0.1, 0.1, 0.15, 0.2, 0.05, 0.0])


def categorical(probs):
    return stats.rv_discrete(values=(np.arange(len(probs)), probs))


def exponential(rate):
    return motes.Custom(
        lambda y: np.where(y >= 0, np.log(rate) - rate * y, -np.inf),
        sample=lambda draw: -np.log(draw(motes.Uniform(0, 1))) / rate,
        mean=1 / rate,
        cov=1 / rate**2,
    )


#: How to build it, its parameters, and scipy's version.
SCALARS = {
    "normal": (motes.Normal, [1.5, 0.7], stats.norm(1.5, 0.7)),
    "normal, exp": (
        lambda m, v: motes.Normal(m, 2 * np.exp(v)),
        [1, -0.5],
        stats.norm(1, 2 * np.exp(-0.5)),
    ),
    "normal, sqrt": (lambda m, v: motes.Normal(m, np.sqrt(v)), [1, 3], stats.norm(1, 3**0.5)),
    "uniform": (motes.Uniform, [-1, 3], stats.uniform(-1, 4)),
    "student": (motes.StudentT, [7.5, 1, 2], stats.t(7.5, 1, 2)),
    "student, huge df": (motes.StudentT, [1e12, 1, 2], stats.t(1e12, 1, 2)),
    "laplace": (motes.Laplace, [1, 0.5], stats.laplace(1, 0.5)),
    "poisson": (motes.Poisson, [2.5], stats.poisson(2.5)),
    "poisson, large": (motes.Poisson, [4000], stats.poisson(4000)),
    "binomial": (motes.Binomial, [12, 0.3], stats.binom(12, 0.3)),
    "binomial, large": (motes.Binomial, [5000, 0.9], stats.binom(5000, 0.9)),
    "categorical": (
        lambda *p: motes.Categorical(p),
        [0.2, 0, 0.5, 0.3],
        categorical([0.2, 0, 0.5, 0.3]),
    ),
    "categorical, many": (lambda *p: motes.Categorical(p), MANY, categorical(MANY)),
    "gamma": (motes.Gamma, [2.5, 0.7], stats.gamma(2.5, 0, 0.7)),
    "gamma, small shape": (motes.Gamma, [0.05, 3], stats.gamma(0.05, 0, 3)),
    "gamma, shape 1": (motes.Gamma, [1, 3], stats.expon(0, 3)),
    "beta": (motes.Beta, [2, 5.5], stats.beta(2, 5.5)),
    "beta, small shapes": (motes.Beta, [0.1, 0.7], stats.beta(0.1, 0.7)),
    "exponential": (motes.Exponential, [3], stats.expon(0, 3)),
    "lognormal": (motes.LogNormal, [0.5, 0.8], stats.lognorm(0.8, 0, np.exp(0.5))),
    "bernoulli": (motes.Bernoulli, [0.3], stats.bernoulli(0.3)),
    "negative binomial": (motes.NegativeBinomial, [6, 1.5], stats.nbinom(1.5, 0.2)),
    "negative binomial, tight": (motes.NegativeBinomial, [30, 2970], stats.nbinom(2970, 0.99)),
    "negative binomial, limit": (motes.NegativeBinomial, [7, 1e15], stats.poisson(7)),
    "truncated": (motes.TruncatedNormal, [1, 2, 0, 7], stats.truncnorm(-0.5, 3, 1, 2)),
    "truncated, narrow": (motes.TruncatedNormal, [0, 1, 0.5, 1], stats.truncnorm(0.5, 1)),
    "truncated, left": (motes.TruncatedNormal, [4, 1, -1, 1], stats.truncnorm(-5, -3, 4)),
    "truncated, one side": (
        lambda mean, std: motes.TruncatedNormal(mean, std, 0, np.inf),
        [-1, 0.5],
        stats.truncnorm(2, np.inf, -1, 0.5),
    ),
    "custom": (exponential, [2.0], stats.expon(0, 0.5)),
}
each_scalar = pytest.mark.parametrize(
    ("build", "parameters", "oracle"), SCALARS.values(), ids=SCALARS
)


def log_density(oracle, values):
    return oracle.logpmf(values) if hasattr(oracle, "logpmf") else oracle.logpdf(values)


def assert_drawn_from(draws, oracle):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, at a level of 1e-6."""
    points = np.unique(np.quantile(draws, np.linspace(0, 1, 101), method="lower"))
    empirical = np.searchsorted(np.sort(draws), points, side="right") / len(draws)
    assert np.abs(empirical - oracle.cdf(points)).max() < np.sqrt(np.log(2e6) / (2 * len(draws)))


@each_scalar
def test_scores_moments_and_draws_agree_with_scipy(build, parameters, oracle):
    law = pickle.loads(pickle.dumps(build(*parameters)))
    draws = law.sample(200_000, seed=1)
    assert_drawn_from(draws, oracle)
    values = np.concatenate([draws[:50], [-2, -0.5, 0, 0.5, 1, 13, 40]])
    np.testing.assert_allclose(
        law.log_density(values), log_density(oracle, values), rtol=1e-10, atol=1e-10
    )
    assert (law.mean, law.cov[0, 0]) == pytest.approx((oracle.mean(), oracle.var()), rel=1e-9)
    assert law.sample(seed=2) == law.sample(seed=2)
    if not isinstance(law, motes.Custom):
        assert law.support == pytest.approx(oracle.support())


@each_scalar
def test_derivatives_by_the_arguments_agree_with_differences(build, parameters, oracle):
    keys = [("param", index) for index in range(len(parameters))]
    law, value = build(*(trace.symbol(*key) for key in keys)), oracle.ppf(0.4)
    outputs = [law.log_density(value), law.mean, law.cov[0, 0]]
    program = trace.compile_program([*outputs, *trace.jacobian(outputs, keys).flat], keys, [])
    steps = 1e-7 * np.abs(parameters)
    points = np.reshape(parameters, (-1, 1)) + np.c_[0 * steps, np.diag(steps), -np.diag(steps)]
    found = program.evaluate(np.ascontiguousarray(points), np.empty(0))
    above, below = np.split(found[:3, 1:], 2, axis=1)
    # Binomial's n has no density between whole numbers.
    known = np.isfinite(above - below)
    assert known.any(axis=1).all()
    slopes = found[3:, 0].reshape(3, -1)
    np.testing.assert_allclose(
        (2 * steps * slopes)[known], (above - below)[known], rtol=1e-5, atol=2e-11
    )


@each_scalar
@pytest.mark.parametrize("source", ["state", "input"])
def test_every_argument_may_be_traced(build, parameters, oracle, source):
    model = motes.Model(
        parameters,
        lambda x, step: x,
        lambda x, step: build(*(x if source == "state" else step.u)),
        n_inputs=len(parameters),
    )
    inputs = np.tile(parameters, (20_000, 1))
    _, y = model.simulate(len(inputs), inputs=inputs, seed=3)
    assert_drawn_from(y[:, 0], oracle)
    result = motes.ParticleFilter(model, 5).run(y[:20], inputs=inputs[:20])
    np.testing.assert_allclose(result.log_likelihoods, log_density(oracle, y[:20, 0]), atol=1e-10)


@each_scalar
def test_every_argument_may_be_a_parameter(build, parameters, oracle):
    def model(values):
        return motes.Model(0.0, lambda x, step: x, lambda x, step: build(*values))

    bound, y = motes.parametric(model, values=np.array(parameters, float)), oracle.ppf([0.3])
    found = motes.ParticleFilter(bound, 2).log_likelihood(y)
    assert found == pytest.approx(log_density(oracle, y)[0], abs=1e-10)


def test_the_check_of_draws_can_fail():
    with pytest.raises(AssertionError):
        assert_drawn_from(motes.Normal(0, 1.04).sample(200_000, seed=1), stats.norm())


def test_certain_counts():
    assert motes.Poisson(0).log_density([0, 1]).tolist() == [0, -np.inf]
    assert motes.Binomial(3, [0, 1]).log_density([[0, 3], [1, 3]]) == pytest.approx([0, -np.inf])
    assert motes.Binomial(3, [0, 1]).sample().tolist() == [0, 3]


def test_components_are_independent_and_may_be_missing():
    law = motes.StudentT([5, 9], [0, 1], 2)
    assert abs(stats.spearmanr(law.sample(40_000, seed=1)).statistic) < 4 / 200
    first, second = stats.t.logpdf([0.3, 2], [5, 9], [0, 1], 2)
    scores = law.log_density([[0.3, 2], [np.nan, 2], [np.nan, np.nan]])
    np.testing.assert_allclose(scores, [first + second, second, 0])


def test_multivariate_normal():
    law, values = (
        motes.MultivariateNormal([1, 2, 3], COV),
        np.array([[0.5, 2.5, 3], [0.5, np.nan, 2]]),
    )
    whole = stats.multivariate_normal([1, 2, 3], COV).logpdf(values[0])
    part = stats.multivariate_normal([1, 3], COV[::2, ::2]).logpdf(values[1, ::2])
    np.testing.assert_allclose(law.log_density(values), [whole, part])
    np.testing.assert_allclose(np.cov(law.sample(400_000, seed=1).T), COV, atol=0.02)


@pytest.mark.parametrize("traced", [False, True])
def test_a_singular_covariance_keeps_its_constraint(traced):
    root = np.array([[1e-6, 0], [2e3, 1e3], [3.0, 1.0]])
    model = motes.Model(
        np.zeros(3),
        lambda x, step: motes.MultivariateNormal(
            np.zeros(3), root @ root.T * (step.dt if traced else 1)
        ),
        lambda x, step: motes.Normal(x, 1),
    )
    states = model.simulate(20_001, seed=1)[0][1:] / [1e-6, 1e3, 1]
    assert np.abs(states @ [1, 1, -1]).max() < 1e-12
    np.testing.assert_allclose(states.var(axis=0), [1, 5, 10], rtol=0.05)


@pytest.mark.parametrize("traced", [False, True])
def test_a_covariance_that_is_singular_but_for_round_off_is_accepted(traced):
    rng = np.random.default_rng(0)
    q = rng.normal(size=(300, 4)) * 10.0 ** -rng.choice([0, 0, 3, 5, 7, 8, 10], (300, 4))
    q /= np.linalg.norm(q, axis=1)[:, None]
    wanted = np.eye(4) - q[:, :, None] * q[:, None]

    def root(q):
        return formulas(motes.MultivariateNormal(np.zeros(4), np.eye(4) - np.outer(q, q))).factor()

    roots = evaluate(record(root, 4), q) if traced else [trace.constants(root(it)) for it in q]
    np.testing.assert_allclose([it @ it.T for it in roots], wanted, rtol=0, atol=3e-8)


def test_a_traced_covariance_that_is_indefinite_in_small_units_is_refused():
    def root(x):
        cov = [[1e6, 0, 0], [0, 1e-20, 1e-20 * x[0]], [0, 1e-20 * x[0], 1e-20]]
        return formulas(motes.MultivariateNormal(np.zeros(3), cov)).factor()

    assert np.isnan(evaluate(record(root, 1), [[1.0], [1.0001]])).any(axis=(1, 2)).tolist() == [
        0,
        1,
    ]


def test_mixture():
    law = motes.Mixture([0.7, 0.3], [motes.Normal([0, 1], 1), motes.Laplace([5, -1], 0.5)])
    values = np.array([[0.2, 1.0], [4.0, -2.0], [900.0, 0.0]])
    parts = [stats.norm.logpdf(values, [0, 1]).sum(1), -2 * np.abs(values - [5, -1]).sum(1)]
    np.testing.assert_allclose(law.log_density(values), special.logsumexp(parts, 0, [[0.7], [0.3]]))
    np.testing.assert_allclose(law.mean, [1.5, 0.4])
    np.testing.assert_allclose(law.cov, 0.85 * np.eye(2) + 0.21 * np.outer([5, -2], [5, -2]))
    draws = pickle.loads(pickle.dumps(law)).sample(400_000, seed=1)
    np.testing.assert_allclose(np.cov(draws.T), law.cov, atol=0.05)
    boxes = motes.Mixture([0.5, 0.5], [motes.Uniform(0, 1), motes.Uniform(2, 3)])
    assert boxes.log_density(1.5) == -np.inf


def test_a_custom_density_may_use_another():
    law = motes.Custom(
        lambda y: exponential(2.0).log_density(y[0]) + exponential(y[0]).log_density(y[1]), size=2
    )
    assert law.log_density([0.5, 3.0]) == pytest.approx(np.log(2) - 1 + np.log(0.5) - 1.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: motes.Normal(0, -1), "Normal's std must not be negative, but it is -1"),
        (lambda: motes.Normal(np.nan, 1), "Normal's mean must be finite"),
        (lambda: motes.Normal([0, 0], [1, 1, 1]), r"mean \(2,\) and std \(3,\)"),
        (lambda: motes.Normal([0, 0], np.eye(2)), r"std has shape \(2, 2\)"),
        (lambda: motes.Normal(0, 0).log_density(0), "no density"),
        (lambda: motes.Normal([0, 0], 1).log_density([1, 2, 3]), r"value has shape \(3,\)"),
        (lambda: motes.Uniform(1, 0), "high - low must not be negative"),
        (lambda: motes.StudentT(0, 0, 1), "df must be positive"),
        (lambda: motes.StudentT(2, 0, 1).cov, "no variance"),
        (lambda: motes.StudentT(1, 0, 1).mean, "no mean"),
        (lambda: motes.Mixture([1], [motes.StudentT(1, 0, 1)]).mean, "no mean"),
        (lambda: motes.Custom(lambda y: -y, mean=1).cov, "no cov"),
        (lambda: motes.Custom(lambda y: -y, cov=1), "needs a mean too"),
        (lambda: motes.Poisson(-1), "rate must not be negative"),
        (lambda: motes.Binomial(2.5, 0.5), "n must be a whole number"),
        (lambda: motes.Binomial(2, 1.5), "p must be between 0 and 1"),
        (lambda: motes.Gamma(-1, 1), "Gamma's shape must not be negative"),
        (lambda: motes.Gamma(0, 1).log_density(1), "shape is 0, so it has no density"),
        (lambda: motes.Beta(1, 0), "Beta's b must be positive"),
        (lambda: motes.Exponential(-1), "scale must not be negative"),
        (lambda: motes.LogNormal(0, -1), "std must not be negative"),
        (lambda: motes.Bernoulli(1.1), "p must be between 0 and 1"),
        (lambda: motes.NegativeBinomial(1, 0), "dispersion must be positive"),
        (lambda: motes.Multinomial([2, 3], [0.5, 0.5]), r"n has shape \(2,\); a number"),
        (lambda: motes.Multinomial(2, [0.5, 0.6]), "sum of probs must be 1"),
        (lambda: motes.EulerMultinomial(2, [1, -1], 1), "rates must not be negative"),
        (lambda: motes.EulerMultinomial(2.5, [1, 1], 1), "n must be a whole number"),
        (lambda: motes.TruncatedNormal(0, 1, 2, 2), "high - low must be positive"),
        (lambda: motes.TruncatedNormal(0, 1, np.nan, 2), "low must be a number"),
        (lambda: motes.TruncatedNormal(np.inf, 1, 0, 2), "mean must be finite"),
        (lambda: motes.Joint(motes.StudentT(2, 0, 1)).cov, "no variance"),
        (lambda: motes.Categorical([0.5, 0.6]), "sum of probs must be 1"),
        (lambda: motes.Mixture([1], [motes.Poisson(1)] * 2), "1 weights but 2 components"),
        (lambda: motes.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: motes.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: motes.MultivariateNormal([0, 0], [1, 1]), r"cov has shape \(2,\); \(2, 2\)"),
        (lambda: motes.Custom(lambda y: -y).sample(), "no sample function"),
        (lambda: motes.Custom(lambda y: -y).mean, "no mean and cov"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_mean_needs_no_variance():
    heavy = motes.StudentT(1.5, 3, 2)
    assert heavy.mean == stats.t(1.5, 3, 2).mean()
    assert motes.Mixture([0.25, 0.75], [heavy, motes.Normal(-1, 1)]).mean == 0
    assert motes.Custom(lambda y: -y, mean=1).mean == 1


def test_a_component_that_is_never_chosen_needs_no_moments():
    parts = [motes.StudentT(1, 0, 1), motes.Custom(lambda y: -y), motes.Normal(2, 3)]
    mixture = motes.Mixture([0, 0, 1], parts)
    assert (mixture.mean, mixture.cov.item()) == (2, 9)


def test_a_traced_mean_that_does_not_exist_is_an_error():
    model = motes.Model(
        [0.0],
        lambda x, step: motes.StudentT(step.u[0], x + 1, 1).mean,
        lambda x, step: motes.Normal(x, 1),
    )
    assert model.simulate(2, inputs=[1.5, 1.5])[0][1] == 1
    with pytest.raises(motes.FilterError, match="row 1"):
        model.simulate(2, inputs=[1.5, 0.5])


def test_the_signal_needs_only_the_observations_mean():
    model = motes.Model([0.0], lambda x, step: x, lambda x, step: motes.StudentT(1.5, 2 * x, 1))
    signal = Signal(motes.ParticleFilter(model))
    mean, std = signal(np.array([[3.0]]), np.array([[[4.0]]]), np.zeros((1, 4)))
    assert (mean.item(), std.item()) == (6, 4)
