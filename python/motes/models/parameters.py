"""Checks of the ready models' parameters.

A parameter may also be a traced value, as under `motes.parametric`. Its range is then checked
whenever it is given a value.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import real_array, real_number
from ..distributions import Normal
from ..model.parameters import restrict
from ..trace import expressions, is_traced

#: The default prior's standard deviation: wide enough that the first rows decide the state.
VAGUE = 1e6


def number(
    name: str,
    value: Any,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    exclusive: bool = False,
) -> Any:
    if not is_traced(value):
        return real_number(name, value, least, most, exclusive=exclusive)
    if least > -math.inf:
        holds = value > least if exclusive else value >= least
        restrict(holds, f"{name} must be {'above' if exclusive else 'at least'} {least:g}")
    if most < math.inf:
        holds = value < most if exclusive else value <= most
        restrict(holds, f"{name} must be {'below' if exclusive else 'at most'} {most:g}")
    return value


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
    for entry in expressions(values).flat:
        number(name, entry if entry.constant is None else entry.constant, 0)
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
