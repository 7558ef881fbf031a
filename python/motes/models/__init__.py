"""Ready models. Each is a plain function that returns a `Model`, traced like a user's own."""

from .econometric import arima, damped_trend, dynamic_factors, dynamic_regression
from .linear import (
    autoregressive,
    linearized_volatility,
    local_level,
    local_trend,
    log_squared_returns,
    seasonal,
)
from .motion import constant_acceleration, constant_velocity, coordinated_turn
from .nonlinear import bearings_only, gordon, radar, stochastic_volatility, volkov_1, volkov_2
from .orientation import attitude

__all__ = [
    "arima",
    "attitude",
    "autoregressive",
    "bearings_only",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "damped_trend",
    "dynamic_factors",
    "dynamic_regression",
    "gordon",
    "linearized_volatility",
    "local_level",
    "local_trend",
    "log_squared_returns",
    "radar",
    "seasonal",
    "stochastic_volatility",
    "volkov_1",
    "volkov_2",
]
