"""Graphs as plain data, for checkpoints. Reading one runs no code from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from motes.trace.expr import Expr, const, symbol, typed
from motes.trace.graph import flatten
from motes.trace.operations import ARITY, COMPARISONS, TABLE_ARITY, Floats

_FIELDS = ("operations", "operands", "constants", "symbols", "tables", "outputs")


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
    tables = list(map(_table, _list(record["tables"], "tables")))
    searchable = [t.ndim == 1 and bool((t[1:] >= t[:-1]).all() and t[0] == t[0]) for t in tables]

    nodes: list[Expr] = []
    for op, numbers in zip(operations, operands.tolist(), strict=True):
        where = f"instruction {len(nodes)}"
        known = isinstance(op, str) and (op in leaves or op in ARITY or op in TABLE_ARITY)
        _require(known, f"{where} has the unknown operation {op!r}")
        table = None
        if op in TABLE_ARITY:
            place = numbers.pop()
            table = _item(tables, place, where)
            _require(table.ndim == TABLE_ARITY[op], f"{where} has a table of shape {table.shape}")
            _require(op != "search" or searchable[place], f"{where} searches an unsorted table")
        arity = ARITY.get(op) or TABLE_ARITY.get(op, 1)
        _require(not any(numbers[arity:]), f"{where} has too many operands")
        if op in leaves:
            nodes.append(_item(leaves[op], numbers[0], where))
        else:
            args = tuple([_item(nodes, number, where) for number in numbers[:arity]])
            nodes.append(Expr(op, args, table, op in COMPARISONS))
    outputs = _array(record["outputs"], "outputs", "iu", (1,))
    return [_item(nodes, number, "an output") for number in outputs.tolist()]


def unpickle(record: Mapping[str, Any], boolean: bool) -> Expr:
    return typed(from_record(record)[0], boolean)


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
