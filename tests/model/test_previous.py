"""`step.previous`, against the same model with the row before written into its state."""

import pickle

import numpy as np
import pytest

import motes
from motes import KalmanFilter, Model, Normal
from oracles import joint_gaussian

F = np.array([[0.9, 0.5], [0, 0.7]])
Y = np.array([0.3, 1.2, np.nan, -0.8, 0.4, 1.5, 0.2])


def odometry(gain=1.0):
    def seen(x, step):
        return Normal(x[0] + 0.3 * x[1] - gain * step.previous[0], 0.7)

    return Model(Normal([1, 0], 1), lambda x, step: Normal(F @ x, 0.5), seen, names=["at", "rate"])


def written_out():
    wide = np.block([[F, np.zeros((2, 1))], [np.eye(1, 3)]])
    P0 = [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    return motes.LinearModel(wide, [1, 0.3, -1], np.diag([0.25, 0.25, 0]), 0.49, [1, 0, 1], P0)


def test_a_linear_model_stays_linear_and_exact():
    wide = np.block([[F, np.zeros((2, 1))], [np.eye(1, 3)]])
    parts = np.array([[1, 0.3, -1]]), np.diag([0.25, 0.25, 0]), np.array([[0.49]])
    start = np.array([1.0, 0, 1]), np.array([[1.0, 0, 1], [0, 1, 0], [1, 0, 1]])
    mean, cov, *_ = joint_gaussian(Y[:, None], wide, *parts, *start, smooth=True)
    result = KalmanFilter(odometry()).smooth(Y)
    np.testing.assert_allclose(result.mean, mean[:, :2], atol=1e-12)
    np.testing.assert_allclose(result.cov, cov[:, :2, :2], atol=1e-12)
    assert result.names == odometry().names == ("at", "rate")


@pytest.mark.parametrize(
    "make",
    [
        motes.ExtendedKalmanFilter,
        motes.UnscentedKalmanFilter,
        lambda model: motes.SwitchingKalmanFilter([model, model], 0.1),
        lambda model: motes.ParticleFilter(model, 30_000, seed=1),
        lambda model: motes.ParticleFilter(
            model, 30_000, seed=1, adaptive_count=motes.AdaptiveCount([0.1, 0.1])
        ),
        lambda model: motes.ParticleFilter(
            model, 30_000, seed=1, recovery=motes.Recovery(1e-9, destination=Normal([0, 0], 1))
        ),
        lambda model: motes.AuxiliaryParticleFilter(model, 30_000, seed=1),
        lambda model: motes.RegularizedParticleFilter(model, 30_000, shrink=True, seed=1),
        lambda model: motes.UnscentedParticleFilter(model, 30_000, seed=1),
    ],
)
def test_every_verb_shows_the_models_own_states(make):
    exact, subject = KalmanFilter(written_out()), make(odometry())
    expected, result = exact.run(Y), subject.run(Y)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.06)
    np.testing.assert_allclose(result.mean, expected.mean[:, :2], atol=0.08)
    subject = pickle.loads(pickle.dumps(subject))
    np.testing.assert_allclose(subject.cov, expected.cov[-1, :2, :2], atol=0.1)
    ahead, wanted = subject.forecast(2), exact.forecast(2)
    np.testing.assert_allclose(ahead.observation_cov, wanted.observation_cov, atol=0.05)
    assert ahead.mean.shape == (2, 2)
    assert motes.run_many(subject, [Y[:3]])[0].cov.shape == (3, 2, 2)
    if hasattr(subject, "particles"):
        assert subject.particles.shape[1:] == subject.quantiles(0.5).shape == (2,)
        assert subject.best_cluster([1, 1]).mean.shape == subject.mode().shape == (2,)


def test_simulation_and_a_failure():
    def change(x, step):
        return Normal(x - step.previous, 1e-9)

    model = Model(Normal(0, 1), lambda x, step: Normal(x, 1), change)
    states, y = model.simulate(5, seed=1)
    np.testing.assert_allclose(y, np.diff(states, axis=0, prepend=states[:1]), atol=1e-7)
    fall = Model(
        Normal(0, 1),
        lambda x, step: x + 1,
        lambda x, step: motes.Poisson(step.previous**2 - x**2 + 0),
    )
    with pytest.raises(motes.FilterError, match="row 1") as caught:
        motes.ParticleFilter(fall, seed=1).run([0, 0])
    assert caught.value.result.mean.shape == (1, 1)


def test_it_is_the_row_before_and_not_the_sub_step_before():
    def seen(x, step):
        return Normal(x - step.previous + motes.lookup([0.0, 0.0, 1.0], step.k), 0.5)

    drifting = motes.sde(lambda x, step: 2.0, 0.0, method="euler", max_step=0.3)
    subject = motes.ExtendedKalmanFilter(Model(Normal(0, 1), drifting, seen))
    for verb in (subject.run, subject.smooth, pickle.loads(pickle.dumps(subject)).run):
        predicted = verb([0, 0, 0], times=[0, 1, 3]).predicted_observations
        np.testing.assert_allclose(predicted[:, 0], [0, 2, 5], atol=1e-12)


def test_an_angle_and_parameters():
    def turn(x, step):
        return Normal(x - step.previous, 0.1)

    model = Model(
        Normal(3, 0.1), lambda x, step: Normal(x + 1, 0.1), turn, angles=[0], observed_angles=[0]
    )
    result = motes.UnscentedKalmanFilter(model).run([0, 1, 1, 1])
    np.testing.assert_allclose(result.innovations, 0, atol=1e-9)
    rebound = motes.parametric(odometry, gain=0.2).with_params(gain=1.0)
    assert KalmanFilter(rebound).log_likelihood(Y) == pytest.approx(
        KalmanFilter(written_out()).log_likelihood(Y)
    )


def test_refusals():
    with pytest.raises(AttributeError, match=r"only the observation of a Model has step\.previous"):
        Model(0.0, lambda x, step: step.previous, lambda x, step: Normal(x, 1))
    for attempt in (
        motes.PointMassFilter,
        motes.AdaptiveKalmanFilter,
        motes.RobustKalmanFilter,
        lambda model: motes.ParticleFilter(model, proposal=lambda x, y, step: Normal(x, 1)),
        lambda model: KalmanFilter(model).steady_state(),
    ):
        with pytest.raises(ValueError, match=r"reads step\.previous; keep what it needs"):
            attempt(odometry())
