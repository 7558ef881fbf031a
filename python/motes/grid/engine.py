"""`GridEngine`: masses on a grid, which the core moves, sums and judges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats, real_array, thread_count, whole_number
from .._core import ESCAPED, N_STRAYS, StepFailure
from .._memory import require_memory
from .._records import Record
from ..distributions import MultivariateNormal
from ..errors import warn
from ..filtering.driver import Driver
from ..filtering.engine import Columns, Engine, Watch
from ..filtering.hiding import checked_estimate
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..model import CompiledModel
from ..model.law import Law
from ..model.layout import K
from ..particle.forecasting import side_seed
from ..particle.posterior import PosteriorEngine
from .laws import Laws

_FORECAST_DRAWS = 100_000
#: A model with a jump in a density is also run on grids with this many times the points.
_FINER = 1.17


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointMassResult(Result):
    """A `Result` with the health of the grid.

    Attributes:
        escaped: (T,), a rough estimate of the share of the posterior that the grid missed.
        coarse: (T,), whether the grid was too coarse for the model.
        quantiles: each row's, at the levels given as `quantiles=`; otherwise None.
    """

    escaped: Floats
    coarse: NDArray[np.bool_]
    quantiles: Floats | None = None

    def _summary(self) -> list[str]:
        doubtful = np.count_nonzero(self.coarse | (self.escaped > ESCAPED))
        return [*super()._summary(), *([f"{doubtful:,} doubtful rows"] if doubtful else [])]


def product(axes: Sequence[Floats]) -> Floats:
    """Every combination, as (len(axes), count), with the last axis changing fastest."""
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)


def laws_of(model: CompiledModel) -> Laws:
    return model.shared("grid", partial(Laws, model))


def checked_shape(counts: Sequence[Any]) -> list[int]:
    shape = [whole_number("n_points", count, 12, 2**31) for count in counts]
    require_memory(math.prod(shape) * (200 + (64 << len(shape))), f"n_points={shape}")
    return shape


class GridEngine(PosteriorEngine):
    """The arguments are those of `PointMassFilter`, already checked."""

    result_type = PointMassResult
    rebinds = True
    # A long row hears Ctrl-C, and the direct way would take that for a failure and try again.
    is_direct = False
    native: _core.GridEngine
    model: CompiledModel

    def __init__(
        self, model: CompiledModel, shape: list[int], bounds: Floats | None, threads: int | None
    ) -> None:
        self.model, self.shape, self.bounds, self.threads = model, shape, bounds, threads
        super().__init__(model.layout, self._native_for(model))
        #: The estimate that stands for the prior in `native` since a `reset`, and its own engine.
        self._estimate: list[Floats] | None = None
        self._original = self.native

    def _native_for(self, model: CompiledModel) -> _core.GridEngine:
        shape, bounds, threads = self.shape, self.bounds, self.threads
        laws, shapes = laws_of(model), [shape]
        if laws.jumps:
            shapes.append(checked_shape([math.ceil(_FINER * count) for count in shape]))
        native = _core.GridEngine(
            laws.programs,
            n_observed=model.layout.n_observed,
            angles=model.layout.angles,
            mixes=laws.mixes,
            transition_reads=laws.transition_reads,
            shows_its_peaks=laws.shows_its_peaks,
            shapes=shapes,
            bounds=None if bounds is None else bounds.tolist(),
            threads=thread_count(threads),
        )
        native.set_parameters(model.values)
        if pacer := model.pacer:
            native.set_pacer(pacer, False)
        return native

    def _starting_at(self, estimate: list[Floats] | None) -> _core.GridEngine:
        """A belief is kept as the laws that gave it, so a new one needs a new prior."""
        if estimate is None:
            return self._original
        model = self.model
        prior = Law("initial", MultivariateNormal(*estimate)).with_geometry(self.layout.geometry)
        laws = [prior, *model.laws[1:]]
        return self._native_for(CompiledModel(self.layout, laws, model.parameters, model.values))

    def start(self, row: Floats) -> None:
        self._original.start(row)
        self.native, self._estimate = self._original, None

    def reset(self, mean: Floats, cov: Floats) -> None:
        (native := self._starting_at([mean, cov])).start(self.snapshot()["row"])
        self.native, self._estimate = native, [mean, cov]

    def watches(self) -> list[Watch]:
        return [_DoubtWatch(self)]

    def table(self) -> tuple[list[Floats], Floats, tuple[slice, ...], Floats]:
        """The points along each state, their spacings, those within the bounds, and the masses."""
        axes, masses = self.native.table()
        lines, spacings, fences = zip(*axes, strict=True)
        inside = tuple(slice(fence, -fence or None) for fence in fences)
        return list(lines), np.array(spacings), inside, masses.reshape([*map(len, lines)])

    def points(self) -> tuple[Floats, Floats]:
        lines, _, _, masses = self.table()
        return self.layout.geometry.point(product(lines).T), masses.ravel()

    def quantiles(self, levels: Floats, trails: Floats | None = None) -> Floats:
        """Now, or at each row of a smoother's `trails`."""
        n, rows = self.layout.n_states, () if trails is None else (len(trails),)
        require_memory(8 * math.prod(rows) * levels.size * n, f"{levels.size:,} quantiles a row")
        found = np.empty((*rows, *levels.shape, n))
        if found.size:
            self.native.quantiles(levels.flatten(), trails, found.reshape(-1, levels.size * n))
        return found

    def draws_ahead(self, driver: Driver[Engine], rows: Floats) -> tuple[int, int]:
        # Simulated, since a far forecast is too wide for any grid to resolve one step's noise.
        return _FORECAST_DRAWS, side_seed(int(rows[0, K]))

    def smooth(self, task: Smoothing) -> Result:
        result: PointMassResult = task.forward()
        task.backward()
        task.driver.review(task.columns, task.rows)
        result = replace(result, coarse=task.columns["coarse"] > 0)
        if (levels := task.options["levels"]) is None:
            return result
        return replace(result, quantiles=self.quantiles(levels, task.columns["trail"]))

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        (kind, message), model = failure.args, self.model
        suspects = self.native.suspects().reshape(self.layout.n_states, -1).T
        if kind == "impossible":
            y = np.array2string(row[self.layout.observed], precision=6, separator=", ")
            advice = "noise with wider tails" if self.bounds is None else "wider bounds"
            message = message.replace("observation", f"observation {y}")
            return f"{message}; use {advice}, or more points"
        if kind == "density":
            return (
                f"{message} at {suspects[0]}; it needs noise in every state, "
                "and must be -inf where a state is impossible"
            )
        places = {
            "initial": (model.initial, np.empty((2000, 0)), row, "sample"),
            "transition": (model.transition, suspects, row, "sample"),
            "observation": (model.observation, suspects, row, "density"),
        }
        return (kind in places and model.diagnose(*places[kind])) or str(message)

    def snapshot(self) -> Record:
        own, twin = self.native.snapshot()
        # Once a step has been taken, the prior is no longer read.
        reset = {"reset": self._estimate} if self._estimate and own[3] is None else {}
        return _record(own) | {"twin": twin and _record(twin)} | reset

    def restore(self, state: Record) -> None:
        n, twin = self.layout.n_states, state["twin"]
        estimate = [*checked_estimate(self.layout, *state["reset"])] if "reset" in state else None
        native = self._starting_at(estimate)
        native.restore(_belief(state, n), None if twin is None else _belief(twin, n))
        self.native, self._estimate = native, estimate


