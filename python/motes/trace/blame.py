"""Tell what a model function did from what another thread did meanwhile.

Generators and containers are shared. A Dask worker's event loop draws a random number now and
then, and a sensor's thread keeps count on the very object whose method is the model. So beside
other threads, one change during one call proves nothing, and the function is called again.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from motes.trace.array import TracedArray
from motes.trace.expr import Expr
from motes.trace.graph import flatten
from motes.trace.lens import Lens

_TRIALS = 25


def is_to_blame(
    changed: Callable[[Lens], Any], outcome: Any, call_again: Callable[[], tuple[Lens, Any]]
) -> bool:
    """Whether the function gives another outcome, or the change comes with its calls.

    It comes with them if it is seen in every call, and seldom in pauses that are as long. Changes
    that come at random, at any rate, pass that less than once in a billion times.
    """
    first, restless = _fingerprint(outcome), 0
    for _ in range(_TRIALS):
        started = time.perf_counter()
        lens, outcome = call_again()
        has_changed, seconds = changed(lens), time.perf_counter() - started
        if _fingerprint(outcome) != first:
            return True
        if not has_changed:
            return False
        lens.generators.start_over()
        lens.memory.start_over()
        time.sleep(seconds)
        restless += bool(changed(lens))
        if restless > _TRIALS // 5:
            return False
    return True


def _fingerprint(value: Any) -> Any:
    """Its numbers and operations, without the names of symbols, which differ from call to call."""
    if isinstance(value, Expr):
        graph = flatten([value])
        return graph.operations, graph.operands, _fingerprint([*graph.constants, *graph.tables])
    if (
        isinstance(value, (np.ndarray, np.generic, float, int))
        and np.asarray(value).dtype != object
    ):
        return np.asarray(value).tobytes()
    if isinstance(value, (np.ndarray, TracedArray)):
        return _fingerprint(value.tolist())
    if isinstance(value, (list, tuple, dict)):
        return list(map(_fingerprint, value.values() if isinstance(value, dict) else value))
    if type(value).__module__.startswith("motes."):
        return type(value), _fingerprint(object.__getstate__(value))
    return type(value).__name__
