"""Tables as agencies and loggers lay them out. The values are invented."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from motes.io.future import future_times
from reading import read

Y = np.round(np.random.default_rng(3).normal(20, 4, 60), 1)


def rows(pattern, step, start="2019-11-28"):
    """`pattern` has strftime's codes, and {y}, {row}, {year} with its fraction, and {jd}."""
    dates = pd.date_range(start, periods=len(Y), freq=step)
    lines = [
        date.strftime(pattern).format(
            y=y,
            row=row,
            year=date.year + date.day_of_year / 366,
            jd=date.to_julian_date(),
            hour=date.hour + date.minute / 60,
            quarter=date.quarter,
        )
        for row, (date, y) in enumerate(zip(dates, Y, strict=True))
    ]
    return "\n".join(lines) + "\n", (dates - dates[0]).total_seconds().tolist()


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("pattern", "step"),
    [
        ("%Y %m {year:.3f} {y}", "MS"),
        ("%Y;%b;{y}", "MS"),
        ("%Y,{quarter},{y}", "QS"),
        ("%G %V {y}", "W-MON"),
        ("%Y %j {jd} {y}", "D"),
        ("%d %m %Y %w {y}", "D"),
        ("%m %d %Y {row} {y}", "D"),
        ("%y %m %d %H {y}", "6h"),
        ("417 %Y %m %d %H %M {y}", "50min"),
        ("%Y %j %m %d %H %M {hour:.3f} {y}", "30min"),
        ("101,%Y,%j,%H%M,{y}", "90min"),
        ("%Y %m %d %H:%M {y}", "90min"),
        ("417,%Y%m%d,%H,{y}", "2h"),
        ("417 %Y%m%d %H%M %Y%m%d %H%M {y}", "90min"),
        ("{row},%Y%m%d%H%M,%j,{y}", "7h"),
        ("%Y%m%d:%H%M,{y}", "h"),
        ("417.0,%Y%m%d.0,{y}", "D"),
        ("%Y-%m-%dT%H:%M/%Y-%m-%dT%H:59,{y}", "h"),
        ("%Y-%m-%d,%m,%d,%V,{quarter},{y}", "5D"),
    ],
)
def test_columns_without_names_are_known_by_what_they_hold(pattern, step, newest_first):
    text, times = rows(pattern, step)
    found = read("\n".join(text.splitlines()[:: -1 if newest_first else 1]))
    assert_array_equal(found.y, Y)
    assert found.times == times and "warning" not in found.said


@pytest.mark.parametrize(
    ("head", "pattern", "step"),
    [
        ("#YY MM DD hh mm GUST\n#yr mo dy hr mn m/s", "%Y %m %d %H %M {y}", "10min"),
        ("# ID,YYYYMMDD, GUST\n", " 7,%Y%m%d, {y}", "D"),
        ("% A list of the gusts\n% Year, Month, GUST", "%Y %m {y}", "MS"),
        (
            '"TOA5","Mast","CR6","9","Std","a.CR6"\n"TIMESTAMP","N","GUST"\n"TS","RN","m/s"\n"","","Max"',
            '"%Y-%m-%d %H:%M:%S",{row},{y}',
            "min",
        ),
        ("#\noffice\tdatetime\tGUST\n5s\t20d\t14n", "MET\t%Y-%m-%d\t{y}", "D"),
        ("Hilltop\nyyyy  mm  GUST\n          knots", "%Y  %m  {y}", "MS"),
        ("Mast;MESS_DATUM;QN_3;GUST;eor", "44;%Y%m%d;10;{y};eor", "D"),
        ("# a note\n" * 900 + "day,GUST", "%Y-%m-%d,{y}", "D"),
        ("mast,built,height\nA,1999-05-01,12\n\nmast,day,GUST", "A,%Y-%m-%d,{y}", "D"),
    ],
    ids=range(9),
)
def test_the_names_are_found_among_comments_and_units(head, pattern, step):
    text, times = rows(pattern, step)
    found = read(f"{head}\n{text}")
    assert_array_equal(found.y, Y)
    assert found.reader.names == ["GUST"] and found.times == times and "warning" not in found.said


@pytest.mark.parametrize("note", ["# Gaps are filled", "# Kept since 1990\n" + "# x\n" * 5])
def test_a_comment_with_a_word_for_each_column_is_no_header(note):
    assert read(note + "\n" + rows("%Y %m {y}", "MS")[0]).reader.names == ["3"]


def test_marks_and_remarks_are_no_part_of_the_values():
    found = read("yr mo rain\n2020 1 5.5*\n2020 2 MM\n2020 3 7#\n2020 4 8 Provisional\n2020 5 2\n")
    assert_array_equal(found.y, [5.5, np.nan, 7, 8, 2])
    assert "line 5: 'Provisional'" in found.said
    with pytest.raises(ValueError, match="line 3 has 4 cells"):
        read("t place rain\n1 up 5\n2 far up 6\n3 up 2\n")


@pytest.mark.parametrize("stream", [False, True])
def test_a_declared_mark_is_missing(stream):
    found = read("# -99.9 means missing\nt,y\n0,5\n1,6\n2,-99.9\n3,-99.9\n", stream=stream)
    assert_array_equal(found.y, [5, 6, np.nan, np.nan])
    assert "--missing=NA" in found.said and "warning" not in found.said


