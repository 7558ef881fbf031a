"""Guided filtering: particles drawn from a user's proposal, which has seen the observation.

A child x' of x then weighs p(y | x') p(x' | x) / q(x' | x, y).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from .. import _core
from ..distributions import Custom
from ..distributions.algebra import all_of, select, varies, vector
from ..distributions.base import Noise
from ..distributions.interface import formulas
from ..model import BatchModel, CompiledModel, Model, Step, compiled
from ..model.law import Law, variables
from ..trace import Expr, traced_array
from .densities import NoDensityError, conditional_log_density, exact_log_density

Proposal: TypeAlias = Callable[[Any, Any, Step], Any]


def trace_proposal(model: Model | BatchModel, proposal: Proposal | Law) -> Law:
    """A `Law` is what a saved filter holds in place of the user's function."""
    if not isinstance(model, Model):
        raise TypeError(
            "proposal needs a motes.Model: a BatchModel does not give its transition's density"
        )
    if isinstance(proposal, Law):
        law = proposal
    else:
        y = traced_array(vector(variables("y", model.n_observed)))
        law = Law.trace("proposal", proposal, model.n_states, model.n_inputs, y)
    if law.size != model.n_states:
        raise ValueError(f"proposal gives {law.size} states, but the model has {model.n_states}")
    law = law.with_geometry(compiled(model).layout.geometry)
    try:
        _log_density(law, variables("next", law.size), Noise())
        reason = law.why_no_sample()
    except NoDensityError as error:
        reason = str(error)
    if reason:
        raise ValueError(
            f"proposal must return a distribution that can be drawn from and scored, but {reason}"
        )
    target = compiled(model).transition.distribution
    if formulas(law.distribution).is_discrete and not (
        formulas(target).is_discrete or isinstance(target, Custom)
    ):
        raise ValueError(
            "proposal draws whole numbers, but the transition does not; "
            "a proposal must be able to reach every state that the transition can"
        )
    return law


def proposal_program(model: CompiledModel, proposal: Law) -> _core.Program:
    """From a state to its child, and the log of the transition's density over the proposal's."""
    model.layout.refuse_previous("a proposal")
    noise, transition = Noise(), model.transition
    child = proposal.sample(noise)
    # A new Noise repeats the first leaves of `noise`, so a proposal whose draws cannot be summed
    # out is scored given the very ones that made the child. The transition's are independent.
    density, noisy = _transition_density(transition, child, noise)
    ratio = density - _log_density(proposal, child, Noise())
    # Without process noise, as when dt is 0, only the transition can hit its own support.
    if noisy.constant is None:
        pairs = zip(child, transition.sample(Noise()), strict=True)
        child = [select(noisy, proposed, moved) for proposed, moved in pairs]
        ratio = select(noisy, ratio, 0.0)
    return model.compile([*child, ratio])


def _log_density(proposal: Law, child: list[Expr], noise: Noise) -> Expr:
    try:
        return exact_log_density(proposal, child)
    except NoDensityError:
        if proposal.why_no_density():
            raise
        return conditional_log_density(proposal, child, noise)


def _transition_density(transition: Law, child: list[Expr], noise: Noise) -> tuple[Expr, Expr]:
    """Its logarithm at `child`, and whether the row has the noise for there to be one."""
    checks = formulas(transition.distribution).needs("density")
    noisy = all_of(check.holds for check in checks if not varies(check.holds))
    try:
        exact = exact_log_density(transition, child)
    except NoDensityError as reason:
        if transition.why_no_density():
            raise ValueError(
                f"a proposal's particles are weighed by the transition's density, but {reason}. "
                "Give every state noise, or use AuxiliaryParticleFilter, which needs no density"
            ) from None
        # The density given fresh draws is an unbiased estimate, which serves as well.
        return conditional_log_density(transition, child, noise), noisy
    if transition.draws:
        noisy = exact_log_density(transition, transition.sample(noise)) < math.inf
    return exact, noisy
