"""The Gaussian with correlated components."""

from __future__ import annotations

from typing import Any

from ..trace import Expr, apply, const, constants, expressions
from .algebra import LOG_TWO_PI, Exprs, divide, inner, log_of, matrix, select, total
from .base import Check, Distribution, Noise, Outcome, spoil_unless
from .continuous import normal_score
from .factor import check_covariance, constant_factor, fault_of, tolerant_factor, traced_factor

_NAME = "MultivariateNormal's cov"


class MultivariateNormal(Distribution, tag="MultivariateNormal"):
    """A Gaussian with `mean` (n,) and covariance `cov` (n, n), which may be singular.

    >>> MultivariateNormal([0, 0], [[2, 1], [1, 2]]).sample(5, seed=1).shape
    (5, 2)
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        super().__init__()
        self._centre = list(self._take("mean", mean).flat)
        n = len(self._centre)
        self.shape = (n,)
        given = self._take("cov", cov, ndim=2)
        if given.shape != (n, n) and not given.size == n == 1:
            raise ValueError(f"{_NAME} has shape {given.shape}; {(n, n)} is needed")
        self._matrix = given.reshape(n, n)
        if (values := constants(self._matrix)) is not None:
            check_covariance(_NAME, values)
            self._root = expressions(constant_factor(values))
        else:
            root, sound, self._pivots = tolerant_factor(self._matrix)
            self._checks.append(
                Check(sound, f"{_NAME} must be symmetric and positive semi-definite")
            )
            self._root = spoil_unless(sound, root)

    def _sample(self, noise: Noise) -> list[Expr]:
        draws = [noise.normal() for _ in range(self._root.shape[1])]
        return [
            total([centre, inner(row, draws)])
            for centre, row in zip(self._centre, self._root, strict=True)
        ]

    def _log_density(self, outcome: Outcome) -> Expr:
        indices, present = range(self.size), outcome.present
        residuals = [outcome.residual(index, self._centre[index]) for index in indices]
        if all(self._matrix[i, j].constant == 0 for i in indices for j in indices if i != j):
            stds = [apply("sqrt", self._matrix[index, index]) for index in indices]
            return outcome.sum_present(list(map(normal_score, residuals, stds)))

        # A missing component becomes an independent unit Gaussian at its mean, which adds nothing.
        def entry(i: int, j: int) -> Expr:
            value: Expr = self._matrix[i, j]
            if i == j:
                return select(present[i], value, 1.0)
            return (
                value
                if value.constant == 0
                else select(apply("mul", present[i], present[j]), value, 0.0)
            )

        root, sound = traced_factor(matrix([[entry(i, j) for j in indices] for i in indices]))
        root = spoil_unless(sound, root)
        whitened: list[Expr] = []
        for index in indices:
            rest = select(present[index], residuals[index], 0.0) - inner(
                root[index, :index], whitened
            )
            whitened.append(divide(rest, root[index, index]))
        constant = outcome.sum_present([0.5 * LOG_TWO_PI + log_of(root[i, i]) for i in indices])
        return inner(whitened, whitened) * -0.5 - constant

    def _mean(self) -> list[Expr]:
        return self._centre

    def _cov(self) -> Exprs:
        return self._matrix

    def _factor(self) -> Exprs:
        return self._root

    def _is_gaussian(self) -> bool:
        return True

    def _density_checks(self) -> list[Check]:
        complaint = f"{_NAME} is singular, so it has no density"
        if (values := constants(self._matrix)) is not None:
            # One that is singular but for round-off was raised to a regular one for its factor.
            regular = self._root.shape[1] == self.size and not fault_of(values)
            return [Check(const(regular), complaint)]
        return [Check(pivot != 0, complaint) for pivot in self._pivots]


class KnownFactorNormal(MultivariateNormal, tag="KnownFactorNormal"):
    """`cov` comes with a factor `root`, whose diagonal is short or has a 0 if it is singular."""

    def __init__(self, mean: Any, cov: Any, root: Any) -> None:
        Distribution.__init__(self)
        self._centre = list(self._take("mean", mean).flat)
        self.shape = (n := len(self._centre),)
        self._matrix = self._take("cov", cov, ndim=2).reshape(n, n)
        self._root = self._take("root", root, ndim=2).reshape(n, -1)
        self._pivots = [*self._root.diagonal(), *[const(0.0)] * (self._root.shape[1] < n)]
