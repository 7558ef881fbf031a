"""The particle workloads: their constants, and each as a user would write it for motes."""

import numpy as np

import motes

MU, RHO, SIGMA = -1.02, 0.9702, 0.178
STATIONARY_STD = SIGMA / np.sqrt(1 - RHO**2)

RADAR_START = np.array([100.0, 50.0, 0.5, 0.2])
RADAR_START_STD = np.array([2.0, 2.0, 0.3, 0.3])
RADAR_PROCESS_STD = np.array([0.1, 0.1, 0.05, 0.05])
RANGE_STD, BEARING_STD = 1.0, 0.02

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def volatility() -> motes.Model:
    return motes.Model(
        motes.Normal(MU, STATIONARY_STD),
        lambda x, step: motes.Normal(MU + RHO * (x - MU), SIGMA),
        lambda x, step: motes.Normal(0, np.exp(x / 2)),
    )


def radar() -> motes.Model:
    def transition(x, step):
        return motes.Normal([x[0] + x[2], x[1] + x[3], x[2], x[3]], RADAR_PROCESS_STD)

    def observation(x, step):
        seen = [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])]
        return motes.Normal(seen, [RANGE_STD, BEARING_STD])

    start = motes.Normal(RADAR_START, RADAR_START_STD)
    return motes.Model(start, transition, observation, observed_angles=[1])
