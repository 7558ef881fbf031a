"""How a ready model is fitted: from a start and a prior that take their scale from the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..batch.series import Series, typical_step
from ..distributions import MultivariateNormal
from ..distributions.algebra import vector
from ..distributions.interface import formulas
from ..filtering import Filter
from ..kalman import KalmanFilter
from ..model import CompiledModel, Model, compiled, model_of
from ..model.law import Law, keys, variables
from ..trace import Expr, expressions, substitute
from .curvature import Summit
from .family import Family
from .likelihood import Likelihood, raise_at_start
from .objective import Objective
from .peak import smooth_peak
from .result import Fit
from .search import OutOfEvaluations, Search
from .space import Space

_BUDGET = 20_000
#: In log-likelihood. A comparison needs no more: it is a fifth of a standard error.
_ROUGH = 0.02


@dataclass(frozen=True, eq=False)
class Evidence:
    """The rows that fitting may see.

    Attributes:
        thorough: whether to confirm each maximum and to find standard errors.
        lenient: whether the model has been chosen already, and need not look promising.
        may_be_flat: whether rows that never change get a model with next to no noise.
        fits: those made so far, by name, since some candidates build on others.
    """

    many: Sequence[Series]
    seed: int
    thorough: bool = False
    lenient: bool = False
    may_be_flat: bool = False
    fits: dict[str, Fit] = field(default_factory=dict)

    def require_rows(self) -> Sequence[Series]:
        if not self.many:
            raise ValueError("it has parameters to fit, and so it needs y")
        return self.many

    @cached_property
    def columns(self) -> list[Column]:
        many = self.require_rows()
        step = typical_step(many)
        for index in np.flatnonzero(np.isnan(np.concatenate([s.y for s in many])).all(axis=0)):
            raise ValueError(f"column {index} has no value in the rows for fitting; leave it out")
        columns = [Column([s.column(i) for s in many], step) for i in range(many[0].y.shape[1])]
        if all(column.constant for column in columns) and not self.may_be_flat:
            raise ValueError("the rows for fitting never change, so they show no noise to measure")
        return columns


class Column:
    """One observed value in every series, and its scales.

    Attributes:
        step: the typical time between rows.
        centre, spread: the mean and the standard deviation.
        change: the root mean square of the change from one observed row to the next.
    """

    def __init__(self, many: Sequence[Series], step: float) -> None:
        self.many, self.step = many, step
        self.parts = [series.y[series.seen, 0] for series in many]
        values = np.concatenate(self.parts)
        self.constant = values.min() == values.max()
        self.centre = float(values.mean())
        # A constant column is not scored, but a model needs some noise for it.
        self.spread = 1e-6 * (abs(self.centre) or 1.0) if self.constant else float(values.std())
        self.change = self.roughness(1) or self.spread

    def roughness(self, order: int) -> float:
        differences = np.concatenate([np.diff(part, order) for part in self.parts])
        return float(np.sqrt(np.mean(differences**2))) if len(differences) else 0.0

    def prior(self, derivatives: int = 0) -> dict[str, Any]:
        """Vague for these data, for a value and its first derivatives in time."""
        rates = [self.change / self.step**order for order in range(1, derivatives + 1)]
        stds = 100 * np.array([self.spread, *rates])
        return {"initial_mean": self.centre, "initial_std": stds if derivatives else stds[0]}


@dataclass(frozen=True, eq=False)
class Recipe:
    """`build(**start, **form, **prior)` is a model of `many`.

    Attributes:
        start: the parameters to fit. One whose name ends in `_std` is at least 0.
        form: settings that were read off the data, and which count as parameters.
        burn_in: the rows that it takes to learn the state from the vague prior.
    """

    build: Callable[..., Model]
    many: Sequence[Series]
    start: dict[str, Any]
    prior: dict[str, Any]
    burn_in: int
    form: dict[str, Any] = field(default_factory=dict)
    bounds: dict[str, Any] = field(default_factory=dict)
    filter: Any = KalmanFilter

    def unfitted(self) -> Fit:
        space = self._space()
        filter = self.filter(self.build(**space.params(space.first), **self.prior))
        return self._outcome(space, Summit(space.first, space.first * np.nan), filter, 0.0, 0, 0)

    def fit(self, thorough: bool) -> Fit:
        space, likelihood = self._space(), Likelihood(self.many, self.burn_in)
        if likelihood.n_rows <= len(space):
            raise ValueError("there are too few rows for it")
        family = Family(partial(self.build, **self.prior), space, self.filter)
        lowered = (objective := Objective(family, likelihood, 0)).cost(0)
        search = Search(lowered, space, _BUDGET)
        if search.lowest == np.inf:
            raise_at_start(lambda: likelihood(family.first, 0))
        try:
            if thorough:
                summit = smooth_peak(objective, search)
            else:
                failure = None if search.refine(_ROUGH) else "the likelihood was still rising"
                summit = Summit.unfinished(search, failure)
        except OutOfEvaluations:
            summit = Summit.unfinished(search, f"it used all of its {_BUDGET:,} evaluations")
        filter = family.at(summit.values)
        found = self._outcome(
            space, summit, filter, -lowered(summit.values), likelihood.n_rows, search.evaluations
        )
        return replace(found, _objective=objective)

    def _space(self) -> Space:
        spreads = {name: (0, None) for name in self.start if name.endswith("_std")}
        return Space(self.start, spreads | self.bounds, self.form)

    def _outcome(
        self, space: Space, summit: Summit, filter: Filter, highest: float, n_rows: int, count: int
    ) -> Fit:
        params = space.params(summit.values)
        return Fit(
            params=params,
            standard_errors=space.by_name(summit.errors),
            filter=filter,
            log_likelihood=highest,
            n_params=len(space) + len(self.form) if count else 0,
            n_rows=n_rows,
            converged=summit.failure is None,
            message=summit.message,
            evaluations=count,
        )


def together(fits: Sequence[Fit], filter: Any) -> Fit:
    """One fit from those of the columns. Each parameter becomes a list with an entry for each."""
    if len(fits) == 1:
        return fits[0]
    troubles = [
        f"column {i}: {fit.message.removeprefix('converged; ')}"
        for i, fit in enumerate(fits)
        if fit.message != "converged"
    ]
    converged = all(fit.converged for fit in fits)
    return Fit(
        params={name: [fit.params[name] for fit in fits] for name in fits[0].params},
        standard_errors={
            name: [fit.standard_errors[name] for fit in fits] for name in fits[0].standard_errors
        },
        filter=filter,
        log_likelihood=sum(fit.log_likelihood for fit in fits),
        n_params=sum(fit.n_params for fit in fits),
        n_rows=max(fit.n_rows for fit in fits),
        converged=converged,
        message="; ".join(["converged" if converged else "did not converge", *troubles]),
        evaluations=sum(fit.evaluations for fit in fits),
    )


def side_by_side(models: Sequence[Model]) -> Model:
    """Independent linear models, one for each column, as one. State "level" becomes "level_0"."""
    n_states = sum(model.n_states for model in models)
    states, laws = variables("x", n_states), []
    for parts in zip(*(compiled(model).laws for model in models), strict=True):
        size = sum(law.size for law in parts)
        mean: list[Expr] = []
        cov, first = expressions(np.zeros((size, size))).copy(), 0
        for model, law in zip(models, parts, strict=True):
            own = dict(zip(keys("x", model.n_states), states[first:], strict=False))
            block = slice(len(mean), len(mean) + law.size)
            mean += substitute(compiled(model).fixed(formulas(law.distribution).mean()), own)
            cov[block, block] = vector(
                compiled(model).fixed(formulas(law.distribution).cov())
            ).reshape(law.size, -1)
            first += model.n_states
        laws.append(Law(parts[0].role, MultivariateNormal(vector(mean), cov)))
    names = [f"{name}_{index}" for index, model in enumerate(models) for name in model.names]
    return model_of(CompiledModel.assemble(laws, names=names, n_inputs=0))
