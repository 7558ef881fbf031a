"""The `step` argument of a model's functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..distributions import Distribution
from ..distributions.base import Noise
from ..distributions.branching import LoopSeed, noise_in_loop
from ..distributions.composite import drawn_value
from ..distributions.interface import formulas
from ..trace import Drawing, Expr, Key, input_vector, rules_in, substitute, symbol, traced_array

rules_in("motes.model.generators", library="numpy.random")
rules_in("motes.model.generators", library="random")


class Step(Drawing):
    """What a model function may know about the step that ends at the current row.

    Attributes:
        k: the row's number.
        t: its time; `k` if no times are given.
        dt: the time since the row before; 1 if no times are given, and otherwise 0 at row 0.
        u: the row's inputs, a 1-D array.
    """

    __slots__ = ("_n_previous", "dt", "k", "t", "u")

    def __init__(self, n_inputs: int | None, n_previous: int | None = None) -> None:
        super().__init__()
        self._n_previous = n_previous
        self.k: Any = symbol("k")
        self.t: Any = symbol("t")
        self.dt: Any = symbol("dt")
        self.u: Any = input_vector(n_inputs)

    @property
    def previous(self) -> Any:
        """In an observation, the state of the row before; at row 0, the state itself.

        >>> def odometer(x, step):
        ...     return motes.Normal(x[0] - step.previous[0], 0.1)
        """
        if self._n_previous is None:
            raise AttributeError(
                "only the observation of a Model has step.previous; "
                "in a transition, x is the state of the row before"
            )
        return traced_array([symbol("previous", index) for index in range(self._n_previous)])

    def draw(self, distribution: Distribution) -> Any:
        """A fresh random value, for noise that does not simply add.

        >>> def transition(x, step):
        ...     heading = step.draw(motes.Uniform(-0.1, 0.1))
        ...     return x + np.array([np.cos(heading), np.sin(heading)])
        """
        return drawn_value(distribution, self._stand_in)

    def _stand_in(self, distribution: Distribution) -> list[Expr]:
        if noise := noise_in_loop(lambda: Drawing._stand_in(self, LoopSeed(0, 1))[0]):
            return formulas(distribution).sample(noise)
        return super()._stand_in(distribution)

    def _samples(self) -> dict[Key, Expr]:
        return sampled_draws(self._draws, Noise("check "))


def sampled_draws(draws: Sequence[Distribution], noise: Noise) -> dict[Key, Expr]:
    """What to put in place of the symbols ("draw", i), to draw them."""
    replaced: dict[Key, Expr] = {}
    for draw in draws:
        values = formulas(draw).sample(noise)
        for value in substitute(values, replaced) if replaced else values:
            replaced["draw", len(replaced)] = value
    return replaced
