"""`compare` on data: honest forecasts, the criteria, ties and the combination."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import motes
from motes import models
from motes.fitting.filters import EVERY
from motes.selection import READY
from oracles import joint_gaussian

MODEL = motes.LinearModel(0.9, 1, 0.5, 1, 0, 2)
Y = MODEL.simulate(60, seed=1)[1][:, 0]
LONG = MODEL.simulate(400, seed=2)[1][:, 0]


def without_seconds(comparison):
    found = comparison.to_dict()
    for entry in [*found["ranking"], found["combination"]]:
        del entry["seconds"]
    return found


def test_the_figures_are_those_of_the_exact_forecasts():
    means, covs, log_likelihoods = joint_gaussian(Y, 0.9, 1, 0.5, 1, 0, 2)
    mean, std = 0.9 * means[29:-1, 0], np.sqrt(0.81 * covs[29:-1, 0, 0] + 1.5)
    y = Y[30:]
    z = (y - mean) / std

    def crps(y, mean, std):
        below = integrate.quad(lambda x: stats.norm.cdf(x, mean, std) ** 2, y - 15, y)[0]
        return below + integrate.quad(lambda x: stats.norm.sf(x, mean, std) ** 2, y, y + 15)[0]

    comparison = motes.compare(motes.KalmanFilter(MODEL), Y, holdout=0.5)
    entry = comparison.best
    assert (comparison.rows_fitted, comparison.rows_scored) == (30, 30)
    assert entry.predictions[0].rows.tolist() == list(range(30, 60))
    assert entry.predictions[0].crps[:3, 0] == pytest.approx(list(map(crps, y[:3], mean, std)))
    exact = {
        "forecast_rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "forecast_mae": np.mean(abs(y - mean)),
        "theil_u": np.linalg.norm(y - mean) / np.linalg.norm(np.diff(Y[29:])),
        "crps": entry.predictions[0].crps.mean(),
        "coverage": np.mean(abs(z) < 1.959964),
        "log_likelihood": log_likelihoods[30:].sum(),
        "nis": np.mean(z**2),
        "whiteness_p": acorr_ljungbox(z, [6])["lb_pvalue"].item(),
    }
    assert {name: getattr(entry, name) for name in exact} == pytest.approx(exact)
    assert entry.calibration_p == pytest.approx(stats.kstest(z, "norm").pvalue, abs=0.025)


@pytest.mark.parametrize("candidates", [MODEL, None], ids=["every filter", "ready models"])
def test_no_forecast_depends_on_its_own_row_or_a_later_one(candidates):
    changed = Y.copy()
    changed[50:] += 2.5
    first, second = motes.compare(candidates, Y), motes.compare(candidates, changed)
    assert len(first.ranking) >= 7
    for entry in [*first.ranking, first.combination]:
        other = second[entry.name]
        assert repr(entry.params) == repr(other.params)
        ours, theirs = entry.predictions[0], other.predictions[0]
        known = ours.rows <= 50
        np.testing.assert_allclose(ours.mean[known], theirs.mean[known], atol=1e-12)
        np.testing.assert_array_equal(ours.std[known], theirs.std[known])
        assert ours.log_likelihoods[~known].sum() != theirs.log_likelihoods[~known].sum()


@pytest.mark.parametrize("kind", ["cycle", "returns", "tracks"])
def test_held_out_rows_decide_no_form_scale_or_weight(kind):
    """They get a cycle, outliers and a thousand times the scale; nothing fitted may move."""
    generator, k = np.random.default_rng(3), np.arange(60)
    noise = generator.normal(size=(2, 60, 2))
    many = {
        "cycle": [9 * np.sin(2 * np.pi * k / 12) + noise[0, :, 0] + 40 * (k == 20)],
        "returns": [noise[0, :, 0]],
        "tracks": list(noise.cumsum(axis=1).cumsum(axis=1)),
    }[kind]
    wild = 1e3 * (np.sin(2 * np.pi * k / 5) + 30 * (k == 50)) * (k >= 42)
    changed = [(y.T + wild).T for y in many]
    first, second = (motes.compare(None, dict(enumerate(y))) for y in (many, changed))
    special = {"cycle": "seasonal", "returns": "stochastic_volatility"}
    assert first[special.get(kind, "coordinated_turn")] and first.skipped == second.skipped
    for entry in [*first.ranking, first.combination]:
        other = second[entry.name]
        assert repr(entry.params) == repr(other.params) and entry.score != other.score
        for key, ours in entry.predictions.items():
            assert ours.rows[0] == 42
            np.testing.assert_array_equal(ours.std[0], other.predictions[key].std[0])
            np.testing.assert_allclose(ours.mean[0], other.predictions[key].mean[0], atol=1e-9)


def test_columns_in_different_units_are_scored_and_reported_apart():
    y = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0) * [1e3, 1e-3]
    comparison = motes.compare(None, y)
    scores = [entry.score for entry in comparison.ranking]
    assert scores == pytest.approx(sorted(scores)) and str(comparison).split()[0] == "score"
    best, scales = comparison.best, np.abs(np.diff(y[:70], axis=0)).mean(axis=0)
    assert best.score == pytest.approx((best.predictions[0].crps / scales).mean())
    each = np.sqrt(np.mean((y[70:] - best.predictions[0].mean) ** 2, axis=0))
    assert best.column_rmse == pytest.approx(each)
    assert f"{each[0]:.4g} / {each[1]:.4g}" in comparison.reason


@pytest.mark.parametrize("step", ["MS", "ME", "QE", "YS"])
def test_monthly_dates_are_forecast_by_the_calendar(step):
    dates = pd.date_range("1960-01-01", periods=len(Y) + 14, freq=step)
    comparison = motes.compare("local_level", Y, times=dates[: len(Y)])
    np.testing.assert_array_equal(comparison.forecast(14).times, dates[len(Y) :])


def test_the_nile_gets_its_textbook_model():
    flow = sm.datasets.nile.load_pandas().data["volume"]
    assert motes.compare(None, flow).recommendation == "local_level"


def test_a_candidate_is_fitted_on_the_early_rows_alone():
    options = {"start": {"level_std": 1.0}, "bounds": {"level_std": (0, None)}}
    comparison = motes.compare(motes.Candidate(models.local_level, **options), Y)
    assert (
        comparison["local_level"].params == motes.fit(models.local_level, Y[:42], **options).params
    )


def test_every_filter_forecasts_a_linear_model_as_the_kalman_filter_does():
    comparison = motes.compare(MODEL, LONG[:200])
    assert len(comparison.ranking) + len(comparison.skipped) == len(EVERY)
    assert comparison.recommendation == "KalmanFilter"
    assert "cannot be told apart" in comparison.reason
    exact = comparison["KalmanFilter"]
    for entry in comparison.ranking:
        ours, theirs = entry.predictions[0], exact.predictions[0]
        # A mean of 1,000 draws has a standard error of 0.03 of the forecast's own spread.
        assert np.sqrt(np.mean(((ours.mean - theirs.mean) / theirs.std) ** 2)) < 0.1, entry.name
        assert np.abs(ours.pit - theirs.pit).mean() < 0.03, entry.name
        assert entry.crps == pytest.approx(exact.crps, rel=0.03), entry.name


def test_filters_that_cannot_serve_or_that_fail_leave_the_rest():
    model = models.stochastic_volatility(noise_std=0.5, persistence=0.95)
    comparison = motes.compare(model, model.simulate(400, seed=3)[1], criterion="log_likelihood")
    assert "linear" in comparison.skipped["KalmanFilter"]
    gaussian = ["Kalman" in entry.name for entry in comparison.ranking]
    assert gaussian == sorted(gaussian) and not comparison["UnscentedKalmanFilter"].tied
    assert isinstance(comparison.best.filter, motes.ParticleFilter | motes.PointMassFilter)

    narrow = motes.Model(
        motes.Normal(0, 1), lambda x, step: x, lambda x, step: motes.Uniform(x - 0.1, x + 0.1)
    )
    candidates = {
        "impossible": narrow,
        "broken": motes.Candidate(lambda a: {}["key"], start={"a": 1.0}),
        "wide": models.constant_velocity(),
        "sound": MODEL,
    }
    comparison = motes.compare(candidates, Y)
    assert [entry.name for entry in comparison.ranking] == ["sound"]
    assert comparison.skipped["impossible"].startswith("it failed at row")
    assert comparison.skipped["broken"] == "KeyError: 'key'"
    assert "(T, 2) is needed" in comparison.skipped["wide"]
    with pytest.raises(ValueError, match="no candidate could run:\n  model: it failed at row"):
        motes.compare([narrow], Y)


def test_wrong_models_lose_and_their_faults_are_named():
    candidates = {
        "overconfident": motes.LinearModel(0.9, 1, 0.05, 0.1, 0, 2),
        "sluggish": motes.LinearModel(0.9, 1, 1e-4, LONG.var(), 0, 2),
        "true": MODEL,
    }
    comparison = motes.compare(candidates, LONG, holdout=0.8)
    assert [entry.name for entry in comparison.ranking if entry.tied] == ["true"]
    assert "too large to be chance" in comparison.reason and not comparison.best.notes
    assert comparison["overconfident"].nis == pytest.approx(10 * comparison.best.nis, rel=0.01)
    assert "95% intervals held" in comparison["overconfident"].notes[0]
    assert "correlated" in comparison["sluggish"].notes[-1]


def test_the_combination_beats_members_that_err_in_opposite_ways():
    def biased(shift):
        return motes.Model(
            motes.Normal(0, 1),
            lambda x, step: motes.Normal(0 * x, 0.1),
            lambda x, step: motes.Normal(x + shift, 1),
        )

    y = np.random.default_rng(4).normal(size=1000)
    comparison = motes.compare({"high": biased(3), "low": biased(-1)}, y)
    # A weight has a standard error of 1 / (4 sqrt(300)).
    assert comparison.combination.params == pytest.approx({"high": 0.25, "low": 0.75}, abs=0.05)
    assert comparison.combination.forecast_rmse < 0.8 * comparison.ranking[0].forecast_rmse
    weights = comparison.combination.params
    ahead = comparison.forecast(3, "combination")
    assert ahead.observation_mean == pytest.approx(3 * weights["high"] - weights["low"])
    assert ahead.observation_std == pytest.approx(np.sqrt(1.01))


def test_counts_are_calibrated_and_angles_are_wrapped():
    counts = motes.Model(
        motes.Normal(0, 0.3),
        lambda x, step: motes.Normal(0.9 * x, 0.15),
        lambda x, step: motes.Poisson(np.exp(x)),
    )
    entry = motes.compare([counts], counts.simulate(400, seed=5)[1], holdout=0.8).best
    assert entry.calibration_p > 0.01 and entry.coverage == pytest.approx(0.95, abs=0.04)

    compass = motes.Model(
        motes.Normal(np.pi, 0.05),
        lambda x, step: motes.Normal(x, 0.01),
        lambda x, step: motes.Normal(x, 0.1),
        angles=[0],
        observed_angles=[0],
    )
    filters = [motes.ExtendedKalmanFilter(compass), motes.ParticleFilter(compass)]
    comparison = motes.compare(filters, compass.simulate(150, seed=6)[1])
    for entry in [*comparison.ranking, comparison.combination]:
        assert entry.forecast_rmse < 0.14 and 0.5 < entry.theil_u < 1 and entry.crps < 0.08
    assert comparison.data.outliers == 0


def test_a_batch_model_is_ranked_by_likelihood_alone():
    batch = motes.BatchModel(
        lambda count, step: step.rng.normal(0, 2**0.5, (count, 1)),
        lambda x, step: step.rng.normal(0.9 * x, 0.5**0.5),
        lambda x, y, step: -0.5 * ((y[0] - x[:, 0]) ** 2 + np.log(2 * np.pi)),
        n_states=1,
        n_observed=1,
    )
    candidates = {"batch": batch, "traced": MODEL}
    assert "log_likelihood" in motes.compare(candidates, Y).skipped["batch"]
    comparison = motes.compare(candidates, Y, criterion="log_likelihood")
    assert comparison["batch"].forecast_rmse is None
    assert comparison["batch"].log_likelihood == pytest.approx(
        comparison["traced"].log_likelihood, abs=0.6
    )
    json.dumps(comparison.to_dict(), allow_nan=False)


@pytest.mark.parametrize(("unit", "origin", "step"), [(1e-8, 0, 1), (1e6, 1e11, 31_557_600)])
def test_units_do_not_matter(unit, origin, step):
    y = models.seasonal(period=7, level_std=0.2, initial_std=3).simulate(150, seed=7)[1]
    plain = motes.compare(None, y)
    scaled = motes.compare(None, unit * y + origin, times=1e9 + step * np.arange(150))
    assert scaled.recommendation == plain.recommendation == "seasonal"
    assert scaled.best.params["period"] == pytest.approx(7 * step, rel=0.01)
    for entry in plain.ranking:
        assert scaled[entry.name].crps / unit == pytest.approx(entry.crps, rel=2e-3), entry.name


def test_each_column_counts_whatever_its_units():
    y = np.column_stack([LONG[:200], LONG[200:]])
    names = ["local_level", "constant_velocity", "autoregressive"]
    plain, scaled = motes.compare(names, y), motes.compare(names, y * [1e6, 1e-6])
    assert not plain.skipped
    for ours, theirs in zip(plain.ranking, scaled.ranking, strict=True):
        assert (ours.name, ours.p_value) == (theirs.name, pytest.approx(theirs.p_value, rel=0.02))
        alone = motes.compare(ours.name, y[:, 1]).best.predictions[0]
        np.testing.assert_allclose(ours.predictions[0].mean[:, 1:], alone.mean, atol=1e-8)


def test_the_criteria_on_the_data():
    y = np.column_stack([LONG[:100], np.full(100, 7.0)])
    y[20:23, 0], y[90, 0], y[40, 0] = np.nan, np.nan, 30
    y[60:, 0] += 30
    times = np.arange(100.0)
    times[50:] += 4
    times[70] = times[69]
    comparison = motes.compare(None, y, times=times)
    data = comparison.data
    assert (data.rows, data.missing, data.longest_gap, data.outliers) == (100, 4, 3, 1)
    assert (data.uneven, data.longest_step, data.repeated_times) == (True, 5, 1)
    assert data.constant_columns == (1,) and len(data.notes) == 5 and "row 40" in data.notes[1]
    assert comparison["self_organizing"].forecast_rmse > 0
    errors = comparison.best.predictions[0].errors[:, 0]
    assert comparison.best.forecast_rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)))
    assert motes.compare(MODEL, Y).data.notes == ()


def test_a_column_without_a_scale_does_not_decide_the_ranking():
    late = np.column_stack([Y, np.where(np.arange(60) < 50, 0, 1000 * Y)])
    comparison = motes.compare("local_level", late)
    assert comparison.best.crps == pytest.approx(motes.compare("local_level", Y).best.crps)
    assert "Column 1 (counting from 0) does not change until" in comparison.data.notes[-1]
    with pytest.raises(ValueError, match="column 1 has no value"):
        motes.compare("local_level", np.column_stack([Y, Y * np.nan]))
    assert motes.compare("local_level", [Y, Y + 1, Y - 1]).series == [0, 1, 2]


def test_outliers_bring_in_a_candidate_that_resists_them():
    y = models.local_level(level_std=0.5, initial_std=1).simulate(500, seed=8)[1]
    assert "no outliers" in motes.compare(None, y).skipped["outlier_resistant"]
    # At even intervals they would be a cycle, which can be forecast.
    y[np.arange(10, 490, 24) + np.random.default_rng(0).integers(0, 20, 20)] += 40
    comparison = motes.compare(None, y)
    assert comparison.recommendation == "outlier_resistant" and comparison.data.outliers == 20
    assert comparison.best.params["observation_std"] < 2


@pytest.mark.parametrize("varying", [False, True])
def test_heavy_tailed_forecasts_are_the_filters_own(varying):
    noise = np.array([[1.0, 0.3], [0.3, 2.0]])
    R = (lambda step: noise * (1 + step.dt)) if varying else noise
    model = motes.LinearModel(0.9, [[1], [2]], 0.5, R, 0, 2)
    times = np.arange(40.0) ** 1.5
    y = model.simulate(40, times=times, seed=3)[1]
    y[[8, 31], 0], y[33, 1], y[35] = 30, np.nan, np.nan
    heavy = motes.KalmanFilter(model, df=5)
    found = motes.compare(heavy, y, times=times).best.predictions[0]
    for row, mean, std in zip(found.rows, found.mean, found.std, strict=True):
        heavy.run(y[:row], times=times[:row])
        ahead, blank = heavy.forecast(1, times=times[[row]]), 0 * y[row]
        np.testing.assert_allclose(mean, ahead.observation_mean[0] + blank, rtol=1e-12)
        np.testing.assert_allclose(std, ahead.observation_std[0] + blank, rtol=1e-12)


def test_narrow_intervals_are_named_even_on_few_rows():
    y = np.resize([0.1, -2.5, 0.6, -0.3, 2.4, -0.8, 0.9], 46)
    entry = motes.compare([motes.LinearModel(0, 1, 0, 1, 0, 0)], y).best
    assert entry.calibration_p > 0.05 and stats.binom.cdf(10, 14, 0.95) < 0.01
    assert entry.notes[0] == "Its 95% intervals held 71% of the values; they are too narrow."


def test_a_wild_value_does_not_hide_a_cycle():
    y = 5 * np.sin(2 * np.pi * np.arange(200) / 24) + np.random.default_rng(2).normal(0, 0.5, 200)
    y[30] = 45
    best = motes.compare(None, y).best
    assert best.name == "outlier_resistant" and best.forecast_rmse < 0.65
    assert best.params["period"] == pytest.approx(24, rel=0.01)


def test_a_filter_that_discards_rows_has_no_likelihood():
    y, gated = Y.copy(), partial(motes.KalmanFilter, gate=0.99)
    y[55] = 50
    assert motes.compare(gated(MODEL), y).best.log_likelihood is None
    assert (
        "KalmanFilter"
        in motes.compare([gated(MODEL), MODEL], y, criterion="log_likelihood").skipped
    )
    with pytest.raises(ValueError, match="discard"):
        motes.fit(models.local_level, y, start={"level_std": 1}, filter=gated)


def test_several_series_with_dates():
    lengths = {"a": 60, "b": 3, "c": 40}
    y = {key: 1000 * n + LONG[n : 2 * n] for key, n in lengths.items()}
    times = {key: np.datetime64("2024-03-01") + np.arange(n) for key, n in lengths.items()}
    comparison = motes.compare(None, y, times=times)
    assert comparison.series == ["a", "b", "c"] and comparison.rows_scored == 18 + 0 + 12
    assert comparison.best.forecast_rmse < 2
    ahead = comparison.forecast(2, series="c")
    assert ahead.times[-1] == np.datetime64("2024-04-11")
    assert ahead.observation_mean == pytest.approx(40_000, abs=6)
    for entry in comparison.ranking:
        mean, std = comparison.signal(entry.name, series="c", smooth=True)
        assert mean.shape == std.shape == (40, 1)
    level = comparison.estimates("local_level", series="c")
    np.testing.assert_allclose(
        comparison.signal("local_level", series="c"), (level.mean, level.std)
    )


def test_results_do_not_depend_on_where_they_ran():
    candidates, heard = [*READY, motes.ParticleFilter(MODEL)], []
    here = motes.compare(candidates, Y, progress=heard.append)
    with ThreadPoolExecutor(3) as executor:
        there = motes.compare(candidates, Y, executor=executor)
    assert without_seconds(here) == without_seconds(there)
    assert without_seconds(pickle.loads(pickle.dumps(here))) == without_seconds(here)
    assert heard == [*READY, "ParticleFilter"]
    other = motes.compare(candidates[-1], Y, seed=1)
    assert other.best.crps != here["ParticleFilter"].crps
    assert list(here.to_frame().index) == [entry.name for entry in here.ranking]
    assert here.recommendation in str(here)


@pytest.mark.parametrize(
    "y", [np.arange(40.0), np.resize([1.0, -1.0], 40), np.arange(40.0) ** 2, Y[:12].round()]
)
def test_data_without_noise_or_length_still_give_an_answer(y):
    comparison = motes.compare(None, y)
    json.dumps(comparison.to_dict(), allow_nan=False)
    assert len(y) < 40 or comparison.best.forecast_rmse < 1e-3


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"y": Y[:8]}, ValueError, "too few rows"),
        ({"y": np.ones(50)}, ValueError, "never changes"),
        ({"y": np.full(50, np.nan)}, ValueError, "0 observed rows"),
        ({"y": [1.0, np.inf]}, ValueError, "infinite at row 1"),
        ({"y": None}, TypeError, "a Model to simulate is needed"),
        ({"candidates": Y, "y": None}, TypeError, r"compare\(None, y\)"),
        ({"candidates": []}, ValueError, "candidates is empty"),
        ({"candidates": models.local_level}, TypeError, "wrap it in a Candidate"),
        ({"candidates": "arima"}, ValueError, "no ready model 'arima'"),
        ({"holdout": 1}, ValueError, "holdout must be below 1"),
        ({"criterion": "aic"}, ValueError, "criterion must be one of"),
        ({"trials": 5}, TypeError, "cannot go with y"),
        ({"times": np.arange(60)[::-1]}, ValueError, "must not decrease"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        motes.compare(**{"candidates": None, "y": Y} | change)


def test_a_candidate_has_its_angles_wrapped_as_its_model_has():
    def compass(noise=0.1):
        return motes.Model(
            motes.Normal(np.pi, 0.1),
            lambda x, step: motes.Normal(x, 0.02),
            lambda x, step: motes.Normal(x, noise),
            angles=[0],
            observed_angles=[0],
        )

    y = motes.wrap_angle(compass().simulate(100, seed=1)[1][:, 0])
    assert (np.abs(np.diff(y[69:])) > np.pi).any()
    candidate = motes.Candidate(compass, start={"noise": 0.1}, filter=motes.ExtendedKalmanFilter)
    entry = motes.compare(candidate, y).best
    naive = np.sqrt(np.mean(np.diff(np.unwrap(y[69:])) ** 2))
    assert entry.theil_u == pytest.approx(entry.forecast_rmse / naive)


@pytest.mark.parametrize("candidates", [None, MODEL], ids=["ready models", "a model"])
def test_inputs_that_nothing_reads_are_refused(candidates):
    with pytest.raises(ValueError, match="no candidate reads any"):
        motes.compare(candidates, Y, inputs=Y)


def test_no_candidate_is_timed_on_an_import():
    script = """
