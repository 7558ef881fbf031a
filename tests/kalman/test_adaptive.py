"""The adaptive filter, against the noises that made the data and the filter that knows them."""

import pickle

import numpy as np
import pytest

import motes
from conformance.subjects import CONTROL, PLANT, TIMES, U, Y, plant, unit_model
from motes import AdaptiveKalmanFilter, models
from oracles import joint_gaussian

NAN = np.nan
FIXED = {"learn_process_cov": False, "learn_observation_cov": False}


def level(q=1.0, r=1.0):
    return models.local_level(level_std=0.3 * q**0.5, observation_std=r**0.5, initial_std=10)


def assert_unbiased(samples, truth):
    """To within four standard errors, which must be small enough for that to mean something."""
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    assert (np.abs(np.mean(samples, axis=0) - truth) <= 4 * error).all()
    assert (error < 0.05 * np.abs(truth).max()).all()


@pytest.mark.parametrize(
    ("q", "r", "options"),
    [
        (1, 100, {}),
        (1, 0.01, {}),
        (1, 100, {"learn_process_cov": False}),
        (1, 0.01, {"learn_process_cov": False}),
        (100, 1, {"learn_observation_cov": False}),
        (0.01, 100, {}),
        (100, 0.01, {"structure": "scale"}),
        (1e6, 1e6, {}),
    ],
)
def test_noises_that_start_wrong_are_recovered(q, r, options):
    learned, losses = [], []
    for seed in range(20):
        x, y = level().simulate(1000, seed=seed)
        result, best = (
            AdaptiveKalmanFilter(level(q, r), **options).run(y),
            motes.KalmanFilter(level()),
        )
        learned.append([result.process_cov[-1, 0, 0] / 0.09, result.observation_cov[-1, 0, 0]])
        losses.append([np.mean(it.errors(x)[500:] ** 2) for it in (result, best.run(y))])
    np.testing.assert_allclose(np.mean(learned, axis=0), 1, atol=0.12)
    # One run's R has a standard error of 0.06.
    np.testing.assert_allclose(np.array(learned)[:, 1], 1, atol=0.24)
    assert np.divide(*np.mean(losses, axis=0)) < 1.03


def test_a_filter_that_starts_with_no_gain_catches_up():
    # Slowly: 1,000 rows bring Q from a millionth of the truth to about 0.6 of it.
    runs = [
        AdaptiveKalmanFilter(level(1e-6)).run(level().simulate(1000, seed=s)[1]) for s in range(9)
    ]
    assert np.mean([result.process_cov[-1] for result in runs]) > 0.09 / 2
    assert np.mean([result.observation_cov[-1] for result in runs]) == pytest.approx(1, abs=0.12)


def test_what_the_data_do_not_reveal_keeps_the_models_shape():
    truth = models.constant_velocity(velocity_std=0.2, initial_std=10)
    guess = models.constant_velocity(velocity_std=2, observation_std=0.1, initial_std=10)
    learned = []
    for seed in range(12):
        result = AdaptiveKalmanFilter(guess).run(truth.simulate(1000, seed=seed)[1])
        learned.append([result.process_cov[-1, 3, 3] / 0.04, result.observation_cov[-1, 0, 0]])
    # One run's Q has a standard error of 0.2, so that of the mean is 0.06.
    np.testing.assert_allclose(np.mean(learned, axis=0), 1, atol=0.24)


def test_full_covariances_are_learned_through_gaps():
    guess = motes.LinearModel(**PLANT | {"Q": np.eye(2), "R": np.diag([200, 0.015])})
    learned, rng = [], np.random.default_rng(1)
    for seed in range(12):
        y = motes.LinearModel(**PLANT).simulate(4000, seed=seed)[1]
        y[rng.random(y.shape) < 0.2] = NAN
        result = AdaptiveKalmanFilter(guess).run(y)
        learned.append([result.process_cov[-1], result.observation_cov[-1]])
        for cov in (result.process_cov, result.observation_cov, result.cov):
            np.testing.assert_array_equal(cov, cov.transpose(0, 2, 1))
            assert np.linalg.eigvalsh(cov).min() > 0
    assert_unbiased(learned, np.array([PLANT["Q"], PLANT["R"]]))


def test_uneven_steps_and_a_state_without_noise():
    def build(std):
        return models.local_trend(level_std=std, slope_std=0, initial_std=1)

    times, learned = np.random.default_rng(1).exponential(3, 2000).round().cumsum(), []
    for seed in range(12):
        adaptive = AdaptiveKalmanFilter(build(5))
        result = adaptive.run(build(0.5).simulate(2000, times=times, seed=seed)[1], times=times)
        assert not result.process_cov[:, 1].any()
        assert not result.process_cov[1:][np.diff(times) == 0].any()
        adaptive.predict(dt=4)
        learned.append([adaptive.process_cov[0, 0], adaptive.observation_cov[0, 0]])
    assert_unbiased(learned, np.array([4 * 0.25, 1]))


def test_a_nonlinear_model():
    def build(std):
        return motes.Model(
            motes.Normal(0, 1),
            lambda x, step: motes.Normal(x + 0.5 + 0.2 * np.sin(x), 0.05),
            lambda x, step: motes.Normal(x, std),
            angles=[0],
            observed_angles=[0],
        )

    runs = (
        AdaptiveKalmanFilter(build(2)).run(build(0.2).simulate(2000, seed=s)[1]) for s in range(12)
    )
    assert_unbiased([result.observation_cov[-1, 0, 0] for result in runs], np.array(0.04))


