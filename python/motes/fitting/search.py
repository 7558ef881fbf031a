"""The search for the lowest cost, where the cost is minus a log-likelihood.

A change of 1/2 in that cost is one standard error in any units. So each search first measures how
far every coordinate must move to change the cost by about that much, and scales the problem
by those widths. All tolerances are then in standard errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import Floats
from .descent import minimise
from .space import Space

_ROUNDS = 15
#: A stride multiplies a parameter, or its distance from a bound, by about 4.
_STRIDE = 1.4
_MOST_STRIDES = 70
#: The step of a finite difference, in widths.
_NUDGE = 1e-4
#: Stands in for an infinite cost, which a line search cannot interpolate.
_WALL = 1e4


class OutOfEvaluations(Exception):
    """The search has used all the evaluations that it was allowed."""


class Search:
    """Counts the evaluations of `cost(values)`, which is infinite where the model fails.

    Attributes:
        point, lowest: the best coordinates so far, and their cost.
        gradient: gives the cost and its gradient by the values, if that can be had.
    """

    def __init__(
        self,
        cost: Callable[[Floats], float],
        space: Space,
        budget: int,
        gradient: Callable[[Floats], tuple[float, Floats]] | None = None,
    ) -> None:
        self.space, self._cost, self._budget, self.gradient = space, cost, budget, gradient
        self.evaluations = self.failures = 0
        self.point, self.lowest = space.start, math.inf
        self._widths = 0.1 * np.where(space.bounded | (space.start == 0), 1.0, np.abs(space.start))
        self(space.start)

    def __call__(self, point: Floats) -> float:
        cost = self.at_values(self.space.values(point))
        if cost < self.lowest:
            self.point, self.lowest = point.copy(), cost
        return cost

    def at_values(self, values: Floats) -> float:
        self.spend(1)
        cost = self._cost(values) if np.isfinite(values).all() else math.inf
        self.failures += not math.isfinite(cost)
        return cost if math.isfinite(cost) else math.inf

    def with_slope(self, point: Floats) -> tuple[float, Floats]:
        """The cost, and its `gradient` by the coordinates."""
        assert self.gradient is not None
        self.spend(1)
        cost, slope = self.gradient(values := self.space.values(point))
        self.failures += cost == math.inf
        if cost < self.lowest:
            self.point, self.lowest = point.copy(), cost
        return cost, self.space.pulled_back(values, slope) * self.space.within_reach(point)

    def spend(self, evaluations: int) -> None:
        if self.evaluations + evaluations > self._budget:
            raise OutOfEvaluations
        self.evaluations += evaluations

    def extend(self, evaluations: int) -> None:
        self._budget += evaluations

    def move_to(self, point: Floats) -> None:
        """Go on from there, even if a noisy cost was lower elsewhere."""
        cost = self.at_values(self.space.values(point))
        if cost < math.inf:
            self.point, self.lowest = point.copy(), cost

    def descend(self, tolerance: float, is_enough: Callable[[], bool] = bool) -> None:
        """For a smooth cost: until a whole round gains less than `tolerance`."""
        self.scan(tolerance)
        for turn in range(_ROUNDS):
            if is_enough():
                return
            before, failures = self.lowest, self.failures
            if level := self._quasi_newton(self.widths(), math.sqrt(tolerance)):
                # Level ground needs no further round to confirm it, if the slope is exact.
                before = self.lowest if self.gradient else before
            if turn and self.failures > failures and not (level and self.gradient):
                self.simplex(self.widths(), math.sqrt(tolerance))
            self.scan(tolerance)
            if before - self.lowest < tolerance:
                return

    def go_straight(self, tolerance: float, far: float) -> bool:
        """Follow the `gradient`, and say whether that reached level ground.

        Other orders of magnitude are tried first only if the start seems over `far` too high.
        """
        widths = self.widths()
        # Scales first: while a noise level is far off, the others stray to make up for it.
        for chosen in (self.space.bounded, None):
            if ((self.with_slope(self.point)[1] * widths) ** 2).sum() / 2 < far:
                break
            self.scan(tolerance, chosen)
            widths = self.widths()
        return self._quasi_newton(widths, math.sqrt(tolerance))

    @property
    def last_widths(self) -> Floats:
        return self._widths

    def refine(self, tolerance: float) -> bool:
        """As `descend`, from a good start and without a last round to confirm. Whether it ended."""
        self.scan(tolerance)
        for _ in range(_ROUNDS):
            before = self.lowest
            level = self._quasi_newton(self.widths(), math.sqrt(tolerance))
            reached = self.lowest
            self.scan(tolerance)
            if (reached if level else before) - self.lowest < tolerance:
                return True
        return False

    def evolve(self, seed: int) -> None:
        """Differential evolution over the whole box, which must be finite."""
        from scipy.optimize import differential_evolution

        space = self.space

        def cost(shares: Floats) -> float:
            values = np.clip(space.low + shares * (space.high - space.low), space.low, space.high)
            return self(space.coordinates(values))

        differential_evolution(
            cost,
            [(0.0, 1.0)] * len(space),
            popsize=10,
            maxiter=15 * len(space),
            tol=0,
            atol=0.1,
            polish=False,
            seed=np.random.default_rng(seed),
        )

    def scan(self, noise: float, chosen: Any = None) -> None:
        """Try each parameter at other orders of magnitude, while the cost does not rise.

        This finds the scale of the data. It also leaves the plateau on which a noise level is too
        small to matter, where every gradient is 0.
        """
        for index in range(len(self.space)) if chosen is None else chosen.nonzero()[0]:
            for direction in (1, -1):
                point, before = self.point.copy(), self.lowest
                if not self.space.bounded[index] and point[index] == 0:
                    continue
                for stride in range(_MOST_STRIDES):
                    if self.space.bounded[index]:
                        point[index] += direction * _STRIDE
                    else:
                        point[index] *= math.exp(direction * _STRIDE)
                    lowest, cost = self.lowest, self(point)
                    flat = abs(cost - lowest) <= noise
                    if cost > lowest + noise or (
                        flat and stride and self._fades(point, index, direction)
                    ):
                        break
                if self.lowest < before - noise:
                    break

    def widths(self, rise: float = 1.0) -> Floats:
        """For each coordinate, the step whose second difference is about `rise`."""
        centre, base = self.point, self.lowest
        for index, bounded in enumerate(self.space.bounded):
            width = self._widths[index]
            most = 1.0 if bounded else 1e6 * max(abs(centre[index]), width)
            for _ in range(12):
                step = width * np.eye(len(centre))[index]
                bend = abs(self(centre + step) + self(centre - step) - 2 * base) / rise
                change = min(max(1 / math.sqrt(bend), 0.03), 30.0) if bend else 30.0
                width, last = min(width * change, most), width
                if 0.2 < change < 5 or width == last:
                    break
            self._widths[index] = width
        return self._widths.copy()

    def simplex(self, widths: Floats, tolerance: float) -> None:
        """Nelder and Mead's search, which needs neither a gradient nor a cost that is finite."""
        from scipy.optimize import minimize

        centre, size = self.point, len(widths)
        corners = np.vstack([np.zeros(size), 2 * np.eye(size)])
        options = {"initial_simplex": corners, "xatol": tolerance, "fatol": math.inf}
        minimize(
            lambda move: self(centre + move * widths),
            corners[0],
            method="Nelder-Mead",
            options=options | {"maxfev": 100 * size},
        )

    def _quasi_newton(self, widths: Floats, tolerance: float) -> bool:
        """Whether it reached level ground."""
        if self.gradient is not None:
            return minimise(self.with_slope, self.point, widths, 1e-2 * tolerance**2)
        from scipy.optimize import minimize

        centre, base = self.point, self.lowest
        nudges = np.diag(_NUDGE * widths)

        def cost_and_slope(move: Floats) -> tuple[float, Floats]:
            point = centre + move * widths
            if (cost := self(point)) == math.inf:
                return _WALL, np.zeros(len(move))
            rises = [self(point + nudge) - cost for nudge in nudges]
            for index, rise in enumerate(rises):
                if rise == math.inf:
                    rises[index] = max(cost - self(point - nudges[index]), -_WALL)
            return cost - base, np.array(rises) / _NUDGE

        options = {"gtol": tolerance, "ftol": 1e-3 * tolerance**2, "maxiter": 30 + 10 * len(centre)}
        found = minimize(
            cost_and_slope, np.zeros(len(centre)), jac=True, method="L-BFGS-B", options=options
        )
        return bool(np.abs(found.jac).max() <= tolerance)

    def _fades(self, point: Floats, index: int, direction: int) -> bool:
        """Whether the scan is heading into a bound or toward 0, where it can only get flatter."""
        space = self.space
        if math.isfinite(space.low[index]) and math.isfinite(space.high[index]):
            return bool(point[index] * direction > 0)
        return direction < 0
