"""A prior that is too wide for the arithmetic does not pass in silence."""

import functools

import numpy as np
import pytest

import motes

Y = np.array([np.nan, 1.0, 3, 2, 5, 4, 7, 6, 9])
DAYS = np.datetime64("2020-01-01") + np.arange(len(Y))
each_family = pytest.mark.parametrize(
    "build",
    [
        motes.KalmanFilter,
        motes.RobustKalmanFilter,
        lambda model: motes.SwitchingKalmanFilter([model, model], 0.1),
        lambda model: motes.AdaptiveKalmanFilter(
            model, learn_process_cov=False, learn_observation_cov=False
        ),
    ],
)


def parabola(**prior):
    return motes.models.constant_acceleration(dimensions=1, acceleration_std=0, **prior)


@each_family
def test_the_default_prior_on_daily_datetimes_is_warned_of(build):
    with pytest.warns(motes.MotesWarning, match="prior is too wide.*initial_std"):
        build(parabola()).smooth(Y, times=DAYS)


@each_family
@pytest.mark.parametrize("way", ["step", "halves", "resume", "load"])
def test_so_it_is_once_when_the_rows_come_one_by_one(build, way, tmp_path):
    subject = build(parabola())

    def take(subject, k):
        if way == "halves":
            if k:
                subject.predict(dt=86400.0)
            subject.update(Y[k])
        elif way == "resume":
            subject.run(Y[[k]], times=DAYS[[k]], resume=True)
        else:
            subject.step(Y[k], t=86400.0 * k)
        if way == "load":
            subject.save(tmp_path / "saved")
            return motes.load(tmp_path / "saved")
        return subject

    with pytest.warns(motes.MotesWarning, match="prior is too wide.*at row 4") as caught:
        functools.reduce(take, range(len(Y)), subject)
    assert len(caught) == 1


@each_family
def test_either_mend_gives_least_squares(build):
    rows = np.arange(len(Y))
    expected = np.polyval(np.polyfit(rows[1:], Y[1:], 2), rows)
    in_days = build(parabola()).smooth(Y)
    narrowed = build(parabola(initial_std=[1e6, 10, 1e-4])).smooth(Y, times=DAYS)
    np.testing.assert_allclose([in_days.mean[:, 0], narrowed.mean[:, 0]], [expected] * 2, atol=1e-7)


def test_many_series_are_warned_of_once():
    seconds = np.arange(len(Y), dtype=float)
    with pytest.warns(motes.MotesWarning, match="prior is too wide") as caught:
        times = [seconds, 86400 * seconds, 86400 * seconds]
        motes.run_many(motes.KalmanFilter(parabola()), [Y] * 3, times=times)
    assert len(caught) == 1


@pytest.mark.parametrize("stepping", [False, True])
def test_a_continuous_measurement_is_warned_of(stepping):
    def filtered(dt):
        subject = motes.KalmanBucyFilter(
            motes.ContinuousModel(
                motes.Normal([0, 0, 0], 1e6), lambda x, step: [*x[1:], 0], 0, lambda x, step: x[0]
            )
        )
        for k, y in enumerate(Y) if stepping else ():
            subject.step(y, t=dt * k)
        return stepping or subject.run(Y, times=dt * np.arange(len(Y)))

    filtered(1.0)
    with pytest.warns(motes.MotesWarning, match="prior is too wide"):
        filtered(86400.0)
