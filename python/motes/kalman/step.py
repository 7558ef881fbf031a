"""`GaussianStep`: one predict or one update, for filters that hold Gaussians of their own."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .. import _core
from .._arguments import Floats
from .._core import StepFailure
from ..model import CompiledModel
from ..model.geometry import FLAT
from ..model.law import Law
from ..model.matrices import MatrixModel
from .laws import matrix_law, native_law
from .rules import PointRule, Rule, Taylor, Unscented

#: A mean (n,) and a factor L (n, any), whose L L' is the covariance of offsets from it.
Gaussian = tuple[Floats, Floats]


class Prediction(NamedTuple):
    """`mean` (n,) and a lower triangular `factor` (n, n); `slope` as in `Linear`."""

    mean: Floats
    factor: Floats
    slope: Floats


class Update(NamedTuple):
    """The posterior's `mean` (n,) and lower triangular `factor` (n, n), and how the row fitted.

    Attributes:
        slope: (m, n), as in `Linear`.
        predicted_observation: (m,), NaN for a missing value that cannot be computed either.
        innovation_cov: (m, m), of all the values, missing or not.
        innovation: (m,), with angles wrapped, and NaN where missing.
    """

    mean: Floats
    factor: Floats
    slope: Floats
    predicted_observation: Floats
    innovation_cov: Floats
    innovation: Floats
    log_likelihood: float
    nis: float


class Linear(NamedTuple):
    """A law as `mean + slope @ z + noise @ e`, where the state is `its mean + L @ z`.

    z and e are standard normal, and L is the state's lower triangular factor. So a linear law's
    slope is its matrix times L, and the covariance of state and output is `L @ slope.T`.
    """

    mean: Floats
    slope: Floats
    noise: Floats


class GaussianStep:
    """The native square-root step of a model under a rule. It keeps no state between calls.

    Args:
        name: the filter that asks, for messages.
        without_noise: which of "transition" and "observation" lose the model's own noise.

    A method that cannot take its row raises `StepFailure`, which `explain` puts into words. `noise`
    is a Gaussian to add to the law's output. One thread at a time may use a step.
    """

    def __init__(
        self,
        model: CompiledModel,
        rule: Rule | None = None,
        *,
        name: str = "a Gaussian filter",
        without_noise: Collection[str] = (),
    ) -> None:
        self.model, self._rule = model, rule or Taylor()
        key = (self._rule, frozenset(without_noise))
        laws = model.shared(key, lambda: self._laws(name, without_noise))
        self.native = _core.GaussianStep(laws, model.layout.row_len, model.values)

    def _laws(self, name: str, without_noise: Collection[str]) -> list[_core.GaussianLaw]:
        model, layout, laws = self.model, self.model.layout, []
        if isinstance(model, MatrixModel):
            roles = zip(("initial", "transition", "observation"), model.matrices, strict=True)
            return [
                matrix_law(law, layout.row_keys, noise=role not in without_noise)
                for role, law in roles
            ]
        for index in model.transition.chained_labels:
            raise ValueError(
                f"{name} holds the state as a Gaussian, but {layout.names[index]} is a Categorical "
                "that follows a Markov chain. Use ParticleFilter, or SwitchingKalmanFilter with a "
                "model for each of its values"
            )
        for law in model.laws:
            noise = law.role not in without_noise
            if reason := law.why_no_moments():
                raise ValueError(
                    f"{name} needs the mean and covariance of the {law.role}, but {reason}. "
                    "Use ParticleFilter, which needs neither"
                )
            n, read = (0, FLAT) if law is model.initial else (layout.n_states, layout.geometry)
            laws.append(native_law(law, n, layout.row_keys, self._rule, noise=noise, geometry=read))
        return laws

    def start(self, row: Floats) -> Gaussian:
        """The prior at this row 0."""
        return self.native.start(row)

    def predict(
        self, mean: Floats, factor: Floats, row: Floats, noise: Gaussian | None = None
    ) -> Prediction:
        moved, slope = self.native.predict((mean, factor), row, noise)
        return Prediction(*moved, slope)

    def update(
        self, mean: Floats, factor: Floats, row: Floats, noise: Gaussian | None = None
    ) -> Update:
        posterior, slope, prediction, fit = self.native.update((mean, factor), row, noise)
        return Update(*posterior, slope, *prediction, *fit)

    def transition_at(self, mean: Floats, factor: Floats, row: Floats) -> Linear:
        """Its mean is NaN where it cannot be computed, and its angles are not wrapped."""
        return Linear(*self.native.linearise(False, (mean, factor), row))

    def observation_at(self, mean: Floats, factor: Floats, row: Floats) -> Linear:
        """As `transition_at`."""
        return Linear(*self.native.linearise(True, (mean, factor), row))

    def explain(
        self, failure: StepFailure, state: Gaussian | None, row: Floats, *, predict: bool
    ) -> str:
        """Why `row` failed, from the `state` before it. `predict` says if it had a prediction."""
        kind, message = failure.args
        model = self.model
        if kind == "indefinite" and isinstance(self._rule, Unscented):
            return f"{message}; with beta and kappa of 0 or more that cannot happen"
        if kind == "initial":
            return model.diagnose(model.initial, np.empty((1, 0)), row, "moments") or str(message)
        if state is None or kind not in ("transition", "observation"):
            return str(message)
        if kind == "transition":
            return self._diagnose(model.transition, *state, row)
        try:
            state = self.predict(*state, row)[:2] if predict else state
        except StepFailure as earlier:
            # The prediction had overflowed, and the observation was the first to show it.
            return str(earlier.args[-1])
        return self._diagnose(model.observation, *state, row)

    def _diagnose(self, law: Law, mean: Floats, factor: Floats, row: Floats) -> str:
        if cause := self.model.diagnose(law, mean[None], row, "moments"):
            return cause
        place = f"x = {np.array2string(mean, precision=6, separator=', ')}"
        if not isinstance(self._rule, PointRule):
            return (
                f"the {law.role} or a derivative of it is not finite at or near {place}; "
                "UnscentedKalmanFilter needs no derivatives"
            )
        units = self._rule.points(len(mean) + law.gaussian_form.n_noises).units
        offsets = (factor @ units[: factor.shape[1]]).T
        points = self.model.layout.geometry.add(mean, np.concatenate([offsets, -offsets]))
        cause = self.model.diagnose(law, points, row, "moments")
        return (
            f"{cause or f'the {law.role} gives NaN or infinity'} "
            f"(at one of the points that the filter spreads around {place})"
        )
