"""Call a model function on traced values, and check what was recorded."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from motes.errors import TraceError
from motes.trace import memory
from motes.trace.array import TracedArray, is_traced
from motes.trace.check import Check, can_check
from motes.trace.context import Place, Plan, Trace, current, diagnose, explain, refuse
from motes.trace.expr import ZERO, Expr, fault
from motes.trace.graph import symbols
from motes.trace.join import Conflict
from motes.trace.lens import Lens
from motes.trace.library_view import original
from motes.trace.loops import join_all
from motes.trace.paths import Restart, Run, explore, replan
from motes.trace.randomness import MEND, PROBLEM, Drawing, shared_generators
from motes.trace.results import cases, spoiled
from motes.trace.scalars import select
from motes.trace.selection import Selection
from motes.trace.state import Snapshot, World, is_same, read

Faults = list[tuple[Expr, str]]


def call_traced(
    function: Callable[..., Any],
    *args: Any,
    role: str,
    convert: Callable[[Any], Any] = lambda result: result,
    faults: Faults | None = None,
    check: bool = True,
    slack: list[float] | None = None,
) -> Any:
    """Call a private twin of a user's function, in which plain Python and numpy can be traced.

    The function itself is then called on a few points, and must agree with the result. That is
    left out inside another traced call, where it may refer to traced values.

    Args:
        function: any callable.
        args: its arguments. A traced array is copied, so the function may change it.
        role: what the function is to the model, such as "transition", for messages.
        convert: applied to what the function returns, before the results of branches are joined.
        faults: takes the condition and the message of each `raise` that the function may reach.
            Without it they make the result NaN.
        check: whether to check the result.
        slack: takes how far a rule's result may be from its library's, for a check of one's own.

    Raises:
        TraceError: the function does something that cannot be recorded.
    """
    call, outer = _Call(function, args, role, convert, faults), current.get()
    if outer is not None:
        trace, result = call.record(outer.plan)
        outer.tolerance = max(outer.tolerance, trace.tolerance)
        return result
    generators = shared_generators()
    trace, result = call.record_by_plan()
    if slack is not None:
        slack.append(trace.tolerance)
    if check:
        has_moved = any(a and a != b for a, b in zip(generators, shared_generators(), strict=True))
        if has_moved and threading.active_count() == 1:
            problem = f"it takes a random number, out of the tracer's sight, that {PROBLEM}"
            raise explain(problem, MEND, trace.place, role)
        # Beside other threads only the results can tell, and a draw may repeat a few times.
        call.check(trace, result, 32 if has_moved else 4)
        with one_model() as calls:
            calls.append(call)
    return result


_calls: ContextVar[list[_Call] | None] = ContextVar("motes_calls", default=None)


@contextmanager
def one_model() -> Iterator[list[_Call]]:
    """The functions that are traced inside this must leave nothing for one another to read."""
    if (calls := _calls.get()) is not None:
        yield calls
        return
    token = _calls.set(calls := [])
    try:
        yield calls
    finally:
        _calls.reset(token)
    if changes := {key: change for call in calls for key, change in call.changes.items()}:
        for call in calls:
            call.check_memory(changes)


@dataclass
class _Call:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    role: str
    convert: Callable[[Any], Any]
    faults: Faults | None
    changes: memory.Changes = field(default_factory=dict)

    def record_by_plan(self, unknown: memory.Changes | None = None) -> tuple[Trace, Any]:
        """Most functions need no rewriting, so that is tried only when something is refused."""
        plan = Plan()
        while True:
            try:
                return self.record(plan, unknown)
            except Restart:
                plan.changed = False
            except TraceError:
                if plan.thorough:
                    raise
                plan.thorough = True

    def record(self, plan: Plan, unknown: memory.Changes | None = None) -> tuple[Trace, Any]:
        step = next((arg for arg in self.args if isinstance(arg, Drawing)), None)
        copies, outer = memory.Memory(unknown), current.get()
        trace = Trace(self.role, plan, _definition(self.function), step, Run(), copies.world)
        trace.frame, trace.first_draw = sys._getframe(), len(step._draws) if step else 0
        token = current.set(trace)
        try:
            result = self._explore(trace, copies)
            if self.faults is not None:
                self.faults[:] = trace.faults
            elif trace.faults:
                marker = ZERO
                for where, message in reversed(trace.faults):
                    marker = select(where, fault(message), marker)
                result = spoiled(result, marker)
            return trace, result
        except BaseException as error:
            if step:
                step._rewind(trace.first_draw)
            if plan.changed:
                raise Restart from None
            if isinstance(error, Exception) and (clearer := diagnose(error, trace, is_traced)):
                raise clearer from error
            raise
        finally:
            trace.refusal = trace.fatal = trace.frame = trace.look_inside = None
            trace.errors.clear()
            current.reset(token)
            if outer is not None:
                outer.draws_in_loop |= trace.draws_in_loop

    def _explore(self, trace: Trace, copies: memory.Memory) -> Any:
        twin = Lens(copies, trace).see_callable(self.function)
        start, self.changes = Snapshot(copies.world), {}

        def once() -> tuple[Snapshot, Any]:
            start.restore()
            trace.aliases.clear()
            trace.copies.clear()
            result = self._plain(twin(*map(_private, self.args)))
            if failure := trace.fatal or trace.swallowed():
                raise failure
            for holder, contents, sites in trace.copies.values():
                if not is_same(read(holder), contents):
                    replan(sites)
            if trace.plan.changed:
                raise Restart
            self.changes |= copies.changes()
            cases(result)
            return Snapshot(World(shared=copies.world.shared), [result]), result

        ways, trace.faults = explore(once, None)
        if not ways:
            raise trace.raised or refuse("no way through it ends", "let its loops end")
        result = join_all([(where, state, value) for where, (state, value) in ways], [], [])
        if len(ways) > 1:
            cases(self._plain(result))
        return result

    def _plain(self, result: Any) -> Any:
        if type(result) is Conflict:
            result.use()
        return self.convert(result.settled() if type(result) is Selection else original(result))

    def check(self, trace: Trace, result: Any, n_points: int) -> None:
        if not (can_check(trace, self.args) and cases(result)):
            return
        function = self.function
        needs_rules = trace.drew_by_rule or trace.tolerance
        if needs_rules or not all(change.is_tally for change in self.changes.values()):
            # Its own draws and solvers are not the tape's, and its scratch work would spoil the
            # originals.
            function = Lens(memory.Memory(), None).see_callable(function)
        token = _calls.set(None)
        try:
            check = Check(trace, self.args, result, n_points)
            found = check.against(lambda *args: self._plain(function(*args)))
        finally:
            _calls.reset(token)
        if found is None:
            return
        name = getattr(_unwrapped(self.function), "__qualname__", type(self.function).__name__)
        problem = f"at {found.point}, {name} {found.what}"
        mend = (
            "look for a test of a value's type or identity, a `try`, a random number that does "
            "not come from step.draw, or something that is changed for the next call"
        )
        if self.changes:
            problem += f"; {memory.problem(next(iter(self.changes.values())).name)}"
            mend = memory.MEND
        error = explain(problem, mend, trace.place, self.role)
        vars(error)["disagreement"] = found
        raise error

    def check_memory(self, changes: memory.Changes) -> None:
        probe = _Call(self.function, self.args, self.role, self.convert, [])
        kinds = []
        # If it cannot take symbols there, the check on plain numbers has to do.
        with suppress(Exception):
            trace, result = probe.record_by_plan(changes)
            draws = trace.step._new_draws(trace.first_draw) if trace.step else []
            if trace.step:
                trace.step._rewind(trace.first_draw)
            found = [
                case for part in (result, *(d.distribution for d in draws)) for case in cases(part)
            ]
            exprs = [entry for _, parts in found for array in parts.arrays for entry in array.flat]
            exprs += [where for where, _ in (*found, *trace.faults)]
            kinds = sorted(kind for kind, _ in symbols(exprs) if kind.startswith(memory.KEPT))
        if kinds:
            name = kinds[0].removeprefix(memory.KEPT)
            raise explain(memory.problem(name), memory.MEND, trace.place, self.role)


def _private(argument: Any) -> Any:
    if not isinstance(argument, TracedArray):
        return argument
    copy = argument.copy()
    if copy.symbolic and copy.ndim == 1 and all(map(_is_state, copy)):
        copy.label = copy.label or "state"
    return copy


def _is_state(item: Expr) -> bool:
    return item.op == "symbol" and item.value[0] == "x"


def _unwrapped(function: Any) -> Any:
    return _unwrapped(function.func) if isinstance(function, partial) else function


def _definition(function: Any) -> Place | None:
    function = _unwrapped(function)
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else None
