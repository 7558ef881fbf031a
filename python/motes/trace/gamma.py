"""The digamma function, as arithmetic: so it has vector kernels and every derivative."""

from __future__ import annotations

import math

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
