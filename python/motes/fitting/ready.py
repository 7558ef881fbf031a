"""The ready candidates: what `compare` tries when it is given no model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from .. import kalman, models
from ..batch.execution import fresh
from ..particle import ParticleFilter
from .averaged import fit_leading
from .likelihood import Likelihood
from .outliers import find_outliers
from .patterns import autoregression, find_cycle, find_early_cycle
from .recipes import Column, Evidence, Recipe, side_by_side, together
from .result import Fit

#: The name of the one that is no single model.
AVERAGE = "average"
#: Those whose columns may be a position.
MOTIONS = ("constant_velocity", "constant_acceleration", "coordinated_turn")


@dataclass(frozen=True, eq=False)
class Ready:
    """A candidate that needs nothing but data. It raises ValueError if it does not suit them."""

    name: str
    description: str
    _fit: Callable[[Evidence], Fit]
    #: How many things it learns for each column as it runs, which make it less simple.
    _learned: int = 0

    @property
    def learned(self) -> int:
        return self._learned

    def fit(self, evidence: Evidence) -> Fit:
        if self.name not in evidence.fits:
            evidence.fits[self.name] = self._fit(evidence)
        return evidence.fits[self.name]

    def __repr__(self) -> str:
        return f"<{self.name}: {self.description}>"


def find_ready(name: str) -> Ready:
    if found := READY.get(name.strip().lower().replace(" ", "_").replace("-", "_")):
        return found
    raise ValueError(f"there is no ready model {name!r} to fit; there are {', '.join(READY)}")


def fit_cohorts(name: str, cohorts: Sequence[Evidence]) -> list[Fit]:
    """A fit for each. Those that the model does not suit get a plainer one, if it suits any."""
    fits, errors = dict[int, Fit](), []
    for index, evidence in enumerate(cohorts):
        try:
            fits[index] = READY[name].fit(evidence)
        except ValueError as error:
            errors.append(error)
    if not fits:
        raise errors[0]
    plainer = ["seasonal"] * (name == "outlier_resistant") + ["local_trend", "local_level"]
    return [fits.get(index) or _first_fit(plainer, it) for index, it in enumerate(cohorts)]


def _first_fit(names: Sequence[str], evidence: Evidence) -> Fit:
    for name in names[:-1]:
        with suppress(ValueError):
            return READY[name].fit(evidence)
    return READY[names[-1]].fit(evidence)


def _column_fits(recipe: Callable[[Column], Recipe], evidence: Evidence) -> list[Fit]:
    """Columns are fitted apart, since they may be in different units."""
    return [
        recipe(column).unfitted() if column.constant else recipe(column).fit(evidence.thorough)
        for column in evidence.columns
    ]


def _by_column(recipe: Callable[[Column], Recipe], evidence: Evidence) -> Fit:
    fits = _column_fits(recipe, evidence)
    if len(fits) == 1:
        return fits[0]
    return together(fits, fresh(fits[0].filter, model=side_by_side([fit.model for fit in fits])))


def _noise(column: Column) -> float:
    """A first guess: second differences have six times the variance of white noise."""
    return 0.8 * (column.roughness(2) or column.change) / math.sqrt(6)


def _level(column: Column) -> Recipe:
    start = {
        "level_std": 0.4 * column.change / math.sqrt(column.step),
        "observation_std": _noise(column),
    }
    return Recipe(models.local_level, column.many, start, column.prior(), burn_in=1)


def _trend(column: Column) -> Recipe:
    noise, step = _noise(column), column.step
    start = {
        "level_std": 0.5 * noise / step**0.5,
        "slope_std": 0.05 * noise / step**1.5,
        "observation_std": noise,
    }
    return Recipe(models.local_trend, column.many, start, column.prior(1), burn_in=2)


def _resistant(evidence: Evidence) -> Fit:
    if not (evidence.thorough or evidence.lenient) and not find_outliers(evidence.require_rows()):
        raise ValueError("the rows for fitting have no outliers to resist")
    heavy = partial(kalman.KalmanFilter, df=4)
    plain = _cyclic(evidence) or _trend
    return _by_column(lambda column: replace(plain(column), filter=heavy), evidence)


def _autoregressive(column: Column) -> Recipe:
    coefficients, shock = np.zeros(1), column.spread
    if not column.constant:
        coefficients, shock = autoregression(column.many, column.centre)
    shock = shock or 1e-6 * column.spread
    start = {"coefficients": coefficients, "noise_std": shock, "observation_std": 0.1 * shock}
    prior, form = {"initial_std": 3 * column.spread}, {"mean": column.centre}
    return Recipe(models.autoregressive, column.many, start, prior, len(coefficients), form)


def _motion(build: Any, wander: str, order: int, evidence: Evidence) -> Fit:
    def recipe(column: Column) -> Recipe:
        noise = _noise(column)
        start = {
            wander: 0.3**order * noise / column.step ** (order + 0.5),
            "observation_std": noise,
        }
        return Recipe(build, column.many, start, column.prior(order) | {"dimensions": 1}, order + 1)

    fits, columns = _column_fits(recipe, evidence), evidence.columns
    if len(fits) == 1:
        return fits[0]
    model = build(
        dimensions=len(fits),
        initial_mean=[column.centre for column in columns],
        initial_std=np.ravel([column.prior(order)["initial_std"] for column in columns], "F"),
        **{name: [fit.params[name] for fit in fits] for name in fits[0].params},
    )
    return together(fits, kalman.KalmanFilter(model))


def _seasonal(evidence: Evidence) -> Fit:
    if not (recipe := _cyclic(evidence)):
        raise ValueError("no repeating cycle stands out in the rows for fitting")
    return _by_column(recipe, evidence)


def _cyclic(evidence: Evidence) -> Callable[[Column], Recipe] | None:
    """A trend, and the strongest cycle of any column."""
    varying = [column for column in evidence.columns if not column.constant]
    cycles = [cycle for c in varying if (cycle := find_cycle(c.many))]
    if not cycles and (evidence.thorough or evidence.lenient):
        cycles = [cycle for c in varying if (cycle := find_early_cycle(c.many))]
    if not cycles:
        return None
    period, harmonics, _ = max(cycles, key=lambda cycle: cycle[2])

    def recipe(column: Column) -> Recipe:
        trend = _trend(column)
        start = trend.start | {"seasonal_std": 0.1 * trend.start["level_std"]}
        stds = np.append(trend.prior["initial_std"], [10 * column.spread] * 2 * harmonics)
        form = {"period": period, "harmonics": harmonics}
        prior = trend.prior | {"initial_std": stds}
        return Recipe(models.seasonal, column.many, start, prior, len(stds), form)

    return recipe


def _turn(evidence: Evidence) -> Fit:
    columns = evidence.columns
    if len(columns) != 2 or any(column.constant for column in columns):
        raise ValueError("it needs two columns that change: a position in the plane")
    if not 1 / 30 < columns[0].change / columns[1].change < 30:
        raise ValueError("the two columns differ too much in scale to be a position in the plane")
    straight, step = READY["constant_velocity"].fit(evidence).params, columns[0].step
    floor = 0.1 * np.array([_noise(column) for column in columns])
    start = {
        "velocity_std": 0.5 * max(*straight["velocity_std"], floor.max() / step**1.5),
        "turn_rate_std": 0.01 / step**1.5,
        "observation_std": np.maximum(straight["observation_std"], floor),
    }
    speed = 2 * max(column.change for column in columns) / step
    prior = {
        "initial_mean": [column.centre for column in columns],
        "initial_std": [*(100 * column.spread for column in columns), speed, speed, 0.05 / step],
    }
    recipe = Recipe(models.coordinated_turn, evidence.many, start, prior, burn_in=2)
    return replace(recipe, filter=kalman.ExtendedKalmanFilter).fit(evidence.thorough)


def _volatility(evidence: Evidence) -> Fit:
    """Tuned by the Kalman filter on log squares, which is smooth and quick; run on particles."""
    column, *others = evidence.columns
    if others or abs(column.centre) > 0.5 * column.spread or column.change < 1.1 * column.spread:
        raise ValueError("it is for one column of returns, which scatter about 0 without a trend")
    squares = models.log_squared_returns(np.concatenate([s.y for s in column.many]))
    cuts = np.cumsum([len(series) for series in column.many])[:-1]
    many = [
        replace(series, y=part[:, None])
        for series, part in zip(column.many, np.split(squares, cuts), strict=True)
    ]
    # About 0, so that the search takes the same path in any units.
    level = float(np.nanmean(squares))
    many = [replace(series, y=series.y - level) for series in many]
    start = {"mean": 0.0, "persistence": 0.95, "noise_std": 0.2}
    recipe = Recipe(models.linearized_volatility, many, start, {}, burn_in=0)
    found = replace(recipe, bounds={"persistence": (0, 0.999)}).fit(evidence.thorough)
    params = found.params | {"mean": found.params["mean"] + level}
    filter = ParticleFilter(models.stochastic_volatility(**params), seed=evidence.seed)
    return _rescored(replace(found, params=params, filter=filter), evidence, burn_in=0)


def _adaptive(evidence: Evidence) -> Fit:
    """On whichever of two plain models predicts the rows for fitting better."""
    likelihood = Likelihood(evidence.require_rows(), burn_in=2)
    fits = {name: READY[name].fit(evidence) for name in ("local_level", "constant_velocity")}
    name = max(fits, key=lambda name: likelihood(fits[name].filter, evidence.seed))
    found = fits[name]
    found = replace(
        found,
        params={"model": name} | found.params,
        filter=kalman.AdaptiveKalmanFilter(found.model),
    )
    return _rescored(found, evidence, burn_in=2)


def _self_organizing(evidence: Evidence) -> Fit:
    found = Fit(
        params={},
        standard_errors={},
        filter=kalman.SelfOrganizingFilter(evidence.require_rows()[0].y.shape[1], per_row=True),
        log_likelihood=math.nan,
        n_params=0,
        n_rows=0,
        converged=True,
        message="it has no parameters to fit",
        evaluations=0,
    )
    return _rescored(found, evidence, burn_in=2)


def _rescored(found: Fit, evidence: Evidence, burn_in: int) -> Fit:
    """With the likelihood of the filter that it ends with, which a comparison does not read."""
    if not evidence.thorough:
        return found
    likelihood = Likelihood(evidence.many, burn_in)
    highest = likelihood(fresh(found.filter), evidence.seed)
    return replace(found, log_likelihood=highest, n_rows=likelihood.n_rows)


_ALL = [
    Ready("local_level", "a level that wanders, seen through noise", partial(_by_column, _level)),
    Ready("local_trend", "a level and a slope that both wander", partial(_by_column, _trend)),
    Ready(
        "constant_velocity",
        "smooth motion whose velocity wanders",
        partial(_motion, models.constant_velocity, "velocity_std", 1),
    ),
    Ready(
        "constant_acceleration",
        "smooth motion whose acceleration wanders",
        partial(_motion, models.constant_acceleration, "acceleration_std", 2),
    ),
    Ready("coordinated_turn", "motion in the plane along arcs", _turn),
    Ready(
        "autoregressive",
        "a value that follows its last few rows, whatever the time between them",
        partial(_by_column, _autoregressive),
    ),
    Ready("seasonal", "a trend and a repeating cycle", _seasonal),
    Ready("stochastic_volatility", "returns whose spread rises and falls", _volatility),
    Ready("outlier_resistant", "a trend, and any cycle, that discounts wild values", _resistant, 1),
    Ready("adaptive", "a Kalman filter that learns its noise levels as it goes", _adaptive, 2),
    Ready(
        "self_organizing",
        "a bank of polynomial filters that needs no model, and counts rows",
        _self_organizing,
        3,
    ),
    Ready(AVERAGE, "an average of trends with cycles, as in motes.forecast", fit_leading),
]

#: The ready candidates by name; each has a `description`.
READY: Mapping[str, Ready] = MappingProxyType({ready.name: ready for ready in _ALL})