import sys, time, motes
def clock(seen=[]):
    seen.append({name for name in sys.modules if name.startswith("scipy")})
    assert seen[-1] == seen[0]
    return 0.0
y = motes.models.seasonal(period=12, level_std=0.3, initial_std=3).simulate(300, seed=1)[1]
motes.selection.trial.time = type("time", (), {"perf_counter": clock})
assert len(motes.compare(["local_level", "seasonal"], y).ranking) == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_modes_give_a_signal_only_if_they_observe_alike():
    def compared(H, R):
        other = motes.LinearModel(0.9, H, 0.5, R, 0, 2)
        return motes.compare(motes.SwitchingKalmanFilter([MODEL, other], 0.1), Y)

    noisier = compared(1, 9)
    np.testing.assert_allclose(noisier.signal()[0], noisier.estimates().mean)
    with pytest.raises(ValueError, match="observe differently"):
        compared(3, 1).signal()


def test_a_report_shows_columns_with_different_numbers_of_coefficients(tmp_path):
    paths = [
        models.autoregressive(coefficients=c, observation_std=0.01) for c in ([0.8], [1.2, -0.7])
    ]
    y = np.hstack([model.simulate(300, seed=i)[1] for i, model in enumerate(paths)])
    comparison = motes.compare("autoregressive", y)
    (a,), (b, c) = comparison.best.params["coefficients"]
    comparison.report(tmp_path / "page.html")
    assert f"[{a:.4g}], [{b:.4g}, {c:.4g}]" in (tmp_path / "page.html").read_text("utf-8")
