"""Forecasts by simulation: a sample of the current state is run on through the model."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._arguments import Floats, real_number
from .._memory import require_memory
from ..errors import FilterError
from ..filtering.forecast import Forecast
from ..filtering.result import Estimates
from ..model import BatchModel, CompiledModel, layout_of
from ..model.geometry import Geometry
from ..model.layout import K
from ..model.rows import row_times
from .callbacks import batch_states, batch_step
from .cloud import Cloud, quantile_levels
from .resampling import resample


def side_seed(*key: int | str) -> int:
    """A seed for work on the side, which leaves a filter's own random streams alone."""
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=8).digest())


def equal_draws(weights: Floats, count: int, seed: int) -> NDArray[np.uint32]:
    """Indices that make an equally weighted sample."""
    return resample(weights, size=count, seed=seed).astype(np.uint32)


def draw_quantiles(draws: Floats, geometry: Geometry, levels: ArrayLike) -> Floats:
    """Of equally weighted draws (T, N, n), as (T, *levels.shape, n)."""
    checked = quantile_levels("levels", levels)
    found = [Cloud(row, None, geometry).quantiles(checked) for row in draws]
    return np.array(found).reshape(len(draws), *checked.shape, draws.shape[2])


def draw_interval(draws: Floats, geometry: Geometry, level: float) -> tuple[Floats, Floats]:
    reach = real_number("level", level, 0, 1, exclusive=True) / 2
    ends = draw_quantiles(draws, geometry, [0.5 - reach, 0.5 + reach])
    return ends[:, 0], ends[:, 1]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleForecast(Forecast):
    """A `Forecast` made of N simulated futures of equal weight. Its intervals are their quantiles.

    Attributes:
        draws: (S, N, n), the states; `draws[:, i]` is one future.
        observation_draws: (S, N, m), the observations of those futures.
        observed_angles: the observed values that are angles.
        observed_quaternions: those at which a quaternion starts.
    """

    draws: Floats
    observation_draws: Floats
    observed_angles: tuple[int, ...] = ()
    observed_quaternions: tuple[int, ...] = ()

    @property
    def _observed(self) -> Geometry:
        return Geometry(self.observed_angles, self.observed_quaternions)

    def quantiles(self, levels: ArrayLike) -> Floats:
        """The states' quantiles: (S, n) for one level, and (S, len(levels), n) for a list."""
        return draw_quantiles(self.draws, self.geometry, levels)

    def observation_quantiles(self, levels: ArrayLike) -> Floats:
        """As `quantiles`, of the observations."""
        return draw_quantiles(self.observation_draws, self._observed, levels)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends, each (S, n), of the draws' central interval.

        An angle's interval surrounds its mean and is not wrapped.
        """
        return draw_interval(self.draws, self.geometry, level)

    def observation_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """As `interval`, of the observations."""
        return draw_interval(self.observation_draws, self._observed, level)


class _NotDrawnError(AttributeError, ValueError):
    """An AttributeError too, so that `hasattr` and debuggers take it calmly."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateForecast(ParticleForecast):
    """Of a model that cannot draw observations. Asking for them gives the reason."""

    reason: str

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("observation_"):
            raise _NotDrawnError(f"this forecast is of the states alone: {self.reason}")
        return super().__getattribute__(name)

    __getattr__ = __getattribute__

    def _frame_columns(self) -> list[tuple[str, Any]]:
        return Estimates._frame_columns(self)

    def _summary(self) -> list[str]:
        return [*super()._summary(), "no observations"]


