"""Particle filters, on the native engine."""

from .._moved import moved_names
from .auxiliary import AuxiliaryParticleFilter
from .cloud import Cluster
from .filter import ParticleFilter
from .forecasting import ParticleForecast
from .gaussian import MonteCarloParticleFilter, UnscentedParticleFilter
from .kernel import regularize
from .options import AdaptiveCount, Recovery
from .regularized import RegularizedParticleFilter
from .resampling import resample
from .result import ParticleResult
from .smoothing import SmoothedParticleResult

__all__ = [
    "AdaptiveCount",
    "AuxiliaryParticleFilter",
    "Cluster",
    "MonteCarloParticleFilter",
    "ParticleFilter",
    "ParticleForecast",
    "ParticleResult",
    "Recovery",
    "RegularizedParticleFilter",
    "SmoothedParticleResult",
    "UnscentedParticleFilter",
    "regularize",
    "resample",
]

__getattr__ = moved_names(__name__)
