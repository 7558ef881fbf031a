"""Checks of the ready models' parameters."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array
from ..distributions import Normal

#: The default prior's standard deviation: wide enough that the first rows decide the state.
VAGUE = 1e6


def per_component(name: str, value: ArrayLike, size: int, each: str) -> Floats:
    """`size` finite numbers, from one for all or one for each."""
    values = real_array(name, value)
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {values.shape}; give a number, or ({size},): one for each {each}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, not {values.tolist()}")
    return np.full(size, values)


def spreads(name: str, value: ArrayLike, size: int, each: str) -> Floats:
    values = per_component(name, value, size, each)
    if (values < 0).any():
        raise ValueError(f"{name} must be at least 0, not {values.min():g}")
    return values


def prior(mean: ArrayLike, std: ArrayLike, n_states: int, n_leading: int = 1) -> Normal:
    """`mean` may cover just the leading states, such as the positions; the rest then start at 0."""
    centre = real_array("initial_mean", mean)
    if centre.shape in ((), (n_leading,)):
        centre = np.concatenate([np.full(n_leading, centre), np.zeros(n_states - n_leading)])
    return Normal(
        per_component("initial_mean", centre, n_states, "state"),
        spreads("initial_std", std, n_states, "state"),
    )
