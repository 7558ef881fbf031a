"""Times that pass for numbers, times across the page, and columns that are only bookkeeping."""

from calendar import month_abbr
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from cli.commands import columns, motes_command, output, write
from motes.io.future import future_times
from reading import read

DAY = 86400


def table(stamps, head="time"):
    return f"{head},sales\n" + "".join(f"{s},{row % 7}.5\n" for row, s in enumerate(stamps))


def following(found, count=2):
    return future_times(found.many[0], found.reader.clock, count)[1]


@pytest.mark.parametrize("zeros_lost", [False, True])
@pytest.mark.parametrize(
    ("pattern", "start", "step"),
    [
        ("%y%m%d", "2024-01-29", "D"),
        ("%d%m%y", "2024-01-29", "D"),
        ("%d%m%Y", "2024-01-29", "D"),
        ("%m%d%Y", "2023-12-09", "D"),
        ("%Y%m%d%H", "2024-01-29 22:00", "h"),
        ("%Y%j", "2023-12-29", "D"),
        ("%G%V", "2022-10-03", "7D"),
        ("%Y%m", "2022-10-01", "MS"),
        ("%Y.%m", "2022-10-01", "MS"),
        ("%m.%Y", "2022-10-01", "MS"),
        ("%H%M", "2024-01-01 08:30", "15min"),
        ("%H%M", "2024-01-01 00:30", "30min"),
        ("%H.%M", "2024-01-01 08:30", "15min"),
        ("%H%M%S", "2024-01-01 09:58:30", "10s"),
    ],
)
def test_digits_run_together(pattern, start, step, zeros_lost):
    dates = pd.date_range(start, periods=42, freq=step)
    stamps = list(dates.strftime(pattern))
    cells = [f"{float(text):.15g}" for text in stamps] if zeros_lost else stamps
    found = read(table(cells[:40]))
    assert found.times == (dates[:40] - dates[0]).total_seconds().tolist()
    assert found.stamps == cells[:40] and following(found) == stamps[40:]
    assert sorted(read(table(cells), date_format="none").times) == sorted(map(float, cells))


def test_quarters_and_seasons():
    quarters = [f"{year}.{quarter}" for year in (2022, 2023) for quarter in (1, 2, 3, 4)]
    assert read(table(quarters), time_unit="months").times == list(range(0, 24, 3))
    seasons = read(table([f"{year}/{year - 1999:02}" for year in range(2000, 2011)]))
    assert set(np.diff(seasons.times) / DAY) == {365, 366} and following(seasons, 1) == ["2011/12"]


@pytest.mark.parametrize(
    "times",
    [
        [0, 5, 10, 15, 30, 45, 120, 240, 300],
        [100 * burst + second for burst in range(12) for second in range(5)],
        list(range(100, 2400, 100)),
        list(range(1901, 1960)),
        list(range(1801010100, 1801010120)),
        [2019.1, 2019.3, 2019.4, 2020.2, 2021.1, 2021.4],
        [0.05, 0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0],
    ],
)
def test_plain_numbers_that_fit_a_layout_stay_numbers(times):
    assert read(table(times)).times == times


@pytest.mark.parametrize(
    ("head", "times"),
    [
        ("t", range(0, 2000, 50)),
        ("t", range(200001, 215001, 50)),
        ("t", range(200001, 200041)),
        ("t", range(1000, 1081000, 3600)),
        ("t", [row / 2 for row in range(40)]),
        ("year", [*range(1920, 1951), *range(2000, 2024)]),
        ("t_ms", [0, 5, 10, 15, 30, 45, 120, 240, 300, 600, 1200]),
    ],
)
def test_even_steps_or_a_unit_leave_no_doubt(head, times):
    found = read(table(times, head))
    assert found.times == list(times) and "warning" not in found.said


