"""The nonlinear models on which filters are commonly tried."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import real_number
from ..distributions import MultivariateNormal, Normal
from ..model import Model, Step
from .parameters import prior

_PLANAR_NAMES = ("x", "y", "vx", "vy")


def volkov_1(
    *,
    noise_std: float = 0.7,
    observation_std: float = 0.2,
    initial_mean: float = 1.5,
    initial_std: float = 1.0,
) -> Model:
    """Volkov and Kudryavtseva's first model: x' = x / (1 + x^2) + noise; y = 0.6 x + noise.

    In their study a step precedes the first measurement: make row 0 of `y` NaN for the same.

    >>> states, y = volkov_1().simulate(51, seed=1)
    """
    return _scalar_model(
        lambda x, k: x / (1 + x * x),
        lambda x: 0.6 * x,
        (noise_std, observation_std, initial_mean, initial_std),
    )


def volkov_2(
    *,
    noise_std: float = 0.7 * math.sqrt(3),
    observation_std: float = 0.2,
    initial_mean: float = 1.0,
    initial_std: float = 1.0,
) -> Model:
    """As `volkov_1`, but the transition adds cos(k x), k being the row that it moves from.

    >>> states, y = volkov_2().simulate(51, seed=1)
    """
    return _scalar_model(
        lambda x, k: x / (1 + x * x) + np.cos(k * x),
        lambda x: 0.6 * x,
        (noise_std, observation_std, initial_mean, initial_std),
    )


def gordon(
    *,
    noise_std: float = math.sqrt(10),
    observation_std: float = 1.0,
    initial_mean: float = 0.0,
    initial_std: float = math.sqrt(2),
) -> Model:
    """The growth model of Gordon, Salmond and Smith, whose posterior often has two peaks.

    x' = x / 2 + 25 x / (1 + x^2) + 8 cos(1.2 k) + noise, k being the row that it moves from;
    y = x^2 / 20 + noise, which hides the sign of x.

    >>> states, y = gordon().simulate(50, seed=1)
    """
    return _scalar_model(
        lambda x, k: 0.5 * x + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * k),
        lambda x: 0.05 * x * x,
        (noise_std, observation_std, initial_mean, initial_std),
    )


def stochastic_volatility(
    *, mean: float = -1.02, persistence: float = 0.9702, noise_std: float = 0.178
) -> Model:
    """Returns y ~ N(0, exp(x)), whose log-variance is x' = mean + persistence (x - mean) + noise.

    It starts from its stationary law, so `persistence` must lie between -1 and 1. The defaults suit
    daily returns of an exchange rate, in percent.

    >>> log_variance, returns = stochastic_volatility(persistence=0.95).simulate(500, seed=1)
    """
    centre, shock = real_number("mean", mean), real_number("noise_std", noise_std, 0)
    kept = real_number("persistence", persistence, -1, 1, exclusive=True)
    return Model(
        Normal(centre, shock / math.sqrt(1 - kept * kept)),
        lambda x, step: Normal(centre + kept * (x - centre), shock),
        lambda x, step: Normal(0.0, np.exp(0.5 * x)),
        names=["log_variance"],
    )


def radar(
    *,
    position_std: float = 0.1,
    velocity_std: float = 0.05,
    range_std: float = 1.0,
    bearing_std: float = 0.02,
    initial_mean: ArrayLike = (100.0, 50.0, 0.5, 0.2),
    initial_std: ArrayLike = (2.0, 2.0, 0.3, 0.3),
) -> Model:
    """A target (x, y, vx, vy) at nearly constant velocity, in range and bearing from the origin.

    `position_std` and `velocity_std` are the process noise over one unit of time; it grows as the
    root of `dt`. The bearing is in radians, anticlockwise from the x axis.

    >>> states, y = radar(bearing_std=0.01).simulate(100, seed=1)
    """
    motion_std = np.repeat(_spreads(position_std=position_std, velocity_std=velocity_std), 2)
    sensor_std = _spreads(range_std=range_std, bearing_std=bearing_std)

    def transition(x: Any, step: Step) -> Normal:
        moved = [x[0] + step.dt * x[2], x[1] + step.dt * x[3], x[2], x[3]]
        return Normal(moved, motion_std * np.sqrt(step.dt))

    def observation(x: Any, step: Step) -> Normal:
        return Normal([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])], sensor_std)

    start = prior(initial_mean, initial_std, 4, 2)
    return Model(start, transition, observation, observed_angles=[1], names=_PLANAR_NAMES)


def bearings_only(
    *,
    velocity_std: float = 0.001,
    bearing_std: float = 0.005,
    initial_mean: ArrayLike = (-0.05, 0.7, 0.001, -0.055),
    initial_std: ArrayLike = (0.05, 0.03, 0.005, 0.01),
    moving_sensor: bool = False,
) -> Model:
    """A target (x, y, vx, vy) at nearly constant velocity, of which only the bearing is measured.

    The acceleration is white noise: `velocity_std` is the change that it makes to a velocity
    over one unit of time. The bearing is in radians, anticlockwise from the x axis.

    The sensor stands at the origin, where it learns the range from the prior alone. With
    `moving_sensor`, each row's two inputs are its position, and a turn reveals the range.

    >>> states, bearings = bearings_only().simulate(25, seed=1)
    """
    push, bearing_std = _spreads(velocity_std=velocity_std, bearing_std=bearing_std)
    if not isinstance(moving_sensor, bool | np.bool_):
        raise TypeError(f"moving_sensor must be True or False, not {moving_sensor!r}")

    def transition(x: Any, step: Step) -> MultivariateNormal:
        dt = step.dt
        cov = np.kron(np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), push**2 * np.eye(2))
        return MultivariateNormal([x[0] + dt * x[2], x[1] + dt * x[3], x[2], x[3]], cov)

    def observation(x: Any, step: Step) -> Normal:
        east, north = (x[0] - step.u[0], x[1] - step.u[1]) if moving_sensor else (x[0], x[1])
        return Normal(np.arctan2(north, east), bearing_std)

    start = prior(initial_mean, initial_std, 4, 2)
    return Model(start, transition, observation, observed_angles=[0], names=_PLANAR_NAMES)


def _scalar_model(move: Any, measure: Any, parameters: tuple[float, float, float, float]) -> Model:
    process, measurement, mean, spread = parameters
    process, measurement, spread = _spreads(
        noise_std=process, observation_std=measurement, initial_std=spread
    )
    return Model(
        Normal(real_number("initial_mean", mean), spread),
        lambda x, step: Normal(move(x, step.k - 1), process),
        lambda x, step: Normal(measure(x), measurement),
        names=["x"],
    )


def _spreads(**spreads: float) -> list[float]:
    return [real_number(name, value, 0) for name, value in spreads.items()]