def test_means_are_exactly_those_of_the_larger_state():
    eye, zero = np.eye(2), np.zeros((2, 2))
    options = {"process_mean_std": [2, 0], "observation_mean_std": 3, **FIXED}
    adaptive = AdaptiveKalmanFilter(plant(), **options)
    larger = {
        "F": np.block([[PLANT["F"], eye, zero], [np.zeros((4, 2)), np.eye(4)]]),
        "H": np.hstack([PLANT["H"], zero, eye]),
        "Q": np.pad(PLANT["Q"], (0, 4)),
        "R": PLANT["R"],
        "x0": np.pad(PLANT["x0"], (0, 4)),
        "P0": np.pad(PLANT["P0"], (0, 4)) + np.diag([0, 0, 4, 0, 9, 9]),
        "pushes": np.pad(U @ CONTROL.T, ((0, 0), (0, 4))),
    }
    for verb in ("run", "smooth"):
        result = getattr(adaptive, verb)(Y, times=TIMES, inputs=U)
        mean, cov, log_likelihoods = joint_gaussian(Y, **larger, smooth=verb == "smooth")
        given = np.hstack([result.mean, result.process_mean, result.observation_mean])
        np.testing.assert_allclose(given, mean, atol=1e-11)
        np.testing.assert_allclose(result.cov, cov[:, :2, :2], atol=1e-11)
        np.testing.assert_allclose(result.log_likelihoods, log_likelihoods, atol=1e-11)


def test_a_drift_and_a_bias_are_learned_with_the_covariances():
    def build(drift, bias, std):
        return motes.Model(
            motes.Normal(0, 1),
            lambda x, step: motes.Normal(x + drift * step.dt, std * np.sqrt(step.dt)),
            lambda x, step: motes.Normal([x[0], x[0] + bias], std),
        )

    times, learned = 2.0 * np.arange(1500), []
    adaptive = AdaptiveKalmanFilter(
        build(0, 0, 10), process_mean_std=10, observation_mean_std=[0, 10]
    )
    for seed in range(12):
        adaptive.run(build(0.7, -2, 1).simulate(1500, times=times, seed=seed)[1], times=times)
        means = [*adaptive.process_mean, *adaptive.observation_mean]
        learned.append([*means, *adaptive.process_cov.flat, *adaptive.observation_cov.flat])
    assert_unbiased(learned, np.array([0.7, 0, -2, 2, 1, 0, 0, 1]))


def test_a_bias_that_cannot_be_told_from_the_level_stays_in_the_covariance():
    result = AdaptiveKalmanFilter(level(), observation_mean_std=10).run(
        level().simulate(500, seed=1)[1]
    )
    assert result.cov[-1, 0, 0] == pytest.approx(50, abs=1)


def test_a_short_memory_follows_change_and_nothing_breaks_it_for_good():
    x, y = level().simulate(3000, seed=1)
    wide = np.where((np.arange(3000) // 1000 == 1)[:, None], x + 10 * (y - x), y)
    learned = AdaptiveKalmanFilter(level(), memory=0.99).run(wide).observation_cov[999::1000, 0, 0]
    np.testing.assert_allclose(learned, [1, 100, 1], rtol=0.4)
    for start in (np.zeros((1500, 1)), np.r_[y[:1000], [[1e9]]]):
        result = AdaptiveKalmanFilter(level()).run(np.r_[start, y])
        assert result.observation_cov[-1, 0, 0] == pytest.approx(1, abs=0.15)


def test_smoothing_and_forecasts_use_what_was_learned():
    y, adaptive = level().simulate(300, seed=1)[1], AdaptiveKalmanFilter(level(1, 100))
    result = adaptive.smooth(y)
    fixed = unit_model(Q=adaptive.process_cov, R=adaptive.observation_cov, P0=100)
    expected = motes.KalmanFilter(fixed).smooth(y)
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-10)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-10)
    spread = adaptive.cov + 3 * adaptive.process_cov + adaptive.observation_cov
    np.testing.assert_allclose(adaptive.forecast(3).observation_cov[-1], spread)


@pytest.mark.parametrize("units", [1e-20, 1e20])
def test_units_do_not_matter(units):
    def run(scale):
        stds = {"velocity_std": scale, "observation_std": 10 * scale, "initial_std": 9 * scale}
        return AdaptiveKalmanFilter(models.constant_velocity(**stds)).run(y * scale)

    y = models.constant_velocity(initial_std=9).simulate(200, seed=1)[1]
    np.testing.assert_allclose(
        run(units).observation_cov / units**2, run(1).observation_cov, rtol=1e-5
    )


def test_every_way_through_a_series_gives_the_same(tmp_path):
    y = np.tile(Y, (10, 1))
    stepper, halves = (
        AdaptiveKalmanFilter(motes.LinearModel(**PLANT), observation_mean_std=1) for _ in "ab"
    )
    whole = pickle.loads(pickle.dumps(stepper)).run(y)
    for k in range(30):
        assert stepper.step(y[k]) == whole.log_likelihoods[k]
        if k:
            halves.predict()
        halves.update(y[k])
        np.testing.assert_array_equal(stepper.process_cov, whole.process_cov[k])
        np.testing.assert_allclose(halves.process_cov, whole.process_cov[k])
    stepper.save(tmp_path / "filter")
    rest = motes.load(tmp_path / "filter").run(y[30:], resume=True)
    np.testing.assert_array_equal(rest.observation_cov, whole.observation_cov[30:])
    np.testing.assert_array_equal(stepper.run(y).mean, whole.mean)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"memory": 2}, ValueError, "memory must be at most 1"),
        ({"structure": "diagonal"}, ValueError, "structure must be one of"),
        ({"process_mean_std": [1, 2]}, ValueError, r"process_mean_std has shape \(2,\)"),
        ({"learn_process_cov": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_settings_are_named(options, error, message):
    with pytest.raises(error, match=message):
        AdaptiveKalmanFilter(level(), **options)
