"""An ordinary differential equation, solved by a loop of the tape with adaptive steps.

The steps are chosen as scipy's RK45 chooses them, with one more test: a small disturbance must be
carried accurately too. Otherwise a state at rest would take long steps, and have wrong derivatives.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.integrate import RK45

from motes.trace.array import expressions, traced_array
from motes.trace.derivatives import directional, jacobian
from motes.trace.expr import ONE, ZERO, Expr, apply, as_expr, symbol, typed
from motes.trace.graph import substitute
from motes.trace.loops import close_loop
from motes.trace.paths import FALSE, all_of, any_of
from motes.trace.scalars import logical_not, product, select, total
from motes.trace.scipy_rules.splines import Table

Vector = list[Expr]

#: The most steps of one solution, refused ones included.
STEPS = 100_000
#: How many times less accurate than the state a disturbance may be, and the best that it need be.
_LAXER, _FINEST = 3.0, 1e-7
_serial = itertools.count()

# RODAS of Hairer and Wanner: the stages' times, the weights of the rate's change in time, and the
# weights of earlier stages in a stage's state and in its right side.
_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STATES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_SIDES = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


def unknowns(count: int) -> Vector:
    """Symbols that are unlike any others."""
    kind = f"ode value {next(_serial)}"
    return [symbol(kind, i) for i in range(count)]


def _frozen(a: Expr) -> Expr:
    """The same number with no derivative, as that of a step's length is mere noise."""
    return apply("floor", a * 2.0**300) * 2.0**-300


def _mix(weights: Sequence[Any], vectors: Sequence[Vector], n: int) -> Vector:
    pairs = list(zip(map(as_expr, weights), vectors, strict=False))
    return [total(product((weight, v[i])) for weight, v in pairs) for i in range(n)]


def _moved(y: Vector, length: Any, rates: Vector) -> Vector:
    return _mix([ONE, length], [y, rates], len(y))


def _size(values: Vector, scales: Vector) -> Expr:
    shares = (select(a == 0, ZERO, a / scale) for a, scale in zip(values, scales, strict=True))
    return apply("sqrt", total(share * share for share in shares) / len(values))


def _larger(*values: Any) -> Expr:
    return reduce(lambda a, b: apply("max", a, b), values)  # type: ignore[no-any-return]


def _smaller(*values: Any) -> Expr:
    return reduce(lambda a, b: apply("min", a, b), values)  # type: ignore[no-any-return]


@dataclass
class Progress:
    """How far a solution has come. These are the variables of its loop."""

    time: Expr
    length: Expr
    reached: Expr
    refused: Expr
    state: Vector
    probe: Vector
    kept: Vector
    faults: Vector

    def entries(self) -> Vector:
        return [e for part in vars(self).values() for e in expressions(part).flat]

    def holding(self, entries: Vector) -> Progress:
        rest = iter(entries)
        return Progress(
            *(
                next(rest) if isinstance(part, Expr) else [next(rest) for _ in part]  # type: ignore[arg-type]
                for part in vars(self).values()
            )
        )


