"""Driving the engine with a batch model's numpy functions."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Floats, real_array
from .._core import ParticleEngine, StepFailure
from ..model.batch import BatchModel, BatchStep
from ..model.layout import DT, K, T
from ..trace import wrap_angle

Report = tuple[float, float, bool]

_MOVE, _SCORE = 0, 1


class Callbacks:
    """Has the engine's `start` and `advance`; weights, moments and resampling stay native."""

    def __init__(self, model: BatchModel, engine: ParticleEngine, count: int) -> None:
        self._model, self._engine, self._count = model, engine, count

    def start(self, seed: int, row: Floats) -> Report:
        step = self._step(seed, 0, _MOVE, row)
        return self._engine.start_with(seed, self._states("initial", self._count, step).T)

    def advance(self, row: Floats, predict: bool) -> Report:
        # Keyed by the engine's count of moves and updates, the generators need no saved state.
        seed, turn = self._engine.turn()
        if predict:
            states = self._states(
                "transition", self._engine.parents(), self._step(seed, turn, _MOVE, row)
            )
        else:
            states = self._engine.particles()
        y, scores = row[self._model._layout.observed].copy(), None
        if not np.isnan(y).all():
            step = self._step(seed, turn + predict, _SCORE, row)
            scores = np.ascontiguousarray(
                self._call("log_likelihood", (self._count,), states, y, step)
            )
        return self._engine.accept(states.T if predict else None, scores)

    def _step(self, seed: int, turn: int, purpose: int, row: Floats) -> BatchStep:
        rng = np.random.default_rng([seed, turn, purpose])
        return BatchStep(
            int(row[K]), float(row[T]), float(row[DT]), row[self._model._layout.inputs].copy(), rng
        )

    def _states(self, role: str, *arguments: Any) -> Floats:
        """A read-only copy in the engine's memory order, with its angles wrapped."""
        states = np.array(
            self._call(role, (self._count, self._model.n_states), *arguments), order="F"
        )
        if not np.isfinite(states).all():
            raise StepFailure("state", f"the {role} returned NaN or infinity")
        for angle in self._model.angles:
            states[:, angle] = wrap_angle(states[:, angle])
        states.flags.writeable = False
        return states

    def _call(self, role: str, shape: tuple[int, ...], *arguments: Any) -> Floats:
        values = real_array(f"what {role} returns", self._model._functions[role](*arguments))
        if values.shape != shape and (*values.shape, 1) != shape:
            raise ValueError(f"{role} returned shape {values.shape}; {shape} is needed")
        return values.reshape(shape)
