"""The Kalman family."""

from .adaptive import AdaptiveKalmanFilter, AdaptiveResult
from .ensemble import EnsembleKalmanFilter
from .ensemble_result import EnsembleForecast, EnsembleResult
from .gain_filter import GainResult
from .h_infinity import HInfinityFilter
from .linear import KalmanFilter
from .multiplicative import MultiplicativeNoiseModel
from .nonlinear import (
    CubatureKalmanFilter,
    ExtendedKalmanFilter,
    GaussHermiteKalmanFilter,
    MonteCarloKalmanFilter,
    UnscentedKalmanFilter,
)
from .result import KalmanResult
from .robust import RobustKalmanFilter, RobustResult
from .self_organizing import SelfOrganizingFilter, SelfOrganizingResult
from .steady import SteadyState
from .switching import SwitchingKalmanFilter, SwitchingResult

__all__ = [
    "AdaptiveKalmanFilter",
    "AdaptiveResult",
    "CubatureKalmanFilter",
    "EnsembleForecast",
    "EnsembleKalmanFilter",
    "EnsembleResult",
    "ExtendedKalmanFilter",
    "GainResult",
    "GaussHermiteKalmanFilter",
    "HInfinityFilter",
    "KalmanFilter",
    "KalmanResult",
    "MonteCarloKalmanFilter",
    "MultiplicativeNoiseModel",
    "RobustKalmanFilter",
    "RobustResult",
    "SelfOrganizingFilter",
    "SelfOrganizingResult",
    "SteadyState",
    "SwitchingKalmanFilter",
    "SwitchingResult",
    "UnscentedKalmanFilter",
]
