"""The chi-square limits of a gate, without scipy, which filtering does not load."""

from __future__ import annotations

import functools
import math


@functools.lru_cache(maxsize=1024)
def nis_limit(probability: float, count: int) -> float:
    """The NIS of `count` values stays below this with the given probability."""
    low, high = 0.0, 4.0 * count + 200.0
    while low < (middle := 0.5 * (low + high)) < high:
        low, high = (middle, high) if _tail(middle, count) > 1 - probability else (low, middle)
    return high


def _tail(limit: float, count: int) -> float:
    """Two more degrees of freedom add one Poisson term to the tail."""
    half, odd = 0.5 * limit, count % 2
    powers = (index + 0.5 * odd for index in range(count // 2))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return math.fsum(terms) + odd * math.erfc(math.sqrt(half))
