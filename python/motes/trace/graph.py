"""Walks over expression graphs. None recurses, as a graph may be very deep."""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes import _core
from motes.trace.array import expressions
from motes.trace.expr import ONE, ZERO, Expr, Key, apply, as_expr, table_node
from motes.trace.operations import TABLE_ARITY, Floats

#: The most turns that a tape allows one loop, and how deep its loops may be nested.
MAX_TURNS, MAX_DEPTH = 1_000_000, 16


@dataclass(frozen=True, eq=False)
class Body:
    """One turn of a loop. Its variables are the symbols ("input", j), and it reads no others.

    They start as the operands of the "loop" node, and the loop turns while variable 0 is true.

    Attributes:
        updates: the next value of each variable that changes.
        limit: the most turns. A loop that is cut short leaves variable 0 true.
    """

    updates: dict[int, Expr]
    limit: int

    def feeding(
        self, wanted: Iterable[int], nodes: Callable[[list[Expr]], list[Expr]]
    ) -> list[int]:
        """The changing variables that the wanted ones depend on, through the given walk."""
        found: set[int] = set()
        new = set(wanted) & self.updates.keys()
        while new:
            found |= new
            reached = nodes([self.updates[j] for j in new])
            new = {n.value[1] for n in reached if n.op == "symbol"} & self.updates.keys() - found
        return sorted(found)


def wanted_results(nodes: Iterable[Expr]) -> dict[int, set[int]]:
    """For the `id` of each loop, the variables whose results are among the nodes."""
    wanted: dict[int, set[int]] = {}
    for node in nodes:
        if node.op == "result":
            wanted.setdefault(id(node.args[0]), set()).add(node.value)
    return wanted


def rebuilt(node: Expr, args: tuple[Expr, ...]) -> Expr:
    """The same operation on other operands."""
    if all(map(operator.is_, args, node.args)):
        return node
    if node.op in TABLE_ARITY:
        return table_node(node.op, node.value, args)
    if node.op in ("loop", "result"):
        return Expr(node.op, args, node.value, node.boolean)
    return apply(node.op, *args)


def roots(exprs: Any) -> list[Expr]:
    """The given expressions or numbers as a flat list."""
    if hasattr(exprs, "ndim"):
        return list(expressions(exprs).flat)
    return [item if type(item) is Expr else as_expr(item) for item in exprs]


def walk(exprs: Iterable[Expr]) -> list[Expr]:
    """Every node once, each after its operands."""
    return _core.walk(exprs)


def symbols(exprs: Any) -> set[Key]:
    """The keys of the symbols that the expressions depend on."""
    return {node.value for node in walk(roots(exprs)) if node.op == "symbol"}


def substitute(exprs: Any, replacements: Mapping[Key, Any]) -> list[Expr]:
    """Replace symbols, all at once, and fold what becomes constant."""
    outputs = roots(exprs)
    new: dict[int, Expr] = {}
    for node in walk(outputs):
        if node.op == "symbol":
            new[id(node)] = as_expr(replacements.get(node.value, node))
        else:
            new[id(node)] = rebuilt(node, tuple([new[id(arg)] for arg in node.args]))
    return [new[id(node)] for node in outputs]


def reached_faults(exprs: Any) -> list[tuple[Expr, str]]:
    """Each fault in the expressions: the condition under which it is read, and its message."""
    outputs = roots(exprs)
    faulty: dict[int, Expr] = {}
    for node in walk(outputs):
        # A loop is given faults for the variables that its first turn will set.
        if node.op == "fault" or (node.op != "loop" and any(id(a) in faulty for a in node.args)):
            faulty[id(node)] = node
    reach = {id(node): ONE for node in outputs}
    for node in reversed(faulty.values()):
        for position, arg in enumerate(node.args):
            if id(arg) in faulty and id(node) in reach:
                where = reach[id(node)]
                if node.op == "select" and position:
                    where = where * apply("ne" if position == 1 else "eq", node.args[0], ZERO)
                reach[id(arg)] = apply("max", reach[id(arg)], where) if id(arg) in reach else where
    return [(reach[i], n.value) for i, n in faulty.items() if n.op == "fault" and i in reach]


