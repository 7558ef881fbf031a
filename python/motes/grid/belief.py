"""The posterior at one row: a density that can be evaluated anywhere, and its values on a grid.

The prediction is a sum of transition densities, one from each point of the grid before. Keeping
that sum, and not just its values, is what lets the next grid be placed after the observation is
known, and be moved again without any interpolation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from .._core import StepFailure
from ..model.layout import K
from ..particle.cloud import Cloud
from ..particle.forecasting import equal_draws, side_seed
from ..trace import wrap_angle
from .grid import Grid
from .laws import Laws, Sources
from .scouts import Draws, Scout

#: Points lighter than this share of the heaviest are not predicted from.
_DROPPED = 1e-40
#: The model may be undefined on points that hold this much of the mass in all.
_UNDEFINED = 1e-9
#: The first grid of a row reaches wherever points with this much mass are seen to lead.
_FAINT = 1e-10
_PILOTS, _SCOUTS = 2000, 16_000
#: A component of a mixture that is rarer than this widens the first grid only if it would hold
#: `_CALLED_FOR` of the posterior.
_RARE, _CALLED_FOR = 1e-4, 1e-7
#: The share of the posterior whose escape is worth a warning.
ESCAPED = 1e-3
#: Grids of twice the spacing differ by this much when the full grid's ripple is about 0.5%.
_IMBALANCE = 0.3
#: The standard errors by which a sum of draws must exceed the grid's.
_SURE = 6.0


def log_sum(logs: Floats) -> float:
    peak = logs.max(initial=-np.inf)
    return float(peak if peak == -np.inf else peak + np.log(np.exp(logs - peak).sum()))


def normalised(logs: Floats) -> Floats:
    masses = np.exp(logs - logs.max())
    return np.asarray(masses / masses.sum())


class Before(NamedTuple):
    """The posterior that a step starts from.

    `doubts` is the share of each point's mass that has passed through the rim of a grid. The tail
    beyond that rim was cut off, and a posterior that later moves onto such points feels the loss.
    `strays` stand for the mass that this grid and the earlier ones left out, beside a total of 1.
    """

    grid: Grid
    masses: Floats
    doubts: Floats
    strays: Draws


@dataclass(frozen=True, eq=False)
class Prediction:
    """The state's law at `row` before any observation of it: the prior, if there is no `before`."""

    laws: Laws
    row: Floats
    before: Before | None = None

    @cached_property
    def _pilots(self) -> tuple[Floats, Floats]:
        """A small sample of the state before the step and after it, the same every time."""
        model, parents = self.laws.model, np.empty((0, _PILOTS))
        law, program = model.initial, model.draw_initial
        if self.before:
            grid, masses, *_ = self.before
            parents = grid.points().take(equal_draws(masses, _PILOTS, 0), axis=1)
            law, program = model.transition, model.draw_transition
        children = program.evaluate(parents, self.row, 0)
        if not np.isfinite(children).all():
            cause = model.diagnose(law, parents.T, self.row, "sample")
            raise StepFailure("state", cause or f"the {law.role} gives NaN or infinity")
        return parents, children

    @property
    def stands_still(self) -> bool:
        """Whether the step changes nothing, as one of dt = 0 usually does."""
        return np.array_equal(*self._pilots)

    def first_grid(self, shape: tuple[int, ...], updates: tuple[Floats, ...]) -> Grid:
        pilots, angles = self._pilots[1], self.laws.model.layout.angles
        if not self.before and self.laws.prior is None:
            return Grid(pilots[:, 0].copy(), pilots[:, 0].copy(), (1,) * len(shape), angles)
        low, high = Cloud(pilots.T, None, angles, threads=1).quantiles(np.array([0.005, 0.995]))
        # Nine standard deviations each way, for a Gaussian.
        middle, reach = (low + high) / 2, 1.75 * (high - low)
        offsets = self._worth_covering(updates) - middle[:, None]
        offsets[list(angles)] = wrap_angle(offsets[list(angles)])
        below, above = (
            np.maximum(reach, -offsets.min(axis=1, initial=0)),
            np.maximum(reach, offsets.max(axis=1, initial=0)),
        )
        # A peak that is narrower than a cell must not stand on the rim, or the grid would chase it.
        spare = np.where(below + above > 4 * reach, 2 * (below + above) / shape, 0.0)
        return Grid(low, high, shape, angles).over(middle - below - spare, middle + above + spare)

    @property
    def scout(self) -> Scout:
        return self.laws.move_scout if self.before else self.laws.prior_scout

    @cached_property
    def _scouting(self) -> tuple[Draws, Floats]:
        """Draws from light points as often as from heavy ones, and their parents' log-weights."""
        parents, masses = np.empty((0, 1)), np.ones(1)
        if self.before:
            felt = self.before.masses > _FAINT
            parents = self.before.grid.points().compress(felt, axis=1)
            masses = self.before.masses[felt]
        copies = math.ceil(_SCOUTS / len(masses))
        children = self.scout.children(np.tile(parents, copies), self.row, 1)
        return children, np.tile(np.log(masses / copies), copies)

    @property
    def scouts(self) -> Draws:
        """A weighted sample of this law, in which its faint hypotheses are well represented."""
        children, inherited = self._scouting
        return children.times(inherited)

    def _worth_covering(self, updates: tuple[Floats, ...]) -> Floats:
        children = self._scouting[0]
        covered = children.logs > math.log(_RARE)
        if covered.all():
            return children.points
        logs = self.scouts.logs + self.laws.log_likelihoods(children.points, updates)
        covered |= logs > log_sum(logs) + math.log(_CALLED_FOR / len(logs))
        return children.where(covered).points

    @cached_property
    def seed(self) -> int:
        """Another at each step, or a stray would be pushed the same way every time."""
        return side_seed(int(self.row[K]), self._pilots[1][:, 0].tobytes().hex())

    @cached_property
    def strays(self) -> Draws:
        """Those of `before`, after the step."""
        if not self.before or not len(self.before.strays.logs):
            return Draws.none(self.laws.model.layout.n_states)
        points, logs = self.before.strays
        return self.scout.children(points, self.row, self.seed).times(logs)

    @cached_property
    def _sources(self) -> Sources:
        """Grouped by parity, and marked with their doubts."""
        assert self.before
        (grid, masses, doubts, _), model = self.before, self.laws.model
        points, shared = grid.points(), np.concatenate([self._pilots[1][:, 0], self.row])
        defined = self.laws.backward.evaluate(points, shared)[0] < np.inf
        if masses[~defined].sum() > _UNDEFINED:
            cause = model.diagnose(model.transition, points.T[~defined], self.row, "sample")
            singular = (
                "the transition moves the state, but its noise is zero or singular here, so it "
                "has no density for a grid to sum; use ParticleFilter or a Kalman filter"
            )
            raise StepFailure("state", cause or singular)
        kept = defined & (masses > _DROPPED * masses.max())
        outermost = grid.rim() | (masses < 1e8 * _DROPPED * masses.max())
        groups, marks = grid.parities()[kept], np.where(outermost, 1.0, doubts)[kept]
        return points.compress(kept, axis=1), np.log(masses[kept]), groups, marks

    def log_density(self, points: Floats) -> tuple[Floats, Floats | None]:
        """At `points` (n, count); and, after a step, the shares of `Laws.mix`."""
        laws = self.laws
        if self.before:
            forward = laws.forward(*self._pilots, self.row)
            logs, shares = laws.mix(forward, self.row, self._sources, 1 << len(points), points)
        elif laws.prior is None:
            return np.where((points == self._pilots[1][:, :1]).all(axis=0), 0.0, -np.inf), None
        else:
            logs, shares = laws.prior.evaluate(points, self.row)[0], None
        if not (logs < np.inf).all():
            role = "transition" if self.before else "initial"
            raise StepFailure(
                "state",
                f"the density of the {role} is NaN or infinite at {points.T[~(logs < np.inf)][0]}; "
                "it needs noise in every state, and must be -inf where a state is impossible",
            )
        return logs, shares


