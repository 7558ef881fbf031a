"""The likelihood of some series under a model, and its maximum over the model's parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import Floats, thread_count
from .._core import StepFailure
from ..batch.execution import (
    derived_seed,
    discards_rows,
    fresh,
    is_random,
    runs_natively,
    seed_of,
    with_values,
)
from ..batch.native import run_together
from ..batch.series import Series
from ..errors import FilterError, collecting_warnings
from ..filtering import Filter, driver_of
from ..model import compiled
from ..model.layout import Layout
from .curvature import Summit, examine, survey
from .family import Family
from .search import OutOfEvaluations, Search

#: Runs with other seeds, from which the Monte Carlo noise of a likelihood is measured.
_REPEATS = 6
#: Above this much of the engine's `cost`, several series are worth sharing among threads.
_SHARED = 400_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `fit` found.

    Attributes:
        params: every argument of `build`, the fixed ones too.
        standard_errors: of each fitted parameter, from the likelihood's curvature. Infinity if the
            data do not determine it; NaN if it is at a bound or the fit did not converge.
        filter: at its prior, ready to run.
        log_likelihood: at `params`.
        n_params, n_rows: the numbers fitted, and the observed rows that count in the likelihood.
        converged: whether `params` was confirmed to be a maximum.
        message: why not, and anything else to know about the estimates.
        evaluations: of the likelihood.
    """

    params: dict[str, Any]
    standard_errors: dict[str, Any]
    filter: Filter
    log_likelihood: float
    n_params: int
    n_rows: int
    converged: bool
    message: str
    evaluations: int

    @property
    def model(self) -> Any:
        """The model at `params`; None for a filter that has no model."""
        return driver_of(self.filter).settings.get("model")

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return self.n_params * math.log(self.n_rows) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        def shown(value: Any, digits: int) -> str:
            if isinstance(value, list | np.ndarray):
                return f"[{' '.join(shown(item, digits) for item in value)}]"
            return f"{value:.{digits}g}"

        estimates = [
            f"{name}={shown(self.params[name], 6)}±{shown(error, 2)}".removesuffix("±nan")
            for name, error in self.standard_errors.items()
        ]
        parts = [" ".join(estimates), f"log-likelihood {self.log_likelihood:.3f}", self.message]
        return f"<Fit: {'; '.join(filter(None, parts))}>"


class Likelihood:
    """Of several series together, without the first `burn_in` observed rows of each."""

    def __init__(self, many: Sequence[Series], burn_in: int = 0) -> None:
        self.many = [series for series in many if len(series.seen) > burn_in]
        self.firsts = [int(series.seen[burn_in]) for series in self.many]
        self.n_rows = sum(len(series.seen) - burn_in for series in self.many)
        if not self.n_rows:
            after = f" after the first {burn_in}" if burn_in else ""
            raise ValueError(f"y has no observed row{after}, so there is nothing to fit to")
        self._lengths = [len(series) for series in self.many]
        self._counted = np.concatenate(
            [np.arange(n) >= first for n, first in zip(self._lengths, self.firsts, strict=True)]
        )
        self._kept: tuple[Layout, Floats, list[Floats]] | None = None

    def __call__(self, filter: Filter, seed: int) -> float:
        """A random filter draws the same numbers whenever it is given the same `seed`."""
        return self._total(self._filters(filter, seed))

    def of_values(self, filter: Filter, seed: int) -> Callable[[Floats], float]:
        """As a function of the values of the parameters of `filter`'s model.

        It is minus infinity where the model refuses them, or a row fails. One thread may use it.
        """
        parameters = compiled(driver_of(filter).settings["model"]).parameters
        filters = self._filters(fresh(filter), seed)
        engines = [driver_of(own).engine for own in filters]
        together, (rows, each) = len(filters) < len(self.many), self._rows(filter)

        def score(values: Floats) -> float:
            if not np.isfinite(values).all() or parameters.failed_check(values):
                return -math.inf
            if not engines[0].rebinds:
                return self.or_lowest(with_values(filter, values), seed)
            if together:
                every = np.tile(values, (len(each), 1))
                scores = np.empty(len(rows))
                threads = thread_count(None) if len(rows) * engines[0].native.cost > _SHARED else 1
                failed = engines[0].native.run_many(
                    rows, self._lengths, every, threads, scores, None
                )
                return -math.inf if failed else float(scores[self._counted].sum())
            try:
                pairs = zip(engines, each, self.firsts, strict=True)
                return sum(
                    float(it.log_likelihoods(own, values)[first:].sum()) for it, own, first in pairs
                )
            except StepFailure:
                return -math.inf

        return score

    def _filters(self, filter: Filter, seed: int) -> list[Filter]:
        """One for each series, or one for all if the core can run them together."""
        if is_random(filter):
            return [fresh(filter, seed=derived_seed(seed, i)) for i in range(len(self.many))]
        return [filter] * (1 if runs_natively(filter) else len(self.many))

    def _rows(self, filter: Filter) -> tuple[Floats, list[Floats]]:
        """Of all the series together, and of each."""
        layout = driver_of(filter).layout
        if self._kept is None or self._kept[0] != layout:
            rows = np.concatenate([series.rows(layout)[0] for series in self.many])
            self._kept = layout, rows, np.split(rows, np.cumsum(self._lengths)[:-1])
        return self._kept[1:]

    def _total(self, filters: list[Filter]) -> float:
        rows, each = self._rows(filters[0])
        if len(filters) < len(each):
            columns, errors = run_together(filters[0], rows, self._lengths, details=False)
            for index, error in errors.items():
                raise FilterError(error.row, f"in series {self.many[index].key!r}, {error.cause}")
            return float(columns["log_likelihoods"][self._counted].sum())
        parts = zip(filters, each, self.firsts, strict=True)
        if runs_natively(filters[0]):
            return sum(
                float(driver_of(it).log_likelihoods(own)[first:].sum()) for it, own, first in parts
            )
        # A whole run, so that the filter's warnings are given.
        runs = ((driver_of(it).run(own, None), first) for it, own, first in parts)
        return sum(float(result.log_likelihoods[first:].sum()) for result, first in runs)

    def or_lowest(self, filter: Filter, seed: int) -> float:
        """For trying a filter out: without warnings, and minus infinity if it fails."""
        try:
            with collecting_warnings():
                return self(filter, seed)
        except FilterError:
            return -math.inf


