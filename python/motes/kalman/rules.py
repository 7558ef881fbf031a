"""The ways of taking a Gaussian through a function that is not linear."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats
from .._memory import require_memory
from ..trace import compile_program, symbol

#: The most points that a rule may use.
MAX_POINTS = 200_000


@dataclass(frozen=True)
class Taylor:
    """The function's series about the mean, to the first or second order."""

    order: int = 1


class Points(NamedTuple):
    """Pairs of opposite points about a centre, for a standard normal in d dimensions.

    Attributes:
        units: (d, pairs), one point of each pair. Their weighted covariance is the identity.
        weights: (pairs,), of both points together. The centre has what is left of 1.
        extra_weight: what the centre's weight in a covariance has beyond that.
    """

    units: Floats
    weights: Floats
    extra_weight: float = 0.0


class PointRule(ABC):
    @abstractmethod
    def points(self, d: int) -> Points:
        """For a function of `d` states and draws; ValueError if the rule cannot serve that many."""


Rule: TypeAlias = Taylor | PointRule


@dataclass(frozen=True)
class Unscented(PointRule):
    """The scaled unscented transform; alpha = 1 and beta = kappa = 0 give the cubature rule."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def points(self, d: int) -> Points:
        if d + self.kappa <= 0:
            raise ValueError(
                f"kappa must be above {-d}, not {self.kappa:g}, "
                f"as the sigma points have {d} dimension{'s' * (d > 1)}"
            )
        square = self.alpha**2 * (d + self.kappa)
        extra = 1 - self.alpha**2 + self.beta
        return Points(math.sqrt(square) * np.eye(d), np.full(d, 1 / square), extra)


@dataclass(frozen=True)
class GaussHermite(PointRule):
    """A grid of `order` points a dimension, exact for powers below `2 * order` of each."""

    order: int = 3

    def points(self, d: int) -> Points:
        from numpy.polynomial.hermite_e import hermegauss

        if self.order**d > MAX_POINTS:
            raise ValueError(
                f"order={self.order} in {d} dimensions needs {self.order}^{d} points, and at most "
                f"{MAX_POINTS:,} are allowed; lower it, or use UnscentedKalmanFilter"
            )
        nodes, masses = hermegauss(self.order)
        # The grid's second half mirrors its first, about the centre if there is one.
        indices = np.array(np.unravel_index(np.arange(self.order**d // 2), (self.order,) * d))
        return Points(
            np.ascontiguousarray(nodes[indices]), 2 * (masses / masses.sum())[indices].prod(axis=0)
        )


@dataclass(frozen=True)
class MonteCarlo(PointRule):
    """Random points in opposite pairs, scaled to have exactly the right covariance."""

    n_samples: int
    seed: int

    def points(self, d: int) -> Points:
        pairs = (self.n_samples + 1) // 2
        if pairs < d:
            raise ValueError(
                f"n_samples must be at least {2 * d}, not {self.n_samples}: "
                "two for each state and each draw"
            )
        require_memory(32 * d * pairs, f"n_samples={self.n_samples:,}")
        # motes' own streams, since numpy does not promise that a seed keeps its numbers.
        normals = [symbol("normal", index) for index in range(d)]
        draws = compile_program(normals, [], []).evaluate(
            np.empty((0, pairs)), np.empty(0), self.seed
        )
        left, _, right = np.linalg.svd(draws, full_matrices=False)
        return Points(math.sqrt(pairs) * left @ right, np.full(pairs, 1 / pairs))
