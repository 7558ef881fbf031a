"""The verbs of the filters that choose their own gains on a linear model."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arguments import Floats, real_array
from .._core import StepFailure
from .._records import Record
from ..errors import FilterError
from ..filtering import Forecast, Result
from ..filtering.base import Filtered
from ..filtering.legacy import LegacyFilter
from ..model import Model, compiled
from ..model.layout import K, Layout
from ..model.rows import row_times
from ..trace import wrap_angle
from .gains import ROUND_OFF, Regressors, covariance, norms, widened
from .step import GaussianStep
from .vagueness import vagueness_watches

#: Named arrays, which are never changed in place. A state has at least "mean" and "cov".
Arrays: TypeAlias = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GainResult(Result):
    """A `Result` with each row's gain, and its prediction from the rows before it.

    Attributes:
        gain: (T, n, m). The update added `gain @ innovation` to the predicted state.
        predicted_observations, innovations, innovation_cov, nis: as in `KalmanResult`.
    """

    gain: Floats
    predicted_observations: Floats
    innovations: Floats
    innovation_cov: Floats
    nis: Floats


class LinearLaws:
    """The matrices of a linear `Model`, row by row."""

    def __init__(self, model: Model, name: str) -> None:
        if not compiled(model).is_linear:
            raise ValueError(
                f"{name} needs a linear model with Gaussian noise; for this one use "
                "ExtendedKalmanFilter, UnscentedKalmanFilter or ParticleFilter"
            )
        self.step = GaussianStep(compiled(model), name=name)
        self._identity = np.eye(model.n_states)

    def transition(self, mean: Floats, row: Floats) -> tuple[Floats, Floats, Floats]:
        """The value at `mean`, the matrix, and the factor of the noise."""
        line = self.step.transition_at(mean, self._identity, row)
        if np.isnan(line.mean).any():
            raise StepFailure("transition", "the transition gives NaN or infinity")
        return line

    def observation(self, mean: Floats, row: Floats) -> tuple[Floats, Floats, Floats]:
        line = self.step.observation_at(mean, self._identity, row)
        if (np.isnan(line.mean) & ~np.isnan(row[-len(line.mean) :])).any():
            raise StepFailure("observation", "the observation gives NaN or infinity")
        return line


class Measurement:
    """A row's innovation and the state's error, in the same sources; for one or more cases.

    Args:
        errors: (p, n, n), the factor of the predicted state's error in each case.
        noise: (p, m, any), that of the measurement noise.
    """

    def __init__(
        self,
        layout: Layout,
        row: Floats,
        line: tuple[Floats, Floats, Floats],
        errors: Floats,
    ) -> None:
        expected, matrix, noise = line
        noise = np.broadcast_to(noise, (len(errors), *noise.shape[-2:]))
        self.expected = wrapped(expected, layout.observed_angles)
        self.innovation = wrapped(row[layout.observed] - expected, layout.observed_angles)
        self.seen = ~np.isnan(self.innovation)
        self.known = np.where(self.seen, self.innovation, 0.0)
        self.factors = np.concatenate([matrix @ errors, noise], axis=2)
        self.errors = widened(errors, self.factors.shape[2])
        self.sizes = norms(errors) @ np.abs(matrix.T) + norms(noise)
        self._exact = not noise.any(axis=2).all()

    def regressors(self, case: int) -> Regressors:
        return Regressors(self.factors[case], self.seen, self.sizes[case])

    def errors_after(self, gain: Floats) -> Floats:
        errors = self.errors - gain @ self.factors
        if self._exact:
            # A later exact measurement would take what round-off leaves for information.
            errors[norms(errors) < ROUND_OFF * norms(self.errors)] = 0.0
        return np.asarray(errors)

    def entries(self, case: int, regressors: Regressors, gain: Floats) -> Arrays:
        log_likelihood, nis = regressors.fit(self.innovation, self.expected)
        # A value that cannot be computed has no variance either.
        spread = covariance(self.factors[case] + 0 * self.expected[:, None])
        return {
            "log_likelihoods": log_likelihood,
            "gain": gain,
            "predicted_observations": self.expected,
            "innovations": self.innovation,
            "innovation_cov": spread,
            "nis": nis,
        }


class GainFilter(LegacyFilter[Filtered, Filtered]):
    """A subclass gives the three stages as functions of a state, and this class keeps the state."""

    _result_type: ClassVar[type[Result]] = GainResult
    _laws: LinearLaws | None
    _now: Arrays
    _entries: Arrays

    @abstractmethod
    def _prior(self, row: Floats) -> Arrays: ...

    @abstractmethod
    def _predicted(self, state: Arrays, row: Floats) -> Arrays: ...

    @abstractmethod
    def _updated(self, state: Arrays, row: Floats) -> tuple[Arrays, Arrays]:
        """The new state, and the row's entries beyond its mean and covariance."""

    @abstractmethod
    def _state_shapes(self) -> dict[str, tuple[int, ...]]: ...

    def _stepped(self, state: Arrays, row: Floats, predict: bool) -> tuple[Arrays, Arrays]:
        try:
            with np.errstate(over="raise", invalid="raise"):
                state, entries = self._updated(
                    self._predicted(state, row) if predict else state, row
                )
            if not all(np.isfinite(array).all() for array in state.values()):
                raise FloatingPointError
        except FloatingPointError:
            raise StepFailure("overflow", "the estimate or a second moment overflows") from None
        return state, entries | {"mean": state["mean"], "cov": state["cov"]}

    def _start(self, row: Floats) -> None:
        self._now = self._prior(row)

    def _advance(self, row: Floats, predict: bool) -> float:
        self._now, self._entries = self._stepped(self._now, row, predict)
        return float(self._entries["log_likelihoods"])

    def _mean(self) -> Floats:
        return np.array(self._now["mean"])

    def _cov(self) -> Floats:
        return np.array(self._now["cov"])

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        n, m = self._layout.n_states, self._layout.n_observed
        return super()._columns() | {
            "gain": ((n, m), float),
            "predicted_observations": ((m,), float),
            "innovations": ((m,), float),
            "innovation_cov": ((m, m), float),
            "nis": ((), float),
        }

    def _row_results(self) -> dict[str, Any]:
        return self._entries

    def _watches(self) -> list[Any]:
        return vagueness_watches(self._layout)

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        return self._cause(
            failure, None if stage == "start" else self._now, row, stage == "predict"
        )

    def _cause(self, failure: StepFailure, state: Arrays | None, row: Floats, predict: bool) -> str:
        if self._laws is None:
            return str(failure.args[-1])
        at = None if state is None else (state["mean"], np.zeros_like(state["cov"]))
        return self._laws.step.explain(failure, at, row, predict=predict)

    def _forecast(self, rows: Floats, origin: int | None) -> Forecast:
        columns, fresh = self._new_columns(len(rows)), self._clock.row is None
        state = None if fresh else self._now
        for index, row in enumerate(rows):
            predict = state is not None
            try:
                state = state or self._prior(row)
                state, entries = self._stepped(state, row, predict)
            except StepFailure as failure:
                raise FilterError(int(row[K]), self._cause(failure, state, row, predict)) from None
            if np.isnan(entries["predicted_observations"]).any():
                unknown = StepFailure("observation", "the observation gives NaN or infinity")
                raise FilterError(int(row[K]), self._cause(unknown, state, row, False))
            for name, entry in entries.items():
                columns[name][index] = entry
        return forecast_from(self._layout, columns, rows, origin)

    def _state(self) -> Record:
        return dict(self._now)

    def _restore(self, state: Record) -> None:
        arrays = {name: real_array(name, state[name]).copy() for name in self._state_shapes()}
        for name, shape in self._state_shapes().items():
            if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
                raise ValueError(f"the saved {name} does not fit the model")
        self._now = arrays


def forecast_from(layout: Layout, columns: Arrays, rows: Floats, origin: int | None) -> Forecast:
    """From the columns of a run on rows without observations."""
    return Forecast(
        mean=columns["mean"],
        cov=columns["cov"],
        times=row_times(rows, origin),
        names=layout.names,
        angles=layout.angles,
        observation_mean=columns["predicted_observations"],
        observation_cov=columns["innovation_cov"],
    )


def wrapped(values: Floats, angles: tuple[int, ...]) -> Floats:
    if angles:
        values = values.copy()
        values[..., list(angles)] = wrap_angle(values[..., list(angles)])
    return values


def output_matrix(L: ArrayLike | None, n_states: int) -> Floats:
    matrix = np.eye(n_states) if L is None else np.atleast_2d(real_array("L", L)).copy()
    if matrix.ndim != 2 or matrix.shape[1] != n_states or not matrix.size:
        raise ValueError(f"L has shape {np.shape(L)}; (any, {n_states}) is needed")  # type: ignore[arg-type]
    if not np.isfinite(matrix).all():
        raise ValueError(f"L must be finite, not {matrix.tolist()}")
    return matrix
