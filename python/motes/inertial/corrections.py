"""Turns that are too large for the filter to make by itself.

An extended filter corrects an estimate that is roughly right. At the start, after a long gap or
after a turn that was too fast for the gyroscope, it may not be. The missing turn is then added to
the gyroscope's reading, with the doubt that it deserves. Every function here changes `inputs`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..filtering.driver import Driver
from ..filtering.engine import Engine
from ..filtering.result import Result
from ..model.layout import DT, T
from ..models.orientation import ACCELEROMETER, GRAVITY, GYRO, LOST, MAGNETOMETER, SHAKING, VEERED
from .readings import after_turn, in_sensor, rotated

#: The standard deviation of a corrected angle. An unknown turn of this size calls for a correction.
_UNSURE = 0.5
#: The seconds over which gravity is averaged, and between pauses once the tilt has settled.
_SPAN, _SETTLED = 1.0, 4.0
#: How far gravity may seem to be from the vertical: while the tilt settles, and afterward.
_ASKEW = math.radians(30), math.radians(60)
_UP = np.array([0.0, 0.0, 1.0])


def run_upright(driver: Driver[Engine], rows: Floats, origin: int | None) -> Result:
    """Filter the rows, pausing now and then to turn the estimate upright if it is far from it."""
    t, inputs = rows[:, T].copy(), rows[:, driver.layout.inputs]
    gaps = np.append(np.flatnonzero(inputs[:, LOST] > 2 * _UNSURE), len(rows))
    parts, start, unsure = list[Result](), 0, t[0]
    while True:
        is_settling = t[start] - unsure < _SETTLED
        stop = int(np.searchsorted(t, t[start] + (_SPAN if is_settling else _SETTLED), "right"))
        stop = min(stop, gap := int(gaps[np.searchsorted(gaps, start, "right")]))
        parts.append(driver.run(rows[start:stop], origin, resume=start > 0))
        if stop == len(rows):
            break
        q, step = parts[-1].mean[:, :4], inputs[stop]
        if stop == gap:
            is_calm = inputs[stop - 1 : stop + 1, SHAKING].max() < GRAVITY / 2
            force, limit, unsure = step[ACCELEROMETER], 0.0 if is_calm else math.inf, t[stop]
            step[GYRO] = 0.0
        else:
            recent = t[start:stop] >= t[stop - 1] - _SPAN
            forces = rotated(q[recent], inputs[start:stop, ACCELEROMETER][recent])
            # Weights that fade at both ends leave least of a shaking.
            weights = np.hanning(len(forces) + 2)[1:-1]
            force = in_sensor(q[-1], np.average(np.nan_to_num(forces), 0, weights))
            limit = _ASKEW[not is_settling]
        turn = _turn(force, in_sensor(q[-1], _UP))
        # In a fall, the accelerometer does not know which way is up.
        if np.linalg.norm(turn) > limit and np.linalg.norm(force) > GRAVITY / 2:
            step[GYRO] = after_turn(turn, step[GYRO], rows[stop, DT])
            step[LOST], unsure = max(step[LOST], _UNSURE), t[stop]
        start = stop
    kept = ("mean", "cov", "times", "log_likelihoods")
    joined: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in kept}
    return Result(**joined, **driver.layout.labels)


def face_north(
    inputs: Floats,
    dt: Floats,
    frame: Floats,
    fields: Floats,
    trusted: NDArray[np.bool_],
    changes: list[int],
    *,
    smooth: bool,
) -> None:
    """Turn the estimate to the magnetic field wherever it has lost its heading.

    Args:
        frame: (T, 4), the estimates without a magnetometer.
        fields: (T, 3), the magnetometer's readings in that frame.
        changes: the rows from which the trusted field is another than before.
    """
    directions, known = np.arctan2(fields[:, 0], fields[:, 1]), ~np.isnan(fields[:, 0])
    losses = sorted({0, *np.flatnonzero(inputs[:, LOST] >= _UNSURE).tolist(), *changes})
    usable = np.flatnonzero(trusted & (dt > 0))
    # At each of these rows the estimate is turned to the reading of another, or of the same.
    sources = {0: int(known.argmax())}
    for loss, end in zip(losses, [*losses[1:], len(dt)], strict=True):
        if not smooth and known[loss] and dt[loss] > 0:
            sources[loss] = loss
        for first in usable[np.searchsorted(usable, loss) :][:1].tolist():
            if smooth and (dt[loss] > 0 or not loss):
                sources[loss] = first
            elif first < end:
                sources[first] = first
    inputs[0, MAGNETOMETER] = in_sensor(frame[0], fields[sources[0]])
    last_row, facing = 0, directions[sources.pop(0)]
    for row, source in sorted(sources.items()):
        # The filter has followed the field since, if it was trusted.
        for followed in usable[: np.searchsorted(usable, row)][-1:]:
            facing = directions[followed] if followed >= last_row else facing
        turn = math.remainder(directions[source] - facing, math.tau)
        vector = turn * in_sensor(frame[row - 1], _UP)
        inputs[row, GYRO] = after_turn(vector, inputs[row, GYRO], dt[row])
        inputs[row, VEERED], last_row, facing = _UNSURE, row, directions[source]


def _turn(source: Floats, target: Floats) -> Floats:
    """The rotation vector of the least turn from one direction to another."""
    axis = np.cross(source, target)
    angle = math.atan2(np.linalg.norm(axis), source @ target)
    if not axis.any():
        axis = np.cross(target, np.eye(3)[np.abs(target).argmin()])
    return np.asarray(axis * (angle / np.linalg.norm(axis)))
