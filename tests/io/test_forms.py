"""One table, saved in many ways, gives the same numbers or a message that says why not."""

import gzip
import io
import re
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from reading import read

HEADER = "date,place,flow\n"
ROWS = [
    "2024-01-13,up river,1210.5\n",
    "2024-01-14,up river,\n",
    "2024-01-20,up river,-3.25\n",
    "2024-02-01,up river,987\n",
]
CLEAN = HEADER + "".join(ROWS)
Y, TIMES = [1210.5, np.nan, -3.25, 987], [0, 86400, 7 * 86400, 19 * 86400]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace("up river", "up").replace(",\n", ",NA\n").replace(",", "   ")

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n  \n"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "blanks around cells": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": HEADER + "".join(ROWS).replace("\n", ",\n"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "line break in a cell": CLEAN.replace("up river", '"up\nriver"'),
    "whitespace": SPACED,
    "whitespace with a time of day": re.sub(r"(-\d\d)  ", r"\1 06:00  ", SPACED),
    "whitespace with two words in a cell": SPACED.replace("up", "up river"),
    "commented header": "# " + SPACED,
    "row names": "".join(f"{n or ''} {s}\n" for n, s in enumerate(SPACED.splitlines())),
    "markdown": "|date|place|flow|\n|---|---|---|\n"
    + "".join(f"|{row.strip().replace(',', '|')}|\n" for row in ROWS),
    "code fence": f"```csv\n{CLEAN}```\n",
    "decimal comma": EUROPEAN,
    "decimal comma in quotes": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1210.5", '"1,210.5"'),
    "thousands points": EUROPEAN.replace("1210", "1.210"),
    "thousands spaces": EUROPEAN.replace("1210", "1\u202f210"),
    "currency": CLEAN.replace("1210.5", '"$1,210.50"'),
    "exponents": CLEAN.replace("1210.5", "1.2105D+03").replace("987", "9.87e2"),
    "minus sign": CLEAN.replace("-3", "\u22123"),
    "brackets": CLEAN.replace("-3.25", "(3.25)"),
    "minus behind": CLEAN.replace("-3.25", "3.25-"),
    "full-width digits": CLEAN.replace("987", "\uff19\uff18\uff17"),
    "title": "River gauge, 2024\n\n" + CLEAN,
    "padded details": "Station,14,\nExported,2024-03-01,\n,,\n" + CLEAN,
    "two header rows": "Details,,Values\n" + CLEAN,
    "units": HEADER + ",,m3/s\n" + "".join(ROWS),
    "comments": "# by a logger\n" + CLEAN.replace("2024-01-20", "# restarted\n2024-01-20"),
    "header again": HEADER + "".join([*ROWS[:2], HEADER, *ROWS[2:]]),
    "totals": CLEAN + "Total,,2194.25\n",
    "footer": CLEAN + "\nSource: the water board, 2024\n(4 rows)\n,,\n",
    **{
        f"missing as {mark}": CLEAN.replace(",\n", f",{mark}\n")
        for mark in ("NA", "n/a", "NaN", "null", "-", ".", "?", "#N/A", "#DIV/0!")
    },
}


@pytest.mark.parametrize("stream", [False, True], ids=["whole", "stream"])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_result(form, stream):
    found = read(FORMS[form], stream=stream)
    assert_array_equal(found.y, Y)
    assert found.times == TIMES
    assert found.reader.names == ["flow"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Température °C", "cp1252"), ("Температура воды", "cp1251"), ("河川の流量データ", "cp932")],
)
def test_a_code_page_is_detected_and_named(name, encoding):
    content = CLEAN.replace("flow", name).encode(encoding)
    found = read(content)
    assert found.reader.names == [name] and encoding in found.said and "--encoding" in found.said
    assert read(content, encoding=encoding).reader.names == [name]


def test_one_stray_byte_spoils_no_other_letter():
    content = CLEAN.replace("flow", "débit à Liège").encode().replace(b"up", b"\xe9p", 1)
    assert read(content).reader.names == ["débit à Liège"]


def test_what_is_skipped_is_said():
    said = read("River gauge\n" + CLEAN + "Total,,2194.25\n").said
    assert "line 1, above the data: 'River gauge'" in said and "line 7, below" in said


@pytest.mark.parametrize(
    ("content", "y"),
    [
        ("level\n1,5\n2,25\n", [1.5, 2.25]),
        ("1.5\n2.25\n", [1.5, 2.25]),
        ('level\nNA\n1.5\n\n""\n2\n\n\n', [np.nan, 1.5, np.nan, np.nan, 2]),
        pytest.param("y\n" + "NA\n" * 400 + "5\n", [np.nan] * 400 + [5], id="a long gap first"),
        ("t,y\n1,5\n2,6\n2 sources were merged\n", [5, 6]),
        ("NaN\n1.5\n2\n", [np.nan, 1.5, 2]),
        ("A title of four\n0 5.5\n1 4\n2 7\n", [5.5, 4, 7]),
        (",0\n0,5.5\n1,4\n2,7\n", [5.5, 4, 7]),
        (",level\n0,5.5\n1,4\n2,7\n", [5.5, 4, 7]),
        ("date,2019\n2024-01-01,5\n2024-01-02,6\n", [5, 6]),
        ("t;y;other\n0;1.234;0,5\n1;987;1,5\n", [1234, 987]),
        ("t,y\n0,1.234\n1,987\n", [1.234, 987]),
        ("t,y\n0,-999\n1,-1200\n2,-800\n", [-999, -1200, -800]),
    ],
)
def test_small_tables(content, y):
    assert_array_equal(read(content).y, y)


