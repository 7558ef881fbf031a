"""The robust and the H-infinity filter, beside the Kalman filter on the same model.

Target: a row costs at most four times the Kalman filter's. On complete rows all three soon stop
working out their gains, so each model is also run with 5% of its rows missing.
"""

from functools import cache

import numpy as np
import pytest

import motes
from bench_kalman import TRACK, simulated

ROWS = 10_000
MODELS = {
    "local level": motes.models.local_level(level_std=0.3, initial_std=1),
    "local trend": motes.models.local_trend(initial_std=1),
    "track": motes.LinearModel(**TRACK),
}
FILTERS = {
    "Kalman": motes.KalmanFilter,
    "robust": motes.RobustKalmanFilter,
    "H-infinity": lambda model: motes.HInfinityFilter(model, 30),
}


@cache
def workload(name, missing):
    y = simulated(MODELS[name], ROWS, missing)
    return y, motes.KalmanFilter(MODELS[name]).run(y)


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("name", MODELS)
def test_filters(race, name, missing, method):
    (y, exact), subject = workload(name, missing), FILTERS[method](MODELS[name])
    result = race(f"{name}, {missing:.0%} missing", method, lambda: subject.run(y), ROWS, "row")
    slack = 0.1 if method == "H-infinity" else 1e-8
    np.testing.assert_array_less(np.abs(result.mean - exact.mean), slack * exact.std)
