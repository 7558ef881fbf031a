"""How a wheeled robot's odometry errs."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from .._arguments import Floats, real_number

#: The noise of a move that the odometry does not see, in metres and radians. It keeps the
#: particles of a standing robot apart.
LEAST_NOISE = 0.01


@dataclass(frozen=True, kw_only=True)
class OdometryNoise:
    """The standard deviations of the odometry's error after a metre of travel, or a radian of turn.

    The variances grow in proportion to the motion, so they do not depend on how often the
    localizer is updated. The defaults suit poor odometry.

    Attributes:
        translation_from_translation: in metres, after a metre; ahead and sideways alike.
        translation_from_rotation: in metres, after a radian.
        rotation_from_translation: in radians, after a metre.
        rotation_from_rotation: in radians, after a radian.
    """

    translation_from_translation: float = 0.12
    translation_from_rotation: float = 0.1
    rotation_from_translation: float = 0.12
    rotation_from_rotation: float = 0.12

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = real_number(f"the odometry noise {name}", getattr(self, name), 0, 1e6)
            object.__setattr__(self, name, value)

    def _variances(self, move: Floats) -> Floats:
        """Of the error in a move (ahead, left, turn)."""
        travel, turn = math.hypot(move[0], move[1]), abs(move[2])
        shift = (
            self.translation_from_translation**2 * travel + self.translation_from_rotation**2 * turn
        )
        veer = self.rotation_from_translation**2 * travel + self.rotation_from_rotation**2 * turn
        return np.array([shift, shift, veer])
