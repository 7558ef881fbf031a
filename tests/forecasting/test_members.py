"""The native search and recursion, against the Kalman filter and the joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest

import motes
from motes.forecasting.members import DAMPING, Form, Scale, Waves, fit_member, origin_of_each
from motes.forecasting.model import structural

GENERATOR = np.random.default_rng(1)
TIMES = np.cumsum(GENERATOR.choice([0, 0.4, 1, 1, 1, 3], 60)) - 1.0
TIMES[30:] += 1
INPUTS = GENERATOR.normal(size=(60, 1))
Y = 0.3 * TIMES + 3 * np.sin(TIMES) + INPUTS[:, 0] + GENERATOR.normal(size=60).cumsum()
Y += GENERATOR.normal(size=60) + 20 * (np.arange(60) >= 30)
Y[[7, 8, 45]] = np.nan
FORM = Form(TIMES - TIMES[0], INPUTS, (Waves(2 * np.pi, (1, 2)),), shifts=(30,))
PLAIN = Scale(0.0, 1.0)


def filtered(member, y=Y):
    model = structural(**member.params(FORM, FORM.positions))
    return motes.KalmanFilter(model).run(y, times=FORM.positions, inputs=INPUTS)


@pytest.fixture(scope="module", params=[0.0, DAMPING])
def member(request):
    return fit_member(Y, FORM, PLAIN, request.param)


def test_the_search_sees_what_the_kalman_filter_does(member):
    result, (errors, variances) = filtered(member), member.innovations
    counted = ~np.isnan(errors)
    assert np.flatnonzero(~counted).tolist() == [0, 7, 8, 30, 45]
    np.testing.assert_allclose(errors[counted], result.innovations[counted, 0], atol=1e-6)
    expected = result.innovation_cov[counted, 0, 0]
    np.testing.assert_allclose(member.variance * variances[counted], expected, rtol=1e-6)
    assert result.nis[counted].mean() == pytest.approx(1)


def test_the_search_ends_at_the_most_probable_variances(member):
    from scipy.optimize import minimize

    (centre, loadings), counted = FORM.prior, ~np.isnan(member.innovations.sizes)

    def cost(point):
        trial = replace(member, settings=centre + loadings @ point)
        mean, variance, _ = trial.predict_by_recursion(FORM, Y, 0, 1)
        scale = np.mean(((Y - mean) ** 2 / variance)[counted])
        return (np.log(scale * variance[counted]).sum() + point @ point) / 2

    best = minimize(cost, np.zeros(loadings.shape[1]), method="L-BFGS-B", options={"eps": 1e-4})
    assert cost(np.array(member.point)) == pytest.approx(best.fun, abs=0.05)
    assert cost(np.zeros(loadings.shape[1])) > best.fun + 1


@pytest.mark.parametrize("horizon", [1, 5])
def test_both_routes_give_the_same_forecasts(member, horizon):
    ours = member.predict_by_recursion(FORM, Y, 35, horizon)
    for part, other in zip(ours, member.predict_by_filter(FORM, Y, 35, horizon), strict=True):
        np.testing.assert_allclose(part, other, rtol=1e-5, atol=1e-5)
    blind = filtered(member, np.where(np.arange(60) > 59 - horizon, np.nan, Y))
    assert ours[0][-1] == pytest.approx(blind.predicted_observations[-1, 0])


def test_shared_origins_never_look_ahead_or_past_the_horizon():
    origins, rows = origin_of_each(100, 1100, 50), np.arange(100, 1100)
    assert len(np.unique(origins)) < 200 and (np.diff(origins) >= 0).all()
    assert origins.min() == 100 and (origins <= rows).all() and (rows - origins).max() == 49


@pytest.mark.parametrize("kind", ["outliers", "shifts"])
def test_a_break_is_sized_as_by_generalised_least_squares(member, kind):
    rows, base = np.arange(60), filtered(member)
    signature = filtered(member, 0 * Y + (rows == 20 if kind == "outliers" else rows >= 20))
    own, weights = signature.innovations[:, 0], 1 / base.innovation_cov[:, 0, 0]
    precision = np.nansum(weights * own**2)
    sizes, variances = getattr(member, kind)
    size = np.nansum(weights * own * base.innovations[:, 0]) / precision
    assert (sizes[20], member.variance * variances[20]) == pytest.approx(
        (size, 1 / precision), 1e-4
    )
