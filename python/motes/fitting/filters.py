"""Which filters to try on a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .. import continuous, grid, kalman, particle
from ..batch.execution import is_random
from ..distributions.interface import formulas
from ..filtering import Filter
from ..model import BatchModel, Model, compiled, layout_of
from ..model.law import keys
from ..particle.posterior import PosteriorFilter
from ..trace import symbols

Maker = Callable[[Any], Filter]
AnyModel = Model | BatchModel | continuous.ContinuousModel | kalman.MultiplicativeNoiseModel

#: Above this many states, the cost of these filters would dwarf that of all the others.
_MOST_STATES: dict[Maker, int] = {grid.PointMassFilter: 1, kalman.GaussHermiteKalmanFilter: 6}

#: What these filters need that a model does not give.
_NEEDS: dict[Any, str] = {
    kalman.HInfinityFilter: "needs a linear model and a bound gamma of your choice",
    kalman.SwitchingKalmanFilter: "needs several models and the chances of a switch between them",
    kalman.EnsembleKalmanFilter: "needs a number of members of your choice",
    kalman.SelfOrganizingFilter: "takes no model",
}

#: Simplest first, which is the order of preference among filters that forecast equally well.
EVERY: list[Maker] = [
    kalman.KalmanFilter,
    kalman.ExtendedKalmanFilter,
    kalman.UnscentedKalmanFilter,
    kalman.CubatureKalmanFilter,
    kalman.GaussHermiteKalmanFilter,
    kalman.MonteCarloKalmanFilter,
    kalman.RobustKalmanFilter,
    kalman.AdaptiveKalmanFilter,
    continuous.KalmanBucyFilter,
    particle.ParticleFilter,
    particle.AuxiliaryParticleFilter,
    particle.RegularizedParticleFilter,
    particle.UnscentedParticleFilter,
    particle.MonteCarloParticleFilter,
    grid.PointMassFilter,
    continuous.BranchingFilter,
    *_NEEDS,
]


def make_unasked(maker: Maker, model: AnyModel) -> Filter:
    if maker in _NEEDS:
        raise ValueError(f"it {_NEEDS[maker]}; build one and give it as a candidate to compare it")
    if maker is grid.PointMassFilter and isinstance(model, Model) and layout_of(model).pace:
        raise ValueError(
            "its grid is too slow for an equation's sub-steps to be tried unasked; "
            "give it as a candidate to compare it"
        )
    if isinstance(model, Model) and model.n_states > _MOST_STATES.get(maker, model.n_states):
        raise ValueError(
            f"its grid is too slow for {model.n_states} states to be tried unasked; "
            "give it as a candidate to compare it"
        )
    return maker(model)


def is_costly(filter: Filter) -> bool:
    """Whether it carries many points and not one Gaussian."""
    return isinstance(filter, PosteriorFilter) or is_random(filter)


def suited_filters(model: AnyModel) -> list[Maker]:
    """The one or two filters whose likelihood can stand for the model's, the cheaper first."""
    if isinstance(model, BatchModel):
        return [particle.ParticleFilter]
    if isinstance(model, kalman.MultiplicativeNoiseModel):
        return [kalman.RobustKalmanFilter]
    if isinstance(model, continuous.ContinuousModel):
        return [continuous.KalmanBucyFilter if model.is_linear else continuous.BranchingFilter]
    if model.is_linear:
        return [kalman.KalmanFilter]
    if compiled(model).observation.why_no_density():
        return [kalman.UnscentedKalmanFilter]
    if all(formulas(part).is_gaussian for law in compiled(model).laws for part in law.parts):
        form = compiled(model).observation.gaussian_form
        # A Gaussian filter learns nothing from a noise level that depends on the state.
        if not form.n_noises and symbols(form.factor).isdisjoint(
            keys("x", layout_of(model).n_states)
        ):
            return [kalman.UnscentedKalmanFilter, particle.ParticleFilter]
    return [particle.ParticleFilter]
