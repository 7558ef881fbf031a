"""The particle workloads: their constants, and each as a user would write it for motes."""

import numpy as np

import motes
from motes.localization import Maze

MU, RHO, SIGMA = -1.02, 0.9702, 0.178
STATIONARY_STD = SIGMA / np.sqrt(1 - RHO**2)

RADAR_START = np.array([100.0, 50.0, 0.5, 0.2])
RADAR_START_STD = np.array([2.0, 2.0, 0.3, 0.3])
RADAR_PROCESS_STD = np.array([0.1, 0.1, 0.05, 0.05])
RANGE_STD, BEARING_STD = 1.0, 0.02

MAZE = Maze.reference()
STEP_LENGTH, COMPASS_SPREAD, STATION_STD = 0.5, 0.3, 0.2
#: The x and y of each free cell's corner, and each cell's log-penalty, with a rim for the outside.
FREE_CELLS = np.ascontiguousarray(np.argwhere(MAZE.free)[:, ::-1], dtype=float)
PENALTIES = np.where(np.pad(MAZE.free, 1), 0.0, np.log(0.5))
STATIONS = np.array(MAZE.stations)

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


def maze() -> motes.Model:
    return MAZE.model(step_length=STEP_LENGTH, compass_spread=COMPASS_SPREAD, range_std=STATION_STD)


def data(workload: str, length: int) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The observations, the inputs, and the two side by side as the peers take them."""
    if workload == "maze":
        walk = MAZE.simulate(length, seed=1)
        return walk.ranges, walk.compass, np.column_stack([walk.ranges, walk.compass])
    y = globals()[workload]().simulate(length, seed=1)[1]
    return y, None, y
