"""What all filters share: the verbs, the results and the checkpoints."""

from .base import Filter, driver_of
from .checkpoint import load
from .forecast import Forecast
from .reordering import Reordering
from .result import Result

__all__ = ["Filter", "Forecast", "Reordering", "Result", "driver_of", "load"]
