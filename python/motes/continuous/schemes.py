"""One step of a stochastic differential equation, as the distribution of its end.

The higher-order scheme is the simplified Ito-Taylor expansion of weak order 2, with its terms in
the drift alone taken to order 4.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ..distributions import Distribution, MultivariateNormal, Normal
from ..distributions.algebra import ZERO, Exprs, inner, matrix, product, total, vector
from ..distributions.base import Check, Noise
from ..distributions.factor import traced_factor
from ..model.law import variables
from ..trace import Expr, apply, jacobian, symbol, symbols
from .equation import SPAN, TIME, Equation, at, replaced, without_zero_columns


class FactoredNormal(MultivariateNormal, tag="FactoredNormal"):
    """`mean + root @ e`, with e standard normal: drawing needs no factorisation."""

    def __init__(self, mean: Any, root: Any) -> None:
        Distribution.__init__(self)
        self._centre = list(self._take("mean", mean).flat)
        self.shape = (len(self._centre),)
        self._root = self._take("root", root, ndim=2).reshape(self.size, -1)

    @cached_property
    def _matrix(self) -> Exprs:  # type: ignore[override]
        root = self._factor()
        lower = [[inner(row, other) for other in root[: i + 1]] for i, row in enumerate(root)]
        indices = range(self.size)
        return matrix([[lower[max(i, j)][min(i, j)] for j in indices] for i in indices])

    def _density_checks(self) -> list[Check]:
        complaint = "the diffusion does not reach every state in one step, so it has no density"
        if self._root.shape[1] < self.size:
            return [Check(ZERO, complaint)]
        checks = [
            Check(pivot != 0, complaint) for pivot in traced_factor(self._matrix)[0].diagonal()
        ]
        if SPAN in symbols(list(self._root.flat)):
            # The pivots say so too, but this one is known for the whole row, whatever the state.
            checks.insert(0, Check(symbol(*SPAN) != 0, "dt is 0, so the step has no density"))
        return checks


class QuadraticNormal(FactoredNormal, tag="QuadraticNormal"):
    """Adds `bends` (n, s * s) times the double integrals of the first s noises over a unit time.

    Those integrals have mean 0 and variance 1/2, and no two terms are correlated.
    """

    def __init__(self, mean: Any, root: Any, bends: Any) -> None:
        super().__init__(mean, root)
        self._bends = self._take("bends", bends, ndim=2).reshape(self.size, -1)

    def _sample(self, noise: Noise) -> list[Expr]:
        draws = [noise.normal() for _ in range(self._root.shape[1])]
        s = math.isqrt(self._bends.shape[1])
        integrals = matrix([[a * b * 0.5 for b in draws[:s]] for a in draws[:s]])
        for j in range(s):
            integrals[j, j] = integrals[j, j] - 0.5
        for j, k in combinations(range(s), 2):
            # Stands in for Levy's area, whose first moments are all that weak order 2 needs.
            area = noise.normal() * 0.5
            integrals[j, k], integrals[k, j] = integrals[j, k] + area, integrals[k, j] - area
        return [
            total([centre, inner(row, draws), inner(bends, integrals.flat)])
            for centre, row, bends in zip(self._centre, self._root, self._bends, strict=True)
        ]

    def _factor(self) -> Exprs:
        return without_zero_columns(np.hstack([self._root, _scaled(self._bends, math.sqrt(0.5))]))

    def _is_gaussian(self) -> bool:
        return False

    def _density_checks(self) -> list[Check]:
        complaint = (
            'a "taylor" step of a diffusion that depends on the state has no density, '
            'as a step with method="auto" has'
        )
        return [Check(ZERO, complaint)]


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
