"""Derivatives at guards, such as `np.where(angle < 1e-12, 0, v / angle * np.sin(angle / 2))`.

A guard's branch has the right value but not the right slope, and a filter that starts at rest
sits exactly on it. There the slope is taken from the general branch, a little way off.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from motes.trace.expr import ONE, ZERO, Expr, Key, symbol
from motes.trace.graph import substitute
from motes.trace.scalars import select, total

Gradient = dict[Key, Expr]

_WIDEST = 1e-3
#: Where a formula that divides by its square still keeps six digits.
_NUDGE = 1e-5


def _is_size(a: Expr) -> bool:
    while a.op == "add" and _is_square(a.args[1]):
        a = a.args[0]
    return a.op in ("abs", "sqrt", "hypot") or _is_square(a)


def _is_square(a: Expr) -> bool:
    return a.op == "mul" and a.args[0] is a.args[1]


def _pinned(condition: Expr, outcome: bool, depth: int = 6) -> list[Expr]:
    """The quantities that this outcome confines to a point, or nearly so."""
    if len(condition.args) != 2 or depth == 0:
        return []
    op, (a, b) = condition.op, condition.args
    if op in ("mul", "max"):
        parts = [_pinned(part, outcome, depth - 1) for part in (a, b)]
        return parts[0] + parts[1] if (op == "mul") == outcome or all(parts) else []
    if op == "eq" and a.boolean and b.constant == 0:
        return _pinned(a, not outcome, depth - 1)
    if op in ("eq", "ne"):
        is_point = (op == "eq") == outcome and a is not b and math.isfinite(b.constant or 0)
        return [a, b] if is_point else []
    size, width = (a, b.constant) if outcome else (b, a.constant)
    is_narrow = op in ("lt", "le") and width is not None and 0 <= width <= _WIDEST
    return [size] if is_narrow and _is_size(size) else []


class Guards:
    """Fills in the slopes that the guards of one graph lack.

    Args:
        keys: the symbols to differentiate by.
        smooth: gives the nodes that expressions vary smoothly with.
        differentiate: gives gradients, with no regard for guards.
    """

    def __init__(
        self,
        keys: list[Key],
        smooth: Callable[[list[Expr]], list[Expr]],
        differentiate: Callable[[list[Expr]], list[Gradient]],
    ) -> None:
        # Unequal steps also leave a guard on the difference of two states.
        self._steps = {key: _NUDGE * (1 + i * 0.618034 % 1) for i, key in enumerate(keys)}
        self._smooth, self._differentiate = smooth, differentiate
        self._found: dict[int, tuple[int, set[Key], Expr, Gradient]] = {}

    def find(self, nodes: list[Expr]) -> None:
        """Look for guards among the nodes. They share one nudged copy of the graph."""
        guards = []
        for node in nodes:
            for side in (1, 2) if node.op == "select" else ():
                # The tracer's own choices use ONE for a divisor whose value does not matter.
                if node.args[side] is ONE or not (pinned := _pinned(node.args[0], side == 1)):
                    continue
                own, general = node.args[side], node.args[3 - side]
                if keys := (self._keys(pinned) & self._keys([general])) - self._keys([own]):
                    guards.append((node, side, keys))
        pairs = [node.args[i] for node, side, _ in guards for i in (side, 3 - side)]
        nudged = substitute(pairs, {k: symbol(*k) + h for k, h in self._steps.items() if guards})
        owns, generals = nudged[::2], nudged[1::2]
        for (node, side, keys), own, general, gradient in zip(
            guards, owns, generals, self._differentiate(generals), strict=True
        ):
            self._found[id(node)] = side, keys, general - own, gradient

    def fill(self, node: Expr, inner: list[Gradient]) -> list[Gradient]:
        """The gradients of a node's operands, with the slopes that a guard's branch lacks."""
        if id(node) not in self._found:
            return inner
        side, keys, gap, gradient = self._found[id(node)]
        slopes = {key: slope for key, slope in gradient.items() if key in keys}
        rises = [slope * self._steps[key] for key, slope in slopes.items()]
        # Unless the slopes account for the gap between the branches, it is a jump and no guard.
        joins = abs(gap - total(rises)) < 0.1 * total(map(abs, rises))
        filled = list(inner)
        filled[side] = inner[side] | {key: select(joins, d, ZERO) for key, d in slopes.items()}
        return filled

    def _keys(self, exprs: list[Expr]) -> set[Key]:
        nodes = self._smooth(exprs)
        return {node.value for node in nodes if node.op == "symbol"} & self._steps.keys()