def test_cells_of_fixed_width_may_be_blank_or_run_together():
    text = "  t     a     b\n  1   1.5   2.5\n  2         3.5\n  3  12.5-104.5\n"
    text += "  4************\n  5   7.0\n  6   8.0   9.0\n"
    expected = [[1.5, 2.5], [np.nan, 3.5], [12.5, -104.5], [np.nan] * 2, [7, np.nan], [8, 9]]
    assert_array_equal(read(text, columns=("a", "b")).y, expected)
    with pytest.raises(ValueError, match="line 8 has 2 cells"):
        read(text + "  7    1.0\n  8   1.0   2.0\n")


def years_by_months(head):
    lines = [f"{2001 + n}" + "".join(f"{y:6}" for y in Y[12 * n : 12 * n + 12]) for n in range(5)]
    return "\n".join([head, *lines[:2], "", head, *lines[2:], ""])


def test_years_by_months_with_stars_and_the_header_again():
    head = "Year   Jan   Feb   Mar   Apr   May   Jun   Jul   Aug   Sep   Oct   Nov   Dec"
    found = read(years_by_months(head) + "2006   1.5" + "*" * 66 + "\n\nIn 10 mm.\n")
    assert_array_equal(found.y, [*Y, 1.5])
    assert found.stamps[-1] == "2006-01"


@pytest.mark.parametrize(
    ("content", "option", "y"),
    [
        (years_by_months(""), "--column", Y),
        (rows("%Y %m {y} 1{y}", "MS")[0], "--column", Y),
        ("Rok,Miesiac,Opad\n" + rows("%Y,%m,{y}", "MS")[0], "--time", Y),
        ("date,n\n" + rows("%Y-%m-%d,{row}", "D")[0], "--column", range(60)),
        ("Tijd,b\n" + "".join(f"{n * n},{y}\n" for n, y in enumerate(Y)), "--time", None),
        ("Tijd,b\n" + rows("%Y w%V d%u,{y}", "D")[0], "--date-format", Y),
        ("t,y\n0,5\n1,-999\n2,-999\n3,6\n", "--missing=NA", [5, np.nan, np.nan, 6]),
        ("y\n" + "-1\n" * 5 + rows("{y}", "D")[0], "--missing=-1", [-1] * 5 + [*Y]),
    ],
    ids=range(8),
)
def test_doubt_is_a_warning_that_names_the_option(content, option, y):
    found = read(content)
    assert [s for s in found.said.splitlines() if s.startswith("warning: ") and option in s]
    if y is not None:
        assert_array_equal(found.y, y)


def test_a_counter_by_name_and_content_is_not_measured_even_if_alone():
    with pytest.raises(ValueError, match="give --column"):
        read("date,record\n" + rows("%Y-%m-%d,{row}", "D")[0])


def test_a_letter_far_from_the_time_is_no_part_of_it():
    text, _ = rows("%Y%m%d,%H,{y},7,{quarter},1", "h", "2019-12-31")
    assert read("YYYYMMDD,HH,wind,N,M,S\n" + text).reader.time_name == "YYYYMMDD HH"


def test_a_flag_that_is_named_like_the_measurement_is_doubted():
    assert "warning: column: 'Y'" in read("day,wind,Y\n" + rows("%Y-%m-%d,{y},0", "D")[0]).said


def test_a_steady_trend_is_still_a_measurement():
    text = "".join(f"{1960 + n}-07-01,{3000 + 70 * n + y},{y}\n" for n, y in enumerate(Y))
    assert read("date,people,other\n" + text).reader.names == ["people"]


@pytest.mark.parametrize("shops", [3, 4])
def test_labels_beside_a_year_are_not_its_parts(shops):
    text = "".join(f"{2000 + n // shops},{n % shops + 1},{y}\n" for n, y in enumerate(Y))
    assert len(read("year,shop,sales\n" + text).many) == shops


def test_a_spreadsheets_day_numbers():
    content = "date,y\n44926,1\n44927,5\n44928,2\n"
    found = read(content)
    assert found.times == [0, 86400, 172800] and "warning: " in found.said
    assert "44926 is 2022-12-31" in found.said
    assert future_times(found.many[0], found.reader.clock, 1)[1] == ["44929"]
    assert "warning" not in read(content, date_format="serial").said
    assert read(content, date_format="none").times == [44926, 44927, 44928]


def test_rows_that_have_only_inputs_to_come_are_kept():
    found = read("yr,mo,y,price\n2020,1,5,1\n2020,2,6,2\n2020,3,,3\n2020,4,,4\n", inputs=("price",))
    assert_array_equal(found.y, [5, 6, np.nan, np.nan])
    assert found.many[0].inputs[:, 0].tolist() == [1, 2, 3, 4]


def test_a_streams_first_row_does_not_show_a_counter():
    found = read("t,n,flow\n0,1,5.5\n1,2,6.5\n", stream=True)
    assert "warning: column: 'n', a guess" in found.said


def test_a_measurement_may_be_named_like_a_counter():
    assert read("date,NO,NO2\n" + rows("%Y-%m-%d,{y},1{y}", "D")[0]).reader.names == ["NO"]
