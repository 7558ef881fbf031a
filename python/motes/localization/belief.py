"""Where the robot may be: rival hypotheses, each with a cloud of particles and a weight.

Within a hypothesis this is Monte Carlo localization; between them, `evidence` decides. Scans from
one place repeat the map's errors, so at both levels the newest scan counts in full, and then stays
on record only as far as the robot has moved.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, real_array, real_number, whole_number
from .._records import Record
from ..particle import Cluster
from . import evidence
from .clouds import Clouds, square_root
from .poses import compose
from .robot_model import LEAST_NOISE
from .rules import HOPELESS, Rules
from .sensing import Fit, View, distinct, owners_of

#: Motion is counted in metres, and a radian of turn as this many.
_TURN = 0.5
#: A scan is wholly news to a cloud after this much motion, and to the rivalry after this much. The
#: quality of the map is judged over the third.
_STEP, _VIEW, _STRETCH = 0.5, 2.0, 10.0
#: A robot stands until it has made this much net motion; less may be the odometry's jitter.
_STANDING = 0.1
#: A new cloud needs this many scans to settle. Later ones from the same place count ever less.
_SETTLING = 10
#: Rivals cost time, so until one wins, scans are weighed half a step apart, or one in this many.
_STRIDE = 5
#: The map's walls are taken to be blurred while that fits better by this log-likelihood.
_BLURRED = 1.0
#: A cloud with this much noise since its last view, in metres or radians, may hold several places.
_WIDE = 0.6
#: The robot is found after this many views in a row that one hypothesis fits tolerably, with this
#: share of the weight and at most this spread in metres.
_CALM_VIEWS, _CALM_MASS, _CALM_SPREAD = 3, 0.99, 0.5
#: While no hypothesis fits, the map is searched again after this many scans.
_RETRY = 10
#: A robot that is found keeps this many rivals.
_CHALLENGERS = 24

_zeros = partial(partial, np.zeros)


@dataclass(eq=False, kw_only=True)
class Belief:
    """The first hypothesis is the one reported. A copy is a snapshot, as no array is rewritten."""

    clouds: Clouds
    #: Each hypothesis's log-weight from the views on record, and with the newest one.
    record: Floats = field(default_factory=_zeros(1))
    standing: Floats = field(default_factory=_zeros(1))
    #: The log-weight of a place that the first search passed over, which may yet be the right one.
    overlooked: float = -HOPELESS
    #: Whether the first hypothesis was given, or has won on the record.
    trusted: bool
    #: For how much more motion a sudden change in the scans casts doubt on it all the same.
    shaken: float = 0.0
    #: Whether nothing is known yet, and the one cloud is spread over the map.
    blank: bool = False
    calm: int = 0
    #: The move that the particles have yet to make, and its variances.
    pending: Floats = field(default_factory=_zeros(3))
    pending_noise: Floats = field(default_factory=_zeros(3))
    #: The variances that the clouds have gained since their last view.
    drift: Floats = field(default_factory=_zeros(3))
    #: The net move since a view last went on record.
    stride: Floats = field(default_factory=_zeros(3))
    #: The views since the clouds were placed, and the scans passed over in a row.
    age: int = 0
    skipped: int = 0
    #: The best misfit over the last step, and over the last view.
    usual: Floats = field(default_factory=_zeros(2))
    #: The first hypothesis's misfit over the last stretch, and its gain from blurring the walls.
    typical: float = 0.0
    blur_gain: float = 0.0
    #: The share of its beams that met a wall early when the robot stopped; 1 while it moves.
    pierced: float = 1.0
    #: The motion and the views since the last search.
    unsearched: Floats = field(default_factory=_zeros(2))
    #: How many random streams have been used.
    draws: int = 0

    @classmethod
    def start(cls, rules: Rules, pose: Floats | None, root: Floats, draws: int = 0) -> Belief:
        """At `pose`, with the covariance `root @ root.T`; or anywhere."""
        rng = np.random.default_rng([rules.seed, draws])
        if pose is None:
            clouds = Clouds.even(rules.senses.anywhere(rules.fewest, rng), np.array([rules.fewest]))
            return cls(clouds=clouds, trusted=False, blank=True, draws=draws + 1)
        drift = (root**2).sum(axis=1)
        clouds = Clouds.around(pose[None], root, rules.counts(drift), rng)
        narrow = bool(drift.max() <= _WIDE**2)
        calm = _CALM_VIEWS * narrow
        return cls(clouds=clouds, trusted=narrow, calm=calm, drift=drift, draws=draws + 1)

    @classmethod
    def taken_over(cls, rules: Rules, best: Cluster, calm: int) -> Belief:
        """From a filter of one cloud, whose other hypotheses a search must find again."""
        return cls.start(rules, best.mean if calm >= _CALM_VIEWS else None, square_root(best.cov))

    @property
    def lost(self) -> bool:
        return self.calm < _CALM_VIEWS

    @property
    def masses(self) -> Floats:
        return _shares(self.standing)

    def estimate(self, index: int = 0) -> tuple[Floats, Floats]:
        """The mean and the covariance of a hypothesis, the pending move included."""
        mean, cov = self.clouds.means[index], self.clouds.covs[index]
        if not (self.pending.any() or self.pending_noise.any()):
            return mean.copy(), cov.copy()
        moved, slope = compose(mean, self.pending), np.eye(3)
        slope[:2, 2] = mean[1] - moved[1], moved[0] - mean[0]
        moved[2] = math.remainder(moved[2], math.tau)
        return moved, slope @ cov @ slope.T + np.diag(self.pending_noise)

    def particles(self) -> Floats:
        """The pending move included, without its noise."""
        if not self.pending.any():
            return self.clouds.poses
        return self.clouds.moved(self.pending, np.zeros(3), 0, 0).poses

    def take(self, rules: Rules, move: Floats, view: View) -> None:
        """Make the odometry's move, and weigh what is seen from there."""
        noise = rules.noise._variances(move)
        self.pending, self.stride = compose(self.pending, move), compose(self.stride, move)
        self.pending_noise, self.drift = self.pending_noise + noise, self.drift + noise
        motion, seen = _motion(self.stride), len(view.beams) or len(view.sightings)
        if seen and not len(view.sightings) and self.masses[0] < _CALM_MASS:
            hurried = motion >= _STEP / 2 or self.age < _SETTLING
            self.skipped = 0 if hurried else (self.skipped + 1) % _STRIDE
            seen = not self.skipped
        if seen:
            self._observe(rules, view, motion if motion >= _STANDING else 0.0)
            return
        if _motion(self.pending) > _STEP:
            self._advance(rules, 0.0)
        if move.any() and _spread(self.estimate()[1]) > _CALM_SPREAD:
            self.calm = 0

    def _observe(self, rules: Rules, view: View, motion: float) -> None:
        self.age, self.unsearched = self.age + 1, self.unsearched + np.array([motion, 1])
        share = min(1, _motion(self.pending) / _STEP + (_SETTLING / self.age) ** 2)
        if self.clouds.kept.any() or self.pending.any():
            variances = np.diag(self.clouds.covs[0]) + self.pending_noise
            counts = rules.counts(variances, len(self.record) - 1)
            self.clouds = self.clouds.resampled(counts, rules.seed, self._draw())
            self._advance(rules, 1.0 if len(view.sightings) else share)
        searched = self.blank or self.drift.max() > _WIDE**2
        if searched and not self._divide(rules, view):
            return
        # What is learnt of the map is a plain mean at first, and then a running one.
        learning = min(1, max(motion / _STRETCH, (self.age <= _SETTLING) / self.age))
        if learning and len(view.beams):
            gain = rules.senses.blur_gain(self.clouds.poses[: self.clouds.sizes[0]], view)
            self.blur_gain += learning * (max(gain, 0) - self.blur_gain)

        clouds, fit, sighted = self._weighed(rules, view, share)
        if standing := self.trusted and not motion and not searched and len(view.beams):
            pierced = rules.senses.piercing(clouds.means[0], view)
            self.pierced = pierced if self.pierced == 1 else self.pierced
        elif motion or not self.trusted:
            self.pierced = 1.0
        fit = evidence.with_vanished(fit, vanished := pierced - self.pierced if standing else 0.0)
        sudden, worse = evidence.is_surprise(fit, self.usual)
        self.shaken = _VIEW if sudden else max(self.shaken - motion, 0)
        if not searched and rules.kidnap_probability and (sudden or worse or self._is_due(fit)):
            searched = True
            if self._add_rivals(rules, view, fit):
                clouds, fit, sighted = self._weighed(rules, view, share)
                fit = evidence.with_vanished(fit, vanished)
        first = self._decide(rules, view, motion, clouds, fit, sighted)

        if len(view.beams):
            # It also falls while the robot stands, as when a crowd has gone.
            best = fit.misfit.min()
            rates = np.maximum(motion / np.array([_STEP, _VIEW]), 0.1 * (best < self.usual))
            self.usual = self.usual + np.minimum(rates + searched, 1) * (best - self.usual)
            self.typical += learning * (float(fit.misfit[first]) - self.typical)
        self.drift, self.stride = np.zeros(3), self.stride * (not motion)
        self.unsearched = self.unsearched * (not searched)
        # A cloud must settle again if a standing robot's scan shows a move that its odometry did
        # not, or if it has only just won.
        gap = math.dist(fit.poses[first, :2], clouds.means[first, :2])
        if (first and self.calm) or (share < 0.05 and gap > rules.senses.range_std):
            self.age = min(self.age, _SETTLING)

    def _weighed(self, rules: Rules, view: View, share: float) -> tuple[Clouds, Fit, Floats]:
        """The clouds after this view, their fit, and each one's log-weight from the sightings."""
        clouds, senses = self.clouds, rules.senses
        scores = senses.scan_scores(clouds.poses, view, blurred=self.blur_gain > _BLURRED)
        kept, sighted = clouds.kept + share * scores, np.zeros(len(clouds.sizes))
        if len(view.sightings):
            each = senses.sighting_scores(clouds.poses, view)
            kept += each.sum(axis=0)
            sighted = clouds.highest(evidence.of_sightings(each))
        clouds = replace(clouds, kept=kept, passing=(1 - share) * scores)
        return clouds, senses.fit(clouds.means, view), sighted

    def _decide(
        self, rules: Rules, view: View, motion: float, clouds: Clouds, fit: Fit, sighted: Floats
    ) -> int:
        """Weigh, rank and thin out the hypotheses. Returns which of `clouds` came first."""
        fits = evidence.is_tolerable(fit)
        holds = bool(self.trusted and evidence.is_excusable(fit)[0])
        lasting = passing = evidence.for_the_record(fit, view, forgive_first=holds)
        if self.shaken or not holds:
            passing = evidence.at_a_glance(fit, view, self.typical, sudden=holds)
        standing = self.record + sighted + passing
        record = self.record + sighted + min(motion / _VIEW, 1) * lasting
        room = rules.room if self.lost else min(rules.room, 1 + _CHALLENGERS)
        order = _survivors(fit.poses, record, standing, holds, room)

        first, top = int(order[0]), record[order].max()
        self.clouds = clouds.chosen(order)
        self.record, self.standing = record[order] - top, standing[order] - top
        self.overlooked = max(self.overlooked - 1.5 * motion, -HOPELESS)
        fine = fits[first] and self.masses[0] >= _CALM_MASS
        if self.lost and self.trusted and not rules.kidnap_probability:
            fine &= evidence.is_flawless(fit)[first]
        fine &= _spread(clouds.covs[first]) <= _CALM_SPREAD
        self.calm = min(self.calm * (first == 0) + 1, _CALM_VIEWS) if fine else 0
        won = not self.lost and _shares(self.record)[0] >= _CALM_MASS
        self.trusted = bool(won or (self.trusted and first == 0))
        return first

    def _is_due(self, fit: Fit) -> bool:
        """Whether to search although the scans fit no worse than they did."""
        motion, views = self.unsearched
        if not evidence.is_tolerable(fit).any():
            return bool(self.calm or motion >= _VIEW / 2 or views >= _RETRY)
        return bool(self.lost and self.overlooked > -HOPELESS / 2 and motion >= _VIEW)

    def _add_rivals(self, rules: Rules, view: View, fit: Fit) -> bool:
        """Add the places that the robot may have been carried to, or have slipped to."""
        rng, room = self._rng(rules), rules.room
        poses, scores = rules.places_anywhere(view, self.typical, rng, near=fit.poses[0])
        new = distinct(np.concatenate([fit.poses, poses]))[len(fit.poses) :]
        if self.trusted and evidence.is_tolerable(fit)[0] and not self.shaken:
            # Only the places that rank above it can challenge a pose that still fits.
            room = min(room, _CHALLENGERS)
            new &= np.cumsum(owners_of(np.concatenate([fit.poses[:1], poses]))[1:] == 0) == 0
        if not new.any():
            return False
        # The chance of a kidnapping is shared by the places that fit about as well as the best.
        chance = math.log(rules.kidnap_probability * _shares(scores).max())
        poses = poses[new][:room]
        self.clouds = self.clouds.joined(rules.seeded(poses, rng))
        self.record = np.append(self.record, np.full(len(poses), max(chance, self.overlooked)))
        return True

    def _divide(self, rules: Rules, view: View) -> bool:
        """Replace a cloud too wide to be one hypothesis by the places in it that fit, if any."""
        rng = self._rng(rules)
        if self.blank:
            poses = rules.places_anywhere(view, self.typical, rng)[0][: rules.room]
        else:
            poses = rules.places_among(self.clouds.poses, view, self.typical)[0][: rules.room]
        if not len(poses):
            return False
        self.clouds, self.record = rules.seeded(poses, rng), np.zeros(len(poses))
        self.overlooked = 0.0 if self.blank else -HOPELESS
        self.blank, self.trusted, self.calm, self.age = False, False, 0, 1
        return True

    def _advance(self, rules: Rules, share: float) -> None:
        stds = np.sqrt(self.pending_noise + share * LEAST_NOISE**2)
        self.clouds = self.clouds.moved(self.pending, stds, rules.seed, self._draw())
        self.pending = self.pending_noise = np.zeros(3)

    def _draw(self) -> int:
        self.draws += 1
        return self.draws - 1

    def _rng(self, rules: Rules) -> np.random.Generator:
        return np.random.default_rng([rules.seed, self._draw()])

    def to_record(self) -> Record:
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return own | {"clouds": {e.name: getattr(self.clouds, e.name) for e in fields(Clouds)}}

    @classmethod
    def from_record(cls, record: Record) -> Belief:
        saved = record["clouds"]
        sizes = [whole_number("a saved cloud's size", size, 1) for size in saved["sizes"]]
        count = whole_number("the number of saved particles", sum(sizes), 1)
        kept, passing = (_checked(saved, name, count) for name in ("kept", "passing"))
        clouds = Clouds(_checked(saved, "poses", count, 3), np.array(sizes), kept, passing)
        lengths = dict.fromkeys(("pending", "pending_noise", "drift", "stride"), 3)
        lengths |= {"record": len(sizes), "standing": len(sizes), "unsearched": 2, "usual": 2}
        parts: Record = {name: _checked(record, name, size) for name, size in lengths.items()}
        parts |= {n: whole_number(n, record[n]) for n in ("calm", "age", "skipped", "draws")}
        parts |= {
            n: real_number(n, record[n], 0) for n in ("shaken", "pierced", "typical", "blur_gain")
        }
        parts |= {name: bool(record[name]) for name in ("trusted", "blank")}
        overlooked = real_number("overlooked", record["overlooked"], -HOPELESS, 0)
        return cls(clouds=clouds, overlooked=overlooked, **parts)


