"""`Stepper`: taking a filter through rows, whatever its method.

This class keeps the clock, cuts rows into sub-steps, gathers the results and turns failures into
errors. A subclass only moves its own state from one row to the next; a row is laid out as `Layout`
says.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._arguments import Floats
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record, Recordable
from ..errors import FilterError
from ..model.clock import Clock
from ..model.layout import K, Layout
from ..model.pace import ExplainedFailure
from ..model.rows import first_row, row_times
from .progress import Progress
from .result import Result
from .substeps import take_in_parts

#: For each field of a result, an array with one entry for each row.
Columns: TypeAlias = dict[str, NDArray[Any]]

#: How long `_run_some` should work before it returns to let Ctrl-C and the progress bar in.
SLICE_SECONDS = 0.05


class Stepper(Recordable):
    """The half of `Filter` that works on rows, once the user's data have been read into them."""

    #: Its fields are the names in `_columns`, and `times`, `names` and `angles`.
    _result_type: ClassVar[type[Result]] = Result
    #: The fields in which a row that is cut into sub-steps shows the largest entry of any of them.
    _marks: ClassVar[tuple[str, ...]] = ()

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._clock = Clock()
        self._rows_taken = 0
        self._pace = layout.pace
        #: If it is a list, every sub-step is added to it.
        self._parts: list[Floats] | None = None

    # What a subclass provides. A step that fails raises StepFailure(kind, message), and must leave
    # the state as it was.

    @abstractmethod
    def _start(self, row: Floats) -> None:
        """Forget everything, and take the prior at this row 0 as the state."""

    @abstractmethod
    def _advance(self, row: Floats, predict: bool) -> float:
        """Predict to `row` if asked, update with what it observed, and give the log-likelihood."""

    @abstractmethod
    def _mean(self) -> Floats:
        """A copy."""

    @abstractmethod
    def _cov(self) -> Floats:
        """A copy."""

    @abstractmethod
    def _state(self) -> Record:
        """All that has changed since construction. Not asked of a filter that has taken no row."""

    @abstractmethod
    def _restore(self, state: Record) -> None:
        """Undo `_state`, on a new filter whose clock is set; ValueError if the state is unsound."""

    # What a subclass may refine.

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        """The shape and dtype of one row's entry in each field of the result."""
        n = self._layout.n_states
        return {"mean": ((n,), float), "cov": ((n, n), float), "log_likelihoods": ((), float)}

    def _row_results(self) -> dict[str, Any]:
        """The entries of the row just taken, but for its log-likelihood."""
        return {"mean": self._mean(), "cov": self._cov()}

    def _health(self) -> dict[str, Any]:
        """The entries of the `_marks`, at least, for the step just taken."""
        return {}

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        """Take one or more of `rows`, for about `SLICE_SECONDS`, and fill their entries.

        Each row taken must count in `_count_rows`, even if the call then raises.
        """
        columns["log_likelihoods"][0] = self._advance(rows[0], not update_first)
        for name, entry in self._row_results().items():
            columns[name][0] = entry
        self._rows_taken += 1

    def _count_rows(self) -> int:
        """How many rows `_run_some` has ever taken."""
        return self._rows_taken

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        """The cause of a failure, for the user. `stage` is "start", "update" or "predict"."""
        return str(failure.args[-1])

    def _review(self, result: Any, first_row: int) -> None:
        """A chance to warn about a finished run, whose first row had this number."""

    # The machinery.

    def _ensure_state(self) -> None:
        if self._clock.row is None:
            self._begin(first_row(self._layout, None))

    def _begin(self, row: Floats) -> None:
        try:
            self._start(row)
        except StepFailure as failure:
            raise FilterError(0, self._explain(failure, row, "start")) from None
        self._clock = Clock()

    def _take(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        try:
            if predict and self._pace is not None:
                log_likelihood = take_in_parts(self, self._pace, row, self._move, self._move)
            else:
                log_likelihood = self._advance(row, predict)
        except StepFailure as failure:
            cause = self._reason(failure, row, "predict" if predict else "update")
            raise FilterError(int(row[K]), cause) from None
        clock = self._clock
        self._clock = clock.at(row, origin) if predict else Clock(row, origin, *clock[2:])
        return log_likelihood

    def _move(self, row: Floats) -> float:
        return self._advance(row, True)

    def _reason(self, failure: StepFailure, row: Floats, stage: str) -> str:
        if isinstance(failure, ExplainedFailure):
            return str(failure.args[-1])
        return self._explain(failure, row, stage)

    def _run_paced(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        """As `_run_some`, but a row that is too long for one step is cut into several."""

        def take(taken: Floats) -> None:
            entries = {name: column[: len(taken)] for name, column in columns.items()}
            self._run_some(taken, update_first, entries)

        def move(part: Floats) -> None:
            self._move(part)
            health = self._health()
            marks.update({name: max(marks[name], health[name]) for name in marks})

        marks = dict.fromkeys(self._marks, 0)
        if self._pace is None:
            self._run_some(rows, update_first, columns)
        elif count := self._pace.whole_rows(rows) or int(update_first):
            take(rows[:count])
        else:
            take_in_parts(self, self._pace, rows[0], move, lambda part: take(part[None]))
            for name, mark in marks.items():
                columns[name][0] = max(columns[name][0], mark)

    def _new_columns(self, count: int) -> Columns:
        entries = self._columns()
        row_size = sum(np.dtype((dtype, shape)).itemsize for shape, dtype in entries.values())
        require_memory(count * row_size, f"the result for {count:,} rows")
        return {name: np.zeros((count, *shape), dtype) for name, (shape, dtype) in entries.items()}

    def _result(self, columns: Columns, rows: Floats, origin: int | None) -> Result:
        """Of as many rows as `rows` has."""
        fields: dict[str, Any] = {name: column[: len(rows)] for name, column in columns.items()}
        layout = self._layout
        return self._result_type(
            times=row_times(rows, origin), names=layout.names, angles=layout.angles, **fields
        )

    def _run(
        self,
        rows: Floats,
        origin: int | None,
        resume: bool,
        after_each: Callable[[int], None] | None = None,
    ) -> Result:
        """`after_each(i)` is called when the filter stands at `rows[i]`."""
        columns = self._new_columns(len(rows))
        fresh = not resume or self._clock.row is None
        if fresh and len(rows):
            self._begin(rows[0])
        elif fresh:
            self._clock = Clock()
        before, done = self._count_rows(), 0
        try:
            with Progress(len(rows), type(self).__name__) as progress:
                while done < len(rows):
                    part = slice(done, done + 1 if after_each else None)
                    self._run_paced(
                        rows[part],
                        fresh and not done,
                        {name: c[part] for name, c in columns.items()},
                    )
                    done = self._count_rows() - before
                    if after_each:
                        after_each(done - 1)
                    progress.show(done)
        except StepFailure as failure:
            done = self._count_rows() - before
            cause = self._reason(failure, rows[done], "update" if fresh and not done else "predict")
            raise FilterError(
                int(rows[done, K]), cause, self._result(columns, rows[:done], origin)
            ) from None
        finally:
            # Also after Ctrl-C, so that the run can be resumed.
            if done := self._count_rows() - before:
                self._clock = self._clock.after(rows[:done], origin)
        result = self._result(columns, rows, origin)
        if len(rows):
            self._review(result, int(rows[0, K]))
        return result
