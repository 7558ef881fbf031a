"""`motes fit`."""

import numpy as np
import pytest

import motes
from cli.commands import failure, output, walk_file, write

PLANT = """
import motes
print("a model file may print")

def build(drift=0.5, noise=1.0):
    return motes.LinearModel(F=1, H=1, Q=drift**2, R=noise**2, x0=0, P0="diffuse")

def needy(drift):
    return build(drift, 2.0)

def broken(drift=1.0):
    return build(drift) + 1
"""


@pytest.fixture
def files(tmp_path):
    y = walk_file(table := tmp_path / "walk.csv")
    return y, table, write(tmp_path / "plant.py", PLANT)


def rows(text):
    return {name: cells for name, *cells in map(str.split, text.splitlines())}


def build(drift, noise=2.0):
    return motes.LinearModel(F=1, H=1, Q=drift**2, R=noise**2, x0=0, P0="diffuse")


def test_estimates_are_the_librarys(files):
    y, table, plant = files
    found = rows(output("fit", table, "--model", f"{plant}:build", "--bounds", "drift=0,"))
    expected = motes.fit(build, y, start={"drift": 0.5, "noise": 1.0})
    for name in ("drift", "noise"):
        wanted = expected.params[name], expected.standard_errors[name]
        assert list(map(float, found[name])) == pytest.approx(wanted, rel=5e-3)
    assert found["log-likelihood"][-1] == "converged"


def test_priors_give_a_posterior(files):
    y, table, plant = files
    options = "--prior", "drift=Gamma(2, 0.5)", "--set", "noise=2", "--seed", 3, "--draws", 500
    found = rows(output("fit", table, "--model", plant, *options))
    expected = motes.sample(build, y, priors={"drift": motes.Gamma(2, 0.5)}, seed=3, draws=500)
    assert float(found["drift"][0]) == pytest.approx(np.mean(expected.draws["drift"]), rel=1e-3)


def test_ready_models(files):
    table = files[1]
    assert "level_std" in rows(output("fit", table, "--model", "local_level"))
    options = "--start", "ma=[0.0]", "--start", "noise_std=1", "--set", "differences=1"
    assert -1 < float(rows(output("fit", table, "--model", "arima", *options))["ma[0]"][0]) < 0


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("needy", [], "needs drift; give --start drift=VALUE"),
        ("broken", [], "plant.py, line 12: TypeError"),
        ("build", ["--bounds", "drift=0"], "--bounds takes NAME=LOW,HIGH"),
        ("build", ["--prior", "drift=print(1)"], "--prior takes a name and a distribution"),
        ("build", ["--method", "newton"], "method must be"),
    ],
)
def test_mistakes(files, name, options, message):
    assert message in failure("fit", files[1], "--model", f"{files[2]}:{name}", *options)


@pytest.mark.parametrize(
    "options",
    [
        ["--bounds", "level_std=0,1"],
        ["--filter", "particle"],
        ["--bounds", "level_std=0,1", "--prior", "level_std=Gamma(2, 1)"],
    ],
)
def test_an_option_is_not_ignored(files, options):
    message = failure("fit", files[1], "--model", "local_level", *options)
    assert options[0] in message
    assert "no effect" in message


def test_a_function_may_take_any_keywords(files):
    plant = write(files[2], PLANT + "\ndef loose(**given):\n    return build(**given)\n")
    assert "drift" in rows(
        output("fit", files[1], "--model", f"{plant}:loose", "--start", "drift=1")
    )
