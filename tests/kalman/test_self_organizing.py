"""The self-organizing filter, against its recursions written out plainly and against the truth."""

import pickle
import signal
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import motes
from motes import SelfOrganizingFilter
from motes.filtering.progress import Progress
from motes.kalman.members import Member, stability_limit
from self_organizing import NOISE, SIGNALS, measure

NAN = np.nan
TALL = np.array([[1.0, 0], [0, 1], [1, 1]])


def noisy(truth, seed=1):
    return truth + NOISE * np.random.default_rng(seed).standard_normal(np.shape(truth))


def plain_member(member, z):
    """From its own past estimates or errors, with no polynomial state."""
    kind, order, kept = member
    signs = np.array([(-1) ** i * comb(order, i) for i in range(order + 1)])
    past, errors, padded = [z[0]] * order, [0.0] * order, np.r_[[z[0]] * order, z]
    for k in range(1, len(z)):
        if kind == "least squares":
            past.append(kept * (-signs[1:] @ past[: -order - 1 : -1]) + (1 - kept) * z[k])
        else:
            fed_back = (signs * kept ** np.arange(order + 1))[1:] @ errors[: -order - 1 : -1]
            errors.append(signs @ padded[k : k + order + 1][::-1] - fed_back)
            past.append(z[k] - kept**order * errors[-1])
    return past[order - 1 :], 1 - kept ** (1 if kind == "least squares" else order)


def plain_bank(members, z):
    estimates, leverage = map(np.array, zip(*(plain_member(m, z) for m in members), strict=True))
    orders = np.array([member.order for member in members])
    out, chosen, (n, E, V, nv) = [z[0]], [1], (0, 0, 0, 0)
    for k in range(1, len(z)):
        n, E = 0.99 * n + 1, 0.99 * E + (z[k] - estimates[:, k]) ** 2
        if k >= 4:
            V, nv = 0.99 * V + np.diff(z[k - 4 : k + 1], 4)[0] ** 2 / 70, 0.99 * nv + 1
        scores, order = E / n + 2 * V / max(nv, 1) * leverage, 1
        while (
            order < 4 and scores[orders == order + 1].min() < 0.99 * scores[orders == order].min()
        ):
            order += 1
        best = scores[orders == order].min()
        weights = np.exp(-0.5 * n * np.maximum(scores - best, 0) / best) * (orders <= order)
        out.append(weights @ estimates[:, k] / weights.sum())
        chosen.append(order)
    return out, chosen, weights / weights.sum()


@pytest.mark.parametrize("fading_memory", [False, True])
@pytest.mark.parametrize("name", ["slow sine", "very fast sine"])
def test_the_bank_equals_its_plain_recursions(name, fading_memory):
    z, bank = noisy(SIGNALS[name][:300]), SelfOrganizingFilter(fading_memory=fading_memory)
    result = bank.run(z)
    mean, order, weights = plain_bank(bank.members, z)
    np.testing.assert_allclose(result.mean[:, 0], mean, atol=1e-9)
    np.testing.assert_array_equal(result.order[:, 0], order)
    np.testing.assert_allclose(bank.weights[0], weights, atol=1e-8)
    assert len(bank.members) == (76 if fading_memory else 40)


@pytest.mark.parametrize("order", range(3, 9))
def test_the_stability_limit_is_sharp(order):
    for share, stable in ((0.999, True), (1.001, False)):
        kept = share * stability_limit(order)
        poles = np.roots([1, *(kept * (-1) ** i * comb(order, i) for i in range(1, order + 1))])
        assert (np.abs(poles).max() < 1) == stable
    assert Member("fading memory", 2, 0.5)._gains() == [0.75, 0.25, 0, 0]


LIMITS = dict(zip(SIGNALS, [0.20, 0.52, 0.90, 0.68, 1.00, 0.72, 0.80, 0.48, 0.72], strict=True))


@pytest.mark.parametrize("name", SIGNALS)
def test_nine_signals(name):
    assert measure(SIGNALS[name], fading_memory=False)["error"] < LIMITS[name]
    filtered, smoothed = measure(SIGNALS[name]), measure(SIGNALS[name], "smooth")
    assert smoothed["error"] < filtered["error"] < {**LIMITS, "ramp": 0.3}[name]
    assert min(filtered["coverage"], smoothed["coverage"]) > 0.92
    assert 0.935 < filtered["prediction coverage"] < 0.97


@pytest.mark.parametrize("name", ["slow sine", "fast sine", "ramp"])
def test_intervals_stay_honest_with_half_the_rows_missing(name):
    figures = measure(SIGNALS[name], missing=0.5)
    assert min(figures["coverage"], figures["prediction coverage"]) > 0.935
    assert figures["prediction coverage"] < 0.97


