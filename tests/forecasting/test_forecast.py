"""`forecast`, on series whose future is known."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import motes

NOISE = np.random.default_rng(0).normal(size=(6, 1200))
K = np.arange(1200)
DAYS = np.datetime64("2021-01-01") + K


def ends(ahead, level=0.95):
    return [end[:, 0] for end in ahead.observation_interval(level)]


def rmse(ahead, truth):
    return np.sqrt(np.mean((ahead.observation_mean[:, 0] - truth) ** 2))


def periods(ahead, column=0):
    return [cycle.period for cycle in ahead.findings[column].cycles]


@pytest.mark.parametrize("dated", [True, False])
def test_a_week_and_a_year_are_both_found(dated):
    week = np.array([0, 10, 15, 20, 45, 30, 5])
    truth = 200 + 50 * np.sin(2 * np.pi * K / 365.25) + week[K % 7]
    ahead = motes.forecast(
        (truth + 10 * NOISE[0])[:1100], 100, times=DAYS[:1100] if dated else None
    )
    assert periods(ahead) == pytest.approx([7, 365.25], rel=0.02)
    assert rmse(ahead, truth[1100:]) < 4
    assert ahead.observation_std[0, 0] == pytest.approx(10, rel=0.15)
    shape = ahead.findings[0].cycles[0].shape
    assert np.corrcoef(shape, week[K[1100:1107] % 7])[0, 1] > 0.99


def test_a_week_of_hours_beats_the_week_before():
    hours = K[: 168 * 5]
    truth = 50 + 20 * np.sin(2 * np.pi * hours / 24) * np.where(hours % 168 < 120, 1, 0.3)
    y = truth + 3 * NOISE[1, : len(hours)]
    ahead = motes.forecast(y[:-168], 168, times=np.datetime64("2024-01-01T00") + hours[:-168])
    assert [cycle.name for cycle in ahead.findings[0].cycles] == ["day", "week"]
    assert rmse(ahead, y[-168:]) < 0.9 * np.sqrt(np.mean((y[-168:] - y[-336:-168]) ** 2))


def test_intervals_hold_their_share_and_walks_get_no_cycles():
    paths = np.random.default_rng(3).normal(size=(46, 60)).cumsum(axis=0)
    ahead = motes.forecast(paths[:40], 6, threads=1)
    for level, error in ((0.95, 0.05), (0.5, 0.13)):
        low, high = ahead.observation_interval(level)
        assert ((low < paths[40:]) & (paths[40:] < high)).mean() == pytest.approx(level, abs=error)
    assert sum(bool(it.cycles or it.outliers or it.shifts) for it in ahead.findings) <= 7


def test_each_series_has_its_own_scale_and_cycle():
    wave = 5 * np.sin(2 * np.pi * K[:60] / 12) + NOISE[2, :60]
    y = {"small": 10 + NOISE[0, :80], "large": 1e4 + 1e3 * NOISE[1, :80], "wave": wave}
    found = motes.forecast(y | {"flat": np.full(61, 3.0)}, 2)
    for key, unit in (("small", 1), ("large", 1e3)):
        low, high = np.array(ends(found[key]))[:, 0] / unit
        assert low < 9 and high > 11 and high - low == pytest.approx(3.92, rel=0.2)
    assert [periods(found[key]) for key in y] == [[], [], [12]]
    assert np.all(np.array(ends(found["flat"])) == 3) and "never change" in found["flat"].notes[0]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    y = 20 + NOISE[3, :50].cumsum()
    plain, scaled = motes.forecast(y, 4), motes.forecast(unit * y, 4)
    np.testing.assert_allclose(np.array(ends(scaled)) / unit, ends(plain), rtol=1e-3)


def test_a_shift_is_named_and_an_outlier_left_out():
    y = 100 + 2 * NOISE[4, :120] + 30 * (K[:120] >= 70)
    y[[20, 90]] = 60, np.nan
    ahead = motes.forecast(y, 3, times=DAYS[:120])
    (shift,), (outlier,) = ahead.findings[0].shifts, ahead.findings[0].outliers
    assert (shift.row, outlier.row, shift.size) == (70, 20, pytest.approx(30, abs=3))
    assert any("shifted up" in note and "2021-03-12" in note for note in ahead.notes)
    low, high = np.array(ends(ahead))[:, 0]
    assert low < 130 < high and high - low == pytest.approx(2 * 3.92, rel=0.2)


def test_a_wild_last_value_is_not_explained_away():
    ahead = motes.forecast(np.append(NOISE[0, :60], 30), 1)
    assert not ahead.findings[0].outliers and "only later rows" in ahead.notes[0]
    assert ahead.observation_std[0, 0] > 3


def test_growth_does_not_explode_and_a_line_goes_on():
    y = 1000 * np.exp(0.012 * K[:14] ** 2)
    assert y[-1] < motes.forecast(y, 6).observation_mean[-1, 0] < y[-1] + 7 * (y[-1] - y[-2])
    assert np.isfinite(ends(motes.forecast(y, 20_000))).all()
    assert rmse(motes.forecast(np.arange(51.0, 59), 3), [59, 60, 61]) < 0.05


def test_what_has_never_been_negative_is_not_forecast_to_be():
    counts = np.where(NOISE[0, :200] > 0.84, np.ceil(3 * np.abs(NOISE[1, :200])), 0)
    ahead = motes.forecast(counts, 5)
    assert (ends(ahead)[0] == 0).all() and not ahead.findings[0].outliers
    assert ahead.observation_mean[0, 0] == pytest.approx(counts.mean(), abs=0.3)
    falling = 20 - K[:20] + 0.1 * NOISE[0, :20]
    assert motes.forecast(falling, 9).observation_mean[-1, 0] == 0
    free = motes.forecast(falling, 9, nonnegative=False)
    assert free.observation_mean[-1, 0] == pytest.approx(-8, rel=0.1)


def test_three_rows_are_enough():
    low, high = ends(motes.forecast([3, 5, 4], 2))
    assert (low < 3).all() and (high > 5).all() and (high < 30).all()


def test_regressors_and_their_future_values():
    inputs = pd.DataFrame({"price": 500 + 50 * NOISE[0, :110], "holiday": K[:110] % 17 == 0})
    truth = 300 - 0.2 * inputs["price"] + 25 * inputs["holiday"]
    future = inputs[100:][["holiday", "price"]].astype(float)
    y = (truth + NOISE[1, :110])[:100]
    ahead = motes.forecast(y, 10, inputs=inputs[:100].astype(float), future_inputs=future)
    assert rmse(ahead, truth[100:]) < 0.8
    assert ahead.findings[0].effects == pytest.approx([-0.2, 25], rel=0.06)


def test_uneven_times_are_taken_as_they_are():
    times = np.cumsum(np.abs(NOISE[2, :40]) + 0.01)
    later = times[-1] + np.array([0.5, 7])
    ahead = motes.forecast(2 * times + 0.01 * NOISE[3, :40], 2, times=times, future_times=later)
    assert rmse(ahead, 2 * later) < 0.05


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("1650-01-01", periods=45, freq=f, unit="s") for f in ("MS", "QE", "YS")),
        *(pd.date_range("2024-01-01", periods=45, freq=f) for f in ("BME", "B", "W", "bh", "30D")),
        pd.date_range("2024-02-20", periods=45, freq="D", tz="Europe/Oslo"),
        pd.date_range("2024-10-26", periods=45, freq="h", tz="Europe/Oslo"),
        pd.period_range("2001-01", periods=45, freq="M"),
        pd.RangeIndex(1990, 2035),
    ],
    ids=lambda index: str(getattr(index, "freqstr", "years")),
)
def test_the_index_goes_on_by_its_calendar(index):
    if getattr(index, "freqstr", "") == "bh":
        index = pd.date_range(index[0], periods=125, freq="bh")
    y = pd.Series(NOISE[0, : len(index) - 7], index[:-7], name="flow")
    frame = motes.forecast(y.drop(y.index[5]), 7).to_frame()
    assert list(frame.index) == list(index[-7:])
    assert list(frame) == ["flow", "flow_std", "flow_lower", "flow_upper"]


def test_a_long_series_says_which_rows_were_fitted():
    ahead = motes.forecast(np.random.default_rng(1).normal(size=50_000), 1, period=1)
    assert ahead.findings[0].first_row == 48_000 and "last 2,000 of the 50,000" in ahead.notes[0]


def test_results_do_not_depend_on_where_they_ran():
    table = NOISE[:, :30].T.cumsum(axis=0)
    here = motes.forecast(table, 3, threads=1)
    with ThreadPoolExecutor(2) as executor:
        there = pickle.loads(pickle.dumps(motes.forecast(table, 3, executor=executor)))
    assert isinstance(there, motes.Forecast) and there.observation_cov.shape == (3, 6, 6)
    np.testing.assert_array_equal(here.observation_interval(), there.observation_interval())
    np.testing.assert_array_equal(motes.forecast(table[:, 4], 3).mean[:, 0], here.mean[:, 4])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": [1, np.nan, 2]}, "needs 3 rows"),
        ({"y": {"a": [1, 2, 3], "b": [1, 2]}}, "series 'b'"),
        ({"y": [1, np.inf, 2]}, "infinite at row 1"),
        ({"y": pd.Series([1, 2, 3], [3, 2, 1])}, "sort_index"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"period": 1.5}, "2 rows or more"),
        ({"times": [1, 1, 1, 1]}, "one time"),
        ({"future_times": [0, 1]}, "follow the last"),
        ({"inputs": [1, 2, 3, 4]}, "future_inputs"),
        ({"inputs": [1, 2, 3, 4], "future_inputs": [1, np.nan]}, "no value at row 1"),
        ({"y": [1, -2, 3], "nonnegative": True}, "row 1 is below 0"),
    ],
)
def test_bad_arguments_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        motes.forecast(**{"y": [1, 3, 2, 4], "steps": 2} | change)
