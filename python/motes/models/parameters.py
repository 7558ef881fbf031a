"""Checks of the ready models' parameters.

A parameter may also be a traced value, so that a model can be traced once for all values of its
parameters. Only its shape is checked then.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import real_array, real_number
from ..distributions import Normal
from ..trace import expressions, is_traced

#: The default prior's standard deviation: wide enough that the first rows decide the state.
VAGUE = 1e6


def number(name: str, value: Any, *limits: float, exclusive: bool = False) -> Any:
    return value if is_traced(value) else real_number(name, value, *limits, exclusive=exclusive)


def numbers(name: str, value: Any) -> Any:
    return expressions(value) if is_traced(value) else real_array(name, value)


def per_component(name: str, value: ArrayLike, size: int, each: str) -> Any:
    """`size` finite numbers, from one for all or one for each."""
    values = numbers(name, value)
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {values.shape}; give a number, or ({size},): one for each {each}"
        )
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, not {values.tolist()}")
    return np.full(size, values)


def spreads(name: str, value: ArrayLike, size: int, each: str) -> Any:
    values = per_component(name, value, size, each)
    if not is_traced(values) and (values < 0).any():
        raise ValueError(f"{name} must be at least 0, not {values.min():g}")
    return values


def prior(mean: ArrayLike, std: ArrayLike, n_states: int, n_leading: int = 1) -> Normal:
    """`mean` may cover just the leading states, such as the positions; the rest then start at 0."""
    centre = numbers("initial_mean", mean)
    if centre.shape in ((), (n_leading,)):
        centre = np.concatenate([np.full(n_leading, centre), np.zeros(n_states - n_leading)])
    return Normal(
        per_component("initial_mean", centre, n_states, "state"),
        spreads("initial_std", std, n_states, "state"),
    )
