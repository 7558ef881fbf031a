"""A state that names a case gets the exact answer, or a refusal that names a filter for it."""

import numpy as np
import pytest
from scipy import stats

import motes

SWITCHES, LEVELS = np.array([[0.95, 0.05], [0.1, 0.9]]), np.array([0.0, 3.0])
Y = [0, 0, 3, 1.5, 3, 3, 0.5, 3]


def chance(x):
    return motes.Categorical(SWITCHES[x[0].astype(int)])


def observation(x, step):
    return motes.Normal(LEVELS[x[0].astype(int)], 1)


ALONE = motes.Model(motes.Categorical([0.5, 0.5]), lambda x, step: chance(x), observation)
BESIDE_ANOTHER = motes.Model(
    lambda step: [step.draw(motes.Categorical([0.5, 0.5])), step.draw(motes.Normal(0, 1))],
    lambda x, step: [step.draw(chance(x)), x[1] + step.draw(motes.Normal(0, 1))],
    observation,
)


@pytest.mark.parametrize("model", [ALONE, BESIDE_ANOTHER])
@pytest.mark.parametrize(
    "make",
    [
        motes.ExtendedKalmanFilter,
        motes.UnscentedKalmanFilter,
        motes.AdaptiveKalmanFilter,
        motes.UnscentedParticleFilter,
        lambda model: motes.SwitchingKalmanFilter([model, model], 0.1),
    ],
)
def test_a_gaussian_filter_refuses_a_markov_chain(make, model):
    with pytest.raises(ValueError, match=r"x0? is a Categorical.*ParticleFilter"):
        make(model)


def test_there_must_be_something_to_jitter():
    with pytest.raises(ValueError, match=r"all Categorical\. Use ParticleFilter"):
        motes.RegularizedParticleFilter(ALONE)


@pytest.mark.parametrize(
    "make", [motes.ParticleFilter, motes.AuxiliaryParticleFilter, motes.RegularizedParticleFilter]
)
def test_the_particle_filters_give_the_forward_recursion(make):
    belief, exact = np.array([0.5, 0.5]), []
    for y in Y:
        belief = belief * stats.norm.pdf(y, LEVELS)
        exact.append(belief[1] / belief.sum())
        belief = belief @ SWITCHES
    subject = make(BESIDE_ANOTHER, 100_000, seed=1)
    result = subject.run(Y)
    assert set(subject.particles[:, 0]) == {0, 1}
    assert (abs(result.mean[:, 0] - exact) < 5 * 0.5 / np.sqrt(result.ess.min())).all()


def test_a_categorical_noise_still_has_its_moments():
    model = motes.Model(
        motes.Normal(0, 0),
        lambda x, step: x + step.draw(motes.Categorical([0.5, 0.5])),
        lambda x, step: motes.Normal(x, 1),
    )
    result = motes.UnscentedKalmanFilter(model).run([np.nan] * 5)
    np.testing.assert_allclose([result.mean[-1, 0], result.cov[-1, 0, 0]], [2, 1])


def test_a_count_that_is_no_whole_number_is_named_as_the_cause():
    model = motes.Model(
        motes.Normal(10.5, 0),
        lambda x, step: x - step.draw(motes.Binomial(x, 0.1)),
        lambda x, step: motes.Normal(x, 1),
    )
    with pytest.raises(motes.FilterError, match="n must be a whole number"):
        motes.ParticleFilter(model).run([10, 9])


def test_a_list_of_distributions_gets_its_mend():
    with pytest.raises(TypeError, match=r"several distributions.*Custom"):
        motes.Model(
            motes.Normal(0, 1),
            lambda x, step: x,
            lambda x, step: [motes.Normal(x[0], 1), motes.Poisson(np.exp(x[0]))],
        )


@pytest.mark.parametrize("make", [motes.UnscentedKalmanFilter, motes.RegularizedParticleFilter])
def test_a_continuous_state_may_draw_its_regime(make):
    def transition(x, step):
        chance = 1 / (1 + np.exp(-x[0]))
        return motes.Normal(2 * step.draw(motes.Categorical([1 - chance, chance])), 1)

    model = motes.Model([0.0], transition, lambda x, step: motes.Normal(x, 1))
    options = {"seed": 1} if make is motes.RegularizedParticleFilter else {}
    # Four standard errors of a mean of 1,000, whose variance is 2.
    assert make(model, **options).run([np.nan] * 2).mean[1, 0] == pytest.approx(1, abs=0.18)
