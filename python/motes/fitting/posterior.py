"""`Posterior`: what `sample` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import Floats, Seed, real_number, seed_bits, whole_number
from .._memory import require_memory
from ..batch.execution import derived_seed, fresh
from ..batch.series import Series
from ..distributions.factor import constant_factor
from ..errors import collecting_warnings
from ..filtering import Filter, driver_of
from ..filtering.hiding import visible
from ..filtering.smoothing import Parts
from ..kalman import KalmanFilter
from ..model import Model, compiled
from ..model.rows import blank_rows
from ..model.simulation import simulate_rows
from ..particle import ParticleFilter, ParticleForecast
from ..particle.forecasting import pooled, simulate_ahead
from ..particle.posterior import PosteriorFilter
from .chains import Density
from .diagnostics import bulk_size, effective_size, r_hat, tail_size
from .family import Family

#: Chains have mixed if R-hat is no more than this, with this many effective draws for each.
_R_HAT, _SIZE = 1.02, 100
#: The values of the parameters that a forecast's draws are shared among.
_FORECAST_VALUES = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws of a model's parameters.

    Attributes:
        draws: for each parameter, (chains, draws, *its shape).
        log_densities: (chains, draws), of the posterior in unconstrained coordinates, but for a
            constant.
        r_hat, ess, tail_ess: for each parameter, in its shape. R-hat is near 1 if the chains
            agree; the others are the effective numbers of draws for the centre and for the tails.
        acceptance: the share of moves that were accepted.
        n_particles, suggested_particles: those used, and those that would mix best for the time
            taken; None without a particle filter.
        converged: whether R-hat and the effective sizes are good. `message` says if not.
    """

    draws: dict[str, Floats]
    log_densities: Floats
    r_hat: dict[str, Any]
    ess: dict[str, Any]
    tail_ess: dict[str, Any]
    acceptance: float
    n_particles: int | None
    suggested_particles: int | None
    converged: bool
    message: str
    _family: Family
    _many: Sequence[Series]
    #: (chains, draws, size).
    _values: Floats

    @classmethod
    def of(
        cls,
        density: Density,
        many: Sequence[Series],
        points: Floats,
        acceptance: float,
        suggested: int | None,
        failures: int,
    ) -> Posterior:
        """`points` has the coordinates and then the density of each draw of each chain."""
        family, space = density.family, density.family.space
        values = space.values_of_many(points[..., :-1])
        columns = np.moveaxis(values, -1, 0)
        ratios, bulks, tails = (
            np.array([*map(it, columns)]) for it in (r_hat, bulk_size, tail_size)
        )
        used = (driver_of(family.first).settings | density.changes).get("n_particles")
        sizes, troubles = np.minimum(bulks, tails), []
        if ratios.max() > _R_HAT:
            troubles.append(f"R-hat is {ratios.max():.3g} for {space.labels[ratios.argmax()]}")
        if sizes.min() < _SIZE * min(len(points), 2):
            troubles.append(f"{space.labels[sizes.argmin()]} has {sizes.min():.0f} effective draws")
        advice = (
            f"about {suggested:,} particles"
            if suggested and used and used < suggested / 2
            else "more draws"
        )
        parts = [
            f"have not mixed: {' and '.join(troubles)}; use {advice}" if troubles else "converged"
        ]
        if failures:
            parts.append(f"the filter failed on {failures:,} proposals, which were rejected")
        return cls(
            draws=space.by_name(values),
            log_densities=points[..., -1].copy(),
            r_hat=space.by_name(ratios),
            ess=space.by_name(bulks),
            tail_ess=space.by_name(tails),
            acceptance=acceptance,
            n_particles=used,
            suggested_particles=suggested,
            converged=not troubles,
            message="; ".join(parts + [family.note] * bool(family.note)),  # type: ignore[list-item]
            _family=family,
            _many=many,
            _values=values,
        )

    def summary(self, level: float = 0.95) -> Any:
        """A pandas data frame with a row for each number: its moments, interval and diagnostics.

        `mcse` is the Monte Carlo standard error of `mean`.
        """
        import pandas as pd

        reach = real_number("level", level, 0, 1, exclusive=True) / 2
        columns, flat = (
            np.moveaxis(self._values, -1, 0),
            self._values.reshape(-1, self._values.shape[-1]),
        )
        low, median, high = np.quantile(flat, [0.5 - reach, 0.5, 0.5 + reach], axis=0)
        table = {
            "mean": flat.mean(axis=0),
            "std": flat.std(axis=0),
            "low": low,
            "median": median,
            "high": high,
        }
        table["mcse"] = table["std"] / np.sqrt([*map(effective_size, columns)])
        for name in ("ess", "tail_ess", "r_hat"):
            table[name] = np.concatenate([np.ravel(it) for it in getattr(self, name).values()])
        return pd.DataFrame(table, index=pd.Index(self._family.space.labels, name="parameter"))

    def plot(self) -> Any:
        """Draw each number's histogram and its chains; return the figure."""
        from .plotting import plot_chains

        return plot_chains(self._family.space.labels, self._values)

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them. It needs `pip install arviz`."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'motes[arviz]'") from None
        groups = {"posterior": self.draws, "sample_stats": {"lp": self.log_densities}}
        # Version 1 takes the groups as one dict.
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    def paths(self, count: int = 200, *, series: Hashable = None, seed: Seed = None) -> Floats:
        """Draws (T, count, n_states) of the states given all rows, each with its own parameters.

        `series` is the key of one of several series; by default the first.
        """
        data, count, bits = self._series(series), whole_number("count", count, 1), seed_bits(seed)
        n = driver_of(self._family.first).layout.n_shown
        require_memory(8 * len(data) * count * n, f"{count:,} paths")
        with collecting_warnings():
            found = [_path(filter, data, own) for filter, own in self._filters(count, bits)]
        return np.stack(found, axis=1)

    def forecast(
        self,
        steps: int,
        *,
        times: Any = None,
        inputs: Any = None,
        n_draws: int = 4000,
        series: Hashable = None,
        seed: Seed = None,
    ) -> ParticleForecast:
        """Simulated futures that carry the parameters' uncertainty as well as the state's.

        The arguments are those of a particle filter's `forecast`, and `series` as in `paths`.
        """
        data, steps, n_draws = (
            self._series(series),
            whole_number("steps", steps, 1),
            whole_number("n_draws", n_draws, 1),
        )
        if times is None and data.times is not None:
            times = data.later_times(steps)
        counts = [
            len(part) for part in np.array_split(np.empty(n_draws), min(n_draws, _FORECAST_VALUES))
        ]
        futures = []
        with collecting_warnings():
            for (filter, own), count in zip(
                self._filters(len(counts), seed_bits(seed)), counts, strict=True
            ):
                filter.run(data.y, **data.arguments(filter))
                futures.append(_future(filter, steps, times, inputs, count, own))
        return pooled(futures)

    def __repr__(self) -> str:
        chains, draws, _ = self._values.shape
        moments = zip(
            self._family.space.labels,
            self._values.mean((0, 1)),
            self._values.std((0, 1)),
            strict=True,
        )
        estimates = " ".join(f"{label}={mean:.4g}±{std:.2g}" for label, mean, std in moments)
        return f"<Posterior: {estimates}; {chains} chains of {draws:,} draws; {self.message}>"

    def _series(self, key: Hashable) -> Series:
        for series in self._many:
            if key is None or series.key == key:
                return series
        raise ValueError(f"there is no series {key!r}; there are {[it.key for it in self._many]}")

    def _filters(self, count: int, seed: int) -> Iterator[tuple[Filter, int]]:
        """At draws that are spread evenly over the chains, each with a seed."""
        flat = self._values.reshape(-1, self._values.shape[-1])
        places = (np.arange(count) + np.random.default_rng(seed).random()) * len(flat) / count
        for index, place in enumerate(places.astype(int)):
            own = derived_seed(seed, index)
            changes = {"n_particles": max(self.n_particles or 0, 1000), "seed": own}
            yield fresh(self._family.at(flat[place]), **changes), own


