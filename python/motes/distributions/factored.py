"""One step of a differential equation, given by the factors of its noise."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ..trace import Expr, const, symbol, symbols
from .algebra import ZERO, Exprs, inner, matrix, product, total, without_zero_columns
from .base import Check, Distribution, Noise
from .factor import traced_factor
from .multivariate import MultivariateNormal

_SPAN = ("dt", 0)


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
        if _SPAN in symbols(list(self._root.flat)):
            # The pivots say so too, but this one is known for the whole row, whatever the state.
            checks.insert(0, Check(symbol(*_SPAN) != 0, "dt is 0, so the step has no density"))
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
        bends = matrix([[product(it, const(math.sqrt(0.5))) for it in row] for row in self._bends])
        return without_zero_columns(np.hstack([self._root, bends]))

    def _is_gaussian(self) -> bool:
        return False

    def _density_checks(self) -> list[Check]:
        complaint = (
            'a "taylor" step of a diffusion that depends on the state has no density, '
            'as a step with method="auto" has'
        )
        return [Check(ZERO, complaint)]