@pytest.mark.parametrize("name", ["slow sine", "very fast sine", "ramp"])
def test_a_long_gap_leaves_no_ringing(name):
    y = noisy(SIGNALS[name])
    y[1200:1300] = NAN
    result = SelfOrganizingFilter().run(y)
    assert (
        np.sqrt(np.mean(result.errors(SIGNALS[name])[1300:1500] ** 2)) < LIMITS[name] * NOISE * 1.1
    )
    assert result.std[1299] > result.std[1199]
    assert not result.log_likelihoods[1200:1300].any()


def test_a_gap_longer_than_is_walked_is_bridged_as_well():
    ramp = 0.05 * np.arange(201_000)
    y = ramp + NOISE * np.random.default_rng(1).normal(size=len(ramp))
    y[500:200_500] = NAN
    errors = SelfOrganizingFilter().run(y).errors(ramp)[200_500:]
    assert np.sqrt(np.mean(errors**2)) < LIMITS["ramp"] * NOISE * 1.1


def test_forecast_intervals_hold_a_wandering_trend():
    # 300 independent series: the standard error of a coverage is 1.3%.
    rng = np.random.default_rng(2)
    hits = []
    for _ in range(300):
        y = 0.01 * rng.normal(size=400).cumsum().cumsum() + 0.1 * rng.normal(size=400)
        bank = SelfOrganizingFilter()
        bank.run(y[:380])
        lower, upper = bank.forecast(20).observation_interval()
        hits.append((lower[:, 0] < y[380:]) & (y[380:] < upper[:, 0]))
    np.testing.assert_allclose(np.mean(hits, axis=0)[[0, 4, 19]], 0.95, atol=0.05)


@pytest.mark.parametrize("name", ["constant", "ramp"])
def test_a_clean_polynomial_is_reproduced(name):
    bank = SelfOrganizingFilter()
    result = bank.run(SIGNALS[name][:1990])
    np.testing.assert_allclose(result.mean[200:, 0], SIGNALS[name][200:1990], rtol=0, atol=1e-9)
    np.testing.assert_allclose(bank.forecast(10).mean[:, 0], SIGNALS[name][1990:], atol=1e-6)
    assert np.isfinite(result.log_likelihoods).all()


@pytest.mark.parametrize(("scale", "origin"), [(1000, 7), (1e-30, 0), (-1e30, 0)])
def test_units_and_origin_do_not_matter(scale, origin):
    y = noisy(SIGNALS["two sines"])
    y[::7] = NAN
    plain, moved = SelfOrganizingFilter().run(y), SelfOrganizingFilter().run(scale * y + origin)
    np.testing.assert_allclose((moved.mean[1:] - origin) / scale, plain.mean[1:], atol=1e-9)
    np.testing.assert_allclose(moved.std / abs(scale), plain.std, rtol=1e-8)


def test_three_sensors_of_two_states():
    truth = np.column_stack([SIGNALS["slow sine"], SIGNALS["two sines"]])
    y = noisy(truth @ TALL.T)
    result = SelfOrganizingFilter(H=TALL).run(y)
    assert np.sqrt(np.mean(result.errors(truth)[200:] ** 2)) < 0.054
    assert 1.4 < result.nees(truth)[200:].mean() < 2.4
    np.testing.assert_allclose(result.mean[0], np.linalg.pinv(TALL) @ y[0], atol=1e-12)
    units = np.array([1e9, 1e-9])
    np.testing.assert_allclose(
        SelfOrganizingFilter(H=TALL / units).run(y).mean[2:] / units, result.mean[2:], atol=1e-9
    )
    y[:, 1] = NAN
    alone = SelfOrganizingFilter(H=TALL).run(y)
    assert np.sqrt(np.mean(alone.errors(truth)[200:] ** 2)) < 0.08
    assert np.isfinite(alone.cov[2:]).all()
    y[:, 2] = NAN
    assert np.isinf(SelfOrganizingFilter(H=TALL).run(y).std[-1]).tolist() == [False, True]


def test_the_likelihood_is_that_of_the_predictions():
    shared = np.random.default_rng(3).normal(size=(400, 1))
    result = SelfOrganizingFilter(2, memory=0.9).run(noisy(np.zeros((400, 2))) + 0.2 * shared)
    spread = result.innovation_cov[-1]
    density = stats.multivariate_t(shape=spread, df=10).logpdf(result.innovations[-1])
    assert result.log_likelihoods[-1] == pytest.approx(density, abs=1e-9)
    assert spread[0, 1] > 0.3 * np.sqrt(spread[0, 0] * spread[1, 1])
    assert np.isinf(result.std[0]).all()
    assert result.log_likelihoods[:2].tolist() == [0, 0]


def gappy():
    y = noisy(np.outer(SIGNALS["two sines"][:80], [1, 2, 3]))
    y[np.random.default_rng(5).random(y.shape) < 0.2] = y[40] = NAN
    return y