def test_years_are_not_an_evening():
    years = [1935, 1940, 1945, 1950, 1955, 2000, 2005, 2010, 2015, 2020]
    assert read(table(years)).times == years


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time", ["8.00", "8.50", "9.00"]),
        ("time (s)", ["0", "100", "200"]),
        ("response time", ["120", "135", "148"]),
    ],
)
def test_not_every_time_beside_a_date_is_a_time_of_day(name, cells):
    stamps = [f"2024-01-{day},{cell}" for day in (20, 21, 22) for cell in cells]
    assert read(table(stamps, f"date,{name}")).reader.time_name == "date"


def test_an_empty_cell_is_not_midnight():
    with pytest.raises(ValueError, match=r"line 2.*is no time"):
        read(table(["", "0930", "1000"]), date_format="hhmm")


def test_a_layout_that_is_not_certain_is_a_warning_or_a_question():
    content = table([930, 945, 1000, 1015, 1030])
    assert "warning: " in read(content).said and "--date-format hhmm" in read(content).said
    assert read(content, date_format="hhmm").times == [0, 900, 1800, 2700, 3600]
    days = [f"{month}-{day:02}" for month in ("Jan", "Feb") for day in range(1, 29)]
    with pytest.raises(ValueError, match=r"line 2.*'Jan-01'.*%b-%d"):
        read(table(days))
    assert read(table(days), date_format="%b-%d").times[28] == 31 * DAY


@pytest.mark.parametrize("clock", ["%H%M", "%H%M%S", "%H.%M"])
def test_a_date_beside_a_time_without_colons(clock):
    moments = [datetime(2024, 1, 31, 22) + timedelta(minutes=30 * row) for row in range(8)]
    content = table([moment.strftime(f"%Y-%m-%d,{clock}") for moment in moments], "date,time")
    assert read(content).times == list(range(0, 8 * 1800, 1800))


@pytest.mark.parametrize("pattern", ["%m/%d/%y", "%d-%b-%y", "%b-%y"])
def test_two_digit_years_run_on_whatever_the_century(pattern):
    dates = pd.date_range("1949-01-01", "2021-01-01", freq="MS") + pd.Timedelta(days=14)
    found = read(table(dates.strftime(pattern)))
    assert found.times == (dates - dates[0]).total_seconds().tolist()


def test_a_clock_that_starts_again_is_not_sorted_unasked():
    with pytest.raises(ValueError, match=r"line 4.*'1:00'.*new count"):
        read(table(["12:00", "12:30", "1:00", "1:30"]))


@pytest.mark.parametrize("step", ["BME", "BMS"])
def test_the_first_or_last_working_day_goes_on_as_such(step):
    stamps = list(pd.date_range("2024-01-01", periods=26, freq=step).strftime("%Y-%m-%d"))
    assert following(read(table(stamps[:14])), 12) == stamps[14:]


def test_a_row_for_each_year_and_a_column_for_each_month():
    cells = [f"{row}.5" for row in range(22)] + ["", ""]
    content = f"Year,{','.join(month_abbr[1:])},Total\n"
    content += f"2023,{','.join(cells[:12])},70\n2024,{','.join(cells[12:])},170\n"
    found = read(content, time_unit="months")
    assert found.y.tolist() == [row + 0.5 for row in range(22)] and found.times == list(range(22))
    assert following(found) == ["2024-11", "2024-12"]
    assert read(content, columns=("Feb",)).y.tolist() == [1.5, 13.5]
    with pytest.raises(ValueError, match="give the file by name"):
        read(content, stream=True)


