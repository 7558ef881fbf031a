"""Rows that are given no time, and times that differ by round-off."""

import copy

import numpy as np
import pandas as pd
import pytest

import motes
from conformance.subjects import assert_identical, each_subject

WALK = motes.models.local_level(level_std=1 / np.sqrt(86400), initial_std=1)
#: Ends on a Monday, so the last gap is not the typical one.
WORKING_DAYS = pd.bdate_range("2024-01-02", "2024-01-15")
Y = np.sin(np.arange(len(WORKING_DAYS)))
NEXT_DAYS = pd.date_range("2024-01-16", periods=3)


@each_subject
def test_after_datetimes_a_forecast_keeps_their_spacing(subject):
    daily = subject(WALK)
    daily.run(Y[-4:], times=WORKING_DAYS[-4:])
    found, expected = daily.forecast(3), daily.forecast(3, times=NEXT_DAYS)
    np.testing.assert_array_equal(found.times, NEXT_DAYS)
    np.testing.assert_array_equal(found.cov, expected.cov)
    subject.check(found.mean, found.cov, [daily.mean] * 3, daily.cov + np.arange(1, 4))


@pytest.mark.parametrize("way", ["step", "resume", "smooth", "load"])
def test_the_spacing_does_not_depend_on_how_the_rows_came(way, tmp_path):
    # The smoother of this model takes every sub-step for a row.
    decay = motes.sde(lambda x, step: -1e-6 * x, 0.01, method="euler", max_step=20_000)
    subject = motes.KalmanFilter(motes.Model([0.0], decay, lambda x, step: motes.Normal(x, 1)))
    if way == "smooth":
        subject.smooth(Y, times=WORKING_DAYS)
    for y, t in zip(Y, WORKING_DAYS, strict=True) if way != "smooth" else ():
        for _ in range(2):
            subject.run([y], times=[t], resume=True) if way == "resume" else subject.step(y, t=t)
        if way == "load":
            subject.save(tmp_path / "saved")
            subject = motes.load(tmp_path / "saved")
    np.testing.assert_array_equal(subject.forecast(3).times, NEXT_DAYS)


def test_rows_of_data_follow_the_same_spacing():
    timed = motes.KalmanFilter(WALK)
    timed.run(Y, times=WORKING_DAYS)
    resumed, stepped = copy.copy(timed), copy.copy(timed)
    expected = timed.run(Y[:3], times=NEXT_DAYS, resume=True)
    assert_identical(resumed.run(Y[:3], resume=True), expected)
    assert [stepped.step(y) for y in Y[:3]] == expected.log_likelihoods.tolist()


def test_the_spacing_is_the_recent_one_and_a_new_run_forgets_it():
    subject = motes.KalmanFilter(WALK)
    times = np.datetime64("2024-01-01T00") + np.cumsum([24] * 200 + [1] * 20)
    subject.run(np.zeros(220), times=times)
    assert subject.forecast(1).times[0] == times[-1] + 1
    subject.run(Y[:3], times=[0, 50, 100])
    assert subject.forecast(2).times.tolist() == [101, 102]


def test_one_datetime_has_no_spacing():
    subject = motes.KalmanFilter(WALK)
    subject.run(Y[:2], times=WORKING_DAYS[[0, 0]])
    with pytest.warns(motes.MotesWarning, match="one second apart; give their times"):
        subject.forecast(3)


@pytest.mark.parametrize(
    ("start", "dt", "count", "end"),
    [
        (0.0, 0.1, 3, 0.3),
        (0.0, 0.1, 8, 0.8),
        (-0.3, 0.1, 3, 0.0),
        (0.0, 0.1, 1000, 100.0),
        (0.0, 0.01, 1000, 10.0),
        (1.7e9, 0.2, 500, 1.7e9 + 100),
    ],
)
def test_a_sum_of_predicts_is_the_time_that_it_stands_for(start, dt, count, end, tmp_path):
    # The state is the last step's length.
    timer = motes.Model(
        [0.0, 0.0], lambda x, step: x * 0 + step.dt, lambda x, step: motes.Normal(0, 1)
    )
    subject = motes.KalmanFilter(timer)
    for _ in range(7):
        subject.step(0.0, t=start)
    for _ in range(count):
        subject.predict(dt=dt)
    subject.update(0.0)
    subject.save(tmp_path / "saved")
    loaded = motes.load(tmp_path / "saved")
    with pytest.raises(ValueError, match="t must not decrease"):
        subject.step(0.0, t=end - 1e-12 * max(abs(start), abs(end)))
    subject.step(0.0, t=end)
    assert subject.mean[0] == 0
    assert loaded.run([0.0], times=[end], resume=True).mean[0, 0] == 0
    with pytest.raises(ValueError, match="t must not decrease"):
        subject.step(0.0, t=end - 10 * np.spacing(end))


def test_given_times_may_differ_in_their_last_place():
    subject, times = motes.KalmanFilter(WALK), [0.0, 3 * 0.1, 0.3]
    result = subject.run(Y[:3], times=times)
    assert_identical(result, motes.KalmanFilter(WALK).run(Y[:3], times=[0.0, 3 * 0.1, 3 * 0.1]))
    stepped = motes.KalmanFilter(WALK)
    scores = [stepped.step(y, t=t) for y, t in zip(Y, times, strict=False)]
    assert scores == result.log_likelihoods.tolist()
    with pytest.raises(ValueError, match="times must not decrease"):
        subject.run(Y[:2], times=[1.7e9, 1.7e9 - 1e-5])


def test_round_off_never_swallows_a_real_step():
    timer = motes.Model([0.0], lambda x, step: x + step.dt, lambda x, step: motes.Normal(0, 1))
    subject = motes.KalmanFilter(timer)
    subject.step(0.0, t=1.7e9)
    for _ in range(10_000):
        subject.predict(dt=2.0**-10)
    subject.step(0.0, t=1.7e9 + 10_001 * 2.0**-10)
    assert subject.mean[0] == 10_001 * 2.0**-10
    with pytest.raises(ValueError, match="row 2 is 1 before"):
        subject.run([0.0] * 3, times=1.7e15 + np.array([0, 3, 2]))
