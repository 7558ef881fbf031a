"""`Driver`: taking an engine through rows, whatever its method.

It keeps the clock, gathers the results, shows them to the watches and turns failures into errors.
A row is laid out as `Layout` says.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._arguments import Floats, seed_bits
from .._core import StepFailure
from .._records import Record
from ..errors import FilterError
from ..model.clock import Clock
from ..model.layout import K
from ..model.rows import first_row, row_times
from .engine import Columns, Engine, Recorder, Watch
from .hiding import checked_estimate
from .progress import Progress
from .result import Result

E_co = TypeVar("E_co", bound=Engine, covariant=True)

#: An idle watch sees one row in so many, of an engine that reports no surprise.
_GLANCE = 16


class Mark(NamedTuple):
    """Where a filter stood."""

    clock: Clock
    state: Record | None
    pending: tuple[Floats, Floats] | None


class Driver(Generic[E_co]):
    """The inside of a `Filter`, which works on rows once the user's data have been read into them.

    Attributes:
        name: the filter's, for messages.
        settings: the arguments of the filter's constructor, by name.
        is_idle: whether no watch needs to see a row that is no surprise.
        is_watched: if it is set to False, the filter gives none of its watches' warnings.
    """

    def __init__(self, name: str, make_engine: Callable[[], E_co], settings: Record) -> None:
        self.name, self.settings, self._make_engine = name, settings, make_engine
        self.engine = make_engine()
        self.layout = self.engine.layout
        if not self.engine.starts_diffuse:
            self.layout.refuse_diffuse(name)
        #: Whether the core may read a step's arguments itself.
        self.steps_directly = self.engine.is_direct and not (
            self.layout.stacks or self.layout.observed_quaternions
        )
        self.clock = Clock()
        self.lock = threading.RLock()
        self.is_watched = True
        self.watches: list[Watch] = []
        self.is_idle = True
        #: What `reset` gave a filter that has taken no row, to stand for its prior.
        self._pending: tuple[Floats, Floats] | None = None
        self._entry: Columns | None = None

    def twin(self, *, moved: bool = True) -> Driver[E_co]:
        """One to run on the side, without warnings: where this one is, or else at the prior."""
        other = Driver(self.name, self._make_engine, self.settings)
        other.is_watched, other._pending = False, self._pending if self.clock.row is None else None
        if moved:
            other.engine.seed = self.engine.seed
        if moved and self.clock.row is not None:
            other.clock = self.clock
            other.engine.restore(self.engine.snapshot())
        return other

    def current(self) -> E_co:
        """The engine, given its prior if it has taken no row."""
        if self.clock.row is None:
            self.begin(first_row(self.layout, None))
        return self.engine

    def begin(self, row: Floats) -> None:
        """Go back to the prior, at this row 0."""
        if self.clock.row is not None:
            self._pending = None
            self.engine.seed = self.engine.seed if self.engine.is_seeded else seed_bits(None)
        try:
            self.engine.start(row)
        except StepFailure as failure:
            raise self._error(failure, row, "start") from None
        if self._pending is not None:
            self.engine.reset(*self._pending)
        self.clock = Clock()
        self._watch(self.engine.watches())

    def reset(self, mean: Any, cov: Any) -> None:
        """The arguments are the user's."""
        estimate = checked_estimate(self.layout, mean, cov)
        try:
            self.current().reset(*estimate)
        except NotImplementedError as reason:
            raise NotImplementedError(f"{self.name} cannot be reset: {reason}") from None
        except StepFailure as failure:
            raise ValueError(f"cannot reset: {failure.args[-1]}") from None
        self._pending = estimate if self.clock.row is None else None

    def mark(self) -> Mark:
        state = None if self.clock.row is None else self.engine.snapshot()
        return Mark(self.clock, state, self._pending)

    def rewind(self, mark: Mark) -> None:
        if mark.state is not None:
            self.engine.restore(mark.state)
        self.clock, self._pending = mark.clock, mark.pending

    def step(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        """Take one row, and return its log-likelihood."""
        engine, rows, clock = self.engine, row[None], self.clock
        if predict:
            engine.check(rows, False)
        if self.watches and self._entry is None:
            self._entry = engine.new_columns(1)
        columns = (self.watches and self._entry) or {"log_likelihoods": np.empty(1)}
        before = engine.native.rows_run
        try:
            engine.take(rows, (0, 1, not predict, True), columns)
        except StepFailure as failure:
            raise self._error(failure, row, "predict" if predict else "update") from None
        finally:
            # Also after Ctrl-C, which may come once the row has been taken.
            if engine.native.rows_run > before:
                self.clock = clock.at(row, origin) if predict else Clock(row, origin, *clock[2:])
        self.review(columns, rows)
        return float(columns["log_likelihoods"][0])

    def run(
        self,
        rows: Floats,
        origin: int | None,
        resume: bool = False,
        recorders: Sequence[Recorder] = (),
    ) -> Result:
        """Take the rows, from the prior unless `resume`."""
        columns = self.engine.new_columns(len(rows))
        result = self.fill(columns, rows, origin, resume, recorders)
        if len(rows):
            self.review(columns, rows)
        return result

    def fill(
        self,
        columns: Columns,
        rows: Floats,
        origin: int | None,
        resume: bool,
        recorders: Sequence[Recorder],
        *,
        cut: bool = True,
    ) -> Result:
        """As `run`, into these columns and with no review. Without `cut`, rows are sub-steps."""

        def result(count: int) -> Result:
            fields: dict[str, Any] = self.engine.shown(
                self.engine.typed(columns, count), rows[:count]
            )
            for recorder in recorders:
                fields |= {name: column[:count] for name, column in recorder.columns.items()}
            times = row_times(rows[:count], origin)
            return self.engine.result_type(times=times, **self.layout.labels, **fields)

        if stopped := self._take(columns, rows, origin, resume, recorders, cut):
            done, failure, stage = stopped
            raise self._error(failure, rows[done], stage, result(done))
        return result(len(rows))

    def columns(self, rows: Floats, recorders: Sequence[Recorder] = ()) -> Columns:
        """The native fields of a twin's going on through the rows."""
        columns = self.engine.new_columns(len(rows))
        self.advance(rows, columns, recorders)
        return self.engine.typed(columns, len(rows))

    def advance(self, rows: Floats, columns: Columns, recorders: Sequence[Recorder] = ()) -> None:
        """Go on through the rows. `columns` are `new_columns`, or the log-likelihoods alone."""
        if stopped := self._take(columns, rows, None, True, recorders, True):
            done, failure, stage = stopped
            raise self._error(failure, rows[done], stage)

    def log_likelihoods(self, rows: Floats, *, may_be_impossible: bool = False) -> Floats:
        """Of each row from the prior. The filter does not move, and nothing else is kept."""
        if self.clock.row is not None or not self.engine.is_seeded:
            driver = self.twin(moved=False)
        else:
            # At the prior there is no state to lose.
            driver = self
        values = np.empty(len(rows))
        try:
            if stopped := driver._take({"log_likelihoods": values}, rows, None, False, (), True):
                done, failure, stage = stopped
                if not (may_be_impossible and failure.args[0] == "impossible"):
                    raise driver._error(failure, rows[done], stage)
                values[done:] = -math.inf
        finally:
            driver.clock = Clock()
        return values

    def review(self, columns: Columns, rows: Floats) -> None:
        """Show the watches these rows."""
        if self.watches:
            shown, first = columns | {"rows": rows}, int(rows[0, K])
            self._watch([watch for watch in self.watches if watch.review(shown, first)])

    def wake(self, row: Floats, surprise: float) -> None:
        """After a row that no watch saw. An engine that cannot tell is looked at now and then."""
        if surprise < math.inf or not row[K] % _GLANCE:
            for watch in self.watches:
                watch.wake()
            self._watch(self.watches)

    def _watch(self, watches: list[Watch]) -> None:
        self.watches = watches if self.is_watched else []
        self.is_idle = all(watch.is_idle for watch in self.watches)

    def _take(
        self,
        columns: Columns,
        rows: Floats,
        origin: int | None,
        resume: bool,
        recorders: Sequence[Recorder],
        cut: bool,
    ) -> tuple[int, StepFailure, str] | None:
        """If a row fails: its place, the failure and the stage."""
        engine, fresh = self.engine, not resume or self.clock.row is None
        engine.check(rows, fresh)
        if fresh and len(rows):
            self.begin(rows[0])
        elif fresh and self.clock.row is not None:
            self.clock, self._pending = Clock(), None
        native = engine.native
        before, done = native.rows_run, 0
        try:
            with Progress(len(rows), self.name) as progress:
                while done < len(rows):
                    engine.take(
                        rows, (done, done + 1 if recorders else len(rows), fresh, cut), columns
                    )
                    done = native.rows_run - before
                    for recorder in recorders:
                        recorder.note(done - 1)
                    progress.show(done)
        except StepFailure as failure:
            done = native.rows_run - before
            return done, failure.with_traceback(None), "update" if fresh and not done else "predict"
        finally:
            # Also after Ctrl-C, so that the run can be resumed.
            if done := native.rows_run - before:
                self.clock = self.clock.after(rows[:done], origin)
        return None

    def _error(
        self, failure: StepFailure, row: Floats, stage: str, result: Any = None
    ) -> FilterError:
        number, cause = int(row[K]), failure.args[-1]
        if failure.args[0] != "explained":
            # A row that fails in a sub-step is undone, but the cause lies in the state that failed.
            part = self.engine.native.revisit()
            try:
                cause = self.engine.explain(failure, row if part is None else part, stage)
            finally:
                self.engine.native.revisit()
        return FilterError(number, cause, result)

    def to_record(self) -> Record:
        started = self.clock.row is not None
        record = {"settings": self.settings, **self.clock.to_record()}
        record["state"] = self.engine.snapshot() if started else None
        if not started and self._pending is not None:
            record["reset"] = [it[(slice(self.layout.n_shown),) * it.ndim] for it in self._pending]
        for watch in self.watches if started else ():
            record |= watch.to_record()
        return record

    def restore(self, record: Record) -> None:
        """Undo `to_record`, but for the settings."""
        if record["row"] is not None:
            self.clock = Clock.from_record(record, self.layout)
            self.engine.restore(record["state"])
            self._watch([watch for watch in self.engine.watches() if watch.restore(record)])
        elif "reset" in record:
            self.reset(*record["reset"])
