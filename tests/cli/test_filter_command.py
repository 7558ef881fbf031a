"""`motes filter`."""

import gc
import io
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import motes
from cli.commands import UNIT, columns, failure, motes_command, numbers, output, walk_file, write
from oracles import DATA, needs_data

ROWS = "when;y\n30.01.2024;1\n31.01.2024;4,0\n"
COMMAND = [sys.executable, "-m", "motes", "filter"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "unit.py", UNIT)
    write(tmp_path / "rows.csv", ROWS)
    return tmp_path


def test_filtering_smoothing_and_forecasting_give_the_values_worked_by_hand():
    run = "filter", "rows.csv", "--model", "unit.py:model"
    found = columns(output(*run))
    assert list(found) == ["when", "y", "y_estimate", "y_std", "x0", "x0_std", "log_likelihood"]
    assert found["when"] == ["30.01.2024", "31.01.2024"]
    assert_allclose(numbers(found["y_estimate"]), [0.5, 2.6])
    assert_allclose(numbers(found["x0_std"]) ** 2, [0.5, 0.6])
    assert_allclose(numbers(columns(output(*run, "--smooth"))["x0"]), [1.2, 2.6])
    ahead = columns(output(*run, "--forecast", 2))
    assert ahead["when"] == ["01.02.2024", "02.02.2024"]
    assert_allclose(numbers(ahead["y_std"]) ** 2, [2.6, 3.6])
    assert_allclose(numbers(ahead["y_upper"]), 2.6 + 1.959964 * np.sqrt([2.6, 3.6]), rtol=1e-6)


def test_a_ready_model_is_fitted_unless_it_is_given_its_parameters(folder):
    y = walk_file(folder / "walk.csv")
    days = np.arange(len(y))
    run = "filter", "walk.csv", "--model", "local-level", "--time-unit", "days"
    fitted = motes.fit("local_level", y, times=days).filter.run(y, times=days)
    assert_allclose(numbers(columns(output(*run))["level"]), fitted.mean[:, 0])
    given = columns(output(*run, "--set", "level_std=0.5", "--set", "observation_std=3"))
    model = motes.models.local_level(level_std=0.5, observation_std=3)
    assert_allclose(numbers(given["level"]), motes.KalmanFilter(model).run(y).mean[:, 0])


def test_without_a_model_the_choices_are_said_on_standard_error(folder):
    walk_file(folder / "walk.csv")
    done = motes_command("filter", "walk.csv")
    assert len(columns(done.out)["flow_estimate"]) == 60
    assert all(word in done.err for word in ("time: 'day'", "column: 'flow'", "Use ", "fitted: "))
    assert (
        motes_command(
            "filter", "rows.csv", "--model", "local_level", "--set", "level_std=1", "-q"
        ).err
        == ""
    )


