"""From a model's law to what the native step needs of it: values, derivatives, or points.

The rows of the terms are laid out as `Method` in the core's `gaussian/law.rs` says.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _core
from .._arguments import Floats
from .._memory import require_memory
from ..distributions.algebra import ZERO, inner, total
from ..distributions.factor import constant_factor
from ..model.geometry import FLAT, Geometry
from ..model.law import Law, keys
from ..model.matrices import MatrixLaw
from ..trace import Expr, Key, compile_program, is_affine, jacobian, substitute, symbol, symbols
from ..trace.graph import walk
from .chart import Chart, first_order_terms
from .rules import PointRule, Rule, Taylor

#: An angle that is computed with these alone never jumps by a whole turn.
_CONTINUOUS = frozenset(
    {"const", "symbol", "add", "sub", "mul", "div", "neg", "abs", "min", "max"}
    | {"sqrt", "hypot", "pow", "exp", "log", "sin", "cos", "tan", "tanh"}
)


def native_law(
    law: Law,
    n_states: int,
    row_keys: Sequence[Key],
    rule: Rule,
    *,
    noise: bool = True,
    geometry: Geometry = FLAT,
) -> _core.GaussianLaw:
    """Without `noise`, the law is its mean with each draw at the draw's mean.

    `geometry` is that of the `n_states` that it reads.
    """
    form, states = law.gaussian_form, keys("x", n_states)
    value, draws = form.mean, keys("noise", form.n_noises)
    sources: list[list[Expr]] = form.factor.T.tolist()
    if not noise:
        value, draws, sources = substitute(value, dict.fromkeys(draws, ZERO)), [], []
    fixed, varying = _split(sources, {*states, *draws})
    turns = law.geometry.quaternions or any(
        ("x", i) in law.symbols for i in geometry.in_quaternions
    )
    chart = None
    if turns and not states + draws:
        rule = Taylor()
    elif turns and rule != Taylor():
        chart = Chart(n_states, geometry, law.geometry)
        value, fixed, varying = chart.law(value, fixed, varying, draws)
    stds = None if chart else _independent(varying)

    def build(
        rows: list[list[Expr]], zeroed: list[Key], order: int = 0, points: Any = None
    ) -> _core.GaussianLaw:
        if turns:
            rows = chart.terms(rows) if chart else first_order_terms(rows, geometry, law.geometry)
        entries = [entry for row in rows for entry in row]
        reads_state = order > 0 or points is not None
        constants, formulas = _terms(entries, zeroed, [*row_keys, *states * reads_state])
        return _core.GaussianLaw(
            n_states=n_states,
            constants=constants.reshape(len(rows), law.size),
            formulas=formulas,
            geometry=law.geometry,
            order=order,
            n_draws=len(draws),
            points=points,
            has_independent_noise=stds is not None,
        )

    # Every rule is exact on a linear law, and so needs no more than its matrices.
    if not (turns or varying) and is_affine(value, states + draws):
        return build([value, *jacobian(value, states + draws).T.tolist(), *fixed], states + draws)
    if isinstance(rule, PointRule):
        jumps = [
            i for i in law.geometry.angles if any(n.op not in _CONTINUOUS for n in walk([value[i]]))
        ]
        straight = _straight_part(value, jumps, states)
        curved = [
            v if part is ZERO else v - part for v, part in zip(value, straight[0], strict=True)
        ]
        outputs = [*curved, *(stds or (entry for source in varying for entry in source))]
        outputs, shared = chart.at_points(outputs) if chart else (outputs, [])
        program = compile_program(outputs, states + draws, [*row_keys, *shared])
        chosen = rule.points(d := n_states + len(draws))
        count = 2 * len(chosen.weights) + 2 * d
        # The law, the step and the filter each have their own working space.
        size = 3 * 8 * count * (2 * d + (2 + 4 // law.size) * len(outputs))
        require_memory(size, f"the {law.role} at {2 * len(chosen.weights) + 1:,} points")
        points = (program, *chosen, jumps)
        return build(straight + fixed, [], points=points)
    # Noise whose size varies becomes further draws, so that second derivatives see it.
    added = [symbol("noise", len(draws) + index) for index in range(len(varying))]
    value = [total([v, inner([row[i] for row in varying], added)]) for i, v in enumerate(value)]
    draws = keys("noise", len(draws) + len(added))
    slopes = jacobian(value, states + draws).T.tolist()
    rows = [value, *slopes, *fixed]
    if rule.order == 2:
        rows += [row for slope in slopes for row in jacobian(slope, states + draws).T.tolist()]
    return build(rows, draws, rule.order)


def matrix_law(law: MatrixLaw, row_keys: Sequence[Key], *, noise: bool) -> _core.GaussianLaw:
    """What `native_law` gives for the same law in expressions."""
    offset, formulas = _terms(list(law.offset), [], list(row_keys))
    sources = [constant_factor(law.cov).T] if noise else []
    return _core.GaussianLaw(
        n_states=law.slopes.shape[1],
        constants=np.ascontiguousarray(np.vstack([offset, law.slopes.T, *sources])),
        formulas=formulas,
        geometry=FLAT,
        order=0,
        n_draws=0,
        points=None,
        has_independent_noise=False,
    )


def _independent(sources: list[list[Expr]]) -> list[Expr] | None:
    """Each component's noise, if there are several sources and each moves one of its own."""
    if len(sources) < 2:
        return None
    stds = [ZERO] * len(sources[0])
    for source in sources:
        moved = [index for index, entry in enumerate(source) if entry.constant != 0]
        if len(moved) != 1 or stds[moved[0]] is not ZERO:
            return None
        stds[moved[0]] = source[moved[0]]
    return stds


