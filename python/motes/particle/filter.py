"""`ParticleFilter`: the bootstrap filter, and the base of the other particle filters."""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._arguments import (
    Floats,
    Seed,
    one_of,
    real_array,
    real_number,
    seed_bits,
    thread_count,
    whole_number,
)
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..filtering.base import exclusive
from ..filtering.result import Result
from ..filtering.stepper import SLICE_SECONDS, Columns
from ..model import BatchModel, Model
from ..model.layout import K
from .callbacks import Callbacks
from .cloud_filter import CloudFilter
from .collapse import RESAMPLING_ADVICE, SHARP_ADVICE, CollapseWatch
from .diagnosis import explain_failure, require_density
from .options import AdaptiveCount, Recovery, engine_options
from .proposal import Proposal, proposal_program, trace_proposal

#: At these odds of a jump, the next move searches with nearly all the particles allowed.
_ALARMED_ODDS = 100.0


class SharedOptions(TypedDict, total=False):
    """The options that every particle filter takes."""

    resampling: str
    threshold: float
    seed: Seed
    threads: int | None
    on_impossible: str


class Options(SharedOptions, total=False):
    """All those of `ParticleFilter`."""

    proposal: Proposal | None
    adaptive_count: AdaptiveCount | None
    recovery: Recovery | None


