"""Telling the Earth's magnetic field from a disturbed one.

Seen in the frame that the gyroscope and the accelerometer alone give, an undisturbed field stands
still, but for that frame's drift in heading. A magnet changes its strength, its dip or its
direction. Another field takes the place of the known one if it too stands still for long while
the sensor turns, as no magnet that is fixed to the sensor can.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .readings import Windows, lengths

#: Seconds: between two looks at the field; of doubt after a disturbance; of a field's memory.
_LOOK, _DOUBT, _MEMORY = 0.2, 1.0, 10.0
#: A field may differ by this share of its strength, and by this angle in direction.
_SIZE, _DIRECTION = 0.1, math.radians(8)
#: The seconds by which a magnetometer may lag the gyroscope.
_LAG = 0.015
#: The sensor turns if its rate is above this, and its frame is level if its tilt is this sure.
_TURNING, _LEVEL = math.radians(20), math.radians(4)
#: The tilt's standard deviation, up to which the two tolerances above allow for it.
_SETTLED = math.radians(0.5)
#: The seconds of turning that establish a field; and the least and most that replace one.
_ESTABLISHED, _LEAST, _MOST = 5.0, 30.0, 60.0


class Look(NamedTuple):
    """The field over a short span.

    `drift` is the variance of the frame's heading by then, and `askew` how far its tilt may be off.
    """

    horizontal: float
    vertical: float
    direction: float
    drift: float
    askew: float
    rate: float


@dataclass
class Field:
    """The running mean of the looks that agreed with it, and the seconds that they covered."""

    horizontal: float
    vertical: float
    direction: float
    drift: float
    askew: float
    seen: float = _LOOK
    turning: float = 0.0

    def takes(self, look: Look) -> bool:
        """Whether the look agrees, in which case it is counted in."""
        strength = math.hypot(self.horizontal, self.vertical)
        outward, upward = look.horizontal - self.horizontal, look.vertical - self.vertical
        turn = math.remainder(look.direction - self.direction, math.tau)
        blur = _LAG * look.rate + look.askew + self.askew
        leeway = _DIRECTION + 3 * math.sqrt(abs(look.drift - self.drift))
        if math.hypot(outward, upward) > (_SIZE + blur / 2) * strength:
            return False
        if (abs(turn) - leeway) * self.horizontal > blur * strength:
            return False
        self.seen += _LOOK
        self.turning += _LOOK * (look.rate > _TURNING)
        share = _LOOK / min(self.seen, _MEMORY)
        self.horizontal += share * outward
        self.vertical += share * upward
        # Once the frame's heading has been lost, what was known of the direction is worthless.
        if leeway > 4 * _DIRECTION:
            share, self.seen = 1.0, _LOOK
        self.direction += share * turn
        self.drift += share * (look.drift - self.drift)
        self.askew += share * (look.askew - self.askew)
        return True

    def yields_to(self, other: Field) -> bool:
        if self.turning < _ESTABLISHED:
            return other.turning > _ESTABLISHED
        return other.turning > min(max(2 * self.turning, _LEAST), _MOST)


def undisturbed(
    t: Floats, fields: Floats, variances: Floats, rates: Floats, *, smooth: bool
) -> tuple[NDArray[np.bool_], list[int]]:
    """Which samples to trust, and those from which the trusted field is another than before.

    Args:
        fields: (T, 3), the magnetometer's readings in the frame.
        variances: (T, 2), of the frame's tilt and heading.
        rates: (T,), how fast the sensor turns.
        smooth: whether a sample may be judged by those after it.
    """
    known = np.flatnonzero(~np.isnan(fields[:, 0]) & (variances[:, 0] < _LEVEL**2))
    ends = known[np.diff((t[known] - t[0]) // _LOOK, prepend=-1) > 0]
    means = Windows(t, _LOOK, ends).mean(np.column_stack([fields, rates]))
    east, north, up, rate = means.T
    askew = 3 * np.maximum(np.sqrt(variances[ends, 0]) - _SETTLED, 0)
    table = [np.hypot(east, north), up, np.arctan2(east, north), variances[ends, 1], askew, rate]
    looks = [*map(Look._make, np.column_stack(table).tolist())]
    agreed, changes, best = _follow(looks, None)
    if smooth and changes:
        agreed, changes, _ = _follow(looks, replace(best, drift=math.inf))
    # A sample has the verdict of the last look. A magnet may pass through agreement on its way.
    disturbed = np.concatenate([[-math.inf], t[ends][~np.array(agreed, bool)], [math.inf]])
    last = np.searchsorted(disturbed, t, side="right") - 1
    trusted = t - disturbed[last] > _DOUBT
    trusted &= variances[:, 0] < _LEVEL**2
    if len(ends):
        # A sudden change must not wait for the next look.
        seen = means[np.maximum(np.searchsorted(ends, np.arange(len(t))) - 1, 0)]
        leeway = 1.5 * _SIZE + _LAG * (rates + seen[:, 3])
        trusted &= lengths(fields - seen[:, :3]) < leeway * lengths(seen[:, :3])
    if smooth:
        trusted &= disturbed[last + 1] - t > _DOUBT
    # A vertical field has no direction.
    trusted &= lengths(fields[:, :2]) > 0.02 * lengths(fields)
    return trusted, ends[changes].tolist()


def _follow(looks: list[Look], field: Field | None) -> tuple[list[bool], list[int], Field]:
    """Which looks agree with the field, at which it is replaced, and the one seen for longest."""
    agreed, changes, rival = list[bool](), [], None
    fields = [field or Field(*looks[0][:5] if looks else [0.0] * 5)]
    for index, look in enumerate(looks):
        if math.isinf(fields[-1].drift):
            # Its direction in the frame is not yet known.
            trial = replace(fields[-1], direction=look.direction, drift=look.drift)
            fields[-1] = trial if trial.takes(look) else fields[-1]
        agreed.append(not math.isinf(fields[-1].drift) and fields[-1].takes(look))
        if agreed[-1]:
            rival = None
        elif rival is None or not rival.takes(look):
            rival = Field(*look[:5])
        elif fields[-1].yields_to(rival):
            fields.append(rival)
            changes.append(index)
    return agreed, changes, max(fields, key=lambda it: it.turning)
