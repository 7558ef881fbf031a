"""`SwitchingKalmanFilter`: a state whose model jumps among a few modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._arguments import Floats, one_of, real_array, whole_number
from .._memory import require_memory
from .._records import Record
from ..model import Model
from ..model.pace import Pace
from .learning import LearningFilter, PredictedResult, Shapes
from .rules import Rule, Taylor, Unscented
from .step import GaussianStep, require_model

_RULES: dict[str, Rule] = {"extended": Taylor(), "unscented": Unscented()}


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


class SwitchingKalmanFilter(LearningFilter[SwitchingResult], tag="SwitchingKalmanFilter"):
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

    _result_type = SwitchingResult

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
        self._width = kept * count
        size = (first.n_states + first.n_observed + 4) ** 2
        require_memory(32 * self._width * size, f"n_hypotheses={kept:,}")
        self._options = {
            "switch_probabilities": switches,
            "initial_probabilities": initial,
            "method": method,
            "n_hypotheses": n_hypotheses,
            "rule": one_of("rule", rule, _RULES),
        }

        # All the modes read the same rows, even those that use fewer of the inputs.
        n_inputs = max(model.n_inputs for model in self._models)
        alike = [
            model
            if model.n_inputs == n_inputs
            else Model._from_record(model._to_record() | {"n_inputs": n_inputs})
            for model in self._models
        ]
        layouts = [model._layout for model in alike]
        readers = frozenset().union(*(layout.input_readers for layout in layouts))
        stacks = {
            name: min(other.stacks.get(name, length) for other in layouts)
            for layout in layouts
            for name, length in layout.stacks.items()
        }
        pace = _common_pace(alike)
        super().__init__(replace(layouts[0], input_readers=readers, stacks=stacks, pace=pace))
        self._steps = [GaussianStep(it, _RULES[rule], name=type(self).__name__) for it in alike]
        self._engine = _core.LearningEngine.switching(
            [step.native for step in self._steps],
            (switches / switches.sum(axis=1, keepdims=True)).ravel().tolist(),
            (initial / initial.sum()).tolist(),
            method,
            kept,
            first.observed_angles,
        )

    @property
    def models(self) -> tuple[Model, ...]:
        return self._models

    @property
    def mode_probabilities(self) -> Floats:
        """(modes,), at the current row."""
        return self._current("mode_probabilities")

    def _description_shapes(self) -> Shapes:
        n = self._layout.n_states
        return {"mean": (n,), "cov": (n, n), "mode_probabilities": (len(self._models),)}

    def _settings(self) -> Record:
        return {"models": self._models, **self._options}


def _checked_modes(models: Sequence[Model]) -> tuple[Model, ...]:
    if isinstance(models, str) or not isinstance(models, Sequence) or not models:
        raise TypeError(f"models must be a list with one motes.Model for each mode, not {models!r}")
    for mode, model in enumerate(models):
        require_model(model)
        for name in ("n_states", "n_observed", "angles", "observed_angles"):
            if (own := getattr(model, name)) != (first := getattr(models[0], name)):
                advice = (
                    "; write every mode in the largest state, and let a mode's transition set the "
                    "states that it lacks (to 0, say)"
                )
                raise ValueError(
                    f"mode {mode} has {name}={own} and mode 0 has {name}={first}, "
                    f"but all modes must agree{advice * (name == 'n_states')}"
                )
    return tuple(models)


def _common_pace(models: Sequence[Model]) -> Pace | None:
    """The modes take their sub-steps together."""
    if not (paces := [it._layout.pace for it in models if it._layout.pace is not None]):
        return None
    for mode, model in enumerate(models):
        if ("dt", 0) not in model._transition.symbols and model._layout.pace is None:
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
