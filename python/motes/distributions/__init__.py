"""Probability distributions whose parameters may be traced values.

Each one builds expressions: for a draw, for a log-density, and for its moments. The filters
compile those, so no distribution has native code of its own.
"""

from .base import Distribution
from .composite import Custom, Mixture
from .continuous import Laplace, Normal, StudentT, Uniform
from .discrete import Binomial, Categorical, Poisson
from .multivariate import MultivariateNormal

__all__ = [
    "Binomial",
    "Categorical",
    "Custom",
    "Distribution",
    "Laplace",
    "Mixture",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "StudentT",
    "Uniform",
]
