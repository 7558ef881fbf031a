"""Particle filters, on the native engine."""

from .auxiliary import AuxiliaryParticleFilter
from .filter import ParticleFilter
from .kernel import regularize
from .regularized import RegularizedParticleFilter
from .resampling import resample
from .result import ParticleResult

__all__ = [
    "AuxiliaryParticleFilter",
    "ParticleFilter",
    "ParticleResult",
    "RegularizedParticleFilter",
    "regularize",
    "resample",
]
