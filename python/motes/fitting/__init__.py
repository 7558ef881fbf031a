"""Learning a model's parameters from data."""

from .maximum_likelihood import Candidate, fit
from .posterior import Posterior
from .profile import Profile
from .result import Fit
from .sampling import sample

__all__ = ["Candidate", "Fit", "Posterior", "Profile", "fit", "sample"]
