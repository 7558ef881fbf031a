"""Data in every form, hard models, and errors."""

import numpy as np
import pandas as pd
import pytest

import motes
from conformance.subjects import (
    CONTROL,
    NAN,
    PLANT,
    U,
    Y,
    assert_identical,
    each_subject,
    plant,
    unit_model,
)
from oracles import joint_gaussian

pytestmark = each_subject


def test_every_form_of_data_gives_the_same(subject):
    whole = np.array([[1, 0], [2, -1], [0, 1]])
    gappy = np.where([[0, 0], [0, 1], [0, 0]], NAN, whole)
    masked = np.ma.masked_array(whole, mask=np.isnan(gappy))
    forms = [
        (
            whole,
            [whole.astype(np.int8), whole.astype(">f4"), np.asfortranarray(whole), whole.tolist()],
        ),
        (gappy, [masked, list(masked), pd.DataFrame(gappy), pd.DataFrame(gappy).astype("Int64")]),
        (gappy, [np.repeat(gappy, 2, axis=1)[:, ::2], [[1, 0], [2, None], [0, 1]]]),
    ]
    same = subject(plant())
    for plain, others in forms:
        expected = same.run(plain.astype(float), inputs=U[:3])
        for y in others:
            assert_identical(same.run(y, inputs=pd.Series(U[:3, 0])), expected)
    assert np.isnan(gappy).sum() == 1


def test_part_of_a_row_missing(subject):
    eye = np.eye(2)
    result = subject(motes.LinearModel(eye, eye, eye, [[2, 1], [1, 4]], [0, 0], eye)).run(
        [[NAN, 1]]
    )
    subject.check(result.mean, result.cov, [0, 0.2], np.diag([1, 0.8]))
    subject.check_likelihood(result.log_likelihood, -0.5 * np.log(10 * np.pi) - 0.1)


def test_a_missing_row_has_no_likelihood(subject):
    assert subject(plant()).run(Y, inputs=U).log_likelihoods[3] == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": Y[:, 0]}, ValueError, r"y has shape \(6,\); \(T, 2\)"),
        ({"y": Y.T}, ValueError, r"y has shape \(2, 6\)"),
        ({"y": np.where(Y == 1.1, np.inf, Y)}, ValueError, "y is infinite at row 2"),
        ({"y": Y + 1j}, TypeError, "y must hold real numbers"),
        ({"y": [["a", "b"]] * 6}, TypeError, "y must hold real numbers"),
        ({"y": [[1, 2], [3]]}, ValueError, "y must be a rectangular"),
        ({"inputs": None}, ValueError, "inputs is needed"),
        ({"inputs": U[:1]}, ValueError, r"inputs has shape \(1, 1\); \(6,\)"),
        ({"inputs": np.hstack([U, U])}, ValueError, r"inputs has shape \(6, 2\)"),
        ({"times": np.arange(5)}, ValueError, r"times has shape \(5,\); \(6,\)"),
    ],
)
def test_bad_data_is_refused_and_changes_nothing(subject, arguments, error, message):
    careful = subject(plant())
    before = careful.run(Y[:2], inputs=U[:2]).mean[-1]
    with pytest.raises(error, match=message):
        careful.run(**{"y": Y, "inputs": U} | arguments)
    np.testing.assert_array_equal(careful.mean, before)


def test_a_bad_row_is_refused_online(subject):
    online = subject(plant())
    online.step(Y[0], u=U[0])
    with pytest.raises(ValueError, match=r"y has shape \(\); \(2,\)"):
        online.step(1.0, u=U[1])
    with pytest.raises(ValueError, match="y is infinite at row 1"):
        online.step(np.array([np.inf, 0.0]), u=U[1])
    with pytest.raises(ValueError, match="u is needed"):
        online.predict()
    with pytest.raises(ValueError, match="u is needed"):
        online.step(Y[1])
    with pytest.raises(ValueError, match=r"y has shape \(3,\)"):
        online.update(np.zeros(3))
    online.step(Y[1], u=U[1])
    np.testing.assert_array_equal(online.mean, subject(plant()).run(Y[:2], inputs=U[:2]).mean[-1])


def test_a_failure_names_its_row_and_loses_nothing(subject):
    expected = subject(plant()).run(Y, inputs=U)
    failing = subject(plant())
    with pytest.raises(motes.FilterError, match=r"row 2: .*step\.u\[0\].*NaN") as caught:
        failing.run(Y, inputs=np.where(U == -1, NAN, U))
    assert caught.value.row == 2
    np.testing.assert_array_equal(caught.value.result.mean, expected.mean[:2])
    np.testing.assert_array_equal(failing.mean, expected.mean[1])
    with pytest.raises(motes.FilterError, match="row 2"):
        failing.step(Y[2], u=[NAN])
    rest = failing.run(Y[2:], inputs=U[2:], resume=True)
    np.testing.assert_array_equal(rest.mean, expected.mean[2:])


def test_a_parameter_that_turns_invalid_is_named(subject):
    model = motes.Model(
        motes.Normal(0, 1),
        lambda x, step: motes.Normal(x, 1.5 - step.k),
        lambda x, step: motes.Normal(x, 1),
    )
    with pytest.raises(motes.FilterError, match=r"row 2: .*transition.*std must not be negative"):
        subject(model).run([0.0, 0.0, 0.0])