@dataclass(frozen=True, eq=False)
class Belief:
    """A prediction times the likelihoods of `updates`, on a grid. Arrays have one entry a point.

    Attributes:
        fenced: whether the grid's rim lies outside the user's bounds, only to show what escapes.
    """

    prediction: Prediction
    updates: tuple[Floats, ...]
    grid: Grid
    fenced: bool
    log_predicted: Floats
    shares: Floats | None
    log_joint: Floats

    @classmethod
    def on(
        cls, grid: Grid, prediction: Prediction, updates: tuple[Floats, ...], fenced: bool = False
    ) -> Belief:
        logs, shares = prediction.log_density(grid.points())
        belief = cls(prediction, (), grid, fenced, logs, shares, logs)
        for row in updates:
            belief = belief.given(row)
        return belief

    def given(self, row: Floats) -> Belief:
        laws, points = self.prediction.laws, self.grid.points()
        scores = laws.likelihood.evaluate(points, row)[0]
        if (undefined := ~(scores < np.inf)).any():
            # An earlier update may have left nothing on this grid but the prediction to go by.
            logs = self.log_joint if self.log_joint.max() > -np.inf else self.log_predicted
            if log_sum(logs[undefined]) > log_sum(logs) + math.log(_UNDEFINED):
                model = laws.model
                cause = model.diagnose(model.observation, points.T[undefined], row, "density")
                raise StepFailure("weight", cause or "the log-likelihood is NaN or infinite")
            scores[undefined] = -np.inf
        return replace(self, updates=(*self.updates, row), log_joint=self.log_joint + scores)

    @cached_property
    def log_masses(self) -> Floats:
        """Not normalised."""
        return np.where(self.grid.rim(), -np.inf, self.log_joint) if self.fenced else self.log_joint

    @property
    def is_empty(self) -> bool:
        return bool(self.log_masses.max() == -np.inf)

    @cached_property
    def masses(self) -> Floats:
        return normalised(self.log_masses)

    @cached_property
    def log_total(self) -> float:
        return log_sum(self.log_masses) + self.grid.log_volume

    @property
    def log_evidence(self) -> float:
        """The log-likelihood of all the updates."""
        return self.log_total if self.updates else 0.0

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        return self.grid.moments(self.masses)

    def log_likelihoods(self, points: Floats) -> Floats:
        return self.prediction.laws.log_likelihoods(points, self.updates)

    def density(self, points: Floats) -> Floats:
        logs = self.prediction.log_density(points)[0] + self.log_likelihoods(points)
        return np.asarray(np.exp(logs - self.log_total))

    @cached_property
    def _inherited(self) -> float:
        """The share of the mass that has come through the rim of an earlier grid."""
        return 0.0 if self.shares is None else float((self.shares[-1] * self.masses).sum())

    @cached_property
    def _scouted(self) -> tuple[Floats, Draws]:
        """The posterior by draws, over the grid's total: log-weights on it, and the strays."""
        if self.grid.is_point:
            return np.empty(0), Draws.none(len(self.grid.shape))
        scouts, strays = self.prediction.scouts, self.prediction.strays
        draws = scouts.join(strays)
        draws = draws.times(self.log_likelihoods(draws.points) - self.log_total)
        covered = self.grid.holds(draws.points, rim=not self.fenced)
        covered[len(scouts.logs) :] = False
        return draws.logs[covered], draws.where(~covered)

    @cached_property
    def _strayed(self) -> float:
        """The share of the whole posterior that the strays hold."""
        return -math.expm1(-np.logaddexp(0.0, log_sum(self._scouted[1].logs)))

    def as_before(self) -> Before:
        doubts = np.zeros(len(self.masses))
        if self.shares is not None:
            # A doubt that all points share has been reported, and does not change the shape.
            doubts = self.shares[-1] - self._inherited
        strays = self._scouted[1]
        if self._strayed > ESCAPED:
            # These have been reported, and the grid now goes where they go.
            strays = strays.where(~self.grid.holds(strays.points, rim=not self.fenced))
        doubts = np.where(doubts > 1e-12, doubts, 0.0)
        return Before(self.grid, self.masses, doubts, strays.thinned(self.prediction.seed))

    @cached_property
    def escaped(self) -> float:
        """Roughly, the share of the posterior that lies off this grid or came from off another."""
        grid = self.grid
        lost = grid.beyond(normalised(self.log_joint)[grid.rim()].sum() + self._inherited)
        if self.fenced:
            # This sees a peak that has jumped clean over the rim. A little is quadrature's error.
            missing = -math.expm1(min(log_sum(self.log_predicted) + grid.log_volume, 0))
            lost = max(lost, missing if missing > 0.02 else 0.0)
        return max(lost, self._strayed)

    @cached_property
    def too_coarse_for(self) -> str | None:
        if self.shares is not None and self.prediction.before:
            # The sum over the grid before is sound if the grids of twice its spacing agree.
            signs = np.ones((1, 1))
            for _ in self.grid.shape:
                signs = np.block([[signs, signs], [signs, -signs]])
            # Where the mass comes from a rim they cannot, and the fault is another.
            trusted = self.shares[:-1] * (self.masses * (1 - self.shares[-1]))
            gaps = np.abs(np.einsum("cg,gp->cp", signs[1:], trusted)).sum(axis=1)
            if gaps.max() > _IMBALANCE and not self.prediction.before.grid.is_point:
                return "the process noise"
        if not self.grid.resolves(self.masses):
            return "the likelihood" if self.updates else "the prior or the prediction"
        # A peak that falls between the points leaves no mark on them, but the draws find its mass.
        shares = np.exp(np.clip(self._scouted[0], -300, 300))
        if shares.sum() - _SURE * math.sqrt((shares * shares).sum()) > 1:
            return "a narrow peak"
        return None
