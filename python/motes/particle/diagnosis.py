"""Saying why a particle filter cannot take a model, or could not take a row."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from .._core import ParticleEngine, StepFailure
from ..distributions.base import Noise
from ..distributions.continuous import Point
from ..distributions.interface import formulas
from ..model import BatchModel, CompiledModel, compiled, layout_of
from ..model.law import Law
from ..trace import substitute
from .proposal import proposal_program

#: The most particles that are examined at once.
_BATCH = 50_000


def require_traced(model: object, filter_name: str) -> CompiledModel:
    if isinstance(model, BatchModel):
        raise TypeError(
            f"{filter_name} needs a motes.Model, whose functions are traced; "
            "ParticleFilter serves a BatchModel"
        )
    return compiled(model)


def require_density(model: CompiledModel, filter_name: str) -> None:
    if reason := model.shared("no density", model.observation.why_no_density):
        able = (
            "KalmanFilter" if model.is_linear else "ExtendedKalmanFilter or UnscentedKalmanFilter"
        )
        raise ValueError(
            f"{filter_name} weighs particles by the observation's density, but {reason}. "
            f"Give the observation additive noise, or use {able}"
        )


def explain_failure(
    model: CompiledModel | BatchModel,
    engine: ParticleEngine,
    failure: StepFailure,
    row: Floats,
    stage: str,
    proposal: Law | None = None,
) -> str:
    """The engine knows only that something was NaN, so the step is replayed to find what."""
    kind, message = failure.args
    observed = row[(layout_of(model) if isinstance(model, BatchModel) else model.layout).observed]
    if isinstance(model, CompiledModel):
        if stage == "start":
            return model.diagnose(model.initial, np.empty((_BATCH, 0)), row, "sample") or str(
                message
            )
        particles = engine.particles()
        if stage != "predict" or np.isnan(observed).any():
            proposal = None
        # What the model gives for a particle without weight is not the cause.
        alive = np.flatnonzero(engine.weights())
        for start in range(0, len(alive), _BATCH):
            states = particles[alive[start : start + _BATCH]]
            if cause := replay(model, states, row, stage == "predict", proposal):
                return cause
        if proposal is not None and kind == "impossible":
            return (
                f"every particle that the proposal drew for {_shown(observed)} is "
                "impossible under the transition or the observation; mend or widen the proposal"
            )
    return impossible_row(observed) if kind == "impossible" else str(message)


def impossible_row(observed: Floats) -> str:
    return (
        f"the observation {_shown(observed)} is impossible for every particle; use noise with "
        'wider tails or more particles, or pass on_impossible="skip" to treat such a row as missing'
    )


def _shown(observed: Floats) -> str:
    return np.array2string(observed, precision=6, separator=", ")


def replay(
    model: CompiledModel, states: Floats, row: Floats, predict: bool, proposal: Law | None
) -> str | None:
    if proposal is not None:
        if cause := model.diagnose(model.transition, states, row, "sample"):
            return cause
        moved = proposal_program(model, proposal).evaluate(np.ascontiguousarray(states.T), row)
        invalid = ~(np.isfinite(moved[:-1]).all(axis=0) & (moved[-1] < np.inf))
        if invalid.any():
            return (
                model.diagnose(proposal, states[invalid], row, "sample")
                or _why_no_density(model, proposal, states[invalid], row)
                or _why_no_density(model, model.transition, states[invalid], row)
                or "the transition's density over the proposal's is NaN or infinite"
            )
        states = moved[:-1].T
    elif predict:
        if cause := model.diagnose(model.transition, states, row, "sample"):
            return cause
        states = model.draw_transition.evaluate(np.ascontiguousarray(states.T), row).T
    scores = model.likelihood.evaluate(np.ascontiguousarray(states.T), row)[0]
    invalid = ~(scores < np.inf)
    if np.isnan(row[model.layout.observed]).all() or not invalid.any():
        return None
    return model.diagnose(model.observation, states[invalid], row, "density")


def _why_no_density(model: CompiledModel, law: Law, states: Floats, row: Floats) -> str | None:
    """Of a law of the next state, whose size need not be the observation's."""
    # A value has its density from the draws that are added to it.
    parts = law.draws if isinstance(law.distribution, Point) else [law.distribution]
    checks = [check for part in parts for check in formulas(part).needs("density")]
    conditions = substitute([check.holds for check in checks], law.sampled_draws(Noise()))
    held = model.compile(conditions).evaluate(np.ascontiguousarray(states.T), row)
    for check, holds in zip(checks, held, strict=True):
        if not holds.all():
            return f"a guided step needs the {law.role}'s density, but {check.complaint}"
    return None