def _survivors(
    places: Floats, record: Floats, standing: Floats, holds: bool, room: int
) -> NDArray[np.intp]:
    """The hypotheses that live on: the one to report, and then the others by their standing.

    One that `holds` is reported until its record is hopeless. Where two have met, the higher in
    rank takes the better of their weights, in place.
    """
    if len(places) == 1:
        return np.zeros(1, np.intp)
    # One view alone does not end a hypothesis whose record is good.
    hope = np.maximum(standing - standing.max(), record - record.max())
    order = np.argsort(-standing, kind="stable")
    if holds and record[0] > record.max() - HOPELESS:
        order = np.concatenate([[0], order[order != 0]])
    order = order[hope[order] > -HOPELESS]
    owners = order[owners_of(places[order])]
    for values in (record, standing):
        np.maximum.at(values, owners, values[order])
    first, *rivals = order[owners == order]
    promise = (record + standing)[rivals]
    return np.array([first, *(rivals[i] for i in np.sort(np.argsort(-promise)[: room - 1]))])


def _checked(saved: Record, name: str, *shape: int) -> Floats:
    values = real_array(f"the saved {name}", saved[name])
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(f"the saved {name} must be finite, with shape {shape}")
    return np.ascontiguousarray(values)


def _shares(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _motion(move: Floats) -> float:
    return float(math.hypot(move[0], move[1]) + _TURN * abs(move[2]))


def _spread(cov: Floats) -> float:
    return math.sqrt(cov[0, 0] + cov[1, 1])
