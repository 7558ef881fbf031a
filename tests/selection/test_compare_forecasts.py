"""`compare` as a forecaster: the horizon, the yardsticks, the safe choice and unlike series."""

import pickle

import numpy as np
import pytest

import motes
from motes import models
from oracles import joint_gaussian

NOISE, K = np.random.default_rng(0).normal(size=(6, 400)), np.arange(400)
FEW = ["local_level", "constant_acceleration", "seasonal", "average"]


def test_a_horizon_gives_the_exact_forecasts_from_that_far_back():
    model = motes.LinearModel(0.9, 1, 0.5, 1, 0, 2)
    y = model.simulate(40, seed=1)[1][:, 0]
    means, covs, _ = joint_gaussian(y, 0.9, 1, 0.5, 1, 0, 2)
    filters = [motes.KalmanFilter(model), motes.ParticleFilter(model)]
    comparison = motes.compare(filters, y, holdout=0.5, horizon=3)
    rows = np.arange(20, 40)
    last = np.maximum(rows - 3, 19)
    kept = 0.9 ** (rows - last)
    exact = comparison["KalmanFilter"].predictions[0]
    np.testing.assert_allclose(exact.mean[:, 0], kept * means[last, 0])
    variance = kept**2 * covs[last, 0, 0] + 0.5 * (1 - kept**2) / 0.19 + 1
    np.testing.assert_allclose(exact.std[:, 0] ** 2, variance)
    np.testing.assert_allclose(
        comparison["ParticleFilter"].predictions[0].mean, exact.mean, atol=0.25
    )
    np.testing.assert_allclose(comparison["naive"].predictions[0].mean[:, 0], y[last])
    assert (
        comparison["naive"].theil_u == pytest.approx(1) and comparison.best.log_likelihood is None
    )


@pytest.mark.parametrize(("horizon", "lag"), [(1, 7), (7, 7), (9, 14)])
def test_the_seasonal_yardstick_repeats_the_last_known_cycle(horizon, lag):
    y = 10.0 * (K[:100] % 7) + NOISE[0, :100]
    comparison = motes.compare("average", y, horizon=horizon)
    entry = comparison["seasonal_naive"]
    np.testing.assert_allclose(entry.predictions[0].mean[-10:, 0], y[-10 - lag : -lag])
    assert comparison.best.forecast_rmse < entry.forecast_rmse and "seasonal_naive" in str(
        comparison
    )


def test_the_average_is_scored_by_its_own_distribution():
    from scipy import stats

    part = motes.compare("average", NOISE[1, :400]).best.predictions[0]
    z = part.errors / part.std
    crps = part.std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(part.crps, crps, rtol=0.01)
    np.testing.assert_allclose(part.pit, stats.norm.cdf(z), atol=0.003)
    np.testing.assert_allclose(
        part.log_likelihoods, stats.norm.logpdf(z[:, 0]) - np.log(part.std[:, 0]), atol=0.15
    )


def test_few_rows_get_the_safe_choice_which_is_motes_forecast():
    y = 1000 * np.exp(0.012 * K[:14] ** 2) + 10 * NOISE[0, :14]
    comparison = motes.compare(FEW, y)
    assert comparison.ranking[0].name == "constant_acceleration"
    assert comparison.recommendation == "average" and "safe choice" in comparison.reason
    np.testing.assert_allclose(comparison.forecast(6).interval(), motes.forecast(y, 6).interval())
    assert len(comparison.best.filter.run(y)) == len(motes.fit("average", y).filter.run(y)) == 14


def test_forecasts_come_from_a_fit_to_all_rows():
    y = NOISE[2, :100] * np.where(K[:100] < 70, 1, 5)
    options = {"start": {"observation_std": 1.0}, "bounds": {"observation_std": (0, None)}}
    mine = motes.Candidate(lambda **given: models.local_level(level_std=0, **given), **options)
    comparison = motes.compare({"ready": "local_level", "mine": mine}, y)
    for own in (comparison, pickle.loads(pickle.dumps(comparison))):
        for name in ("ready", "mine"):
            assert own[name].params["observation_std"] < 1.3
            assert own.forecast(1, name).observation_std == pytest.approx(y.std(), rel=0.1)


def test_unlike_series_keep_their_own_noise_and_cycle():
    y = {i: 5 * np.sin(2 * np.pi * K[:60] / 12) + NOISE[i, :60] for i in range(2)}
    y |= {"flat": np.full(61, 3.0), "small": 10 + NOISE[2, :60], "large": 1e4 + 1e3 * NOISE[3, :60]}
    comparison = motes.compare(FEW, y)
    for name in ("seasonal", "average"):
        ahead = comparison.forecast(3, name, series=0).observation_mean[:, 0]
        assert ahead == pytest.approx(5 * np.sin(2 * np.pi * K[60:63] / 12), abs=1.3)
        ends = comparison.forecast(1, name, series="small").observation_interval()
        assert ends[0] < 10 < ends[1] and np.ptp(ends) == pytest.approx(4, abs=1.5)


def test_counts_are_not_forecast_below_zero():
    comparison = motes.compare(FEW, np.where(NOISE[0, :200] > 0.84, 3.0, 0.0))
    for entry in [*comparison.ranking, comparison.combination]:
        assert comparison.forecast(3, entry.name).observation_interval()[0].min() == 0


@pytest.mark.parametrize("row", [50, 100])
def test_a_shift_is_named_and_does_not_widen_the_intervals(row):
    y, days = 2 * NOISE[4, :120] + 30 * (K[:120] >= row), np.datetime64("2024-01-01") + K[:120]
    comparison = motes.compare(FEW, y, times=days)
    assert f"at {days[row]}" in " ".join(str(comparison).split())
    assert comparison.forecast(1).observation_std[0, 0] < 2.7
    assert not ("chance" in comparison.reason and "no better" in comparison.reason)


def test_a_cycle_that_later_rows_blur_still_fits():
    y = np.where(K[:40] < 28, 5 * np.sin(np.pi * K[:40] / 2), 40 * NOISE[0, :40]) + NOISE[1, :40]
    assert motes.compare("seasonal", y).best.params["period"] == pytest.approx(4, rel=0.01)
    assert motes.fit("seasonal", y).params["period"] == pytest.approx(4, rel=0.01)


def test_a_long_log_is_compared_on_its_last_rows_and_says_so():
    y = np.random.default_rng(1).normal(size=30_000).cumsum()
    comparison = motes.compare(["local_level", "average"], y, max_rows=300)
    assert comparison.best.predictions[0].rows[[0, -1]].tolist() == [29_910, 29_999]
    assert "last 300 observed rows" in comparison.data.notes[-1]
    assert len(comparison.estimates()) == 30_000
    for entry in comparison.ranking:
        ahead = comparison.forecast(1, entry.name)
        assert (ahead.times[0], ahead.observation_mean[0, 0]) == pytest.approx(
            (30_000, y[-1]), abs=1
        )
