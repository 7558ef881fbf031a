"""One step of a stochastic differential equation, as the distribution of its end.

The higher-order scheme is the simplified Ito-Taylor expansion of weak order 2, with its terms in
the drift alone taken to order 4.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..distributions import Distribution, Normal
from ..distributions.algebra import ZERO, Exprs, product, total, vector, without_zero_columns
from ..distributions.factored import FactoredNormal, QuadraticNormal
from ..model.law import variables
from ..trace import Expr, apply, jacobian, symbol
from .equation import SPAN, TIME, Equation, at, replaced


def gaussian(mean: Any, root: Exprs) -> Distribution:
    root = without_zero_columns(root)
    return FactoredNormal(mean, root) if root.size else Normal(mean, 0.0)


def euler_step(equation: Equation) -> Distribution:
    span = symbol(*SPAN)
    moves = zip(variables("x", equation.size), equation.drift, strict=True)
    mean = vector(total([x, product(rate, span)]) for x, rate in moves)
    root = _scaled(equation.diffusion, apply("sqrt", span))
    return gaussian(_at_start(mean), _at_start(root))


def runge_kutta_step(equation: Equation) -> Distribution:
    """The drift and then the noise, whose size is that at the place where it is added."""
    span, moved, diffusion = symbol(*SPAN), _flow(equation), equation.diffusion
    there = vector(at(list(diffusion.flat), list(moved), symbol(*TIME) - span * 0.5))
    return gaussian(moved, _scaled(there.reshape(diffusion.shape), apply("sqrt", span)))


def _flow(equation: Equation) -> Exprs:
    span, end = symbol(*SPAN), symbol(*TIME)
    return vector(equation.flow(variables("x", equation.size), end - span, end, span))


def taylor_step(equation: Equation) -> Distribution:
    span, diffusion = symbol(*SPAN), equation.diffusion
    n, root_span = equation.size, apply("sqrt", span)

    def rates(values: list[Expr]) -> list[Expr]:
        in_time = jacobian(values, [TIME])[:, 0]
        return [total(pair) for pair in zip(in_time, equation.generator(values), strict=True)]

    bias = _scaled(vector(equation.ito_terms(equation.drift)), span * span * 0.5)
    mean = _sum(_flow(equation), _at_start(bias))
    # The noise enters through the drift in the time that is left, and through the diffusion as
    # that has changed in the time gone by. The two integrals of dW sum to span * dW.
    late = _scaled(equation.along_noises(equation.drift), span * root_span * 0.5)
    early = _scaled(vector(rates(list(diffusion.flat))), span * root_span * 0.5).reshape(late.shape)
    first = _sum(_scaled(diffusion, root_span), late, early)
    second = _scaled(_sum(late, _scaled(early, -1.0)), math.sqrt(1 / 3))
    root = _at_start(np.hstack([first, without_zero_columns(second)]))
    if equation.is_additive:
        return gaussian(mean, root)
    bends = _scaled(equation.along_noises(list(diffusion.flat)), span).reshape(n, -1)
    return QuadraticNormal(mean, root, _at_start(bends))


def _at_start(values: Exprs) -> Exprs:
    """A row's time is that of the end of its step."""
    return replaced(values, {TIME: symbol(*TIME) - symbol(*SPAN)})


def _scaled(values: Exprs, factor: Any) -> Exprs:
    return vector(ZERO if v.constant == 0 else v * factor for v in values.flat).reshape(
        values.shape
    )


def _sum(*terms: Exprs) -> Exprs:
    entries = zip(*(term.flat for term in terms), strict=True)
    return vector(map(total, entries)).reshape(terms[0].shape)
