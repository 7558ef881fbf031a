"""The time rule, and the verbs that follow it."""

import datetime

import numpy as np
import pandas as pd
import pytest

import motes
from conformance.subjects import (
    CONTROL,
    NAN,
    PLANT,
    TIMES,
    U,
    Y,
    assert_identical,
    each_subject,
    plant,
    timed_plant,
    unit_model,
)
from oracles import joint_gaussian

pytestmark = each_subject


def timed_answer(y, times, **options):
    steps = np.diff(times, prepend=times[0])
    pushes = U @ CONTROL.T * np.cos(times + 2 * np.arange(len(times)))[:, None]
    matrices = PLANT | {"Q": PLANT["Q"] * (0.5 + steps)[:, None, None]}
    return joint_gaussian(y, **matrices, pushes=pushes, **options)


def test_the_prior_applies_at_row_0(subject):
    first = subject(unit_model()).run([1.0])
    subject.check(first.mean, first.cov, 1 / 2, 1 / 2)
    second = subject(unit_model()).run([NAN, 1.0])
    subject.check(second.mean, second.cov, [0, 2 / 3], [1, 2 / 3])


def test_a_new_filter_holds_the_prior(subject):
    new = subject(plant())
    subject.check(new.mean, new.cov, PLANT["x0"], PLANT["P0"])
    assert_identical(new.run(Y, inputs=U, resume=True), subject(plant()).run(Y, inputs=U))


def test_a_row_belongs_to_the_step_that_ends_there(subject):
    result = subject(timed_plant()).run(Y, times=TIMES, inputs=U)
    mean, cov, log_likelihoods = timed_answer(Y, TIMES)
    subject.check(result.mean, result.cov, mean, cov)
    subject.check_likelihood(result.log_likelihoods, log_likelihoods)
    assert result.log_likelihood == result.log_likelihoods.sum()
    np.testing.assert_array_equal(result.times, TIMES)


def test_without_times_a_row_lasts_1(subject):
    implied = subject(timed_plant()).run(Y, inputs=U)
    assert_identical(implied, subject(timed_plant()).run(Y, times=np.arange(6), inputs=U))


def test_a_stacked_matrix_belongs_to_its_row(subject):
    result = subject(unit_model(F=[999, 2])).run([1.0, 4.0])
    subject.check(result.mean, result.cov, [1 / 2, 13 / 4], [1 / 2, 3 / 4])
    subject.check_likelihood(result.log_likelihood, -1.5 * np.log(2) - np.log(2 * np.pi) - 11 / 8)
    with pytest.raises(ValueError, match="F is a stack of 2 rows"):
        subject(unit_model(F=[999, 2])).run([1.0, 4.0, 2.0])


def test_smoothing(subject):
    subject.needs("smoothing")
    result = subject(unit_model(F=[999, 2])).smooth([1.0, 4.0])
    subject.check(result.mean, result.cov, [5 / 4, 13 / 4], [1 / 4, 3 / 4])
    smoother = subject(timed_plant())
    result = smoother.smooth(Y, times=TIMES, inputs=U)
    mean, cov, log_likelihoods = timed_answer(Y, TIMES, smooth=True)
    subject.check(result.mean, result.cov, mean, cov)
    subject.check_likelihood(result.log_likelihoods, log_likelihoods)
    subject.check(smoother.mean, smoother.cov, mean[-1], cov[-1])


@pytest.mark.parametrize("taken", [0, 3])
def test_forecasts(subject, taken):
    subject.needs("forecasts")
    asked, twin = subject(timed_plant()), subject(timed_plant())
    for each in (asked, twin):
        each.run(Y[:taken], times=TIMES[:taken], inputs=U[:taken])
    forecast = asked.forecast(6 - taken, times=TIMES[taken:], inputs=U[taken:])
    mean, cov, _ = timed_answer(np.where(np.arange(6)[:, None] < taken, Y, NAN), TIMES)
    H, R = PLANT["H"], PLANT["R"]
    subject.check(forecast.mean, forecast.cov, mean[taken:], cov[taken:])
    seen, spread = mean[taken:] @ H.T, H @ cov[taken:] @ H.T + R
    subject.check(forecast.observation_mean, forecast.observation_cov, seen, spread)
    std = np.sqrt(np.diagonal(spread, axis1=1, axis2=2))
    upper = forecast.observation_interval(0.9)[1]
    np.testing.assert_allclose((upper - seen) / std, 1.6448536269514722, atol=3 * subject.tolerance)
    rest = {"times": TIMES[taken:], "inputs": U[taken:], "resume": True}
    assert_identical(asked.run(Y[taken:], **rest), twin.run(Y[taken:], **rest))