def test_a_recommendation_that_cannot_be_refitted_is_used_as_compared(folder, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("no cycle stands out")

    y, days = walk_file(folder / "walk.csv"), np.arange(60)
    monkeypatch.setattr(motes, "fit", refuse)
    done = motes_command("filter", "walk.csv", "-q")
    assert "warning: on all the rows, no cycle stands out" in done.err
    expected = motes.compare(None, y, times=days).signal()[0][:, 0]
    assert_allclose(numbers(columns(done.out)["flow_estimate"]), expected)


def test_the_filter_its_settings_and_the_seed_reach_the_library():
    run = "filter", "rows.csv", "--model", "unit.py", "--filter", "particle", "--particles", 50
    found = columns(output(*run, "--filter-set", "resampling=residual", "--seed", 3))
    model = motes.LinearModel(F=1, H=1, Q=1, R=1, x0=0, P0=1)
    expected = motes.ParticleFilter(model, 50, resampling="residual", seed=3).run([1, 4])
    assert numbers(found["x0"]).tolist() == expected.mean[:, 0].tolist()


def test_a_filter_in_a_model_file_starts_from_its_prior_with_the_seed(folder):
    write(folder / "used.py", UNIT + "used = motes.ParticleFilter(model, 50)\nused.step(9.0)\n")
    run = "--model", "used.py:used", "--seed", 3
    expected = output("filter", "rows.csv", "--model", "unit.py", "--particles", 50, "--seed", 3)
    assert output("filter", "rows.csv", *run) == expected
    assert output("filter", *run, stdin=ROWS.encode()) == expected


def test_inputs_and_a_function_with_parameters(folder):
    write(
        folder / "pushed.py",
        "import motes\ndef build(gain):\n"
        "    return motes.LinearModel(F=1, H=1, Q=0, R=1, x0=0, P0=0, B=gain)\n",
    )
    write(folder / "pushed.csv", "push,y\n9,0\n1,\n2,5\n")
    run = "filter", "pushed.csv", "--model", "pushed.py:build"
    found = columns(output(*run, "--set", "gain=10", "--input", "push"))
    assert numbers(found["x0"]).tolist() == [0, 10, 30] and found["y"][1] == ""
    assert "--set" in failure(*run) and "--input" in failure(*run, "--set", "gain=10")


@pytest.mark.parametrize("kind", ["kalman", "particle"])
def test_a_stream_gives_what_the_file_gives(folder, kind):
    text = "Title\ntrip,t,lat,lon\na,0,50,8\nb,0,51,9\na,2,50.00001,8\nb,1,,\nb,3,51,9.00001\nEnd\n"
    run = "--model", "constant_velocity", "--set", "initial_std=1", "--filter", kind
    whole = output("filter", write(folder / "trips.csv", text), *run)
    assert columns(whole)["trip"] == list("ababb")
    assert output("filter", "-", *run, stdin=text.encode()) == whole


def test_a_stream_is_fitted_on_its_first_rows(folder):
    y = walk_file(path := folder / "walk.csv")
    run = "filter", "--model", "local_level", "--fit-rows", 25, "--time", "none", "--column", "flow"
    found = columns(output(*run, stdin=path.read_bytes()))
    expected = motes.fit("local_level", y[:25]).filter.run(y)
    assert_allclose(numbers(found["level"]), expected.mean[:, 0])


def test_each_row_of_a_stream_is_answered_before_the_next_is_sent():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "-", "--model", "unit.py"], **pipes, bufsize=0) as child:
        (deadline := threading.Timer(120, child.kill)).start()
        try:
            child.stdin.write(b"t,y\n0,1\n")
            assert child.stdout.readline().startswith(b"t,y,y_estimate")
            assert child.stdout.readline().startswith(b"0,1.0,")
            child.stdin.write(b"1,4\n")
            assert float(child.stdout.readline().split(b",")[2]) == pytest.approx(2.6)
            child.stdin.write(b"2,oops\n")
            assert child.wait() == 1
            assert b"line 4" in (said := child.stderr.read()) and b"Traceback" not in said
        finally:
            deadline.cancel()


def test_a_stream_holds_nothing_of_its_past(monkeypatch):
    blocks = {}

    class Rows(io.RawIOBase):
        count = 0

        def readable(self):
            return True

        def readinto(self, buffer):
            self.count += 1
            if self.count in (300, 1300):
                gc.collect()
                blocks[self.count] = sys.getallocatedblocks()
            line = b"" if self.count > 1300 else b"%d,%d.5\n" % (self.count, self.count % 7)
            buffer[: len(line)] = line
            return len(line)

    monkeypatch.setattr("motes.cli.filtering.standard_input", lambda: io.BufferedReader(Rows()))
    output("filter", "--model", "unit.py", "-o", os.devnull)
    assert blocks[1300] - blocks[300] < 300


def test_names_and_labels_stay_text_in_a_spreadsheet(folder):
    write(folder / "odd.csv", "@g,t,=1+1\n-2+3,-1,5\n-2+3,0,6\nx;=A1,0,7\n")
    text = output("filter", "odd.csv", "--model", "unit.py", "--group", "@g")
    found = columns(text)
    assert list(found)[:4] == ["'@g", "t", "'=1+1", "'=1+1_estimate"]
    assert found["'@g"][0] == "'-2+3" and found["t"][0] == "-1" and '"x;=A1"' in text


def test_a_state_does_not_take_a_columns_name(folder):
    write(folder / "level.csv", "level\n1\n2\n")
    found = columns(output("filter", "level.csv", "--model", "local_level", "--set", "level_std=1"))
    assert found["level"] == ["1.0", "2.0"] and "state_level" in found


@pytest.mark.parametrize("target", ["rows.csv", "sub/../rows.csv", "soft", "hard", "unit.py"])
@pytest.mark.parametrize("command", [("filter", "--output"), ("compare", "--report")])
def test_an_input_is_never_overwritten(folder, command, target):
    (folder / "sub").mkdir()
    (folder / "soft").symlink_to("rows.csv")
    (folder / "hard").hardlink_to("rows.csv")
    assert "same file" in failure(command[0], "rows.csv", "--model", "unit.py", command[1], target)
    assert (folder / "rows.csv").read_text() == ROWS and (folder / "unit.py").read_text() == UNIT


