"""Times, groups, positions, and the choice of columns."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from motes.io.future import future_times
from motes.io.geography import LocalPlane
from reading import read

DAY = 86400


def table(stamps, name="when"):
    return f"{name};y\n" + "".join(f"{stamp};{row}.5\n" for row, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M"),
        *("%m/%d/%Y %I:%M %p", "%d.%m.%Y, %H:%M", "%d/%m/%y %H:%M", "%d %b %Y %H:%M"),
        *("%B %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S GMT", "%d-%b-%y %H:%M", "%Y%m%d%H%M"),
        *("%Y%m%dT%H%M%S", "%Y年%m月%d日 %H:%M", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M CST"),
    ],
)
def test_a_date_spelling(pattern):
    offsets = [0, 13 * 3600, 12 * DAY + 60, 60 * DAY]
    start = datetime(2024, 1, 2, 0, 30)
    stamps = [(start + timedelta(seconds=offset)).strftime(pattern) for offset in offsets]
    found = read(table(stamps))
    assert found.times == offsets and found.stamps == stamps


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (["2024-01", "2024-02", "2024-03"], [0, 31 * DAY, 60 * DAY]),
        (["Jan 2024", "Feb 2024"], [0, 31 * DAY]),
        (["Jan-24", "Feb-24"], [0, 31 * DAY]),
        (["2023Q4", "2024Q1"], [0, 92 * DAY]),
        (["01.02.2024", "02.02.2024"], [0, DAY]),
        (["1659-01-01", "1660-01-01"], [0, 365 * DAY]),
        (["11:59:59.5", "12:00:01"], [0, 1.5]),
        (["2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00"], [0, 1800]),
        (["2024-10-27 02:30 CEST", "2024-10-27 02:00 CET"], [0, 1800]),
        (["2024-10-27 02:30 UTC+2", "2024-10-27 02:00 UTC+1"], [0, 1800]),
        (["1871", "1873"], [1871, 1873]),
        (["0,5", "1,25"], [0.5, 1.25]),
    ],
)
def test_other_times(stamps, times):
    assert read(table(stamps, "time")).times == times


def test_times_in_several_columns():
    assert read("date,time,y\n2024-01-31,23:00,1\n2024-02-01,01:00,2\n").times == [0, 7200]
    assert read("year,month,y\n2023,12,1\n2024,1,2\n").times == [0, 31 * DAY]
    assert read("year,month,day,hour,y\n2024,2,28,23,1\n2024,3,1,0,2\n").times == [0, DAY + 3600]


@pytest.mark.parametrize(
    ("head", "before", "after", "days"),
    [
        ("Year,Quarter", "2023,4", "2024,1", 92),
        ("year,qtr", "2023,Q4", "2024,Q1", 92),
        ("year,week", "2023,52", "2024,1", 7),
        ("year,day", "2023,365", "2024,2", 2),
        ("year,doy,hour", "2024,366,12", "2025,1,0", 0.5),
        ("date,hour", "2024-01-31,18", "2024-02-01,0", 0.25),
        ("date,hr,minute", "31.01.2024,23,15", "31.01.2024,24,0", 1 / 32),
    ],
)
def test_a_count_that_starts_again_goes_on_from_the_column_before_it(head, before, after, days):
    content = f"{head},y\n{before},1\n{after},2\n"
    assert (
        read(content).times == read(content, time=tuple(head.split(","))).times == [0, days * DAY]
    )


def test_rows_are_not_sorted_unasked_by_a_count_that_starts_again():
    content = "month,y\n" + "".join(f"{(5 + row) % 12 + 1},{row}\n" for row in range(12))
    with pytest.raises(ValueError, match=r"line 9.*new count.*--time none"):
        read(content)
    assert read(content, time=("month",)).times == list(range(1, 13))
    with pytest.raises(ValueError, match=r"line 2.*'2023 366'"):
        read("year,day,y\n2023,366,1\n2024,1,2\n")


def test_an_ambiguous_date_is_not_guessed():
    content = table(["01/02/2024", "01/03/2024"])
    with pytest.raises(ValueError, match=r"line 2.*'01/02/2024'.*day-first or .*month-first"):
        read(content)
    assert read(content, date_format="day-first", time_unit="days").times == [0, 29]
    assert read(content, date_format="month-first").times == [0, DAY]
    assert read(content, date_format="%m/%d/%Y").times == [0, DAY]


def test_a_stream_does_not_guess_at_a_later_date():
    with pytest.raises(ValueError, match=r"line 3.*--date-format day-first"):
        read(table(["2024-01-01", "01/02/2024"]), stream=True)


def test_a_nameless_first_column_is_the_time_only_if_it_can_be_spared():
    assert read("1 5\n2 7\n3 6\n").times == [1, 2, 3]
    assert read("1 5\n2 7\n3 6\n", n_observed=2).y.tolist() == [[1, 5], [2, 7], [3, 6]]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["2024-02-28", "2024-02-30", "2024-03-01"], "line 3.*'2024-02-30'"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4.*'01/15/2024'"),
        (["2024-01-01 10:00", "2024-01-01 11:00Z"], "line 3.*time zone"),
        (["2024-11-03 01:30 CDT", "2024-11-03 01:10 CST"], "line 3.*time zone"),
        (["23:59", "00:01"], "line 3.*next day"),
        (["3 mars 2024", "4 avril 2024"], "line 2.*--date-format"),
        (["Mar 3", "Mar 4"], "line 2.*--date-format"),
    ],
)
def test_times_that_cannot_be_read(stamps, message):
    with pytest.raises(ValueError, match=message):
        read(table(stamps, "date"))


def test_a_packed_time_of_day_is_noticed():
    content = table([f"12{s // 60:02}{s % 60:02}" for s in range(100)], "time")
    assert read(content).times == read(content, date_format="%H%M%S").times == list(range(100))
    milliseconds = table([f"12{s // 60:02}{s % 60:02}300" for s in range(100)], "time")
    assert "--date-format %H%M%S%f" in read(milliseconds).said
    assert "--date-format" not in read(table(range(120000, 120100), "time")).said


def test_rows_are_sorted_and_repeated_times_keep_their_order():
    content = "t,y\n2,20\n1,10\n2,21\n0,0\n"
    found = read(content)
    assert found.y.tolist() == [0, 10, 20, 21] and found.times == [0, 1, 2, 2]
    assert "goes back on line 3" in found.said and "line 4 repeats a time" in found.said
    with pytest.raises(ValueError, match=r"line 3.*a stream cannot be sorted"):
        read(content, stream=True)


@pytest.mark.parametrize(
    ("header", "options", "names", "time"),
    [
        ("t,truth,y", {}, ["y"], "t"),
        ("Year,id,flow", {}, ["flow"], "Year"),
        ("step,east,north", {"n_observed": 2}, ["east", "north"], "row"),
        ("time (s),a,b", {}, ["a"], "time (s)"),
        ("t,Flow ,b", {"columns": ("FLOW", "3")}, ["Flow", "b"], "t"),
        ("t,a,b", {"columns": ("b,a",), "time": ("none",)}, ["b", "a"], "row"),
        ("t,lon,lat", {}, ["lat", "lon"], "t"),
    ],
)
def test_the_choice_of_columns(header, options, names, time):
    reader = read(header + "\n1,5.1,3\n2,5.2,3.1\n3,5.1,3.2\n", **options).reader
    assert (reader.names, reader.time_name) == (names, time)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("c",)}, "'c' is not a column; the columns are 't', 'a', 'a', 'b'"),
        ({"columns": ("a",)}, "--column 2 or 3"),
        ({"columns": ("t",), "time": ("t",)}, "twice"),
        ({"n_observed": 2}, "observes 2 values a row; choose them with --column"),
        ({"n_observed": 2, "columns": ("b",)}, "--column gives 1"),
    ],
)
def test_a_choice_that_cannot_be_made(options, message):
    with pytest.raises(ValueError, match=message):
        read("t,a,a,b\n1,5,3,1\n2,6,4,0\n", **options)


@pytest.mark.parametrize("name", ["tripId", "country"])
def test_groups_are_found_by_name_or_by_repeated_times(name):
    content = f"t,{name},y\n0,a,1\n0,b,2\n1,a,3\n1,b,4\n"
    found = read(content)
    assert {s.label: s.y[:, 0].tolist() for s in found.many} == {"a": [1, 3], "b": [2, 4]}
    assert f"group: '{name}'" in found.said
    assert len(read(content, group="none").many) == 1


def test_one_label_typed_in_several_ways_makes_no_groups():
    content = "site,t,y\n,,-\nnorth,0,1\nNORTH,1,2\nnorth.,2,3\nnorth,3,4\nnorth,4,5\nnorth,5,6\n"
    assert read(content).reader.group_name is None
    assert "'north', 'NORTH' count as different groups" in read(content, group="site").said


@pytest.mark.parametrize("stream", [False, True])
def test_returns_do_not_cross_groups(stream):
    content = "t,g,y\n0,a,1\n1,a,2\n0,b,8\n1,b,2\n"
    found = read(content, group="g", transform="returns", stream=stream)
    assert_allclose(found.y, [np.nan, 100 * np.log(2), np.nan, 100 * np.log(0.25)])
    with pytest.raises(ValueError, match=r"line 3.*not above 0"):
        read("y\n1\n0\n", transform="log")


def test_metres_agree_with_the_ellipsoids_radii_of_curvature():
    # At 45 degrees a degree is 78,846.8 m of longitude and 111,131.8 m of latitude.
    found = read("lon,lat\n10,45\n10.001,45\n10,45.001\n,45\n")
    assert_allclose(found.y, [[0, 0], [78.8468, 0], [0, 111.1318], [np.nan] * 2], atol=1e-3)
    assert read("lon,lat\n10,45\n", metres=False, columns=("lon", "lat")).y.tolist() == [[10, 45]]


@pytest.mark.parametrize("origin", [(53.4, -2.9), (-33, 179.9), (89.5, 0), (0, 350)])
def test_degrees_come_back(origin):
    plane = LocalPlane(*origin)
    metres = np.random.default_rng(1).normal(0, 1e5, (50, 2))
    degrees = plane.to_degrees(metres)
    assert_allclose(plane.to_metres(degrees), metres, atol=1e-6)
    assert_allclose(plane.to_degrees(np.zeros((1, 2))), [origin], atol=1e-10)


def test_positions_that_cannot_be_metres():
    with pytest.raises(ValueError, match=r"line 3.*--missing 0"):
        read("lat,lon\n53.4,-2.9\n0,0\n53.5,-2.9\n")
    with pytest.raises(ValueError, match=r"line 2.*--no-metres"):
        read("lat,lon\n5340,-290\n5341,-290\n")


def test_a_fix_that_a_logger_repeats_counts_once():
    content = "lat,lon\n" + "".join(f"50.{row // 5:04},13\n" for row in range(50))
    once = np.arange(50) % 5 == 0
    assert_array_equal(np.isfinite(read(content).y[:, 0]), once)
    assert_array_equal(np.isfinite(read(content, stream=True, skip_repeats=True).y[:, 0]), once)
    assert np.isfinite(read(content, skip_repeats=False).y).all()


@pytest.mark.parametrize(
    ("stamps", "later", "gap"),
    [
        (["1968", "1969", "1970"], ["1971", "1972"], 1),
        (["0.1", "0.2", "0.3"], ["0.4", "0.5"], 0.1),
        (["2023-11-30", "2023-12-31", "2024-01-31"], ["2024-02-29", "2024-03-31"], 29 * DAY),
        (["2023-11", "2023-12"], ["2024-01", "2024-02"], 31 * DAY),
        (["2023Q3", "2023Q4"], ["2024Q1", "2024Q2"], 92 * DAY),
        (["28/01/2024", "29/01/2024", "30/01/2024"], ["31/01/2024", "01/02/2024"], DAY),
        ([f"2024/01/{d:02}" for d in (5, 8, 9, 10, 11)], ["2024/01/12", "2024/01/15"], DAY),
        (["10:00:00", "10:00:30"], ["10:01:00", "10:01:30"], 30),
        (
            ["2024-01-01T22:00:00Z", "2024-01-01T23:00:00Z"],
            ["2024-01-02T00:00:00Z", "2024-01-02T01:00:00Z"],
            3600,
        ),
    ],
)
def test_the_times_of_a_forecast_go_on_as_the_users_do(stamps, later, gap):
    found = read(table(stamps, "time"))
    times, texts = future_times(found.many[0], found.reader.clock, 2)
    assert texts == later
    assert times[0] - found.times[-1] == pytest.approx(gap)
