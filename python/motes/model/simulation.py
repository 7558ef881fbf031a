"""Drawing one path of a model, and saying where it went wrong."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._arguments import Floats
from ..errors import FilterError
from .compilation import CompiledModel

#: Rows simulated between two chances to notice Ctrl-C; fewer if they are cut into sub-steps.
_STRETCH, _CUT_STRETCH = 20_000, 20


def simulate_rows(model: CompiledModel, rows: Floats, seed: int) -> tuple[Floats, Floats]:
    """The states and the observations."""
    layout, pacer = model.layout, model.pacer
    states, seen = np.empty((len(rows), layout.n_states)), np.empty((len(rows), layout.n_observed))
    programs = [model.draw_initial, model.draw_transition, model.draw_observation]
    simulator, stretch = _core.Simulator(programs, pacer, seed), _CUT_STRETCH if pacer else _STRETCH
    cause = None
    try:
        for start in range(0, len(rows), stretch):
            part = slice(start, start + stretch)
            simulator.run(rows[part], states[part], seen[part])
    except _core.StepFailure as failure:
        kind, cause = failure.args
        if kind == "state":
            before, part_row = simulator.place()
            law = model.transition if before else model.initial
            row = np.array(part_row) if before and part_row else rows[simulator.rows_run]
            cause = model.diagnose(law, np.array([before]), row, "sample")
            cause = cause or f"the {law.role} drew NaN or infinity"
    done = simulator.rows_run
    # An observation that reads a NaN input, such as a landmark out of sight, is simply missing.
    inputs = rows[:done, layout.inputs][:, model.observation.inputs_read]
    missing = np.isnan(seen[:done]) & np.isnan(inputs).any(axis=1, keepdims=True)
    if not (sound := (np.isfinite(seen[:done]) | missing).all(axis=1)).all():
        done = int(sound.argmin())
        cause = model.diagnose(model.observation, states[done : done + 1], rows[done], "sample")
        cause = cause or "the observation drew NaN or infinity"
    states = states[:, : layout.n_shown]
    if cause:
        raise FilterError(done, cause, (states[:done], seen[:done]))
    return states, seen
