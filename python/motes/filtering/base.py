"""`Filter`: the verbs, which are the same on every filter.

This class reads the user's data, keeps the clock, and turns failures into errors. A subclass only
moves its own state from one row to the next; a row is laid out as `Layout` says.
"""

from __future__ import annotations

import functools
import os
import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Concatenate, ParamSpec, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._arguments import Floats, real_array, whole_number
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record, Recordable
from ..errors import FilterError
from ..model.layout import K, Layout
from ..model.pace import ExplainedFailure
from ..model.rows import (
    Clock,
    blank_rows,
    first_row,
    next_row,
    predicted_row,
    row_times,
    series_rows,
    updated_row,
)
from . import checkpoint
from .forecast import Forecast
from .progress import Progress
from .result import Result
from .substeps import on_all_parts, take_in_parts

#: For each field of a result, an array with one entry for each row.
Columns: TypeAlias = dict[str, NDArray[Any]]

#: How long `_run_some` should work before it returns to let Ctrl-C and the progress bar in.
SLICE_SECONDS = 0.05

_P = ParamSpec("_P")
_R = TypeVar("_R")
_F = TypeVar("_F", bound="Filter")


def exclusive(verb: Callable[Concatenate[_F, _P], _R]) -> Callable[Concatenate[_F, _P], _R]:
    """Refuse a call while another thread is using the same filter."""

    @functools.wraps(verb)
    def guarded(self: _F, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not self._lock.acquire(False):
            raise RuntimeError("another thread is using this filter; give each thread its own")
        try:
            return verb(self, *args, **kwargs)
        finally:
            self._lock.release()

    return guarded


class Filter(Recordable):
    """The base of every filter.

    A new filter stands at row 0, where the prior applies. Its first `step` is an update alone,
    and each later one is a predict and then an update. NaN in `y` means missing, per component.
    """

    #: Its fields are the names in `_columns`, and `times`, `names` and `angles`.
    _result_type: ClassVar[type[Result]] = Result
    #: The fields in which a row that is cut into sub-steps shows the largest entry of any of them.
    _marks: ClassVar[tuple[str, ...]] = ()

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._clock = Clock()
        self._lock = threading.RLock()
        self._rows_taken = 0
        self._pace = layout.pace
        #: If it is a list, every sub-step is added to it.
        self._parts: list[Floats] | None = None

    @exclusive
    def run(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        resume: bool = False,
    ) -> Any:
        """Filter a whole series, and stay at its last row.

        Args:
            y: (T, n_observed), or (T,) for one observed value.
            times: (T,) numbers or datetimes that never decrease. Datetimes count in seconds from
                row 0. Without them each row is 1 after the row before.
            inputs: (T, n_inputs), which the model reads as `step.u`.
            resume: go on from the filter's last row, instead of starting from the prior.

        Returns:
            A `Result`, with the estimate at each row given the rows up to it.

        >>> result = ParticleFilter(model).run(y)
        >>> result.mean, result.cov, result.log_likelihood
        """
        rows, origin = series_rows(
            self._layout, self._clock if resume else Clock(), y, times, inputs
        )
        return self._run(rows, origin, resume)

    @exclusive
    def step(self, y: ArrayLike, *, t: Any = None, u: ArrayLike | None = None) -> float:
        """Take one row, and return its log-likelihood. Stepping equals `run`, bit for bit.

        `y` is (n_observed,), `t` the row's time and `u` its inputs. The estimate is then in
        `mean` and `cov`.
        """
        clock = next_row(self._layout, self._clock, y, t, u)
        assert clock.row is not None
        if fresh := self._clock.row is None:
            self._begin(clock.row)
        return self._take(clock.row, clock.origin, predict=not fresh)

    @exclusive
    def predict(self, *, dt: Any = 1.0, u: ArrayLike | None = None) -> None:
        """Move on to the next row, `dt` later, without an observation."""
        last, origin = self._clock
        before = first_row(self._layout, u) if last is None else last
        row = predicted_row(self._layout, before, dt, u)
        if last is None:
            self._begin(before)
        self._take(row, origin, predict=True)

    @exclusive
    def update(self, y: ArrayLike, *, u: ArrayLike | None = None) -> float:
        """Take an observation of the current row, and return its log-likelihood.

        Several updates may follow each other. Without `u`, the row keeps the inputs that it has.
        """
        last, origin = self._clock
        row = updated_row(self._layout, first_row(self._layout, u) if last is None else last, y, u)
        if last is None:
            self._begin(row)
        return self._take(row, origin, predict=False)

    @property
    @exclusive
    def mean(self) -> Floats:
        """The current estimate, (n_states,)."""
        self._ensure_state()
        return self._mean()

    @property
    @exclusive
    def cov(self) -> Floats:
        """The current estimate's covariance, (n_states, n_states)."""
        self._ensure_state()
        return self._cov()

    @exclusive
    def smooth(
        self, y: ArrayLike, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Any:
        """As `run`, but the estimate at each row is given the whole series."""
        rows, origin = series_rows(self._layout, Clock(), y, times, inputs)
        return on_all_parts(self, rows, origin, False, self._smooth)

    @exclusive
    def forecast(
        self, steps: int, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Forecast:
        """The states and observations of the next `steps` rows. The filter does not move.

        `times` (steps,) and `inputs` (steps, n_inputs) are those rows'. The next row of a filter
        that has taken none is row 0.
        """
        steps = whole_number("steps", steps, 1)
        rows, origin = blank_rows(self._layout, self._clock, steps, times, inputs)
        return on_all_parts(self, rows, origin, True, self._forecast)

    @exclusive
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `motes.load` gives a filter that goes on identically."""
        checkpoint.save(self, path)

    def __repr__(self) -> str:
        last = self._clock.row
        place = "at the prior" if last is None else f"at row {last[K]:.0f}"
        return f"<{type(self).__name__} of {', '.join(self._layout.names)}; {place}>"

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
    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        """From the prior; leaves the filter at the last row."""

    @abstractmethod
    def _forecast(self, rows: Floats, origin: int | None) -> Forecast: ...

    @abstractmethod
    def _settings(self) -> Record:
        """The constructor's arguments, by name."""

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
        self._clock = Clock(row, origin)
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
                self._clock = Clock(rows[done - 1].copy(), origin)
        result = self._result(columns, rows, origin)
        if len(rows):
            self._review(result, int(rows[0, K]))
        return result

    @exclusive
    def _to_record(self) -> Record:
        row, origin = self._clock
        state = None if row is None else self._state()
        return {"settings": self._settings(), "row": row, "origin": origin, "state": state}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = cls(**record["settings"])
        if record["row"] is not None:
            row = real_array("the saved row", record["row"]).copy()
            if row.shape != (restored._layout.row_len,) or not np.isfinite(row[:3]).all():
                raise ValueError("the saved row does not fit the model")
            whole_number("the saved row's number", row[K], 0, 2**53)
            origin = record["origin"]
            restored._clock = Clock(
                row,
                None if origin is None else whole_number("origin", origin, 1 - 2**63, 2**63 - 1),
            )
            restored._restore(record["state"])
        return restored
