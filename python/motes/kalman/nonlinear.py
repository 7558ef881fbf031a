"""The Gaussian filters of nonlinear models. Each is the Kalman filter with one rule.

Any noise is taken as the Gaussian of its mean and covariance. What `step.draw` gives goes through
the rule beside the state, so noise need not simply add. A law that is linear needs no rule, and is
computed exactly. `gate`, `df` and `patience` are those of `KalmanFilter`.
"""

from __future__ import annotations

from dataclasses import asdict

from .._arguments import Seed, real_number, seed_bits, whole_number
from ..model import Model
from .base import GaussianFilter
from .rules import MAX_POINTS, GaussHermite, MonteCarlo, Taylor, Unscented


class ExtendedKalmanFilter(GaussianFilter, tag="ExtendedKalmanFilter"):
    """The Kalman filter on the model's Taylor series, with exact derivatives.

    Args:
        order: 1, or 2 to correct the mean and the covariance for curvature too.
        iterations: linearise the observation up to this often in each update, each time at the
            newest estimate. That helps when measurements are much sharper than the prediction.
            Innovations and likelihoods are still those of the prediction. It needs `order=1`.

    The other options are those of `KalmanFilter`.

    >>> result = ExtendedKalmanFilter(model, iterations=5).run(y)
    """

    def __init__(
        self,
        model: Model,
        *,
        order: int = 1,
        iterations: int = 1,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
    ) -> None:
        order = whole_number("order", order, 1, 2)
        iterations = whole_number("iterations", iterations, 1, 1000)
        if order == 2 and iterations > 1:
            raise ValueError(f"iterations={iterations} needs order=1, but order is 2")
        super().__init__(
            model, Taylor(order), gate, df, patience, order=order, iterations=iterations
        )


class UnscentedKalmanFilter(GaussianFilter, tag="UnscentedKalmanFilter"):
    """The Kalman filter on 2 d + 1 sigma points, for d states and draws. It needs no derivatives.

    Args:
        alpha, kappa: the points lie `alpha * sqrt(d + kappa)` standard deviations from the mean.
        beta: added to the centre's weight in covariances; 2 suits a Gaussian.

    The centre's weight may be negative. The covariance is sure to stay valid if
    `beta + alpha**2 * kappa / d` is not. The other options are those of `KalmanFilter`.

    >>> result = UnscentedKalmanFilter(model).run(y)
    """

    def __init__(
        self,
        model: Model,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
    ) -> None:
        rule = Unscented(
            real_number("alpha", alpha, 1e-6, 1e6),
            real_number("beta", beta),
            real_number("kappa", kappa),
        )
        super().__init__(model, rule, gate, df, patience, **asdict(rule))


class CubatureKalmanFilter(GaussianFilter, tag="CubatureKalmanFilter"):
    """The Kalman filter on 2 d equally weighted points, for d states and draws. Nothing to tune.

    The options are those of `KalmanFilter`.

    >>> result = CubatureKalmanFilter(model).run(y)
    """

    def __init__(
        self,
        model: Model,
        *,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
    ) -> None:
        super().__init__(model, Unscented(1.0, 0.0, 0.0), gate, df, patience)


class GaussHermiteKalmanFilter(GaussianFilter, tag="GaussHermiteKalmanFilter"):
    """The Kalman filter on a grid of `order ** d` points, for d states and draws.

    Args:
        order: the points along each dimension. The mean is exact for polynomials of a degree
            below `2 * order`, and the covariance for those below `order`.

    The other options are those of `KalmanFilter`.

    >>> result = GaussHermiteKalmanFilter(model, order=5).run(y)
    """

    def __init__(
        self,
        model: Model,
        *,
        order: int = 3,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
    ) -> None:
        rule = GaussHermite(whole_number("order", order, 2, 100))
        super().__init__(model, rule, gate, df, patience, **asdict(rule))


class MonteCarloKalmanFilter(GaussianFilter, tag="MonteCarloKalmanFilter"):
    """The Kalman filter on random points.

    The points are drawn once, in opposite pairs, and given exactly the right mean and covariance.
    So only what is not linear in the model has a sampling error.

    Args:
        n_samples: the number of points, rounded up to an even one.
        seed: fixes the points. Without one, each new filter has its own.

    The other options are those of `KalmanFilter`.

    >>> result = MonteCarloKalmanFilter(model, n_samples=2000, seed=1).run(y)
    """

    def __init__(
        self,
        model: Model,
        n_samples: int = 1000,
        *,
        seed: Seed = None,
        gate: float | None = None,
        df: float | None = None,
        patience: int = 5,
    ) -> None:
        rule = MonteCarlo(whole_number("n_samples", n_samples, 2, MAX_POINTS), seed_bits(seed))
        super().__init__(model, rule, gate, df, patience, **asdict(rule))
