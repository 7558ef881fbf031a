"""`motes.attitude` beside vqf, a hand-written filter in C++ that keeps no covariance.

There is no target: the table states what a full covariance, from a traced model, costs.
"""

import numpy as np
import pytest
import vqf
from scipy.spatial.transform import Rotation

import motes

DT, SAMPLES = 0.005, 20_000


def recording():
    """A sensor that rests for ten seconds and then rocks about three axes."""
    t, generator = np.arange(SAMPLES) * DT, np.random.default_rng(1)
    turns = Rotation.from_rotvec(np.sin(np.outer(np.maximum(t - 10, 0), [1.1, 1.7, 0.6])))
    rates = np.vstack([np.zeros(3), (turns[:-1].inv() * turns[1:]).as_rotvec() / DT])
    clean = rates + 0.003, turns.inv().apply([0, 0, 9.81]), turns.inv().apply([0, 19, -45])
    noisy = [generator.normal(it, std) for it, std in zip(clean, (0.002, 0.05, 0.7), strict=True)]
    return t, turns, [np.ascontiguousarray(it) for it in noisy]


@pytest.mark.parametrize("smooth", [False, True], ids=["online", "smoothed"])
def test_attitude(race, smooth):
    t, truth, readings = recording()

    def theirs():
        found = vqf.offlineVQF(*readings, DT) if smooth else vqf.VQF(DT).updateBatch(*readings)
        return found["quat9D"]

    def ours():
        return motes.attitude(*readings, times=t, smooth=smooth).mean[:, :4]

    workload = f"attitude, {'smoothed' if smooth else 'online'}"
    for name, function in (("motes", ours), ("vqf", theirs)):
        found = Rotation.from_quat(
            race(workload, name, function, SAMPLES, "sample"), scalar_first=True
        )
        assert np.degrees((found * truth.inv()).magnitude()[1000:]).max() < 3