def _straight_part(value: Sequence[Expr], jumps: list[int], states: list[Key]) -> list[list[Expr]]:
    """The value and the slopes of the states that these angles add or subtract, such as a heading.

    The points' differences in an angle that may jump are wrapped, which would fold a heading more
    than half a turn from the mean back to the other side. So that part is kept from the points.
    """
    rows = [[ZERO] * len(value) for _ in range(1 + len(states))]
    for i in jumps:
        for k, slope in enumerate(jacobian([value[i]], states)[0]):
            if slope.op == "const" and abs(slope.value) == 1:
                rows[0][i], rows[1 + k][i] = rows[0][i] + slope * symbol("x", k), slope
    return rows


def _split(
    sources: list[list[Expr]], random: set[Key]
) -> tuple[list[list[Expr]], list[list[Expr]]]:
    """The sources of noise that depend on the row alone, and the others."""
    live = [[entry for entry in source if entry.op != "const"] for source in sources]
    if not any(live) or random.isdisjoint(symbols([entry for part in live for entry in part])):
        return sources, []
    varies = [not random.isdisjoint(symbols(part)) for part in live]
    return (
        [source for source, it in zip(sources, varies, strict=True) if not it],
        [source for source, it in zip(sources, varies, strict=True) if it],
    )


def _terms(
    entries: list[Expr], zeroed: list[Key], inputs: list[Key]
) -> tuple[Floats, tuple[_core.Program, list[int], list[int]] | None]:
    """With the `zeroed` symbols at 0: the constants, and the rest's program, inputs and places."""
    places = [index for index, entry in enumerate(entries) if entry.op != "const"]
    if places and zeroed:
        replaced = substitute([entries[index] for index in places], dict.fromkeys(zeroed, ZERO))
        for index, entry in zip(places, replaced, strict=True):
            entries[index] = entry
    values = [entry.value if entry.op == "const" else math.nan for entry in entries]
    # A constant that is not finite is left to the program too, whose outputs are checked.
    places = [index for index, value in enumerate(values) if not math.isfinite(value)]
    if not places:
        return np.array(values), None
    computed = [entries[index] for index in places]
    read = symbols(computed)
    reads = [index for index, key in enumerate(inputs) if key in read]
    return np.array(values), (compile_program(computed, [], inputs), reads, places)
