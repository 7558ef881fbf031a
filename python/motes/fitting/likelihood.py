"""The likelihood of some series under a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from .._arguments import Floats, thread_count
from .._core import StepFailure
from ..batch.execution import (
    derived_seed,
    fresh,
    is_random,
    runs_natively,
    with_values,
)
from ..batch.native import run_together
from ..batch.series import Series
from ..errors import FilterError, collecting_warnings
from ..filtering import Filter, driver_of
from ..model import compiled
from ..model.layout import Layout

#: Above this much of the engine's `cost`, several series are worth sharing among threads.
_SHARED = 400_000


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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": None}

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
        together, (rows, each) = len(filters) < len(self.many), self.rows(filter)

        def score(given: Floats) -> float:
            if (values := parameters.completed(given)) is None:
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

    def rows(self, filter: Filter) -> tuple[Floats, list[Floats]]:
        """Of all the series together, and of each."""
        layout = driver_of(filter).layout
        if self._kept is None or self._kept[0] != layout:
            rows = np.concatenate([series.rows(layout)[0] for series in self.many])
            self._kept = layout, rows, np.split(rows, np.cumsum(self._lengths)[:-1])
        return self._kept[1:]

    def _total(self, filters: list[Filter]) -> float:
        rows, each = self.rows(filters[0])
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

    def or_impossible(self, filter: Filter, seed: int) -> float:
        """Minus infinity if a row is impossible. Any other failure is raised."""
        parts = zip(cycle(self._filters(filter, seed)), self.rows(filter)[1], self.firsts)
        return sum(
            float(driver_of(it).log_likelihoods(own, may_be_impossible=True)[first:].sum())
            for it, own, first in parts
        )

    def or_lowest(self, filter: Filter, seed: int) -> float:
        """For trying a filter out: without warnings, and minus infinity if it fails."""
        try:
            with collecting_warnings():
                return self(filter, seed)
        except FilterError:
            return -math.inf


def raise_at_start(score: Callable[[], float]) -> None:
    try:
        value = score()
    except FilterError as error:
        cause = f"{error.cause} (at the starting values of the fit)"
        raise FilterError(error.row, cause, error.result) from None
    raise ValueError(f"the log-likelihood at the starting values is {value}; it must be finite")