@pytest.mark.parametrize(
    ("content", "message", "options", "y"),
    [
        ('t,y\n0,"1,234"\n1,987\n', "line 2.*--decimal", {"decimal": "."}, [1234, 987]),
        ("t;y\n0;1.234\n1;987\n", "line 2.*--decimal", {"decimal": ","}, [1234, 987]),
        ("3,5\n2,25\n", "line 1.*--separator", {"separator": "none"}, [3.5, 2.25]),
        ("y\n5\nerr\n6\n", "line 3.*--missing 'err'", {"missing": ("err",)}, [5, np.nan, 6]),
        ("y\n5\n-999.0\n6\n", "line 3.*--missing=-999", {"missing": ("-999",)}, [5, np.nan, 6]),
        ("y\n5\n-999\n6\n", "--missing=NA", {"missing": ("NA",)}, [5, -999, 6]),
        ("y\n5\ninf\n6\n", "line 3.*--missing=inf", {"missing": ("inf",)}, [5, np.nan, 6]),
        ("t,y\n0,1\n,2\n2,3\n", "line 3.*--time none", {"time": ("none",)}, [1, 2, 3]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(content, message, options, y):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, **options).y, y)


def test_the_header_line_can_be_given():
    assert read("1,2\n10,20\n30,40\n", header_line=1, columns=("2",)).y.tolist() == [20, 40]
    assert read("7,8\n10,20\n", header_line=0, columns=("2",)).y.tolist() == [8, 20]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        ("t,y\n0,\n1,\n", "no column of numbers"),
        ("t,y\n0,5 kg\n1,6 kg\n", "line 2, column 'y'.*not a number"),
        ("t,weight\n0,5 kg\n1,6 kg\n", "line 2, column 'weight'.*units in the header"),
        ("t;y\n0;1.5\n1;2,5\n", "line 3.*one mark throughout"),
        ("t,y\n0,1\n1,2,5\n2,3\n", "line 3 has 3 cells"),
        ("t,y\n0,1,5\n1,2,5\n", "line 2 has 3 cells under 2 names"),
        ("t x y\n0 1 2\n1 3\n2 4 5\n", "line 3 has 2 cells"),
        ('t,note,y\n0,a,1\n1,"b,2\n2,c,3\n3,d",4\n', "line 3.*quote"),
        ("t,y\n0,1\n1,2\n2,3.5x\n", "line 4.*not a number"),
        ("y\nabout 10.5\n11\n12\n", "line 2.*not a number"),
        ("y\n1.5\n1_000\n", "line 3.*not a number"),
        ('[{"t": 0, "y": 1}]', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "xls"),
        (b"PK\x03\x04" + bytes(100), "damaged"),
        (b"PAR1" + bytes(100), "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (bytes(range(256)) * 4, "not text"),
    ],
)
def test_what_cannot_be_read_is_refused_by_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def frame():
    return pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet(indexed):
    found = read((frame().set_index("date") if indexed else frame()).to_parquet())
    assert_array_equal(found.y, Y)
    assert found.times == TIMES and found.stamps[0] == "2024-01-13"


def test_a_workbook_with_a_cover_sheet_margins_and_numbers_as_text():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title, rows in {"Data": frame().to_numpy().tolist(), "Old": [[5], [6]]}.items():
        sheet = book.create_sheet(title)
        for row in (["River gauge"], [], ["date", "place", "flow"][-len(rows[0]) :], *rows):
            sheet.append([None, *(None if cell != cell else cell for cell in row)])
    book["Data"]["D6"] = "-3,25"
    book["Data"].append([None, datetime(2024, 2, 2), "up river", 1.234])
    book.save(content := io.BytesIO())
    found = read(content.getvalue())
    assert_array_equal(found.y, [*Y, 1.234])
    assert found.times[:4] == TIMES and "sheet: 'Data'" in found.said
    assert read(content.getvalue(), sheet="old").y.tolist() == [5, 6]
    with pytest.raises(ValueError, match="'New' is not one of 'Sheet', 'Data', 'Old'"):
        read(content.getvalue(), sheet="New")


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_no_edit_of_a_file_gives_another_exception(data):
    content = data.draw(st.sampled_from([f for f in FORMS.values() if isinstance(f, str)]))
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        inserted = data.draw(st.text('\n,;\t "#-.:0e9x', max_size=3))
        content = content[:at] + inserted + content[at + data.draw(st.integers(0, 30)) :]
    try:
        found = read(content, stream=data.draw(st.booleans()))
    except ValueError as error:
        assert re.search(r"line|column|empty|--\w", str(error))
    else:
        assert not np.isinf(found.y).any() and len(found.stamps) == len(found.y)
