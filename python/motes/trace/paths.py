"""The general way through control flow: run the code once for each way that it can go.

When a traced value is asked for its truth, this run takes one answer and a later run the other.
That needs no source and suits any code, but its cost doubles with each independent question. So
`flow` joins the two sides of a branch on the spot where it can, and comes here where it cannot.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from types import FrameType
from typing import Any, NoReturn

from motes.errors import TraceError
from motes.trace.array import TracedArray, expressions, is_traced
from motes.trace.context import (
    Place,
    Site,
    Trace,
    current,
    diagnose,
    explain,
    is_library,
    locate,
    module_of,
    refuse,
    user_frame,
    user_place,
)
from motes.trace.expr import Expr, apply, const, symbol
from motes.trace.protocols import BRANCH, Handlers, Traced
from motes.trace.scalars import logical_and, logical_not, logical_or, truth

MAX_PATHS = 1024
#: Over all the runs. Long ways would take minutes to reach the limit of their number.
_MAX_ANSWERS = 12 * MAX_PATHS
#: The most turns of a loop that has to be written out.
MAX_UNROLLED = 100
#: The plan for a site whose sides are never joined. Lower levels are a loop's: see `flow`.
FORK = 3

TRUE, FALSE = const(True), const(False)


class Restart(BaseException):
    """The plan has changed, so the recording must begin again."""


class Dead(BaseException):
    """Every way from here ends in a fault, and each has been noted."""


def all_of(conditions: Iterable[Expr]) -> Expr:
    kept = [condition for condition in conditions if condition.constant != 1]
    return reduce(logical_and, kept) if kept else TRUE


def any_of(conditions: Iterable[Expr]) -> Expr:
    kept = [condition for condition in conditions if condition.constant != 0]
    return reduce(logical_or, kept) if kept else FALSE


@dataclass
class Turn:
    """The turn of a traced loop that is being recorded."""

    count: Expr
    outer: Run
    key: Expr | None = None


@dataclass
class Run:
    """One pass through a function, or through the turn of a traced loop.

    Attributes:
        answers: what each question is answered; True for those that are new.
        taken: the condition that each answer so far stands for.
        path: the conditions of the joined branches that are open here.
        faults: the condition and the message of each error that may have happened.
        draws: what was drawn, by the answers before it; shared with the other runs.
    """

    answers: list[bool] = field(default_factory=list)
    turn: Turn | None = None
    draws: dict[tuple[int, ...], Any] = field(default_factory=dict)
    taken: list[Expr] = field(default_factory=list)
    path: tuple[Expr, ...] = ()
    faults: list[tuple[Expr, str]] = field(default_factory=list)
    n_draws: int = 0
    known: dict[int, tuple[Expr, bool]] = field(default_factory=dict)
    visits: Counter[Any] = field(default_factory=Counter)

    def here(self) -> Expr:
        """The condition for being at this point."""
        return all_of([*self.taken, *self.path])

    def draw(self, make: Callable[[], Any]) -> Any:
        """What `make` gives, unless an earlier run made this very draw."""
        self.n_draws += 1
        key = (self.n_draws, *self.answers[: len(self.taken)])
        if key not in self.draws:
            self.draws[key] = make()
        return self.draws[key]

    def uniform(self, seed: Callable[[], Expr]) -> Expr:
        """A fresh uniform number. Inside a loop, all are derived from one that `seed` draws."""
        if (turn := self.turn) is None:
            return seed()
        if turn.key is None:
            turn.key = apply("scramble", turn.outer.uniform(seed), turn.count)
        self.n_draws += 1
        return apply("scramble", turn.key, self.n_draws)


def tracing() -> Trace:
    if (trace := current.get()) is None:
        raise refuse(*BRANCH)
    return trace


def this_run() -> Run:
    run: Run = tracing().run
    return run


def new_symbol(kind: str, index: int = 0) -> Expr:
    """A symbol that is unlike any other of this recording."""
    return symbol(f"{kind} {next(tracing().plan.serial)}", index)


def condition_of(value: Any) -> Expr | bool:
    """The truth of a value, as Python's `if` would take it."""
    if not (isinstance(value, Traced) and is_traced(value)):
        return bool(value)
    entries = expressions(value)
    if entries.size != 1:
        raise ValueError("the truth value of an array is ambiguous; use .any() or .all()")
    condition = truth(entries.item())
    trace = current.get()
    known: tuple[Expr, bool] | None = trace.run.known.get(id(condition)) if trace else None
    return known[1] if known else condition


def decide(condition: Expr | bool) -> bool:
    """This run's answer."""
    if isinstance(condition, bool):
        return condition
    run = this_run()
    if len(run.taken) == len(run.answers):
        run.answers.append(True)
    answer = run.answers[len(run.taken)]
    run.taken.append(condition if answer else logical_not(condition))
    run.known[id(condition)] = condition, answer
    return answer


