"""Weighted draws that go where the grid is not: they find far peaks, and follow those it drops."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..distributions import Mixture
from ..distributions.algebra import ZERO
from ..distributions.base import Noise
from ..distributions.interface import formulas
from ..model import Model
from ..model.law import Law
from ..particle.densities import exact_log_density
from ..particle.resampling import resample

#: How many draws stand for all the mass that the grids have left out.
N_STRAYS = 512
#: Draws are kept in proportion to this power of their weight, so that faint ones survive.
_FLATTENING = 0.25


class Draws(NamedTuple):
    """Points (n, count), and the logs of their weights."""

    points: Floats
    logs: Floats

    @classmethod
    def none(cls, n_states: int) -> Draws:
        return cls(np.empty((n_states, 0)), np.empty(0))

    def where(self, chosen: NDArray[np.bool_]) -> Draws:
        return Draws(self.points.compress(chosen, axis=1), self.logs[chosen])

    def times(self, log_factors: Floats | float) -> Draws:
        return Draws(self.points, self.logs + log_factors)

    def join(self, other: Draws) -> Draws:
        return Draws(np.hstack([self.points, other.points]), np.hstack([self.logs, other.logs]))

    def thinned(self, seed: int) -> Draws:
        """At most `N_STRAYS`, with the same weight in expectation."""
        live = self.where(self.logs > -np.inf)
        if len(live.logs) <= N_STRAYS:
            return live
        chances = np.exp(_FLATTENING * (live.logs - live.logs.max()))
        kept = resample(chances, size=N_STRAYS, seed=seed)
        copies = N_STRAYS * chances[kept] / chances.sum()
        return Draws(live.points.take(kept, axis=1), live.logs[kept] - np.log(copies))


class Scout:
    """Draws from a law, but from each component of a `Mixture` equally often, however rare."""

    def __init__(self, model: Model, law: Law) -> None:
        self.mixes = any(isinstance(part, Mixture) for part in [*law.draws, law.distribution])
        *draws, last = (formulas(part).evened() for part in law.parts)
        even = Law(law.role, last, draws, law.angles)
        drawn, ratio = even.sample(Noise()), ZERO
        if self.mixes:
            ratio = exact_log_density(law, drawn) - exact_log_density(even, drawn)
        self._program = model.compile([*drawn, ratio], None if law is model.transition else [])

    def children(self, parents: Floats, row: Floats, seed: int) -> Draws:
        """One for each parent, weighted to follow the true law. An undefined one has no weight."""
        drawn = self._program.evaluate(parents, row, seed)
        if not (sound := np.isfinite(drawn).all(axis=0)).all():
            drawn = np.vstack([np.where(sound, drawn[:-1], 0), np.where(sound, drawn[-1], -np.inf)])
        return Draws(drawn[:-1], drawn[-1])
