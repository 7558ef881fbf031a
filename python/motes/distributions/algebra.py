"""Building blocks for the distributions' expressions.

Unlike the tracer, which must do what numpy would, these may rearrange a formula for speed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..trace import Expr, apply, as_expr, const, expressions, symbols
from ..trace.expr import typed

#: An object array of `Expr`.
Exprs: TypeAlias = NDArray[Any]

ZERO, ONE, NAN, MINUS_INFINITY = const(0.0), const(1.0), const(math.nan), const(-math.inf)
INFINITY = const(math.inf)
LOG_TWO_PI = math.log(2 * math.pi)

_ROW_KINDS = {"k", "t", "dt", "u", "y", "param"}


def varies(value: Expr) -> bool:
    """Whether it can differ between the particles of one row."""
    return any(kind not in _ROW_KINDS for kind, _ in symbols([value]))


def select(condition: Expr, a: Expr | float, b: Expr | float) -> Expr:
    return apply("select", condition, a, b)


def total(terms: Iterable[Expr]) -> Expr:
    kept = [term for term in terms if term.constant != 0]
    return sum(kept[1:], kept[0]) if kept else ZERO


def product(a: Expr, b: Expr) -> Expr:
    """A product in which a constant zero wins, so that sparse matrices stay sparse."""
    return ZERO if a.constant == 0 or b.constant == 0 else a * b


def inner(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return total(product(a, b) for a, b in zip(left, right, strict=True))


def all_of(conditions: Iterable[Expr]) -> Expr:
    """Of truth values, which are 0 or 1."""
    result = ONE
    for condition in conditions:
        result = apply("mul", result, condition)
    return result


def scaled(value: Expr, factor: float) -> Expr:
    """factor * value, in one multiplication even if `value` has a constant factor of its own."""
    own, rest = _constant_factor(value)
    return rest * (own * factor)


def _constant_factor(value: Expr) -> tuple[float, Expr]:
    if value.op == "mul":
        for factor, rest in (value.args, value.args[::-1]):
            if factor.constant is not None and factor.constant > 0:
                return factor.constant, rest
    return 1.0, value


def log_of(value: Expr) -> Expr:
    if value.op == "exp":
        return value.args[0]
    if value.op == "sqrt":
        return 0.5 * log_of(value.args[0])
    factor, rest = _constant_factor(value)
    return apply("log", value) if rest is value else log_of(rest) + math.log(factor)


def inverse_square(value: Expr) -> Expr:
    if value.op == "exp":
        return apply("exp", scaled(value.args[0], -2.0))
    if value.op == "sqrt":
        return 1.0 / value.args[0]
    factor, rest = _constant_factor(value)
    return (
        1.0 / (value * value)
        if rest is value
        else inverse_square(rest) * inverse_square(const(factor))
    )


def cannot_be_negative(value: Expr) -> bool:
    if value.constant is not None:
        return value.constant >= 0
    if value.op == "mul" and any(factor.constant is not None for factor in value.args):
        return all(cannot_be_negative(factor) for factor in value.args)
    return value.op in ("exp", "sqrt", "abs", "hypot")


def divide(value: Expr, divisor: Expr) -> Expr:
    """One reciprocal a row is cheaper than one division a particle."""
    return value / divisor if varies(divisor) else value * (1.0 / divisor)


def times_log(count: Expr, logarithm: Expr) -> Expr:
    """count * logarithm, where 0 * log(0) is 0 and a NaN stays one."""
    return count * select(count == 0, apply("max", logarithm, -1.0), logarithm)


def log_normal_cdf(z: Expr) -> Expr:
    """Accurate in both tails."""
    tail = 0.5 * apply("erfc", select(z > 0, z, -z) * math.sqrt(0.5))
    # Where erfc would underflow, its asymptotic series.
    inverse, series = 1.0 / (z * z), ONE
    for odd in range(13, 0, -2):
        series = 1.0 - odd * inverse * series
    far = apply("log", series / -z) - 0.5 * (z * z + LOG_TWO_PI)
    return select(z > 0, apply("log1p", -tail), select(z < -30, far, apply("log", tail)))


def log_sum_exp(terms: Sequence[Expr]) -> Expr:
    peak = const(-np.finfo(np.float64).max)  # finite, so that all -inf gives -inf and not NaN
    for term in terms:
        peak = apply("max", peak, term)
    return peak + apply("log", total(apply("exp", term - peak) for term in terms))


def vector(values: Iterable[Expr | float]) -> Exprs:
    return np.fromiter(map(as_expr, values), dtype=object)


def numbers(value: Any) -> Exprs:
    """A new array in which truth values are the numbers 0 and 1, so that `+` adds them."""
    given = expressions(value)
    return vector(typed(entry, False) for entry in given.flat).reshape(given.shape)


def matrix(rows: Sequence[Sequence[Expr]]) -> Exprs:
    return vector(entry for row in rows for entry in row).reshape(len(rows), -1)


def diagonal(entries: Sequence[Expr]) -> Exprs:
    indices = range(len(entries))
    return matrix([[entries[i] if i == j else ZERO for j in indices] for i in indices])


def without_zero_columns(factor: Exprs) -> Exprs:
    kept = [any(entry.constant != 0 for entry in column) for column in factor.T]
    return factor[:, np.array(kept, bool)]