def simulate_ahead(
    model: CompiledModel | BatchModel,
    present: tuple[Floats, Floats] | None,
    rows: Floats,
    origin: int | None,
    count: int,
    seed: int,
    threads: int | None,
) -> ParticleForecast:
    """`count` futures from the `present` particles and weights, or from the prior at row 0."""
    layout = layout_of(model) if isinstance(model, BatchModel) else model.layout
    steps = len(rows)
    reason = _why_no_observations(model)
    n, m = layout.n_states, 0 if reason else layout.n_observed
    require_memory(
        8 * (steps + 2) * count * (n + m), f"a forecast of {steps:,} steps with n_draws={count:,}"
    )
    states, seen = np.empty((steps, n, count)), np.empty((steps, m, count))
    move, current = _mover(model, count, seed), None
    if present is not None:
        current = np.take(present[0].T, equal_draws(present[1], count, seed), axis=1)
    for index, row in enumerate(rows):
        states[index] = current = move(current, row, index)
        if m and isinstance(model, CompiledModel):
            seen[index] = _observe(model, current, row, side_seed(seed, "observe", index))
    fields: dict[str, Any] = {"times": row_times(rows, origin), **layout.labels}
    for prefix, draws, geometry in (
        ("", states, layout.geometry),
        ("observation_", seen, layout.observed_geometry),
    ):
        size = draws.shape[1]
        mean, cov = np.empty((steps, size)), np.empty((steps, size, size))
        for index in range(steps if size else 0):
            mean[index], cov[index] = Cloud(draws[index].T, None, geometry, threads).moments
        fields |= {f"{prefix}mean": mean, f"{prefix}cov": cov}
        fields[f"{prefix}draws"] = draws.transpose(0, 2, 1)
    if not (finite := np.isfinite(fields["cov"]).all(axis=(1, 2))).all():
        raise FilterError(int(rows[np.argmin(finite), K]), "the states' covariance overflows")
    fields["observed_angles"] = layout.observed_angles
    fields["observed_quaternions"] = layout.observed_quaternions
    return StateForecast(**fields, reason=reason) if reason else ParticleForecast(**fields)


def pooled(parts: Sequence[ParticleForecast]) -> ParticleForecast:
    """The futures of several forecasts of the same rows, as one."""
    first, fields = parts[0], vars(parts[0]).copy()
    for prefix, geometry in (("", first.geometry), ("observation_", first._observed)):
        draws = np.concatenate([vars(part)[f"{prefix}draws"] for part in parts], axis=1)
        fields[f"{prefix}draws"] = draws
        if draws.size:
            moments = zip(*(Cloud(row, None, geometry).moments for row in draws), strict=True)
            fields[f"{prefix}mean"], fields[f"{prefix}cov"] = map(np.array, moments)
    return type(first)(**fields)


def _why_no_observations(model: CompiledModel | BatchModel) -> str | None:
    if isinstance(model, BatchModel):
        return "a BatchModel scores observations, and has no function that draws them"
    return model.observation.why_no_sample()


def _mover(
    model: CompiledModel | BatchModel, count: int, seed: int
) -> Callable[[Floats | None, Floats, int], Floats]:
    """A function of the states (n, N) or None before row 0, the row, and the step's number."""

    def traced(states: Floats | None, row: Floats, index: int) -> Floats:
        assert isinstance(model, CompiledModel)
        law, program = (model.transition, model.draw_transition)
        if states is None:
            law, program, states = model.initial, model.draw_initial, np.empty((0, count))
        moved = program.evaluate(states, row, side_seed(seed, "move", index))
        if not np.isfinite(moved).all():
            failed = states.T[~np.isfinite(moved).all(axis=0)]
            cause = model.diagnose(law, failed, row, "sample")
            raise FilterError(int(row[K]), cause or f"the {law.role} drew NaN or infinity")
        return moved

    def batch(states: Floats | None, row: Floats, index: int) -> Floats:
        assert isinstance(model, BatchModel)
        step = batch_step(model, row, [seed, index])
        try:
            if states is None:
                return batch_states(model, count, "initial", count, step).T
            states.flags.writeable = False
            return batch_states(model, count, "transition", states.T, step).T
        except _core.StepFailure as failure:
            raise FilterError(int(row[K]), failure.args[-1]) from None

    return traced if isinstance(model, CompiledModel) else batch


def _observe(model: CompiledModel, states: Floats, row: Floats, seed: int) -> Floats:
    seen, law = model.draw_observation.evaluate(states, row, seed), model.observation
    # As in a simulation, an observation that reads a NaN input is simply missing.
    unseen = np.isnan(row[model.layout.inputs][law.inputs_read]).any()
    if (failed := np.isinf(seen) if unseen else ~np.isfinite(seen)).any():
        cause = model.diagnose(law, states.T[failed.any(axis=0)], row, "sample")
        raise FilterError(int(row[K]), cause or "the observation drew NaN or infinity")
    seen[np.isnan(seen).any(axis=1)] = np.nan
    return seen
