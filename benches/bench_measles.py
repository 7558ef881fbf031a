"""The bootstrap filter on two models of counts, whose time goes to binomial and Poisson draws.

Targets at 100,000 particles: 6x numpy and 2x pypomp. pypomp's samplers are approximations, and the
others' are exact. The data are simulated, so that no file is needed.
"""

from functools import cache
from itertools import count

import numpy as np
import pytest

import consett_measles
import london_measles
import motes
from peers import measles_numpy, measles_pypomp, with_numpy

pytestmark = pytest.mark.filterwarnings("ignore::motes.MotesWarning")

COUNT = 100_000
WEEKS = {"consett": 42, "london": 10}
COVARIATES = np.array([[1949.0, 1951.0], [3.39e6, 3.38e6], [52_000.0, 54_000.0]])


@cache
def problem(town):
    """The model, and the first simulation in which there is an epidemic."""
    model = consett_measles.build() if town == "consett" else london_measles.build(COVARIATES)
    series = (model.simulate(WEEKS[town] + 1, seed=seed)[1][:, 0] for seed in count())
    return model, np.r_[np.nan, next(y for y in series if y.sum() > 300)[1:]]


def ours(town, seed):
    model, y = problem(town)
    subject = motes.ParticleFilter(model, COUNT, threshold=1, seed=seed)

    def run():
        result = subject.run(y)
        return result.mean[1:], result.log_likelihoods[1:]

    return run


@cache
def reference(town):
    """The mean and the spread, over 8 seeds, of each part of our own answer."""
    answers = [np.column_stack(ours(town, seed)()) for seed in range(2, 10)]
    # A count that has died out in every particle has no spread.
    return np.mean(answers, axis=0), np.std(answers, axis=0, ddof=1) + 1e-9


def contestant(peer, town):
    y = problem(town)[1][1:]
    if peer == "motes":
        return ours(town, 1)
    if peer == "pypomp":
        return getattr(measles_pypomp, town)(y, COUNT, COVARIATES)
    functions, rows = getattr(measles_numpy, town)(COVARIATES), np.c_[y, np.arange(len(y))]
    return lambda: with_numpy.bootstrap(functions, rows, COUNT, 1)[::2]


@pytest.mark.parametrize("peer", ["motes", "numpy", "pypomp"])
@pytest.mark.parametrize("town", WEEKS)
def test_measles(race, town, peer):
    name, units = f"measles in {town.title()}, {COUNT:,} particles", COUNT * WEEKS[town]
    answer = race(name, peer, contestant(peer, town), units, "particle and week")
    centre, spread = reference(town)
    # A typical row of every mean and log-likelihood is within Monte Carlo error.
    assert np.median(np.abs(np.column_stack(answer) - centre) / spread, axis=0).max() < 4.5
