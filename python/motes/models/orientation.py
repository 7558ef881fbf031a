"""The orientation of an inertial sensor."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..distributions import Distribution, Normal
from ..model import Model, Step
from .parameters import number

#: Where its inputs are.
GYRO, ACCELEROMETER, MAGNETOMETER = slice(0, 3), slice(3, 6), slice(6, 9)
SHAKING, LOST, VEERED, N_INPUTS = 9, 10, 11, 12
#: Where its observed values are.
VELOCITY, GYRO_AT_REST, DECLINATION = slice(0, 3), slice(3, 6), 6

GRAVITY = 9.81

#: In seconds. One sample says no more than this span does, however long ago the last one was.
_LONGEST = 0.1


def attitude(
    *,
    gyro_std: float = 3e-4,
    scale_std: float = 3e-4,
    bias_std: float = 1e-4,
    initial_bias_std: float = 0.01,
    acceleration_std: float = 0.02,
    velocity_std: float = 0.12,
    shaking_std: float = 0.02,
    rest_std: float = 1e-3,
    heading_std: float = 0.055,
) -> Model:
    """A gyroscope, an accelerometer and a magnetometer, as `motes.attitude` runs them.

    The state is the quaternion from the sensor to east-north-up, the gyroscope's bias (3) and the
    velocity (3), both on the sensor's axes. The gyroscope turns the quaternion and the
    accelerometer changes the velocity, so a wrong tilt shows as a velocity that runs away. Row 0's
    readings set the prior.

    The inputs are the gyroscope (3, rad/s), the accelerometer (3, m/s², or NaN), the magnetometer
    (3, or NaN), and three that may be 0: the size of the recent accelerations (m/s²), and the
    standard deviations of an unknown turn in this step about each axis, and about the vertical.

    The observed values are the velocity (3, m/s; give 0 for a sensor that stays about one place),
    the gyroscope's reading if the sensor is at rest (3, or NaN), and the angle east of north at
    which the magnetic field points (1; give 0, or NaN while it is disturbed).

    Args:
        gyro_std: of the angle that the gyroscope's noise adds in a second, in radians.
        scale_std: the same, for each rad/s of turning.
        bias_std: of the bias's change in a second, in rad/s.
        initial_bias_std: in rad/s.
        acceleration_std: of the velocity that the accelerometer's errors add in a second, in m/s.
        velocity_std, rest_std, heading_std: of the three observations' errors, averaged over a
            second. The sampling rate then does not matter.
        shaking_std: what each m/s² of recent acceleration adds to `velocity_std`, in squares.

    >>> steadier = motes.models.attitude(heading_std=0.3)
    """
    gyro_std, scale_std = number("gyro_std", gyro_std, 0), number("scale_std", scale_std, 0)
    bias_std = number("bias_std", bias_std, 0)
    initial_bias_std = number("initial_bias_std", initial_bias_std, 0)
    acceleration_std = number("acceleration_std", acceleration_std, 0)
    velocity_std = number("velocity_std", velocity_std, 0, exclusive=True)
    shaking_std = number("shaking_std", shaking_std, 0)
    rest_std = number("rest_std", rest_std, 0, exclusive=True)
    heading_std = number("heading_std", heading_std, 0, exclusive=True)

    def initial(step: Step) -> Distribution:
        q = _level(step.u[ACCELEROMETER])
        east, north, _ = _rotated(q, step.u[MAGNETOMETER])
        heading = np.where(np.isnan(east), 0.0, np.arctan2(east, north))
        q = _product([np.cos(heading / 2), 0, 0, np.sin(heading / 2)], q)
        # Without a magnetometer, the first heading is what north means.
        unknown = step.draw(Normal(0, [0.3, 0.3, np.where(np.isnan(east), 1e-3, 0.5)]))
        spreads = [0] * 4 + [initial_bias_std] * 3 + [1.0] * 3
        return Normal([*_product([1, *unknown / 2], q), *np.zeros(6)], spreads)

    def transition(x: Any, step: Step) -> Distribution:
        dt, rate, lost = step.dt, step.u[GYRO], step.u[LOST]
        half = (rate - x[4:7]) * (dt / 2)
        angle = np.sqrt(half @ half + 1e-30)
        turned = np.array([np.cos(angle), *half * (np.sin(angle) / angle)])
        w, i, j, k = q = _product(x[:4], turned)
        up = np.array([2 * (i * k - w * j), 2 * (j * k + w * i), 1 - 2 * (i * i + j * j)])
        # On the sensor's axes, the velocity cannot seem to say anything about the heading.
        velocity = _rotated(turned * [1, -1, -1, -1], x[7:])
        force, span = step.u[ACCELEROMETER], np.minimum(dt, _LONGEST)
        is_missing = np.isnan(force).any()
        velocity += (np.where(is_missing, 0, force) - GRAVITY * up) * np.where(is_missing, 0, span)
        turn = np.sqrt((gyro_std**2 + scale_std**2 * (rate @ rate)) * dt + lost**2)
        # What hid a turn hid a change of velocity too.
        push = np.sqrt((acceleration_std**2 + is_missing) * dt + (GRAVITY * lost) ** 2)
        spreads = [turn / 2] * 4 + [bias_std * np.sqrt(dt)] * 3 + [push] * 3
        q = q + step.draw(Normal(0, step.u[VEERED] / 2)) * _about_vertical(q)
        return Normal([*q, *x[4:7], *velocity], spreads)

    def observation(x: Any, step: Step) -> Distribution:
        east, north, _ = _rotated(x[:4], step.u[MAGNETOMETER])
        speed = np.hypot(velocity_std, shaking_std * step.u[SHAKING])
        spreads = np.array([speed] * 3 + [rest_std] * 3 + [heading_std])
        span = np.where(step.k == 0, 1e-3, np.clip(step.dt, 1e-6, _LONGEST))
        return Normal([*x[7:], *x[4:7], np.arctan2(east, north)], spreads / np.sqrt(span))

    return Model(
        initial,
        transition,
        observation,
        quaternions=[0],
        observed_angles=[DECLINATION],
        names=["qw", "qx", "qy", "qz", "bias_x", "bias_y", "bias_z", "vx", "vy", "vz"],
        n_inputs=N_INPUTS,
    )


def _product(a: Any, b: Any) -> Any:
    w, x, y, z = a
    return np.array([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]]) @ np.array(b)


def _rotated(q: Any, vector: Any) -> Any:
    twice = 2 * np.cross(q[1:4], vector)
    return vector + q[0] * twice + np.cross(q[1:4], twice)


def _about_vertical(q: Any) -> Any:
    return np.array([-q[3], -q[2], q[1], q[0]])


def _level(up: Any) -> Any:
    """The least rotation that points `up` upward."""
    tilt, toward = np.arctan2(np.hypot(up[0], up[1]), up[2]), np.arctan2(up[1], up[0])
    sine = np.sin(tilt / 2)
    return np.array([np.cos(tilt / 2), sine * np.sin(toward), -sine * np.cos(toward), 0])
