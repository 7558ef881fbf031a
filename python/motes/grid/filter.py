"""`PointMassFilter`: the verbs, on a grid."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .._arguments import Floats, real_array, thread_count, whole_number
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..errors import warn
from ..filtering.base import exclusive
from ..filtering.legacy import LegacyFilter
from ..filtering.result import Result, standard_deviations
from ..model import BatchModel, Model, compiled
from ..model.layout import K
from ..particle.cloud import Cloud, chosen_states, places
from ..particle.forecasting import ParticleForecast, side_seed
from ..particle.posterior import PosteriorFilter, States, quantile_recorder
from ..trace import wrap_angle
from .belief import ESCAPED, Belief
from .grid import TURN, product
from .laws import Laws
from .record import belief_record, recorded_belief
from .recursion import Recursion
from .smoothing import Stage, smoothed_masses

_DEFAULT_POINTS = {1: 512, 2: 48, 3: 24}
_FORECAST_DRAWS = 100_000
#: A model with a jump in a density is also run on grids with this many times the points.
_FINER = 1.17
#: The two runs may differ by this many standard deviations, and this much in a log-likelihood.
_AGREED = 0.01
#: An angle with this standard deviation has no mean to speak of; a uniform one has 1.81.
_ALL_ROUND = 1.5
_JUMP = "a jump in a density"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointMassResult(Result):
    """A `Result` with the health of the grid.

    Attributes:
        escaped: (T,), a rough estimate of the share of the posterior that the grid missed.
        coarse: (T,), whether the grid was too coarse for the model.
        quantiles: each row's, at the levels given as `quantiles=`; otherwise None.
    """

    escaped: Floats
    coarse: NDArray[np.bool_]
    quantiles: Floats | None = None

    def _summary(self) -> list[str]:
        doubtful = np.count_nonzero(self.coarse | (self.escaped > ESCAPED))
        return [*super()._summary(), *([f"{doubtful:,} doubtful rows"] if doubtful else [])]


class PointMassFilter(
    LegacyFilter[PointMassResult, PointMassResult],
    PosteriorFilter[PointMassResult, PointMassResult],
    tag="PointMassFilter",
):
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

    _result_type: ClassVar[type[Result]] = PointMassResult
    _marks = ("escaped", "coarse")
    _model: Model
    _belief: Belief
    #: The belief on the finer grids, if they run, and whether the last step's was much the same.
    _twin: Belief | None
    _agrees: bool

    def __init__(
        self,
        model: Model,
        n_points: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        if not isinstance(model, Model):
            advice = "; a BatchModel runs under ParticleFilter" * isinstance(model, BatchModel)
            raise TypeError(f"model must be a motes.Model, not {model!r}{advice}")
        super().__init__(model._layout)
        self._model, self._laws = model, Laws(compiled(model), thread_count(threads))
        self._threads = None if threads is None else thread_count(threads)
        self._shape = _grid_shape(n_points, model.n_states)
        self._bounds = None if bounds is None else _checked_bounds(bounds, model)
        self._recursion, self._finer = Recursion(self._laws, self._shape, self._bounds), None
        if self._laws.jumps:
            # A jump inside a cell costs an error that nothing on one grid shows. A twin does.
            finer = _grid_shape(
                [math.ceil(_FINER * count) for count in self._shape], model.n_states
            )
            self._finer = Recursion(self._laws, finer, self._bounds)
        self._doubts: dict[str, tuple[int, str]] = {}
        self._warned: set[str] = set()

    @property
    @exclusive
    def grid(self) -> tuple[Floats, ...]:
        """The points along each state. An angle's are not wrapped."""
        inside = self._inside()
        lines = zip(self._belief.grid.axes, inside, strict=True)
        return tuple(line[part].copy() for line, part in lines)

    @property
    @exclusive
    def masses(self) -> Floats:
        """The probability of each point, with one axis for each state. They sum to 1."""
        inside = self._inside()
        return self._belief.masses.reshape(self._belief.grid.shape)[inside].copy()

    @exclusive
    def density(self, points: ArrayLike, *, states: States = None) -> Floats:
        """The posterior's density at `points` (..., d), which need not be on the grid.

        `states` are the d states of a marginal density, by index or by name; by default all.
        """
        chosen = chosen_states(states, self._layout.names)
        self._ensure_state()
        if self._belief.grid.is_point:
            return Cloud(*self._points(), self._layout.angles).marginal(chosen).density(points)
        flat, shape = places(points, len(chosen))
        return self._density(flat.T, chosen).reshape(shape)[()]

    @exclusive
    def mode(self, *, states: States = None) -> Floats:
        """Where `density` is highest, (d,): the heaviest point, refined between its neighbours."""
        chosen = chosen_states(states, self._layout.names)
        self._ensure_state()
        grid = self._belief.grid
        masses = grid.marginal(self._belief.masses, chosen)
        cell = np.unravel_index(masses.argmax(), masses.shape)
        best = np.array([grid.axes[state][i] for state, i in zip(chosen, cell, strict=True)])
        reach, around = grid.spacing[chosen], product([np.linspace(-1, 1, 5)] * len(chosen))
        # The centre comes first, and so wins a tie.
        around = around[:, np.argsort(np.abs(around).sum(axis=0))]
        for halvings in range(0 if grid.is_point else 12):
            tried = best[:, None] + around * reach[:, None] / 2**halvings
            best = tried[:, self._density(tried, chosen).argmax()]
        return np.where(np.isin(chosen, grid.angles), wrap_angle(best), best)

    def _inside(self) -> tuple[slice, ...]:
        self._ensure_state()
        grid = self._belief.grid
        return grid.inside if self._belief.fenced else (slice(None),) * len(grid.shape)

    def _density(self, values: Floats, chosen: list[int]) -> Floats:
        """At `values` (d, M), summed over the grid along the other states."""
        grid, count = self._belief.grid, values.shape[1]
        others = [state for state in range(len(grid.shape)) if state not in chosen]
        rest = product([grid.axes[state] for state in others]) if others else np.empty((0, 1))
        require_memory(200 * count * rest.shape[1], f"the density at {count:,} points")
        points: Floats = np.empty((len(grid.shape), count, rest.shape[1]))
        points[chosen], points[others] = values[:, :, None], rest[:, None, :]
        points, turning = points.reshape(len(points), -1), list(grid.angles)
        points[turning] = wrap_angle(points[turning])
        densities = self._belief.density(points)
        if self._bounds is not None:
            low, high = self._bounds.T[:, :, None]
            offsets = points - low
            offsets[turning] %= TURN
            densities[((offsets < 0) | (offsets > high - low)).any(axis=0)] = 0.0
        totals = densities.reshape(count, rest.shape[1]).sum(axis=1)
        return np.asarray(totals * grid.spacing[others].prod())

    def _start(self, row: Floats) -> None:
        row = row.copy()
        belief, twin = self._recursion.start(row), None
        if self._finer:
            with suppress(StepFailure):
                twin = self._finer.start(row)
        self._belief, self._twin, self._agrees = belief, twin, True
        self._doubts, self._warned = {}, set()

    def _advance(self, row: Floats, predict: bool) -> float:
        row = row.copy()
        belief, log_likelihood = self._recursion.advance(self._belief, row, predict)
        twin, agrees = None, not self._finer
        if self._finer and self._twin:
            # If the finer grid fails where this one does not, no later row can be vouched for.
            with suppress(StepFailure):
                twin, theirs = self._finer.advance(self._twin, row, predict)
                agrees = abs(theirs - log_likelihood) <= _AGREED and self._alike(
                    belief.moments, twin.moments
                )
        self._belief, self._twin, self._agrees = belief, twin, agrees
        self._note_doubts(int(row[K]), belief.escaped, self._too_coarse_for())
        return log_likelihood

    def _alike(self, ours: tuple[Floats, Floats], theirs: tuple[Floats, Floats]) -> bool:
        """Whether two means, and the standard deviations of their covariances, agree."""
        shift, angles = theirs[0] - ours[0], list(self._layout.angles)
        shift[angles] = wrap_angle(shift[angles])
        std, other = standard_deviations(ours[1]), standard_deviations(theirs[1])
        alike = np.maximum(np.abs(shift), np.abs(other - std)) <= _AGREED * std
        alike[angles] |= np.minimum(std, other)[angles] > _ALL_ROUND
        return bool(alike.all())

    def _too_coarse_for(self) -> str | None:
        return self._belief.too_coarse_for or (None if self._agrees else _JUMP)

    def _note_doubts(self, row: int, escaped: float, too_coarse_for: str | None) -> None:
        if escaped > ESCAPED:
            advice = "Widen the bounds, or leave them out so that the grid moves"
            if self._bounds is None:
                advice = (
                    "An outlier, a shift that the model does not expect or a heavy tail can cause "
                    "this: look at the model's noise, or fix a wide grid with bounds="
                )
            doubt = f"about {100 * escaped:.2g}% of the posterior's mass left the grid. {advice}"
            self._doubts.setdefault("escaped", (row, doubt))
        if too_coarse_for:
            doubt = (
                f"the grid is too coarse for {too_coarse_for}, so the estimates may be wrong. "
                f"Raise n_points above {list(self._shape)}"
                f"{', narrow the bounds' * (self._bounds is not None)}, narrow a vague prior, "
                "or use ParticleFilter"
            )
            self._doubts.setdefault("coarse", (row, doubt))

    def _voice_doubts(self) -> None:
        """Only once the filter stands at its row, since a warning may be raised as an error."""
        for field, (row, doubt) in self._doubts.items():
            if field not in self._warned:
                self._warned.add(field)
                warn(f"row {row}: {doubt}. A result's `{field}` shows every such row")

    def _quantile_recorder(self, levels: Floats, count: int) -> Any:
        return quantile_recorder(self._driver.engine, levels, count)

    def _review(self, result: Any, first_row: int) -> None:
        self._voice_doubts()

    def _mean(self) -> Floats:
        return self._belief.moments[0].copy()

    def _cov(self) -> Floats:
        return self._belief.moments[1].copy()

    def _points(self) -> tuple[Floats, Floats]:
        return self._belief.grid.points().T, self._belief.masses

    def _quantiles(self, levels: Floats) -> Floats:
        return self._belief.grid.quantiles(self._belief.masses, levels)

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        return super()._columns() | {"escaped": ((), float), "coarse": ((), bool)}

    def _health(self) -> dict[str, Any]:
        return {"escaped": self._belief.escaped, "coarse": bool(self._too_coarse_for())}

    def _forecast(self, rows: Floats, origin: int | None) -> ParticleForecast:
        # Simulated, since a far forecast is too wide for any grid to resolve one step's noise.
        return self._simulate(rows, origin, _FORECAST_DRAWS, side_seed(int(rows[0, K])))

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        shapes = [each.shape for each in (self._recursion, self._finer) if each]
        size = 16 * len(rows) * sum(math.prod(count + 2 for count in shape) for shape in shapes)
        require_memory(size, f"smoothing {len(rows):,} rows with n_points={list(self._shape)}")
        stages: list[Stage] = []
        twins: list[Stage] = []

        def keep(_: int) -> None:
            stages.append(Stage.of(self._belief))
            if self._twin:
                twins.append(Stage.of(self._twin))

        result: Any = self._run(rows, origin, False, keep)
        checks = {}
        if len(twins) == len(stages):
            checks = {
                i: grid.moments(masses) for i, grid, masses in smoothed_masses(self._laws, twins)
            }
        for index, grid, masses in smoothed_masses(self._laws, stages):
            result.mean[index], result.cov[index] = moments = grid.moments(masses)
            if self._levels is not None:
                result.quantiles[index] = grid.quantiles(masses, self._levels)
            escaped = grid.beyond(masses[grid.rim()].sum())
            coarse = None if grid.resolves(masses) else "the smoothed posterior"
            if self._finer and not (checks and self._alike(moments, checks[index])):
                coarse = coarse or _JUMP
            result.escaped[index] = max(result.escaped[index], escaped)
            result.coarse[index] |= bool(coarse)
            self._note_doubts(int(rows[index, K]), escaped, coarse)
        self._voice_doubts()
        return cast(Result, result)

    def _settings(self) -> Record:
        return {
            "model": self._model,
            "n_points": list(self._shape),
            "bounds": self._bounds,
            "threads": self._threads,
        }

    def _state(self) -> Record:
        return belief_record(self._belief) | {"twin": self._twin and belief_record(self._twin)}

    def _restore(self, state: Record) -> None:
        self._belief, self._twin, self._agrees = recorded_belief(state, self._recursion), None, True
        if self._finer and state["twin"] is not None:
            self._twin = recorded_belief(state["twin"], self._finer)


def _grid_shape(n_points: Any, n: int) -> tuple[int, ...]:
    counts: Any = _DEFAULT_POINTS[n] if n_points is None else n_points
    listed = list(counts) if np.ndim(counts) else [counts] * n
    if len(listed) != n:
        raise ValueError(f"n_points is {n_points!r}; one number is needed, or {n}: one a state")
    shape = tuple(whole_number("n_points", count, 12, 2**31) for count in listed)
    require_memory(math.prod(shape) * (200 + (64 << n)), f"n_points={list(shape)}")
    return shape


def _checked_bounds(bounds: ArrayLike, model: Model) -> Floats:
    box, n = np.atleast_2d(real_array("bounds", bounds)).copy(), model.n_states
    if box.shape != (n, 2):
        raise ValueError(f"bounds has shape {np.shape(bounds)}; ({n}, 2) is needed: (low, high)")
    if not np.isfinite(box).all() or not (box[:, 0] < box[:, 1]).all():
        raise ValueError(f"bounds must be finite, each low below its high, not {box.tolist()}")
    if (np.diff(box[list(model.angles)]) > TURN * (1 + 1e-9)).any():
        raise ValueError(f"bounds must span at most 2 pi for an angle, not {box.tolist()}")
    return box
