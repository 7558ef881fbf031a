"""`BatchModel`: the way out for a model that cannot be traced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import Floats, whole_number
from .geometry import component_indices
from .layout import Described, Layout, state_names


@dataclass(frozen=True, eq=False)
class BatchStep:
    """The `step` of a batch model: `k`, `t`, `dt` and `u` as plain values, and a generator.

    Draw all random numbers from `rng`; the filter's seed then fixes the result.
    """

    k: int
    t: float
    dt: float
    u: Floats
    rng: np.random.Generator


class BatchModel(Described):
    """A model whose functions take all N particles at once and may run any Python code.

    It runs under `ParticleFilter` only, at the speed of its own numpy. It pickles if its functions
    do, and cannot be saved, since a checkpoint holds no code.

    Args:
        initial: `initial(count, step)` returns the states at row 0, of shape (count, n_states).
        transition: `transition(x, step)` returns the next states. `x` (N, n_states) is read-only.
        log_likelihood: `log_likelihood(x, y, step)` returns shape (N,). `y` (n_observed,) has NaN
            where a component is missing; a row with none at all is skipped.
        n_states, n_observed, n_inputs: the sizes.
        angles, names: as for `Model`.

    >>> walk = BatchModel(
    ...     lambda count, step: step.rng.normal(size=(count, 1)),
    ...     lambda x, step: x + 0.1 * step.rng.normal(size=x.shape),
    ...     lambda x, y, step: scipy.stats.norm.logpdf(y[0], x[:, 0]),
    ...     n_states=1, n_observed=1)
    """

    def __init__(
        self,
        initial: Callable[[int, BatchStep], Any],
        transition: Callable[[Floats, BatchStep], Any],
        log_likelihood: Callable[[Floats, Floats, BatchStep], Any],
        *,
        n_states: int,
        n_observed: int,
        n_inputs: int = 0,
        angles: Sequence[int] = (),
        names: Sequence[str] | None = None,
    ) -> None:
        self._functions: dict[str, Callable[..., Any]] = {
            "initial": initial,
            "transition": transition,
            "log_likelihood": log_likelihood,
        }
        for role, function in self._functions.items():
            if not callable(function):
                raise TypeError(f"{role} must be a function, not {function!r}")
        n_states = whole_number("n_states", n_states, 1)
        self._layout = Layout(
            n_states=n_states,
            n_observed=whole_number("n_observed", n_observed, 1),
            n_inputs=whole_number("n_inputs", n_inputs),
            names=state_names(names, n_states),
            angles=component_indices("angles", angles, n_states, "state"),
        )


def batch_function(model: BatchModel, role: str) -> Callable[..., Any]:
    return model._functions[role]
