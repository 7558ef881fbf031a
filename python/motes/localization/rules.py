"""A localizer's settings, and what follows from them alone: its particles and its searches."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats
from . import evidence
from .clouds import Clouds, Counts
from .robot_model import OdometryNoise
from .sensing import Senses, View, distinct

#: A search refines this many poses, and keeps this many hypotheses.
_CANDIDATES, _MOST_HYPOTHESES = 1000, 300
#: How far off a pose is sought that has slipped, in metres and radians.
_SLIP = np.array([0.7, 0.7, 0.5])
#: The best hypothesis has this many particles for each bin of this size that its cloud covers.
_PER_BIN, _BIN = 100, np.array([0.25, 0.25, math.radians(10)])
_FEWEST_IN_A_RIVAL = 48
#: A hypothesis is dropped when its log-weight is this far below the best.
HOPELESS = 16.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """`Localizer` has checked them. `fewest` and `most` count particles."""

    senses: Senses
    noise: OdometryNoise
    fewest: int
    most: int
    kidnap_probability: float
    seed: int

    @property
    def room(self) -> int:
        """For hypotheses. Even the smallest budget must let a rival stand beside the best."""
        return max(2, min(_MOST_HYPOTHESES, self.most // _FEWEST_IN_A_RIVAL))

    def counts(self, variances: Floats, rivals: int = 0) -> Counts:
        """The particles for a cloud of this spread, and for its rivals, which share as many."""
        bins = np.prod(1 + 4 * np.sqrt(variances) / _BIN)
        first = int(min(max(_PER_BIN * bins, self.fewest), self.most))
        each = max(first // max(rivals, 1), first // 40, _FEWEST_IN_A_RIVAL)
        counts = np.array([first, *[each] * rivals])
        return np.asarray(np.maximum(counts * self.most // max(counts.sum(), self.most), 1))

    def seeded(self, poses: Floats, rng: np.random.Generator) -> Clouds:
        """A cloud round each of the places that a search has found."""
        stds = self.senses.range_std * np.array([1, 1, 0.3])
        return Clouds.around(poses, np.diag(stds), self.counts(stds**2, len(poses) - 1), rng)

    def places_anywhere(
        self, view: View, typical: float, rng: np.random.Generator, near: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """As `places_among`, from the whole map and, more closely, from round the pose `near`."""
        found = [self.senses.search(view, _CANDIDATES, rng)]
        if near is not None:
            around = Clouds.around(near[None], np.diag(_SLIP), np.array([4 * _CANDIDATES]), rng)
            found = [near[None], self.senses.best_of(around.poses, view, _CANDIDATES // 20), *found]
        return self._refined(np.concatenate(found), view, typical)

    def places_among(self, poses: Floats, view: View, typical: float) -> tuple[Floats, Floats]:
        """The distinct places that fit the view, the best first, and their log-weights."""
        count = min(_CANDIDATES, len(poses) // 20 + 1)
        return self._refined(self.senses.best_of(poses, view, count), view, typical)

    def _refined(self, found: Floats, view: View, typical: float) -> tuple[Floats, Floats]:
        if not len(found):
            return found, np.empty(0)
        fit = self.senses.fit(found, view)
        scores = evidence.at_a_glance(fit, view, typical)
        scores += evidence.of_sightings(self.senses.sighting_scores(fit.poses, view))
        order = np.argsort(-scores, kind="stable")
        order = order[scores[order] > scores.max() - HOPELESS]
        order = order[distinct(fit.poses[order])]
        return fit.poses[order], scores[order]
