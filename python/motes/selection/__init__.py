"""Decision support: fit a model's parameters, compare filters, and run many series."""

from .comparing import compare
from .comparison import Comparison, Entry
from .data import DataCriteria
from .fitting import Candidate, fit
from .likelihood import Fit
from .many import run_many
from .prediction import Predictions
from .ready import READY
from .simulation import SimulationComparison, SimulationEntry

__all__ = [
    "READY",
    "Candidate",
    "Comparison",
    "DataCriteria",
    "Entry",
    "Fit",
    "Predictions",
    "SimulationComparison",
    "SimulationEntry",
    "compare",
    "fit",
    "run_many",
]
