"""What rewritten code calls for its control flow. See `rewrite`.

On a traced condition both sides are run from the same state, and their states are joined. A side
that ends in `return`, `break` or `continue` is parked until the place where that leads.

A loop with a traced end is tried at each of four levels, until one works: as a loop of the tape;
the same after two turns, for variables that start as None; written out; and forked.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from motes.trace.context import Site, current, refuse
from motes.trace.expr import Expr
from motes.trace.join import UNBOUND, Conflict
from motes.trace.loops import as_condition, join_all, traced_loop
from motes.trace.paths import (
    FORK,
    MAX_UNROLLED,
    Dead,
    all_of,
    any_of,
    condition_of,
    decide,
    give_up,
    note_error,
    replan,
    require_original,
    this_run,
    tracing,
)
from motes.trace.protocols import INDEX, Traced
from motes.trace.scalars import logical_not, pythons
from motes.trace.state import Snapshot, read

#: A `for` loop with no more turns than this is written out, even if it may break off.
_SHORT = 32


class Exit(NamedTuple):
    """How a block was left, other than by its end."""

    kind: str
    value: Any = False


#: Every way through the block is parked, or has failed.
_GONE = Exit("gone")
Block = Callable[[], Any]


class TracedRange(Traced):
    """`range` or `np.arange` with a traced length."""

    def __init__(self, start: Any, step: Any, count: Any) -> None:
        self.start, self.step, self.count = start, step, count

    def __iter__(self) -> Iterator[Any]:
        for index in itertools.count():
            if not index < self.count:
                return
            yield self.start + index * self.step

    def __reversed__(self) -> TracedRange:
        return TracedRange(self.start + (self.count - 1) * self.step, -self.step, self.count)

    def _whole(self, *args: Any, **kwargs: Any) -> Any:
        raise refuse("a range of traced length can only be looped over", INDEX[1])

    __len__ = __array__ = __array_ufunc__ = __array_function__ = __getitem__ = _whole


def _level(site: Site) -> int:
    trace = current.get()
    return trace.plan.levels.get(site, 0) if trace else 0


class Scope:
    """One call of a rewritten function."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._roots = list(roots)
        self._parked: dict[str, list[tuple[tuple[Expr, ...], Snapshot, Any, set[Site]]]] = {}
        self._n_parked = 0
        # Whether a traced loop has returned, and what.
        self._result: list[Any] | None = None

    def branch(self, site: Site, test: Any, then: Block, otherwise: Block) -> Any:
        """What the blocks give: an exit or None for a statement, and else a value."""
        condition = condition_of(test)
        if isinstance(condition, bool) or _level(site) >= FORK:
            return then() if decide(condition) else otherwise()
        run, world = this_run(), tracing().world
        before, path, n_parked = Snapshot(world, self._roots), run.path, self._n_parked
        ways = []
        for answer, block in ((True, then), (False, otherwise)):
            before.restore()
            run.path = (*path, condition if answer else logical_not(condition))
            run.known[id(condition)] = condition, answer
            value = self._attempt(block, lambda: {site})
            del run.known[id(condition)]
            if isinstance(value, Exit):
                self._park(value, {site})
            else:
                ways.append((run.path[len(path) :], Snapshot(world, [*self._roots, value]), value))
        run.path = path
        if not ways and self._n_parked == n_parked:
            raise Dead
        if not ways:
            return _GONE
        value = join_all([(condition, *way[1:]) for way in ways], self._roots, [site])
        if self._n_parked > n_parked:
            run.path = (*path, any_of(all_of(way[0]) for way in ways))
        return value

    def _attempt(self, block: Block, sites: Callable[[], set[Site]]) -> Any:
        """Run a block. If there are sites, other ways remain, and an error ends only this one."""
        try:
            return block()
        except Dead:
            if not sites():
                raise
        except Exception as error:
            if not sites():
                raise
            note_error(error, sites())
        return _GONE

    def _park(self, way: Exit, sites: set[Site]) -> None:
        if way is not _GONE:
            kind, value = self._inside_loop(way)
            state = Snapshot(tracing().world, [*self._roots, value])
            self._parked[kind].append((this_run().path, state, value, sites))
            self._n_parked += 1

    def _inside_loop(self, way: Exit) -> Exit:
        """To return from a traced loop is to note the value and leave."""
        if way.kind != "return" or self._result is None:
            return way
        self._result[:] = True, way.value
        return Exit("leave")

    def gather(self, kind: str, block: Block, roots: list[Any] | None = None) -> Exit:
        """Run a block that ends in an exit, and join all its exits of one kind."""
        trace = current.get()
        path, n_parked = trace.run.path if trace else (), self._n_parked
        outer = self._parked.get(kind, [])
        parked = self._parked[kind] = []

        def sites() -> set[Site]:
            return {site for way in parked for site in way[3]}

        try:
            way: Exit = self._attempt(block, sites)
            if not parked:
                return way
            self._park(way, sites())
        finally:
            self._parked[kind] = outer
        self._n_parked -= len(parked)
        outcomes = [(all_of(way[0][len(path) :]), way[1], way[2]) for way in parked]
        value = join_all(outcomes, self._roots if roots is None else roots, sites())
        if self._n_parked > n_parked:
            path = (*path, any_of(outcome[0] for outcome in outcomes))
        this_run().path = path
        return Exit(kind, value)

    def repeat(self, site: Site, test: Block, body: Block) -> Exit | None:
        """`while`."""
        return self._loop(site, test, body, lambda: True, MAX_UNROLLED)

    def iterate(self, site: Site, items: Any, body: Callable[[Any], Any]) -> Exit | None:
        """`for`."""
        if type(items) is itertools.count:
            first = next(items)
            items = TracedRange(first, next(items) - first, math.inf)
        if not isinstance(items, (range, TracedRange)):
            rest = iter(items)
            box: list[Any] = []

            def fetch() -> bool:
                box[:] = itertools.islice(rest, 1)
                return bool(box)

            return self._loop(site, fetch, lambda: body(box[0]), lambda: False, 100 * MAX_UNROLLED)
        is_fixed, index = isinstance(items, range), [0]
        count: Any = len(items) if is_fixed else items.count

        def turn() -> Any:
            index[0] += 1
            return body(items.start + (index[0] - 1) * items.step)

        def is_long() -> bool:
            return not is_fixed or count - index[0] > _SHORT

        self._roots.append(index)
        try:
            limit = count if is_fixed else MAX_UNROLLED
            return self._loop(site, lambda: index[0] < count, turn, is_long, limit)
        finally:
            self._roots.pop()

    def _loop(
        self, site: Site, test: Block, body: Block, is_long: Callable[[], bool], limit: int
    ) -> Exit | None:
        trace, level = current.get(), _level(site)

        def progress() -> tuple[int, int]:
            return self._n_parked, len(trace.run.taken) if trace else 0

        def turns() -> Exit:
            start, n_uncertain = progress(), 0
            while (go := condition_of(test())) is not False:
                if go is not True or progress() != start:
                    n_uncertain += 1
                    if level < 2 and n_uncertain > 2 * level and is_long():
                        return self._traced_loop(site, as_condition(go), test, body)
                    if n_uncertain > limit:
                        self.branch(site, go, partial(give_up, site[:2]), lambda: None)
                        break
                stop = self.branch(site, go, lambda: None, lambda: Exit("break"))
                if (way := stop or self._turn(body)) is not None:
                    return way
            return Exit("break")

        way = self.gather("break", turns)
        return None if way.kind == "break" else way

    def _turn(self, body: Block) -> Exit | None:
        way = self.gather("continue", lambda: body() or Exit("continue"))
        return None if way.kind == "continue" else way

    def _traced_loop(self, site: Site, first: Expr, test: Block, body: Block) -> Exit:
        # `while True` may have no way out but to return.
        result, may_end = [False, UNBOUND], first.constant != 1

        def until_break() -> Exit:
            return self._turn(body) or Exit("break", as_condition(test()))

        def until_return() -> Exit:
            nonlocal may_end
            way = self.gather("break", until_break)
            may_end |= way.kind == "break" and as_condition(way.value).constant != 1
            way = self._inside_loop(way)
            return way if way is _GONE else Exit("leave", way.value)

        outer, self._result = self._result, result
        self._roots.append(result)
        try:
            turn = partial(self.gather, "leave", until_return)
            traced_loop(site, first, lambda: as_condition(turn().value), self._roots)
        except Exception:
            # With constants for its counters and its other variables, the turn may yet trace.
            replan([site], gently=True)
        finally:
            self._result = outer
            self._roots.pop()
        has_returned = result[0] if may_end or result[1] is UNBOUND else True
        way: Exit = self.branch(
            site, has_returned, lambda: Exit("return", result[1]), lambda: Exit("break")
        )
        return way


