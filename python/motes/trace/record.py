"""Graphs as plain data, for checkpoints. Reading one runs no code from it."""

from __future__ import annotations

import copyreg
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from motes.trace.expr import Expr, const, fault, symbol, typed
from motes.trace.graph import MAX_DEPTH, MAX_TURNS, Body, flatten
from motes.trace.operations import ARITY, COMPARISONS, TABLE_ARITY, Floats

_FIELDS = ("operations", "operands", "constants", "symbols", "tables", "outputs")
_LOOP = {"loop": 1, "input": 1, "next": 2, "end": 1, "result": 2}


def to_record(exprs: Any) -> dict[str, Any]:
    """The expressions as a flat dict of arrays, a list of arrays and JSON values."""
    listing = flatten(exprs)
    return {
        "operations": listing.operations,
        "operands": np.array(listing.operands, dtype=np.uint32).reshape(-1, 3),
        "constants": np.array(listing.constants, dtype=np.float64),
        "symbols": [list(key) for key in listing.keys],
        "tables": listing.tables,
        "outputs": np.array(listing.outputs, dtype=np.uint32),
    }


def from_record(record: Mapping[str, Any]) -> list[Expr]:
    """The expressions that `to_record` was given. Raises ValueError if the record is malformed."""
    _require(isinstance(record, Mapping), "it is not a mapping")
    for name in _FIELDS:
        _require(name in record, f"{name!r} is missing")
    operations = _list(record["operations"], "operations")
    operands = _array(record["operands"], "operands", "iu", (2,))
    _require(operands.shape == (len(operations), 3), "there must be 3 operands per operation")
    leaves = {
        "const": list(map(const, _array(record["constants"], "constants", "f", (1,)).tolist())),
        "symbol": list(map(_symbol, _list(record["symbols"], "symbols"))),
    }
    leaves["fault"] = [fault(leaf.value[0]) for leaf in leaves["symbol"]]
    tables = list(map(_table, _list(record["tables"], "tables")))
    searchable = [t.ndim == 1 and bool((t[1:] >= t[:-1]).all() and t[0] == t[0]) for t in tables]

    scopes = [_Scope()]
    for at, (op, numbers) in enumerate(zip(operations, operands.tolist(), strict=True)):
        where, nodes = f"instruction {at}", scopes[-1].nodes
        known = isinstance(op, str) and any(
            op in ops for ops in (leaves, ARITY, TABLE_ARITY, _LOOP)
        )
        _require(known, f"{where} has the unknown operation {op!r}")
        table = None
        if op in TABLE_ARITY:
            place = numbers.pop()
            table = _item(tables, place, where)
            _require(table.ndim == TABLE_ARITY[op], f"{where} has a table of shape {table.shape}")
            _require(op != "search" or searchable[place], f"{where} searches an unsorted table")
        arity = ARITY.get(op) or TABLE_ARITY.get(op) or _LOOP.get(op, 1)
        _require(not any(numbers[arity:]), f"{where} has too many operands")
        if op in _LOOP:
            _read_loop(scopes, at, op, *numbers[:2])
        elif op in leaves:
            _require(op == "const" or len(scopes) == 1, f"{where} is a symbol inside a loop")
            nodes[at] = _item(leaves[op], numbers[0], where)
        else:
            args = tuple([_entry(nodes, number, where) for number in numbers[:arity]])
            nodes[at] = Expr(op, args, table, op in COMPARISONS)
    _require(len(scopes) == 1, "a loop has no end")
    outputs = _array(record["outputs"], "outputs", "iu", (1,))
    return [_entry(scopes[0].nodes, number, "an output") for number in outputs.tolist()]


@dataclass
class _Scope:
    """What has been read of the whole graph, or of a loop's body. Keys are instructions."""

    limit: int = 0
    nodes: dict[int, Expr] = field(default_factory=dict)
    starts: list[Expr] = field(default_factory=list)
    variables: dict[int, int] = field(default_factory=dict)
    updates: dict[int, Expr] = field(default_factory=dict)
    loops: dict[int, tuple[Expr, dict[int, int]]] = field(default_factory=dict)


def _read_loop(scopes: list[_Scope], at: int, op: str, first: int, second: int) -> None:
    where, scope = f"instruction {at}", scopes[-1]
    _require(op in ("loop", "result") or len(scopes) > 1, f"{where} is outside a loop")
    if op == "loop":
        fits = 0 <= first <= MAX_TURNS and len(scopes) <= MAX_DEPTH
        _require(fits, f"{where} is a loop that is too long or too deep")
        scopes.append(_Scope(first))
    elif op == "input":
        scope.variables[at] = len(scope.starts)
        scope.nodes[at] = symbol("input", len(scope.starts))
        scope.starts.append(_entry(scopes[-2].nodes, first, where))
    elif op == "next":
        scope.updates[_entry(scope.variables, second, where)] = _entry(scope.nodes, first, where)
    elif op == "end":
        _entry(scopes.pop().variables, first, where)
        loop = Expr("loop", tuple(scope.starts), Body(scope.updates, scope.limit))
        scopes[-1].loops[at] = loop, scope.variables
    else:
        loop, variables = _entry(scope.loops, first, where)
        scope.nodes[at] = Expr("result", (loop,), _entry(variables, second, where))


def unpickle(record: Mapping[str, Any], boolean: bool) -> Expr:
    return typed(from_record(record)[0], boolean)


# A flat record, as pickle would recurse through the operands.
copyreg.pickle(Expr, lambda node: (unpickle, (to_record([node]), node.boolean)))


def _entry(entries: dict[int, Any], number: int, where: str) -> Any:
    _require(number in entries, f"{where} refers to instruction {number}, which is out of reach")
    return entries[number]


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(f"malformed expression record: {problem}")


def _item(items: list[Any], number: int, where: str) -> Any:
    _require(0 <= number < len(items), f"{where} refers to entry {number} of {len(items)}")
    return items[number]


def _list(value: Any, name: str) -> list[Any]:
    _require(isinstance(value, (list, tuple)), f"{name} must be a list")
    return list(value)


def _array(value: Any, name: str, kinds: str, ndims: tuple[int, ...]) -> Any:
    fits = isinstance(value, np.ndarray) and value.dtype.kind in kinds and value.ndim in ndims
    _require(fits, f"{name} is not an array of the right type and rank")
    return value


def _symbol(key: Any) -> Expr:
    fits = isinstance(key, (list, tuple)) and [type(part) for part in key] == [str, int]
    _require(fits and key[1] >= 0, f"{key!r} is not a symbol's kind and index")
    return symbol(*key)


def _table(value: Any) -> Floats:
    table = np.array(_array(value, "a table", "f", (1, 2)), dtype=np.float64, order="C")
    _require(table.size > 0, "a table is empty")
    table.flags.writeable = False
    return table
