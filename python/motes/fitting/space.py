"""A model's parameters as one vector that an optimiser may move without ever leaving the bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arguments import Floats, real_array
from ..distributions.algebra import ZERO, select
from ..trace import Expr, apply, compile_program, symbol

#: A bounded parameter's coordinate stays within this of its start: a factor of about 1e43.
_REACH = 100.0


class Space:
    """A parameter with one bound moves as the logarithm of its distance from it, one with two
    bounds as its logit, and one with none as itself. So a change of units only shifts or stretches
    the coordinates.

    Attributes:
        labels, low, high, bounded: one entry for each free number.
        start: the coordinates of the starting values.
    """

    def __init__(self, start: Any, bounds: Any = None, fixed: Any = None) -> None:
        start = _named("start", start)
        bounds = {} if bounds is None else _named("bounds", bounds)
        self.fixed = {} if fixed is None else _named("fixed", fixed)
        self._order = [*start, *self.fixed]
        if both := [name for name in start if name in self.fixed]:
            raise ValueError(f"{both[0]!r} is in both start and fixed; it can be only one of them")
        if unknown := [name for name in bounds if name not in start]:
            raise ValueError(f"bounds names {unknown[0]!r}, but start has only {list(start)}")
        self._shapes: dict[str, tuple[int, ...]] = {}
        self.labels: list[str] = []
        triples = []
        for name, given in start.items():
            value, low, high = _read(name, given, bounds.get(name))
            if (low == high).all():
                self.fixed[name] = given
                continue
            if (low == high).any():
                raise ValueError(f"bounds[{name!r}] fixes a part; give that its own name")
            self._shapes[name] = value.shape
            self.labels += [name + (str(list(at)) if at else "") for at in np.ndindex(value.shape)]
            triples += list(zip(value.flat, low.flat, high.flat, strict=True))
        self.first, self.low, self.high = np.array(triples, float).reshape(-1, 3).T
        self.bounded = np.isfinite(self.low) | np.isfinite(self.high)
        self.start = self.coordinates(self.first)
        self._ends = list(
            zip(self.low.tolist(), self.high.tolist(), self.start.tolist(), strict=True)
        )

    def __len__(self) -> int:
        return len(self.labels)

    def coordinates(self, values: Floats) -> Floats:
        """A value on its bound is moved a little inside."""
        return np.array(list(map(_coordinate, values, self.low, self.high)), float)

    def values(self, point: Floats) -> Floats:
        return np.array(
            [_value(z, *ends) for z, ends in zip(point.tolist(), self._ends, strict=True)]
        )

    def formulas(self, point: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        """`values` as expressions, and the logarithms of the `slopes`."""
        pairs = [
            _formula(z, low, high) for z, (low, high, _) in zip(point, self._ends, strict=True)
        ]
        return [value for value, _ in pairs], [slope for _, slope in pairs]

    def values_of_many(self, points: Floats) -> Floats:
        """As `values`, on the last axis."""
        keys = [("z", index) for index in range(len(self))]
        program = compile_program(self.formulas([symbol(*key) for key in keys])[0], keys, [])
        columns = np.ascontiguousarray(points.reshape(-1, len(self)).T)
        return program.evaluate(columns, np.empty(0)).T.reshape(points.shape)

    def pulled_back(self, values: Floats, gradient: Floats) -> Floats:
        """A gradient by the coordinates, from one by the values."""
        ends = zip(values.tolist(), self._ends, strict=True)
        return gradient * [_slope(value, low, high) for value, (low, high, _) in ends]

    def within_reach(self, point: Floats) -> Any:
        """Whether each value still moves with its coordinate."""
        return ~self.bounded | (np.abs(point - self.start) < _REACH)

    def slopes(self, point: Floats) -> Floats:
        """How fast each value moves with its coordinate, without the sign."""
        return np.abs(self.pulled_back(self.values(point), np.ones(len(self))))

    def by_name(self, values: Floats) -> dict[str, Any]:
        """Of the free parameters, each in the shape of its start. They are on the last axis."""
        named, used = {}, 0
        for name, shape in self._shapes.items():
            part = values[..., used : (used := used + math.prod(shape))]
            part = part.reshape(values.shape[:-1] + shape)
            named[name] = part.copy() if part.ndim else float(part)
        return named

    def params(self, values: Floats) -> dict[str, Any]:
        """All parameters, the fixed ones being the very objects that were given."""
        named = self.by_name(values) | self.fixed
        return {name: named[name] for name in self._order}


def _named(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{argument} must be a dict with parameter names as keys, not {given!r}")
    return dict(given)


def _read(name: str, given: Any, pair: Any) -> tuple[Floats, Floats, Floats]:
    value = real_array(f"start[{name!r}]", given)
    if not value.size or not np.isfinite(value).all():
        raise ValueError(f"start[{name!r}] must be finite numbers, not {given!r}")
    try:
        low, high = (
            np.broadcast_to(real_array("a bound", absent if end is None else end), value.shape)
            for end, absent in zip(
                (None, None) if pair is None else pair, (-np.inf, np.inf), strict=True
            )
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{name!r}] must be (low, high), with None for no bound, not {pair!r}"
        ) from None
    if not (low <= high).all():
        raise ValueError(f"bounds[{name!r}] is {pair!r}; low must not be above high")
    if ((value < low) | (value > high)).any():
        raise ValueError(f"start[{name!r}] is {given!r}, which is outside its bounds {pair!r}")
    return value, low, high


def _coordinate(value: float, low: float, high: float) -> float:
    above, below = value - low, high - value
    if math.isfinite(low) and math.isfinite(high):
        inside = 1e-3 * (high - low)
        return math.log(above or inside) - math.log(below or inside)
    if math.isfinite(low) or math.isfinite(high):
        return math.log(min(above, below) or 1e-3 * (abs(value) or 1.0))
    return value


def _value(z: float, low: float, high: float, start: float) -> float:
    if low == -math.inf and high == math.inf:
        return z
    z = min(max(z, start - _REACH), start + _REACH, 700.0)
    if high == math.inf:
        return low + math.exp(z)
    if low == -math.inf:
        return high - math.exp(z)
    # From the nearer end, where the digits are.
    odds = math.exp(-abs(z))
    gap = (high - low) * odds / (1 + odds)
    return low + gap if z < 0 else high - gap


def _slope(value: float, low: float, high: float) -> float:
    if high == math.inf:
        return 1.0 if low == -math.inf else value - low
    return value - high if low == -math.inf else (value - low) * (high - value) / (high - low)


def _formula(z: Expr, low: float, high: float) -> tuple[Expr, Expr]:
    if low == -math.inf and high == math.inf:
        return z, ZERO
    if math.isinf(high - low):
        return low + apply("exp", z) if high == math.inf else high - apply("exp", z), z
    odds = apply("exp", -abs(z))
    gap = (high - low) * odds / (1 + odds)
    slope = math.log(high - low) - abs(z) - 2 * apply("log1p", odds)
    return select(z < 0, low + gap, high - gap), slope
