"""Continuous time: stochastic differential equations, and filters of a continuous measurement."""

from .branching import BranchingFilter, BranchingResult
from .kalman_bucy import KalmanBucyFilter
from .model import ContinuousModel
from .transition import sde

__all__ = ["BranchingFilter", "BranchingResult", "ContinuousModel", "KalmanBucyFilter", "sde"]
