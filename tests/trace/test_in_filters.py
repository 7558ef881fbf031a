"""Branches, loops, raises and random numbers, as the filters meet them."""

import inspect
import math
import pickle
import random

import numpy as np
import pytest
import scipy.stats

import motes
from motes import ExtendedKalmanFilter, Model, Normal, ParticleFilter, UnscentedKalmanFilter

RNG, PYTHONS = np.random.default_rng(0), random.Random(0)
FILTERS = [ExtendedKalmanFilter, UnscentedKalmanFilter, lambda m: ParticleFilter(m, 50, seed=1)]


def seen(x, step):
    return Normal(x, 1)


def stay(x, step):
    return x


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return first + next(i for i, line in enumerate(lines) if text in line)


def drain(x, step):
    if x[0] < 0:
        raise ValueError("the tank is empty")
    return Normal(x - 1, 1e-3)


def measure(x, step):
    for _ in range(step.k):
        assert x[0] > -0.1, "the gauge is dry"
    return motes.Mixture([0.5, 0.5], [Normal(x, 1), Normal(x, 2)])


def endless(x, step):
    while x[0] > 0 and step.k == 2:
        x[0] += 1
    return x


@pytest.mark.parametrize("build", FILTERS)
@pytest.mark.parametrize(
    ("transition", "observation", "row", "culprit", "line", "message"),
    [
        (drain, seen, 4, drain, "raise", "ValueError: the tank is empty"),
        (lambda x, step: x - 1, measure, 3, measure, "assert", "AssertionError: the gauge is dry"),
        (endless, seen, 2, endless, "while", "a loop did not end within 100,000 turns"),
    ],
)
def test_a_row_fails_with_the_users_line(
    build, transition, observation, row, culprit, line, message
):
    model = pickle.loads(pickle.dumps(Model(Normal(2.5, 1e-3), transition, observation)))
    for run in (lambda: build(model).run(np.zeros(6)), lambda: model.simulate(6)):
        with pytest.raises(motes.FilterError, match=message) as caught:
            run()
        assert caught.value.row == row
        assert f'test_in_filters.py", line {line_of(culprit, line)}\n' in str(caught.value)


def test_a_raise_that_is_never_reached_changes_nothing():
    y = [9.0, 8.5, 6.0]
    plain = Model(Normal(9, 0.1), lambda x, step: Normal(x - 1, 1e-3), seen)
    for build in FILTERS:
        found = build(Model(Normal(9, 0.1), drain, seen)).run(y)
        np.testing.assert_allclose(found.mean, build(plain).run(y).mean, rtol=1e-12)


def test_a_raise_on_parameters_is_checked_when_they_are_given():
    def build(spread):
        if spread > 5:
            raise ValueError("too wide")
        width = max(spread, 1.0)
        return Model(0.0, lambda x, step: Normal(x, width if spread > 0 else 3), seen)

    model = motes.parametric(build, spread=2.0)
    for spread, width in ((4.0, 4), (0.5, 1), (-1.0, 3)):
        found = ExtendedKalmanFilter(model.with_params(spread=spread)).run([np.nan] * 2)
        assert found.std[1, 0] == pytest.approx(width)
    with pytest.raises(ValueError, match="too wide"):
        model.with_params(spread=6.0)


def test_branches_may_give_different_families():
    def observation(x, step):
        if x[0] <= 0:
            return motes.Laplace(np.sqrt(-x[0]), 2)
        return motes.Poisson(np.sqrt(x[0]))

    for start, right in (
        (4.0, scipy.stats.poisson(2).logpmf),
        (-9.0, scipy.stats.laplace(3, 2).logpdf),
    ):
        model = pickle.loads(pickle.dumps(Model(start, stay, observation)))
        assert ParticleFilter(model).run([3.0]).log_likelihood == pytest.approx(right(3))


def test_a_branch_on_the_row_leaves_a_model_linear():
    def transition(x, step):
        if step.k % 2:
            return x
        return Normal(2 * x, 3) if step.k < 3 else x + step.draw(Normal(0, 4))

    found = motes.KalmanFilter(Model(1.0, transition, seen)).run([np.nan] * 5)
    np.testing.assert_allclose(np.c_[found.mean, found.std].T, [[1, 1, 2, 2, 2], [0, 0, 3, 3, 5]])


