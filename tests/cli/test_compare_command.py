"""`motes compare`, and the report."""

import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import motes
from cli.commands import UNIT, failure, motes_command, output, walk_file, write
from oracles import DATA, needs_data

TWO = "--model", "local_level", "--model", "local_trend"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data


def test_json_is_the_librarys_ranking(tmp_path):
    y = walk_file(path := tmp_path / "walk.csv")
    found = strict(output("compare", path, "--json", "--seed", 4, "--holdout", 0.4))
    expected = motes.compare(None, y, times=np.arange(60), seed=4, holdout=0.4)
    assert [(entry["name"], entry["forecast_rmse"]) for entry in found["ranking"]] == [
        (entry.name, entry.forecast_rmse) for entry in expected.ranking
    ]
    assert {"adaptive", "self_organizing"} <= {entry["name"] for entry in found["ranking"]}
    assert found["input"]["columns"] == ["flow"] and found["input"]["time"] == "day"


def test_months_are_even_steps_for_the_ready_models(tmp_path):
    y = walk_file(tmp_path / "walk.csv")
    months = np.datetime64("2001-01") + np.arange(len(y))
    text = "".join(f"{month},{value}\n" for month, value in zip(months, y, strict=True))
    path, models = (
        write(tmp_path / "months.csv", f"month,y\n{text}"),
        ["local_level", "self_organizing"],
    )
    found = strict(output("compare", path, *(f"--model={name}" for name in models), "--json"))
    expected = motes.compare(models, y, times=np.arange(len(y)))
    assert [e["crps"] for e in found["ranking"]] == [entry.crps for entry in expected.ranking]
    assert len(found["ranking"]) == 2 and found["input"]["time_unit"] == "months"
    assert "\n2006-01," in output("filter", path, "--model", "local_level", "--forecast", 1)


def test_the_table_has_the_chosen_models_and_progress_is_apart(tmp_path):
    walk_file(path := tmp_path / "walk.csv")
    done = motes_command("compare", "-", *TWO, stdin=path.read_bytes())
    assert "local_trend" in done.out and "Use " in done.out and "\nseasonal " not in done.out
    assert "read 60 rows" in done.err and "read 60 rows" not in done.out


def test_a_users_model_is_tried_with_each_filter_or_beside_others(tmp_path):
    y = motes.LinearModel(F=1, H=1, Q=1, R=1, x0=0, P0=1).simulate(30, seed=1)[1]
    np.savetxt(path := tmp_path / "y.txt", y)
    spec = f"{write(tmp_path / 'unit.py', UNIT)}:model"
    names = [
        e["name"] for e in strict(output("compare", path, "--model", spec, "--json"))["ranking"]
    ]
    assert any("Kalman" in name for name in names) and any("Particle" in name for name in names)
    assert "local_level" in output("compare", path, "--model", spec, "--model", "local_level")


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("y\n1\n2\n3\n", (), "too few rows"),
        ("y\n" + "1\n" * 40, (), "never changes"),
        ("y\n1\n2\n3\n", ("--criterion", "luck"), "criterion"),
        ("y\n1\n2\n3\n", ("--forecast", 3), "--report"),
    ],
)
def test_a_comparison_that_cannot_be_made(tmp_path, text, arguments, message):
    assert message in failure("compare", write(tmp_path / "y.csv", text), *arguments)


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    name = '<script>alert("x")</script> $\\frac$ {{ 7 * 7 }} 流量'
    walk_file(path := tmp_path / "<b>walk.csv", name)
    found = strict(output("compare", path, *TWO, "--json", "--report", tmp_path / "r.html"))
    page = Page(tmp_path / "r.html")
    assert name in page.text and "<b>walk.csv" in page.text and found["reason"] in page.text
    assert not {"script", "b", "link", "iframe"} & set(page.tags)
    assert all(f"{entry['forecast_rmse']:.4g}" in page.text for entry in found["ranking"])
    assert page.tags.count("img") >= 5
    for address in page.addresses:
        kind, _, content = address.partition(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(content)).tag.endswith("svg")


def test_the_report_from_python_gives_the_forecast(tmp_path):
    y = walk_file(tmp_path / "walk.csv")
    comparison = motes.compare("local_level", y)
    comparison.report(path := tmp_path / "r.html", title="The river", columns=["flow"], steps=7)
    text, ahead = Page(path).text, comparison.forecast(7)
    figures = re.search(r"7 rows ahead: (\S+) \((\S+) to (\S+)\)", text).groups()
    expected = [end[-1, 0] for end in (ahead.observation_mean, *ahead.observation_interval())]
    assert list(map(float, figures)) == pytest.approx(expected, abs=0.05)
    assert "The river" in text
    with pytest.raises(ValueError, match="1 names"):
        comparison.report(path, columns=["a", "b"])


def test_the_report_says_why_it_has_no_forecast(tmp_path):
    model = motes.LinearModel(F=1, H=1, Q=1, R=1, x0=0, P0=1, B=1)
    y = model.simulate(30, inputs=np.ones(30), seed=1)[1]
    motes.compare(motes.KalmanFilter(model), y, inputs=np.ones(30)).report(tmp_path / "r.html")
    assert "no forecast: the model needs inputs" in Page(tmp_path / "r.html").text


@needs_data
@pytest.mark.parametrize(
    ("name", "series", "most"),
    [
        ("GBP_vs_USD_9798.txt", 1, 0.004),
        ("route14_outbound.csv", 16, 150),
        ("2014-03-26-000-Data.csv", 1, 2),
    ],
)
def test_real_files_go_through_as_they_are(name, series, most):
    models = "--model", "local_level", "--model", "constant_velocity"
    found = strict(output("compare", DATA / "series" / name, *models, "--json"))
    assert found["data"]["series"] == series
    # In metres for the vehicles: in degrees the misses would be 100,000 times smaller.
    assert most / 100 < found["ranking"][0]["forecast_rmse"] < most
