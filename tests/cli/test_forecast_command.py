"""`motes forecast`, and the forecasts of `motes filter`."""

import numpy as np
import pytest

import motes
from cli.commands import columns, failure, motes_command, numbers, output, write
from cli.test_compare_command import Page

NOISE, K = np.random.default_rng(0).normal(size=(2, 80)), np.arange(80)
MONTHS = np.datetime64("2001-01") + K
SALES = 200 + K + 30 * np.sin(2 * np.pi * K / 12) + 2 * NOISE[0] + 50 * (K >= 40)


def table(path, header, *parts):
    rows = (",".join(map(str, row)) + "\n" for row in zip(*parts, strict=True))
    return write(path, f"{header}\n{''.join(rows)}")


def test_the_output_is_the_librarys_with_the_files_dates(tmp_path):
    path, page = table(tmp_path / "s.csv", "month,sales", MONTHS, SALES), tmp_path / "r.html"
    done = motes_command("forecast", path, "--steps", 20, "--report", page)
    found, ahead = columns(done.out), motes.forecast(SALES, 20, times=MONTHS)
    assert found.pop("month") == [str(month) for month in MONTHS[-1] + np.arange(1, 21)]
    assert list(found) == ["sales_forecast", "sales_lower", "sales_upper"]
    expected = np.hstack([ahead.mean, *ahead.interval()]).T
    np.testing.assert_allclose([numbers(cells) for cells in found.values()], expected)
    text = Page(page).text
    for words in ("A cycle of a year (12 rows)", "at 2004-05"):
        assert words in done.err and words in text
    assert (
        text.index("2009-04")
        < text.index("Forecasts of held-out rows")
        < text.index("seasonal_naive")
    )


def test_inputs_to_come_are_the_last_rows(tmp_path):
    price = 5 + NOISE[1]
    sales = [*(100 - 8 * price + 0.3 * NOISE[0])[:77], "", "", ""]
    path = table(tmp_path / "s.csv", "month,sales,price", MONTHS, sales, price)
    arguments = "forecast", path, "--column", "sales", "--input", "price"
    found = columns(output(*arguments, "--report", tmp_path / "r.html"))
    assert found["month"][0] == "2007-06" and "held-out rows" in Page(tmp_path / "r.html").text
    assert numbers(found["sales_forecast"]) == pytest.approx(100 - 8 * price[77:], abs=0.5)
    assert "it has 3" in failure(*arguments, "--steps", 4)


@pytest.mark.parametrize(
    "command", [("forecast", "--steps", 1), ("filter", "--model", "local_level", "--forecast", 1)]
)
def test_groups_keep_their_own_scales(tmp_path, command):
    values = np.concatenate([10 + NOISE[0], 1e4 + 1e3 * NOISE[1]])
    parts = np.repeat(["a", "b"], 80), np.tile(MONTHS, 2), values
    found = columns(output(*command, table(tmp_path / "g.csv", "series,month,y", *parts)))
    assert numbers(found["y_upper"]) - numbers(found["y_lower"]) == pytest.approx([4, 4e3], rel=0.3)


def test_logarithms_come_back_in_the_files_units(tmp_path):
    path = table(tmp_path / "s.csv", "month,sales", MONTHS, SALES)
    found = columns(output("forecast", path, "--transform", "log", "--steps", 1))
    assert numbers(found["sales_forecast"]) == pytest.approx(304, abs=10)
    found = columns(
        output("filter", path, "--transform=log", "--model=local_level", "--forecast=1")
    )
    for end in ("forecast", "lower", "upper"):
        assert numbers(found[f"sales_{end}_original"]) == np.exp(numbers(found[f"sales_{end}"]))


def test_three_rows_get_a_forecast_and_a_page(tmp_path):
    path = write(tmp_path / "y.csv", "year,y\n2020,3\n2021,5\n2022,4\n2023,\n")
    assert columns(output("forecast", path, "--report", tmp_path / "r.html"))["year"][0] == "2023"
    assert "do not allow a check" in Page(tmp_path / "r.html").text
    assert "give 0.9" in failure("forecast", path, "--level", 90)
    assert "would be lost" in failure("forecast", path, "-o", path)
    assert "needs 3 rows" in failure("forecast", write(path, "y\n1.5\n4.5\n"))
