"""Indexes of pandas, given as times or left on the observations."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import motes

Y = [1.0, 2.0, 3.0, 10.0, 11.0]
UNEVEN = pd.to_datetime([f"2024-01-{day:02.0f}" for day in Y])


def tracker():
    return motes.KalmanFilter(motes.models.local_level())


@pytest.mark.parametrize("index", [UNEVEN, UNEVEN.to_period("D"), UNEVEN - UNEVEN[0]])
def test_an_uneven_index_is_not_dropped_in_silence(index):
    y = pd.Series(Y, index)
    with pytest.warns(motes.MotesWarning, match="times=y.index"):
        assert_array_equal(tracker().run(y).mean, tracker().run(Y).mean)
    with pytest.warns(motes.MotesWarning, match="times=y.index"):
        motes.fit("local_level", y.to_frame())
    tracker().run(y, times=index)


@pytest.mark.parametrize("step", ["D", "B", "MS", "QE"])
def test_steps_of_the_calendar_are_even(step):
    index = pd.DatetimeIndex(list(pd.date_range("2024-01-03", periods=5, freq=step)))
    assert_array_equal(tracker().run(pd.Series(Y, index)).mean, tracker().run(Y).mean)


@pytest.mark.parametrize("form", [pd.PeriodIndex, pd.Series, list])
def test_periods_count_from_their_starts(form):
    periods = pd.period_range("2024-01", periods=5, freq="M")
    expected = tracker().run(Y, times=[86400 * day for day in (0, 31, 60, 91, 121)])
    assert_array_equal(tracker().run(Y, times=form(periods)).mean, expected.mean)