SAMPLERS = [
    lambda r: 1 + 2 * r.standard_normal(),
    lambda r: r.normal([1, 2], 3, size=(2, 2))[1, 1],
    lambda r: r.uniform(2, -1) if r is np.random else r.uniform(-1, 2, 3).max(),
    lambda r: r.multivariate_normal([0, 1], [[2, 1], [1, 3]], 2)[1] @ [1, -2],
    lambda r: r.lognormal(1, 0.5) + r.laplace(1, 2) + r.standard_t(5),
    lambda r: r.exponential(2) - r.gamma(3, 0.5) + r.chisquare(3),
    lambda r: r.beta(2, 5) + r.dirichlet([1, 2, 3])[2],
    lambda r: r.rayleigh(2) + r.weibull(1.5),
    lambda r: r.poisson(3) + r.binomial(10, 0.3) + r.geometric(0.3),
    lambda r: r.negative_binomial(3, 0.4) + r.multinomial(9, [0.2, 0.3, 0.5])[1],
    lambda r: r.choice([1.0, 5.0, 6.0], p=[0.2, 0.3, 0.5]) + r.choice(3),
    lambda r: r.randint(2, 5) if r is np.random else r.integers(2, 5, endpoint=True),
    lambda r: r.normal(5, 1) if r.random() < 0.3 else r.exponential(),
]
CASES = [(sampler, source) for sampler in SAMPLERS for source in (np.random, RNG)]
CASES += [
    (lambda r: r.gauss(1, 2) + r.expovariate(0.5) + r.uniform(1, 3), random),
    (lambda r: r.randint(1, 3) + r.randrange(0, 9, 4) + r.choice([0, 10]), PYTHONS),
    (lambda r: r.choices([1, 4], [3, 1])[0] + r.gammavariate(2, 3), random),
    (lambda r: r.weibullvariate(2, 3) + r.betavariate(1, 2) + r.lognormvariate(0, 0.3), random),
    (lambda r: r.default_rng().normal(1, 2), np.random),
]


def assert_same_law(function):
    before = RNG.bit_generator.state, random.getstate()
    model = Model(0.0, lambda x, step: function(), seen)
    assert (RNG.bit_generator.state, random.getstate()) == before
    ours = model.simulate(2001, seed=1)[0][1:, 0]
    np.testing.assert_array_equal(model.simulate(2001, seed=1)[0][1:, 0], ours)
    theirs = [function() for _ in ours]
    assert scipy.stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-6


@pytest.mark.parametrize(("sampler", "source"), CASES)
def test_a_librarys_draws_become_the_filters(sampler, source):
    assert_same_law(lambda: sampler(source))


def events():
    time, total = RNG.exponential(), 0.0
    while time < 3:
        for _ in range(RNG.poisson(2)):
            total += RNG.normal(1, 2)
        time += RNG.exponential()
    return total


def test_each_turn_of_a_loop_draws_afresh():
    assert_same_law(events)
    with pytest.raises(ValueError, match="draws inside a loop"):
        UnscentedKalmanFilter(Model(0.0, lambda x, step: x + events(), seen))


def test_a_custom_distribution_may_sample_by_rejection():
    def sample(draw):
        while (value := draw(Normal(0, 1))) < 1:
            pass
        return value

    values = motes.Custom(lambda v: -v * v / 2, sample=sample).sample(3000, seed=1)
    assert scipy.stats.kstest(values, scipy.stats.truncnorm(1, np.inf).cdf).pvalue > 1e-4


def test_a_loop_may_be_as_long_as_the_row():
    def days(x, step):
        for _ in range(round(step.dt)):
            x = 2 * x
        return x

    for build in FILTERS[:2]:
        found = build(Model(Normal(1, 1), days, seen)).run([np.nan] * 4, times=[0, 1, 4, 4.2])
        np.testing.assert_allclose(np.c_[found.mean, found.std].T, [[1, 2, 16, 16]] * 2)


def test_one_function_cannot_leave_a_value_for_another():
    class Car:
        def __init__(self):
            self.speed = 0.0

        def move(self, x, step):
            self.speed = 2 * x[0]
            return x + self.speed

        def look(self, x, step):
            return Normal(self.speed, 1)

    car = Car()
    assert Model(1.0, car.move, seen).simulate(2)[0][1, 0] == 3
    with pytest.raises(motes.TraceError, match="observation: the attribute speed is changed"):
        Model(1.0, car.move, car.look)


def replaces_zero(x, step):
    x[x == 0] = 1e-16
    return x / 2


def half_rotation(v, step):
    size = np.linalg.norm(v)
    if size < 1e-12:
        return np.zeros(3)
    return v / size * math.sin(size / 2)


def turn(x, step):
    """The sideways step, which is half the turn rate."""
    if abs(x[0]) > 1e-4:
        return [(1 - np.cos(x[0])) / x[0]]
    return [0]


@pytest.mark.parametrize(
    ("start", "transition", "slope"),
    [
        ([0, 0], replaces_zero, 0.5),
        ([0, 0, 0], half_rotation, 0.5),
        ([0], turn, 0.5),
        ([0], lambda x, step: np.where(np.isclose(x, 0), 1, np.expm1(x) / x), 0.5),
        ([1], lambda x, step: np.interp(x, [0, 0.5, 1], [3, 3.5, 4.2]), 1.4),
        # A jump is no guard, and neither is a wide dead band.
        ([0], lambda x, step: np.where(x == 0, 0, x + 1), 0),
        ([0], lambda x, step: np.where(abs(x) < 0.1, 0, x), 0),
    ],
)
def test_the_slope_at_a_guard_is_that_of_the_formula(start, transition, slope):
    model = Model(Normal(start, 1), transition, seen)
    found = ExtendedKalmanFilter(model).run(np.full((2, len(start)), np.nan))
    np.testing.assert_allclose(found.std[1], slope, atol=2e-5)
