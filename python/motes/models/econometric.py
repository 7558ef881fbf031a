"""Linear models that move once for each row, and start from their stationary or diffuse law.

Values outside a model's valid region are refused, so `fit` and `sample` stay inside it unasked.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import whole_number
from ..distributions.algebra import ONE, ZERO, inner, total, vector
from ..model import LinearModel, Model, Step
from ..model.parameters import restrict
from ..trace import Expr, expressions
from .parameters import number, numbers, per_component, spreads


def arima(
    *,
    ar: ArrayLike = (),
    ma: ArrayLike = (),
    differences: int = 0,
    seasonal_ar: ArrayLike = (),
    seasonal_ma: ArrayLike = (),
    seasonal_differences: int = 0,
    period: int = 1,
    noise_std: float = 1.0,
    mean: float = 0.0,
    observation_std: float = 0.0,
) -> Model:
    """Seasonal ARIMA: w[k] = ar @ (earlier w) + e[k] + ma @ (earlier e), times the seasonal parts.

    w is the series after its differences, less `mean`. The state is the series' earlier values,
    which start diffuse, and then w and its future terms, which start stationary. The `ar` parts
    must be stationary and the `ma` parts invertible.

    Args:
        ar, ma: the coefficients of lags 1, 2, ...; `seasonal_ar` and `seasonal_ma` those of lags
            `period`, `2 * period`, ...
        differences, seasonal_differences: how often the series is differenced at lag 1, and at
            lag `period`.
        noise_std: of e.
        mean: of the differenced series, so a drift if it is differenced once.
        observation_std: of further measurement noise.

    >>> airline = arima(ma=-0.4, seasonal_ma=-0.56, differences=1, seasonal_differences=1,
    ...                 period=12, noise_std=0.037)
    """
    period = whole_number("period", period, 1, 1000)
    left = _times(_polynomial("ar", ar, -1, 1), _polynomial("seasonal_ar", seasonal_ar, -1, period))
    right = _times(_polynomial("ma", ma, 1, 1), _polynomial("seasonal_ma", seasonal_ma, 1, period))
    steps = np.ones(1)
    for lag in [1] * whole_number("differences", differences, 0, 10) + [period] * whole_number(
        "seasonal_differences", seasonal_differences, 0, 10
    ):
        steps = np.convolve(steps, [1, *[0] * (lag - 1), -1])
    lags, size = len(steps) - 1, max(len(left) - 1, len(right))
    n = lags + size
    H = np.concatenate([-steps[1:], np.eye(1, size)[0]])
    F = expressions(np.eye(n, k=1)).copy()
    F[:lags] = expressions(np.vstack([H, np.eye(n)])[:lags])
    F[lags : lags + len(left) - 1, lags] = [-it for it in left[1:]]
    shock = number("noise_std", noise_std, 0)
    loads = [ZERO] * lags + [it if it.constant == 0 else it * shock for it in right]
    loads += [ZERO] * (n - len(loads))
    centre = number("mean", mean)
    return LinearModel(
        F,
        H[None],
        vector(inner([a], [b]) for a in loads for b in loads).reshape(n, n),
        number("observation_std", observation_std, 0) ** 2,
        np.zeros(n),
        "stationary",
        diffuse=range(lags),
        state_offset=[centre * (index == 0 < lags) for index in range(n)],
        observation_offset=centre,
        names=[
            *(f"lag{i + 1}" for i in range(lags)),
            "value",
            *(f"term{i}" for i in range(1, size)),
        ],
    )


def dynamic_regression(
    *, coefficient_std: ArrayLike, level_std: float | None = 0.0, observation_std: float = 1.0
) -> Model:
    """y = level + coefficients @ inputs + noise, where the level and the coefficients wander.

    The state is ([level,] coefficient0, ...), and starts diffuse. With no wandering, the estimate
    at each row is that of least squares on the rows so far.

    Args:
        coefficient_std: (n_inputs,), of each coefficient's change in a row.
        level_std: likewise for the intercept; None for a model without one.

    >>> result = KalmanFilter(dynamic_regression(coefficient_std=[0.1, 0])).smooth(y, inputs=x)
    """
    count = np.size(numbers("coefficient_std", coefficient_std))
    level = [] if level_std is None else [number("level_std", level_std, 0)]
    stds = [*level, *spreads("coefficient_std", coefficient_std, count, "input")]

    def regressors(step: Step) -> Any:
        return [1.0] * len(level) + [step.u[index] for index in range(count)]

    return LinearModel(
        np.eye(len(stds)),
        regressors,
        _diagonal([std * std for std in stds]),
        number("observation_std", observation_std, 0) ** 2,
        np.zeros(len(stds)),
        "diffuse",
        names=["level"] * len(level) + [f"coefficient{index}" for index in range(count)],
        n_inputs=count,
    )


def damped_trend(
    *,
    damping: float = 0.9,
    level_std: float = 1.0,
    slope_std: float = 0.1,
    observation_std: float = 1.0,
) -> Model:
    """A level that follows a slope, which dies away. The state is (level, slope).

    The level starts diffuse, and the slope from its stationary law.

    Args:
        damping: the share of the slope that is left a row later, from 0 to below 1.
        level_std, slope_std: of their own changes in a row.

    >>> ahead = KalmanFilter(damped_trend(damping=0.8)).forecast(10)
    """
    kept = number("damping", number("damping", damping, 0), -1, 1, exclusive=True)
    stds = number("level_std", level_std, 0), number("slope_std", slope_std, 0)
    return LinearModel(
        [[1.0, 1.0], [0.0, kept]],
        [[1.0, 0.0]],
        _diagonal([std * std for std in stds]),
        number("observation_std", observation_std, 0) ** 2,
        np.zeros(2),
        "stationary",
        diffuse=[0],
        names=["level", "slope"],
    )


def dynamic_factors(
    *,
    loadings: ArrayLike,
    persistence: ArrayLike = 0.5,
    observation_std: ArrayLike = 1.0,
    mean: ArrayLike = 0.0,
) -> Model:
    """Many series that share a few factors: y = mean + loadings @ factors + noise.

    The state is (factor0, ...). The factors have shocks of variance 1, and start stationary. The
    data cannot tell a factor from its negative.

    Args:
        loadings: (n_observed, n_factors), or (n_observed,) for one factor.
        persistence: the share of a factor that is left a row later: one for all, one for each, or
            a stable matrix (n_factors, n_factors).
        observation_std, mean: one for all the series, or one for each.

    >>> common = KalmanFilter(dynamic_factors(loadings=[1.0, 0.5, 0.8])).smooth(y).mean
    """
    weights = numbers("loadings", loadings)
    if weights.ndim not in (1, 2) or not weights.size:
        raise ValueError(f"loadings has shape {weights.shape}; (n_observed, n_factors) is needed")
    weights = weights.reshape(len(weights), -1)
    m, k = weights.shape
    F = numbers("persistence", persistence)
    return LinearModel(
        F if F.ndim == 2 else _diagonal(per_component("persistence", F, k, "factor")),
        weights,
        np.eye(k),
        _diagonal([std * std for std in spreads("observation_std", observation_std, m, "series")]),
        np.zeros(k),
        "stationary",
        observation_offset=per_component("mean", mean, m, "series"),
        names=[f"factor{index}" for index in range(k)],
    )


def _diagonal(entries: Any) -> Any:
    size = len(entries)
    whole = np.full((size, size), ZERO)
    whole[range(size), range(size)] = expressions(entries)
    return whole


def _polynomial(name: str, given: ArrayLike, sign: int, lag: int) -> list[Expr]:
    """1 + sign * (the coefficients at multiples of `lag`), whose roots must lie outside 1."""
    values = expressions(np.atleast_1d(numbers(name, given)))
    if values.ndim != 1:
        raise ValueError(f"{name} has shape {values.shape}; a list of coefficients is needed")
    terms = [sign * value for value in values]
    # Levinson's recursion run down: each order's last coefficient is a partial autocorrelation.
    left = terms
    while left:
        last, kind = left[-1], "invertible" if sign > 0 else "stationary"
        restrict(abs(last) <= 1 if sign > 0 else abs(last) < 1, f"{name} is not {kind}")
        left = [
            (a - last * b) / (1 - last * last) for a, b in zip(left[:-1], left[-2::-1], strict=True)
        ]
    return [ONE, *(it for term in terms for it in [*[ZERO] * (lag - 1), term])]


def _times(a: list[Expr], b: list[Expr]) -> list[Expr]:
    return [
        total(inner([a[i]], [b[k - i]]) for i in range(len(a)) if 0 <= k - i < len(b))
        for k in range(len(a) + len(b) - 1)
    ]
