"""A law's exact density, also where its noise is drawn inside the function and then added."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..distributions import Distribution, MultivariateNormal
from ..distributions.algebra import ONE, inner, matrix, total, vector
from ..distributions.base import Noise, Outcome
from ..distributions.continuous import Point
from ..distributions.interface import formulas
from ..distributions.rotations import is_approximate, rotation_score
from ..model.law import Law, keys
from ..trace import Expr, apply, is_affine, jacobian, substitute, symbols


class NoDensityError(ValueError):
    """Its message is the reason."""


def exact_log_density(
    law: Law, values: Sequence[Expr], *, gaps: bool = False, nearest_turn: bool = False
) -> Expr:
    """Unlike `Law.log_density`, with the law's own draws integrated out.

    It is NaN or +inf on a row where the noise vanishes, as it may when dt = 0. An angle's
    density is summed over all turns, unless `nearest_turn`.
    """
    summed = () if nearest_turn else law.geometry.angles
    outcome = (Outcome.with_gaps if gaps else Outcome.complete)(values, law.geometry.angles)
    distribution = law.distribution
    if any(kind == "draw" for kind, _ in symbols(formulas(distribution).arguments)):
        if gaussian := _as_gaussian(law):
            distribution = gaussian
        elif not gaps and (score := _added_draws_score(law, outcome, summed)) is not None:
            return score
        else:
            raise NoDensityError("its step.draw noise does not simply add, so it has no density")
    for check in formulas(distribution).needs("density"):
        if check.holds.constant == 0:
            raise NoDensityError(check.complaint)
    return _score(law, distribution, outcome, summed)


def conditional_log_density(law: Law, values: Sequence[Expr], noise: Noise) -> Expr:
    """As `Law.log_density`, given the law's own draws, but exact for wide noise on an angle."""
    angles = law.geometry.angles
    score = _score(law, law.distribution, Outcome.complete(values, angles), angles)
    return substitute([score], law.sampled_draws(noise))[0]


def _score(law: Law, distribution: Distribution, outcome: Outcome, summed: Sequence[int]) -> Expr:
    if law.role != "observation" and is_approximate(distribution, law.geometry.quaternions):
        raise NoDensityError("a quaternion's noise is not Gaussian, so it has no known density")
    return rotation_score(
        distribution, outcome, law.geometry.quaternions, dict.fromkeys(summed, ONE)
    )


def _as_gaussian(law: Law) -> MultivariateNormal | None:
    """The law as one Gaussian, if Gaussian draws enter it linearly."""
    if not all(formulas(part).is_gaussian for part in [*law.draws, law.distribution]):
        return None
    form = law.gaussian_form
    noises = keys("noise", form.n_noises)
    if not is_affine(form.mean, noises) or not symbols(form.factor).isdisjoint(noises):
        return None
    silent = dict.fromkeys(noises, 0.0)
    slopes = vector(substitute(jacobian(form.mean, noises), silent)).reshape(law.size, -1)
    root = np.hstack([slopes, form.factor])
    live = sum(any(entry.constant != 0 for entry in column) for column in root.T)
    if live < law.size - len(law.geometry.quaternions):
        raise NoDensityError("it has fewer noises than components, so it has no density")
    indices = range(law.size)
    lower = [[inner(root[i], root[j]) for j in range(i + 1)] for i in indices]
    cov = matrix([[lower[max(i, j)][min(i, j)] for j in indices] for i in indices])
    return MultivariateNormal(vector(substitute(form.mean, silent)), cov)


def _added_draws_score(law: Law, outcome: Outcome, summed: Sequence[int]) -> Expr | None:
    """The density of a value whose every component is `a + b * draw`, each with its own draw."""
    drawn, values = (
        keys("draw", sum(draw.size for draw in law.draws)),
        formulas(law.distribution).mean(),
    )
    owners = [sorted(symbols([value]) & set(drawn)) for value in values]
    if not isinstance(law.distribution, Point) or not is_affine(values, drawn):
        return None
    if sorted(owners) != [[key] for key in drawn] or law.geometry.quaternions:
        return None
    if any(
        check.holds.constant == 0 for draw in law.draws for check in formulas(draw).needs("density")
    ):
        return None
    # A count's probability is not a density: only the very number that was drawn would score.
    if any(formulas(draw).is_discrete for draw in law.draws):
        return None
    silent = dict.fromkeys(drawn, 0.0)
    solved, radians, terms = {}, {}, []
    for index, (value, (key,)) in enumerate(zip(values, owners, strict=True)):
        offset, slope = substitute([value, jacobian([value], [key])[0, 0]], silent)
        gap = outcome.values[index] - offset
        if index in law.geometry.angles:
            if law.why_no_moments():
                return None
            centre = slope * [mean for draw in law.draws for mean in formulas(draw).mean()][key[1]]
            if not symbols([centre]).isdisjoint(drawn):
                return None
            gap = centre + apply("wrap", gap - centre)
        if index in summed:
            radians[key] = abs(slope)
        solved[key] = gap / slope
        terms.append(-apply("log", abs(slope)))
    for draw in law.draws:
        own, drawn = drawn[: draw.size], drawn[draw.size :]
        units = {index: radians[key] for index, key in enumerate(own) if key in radians}
        noises = Outcome.complete([solved[key] for key in own])
        terms.append(formulas(draw).log_density(noises, units))
    return substitute([total(terms)], solved)[0]
