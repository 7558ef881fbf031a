"""What can be told from an inertial sensor's readings alone: its gaps, and when it is at rest.

Nothing here looks ahead of a sample. Readings are (T, 3), times are in seconds and angles in
radians.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..model.geometry import Geometry
from ..models.orientation import GRAVITY

#: A turn goes on much as it was for about this many seconds.
_STEADY = 0.3
#: The rate at which a sensor that lay still may have been turned unseen.
_UNSEEN_RATE = 0.1
#: An error that says nothing at all of an angle.
_UNKNOWN = 1.5

#: A rest lasts this many seconds. In it, the mean rate and the spread about it stay below these.
_REST, _MOST_BIAS, _MOST_TREMOR = 1.5, 0.05, 0.015
#: How far gravity and the magnetic field may turn between the halves of a rest, beyond their noise.
_CREEP = 0.0015


class Windows:
    """The samples of the last `span` seconds, for each of `ends`."""

    def __init__(self, t: Floats, span: float, ends: NDArray[np.intp]) -> None:
        self.starts, self.stops = np.searchsorted(t, t[ends] - span), ends + 1

    def mean(self, values: Floats) -> Floats:
        """Of the rows of `values` (T, any) without NaN; NaN if there are none."""
        known = ~np.isnan(values[:, :1])
        sums = np.zeros((len(values) + 1, values.shape[1] + 1))
        np.cumsum(np.hstack([known, np.where(known, values, 0.0)]), axis=0, out=sums[1:])
        totals = sums[self.stops] - sums[self.starts]
        return np.asarray(totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], np.nan))


def lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))


def rotated(q: Floats, vectors: Floats) -> Floats:
    twice = 2 * np.cross(q[..., 1:], vectors)
    return np.asarray(vectors + q[..., :1] * twice + np.cross(q[..., 1:], twice))


def in_sensor(q: Floats, vectors: Floats) -> Floats:
    return rotated(q * [1, -1, -1, -1], vectors)


def after_turn(turn: Floats, rate: Floats, dt: float) -> Floats:
    """The rate of a step that begins with the rotation vector `turn`, and goes on at `rate`."""
    geometry, still = Geometry(quaternions=(0,)), np.array([1.0, 0, 0, 0])
    whole = geometry.add(geometry.add(still, np.r_[0, rate * dt / 2]), np.r_[0, turn / 2])
    return geometry.difference(whole, still)[1:] * (2 / dt)


def shaking(t: Floats, accelerometer: Floats) -> Floats:
    """The size of the last second's accelerations, as far as they change the reading's length."""
    squares = (lengths(accelerometer)[:, None] - GRAVITY) ** 2
    return np.asarray(
        np.sqrt(np.nan_to_num(Windows(t, 1.0, np.arange(len(t))).mean(squares)[:, 0]).clip(0))
    )


def last_known(readings: Floats) -> NDArray[np.intp]:
    """For each sample, the last one up to it that is not missing; or 0."""
    return np.maximum.accumulate(np.where(np.isnan(readings[:, 0]), 0, np.arange(len(readings))))


def turning(t: Floats, gyro: Floats) -> tuple[Floats, Floats]:
    """The rate of each step, and the standard deviation of the turn that a gap may hide in it."""
    held, dt = last_known(gyro), np.diff(t, prepend=t[0])
    rates, index = np.nan_to_num(gyro[held]), np.arange(len(t))
    before = np.concatenate([rates[:1], rates[:-1]])
    # A reading stands for one usual step. The rest of a longer one lay between it and the last.
    usual = (t - dt - t[np.maximum(index - 17, 0)]) / np.clip(index - 1, 1, 16)
    unseen = np.where((dt > 1.5 * usual) & (index > 1), 1 - usual / np.maximum(dt, 1e-300), 0.0)
    steady = rates + unseen[:, None] / 2 * (before - rates)

    recent = Windows(t, 1.0, index).mean(lengths(rates)[:, None])[:, 0]
    pace = _UNSEEN_RATE + np.maximum(recent, np.concatenate([recent[:1], recent[:-1]]))
    blind = t - t[np.concatenate([held[:1], held[:-1]])]

    def variance(span: Floats) -> Floats:
        return np.asarray((pace * span * np.minimum((span / _STEADY) ** 2, 1)) ** 2)

    # Missing readings add their doubt as it grows, and the first one after them has it all again.
    added = np.where((held == index) & (dt > 0), 0.0, variance(blind - dt))
    lost = np.sqrt(
        np.maximum(variance(blind) - np.maximum(added, variance(np.where(index > 1, usual, dt))), 0)
    )
    return steady, np.minimum(lost, _UNKNOWN)


def gyro_at_rest(t: Floats, gyro: Floats, accelerometer: Floats, magnetometer: Floats) -> Floats:
    """The reading in the middle of the last 1.5 s if they were a rest, and otherwise NaN.

    So the first moments of a movement, which look like a rest, are never taken for a bias.
    """
    found, index = np.full(gyro.shape, np.nan), np.arange(len(t))
    moments = Windows(t, _REST, index).mean(np.column_stack([gyro, lengths(gyro) ** 2]))
    rate = lengths(moments[:, :3])
    ends = np.flatnonzero((rate < _MOST_BIAS) & (moments[:, 3] - rate**2 < 3 * _MOST_TREMOR**2))
    whole = Windows(t, _REST, ends)
    middles = (whole.starts + ends) // 2
    counts, is_still = whole.stops - whole.starts, t[ends] - t[whole.starts] > 0.8 * _REST
    halves = Windows(t, 0, middles), Windows(t, 0, ends)
    halves[0].starts, halves[1].starts = whole.starts, middles
    for readings in (accelerometer, magnetometer):
        # A slow, even turn is a bias to the gyroscope, but the other two sensors see it.
        directions = readings / lengths(readings)[:, None]
        early, late = (half.mean(directions) for half in halves)
        noise = np.maximum(1 - np.maximum(lengths(early), lengths(late)) ** 2, 0) * 4 / counts
        is_still &= ~(lengths(late - early) > _CREEP + 2 * np.sqrt(noise))
    found[ends[is_still]] = gyro[middles[is_still]]
    return found
