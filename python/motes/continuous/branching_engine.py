"""The engine of `BranchingFilter`, and its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import (
    Floats,
    real_array,
    seed_bits,
    thread_count,
)
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..errors import warn
from ..filtering.driver import Driver
from ..filtering.engine import Engine, Recorder, Watch
from ..filtering.forecast import Forecast
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..model.layout import DT, T
from ..model.parameters import NO_VALUES
from ..model.rows import row_times
from ..particle.cloud import Cloud, matched_draws
from ..particle.collapse import CollapseWatch
from ..particle.forecasting import side_seed
from .model import JUMP
from .paths import PathPrograms

#: A smoothed row that rests on fewer effective paths than this is warned of.
_FEW_ANCESTORS = 10
_CONTROLLED = 'mode="controlled", which keeps the number of paths fixed'
_ADVICE = {
    "extinct": f"use more paths, or {_CONTROLLED}",
    "exploded": f"that is more than max_paths; raise it, or use {_CONTROLLED}",
    "events": 'the intensity is too high for mode="event"; use mode="controlled"',
    "invalid": "check the scale of y and of the noise, or set a shorter max_step",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BranchingResult(Result):
    """A `Result` with the history of the population. Its likelihood is that of the changes in Y.

    Attributes:
        ess: (T,), the effective number of paths under each row's estimate.
        n_paths: (T,), the number alive: those at the start, plus `branchings`, less `deaths`.
        branchings: (T,), how many paths have been born so far.
        deaths: (T,), how many have died so far. Resampling counts in both.
    """

    ess: Floats
    n_paths: NDArray[np.int64]
    branchings: NDArray[np.int64]
    deaths: NDArray[np.int64]

    def _summary(self) -> list[str]:
        paths = (
            [f"{self.n_paths[-1]:,} paths, lowest ESS {self.ess.min():,.0f}"] if len(self) else []
        )
        return [*super()._summary(), *paths]


class BranchingEngine(Engine):
    """`settings` are those of `BranchingFilter`; `most` is the largest population."""

    result_type = BranchingResult
    native: _core.BranchingEngine

    def __init__(
        self, settings: Record, paths: PathPrograms, programs: dict[str, _core.Program], most: int
    ) -> None:
        self._settings, self._programs, self._most = settings, paths, most
        self.seed, self.is_seeded = seed_bits(settings["seed"]), settings["seed"] is not None
        layout = paths.model._layout
        native = _core.BranchingEngine(
            programs,
            paths.first_memory().tolist(),
            (layout.n_states, layout.n_observed, layout.row_len),
            n_paths=settings["n_particles"],
            max_paths=most,
            threshold=settings["threshold"],
            threads=thread_count(settings["threads"]),
        )
        native.set_pacer(paths.pace.pacer(layout, NO_VALUES), True)
        super().__init__(layout, native)

    def states(self) -> Floats:
        return self.native.paths()[:, : self.layout.n_states]

    def reset(self, mean: Floats, cov: Floats) -> None:
        """Each path keeps what it holds beside its state, and all get the same weight."""
        counters, (paths, weights, _, past) = self.native.snapshot()
        count, paths = len(weights), paths.copy()
        states = matched_draws(mean, cov, count, side_seed(counters[0], "reset", counters[1]))
        paths[: states.size] = states.ravel()
        # A block of weights is tallied by its largest logarithm, its sum, and its sum of squares.
        sums = np.diff([*range(0, count, _core.BLOCK), count])
        tallies = np.outer(sums, [0.0, 1.0, 1.0]).ravel()
        self.native.restore(counters, [paths, np.ones(count), tallies, past])

    def watches(self) -> list[Watch]:
        controlled = self._settings["mode"] == "controlled"
        advice = "Try more paths" + ("" if controlled else f", or {_CONTROLLED}")
        return [CollapseWatch(self._settings["n_particles"], advice)]

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        kind, message = failure.args
        model = self._programs.model
        if kind == "jump":
            return JUMP
        if stage == "start":
            cause = model._initial.diagnose(
                np.empty((50_000, 0)), model._layout.row_keys, row, use="sample"
            )
            return cause or str(message)
        if kind == "invalid":
            # The robust form reads the signal where the paths arrive, so they are moved to look.
            states, start = self.states(), row.copy()
            start[T] -= row[DT]
            if cause := model._diagnose(states, start) or model._diagnose(
                self._programs.trial_step(states, row), row
            ):
                return cause
        if kind == "exploded":
            return f"{message}; {_ADVICE[kind]}".replace("max_paths", f"max_paths={self._most:,}")
        return f"{message}; {_ADVICE[kind]}"

    def smooth(self, task: Smoothing) -> Result:
        """Each row's paths, with the final weight of all that descend from them."""
        rows, row_size = task.rows, 8 * self.layout.n_states + 4
        history: list[tuple[Floats, NDArray[np.uint32]]] = []

        def keep(index: int) -> None:
            states = self.states()
            if index % 64 == 0:
                needed = (len(rows) - index) * len(states) * row_size
                require_memory(needed, f"smoothing {len(rows):,} rows of {len(states):,} paths")
            history.append((states.copy(order="F"), self.native.follow_lineage(True)))

        try:
            result = cast(BranchingResult, task.forward([Recorder(keep)]))
        finally:
            self.native.follow_lineage(False)
        mean, cov, ess = result.mean.copy(), result.cov.copy(), result.ess.copy()
        weights = self.native.weights()
        for index in range(len(rows) - 2, -1, -1):
            (_, parents), (states, _) = history.pop(), history[-1]
            weights = np.asarray(np.bincount(parents, weights, len(states)), float)
            mean[index], cov[index] = Cloud(
                states, weights, threads=self._settings["threads"]
            ).moments
            ess[index] = 1 / np.square(weights).sum()
        if len(thin := np.flatnonzero((ess < _FEW_ANCESTORS) & (result.ess > 4 * _FEW_ANCESTORS))):
            warn(
                f"the smoothed estimates up to row {thin[-1]} rest on as few as {ess.min():.1f} "
                "effective paths, as the others left no descendants; use more paths, or smooth a "
                "shorter series"
            )
        return replace(result, mean=mean, cov=cov, ess=ess)

    def forecast(self, driver: Driver[Engine], rows: Floats, origin: int | None) -> Forecast:
        n, m, twin = self.layout.n_states, self.layout.n_observed, driver.twin()
        native = cast(_core.BranchingEngine, twin.engine.native)
        mean, cov = np.empty((len(rows), m)), np.empty((len(rows), m, m))

        def observe(index: int) -> None:
            sums = Cloud(native.paths()[:, n + 1 :], native.weights()).moments
            last, noise = self._programs.last_and_gap(native.memory())
            mean[index], cov[index] = np.nan_to_num(last) + sums[0], sums[1] + noise

        ahead = twin.columns(rows, [Recorder(observe)])
        return Forecast(
            mean=ahead["mean"],
            cov=ahead["cov"],
            times=row_times(rows, origin),
            names=self.layout.names,
            observation_mean=mean,
            observation_cov=cov,
        )

    def snapshot(self) -> Record:
        counters, arrays = self.native.snapshot()
        return {"counters": counters, "arrays": arrays}

    def restore(self, state: Record) -> None:
        arrays = [real_array("a saved array", array) for array in state["arrays"]]
        self.native.restore(state["counters"], arrays)
        self.seed = state["counters"][0]
