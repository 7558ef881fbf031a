"""Models of a moving object whose position is measured.

The noise is white in continuous time, so `dt` may be anything and may change from row to row. A
"unit of time" is a unit of `times`: a second for datetimes, and a row when there are no times.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, whole_number
from ..distributions import Distribution, MultivariateNormal, Normal
from ..model import Model, Step
from .parameters import VAGUE, number, prior, spreads

#: Below this, sin(a) / a comes from its series, whose first omitted term is under 1e-21.
_SMALL_ANGLE = 0.1


def constant_velocity(
    *,
    dimensions: int = 2,
    velocity_std: ArrayLike = 1.0,
    observation_std: ArrayLike = 1.0,
    initial_mean: ArrayLike = 0.0,
    initial_std: ArrayLike = VAGUE,
) -> Model:
    """Each velocity is a random walk. The state is positions, then velocities: (x, y, vx, vy).

    Args:
        dimensions: the number of axes.
        velocity_std: of a velocity's change over one unit of time: the root of the acceleration's
            spectral density. One for all axes, or one for each.
        observation_std: of a measured position. One for all axes, or one for each.
        initial_mean: the positions at row 0, or one value for each state.
        initial_std: one for all states, or one for each. The default is vague.

    >>> car = constant_velocity(velocity_std=0.5, observation_std=5)
    """
    dimensions = whole_number("dimensions", dimensions, 1)
    wander = spreads("velocity_std", velocity_std, dimensions, "axis")
    return _polynomial_motion(2, wander, observation_std, initial_mean, initial_std)


def constant_acceleration(
    *,
    dimensions: int = 2,
    acceleration_std: ArrayLike = 1.0,
    observation_std: ArrayLike = 1.0,
    initial_mean: ArrayLike = 0.0,
    initial_std: ArrayLike = VAGUE,
) -> Model:
    """Each acceleration is a random walk. The state is (x, y, vx, vy, ax, ay).

    `acceleration_std` is that of an acceleration's change over one unit of time: the root of the
    jerk's spectral density. The other arguments are those of `constant_velocity`.

    >>> rocket = constant_acceleration(dimensions=3, acceleration_std=0.2, observation_std=10)
    """
    dimensions = whole_number("dimensions", dimensions, 1)
    wander = spreads("acceleration_std", acceleration_std, dimensions, "axis")
    return _polynomial_motion(3, wander, observation_std, initial_mean, initial_std)


def coordinated_turn(
    *,
    initial_mean: ArrayLike,
    initial_std: ArrayLike,
    velocity_std: float = 1.0,
    turn_rate_std: float = 0.01,
    observation_std: ArrayLike = 1.0,
) -> Model:
    """Motion on a circle in the plane. The state is (x, y, vx, vy, turn_rate).

    The turn rate is in radians per unit of time, positive from x toward y. The path is exact for
    any `dt` and any rate, 0 included. The noise is that of `constant_velocity`, which suits steps
    that turn through a small angle. The model is not linear, so it has no vague default prior.

    Args:
        initial_mean: the position at row 0, or one value for each state.
        initial_std: one for each state.
        velocity_std: of a velocity's random change over one unit of time.
        turn_rate_std: of the turn rate's change over one unit of time.
        observation_std: of a measured position. One for both axes, or one for each.

    >>> plane = coordinated_turn(initial_mean=[0, 0, 100, 0, 0], initial_std=[50, 50, 10, 10, 0.05],
    ...                          observation_std=50)
    """
    wander = np.full(2, number("velocity_std", velocity_std, 0))
    steering = number("turn_rate_std", turn_rate_std, 0)
    noise = spreads("observation_std", observation_std, 2, "axis")

    def transition(x: Any, step: Step) -> Distribution:
        half = x[4] * (step.dt / 2)
        cos, sin = np.cos(half), np.sin(half)
        # The chord of the arc lies along the velocity at its middle.
        vx, vy = cos * x[2] - sin * x[3], sin * x[2] + cos * x[3]
        chord = step.dt * _sine_ratio(half, sin)
        position = [x[0] + chord * vx, x[1] + chord * vy]
        cov = [[*row, 0.0] for row in _integrated_cov(2, wander, step.dt)]
        cov.append([0.0, 0.0, 0.0, 0.0, steering * steering * step.dt])
        return MultivariateNormal([*position, cos * vx - sin * vy, sin * vx + cos * vy, x[4]], cov)

    return Model(
        prior(initial_mean, initial_std, 5, 2),
        transition,
        lambda x, step: Normal(x[:2], noise),
        names=["x", "y", "vx", "vy", "turn_rate"],
    )


def _polynomial_motion(
    order: int,
    wander: Floats,
    observation_std: ArrayLike,
    initial_mean: ArrayLike,
    initial_std: ArrayLike,
) -> Model:
    """Positions and `order - 1` derivatives, of which the last is a random walk."""
    size = len(wander)
    noise = spreads("observation_std", observation_std, size, "axis")
    axes = list("xyz"[:size]) if size <= 3 else [f"x{axis}" for axis in range(size)]

    def transition(x: Any, step: Step) -> Distribution:
        moved = []
        for index in range(order * size):
            *lower, value = x[index::size]
            for power in range(len(lower), 0, -1):
                value = lower[power - 1] + step.dt / power * value
            moved.append(value)
        return MultivariateNormal(moved, _integrated_cov(order, wander, step.dt))

    return Model(
        prior(initial_mean, initial_std, order * size, size),
        transition,
        lambda x, step: Normal(x[:size], noise),
        names=[prefix + axis for prefix in ("", "v", "a")[:order] for axis in axes],
    )


def _integrated_cov(order: int, wander: Floats, dt: Any) -> list[list[Any]]:
    """Of white noise integrated over `dt`: `order` times for a position, once for the last."""
    size, powers = len(wander), [1.0, dt]
    while len(powers) < 2 * order:
        powers.append(powers[-1] * dt)
    cov: list[list[Any]] = [[0.0] * (order * size) for _ in range(order * size)]
    for i in range(order):
        for j in range(i + 1):
            a, b = order - 1 - i, order - 1 - j
            divisor = math.factorial(a) * math.factorial(b) * (a + b + 1)
            for axis, std in enumerate(wander.tolist()):
                row, column = i * size + axis, j * size + axis
                cov[row][column] = cov[column][row] = std * std / divisor * powers[a + b + 1]
    return cov


def _sine_ratio(angle: Any, sine: Any) -> Any:
    """sin(angle) / angle, whose derivatives too are accurate at and near 0."""
    square, series = angle * angle, 1.0
    for k in (10, 8, 6, 4, 2):
        series = 1.0 - square * series * (1 / (k * (k + 1)))
    small = abs(angle) < _SMALL_ANGLE
    return np.where(small, series, sine / np.where(small, 1.0, angle))
