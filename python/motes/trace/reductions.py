"""Sums, extremes and other functions that run along an axis."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from motes.trace.array import Exprs, adopt, each, expressions, pack, traced_array
from motes.trace.expr import ZERO, Expr, apply, as_expr, const, typed
from motes.trace.protocols import Method
from motes.trace.scalars import RULES, is_nan, select, total, truth


def along(rule: Callable[[list[Expr]], Expr], a: Any, axis: Any, keepdims: bool = False) -> Any:
    """Reduce the given axes, or all, with a rule on a list of expressions."""
    values = expressions(a)
    axes = tuple(range(values.ndim)) if axis is None else normalize_axis_tuple(axis, values.ndim)
    kept = [i for i in range(values.ndim) if i not in axes]
    shape = tuple(values.shape[i] for i in kept)
    length = math.prod(values.shape[i] for i in axes)
    rows = values.transpose(*kept, *axes).reshape(math.prod(shape), length)
    result = pack(map(rule, rows.tolist()), shape)
    result = np.expand_dims(result, axes) if keepdims else result
    return adopt(result) if result.ndim else result.item()


def _by_row(rule: Callable[[list[Expr]], Any], a: Any, axis: int | None) -> Exprs:
    """Replace each row along an axis by another of the same length."""
    values = expressions(a)
    values, axis = (values.ravel(), 0) if axis is None else (values, axis)
    moved = np.moveaxis(values, axis, -1)
    rows = moved.reshape(math.prod(moved.shape[:-1]), moved.shape[-1]).tolist()
    return np.moveaxis(pack([item for row in rows for item in rule(row)], moved.shape), -1, axis)


def _operands(ufunc: np.ufunc, row: list[Expr]) -> list[Expr]:
    if ufunc in (np.add, np.multiply):
        return [typed(item, False) for item in row]
    return list(map(truth, row)) if ufunc.__name__.startswith("logical") else row


def reduce_ufunc(
    ufunc: np.ufunc, array: Any, axis: Any = 0, *, keepdims: bool = False, initial: Any = None
) -> Any:
    def rule(row: list[Expr]) -> Expr:
        row = _operands(ufunc, row if initial is None else [as_expr(initial), *row])
        if ufunc is np.add:
            return total(row)
        if not row and ufunc.identity is None:
            raise ValueError(f"cannot take the {ufunc.__name__} of an empty array")
        return reduce(RULES[ufunc.__name__], row) if row else const(ufunc.identity)

    return along(rule, array, axis, keepdims)


def accumulate_ufunc(ufunc: np.ufunc, array: Any, axis: int | None = 0) -> Exprs:
    return _by_row(
        lambda row: accumulate(_operands(ufunc, row), RULES[ufunc.__name__]), array, axis
    )


def _reduction(ufunc: np.ufunc) -> Method:
    def rule(
        a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True
    ) -> Any:
        if where is not True:
            a = each(select, where, a, initial if ufunc.identity is None else ufunc.identity)
        return reduce_ufunc(ufunc, a, axis, keepdims=keepdims, initial=initial)

    return rule


def _row_mean(row: list[Expr]) -> Expr:
    return apply("div", total(row), len(row))


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return along(_row_mean, a, axis, keepdims)


def _variance(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    def rule(row: list[Expr]) -> Expr:
        mean = _row_mean(row)
        return apply("div", total((item - mean) ** 2 for item in row), max(len(row) - ddof, 0))

    return along(rule, a, axis, keepdims)


def _deviation(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_variance(a, axis, ddof=ddof, keepdims=keepdims))


def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    values, weights = traced_array(a), traced_array(weights)
    if weights.shape != values.shape:
        if axis is None or weights.shape != (values.shape[axis],):
            raise ValueError(f"weights of shape {weights.shape} do not fit {values.shape}")
        weights = weights.reshape((-1,) + (1,) * (values.ndim - 1 - axis % values.ndim))
    values = values.astype(float)
    return (values * weights).sum(axis) / (np.ones(values.shape) * weights).sum(axis)


def _position_of(sign: int, a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    """The first extreme, or the first NaN, as numpy finds it."""

    def rule(row: list[Expr]) -> Expr:
        if not row:
            raise ValueError("an empty array has no extreme")
        best, position = row[0], ZERO
        for index, item in enumerate(row[1:], 1):
            better = ~(item <= best if sign > 0 else item >= best) & ~is_nan(best)
            best, position = select(better, item, best), select(better, index, position)
        return position

    return along(rule, a, axis, keepdims)


def _sorted(row: list[Expr]) -> list[Expr]:
    """An insertion network. NaN goes last."""
    row = list(row)
    for end in range(1, len(row)):
        for i in range(end, 0, -1):
            a, b = row[i - 1], row[i]
            swap = (b < a) | is_nan(a)
            row[i - 1], row[i] = select(swap, b, a), select(swap, a, b)
    return row


def _order(row: list[Expr]) -> list[Expr]:
    """The positions that would sort a row, with equal entries in their order."""

    def precedes(i: int, j: int) -> Any:
        before = (row[i] <= row[j] if i < j else row[i] < row[j]) & ~is_nan(row[j])
        return before | (is_nan(row[j]) & (~is_nan(row[i]) | (i < j)))

    places = range(len(row))
    ranks = [total(precedes(i, j) for i in places if i != j) for j in places]
    return [total(select(rank == i, j, ZERO) for j, rank in enumerate(ranks)) for i in places]


def _median(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    def rule(row: list[Expr]) -> Expr:
        row = _sorted(row)
        middle = row[(len(row) - 1) // 2 : len(row) // 2 + 1]
        return select(is_nan(row[-1]), row[-1], _row_mean(middle))

    return along(rule, a, axis, keepdims)


def _difference(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    values = expressions(a)
    edge = list(values.shape)
    edge[axis] = 1
    parts = [expressions(part) for part in (prepend, values, append) if part is not None]
    parts = [part if part.ndim else np.broadcast_to(part, edge) for part in parts]
    result: Any = adopt(np.moveaxis(np.concatenate(parts, axis) if n else values, axis, 0))
    for _ in range(n):
        result = result[1:] != result[:-1] if result.dtype == bool else result[1:] - result[:-1]
    return np.moveaxis(result, 0, axis)


def _without_nan(a: Any) -> Exprs:
    return each(lambda item: select(is_nan(item), ZERO, item), a)


_sum, _max, _min = map(_reduction, (np.add, np.maximum, np.minimum))

FUNCTIONS: dict[Any, Method] = {
    np.sum: _sum,
    np.prod: _reduction(np.multiply),
    **dict.fromkeys((np.max, np.amax), _max),
    **dict.fromkeys((np.min, np.amin), _min),
    np.nanmax: _reduction(np.fmax),
    np.nanmin: _reduction(np.fmin),
    np.nansum: lambda a, axis=None: _sum(_without_nan(a), axis),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.ptp: lambda a, axis=None: _max(a, axis) - _min(a, axis),
    np.count_nonzero: lambda a, axis=None: _sum(each(truth, a), axis),
    np.mean: _mean,
    np.average: _average,
    np.var: _variance,
    np.std: _deviation,
    np.median: _median,
    np.argmax: partial(_position_of, 1),
    np.argmin: partial(_position_of, -1),
    np.cumsum: lambda a, axis=None: accumulate_ufunc(np.add, a, axis),
    np.cumprod: lambda a, axis=None: accumulate_ufunc(np.multiply, a, axis),
    np.sort: lambda a, axis=-1: _by_row(_sorted, a, axis),
    np.argsort: lambda a, axis=-1, kind=None: _by_row(_order, a, axis),
    np.diff: _difference,
}
