"""The particle filter's examples, on the data that they are written for."""

import numpy as np
import pytest
from scipy import stats

import exchange_rate
import motes
import mrclam
from oracles import DATA, needs_data

pytestmark = needs_data


def test_the_exchange_rates_likelihood_is_the_exact_one():
    returns = exchange_rate.read_returns(DATA / "series" / "GBP_vs_USD_9798.txt")
    assert (len(returns), np.sum(returns == 0)) == (750, 2)
    values = exchange_rate.log_likelihoods(returns, n_particles=20_000, runs=12)
    assert stats.sem(values) < 0.04
    assert abs(values.mean() + 492.454) < 3.5 * stats.sem(values)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@pytest.mark.parametrize(("run", "robot", "limit"), [("dataset6", 3, 0.14), ("dataset7", 2, 0.10)])
def test_the_robots_are_tracked(run, robot, limit):
    log = mrclam.read_log(DATA / "mrclam" / run, robot)
    tracker = motes.ParticleFilter(mrclam.robot_model(log.truth[0]), 1000, seed=1)
    assert mrclam.position_rmse(tracker, log) <= limit
