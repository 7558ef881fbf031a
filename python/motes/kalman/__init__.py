"""The Kalman family."""

from .linear import KalmanFilter
from .nonlinear import (
    CubatureKalmanFilter,
    ExtendedKalmanFilter,
    GaussHermiteKalmanFilter,
    MonteCarloKalmanFilter,
    UnscentedKalmanFilter,
)
from .result import KalmanResult
from .self_organizing import SelfOrganizingFilter, SelfOrganizingResult
from .steady import SteadyState

__all__ = [
    "CubatureKalmanFilter",
    "ExtendedKalmanFilter",
    "GaussHermiteKalmanFilter",
    "KalmanFilter",
    "KalmanResult",
    "MonteCarloKalmanFilter",
    "SelfOrganizingFilter",
    "SelfOrganizingResult",
    "SteadyState",
    "UnscentedKalmanFilter",
]
