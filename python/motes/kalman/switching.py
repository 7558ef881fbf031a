"""`SwitchingKalmanFilter`: a state whose model jumps among a few modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._arguments import Floats, one_of, real_array, whole_number
from .._memory import require_memory
from ..distributions.factor import square_factor
from ..filtering.base import Filter, exclusive
from ..filtering.engine import Watch
from ..filtering.losing import LostWatch
from ..model import CompiledModel, Model, compiled
from ..model.pace import Pace
from ..model.parameters import NO_VALUES
from .learning import LearningEngine, PredictedResult
from .rules import Rule, Taylor, Unscented
from .step import GaussianStep

_RULES: dict[str, Rule] = {"extended": Taylor(), "unscented": Unscented()}
#: What all modes have in common.
_ALIKE = (
    "n_states",
    "n_observed",
    "angles",
    "observed_angles",
    "quaternions",
    "observed_quaternions",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SwitchingResult(PredictedResult):
    """A `Result` whose means and covariances are those of the whole mixture.

    Attributes:
        mode_probabilities: (T, modes).
        predicted_observations, innovations, innovation_cov, nis: as in `KalmanResult`.
    """

    mode_probabilities: Floats

    @property
    def mode(self) -> NDArray[np.intp]:
        """(T,): the most probable mode at each row."""
        return np.asarray(self.mode_probabilities.argmax(axis=1))


class SwitchingKalmanFilter(Filter[SwitchingResult, SwitchingResult], tag="SwitchingKalmanFilter"):
    """A mixture of Gaussian hypotheses about which of several models holds at each row.

    The mode follows a Markov chain that moves once for each row, whatever `dt` is. Row k's mode
    gives the transition that ends there, and the observation; row 0's gives the prior too.

    Args:
        models: one for each mode, all with the same states and observed values.
        switch_probabilities: (modes, modes), from the row's mode to the column's. A number is the
            probability of leaving a mode, shared equally by the others.
        initial_probabilities: (modes,), at row 0. By default they are equal.
        method: each hypothesis is continued with every mode, and then "merge" joins the closest
            ones of a mode, or "prune" keeps the heaviest. Both are exact until there are more than
            `n_hypotheses`. "imm" is the interacting multiple model filter, with one for each mode.
        n_hypotheses: how many are kept; by default four for each mode.
        rule: "extended" or "unscented", for the modes that are not linear.

    >>> calm, wild = (motes.models.constant_velocity(velocity_std=std) for std in (0.1, 5))
    >>> SwitchingKalmanFilter([calm, wild], 0.05).run(y).mode_probabilities
    """

    def __init__(
        self,
        models: Sequence[Model],
        switch_probabilities: ArrayLike,
        *,
        initial_probabilities: ArrayLike | None = None,
        method: str = "merge",
        n_hypotheses: int | None = None,
        rule: str = "extended",
    ) -> None:
        self._models = _checked_modes(models)
        count, first = len(self._models), self._models[0]
        switches = real_array("switch_probabilities", switch_probabilities)
        if switches.ndim == 0 and count > 1:
            switches = np.where(np.eye(count), 1 - switches, switches / (count - 1))
        switches = _probabilities("switch_probabilities", switches, (count, count))
        if initial_probabilities is None:
            initial_probabilities = np.full(count, 1 / count)
        initial = _probabilities("initial_probabilities", initial_probabilities, (count,))
        method = one_of("method", method, ("merge", "prune", "imm"))
        if method == "imm" and n_hypotheses is not None:
            raise ValueError(
                'method="imm" has one hypothesis for each mode; leave n_hypotheses out'
            )
        kept = 1 if method == "imm" else 4 * count
        if n_hypotheses is not None:
            least = count if method == "merge" else 1
            kept = n_hypotheses = whole_number("n_hypotheses", n_hypotheses, least, 10**6)
        size = (first.n_states + first.n_observed + 4) ** 2
        require_memory(32 * kept * count * size, f"n_hypotheses={kept:,}")
        settings = {
            "models": self._models,
            "switch_probabilities": switches,
            "initial_probabilities": initial,
            "method": method,
            "n_hypotheses": n_hypotheses,
            "rule": one_of("rule", rule, _RULES),
        }
        modes = _on_the_same_rows([compiled(model) for model in self._models])
        make = partial(SwitchingEngine, modes, type(self).__name__, _RULES[rule])
        super().__init__(partial(make, switches, initial, method, kept), settings)

    @property
    def models(self) -> tuple[Model, ...]:
        return self._models

    @property
    @exclusive
    def mode_probabilities(self) -> Floats:
        """(modes,), at the current row."""
        engine: SwitchingEngine = self._driver.current()
        return engine.now("mode_probabilities")


class SwitchingEngine(LearningEngine):
    result_type = SwitchingResult

    def __init__(
        self,
        modes: list[CompiledModel],
        name: str,
        rule: Rule,
        switches: Floats,
        initial: Floats,
        method: str,
        kept: int,
    ) -> None:
        layout, steps = modes[0].layout, [GaussianStep(mode, rule, name=name) for mode in modes]
        native = _core.LearningEngine.switching(
            [step.native for step in steps],
            (switches / switches.sum(axis=1, keepdims=True)).ravel().tolist(),
            (initial / initial.sum()).tolist(),
            method,
            kept,
        )
        n, pacer = layout.n_states, layout.pace.pacer(layout, NO_VALUES) if layout.pace else None
        shapes = {"mean": (n,), "cov": (n, n), "mode_probabilities": (len(modes),)}
        super().__init__(layout, native, pacer, steps, shapes, width=kept * len(modes))

    def watches(self) -> list[Watch]:
        return [*super().watches(), LostWatch()]

    def reset(self, mean: Floats, cov: Floats) -> None:
        """Every hypothesis keeps its mode and its weight."""
        numbers, belief = self.native.snapshot().copy(), np.append(mean, square_factor(cov))
        numbers[2:].reshape(-1, 2 + len(belief))[: int(numbers[1]), 2:] = belief
        self.native.restore(numbers)


def _on_the_same_rows(modes: list[CompiledModel]) -> list[CompiledModel]:
    """All with one layout, even those that use fewer of the inputs."""
    layouts = [mode.layout for mode in modes]
    layout = replace(
        layouts[0],
        n_inputs=max(it.n_inputs for it in layouts),
        input_readers=frozenset().union(*(it.input_readers for it in layouts)),
        stacks={
            name: min(other.stacks.get(name, length) for other in layouts)
            for it in layouts
            for name, length in it.stacks.items()
        },
        pace=_common_pace(modes),
        diffuse=max(it.diffuse for it in layouts),
    )
    return [CompiledModel(layout, mode.laws, mode.parameters, mode.values) for mode in modes]


def _checked_modes(models: Sequence[Model]) -> tuple[Model, ...]:
    if isinstance(models, str) or not isinstance(models, Sequence) or not models:
        raise TypeError(f"models must be a list with one motes.Model for each mode, not {models!r}")
    for mode, model in enumerate(models):
        compiled(model)
        for name in _ALIKE:
            if (own := getattr(model, name)) != (first := getattr(models[0], name)):
                advice = (
                    "; write every mode in the largest state, and let a mode's transition set the "
                    "states that it lacks (to 0, say)"
                )
                raise ValueError(
                    f"mode {mode} has {name}={own} and mode 0 has {name}={first}, "
                    f"but all modes must agree{advice * (name == 'n_states')}"
                )
        if compiled(model).layout.carried != compiled(models[0]).layout.carried:
            raise ValueError(f"modes 0 and {mode} must read the same states of step.previous")
    return tuple(models)


def _common_pace(models: Sequence[CompiledModel]) -> Pace | None:
    """The modes take their sub-steps together."""
    paces = [
        Pace(
            pace.longest,
            None if pace.accurate is None else it.fixed([pace.accurate])[0],
            marks=pace.marks,
        )
        for it in models
        if (pace := it.layout.pace)
    ]
    if not paces:
        return None
    for mode, model in enumerate(models):
        if ("dt", 0) not in model.transition.symbols and model.layout.pace is None:
            raise ValueError(
                f"another mode cuts rows into sub-steps, but mode {mode}'s transition does not "
                "read step.dt and would be applied at each; write it with motes.sde too"
            )
    return Pace.strictest(paces)


def _probabilities(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    values = real_array(name, given).copy()
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}; {shape} is needed, one for each mode")
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"{name} must lie between 0 and 1, but it is {values.tolist()}")
    if (np.abs(values.sum(axis=-1) - 1) > 1e-6).any():
        whole = f"each row of {name}" if len(shape) > 1 else name
        raise ValueError(f"{whole} must sum to 1, not {values.sum(axis=-1).tolist()}")
    return values
