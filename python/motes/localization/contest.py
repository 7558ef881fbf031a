"""Several filters on one walk through a maze, recorded for a table and for pictures."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ..filtering import driver_of
from ..model import Model
from ..particle import (
    AdaptiveCount,
    AuxiliaryParticleFilter,
    ParticleFilter,
    Recovery,
    RegularizedParticleFilter,
    resample,
)
from .maze import Walk

#: An estimate this near the truth, in cells, has found the robot.
FOUND = 0.5

#: For each filter's name: its title, its class and its settings.
FILTERS: dict[str, tuple[str, type[ParticleFilter], dict[str, Any]]] = {
    "sis": ("SIS", ParticleFilter, {"threshold": 0}),
    "sir": ("SIR", ParticleFilter, {"threshold": 1}),
    "auxiliary": ("Auxiliary", AuxiliaryParticleFilter, {"threshold": 1, "look_ahead": "draw"}),
    # The bandwidth that suits one Gaussian would smear a cloud with many peaks.
    "regularized": (
        "Regularized",
        RegularizedParticleFilter,
        {"threshold": 0.2, "bandwidth_scale": 0.1},
    ),
}


class Glimpse(NamedTuple):
    """Enough of a cloud to draw: some of its particles, and some draws by weight. Each (M, 2)."""

    particles: Floats
    draws: Floats

    @classmethod
    def of(cls, particles: Floats, weights: Floats, most: int = 5000) -> Glimpse:
        stride = -(-len(weights) // most)
        drawn = resample(weights, size=most, seed=0)
        return cls(particles[::stride, :2].copy(), particles[drawn, :2])


@dataclass(frozen=True, eq=False)
class Attempt:
    """One filter's run of T rows."""

    name: str
    means: Floats
    errors: Floats
    counts: NDArray[np.int64]
    last_ess: float
    glimpses: dict[int, Glimpse]

    @property
    def title(self) -> str:
        return FILTERS[self.name][0]

    def found_at(self, first: int, end: int) -> int | None:
        """The row from which it stays near the robot until `end`."""
        (far,) = np.nonzero(self.errors[first:end] >= FOUND)
        row = first + int(far[-1]) + 1 if len(far) else first
        return row if row < end else None


def attempt(
    name: str,
    model: Model,
    walk: Walk,
    *,
    n_particles: int,
    recover: bool,
    seed: int,
    shown_rows: Collection[int],
) -> Attempt:
    _, kind, settings = FILTERS[name]
    # SIS never resamples, and so has no room for particles that jump.
    if recover and settings["threshold"]:
        count = AdaptiveCount(0.25, min_particles=min(1000, n_particles))
        settings = settings | {"adaptive_count": count, "recovery": Recovery()}
    tracker = kind(model, n_particles, seed=seed, **settings)
    # That SIS collapses is the lesson, and the table shows it.
    driver_of(tracker).is_watched = False
    means, counts = np.empty_like(walk.positions), np.empty(len(walk.ranges), np.int64)
    glimpses = {}
    for row, (measured, compass) in enumerate(zip(walk.ranges, walk.compass, strict=True)):
        tracker.step(measured, u=compass)
        means[row], counts[row] = tracker.mean, len(tracker.particles)
        if row in shown_rows:
            glimpses[row] = Glimpse.of(tracker.particles, tracker.weights)
    errors = np.hypot(*(means - walk.positions).T)
    return Attempt(name, means, errors, counts, tracker.ess, glimpses)