def _path(filter: Filter, data: Series, seed: int) -> Floats:
    model, layout = driver_of(filter).settings.get("model"), driver_of(filter).layout
    if isinstance(model, Model) and model.is_linear:
        # Durbin and Koopman (2002): the smoother's error on simulated data is a draw of its error.
        exact, arguments = KalmanFilter(model), data.arguments(filter)
        states, seen = simulate_rows(compiled(model), data.rows(layout)[0], seed)
        simulated = exact.smooth(np.where(np.isnan(data.y), np.nan, seen), **arguments)
        return exact.smooth(data.y, **arguments).mean - simulated.errors(states)
    if not isinstance(filter, ParticleFilter):
        filter = ParticleFilter(model, seed=seed)  # type: ignore[arg-type]
    return filter.smooth(data.y, **data.arguments(filter), n_trajectories=1).trajectories[:, 0]


def _future(
    filter: Filter, steps: int, times: Any, inputs: Any, count: int, seed: int
) -> ParticleForecast:
    if isinstance(filter, PosteriorFilter):
        return filter.forecast(steps, times=times, inputs=inputs, n_draws=count)
    driver = driver_of(filter)
    rows, origin = blank_rows(driver.layout, driver.clock, steps, times, inputs)
    mean, cov = driver.engine.estimate(driver.clock)
    if not np.isfinite(cov).all():
        raise ValueError("the rows do not determine every diffuse state, so there is no forecast")
    root, parts = constant_factor(cov), Parts(driver, rows, origin, True)
    present = mean + np.random.default_rng(seed).normal(size=(count, root.shape[1])) @ root.T
    model = compiled(driver.settings.get("model"))
    ahead = simulate_ahead(model, (present, np.ones(count)), parts.rows, origin, count, seed, 1)
    return visible(parts.at_rows(ahead), driver.layout)
