"""The likelihood of some series under a model, and its maximum over the model's parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.execution import derived_seed, discards_rows, fresh, is_random, runs_natively, seed_of
from ..batch.series import Series
from ..errors import FilterError, collecting_warnings
from ..filtering import Filter
from ..model.layout import Layout
from .curvature import Summit, examine, survey
from .search import OutOfEvaluations, Search
from .space import Space

#: Runs with other seeds, from which the Monte Carlo noise of a likelihood is measured.
_REPEATS = 6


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
        return self.filter._settings().get("model")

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
        self._kept: tuple[Layout, Floats] | None = None

    def __call__(self, filter: Filter, seed: int) -> float:
        """A random filter draws the same numbers whenever it is given the same `seed`."""
        if runs_natively(filter):
            if self._kept is None or self._kept[0] != filter._layout:
                self._kept = filter._layout, self.rows(filter._layout, self.many)
            return self.of_rows(filter, self._kept[1])
        total, random = 0.0, is_random(filter)
        for index, (series, first) in enumerate(zip(self.many, self.firsts, strict=True)):
            own = fresh(filter, seed=derived_seed(seed, index)) if random else filter
            total += own.run(series.y, **series.arguments(own)).log_likelihoods[first:].sum()
        return float(total)

    def or_lowest(self, filter: Filter, seed: int) -> float:
        """For trying a filter out: without warnings, and minus infinity if it fails."""
        try:
            with collecting_warnings():
                return self(filter, seed)
        except FilterError:
            return -math.inf

    @staticmethod
    def rows(layout: Layout, many: Sequence[Series]) -> Floats:
        return np.concatenate([series.rows(layout)[0] for series in many])

    def of_rows(self, filter: Any, rows: Floats) -> float:
        """For a filter that `runs_natively`."""
        if len(self.many) == 1:
            return float(filter._log_likelihoods(rows)[self.firsts[0] :].sum())
        columns, errors = filter._run_many(rows, self._lengths, details=False)
        for index, error in errors.items():
            raise FilterError(error.row, f"in series {self.many[index].key!r}, {error.cause}")
        return float(columns["log_likelihoods"][self._counted].sum())


def maximise(
    make: Callable[[dict[str, Any]], Filter],
    first: Filter,
    likelihood: Likelihood,
    space: Space,
    *,
    seed: int,
    budget: int,
    evolve: bool = False,
) -> Fit:
    """`make(params)` gives a filter like `first`. A failure at the start is raised."""
    if discards_rows(first):
        raise ValueError(
            "filter may discard rows, and a fit would learn to discard them all; "
            "fit without a gate or skipping, with StudentT noise if there are outliers"
        )
    seed = seed_of(first, seed)

    def score(values: Floats, seed: int = seed) -> float:
        with collecting_warnings(), np.errstate(all="ignore"):
            return likelihood(make(space.params(values)), seed)

    def noise_at(point: Floats) -> float:
        seeds = [derived_seed(seed, -1, repeat) for repeat in range(_REPEATS)]
        costs = [avoiding_failures(partial(score, seed=s))(space.values(point)) for s in seeds]
        # Under another seed the filter may lose a row that it kept under its own.
        finite = [cost for cost in costs if cost < math.inf]
        return float(np.std(finite, ddof=1)) if len(finite) > 1 else 1.0

    search = Search(avoiding_failures(score), space, budget)
    if search.lowest == math.inf and not evolve:
        raise_at_start(lambda: score(space.values(space.start)))
    try:
        if evolve and len(space):
            search.evolve(seed)
        if search.lowest == math.inf:
            raise_at_start(lambda: score(space.values(space.start)))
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
    filter = fresh(make(params), seed=seed)
    return Fit(
        params=params,
        standard_errors=space.by_name(summit.errors),
        filter=filter,
        log_likelihood=float(likelihood(fresh(filter), seed)),
        n_params=len(space),
        n_rows=likelihood.n_rows,
        converged=summit.failure is None,
        message=summit.message,
        evaluations=search.evaluations,
    )


def avoiding_failures(score: Callable[[Floats], float]) -> Callable[[Floats], float]:
    """The cost: infinite for values that the model refuses, or on which the filter fails."""

    def cost(values: Floats) -> float:
        try:
            return -score(values)
        except (ValueError, ArithmeticError, FilterError):
            return math.inf

    return cost


def raise_at_start(score: Callable[[], float]) -> None:
    try:
        value = score()
    except FilterError as error:
        cause = f"{error.cause} (at the starting values of the fit)"
        raise FilterError(error.row, cause, error.result) from None
    raise ValueError(f"the log-likelihood at the starting values is {value}; it must be finite")
