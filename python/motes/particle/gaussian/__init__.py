"""Gaussian particle filters (Volkov and Kudryavtseva): a Kalman update, corrected by a sample.

The state is one Gaussian. Each row draws fresh particles from its Kalman update, weighs them by
the true likelihood, and keeps their mean and covariance. Nothing is ever resampled.
"""

from .filters import MonteCarloParticleFilter, UnscentedParticleFilter

__all__ = ["MonteCarloParticleFilter", "UnscentedParticleFilter"]
