"""Learning a model's parameters from data."""

from .likelihood import Fit
from .maximum_likelihood import Candidate, fit

__all__ = ["Candidate", "Fit", "fit"]
