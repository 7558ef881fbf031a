"""Loops in the graph: a turn is recorded once, and the tape repeats it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from motes.trace.array import is_traced
from motes.trace.context import Site, user_place
from motes.trace.expr import ZERO, Expr, const, symbol, typed
from motes.trace.graph import Body, rebuilt, walk
from motes.trace.join import Join, selector
from motes.trace.paths import (
    FALSE,
    Turn,
    all_of,
    any_of,
    condition_of,
    explore,
    new_symbol,
    note_fault,
    replan,
    this_run,
    tracing,
)
from motes.trace.scalars import logical_not
from motes.trace.state import Snapshot

#: The most turns of a loop in a model function.
TURNS = 100_000

#: A way to a point: its condition, the state there, and a value.
Outcome = tuple[Expr, Snapshot, Any]


def join_all(
    outcomes: Sequence[Outcome], roots: list[Any], sites: Iterable[Site], gently: bool = False
) -> Any:
    """Make the live state that of the first outcome whose condition holds; return its value."""
    _, state, value = outcomes[-1]
    state.restore()
    for index in reversed(range(len(outcomes) - 1)):
        condition, earlier, other = outcomes[index]
        join = Join(earlier, state, selector(condition), sites, condition, gently)
        value = join.run([*roots, *state.world.holders()], other, value)
        state = Snapshot(state.world, [*roots, value]) if index else state
    return value


def close_loop(variables: list[tuple[Expr, Expr, Expr]], limit: int) -> list[Expr]:
    """The last values of variables, each a symbol, its start and its update.

    The first says whether to go on. What does not change between turns is computed before them.
    """
    starts = [start for _, start, _ in variables]
    positions = {name.value: j for j, (name, _, _) in enumerate(variables)}
    inside: dict[int, Expr] = {}
    taken_in: dict[int, Expr] = {}

    def within(node: Expr) -> Expr:
        if id(node) in inside or node.op == "const":
            return inside.get(id(node), node)
        if id(node) not in taken_in:
            taken_in[id(node)] = symbol("input", len(starts))
            starts.append(node)
        return taken_in[id(node)]

    for node in walk(update for _, _, update in variables):
        if node.op == "symbol" and node.value in positions:
            inside[id(node)] = symbol("input", positions[node.value])
        elif any(id(arg) in inside for arg in node.args):
            inside[id(node)] = rebuilt(node, tuple(map(within, node.args)))
    updates = {j: within(update) for j, (_, _, update) in enumerate(variables)}
    loop = Expr("loop", tuple(starts), Body(updates, limit))
    return [Expr("result", (loop,), j, name.boolean) for j, (name, _, _) in enumerate(variables)]


class _Variables:
    """The numbers that a turn has been seen to change, each replaced by a symbol."""

    def __init__(self) -> None:
        self.starts: dict[Any, tuple[Expr, Expr]] = {}
        self.updates: dict[Any, Expr] = {}
        self.replaced: set[Any] = set()

    def widen(self, before: Expr, after: Expr) -> Expr:
        key = before.value if before.op == "symbol" else None
        if key in self.starts and key not in self.updates and after.boolean >= before.boolean:
            self.updates[key] = after
            return before
        self.replaced.add(key)
        name = typed(new_symbol("variable"), before.boolean and after.boolean)
        self.starts[name.value] = name, self.starts[key][1] if key in self.starts else before
        return name


def traced_loop(
    site: Site,
    first: Expr,
    turn: Callable[[], Expr],
    roots: list[Any],
    limit: int = TURNS,
    message: str = "a loop did not end",
) -> None:
    """Leave the live state as it is after the loop.

    The turn is run until it changes nothing but symbols, which shows what its variables are.

    Args:
        first: whether there is a first turn.
        turn: changes the state, and says whether there is another turn.
        roots: lead to all that it may change.
    """
    trace, run, variables = tracing(), this_run(), _Variables()
    aliases, copies, count = list(trace.aliases), dict(trace.copies), new_symbol("turn")
    roots = [*roots, *(array for alias in aliases for array in alias[:2])]
    record, before = Turn(count, run), Snapshot(trace.world, roots)

    def once() -> tuple[Snapshot, Expr]:
        start.restore()
        again = turn()
        return Snapshot(trace.world, roots), again

    while True:
        start, known = Snapshot(trace.world, roots), len(variables.starts)
        ways, faults = explore(once, site, record)
        if not ways:
            replan([site], gently=True)
        again = join_all(
            [(where, state, go) for where, (state, go) in ways], roots, [site], gently=True
        )
        end, everything = Snapshot(trace.world, roots), [*roots, *trace.world.holders()]
        trace.aliases[:], trace.copies, variables.updates = aliases, dict(copies), {}
        (join := Join(start, end, variables.widen, [site], gently=True)).run(everything)
        if len(variables.starts) == known and not join.has_conflict:
            break
    if variables.starts.keys() - variables.updates.keys() - variables.replaced:
        # The first turn changed something that the others cannot reach.
        replan([site], gently=True)

    is_sound = logical_not(any_of(where for where, _ in run.faults))
    again = all_of([again, logical_not(any_of(where for where, _ in faults))])
    carried = [(typed(new_symbol("go"), True), all_of([run.here(), first, is_sound]), again)]
    carried += [(typed(new_symbol("fault"), True), FALSE, where) for where, _ in faults]
    carried += [(*variables.starts[key], update) for key, update in variables.updates.items()]
    carried += [(count, ZERO, count + 1)] if record.key is not None else []
    results = close_loop(carried, limit)
    last = {name.value: result for (name, _, _), result in zip(carried, results, strict=True)}
    Join(start, end, lambda name, _: last[name.value], [site], gently=True).run(everything)
    if first.op != "const":
        # With no turn at all, a name still holds the very array that it held.
        after = Snapshot(trace.world, roots)
        Join(after, before, lambda last, _: last, [site], first, gently=True).run(everything)
    run.faults += [(where, why) for where, (_, why) in zip(results[1:], faults, strict=False)]
    note_fault(results[0], f"{message} within {limit:,} turns", site[:2])


def while_loop(
    condition: Callable[..., Any],
    body: Callable[..., Any],
    initial: Sequence[Any],
    *,
    limit: int = TURNS,
    message: str = "a loop did not end",
) -> tuple[Any, ...]:
    """`while condition(*values): values = body(*values)`, as one loop of the tape. For rules.

    The values are numbers and arrays that keep their shapes. After `limit` turns the row fails
    with the message and the user's line.

    >>> (v, halvings) = while_loop(lambda v, n: v > 1, lambda v, n: (v / 2, n + 1), (x[0], 0))
    """
    values = [tuple(initial)]
    for _ in range(limit + 1):
        first = condition_of(condition(*values[0]))
        if first is False:
            return values[0]
        if first is not True or is_traced(values[0]):
            break
        values[0] = tuple(body(*values[0]))
    else:
        raise ValueError(f"{message} within {limit:,} turns")

    def turn() -> Expr:
        values[0] = tuple(body(*values[0]))
        return as_condition(condition(*values[0]))

    site = (*(user_place() or ("", 0)), -1, -1)
    traced_loop(site, as_condition(first), turn, [values], limit, message)
    return values[0]


def as_condition(value: Any) -> Expr:
    condition = condition_of(value)
    return condition if isinstance(condition, Expr) else const(condition)
