"""`sde`: a stochastic differential equation as the transition of an ordinary `Model`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._arguments import one_of, real_number
from ..model.law import Law, LawMaker
from ..model.pace import Pace
from ..model.step import Step
from .equation import TIME, Equation
from .exact import exact_step
from .schemes import euler_step, runge_kutta_step, taylor_step

METHODS = ("auto", "exact", "taylor", "runge-kutta", "euler")
_STEPS = {"taylor": taylor_step, "runge-kutta": runge_kutta_step, "euler": euler_step}
TOLERANCE = 0.01


def sde(
    drift: Any,
    diffusion: Any,
    *,
    method: str = "auto",
    tolerance: float = TOLERANCE,
    max_step: float | None = None,
) -> Callable[[Any, Step], Any]:
    """The transition of dX = drift dt + diffusion dW (in Ito's sense), for a `Model`.

    Rows may be any time apart: every filter, and `simulate`, takes sub-steps as they are needed.

    Args:
        drift: `drift(x, step)` gives (n,), per unit of time. It may read `step.t`, and `step.u`
            and `step.k`, which are those of the row that the step ends at.
        diffusion: `diffusion(x, step)`, or a constant, per square root of time: a number or (n,)
            for independent noises, or (n, s) for s Wiener processes.
        method: "exact", for a linear equation that does not read the time; "taylor", of weak
            order 2; "runge-kutta", of weak order 1; or "euler" (Euler-Maruyama). "taylor" and
            "runge-kutta" follow the drift to order 4. "auto" is the first of these whose step is
            Gaussian, as some filters need: "runge-kutta" if the diffusion reads `x`.
        tolerance: roughly the relative error at which the automatic sub-steps aim.
        max_step: cut each row into equal sub-steps of at most this length instead, with no
            control of the error.

    >>> def swing(x, step):
    ...     return np.array([x[1], -9.81 * np.sin(x[0])])
    >>> model = Model(Normal([1, 0], 0.1), sde(swing, [0, 0.3]), lambda x, step: Normal(x[0], 0.1))
    """
    return _Transition(drift, diffusion, Scheme.checked(method, tolerance, max_step))


def checked_max_step(max_step: Any) -> float | None:
    return None if max_step is None else real_number("max_step", max_step, 0, exclusive=True)


@dataclass(frozen=True)
class Scheme:
    method: str = "auto"
    tolerance: float = TOLERANCE
    max_step: float | None = None

    @classmethod
    def checked(cls, method: Any, tolerance: Any, max_step: Any) -> Scheme:
        return cls(
            one_of("method", method, METHODS),
            real_number("tolerance", tolerance, 1e-12, 0.5),
            checked_max_step(max_step),
        )

    def law(self, equation: Equation) -> Law:
        solvable = equation.is_linear and TIME not in equation.symbols
        method = self.method
        if method == "auto":
            method = "exact" if solvable else "taylor" if equation.is_additive else "runge-kutta"
        if method == "exact":
            if not solvable:
                raise ValueError(
                    'method="exact" needs a drift that is linear in x, a diffusion that is free '
                    'of x, and neither to read step.t; use method="auto"'
                )
            # Cutting an exact step changes nothing, so `max_step` has nothing to say.
            distribution, pace = exact_step(equation)
            return Law("transition", distribution, pace=pace)
        return Law("transition", _STEPS[method](equation), pace=self.pace(equation, method))

    def pace(self, equation: Equation, method: str, n_states: int | None = None) -> Pace:
        if self.max_step is not None:
            return Pace(self.max_step)
        # The error of a scheme of order p goes as the p-th power of the change over a step.
        root = math.sqrt(self.tolerance)
        # Euler's mean may miss twice `change` of each move, and a growing solution amplifies that.
        change = {"taylor": root, "euler": self.tolerance / 4}.get(method, self.tolerance)
        test = equation.accuracy(change, change * root, n_states, curved=method == "taylor")
        if method != "euler":
            test = equation.also_precise(test, self.tolerance, n_states)
        return Pace(accurate=test)


@dataclass(frozen=True)
class _Transition(LawMaker):
    drift: Any
    diffusion: Any
    scheme: Scheme

    def _law(self, n_states: int, n_inputs: int | None) -> Law:
        step = Step(n_inputs)
        law = self.scheme.law(Equation.trace(self.drift, self.diffusion, n_states, step))
        law.inputs_touched = step.u.count if n_inputs is None else n_inputs
        return law