def maximise(
    family: Family,
    likelihood: Likelihood,
    *,
    seed: int,
    budget: int,
    evolve: bool = False,
) -> Fit:
    """A failure at the start is raised."""
    first, space = family.first, family.space
    if discards_rows(first):
        raise ValueError(
            "filter may discard rows, and a fit would learn to discard them all; "
            "fit without a gate or skipping, with StudentT noise if there are outliers"
        )
    seed = seed_of(first, seed)

    def at_start() -> float:
        with collecting_warnings(), np.errstate(all="ignore"):
            return likelihood(family.at(space.values(space.start)), seed)

    def noise_at(point: Floats) -> float:
        seeds = [derived_seed(seed, -1, repeat) for repeat in range(_REPEATS)]
        found = [cost(family, likelihood, s)(space.values(point)) for s in seeds]
        # Under another seed the filter may lose a row that it kept under its own.
        finite = [it for it in found if it < math.inf]
        return float(np.std(finite, ddof=1)) if len(finite) > 1 else 1.0

    search = Search(cost(family, likelihood, seed), space, budget)
    if search.lowest == math.inf and not evolve:
        raise_at_start(at_start)
    try:
        if evolve and len(space):
            search.evolve(seed)
        if search.lowest == math.inf:
            raise_at_start(at_start)
        if not len(space):
            summit = Summit(space.first, space.first)
        elif is_random(first):
            search.scan(1.0)
            summit = survey(search, noise_at, seed)
        else:
            search.descend(1e-5)
            summit = examine(search)
    except OutOfEvaluations:
        summit = Summit.unfinished(search, f"it used all of max_evaluations={budget}")
    params = space.params(summit.values)
    filter = fresh(family.at(summit.values), seed=seed)
    return Fit(
        params=params,
        standard_errors=space.by_name(summit.errors),
        filter=filter,
        log_likelihood=float(likelihood(fresh(filter), seed)),
        n_params=len(space),
        n_rows=likelihood.n_rows,
        converged=summit.failure is None,
        message="; ".join(part for part in (summit.message, family.note) if part),
        evaluations=search.evaluations,
    )


def cost(family: Family, likelihood: Likelihood, seed: int) -> Callable[[Floats], float]:
    """Infinite for values that the model refuses, or on which the filter fails."""
    rebound = (
        None if family.note or not len(family.space) else likelihood.of_values(family.first, seed)
    )

    def at(values: Floats) -> float:
        try:
            if rebound:
                return -rebound(values)
            with np.errstate(all="ignore"):
                return -likelihood.or_lowest(family.at(values), seed)
        except (ValueError, ArithmeticError):
            return math.inf

    return at


def raise_at_start(score: Callable[[], float]) -> None:
    try:
        value = score()
    except FilterError as error:
        cause = f"{error.cause} (at the starting values of the fit)"
        raise FilterError(error.row, cause, error.result) from None
    raise ValueError(f"the log-likelihood at the starting values is {value}; it must be finite")