def test_singular_noise(subject):
    subject.needs("singular noise")
    matrices = {"F": np.eye(2), "H": [[1, 1]], "Q": np.diag([1.0, 0]), "R": 2, "x0": [0, 3]}
    for P0 in (np.diag([1.0, 0]), np.ones((2, 2))):
        result = subject(motes.LinearModel(**matrices, P0=P0)).run([3.5, 2.0, 4.0])
        mean, cov, _ = joint_gaussian([3.5, 2.0, 4.0], **matrices, P0=P0)
        subject.check(result.mean, result.cov, mean, cov)


def test_an_exact_measurement(subject):
    model = motes.LinearModel(np.eye(2), [1, 0], np.zeros((2, 2)), 0, [0, 0], np.eye(2))
    if "exact measurements" in subject.lacks:
        with pytest.raises(ValueError, match=r"no density.*KalmanFilter"):
            subject(model)
        return
    exact = subject(model)
    exact.update(3.0)
    exact.predict()
    subject.check(exact.mean, exact.cov, [3, 0], np.diag([0, 1]))


@pytest.mark.parametrize(("units", "origin"), [((1e-9, 1e-9), 0), ((1e12, 1e-7), 0), ((1, 1), 1e5)])
def test_units_and_origin_do_not_matter(subject, units, origin):
    scale, inverse, shift = (
        np.diag(units),
        np.diag(np.reciprocal(units, dtype=float)),
        np.full(2, origin),
    )
    F, H = (scale @ PLANT[name] @ inverse for name in "FH")
    Q, R, P0 = (scale @ PLANT[name] @ scale for name in ("Q", "R", "P0"))
    B = np.column_stack([scale @ CONTROL, shift - F @ shift])
    model = motes.LinearModel(F, H, Q, R, scale @ PLANT["x0"] + shift, P0, B)
    result = subject(model).run(Y * units + H @ shift, inputs=np.column_stack([U, np.ones(6)]))
    mean, cov, log_likelihoods = joint_gaussian(Y, **PLANT, pushes=U @ CONTROL.T)
    subject.check((result.mean - shift) @ inverse, inverse @ result.cov @ inverse, mean, cov)
    subject.check_likelihood(result.log_likelihoods + ~np.isnan(Y) @ np.log(units), log_likelihoods)


def test_angles_are_wrapped(subject):
    degree = np.pi / 180
    model = motes.Model(
        motes.Normal(179 * degree, 2 * degree),
        lambda x, step: motes.Normal(x + 3 * degree, degree),
        lambda x, step: motes.Normal(x, 2 * degree),
        angles=[0],
        observed_angles=[0],
    )
    y = np.array([181.0, 182.0, 187.0])
    for verb in ["run"] + ["smooth"] * ("smoothing" not in subject.lacks):
        result = getattr(subject(model), verb)((y - 360) * degree)
        mean, cov, _ = joint_gaussian(y, 1, 1, 1, 4, 179, 4, [[3]] * 3, smooth=verb == "smooth")
        assert (np.abs(result.mean) <= np.pi).all()
        subject.check(result.mean % (2 * np.pi) / degree, result.cov / degree**2, mean, cov)


def test_a_nonlinear_model_is_served_or_refused_with_advice(subject):
    model = motes.Model(
        motes.Normal(1, 0.01),
        lambda x, step: motes.Normal(np.sin(x), 0.01),
        lambda x, step: motes.Normal(x, 1),
    )
    if "nonlinear" in subject.lacks:
        with pytest.raises(ValueError, match=r"linear.*UnscentedKalmanFilter"):
            subject(model)
    else:
        assert subject(model).run([NAN, NAN]).mean[1, 0] == pytest.approx(np.sin(1), abs=5e-4)


def test_a_result_explains_itself(subject):
    result = subject(motes.LinearModel(**PLANT, names=["level", "rate"])).run(Y)
    assert (result.mean.shape, result.cov.shape, result.log_likelihoods.shape) == (
        (6, 2),
        (6, 2, 2),
        (6,),
    )
    np.testing.assert_array_equal(result.cov, result.cov.transpose(0, 2, 1))
    frame = result.to_frame()
    np.testing.assert_array_equal(frame["rate"], result.mean[:, 1])
    np.testing.assert_array_equal(frame["level_std"], np.sqrt(result.cov[:, 0, 0]))
    assert "6 rows" in repr(result)
    assert len(repr(result)) < 200


def test_what_is_handed_out_is_not_the_filters_own(subject):
    guarded = subject(unit_model())
    result = guarded.run([1.0])
    before = float(guarded.mean[0])
    for array in (result.mean, guarded.mean):
        array += 1
    assert guarded.mean[0] == before


def test_something_else_is_not_taken_for_a_model(subject):
    with pytest.raises(TypeError, match="model must be"):
        subject("local level")


def test_the_likelihood_alone_is_that_of_a_run_and_moves_nothing(subject):
    tracker, plain = subject(plant()), subject(plant())
    whole = plain.run(Y, inputs=U).log_likelihood
    assert tracker.log_likelihood(Y, inputs=U) == whole
    tracker.run(Y[:2], inputs=U[:2])
    assert tracker.log_likelihood(Y, inputs=U) == whole
    rest = tracker.run(Y[2:], inputs=U[2:], resume=True)
    np.testing.assert_array_equal(rest.mean, plain.run(Y, inputs=U).mean[2:])