class _DoubtWatch(Watch):
    """Warns once of each kind of doubt, at the first row that the core has noted it for."""

    def __init__(self, engine: GridEngine) -> None:
        self._engine, self._shape, self._bounded = engine, engine.shape, engine.bounds is not None
        self._warned: set[str] = set()

    def review(self, columns: Columns, first_row: int) -> bool:
        (escaped, coarse), doubts = self._engine.native.doubts(), []
        if escaped:
            advice = "Widen the bounds, or leave them out so that the grid moves"
            if not self._bounded:
                advice = (
                    "An outlier, a shift that the model does not expect or a heavy tail can cause "
                    "this: look at the model's noise, or fix a wide grid with bounds="
                )
            doubt = f"about {100 * escaped[1]:.2g}% of the posterior's mass left the grid. {advice}"
            doubts.append((escaped[0], "escaped", doubt))
        if coarse:
            doubt = (
                f"the grid is too coarse for {coarse[1]}, so the estimates may be wrong. "
                f"Raise n_points above {self._shape}{', narrow the bounds' * self._bounded}, "
                "narrow a vague prior, or use ParticleFilter"
            )
            doubts.append((coarse[0], "coarse", doubt))
        for row, field, doubt in sorted(doubts, key=lambda it: it[0]):
            if field not in self._warned:
                self._warned.add(field)
                warn(f"row {row}: {doubt}. A result's `{field}` shows every such row")
        return len(self._warned) < 2


def _record(belief: Any) -> Record:
    """What the belief was computed from, and not its values."""
    row, updates, box, before = belief
    if before is not None:
        corners, masses, doubts, points, logs = before
        # Of one size, so that the file does not grow with time. The last row has the log-weights.
        strays = np.full((len(box) // 2 + 1, N_STRAYS), -np.inf)
        strays[:, : len(logs)] = np.append(points, logs).reshape(len(strays), -1)
        before = {"box": corners.reshape(2, -1), "masses": masses, "doubts": doubts}
        before["strays"] = strays
    updates = np.reshape(updates, (-1, len(row)))
    return {"row": row, "updates": updates, "box": box.reshape(2, -1), "before": before}


def _belief(record: Record, n: int) -> Any:
    def flat(part: Record, name: str) -> Floats:
        return real_array(f"the saved {name}", part[name]).flatten()

    if (before := record["before"]) is not None:
        table = real_array("the saved strays", before["strays"])
        sound = table.shape == (n + 1, N_STRAYS)
        if not (sound and np.isfinite(table := table[:, table[-1] != -np.inf]).all()):
            raise ValueError("the saved strays do not fit the model")
        arrays = [flat(before, name) for name in ("box", "masses", "doubts")]
        before = [*arrays, table[:-1].flatten(), table[-1]]
    if (updates := real_array("the saved updates", record["updates"])).ndim != 2:
        raise ValueError("the saved rows do not fit the model")
    return flat(record, "row"), updates.tolist(), flat(record, "box"), before
