"""Running Markov chains: the density that they explore, their warm-up, and where they run."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._arguments import Floats
from ..batch.execution import derived_seed, each, fresh
from ..distributions import Distribution
from ..distributions.algebra import total
from ..distributions.base import Outcome
from ..distributions.interface import formulas
from ..errors import FilterError, collecting_warnings
from ..filtering import driver_of
from ..filtering.engine import SLICE_SECONDS
from ..filtering.progress import Progress
from ..model import compiled
from ..model.law import keys, variables
from ..model.parameters import NO_VALUES
from ..trace import compile_program
from .family import Family
from .likelihood import Likelihood

#: The shares of the warm-up after which the proposal takes the shape of the chain so far.
_WINDOWS = (0.08, 0.2, 0.45, 1.0)


@dataclass(eq=False)
class Density:
    """The posterior's, in the coordinates of the family's space.

    Attributes:
        changes: to the filter's settings, such as its number of particles.
    """

    family: Family
    likelihood: Likelihood
    priors: Mapping[str, Distribution]
    changes: dict[str, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.family, self.likelihood, self.priors, self.changes)

    @cached_property
    def _prior(self) -> _core.Program:
        """From the coordinates to the values, and last the coordinates' log prior."""
        size = len(space := self.family.space)
        values, scores = space.formulas(variables("z", size))
        for name, places in space.by_name(np.arange(size, dtype=float)).items():
            prior = self.priors[name]
            for row in np.reshape(places, (-1, prior.size)).astype(int):
                own = [values[place] for place in row]
                scores.append(formulas(prior).log_density(Outcome.complete(own)))
        return compile_program([*values, total(scores)], [], keys("z", size))

    def __call__(self, point: Floats, seed: int) -> float:
        """The logarithm; NaN if the filter fails on values that the model accepts."""
        *values, score = self._prior.at(NO_VALUES, point).tolist()
        if not math.isfinite(score):
            return -math.inf
        with collecting_warnings(), np.errstate(all="ignore"):
            try:
                filter = self.family.at(np.array(values))
            except (ValueError, ArithmeticError):
                return -math.inf
            try:
                filter = fresh(filter, **self.changes) if self.changes else filter
                return float(score + self.likelihood.or_impossible(filter, seed))
            except FilterError:
                return math.nan

    def for_core(self) -> Any:
        """What one native chain runs on: all of it native, if the model and the filter allow."""
        if self.family.is_traced:
            filter = fresh(self.family.first, **self.changes)
            if (engine := driver_of(filter).engine).rebinds:
                binder = compiled(driver_of(filter).settings["model"]).parameters.binder
                series = zip(self.likelihood.rows(filter)[1], self.likelihood.firsts, strict=True)
                return self._prior, binder, engine.native, list(series)
        return self


@dataclass(eq=False)
class Chain:
    """One chain, from `start` with first steps of about `widths`.

    Attributes:
        points: (turns, size + 1), each turn's coordinates and density, of which `done` are filled.
    """

    density: Density
    start: Floats
    widths: Floats
    warmup: int
    turns: int
    is_noisy: bool
    seed: int
    done: int = 0
    failures: int = 0
    points: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def run(self) -> Chain:
        for _ in self.slices():
            pass
        return self

    def slices(self) -> Iterator[bool]:
        """Each one moves the chain on for a moment."""
        size, target = len(self.start), self.density.for_core()
        self.points = points = np.empty((self.turns, size + 1))
        height = self.density(self.start, derived_seed(self.seed, 0))
        native = _core.Chain(
            self.seed, self.start.tolist(), -math.inf if math.isnan(height) else height
        )
        # Roberts and Rosenthal's rates; noise in the likelihood costs about a third of the moves.
        aim = (0.234 + 0.2 / size) * (0.6 if self.is_noisy else 1.0)
        centre, root, independent = self.start, np.diag(self.widths), 0.0
        stops = [*(int(share * self.warmup) for share in _WINDOWS), self.turns]
        native.retune(2.38 / math.sqrt(size))
        for window, stop in enumerate(stops):
            begun, is_tuning = self.done, window < len(_WINDOWS)
            while self.done < stop:
                proposal = (centre, root, independent, aim if is_tuning else None)
                native.run(target, proposal, stop, SLICE_SECONDS, points)
                self.done, self.failures = native.turn, native.failures
                yield True
            if (
                is_tuning
                and (recent := points[begun // 2 + self.done // 8 : self.done, :size]).size
            ):
                centre, root = _shape(recent, root)
                native.retune(2.38 / math.sqrt(size))
                independent = (0.0, 0.3, 0.5, 0.7 if size <= 10 else 0.3)[window]


def _shape(points: Floats, root: Floats) -> tuple[Floats, Floats]:
    """The points' mean and a factor of their covariance, leaning on the old one if they are few."""
    moves, size = np.count_nonzero(np.diff(points[:, 0])), points.shape[1]
    cov = np.atleast_2d(np.cov(points.T, bias=True))
    # A chain that has hardly moved was stepping too far.
    old = root @ root.T * (1.0 if moves > size else 0.1)
    return points.mean(axis=0), np.linalg.cholesky((moves * cov + size * old) / (moves + size))


def run_chains(chains: Sequence[Chain], executor: Any, workers: int) -> tuple[list[Chain], bool]:
    """The chains as far as they got, and whether Ctrl-C stopped them."""
    total_turns = sum(chain.turns for chain in chains)
    with Progress(total_turns, "sample", "moves") as progress:
        if executor is not None:
            finished: list[Chain] = []
            try:
                for chain in each(Chain.run, [(chain,) for chain in chains], executor):
                    finished.append(chain)
                    progress.show(sum(it.done for it in finished))
            except KeyboardInterrupt:
                return finished, True
            return finished, False
        return list(chains), _in_threads(chains, workers, progress.show)


def _in_threads(chains: Sequence[Chain], workers: int, show: Callable[[int], None]) -> bool:
    """The chains take turns, so that all have draws whenever Ctrl-C comes."""
    leaving, waiting = threading.Event(), deque(chain.slices() for chain in chains)

    def work() -> None:
        while not leaving.is_set():
            try:
                slices = waiting.popleft()
            except IndexError:
                return
            if next(slices, False):
                waiting.append(slices)

    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(work) for _ in range(workers)]
        try:
            while wait(futures, SLICE_SECONDS).not_done:
                show(sum(chain.done for chain in chains))
            for future in futures:
                future.result()
        except KeyboardInterrupt:
            return True
        finally:
            leaving.set()
    return False