@pytest.mark.parametrize("times", [None, TIMES])
def test_stepping_equals_running_bit_for_bit(subject, times):
    runner, stepper = subject(timed_plant()), subject(timed_plant())
    result = runner.run(Y, times=times, inputs=U)
    for k, (y, u) in enumerate(zip(Y, U, strict=True)):
        log_likelihood = stepper.step(y, t=None if times is None else times[k], u=u)
        assert log_likelihood == result.log_likelihoods[k]
        np.testing.assert_array_equal(stepper.mean, result.mean[k])
        np.testing.assert_array_equal(stepper.cov, result.cov[k])
    np.testing.assert_array_equal(runner.mean, result.mean[-1])


def test_a_step_is_a_predict_and_an_update(subject):
    halves = subject(timed_plant())
    mean, cov, log_likelihoods = timed_answer(Y, TIMES - TIMES[0])
    for k, dt in enumerate(np.diff(TIMES, prepend=NAN)):
        if k:
            halves.predict(dt=dt, u=U[k])
        subject.check_likelihood(halves.update(Y[k]), log_likelihoods[k])
        subject.check(halves.mean, halves.cov, mean[k], cov[k])


def test_a_run_starts_over_unless_it_resumes(subject):
    reused = subject(timed_plant())
    whole = reused.run(Y, times=TIMES, inputs=U)
    reused.run(Y[:2], times=TIMES[:2], inputs=U[:2])
    rest = reused.run(Y[2:], times=TIMES[2:], inputs=U[2:], resume=True)
    np.testing.assert_array_equal(rest.mean, whole.mean[2:])
    np.testing.assert_array_equal(rest.log_likelihoods, whole.log_likelihoods[2:])


@pytest.mark.parametrize("values", [(1.0, 2.0), (2.0, 1.0)])
def test_two_updates_without_a_predict(subject, values):
    twice = subject(unit_model())
    for value in values:
        twice.update(value)
    subject.check(twice.mean, twice.cov, 1, 1 / 3)


def test_uneven_steps_add_up(subject):
    subject.needs("singular noise")
    model = motes.LinearModel(
        F=lambda step: [[1, step.dt], [0, 1]],
        H=[1, 0],
        Q=lambda step: [[step.dt**3 / 3, step.dt**2 / 2], [step.dt**2 / 2, step.dt]],
        R=1,
        x0=[0, 0],
        P0=np.zeros((2, 2)),
    )
    moving = subject(model)
    for dt in (0.3, 0.0, 0.7):
        moving.predict(dt=dt)
    subject.check(moving.mean, moving.cov, [0, 0], [[1 / 3, 1 / 2], [1 / 2, 1]])


def test_datetimes_count_in_seconds(subject):
    seconds = TIMES - TIMES[0]
    expected = subject(timed_plant()).run(Y, times=seconds, inputs=U)
    # Clocks in this zone go forward between the first two rows.
    start = pd.Timestamp("2024-03-31 01:59:59.75", tz="Europe/Berlin")
    zoned = start + pd.to_timedelta(seconds, unit="s")
    plain = zoned.tz_convert("UTC").tz_localize(None).to_numpy()
    for times in (zoned, pd.Series(zoned), list(zoned.to_pydatetime()), plain):
        result = subject(timed_plant()).run(Y, times=times, inputs=U)
        assert_identical(result, expected)
        np.testing.assert_array_equal(result.times, plain)
    stepper = subject(timed_plant())
    for y, t, u in zip(Y, zoned, U, strict=True):
        stepper.step(y, t=t, u=u)
    np.testing.assert_array_equal(stepper.mean, expected.mean[-1])
    stepper.predict(dt=datetime.timedelta(seconds=2), u=U[0])
    with pytest.raises(TypeError, match="earlier rows' times were datetimes"):
        stepper.step(Y[0], t=99.0, u=U[0])


def test_time_does_not_run_backward(subject):
    strict = subject(unit_model())
    with pytest.raises(ValueError, match=r"times must not decrease.*row 2"):
        strict.run([1, 2, 3], times=[0, 2, 1])
    with pytest.raises(ValueError, match="times is nan at row 1"):
        strict.run([1, 2, 3], times=[0, NAN, 1])
    strict.step(1.0, t=5.0)
    with pytest.raises(ValueError, match="t must not decrease"):
        strict.step(1.0, t=4.0)
    with pytest.raises(ValueError, match="times must not decrease"):
        strict.run([1.0], times=[4.0], resume=True)
    with pytest.raises(ValueError, match="dt must be at least 0"):
        strict.predict(dt=-1)
