"""What all the particle filters share: a weighted sample, and a watch on its weights."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arguments import Floats
from ..filtering.base import Smoothed, exclusive
from ..filtering.result import Result
from ..model.layout import K
from .cloud import Cloud, Cluster, chosen_states
from .collapse import CollapseWatch
from .posterior import PosteriorFilter, States
from .result import ParticleResult


class SampleFilter(PosteriorFilter[ParticleResult, Smoothed]):
    """What every particle filter can say of its cloud."""

    _result_type: ClassVar[type[Result]] = ParticleResult
    _n_particles: int
    _run_seed: int
    _watch: CollapseWatch
    _warns_of_collapse = True

    @abstractmethod
    def _particles(self) -> Floats: ...

    @abstractmethod
    def _weights(self) -> Floats: ...

    @abstractmethod
    def _ess(self) -> float: ...

    @property
    def n_particles(self) -> int:
        """With an adaptive count, the largest; `len(weights)` is the present one."""
        return self._n_particles

    @property
    @exclusive
    def particles(self) -> Floats:
        """The states, (N, n): a read-only view, which stays as it is when the filter moves on."""
        self._ensure_state()
        return self._particles()

    @property
    @exclusive
    def weights(self) -> Floats:
        """The weights, (N,), which sum to 1: a read-only view, like `particles`."""
        self._ensure_state()
        return self._weights()

    @property
    @exclusive
    def ess(self) -> float:
        """The effective sample size: 1 / sum(weights ** 2)."""
        self._ensure_state()
        return self._ess()

    @exclusive
    def density(
        self, points: ArrayLike, *, states: States = None, bandwidth: ArrayLike | None = None
    ) -> Floats:
        """The posterior's density at `points` (..., d), by a Gaussian kernel on each particle.

        Args:
            points: for one state, any shape will do.
            states: the d states of a marginal density, by index or by name; by default all.
            bandwidth: the kernel's standard deviation, one number or (d,), in the states' units.
                By default it follows the cloud. A state that all particles share then counts as a
                factor of 1 at its value, and of 0 elsewhere.

        >>> curve = particle_filter.density(np.linspace(-3, 3, 200), states=0)
        """
        return self._marginal(states).density(points, bandwidth)

    @exclusive
    def mode(self, *, states: States = None, bandwidth: ArrayLike | None = None) -> Floats:
        """Where `density`, with the same arguments, is highest: (d,)."""
        return self._marginal(states).mode(bandwidth)

    @exclusive
    def best_cluster(self, cell_size: ArrayLike | None = None) -> Cluster:
        """The `mean`, `cov` and `mass` of the heaviest hypothesis, in time linear in the particles.

        The particles are tallied in cells, and clusters are parted by empty cells or by valleys.
        `cell_size` is one number or (n,), in the states' units; `inf` leaves a state out. By
        default a cell is 0.25 to 0.9 of the cloud's standard deviation, on at most three states.

        >>> pose = particle_filter.best_cluster([0.5, 0.5, 0.3]).mean
        """
        self._ensure_state()
        return self._cloud().best_cluster(cell_size)

    def _marginal(self, states: States) -> Cloud:
        chosen = chosen_states(states, self._layout.names)
        self._ensure_state()
        return self._cloud().marginal(chosen)

    def _quantiles(self, levels: Floats) -> Floats:
        return self._cloud().quantiles(levels)

    def _points(self) -> tuple[Floats, Floats]:
        return self._particles(), self._weights()

    def _cloud(self) -> Cloud:
        return Cloud(*self._points(), self._layout.angles, self._threads)

    def _review(self, result: Any, first_row: int) -> None:
        self._watch.look_at_rows(result.ess, self._n_particles, first_row)

    def _take(self, row: Floats, origin: int | None, *, predict: bool) -> float:
        log_likelihood = super()._take(row, origin, predict=predict)
        if self._warns_of_collapse:
            self._watch.look_at_row(self._ess(), self._n_particles, int(row[K]))
        return log_likelihood

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        return super()._columns() | {
            "ess": ((), float),
            "resampled": ((), bool),
            "skipped": ((), bool),
            "n_particles": ((), np.int64),
        }
