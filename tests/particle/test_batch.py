import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from oracles import joint_gaussian

Y, PUSHES = np.array([0.5, 2.0, np.nan, 1.0]), np.array([0, 1.0, -1.0, 0.5])


def initial(count, step):
    return step.rng.normal(size=(count, 1))


def transition(x, step):
    return x + step.u[0] + step.rng.normal(size=x.shape)


def log_likelihood(x, y, step):
    return stats.norm.logpdf(y[0], x[:, 0])


def batch_filter(**changes):
    functions = {"initial": initial, "transition": transition, "log_likelihood": log_likelihood}
    model = motes.BatchModel(**functions | changes, n_states=1, n_observed=1, n_inputs=1)
    return motes.ParticleFilter(model, 50_000, threshold=0.7, seed=1)


def test_it_agrees_with_the_exact_answer():
    result = batch_filter().run(Y, inputs=PUSHES)
    mean, cov, log_likelihoods = joint_gaussian(Y, 1, 1, 1, 1, 0, 1, PUSHES[:, None])
    np.testing.assert_allclose(result.mean, mean, atol=0.03)
    np.testing.assert_allclose(result.cov, cov, rtol=0.04)
    np.testing.assert_allclose(result.log_likelihoods, log_likelihoods, atol=0.02)
    assert 0 < result.resampled.sum() < 3


def test_a_pickled_filter_steps_on_as_a_run_would(tmp_path):
    stepper = batch_filter()
    for y, push in zip(Y, PUSHES, strict=True):
        stepper = pickle.loads(pickle.dumps(stepper))
        stepper.step(y, u=push)
    np.testing.assert_array_equal(stepper.mean, batch_filter().run(Y, inputs=PUSHES).mean[-1])
    with pytest.raises(TypeError, match=r"BatchModel cannot be saved.*pickle"):
        stepper.save(tmp_path / "filter")


def in_place(x, step):
    x += 1


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"transition": lambda x, step: x.T},
            ValueError,
            r"transition returned shape \(1, 50000\)",
        ),
        (
            {"transition": lambda x, step: x * np.nan},
            motes.FilterError,
            "row 1: the transition returned NaN",
        ),
        ({"transition": in_place}, ValueError, "read-only"),
        (
            {"log_likelihood": lambda x, y, step: 0.0},
            ValueError,
            r"returned shape \(\); \(50000,\)",
        ),
        (
            {"log_likelihood": lambda x, y, step: x[:, 0] * np.nan},
            motes.FilterError,
            "row 0: .*NaN",
        ),
    ],
)
def test_bad_callbacks_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        batch_filter(**changes).run(Y, inputs=PUSHES)