@pytest.mark.parametrize("options", [{"n_observed": 3}, {"H": TALL}])
def test_every_way_through_a_series_gives_the_same(options, tmp_path):
    y, times = gappy(), 0.1 * np.arange(80)
    whole = SelfOrganizingFilter(**options).run(y, times=times)
    stepper, halves = SelfOrganizingFilter(**options), SelfOrganizingFilter(**options)
    for k in range(80):
        assert stepper.step(y[k], t=times[k]) == whole.log_likelihoods[k]
        if k:
            halves.predict(dt=0.1)
        halves.update(y[k])
        for online in (stepper, halves):
            np.testing.assert_array_equal(online.mean, whole.mean[k])
            np.testing.assert_array_equal(online.cov, whole.cov[k])
    stepper.run(y[:40], times=times[:40])
    forecast = stepper.forecast(3)
    np.testing.assert_allclose(forecast.times, times[40:43])
    np.testing.assert_array_equal(forecast.cov[0], whole.cov[40])
    np.testing.assert_array_equal(forecast.observation_cov[:2], whole.innovation_cov[40:42])
    np.testing.assert_array_equal(
        forecast.observation_mean[:2], whole.predicted_observations[40:42]
    )
    stepper.save(tmp_path / "bank")
    for twin in (motes.load(tmp_path / "bank"), pickle.loads(pickle.dumps(stepper)), stepper):
        rest = twin.run(y[40:], times=times[40:], resume=True)
        np.testing.assert_array_equal(rest.mean, whole.mean[40:])
        np.testing.assert_array_equal(rest.log_likelihoods, whole.log_likelihoods[40:])
    assert len(whole.to_frame()) == 80


def test_uneven_times_are_refused_and_nothing_is_lost():
    bank = SelfOrganizingFilter()
    days = pd.date_range("2024-01-01", periods=6)
    before = bank.run([1, 2, 4], times=days[:3]).mean[-1]
    for call in (
        lambda: bank.run([1, 2, 3], times=[0, 1, 3]),
        lambda: bank.run([1, 2], times=[0, 0]),
        lambda: bank.smooth([1, 2, 3], times=[0, 1, 3]),
        lambda: bank.run([1], times=days[4:5], resume=True),
        lambda: bank.step(1, t=days[4]),
        lambda: bank.forecast(1, times=days[4:5]),
        bank.predict,
    ):
        with pytest.raises(ValueError, match=r"equally spaced.*row \d.*KalmanFilter"):
            call()
    np.testing.assert_array_equal(bank.mean, before)
    np.testing.assert_array_equal(bank.forecast(3).times, days[3:])


def test_a_failure_names_its_row():
    bank = SelfOrganizingFilter(2)
    with pytest.raises(motes.FilterError, match=r"row 2: y is 1e200") as caught:
        bank.run([[1, 1], [2, NAN], [3, 1e200]])
    np.testing.assert_array_equal(bank.mean, caught.value.result.mean[1])
    bank.update([NAN, 2])
    with pytest.raises(motes.FilterError, match="column 0 of y was already observed"):
        bank.update([2, NAN])
    with pytest.raises(ValueError, match="y is infinite at row 1"):
        bank.run([[1, 1], [np.inf, 1]])
    assert len(bank.smooth(np.empty((0, 2)))) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"H": [1, 0]}, "rank 1.*2 states"),
        ({"H": np.ones((3, 2, 2))}, "one constant"),
        ({"H": TALL, "n_observed": 2}, "H has 3 rows"),
        ({"max_order": 5}, "max_order must be at most 4"),
        ({"memory": 1}, "memory must be below 1"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SelfOrganizingFilter(**options)


def test_ctrl_c_stops_a_run_that_can_be_resumed(monkeypatch):
    monkeypatch.setattr(Progress, "show", lambda *_: signal.raise_signal(signal.SIGINT))
    y, bank = noisy(np.zeros(1_000_000)), SelfOrganizingFilter()
    with pytest.raises(KeyboardInterrupt):
        bank.run(y)
    monkeypatch.undo()
    done = int(bank.forecast(1).times[0])
    assert 0 < done < len(y)
    np.testing.assert_array_equal(bank.mean, SelfOrganizingFilter().run(y[:done]).mean[-1])


def test_per_row_ignores_uneven_times(tmp_path):
    y = np.random.default_rng(1).normal(size=40).cumsum()
    days = np.busday_offset("2024-01-01", np.arange(43))
    plain, counting = motes.SelfOrganizingFilter(), motes.SelfOrganizingFilter(per_row=True)
    np.testing.assert_array_equal(counting.smooth(y, times=days[:40]).mean, plain.smooth(y).mean)
    counting.save(tmp_path / "saved")
    counting = motes.load(tmp_path / "saved")
    assert counting.step(1.0, t=days[40]) == plain.step(1.0)
    ahead = counting.forecast(2, times=days[41:])
    np.testing.assert_array_equal(ahead.observation_cov, plain.forecast(2).observation_cov)
    np.testing.assert_array_equal(ahead.times, days[41:])