@dataclass
class Problem:
    """dy/dt = rates, in the symbols `time` and `state`.

    Attributes:
        faults: the conditions under which the user's function raises.
        explicit_steps: after this many, an implicit method takes over, which suits stiffness.
    """

    time: Expr
    state: Vector
    rates: Vector
    faults: Vector
    rtol: Vector
    atol: Vector
    longest: Any = math.inf
    first: Any = None
    explicit_steps: int = STEPS

    def at(self, values: Vector, time: Expr, state: Vector) -> Vector:
        names = [name.value for name in (self.time, *self.state)]
        return substitute(values, dict(zip(names, (time, *state), strict=True)))

    def solve(self, start: Vector, times: Vector, wanted: Expr) -> tuple[Progress, Expr]:
        """The solution through `times`, if it is `wanted`, and whether it got to their end."""
        direction = select(times[-1] < times[0], -1.0, ONE)
        # Unequal entries keep it from lying along any one mode.
        probe = [
            (_frozen(abs(y)) + _larger(atol / rtol, 1e-30)) * (1 + i * 0.618034 % 1)
            for i, (y, atol, rtol) in enumerate(zip(start, self.atol, self.rtol, strict=True))
        ]
        length = self._first_length(start, times, direction) if self.first is None else self.first
        faults = self.at(self.faults, times[0], start)
        kept = start * (len(times) - 2)
        now = Progress(times[0], _frozen(as_expr(length)), ZERO, FALSE, start, probe, kept, faults)
        explicit = min(self.explicit_steps + len(times) * bool(self.explicit_steps), STEPS)
        for method, limit in ((self._explicit, explicit), (self._implicit, STEPS - explicit)):
            if limit:
                before = now.holding([typed(name, False) for name in unknowns(len(now.entries()))])
                after = self._turn(before, method, times, direction, probe)
                go = unknowns(1)[0], wanted & self._goes(now, times), self._goes(after, times)
                carried = zip(before.entries(), now.entries(), after.entries(), strict=True)
                now = now.holding(close_loop([go, *carried], limit)[1:])
        return now, now.reached == len(times) - 1

    def _goes(self, now: Progress, times: Vector) -> Expr:
        shortest = 2.0**-52 * abs(now.time) + 1e-30 * abs(times[-1] - times[0])
        is_sound = logical_not(any_of(fault != 0 for fault in now.faults))
        return all_of([now.reached < len(times) - 1, now.length > shortest, is_sound])

    def _scales(self, *states: Vector) -> Vector:
        rows = zip(self.atol, self.rtol, *states, strict=True)
        return [atol + rtol * _larger(*map(abs, values)) for atol, rtol, *values in rows]

    def _first_length(self, y: Vector, times: Vector, direction: Expr) -> Expr:
        """The guess of Hairer, Norsett and Wanner."""
        span, scales = abs(times[-1] - times[0]), self._scales(y)
        rates = self.at(self.rates, times[0], y)
        size, speed = _size(y, scales), _size(rates, scales)
        trial = _smaller(select((size < 1e-5) | (speed < 1e-5), 1e-6, 0.01 * size / speed), span)
        later = self.at(
            self.rates, times[0] + trial * direction, _moved(y, trial * direction, rates)
        )
        fastest = _larger(speed, _size(_moved(later, -1.0, rates), scales) / trial)
        guess = select(fastest > 1e-15, (0.01 / fastest) ** 0.2, _larger(1e-6, trial * 1e-3))
        length = _smaller(100 * trial, guess, span)
        return select(length > 0, _larger(length, 2.0**-48 * abs(times[0])), ONE)

    def _turn(
        self,
        now: Progress,
        method: Callable[[Expr, Vector, Expr], tuple[Vector, Vector, int]],
        times: Vector,
        direction: Expr,
        first_probe: Vector,
    ) -> Progress:
        n = len(now.state)
        target = Table(times)[now.reached + 1] if len(times) > 2 else times[1]
        length = _smaller(now.length, self.longest)
        arrives = length >= abs(target - now.time)
        end = select(arrives, target, now.time + length * direction)
        state, error, order = method(now.time, now.state, end - now.time)
        seeds = {y.value: v for y, v in zip(now.state, now.probe, strict=True)}
        carried = directional([*state, *error], seeds)
        probe = carried[:n]
        sizes = zip(self.rtol, first_probe, now.probe, probe, strict=True)
        scales = [_LAXER * _larger(r, _FINEST) * _larger(*map(abs, vs)) for r, *vs in sizes]
        missed, probe_missed = (
            _size(error, self._scales(now.state, state)),
            _size(carried[n:], scales),
        )
        # An infinite slope, as a square root has at 0, does not stop the solution.
        has_slope = probe_missed < math.inf
        missed = _larger(missed, select(has_slope, probe_missed, ZERO))
        is_good = missed < 1
        factor = select(missed < math.inf, 0.9 * missed ** (-1 / order), ZERO)
        factor = _smaller(_larger(factor, 0.2), select(now.refused, ONE, 10.0))
        length = _frozen(select(is_good & arrives, length, abs(end - now.time) * factor))

        def taken(new: Vector, old: Vector, where: Expr = is_good) -> Vector:
            return [select(where, a, b) for a, b in zip(new, old, strict=True)]

        kept = [
            select(now.reached == index // n, state[index % n], old)
            for index, old in enumerate(now.kept)
        ]
        return Progress(
            select(is_good, end, now.time),
            length,
            now.reached + (is_good & arrives),
            logical_not(is_good),
            taken(state, now.state),
            taken(probe, now.probe, is_good & has_slope),
            kept,
            taken(self.at(self.faults, end, state), now.faults),
        )

    def _explicit(self, t: Expr, y: Vector, h: Expr) -> tuple[Vector, Vector, int]:
        """Dormand and Prince's pair: the new state, its error, and the power of h in that."""
        n, stages = len(y), [self.at(self.rates, t, y)]
        for share, weights in zip([*RK45.C[1:], 1.0], [*RK45.A[1:], RK45.B], strict=True):
            state = _moved(y, h, _mix(weights, stages, n))
            stages.append(self.at(self.rates, t + h * float(share), state))
        return state, [h * entry for entry in _mix(RK45.E, stages, n)], 5

    @cached_property
    def _slopes(self) -> Vector:
        return list(jacobian(self.rates, [name.value for name in (*self.state, self.time)]).flat)

    def _implicit(self, t: Expr, y: Vector, h: Expr) -> tuple[Vector, Vector, int]:
        """A Rosenbrock method, which solves linear systems and needs no iteration."""
        n = len(y)
        finite = [select(abs(s) < math.inf, s, ZERO) for s in self.at(self._slopes, t, y)]
        slopes: Any = expressions(finite).reshape(n, n + 1)
        matrix: Any = expressions(np.eye(n)).copy()
        for index in np.ndindex(n, n):
            matrix[index] = total([matrix[index], product((slopes[index], -_GAMMA * h))])
        inverse = np.linalg.inv(traced_array(matrix))
        stages: list[Vector] = []
        for share, drift, states, sides in zip(_TIMES, _DRIFTS, _STATES, _SIDES, strict=True):
            state = _mix([1.0, *states], [y, *stages], n)
            terms = [self.at(self.rates, t + h * share, state), list(slopes[:, n]), *stages]
            side = _mix([h, product((as_expr(drift), h, h)), *sides], terms, n)
            stages.append(list(inverse @ traced_array(side) * _GAMMA))
        return _moved(state, 1.0, stages[-1]), stages[-1], 4
