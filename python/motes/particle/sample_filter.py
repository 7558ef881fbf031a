"""What all the particle filters share: a weighted sample, and a watch on its weights."""

from __future__ import annotations

from abc import abstractmethod

from numpy.typing import ArrayLike

from .._arguments import Floats
from ..filtering.base import Smoothed, exclusive
from ..filtering.driver import Driver
from .cloud import Cloud, Cluster, chosen_states
from .posterior import PosteriorEngine, PosteriorFilter, States
from .result import ParticleResult


class SampleEngine(PosteriorEngine):
    """An engine whose points are a random sample."""

    result_type = ParticleResult
    n_particles: int

    @abstractmethod
    def ess(self) -> float: ...

    def particles(self) -> Floats:
        return self.points()[0]

    def cloud(self) -> Cloud:
        return Cloud(*self.points(), self.layout.geometry, self.threads)

    def quantiles(self, levels: Floats) -> Floats:
        return self.cloud().quantiles(levels)


class SampleFilter(PosteriorFilter[ParticleResult, Smoothed]):
    """What every particle filter can say of its cloud."""

    _driver: Driver[SampleEngine]

    @property
    def n_particles(self) -> int:
        """With an adaptive count, the largest; `len(weights)` is the present one."""
        return self._driver.engine.n_particles

    @property
    @exclusive
    def particles(self) -> Floats:
        """The states, (N, n): a read-only view, which stays as it is when the filter moves on."""
        states, layout = self._driver.current().particles(), self._driver.layout
        return states[:, : layout.n_shown] if layout.carried else states

    @property
    @exclusive
    def weights(self) -> Floats:
        """The weights, (N,), which sum to 1: a read-only view, like `particles`."""
        return self._driver.current().points()[1]

    @property
    @exclusive
    def ess(self) -> float:
        """The effective sample size: 1 / sum(weights ** 2)."""
        return self._driver.current().ess()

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
        cloud = (
            self._marginal(None) if self._driver.layout.carried else self._driver.current().cloud()
        )
        return cloud.best_cluster(cell_size)

    def _marginal(self, states: States) -> Cloud:
        chosen = chosen_states(states, self.model.names)
        return self._driver.current().cloud().marginal(chosen)