def run(body: Any) -> Any:
    """Call a function's body."""
    cells = dict(zip(body.__code__.co_freevars, body.__closure__ or (), strict=True))
    # What the caller can see afterwards: the arguments, and the enclosing variables.
    outer = [cells[name] for name in sys._getframe(1).f_code.co_freevars if name in cells]
    outer += [value for cell in cells.values() for value in read(cell).values()]
    scope = Scope([*cells.values(), *outer])
    return scope.gather("return", lambda: body(scope) or Exit("return", None), outer).value


def choose(site: Site, test: Any, then: Block, otherwise: Block) -> Any:
    """`then() if test else otherwise()`."""
    return Scope([*(then.__closure__ or ()), *(otherwise.__closure__ or ())]).branch(
        site, test, then, otherwise
    )


def add_up(site: Site, items: Any, term: Callable[[Any], Any]) -> Any:
    """`sum(map(term, items))`, as a loop."""
    total = [0]

    def turn(entry: Any) -> None:
        total[0] = total[0] + term(entry)

    Scope([total, *(term.__closure__ or ())]).iterate(site, items, turn)
    return total[0]


def both(site: Site, first: Any, second: Block) -> Any:
    return choose(site, first, second, lambda: first)


def either(site: Site, first: Any, second: Block) -> Any:
    return choose(site, first, lambda: first, second)


def negate(value: Any) -> Any:
    condition = condition_of(value)
    return not condition if isinstance(condition, bool) else pythons(logical_not(condition))


def same(a: Any, b: Any) -> Any:
    """`a is b`."""
    for value, other in ((a, b), (b, a)):
        if type(value) is Conflict:
            value.use()
        if type(value) is Expr and value.boolean and type(other) is bool:
            return value == other
        if other is not None:
            require_original(value)
    return a is b
