"""The trace in progress, and errors that point at the user's line."""

from __future__ import annotations

import linecache
import os
import sys
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from types import FrameType
from typing import Any

import numpy as np

from motes.errors import TraceError

_LIBRARIES = frozenset(
    {"numpy", "scipy", "pandas", "matplotlib", "numba", "jax", "torch", "sympy", "mpmath"}
)
_READY_MODELS = ("motes.models.", "motes.localization.")
_STANDARD_LIBRARY = os.path.dirname(os.__file__)

Place = tuple[str, int]


@dataclass
class Trace:
    """What one call of a model function has gathered so far."""

    role: str
    # The argument whose `draw` gives random values, if there is one.
    step: Any = None
    tables: dict[Any, Any] = field(default_factory=dict)
    # The ids of arrays whose memory the function cannot write to.
    unchanging: set[int] = field(default_factory=set)
    # An error that stands even if a library catches it and carries on with a default.
    fatal: TraceError | None = None
    # numpy swallows some errors and raises its own, so the last one is kept with the frame and
    # the instruction that caused it.
    refusal: tuple[FrameType, int, str, str] | None = None
    # Every error made during the call, to see afterwards whether the function caught one.
    errors: list[TraceError] = field(default_factory=list)

    def swallowed(self) -> TraceError | None:
        """An error that the user's code caught, to take a path that numbers would not."""
        for error in self.errors:
            # A traceback begins at the frame that caught it.
            if error.__traceback__ and not is_library(module_of(error.__traceback__.tb_frame)):
                return error
        return None


current: ContextVar[Trace | None] = ContextVar("motes_trace", default=None)


@cache
def is_library(module: str) -> bool:
    """Whether a module is machinery, as opposed to a place where models are written."""
    root = module.partition(".")[0]
    if root == "motes":
        return not f"{module}.".startswith(_READY_MODELS)
    if root in sys.stdlib_module_names:
        # A user's own file may shadow a standard name.
        file = getattr(sys.modules.get(root), "__file__", None)
        return file is None or not file.endswith(".py") or file.startswith(_STANDARD_LIBRARY)
    return root in _LIBRARIES


def owner(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """The array whose memory `array` is a view of."""
    base = array.base
    while base is not None:
        array = base if isinstance(base, np.ndarray) else array
        base = getattr(base, "base", None)
    return array


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def explain(problem: str, mend: str, place: Place | None) -> TraceError:
    """An error that shows the problem, the source line at `place` and the mend."""
    trace = current.get()
    lines = [f"cannot trace {trace.role}: {problem}" if trace else problem]
    if place:
        lines.append(f'  File "{place[0]}", line {place[1]}')
        if source := linecache.getline(*place).strip():
            lines.append(f"    {source}")
    error = TraceError("\n".join([*lines, f"Mend: {mend}"]))
    if trace:
        trace.errors.append(error)
    return error


def suspect(problem: str, mend: str) -> Place | None:
    """Note what to report if the user's current instruction fails, and return its place."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and is_library(module_of(frame)):
        frame = frame.f_back
    if frame is None:
        return None
    if trace := current.get():
        trace.refusal = (frame, frame.f_lasti, problem, mend)
    return frame.f_code.co_filename, frame.f_lineno


def refuse(problem: str, mend: str) -> TraceError:
    """The error to raise for something that the user's current line does."""
    return explain(problem, mend, suspect(problem, mend))


REWRITE = (
    "write it with the numpy functions that can be traced; tabulate it beforehand and read it "
    "with np.interp or motes.lookup; or use a batch model"
)


def unsupported(what: str) -> TraceError:
    return refuse(f"{what} cannot be applied to traced values", REWRITE)
