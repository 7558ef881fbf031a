"""`CloudEngine`: a cloud that the core holds, each row's descending from the one before."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from .. import _core
from .._arguments import Floats, real_array, seed_bits, thread_count, whole_number
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..filtering.driver import Driver
from ..filtering.engine import Engine, Recorder, Watch
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..model import BatchModel, CompiledModel, compiled, layout_of
from .callbacks import Callbacks
from .cloud import Cloud, matched_draws
from .collapse import RESAMPLING_ADVICE, SHARP_ADVICE, CollapseWatch
from .diagnosis import explain_failure
from .forecasting import draw_quantiles, side_seed
from .losing import CloudWatch
from .options import engine_options
from .proposal import proposal_program
from .sample_filter import SampleEngine
from .smoothing import Generation, history_size, trace_back

#: At these odds of a jump, the next move searches with nearly all the particles allowed.
_ALARMED_ODDS = 100.0


class Variant(Protocol):
    """What a filter adds to the bootstrap filter."""

    @property
    def settings(self) -> Record: ...

    def programs(self, model: CompiledModel) -> dict[str, _core.Program]: ...

    def explain(self, engine: CloudEngine, failure: StepFailure, row: Floats) -> str | None:
        """The cause of a prediction's failure that the model alone does not show."""


class CloudEngine(SampleEngine):
    """`settings` are those of `ParticleFilter`, already checked.

    Attributes:
        core: holds the cloud. It is `native` too, unless the model's functions are numpy's.
    """

    rebinds = True
    seed: int

    def __init__(self, settings: Record, variant: Variant | None) -> None:
        given, layout = settings["model"], layout_of(settings["model"])
        self._settings, self._variant = settings, variant
        self.model = given if isinstance(given, BatchModel) else compiled(given)
        self.n_particles, self.threads = settings["n_particles"], settings["threads"]
        self.seed, self.is_seeded = seed_bits(settings["seed"]), settings["seed"] is not None
        require_memory(
            self.n_particles * (16 * layout.n_states + 32), f"n_particles={self.n_particles:,}"
        )
        skips, options = settings["on_impossible"] == "skip", engine_options(settings)
        self.core = _core.ParticleEngine(
            {} if isinstance(self.model, BatchModel) else self._programs(self.model),
            n_states=layout.n_states,
            row_len=layout.row_len,
            n_observed=layout.n_observed,
            geometry=layout.geometry,
            n_particles=whole_number("n_particles", self.n_particles, 1, _core.MAX_PARTICLES),
            resampling=settings["resampling"],
            threshold=settings["threshold"],
            threads=thread_count(self.threads),
            skips=skips,
            **options,
        )
        if isinstance(self.model, BatchModel):
            self._callbacks: Callbacks | None = Callbacks(
                self.model, self.core, self.n_particles, skips
            )
            shape = layout.n_states, layout.n_observed, layout.row_len
            super().__init__(
                layout, _core.CallbackEngine(self._callbacks, shape, self.core.fields(False))
            )
            # A step that fails is taken again for its message, and these are the user's functions.
            self.is_direct = False
        else:
            self._callbacks = None
            super().__init__(layout, self.core, self.model.pacer)
            if self.model.parameters.size:
                self.core.set_parameters(self.model.values)

    def _programs(self, model: CompiledModel) -> dict[str, _core.Program]:
        programs = {
            "initial": model.draw_initial,
            "transition": model.draw_transition,
            "likelihood": model.likelihood,
        }
        if (proposal := self._settings["proposal"]) is not None:
            programs["proposal"] = proposal_program(model, proposal)
        if (recovery := self._settings["recovery"]) is not None:
            programs["jump"] = recovery._program(model)
        return programs | (self._variant.programs(model) if self._variant else {})

    def start(self, row: Floats) -> None:
        if self._callbacks:
            self._callbacks.seed = self.seed
        super().start(row)

    def watches(self) -> list[Watch]:
        advice = SHARP_ADVICE if self._settings["threshold"] else RESAMPLING_ADVICE
        model = self.model if isinstance(self.model, CompiledModel) else None
        return [CollapseWatch(self.n_particles, advice), CloudWatch(model)]

    def reset(self, mean: Floats, cov: Floats) -> None:
        turn = self.core.turn()[1]
        seed = side_seed(self.seed, "reset", turn)
        offsets = matched_draws(np.zeros_like(mean), cov, self.n_particles, seed)
        self.core.start_with(self.seed, self.layout.geometry.add(mean, offsets.T).T.copy())
        # The rows to come must not draw the numbers of the first rows again.
        self.restore(self.snapshot() | {"turn": turn + 1})

    def points(self) -> tuple[Floats, Floats]:
        return self.core.particles(), self.core.weights()

    def particles(self) -> Floats:
        return self.core.particles()

    def ess(self) -> float:
        return self.core.ess()

    def cloud(self) -> Cloud:
        return Cloud(*self.points(), self.layout.geometry, self.threads, self.core.estimate())

    def raise_alarm(self) -> None:
        """On evidence of a jump that the likelihood does not see. Only the effort changes."""
        if self._settings["recovery"] is not None and self.core.alarm()[1] < _ALARMED_ODDS:
            self.restore(self.snapshot() | {"alarm_odds": _ALARMED_ODDS})

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        model, recovery = self.model, self._settings["recovery"]
        if recovery is not None and stage == "predict" and isinstance(model, CompiledModel):
            nothing = np.empty((10_000, 0))
            if cause := model.diagnose(recovery._law(model), nothing, row, "sample"):
                return f"in a jump, {cause}"
        cause = explain_failure(model, self.core, failure, row, stage, self._settings["proposal"])
        if self._variant and stage == "predict" and cause == failure.args[-1]:
            return self._variant.explain(self, failure, row) or cause
        return cause

    def draws_ahead(self, driver: Driver[Engine], rows: Floats) -> tuple[int, int]:
        turn = -1 if driver.clock.row is None else self.core.turn()[1]
        return self.n_particles, side_seed(self.seed, "forecast", turn)

    def smooth(self, task: Smoothing) -> Result:
        if self._settings["recovery"] is not None:
            raise ValueError(
                "a filter with recovery cannot smooth, as a particle that jumped has no past; "
                "smooth each stretch between jumps with a filter that has none"
            )
        rows, count = task.rows, task.options["n_trajectories"] or self.n_particles
        require_memory(
            history_size(len(rows), self.layout.n_states, self.n_particles, count),
            f"smoothing {len(rows):,} rows with n_particles={self.n_particles:,} "
            f"and n_trajectories={count:,}",
        )
        history: list[Generation] = []

        def keep(_: int) -> None:
            # Copies: a view would hold on to a buffer with room for the most particles allowed.
            particles, weights = self.points()
            history.append(Generation(particles.T.copy(), weights.copy(), self.core.ancestors()))

        result = trace_back(
            self.model,
            task.forward([Recorder(keep)]),
            history,
            rows,
            count=count,
            moves=task.options["n_moves"],
            seed=side_seed(self.seed, "smooth"),
            threads=self.threads,
        )
        if (levels := task.options["levels"]) is None:
            return result
        return replace(
            result, quantiles=draw_quantiles(result.trajectories, result.geometry, levels)
        )

    def snapshot(self) -> Record:
        names = ("seed", "turn", "states", "weights", "tallies", "alarm_odds", "jumpers")
        return dict(zip(names, self.core.snapshot() + self.core.alarm()[1:], strict=True))

    def restore(self, state: Record) -> None:
        arrays = [real_array(name, state[name]) for name in ("states", "weights", "tallies")]
        alarm = state["alarm_odds"], state["jumpers"]
        self.core.restore(state["seed"], state["turn"], arrays, alarm)
        self.seed = state["seed"]
