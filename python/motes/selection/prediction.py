"""What a filter expected of each row before it saw that row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..batch.execution import derived_seed
from ..batch.series import Series
from ..distributions.base import Noise
from ..filtering import Filter, driver_of
from ..filtering.result import standard_deviations
from ..forecasting.members import origins
from ..kalman.engine import GaussianEngine
from ..kalman.heavy_tails import beyond_scale
from ..model import Model, compiled
from ..model.law import keys
from ..particle import ParticleFilter
from ..particle.posterior import PosteriorFilter
from ..trace import symbols, wrap_angle

#: Draws that stand for a particle filter's forecast of one row. They add 0.1% to its squared error.
_DRAWS = 1000
#: Rows whose draws are in memory at once.
_STRETCH = 64


@dataclass(frozen=True, eq=False, repr=False)
class Predictions:
    """The forecasts of some rows of one series. NaN stands where a value is missing.

    Attributes:
        rows: (R,), indices into the series.
        mean, std: (R, m), of the forecast.
        errors: (R, m), the observation minus `mean`, with angles wrapped.
        pit: (R, m), the forecast's probability of a lower value; uniform if it is honest.
        crps: (R, m), the continuous ranked probability score, in the units of the data.
        log_likelihoods: (R,); NaN with a horizon of more than one row.
    """

    rows: NDArray[np.intp]
    mean: Floats
    std: Floats
    errors: Floats
    pit: Floats
    crps: Floats
    log_likelihoods: Floats

    def __repr__(self) -> str:
        return f"<Predictions of {len(self.rows):,} rows>"

    def _where(self, chosen: Any) -> Predictions:
        return Predictions(*(getattr(self, field.name)[chosen] for field in fields(self)))


def joined(parts: Sequence[Predictions]) -> Predictions:
    names = [field.name for field in fields(Predictions)]
    return Predictions(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def wrapped(differences: Floats, angles: Sequence[int]) -> Floats:
    """The components are on axis 1."""
    if angles:
        differences[:, list(angles)] = wrap_angle(differences[:, list(angles)])
    return differences


def gaussian(
    rows: NDArray[np.intp], y: Floats, errors: Floats, std: Floats, log_likelihoods: Floats
) -> Predictions:
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = np.where(errors == 0, 0.0, errors / std)
        pit = ndtr(z)
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    crps = errors * (2 * pit - 1) + std * (2 * density - 1 / math.sqrt(math.pi))
    std = np.where(np.isnan(y), np.nan, std)
    return Predictions(rows, y - errors, std, errors, pit, crps, log_likelihoods)


def why_no_forecasts(filter: Filter) -> str | None:
    model = driver_of(filter).settings.get("model")
    if not isinstance(filter, PosteriorFilter):
        return None
    if not isinstance(model, Model):
        return "a BatchModel scores observations but cannot draw them"
    return compiled(model).observation.why_no_sample()


def one_step(filter: Filter, series: Series, first: int, seed: int) -> Predictions:
    """Run `filter` over the series from its prior, and give its forecasts from row `first` >= 1."""
    if driver_of(filter).layout.observed_quaternions:
        raise ValueError(
            "forecasts of an observed quaternion are not scored, as q and -q would differ; "
            "use each filter's log_likelihood, or compare them on simulated paths"
        )
    rows, y = np.arange(first, len(series)), series.y[first:]
    if len(y) and not why_no_forecasts(filter) and not _reports_innovations(filter):
        layout = driver_of(filter).layout
        if isinstance(filter, ParticleFilter) and layout.pace is None and not layout.carried:
            return _by_particles(filter, series, first, seed)
        return _by_forecasts(filter, series, first, seed)
    result: Any = filter.run(series.y, **series.arguments(filter))
    if not len(y) or why_no_forecasts(filter):
        unknown = np.full(y.shape, np.nan)
        return gaussian(rows, y, unknown, unknown, result.log_likelihoods[first:])
    cov = result.innovation_cov[first:]
    if isinstance(engine := driver_of(filter).engine, GaussianEngine) and (df := engine.df):
        # The noise is the same on every row, so one row shows what its tails add.
        row = series.head(1).rows(driver_of(filter).layout)[0]
        cov = cov + beyond_scale(df) * engine.noise_scales(result.mean[:1], result.cov[:1], row)
    std = standard_deviations(cov)
    errors = np.where(np.isnan(y), np.nan, result.innovations[first:])
    return gaussian(rows, y, errors, std, result.log_likelihoods[first:])


def several_steps(
    filter: Filter, series: Series, cuts: tuple[int, int], horizon: int, seed: int
) -> Predictions:
    """The forecasts from row `cuts[0]` on, none from further back than the cut before its row."""
    angles, generator = driver_of(filter).layout.observed_angles, np.random.default_rng(seed)
    more: dict[str, Any] = {"n_draws": _DRAWS} if isinstance(filter, PosteriorFilter) else {}
    given = series.arguments(filter) | {"times": None if series.times is None else series.t}

    def rows(start: int, stop: int) -> dict[str, Any]:
        return {name: None if it is None else it[start:stop] for name, it in given.items()}

    done, parts = 0, []
    for first, end in (cuts, (cuts[1], len(series))):
        for origin, start, stop in origins(first, end, horizon) if first < end else ():
            filter.run(series.y[done:origin], **rows(done, origin), resume=done > 0)
            ahead: Any = filter.forecast(stop - origin, **rows(origin, stop), **more)
            done, kept, y = origin, slice(start - origin, None), series.y[start:stop]
            numbers, unknown = np.arange(start, stop), np.full(stop - start, np.nan)
            if more:
                draws = ahead.observation_draws[kept].swapaxes(1, 2)
                parts.append(_from_draws(numbers, y, draws, unknown, angles, generator))
            else:
                errors = wrapped(y - ahead.observation_mean[kept], angles)
                parts.append(gaussian(numbers, y, errors, ahead.observation_std[kept], unknown))
    return joined(parts)


def _reports_innovations(filter: Filter) -> bool:
    """Whether one run shows all of its one-step forecasts."""
    if isinstance(engine := driver_of(filter).engine, GaussianEngine) and engine.df:
        # The run gives only their scale. The rest comes of the noise, which may vary by row.
        form = engine.model.observation.gaussian_form
        return not form.n_noises and not symbols(engine.model.fixed(form.factor))
    names = {field.name for field in fields(engine.result_type)}
    return {"innovations", "innovation_cov"} <= names


def _begin(filter: Filter, series: Series, first: int) -> list[tuple[Any, Any, Any]]:
    """Take the rows before `first`; give the observation, time and inputs of each later one."""
    head = series.head(first)
    # As numbers, which a step reads faster than datetimes.
    times = None if head.times is None else head.t
    filter.run(head.y, times=times, inputs=head.arguments(filter)["inputs"])
    nothing = [None] * len(series)
    later = nothing if series.times is None else series.t.tolist()
    inputs = series.arguments(filter)["inputs"]
    return list(zip(series.y, later, nothing if inputs is None else inputs, strict=True))[first:]


def _by_forecasts(filter: Filter, series: Series, first: int, seed: int) -> Predictions:
    """For any filter at all: its own forecast, as draws if it has them and else as a Gaussian."""
    angles, generator = driver_of(filter).layout.observed_angles, np.random.default_rng(seed)
    parts = []
    more: dict[str, Any] = {"n_draws": _DRAWS} if isinstance(filter, PosteriorFilter) else {}
    for row, (y, t, u) in enumerate(_begin(filter, series, first), first):
        ahead: Any = filter.forecast(
            1, times=None if t is None else [t], inputs=None if u is None else [u], **more
        )
        rows, taken = np.array([row]), np.array([filter.step(y, t=t, u=u)])
        if more:
            draws = ahead.observation_draws.swapaxes(1, 2)
            parts.append(_from_draws(rows, y[None], draws, taken, angles, generator))
        else:
            errors = wrapped(y - ahead.observation_mean, angles)
            parts.append(gaussian(rows, y[None], errors, ahead.observation_std, taken))
    return joined(parts)


def _by_particles(filter: ParticleFilter, series: Series, first: int, seed: int) -> Predictions:
    """The particles of the row before, moved by the model and then observed.

    That is what its `forecast` does, but here many rows are drawn at once. The filter's own moved
    particles will not do: a guided filter moves them toward the very row that is to be forecast.
    """
    model = compiled(filter.model)
    layout = model.layout
    varying = keys("x", layout.n_states) + layout.row_keys
    move = model.compile(model.transition.sample(Noise()), varying, [])
    observe = model.compile(model.observation.sample(Noise()), varying, [])
    all_rows, _ = series.rows(layout)
    generator = np.random.default_rng(seed)
    remaining, parts = _begin(filter, series, first), []
    for start in range(first, len(series), _STRETCH):
        rows = all_rows[start : start + _STRETCH]
        given = np.empty((len(varying), len(rows), _DRAWS))
        given[layout.n_states :] = rows.T[:, :, None]
        log_likelihoods = np.empty(len(rows))
        combs = (np.arange(_DRAWS) + generator.random((len(rows), 1))) / _DRAWS
        for index, (y, t, u) in enumerate(remaining[start - first : start - first + _STRETCH]):
            totals = np.cumsum(filter.weights)
            chosen = np.searchsorted(totals[:-1], combs[index] * totals[-1], side="right")
            given[: layout.n_states, index] = filter.particles[chosen].T
            log_likelihoods[index] = filter.step(y, t=t, u=u)
        flat, shared = given.reshape(len(varying), -1), np.empty(0)
        flat[: layout.n_states] = move.evaluate(flat, shared, derived_seed(seed, start, 0))
        draws = observe.evaluate(flat, shared, derived_seed(seed, start, 1))
        parts.append(
            _from_draws(
                np.arange(start, start + len(rows)),
                rows[:, layout.observed],
                draws.reshape(-1, len(rows), _DRAWS).swapaxes(0, 1),
                log_likelihoods,
                layout.observed_angles,
                generator,
            )
        )
    return joined(parts)


def _from_draws(
    rows: NDArray[np.intp],
    y: Floats,
    draws: Floats,
    log_likelihoods: Floats,
    angles: Sequence[int],
    generator: np.random.Generator,
) -> Predictions:
    """`draws` is (R, m, S)."""
    count, mean = draws.shape[2], draws.mean(axis=2)
    for index in angles:
        mean[:, index] = np.angle(np.exp(1j * draws[:, index]).sum(axis=1))
    spread = np.sort(wrapped(draws - mean[:, :, None], angles), axis=2)
    errors = wrapped(y - mean, angles)
    gaps = spread - errors[:, :, None]
    # Half the mean distance between two different draws, from their order.
    half_distance = spread @ (2 * np.arange(count) - count + 1.0) / (count * (count - 1))
    # The observation takes a random rank among equal draws, so that counts too are uniform.
    ranks = (gaps < 0).sum(axis=2) + generator.random(y.shape) * ((gaps == 0).sum(axis=2) + 1)
    blank = 0 * y
    return Predictions(
        rows,
        mean + blank,
        spread.std(axis=2, ddof=1) + blank,
        errors,
        ranks / (count + 1) + blank,
        np.abs(gaps).mean(axis=2) - half_distance,
        log_likelihoods,
    )
