"""The exceptions and warnings that motes raises, beside ValueError and TypeError."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class TraceError(TypeError):
    """A model function does something that cannot be recorded.

    The message shows the offending line and how to mend it.
    """


class FilterError(RuntimeError):
    """A filter could not get past a row. It keeps the state that it had before that row.

    Attributes:
        row: the row that failed, counted from the filter's row 0.
        cause: what went wrong, in words.
        result: the rows of this call that were finished, or None outside `run`.
    """

    def __init__(self, row: int, cause: str, result: Any = None) -> None:
        super().__init__(row, cause, result)
        self.row = row
        self.cause = cause
        self.result = result

    def __str__(self) -> str:
        return f"row {self.row}: {self.cause}"


class MotesWarning(UserWarning):
    """The answer was computed, but there is a reason to doubt it."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Divert this thread's `warn` to a list; `warnings.catch_warnings` is not safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Give a `MotesWarning` that points at the nearest caller outside this package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "motes":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MotesWarning, stacklevel=level)
