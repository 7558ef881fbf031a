"""dX = f dt + sigma dW as expressions, and the test of whether a step is short enough for it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..distributions import Distribution
from ..distributions.algebra import (
    ONE,
    ZERO,
    Exprs,
    all_of,
    diagonal,
    inner,
    product,
    select,
    total,
    vector,
    without_zero_columns,
)
from ..errors import TraceError
from ..model.law import keys, variables
from ..model.step import Step
from ..trace import (
    Expr,
    Key,
    apply,
    call_traced,
    const,
    drawn_from,
    expressions,
    is_affine,
    jacobian,
    substitute,
    symbol,
    symbols,
    traced_array,
)
from ..trace.loops import close_loop

TIME, SPAN = ("t", 0), ("dt", 0)
#: The most that a step times a rate of feedback may be, over the change allowed in a step.
_FEEDBACK = 4
#: The outermost particles lie about this many times as far out as the probes of `Pace`. The rate
#: of feedback there counts up to `_STIFFER` times the probe's, as there may be a pole in between.
_TAIL, _STIFFER = 3.0, 32.0
#: Coefficients that read the time are looked at this often in a step, so as to notice a pulse.
_GLANCES = 32
#: A step's error may always be this much of the allowance, and this much of its movement.
_LEAST_SHARE, _FINEST = 0.01, 1e-11
#: An error outgrows the spread about this much, as the states are known better jointly than singly.
_GROWTH = 20
#: The share of its movement that an accurate step may miss where there is no feedback to go by.
_LEAST_ERROR = 1e-6
_LAST_PLACES = 4 * math.ulp(1.0)


def trace_coefficient(role: str, function: Any, n_states: int, step: Step) -> Exprs:
    """What `function(x, step)` returns; a constant may stand in for the function."""
    given = function
    if callable(function):
        state = traced_array(vector(variables("x", n_states)))
        given = call_traced(function, state, step, role=role)
    needed = f"{role} must give a number or an array of numbers, not {given!r}"
    if given is None or isinstance(given, Distribution):
        raise TypeError(needed)
    try:
        values = expressions(given).copy()
    except TraceError:
        raise
    except (TypeError, ValueError):
        raise TypeError(needed) from None
    if drawn_from(step):
        raise ValueError(f"{role} must not call step.draw: the noise comes from the diffusion")
    if SPAN in symbols(values):
        raise ValueError(f"{role} must not read step.dt: it is a rate, per unit of time")
    for entry in values.flat:
        if entry.constant is not None and not np.isfinite(entry.constant):
            raise ValueError(f"{role} must be finite, not {entry.constant}")
    return values


def as_vector(role: str, values: Exprs, size: int | None) -> list[Expr]:
    if values.ndim > 1 or values.size == 0 or size not in (None, values.size):
        needed = "a 1-D array" if size is None else f"({size},), one value for each state,"
        raise ValueError(f"{role} gave an array of shape {values.shape}; {needed} is needed")
    return list(values.flat)


def at(values: Sequence[Expr], state: Sequence[Expr], time: Expr) -> list[Expr]:
    """The expressions at another state and time."""
    return substitute(values, {TIME: time} | dict(zip(keys("x", len(state)), state, strict=True)))


@dataclass(frozen=True, eq=False)
class Equation:
    """The drift (n,) and the diffusion (n, s), in the state, the time and the row's inputs."""

    drift: list[Expr]
    diffusion: Exprs

    @classmethod
    def trace(cls, drift: Any, diffusion: Any, n: int, step: Step) -> Equation:
        rates = as_vector("drift", trace_coefficient("drift", drift, n, step), n)
        spread = trace_coefficient("diffusion", diffusion, n, step)
        if spread.shape in ((), (n,)):
            spread = diagonal(list(np.broadcast_to(spread, (n,))))
        if spread.ndim != 2 or len(spread) != n:
            raise ValueError(
                f"diffusion gave an array of shape {spread.shape}; a number, ({n},) for "
                f"independent noises, or ({n}, s) for s Wiener processes is needed"
            )
        return cls(rates, without_zero_columns(spread))

    @property
    def size(self) -> int:
        return len(self.drift)

    @cached_property
    def symbols(self) -> set[Key]:
        return symbols([*self.drift, *self.diffusion.flat])

    @cached_property
    def is_additive(self) -> bool:
        """Whether the diffusion is free of the state."""
        return symbols(list(self.diffusion.flat)).isdisjoint(keys("x", self.size))

    @cached_property
    def is_linear(self) -> bool:
        return self.is_additive and is_affine(self.drift, keys("x", self.size))

    @cached_property
    def can_oscillate(self) -> bool:
        """Whether the drift lets a state act on itself through others."""
        slopes = jacobian(self.drift, keys("x", self.size))
        return has_cycle(np.where(np.eye(self.size), vector([ZERO]), slopes))

    def flow(self, x: Sequence[Expr], start: Expr, end: Expr, span: Expr) -> list[Expr]:
        """Where the drift alone takes `x` in `span`, by the classical Runge-Kutta method.

        An undamped oscillation forgets no error. At the length of step that suits the noise, a
        method of order 2 would lose a hundredth of its phase in every period.
        """

        def moved(rates: list[Expr], length: Expr) -> list[Expr]:
            return [total([old, product(rate, length)]) for old, rate in zip(x, rates, strict=True)]

        half = span * 0.5
        first = at(self.drift, x, start)
        second = at(self.drift, moved(first, half), start + half)
        third = at(self.drift, moved(second, half), start + half)
        fourth = at(self.drift, moved(third, span), _just_before(end, span))
        stages = zip(first, second, third, fourth, strict=True)
        return moved([a + (b + c) * 2.0 + d for a, b, c, d in stages], span * (1 / 6))

    def with_integrals(self, rates: Sequence[Expr], root: Exprs) -> Equation:
        """With more states, which sum up `rates` and Wiener processes of their own times `root`."""
        (n, s), (m, r) = self.diffusion.shape, root.shape
        diffusion = expressions(np.zeros((n + m, s + r))).copy()
        diffusion[:n, :s], diffusion[n:, s:] = self.diffusion, root
        return Equation([*self.drift, *rates], diffusion)

    def along_noises(self, values: Sequence[Expr]) -> Exprs:
        """(len(values), s): each value's derivative along each column of the diffusion."""
        slopes = jacobian(values, keys("x", self.size))
        entries = [
            total(product(row[i], entry) for i, entry in noise)
            for row in slopes
            for noise in self._noises
        ]
        return vector(entries).reshape(len(values), self.diffusion.shape[1])

    def generator(self, values: Sequence[Expr]) -> list[Expr]:
        """How fast each value is expected to change at a fixed time, by Ito's formula."""
        pairs = zip(jacobian(values, keys("x", self.size)), self.ito_terms(values), strict=True)
        return [total([inner(slopes, self.drift), term]) for slopes, term in pairs]

    def ito_terms(self, values: Sequence[Expr]) -> list[Expr]:
        """The part of `generator` that comes from the noise meeting each value's curvature."""
        state = keys("x", self.size)

        def term(slopes: Exprs) -> Expr:
            if all(slope.constant is not None for slope in slopes):
                return ZERO
            curvature = jacobian(list(slopes), state)
            return 0.5 * total(
                product(a, total(product(curvature[i, j], b) for j, b in noise))
                for noise in self._noises
                for i, a in noise
            )

        return [term(slopes) for slopes in jacobian(values, state)]

    @cached_property
    def _noises(self) -> list[list[tuple[int, Expr]]]:
        """The states that each noise drives, and how. Sums over all states would cost n^5."""
        return [[(i, s) for i, s in enumerate(c) if s.constant != 0] for c in self.diffusion.T]

    def accuracy(
        self, change: float, floor: float, n_states: int | None = None, *, curved: bool = False
    ) -> Expr:
        """Whether the coefficients change little over a step, in the symbols that `Pace` names.

        What an Euler step would miss, in the mean and in the variance of each state, must be
        below `change` times the step's own movement plus `floor` times the state's spread. Both
        sides have the state's units. Differences are taken, so a jump is noticed too.
        Components from `n_states` on are integrals, on which nothing depends. With `curved`, what a
        second-order step would miss must be `change` times smaller again: it can be large where
        the drift passes through a peak.
        """
        n, span, time = n_states or self.size, symbol(*SPAN), symbol(*TIME)
        here = [symbol("mean", i) + symbol("offset", i) * symbol("std", i) for i in range(n)]
        coefficients = [*self.drift, *(inner(row, row) for row in self.diffusion)]
        coefficients.append(self._feedback(n))
        now = at(coefficients, here, time)
        kicks = at([inner(r, variables("wiener", len(r))) for r in self.diffusion[:n]], here, time)

        def ends(length: Expr) -> Iterator[list[Expr]]:
            for noise in (apply("sqrt", length), -apply("sqrt", length)):
                state = [here[i] + now[i] * length + kicks[i] * noise for i in range(n)]
                yield at(coefficients, state, _just_before(time + length, length))

        (up, down), (half_up, half_down) = ends(span), ends(span * 0.5)
        shifts = [(a + b) * 0.5 - c for a, b, c in zip(up, down, now, strict=True)]
        # However wide the spread, a step must be short beside the dynamics' own time scale.
        limit = const((_FEEDBACK * change) ** 2)
        tests = [_within(product(values[-1], span * span), limit) for values in (now, up, down)]
        # The tails need not be accurate, but a step that overshoots there ends in an overflow.
        far = [x + (_TAIL - 1) * symbol("offset", i) * symbol("std", i) for i, x in enumerate(here)]
        if (stiffest := at(coefficients[-1:], far, time)[0]) is not now[-1]:
            tests.append(_within(apply("min", stiffest, _STIFFER**2 * now[-1]) * span**2, ONE))
        pulses = [_missed_in_time(value, here, curved) for value in coefficients[:-1]]
        for i in range(self.size):
            movement = abs(now[i]) * span + apply("sqrt", now[self.size + i] * span)
            # A state that is certain and at rest has no spread until it moves by its last place.
            small = floor * symbol("spread", i) + _LAST_PLACES * abs(here[i]) if i < n else 0.0
            missed = (abs(shifts[i]) + abs(up[i] - down[i]) * 0.5) * (span * 0.5)
            tests.append(_within(missed, change * movement + small))
            tests.append(
                _within(pulses[i], (change if curved else 1) * (change * movement + small))
            )
            if curved:
                bend = shifts[i] - (half_up[i] + half_down[i] - 2.0 * now[i])
                tests.append(
                    _within(abs(bend) * (span * (2 / 3)), change * (change * movement + small))
                )
            for missed in (abs(shifts[self.size + i]) * (span * 0.5), pulses[self.size + i]):
                tests.append(_within(missed, change * movement**2 + small**2 / change))
        return all_of(tests)

    def also_precise(self, accurate: Expr, tolerance: float, n_states: int | None = None) -> Expr:
        """Whether, besides, the error of `flow` at the mean is small beside the state's spread.

        That matters for a state that is known far better than it moves, as an orbit is. Errors add
        up, so a step has its share of the allowance for one time scale of the dynamics. A state
        that is certain has no spread to be measured against.
        """
        n, span, time = n_states or self.size, symbol(*SPAN), symbol(*TIME)
        own, mean = Equation(self.drift[:n], self.diffusion[:n]), variables("mean", n)
        turn = apply("sqrt", at([self._feedback(n)], mean, time)[0]) * span
        share = tolerance / _GROWTH * apply("max", turn, _LEAST_SHARE)

        def are_small(errors: Iterable[Expr], moves: Iterable[Expr]) -> Expr:
            return all_of(
                ~((error > share * std + _FINEST * move + last) & (std > last))
                for error, move, std, x in zip(
                    errors, moves, variables("std", n), mean, strict=True
                )
                for last in [_LAST_PLACES * abs(x)]
            )

        moves = [abs(rate) * span for rate in at(own.drift, mean, time)]
        guess = apply("max", turn**4 / 60, _LEAST_ERROR)
        is_safe = are_small((move * guess for move in moves), moves)
        doubt = all_of([accurate, symbol("central"), is_safe == 0])
        length = symbol("length")
        half, end = length * 0.5, time + length
        whole = own.flow(mean, time, end, length)
        halves = own.flow(own.flow(mean, time, time + half, half), time + half, end, half)
        passes = are_small((abs(a - b) for a, b in zip(whole, halves, strict=True)), moves)
        # As a loop of one turn or none, the three trial steps cost nothing where there is no doubt.
        once = [(symbol("doubt"), doubt, ZERO), (length, span, length)]
        return close_loop([*once, (symbol("passes"), accurate, passes)], 1)[-1]

    def _feedback(self, n: int) -> Expr:
        """The squared fastest rate at which a state acts on itself, directly or through another."""
        slopes, fastest = jacobian(self.drift[:n], keys("x", n)), ZERO
        for row, column in zip(slopes, slopes.T, strict=True):
            fastest = apply("max", fastest, inner(map(abs, row), map(abs, column)))
        return fastest


