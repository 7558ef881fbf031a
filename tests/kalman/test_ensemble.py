"""The ensemble filter, against the textbook's matrices applied to its own members."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import motes
from motes import EnsembleKalmanFilter, Normal


def lorenz96(n):
    def slope(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    def transition(x, step):
        a = slope(x)
        b = slope(x + 0.025 * a)
        c = slope(x + 0.025 * b)
        return x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))

    return motes.Model(Normal(np.eye(n)[0], 0.001**0.5), transition, lambda x, step: Normal(x, 1))


def ring(n):
    gaps = np.abs(np.arange(n)[:, None] - np.arange(n))
    distance = np.minimum(gaps, n - gaps)
    return np.exp(-0.5 * (distance / 4) ** 2) * (distance < 14)


def case(m, R, n=5):
    rng = np.random.default_rng(m)
    H, y = rng.normal(size=(m, n)), rng.normal(size=m)
    y[1] = np.nan
    return motes.LinearModel(np.eye(n), H, np.eye(n), R, np.zeros(n), np.eye(n)), H, y


def kalman_update(members, H, R, y, seen):
    mean, cov, H = members.mean(axis=0), np.cov(members.T), H[seen]
    spread, gap = H @ cov @ H.T + R[np.ix_(seen, seen)], y[seen] - H @ mean
    gain = np.linalg.solve(spread, H @ cov).T
    score = gap @ np.linalg.solve(spread, gap) + np.linalg.slogdet(2 * np.pi * spread)[1]
    return mean + gain @ gap, cov - gain @ H @ cov, -0.5 * score


@pytest.mark.parametrize("method", ["transform", "perturbed"])
@pytest.mark.parametrize(("count", "m"), [(2, 3), (7, 20), (9, 10), (30, 4), (700, 6)])
def test_an_update_is_kalmans_of_the_members_moments(count, m, method):
    R = 0.3 + np.diag(np.linspace(0.1, 2, m))
    model, H, y = case(m, R)
    ensemble = EnsembleKalmanFilter(model, count, method=method, inflation=1.1, seed=1)
    mean, cov, score = kalman_update(ensemble.members, H, R, y, ~np.isnan(y))
    assert ensemble.update(y) == pytest.approx(score, rel=1e-11)
    np.testing.assert_allclose(ensemble.mean, mean, atol=1e-11)
    if method == "transform":
        np.testing.assert_allclose(ensemble.cov, 1.1**2 * cov, atol=1e-11)


@pytest.mark.parametrize("noise", [1e-4, 1.0, 30.0, 1e4])
@pytest.mark.parametrize("count", [3, 8, 13, 90])
def test_each_state_has_its_own_update_with_weighted_precisions(count, noise):
    model, H, y = case(12, noise * np.eye(12))
    weights = np.random.default_rng(1).random((5, 12)).round(1) * (np.arange(5) > 0)[:, None]
    ensemble = EnsembleKalmanFilter(model, count, localization=weights, seed=1)
    before = ensemble.members
    ensemble.update(y)
    for i, own in enumerate(weights):
        R = np.diag(noise / np.where(own > 0, own, 1))
        mean, cov, _ = kalman_update(before, H, R, y, ~np.isnan(y) & (own > 0))
        assert ensemble.mean[i] == pytest.approx(mean[i], abs=1e-8)
        assert ensemble.cov[i, i] == pytest.approx(cov[i, i], rel=1e-6)


@pytest.mark.parametrize("noise", [1e-3, 4.0])
def test_localized_perturbations_leave_the_right_variance(noise):
    """Over many seeds, by both ways of solving the local update."""
    model, H, y = case(8, noise * np.eye(8))
    ratios = []
    for seed in range(150):
        options = {"method": "perturbed", "localization": np.full((5, 8), 0.5), "seed": seed}
        ensemble = EnsembleKalmanFilter(model, 20, **options)
        mean, cov, _ = kalman_update(ensemble.members, H, 2 * noise * np.eye(8), y, ~np.isnan(y))
        ensemble.update(y)
        np.testing.assert_allclose(ensemble.mean, mean, atol=1e-9)
        ratios.append(ensemble.cov.diagonal() / cov.diagonal())
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (40, {"method": "perturbed", "inflation": 1.06}),
        (24, {"inflation": 1.02}),
        (7, {"inflation": 1.04, "localization": ring(40)}),
    ],
)
def test_it_tracks_lorenz96_and_smoothing_helps(count, options):
    model = lorenz96(40)
    truth, y = model.simulate(400, seed=1)
    ensemble = EnsembleKalmanFilter(model, count, seed=1, **options)
    filtered, smoothed = (
        np.sqrt((verb(y).errors(truth)[150:] ** 2).mean(axis=1)).mean()
        for verb in (ensemble.run, ensemble.smooth)
    )
    assert filtered < 0.28
    assert smoothed < 0.9 * filtered


def test_a_large_result_keeps_variances_alone():
    model = lorenz96(120)
    truth, y = model.simulate(5, seed=1)
    dense, thin = (
        EnsembleKalmanFilter(model, 6, localization=it, seed=1)
        for it in (ring(120), sparse.csc_array(ring(120)))
    )
    result = thin.run(y)
    np.testing.assert_array_equal(result.mean, dense.run(y).mean)
    np.testing.assert_allclose(result.std[-1], thin.members.std(axis=0, ddof=1))
    ahead = pickle.loads(pickle.dumps(thin)).forecast(2)
    assert result.cov is result.innovation_cov is ahead.cov is thin.smooth(y).cov is None
    np.testing.assert_allclose(ahead.observation_std**2, ahead.std**2 + 1)
    np.testing.assert_array_equal(result.to_frame()["x7_std"], result.std[:, 7])
    with pytest.raises(ValueError, match="not kept beyond 100 states"):
        result.nees(truth)


def test_noise_that_is_drawn_or_depends_on_the_state():
    def updated(observation):
        model = motes.Model(Normal(20, 2), lambda x, step: x, observation)
        ensemble = EnsembleKalmanFilter(model, 50, seed=1)
        ensemble.reset(20, 4)
        return ensemble.run([26.0])

    for result in (
        updated(lambda x, step: motes.Poisson(x)),
        updated(lambda x, step: Normal(x + 2 * step.draw(Normal(0, 2)), 2)),
    ):
        assert (result.mean[0, 0], result.cov[0, 0, 0]) == pytest.approx((21, 4 * 20 / 24))


def test_smoothing_through_sub_steps_agrees_with_the_unscented_smoother():
    moving = motes.sde(lambda x, step: -x - 0.05 * np.sin(x), lambda x, step: 0.7, max_step=0.2)
    model = motes.Model(Normal(0, 1), moving, lambda x, step: Normal(x, 0.5))
    y, times = [0.5, 1.0, np.nan, -0.4], [0, 0.5, 1.1, 1.6]
    ours = EnsembleKalmanFilter(model, 20_000, seed=1).smooth(y, times=times)
    exact = motes.UnscentedKalmanFilter(model).smooth(y, times=times)
    np.testing.assert_allclose(ours.mean, exact.mean, atol=0.02)
    np.testing.assert_allclose(ours.std, exact.std, rtol=0.03)


def test_a_lost_track_is_reported():
    model = motes.LinearModel(F=1, H=1, Q=1e-6, R=0.01, x0=0, P0=1e-4)
    with pytest.warns(motes.MotesWarning, match="lost the track"):
        EnsembleKalmanFilter(model, 10, seed=1).run(np.arange(80.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_members": 1}, "n_members must be"),
        ({"method": "square root"}, "method must be"),
        ({"inflation": 0}, "inflation must be"),
        ({"localization": np.ones((3, 5))}, r"shape \(3, 5\); \(5, 3\) is needed"),
        ({"localization": -np.ones((5, 3))}, "not negative"),
        ({"localization": np.full((5, 3), np.nan)}, "finite"),
        ({"localization": np.ones((5, 3))}, "values 0 and 1 is correlated"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        EnsembleKalmanFilter(case(3, 1 + np.eye(3))[0], **{"n_members": 5} | options)
