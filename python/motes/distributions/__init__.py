"""Probability distributions whose parameters may be traced values.

Each one builds expressions: for a draw, for a log-density, and for its moments. The filters
compile those, so no distribution has native code of its own.
"""

from .base import Distribution
from .bounded import Beta, Exponential, Gamma, LogNormal
from .composite import Joint, Mixture
from .continuous import Laplace, Normal, StudentT, Uniform
from .custom import Custom
from .discrete import Bernoulli, Binomial, Categorical, NegativeBinomial, Poisson
from .multinomial import EulerMultinomial, Multinomial
from .multivariate import MultivariateNormal
from .truncated import TruncatedNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Custom",
    "Distribution",
    "EulerMultinomial",
    "Exponential",
    "Gamma",
    "Joint",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
]
