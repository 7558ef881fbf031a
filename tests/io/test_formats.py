"""GPX, workbooks and pandas' indexes; damaged files, and files that are too large."""

import gzip
import io
import random
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cli.commands import failure
from motes.io import limits
from reading import read

#: Written with xlwt: a cover sheet, and then a title over a date, a row number and `STAGE`.
XLS = (Path(__file__).parents[1] / "fixtures" / "gauge.xls").read_bytes()
STAGE = [3.5, 2.25, 4, np.nan, 1.5, 6]


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def ods(body):
    urn = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{urn}:{name}:1.0"' for name in ("office", "table", "text"))
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": f'<manifest:manifest xmlns:manifest="{urn}:manifest:1.0"/>',
            "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def ods_row(*cells, repeat=1):
    texts = [
        f'<table:table-cell office:value-type="{kind}" office:{key}="{value}" '
        f'table:number-columns-repeated="{min(repeat, 16000)}"/>'
        for kind, value in cells
        for key in ["value" if kind == "float" else f"{kind}-value"]
        if value == value
    ]
    return (
        f'<table:table-row table:number-rows-repeated="{repeat}">{"".join(texts)}</table:table-row>'
    )


SHEET = ods_row(("string", "day"), ("string", "stage")) + "".join(
    ods_row(("date", f"2024-03-0{day}"), ("float", y)) for day, y in enumerate(STAGE, 1)
)


def gpx(tracks=1, point="trkpt"):
    points = "".join(
        f'<{point} lat="45.00{n}" lon="10"><ele>{n}</ele>\n<time>2024-05-01T08:00:0{n}Z</time>'
        f"<extensions><time>no</time></extensions></{point}>"
        for n in range(3)
    )
    body = f"<trk><trkseg>{points}</trkseg></trk>" if point == "trkpt" else f"<rte>{points}</rte>"
    return (
        '<?xml version="1.0"?><gpx xmlns="http://www.topografix.com/GPX/1/1"><metadata>'
        f'<time>2030-01-01T00:00:00Z</time></metadata><wpt lat="1" lon="2"/>{body * tracks}</gpx>'
    )


@pytest.mark.parametrize("content", [XLS, ods(SHEET)], ids=["xls", "ods"])
def test_other_workbooks(content):
    found = read(content, time_unit="days")
    assert_array_equal(found.y, STAGE)
    assert found.times == list(range(6)) and found.reader.names == ["stage"]
    with pytest.raises(ValueError, match=r"'Other' is not one of .*'Data'"):
        read(content, sheet="Other")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "content", [gpx(), gpx(point="rtept"), gpx().encode("utf-16")], ids=["track", "route", "UTF-16"]
)
def test_gpx(content, stream):
    found = read(content, stream=stream)
    assert_allclose(found.y, [[0, 0], [0, 111.132], [0, 222.264]], atol=1e-3)
    assert found.times == [0, 1, 2] and found.reader.group_name is None


def test_each_track_is_a_series():
    found = read(gpx(2), columns=("ele",))
    assert [series.y[:, 0].tolist() for series in found.many] == [[0, 1, 2]] * 2


def xlsx(rows, first_format="General"):
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        book.active.append(row)
        book.active.cell(number, 1).number_format = first_format
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_formulas_that_were_never_calculated_are_named():
    found = read(xlsx([["t", "twice", "a"], [0, "=2*C2", 5], [1, "=2*C3", 3]]))
    assert "warning: the formulas in 'B2', 'B3' were never calculated" in found.said


def test_hours_past_a_day():
    rows = [["t", "y"], *([timedelta(hours=hours), 5.5] for hours in (23, 26))]
    assert read(xlsx(rows, "[h]:mm")).times == [23 * 3600, 26 * 3600]


@pytest.mark.parametrize(
    ("index", "stamps"),
    [
        (pd.period_range("2023-12", periods=6, freq="M"), ["2023-12", "2024-01"]),
        (pd.period_range("2023Q4", periods=6, freq="Q", name="when"), ["2023Q4", "2024Q1"]),
        (pd.period_range("2023", periods=6, freq="Y"), ["2023", "2024"]),
        (pd.period_range("2024-01-03", periods=6, freq="W"), ["2024-01-01", "2024-01-08"]),
        (pd.RangeIndex(1990, 1996, name="year"), ["1990", "1991"]),
        (pd.RangeIndex(1990, 2020, 5), ["1990", "1995"]),
        (pd.RangeIndex(6), ["0", "1"]),
    ],
)
def test_the_index_of_a_frame_in_parquet_is_the_time(index, stamps):
    found = read(pd.DataFrame({"stage": STAGE}, index).to_parquet())
    assert_array_equal(found.y, STAGE)
    assert found.stamps[:2] == stamps


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at, size = rng.randrange(len(content)), rng.randint(1, 4)
        content[at : at + size] = rng.choice([rng.randbytes(size), b"\xff" * size, b"9" * size])
    return bytes(content[: rng.choice([None, None, None, rng.randrange(len(content))])])


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda rng: damaged(gpx().encode(), rng), 200),
        (
            lambda rng: damaged(b"2020  1  1.5   2\n2020  2        3\n2020  3 11.5-104\n" * 2, rng),
            100,
        ),
        (lambda rng: damaged(XLS[:2400], rng) + XLS[2400:], 15),
        (lambda rng: damaged(ods(SHEET), rng), 10),
        (lambda rng: ods(damaged(SHEET.encode(), rng).decode("latin-1")), 10),
        (lambda rng: damaged(pd.DataFrame({"y": [1]}, [pd.Period("2024")]).to_parquet(), rng), 50),
    ],
    ids=["gpx", "fixed widths", "xls", "ods", "inside ods", "parquet"],
)
def test_a_damaged_file_is_read_or_refused_in_words(make, count):
    rng, refused = random.Random(1), 0
    for _ in range(count):
        try:
            found = read(make(rng))
        except ValueError as error:
            assert type(error) is ValueError and len(str(error).split()) > 2
            refused += 1
        else:
            assert not np.isinf(found.y).any()
    assert refused


def test_entities_are_not_expanded():
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    with pytest.raises(ValueError, match="declares an XML entity"):
        read(f'<!DOCTYPE gpx [<!ENTITY e0 "x">{entities}]><gpx>&e12;</gpx>')


def test_a_small_workbook_cannot_ask_for_billions_of_cells():
    with pytest.raises(ValueError, match="workbook"):
        read(ods(ods_row(("float", 1), repeat=10**6)))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda text: ods(text.decode())])
def test_the_limit_on_bytes_is_on_what_is_unpacked(pack, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10**5)
    with pytest.raises(ValueError, match="over the limit"):
        read(pack(b"1\n" * 10**5))


def test_the_limits_on_cells_and_columns(monkeypatch):
    with pytest.raises(ValueError, match="20,000 columns, over the limit"):
        read("1," * 19999 + "1\n", separator=",")
    monkeypatch.setattr(limits, "MOST_CELLS", 99)
    frame = pd.DataFrame({"y": range(100)})
    for content in (frame.to_csv(), frame.to_parquet(), xlsx([range(100)])):
        with pytest.raises(ValueError, match="limit of 99 cells"):
            read(content)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 5)
    (file := tmp_path / "log.csv").write_text("y\n1\n2\n3\n")
    assert "log.csv: it holds over the limit" in failure("filter", file)
