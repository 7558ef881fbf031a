"""Piecewise polynomials of any number of variables, read from tables.

Along each axis, a search finds the first coefficient that counts, and a few basis functions
weigh it and its neighbours. So the cost does not grow with the table.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from motes.trace.array import constants, expressions, is_traced, pack, plain, traced_array
from motes.trace.derivatives import jacobian
from motes.trace.expr import NAN, ONE, ZERO, Expr, apply, snapshot, symbol, table_node
from motes.trace.graph import substitute
from motes.trace.paths import any_of, require
from motes.trace.scalars import is_nan, logical_not, select, total

_PLACE = ("abscissa", 0)


def unpacked(entries: Any) -> Any:
    """A traced array, or a traced number if it has no axes."""
    values = traced_array(entries)
    return values if values.ndim else values.item()


class Table:
    """Numbers to read by a flat, traced index. Those that are traced too cost a choice each."""

    def __init__(self, values: Any) -> None:
        self._cells = expressions(values).ravel() if is_traced(values) else None
        if self._cells is None:
            self._numbers = snapshot(np.asarray(plain(values)), flat=True)

    def __getitem__(self, index: Expr) -> Expr:
        if self._cells is None:
            return table_node("lookup", self._numbers, (index,))
        result = NAN
        for position, cell in enumerate(self._cells):
            result = select(index >= position, cell, result)
        return result


@dataclass(frozen=True)
class Axis:
    """One variable of a spline.

    Attributes:
        knots: those of B-splines; or with `powers`, where each piece starts and the last ends.
        outside: beyond the ends, "extend" the piece, "hold" its end, "wrap", "fill" or "raise".
        powers: whether each piece has its own coefficients, of the powers from the highest down.
        side: the piece that an inner knot belongs to.
    """

    knots: Any
    degree: int
    outside: str = "extend"
    powers: bool = False
    side: Any = "right"

    @property
    def _margin(self) -> int:
        return 0 if self.powers else self.degree

    @cached_property
    def _breaks(self) -> Any:
        return self.knots[self._margin : len(self.knots) - self._margin]

    @cached_property
    def ends(self) -> list[Expr]:
        return list(expressions([self._breaks[0], self._breaks[-1]]))

    def beyond(self, x: Expr) -> tuple[Expr, Expr]:
        low, high = sorted(self.ends, key=lambda end: end.value) if self._falls else self.ends
        return x < low, x > high

    @property
    def _falls(self) -> bool:
        return not is_traced(self.knots) and bool(self.knots[0] > self.knots[-1])

    def basis(self, x: Expr, order: int) -> tuple[Expr, list[Expr]]:
        """The first coefficient's index, and the weights from there on, or their derivatives."""
        (low, high), (below, above) = self.ends, self.beyond(x)
        if self.outside == "hold":
            # An end itself keeps the slope of its piece.
            x = select(below, low, select(above, high, x))
        elif self.outside == "wrap":
            x = low + (x - low) % (high - low)
        piece, weights = self._piece(x), [ONE]
        knots, place = Table(self.knots), symbol(*_PLACE)
        for degree in range(1, self.degree + 1):
            if self.powers:
                weights.insert(0, weights[0] * (place - knots[piece]))
                continue
            # The recurrence of Cox and de Boor.
            raised = [ZERO]
            for j, weight in enumerate(weights):
                left, right = (knots[piece + (self.degree + 1 + j - d)] for d in (degree, 0))
                share = weight * ((place - left) / (right - left))
                raised[-1:] = total([raised[-1], weight - share]), share
            weights = raised
        for _ in range(order):
            weights = list(jacobian(weights, [_PLACE])[:, 0])
        return piece * (self.degree + 1 if self.powers else 1), substitute(weights, {_PLACE: x})

    def _piece(self, x: Expr) -> Expr:
        breaks, x = (-self._breaks, -x) if self._falls else (self._breaks, x)
        if is_traced(breaks):
            op = "le" if self.side == "right" else "lt"
            return total(apply(op, edge, x) for edge in expressions(breaks)[1:-1])
        piece: Expr = expressions(np.searchsorted(breaks[1:-1], cast(Any, x), self.side)).item()
        # Repeated knots at an end make pieces of no length.
        if self.degree and not self.powers and (wide := np.flatnonzero(np.diff(breaks))).size:
            piece = apply("max", piece, int(wide[0])) if wide[0] else piece
            piece = apply("min", piece, int(wide[-1])) if wide[-1] < len(breaks) - 2 else piece
        return piece


@dataclass(frozen=True)
class Spline:
    """A function of as many variables as it has axes.

    Attributes:
        coefficients: an axis for each variable, and then the shape of one value.
        fill: the values below and above an axis that says "fill".
        position: where the points' axes go among those of a value.
    """

    axes: Sequence[Axis]
    coefficients: Any
    fill: tuple[Any, Any] = (math.nan, math.nan)
    position: int = 0

    def with_outside(self, outside: str, fill: Any = math.nan) -> Spline:
        axes = [replace(axis, outside=outside) for axis in self.axes]
        return replace(self, axes=axes, fill=fill if isinstance(fill, tuple) else (fill, fill))

    def __call__(self, points: Sequence[Any], orders: Sequence[int] | None = None) -> Any:
        """The values, or these derivatives, at an array of each variable. They broadcast."""
        orders = [0] * len(self.axes) if orders is None else [int(plain(n)) for n in orders]
        if min(orders) < 0:
            raise ValueError("the order of a derivative cannot be negative")
        arrays = np.broadcast_arrays(*map(expressions, points))
        shape, table = np.shape(self.coefficients)[len(self.axes) :], Table(self.coefficients)
        places = zip(*(array.flat for array in arrays), strict=True)
        entries = [entry for place in places for entry in self._at(place, orders, table, shape)]
        values, n = pack(entries, arrays[0].shape + shape), arrays[0].ndim
        return traced_array(np.moveaxis(values, range(n), range(self.position, self.position + n)))

    def _at(
        self, place: Sequence[Expr], orders: list[int], table: Table, shape: tuple[int, ...]
    ) -> list[Expr]:
        sizes = np.shape(self.coefficients)
        strides = [math.prod(sizes[i + 1 :]) for i in range(len(self.axes))]
        bases = [axis.basis(x, n) for axis, x, n in zip(self.axes, place, orders, strict=True)]
        first = total(index * stride for (index, _), stride in zip(bases, strides, strict=True))

        def summed(depth: int, offset: int) -> Expr:
            if depth == len(bases):
                return table[first + offset if offset else first]
            weights = enumerate(bases[depth][1])
            return total(w * summed(depth + 1, offset + j * strides[depth]) for j, w in weights)

        values = [summed(0, entry) for entry in range(math.prod(shape))]
        for axis, x in zip(self.axes, place, strict=True):
            sides = axis.beyond(x)
            if axis.outside == "raise":
                ends = constants(axis.ends)
                span = "" if ends is None else f", {ends[0]:g} to {ends[1]:g}"
                require(
                    logical_not(any_of(sides)),
                    f"a value is outside the interpolator's range{span}; let it extrapolate, or "
                    "clip the value",
                )
            for side, fill in zip(sides, self.fill, strict=True) if axis.outside == "fill" else ():
                fills = np.broadcast_to(expressions(fill), shape or (1,)).flat
                values = list(map(select, itertools.repeat(side), fills, values))
            if is_traced(axis.knots) or len(axis.knots) == 2:
                # No search has passed a NaN on.
                values = [select(is_nan(x), x, value) for value in values]
        return values
