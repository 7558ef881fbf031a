"""Saying why a particle filter cannot take a model, or could not take a row."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from .._core import ParticleEngine, StepFailure
from ..model import BatchModel, Model

#: The most particles that are examined at once.
_BATCH = 50_000


def require_density(model: Model, filter_name: str) -> None:
    if reason := model._observation.why_no_density():
        able = (
            "KalmanFilter" if model.is_linear else "ExtendedKalmanFilter or UnscentedKalmanFilter"
        )
        raise ValueError(
            f"{filter_name} weighs particles by the observation's density, but {reason}. "
            f"Give the observation additive noise, or use {able}"
        )


def explain_failure(
    model: Model | BatchModel, engine: ParticleEngine, failure: StepFailure, row: Floats, stage: str
) -> str:
    """The engine knows only that something was NaN, so the step is replayed to find what."""
    kind, message = failure.args
    observed = np.array2string(row[model._layout.observed], precision=6, separator=", ")
    if isinstance(model, Model):
        if stage == "start":
            return model._diagnose(model._initial, np.empty((_BATCH, 0)), row, "sample") or str(
                message
            )
        particles = engine.particles()
        for start in range(0, len(particles), _BATCH):
            if cause := _replay(model, particles[start : start + _BATCH], row, stage == "predict"):
                return cause
    if kind == "impossible":
        return (
            f"the observation {observed} is impossible for every particle; use noise with wider "
            'tails or more particles, or pass on_impossible="skip" to treat such a row as missing'
        )
    return str(message)


def _replay(model: Model, states: Floats, row: Floats, predict: bool) -> str | None:
    if predict:
        if cause := model._diagnose(model._transition, states, row, "sample"):
            return cause
        states = model._draw_transition.evaluate(np.ascontiguousarray(states.T), row).T
    scores = model._likelihood.evaluate(np.ascontiguousarray(states.T), row)[0]
    invalid = ~(scores < np.inf)
    if np.isnan(row[model._layout.observed]).all() or not invalid.any():
        return None
    return model._diagnose(model._observation, states[invalid], row, "density")
