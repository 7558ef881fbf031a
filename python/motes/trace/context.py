"""The trace in progress, and errors that point at the user's line."""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from types import FrameType, TracebackType
from typing import Any

import numpy as np

from motes.errors import TraceError
from motes.trace.source import source_lines

_LIBRARIES = frozenset(
    {"numpy", "scipy", "pandas", "matplotlib", "numba", "jax", "torch", "sympy", "mpmath"}
    | {"pydantic"}
)
_READY_MODELS = ("motes.models.", "motes.localization.")
_STANDARD_LIBRARY = os.path.dirname(os.__file__)

Place = tuple[str, int]
#: A branch or a loop: its file, line and columns.
Site = tuple[str, int, int, int]


@dataclass
class Plan:
    """How to record a function, as learned from the attempts so far. Nested calls share it.

    Attributes:
        thorough: whether functions are rewritten, and built-ins replaced.
        levels: how each site is handled, if not in the best way. See `flow`.
        changed: whether this attempt is void.
    """

    thorough: bool = False
    levels: dict[Site, int] = field(default_factory=dict)
    changed: bool = False
    serial: Iterator[int] = field(default_factory=itertools.count)


@dataclass
class Trace:
    """What one call of a model function has gathered so far."""

    role: str
    plan: Plan
    # Where the function is defined.
    place: Place | None
    # The argument whose `draw` gives random values, if there is one.
    step: Any
    run: Any
    world: Any
    frame: FrameType | None = None
    first_draw: int = 0
    drew_by_rule: bool = False
    draws_in_loop: bool = False
    # How far a rule's result may be from its library's.
    tolerance: float = 0.0
    faults: list[tuple[Any, str]] = field(default_factory=list)
    # The first exception that became a fault.
    raised: Exception | None = None
    # A joined array, one that it was joined from, and the condition under which they are one.
    aliases: list[tuple[Any, Any, Any]] = field(default_factory=list)
    # Each joined object that stands for one that is still in use, with its sites.
    joined: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    # Other joined objects and their sources, which must not change: with contents and sites.
    copies: dict[int, tuple[Any, Any, Any]] = field(default_factory=dict)
    # The numbers that would be Python's own and not numpy's, by their `id`.
    pythons: dict[int, Any] = field(default_factory=dict)
    # Gives the twin of a function that numpy has written in Python.
    look_inside: Callable[[Any], Any] | None = None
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
#: The `step` of a function that is being checked on plain numbers.
plain_step: ContextVar[Any] = ContextVar("motes_plain_step", default=None)


def approximate(tolerance: float) -> None:
    """Say that a rule's result may differ from its library's by this share, plus this amount."""
    if trace := current.get():
        trace.tolerance = max(trace.tolerance, tolerance)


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


def locate(place: Place | None) -> list[str]:
    """The lines of a message that show a place."""
    if place is None:
        return []
    source = "".join(source_lines(place[0])[place[1] - 1 : place[1]]).strip()
    return [f'  File "{place[0]}", line {place[1]}', *([f"    {source}"] if source else [])]


def explain(problem: str, mend: str, place: Place | None, role: str | None = None) -> TraceError:
    """An error that shows the problem, the source line at `place` and the mend."""
    trace = current.get()
    role = role or (trace.role if trace else None)
    lines = [f"cannot trace {role}: {problem}" if role else problem, *locate(place)]
    error = TraceError("\n".join([*lines, f"Mend: {mend}"]))
    if trace:
        trace.errors.append(error)
    return error


def user_frame() -> FrameType | None:
    """The innermost frame of the user's code."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and is_library(module_of(frame)):
        frame = frame.f_back
    return frame


def _entries(error: BaseException) -> tuple[TracebackType | None, list[TracebackType]]:
    """The last of a traceback's entries that is in the user's code, and those after it."""
    last, inner, entry = None, [], error.__traceback__
    while entry is not None:
        inner.append(entry)
        if not is_library(module_of(entry.tb_frame)):
            last, inner = entry, []
        entry = entry.tb_next
    return last, inner


def user_place(error: BaseException | None = None) -> Place | None:
    """The user's line that is running, or that an error came from."""
    if error and (entry := _entries(error)[0]):
        return entry.tb_frame.f_code.co_filename, entry.tb_lineno
    frame = user_frame()
    return frame and (frame.f_code.co_filename, frame.f_lineno)


def suspect(problem: str, mend: str) -> Place | None:
    """Note what to report if the user's current instruction fails, and return its place."""
    if (trace := current.get()) and (frame := user_frame()):
        trace.refusal = (frame, frame.f_lasti, problem, mend)
    return user_place()


def diagnose(error: Exception, trace: Trace, is_traced: Callable[[Any], bool]) -> TraceError | None:
    """The TraceError behind an exception, if it came of a library meeting a traced value."""
    if trace.fatal:
        return None if error is trace.fatal else trace.fatal
    last, inner = _entries(error)
    if last is None:
        return None
    if isinstance(error, RecursionError) and trace.plan.thorough:
        problem = "a recursion ends on a traced condition, so its recording never would"
        return explain(problem, "write it as a while loop", user_place(error))
    # An error that the tracer raises under numpy already says what is wrong.
    known = ("motes.", "numpy") if isinstance(error, TraceError) else "motes."
    frames = (entry.tb_frame for entry in inner)
    frame = next((f for f in frames if module_of(f) != "motes.trace.library_view"), None)
    if frame and not module_of(frame).startswith(known) and is_traced([*frame.f_locals.values()]):
        name = f"{module_of(frame).partition('._')[0]}.{frame.f_code.co_name}"
        return explain(f"{name} cannot be applied to traced values", REWRITE, user_place(error))
    if isinstance(error, TraceError):
        return None
    if trace.refusal and trace.refusal[:2] == (last.tb_frame, last.tb_lasti):
        return explain(*trace.refusal[2:], user_place(error))
    return None


def refuse(problem: str, mend: str) -> TraceError:
    """The error to raise for something that the user's current line does."""
    return explain(problem, mend, suspect(problem, mend))


REWRITE = (
    "write it with the numpy functions that can be traced; tabulate it beforehand and read it "
    "with np.interp or motes.lookup; or use a batch model"
)


def unsupported(what: str) -> TraceError:
    return refuse(f"{what} cannot be applied to traced values", REWRITE)
