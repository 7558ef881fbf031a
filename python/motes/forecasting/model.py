"""The structural model, as an ordinary `Model` that is traced once for each size."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..distributions import Distribution, Normal
from ..model import Model, Step
from ..model.binding import parametric

_NONE = np.empty(0)


def structural(
    *,
    observation_std: Any,
    level_std: Any,
    slope_std: Any,
    slope_damping: Any,
    transient_std: Any,
    transient_damping: Any,
    initial_level: Any,
    vague_std: Any,
    frequencies: Any = _NONE,
    input_means: Any = _NONE,
    coefficient_std: Any = _NONE,
    wander_std: Any = _NONE,
    shifts: Any = _NONE,
) -> Model:
    """y = level + transient + the coefficients times (cosines, sines, inputs) + noise.

    Args:
        level_std, wander_std: of the level's and each coefficient's change in a unit of time.
        slope_std, transient_std, coefficient_std: of those states, about 0.
        slope_damping, transient_damping: the rates at which they die away and are renewed. A slope
            without damping is a fixed drift.
        vague_std: of the level at row 0, and of its jump as each of the times `shifts` passes.
        frequencies: of the waves, in cycles for a unit of time.
    """
    n_waves, n_inputs = len(frequencies), len(input_means)

    def transition(x: Any, step: Step) -> Distribution:
        dt, is_damped = step.dt, slope_damping > 0
        rate = np.where(is_damped, slope_damping, 1.0)
        lost = -np.expm1(-slope_damping * dt)
        bend = np.maximum(2 * (slope_damping * dt - lost) - lost**2, 0) / rate**2
        jumps = sum(np.where((step.t - dt < at) & (at <= step.t), 1.0, 0.0) for at in shifts)
        kept = np.exp(-transient_damping * dt)
        mean = [x[0] + np.where(is_damped, lost / rate, dt) * x[1], (1 - lost) * x[1], kept * x[2]]
        std = [
            np.sqrt(level_std**2 * dt + slope_std**2 * bend + vague_std**2 * jumps),
            slope_std * np.sqrt(lost * (2 - lost)),
            transient_std * np.sqrt(1 - kept**2),
        ]
        return Normal([*mean, *x[3:]], [*std, *(wander_std * np.sqrt(dt))])

    def observation(x: Any, step: Step) -> Distribution:
        angles = [2 * np.pi * frequency * step.t for frequency in frequencies]
        terms = [*map(np.cos, angles), *map(np.sin, angles)]
        terms += [step.u[index] - mean for index, mean in enumerate(input_means)]
        return Normal(
            x[0] + x[2] + sum(x[3 + i] * it for i, it in enumerate(terms)), observation_std
        )

    names = ["level", "slope", "transient"]
    names += [f"{kind}{index + 1}" for kind in ("cos", "sin") for index in range(n_waves)]
    names += [f"effect{index + 1}" for index in range(n_inputs)]
    start = Normal(
        [initial_level] + [0.0] * (len(names) - 1),
        [vague_std, slope_std, transient_std, *coefficient_std],
    )
    return Model(start, transition, observation, names=names, n_inputs=n_inputs)


def bound(params: dict[str, Any]) -> Model:
    """`structural(**params)`, without tracing it again."""
    given = {name: value for name, value in params.items() if np.size(value)}
    shapes = tuple((name, np.shape(value)) for name, value in given.items())
    return _traced(shapes).with_params(**given)


@lru_cache(maxsize=64)
def _traced(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Model:
    return parametric(structural, **{name: np.full(shape, 0.5) for name, shape in shapes})
