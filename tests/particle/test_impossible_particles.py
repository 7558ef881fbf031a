"""A particle that was impossible weighs nothing, even where the model is undefined for it."""

import numpy as np
import pytest
from scipy import stats

import motes

Y = [1, 2, 1]


def model():
    """A count of 1 rules out the negative rates, whose root and logarithm are NaN."""

    def observation(x, step):
        return motes.Poisson(np.where(step.k == 0, np.maximum(x, 0), np.exp(np.log(x))))

    return motes.Model(motes.Normal(1, 1), lambda x, step: np.sqrt(x), observation)


def exact():
    start = np.linspace(0, 10, 200_001)[1:]
    paths = np.array([start, start**0.5, start**0.25])
    weights = stats.norm.pdf(start, 1) * stats.poisson.pmf(np.c_[Y], paths).prod(axis=0)
    return paths @ weights / weights.sum(), np.log(weights.sum() * start[0])


@pytest.mark.parametrize("threshold", [0, 0.3, 1])
@pytest.mark.parametrize("make", [motes.ParticleFilter, motes.AuxiliaryParticleFilter])
def test_the_answer_is_exact_whenever_it_resamples(make, threshold):
    filter = make(model(), 40_001, threshold=threshold, seed=1)
    result, (means, log_likelihood) = filter.run(Y), exact()
    assert abs(result.mean[-1, 0] - means[-1]) < 5 * result.std[-1, 0] / np.sqrt(result.ess[-1])
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.02)
    assert np.isfinite(filter.forecast(2).mean).all()
    assert filter.smooth(Y).mean[0, 0] == pytest.approx(means[0], abs=0.1)


def test_predict_and_update_equal_a_step():
    whole, halves = (motes.ParticleFilter(model(), threshold=0, seed=1) for _ in range(2))
    whole.run(Y[:2])
    halves.step(Y[0])
    halves.predict()
    halves.update(Y[1])
    np.testing.assert_allclose(halves.mean, whole.mean, rtol=1e-12)


def test_a_particle_that_still_weighs_may_not_turn_nan():
    with pytest.raises(motes.FilterError, match=r"row 1: .*transition"):
        motes.ParticleFilter(model(), threshold=0, seed=1).run([0, 2])


def test_an_impossible_row_is_not_blamed_on_the_dead():
    bounded = motes.Model(
        motes.Normal(1, 1), lambda x, step: np.sqrt(x), lambda x, step: motes.Uniform(x - 1, x + 1)
    )
    with pytest.raises(motes.FilterError, match=r"row 1: .*impossible for every particle"):
        motes.ParticleFilter(bounded, threshold=0, seed=1).run([1.5, 100])


def test_nor_is_an_invalid_observation():
    bounded = motes.Model(
        motes.Normal(1, 1),
        lambda x, step: np.sqrt(x),
        lambda x, step: motes.Uniform(x - 1, x + step.u[0]),
    )
    with pytest.raises(motes.FilterError, match="row 1: in the observation"):
        motes.ParticleFilter(bounded, threshold=0, seed=1).run([1.5, 1.2], inputs=[1, -2])
