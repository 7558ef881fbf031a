"""What all filters share: the verbs, the results and the checkpoints."""

from .base import Filter
from .checkpoint import load
from .forecast import Forecast
from .result import Result

__all__ = ["Filter", "Forecast", "Result", "load"]
