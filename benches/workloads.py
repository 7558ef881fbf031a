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

LORENZ_START = np.array([1.509, -1.531, 25.46])
LORENZ_START_STD, LORENZ_PROCESS_STD, LORENZ_STD = np.sqrt(2), 0.1, 2.0
LORENZ_STEPS, LORENZ_STEP = 10, 0.01

DRAIN, DRAIN_POWER, GAUGE_POWER = 0.4, 1.6, 0.7
TANK_START, TANK_START_STD = 1.0, 0.2
#: Both the tanks and the gauge have Student noise, with these degrees of freedom and scales.
FREEDOM, TANK_SCALE, GAUGE_SCALE = 4.0, 0.05, 0.05
LOG_STUDENT_PEAK = np.log(3 / 8 / GAUGE_SCALE)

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


def lorenz_slope(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def lorenz_flow(x):
    """One row's Runge-Kutta steps."""
    for _ in range(LORENZ_STEPS):
        k1 = lorenz_slope(x)
        k2 = lorenz_slope(x + LORENZ_STEP / 2 * k1)
        k3 = lorenz_slope(x + LORENZ_STEP / 2 * k2)
        k4 = lorenz_slope(x + LORENZ_STEP * k3)
        x = x + LORENZ_STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def lorenz() -> motes.Model:
    return motes.Model(
        motes.Normal(LORENZ_START, LORENZ_START_STD),
        lambda x, step: motes.Normal(lorenz_flow(x), LORENZ_PROCESS_STD),
        lambda x, step: motes.Normal(x, LORENZ_STD),
    )


def reservoir() -> motes.Model:
    """Three tanks in series. Rain fills the first, and a gauge reads what leaves the last."""

    def outflow(level):
        return DRAIN * np.abs(level) ** DRAIN_POWER

    def transition(x, step):
        out = outflow(x)
        inflow = np.array([step.u[0], out[0], out[1]])
        return motes.StudentT(FREEDOM, np.abs(x + inflow - out), TANK_SCALE)

    def observation(x, step):
        return motes.StudentT(FREEDOM, outflow(x[2]) ** GAUGE_POWER, GAUGE_SCALE)

    start = motes.Normal(np.full(3, TANK_START), TANK_START_STD)
    return motes.Model(start, transition, observation, n_inputs=1)


def data(workload: str, length: int) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The observations, the inputs, and the two side by side as the peers take them."""
    if workload == "maze":
        walk = MAZE.simulate(length, seed=1)
        return walk.ranges, walk.compass, np.column_stack([walk.ranges, walk.compass])
    if workload == "reservoir":
        rain = np.random.default_rng(1).exponential(0.4, (length, 1))
        y = reservoir().simulate(length, inputs=rain, seed=1)[1]
        return y, rain, np.column_stack([y, rain])
    y = globals()[workload]().simulate(length, seed=1)[1]
    return y, None, y
