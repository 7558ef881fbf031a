"""Ready models. Each is a plain function that returns a `Model`, traced like a user's own."""

from .linear import (
    autoregressive,
    linearized_volatility,
    local_level,
    local_trend,
    log_squared_returns,
    seasonal,
)
from .motion import constant_acceleration, constant_velocity, coordinated_turn

__all__ = [
    "autoregressive",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "linearized_volatility",
    "local_level",
    "local_trend",
    "log_squared_returns",
    "seasonal",
]
