"""`BranchingFilter`: the posterior of a `ContinuousModel`, as paths that split and die."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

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
from ..errors import warn
from ..filtering.base import Filter, exclusive
from ..filtering.forecast import Forecast
from ..filtering.result import Result
from ..filtering.stepper import SLICE_SECONDS, Columns
from ..filtering.substeps import take_in_parts
from ..model.layout import DT, K, T
from ..model.rows import row_times
from ..particle.cloud import Cloud, chosen_states
from ..particle.collapse import CollapseWatch
from .model import JUMP, ContinuousModel, require_continuous
from .paths import PathPrograms, rough_operation
from .transition import checked_max_step

#: The default of `max_paths`, over the number of paths at the start.
_GROWTH = 40
#: A smoothed row that rests on fewer effective paths than this is warned of.
_FEW_ANCESTORS = 10
_CONTROLLED = 'mode="controlled", which keeps the number of paths fixed'
_ADVICE = {
    "extinct": f"use more paths, or {_CONTROLLED}",
    "exploded": f"that is more than max_paths; raise it, or use {_CONTROLLED}",
    "events": 'the intensity is too high for mode="event"; use mode="controlled"',
    "invalid": "check the scale of y and of the noise, or set a shorter max_step",
}
_COUNTS = ("n_paths", "branchings", "deaths")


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


class BranchingFilter(Filter[BranchingResult, BranchingResult], tag="BranchingFilter"):
    """Rybakov's filter of a `ContinuousModel`. Its `y` is the cumulative Y at `times`.

    Args:
        model: a `ContinuousModel`.
        n_particles: the number of paths at the start.
        form: "robust", in which the measurement steers the paths and weighs them, so that they
            seldom branch; or "plain", in which they follow the model. Only "plain" takes a signal
            with a kink or a jump.
        mode: "controlled" keeps weights and a fixed number of paths, and suits any horizon.
            "event" is the paper's: paths split and die at random instants. "offspring" gives each
            path a random number of copies once a row. In these two the population drifts, and on
            a long horizon dies out or explodes.
        threshold: resample when the effective sample size is below this share of the paths.
        max_paths: more than this is a `FilterError`; by default 40 times `n_particles`.
        max_step: cut a longer row into equal steps. By default a row is one step, and is
            cut only if the drift, diffusion or signal would change much over it.
        seed: fixes the result, whatever the number of threads. Without one, each run differs.
        threads: at most this many; by default one for each core.

    >>> result = BranchingFilter(model, 10_000, seed=1).run(y, times=times)
    """

    _result_type: ClassVar[type[Result]] = BranchingResult

    def __init__(
        self,
        model: ContinuousModel,
        n_particles: int = 1000,
        *,
        form: str = "robust",
        mode: str = "controlled",
        threshold: float = 0.8,
        max_paths: int | None = None,
        max_step: float | None = None,
        seed: Seed = None,
        threads: int | None = None,
    ) -> None:
        self._model = require_continuous(model, type(self).__name__)
        super().__init__(layout := model._layout)
        count = whole_number("n_particles", n_particles, 1)
        form = one_of("form", form, ("robust", "plain"))
        mode = one_of("mode", mode, ("controlled", "event", "offspring"))
        if form == "robust" and (operation := rough_operation(model._signal)):
            raise ValueError(
                "the robust form needs a signal with two derivatives in x, but this one has a "
                f'kink or a jump (the operation "{operation}"); use form="plain"'
            )
        if max_paths is not None:
            max_paths = whole_number("max_paths", max_paths, count, _core.MAX_PARTICLES)
        most = count if mode == "controlled" else max_paths or _GROWTH * count
        limit = f" with max_paths={most:,}" * (mode != "controlled")
        path_size = 24 * layout.n_states + 16 * layout.n_observed + 80
        require_memory(most * path_size, f"n_particles={count:,}{limit}")
        whole_number("n_particles", count, 1, _core.MAX_PARTICLES)
        self._options: dict[str, Any] = {
            "n_particles": count,
            "form": form,
            "mode": mode,
            "threshold": real_number("threshold", threshold, 0.0, 1.0),
            "max_paths": max_paths,
            "max_step": checked_max_step(max_step),
            "seed": None if seed is None else seed_bits(seed),
            "threads": None if threads is None else thread_count(threads),
        }
        self._most = min(most, _core.MAX_PARTICLES)
        self._programs = PathPrograms(model, form, mode, self._options["max_step"])
        self._engine = _core.BranchingEngine(
            self._programs.compile(),
            row_len=layout.row_len,
            n_observed=layout.n_observed,
            n_paths=count,
            max_paths=self._most,
            threshold=self._options["threshold"],
            threads=thread_count(threads),
        )
        self._run_seed = seed_bits(self._options["seed"])
        self._watch = self._new_watch()

    @property
    def model(self) -> ContinuousModel:
        return self._model

    @property
    @exclusive
    def particles(self) -> Floats:
        """The paths' states, (N, n): a read-only view, which stays as it is when they move on.

        In the robust form they are not a sample of the posterior without their `weights`.
        """
        self._ensure_state()
        return self._engine.paths()[:, : self._layout.n_states]

    @property
    @exclusive
    def weights(self) -> Floats:
        """(N,), which sum to 1."""
        self._ensure_state()
        weights = self._engine.weights()
        weights.flags.writeable = False
        return weights

    @property
    def ess(self) -> float:
        """The effective sample size: 1 / sum(weights ** 2)."""
        return float(self._now("ess"))

    @property
    def n_paths(self) -> int:
        """How many paths are alive."""
        return int(self._now("n_paths"))

    @property
    def branchings(self) -> int:
        """How many paths have been born since row 0."""
        return int(self._now("branchings"))

    @property
    def deaths(self) -> int:
        """How many paths have died since row 0."""
        return int(self._now("deaths"))

    @exclusive
    def density(
        self,
        points: ArrayLike,
        *,
        states: int | str | Sequence[int | str] | None = None,
        bandwidth: ArrayLike | None = None,
    ) -> Floats:
        """The posterior's density at `points` (..., d), as `ParticleFilter.density` gives it."""
        return self._cloud(states).density(points, bandwidth)

    @exclusive
    def mode(
        self,
        *,
        states: int | str | Sequence[int | str] | None = None,
        bandwidth: ArrayLike | None = None,
    ) -> Floats:
        """Where `density`, with the same arguments, is highest: (d,)."""
        return self._cloud(states).mode(bandwidth)

    def _cloud(self, states: Any) -> Cloud:
        whole = Cloud(self.particles, self.weights, (), self._options["threads"])
        return whole.marginal(chosen_states(states, self._layout.names))

    @exclusive
    def _now(self, name: str) -> Any:
        self._ensure_state()
        return self._row_results()[name]

    def _new_watch(self) -> CollapseWatch:
        controlled = self._options["mode"] == "controlled"
        return CollapseWatch("Try more paths" + ("" if controlled else f", or {_CONTROLLED}"))

    def _start(self, row: Floats) -> None:
        if self._options["seed"] is None and self._clock.row is not None:
            self._run_seed = seed_bits(None)
        self._engine.start(self._run_seed, row, self._programs.first_memory())
        self._watch = self._new_watch()

    def _advance(self, row: Floats, predict: bool) -> float:
        try:
            return self._engine.advance(row, predict, False)
        except StepFailure as failure:
            if failure.args[0] != "long":
                raise

        def take(part: Floats) -> float:
            return self._engine.advance(part, True, True)

        return take_in_parts(self, self._programs.pace, row, take, take)

    def _take(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        log_likelihood = super()._take(row, origin, predict=predict)
        self._watch.look_at_row(self.ess, self._options["n_particles"], int(row[K]))
        return log_likelihood

    def _review(self, result: Any, first_row: int) -> None:
        self._watch.look_at_rows(result.ess, self._options["n_particles"], first_row)

    def _mean(self) -> Floats:
        return self._engine.summary()[: self._layout.n_states]

    def _cov(self) -> Floats:
        return cast(Floats, self._row_results()["cov"])

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        return super()._columns() | {"ess": ((), float)} | dict.fromkeys(_COUNTS, ((), np.int64))

    def _entries(self, summary: Floats) -> dict[str, Any]:
        """Of one of the engine's summaries, or of a table of them."""
        n = self._layout.n_states
        cov = summary[..., n : n + n * n].reshape(*summary.shape[:-1], n, n)
        counts = dict(zip(("ess", *_COUNTS), summary.T[n + n * n :], strict=True))
        return {"mean": summary[..., :n], "cov": cov, **counts}

    def _row_results(self) -> dict[str, Any]:
        return self._entries(self._engine.summary())

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        rows, before = rows[:1024], self._engine.rows_run
        table = np.empty((len(rows), 1 + len(self._engine.summary())))
        try:
            return self._engine.run(rows, update_first, SLICE_SECONDS, table)
        except StepFailure as failure:
            if failure.args[0] != "long":
                raise
        finally:
            done = self._engine.rows_run - before
            entries = {"log_likelihoods": table[:done, 0], **self._entries(table[:done, 1:])}
            for name, values in entries.items():
                columns[name][:done] = values
        # The long row, if it is the first; otherwise it is the next call's.
        if not done:
            super()._run_some(rows, update_first, columns)

    def _count_rows(self) -> int:
        return super()._count_rows() + self._engine.rows_run

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        kind, message = failure.args
        model = self._model
        if kind == "jump":
            return JUMP
        if stage == "start":
            cause = model._initial.diagnose(
                np.empty((50_000, 0)), model._layout.row_keys, row, use="sample"
            )
            return cause or str(message)
        if kind == "invalid":
            # The robust form reads the signal where the paths arrive, so they are moved to look.
            states, start = self._engine.paths()[:, : model.n_states], row.copy()
            start[T] -= row[DT]
            if cause := model._diagnose(states, start) or model._diagnose(
                self._programs.trial_step(states, row), row
            ):
                return cause
        if kind == "exploded":
            return f"{message}; {_ADVICE[kind]}".replace("max_paths", f"max_paths={self._most:,}")
        return f"{message}; {_ADVICE[kind]}"

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        """Each row's paths, with the final weight of all that descend from them."""
        row_size = 8 * self._layout.n_states + 4
        history: list[tuple[Floats, NDArray[np.uint32]]] = []

        def keep(index: int) -> None:
            states = self._engine.paths()[:, : self._layout.n_states]
            if index % 64 == 0:
                needed = (len(rows) - index) * len(states) * row_size
                require_memory(needed, f"smoothing {len(rows):,} rows of {len(states):,} paths")
            history.append((states.copy(order="F"), self._engine.follow_lineage(True)))

        try:
            result = cast(BranchingResult, self._run(rows, origin, False, keep))
        finally:
            self._engine.follow_lineage(False)
        mean, cov, ess = result.mean.copy(), result.cov.copy(), result.ess.copy()
        weights = self._engine.weights()
        for index in range(len(rows) - 2, -1, -1):
            (_, parents), (states, _) = history.pop(), history[-1]
            weights = np.asarray(np.bincount(parents, weights, len(states)), float)
            mean[index], cov[index] = Cloud(states, weights, (), self._options["threads"]).moments
            ess[index] = 1 / np.square(weights).sum()
        if len(thin := np.flatnonzero((ess < _FEW_ANCESTORS) & (result.ess > 4 * _FEW_ANCESTORS))):
            warn(
                f"the smoothed estimates up to row {thin[-1]} rest on as few as {ess.min():.1f} "
                "effective paths, as the others left no descendants; use more paths, or smooth a "
                "shorter series"
            )
        return replace(result, mean=mean, cov=cov, ess=ess)

    def _forecast(self, rows: Floats, origin: int | None) -> Forecast:
        n, m = self._layout.n_states, self._layout.n_observed
        twin = copy.copy(self)
        twin._run_seed = self._run_seed
        mean, cov = np.empty((len(rows), m)), np.empty((len(rows), m, m))

        def observe(index: int) -> None:
            sums = Cloud(twin._engine.paths()[:, n + 1 :], twin._engine.weights()).moments
            last, noise = self._programs.last_and_gap(twin._engine.memory())
            mean[index], cov[index] = np.nan_to_num(last) + sums[0], sums[1] + noise

        ahead = twin._run(rows, origin, True, observe)
        return Forecast(
            mean=ahead.mean,
            cov=ahead.cov,
            times=row_times(rows, origin),
            names=ahead.names,
            observation_mean=mean,
            observation_cov=cov,
        )

    def _settings(self) -> Record:
        return {"model": self._model, **self._options}

    def _state(self) -> Record:
        counters, arrays = self._engine.snapshot()
        return {"counters": counters, "arrays": arrays}

    def _restore(self, state: Record) -> None:
        arrays = [real_array("a saved array", array) for array in state["arrays"]]
        self._engine.restore(state["counters"], arrays)
        self._run_seed = state["counters"][0]
