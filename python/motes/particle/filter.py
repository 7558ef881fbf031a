"""`ParticleFilter`: the bootstrap filter, and the base of the other particle filters."""

from __future__ import annotations

from functools import partial
from typing import TypedDict, cast

from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Seed, one_of, real_number, seed_bits, thread_count, whole_number
from ..filtering.base import exclusive
from ..filtering.driver import Driver
from ..filtering.smoothing import Smoothing
from ..model import BatchModel, Model, compiled
from ..model.clock import Clock
from ..model.rows import series_rows
from .diagnosis import require_density
from .engine import CloudEngine, Variant
from .options import AdaptiveCount, Recovery
from .posterior import optional_levels
from .proposal import Proposal, trace_proposal
from .sample_filter import SampleFilter
from .smoothing import SmoothedParticleResult


class SharedOptions(TypedDict, total=False):
    """The options that every particle filter takes."""

    resampling: str
    threshold: float
    seed: Seed
    threads: int | None
    on_impossible: str


class Options(SharedOptions, total=False):
    """All those of `ParticleFilter`."""

    proposal: Proposal | None
    adaptive_count: AdaptiveCount | None
    recovery: Recovery | None


class ParticleFilter(SampleFilter[SmoothedParticleResult], tag="ParticleFilter"):
    """The bootstrap particle filter: move each particle by the model, and weigh it by the row.

    Args:
        model: a `Model` whose observation has a density, or a `BatchModel`.
        n_particles: the error falls as one over its square root.
        resampling: "systematic", "stratified", "multinomial", "residual" or "roulette".
        threshold: resample when the effective sample size is below this share of the particles.
            0 means never (SIS), and 1 means always (SIR).
        seed: fixes the result, whatever the number of threads. Without one, each run differs.
        threads: at most this many; by default one for each core.
        on_impossible: what to do with a row that no particle could have produced: "raise" a
            `FilterError`, or "skip" it as if it were missing and mark it in `result.skipped`.
        proposal: `proposal(x, y, step)` returns the distribution from which to draw the next state,
            given the row's observation `y` (n_observed,). It is traced like a transition, which
            must have a density. Row 0 is drawn from the prior. A row with a missing value or
            without process noise, and a `predict`, use the transition.
        adaptive_count: an `AdaptiveCount`, to use fewer than `n_particles` when the cloud is small.
        recovery: a `Recovery`, to find the state again after a jump that the model does not expect.

    A `MotesWarning` is given, once a run, if the weights collapse onto one particle.

    >>> result = ParticleFilter(model, n_particles=100_000, seed=1).run(y)
    """

    _driver: Driver[CloudEngine]
    #: A subclass sets this before it calls the constructor.
    _variant: Variant | None = None

    def __init__(
        self,
        model: Model | BatchModel,
        n_particles: int = 1000,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        seed: Seed = None,
        threads: int | None = None,
        on_impossible: str = "raise",
        proposal: Proposal | None = None,
        adaptive_count: AdaptiveCount | None = None,
        recovery: Recovery | None = None,
    ) -> None:
        if not isinstance(model, Model | BatchModel):
            raise TypeError(f"model must be a motes.Model or a motes.BatchModel, not {model!r}")
        settings = {
            "model": model,
            "n_particles": whole_number("n_particles", n_particles, 1),
            "resampling": one_of("resampling", resampling, _core.RESAMPLING),
            "threshold": real_number("threshold", threshold, 0.0, 1.0),
            "seed": None if seed is None else seed_bits(seed),
            "threads": None if threads is None else thread_count(threads),
            "on_impossible": one_of("on_impossible", on_impossible, ("raise", "skip")),
            "proposal": None if proposal is None else trace_proposal(model, proposal),
            "adaptive_count": adaptive_count,
            "recovery": recovery,
        }
        if isinstance(model, Model):
            require_density(compiled(model), type(self).__name__)
        own = self._variant.settings if self._variant else {}
        super().__init__(partial(CloudEngine, settings, self._variant), settings | own)

    @property
    @exclusive
    def alarm(self) -> float:
        """From 0 to 1: how much the latest rows suggest a jump. Without `recovery` it is 0."""
        return self._driver.current().core.alarm()[0]

    @exclusive
    def smooth(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        quantiles: ArrayLike | None = None,
        n_trajectories: int | None = None,
        n_moves: int = 10,
    ) -> SmoothedParticleResult:
        """As `run`, but the estimate at each row is given the whole series.

        Trajectories are sampled backward where the transition has a density, and follow their
        ancestors where it has none; the result's `method` says which. Every row's particles are
        held in memory.

        Args:
            quantiles: levels, as for `run`.
            n_trajectories: by default, one for each particle.
            n_moves: the Metropolis steps that each makes at each row. More help when the process
                noise is small beside the posterior's spread; 0 gives the genealogy.

        Returns:
            A `SmoothedParticleResult`.

        >>> paths = ParticleFilter(model, 10_000).smooth(y).trajectories
        """
        if n_trajectories is not None:
            n_trajectories = whole_number("n_trajectories", n_trajectories, 1, _core.MAX_PARTICLES)
        options = {"n_trajectories": n_trajectories, "n_moves": whole_number("n_moves", n_moves)}
        levels = optional_levels(quantiles)
        rows, origin = series_rows(self._driver.layout, Clock(), y, times, inputs)
        task = Smoothing(self._driver, rows, origin, levels=levels, **options)
        return cast(SmoothedParticleResult, task.result())