class ParticleFilter(CloudFilter, tag="ParticleFilter"):
    """The bootstrap particle filter: move each particle by the model, and weigh it by the row.

    Args:
        model: a `Model` whose observation has a density, or a `BatchModel`.
        n_particles: the error falls as one over its square root.
        resampling: "systematic", "stratified", "multinomial", "residual" or "roulette".
        threshold: resample when the effective sample size is below this share of the particles.
            0 means never (SIS), and 1 means always (SIR).
        seed: fixes the result, whatever the number of threads. Without one, each run differs.
        threads: at most this many; by default one for each core.
        on_impossible: what to do with a row that no particle could have produced: "raise" a
            `FilterError`, or "skip" it as if it were missing and mark it in `result.skipped`.
        proposal: `proposal(x, y, step)` returns the distribution from which to draw the next state,
            given the row's observation `y` (n_observed,). It is traced like a transition, which
            must have a density. Row 0 is drawn from the prior. A row with a missing value or
            without process noise, and a `predict`, use the transition.
        adaptive_count: an `AdaptiveCount`, to use fewer than `n_particles` when the cloud is small.
        recovery: a `Recovery`, to find the state again after a jump that the model does not expect.

    A `MotesWarning` is given, once a run, if the weights collapse onto one particle.

    >>> result = ParticleFilter(model, n_particles=100_000, seed=1).run(y)
    """

    _marks = ("resampled",)

    def __init__(
        self,
        model: Model | BatchModel,
        n_particles: int = 1000,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        seed: Seed = None,
        threads: int | None = None,
        on_impossible: str = "raise",
        proposal: Proposal | None = None,
        adaptive_count: AdaptiveCount | None = None,
        recovery: Recovery | None = None,
    ) -> None:
        if not isinstance(model, Model | BatchModel):
            raise TypeError(f"model must be a motes.Model or a motes.BatchModel, not {model!r}")
        super().__init__(layout := model._layout)
        self._model = model
        self._n_particles = whole_number("n_particles", n_particles, 1)
        self._resampling = one_of("resampling", resampling, _core.RESAMPLING)
        self._threshold = real_number("threshold", threshold, 0.0, 1.0)
        self._seed = None if seed is None else seed_bits(seed)
        self._threads = None if threads is None else thread_count(threads)
        self._on_impossible = one_of("on_impossible", on_impossible, ("raise", "skip"))
        self._proposal = None if proposal is None else trace_proposal(model, proposal)
        self._watch = self._new_watch()
        require_memory(
            self._n_particles * (16 * layout.n_states + 32), f"n_particles={self._n_particles:,}"
        )
        whole_number("n_particles", self._n_particles, 1, _core.MAX_PARTICLES)
        options = engine_options(
            model, self._n_particles, self._threshold, adaptive_count, recovery
        )
        self._adaptive_count, self._recovery = adaptive_count, recovery
        self._engine = _core.ParticleEngine(
            self._programs(model) if isinstance(model, Model) else {},
            n_states=layout.n_states,
            row_len=layout.row_len,
            n_observed=layout.n_observed,
            angles=layout.angles,
            n_particles=self._n_particles,
            resampling=self._resampling,
            threshold=self._threshold,
            threads=thread_count(threads),
            **options,
        )
        self._driver: _core.ParticleEngine | Callbacks = (
            self._engine
            if isinstance(model, Model)
            else Callbacks(model, self._engine, self._n_particles)
        )
        self._run_seed = seed_bits(self._seed)
        self._resampled = self._skipped = False
        #: The number of the row that the last move belonged to, which its sub-steps share.
        self._moved_in: float | None = None

    @property
    @exclusive
    def alarm(self) -> float:
        """From 0 to 1: how much the latest rows suggest a jump. Without `recovery` it is 0."""
        self._ensure_state()
        return self._engine.alarm()[0]

    def _raise_alarm(self) -> None:
        """On evidence of a jump that the likelihood does not see. Only the effort changes."""
        if self._recovery is not None and self._engine.alarm()[1] < _ALARMED_ODDS:
            self._restore(self._state() | {"alarm_odds": _ALARMED_ODDS})

    def _programs(self, model: Model) -> dict[str, _core.Program]:
        require_density(model, type(self).__name__)
        programs = {
            "initial": model._draw_initial,
            "transition": model._draw_transition,
            "likelihood": model._likelihood,
        }
        if self._proposal is not None:
            programs["proposal"] = proposal_program(model, self._proposal)
        if self._recovery is not None:
            programs["jump"] = self._recovery._program(model)
        return programs

    def _new_watch(self) -> CollapseWatch:
        return CollapseWatch(SHARP_ADVICE if self._threshold else RESAMPLING_ADVICE)

    def _start(self, row: Floats) -> None:
        if self._seed is None and self._clock.row is not None:
            self._run_seed = seed_bits(None)
        self._driver.start(self._run_seed, row)
        self._watch, self._moved_in = self._new_watch(), None

    def _announce(self, row: Floats) -> None:
        """Only a row's first sub-step may resample, and so jitter or jump."""
        if self._layout.pace is not None:
            self._engine.set_continuing(bool(row[K] == self._moved_in))

    def _advance(self, row: Floats, predict: bool) -> float:
        skipped = False
        self._announce(row)
        try:
            report = self._driver.advance(row, predict)
        except StepFailure as failure:
            if not self._skips(failure):
                raise
            blank, skipped = row.copy(), True
            blank[self._layout.observed] = np.nan
            report = self._driver.advance(blank, predict)
        log_likelihood, _, self._resampled = report
        self._skipped, self._moved_in = skipped, row[K]
        return log_likelihood

    def _skips(self, failure: StepFailure) -> bool:
        return self._on_impossible == "skip" and failure.args[0] == "impossible"

    def _mean(self) -> Floats:
        return self._engine.mean()

    def _cov(self) -> Floats:
        return self._engine.cov()

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        return super()._columns() | ({} if self._recovery is None else {"alarm": ((), float)})

    def _health(self) -> dict[str, Any]:
        health = {"ess": self._engine.ess(), "resampled": self._resampled, "skipped": self._skipped}
        health["n_particles"] = self._engine.count()
        if self._recovery is not None:
            health["alarm"] = self._engine.alarm()[0]
        return health

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        before = self._count_rows()
        if self._driver is self._engine:
            names = ("mean", "cov", "log_likelihoods", "ess", "resampled", "n_particles")
            outputs: list[Any] = [*(columns[name] for name in names), columns.get("alarm")]
            self._announce(rows[0])
            try:
                self._engine.run(rows, update_first, SLICE_SECONDS, *outputs)
                self._moved_in = rows[0, K]
                return
            except StepFailure as failure:
                if not self._skips(failure):
                    raise
        # A batch model's row, or the row to skip if it is the first; else it is the next call's.
        if self._count_rows() == before:
            super()._run_some(rows, update_first, columns)

    def _count_rows(self) -> int:
        return super()._count_rows() + self._engine.rows_run

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        if self._recovery is not None and stage == "predict" and isinstance(self._model, Model):
            law = self._recovery._law(self._model)
            if cause := self._model._diagnose(law, np.empty((10_000, 0)), row, "sample"):
                return f"in a jump, {cause}"
        return explain_failure(self._model, self._engine, failure, row, stage, self._proposal)

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        if self._recovery is not None:
            raise ValueError(
                "a filter with recovery cannot smooth, as a particle that jumped has no past; "
                "smooth each stretch between jumps with a filter that has none"
            )
        return super()._smooth(rows, origin)

    def _settings(self) -> Record:
        return {
            "model": self._model,
            "n_particles": self._n_particles,
            "resampling": self._resampling,
            "threshold": self._threshold,
            "seed": self._seed,
            "threads": self._threads,
            "on_impossible": self._on_impossible,
            "proposal": self._proposal,
            "adaptive_count": self._adaptive_count,
            "recovery": self._recovery,
        }

    def _state(self) -> Record:
        names = ("seed", "turn", "states", "weights", "tallies", "alarm_odds", "jumpers")
        return dict(zip(names, self._engine.snapshot() + self._engine.alarm()[1:], strict=True))

    def _restore(self, state: Record) -> None:
        arrays: list[Any] = [
            real_array(name, state[name]) for name in ("states", "weights", "tallies")
        ]
        alarm: list[Any] = [state["alarm_odds"], state["jumpers"]]
        self._engine.restore(state["seed"], state["turn"], *arrays, *alarm)
        self._run_seed, self._moved_in = state["seed"], None
