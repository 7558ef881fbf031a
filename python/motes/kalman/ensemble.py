"""`EnsembleKalmanFilter`: the Kalman update on a few members, for states too many for a matrix."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, one_of, real_array, real_number, seed_bits, whole_number
from .._records import Record
from ..filtering.base import Filter, exclusive
from ..filtering.smoothing import Smoothing
from ..model import CompiledModel, Model, compiled
from ..model.clock import Clock
from ..model.counts import require_real_states
from ..model.rows import series_rows
from .ensemble_engine import EnsembleEngine
from .ensemble_result import EnsembleResult

_NAME = "EnsembleKalmanFilter"
#: The longest lag that a smoother takes unasked.
_LAG = 100


class EnsembleKalmanFilter(Filter[EnsembleResult, EnsembleResult], tag="EnsembleKalmanFilter"):
    """A Kalman filter whose covariance is that of `n_members` draws, and is never formed.

    Time and memory grow linearly with the states. The transition need only draw, and the
    observation needs a mean and a variance. Beyond 100 states a result has `std` but no `cov`.

    Args:
        method: "transform" updates the members without noise and then mixes them at random;
            "perturbed" gives each member its own noisy copy of the observation.
        inflation: multiplies the members' deviations from their mean after an update.
        localization: (n_states, n_observed), an array or a scipy sparse one, of weights on each
            observed value's precision in each state's update. A weight of 0 leaves it out.

    >>> result = EnsembleKalmanFilter(model, 40, inflation=1.02, seed=1).run(y)
    """

    def __init__(
        self,
        model: Model,
        n_members: int,
        *,
        method: str = "transform",
        inflation: float = 1.0,
        localization: Any = None,
        seed: Seed = None,
    ) -> None:
        _require_served(inside := compiled(model))
        shape = model.n_states, model.n_observed
        settings = {
            "model": model,
            "n_members": whole_number("n_members", n_members, 2, 2**31),
            "method": one_of("method", method, ("transform", "perturbed")),
            "inflation": real_number("inflation", inflation, 0, exclusive=True),
            "localization": None if localization is None else _entries(localization, shape),
            "seed": None if seed is None else seed_bits(seed),
        }
        if localization is not None:
            inside.layout.refuse_previous("localization")
        super().__init__(partial(EnsembleEngine, settings), settings)

    @property
    def model(self) -> Model:
        return cast(Model, self._driver.settings["model"])

    @property
    @exclusive
    def members(self) -> Floats:
        """A copy of the current ensemble, (n_members, n_states)."""
        return cast(Floats, self._driver.current().members()[:, : self._driver.layout.n_shown])

    @property
    @exclusive
    def mean(self) -> Floats:
        """The current estimate, (n_states,). Unlike `cov`, it needs no n by n matrix."""
        return cast(Floats, self._driver.current().snapshot()["mean"][: self.model.n_states])

    @exclusive
    def smooth(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        lag: int | None = None,
    ) -> EnsembleResult:
        """As `run`, but the estimate at each row is also given the `lag` rows after it.

        Each of those adds the members' chance correlations too, so by default `lag` is half of
        `n_members`, and at most 100.
        """
        driver = self._driver
        if lag is None:
            lag = min(driver.settings["n_members"] // 2, _LAG)
        lag = whole_number("lag", lag, 1)
        rows, origin = series_rows(driver.layout, Clock(), y, times, inputs)
        return cast(EnsembleResult, Smoothing(driver, rows, origin, lag=lag).result())


def _require_served(model: CompiledModel) -> None:
    seeing = model.observation
    if model.layout.quaternions or model.layout.observed_quaternions:
        raise ValueError(f"{_NAME} does not serve quaternions; use UnscentedKalmanFilter")
    if reason := seeing.why_no_moments():
        raise ValueError(
            f"{_NAME} needs the mean and covariance of the observation, but {reason}. "
            "Use ParticleFilter, which needs neither"
        )
    if not seeing.draws and (reason := seeing.why_no_density()):
        raise ValueError(
            f"{_NAME} needs noise in every observed value, but {reason}. "
            "KalmanFilter and UnscentedKalmanFilter take exact measurements"
        )
    for index in model.transition.chained_labels:
        raise ValueError(
            f"{_NAME} moves its members by any amount, but {model.layout.names[index]} is a "
            "Categorical that follows a Markov chain. Use ParticleFilter"
        )
    require_real_states(model, _NAME)


def _entries(given: Any, shape: tuple[int, int]) -> Record:
    """The weights above 0 and their places. That form is taken too, as a filter is saved in it."""
    if isinstance(given, dict) and given.keys() == {"states", "observed", "weights"}:
        places, weights = (given["states"], given["observed"]), given["weights"]
    else:
        is_sparse = hasattr(given, "tocoo")
        matrix: Any = given.tocoo(copy=True) if is_sparse else real_array("localization", given)
        if matrix.shape != shape:
            raise ValueError(
                f"localization has shape {matrix.shape}; {shape} is needed, with a row for each "
                "state and a column for each observed value"
            )
        if is_sparse:
            matrix.sum_duplicates()
            places, weights = (matrix.row, matrix.col), matrix.data
        else:
            weights = matrix[places := matrix.nonzero()]
    weights = real_array("localization", weights)
    if len(wrong := weights[~(np.isfinite(weights) & (weights >= 0))]):
        raise ValueError(f"localization must be finite and not negative, but it holds {wrong[0]}")
    if weights.ndim != 1 or any(np.shape(it) != weights.shape for it in places):
        raise ValueError("the saved localization does not fit the model")
    flat = np.asarray(np.ravel_multi_index(places, shape))
    order = np.argsort(flat)
    order = order[weights[order] > 0]
    states, observed = np.divmod(flat[order], shape[1])
    return {"states": states, "observed": observed, "weights": weights[order]}
