"""Proposals and look-aheads: the weights must undo whatever steered the particles."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import motes
from conformance.subjects import NAN, assert_identical, unit_model
from motes.localization import Maze
from oracles import joint_gaussian

Y = np.array([0.5, 2.0, NAN, -1.0, 0.3])
EXACT = joint_gaussian(Y, 1, 1, 1, 1, 0, 1)


def optimal(x, y, step):
    return motes.Normal((x + y) / 2, np.sqrt(0.5))


PROPOSALS = {
    "optimal": optimal,
    "off centre": lambda x, y, step: motes.Normal(x + 0.7, 1.5),
    "heavy": lambda x, y, step: motes.StudentT(3, y, 1.0),
    "with a draw": lambda x, y, step: motes.Normal(x + step.draw(motes.Uniform(-1, 2)), 1.3),
    "an added draw": lambda x, y, step: (x + y) / 2 - 2 * step.draw(motes.Laplace(0, 0.4)),
    "mostly a draw": lambda x, y, step: motes.Normal(x + step.draw(motes.Normal(0, 1.5)), 0.05),
}


def assert_exact(result, exact=EXACT):
    """Within five standard errors, each taken as twice the variance that the ESS implies."""
    mean, cov, log_likelihoods = exact
    error = 5 * np.sqrt(2 / result.ess.min())
    assert error < 0.06
    np.testing.assert_allclose(result.mean, mean, atol=error * np.sqrt(cov.max()))
    np.testing.assert_allclose(result.cov, cov, atol=error * cov.max())
    np.testing.assert_allclose(result.log_likelihoods, log_likelihoods, atol=error)


@pytest.mark.parametrize("threshold", [0, 1])
@pytest.mark.parametrize("name", PROPOSALS)
def test_any_proposal_gives_the_exact_posterior(name, threshold):
    options = {"proposal": PROPOSALS[name], "threshold": threshold, "seed": 1}
    assert_exact(motes.ParticleFilter(unit_model(), 1_000_000, **options).run(Y))


def with_a_random_sign(x, step):
    """Gaussian all the same, though nothing in the formula shows it."""
    return motes.Normal(x + np.abs(step.draw(motes.Normal(0, 0.6))) * np.sign(step.draw(COIN)), 0.8)


COIN = motes.Uniform(-1, 1)


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: x + step.draw(motes.Normal(0, 1)),
        lambda x, step: motes.Normal(x + step.draw(motes.Normal(0, 0.6)), 0.8),
        with_a_random_sign,
    ],
)
@pytest.mark.parametrize("kind", [motes.ParticleFilter, motes.AuxiliaryParticleFilter])
def test_a_transition_and_a_proposal_may_both_draw(kind, transition):
    model = motes.Model(motes.Normal(0, 1), transition, lambda x, step: motes.Normal(x, 1))
    assert_exact(kind(model, 400_000, proposal=PROPOSALS["with a draw"], seed=1).run(Y))


def test_the_optimal_proposal_from_one_point_has_equal_weights():
    result = motes.ParticleFilter(unit_model(P0=0), proposal=optimal).run([NAN, 3.0])
    assert result.ess[1] == pytest.approx(1000)
    assert result.log_likelihood == pytest.approx(-0.5 * np.log(4 * np.pi) - 9 / 4)


def test_row_0_gaps_and_predict_use_no_proposal():
    model, y = motes.LinearModel(1, [[1], [1]], 1, np.eye(2), 0, 1), [[1, 2], [NAN, 1], [NAN, NAN]]
    plain = motes.ParticleFilter(model, seed=1)
    guided = motes.ParticleFilter(model, seed=1, proposal=lambda x, y, step: motes.Normal(y[0], 1))
    assert_identical(guided.run(y), plain.run(y))
    for each in (plain, guided):
        each.predict()
        each.update([1, 1])
    np.testing.assert_array_equal(guided.particles, plain.particles)
    assert guided.step([1, 1]) != plain.step([1, 1])


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: motes.Normal(x, np.sqrt(step.dt)),
        lambda x, step: x + np.sqrt(step.dt) * step.draw(motes.Normal(0, 1)),
    ],
)
def test_a_row_without_process_noise_uses_the_transition(transition):
    model = motes.Model(motes.Normal(0, 1), transition, lambda x, step: motes.Normal(x, 1))
    times = np.array([0, 1, 2, 2, 3.0])
    result = motes.ParticleFilter(model, 400_000, proposal=optimal, seed=1).run(Y, times=times)
    assert_exact(result, joint_gaussian(Y, 1, 1, np.diff(times, prepend=0)[:, None, None], 1, 0, 1))


def test_a_proposal_may_cross_the_cut_of_an_angle():
    model = motes.Model(
        motes.Normal(3.1, 0.1),
        lambda x, step: motes.Normal(x, 0.1),
        lambda x, step: motes.Normal(x, 0.1),
        angles=[0],
        observed_angles=[0],
    )
    guided = motes.ParticleFilter(
        model, 100_000, proposal=lambda x, y, _: motes.Normal(y, 0.15), seed=1
    )
    guided.run([NAN, 3.2 - 2 * np.pi])
    assert guided.mean[0] + 2 * np.pi == pytest.approx(3.1 + 0.1 * 2 / 3, abs=0.003)
    assert np.abs(guided.particles).max() <= np.pi


def test_a_proposal_is_pickled_and_saved(tmp_path):
    original = motes.ParticleFilter(unit_model(), proposal=PROPOSALS["with a draw"], seed=1)
    original.run(Y[:1])
    original.save(tmp_path / "guided.motes")
    twins = motes.load(tmp_path / "guided.motes"), pickle.loads(pickle.dumps(original))
    expected = original.run(Y[1:], resume=True)
    for twin in twins:
        assert_identical(twin.run(Y[1:], resume=True), expected)


@pytest.mark.parametrize(
    ("model", "proposal", "error", "message"),
    [
        (unit_model(Q=0), optimal, ValueError, "transition's density.*AuxiliaryParticleFilter"),
        (unit_model(), lambda x, y, step: y, ValueError, "proposal must return a distribution"),
        (unit_model(), lambda x, y, step: y + step.draw(COIN) ** 3, ValueError, "not simply add"),
        (unit_model(), lambda x, y, step: motes.Normal(y, 0), ValueError, "std is 0"),
        (unit_model(), lambda x, y, step: motes.Normal([0, 0], 1), ValueError, "gives 2 states"),
        (unit_model(), lambda x, step: motes.Normal(x, 1), TypeError, "argument"),
        (unit_model(), lambda x, y, step: motes.Poisson(2), ValueError, "whole numbers"),
        (unit_model(), "optimal", TypeError, "proposal must be a function"),
    ],
)
def test_a_proposal_that_cannot_work_is_refused(model, proposal, error, message):
    with pytest.raises(error, match=message):
        motes.ParticleFilter(model, proposal=proposal)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        (lambda x, y, step: motes.Normal(np.sqrt(y), 1), "row 3: the proposal gives NaN"),
        (lambda x, y, step: motes.Normal(x, y), "row 3: in the proposal: .*must not be negative"),
        (lambda x, y, step: motes.Normal(x, 1 + y), "row 3: .*proposal's density.*std is 0"),
        (lambda x, y, step: x + step.draw(motes.Normal(0, 1 + y)), "row 3: .*proposal's.*std is 0"),
        (lambda x, y, step: motes.Normal(x + 50, 1), "row 1: every particle that the proposal"),
    ],
)
def test_a_failing_proposal_is_named(proposal, message):
    model = motes.Model(
        motes.Normal(0, 1),
        lambda x, step: motes.Uniform(x - 2, x + 2),
        lambda x, step: motes.Normal(x, 1),
    )
    with pytest.raises(motes.FilterError, match=message):
        motes.ParticleFilter(model, proposal=proposal, seed=1).run(Y)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("look_ahead", [None, "mean", "draw"])
def test_the_likelihood_is_right_whether_or_not_resampling_is_skipped(look_ahead, threshold):
    kind = motes.AuxiliaryParticleFilter if look_ahead else motes.ParticleFilter
    options = {"look_ahead": look_ahead} if look_ahead else {}
    result = kind(unit_model(F=2), 400_000, threshold=threshold, seed=1, **options).run([1.0, 4.0])
    assert result.log_likelihood == pytest.approx(-4.252598, abs=4 / np.sqrt(result.ess.min()))


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@pytest.mark.parametrize("look_ahead", ["mean", "draw"])
def test_the_auxiliary_likelihood_is_unbiased_with_few_particles(look_ahead):
    model = unit_model()
    few = [
        motes.AuxiliaryParticleFilter(model, 16, look_ahead=look_ahead, threshold=0.8, seed=seed)
        for seed in range(1500)
    ]
    ratios = np.exp([each.run(Y).log_likelihood - EXACT[2].sum() for each in few])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.12


def test_parents_whose_guess_is_impossible_still_count():
    model = motes.Model(
        motes.Normal(0, 1),
        lambda x, step: motes.Normal(x, 1),
        lambda x, step: motes.Uniform(x - 0.5, x + 0.5),
    )
    for y in (1.0, 5.6):  # No parent's own guess reaches the second.
        auxiliary = motes.AuxiliaryParticleFilter(model, 400_000, threshold=1, seed=1)
        result = auxiliary.run([NAN, y])
        exact = np.log(norm.cdf(y + 0.5, scale=2**0.5) - norm.cdf(y - 0.5, scale=2**0.5))
        assert result.log_likelihood == pytest.approx(exact, abs=4 / np.sqrt(result.ess[1]))


def test_a_guess_that_favours_parents_without_weight_does_no_harm():
    model = motes.Model(
        motes.Normal(0, 1),
        lambda x, step: motes.Normal(x, 1),
        lambda x, step: motes.Normal(x, 0.01),
    )
    result = motes.AuxiliaryParticleFilter(model, 400_000, seed=1).run([0.0, 1.0])
    exact = joint_gaussian([0.0, 1.0], 1, 1, 1, 1e-4, 0, 1)[2]
    assert result.ess[1] > 500
    assert result.log_likelihoods[1] == pytest.approx(exact[1], abs=4 / np.sqrt(result.ess[1]))


def test_looking_ahead_evens_the_weights_when_the_guess_is_good():
    model, y = unit_model(Q=1e-4, R=0.01), [NAN, 1.0]
    assert motes.ParticleFilter(model, 10_000, seed=1).run(y).ess[1] < 1000
    assert motes.AuxiliaryParticleFilter(model, 10_000, seed=1).run(y).ess[1] > 7000


@pytest.mark.parametrize("look_ahead", ["mean", "draw"])
def test_the_auxiliary_filter_finds_the_maze_robot(look_ahead):
    maze = Maze.reference()
    walk = maze.simulate(150, seed=1)
    auxiliary = motes.AuxiliaryParticleFilter(maze.model(), 20_000, look_ahead=look_ahead, seed=1)
    auxiliary.run(walk.ranges, inputs=walk.compass)
    assert np.linalg.norm(auxiliary.mean - walk.positions[-1]) < 0.5


def test_a_mean_that_is_no_state_is_blamed_on_the_look_ahead():
    model = motes.Model(
        [1.0],
        lambda x, step: 2 * step.draw(motes.Categorical([0.5, 0.5])) - 1,
        lambda x, step: motes.Normal(1 / x, np.abs(x)),
    )
    with pytest.raises(motes.FilterError, match=r'row 1: in the look-ahead.*look_ahead="draw"'):
        motes.AuxiliaryParticleFilter(model).run([1.0, 1.0])
    drawing = motes.AuxiliaryParticleFilter(model, 100_000, look_ahead="draw", seed=1)
    assert drawing.run([1.0, 1.0]).mean[1, 0] == pytest.approx(np.tanh(1), abs=0.01)


def test_a_transition_without_moments_looks_ahead_by_a_draw():
    model = motes.Model(
        [0.0], lambda x, step: motes.StudentT(1, x, 1), lambda x, step: motes.Normal(x, 1)
    )
    drawing = motes.AuxiliaryParticleFilter(model, look_ahead="draw", seed=1)
    assert_identical(motes.AuxiliaryParticleFilter(model, seed=1).run(Y), drawing.run(Y))
    with pytest.raises(ValueError, match='use look_ahead="draw"'):
        motes.AuxiliaryParticleFilter(model, look_ahead="mean")
