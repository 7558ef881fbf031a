"""Iterated filtering: IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries parameters of its own, which wander as it is filtered. The swarm that is left
at the last row starts the next pass, with smaller steps, and so closes in on the likelihood's peak.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from .. import _core
from .._arguments import Floats, thread_count
from ..batch.execution import derived_seed
from ..distributions.algebra import all_of, select
from ..distributions.base import Noise
from ..filtering.engine import SLICE_SECONDS
from ..filtering.progress import Progress
from ..model import CompiledModel
from ..model.geometry import FLAT
from ..model.law import keys, variables
from ..model.layout import DT
from ..model.pace import Pace
from ..model.parameters import NO_VALUES
from ..particle import resample
from ..trace import Expr, apply, compile_program, substitute, symbol
from .space import Space

#: How far a parameter wanders over the first whole pass, and over the last, in its own units: an
#: e-fold for a bounded one.
_FIRST_WANDER, _LAST_WANDER = 1.0, 0.04


class Swarm:
    """The programs that filter a model's state together with its parameters' coordinates.

    Their own parameters are the size of each coordinate's step at row 0, and then at a later row.
    """

    def __init__(
        self, model: CompiledModel, space: Space, series: Sequence[Floats], n_particles: int
    ) -> None:
        self._layout, self._space, self._series = model.layout, space, series
        self._n_particles, n, size = n_particles, model.layout.n_states, len(space)
        self._model, row_keys = model, model.layout.row_keys
        old = variables("x", n + size)[n:]
        steps = variables("param", 2 * size)
        #: Those that only the prior reads learn nothing from wandering later, so they stay.
        later = model.transition.symbols | model.observation.symbols
        self._moves = np.array([("param", index) in later for index in range(size)])
        self._units = np.where(space.bounded | (space.start == 0), 1.0, 0.5 * np.abs(space.start))

        noise = Noise()
        new = self._stepped(old, steps[:size], noise)
        drawn = self._with(model.initial.sample(noise), new)
        self._initial = compile_program([*drawn, *new], keys("x", n + size)[n:], row_keys)

        noise, pace = Noise(), model.layout.pace
        spans = np.concatenate([rows[1:, DT] for rows in series])
        length = (
            apply("sqrt", symbol("dt") / float(spans.mean() or 1.0)) if pace and len(spans) else 1.0
        )
        sizes = [
            step * length if moves else None
            for step, moves in zip(steps[size:], self._moves, strict=True)
        ]
        new = self._stepped(old, sizes, noise)
        child = self._with(model.transition.sample(noise), new)
        # Values far from the peak may overflow. Such a particle stays behind, and soon loses out.
        sound = all_of(value - value == 0 for value in child)
        child = [select(sound, *pair) for pair in zip(child, variables("x", n), strict=True)]
        (score,) = self._with([model.log_likelihood(Noise())], old)
        varying = keys("x", n + size)
        self._programs = {
            "transition": compile_program([*child, *new], varying, row_keys),
            "likelihood": compile_program(
                [select(score < math.inf, score, -math.inf)], varying, row_keys
            ),
        }
        self._pacer = None
        if pace is not None:
            at_mean = variables("mean", n + size)[n:]
            accurate = None if pace.accurate is None else self._with([pace.accurate], at_mean)[0]
            wider = replace(model.layout, n_states=n + size)
            self._pacer = Pace(pace.longest, accurate, marks=pace.marks).pacer(wider, NO_VALUES)

    def _with(self, expressions: Sequence[Expr], coordinates: Sequence[Expr]) -> list[Expr]:
        values = self._space.formulas(coordinates)[0]
        return substitute(expressions, dict(zip(keys("param", len(values)), values, strict=True)))

    def _stepped(self, old: list[Expr], sizes: Sequence[Expr | None], noise: Noise) -> list[Expr]:
        """A step to values that the model refuses is not taken."""
        new = [
            z if size is None else z + size * noise.normal()
            for z, size in zip(old, sizes, strict=True)
        ]
        valid = all_of(self._with([check.holds for check in self._model.parameters.checks], new))
        return [select(valid, *pair) for pair in zip(new, old, strict=True)]

    def search(
        self, points: list[Floats], starts: int, passes: int, seed: int, threads: int | None
    ) -> list[Floats]:
        """Where `starts` swarms end: from each of `points`, and from places about the first."""
        workers = min(starts, thread_count(threads))
        leaving, done = threading.Event(), [0] * starts

        def follow(index: int) -> Floats:
            own = derived_seed(seed, index)
            point = points[index if index < len(points) else 0]
            for attempt in range(20 * (index >= len(points))):
                tried = point + self._units * np.random.default_rng([own, attempt]).normal(
                    size=len(point)
                )
                if self._model.parameters.completed(self._space.values(tried)) is not None:
                    point = tried
                    break
            engine = self._engine(thread_count(threads) // workers)
            swarm = np.tile(point[:, None], self._n_particles)
            for number, wander in enumerate(np.geomspace(_FIRST_WANDER, _LAST_WANDER, passes)):
                for place, rows in enumerate(self._series):
                    swarm = self._filter(
                        engine, swarm, rows, wander, derived_seed(own, number, place), leaving
                    )
                done[index] += 1
            return np.asarray(swarm.mean(axis=1))

        with (
            ThreadPoolExecutor(workers) as pool,
            Progress(starts * passes, "fit", "passes") as progress,
        ):
            futures = [pool.submit(follow, index) for index in range(starts)]
            try:
                while wait(futures, SLICE_SECONDS).not_done:
                    progress.show(sum(done))
                return [future.result() for future in futures]
            finally:
                leaving.set()

    def _engine(self, threads: int) -> _core.ParticleEngine:
        layout = self._layout
        engine = _core.ParticleEngine(
            self._programs,
            n_states=layout.n_states + len(self._space),
            row_len=layout.row_len,
            n_observed=layout.n_observed,
            geometry=FLAT,
            n_particles=self._n_particles,
            resampling="systematic",
            threshold=0.5,
            threads=threads,
            skips=True,
        )
        if self._pacer is not None:
            engine.set_pacer(self._pacer, False)
        return engine

    def _filter(
        self,
        engine: _core.ParticleEngine,
        swarm: Floats,
        rows: Floats,
        wander: float,
        seed: int,
        leaving: threading.Event,
    ) -> Floats:
        """The coordinates (size, N) that are left after one series."""
        step = wander * self._units / math.sqrt(sum(map(len, self._series)))
        first = np.where(self._moves, step, wander * self._units / math.sqrt(len(self._series)))
        sizes = np.concatenate([first, step])
        states = self._initial.bound(sizes).evaluate(swarm, rows[0], derived_seed(seed, 0))
        sound = np.flatnonzero(np.isfinite(states).all(axis=0))
        if not len(sound):
            return swarm
        engine.set_parameters(sizes)
        engine.start_with(seed, np.ascontiguousarray(states[:, np.resize(sound, states.shape[1])]))
        scores, before = np.empty(len(rows)), engine.rows_run
        while (done := engine.rows_run - before) < len(rows):
            if leaving.is_set():
                raise KeyboardInterrupt
            engine.run(rows, (done, len(rows), True, True), SLICE_SECONDS, scores, None)
        chosen = resample(engine.weights(), seed=derived_seed(seed, 1))
        return np.ascontiguousarray(engine.particles()[chosen, self._layout.n_states :].T)
