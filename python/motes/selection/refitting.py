"""A compared candidate, fitted again to all rows when it is first asked for a forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..errors import FilterError, warn
from ..filtering import Filter
from ..fitting.maximum_likelihood import fit_candidate
from ..fitting.ready import fit_cohorts
from ..fitting.recipes import Evidence
from .candidates import Contender
from .sample import Sample


class Refits:
    """`ready` has the name of the ready model of each entry that has one."""

    def __init__(
        self, field: Sequence[Contender], sample: Sample, cohorts: Sequence[list[int]], seed: int
    ) -> None:
        self.sample, self._cohorts, self._seed = sample, cohorts, seed
        self.ready = {it.name: it.ready for it in field if it.ready}
        self._candidates = {it.name: it.candidate for it in field if it.candidate}
        self._filters: dict[str, dict[int, Filter]] = {}

    def filter(self, name: str, index: int) -> Filter | None:
        """For one series; None if the one that was compared is to serve."""
        if name not in self._filters:
            try:
                self._filters[name] = self._fitted(name)
            except (ValueError, FilterError) as error:
                warn(f"on all the rows, {error}; the fit to the earlier rows is used, as compared")
                self._filters[name] = {}
        return self._filters[name].get(index)

    def _fitted(self, name: str) -> dict[int, Filter]:
        many, cohorts = self.sample.many, self._cohorts
        if name in self._candidates:
            found = fit_candidate(self._candidates[name], many, self._seed)
            return dict.fromkeys(range(len(many)), found.filter)
        if name not in self.ready:
            return {}
        apart = [
            Evidence([many[i] for i in own], self._seed, lenient=True, may_be_flat=len(cohorts) > 1)
            for own in cohorts
        ]
        fits = zip(cohorts, fit_cohorts(self.ready[name], apart), strict=True)
        return {index: fit.filter for own, fit in fits for index in own}

    def __getstate__(self) -> dict[str, Any]:
        """The user's own functions are not saved, so their models are fitted now."""
        for name in self._candidates:
            self.filter(name, 0)
        return vars(self) | {"_candidates": {}}
