"""`GainEngine`: the filters that choose their own gains on a linear model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, real_array
from .._core import StepFailure
from .._records import Record
from ..distributions.factor import square_factor
from ..filtering import Result
from ..filtering.engine import Engine, Watch
from ..filtering.losing import LostWatch
from ..model import Model, compiled, layout_of
from .multiplicative import MultiplicativeNoiseModel
from .step import GaussianStep
from .vagueness import vagueness_watches


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GainResult(Result):
    """A `Result` with each row's gain, and its prediction from the rows before it.

    Attributes:
        gain: (T, n, m). The update added `gain @ innovation` to the predicted state.
        predicted_observations, innovations, innovation_cov, nis: as in `KalmanResult`.
    """

    gain: Floats
    predicted_observations: Floats
    innovations: Floats
    innovation_cov: Floats
    nis: Floats


class GainEngine(Engine):
    """`output` is L. With `gamma` the gains are the H-infinity filter's.

    Otherwise they are for the mixture `weights` of the vertices, or for each row's worst one.
    """

    rebinds = True
    native: _core.GainEngine

    def __init__(
        self,
        model: Model | MultiplicativeNoiseModel,
        name: str,
        output: Floats,
        *,
        gamma: float | None = None,
        weights: Floats | None = None,
    ) -> None:
        layout_of(model).refuse_previous(name)
        self.step, self.gamma, pacer = None, gamma, None
        plant: _core.NoisyPlant | _core.GaussianStep
        if isinstance(model, MultiplicativeNoiseModel):
            plant = model._plant
        elif compiled(model).is_linear:
            self.step = GaussianStep(compiled(model), name=name)
            plant, pacer = self.step.native, self.step.model.pacer
        else:
            raise ValueError(
                f"{name} needs a linear model with Gaussian noise; for this one use "
                "ExtendedKalmanFilter, UnscentedKalmanFilter or ParticleFilter"
            )
        native = _core.GainEngine(plant, output, gamma=gamma, weights=weights)
        super().__init__(layout_of(model), native, pacer)

    def watches(self) -> list[Watch]:
        return [*vagueness_watches(self.layout), LostWatch()]

    def reset(self, mean: Floats, cov: Floats) -> None:
        """As at a start: every case has this error, and nothing has been seen."""
        state = {name: np.zeros_like(array) for name, array in self.snapshot().items()}
        state["errors"][..., : len(mean)] = square_factor(cov)
        state["moments"][:] = square_factor(cov + np.outer(mean, mean))
        self.restore(state | {"mean": mean, "cov": cov})

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        if self.step is None:
            return str(failure.args[-1])
        mean, cov = self.native.estimate()
        return self.step.explain(
            failure, (mean, np.zeros_like(cov)), row, predict=stage == "predict"
        )

    def why_no_prediction(self, mean: Floats, row: Floats) -> str | None:
        if self.step is None:
            return None
        model = self.step.model
        return model.diagnose(model.observation, mean[None], row, "moments")

    def snapshot(self) -> Record:
        return dict(self.native.snapshot())

    def restore(self, state: Record) -> None:
        self.native.restore([real_array(name, state[name]).copy() for name in self.snapshot()])


def output_matrix(L: ArrayLike | None, n_states: int) -> Floats:
    matrix = np.eye(n_states) if L is None else np.atleast_2d(real_array("L", L)).copy()
    if matrix.ndim != 2 or matrix.shape[1] != n_states or not matrix.size:
        raise ValueError(f"L has shape {np.shape(L)}; (any, {n_states}) is needed")  # type: ignore[arg-type]
    if not np.isfinite(matrix).all():
        raise ValueError(f"L must be finite, not {matrix.tolist()}")
    return matrix
