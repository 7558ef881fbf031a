"""The backward pass, on the grids of the forward one.

smoothed(x) = filtered(x) * sum over x' of transition(x' | x) smoothed(x') / predicted(x')
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..filtering.progress import Progress
from .belief import Belief, normalised
from .grid import Grid
from .laws import Laws


class Stage(NamedTuple):
    """The filter at one row. `moved_by` is the row of the last step that changed the state."""

    grid: Grid
    log_masses: Floats
    log_predicted: Floats
    moved_by: Floats

    @classmethod
    def of(cls, belief: Belief) -> Stage:
        return cls(belief.grid, belief.log_masses, belief.log_predicted, belief.prediction.row)


def smoothed_masses(laws: Laws, stages: list[Stage]) -> Iterator[tuple[int, Grid, Floats]]:
    """Each row's number, grid and masses, from the last row to the first."""
    later: Stage | None = None
    with Progress(len(stages), "Smoothing") as progress:
        for index, stage in reversed(list(enumerate(stages))):
            if later is None:
                later = stage
            # Rows between which the state stood still have one and the same smoothed posterior.
            elif later.moved_by is not stage.moved_by:
                later = stage._replace(log_masses=stage.log_masses + _message(laws, stage, later))
            yield index, later.grid, normalised(later.log_masses)
            progress.show(len(stages) - index)


def _message(laws: Laws, stage: Stage, later: Stage) -> Floats:
    """The log-likelihood of all later rows at each of the stage's points, but for a constant."""
    masses = normalised(later.log_masses)
    kept = masses > 1e-30
    ratios = np.log(masses[kept]) - later.log_predicted[kept]
    plain = np.zeros(len(ratios))
    sources = later.grid.points().compress(kept, axis=1), ratios, plain.astype(np.uint8), plain
    logs, _ = laws.mix(laws.backward, later.moved_by, sources, 1, stage.grid.points())
    # The forward pass has made sure that the transition is undefined only where there is no mass.
    return np.where(logs < np.inf, logs, -np.inf)
