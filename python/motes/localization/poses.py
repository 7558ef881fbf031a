"""Poses in the plane: (x, y, heading)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array


def checked_pose(name: str, pose: ArrayLike) -> Floats:
    values = real_array(name, pose)
    if values.shape != (3,):
        raise ValueError(f"{name} has shape {values.shape}; (x, y, heading) is needed")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, not {values.tolist()}")
    return values.copy()


def compose(pose: Any, offset: Any) -> Any:
    """The pose that is `offset` as seen from `pose`. Works inside and outside a model."""
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    return np.array(
        [
            pose[0] + cos * offset[0] - sin * offset[1],
            pose[1] + sin * offset[0] + cos * offset[1],
            pose[2] + offset[2],
        ]
    )


def relative(pose: Floats, other: Floats) -> Floats:
    """`other` as seen from `pose`, which undoes `compose`."""
    (x, y, heading), (other_x, other_y, other_heading) = pose.tolist(), other.tolist()
    cos, sin, dx, dy = math.cos(heading), math.sin(heading), other_x - x, other_y - y
    turn = math.remainder(other_heading, math.tau) - math.remainder(heading, math.tau)
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, math.remainder(turn, math.tau)])
