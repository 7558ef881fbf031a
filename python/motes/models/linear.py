"""Linear Gaussian models of a time series.

The level, the slope and the seasons move in continuous time, so those models are exact for any
`dt`: two steps of 0.3 and 0.7 equal one step of 1. A "unit of time" is a unit of `times`: a second
for datetimes, and a row when there are no times.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array, whole_number
from ..distributions import Distribution, MultivariateNormal, Normal
from ..model import Model, Step
from ..model.parameters import restrict
from ..trace import is_traced
from .parameters import VAGUE, number, numbers, prior, spreads

#: Minus the mean of log(e^2) for a standard normal e: Euler's constant plus log 2.
_LOG_SQUARE_BIAS = np.euler_gamma + math.log(2)
_LOG_SQUARE_STD = math.pi / math.sqrt(2)


def local_level(
    *,
    level_std: float = 1.0,
    observation_std: float = 1.0,
    initial_mean: float = 0.0,
    initial_std: float = VAGUE,
) -> Model:
    """A random walk seen through noise. The state is (level,).

    Args:
        level_std: of the level's change over one unit of time; it grows as sqrt(dt).
        observation_std: of the measurement noise.
        initial_mean, initial_std: the level at row 0. The default is vague.

    >>> nile = local_level(level_std=38.3, observation_std=122.9)
    """
    drift = number("level_std", level_std, 0)
    noise = number("observation_std", observation_std, 0)
    return Model(
        prior(initial_mean, initial_std, 1),
        lambda x, step: Normal(x, drift * np.sqrt(step.dt)),
        lambda x, step: Normal(x, noise),
        names=["level"],
    )


def local_trend(
    *,
    level_std: float = 1.0,
    slope_std: float = 0.1,
    observation_std: float = 1.0,
    initial_mean: ArrayLike = 0.0,
    initial_std: ArrayLike = VAGUE,
) -> Model:
    """A level that follows a wandering slope. The state is (level, slope).

    Args:
        level_std: of the level's own change over one unit of time; 0 gives a smooth trend.
        slope_std: of the slope's change over one unit of time; 0 gives a fixed drift.
        observation_std: of the measurement noise.
        initial_mean: the level at row 0, or (level, slope).
        initial_std: one for both states, or one for each. The default is vague.

    >>> smooth = local_trend(level_std=0, slope_std=0.01, observation_std=0.5)
    """
    drift = number("level_std", level_std, 0)
    bend = number("slope_std", slope_std, 0)
    noise = number("observation_std", observation_std, 0)

    def transition(x: Any, step: Step) -> Distribution:
        return MultivariateNormal([x[0] + step.dt * x[1], x[1]], _trend_cov(drift, bend, step.dt))

    return Model(
        prior(initial_mean, initial_std, 2),
        transition,
        lambda x, step: Normal(x[0], noise),
        names=["level", "slope"],
    )


def seasonal(
    *,
    period: float,
    harmonics: int = 2,
    level_std: float = 1.0,
    slope_std: float | None = None,
    seasonal_std: ArrayLike = 0.1,
    observation_std: float = 1.0,
    initial_mean: ArrayLike = 0.0,
    initial_std: ArrayLike = VAGUE,
) -> Model:
    """A level, perhaps a slope, and a slowly changing cycle that is a sum of sine waves.

    The state is (level, [slope,] wave1, wave1_ahead, wave2, wave2_ahead, ...). Wave j repeats j
    times in a period, and `_ahead` is its value a quarter of its own cycle later. What is observed
    is the level plus the waves.

    Args:
        period: in units of time; it need not be whole.
        harmonics: the number of waves. Half the rows in a period are enough for any shape.
        level_std, slope_std: as in `local_trend`. With `slope_std=None` there is no slope.
        seasonal_std: of a wave's change over one unit of time; one for all, or one for each wave.
        observation_std: of the measurement noise.
        initial_mean: the level at row 0, or one value for each state.
        initial_std: one for all states, or one for each. The default is vague.

    >>> weekly_co2 = seasonal(period=52.18, level_std=0.1, slope_std=0.001, seasonal_std=0.01,
    ...                       observation_std=0.3)
    """
    period = number("period", period, 0, exclusive=True)
    harmonics = whole_number("harmonics", harmonics, 1)
    drift = number("level_std", level_std, 0)
    bend = None if slope_std is None else number("slope_std", slope_std, 0)
    sway = np.repeat(spreads("seasonal_std", seasonal_std, harmonics, "harmonic"), 2).tolist()
    noise = number("observation_std", observation_std, 0)
    names = ["level"] if bend is None else ["level", "slope"]
    first = len(names)
    names += [f"wave{j + 1}{end}" for j in range(harmonics) for end in ("", "_ahead")]

    def transition(x: Any, step: Step) -> Distribution:
        waves = []
        for j in range(harmonics):
            angle = 2 * math.pi * (j + 1) / period * step.dt
            cos, sin = np.cos(angle), np.sin(angle)
            now, ahead = x[first + 2 * j], x[first + 2 * j + 1]
            waves += [cos * now + sin * ahead, cos * ahead - sin * now]
        if bend is None:
            return Normal([x[0], *waves], np.array([drift, *sway]) * np.sqrt(step.dt))
        cov: list[list[Any]] = [[0.0] * len(names) for _ in names]
        cov[0][:2], cov[1][:2] = _trend_cov(drift, bend, step.dt)
        for index, std in enumerate(sway, first):
            cov[index][index] = std * std * step.dt
        return MultivariateNormal([x[0] + step.dt * x[1], x[1], *waves], cov)

    return Model(
        prior(initial_mean, initial_std, len(names)),
        transition,
        lambda x, step: Normal(x[0] + x[first::2].sum(), noise),
        names=names,
    )


def autoregressive(
    *,
    coefficients: ArrayLike,
    noise_std: float = 1.0,
    mean: float = 0.0,
    observation_std: float = 0.0,
    initial_std: float | None = None,
) -> Model:
    """x[k] - mean = sum of coefficients[i] * (x[k-1-i] - mean), plus noise.

    The state is (value, lag1, lag2, ...), as long as `coefficients`. It moves once for each row,
    whatever `dt` is; mark a skipped sample with a row of NaN.

    Args:
        coefficients: (order,), or a number for order 1.
        noise_std: of the noise that enters at each row.
        mean: the value that the series returns to.
        observation_std: of the measurement noise; with 0 the series itself is observed.
        initial_std: of each state at row 0, about `mean`. By default the series starts from its
            stationary law, which must then exist.

    >>> cycle = autoregressive(coefficients=[1.3, -0.6], noise_std=15, mean=50)
    """
    weights = np.atleast_1d(numbers("coefficients", coefficients))
    finite = is_traced(weights) or np.isfinite(weights).all()
    if weights.ndim != 1 or not weights.size or not finite:
        raise ValueError(
            f"coefficients is {weights.tolist()}; one or more finite numbers are needed, one a lag"
        )
    order, centre = len(weights), number("mean", mean)
    shock = number("noise_std", noise_std, 0)
    noise = number("observation_std", observation_std, 0)
    start: Distribution
    if initial_std is None:
        start = MultivariateNormal(np.full(order, centre), _stationary_cov(weights, shock))
    else:
        start = Normal(np.full(order, centre), number("initial_std", initial_std, 0))

    def transition(x: Any, step: Step) -> Distribution:
        return Normal([centre + (x - centre) @ weights, *x[:-1]], [shock] + [0.0] * (order - 1))

    return Model(
        start,
        transition,
        lambda x, step: Normal(x[0], noise),
        names=["value", *(f"lag{lag}" for lag in range(1, order))],
    )


def linearized_volatility(
    *, mean: float = -9.0, persistence: float = 0.97, noise_std: float = 0.2
) -> Model:
    """Stochastic volatility as a linear model of `log_squared_returns(returns)`.

    The state is (log_variance,), so the volatility is `exp(state / 2)`. It moves once for each row
    and starts from its stationary law. The measurement noise is a Gaussian with the variance of
    the true, skewed one, so a Kalman filter is the best linear filter here and not the best of all.

    Args:
        mean: the long-run mean of the log-variance.
        persistence: the share of a deviation that is left a row later, between -1 and 1.
        noise_std: of the shock to the log-variance at each row.

    >>> result = KalmanFilter(linearized_volatility()).smooth(log_squared_returns(returns))
    """
    centre = number("mean", mean)
    kept = number("persistence", persistence, -1, 1, exclusive=True)
    shock = number("noise_std", noise_std, 0)
    return Model(
        Normal(centre, shock / np.sqrt((1 - kept) * (1 + kept))),
        lambda x, step: Normal(centre + kept * (x - centre), shock),
        lambda x, step: Normal(x, _LOG_SQUARE_STD),
        names=["log_variance"],
    )


def log_squared_returns(returns: ArrayLike, *, floor: float = 1e-4) -> Floats:
    """Returns (T,) as observations (T,) for `linearized_volatility`. NaN stays missing.

    Each is log((return - mean)^2) + 1.27036, an unbiased measure of the log-variance. A square
    below `floor` times the mean square is raised to that, since log(0) is infinite. Both means are
    taken over the whole series.

    >>> y = log_squared_returns(np.diff(np.log(prices)))
    """
    values = real_array("returns", returns)
    floor = number("floor", floor, 0, 1, exclusive=True)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"returns has shape {values.shape}; (T,) is needed")
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"returns is infinite at row {infinite.argmax()}; use NaN for a missing value"
        )
    known = values[~np.isnan(values)]
    if not known.size or known.min() == known.max():
        raise ValueError("returns must hold at least two different values to have a volatility")
    squares = (values - known.mean()) ** 2
    return np.asarray(np.log(np.maximum(squares, floor * known.var())) + _LOG_SQUARE_BIAS)


def _trend_cov(level_std: float, slope_std: float, dt: Any) -> list[list[Any]]:
    slope = slope_std * slope_std * dt
    shared = slope * dt / 2
    return [[level_std * level_std * dt + slope * dt * dt / 3, shared], [shared, slope]]


def _stationary_cov(weights: Any, noise_std: Any) -> Any:
    """Levinson's recursion, run down to test stationarity and then up again."""
    orders, variance = [weights], noise_std * noise_std
    while len(last := orders[-1]):
        if is_traced(last[-1]):
            restrict(abs(last[-1]) < 1, "the series is not stationary; give initial_std")
        elif abs(last[-1]) >= 1:
            raise ValueError(
                f"coefficients {weights.tolist()} are not those of a stationary series, "
                "so there is no stationary law to start from; give initial_std"
            )
        unexplained = (1 - last[-1]) * (1 + last[-1])
        variance /= unexplained
        pairs = zip(last[:-1], last[-2::-1], strict=True)
        orders.append([(near + last[-1] * far) / unexplained for near, far in pairs])
    covariances = [variance]
    for shorter in orders[-2:0:-1]:
        covariances.append(sum(a * b for a, b in zip(shorter, covariances[::-1], strict=True)))
    lags = np.arange(len(weights))
    return np.array(covariances)[np.abs(lags[:, None] - lags)]
