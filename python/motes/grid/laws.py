"""A model's three densities, compiled for sums over a grid."""

from __future__ import annotations

import math

from ..distributions import Mixture
from ..distributions.algebra import ZERO
from ..distributions.base import Noise
from ..distributions.interface import formulas
from ..model import CompiledModel
from ..model.law import Law, keys, variables
from ..model.layout import K, T
from ..particle.densities import NoDensityError, exact_log_density
from ..trace import Expr, symbols
from ..trace.graph import walk

MAX_STATES = 3
_JUMPING = {"lt", "le", "sign", "copysign", "floor", "ceil", "trunc", "rint"}
_JUMPING |= {"mod", "fmod", "floordiv", "lookup", "search", "grid", "loop"}
#: Operations that keep a function of one number monotone, and those that only join or test values.
_MONOTONE = {"add", "sub", "mul", "div", "neg", "exp", "expm1", "log", "log1p", "sqrt", "pow"}
_PLAIN = {"add", "sub", "mul", "neg", "log", "log1p", "sqrt", "abs", "wrap", "lgamma"}
_PLAIN |= {"select", "lt", "le", "eq", "ne", "min", "max"}


class Laws:
    """Raises ValueError for a model that a grid cannot serve.

    Attributes:
        programs: by the names that `_core.GridEngine` knows.
        mixes: whether the prior and the transition have a `Mixture` in them.
        jumps: whether a density may jump, as that of `Uniform` noise does.
        transition_reads: the entries of a row that the transition reads; None if those include
            the row's number or time, so that no two steps are alike.
        shows_its_peaks: whether the likelihood cannot have a peak that a grid sees nothing of.
    """

    def __init__(self, model: CompiledModel) -> None:
        self._model, n, row = model, model.layout.n_states, model.layout.row_keys
        likelihood = self._score(model.observation, variables("y", model.layout.n_observed))
        if n > MAX_STATES:
            raise self._refusal(f"serves up to {MAX_STATES} states, but the model has {n}")
        move = self._score(model.transition, variables("next", n))
        prior = [] if _is_exact(model.initial) else [self._score(model.initial, variables("x", n))]
        self.mixes = [_mixes(model.initial), _mixes(model.transition)]
        earlier, later, scout = keys("x", n), keys("next", n), _scout(model.transition)
        self.programs = {
            "likelihood": model.compile([likelihood]),
            "forward": model.compile([move], later, earlier + row),
            "backward": model.compile([move], earlier, later + row),
            "initial": model.draw_initial,
            "transition": model.draw_transition,
            "initial_scout": model.compile(_scout(model.initial), []),
            "transition_scout": model.compile(scout),
        }
        if prior:
            self.programs["prior"] = model.compile(prior)
        if model.layout.angles:
            nearest = exact_log_density(model.transition, variables("next", n), nearest_turn=True)
            self.programs["nearest_turn"] = model.compile([nearest], later, earlier + row)
            self.programs["turn_error"] = model.compile([nearest - move], earlier + later)
        self.jumps = _may_jump([likelihood, move, *prior])
        self.shows_its_peaks = not _may_jump([likelihood]) and _has_no_bump(likelihood)
        read = symbols([move, *scout])
        reads = [index for index, key in enumerate(row) if key in read]
        self.transition_reads = None if {K, T} & set(reads) else reads

    def _score(self, law: Law, values: list[Expr]) -> Expr:
        seen = law is self._model.observation
        if not seen and formulas(law.distribution).is_discrete:
            raise self._refusal(f"needs continuous states, but the {law.role} gives whole numbers")
        try:
            # Every filter scores an observed angle on its nearest turn.
            return exact_log_density(law, values, gaps=seen and len(values) > 1, nearest_turn=seen)
        except NoDensityError as error:
            raise self._refusal(f"needs the density of the {law.role}, but {error}") from None

    def _refusal(self, complaint: str) -> ValueError:
        model = self._model
        able = ["KalmanFilter"] if model.is_linear else []
        if not model.observation.why_no_density():
            able.append("ParticleFilter")
        laws = (model.initial, model.transition, model.observation)
        if not able or not (model.is_linear or any(law.why_no_moments() for law in laws)):
            able.append("UnscentedKalmanFilter")
        return ValueError(f"PointMassFilter {complaint}. Use {' or '.join(able)}")


def _mixes(law: Law) -> bool:
    return any(isinstance(part, Mixture) for part in law.parts)


def _scout(law: Law) -> list[Expr]:
    """A draw from each component of a `Mixture` equally often, however rare; and its log-weight."""
    *draws, last = (formulas(part).evened() for part in law.parts)
    even = Law(law.role, last, draws, law.geometry)
    drawn = even.sample(Noise())
    if not _mixes(law):
        return [*drawn, ZERO]
    return [*drawn, exact_log_density(law, drawn) - exact_log_density(even, drawn)]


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


def _has_no_bump(score: Expr) -> bool:
    """Whether the state only meets operations under which a peak's flanks reach the next point.

    The exponential or the reciprocal of a function that turns back, as in a mixture, may rise and
    be gone again between two points.
    """
    varying: set[int] = set()
    turning: set[int] = set()
    for node in walk([score]):
        moving = [arg for arg in node.args if id(arg) in varying]
        if not moving and not (node.op == "symbol" and node.value[0] == "x"):
            continue
        varying.add(id(node))
        inner = node.args[1:] if node.op == "div" else node.args
        turns = any(id(arg) in turning for arg in inner)
        if moving and node.op not in _PLAIN and (turns or node.op not in _MONOTONE):
            return False
        if moving and (len(moving) > 1 or id(moving[0]) in turning or node.op not in _MONOTONE):
            turning.add(id(node))
        if node.op == "pow":
            turning.add(id(node))
    return True
