"""What the tracer must know of a function's results. `motes.model` adds the distributions."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

from motes.trace.array import Exprs, each, expressions, traced_array
from motes.trace.context import refuse
from motes.trace.expr import Expr, const


class Parts(NamedTuple):
    """A result as arrays of expressions.

    Attributes:
        kind: equal for two results whose arrays mean the same.
        rebuild: makes a result of this kind from other arrays, if that can be done.
    """

    kind: Any
    arrays: list[Exprs]
    rebuild: Callable[[list[Exprs]], Any] | None = None


@singledispatch
def parts(result: Any) -> Parts | None:
    """None unless it is a registered kind of result."""
    return None


@singledispatch
def cases(result: Any) -> list[tuple[Expr, Parts]]:
    """What the result is under each of some exclusive conditions. Empty if it holds no numbers."""
    try:
        return [(const(True), parts(result) or Parts("values", [expressions(result)]))]
    except (TypeError, ValueError):
        return []


@singledispatch
def one_of(first: Any, second: Any, condition: Expr) -> Any:
    """A result that is `first` where the condition holds, or None if there is no such thing."""
    return None


@singledispatch
def spoiled(result: Any, marker: Expr) -> Any:
    """The result with `marker` added to it, which is 0, or a fault."""
    if not cases(result):
        raise refuse(
            "it raises or asserts on a condition that depends on traced values",
            "leave out the test, or make it before the call",
        )
    values = each(lambda entry: entry + marker, result)
    return traced_array(values) if values.ndim else values.item()