@pytest.mark.parametrize("head", ["{}", "{}-12-31"])
def test_a_row_for_each_series_and_a_column_for_each_time(head, tmp_path):
    times = [head.format(year) for year in range(2019, 2025)]
    content = f"Unit,Country,{','.join(times)}\nt,France,1,2,,4,5,6\nt,Spain,9,8,7,6,5,4\n"
    file = write(tmp_path / "wide.csv", content)
    found = columns(output("filter", file, "--model", "local_level", "--set", "level_std=1"))
    assert found["series"] == ["France"] * 6 + ["Spain"] * 6 and found["time"] == 2 * times
    assert found["value"] == [f"{v}.0" if v != "-" else "" for v in "12-456987654"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("t,1600,1610,1620,1630,1640", "{day},{day}.5,1,2,3,4"),
        ("date,2001,2002,2003,2004,2005", "2024-01-{day},{day}.5,1,2,3,4"),
        ("t,q1,q2,q3,q4,rpm", "{day},{day}.5,1,2,3,20{day}"),
        ("date,Q1,Q2,Q3,Q4,born", "2024-01-{day},{day}.5,1,2,3,19{day}"),
    ],
)
def test_rows_with_times_of_their_own_are_not_turned(head, row, stream):
    days = range(13, 25)
    found = read("\n".join([head, *(row.format(day=day) for day in days)]), stream=stream)
    assert found.y.tolist() == [day + 0.5 for day in days]


@pytest.mark.parametrize(("name", "first"), [("Dow", 38000), ("day", 200), ("hour", 0.5)])
def test_a_measurement_may_be_named_like_a_part_of_the_date(name, first):
    stamps = [f"2024-01-{day},{first + day % 4}" for day in range(10, 25)]
    assert read(table(stamps, f"date,{name}")).reader.names == [name]


def test_the_only_numbers_are_not_labels():
    rows = "".join(f"{t},{(t + draw) % 2}\n" for t in range(10) for draw in range(2))
    assert read("t,count\n" + rows).reader.names == ["count"]


def test_values_that_look_like_years_are_no_heading():
    content = "1990 1994 1991 2003 1987\n1991 1993 1990 2001 1988\n1992 1 2 3 4\n"
    assert len(read(content).many) == 1


@pytest.mark.parametrize(
    ("head", "row", "time"),
    [
        ("Année", "20{day}", "Année"),
        ("Saison", "20{day}", "Saison"),
        ("Week number", "{day}", "Week number"),
        ("Lfd", "{day}", "row"),
        ("date,weekday,holiday", "2024-01-{day},{weekday},{odd}", "date"),
        ("date,latitude,longitude", "2024-01-{day},51.5,-0.1", "date"),
    ],
)
def test_bookkeeping_is_not_taken_for_the_measurement(head, row, time):
    rows = [row.format(day=day, weekday=day % 7, odd=day % 2) for day in range(10, 25)]
    reader = read(table(rows, head)).reader
    assert (reader.names, reader.time_name) == (["sales"], time)


def test_groups_by_number_and_by_two_columns():
    days = [f"2024-01-{day}" for day in range(10, 20)]
    found = read(table([f"{day},{store}" for day in days for store in "123"], "date,store"))
    assert [series.label for series in found.many] == ["1", "2", "3"]
    content = table([f"{d},{s},{i}" for d in days for s in "AB" for i in "xy"], "date,store,item")
    found = read(content, group="store,item")
    assert [series.label for series in found.many] == ["A / x", "A / y", "B / x", "B / y"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("t,site,y\n0,a,1\n1,a,2\n2,A,3\n0,b,1\n1,b,2\n2,b,4\n", "different groups"),
        ("t,y\n0,1\n0,2\n1,3\n", "repeats a time"),
        ("t,y\n0,1\n2,2\n1,3\n", "time goes back"),
        ("t;y\n0;1.500\n1;2.250\n", "--decimal comma"),
        ("t,y\n0,1\n1\n2,3\n3,4\n", "1 of 2 cells"),
    ],
)
def test_quiet_does_not_hide_a_doubtful_reading(content, words, tmp_path):
    file = write(tmp_path / "rows.csv", content)
    done = motes_command("filter", file, "--model", "local_level", "--set", "level_std=1", "-q")
    assert done.ok and done.err.startswith("warning: ") and words in done.err
