"""The `step` argument of a model's functions."""

from __future__ import annotations

from typing import Any

from ..distributions import Distribution
from ..distributions.composite import drawn_value
from ..trace import Expr, input_vector, symbol


class Step:
    """What a model function may know about the step that ends at the current row.

    Attributes:
        k: the row's number.
        t: its time; `k` if no times are given.
        dt: the time since the row before; 1 if no times are given, and otherwise 0 at row 0.
        u: the row's inputs, a 1-D array.
    """

    __slots__ = ("_draws", "dt", "k", "t", "u")

    def __init__(self, n_inputs: int | None) -> None:
        self.k: Any = symbol("k")
        self.t: Any = symbol("t")
        self.dt: Any = symbol("dt")
        self.u: Any = input_vector(n_inputs)
        self._draws: list[Distribution] = []

    def draw(self, distribution: Distribution) -> Any:
        """A fresh random value, for noise that does not simply add.

        >>> def transition(x, step):
        ...     heading = step.draw(motes.Uniform(-0.1, 0.1))
        ...     return x + np.array([np.cos(heading), np.sin(heading)])
        """
        return drawn_value(distribution, self._stand_in)

    def _stand_in(self, distribution: Distribution) -> list[Expr]:
        """Symbols for the draw. Each filter decides later what to put in their place."""
        first = sum(earlier.size for earlier in self._draws)
        self._draws.append(distribution)
        return [symbol("draw", first + index) for index in range(distribution.size)]
