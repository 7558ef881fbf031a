"""The examples of epidemics and populations have the likelihoods that others have found."""

from functools import cache

import numpy as np
import pytest

import consett_measles
import dacca_cholera
import london_measles
import motes
import parus_ricker
from oracles import DATA, needs_data
from population_report import read_counts, report

pytestmark = [needs_data, pytest.mark.filterwarnings("ignore::motes.MotesWarning")]
FOLDER = DATA / "problems"


@cache
def covariates():
    return london_measles.read_covariates(FOLDER / "london_covariates.csv")


def london(**params):
    return london_measles.build(covariates(), **params)


@pytest.mark.parametrize(
    ("build", "file", "lead", "n_particles", "reference", "tolerance"),
    [
        (consett_measles.build, "consett_sir", 1, 100_000, -104.33, 0.1),
        (london, "london_measles", 1, 2000, -3802, 3),
        (dacca_cholera.build, "dacca_cholera", 1, 5000, -3748.6, 2.5),
        (parus_ricker.build, "parus_ricker", 0, 200_000, -157.23408, 0.07),
    ],
    ids=["consett", "london", "dacca", "parus"],
)
def test_the_likelihood_is_the_reference(
    capsys, build, file, lead, n_particles, reference, tolerance
):
    report(build(), read_counts(FOLDER / f"{file}.csv", lead=lead), n_particles)
    first, *forecasts, last = (line.split() for line in capsys.readouterr().out.splitlines())
    assert float(first[1]) == pytest.approx(reference, abs=tolerance)
    mean, low, high = np.array([[it[2][:-1], it[-3], it[-1]] for it in forecasts], float).T
    assert ((low >= 0) & (low <= mean) & (mean <= high + 1)).all()
    # The highest of five simulated peaks is of the size of the real one.
    assert 0.3 < max(map(int, last[-5:])) / int(last[4][:-1]) < 3


@pytest.mark.parametrize(
    ("build", "start"),
    [
        (consett_measles.build, {"beta": 4.0, "eta": 0.5, "rho": 0.06, "k": 5.0}),
        (london, {"R0": 50.0, "alpha": 0.97, "sigma_se": 0.1, "s0": 0.03, "psi": 0.2}),
        (dacca_cholera.build, {"sd": 3.0, "tau": 0.3, "w": np.full(6, 0.05)}),
        (parus_ricker.build, {"r": 0.8, "theta": 0.01}),
    ],
    ids=["consett", "london", "dacca", "parus"],
)
def test_the_builders_take_symbols(build, start):
    changed = {name: 1.1 * value for name, value in start.items()}
    models = motes.parametric(build, **start).with_params(**changed), build(**changed)
    np.testing.assert_allclose(*(model.simulate(4, seed=1)[0] for model in models))