def test_nor_is_the_file_behind_standard_input(folder):
    with (folder / "rows.csv").open() as rows:
        done = subprocess.run([*COMMAND, "-o", "rows.csv"], stdin=rows, capture_output=True)
    assert done.returncode == 1 and b"same file" in done.stderr
    assert (folder / "rows.csv").read_text() == ROWS


def test_a_failed_run_leaves_the_earlier_output_and_names_the_line(folder):
    laws = "lambda x, step: motes.Normal(x, 1), lambda x, step: motes.Uniform(x - 1, x + 1)"
    write(folder / "narrow.py", f"import motes\nmodel = motes.Model(motes.Normal(0, 1), {laws})")
    write(folder / "leap.csv", "A title\nt,y\n0,0\n1,100\n")
    earlier = write(folder / "out.csv", "earlier")
    assert failure("filter", "leap.csv", "--model", "narrow.py", "-o", earlier).startswith("line 4")
    assert earlier.read_text() == "earlier"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("model = (", "bad.py, line 2: SyntaxError"),
        ("import no_such_package", "bad.py, line 2: ModuleNotFoundError"),
        ("def model():\n    return 1 / 0", "bad.py, line 3: ZeroDivisionError"),
        ("raise SystemExit(0)", "bad.py, line 2: SystemExit"),
        ("model = motes.Normal(0, -1)", "bad.py, line 2: ValueError"),
        ("model = motes.Model(0.0, lambda x, step: x[: step.k], None)", "x[: step.k]"),
        ("def other(): pass", "defines no 'model'; it has 'other'"),
        ("model = 3", "int"),
        ("def model(): pass", "NoneType"),
        ("model = None", "NoneType"),
    ],
)
@pytest.mark.parametrize("command", ["filter", "compare"])
def test_a_fault_in_the_model_file_is_one_message(folder, command, code, message):
    write(folder / "bad.py", f"import motes\n{code}\n")
    assert message in failure(command, "rows.csv", "--model", "bad.py")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        ("rows.csv --model absent.py:model", "absent.py: No such file"),
        ("rows.csv --model level", "'local_level'"),
        ("rows.csv --model unit.py --filter best", "'unscented-kalman'"),
        ("rows.csv --model unit.py --filter kalman --particles 5", "no setting n_particles"),
        ("rows.csv --model unit.py --filter h-infinity", "'gamma'; give it as --filter-set"),
        ("rows.csv --model gordon --filter kalman", "ParticleFilter"),
        ("rows.csv --model local_level --set drift=1", "'level_std'"),
        ("rows.csv --model local_level --set level_std=fast", "level_std"),
        ("rows.csv --model local_level --set level_std", "NAME=VALUE"),
        ("rows.csv --smooth --forecast 2", "give one of them"),
        ("rows.csv -o absent/out.csv", "no folder"),
        ("rows.csv -o out.xlsx", "CSV"),
        ("rows.csv --encoding elvish", "--encoding"),
        ("-", "standard input: it is empty"),
    ],
)
def test_a_mistake_is_one_message(arguments, message):
    assert message in failure("filter", *arguments.split())


@needs_data
def test_the_exchange_rates_as_they_are_give_the_exact_likelihood():
    rates = DATA / "series" / "GBP_vs_USD_9798.txt"
    model = "--model", "stochastic_volatility", "--set", "mean=-1.02", "--filter", "point-mass"
    grid = "--filter-set", "n_points=100"
    found = columns(output("filter", rates, "--transform", "returns", *model, *grid))
    assert found["YYYY/MM/DD"][0] == "1997/01/02" and len(found["GBP/USD"]) == 751
    assert numbers(found["log_likelihood"]).sum() == pytest.approx(-492.454, abs=2e-3)


@needs_data
@pytest.mark.parametrize(
    ("name", "rows", "time", "metres"),
    [
        ("route14_outbound.csv", 1533, "timestamp", 50),
        ("2014-03-26-000-Data.csv", 10800, "millis", 3),
    ],
)
def test_the_vehicles_as_they_are_come_back_in_degrees(name, rows, time, metres):
    found = columns(output("filter", DATA / "series" / name, "--model", "constant_velocity"))
    assert len(found[time]) == rows and len(set(found.get("trip_id", range(16)))) == 16
    for column, metres_per_degree in (("latitude", 111e3), ("longitude", 68e3)):
        misses = numbers(found[f"{column}_estimate"]) - numbers(found[column])
        assert 0 < np.sqrt(np.mean(misses**2)) * metres_per_degree < metres
