"""Distributions in which four components, scaled to unit length, are a quaternion.

A density is then one of rotations: by area on the unit sphere, with q and -q as one point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..trace import Expr, apply, constants, jacobian, substitute, symbol
from . import algebra
from .algebra import LOG_TWO_PI, ZERO, all_of, inner, log_sum_exp, select, total, vector
from .base import Componentwise, Distribution, Outcome, among
from .circular import circular_log_density
from .composite import Joint, Mixture
from .multivariate import MultivariateNormal

Score = Callable[[Distribution, Outcome], Expr]

#: A covariance gets this share of its variance along the quaternion, where it may have none.
_RADIAL = 1e-4


def product(a: Sequence[Expr], b: Sequence[Expr]) -> list[Expr]:
    """Hamilton's."""
    w, x, y, z = b
    return [inner(a, row) for row in ([w, -x, -y, -z], [x, w, z, -y], [y, -z, w, x], [z, y, -x, w])]


def conjugate(q: Sequence[Expr]) -> list[Expr]:
    return [q[0], -q[1], -q[2], -q[3]]


def unit(q: Sequence[Expr]) -> list[Expr]:
    """All NaN if the length is 0."""
    scale = 1.0 / apply("sqrt", inner(q, q))
    return [scale * it for it in q]


def nearest(q: Sequence[Expr], to: Sequence[Expr]) -> list[Expr]:
    """`q` or `-q`."""
    sign = apply("copysign", 1.0, inner(q, to))
    return [sign * it for it in q]


def rotation_score(
    distribution: Distribution,
    outcome: Outcome,
    starts: Sequence[int],
    radians: Mapping[int, Expr] | None = None,
) -> Expr:
    """The log-density of an outcome with quaternions at `starts`; see `Formulas.log_density`."""
    score = partial(circular_log_density, radians=radians or {})
    if not starts:
        return score(distribution, outcome)
    if isinstance(distribution, Mixture):
        pairs = zip(distribution._weights, distribution._components, strict=True)
        return log_sum_exp(
            [rotation_score(part, outcome, starts, radians) + apply("log", w) for w, part in pairs]
        )
    if parts := _parts(distribution, starts):
        return total(rotation_score(it, outcome.part(at, it.size), own) for at, it, own in parts)
    values, present = list(outcome.values), list(outcome.present)
    blocks = [slice(start, start + 4) for start in starts]
    for block in blocks:
        values[block], present[block] = unit(values[block]), [all_of(present[block])] * 4
    outcome = replace(outcome, values=values, present=present)
    if distribution._is_gaussian():
        return _projected(_regular(distribution, blocks), outcome, blocks, score)
    if isinstance(distribution, Componentwise):
        return _tangent(distribution, outcome, blocks, score)
    # A user's own density is taken to be one of rotations already, for one sign or for both.
    best = score(distribution, outcome)
    for block in blocks:
        flipped = list(outcome.values)
        flipped[block] = [-it for it in flipped[block]]
        other = score(distribution, replace(outcome, values=flipped))
        pairs_of_values = zip(flipped, outcome.values, strict=True)
        outcome = replace(outcome, values=[select(other > best, *it) for it in pairs_of_values])
        best = select(other > best, other, best)
    return best


def is_approximate(distribution: Distribution, starts: Sequence[int]) -> bool:
    """Whether `rotation_score` is not quite the density of its draws."""
    if isinstance(distribution, Mixture):
        return any(is_approximate(part, starts) for part in distribution._components)
    if parts := _parts(distribution, starts):
        return any(is_approximate(part, own) for _, part, own in parts)
    is_foreign = isinstance(distribution, Componentwise | Joint) and not distribution._is_gaussian()
    return bool(starts) and is_foreign


def with_one_sign(distribution: Distribution, starts: Sequence[int]) -> Distribution:
    """One with the moments of the same rotations: a mixture's parts agree in sign."""
    if not starts or any(check.holds.constant == 0 for check in distribution._moment_checks()):
        return distribution
    if parts := _parts(distribution, starts):
        return Joint(*(with_one_sign(part, own) for _, part, own in parts))
    if not isinstance(distribution, Mixture):
        return distribution
    components = [with_one_sign(part, starts) for part in distribution._components]
    anchor = components[0]._mean()
    for index, part in enumerate(components[1:], 1):
        mean, signs = part._mean(), vector([1.0] * part.size)
        for block in (slice(start, start + 4) for start in starts):
            signs[block] = apply("copysign", 1.0, inner(mean[block], anchor[block]))
        cov = np.vectorize(algebra.product)(part._cov(), np.outer(signs, signs))
        components[index] = MultivariateNormal(signs * vector(mean), cov)
    return Mixture(vector(distribution._weights), components)


def _parts(law: Distribution, starts: Sequence[int]) -> list[tuple[int, Distribution, list[int]]]:
    """Each part of a `Joint` with its place and its quaternions; none if one is cut in two."""
    placed = law._placed if isinstance(law, Joint) else []
    parts = [(at, part, among(starts, at, part.size - 3)) for at, part in placed]
    return parts if sum(len(own) for _, _, own in parts) == len(starts) else []


def _regular(law: Distribution, blocks: list[slice]) -> Distribution:
    if not isinstance(law, MultivariateNormal) or constants(law._cov()) is not None:
        return law
    cov = law._cov().copy()
    for block in blocks:
        along, variance = vector(unit(law._mean()[block])), total(cov[block, block].diagonal())
        cov[block, block] += np.outer(along, along) * vector([_RADIAL * variance])
    return MultivariateNormal(vector(law._mean()), cov)


def _projected(law: Distribution, outcome: Outcome, blocks: list[slice], score: Score) -> Expr:
    """A Gaussian's density at r q, times |r|^3, integrated over r: the angular Gaussian.

    It is exact at any spread, unless two quaternions are correlated.
    """
    values, radius, terms = list(outcome.values), symbol("radius"), []
    for block in blocks:
        values[block] = nearest(values[block], law._mean()[block])
    for block in blocks:
        along = list(values)
        along[block] = [radius * it for it in values[block]]
        slope = jacobian([score(law, replace(outcome, values=along))], [radius.value])[0, 0]
        bend = jacobian([slope], [radius.value])[0, 0]
        slope, precision = substitute([slope, -bend], {radius.value: ZERO})
        peak = slope / precision
        values[block] = [peak * it for it in values[block]]
        # The third absolute moment of a normal variable with unit variance and this mean.
        a = peak * apply("sqrt", precision)
        moment = a * (a * a + 3.0) * apply("erf", a * math.sqrt(0.5))
        bell = apply("exp", apply("max", -0.5 * a * a, -100.0)) * math.sqrt(2 / math.pi)
        moment += (a * a + 2.0) * bell
        term = apply("log", moment / (precision * precision)) + 0.5 * LOG_TWO_PI
        terms.append(select(outcome.present[block.start], term, 0.0))
    return total([score(law, replace(outcome, values=values)), *terms])


def _tangent(law: Componentwise, outcome: Outcome, blocks: list[slice], score: Score) -> Expr:
    """The density at the nearer sign, less the share of the direction along the quaternion."""
    values, mean, terms = list(outcome.values), law._mean(), []
    for block in blocks:
        length = apply("sqrt", inner(mean[block], mean[block]))
        values[block] = [length * it for it in nearest(values[block], mean[block])]
        peak = total(law._score(i, Outcome.complete(mean)) for i in range(block.start, block.stop))
        term = 3.0 * apply("log", length) - 0.25 * peak
        terms.append(select(outcome.present[block.start], term, 0.0))
    return total([score(law, replace(outcome, values=values)), *terms])
