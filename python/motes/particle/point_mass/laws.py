"""A model's three densities, compiled for sums over a grid."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._arguments import Floats
from ...model import Model
from ...model.law import Law, keys, variables
from ...trace import Expr, compile_program
from ..cloud import PAIRS_PER_CALL
from ..densities import NoDensityError, exact_log_density, is_discrete

MAX_STATES = 3

#: Points (n, count), their log-weights, their groups, and a mark on each.
Sources = tuple[Floats, Floats, NDArray[np.uint8], Floats]


class Laws:
    """Raises ValueError for a model that a grid cannot serve."""

    def __init__(self, model: Model, threads: int) -> None:
        self.model, self._threads, n = model, threads, model.n_states
        observed = variables("y", model.n_observed)
        self.likelihood = model._compile([self._score(model._observation, observed)])
        if n > MAX_STATES:
            raise self._refusal(f"serves up to {MAX_STATES} states, but the model has {n}")
        self._move = self._score(model._transition, variables("next", n))
        #: None if the state at row 0 is known exactly.
        self.prior = None
        if not _is_exact(model._initial):
            self.prior = model._compile([self._score(model._initial, variables("x", n))])

    def _score(self, law: Law, values: list[Expr]) -> Expr:
        seen = law is self.model._observation
        if not seen and is_discrete(law.distribution):
            raise self._refusal(f"needs continuous states, but the {law.role} gives whole numbers")
        try:
            return exact_log_density(law, values, gaps=seen and len(values) > 1)
        except NoDensityError as error:
            raise self._refusal(f"needs the density of the {law.role}, but {error}") from None

    def _refusal(self, complaint: str) -> ValueError:
        model = self.model
        able = ["KalmanFilter"] if model.is_linear else []
        if not model._observation.why_no_density():
            able.append("ParticleFilter")
        laws = (model._initial, model._transition, model._observation)
        if not able or not (model.is_linear or any(law.why_no_moments() for law in laws)):
            able.append("UnscentedKalmanFilter")
        return ValueError(f"PointMassFilter {complaint}. Use {' or '.join(able)}")

    def _pair(self, varying: str, shared: str) -> _core.Program:
        n, row_keys = self.model.n_states, self.model._layout.row_keys
        return compile_program([self._move], keys(varying, n), keys(shared, n) + row_keys)

    @cached_property
    def forward(self) -> _core.Program:
        """The transition's log-density at many later states, from one earlier state."""
        return self._pair("next", "x")

    @cached_property
    def backward(self) -> _core.Program:
        """The same at one later state, from many earlier ones."""
        return self._pair("x", "next")

    def mix(
        self, density: _core.Program, row: Floats, sources: Sources, n_groups: int, targets: Floats
    ) -> tuple[Floats, Floats]:
        """The log of the weighted sum over the sources at each target.

        With it comes (n_groups + 1, count): each group's share in the sums, then the mean mark.
        """
        stride = 512 * max(self._threads, PAIRS_PER_CALL // (512 * len(sources[1])))
        parts = [
            _core.mixture_density(
                density, row, sources, n_groups, targets[:, start : start + stride], self._threads
            ).reshape(2 + n_groups, -1)
            for start in range(0, targets.shape[1] or 1, stride)
        ]
        sums = np.hstack(parts)
        return sums[0], sums[1:]


def _is_exact(law: Law) -> bool:
    if law.draws or not law.distribution._is_gaussian():
        return False
    return all(entry.constant == 0 for entry in law.distribution._cov().flat)
