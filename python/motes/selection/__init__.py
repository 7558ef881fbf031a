"""Decision support: fit a model's parameters, compare filters, and run many series."""

from ..batch.many import run_many
from ..fitting.maximum_likelihood import Candidate, fit
from ..fitting.ready import READY
from ..fitting.result import Fit
from .comparing import compare
from .comparison import Comparison, Entry
from .data import DataCriteria
from .prediction import Predictions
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
