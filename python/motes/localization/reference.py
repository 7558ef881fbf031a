"""A trajectory's error against recorded poses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arguments import Floats
from ..trace import wrap_angle
from .poses import compose, relative

#: A reference is not interpolated across a gap of more seconds than this, unless most are.
_LONGEST_GAP = 1.0


@dataclass(frozen=True)
class Errors:
    """Root mean squares over `count` poses, in metres and radians.

    Attributes:
        aligned: the position's, once the path is turned and shifted onto the reference.
        origin: that turn and shift, as the pose of the map in the reference's frame.
    """

    count: int
    position: float
    worst: float
    heading: float
    aligned: float
    origin: Floats


def on_map(reference: Floats, origin: Floats) -> Floats:
    """Rows of (time, x, y, heading), from a frame in which the map's pose is `origin`."""
    return np.column_stack(
        [reference[:, 0], *compose(relative(origin, np.zeros(3)), reference.T[1:])]
    )


def errors_against(reference: Floats, path: Floats) -> Errors | None:
    """Both are rows of (time, x, y, heading). None if they share no time."""
    stamps, times = reference[:, 0], path[:, 0]
    if len(stamps) < 2:
        return None
    gaps = np.diff(stamps)
    gap = gaps[(np.searchsorted(stamps, times) - 1).clip(0, len(gaps) - 1)]
    covered = (times >= stamps[0]) & (times <= stamps[-1])
    covered &= gap <= max(_LONGEST_GAP, 2 * np.median(gaps))
    if not covered.any():
        return None
    times, x, y, heading = path[covered].T
    true = np.interp(times, stamps, reference[:, 1] + 1j * reference[:, 2])
    turns = wrap_angle(np.interp(times, stamps, np.unwrap(reference[:, 3])) - heading)
    found = x + 1j * y
    # The headings fix the turn where the robot hardly moves; each counts as a metre of lever.
    turn = np.angle(
        np.sum((true - true.mean()) * np.conj(found - found.mean()) + np.exp(1j * turns))
    )
    shift = np.mean(true - np.exp(1j * turn) * found)
    return Errors(
        count=len(times),
        position=_rms(true - found),
        worst=float(abs(true - found).max()),
        heading=_rms(turns),
        aligned=_rms(true - np.exp(1j * turn) * found - shift),
        origin=np.array([shift.real, shift.imag, turn]),
    )


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(abs(errors) ** 2)))
