"""From one row's belief to the next, on grids of one shape."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from .._core import StepFailure
from ..model import Model
from .belief import Belief, Prediction
from .grid import Grid
from .laws import Laws
from .placement import settled


class Recursion:
    """It holds no state. With `bounds`, every belief is on the one grid `fence`."""

    def __init__(self, laws: Laws, shape: tuple[int, ...], bounds: Floats | None) -> None:
        self.laws, self.shape = laws, shape
        self.fence = None if bounds is None else _fence(bounds, shape, laws.model)

    def start(self, row: Floats) -> Belief:
        return self._fitted(self._afresh(Prediction(self.laws, row, None), ()), row)

    def advance(self, belief: Belief, row: Floats, predict: bool) -> tuple[Belief, float]:
        """The next belief, and the row's log-likelihood."""
        updates = () if np.isnan(row[self.laws.model.layout.observed]).all() else (row,)
        if predict and not (moved := Prediction(self.laws, row, belief.as_before())).stands_still:
            later = self._fitted(self._afresh(moved, updates), row)
            return later, later.log_evidence
        if not updates:
            return belief, 0.0
        if belief.prediction.scout.mixes:
            # The row may call for a rare component that the present grid leaves out.
            later = self._fitted(self._afresh(belief.prediction, (*belief.updates, row)), row)
        else:
            later = self._fitted(belief.given(row), row)
        return later, later.log_evidence - belief.log_evidence

    def _afresh(self, prediction: Prediction, updates: tuple[Floats, ...]) -> Belief:
        grid = prediction.first_grid(self.shape, updates)
        if self.fence and not grid.is_point:
            return Belief.on(self.fence, prediction, updates, fenced=True)
        return Belief.on(grid, prediction, updates)

    def _fitted(self, belief: Belief, row: Floats) -> Belief:
        belief = settled(belief)
        if belief.is_empty:
            y = row[self.laws.model.layout.observed]
            observed = np.array2string(y, precision=6, separator=", ")
            what = f"the observation {observed}" if belief.updates else "the state"
            advice = "wider bounds" if belief.fenced else "noise with wider tails"
            raise StepFailure(
                "impossible",
                f"{what} is impossible at every point of the grid; use {advice}, or more points",
            )
        if not np.isfinite(belief.moments[1]).all():
            raise StepFailure("state", "the state's covariance has overflowed")
        return belief


def _fence(bounds: Floats, shape: tuple[int, ...], model: Model) -> Grid:
    """The user's grid with one more cell at each edge."""
    grid = Grid(bounds[:, 0], bounds[:, 1], shape, model.layout.angles)
    extra = np.logical_not(grid.closed).astype(int)
    margin, wider = extra * grid.spacing, tuple((shape + 2 * extra).tolist())
    fence = Grid(grid.low - margin, grid.high + margin, wider, model.layout.angles)
    if fence.closed != grid.closed:
        raise ValueError(
            f"bounds {bounds.tolist()} is within two cells of an angle's full turn; "
            "give that angle (-pi, pi)"
        )
    return fence
