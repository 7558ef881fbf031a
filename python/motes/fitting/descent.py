"""BFGS, for a cost with an exact gradient that is infinite wherever the model is refused.

scipy's line searches cannot step back from such a wall, and cost more than a small model's
gradient does.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._arguments import Floats

#: Wolfe's conditions: the share of the promised fall that a step must give, and of the slope that
#: may be left after it.
_FALL, _LEFT = 1e-4, 0.9
_MOST_TRIES = 30


def minimise(
    cost: Callable[[Floats], tuple[float, Floats]], point: Floats, widths: Floats, tolerance: float
) -> bool:
    """Whether it reached ground where under `tolerance` is left to gain. `cost` keeps the best.

    `widths` are first guesses at how far each coordinate moves for a change of about 1/2.
    """
    value, slope = cost(point)
    if value == math.inf:
        return False
    inverse = np.diag(widths**2)
    for turn in range(200 + 20 * len(point)):
        direction = -inverse @ slope
        descent = float(slope @ direction)
        if -descent < tolerance and np.abs(slope * widths).max() ** 2 < 1e3 * tolerance:
            return True
        # The first move, before anything is known of the curvature, is at most a few widths.
        size = 1.0 if turn else min(1.0, 3 / math.sqrt(-descent))
        low, high, best = 0.0, math.inf, None
        for _ in range(_MOST_TRIES):
            found, found_slope = cost(point + size * direction)
            if not found <= value + _FALL * size * descent:
                high = size
            else:
                low, best = size, (size, found, found_slope)
                if found_slope @ direction >= _LEFT * descent or high < math.inf:
                    break
            size = 4 * size if high == math.inf else low + 0.3 * (high - low)
        if best is None:
            return -descent < 1e3 * tolerance
        move, change = best[0] * direction, best[2] - slope
        point, value, slope = point + move, best[1], best[2]
        if (bend := float(move @ change)) > 0:
            pulled = inverse @ change
            half = np.outer(move, (0.5 * (1 + change @ pulled / bend) * move - pulled) / bend)
            inverse += half + half.T
    return False
