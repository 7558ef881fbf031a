"""Call a model function on traced values."""

from __future__ import annotations

import threading
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

from motes.errors import TraceError
from motes.trace import memory, randomness
from motes.trace.array import TracedArray, is_traced
from motes.trace.blame import is_to_blame
from motes.trace.context import REWRITE, Place, Trace, current, explain, is_library, module_of
from motes.trace.expr import Expr
from motes.trace.lens import Lens
from motes.trace.library_view import original


def call_traced(function: Callable[..., Any], *args: Any, role: str) -> Any:
    """Call a private twin of a user's function, in which plain numpy can be traced.

    Args:
        function: any callable.
        args: its arguments. A traced array is copied, so the function may change it.
        role: what the function is to the model, such as "transition", for messages.

    Raises:
        TraceError: the function does something that cannot be recorded.
    """
    spare = deepcopy(args) if threading.active_count() > 1 else None
    trace = Trace(role, next((arg for arg in args if hasattr(arg, "draw")), None))
    lens = Lens(trace)
    token = current.set(trace)
    try:
        try:
            result = lens.see_callable(function)(*map(_private, args))
        except Exception as error:
            if spare is None:
                lens.generators.restore()
            if clearer := _diagnose(error, trace):
                raise clearer from error
            raise
        drew, name = lens.generators.moved(), lens.memory.changed()
        if spare is not None:
            # The arguments are part of the outcome, since a step keeps what was drawn from.
            evidence = (result, args), partial(_rehearse, function, spare, role)
            drew = drew and is_to_blame(lambda lens: lens.generators.moved(), *evidence)
            if name and not is_to_blame(lambda lens: lens.memory.changed(), *evidence):
                name = None
        if drew:
            lens.generators.restore()
        if failure := trace.fatal or trace.swallowed():
            raise failure
        if drew or lens.may_have_drawn():
            problem = (
                f"this function or one it calls takes a random number that {randomness.PROBLEM}"
            )
            raise explain(problem, randomness.MEND, _definition(function))
        if name:
            raise explain(memory.problem(name), memory.MEND, _definition(function))
        return original(result)
    finally:
        trace.refusal = trace.fatal = None
        trace.errors.clear()
        current.reset(token)


def _rehearse(function: Callable[..., Any], args: tuple[Any, ...], role: str) -> tuple[Lens, Any]:
    """Call it once more, only to see what it does."""
    lens, args = Lens(trace := Trace(role)), deepcopy(args)
    token = current.set(trace)
    try:
        return lens, (lens.see_callable(function)(*map(_private, args)), args)
    except Exception:
        # It did not fail the first time, so this counts as another outcome.
        return lens, None
    finally:
        current.reset(token)


def _private(argument: Any) -> Any:
    if not isinstance(argument, TracedArray):
        return argument
    copy = argument.copy()
    if copy.symbolic and copy.ndim == 1 and all(map(_is_state, copy)):
        copy.label = copy.label or "state"
    return copy


def _is_state(item: Expr) -> bool:
    return item.op == "symbol" and item.value[0] == "x"


def _definition(function: Any) -> Place | None:
    while isinstance(function, partial):
        function = function.func
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else None


def _diagnose(error: Exception, trace: Trace) -> TraceError | None:
    """The TraceError behind an exception, if it came of a library meeting a traced value."""
    if trace.fatal:
        return None if error is trace.fatal else trace.fatal
    entries, entry = [], error.__traceback__
    while entry is not None:
        entries.append(entry)
        entry = entry.tb_next
    own = [i for i, entry in enumerate(entries) if not is_library(module_of(entry.tb_frame))]
    if not own:
        return None
    last, inner = entries[own[-1]], entries[own[-1] + 1 :]
    place = (last.tb_frame.f_code.co_filename, last.tb_lineno)
    # An error that the tracer raises under numpy already says what is wrong.
    known = ("motes.", "numpy") if isinstance(error, TraceError) else "motes."
    if inner and not module_of(inner[0].tb_frame).startswith(known):
        frame = inner[0].tb_frame
        if is_traced(list(frame.f_locals.values())):
            name = f"{module_of(frame).partition('._')[0]}.{frame.f_code.co_name}"
            return explain(f"{name} cannot be applied to traced values", REWRITE, place)
    if isinstance(error, TraceError):
        return None
    if trace.refusal and trace.refusal[:2] == (last.tb_frame, last.tb_lasti):
        return explain(*trace.refusal[2:], place)
    return None
