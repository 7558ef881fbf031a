"""`attitude`: the ready model of an inertial sensor, run on its readings."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import models
from .._arguments import Floats, real_array
from ..errors import warn
from ..filtering.base import driver_of
from ..filtering.driver import Driver
from ..filtering.engine import Engine
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..kalman import ExtendedKalmanFilter
from ..model import Model, compiled
from ..model.clock import Clock
from ..model.layout import DT, T
from ..model.rows import blank_rows
from ..models.orientation import (
    ACCELEROMETER,
    DECLINATION,
    GRAVITY,
    GYRO,
    GYRO_AT_REST,
    LOST,
    MAGNETOMETER,
    N_INPUTS,
    SHAKING,
    VELOCITY,
)
from .corrections import face_north, run_upright
from .magnetic import undisturbed
from .readings import gyro_at_rest, last_known, lengths, rotated, shaking, turning

#: For how many seconds the accelerometer's last reading stands in for missing ones.
_HELD = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AttitudeResult(Result):
    """A `Result` whose states are those of `motes.models.attitude`.

    Attributes:
        at_rest: (T,), where the gyroscope's reading was taken as its bias.
        magnetometer_used: (T,), where the magnetic field was there and undisturbed.
    """

    at_rest: NDArray[np.bool_]
    magnetometer_used: NDArray[np.bool_]


def attitude(
    gyro: ArrayLike,
    accelerometer: ArrayLike,
    magnetometer: ArrayLike | None = None,
    *,
    times: ArrayLike,
    smooth: bool = False,
    model: Model | None = None,
) -> AttitudeResult:
    """The orientation of an inertial sensor. The first four states are its quaternion.

    That is (w, x, y, z), from the sensor to east-north-up. North is magnetic, or without a
    magnetometer the sensor's first heading. A reading with a NaN is missing.

    Args:
        gyro: (T, 3), in rad/s.
        accelerometer: (T, 3), in m/s²; at rest it points up.
        magnetometer: (T, 3), in any unit, on the same axes as the others.
        times: (T,), seconds or datetimes. They need not be even.
        smooth: use the whole recording for each estimate, and not only what came before.
        model: `motes.models.attitude(...)` with other settings.

    >>> quaternions = motes.attitude(gyro, accelerometer, magnetometer, times=t).mean[:, :4]
    """
    if not isinstance(smooth, bool | np.bool_):
        raise TypeError(f"smooth must be True or False, not {smooth!r}")
    model = _default_model() if model is None else model
    layout = compiled(model).layout
    if layout != compiled(_default_model()).layout:
        raise ValueError(f"model must come from motes.models.attitude, but it is {model!r}")
    rates = _readings("gyro", gyro)
    forces = _readings("accelerometer", accelerometer, len(rates), directed=True)
    fields = np.full(rates.shape, np.nan)
    if magnetometer is not None:
        fields = _readings("magnetometer", magnetometer, len(rates), directed=True)
    if times is None:
        raise TypeError("times is needed, in seconds; at 100 Hz it is np.arange(len(gyro)) / 100")
    rows, origin = blank_rows(layout, Clock(), len(rates), times, np.zeros((len(rates), N_INPUTS)))
    t, inputs, y = rows[:, T].copy(), rows[:, layout.inputs], rows[:, layout.observed]
    _warn_of_units(t, rates, forces)

    inputs[:, GYRO], inputs[:, LOST] = turning(t, rates)
    inputs[:, MAGNETOMETER], inputs[:, SHAKING] = np.nan, shaking(t, forces)
    held = last_known(forces)
    is_fresh = (t - t[held] < _HELD) & ~np.isnan(forces[held, 0])
    inputs[:, ACCELEROMETER] = np.where(is_fresh[:, None], forces[held], np.nan)
    inputs[0, ACCELEROMETER] = forces[np.isnan(forces[:, 0]).argmin()]
    y[is_fresh, VELOCITY], y[:, GYRO_AT_REST] = 0.0, gyro_at_rest(t, rates, forces, fields)

    speeds, trusted = lengths(inputs[:, GYRO]), np.zeros(len(t), bool)
    result = run_upright(_driver(model), rows, origin)
    if smooth:
        result = _run(model, rows, origin, smooth)
    if magnetometer is not None:
        frame, variances = result.mean[:, :4].copy(), _variances(result)
        del result
        inputs[:, MAGNETOMETER], fields = fields, rotated(frame, fields)
        trusted, changes = undisturbed(t, fields, variances, speeds, smooth=smooth)
        face_north(inputs, rows[:, DT], frame, fields, trusted, changes, smooth=smooth)
        y[trusted, DECLINATION] = 0.0
        result = _run(model, rows, origin, smooth)
    return AttitudeResult(
        mean=result.mean,
        cov=result.cov,
        times=result.times,
        log_likelihoods=result.log_likelihoods,
        at_rest=~np.isnan(y[:, GYRO_AT_REST.start]),
        magnetometer_used=trusted,
        **layout.labels,
    )


@functools.cache
def _default_model() -> Model:
    return models.attitude()


def _driver(model: Model) -> Driver[Engine]:
    driver = driver_of(ExtendedKalmanFilter(model))
    # The observed velocity is no measurement, so its innovations are not those of one.
    driver.is_watched = False
    return driver


def _run(model: Model, rows: Floats, origin: int | None, smooth: bool) -> Result:
    driver = _driver(model)
    return Smoothing(driver, rows, origin).result() if smooth else driver.run(rows, origin)


def _readings(name: str, given: Any, count: int | None = None, *, directed: bool = False) -> Floats:
    """With NaN throughout a missing one. A `directed` reading of length 0 is missing too."""
    readings = real_array(name, given)
    if readings.shape[1:] != (3,) or not len(readings) or count not in (None, len(readings)):
        raise ValueError(f"{name} has shape {readings.shape}; ({count or 'T'}, 3) is needed")
    if np.isinf(readings).any():
        row = np.isinf(readings).any(axis=1).argmax()
        raise ValueError(f"{name} is infinite at row {row}; use NaN for a missing reading")
    size = lengths(readings)
    missing = np.isnan(size) | (directed & (size == 0))
    if missing.all():
        raise ValueError(f"{name} has no reading: every row is NaN{' or 0' * directed}")
    return np.where(missing[:, None], np.nan, readings)


def _warn_of_units(t: Floats, rates: Floats, forces: Floats) -> None:
    if not 0.5 < (force := float(np.nanmedian(lengths(forces)))) / GRAVITY < 8:
        warn(f"accelerometer is typically {force:.3g} long; m/s² with gravity, 9.81, is needed")
    if (rate := np.nanquantile(np.abs(rates), 0.99)) > 40:
        warn(f"gyro reaches {rate:.3g}, over six turns a second; rad/s are needed, not degrees")
    if len(t) > 1 and (step := np.median(np.diff(t))) > 0.5:
        warn(f"times are {step:.3g} apart, too far to follow a turn; seconds are needed")


def _variances(result: Result) -> Floats:
    """(T, 2): of the tilt about one axis, and of the heading."""
    q, cov = result.mean[:, :4], result.cov[:, :4, :4]
    about_vertical = q[:, ::-1] * [-1, -1, 1, 1]
    heading = np.einsum("ti,tij,tj->t", about_vertical, cov, about_vertical)
    return np.asarray(4 * np.column_stack([(np.einsum("tii->t", cov) - heading) / 2, heading]))
