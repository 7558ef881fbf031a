"""A model's three densities, compiled for sums over a grid."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats
from ..distributions.interface import formulas
from ..model import Model
from ..model.law import Law, keys, variables
from ..particle.cloud import PAIRS_PER_CALL
from ..particle.densities import NoDensityError, exact_log_density
from ..trace import Expr, compile_program, symbols
from ..trace.graph import walk
from .scouts import Scout

MAX_STATES = 3
_JUMPING = {"lt", "le", "sign", "copysign", "floor", "ceil", "trunc", "rint"}
_JUMPING |= {"mod", "fmod", "floordiv", "lookup", "search", "grid"}

#: Points (n, count), their log-weights, their groups, and a mark on each.
Sources = tuple[Floats, Floats, NDArray[np.uint8], Floats]


class Laws:
    """Raises ValueError for a model that a grid cannot serve."""

    def __init__(self, model: Model, threads: int) -> None:
        self.model, self._threads, n = model, threads, model.layout.n_states
        observed = variables("y", model.layout.n_observed)
        scores = [self._score(model.observation, observed)]
        self.likelihood = model.compile(scores)
        if n > MAX_STATES:
            raise self._refusal(f"serves up to {MAX_STATES} states, but the model has {n}")
        self._move = self._score(model.transition, variables("next", n))
        #: None if the state at row 0 is known exactly.
        self.prior = None
        if not _is_exact(model.initial):
            scores.append(self._score(model.initial, variables("x", n)))
            self.prior = model.compile(scores[-1:])
        #: Whether a density may jump, as that of `Uniform` noise does.
        self.jumps = _may_jump([*scores, self._move])
        self.prior_scout = Scout(model, model.initial)
        self.move_scout = Scout(model, model.transition)

    def _score(self, law: Law, values: list[Expr]) -> Expr:
        seen = law is self.model.observation
        if not seen and formulas(law.distribution).is_discrete:
            raise self._refusal(f"needs continuous states, but the {law.role} gives whole numbers")
        try:
            # Every filter scores an observed angle on its nearest turn.
            return exact_log_density(law, values, gaps=seen and len(values) > 1, nearest_turn=seen)
        except NoDensityError as error:
            raise self._refusal(f"needs the density of the {law.role}, but {error}") from None

    def _refusal(self, complaint: str) -> ValueError:
        model = self.model
        able = ["KalmanFilter"] if model.is_linear else []
        if not model.observation.why_no_density():
            able.append("ParticleFilter")
        laws = (model.initial, model.transition, model.observation)
        if not able or not (model.is_linear or any(law.why_no_moments() for law in laws)):
            able.append("UnscentedKalmanFilter")
        return ValueError(f"PointMassFilter {complaint}. Use {' or '.join(able)}")

    def log_likelihoods(self, points: Floats, rows: tuple[Floats, ...]) -> Floats:
        """Of all the `rows` together; -inf where the model is undefined."""
        scores = np.zeros(points.shape[1])
        for row in rows:
            scores += self.likelihood.evaluate(points, row)[0]
        return np.where(scores < np.inf, scores, -np.inf)

    def _pair(self, score: Expr, varying: str, shared: str) -> _core.Program:
        n, row_keys = self.model.layout.n_states, self.model.layout.row_keys
        return compile_program([score], keys(varying, n), keys(shared, n) + row_keys)

    def forward(self, parents: Floats, children: Floats, row: Floats) -> _core.Program:
        """The transition's log-density at many later states, from one earlier state.

        Summing an angle's turns triples the cost, so it is left out where it changes the density
        of none of these sampled moves, each (n, count).
        """
        if not self.model.layout.angles:
            return self._all_turns
        nearest, difference = self._nearest_turn
        errors = difference.evaluate(np.vstack([parents, children]), row)
        return nearest if (np.abs(errors) < 1e-12).all() else self._all_turns

    @cached_property
    def _all_turns(self) -> _core.Program:
        return self._pair(self._move, "next", "x")

    @cached_property
    def _nearest_turn(self) -> tuple[_core.Program, _core.Program]:
        """The cheaper density, and its error as a function of both states."""
        model, n = self.model, self.model.layout.n_states
        score = exact_log_density(model.transition, variables("next", n), nearest_turn=True)
        both, row_keys = keys("x", n) + keys("next", n), model.layout.row_keys
        return self._pair(score, "next", "x"), compile_program([score - self._move], both, row_keys)

    @cached_property
    def backward(self) -> _core.Program:
        """The same at one later state, from many earlier ones."""
        return self._pair(self._move, "x", "next")

    def mix(
        self, density: _core.Program, row: Floats, sources: Sources, n_groups: int, targets: Floats
    ) -> tuple[Floats, Floats]:
        """The log of the weighted sum over the sources at each target.

        With it comes (n_groups + 1, count): each group's share in the sums, then the mean mark.
        """
        stride = 512 * max(self._threads, PAIRS_PER_CALL // (512 * len(sources[1])))
        parts = [
            _core.mixture_density(
                density, row, sources, n_groups, targets[:, start : start + stride], self._threads
            ).reshape(2 + n_groups, -1)
            for start in range(0, targets.shape[1] or 1, stride)
        ]
        sums = np.hstack(parts)
        return sums[0], sums[1:]


def _is_exact(law: Law) -> bool:
    if law.draws or not formulas(law.distribution).is_gaussian:
        return False
    return all(entry.constant == 0 for entry in formulas(law.distribution).cov().flat)


def _may_jump(scores: list[Expr]) -> bool:
    used = {id(score) for score in scores}
    for node in reversed(walk(scores)):
        if id(node) not in used:
            continue
        if node.op in _JUMPING and any(kind in ("x", "next") for kind, _ in symbols([node])):
            return True
        # A choice between a value and NaN only checks a parameter.
        checks = node.op == "select" and any(math.isnan(it.constant or 0) for it in node.args[1:])
        used.update(map(id, node.args[checks:]))
    return False
