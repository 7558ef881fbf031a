"""`BranchingFilter`: the posterior of a `ContinuousModel`, as paths that split and die."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .. import _core
from .._arguments import (
    Floats,
    Seed,
    one_of,
    real_number,
    seed_bits,
    thread_count,
    whole_number,
)
from .._memory import require_memory
from .._records import Record
from ..filtering.base import Filter, exclusive
from ..filtering.driver import Driver
from ..particle.cloud import Cloud, chosen_states
from .branching_engine import BranchingEngine, BranchingResult
from .model import ContinuousModel, require_continuous
from .paths import PathPrograms, rough_operation
from .transition import checked_max_step

__all__ = ["BranchingFilter", "BranchingResult"]

#: The default of `max_paths`, over the number of paths at the start.
_GROWTH = 40


class BranchingFilter(Filter[BranchingResult, BranchingResult], tag="BranchingFilter"):
    """Rybakov's filter of a `ContinuousModel`. Its `y` is the cumulative Y at `times`.

    Args:
        model: a `ContinuousModel`.
        n_particles: the number of paths at the start.
        form: "robust", in which the measurement steers the paths and weighs them, so that they
            seldom branch; or "plain", in which they follow the model. Only "plain" takes a signal
            with a kink or a jump.
        mode: "controlled" keeps weights and a fixed number of paths, and suits any horizon.
            "event" is the paper's: paths split and die at random instants. "offspring" gives each
            path a random number of copies once a row. In these two the population drifts, and on
            a long horizon dies out or explodes.
        threshold: resample when the effective sample size is below this share of the paths.
        max_paths: more than this is a `FilterError`; by default 40 times `n_particles`.
        max_step: cut a longer row into equal steps. By default a row is one step, and is
            cut only if the drift, diffusion or signal would change much over it.
        seed: fixes the result, whatever the number of threads. Without one, each run differs.
        threads: at most this many; by default one for each core.

    >>> result = BranchingFilter(model, 10_000, seed=1).run(y, times=times)
    """

    _driver: Driver[BranchingEngine]

    def __init__(
        self,
        model: ContinuousModel,
        n_particles: int = 1000,
        *,
        form: str = "robust",
        mode: str = "controlled",
        threshold: float = 0.8,
        max_paths: int | None = None,
        max_step: float | None = None,
        seed: Seed = None,
        threads: int | None = None,
    ) -> None:
        self._model = require_continuous(model, type(self).__name__)
        layout = model._layout
        count = whole_number("n_particles", n_particles, 1)
        form = one_of("form", form, ("robust", "plain"))
        mode = one_of("mode", mode, ("controlled", "event", "offspring"))
        if form == "robust" and (operation := rough_operation(model._signal)):
            raise ValueError(
                "the robust form needs a signal with two derivatives in x, but this one has a "
                f'kink or a jump (the operation "{operation}"); use form="plain"'
            )
        if max_paths is not None:
            max_paths = whole_number("max_paths", max_paths, count, _core.MAX_PARTICLES)
        most = count if mode == "controlled" else max_paths or _GROWTH * count
        limit = f" with max_paths={most:,}" * (mode != "controlled")
        path_size = 24 * layout.n_states + 16 * layout.n_observed + 80
        require_memory(most * path_size, f"n_particles={count:,}{limit}")
        whole_number("n_particles", count, 1, _core.MAX_PARTICLES)
        settings: Record = {
            "model": model,
            "n_particles": count,
            "form": form,
            "mode": mode,
            "threshold": real_number("threshold", threshold, 0.0, 1.0),
            "max_paths": max_paths,
            "max_step": checked_max_step(max_step),
            "seed": None if seed is None else seed_bits(seed),
            "threads": None if threads is None else thread_count(threads),
        }
        paths = PathPrograms(model, form, mode, settings["max_step"])
        most = min(most, _core.MAX_PARTICLES)
        super().__init__(partial(BranchingEngine, settings, paths, paths.compile(), most), settings)

    @property
    def model(self) -> ContinuousModel:
        return self._model

    @property
    @exclusive
    def particles(self) -> Floats:
        """The paths' states, (N, n): a read-only view, which stays as it is when they move on.

        In the robust form they are not a sample of the posterior without their `weights`.
        """
        return self._driver.current().states()

    @property
    @exclusive
    def weights(self) -> Floats:
        """(N,), which sum to 1."""
        weights = self._driver.current().native.weights()
        weights.flags.writeable = False
        return weights

    @property
    def ess(self) -> float:
        """The effective sample size: 1 / sum(weights ** 2)."""
        return float(self._now("ess"))

    @property
    def n_paths(self) -> int:
        """How many paths are alive."""
        return int(self._now("n_paths"))

    @property
    def branchings(self) -> int:
        """How many paths have been born since row 0."""
        return int(self._now("branchings"))

    @property
    def deaths(self) -> int:
        """How many paths have died since row 0."""
        return int(self._now("deaths"))

    @exclusive
    def density(
        self,
        points: ArrayLike,
        *,
        states: int | str | Sequence[int | str] | None = None,
        bandwidth: ArrayLike | None = None,
    ) -> Floats:
        """The posterior's density at `points` (..., d), as `ParticleFilter.density` gives it."""
        return self._cloud(states).density(points, bandwidth)

    @exclusive
    def mode(
        self,
        *,
        states: int | str | Sequence[int | str] | None = None,
        bandwidth: ArrayLike | None = None,
    ) -> Floats:
        """Where `density`, with the same arguments, is highest: (d,)."""
        return self._cloud(states).mode(bandwidth)

    def _cloud(self, states: Any) -> Cloud:
        whole = Cloud(self.particles, self.weights, threads=self._driver.settings["threads"])
        return whole.marginal(chosen_states(states, self._model.names))

    @exclusive
    def _now(self, name: str) -> Any:
        names = ["ess", "n_paths", "branchings", "deaths"]
        return self._driver.current().native.summary()[names.index(name) - len(names)]
