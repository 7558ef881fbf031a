"""Walks over expression graphs. None recurses, as a graph may be very deep."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes.trace.array import expressions
from motes.trace.expr import Expr, Key, apply, as_expr, table_node
from motes.trace.operations import TABLE_ARITY, Floats


def roots(exprs: Any) -> list[Expr]:
    """The given expressions or numbers as a flat list."""
    if hasattr(exprs, "ndim"):
        return list(expressions(exprs).flat)
    return [as_expr(item) for item in exprs]


def walk(exprs: Iterable[Expr]) -> list[Expr]:
    """Every node once, each after its operands."""
    order: list[Expr] = []
    seen: set[int] = set()
    stack = [(node, False) for node in exprs][::-1]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend([(arg, False) for arg in node.args[::-1]])
    return order


def symbols(exprs: Any) -> set[Key]:
    """The keys of the symbols that the expressions depend on."""
    return {node.value for node in walk(roots(exprs)) if node.op == "symbol"}


def substitute(exprs: Any, replacements: Mapping[Key, Any]) -> list[Expr]:
    """Replace symbols, all at once, and fold what becomes constant."""
    outputs = roots(exprs)
    new: dict[int, Expr] = {}
    for node in walk(outputs):
        args = tuple([new[id(arg)] for arg in node.args])
        if node.op == "symbol":
            result = as_expr(replacements.get(node.value, node))
        elif all(a is b for a, b in zip(args, node.args, strict=True)):
            result = node
        elif node.op in TABLE_ARITY:
            result = table_node(node.op, node.value, args)
        else:
            result = apply(node.op, *args)
        new[id(node)] = result
    return [new[id(node)] for node in outputs]


def settle(leaves: Iterable[Expr], values: Iterable[float]) -> None:
    """Turn symbols into constants in place, wherever they have been kept."""
    for leaf, value in zip(leaves, values, strict=True):
        Expr.__init__(leaf, "const", (), float(value))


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
    its place in `tables`.
    """

    operations: list[str] = field(default_factory=list)
    operands: list[tuple[int, ...]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)
    tables: list[Floats] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)


def flatten(exprs: Any) -> Listing:
    """Number the nodes, merging common subexpressions and equal tables."""
    outputs = roots(exprs)
    listing = Listing()
    numbers: dict[int, int] = {}
    merged: dict[tuple[str, Any], int] = {}
    places: dict[int, int] = {}
    checksums: dict[int, list[int]] = {}

    def place_of(table: Floats) -> int:
        if id(table) not in places:
            alike = checksums.setdefault(zlib.crc32(table.data), [])
            bits = table.view(np.uint64)
            same = [i for i in alike if np.array_equal(listing.tables[i].view(np.uint64), bits)]
            if not same:
                alike.append(len(listing.tables))
                listing.tables.append(table)
            places[id(table)] = same[0] if same else alike[-1]
        return places[id(table)]

    for node in walk(outputs):
        op = node.op
        operands = (*[numbers[id(arg)] for arg in node.args], 0, 0, 0)[:3]
        if op in TABLE_ARITY:
            operands = (*operands[:2], place_of(node.value))
        # The hexadecimal form tells 0 from -0, and makes NaN equal to itself.
        identity = node.value.hex() if op == "const" else node.value if op == "symbol" else operands
        number = numbers[id(node)] = merged.setdefault((op, identity), len(merged))
        if number == len(listing.operations):
            if not node.args:
                leaves: list[Any] = listing.constants if op == "const" else listing.keys
                operands = (len(leaves), 0, 0)
                leaves.append(node.value)
            listing.operations.append(op)
            listing.operands.append(operands)
    listing.outputs = [numbers[id(node)] for node in outputs]
    return listing