def _just_before(end: Expr, span: Expr) -> Expr:
    """A step's last moment. What changes at its very end, as a schedule does, is the next one's."""
    return end - apply("min", span, span * 1e-8 + abs(end) * 2.0**-52)


def _missed_in_time(value: Expr, state: Sequence[Expr], by_slope: bool) -> Expr:
    """How much of the value's integral over a step, at a fixed state, a straight line misses.

    The line is the chord, and with `by_slope` also the tangent that a Taylor step follows.
    """
    if TIME not in symbols([value]):
        return ZERO
    time, span = symbol(*TIME), symbol(*SPAN)
    shares = [index / _GLANCES for index in range(_GLANCES + 1)]
    times = [*(time + span * share for share in shares[:-1]), _just_before(time + span, span)]
    course = [at([value], state, moment)[0] for moment in times]
    rise = course[-1] - course[0]
    gaps = (abs(v - course[0] - rise * share) for v, share in zip(course, shares, strict=True))
    missed = total(gaps) * (1 / _GLANCES)
    if by_slope:
        slope = at([jacobian([value], [TIME])[0, 0]], state, time)[0]
        # This is three times the step's error, as such errors tend to have one sign and add up.
        missed = apply("max", missed, abs(slope * span - rise))
    return missed * span


def _within(error: Expr, allowed: Expr) -> Expr:
    """NaN fails at the mean alone: another probe may lie where no state ever is."""
    if error.constant == 0:
        return ONE
    return select(symbol("central"), error <= allowed, apply("eq", error > allowed, 0.0))


def has_cycle(matrix: Exprs) -> bool:
    """Whether its entries that are not a constant 0 lead from some state back to itself."""
    links = np.array([entry.constant != 0 for entry in matrix.flat]).reshape(matrix.shape)
    for _ in range(math.ceil(math.log2(len(matrix)))):
        links = links @ links
    return bool(links.any())


def replaced(values: Exprs, replacements: Mapping[Key, Any]) -> Exprs:
    return vector(substitute(list(values.flat), replacements)).reshape(values.shape)
