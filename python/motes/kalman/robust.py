"""`RobustKalmanFilter`: the best linear filter under multiplicative noise, and its minimax form.

Tolubko et al. pose the problem and give no algorithm; these are this library's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arguments import Floats, real_array, whole_number
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..errors import warn
from ..filtering import Result
from ..model import Model
from ..model.clock import Clock
from ..model.layout import K
from ..model.rows import blank_rows
from .gain_filter import (
    Arrays,
    GainFilter,
    GainResult,
    LinearLaws,
    Measurement,
    output_matrix,
    wrapped,
)
from .gains import Regressors, covariance, least_favorable, mixed, norms, square_factor, widened
from .multiplicative import MultiplicativeNoiseModel


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustResult(GainResult):
    """A `Result` whose `cov` and likelihood are those of each row's worst vertex.

    The noise is not Gaussian, so the likelihood is only that of a Gaussian with the right variance.

    Attributes:
        gain: (T, n, m). The update added `gain @ innovation` to the predicted state.
        predictor_gain: (T, n, m). Row k's predicted state is A times row k - 1's, plus this times
            row k - 1's innovation. It is 0 at row 0.
        mean_square_errors: (T, p), of `L @ mean`, for each vertex of `P0`.
        predicted_observations, innovations, innovation_cov, nis: as in `KalmanResult`.
    """

    predictor_gain: Floats
    mean_square_errors: Floats

    @property
    def bound(self) -> Floats:
        """(T,): the largest mean square error of `L @ mean` for any `P0` in the polytope."""
        return np.asarray(self.mean_square_errors.max(axis=1))


class RobustKalmanFilter(GainFilter[RobustResult], tag="RobustKalmanFilter"):
    """The linear filter of least mean square error for a `MultiplicativeNoiseModel`.

    If the model's `P0` is a polytope, each row's gains make that row's worst case least. On a
    linear `Model` it is the Kalman filter. If one row has several updates, only the last shares its
    noise with the next step.

    Args:
        L: (any, n); `L @ state` is what the worst case is measured on. By default, the whole state.
        horizon: make the worst case of the errors summed over this many rows least instead, by
            designing for the least favorable `P0` (optimal initialization).
        vertex_weights: (p,); design for this mixture of the vertices instead.

    >>> result = RobustKalmanFilter(model, L=[1, 0]).run(y)
    >>> result.mean, result.bound
    """

    _result_type = RobustResult

    def __init__(
        self,
        model: MultiplicativeNoiseModel | Model,
        *,
        L: ArrayLike | None = None,
        horizon: int | None = None,
        vertex_weights: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, MultiplicativeNoiseModel | Model):
            raise TypeError(
                f"model must be a MultiplicativeNoiseModel or a linear motes.Model, not {model!r}"
            )
        self._laws = LinearLaws(model, type(self).__name__) if isinstance(model, Model) else None
        self._noisy = None if isinstance(model, Model) else model
        super().__init__(model._layout)
        self._model, self._output = model, output_matrix(L, model.n_states)
        self._count = 1 if self._noisy is None else self._noisy.n_vertices
        self._trail: list[Arrays] | None = None
        self._weights: Floats | None = np.ones(1) if self._count == 1 else None
        if horizon is not None and vertex_weights is not None:
            raise ValueError("horizon chooses the vertex_weights, so give only one of them")
        if vertex_weights is not None:
            self._weights = _checked_weights(vertex_weights, self._count)
        if horizon is not None:
            self._weights = self._best_start(whole_number("horizon", horizon, 1))

    @property
    def model(self) -> MultiplicativeNoiseModel | Model:
        return self._model

    @property
    def vertex_weights(self) -> Floats | None:
        """The mixture of the vertices that it is designed for; None if each row has its own."""
        return None if self._weights is None else self._weights.copy()

    def _best_start(self, horizon: int) -> Floats:
        if self._count == 1:
            return np.ones(1)
        rows, _ = blank_rows(self._layout, Clock(), horizon, None, None)

        def summed_errors(weights: Floats) -> Floats:
            self._weights, state, total = weights, self._prior(rows[0]), np.zeros(self._count)
            # The gains do not depend on the data, so a path that stays at 0 will do.
            state["mean"] = np.zeros_like(state["mean"])
            for k, row in enumerate(np.nan_to_num(rows)):
                state, entries = self._stepped(state, row, k > 0)
                total += entries["mean_square_errors"]
            return total

        try:
            return least_favorable(summed_errors, self._count)
        except StepFailure as failure:
            raise ValueError(f"horizon={horizon} is too long: {failure.args[-1]}") from None

    # The state holds the estimate and, for each vertex, these factors: "errors" of the estimate and
    # "surprises" of the innovation, in the sources of the predicted error and then of the row's
    # noise, and "moments" of the state itself. The next step shares that noise.

    def _state_shapes(self) -> dict[str, tuple[int, ...]]:
        n, m, p = self._layout.n_states, self._layout.n_observed, self._count
        width = n
        if self._noisy is not None:
            width += self._noisy._line("CD", 0, np.zeros((1, n, n)))[1].shape[2]
        return {
            "mean": (n,),
            "cov": (n, n),
            "errors": (p, n, width + m * (self._noisy is None)),
            "surprises": (p, m, width + m * (self._noisy is None)),
            "moments": (p, n, n),
            "sizes": (p, m),
            "innovation": (m,),
            "seen": (m,),
            "gain": (n, m),
            "predictor_gain": (n, m),
        }

    def _prior(self, row: Floats) -> Arrays:
        self._blank = {name: np.zeros(shape) for name, shape in self._state_shapes().items()}
        if self._noisy is None:
            assert self._laws is not None
            mean, factor = self._laws.step.start(row)
            return self._unobserved(mean, factor[None])
        mean, factors = self._noisy._mean, self._noisy._factors
        offsets = np.broadcast_to(mean[:, None], (self._count, len(mean), 1))
        moments = square_factor(np.concatenate([factors, offsets], axis=2))
        return self._unobserved(mean, factors) | {"moments": moments}

    def _unobserved(self, mean: Floats, errors: Floats) -> Arrays:
        return self._blank | {
            "mean": wrapped(mean, self._layout.angles),
            "cov": covariance(errors[self._costs(errors).argmax()]),
            "errors": widened(errors, self._blank["errors"].shape[2]),
        }

    def _predicted(self, state: Arrays, row: Floats) -> Arrays:
        errors, moments, n = state["errors"], state["moments"], self._layout.n_states
        if self._noisy is None:
            assert self._laws is not None
            mean, A, noise = self._laws.transition(state["mean"], row)
            moved, extra = np.concatenate([A @ errors, noise[None]], axis=2), 0.0
        else:
            A, noise = self._noisy._line("AB", int(row[K]), moments)
            moved = A @ errors
            moved[:, :, n:] += noise
            # The innovation also tells of the noise that it shares with this step.
            seen, surprises = state["seen"] > 0, state["surprises"]
            gain = self._gain(moved, surprises, seen, state["sizes"], np.eye(n))[0]
            mean, extra = A @ state["mean"] + gain @ state["innovation"], gain  # type: ignore[assignment]
            moved -= gain @ surprises
            if self._noisy._scales:
                moments = square_factor(np.concatenate([A @ moments, noise], axis=2))
        predicted = self._unobserved(mean, square_factor(moved))
        if self._trail is not None:
            sizes = norms(errors[0]) @ np.abs(A.T) + norms(noise).ravel()
            self._trail.append(_link(errors, moved, sizes) | {"mean": mean})
        return predicted | {"moments": moments, "predictor_gain": A @ state["gain"] + extra}

    def _updated(self, state: Arrays, row: Floats) -> tuple[Arrays, Arrays]:
        errors, n = state["errors"], self._layout.n_states
        errors = square_factor(errors) if state["seen"].any() else errors[:, :, :n]
        if self._noisy is None:
            assert self._laws is not None
            line = self._laws.observation(state["mean"], row)
        else:
            C, noise = self._noisy._line("CD", int(row[K]), state["moments"])
            line = C @ state["mean"], C, noise
        taken = Measurement(self._layout, row, line, errors)
        gain, regressors = self._gain(
            taken.errors, taken.factors, taken.seen, taken.sizes, self._output
        )
        errors = taken.errors_after(gain)
        costs = self._costs(errors)
        worst = int(costs.argmax())
        entries = taken.entries(
            worst, taken.regressors(worst) if self._count > 1 else regressors, gain
        )
        if taken.seen.any():
            state = state | {
                "mean": wrapped(state["mean"] + gain @ taken.known, self._layout.angles),
                "cov": covariance(errors[worst]),
                "errors": errors,
                "surprises": taken.factors,
                "sizes": taken.sizes,
                "innovation": taken.known,
                "seen": taken.seen.astype(float),
                "gain": gain,
            }
        entries |= {"mean_square_errors": costs, "predictor_gain": state["predictor_gain"]}
        return state, entries

    def _gain(
        self, targets: Floats, surprises: Floats, seen: Any, sizes: Floats, output: Floats
    ) -> tuple[Floats, Regressors]:
        """The minimax gain is the ordinary one for the least favorable mixture of the vertices."""

        def design(weights: Floats) -> tuple[Floats, Regressors]:
            regressors = Regressors(mixed(surprises, weights), seen, np.sqrt(weights) @ sizes)
            return regressors.gain(mixed(targets, weights)), regressors

        def costs(weights: Floats) -> Floats:
            left = output @ (targets - design(weights)[0] @ surprises)
            return np.asarray((left * left).sum(axis=(1, 2)))

        weights = self._weights
        return design(least_favorable(costs, self._count) if weights is None else weights)

    def _costs(self, errors: Floats) -> Floats:
        return np.asarray(np.square(self._output @ errors).sum(axis=(1, 2)))

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        columns = super()._columns()
        errors = ((self._count,), float)
        return columns | {"predictor_gain": columns["gain"], "mean_square_errors": errors}

    def _review(self, result: Any, first_row: int) -> None:
        super()._review(result, first_row)
        model = self._noisy
        if first_row or model is None or not model._scales or model._varies("A"):
            return
        if model.n_states <= _LARGEST_TESTED and (radius := model.spectral_radius) >= 1:
            warn(
                f"the model is not mean-square stable (spectral radius {radius:.4g}), "
                "so its noise can grow without bound and the gains may decay to zero"
            )

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        if self._count > 1:
            raise ValueError(
                "smoothing needs one P0, as a minimax filter's errors are correlated with its "
                "earlier innovations; use run, or give the model one mixture of its vertices"
            )
        n, width = self._state_shapes()["errors"][1:]
        require_memory(len(rows) * (8 * n * (width + 3 * n) + 600), f"smoothing {len(rows):,} rows")
        trail = self._trail = []
        try:
            result: Any = self._run(rows, origin, False)
        finally:
            self._trail = None
        angles, errors = self._layout.angles, self._now["errors"][0] if len(rows) else np.empty(0)
        for k, link in reversed(list(enumerate(trail))):
            change = link["gain"] @ wrapped(result.mean[k + 1] - link["mean"], angles)
            errors = square_factor(np.hstack([link["rest"], link["gain"] @ errors]))
            result.mean[k], result.cov[k] = (
                wrapped(result.mean[k] + change, angles),
                covariance(errors),
            )
            result.mean_square_errors[k] = self._costs(errors[None])
        return result  # type: ignore[no-any-return]

    def _settings(self) -> Record:
        return {"model": self._model, "L": self._output, "vertex_weights": self._weights}

    def _restore(self, state: Record) -> None:
        super()._restore(state)
        self._blank = {name: np.zeros_like(array) for name, array in self._now.items()}


#: The stability test takes the eigenvalues of an n^2 x n^2 matrix, so it is automatic up to this n.
_LARGEST_TESTED = 20


def _link(errors: Floats, moved: Floats, sizes: Floats) -> Arrays:
    """A row's error as `gain` times the next row's predicted error, plus an uncorrelated `rest`."""
    earlier = widened(errors[0], moved.shape[2])
    gain = Regressors(moved[0], np.ones(len(earlier), bool), sizes).gain(earlier)
    return {"gain": gain, "rest": earlier - gain @ moved[0]}


def _checked_weights(given: ArrayLike, count: int) -> Floats:
    weights = real_array("vertex_weights", given).copy()
    if weights.shape != (count,) or not ((weights >= 0).all() and abs(weights.sum() - 1) < 1e-6):
        raise ValueError(
            f"vertex_weights is {weights.tolist()}; {count} shares that sum to 1 are needed, "
            "one for each vertex of P0"
        )
    return weights
