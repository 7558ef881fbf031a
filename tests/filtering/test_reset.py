"""`reset`, against a Kalman filter whose prior is that estimate."""

import pickle

import numpy as np
import pytest

import motes
from motes import KalmanFilter, LinearModel

MEAN, COV = np.array([4.0, -1.0]), np.array([[0.5, 0.2], [0.2, 0.3]])
EARLY, LATE = [0.3, 1.0, 0.8], [3.5, np.nan, 1.0]


def line(x0=(0, 0), P0=((1, 0), (0, 1))):
    return LinearModel([[1, 1], [0, 0.9]], [1, 0], 0.2 * np.eye(2), 0.5, x0, P0)


KINDS = {
    "kalman": (KalmanFilter, 1e-12),
    "unscented": (motes.UnscentedKalmanFilter, 1e-12),
    "robust": (motes.RobustKalmanFilter, 1e-9),
    "h-infinity": (lambda model: motes.HInfinityFilter(model, 1e6), 1e-6),
    "switching": (lambda model: motes.SwitchingKalmanFilter([model] * 2, 0.1), 1e-12),
    "adaptive": (
        lambda model: motes.AdaptiveKalmanFilter(
            model, learn_process_cov=False, learn_observation_cov=False, observation_mean_std=1e-8
        ),
        1e-9,
    ),
    "ensemble": (lambda model: motes.EnsembleKalmanFilter(model, 20_000, seed=1), 0.04),
    "point-mass": (lambda model: motes.PointMassFilter(model, 50), 1e-4),
    "particle": (lambda model: motes.ParticleFilter(model, 20_000, seed=1), 0.04),
    "regularized": (lambda model: motes.RegularizedParticleFilter(model, 20_000, seed=1), 0.06),
    "gaussian particle": (lambda model: motes.UnscentedParticleFilter(model, 20_000, seed=1), 0.04),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_filter_goes_on_from_the_estimate(name):
    (make, tolerance), expected = KINDS[name], KalmanFilter(line(MEAN, COV))
    subject = make(line())
    first = subject.run(EARLY)
    subject.reset(MEAN, COV)
    subject = pickle.loads(pickle.dumps(subject))
    np.testing.assert_allclose(subject.mean, MEAN, atol=min(tolerance, 1e-5))
    np.testing.assert_allclose(subject.cov, COV, atol=min(tolerance, 1e-5))
    result, wanted = subject.run(LATE, resume=True), expected.run([np.nan, *LATE])
    assert result.times.tolist() == [3, 4, 5]
    np.testing.assert_allclose(result.mean, wanted.mean[1:], atol=tolerance)
    np.testing.assert_allclose(result.cov, wanted.cov[1:], atol=tolerance)
    np.testing.assert_array_equal(subject.run(EARLY).mean, first.mean)


@pytest.mark.parametrize("name", KINDS)
def test_before_any_row_it_stands_for_the_prior(name):
    (make, tolerance), wanted = KINDS[name], KalmanFilter(line(MEAN, COV)).run(LATE)
    subject = make(line())
    subject.reset(MEAN, COV)
    assert subject.log_likelihood(LATE) == pytest.approx(wanted.log_likelihood, abs=tolerance)
    for each in (pickle.loads(pickle.dumps(subject)), subject):
        np.testing.assert_allclose(each.mean, MEAN, atol=min(tolerance, 1e-5))
        np.testing.assert_allclose(each.run(LATE).mean, wanted.mean, atol=tolerance)
    np.testing.assert_array_equal(subject.run(EARLY).mean, make(line()).run(EARLY).mean)


@pytest.mark.parametrize("kind", [motes.KalmanBucyFilter, motes.BranchingFilter])
def test_continuous_filters(kind):
    def flow(start):
        return motes.ContinuousModel(
            start, lambda x, step: -x, lambda x, step: 0.5, lambda x, step: x
        )

    subject = kind(flow(motes.Normal(0, 1)), **{"seed": 1} if kind is motes.BranchingFilter else {})
    subject.run([0.0, 0.2, 0.1])
    subject.reset(3, 0.25)
    assert (subject.mean[0], subject.cov[0, 0]) == pytest.approx((3, 0.25))
    subject.step(2.0)
    expected = motes.KalmanBucyFilter(flow(motes.Normal(3, 0.5))).run([0.1, 2.0])
    np.testing.assert_allclose(subject.mean, expected.mean[-1], atol=0.05)


def test_a_diffuse_start_and_an_angle():
    subject = KalmanFilter(motes.models.damped_trend())
    subject.reset(MEAN, np.zeros((2, 2)))
    subject.step(9.0)
    np.testing.assert_array_equal(subject.mean, MEAN)
    subject = KalmanFilter(LinearModel(1, 1, 1, 1, 0, 1, angles=[0]))
    subject.reset(4, 1)
    assert subject.mean[0] == pytest.approx(4 - 2 * np.pi)


@pytest.mark.parametrize(
    ("mean", "cov", "message"),
    [
        ([1, 2, 3], COV, r"mean has shape \(3,\); \(2,\) is needed"),
        ([1, np.nan], COV, "mean must be finite"),
        (MEAN, [[1, 2], [2, 1]], "cov"),
    ],
)
def test_a_bad_estimate_changes_nothing(mean, cov, message):
    subject = KalmanFilter(line())
    last = subject.run(EARLY).mean[-1]
    with pytest.raises(ValueError, match=message):
        subject.reset(mean, cov)
    np.testing.assert_array_equal(subject.mean, last)


def test_a_filter_without_such_a_state_says_so():
    subject = motes.SelfOrganizingFilter()
    subject.run(EARLY)
    with pytest.raises(NotImplementedError, match="SelfOrganizingFilter cannot be reset"):
        subject.reset(subject.mean, np.eye(len(subject.mean)))
