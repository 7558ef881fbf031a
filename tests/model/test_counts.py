"""A model of counts works in a filter, or is refused with the name of one that it works in."""

import numpy as np
import pytest
from scipy import stats

import consett_measles
import motes

GAUSSIAN = [
    motes.ExtendedKalmanFilter,
    motes.UnscentedKalmanFilter,
    motes.CubatureKalmanFilter,
    motes.GaussHermiteKalmanFilter,
]
Y = [21, 16, np.nan, 17, 9, 12]


def census(x, step):
    return motes.Binomial(x[0], 0.5)


def survive(x, step):
    return [step.draw(motes.Binomial(x[0], 0.8)) + step.draw(motes.Poisson(3)), x[1]]


HERD = motes.Model(motes.Joint(motes.Poisson(40), motes.Normal(0, 1)), survive, census)


def exact_means():
    n = np.arange(120)
    moves = stats.binom.pmf(n, n[:, None], 0.8) @ stats.poisson.pmf(n - n[:, None], 3)
    belief, means = stats.poisson.pmf(n, 40), []
    for y in Y:
        belief = belief * (1 if np.isnan(y) else stats.binom.pmf(y, n, 0.5))
        means.append(belief @ n / belief.sum())
        belief = belief @ moves
    return means


@pytest.mark.parametrize("make", GAUSSIAN)
def test_a_gaussian_filter_thins_a_real_state(make):
    model = motes.Model(motes.Normal(1000, 10), lambda x, step: motes.Binomial(x, 0.9), census)
    result = make(model).run([np.nan] * 3)
    np.testing.assert_allclose(result.mean[:, 0], [1000, 900, 810])
    np.testing.assert_allclose(result.cov[:, 0, 0], [100, 171, 0.81 * 171 + 81])
    # The posterior's standard deviation is about 4.
    np.testing.assert_allclose(make(HERD).run(Y).mean[:, 0], exact_means(), atol=0.3)


@pytest.mark.parametrize("make", GAUSSIAN[:3])
def test_a_gaussian_filter_follows_an_epidemic_through_counts_near_zero(make):
    model = consett_measles.build()
    states, y = next(
        it for it in (model.simulate(60, seed=n) for n in range(99)) if it[1].sum() > 300
    )
    result = make(model).run(y)
    error = result.mean[:, 1] - states[:, 1]
    assert np.sqrt(np.mean(error**2)) < 0.15 * states[:, 1].max()


@pytest.mark.parametrize("make", GAUSSIAN)
def test_an_observation_may_share_out_a_total(make):
    model = motes.Model(
        motes.Normal(0.5, 0.1),
        lambda x, step: x,
        lambda x, step: motes.Multinomial(200, [x[0], 1 - x[0]]),
    )
    assert make(model).run([[60, 140]]).mean[0, 0] == pytest.approx(0.322, abs=0.002)


def test_an_argument_that_does_not_depend_on_the_state_is_still_checked():
    model = motes.Model(10.0, lambda x, step: motes.Binomial(x, step.u[0]), census)
    with pytest.raises(motes.FilterError, match="p must be between 0 and 1"):
        motes.UnscentedKalmanFilter(model).run([5, 4], inputs=[0.5, 1.5])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (motes.AuxiliaryParticleFilter, {}),
        (motes.AuxiliaryParticleFilter, {"look_ahead": "draw"}),
        (motes.RegularizedParticleFilter, {}),
        (motes.RegularizedParticleFilter, {"states": [0, 1], "bandwidth_scale": 0.7}),
    ],
)
def test_a_particle_filter_keeps_counts_whole(make, options):
    subject = make(HERD, 50_000, threshold=1, seed=1, **options)
    np.testing.assert_allclose(subject.run(Y).mean[:, 0], exact_means(), atol=0.15)
    assert not (subject.particles[:, 0] % 1).any()


def test_jitter_does_not_make_a_count_negative():
    model = motes.Model(
        motes.Poisson(1), lambda x, step: motes.Poisson(0.9 * x), lambda x, step: motes.Normal(x, 1)
    )
    found, plain = (
        make(model, 50_000, threshold=1, seed=1).run([1, 0, 2]).mean
        for make in (motes.RegularizedParticleFilter, motes.ParticleFilter)
    )
    np.testing.assert_allclose(found, plain, atol=0.1)


@pytest.mark.parametrize(
    "make",
    [
        motes.RegularizedParticleFilter,
        motes.UnscentedParticleFilter,
        motes.MonteCarloParticleFilter,
    ],
)
def test_a_filter_that_needs_real_states_refuses_counts(make):
    model = motes.Model(motes.Poisson(40), lambda x, step: motes.Binomial(x, 0.9), census)
    with pytest.raises(ValueError, match=r"(counts|trials).*Use ParticleFilter"):
        make(model, 100)


@pytest.mark.parametrize(
    "chain",
    [
        lambda on: motes.Bernoulli(np.where(on, 0.9, 0.1)),
        lambda on: motes.Bernoulli(0.9) if on else motes.Categorical([0.9, 0.1]),
    ],
)
def test_a_chain_inside_a_joint_is_known_as_one(chain):
    def switch(x, step):
        return motes.Joint(motes.Normal(x[0], 1), chain(x[1] == 1))

    model = motes.Model([0, 1], switch, lambda x, step: motes.Normal(x[0] + x[1], 1))
    with pytest.raises(ValueError, match=r"x1 is a Categorical.*ParticleFilter"):
        motes.UnscentedKalmanFilter(model)
