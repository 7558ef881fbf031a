"""Particle filters, on the native engine."""

from .filter import ParticleFilter
from .resampling import resample
from .result import ParticleResult

__all__ = ["ParticleFilter", "ParticleResult", "resample"]
