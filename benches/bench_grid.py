"""The point-mass filter with bounds, beside a numpy grid of the same size that stores its kernel.

Target: no slower. Both work their kernel out anew for each run. The rows are the daily returns of
GBP against USD in 1997 and 1998 if `MOTES_GBP` names that file, and else as many simulated ones.
"""

import math
import os

import numpy as np
import pytest

import motes
from exchange_rate import read_returns
from workloads import LOG_ROOT_TWO_PI, MU, RHO, SIGMA, STATIONARY_STD, volatility

LOW, HIGH = MU - 5 * STATIONARY_STD, MU + 5 * STATIONARY_STD
MODEL = volatility()
PATH = os.environ.get("MOTES_GBP")
RETURNS = read_returns(PATH) if PATH else MODEL.simulate(750, seed=1)[1].ravel()


def with_motes(count):
    result = motes.PointMassFilter(MODEL, count, bounds=(LOW, HIGH), threads=1).run(RETURNS)
    return result.mean.ravel(), result.cov.ravel(), result.log_likelihoods


def with_numpy(count):
    step = (HIGH - LOW) / count
    x = LOW + step * (np.arange(count) + 0.5)

    def masses(centre, std):
        # Short of underflow, where products are many times slower.
        exponents = np.maximum(-0.5 * ((x - centre) / std) ** 2, -300)
        return np.exp(exponents - LOG_ROOT_TWO_PI) * (step / std)

    kernel, predicted = masses(MU + RHO * (x[:, None] - MU), SIGMA), masses(MU, STATIONARY_STD)
    precisions, constants = -0.5 * np.exp(-x), -0.5 * x - LOG_ROOT_TWO_PI
    found = np.empty((len(RETURNS), 3))
    for row, value in enumerate(RETURNS):
        joint = predicted * np.exp(value * value * precisions + constants)
        joint /= (total := joint.sum())
        mean = joint @ x
        found[row] = mean, joint @ (x - mean) ** 2, math.log(total)
        predicted = joint @ kernel
    return found.T


@pytest.mark.parametrize("name", ["motes", "numpy"])
@pytest.mark.parametrize("count", [200, 512, 1000])
def test_volatility(race, count, name):
    run = {"motes": with_motes, "numpy": with_numpy}[name]
    found = race(f"fixed grid, {count:,} points", name, lambda: run(count), len(RETURNS), "row")
    np.testing.assert_allclose(found, with_motes(count), rtol=0, atol=1e-10)
