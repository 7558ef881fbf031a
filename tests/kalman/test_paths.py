"""The short cuts and the private entries give what the plain way gives."""

import copy

import numpy as np
import pytest

import motes
from kalman.gaussians import disguised, gappy, random_system
from motes.batch import native
from motes.filtering import driver_of
from motes.kalman import engine
from motes.kalman.rules import Unscented
from motes.kalman.step import GaussianStep
from motes.model import compiled
from motes.model.clock import Clock
from motes.model.rows import series_rows

NAN = np.nan
FIELDS = ("mean", "cov", "log_likelihoods", "innovations", "innovation_cov", "nis", "outliers")


def rows_of(model, y, inputs=None):
    return series_rows(model._layout, Clock(), y, None, inputs)[0]


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (4, 2), (7, 3)])
def test_a_settled_filter_gives_the_bits_of_one_that_has_just_been_loaded(n, m):
    matrices = random_system(n, m)
    matrices["F"] *= 0.5
    model = motes.LinearModel(**matrices | {"Q": lambda step: step.dt * matrices["Q"]})
    y, times = gappy(240, m, missing=0), np.cumsum(np.repeat([1.0, 2.0], [160, 80]))
    y[80, 0] = NAN
    whole, stepper = motes.KalmanFilter(model).run(y, times=times), motes.KalmanFilter(model)
    if n > 1:
        np.testing.assert_array_equal(whole.cov[78], whole.cov[79])
    for k in range(len(y)):
        if k % 25 == 0:
            stepper = copy.deepcopy(stepper)
        assert stepper.step(y[k], t=times[k]) == whole.log_likelihoods[k]
        np.testing.assert_array_equal(stepper.mean, whole.mean[k])
        np.testing.assert_array_equal(stepper.cov, whole.cov[k])
    # A gate that rejects nothing takes no short cut.
    for verb in ("run", "smooth"):
        quick, slow = (
            getattr(motes.KalmanFilter(model, gate=gate), verb)(y, times=times)
            for gate in (None, 1 - 1e-15)
        )
        for name in FIELDS:
            np.testing.assert_allclose(getattr(quick, name), getattr(slow, name), 1e-12, 1e-13)


def test_the_scalar_filter_hands_hard_rows_to_the_general_one():
    model = motes.LinearModel(F=1, H=1, Q=1, R=[1, 0, 1, 1], x0=0, P0=1)
    result = motes.KalmanFilter(model).run([2.0, 5.0, NAN, 1.0])
    np.testing.assert_allclose(result.mean[:, 0], [1, 5, 5, 7 / 3])
    np.testing.assert_allclose(result.cov[:, 0, 0], [0.5, 0, 1, 2 / 3])


