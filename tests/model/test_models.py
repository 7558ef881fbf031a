import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from motes import Model, Normal

EYE = np.eye(2)


def seen(x, step):
    return Normal(x, 1)


def linear(**changes):
    return motes.LinearModel(
        **{"F": EYE, "H": EYE, "Q": EYE, "R": EYE, "x0": [0, 0], "P0": EYE} | changes
    )


def test_simulation_follows_the_time_rule():
    model = Model(
        lambda step: [step.u[0], 0, 0],
        lambda x, step: [x[0] + step.u[0], step.t, step.dt],
        lambda x, step: Normal([step.k, x[0]], 0),
    )
    states, y = model.simulate(3, times=[5, 7, 7.5], inputs=[1, 10, 100])
    assert states.tolist() == [[1, 0, 0], [11, 7, 2], [111, 7.5, 0.5]]
    assert y.tolist() == [[0, 1], [1, 11], [2, 111]]


def test_simulated_noises_are_independent_and_seeded():
    model = motes.LinearModel(0.8, 1, 4, 9, 0, 1)
    states, y = model.simulate(50_000, seed=1)
    shocks = np.column_stack([(states[1:] - 0.8 * states[:-1]) / 2, (y - states)[1:] / 3])
    both = np.hstack([shocks[1:], shocks[:-1]])
    np.testing.assert_allclose(np.cov(both.T), np.eye(4), atol=4 * np.sqrt(2 / 50_000))
    np.testing.assert_array_equal(model.simulate(30_000, seed=1)[1], y[:30_000])
    assert model.simulate(5)[1][0] != model.simulate(5)[1][0]


def test_a_filter_with_the_simulations_seed_does_not_know_the_truth():
    model = motes.LinearModel(1, 1, 1, 1, 0, 1)
    assert model.simulate(1, seed=1)[0][0, 0] not in motes.ParticleFilter(model, seed=1).particles


def test_a_singular_q_leaves_a_state_alone():
    states, _ = linear(Q=np.diag([1, 0])).simulate(50, seed=1)
    assert np.ptp(states[:, 0]) > 0
    assert np.ptp(states[:, 1]) == 0


def test_each_draw_is_fresh_and_may_depend_on_an_earlier_one():
    def transition(x, step):
        low = step.draw(motes.Uniform(0, 1))
        return [low, step.draw(motes.Uniform(0, 1)), step.draw(motes.Uniform(low, 1))]

    states = Model([0, 0, 0], transition, seen).simulate(10_001, seed=1)[0][1:]
    assert abs(np.corrcoef(states.T)[0, 1]) < 0.04
    assert stats.kstest((states[:, 2] - states[:, 0]) / (1 - states[:, 0]), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("transition", "is_linear"),
    [
        (lambda x, step: Normal(np.cos(step.t) * x[::-1] + step.u[0] ** 2, np.sqrt(step.dt)), True),
        (lambda x, step: x + step.draw(Normal([0, 0], 1)) * step.dt, True),
        (lambda x, step: x, True),
        (lambda x, step: Normal(x * x[0], 1), False),
        (lambda x, step: Normal(np.floor(x), 1), False),
        (lambda x, step: Normal(x, np.abs(x)), False),
        (lambda x, step: x * step.draw(Normal(1, 1)), False),
        (lambda x, step: x + step.draw(motes.Uniform(0, 1)), False),
        (lambda x, step: motes.Laplace(x, 1), False),
    ],
)
def test_a_linear_model_is_recognised(transition, is_linear):
    assert Model(Normal([0, 0], 1), transition, seen).is_linear is is_linear


def test_inputs_are_counted():
    assert Model(Normal(0, 1), lambda x, step: x + step.u[2], seen).n_inputs == 3
    assert linear(B=np.ones((2, 4))).n_inputs == 4
    with pytest.raises(motes.TraceError, match="n_inputs"):
        Model(Normal([0, 0], 1), lambda x, step: x + step.u, seen)
    assert Model(Normal([0, 0], 1), lambda x, step: x + step.u, seen, n_inputs=2).n_inputs == 2


def test_every_way_to_give_a_matrix_agrees():
    F, Q = np.array([[1, 0.5], [0, 0.9]]), np.array([[2, 0.5], [0.5, 1]])
    scales = np.array([1.0, 2.0, 3.0])[:, None, None]
    stacked = linear(F=F * scales, Q=Q * scales, H=[1, 0], R=[1, 2, 3], B=[1, 2])
    traced = linear(
        F=lambda step: F * (step.k + 1),
        Q=lambda step: Q * (step.k + 1),
        H=lambda step: [[1, 0]],
        R=lambda step: step.k + 1,
        B=[[1], [2]],
    )
    first, second = (model.simulate(3, inputs=[1, 2, 3], seed=1) for model in (stacked, traced))
    np.testing.assert_allclose(np.hstack(first), np.hstack(second))


def test_a_model_is_frozen_and_pickles():
    gain = np.array([0.5])
    model = Model(Normal(0, 1), lambda x, step: Normal(gain * x, 1), seen, angles=[0], names=["a"])
    before = model.simulate(9, seed=1)
    gain[0] = 7
    for same in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(same.simulate(9, seed=1), before)
        assert (same.names, same.angles) == (("a",), (0,))
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.angles = []


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda: linear(Q=np.ones((1, 2))),
            ValueError,
            r"Q has shape \(1, 2\); \(2, 2\) is needed",
        ),
        (lambda: linear(Q=1), ValueError, r"Q has shape \(\); \(2, 2\)"),
        (lambda: linear(H=np.ones((2, 3))), ValueError, r"H has shape \(2, 3\); \(m, 2\)"),
        (lambda: linear(R=[EYE, -EYE]), ValueError, "R must be positive semi-definite"),
        (lambda: linear(F=EYE * np.nan), ValueError, "F must be finite"),
        (lambda: linear(angles=[2]), ValueError, "angles has the index 2"),
        (lambda: linear(angles=1), TypeError, "angles must be a list"),
        (lambda: linear(names=["a", "a"]), ValueError, "2 different names"),
        (
            lambda: Model(Normal(0, 1), lambda x, step: [x[0], 1], seen),
            ValueError,
            "gives 2 states",
        ),
        (
            lambda: Model(Normal(0, 1), lambda x, step: None, seen),
            TypeError,
            "transition gave None",
        ),
        (
            lambda: Model(Normal(0, 1), seen, lambda x, step: x),
            TypeError,
            "must return a distribution",
        ),
        (lambda: Model(Normal(0, 1), EYE, seen), TypeError, "transition must be a function"),
        (lambda: Model("normal", seen, seen), TypeError, "initial gave"),
        (
            lambda: Model(0, lambda x, step: x + step.draw(1), seen),
            TypeError,
            "needs a distribution",
        ),
        (
            lambda: Model(0, lambda x, step: x + Normal(0, 1).sample(), seen),
            motes.TraceError,
            "step.draw",
        ),
        (lambda: linear().simulate(-1), ValueError, "steps must be at least 0"),
        (lambda: linear().simulate(10**13), MemoryError, "steps=10,000,000,000,000 needs"),
        (lambda: linear().simulate(3, seed="a"), TypeError, "seed must be"),
    ],
)
def test_bad_models_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_simulation_that_goes_wrong_says_where():
    model = Model(4.0, lambda x, step: np.sqrt(x) - 1.5, seen)
    with pytest.raises(motes.FilterError, match="row 3: the transition gives NaN"):
        model.simulate(10)
