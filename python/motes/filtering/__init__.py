"""What all filters share: the verbs, the results and the checkpoints."""

from .base import Filter, driver_of
from .checkpoint import load
from .forecast import Forecast
from .result import Result

__all__ = ["Filter", "Forecast", "Result", "driver_of", "load"]