def test_every_form_of_a_row_steps_alike():
    model = motes.LinearModel(**random_system(3, 2), B=np.ones((3, 1)))
    expected = motes.KalmanFilter(model).run([[0, 0], [1, NAN]], times=[0, 2], inputs=[0, 3])
    packed = np.array([(0, 1.0), (0, NAN)], dtype="i1,f8")["f1"]
    forms = [
        (np.array([1, NAN]), 2.0, np.array([3.0])),
        (np.array([NAN, 9, 1])[::-2], np.float64(2), 3.0),
        ((1.0, NAN), 2.0, [3.0]),
        ([1, None], 2, 3),
        (np.ma.masked_array([1.0, 7.0], [0, 1]), 2.0, 3.0),
        (np.array([1, NAN], ">f8"), 2.0, 3.0),
        (np.array([1, NAN], "f4"), 2.0, 3.0),
        (packed, 2.0, 3.0),
    ]
    stepper = motes.KalmanFilter(model)
    for y, t, u in forms:
        stepper.run([[0, 0]], times=[0], inputs=[0])
        stepper.step(y, t=t, u=u)
        np.testing.assert_array_equal(stepper.mean, expected.mean[1])
    for y, t, u, message in [
        ([1.0, 1.0], NAN, 3.0, "t is nan"),
        ([1.0, 1.0], 3.0, np.inf, "u is infinite"),
        ([1.0, 1.0], 3.0, [1.0, 2.0], "u has shape"),
        (np.ones((2, 1)), 3.0, 3.0, "y has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            stepper.step(y, t=t, u=u)


@pytest.mark.parametrize("work", [native._WORK, 20_000])
@pytest.mark.parametrize("threads", [1, 3])
def test_many_series_equal_each_alone(monkeypatch, work, threads):
    monkeypatch.setattr(native, "_WORK", work)
    model = motes.LinearModel(**random_system(3, 2), B=np.ones((3, 1)))
    lengths = [5, 0, 2000, 1, 7, 12, 3]
    series = [(gappy(length, 2, length), np.ones(length)) for length in lengths]
    series[4][1][2] = NAN
    rows = np.concatenate([rows_of(model, *pair) for pair in series])
    runner = motes.KalmanFilter(model)
    columns, errors = native.run_together(runner, rows, lengths, threads=threads)
    bare, _ = native.run_together(runner, rows, lengths, details=False, threads=threads)
    assert {index: error.row for index, error in errors.items()} == {4: 2}
    assert "step.u[0]" in errors[4].cause
    for index, ((y, inputs), end) in enumerate(zip(series, np.cumsum(lengths), strict=True)):
        if index not in errors:
            alone, part = runner.run(y, inputs=inputs), slice(end - len(y), end)
            for name in FIELDS:
                np.testing.assert_array_equal(columns[name][part], getattr(alone, name))
            for values in (
                bare["log_likelihoods"][part],
                driver_of(runner).log_likelihoods(rows[part]),
            ):
                np.testing.assert_array_equal(values, alone.log_likelihoods)


def test_smoothing_in_stretches(monkeypatch):
    smoother, y = motes.KalmanFilter(motes.LinearModel(**random_system(3, 2))), gappy(3000, 2)
    whole = smoother.smooth(y)
    monkeypatch.setattr(engine, "_WORK", 20_000)
    monkeypatch.setattr("motes.filtering.engine.SLICE_SECONDS", 0.0)
    np.testing.assert_array_equal(smoother.smooth(y).mean, whole.mean)


def test_the_stateless_step_with_noise_of_its_own():
    matrices = random_system(3, 2)
    F, H, x0, P0 = (matrices[name] for name in ("F", "H", "x0", "P0"))
    model = disguised(**matrices)
    step = GaussianStep(compiled(model), Unscented(), without_noise={"transition"})
    row, push, gusts = rows_of(model, [[1.0, 2.0]])[0], np.arange(3.0), np.ones((3, 5))
    mean, factor = step.start(row)
    moved = step.predict(mean, factor, row, (push, gusts))
    cov = F @ P0 @ F.T + gusts @ gusts.T
    np.testing.assert_allclose(moved.mean, F @ x0 + push)
    np.testing.assert_allclose(moved.factor @ moved.factor.T, cov)
    np.testing.assert_allclose(factor @ moved.slope.T, P0 @ F.T)
    seen = step.update(moved.mean, moved.factor, row, (np.ones(2), np.eye(2)))
    spread, innovation = H @ cov @ H.T + matrices["R"] + np.eye(2), [0, 1] - H @ moved.mean
    np.testing.assert_allclose(seen.innovation_cov, spread)
    np.testing.assert_allclose(seen.innovation, innovation)
    np.testing.assert_allclose(
        seen.mean, moved.mean + cov @ H.T @ np.linalg.solve(spread, innovation)
    )
    np.testing.assert_allclose(step.predict(mean, factor, row).mean, F @ x0)
    with pytest.raises(ValueError, match="do not fit 3 components"):
        step.predict(mean[:2], factor, row)


def test_a_step_without_a_valid_time_names_its_own_row():
    kalman = motes.KalmanFilter(motes.models.local_level())
    kalman.run([1, 2, 3])
    with pytest.raises(ValueError, match="t is nan at row 3"):
        kalman.step(4, t=np.nan)
