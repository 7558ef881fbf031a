"""Choices, tables and polynomials: numpy functions that work on each element."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from motes.trace.array import Exprs, TracedArray, each, expressions, is_traced, plain, traced_array
from motes.trace.expr import NAN, ZERO, Expr, apply, const, snapshot, table_node
from motes.trace.operations import Floats
from motes.trace.protocols import Method, Traced
from motes.trace.scalars import RULES, is_nan, logical_or, product, select, total, truth
from motes.trace.selection import Selection


def _non_zero(a: Any) -> tuple[Any, ...]:
    mask = each(truth, a)
    along = np.indices(mask.shape).reshape(mask.ndim, -1)
    return tuple(Selection(mask.ravel(), TracedArray(positions)) for positions in along)


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    values = traced_array(x)
    if isinstance(condlist, Traced) and expressions(condlist).ndim <= values.ndim:
        condlist = [condlist]
    if len(funclist) - len(condlist) not in (0, 1):
        raise ValueError(f"{len(condlist)} conditions need as many functions, or one more")
    pieces = [f(values.flatten(), *args, **kwargs) if callable(f) else f for f in funclist]
    pieces = [np.reshape(p, values.shape) if np.ndim(p) else p for p in pieces]
    # The last condition that holds is the one that counts.
    return _select(list(condlist)[::-1], pieces[: len(condlist)][::-1], (*pieces, 0)[len(condlist)])


def _where(condition: Any, x: Any = None, y: Any = None) -> Any:
    if x is None or y is None:
        return _non_zero(condition)
    return each(select, condition, x, y)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = each(select, condition, choice, result)
    return result


def _choose(a: Any, choices: Any) -> Any:
    index = traced_array(a)
    return _select([index == i for i in range(len(choices))], choices, NAN)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    result = expressions(a).copy()
    for name, limit in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        if limit is not None:
            result = each(RULES[name], result, limit)
    return result


def _round(a: Any, decimals: int = 0) -> Exprs:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return each(lambda item: apply("rint", item / scale) * scale, a)
    return each(lambda item: apply("rint", item * scale) / scale, a)


def _sinc(item: Expr) -> Expr:
    angle = item * math.pi
    # The series gives exact derivatives near zero, where a turn rate often starts.
    square = angle * angle
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)))
    return select(abs(angle) < 0.05, series, apply("sin", angle) / angle)


def _polyval(p: Any, x: Any) -> Any:
    result = each(lambda item: ZERO, x)
    for order, coefficient in enumerate(expressions(p)):
        scaled = each(RULES["multiply"], result, x) if order else result
        result = each(lambda a, b: total((a, b)), scaled, coefficient)
    return result


def _sorted_table(values: Any, name: str) -> Floats:
    table = snapshot(np.asarray(plain(values)))
    if table.ndim != 1 or np.isnan(table).any() or (table[1:] < table[:-1]).any():
        raise ValueError(f"{name} must be one-dimensional and increasing, without NaN")
    return table


def _count_up_to(table: Floats, item: Expr) -> Expr:
    return table_node("search", table, (item,)) if len(table) else ZERO


def _searchsorted(a: Any, v: Any, side: str = "left") -> Exprs:
    if side not in ("left", "right"):
        raise ValueError(f"side must be 'left' or 'right', got {side!r}")
    if is_traced(a):
        edges, op = expressions(a), "lt" if side == "left" else "le"
        return each(lambda item: total(apply(op, edge, item) for edge in edges), v)
    table = _sorted_table(a, "the array to search")
    if side == "right":
        return each(partial(_count_up_to, table), v)
    mirrored = snapshot(-table[::-1])
    return each(lambda item: len(table) - _count_up_to(mirrored, apply("neg", item)), v)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if len(xp) != len(fp) or len(xp) == 0:
        raise ValueError(f"xp and fp must have one length above 0, got {len(xp)} and {len(fp)}")
    if period is not None:
        period = abs(plain(period))
        points = np.asarray(plain(xp)) % period
        order = np.argsort(points)
        points = np.r_[points[order[-1]] - period, points[order], points[order[0]] + period]
        values = traced_array(fp)[np.r_[order[-1], order, order[0]]]
        return _interp(traced_array(x) % period, points, values)
    last = len(xp) - 1
    read_point, read_value = _reader(xp), _reader(fp)
    first_point, last_point = read_point(ZERO), read_point(const(last))
    last_value = read_value(const(last))
    below = read_value(ZERO) if left is None else left
    above = last_value if right is None else right

    # The last knot belongs to the last piece, and has its slope.
    before = const(max(last - 1, 0))
    last_slope = (last_value - read_value(before)) / (last_point - read_point(before))
    last_slope = select(abs(last_slope) < math.inf, last_slope, ZERO)

    def rule(item: Expr, count: Expr) -> Expr:
        start = apply("max", apply("min", count, last) - 1, ZERO)
        point, value = read_point(start), read_value(start)
        slope = (read_value(start + 1) - value) / (read_point(start + 1) - point)
        end = select(
            item > last_point, above, total((last_value, product((last_slope, item - last_point))))
        )
        inside = select(item >= last_point, end, slope * (item - point) + value)
        return select(item < first_point, below, inside)

    return each(rule, x, _searchsorted(xp, x, "right"))


def _reader(values: Any) -> Method:
    if is_traced(values):
        cells = expressions(values)
        return lambda i: _select([i == j for j in range(len(cells))], cells, NAN).item()
    table = snapshot(np.asarray(plain(values)))
    return lambda i: table_node("lookup", table, (i,))


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    first, last = traced_array(start), traced_array(stop)
    step = (last - first) / max(num - endpoint, 1)
    points = [step * i + first for i in range(num)]
    if endpoint and num > 1:
        points[-1] = np.broadcast_to(last, step.shape)
    return expressions(points)


def _is_close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Exprs:
    def rule(p: Expr, q: Expr) -> Expr:
        near = (abs(apply("sub", p, q)) <= atol + rtol * abs(q)) & (abs(q) < math.inf)
        return logical_or(near, p == q)

    return each(rule, a, b)


def _is_in(element: Any, test_elements: Any) -> Exprs:
    options = expressions(test_elements).ravel()
    return each(lambda item: total(item == option for option in options) > 0, element)


def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Exprs:
    largest = np.finfo(float).max

    def rule(item: Expr) -> Expr:
        high = select(item == math.inf, largest if posinf is None else posinf, item)
        low = select(item == -math.inf, -largest if neginf is None else neginf, high)
        return select(is_nan(item), nan, low)

    return each(rule, x)


FUNCTIONS: dict[Any, Method] = {
    **dict.fromkeys((np.round, np.around), _round),
    np.where: _where,
    np.select: _select,
    np.choose: _choose,
    np.clip: _clip,
    np.fix: lambda x: each(RULES["trunc"], x),
    np.sinc: lambda x: each(_sinc, x),
    np.polyval: _polyval,
    np.searchsorted: _searchsorted,
    np.digitize: lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    np.interp: _interp,
    np.linspace: _linspace,
    np.isclose: _is_close,
    np.allclose: lambda *args, **kwargs: traced_array(_is_close(*args, **kwargs)).all(),
    np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and (traced_array(a) == b).all(),
    np.nonzero: _non_zero,
    np.flatnonzero: lambda a: _non_zero(expressions(a).ravel())[0],
    np.piecewise: _piecewise,
    np.isin: _is_in,
    np.nan_to_num: _nan_to_num,
}