def _truth_value(value: Traced) -> bool:
    """`bool(value)`."""
    if isinstance(value, (Expr, TracedArray)) and not is_traced(value):
        return bool(value._plain(*BRANCH))
    trace, caller = current.get(), sys._getframe(2)
    package = module_of(caller).partition(".")[0]
    # The ways through a numerical library are countless, and it ends by asking for a number.
    is_numerical = is_library(package) and package not in (*sys.stdlib_module_names, "motes")
    if trace is None or not trace.plan.thorough or is_numerical:
        raise refuse(*BRANCH)
    frame = user_frame() or caller
    key = frame.f_code, frame.f_lasti, caller.f_code, caller.f_lasti
    trace.run.visits[key] += 1
    if trace.run.visits[key] > MAX_UNROLLED:
        give_up(user_place())
    return decide(condition_of(value))


def _settled(value: Expr) -> Expr:
    """If it is a choice among constants, the one that this run takes."""
    trace, pending = current.get(), [value]
    while pending and pending[-1].op in ("select", "const", "fault"):
        pending += pending.pop().args[1:]
    while trace and trace.plan.thorough and not pending and value.op == "select":
        condition, a, b = value.args
        is_first = b.op == "fault" or (a.op != "fault" and decide(condition_of(condition)))
        value = a if is_first else b
    return value


Handlers.truth_value, Handlers.settled = _truth_value, _settled


def require(holds: Any, message: str, error: type[Exception] | None = None) -> None:
    """Fail the row, with this message and the user's line, where `holds` is false.

    With `error`, it is that exception, which the user's code may catch.
    """
    condition = condition_of(holds)
    if isinstance(condition, bool) or (error and may_be_caught()):
        if not decide(condition):
            raise (error or ValueError)(message)
    else:
        prefix = f"{error.__name__}: " if error else ""
        note_fault(logical_not(condition), prefix + message, user_place())


def note_fault(condition: Expr, message: str, place: Place | None) -> None:
    run = this_run()
    run.faults.append((all_of([run.here(), condition]), "\n".join([message, *locate(place)])))


def give_up(place: Place | None) -> NoReturn:
    problem = (
        f"a loop did not end within {MAX_UNROLLED} turns, which is the limit for one that has no "
        "source, or whose variables change their length or type"
    )
    note_fault(TRUE, problem, place)
    raise Dead


def may_be_caught() -> bool:
    """Whether the user's code that is running has a `try` or `with` that might be open."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame is not tracing().frame:
        if frame.f_code.co_exceptiontable and not is_library(module_of(frame)):
            return True
        frame = frame.f_back
    return False


def replan(sites: Iterable[Site], gently: bool = False) -> NoReturn:
    """Begin again, with these sites forked, or a loop among them one level nearer to that."""
    plan = tracing().plan
    if not (pending := [site for site in sites if plan.levels.get(site, 0) < FORK]):
        raise explain(
            "its branches give results that differ in shape or type",
            "return a distribution or an array of one size from every branch",
            tracing().place,
        )
    for site in pending:
        plan.levels[site] = plan.levels.get(site, 0) + 1 if gently else FORK
    # The flag stands even if the user's code catches the exception.
    plan.changed = True
    raise Restart


def require_original(value: Any) -> None:
    """Its identity is about to matter, so it must not be a copy that joins two objects."""
    if (trace := current.get()) and id(value) in trace.joined:
        replan(trace.joined[id(value)][1])


def note_error(error: Exception, sites: Iterable[Site], gently: bool = False) -> None:
    """Turn an exception on a way that only some particles take into a fault."""
    trace = tracing()
    if clearer := diagnose(error, trace, is_traced):
        raise clearer from error
    if isinstance(error, (TraceError, RecursionError, MemoryError)):
        raise error
    if may_be_caught():
        replan(sites, gently)
    trace.raised = trace.raised or error
    message = f"{type(error).__name__}: {error}".removesuffix(": ")
    note_fault(TRUE, message, user_place(error))


def explore(
    function: Callable[[], Any], site: Site | None, turn: Turn | None = None
) -> tuple[list[tuple[Expr, Any]], list[tuple[Expr, str]]]:
    """Call `function` once for each way through it. It must start from the same state each time.

    Returns:
        The condition and the result of each way that has one, and the faults.
    """
    trace = tracing()
    outer, run = trace.run, Run([], turn)
    results, faults, n_answers = [], [], 0
    try:
        for _ in range(MAX_PATHS):
            trace.run = run
            try:
                result = function()
                results.append((all_of(run.taken), result))
            except Dead:
                pass
            except Exception as error:
                if not run.taken:
                    raise
                note_error(error, [site] if site else [], gently=True)
            faults += run.faults
            answers = run.answers
            n_answers += len(answers)
            while answers and not answers[-1]:
                answers.pop()
            if not answers:
                return results, faults
            if n_answers > _MAX_ANSWERS:
                break
            run = Run([*answers[:-1], False], turn, run.draws)
    finally:
        trace.run = outer
    raise explain(
        f"there are over {MAX_PATHS} ways through its branches, or fewer and long ones. They are "
        "followed one by one if the source cannot be found, or if they leave lists, strings or "
        "shapes that differ",
        "define the function in a file or a notebook, let both sides of each branch give numbers "
        "or arrays of one shape, or use np.where",
        site[:2] if site else trace.place,
    )
