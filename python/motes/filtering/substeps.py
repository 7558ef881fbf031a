"""Taking a row in sub-steps, so that to the user it is still one row."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .._core import StepFailure
from ..model.pace import ExplainedFailure, Pace
from .result import Estimates, standard_deviations

if TYPE_CHECKING:
    from .stepper import Stepper

_R = TypeVar("_R")
_E = TypeVar("_E", bound=Estimates)


def take_in_parts(
    subject: Stepper,
    pace: Pace,
    row: Floats,
    predict: Callable[[Floats], object],
    finish: Callable[[Floats], _R],
) -> _R:
    """`predict` each sub-step but the last, and `finish` that. It is all or nothing."""

    def look() -> tuple[Floats, Floats]:
        return subject._mean(), standard_deviations(subject._cov())

    saved, rows_before, part = None, subject._count_rows(), row
    try:
        for part, last in pace.cut(subject._layout, row, look):
            if subject._parts is not None:
                subject._parts.append(part)
            if not last:
                saved = copy.deepcopy(subject._state()) if saved is None else saved
                predict(part)
        return finish(part)
    except BaseException as error:
        # The cause is found from the state that failed, so before that is undone.
        cause = subject._reason(error, part, "predict") if isinstance(error, StepFailure) else None
        if saved is not None and subject._count_rows() == rows_before:
            subject._restore(saved)
        if cause is None:
            raise
        raise ExplainedFailure("substep", cause) from None


def on_all_parts(
    subject: Stepper,
    rows: Floats,
    origin: int | None,
    resume: bool,
    work: Callable[[Floats, int | None], _E],
) -> _E:
    """What `work` gives at the ends of `rows`, when it is given every sub-step as a row."""
    pace = subject._pace
    if pace is None or not len(rows):
        return work(rows, origin)
    parts, ends = _scouted(subject, rows, origin, resume) if pace.cuts_any(rows) else (rows, None)
    review = subject._review

    def review_rows(result: Any, first_row: int) -> None:
        review(_at_ends(subject, result, ends), first_row)

    try:
        subject._pace, subject._review = None, review_rows  # type: ignore[method-assign]
        return _at_ends(subject, work(parts, origin), ends)
    finally:
        subject._pace = pace
        del subject._review


def _at_ends(subject: Stepper, result: _E, ends: NDArray[np.intp] | None) -> _E:
    """Of the sub-steps' entries, each row's last, or its largest if it is one of the `_marks`."""
    if ends is None or len(ends) == (n_parts := ends[-1] + 1):
        return result
    starts = np.append(0, ends[:-1] + 1)
    by_row: dict[str, Any] = {
        name: np.maximum.reduceat(values, starts) if name in subject._marks else values[ends]
        for name in (field.name for field in dataclasses.fields(result))
        if isinstance(values := getattr(result, name), np.ndarray) and len(values) == n_parts
    }
    return dataclasses.replace(result, **by_row)


def _scouted(
    subject: Stepper, rows: Floats, origin: int | None, resume: bool
) -> tuple[Floats, NDArray[np.intp]]:
    """The sub-steps, and the place of each row's last.

    They depend on the estimates, so a copy of the filter goes ahead to find them.
    """
    scout = copy.copy(subject)
    parts: list[Floats] = []
    ends = np.empty(len(rows), np.intp)

    def note(index: int) -> None:
        if len(parts) == (ends[index - 1] + 1 if index else 0):
            parts.append(rows[index])
        ends[index] = len(parts) - 1

    scout._parts = parts
    scout._review = lambda *_: None  # type: ignore[method-assign]
    scout._run(rows, origin, resume, note)
    return np.array(parts), ends
