"""Bayesian state estimation: write the model once in numpy, run every filter on it."""

from . import models
from ._core import __version__
from .distributions import (
    Binomial,
    Categorical,
    Custom,
    Distribution,
    Laplace,
    Mixture,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)
from .errors import FilterError, MotesWarning, TraceError
from .filtering import Filter, Forecast, Result, load
from .kalman import SelfOrganizingFilter, SelfOrganizingResult
from .model import BatchModel, LinearModel, Model, Step
from .particle import (
    AuxiliaryParticleFilter,
    Cluster,
    ParticleFilter,
    ParticleForecast,
    ParticleResult,
    PointMassFilter,
    PointMassResult,
    RegularizedParticleFilter,
    SmoothedParticleResult,
    regularize,
    resample,
)
from .trace import lookup, wrap_angle

__all__ = [
    "AuxiliaryParticleFilter",
    "BatchModel",
    "Binomial",
    "Categorical",
    "Cluster",
    "Custom",
    "Distribution",
    "Filter",
    "FilterError",
    "Forecast",
    "Laplace",
    "LinearModel",
    "Mixture",
    "Model",
    "MotesWarning",
    "MultivariateNormal",
    "Normal",
    "ParticleFilter",
    "ParticleForecast",
    "ParticleResult",
    "PointMassFilter",
    "PointMassResult",
    "Poisson",
    "RegularizedParticleFilter",
    "Result",
    "SelfOrganizingFilter",
    "SelfOrganizingResult",
    "SmoothedParticleResult",
    "Step",
    "StudentT",
    "TraceError",
    "Uniform",
    "__version__",
    "load",
    "lookup",
    "models",
    "regularize",
    "resample",
    "wrap_angle",
]
