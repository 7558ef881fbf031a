"""The derivatives of the gamma functions, as arithmetic: so they have derivatives in turn."""

from __future__ import annotations

import math
from typing import NoReturn

from motes.errors import TraceError
from motes.trace.expr import Expr, apply, const

#: The recurrence moves an argument up by this much, to where the series is good to round-off.
_SHIFT = 10
#: B(2k) / 2k for the Bernoulli numbers B, from k = 1.
_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)


def digamma(a: Expr) -> Expr:
    """The derivative of log |gamma(a)|. It is infinite at 0, -1, -2, ..."""
    negative = a < 0
    x = apply("select", negative, 1.0 - a, a)
    far = x + float(_SHIFT)
    inverse = 1.0 / far
    square, series = inverse * inverse, const(_SERIES[-1])
    for coefficient in _SERIES[-2::-1]:
        series = square * series + coefficient
    value = apply("log", far) - 0.5 * inverse - square * series
    for step in reversed(range(_SHIFT)):
        value = value - 1.0 / (x + float(step))
    reflection = math.pi / apply("tan", math.pi * (a - apply("rint", a)))
    return apply("select", negative, value - reflection, value)


def _log_power(shape: Expr, logarithm: Expr) -> Expr:
    return apply("select", shape == 1, 0.0, (shape - 1.0) * logarithm)


def gamma_density(a: Expr, x: Expr) -> Expr:
    return apply("exp", _log_power(a, apply("log", x)) - x - apply("lgamma", a))


def beta_density(a: Expr, b: Expr, x: Expr) -> Expr:
    ways = apply("lgamma", a + b) - apply("lgamma", a) - apply("lgamma", b)
    return apply("exp", _log_power(a, apply("log", x)) + _log_power(b, apply("log1p", -x)) + ways)


def by_shape(*_: Expr) -> NoReturn:
    raise TraceError(
        "an incomplete gamma or beta function has no derivative by its shape, which here depends "
        "on the state\nFix: use a filter that needs no derivatives, such as UnscentedKalmanFilter"
    )
