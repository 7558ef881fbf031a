"""Which states of a model are counts, and so cannot take the values between or below them."""

from __future__ import annotations

from collections.abc import Iterable

from ..distributions.continuous import Point
from ..distributions.interface import Formulas, formulas
from ..trace import Expr
from .compilation import CompiledModel
from .law import Law

#: Operations whose result is whole, or not, whether or not their operands are.
_ROUNDING = {"floor", "ceil", "trunc", "rint", "floordiv", "sign", "lt", "le", "eq", "ne"}
_TABLES = {"lookup", "search", "grid"}


def _unrounded_states(values: Iterable[Expr]) -> set[int]:
    pending, seen, found = list(values), set(), set()
    while pending:
        node = pending.pop()
        if id(node) in seen or node.op in _ROUNDING or node.op in _TABLES:
            continue
        seen.add(id(node))
        pending += node.args[node.op == "select" :]
        if node.op == "symbol" and node.value[0] == "x":
            found.add(node.value[1])
    return found


def totals_read(law: Law) -> set[int]:
    """The states that a law takes as a number of trials, as `Binomial(x[0], p)` does."""
    return _unrounded_states(total for part in law.parts for total in formulas(part).totals)


def whole_states(model: CompiledModel) -> list[int]:
    """Those that must be whole numbers: numbers of trials, and the states that flow into them."""
    found = totals_read(model.transition) | totals_read(model.observation)
    law = formulas(model.transition.distribution)
    if found and not model.transition.why_no_mean():
        means, supports, known = law.mean(), law.support, set[int]()
        while fresh := found - known:
            known |= fresh
            found |= _unrounded_states(means[i] for i in fresh if not supports[i].whole)
    return sorted(found)


def drawn_counts(transition: Law) -> list[int]:
    """The states that are a drawn count, or a sum of such, and so are never negative."""

    def are_counts(part: Formulas) -> list[bool]:
        return [it.whole and (it.low.constant or 0.0) >= 0 for it in part.support]

    def is_sum(value: Expr) -> bool:
        terms = [value]
        while terms and terms[-1].op in ("add", "const", "symbol"):
            term = terms.pop()
            if term.op == "const" and term.value != 0:
                return False
            if term.op == "symbol" and (term.value[0] != "draw" or not draws[term.value[1]]):
                return False
            terms += term.args
        return not terms and value.op != "const"

    draws = [it for draw in transition.draws for it in are_counts(formulas(draw))]
    law = formulas(transition.distribution)
    counts = (
        map(is_sum, law.mean()) if isinstance(transition.distribution, Point) else are_counts(law)
    )
    return [index for index, is_count in enumerate(counts) if is_count]


def require_real_states(model: CompiledModel, name: str) -> None:
    """For a filter that gives the model points that are drawn from a Gaussian."""
    for index in whole_states(model):
        raise ValueError(
            f"{name} draws states from a Gaussian, but the model takes "
            f"{model.layout.names[index]} as a number of trials, which must be whole. "
            "Use ParticleFilter, or UnscentedKalmanFilter, which needs only its moments"
        )
