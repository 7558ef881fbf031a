"""Driving the engine with a batch model's numpy functions."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Floats, real_array
from .._core import ParticleEngine, StepFailure
from ..model.batch import BatchModel, BatchStep, batch_function
from ..model.layout import DT, K, T, layout_of
from ..trace import wrap_angle

_MOVE, _SCORE, _JUMP = 0, 1, 2


class Callbacks:
    """The steps of a `_core.CallbackEngine`. Weights, moments and resampling stay native."""

    def __init__(self, model: BatchModel, engine: ParticleEngine, count: int, skips: bool) -> None:
        self._model, self._engine, self._count, self._skips = model, engine, count, skips
        self.seed = 0
        self.estimate = engine.estimate

    def start(self, row: Floats) -> None:
        step = batch_step(self._model, row, [self.seed, 0, _MOVE])
        states = batch_states(self._model, self._count, "initial", self._count, step)
        self._engine.start_with(self.seed, states.T)

    def advance(self, row: Floats, predict: bool) -> tuple[float, Floats]:
        try:
            return self._take(row, predict, skipped=False)
        except StepFailure as failure:
            if not self._skips or failure.args[0] != "impossible":
                raise
        return self._take(row, predict, skipped=True)

    def _take(self, row: Floats, predict: bool, *, skipped: bool) -> tuple[float, Floats]:
        # Keyed by the engine's count of moves and updates, the generators need no saved state.
        seed, turn = self._engine.turn()
        if predict:
            step = batch_step(self._model, row, [seed, turn, _MOVE])
            parents, jumpers = self._engine.parents()
            states = batch_states(self._model, len(parents), "transition", parents, step)
            if jumpers:
                step = batch_step(self._model, row, [seed, turn, _JUMP])
                landed = batch_states(self._model, jumpers, "initial", jumpers, step)
                states = np.asfortranarray(np.concatenate([states, landed]))
                states.flags.writeable = False
        else:
            states = self._engine.particles()
        y, scores = row[layout_of(self._model).observed].copy(), None
        if not skipped and not np.isnan(y).all():
            step = batch_step(self._model, row, [seed, turn + predict, _SCORE])
            scores = np.ascontiguousarray(
                _call(self._model, "log_likelihood", (len(states),), states, y, step)
            )
        return self._engine.accept(states.T if predict else None, scores, skipped)


def batch_step(model: BatchModel, row: Floats, key: list[int]) -> BatchStep:
    inputs, rng = row[layout_of(model).inputs].copy(), np.random.default_rng(key)
    return BatchStep(int(row[K]), float(row[T]), float(row[DT]), inputs, rng)


def batch_states(model: BatchModel, count: int, role: str, *arguments: Any) -> Floats:
    """A read-only copy in the engine's memory order, with its angles wrapped."""
    states = np.array(_call(model, role, (count, model.n_states), *arguments), order="F")
    if not np.isfinite(states).all():
        raise StepFailure("state", f"the {role} returned NaN or infinity")
    for angle in model.angles:
        states[:, angle] = wrap_angle(states[:, angle])
    states.flags.writeable = False
    return states


def _call(model: BatchModel, role: str, shape: tuple[int, ...], *arguments: Any) -> Floats:
    values = real_array(f"what {role} returns", batch_function(model, role)(*arguments))
    if values.shape != shape and (*values.shape, 1) != shape:
        raise ValueError(f"{role} returned shape {values.shape}; {shape} is needed")
    return values.reshape(shape)