def is_affine(exprs: Any, keys: Iterable[Key]) -> bool:
    """Whether every expression is, by its form, a + b1 s1 + b2 s2 + ... in the given symbols.

    The coefficients may depend on other symbols. True is always right; False may miss an
    expression whose other terms cancel.
    """
    unknowns = set(keys)
    dependent: set[int] = set()
    for node in walk(roots(exprs)):
        uses = [id(arg) in dependent for arg in node.args]
        if any(uses):
            if not (
                node.op in ("add", "sub", "neg")
                or (node.op == "mul" and not all(uses))
                or (node.op == "div" and not uses[1])
                or (node.op == "select" and not uses[0])
            ):
                return False
        elif node.op != "symbol" or node.value not in unknowns:
            continue
        dependent.add(id(node))
    return True


@dataclass
class Listing:
    """A graph as numbered instructions, without repeats.

    An instruction has three operands, 0 where unused. They are earlier instructions, except
    that a leaf's first is its place in `constants` or `keys`, and a table operation's last is
    its place in `tables`. A fault's message is kept as a key.

    A loop is "loop" (limit); an "input" (start) for each variable; the body; a "next" (value,
    input) for each that changes; "end" (last input); and then its "result"s (end, input).
    """

    operations: list[str] = field(default_factory=list)
    operands: list[tuple[int, ...]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)
    tables: list[Floats] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)


def flatten(exprs: Any) -> Listing:
    """Number the nodes, merging common subexpressions and equal tables."""
    writer = _Writer()
    writer.listing.outputs = writer.write(roots(exprs))
    return writer.listing


class _Writer:
    def __init__(self) -> None:
        self.listing = Listing()
        self._places: dict[int, int] = {}
        self._checksums: dict[int, list[int]] = {}

    def write(self, outputs: list[Expr], inputs: Sequence[int] = ()) -> list[int]:
        """The outputs' numbers. `inputs` are those of the variables, in a loop's body."""
        listing, order = self.listing, walk(outputs)
        numbers: dict[int, int] = {}
        merged: dict[tuple[str, Any], int] = {
            ("symbol", ("input", j)): number for j, number in enumerate(inputs)
        }
        wanted = wanted_results(order)
        loops: dict[tuple[Any, ...], dict[int, int]] = {}
        results: dict[int, dict[int, int]] = {}
        for node in order:
            op = node.op
            if op == "loop":
                starts, needed = [numbers[id(arg)] for arg in node.args], sorted(wanted[id(node)])
                key = (node.value, *starts, *needed)
                results[id(node)] = loops[key] = loops.get(key) or self._loop(node, starts, needed)
                continue
            if op == "result":
                numbers[id(node)] = results[id(node.args[0])][node.value]
                continue
            operands = (*[numbers[id(arg)] for arg in node.args], 0, 0, 0)[:3]
            if op in TABLE_ARITY:
                operands = (*operands[:2], self._place_of(node.value))
            # The hexadecimal form tells 0 from -0, and makes NaN equal to itself.
            identity = operands if node.args else node.value.hex() if op == "const" else node.value
            count = len(listing.operations)
            number = numbers[id(node)] = merged.setdefault((op, identity), count)
            if number == count:
                if not node.args:
                    leaves: list[Any] = listing.constants if op == "const" else listing.keys
                    operands = (len(leaves), 0, 0)
                    leaves.append((node.value, 0) if op == "fault" else node.value)
                listing.operations.append(op)
                listing.operands.append(operands)
        return [numbers[id(node)] for node in outputs]

    def _loop(self, loop: Expr, starts: list[int], wanted: list[int]) -> dict[int, int]:
        body: Body = loop.value
        self._add("loop", body.limit)
        inputs = [self._add("input", start) for start in starts]
        live = body.feeding([0, *wanted], walk)
        for j, value in zip(live, self.write([body.updates[j] for j in live], inputs), strict=True):
            self._add("next", value, inputs[j])
        end = self._add("end", inputs[-1])
        return {j: self._add("result", end, inputs[j]) for j in wanted}

    def _add(self, op: str, first: int, second: int = 0) -> int:
        self.listing.operations.append(op)
        self.listing.operands.append((first, second, 0))
        return len(self.listing.operations) - 1

    def _place_of(self, table: Floats) -> int:
        tables = self.listing.tables
        if id(table) not in self._places:
            alike = self._checksums.setdefault(zlib.crc32(table.data), [])
            bits = table.view(np.uint64)
            same = [i for i in alike if np.array_equal(tables[i].view(np.uint64), bits)]
            if not same:
                alike.append(len(tables))
                tables.append(table)
            self._places[id(table)] = same[0] if same else alike[-1]
        return self._places[id(table)]
