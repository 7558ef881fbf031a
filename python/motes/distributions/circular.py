"""The density of a state that has angles, which are wrapped after they are drawn.

Every value a whole number of turns away lands on the same angle, so their densities add. With
narrow noise the nearest is all that counts; with wide noise, leaving the others out loses mass.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..trace import Expr, apply
from .algebra import ZERO, inner, log_sum_exp, select, total
from .base import Distribution, Outcome, among
from .branching import Choice
from .composite import Joint, Mixture
from .continuous import Laplace, Normal, StudentT, Uniform, normal_score
from .factor import traced_factor
from .multivariate import MultivariateNormal

#: A Gaussian angle with a smaller std, in radians, has under 1e-14 of its mass past the half turn.
_NARROW = 0.4
#: The std at which three turns, and three Fourier terms, are both good to 1e-5.
_WIDE = 1.8
#: The turns on each side that are summed for a heavy tail. The rest is spread evenly.
_TURNS = 3


def circular_log_density(
    distribution: Distribution, outcome: Outcome, radians: Mapping[int, Expr]
) -> Expr:
    """Of a complete `outcome`. A unit of component i turns an angle by `radians[i]`, above 0."""
    if radians and isinstance(distribution, Choice):
        return distribution._pick(lambda side: [circular_log_density(side, outcome, radians)])[0]
    if radians and isinstance(distribution, Mixture):
        pairs = zip(distribution._weights, distribution._components, strict=True)
        return log_sum_exp(
            [circular_log_density(part, outcome, radians) + apply("log", w) for w, part in pairs]
        )
    if radians and isinstance(distribution, Joint):
        terms = []
        for start, part in distribution._placed:
            own = {index: radians[start + index] for index in among(radians, start, part.size)}
            terms.append(circular_log_density(part, outcome.part(start, part.size), own))
        return total(terms)
    if radians and isinstance(distribution, MultivariateNormal):
        return _correlated(distribution, outcome, radians)
    if radians and isinstance(distribution, Normal | Laplace | StudentT | Uniform):
        return total(
            _component(distribution, index, outcome.values[index], radians[index])
            if index in radians
            else distribution._score(index, outcome)
            for index in range(distribution.size)
        )
    # A user's own density is taken to be on the circle already, and a bounded one to fit on it.
    return distribution._log_density(outcome)


def _component(
    law: Normal | Laplace | StudentT | Uniform, index: int, value: Expr, unit: Expr
) -> Expr:
    gap = abs(apply("wrap", (value - law._mean()[index]) * unit))
    if isinstance(law, Uniform):
        half = 0.5 * law._width[index] * unit
        turns = apply("floor", (half - gap) / math.tau) + apply("floor", (half + gap) / math.tau)
        score = apply("log", (turns + 1.0) / (2.0 * half))
        # Without noise the score must be NaN or +inf, as that of the other laws is.
        return select(half > 0, score, math.nan) + apply("log", unit)
    scale = law._scale[index] * unit
    if isinstance(law, StudentT):
        score = _student(gap, law._df[index], scale)
    elif isinstance(law, Laplace):
        # Two geometric series, one for each way round.
        far = apply("log1p", apply("exp", (2.0 * gap - math.tau) / scale))
        score = far - gap / scale - apply("log", -2.0 * scale * apply("expm1", -math.tau / scale))
    else:
        score = _normal(gap, scale)
    return score + apply("log", unit)


def _normal(gap: Expr, std: Expr) -> Expr:
    """`gap` is from 0 to pi."""
    nearest = normal_score(gap, std)
    if std.constant is not None and std.constant < _NARROW:
        return nearest
    rate = -math.tau / (std * std)
    others = apply("exp", rate * (math.pi - gap)) + apply("exp", rate * (math.pi + gap))
    first, cos = apply("exp", -0.5 * std * std), apply("cos", gap)
    waves = 2.0 * first * cos + 2.0 * first**4 * (2.0 * cos * cos - 1.0)
    wide = std > _WIDE
    return select(wide, -math.log(math.tau), nearest) + apply("log1p", select(wide, waves, others))


def _student(gap: Expr, df: Expr, scale: Expr) -> Expr:
    law = StudentT(df, 0.0, scale)

    def score(value: Expr) -> Expr:
        return law._score(0, Outcome.complete([value]))

    # The mass past the last turn, by Gauss-Legendre quadrature in 1 / sqrt(distance).
    edge, (nodes, weights) = (_TURNS + 0.5) * math.tau, np.polynomial.legendre.leggauss(12)
    reach, shares = edge + scale, ((nodes + 1) / 2).tolist()
    tail = [
        score(edge + reach * (share**-2 - 1)) + apply("log", reach * (weight / share**3 / math.pi))
        for share, weight in zip(shares, weights.tolist(), strict=True)
    ]
    turns = [score(gap + turn * math.tau) for turn in range(-_TURNS, _TURNS + 1)]
    return log_sum_exp([*turns, log_sum_exp(tail)])


def _correlated(law: MultivariateNormal, outcome: Outcome, radians: Mapping[int, Expr]) -> Expr:
    """Each angle is a wrapped Gaussian given the other states and the angles before it.

    That is exact unless an angle is correlated with another that is itself wide.
    """
    order = sorted(range(law.size), key=lambda index: index in radians)
    root, _ = traced_factor(law._matrix[np.ix_(order, order)])
    score, whitened = ZERO, list[Expr]()
    for place, index in enumerate(order):
        rest = outcome.values[index] - law._centre[index] - inner(root[place, :place], whitened)
        std = root[place, place]
        if (unit := radians.get(index)) is None:
            score += normal_score(rest, std)
        else:
            rest = apply("wrap", rest * unit) / unit
            score += _normal(abs(rest * unit), std * unit) + apply("log", unit)
        whitened.append(rest / std)
    for check in law._checks:
        score = select(check.holds, score, math.nan)
    return score
