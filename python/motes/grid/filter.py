"""`PointMassFilter`: the verbs, on a grid."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array, thread_count
from .._memory import require_memory
from ..filtering.base import exclusive
from ..filtering.driver import Driver
from ..model import Model, compiled
from ..particle.cloud import Cloud, chosen_states, places
from ..particle.posterior import PosteriorFilter, States
from ..trace import wrap_angle
from .engine import GridEngine, PointMassResult, checked_shape, laws_of, product

__all__ = ["PointMassFilter", "PointMassResult"]

_DEFAULT_POINTS = {1: 512, 2: 48, 3: 24}


class PointMassFilter(PosteriorFilter[PointMassResult, PointMassResult], tag="PointMassFilter"):
    """Bayes' rule on a grid, for up to three states: no sampling noise, and any shape of posterior.

    A row costs the square of the number of points. A `MotesWarning` is given, once a run, when
    mass leaves the grid, or the grid is too coarse for the model.

    Args:
        model: its prior, transition and observation must have densities. The prior may also be
            one known state.
        n_points: along each state, as one number or one for each; by default 512, 48 or 24 for
            one, two or three states.
        bounds: (low, high) for each state, which fixes the grid. By default the grid is placed on
            each row's posterior.
        threads: at most this many; by default one for each core.

    >>> result = PointMassFilter(motes.models.gordon()).run(y)
    """

    _driver: Driver[GridEngine]

    def __init__(
        self,
        model: Model,
        n_points: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        # A model that no grid can serve is refused before its grid is looked at.
        compiled(model).layout.refuse_previous(type(self).__name__)
        laws_of(compiled(model))
        shape = _grid_shape(n_points, model.n_states)
        box = None if bounds is None else _checked_bounds(bounds, model)
        threads = None if threads is None else thread_count(threads)
        settings = {"model": model, "n_points": shape, "bounds": box, "threads": threads}
        super().__init__(partial(GridEngine, compiled(model), shape, box, threads), settings)

    @property
    @exclusive
    def grid(self) -> tuple[Floats, ...]:
        """The points along each state. An angle's are not wrapped."""
        lines, _, inside, _ = self._driver.current().table()
        return tuple(line[part] for line, part in zip(lines, inside, strict=True))

    @property
    @exclusive
    def masses(self) -> Floats:
        """The probability of each point, with one axis for each state. They sum to 1."""
        _, _, inside, masses = self._driver.current().table()
        return masses[inside].copy()

    @exclusive
    def density(self, points: ArrayLike, *, states: States = None) -> Floats:
        """The posterior's density at `points` (..., d), which need not be on the grid.

        `states` are the d states of a marginal density, by index or by name; by default all.
        """
        chosen = chosen_states(states, self._driver.layout.names)
        engine = self._driver.current()
        if engine.table()[3].size == 1:
            return Cloud(*engine.points(), engine.layout.geometry).marginal(chosen).density(points)
        flat, shape = places(points, len(chosen))
        return _density(engine, flat.T, chosen).reshape(shape)[()]

    @exclusive
    def mode(self, *, states: States = None) -> Floats:
        """Where `density` is highest, (d,): the heaviest point, refined between its neighbours."""
        chosen = chosen_states(states, self._driver.layout.names)
        engine = self._driver.current()
        lines, spacings, _, masses = engine.table()
        marginal = np.einsum(masses, range(masses.ndim), chosen)  # type: ignore[arg-type]
        cell = np.unravel_index(marginal.argmax(), marginal.shape)
        best = np.array([lines[state][i] for state, i in zip(chosen, cell, strict=True)])
        reach, around = spacings[chosen], product([np.linspace(-1, 1, 5)] * len(chosen))
        # The centre comes first, and so wins a tie.
        around = around[:, np.argsort(np.abs(around).sum(axis=0))]
        for halvings in range(0 if masses.size == 1 else 12):
            tried = best[:, None] + around * reach[:, None] / 2**halvings
            best = tried[:, _density(engine, tried, chosen).argmax()]
        return np.where(np.isin(chosen, engine.layout.angles), wrap_angle(best), best)


def _density(engine: GridEngine, values: Floats, chosen: list[int]) -> Floats:
    """At `values` (d, M), summed over the grid along the other states."""
    (lines, spacings, *_), count = engine.table(), values.shape[1]
    others = [state for state in range(len(lines)) if state not in chosen]
    rest = product([lines[state] for state in others]) if others else np.empty((0, 1))
    require_memory(200 * count * rest.shape[1], f"the density at {count:,} points")
    points: Floats = np.empty((len(lines), count, rest.shape[1]))
    points[chosen], points[others] = values[:, :, None], rest[:, None, :]
    points, turning = points.reshape(len(points), -1), list(engine.layout.angles)
    points[turning] = wrap_angle(points[turning])
    densities = engine.native.density(points)
    if engine.bounds is not None:
        low, high = engine.bounds.T[:, :, None]
        offsets = points - low
        offsets[turning] %= math.tau
        densities[((offsets < 0) | (offsets > high - low)).any(axis=0)] = 0.0
    totals = densities.reshape(count, rest.shape[1]).sum(axis=1)
    return np.asarray(totals * spacings[others].prod())


def _grid_shape(n_points: Any, n: int) -> list[int]:
    counts: Any = _DEFAULT_POINTS[n] if n_points is None else n_points
    listed = list(counts) if np.ndim(counts) else [counts] * n
    if len(listed) != n:
        raise ValueError(f"n_points is {n_points!r}; one number is needed, or {n}: one a state")
    return checked_shape(listed)


def _checked_bounds(bounds: ArrayLike, model: Model) -> Floats:
    box, n = np.atleast_2d(real_array("bounds", bounds)).copy(), model.n_states
    if box.shape != (n, 2):
        raise ValueError(f"bounds has shape {np.shape(bounds)}; ({n}, 2) is needed: (low, high)")
    if not np.isfinite(box).all() or not (box[:, 0] < box[:, 1]).all():
        raise ValueError(f"bounds must be finite, each low below its high, not {box.tolist()}")
    if (np.diff(box[list(model.angles)]) > math.tau * (1 + 1e-9)).any():
        raise ValueError(f"bounds must span at most 2 pi for an angle, not {box.tolist()}")
    return box
