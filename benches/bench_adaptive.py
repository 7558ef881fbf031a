"""The adaptive, switching and self-organizing filters on 1,000 rows.

Target: the adaptive and the self-organizing filter take a few milliseconds, since `compare` runs
them. The others have none.
"""

import numpy as np
import pytest

import motes

ROWS = 1000
LEVEL, JUMPS = (motes.models.local_level(level_std=std, initial_std=1) for std in (0.3, 3))
FILTERS = {
    "adaptive": lambda: motes.AdaptiveKalmanFilter(LEVEL),
    "self-organizing": motes.SelfOrganizingFilter,
    "switching, 8 hypotheses": lambda: motes.SwitchingKalmanFilter(
        [LEVEL, JUMPS], [[0.99, 0.01]] * 2
    ),
    "IMM": lambda: motes.SwitchingKalmanFilter([LEVEL, JUMPS], [[0.99, 0.01]] * 2, method="imm"),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_local_level(race, name):
    states, y = LEVEL.simulate(ROWS, seed=1)
    subject = FILTERS[name]()
    result = race(f"local level, {name}", "motes", lambda: subject.run(y), ROWS, "row")
    best = motes.KalmanFilter(LEVEL).run(y)
    assert np.mean(result.errors(states) ** 2) < 1.25 * np.mean(best.errors(states) ** 2)
