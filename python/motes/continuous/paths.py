"""The filtering equations of the branching-path filter, as programs for its native engine.

The unnormalised posterior is the density of paths that follow the model, and split or die at the
rate `intensity`. That is the plain form. The robust form (Rybakov, 2013) takes the factor
exp(c(x)' y) out of it, where the tilt y is the measurement summed so far. Its paths have another
drift and a far smaller intensity, and the factor comes back as the weight of every estimate.

Here the signal c and the measurement are whitened, so that their noise has unit intensity.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .. import _core
from .._arguments import Floats
from ..distributions.algebra import LOG_TWO_PI, ONE, ZERO, all_of, inner, product, select, total
from ..distributions.base import Noise
from ..model.law import keys, variables
from ..model.layout import T
from ..model.pace import SLACK, Pace, probes
from ..trace import (
    Expr,
    Key,
    apply,
    compile_program,
    const,
    expressions,
    substitute,
    symbol,
    symbols,
)
from ..trace.graph import walk
from ..trace.operations import COMPARISONS, TABLE_ARITY
from .equation import SPAN, TIME, Equation, at
from .model import ContinuousModel
from .transition import Scheme

#: A row is one step, as in the paper, unless that would miss about this share of its movement.
_LONG_ROW = 0.1
_ROUGH = {
    "loop",
    *COMPARISONS,
    *TABLE_ARITY,
    "abs",
    "sign",
    "copysign",
    "min",
    "max",
    "select",
    "wrap",
}
_ROUGH |= {"floor", "ceil", "trunc", "rint", "floordiv", "mod", "fmod", "atan2", "loop"}


def rough_operation(signal: Sequence[Expr]) -> str | None:
    """An operation that may give the signal a kink or a jump as a function of the state."""
    varying: set[int] = set()
    for node in walk(signal):
        deciding = node.args[:1] if node.op == "select" else node.args
        rough = node.op in _ROUGH or _is_a_magnitude(node)
        if rough and any(id(arg) in varying for arg in deciding):
            return node.op
        is_state = node.op == "symbol" and node.value[0] == "x"
        if is_state or any(id(arg) in varying for arg in node.args):
            varying.add(id(node))
    return None


def _is_a_magnitude(node: Expr) -> bool:
    """Whether it is `abs` by another name, as a range along a line is."""
    if node.op == "hypot":
        return any(arg.constant == 0 for arg in node.args)
    if node.op != "sqrt":
        return False
    square = node.args[0]
    while square.op == "add" and any(arg.constant == 0 for arg in square.args):
        square = square.args[square.args[0].constant == 0]
    return square.op == "mul" and square.args[0] is square.args[1]


def robust_form(
    equation: Equation, signal: Sequence[Expr], tilt: Sequence[Expr]
) -> tuple[list[Expr], Expr]:
    """The paths' drift, and their intensity but for the term -c'c / 2."""
    potential = [inner(signal, tilt)]
    pull = equation.along_noises(potential)[0]
    rows = zip(equation.drift, equation.diffusion, strict=True)
    drift = [total([rate, -inner(row, pull)]) for rate, row in rows]
    return drift, inner(pull, pull) * 0.5 - equation.generator(potential)[0]


class PathPrograms:
    """The engine's programs for one model, form and mode. Its module in Rust gives their layout.

    The memory holds the tilt, each component's last value of Y, the covariance of the measurement
    noise since those values, and whether the paths' sums of the signal are in use.
    """

    def __init__(
        self, model: ContinuousModel, form: str, mode: str, max_step: float | None
    ) -> None:
        self.model, self.robust, self.mode, self.max_step = model, form == "robust", mode, max_step
        n, m, row_keys = model.n_states, model.n_observed, model._layout.row_keys
        self.x, self.span, self.end = variables("x", n), symbol(*SPAN), symbol(*TIME)
        self.start = select(self.span > 0, symbol("was", T), self.end)
        self.tilt, self.last = variables("tilt", m), variables("last", m)
        whitening = expressions(np.tril(np.linalg.inv(model._noise_root)))
        self.signal = [inner(row, model._signal) for row in whitening]
        # Any signal that all paths share may be taken off both sides. Taking off that of the mean
        # keeps the tilt small, wherever the origin of the state is.
        at_mean = at(self.signal, variables("mean", n), self.start)
        expected = [select(value - value == 0, value, 0.0) for value in at_mean]
        self.centre = expected if mode == "controlled" else [ZERO] * m
        changes = [y - last for y, last in zip(variables("y", m), self.last, strict=True)]
        pairs = zip(whitening, self.centre, strict=True)
        self.increment = [inner(row, changes) - product(c, self.span) for row, c in pairs]
        memory = [*keys("tilt", m), *keys("last", m), *keys("gap", m * m), ("summing", 0)]
        estimate = [*keys("mean", n), *keys("variance", n)]
        self.shared = [
            *row_keys,
            *keys("was", len(row_keys)),
            *memory,
            *estimate,
            *keys("slice", 3),
        ]

    def first_memory(self) -> Floats:
        m = self.model.n_observed
        return np.concatenate([np.zeros(m), np.full(m, np.nan), np.zeros(m * m + 1)])

    def last_and_gap(self, memory: Floats) -> tuple[Floats, Floats]:
        m = self.model.n_observed
        return memory[m : 2 * m], memory[2 * m : -1].reshape(m, m)

    def trial_step(self, states: Floats, row: Floats) -> Floats:
        """Where the model might take `states` (N, n) in this row."""
        moved = self._moved(self.x, self.end - self.span, self.span, None, Noise())
        program = compile_program(moved, keys("x", len(moved)), self.model._layout.row_keys)
        return program.evaluate(np.ascontiguousarray(states.T), row).T

    @cached_property
    def pace(self) -> Pace:
        """Of the sub-steps of a long row."""
        return Scheme(max_step=self.max_step).pace(self._joint, "runge-kutta", self.model.n_states)

    def compile(self) -> dict[str, _core.Program]:
        n, m = self.model.n_states, self.model.n_observed
        state, own = keys("x", n), ("own", 0)
        bridge, memory, jumps = self._bridge()
        stages: dict[str, tuple[list[Expr], list[Key]]] = {
            "initial": ([*self.model._initial.sample(Noise()), ZERO, ZERO], []),
            "plan": (self._plan(memory, jumps), []),
            "bridge": (bridge, [*state, own, *keys("sum", m)]),
        }
        if self.mode == "event":
            branch, moved, intensity = self._events()
            stages |= {"branch": (branch, state), "intensity": ([intensity], state)}
        else:
            half = const(0.5)
            growth = self._intensity(self.x, self.start, half) * self.span
            moved = self._moved(self.x, self.start, self.span, half, Noise())
        if self.mode == "offspring":
            copies = apply("floor", apply("exp", growth) + Noise().uniform())
            stages["branch"] = [*self.x, ZERO, copies], state
        weight = symbol(*own) + growth if self.mode == "controlled" else ZERO
        tilted = inner(at(self.signal, moved, self.end), self._tilt_at(ONE))
        stages["advance"] = [*moved, weight, total([weight, tilted])], [*state, own]
        return {name: compile_program(*stage, self.shared) for name, stage in stages.items()}

    @cached_property
    def _joint(self) -> Equation:
        """The state and the innovation, both of which a step must follow closely."""
        expected = at(self.signal, variables("mean", len(self.x)), self.end)
        surprise = [c - shared for c, shared in zip(self.signal, expected, strict=True)]
        return self.model._equation.with_integrals(surprise, expressions(np.eye(len(surprise))))

    @cached_property
    def _robust(self) -> tuple[list[Expr], Expr]:
        return robust_form(self.model._equation, self.signal, variables("pull", len(self.signal)))

    def _tilt_at(self, share: Expr) -> list[Expr]:
        """When this share of the step has gone by."""
        if not self.robust:
            return [ZERO] * len(self.tilt)
        return [y + share * dy for y, dy in zip(self.tilt, self.increment, strict=True)]

    def _tilted(
        self, values: Sequence[Expr], x: Sequence[Expr], time: Expr, share: Expr
    ) -> list[Expr]:
        tilt = dict(zip(keys("pull", len(self.tilt)), self._tilt_at(share), strict=True))
        return substitute(at(values, x, time), tilt)

    def _moved(
        self, x: list[Expr], time: Expr, span: Expr, share: Expr | None, noise: Noise
    ) -> list[Expr]:
        """An Euler step, under the tilt at `share` of the row, or under none."""
        equation = self.model._equation
        drift = own = at(equation.drift, x, time)
        if self.robust and share is not None:
            drift = self._tilted(self._robust[0], x, time, share)
        carried = x
        if equation.can_oscillate:
            # Euler's steps would feed an oscillation, and its errors would never die away.
            carried = equation.flow(x, time, apply("min", time + span, self.end), span)
            drift = [ZERO if a is b else a - b for a, b in zip(drift, own, strict=True)]
        draws, root = [noise.normal() for _ in equation.diffusion.T], apply("sqrt", span)
        spreads = [[product(s, root) for s in at(list(row), x, time)] for row in equation.diffusion]
        moves = zip(carried, drift, spreads, strict=True)
        return [total([old, product(rate, span), inner(row, draws)]) for old, rate, row in moves]

    def _intensity(self, x: list[Expr], time: Expr, share: Expr) -> Expr:
        signal = [a - b for a, b in zip(at(self.signal, x, time), self.centre, strict=True)]
        if not self.robust:
            slopes = [dy / self.span for dy in self.increment]
            return inner(signal, [s + c * -0.5 for s, c in zip(slopes, signal, strict=True)])
        terms = [*self._tilted([self._robust[1]], x, time, share), inner(signal, signal) * -0.5]
        # The weight changes when the signal does, with no news in that, so the paths undo it.
        # Differences serve where a derivative would not: the inputs jump from row to row.
        kinds = {kind for kind, _ in symbols(self.signal)}
        before, after = at(self.signal, x, self.start), at(self.signal, x, self.end)
        if "t" in kinds:
            fall = [a - b for a, b in zip(before, after, strict=True)]
            terms.append(inner(fall, self._tilt_at(share)) * (1.0 / self.span))
        if kinds & {"k", "u"}:
            terms.append((self._old_potential(x) - inner(before, self.tilt)) * (1.0 / self.span))
        return total(terms)

    def _old_potential(self, x: list[Expr]) -> Expr:
        """The tilt's log-weight at the row before, whose inputs may be NaN if there is no tilt."""
        if not self.robust:
            return ZERO
        row = {key: symbol("was", i) for i, key in enumerate(self.model._layout.row_keys)}
        signal = substitute(self.signal, row | dict(zip(keys("x", len(x)), x, strict=True)))
        return total(select(y == 0, 0.0, c * y) for c, y in zip(signal, self.tilt, strict=True))

    def _events(self) -> tuple[list[Expr], list[Expr], Expr]:
        """By the method of the maximum cross-section: the move to a path's candidate event and
        its offspring there, the move that is left, and the intensity that must be bounded."""
        bound, begin, length = variables("slice", 3)
        noise, span, time = Noise(), length * self.span, self.start + begin * self.span
        per_time = 1.0 / self.span
        meets = -apply("expm1", -bound * span)
        # The engine picks the paths that meet a candidate, so their wait is known to end in time.
        gone = apply("min", apply("log1p", noise.uniform() * -meets) * (-1.0 / bound), span)
        there = self._moved(self.x, time, gone, begin + gone * (0.5 * per_time), noise)
        intensity = self._intensity(there, time + gone, begin + gone * per_time)
        # To first order this is |intensity| / bound. A slice has one candidate at most, and with
        # this chance a path still has exp(intensity * span) offspring on average.
        chance = abs(apply("expm1", intensity * span)) * (1.0 / meets)
        events = apply("sign", intensity) * apply("floor", chance + noise.uniform())
        copies = apply("max", 1.0 + events, 0.0)
        left = symbol("own")
        middle = (begin + length) - left * (0.5 * per_time)
        moved = self._moved(self.x, (time + span) - left, left, middle, Noise())
        ends = [abs(self._intensity(self.x, *end)) for end in ((time, begin), (self.end, ONE))]
        return [*there, span - gone, copies], moved, apply("max", *ends)

    def _bridge(self) -> tuple[list[Expr], list[Expr], Expr]:
        """A step for any row: the path, the memory after it, and whether Y jumps in no time.

        Each path sums its own signal while a component is missing. Given the path, the change in
        Y over the gap is Gaussian about that sum, so nothing is lost. Components that come back
        are taken one by one, each conditioning the others through the noise that they share.
        """
        model, indices = self.model, range(self.model.n_observed)
        rates = at(model._signal, self.x, self.start)
        passes = self.span > 0
        sums = [
            select(symbol("summing"), symbol("sum", j), 0.0)
            + select(passes, rates[j] * self.span, 0.0)
            for j in indices
        ]
        gap = [
            [symbol("gap", i * len(indices) + j) + model._noise[i, j] * self.span for j in indices]
            for i in indices
        ]
        weight, jumps, last = symbol("own") + self._old_potential(self.x), ZERO, []
        for j, y in enumerate(variables("y", len(indices))):
            seen, change, variance = y == y, y - self.last[j], gap[j][j]
            informs = all_of([apply("eq", change, change), variance > 0])
            jumps = jumps + all_of([abs(change) > 0, variance == 0])
            residual = select(informs, change - sums[j], 0.0)
            precision = select(informs, 1.0 / variance, 0.0)
            constant = select(informs, -0.5 * (LOG_TWO_PI + apply("log", variance)), 0.0)
            weight = weight + (residual * (-0.5 * precision)) * residual + constant
            gains, shared = [gap[i][j] * precision for i in indices], gap[j]
            sums = [
                select(seen, 0.0, s) if i == j else s + gains[i] * residual
                for i, s in enumerate(sums)
            ]
            gap = [
                [
                    select(seen, 0.0, gap[i][k])
                    if j in (i, k)
                    else gap[i][k] - gains[i] * shared[k]
                    for k in indices
                ]
                for i in indices
            ]
            last.append(select(seen, y, self.last[j]))
        moved = self._moved(self.x, self.start, self.span, None, Noise())
        moved = [select(passes, new, old) for new, old in zip(moved, self.x, strict=True)]
        memory = [*[ZERO] * len(indices), *last, *(entry for row in gap for entry in row), ONE]
        return [*moved, weight, *sums, weight], memory, jumps

    def _plan(self, after_bridge: list[Expr], jumps: Expr) -> list[Expr]:
        m = self.model.n_observed
        y, squares = variables("y", m), inner(self.increment, self.increment)
        changes = [a - b for a, b in zip(y, self.last, strict=True)]
        closed = [symbol("gap", j * m + j) == 0 for j in range(m)]
        plain = all_of([self.span > 0, *closed, *(apply("eq", c, c) for c in changes)])
        scale = float(np.log(np.diag(self.model._noise_root)).sum())
        factor = -0.5 * (squares / self.span + m * (LOG_TWO_PI + apply("log", self.span))) - scale
        if self.robust:
            factor = factor - inner(self.centre, self.increment)
        after_plain = [*self._tilt_at(ONE), *y, *[ZERO] * (m * m + 1)]
        memory = [select(plain, a, b) for a, b in zip(after_plain, after_bridge, strict=True)]
        return [plain == 0, jumps, self._is_long(), select(plain, factor, 0.0), *memory]

    def _is_long(self) -> Expr:
        if self.max_step is not None:
            return apply("lt", self.max_step * SLACK, self.span)
        n = self.model.n_states
        accurate = self._joint.accuracy(_LONG_ROW, _LONG_ROW**2, n)
        stds = [apply("sqrt", apply("max", variance, 0.0)) for variance in variables("variance", n)]
        known = {(kind, i): stds[i] for kind in ("std", "spread") for i in range(n)}
        known[TIME] = self.start
        placed, values = probes(accurate, n)
        tests = [
            substitute([accurate], known | dict(zip(placed, v, strict=True)))[0] for v in values.T
        ]
        return all_of([self.span > 0, all_of(tests) == 0])
