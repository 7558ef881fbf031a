"""Cutting a row into sub-steps, for a transition that is accurate over a short time only.

A sub-step is a row of its own, with the same `k` and inputs. Only the last has the observation.
Filters therefore need nothing new: they linearise, propose and smooth at every sub-step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from .. import _core
from .._arguments import Floats
from .._records import Record, Recordable
from ..distributions.algebra import all_of
from ..trace import (
    Expr,
    compile_program,
    from_record,
    substitute,
    symbol,
    symbols,
    to_record,
)
from .layout import DT, Layout, T

#: The mean and the standard deviations of the state as it now is.
Look = Callable[[], tuple[Floats, Floats]]

#: A sub-step is the row, halved at most this often.
_HALVINGS = 48
#: This many lengths are tested at once, up to the last step's doubled `_GROWTH` times.
_RUNGS, _GROWTH = 14, 6
_MOST_SUBSTEPS = 1_000_000
#: A row that will clearly need too many sub-steps is given up at a multiple of this many.
_REVIEW = 5_000
#: Even times are not exactly even, and a `dt` a rounding error too long must not be cut in two.
SLACK = 1 + 1e-6
#: Accuracy is tested at the mean, and at points this many standard deviations from it.
_REACH = 1.5
_PATTERNS = 4


class ExplainedFailure(_core.StepFailure):
    """A failure whose message is already the cause for the user."""


def probes(accurate: Expr, n_states: int) -> tuple[list[tuple[str, int]], Floats]:
    """The symbols that place a test of accuracy, and their values (symbols, tests)."""
    n_wieners = max((i + 1 for kind, i in symbols([accurate]) if kind == "wiener"), default=0)

    def signs(count: int, mask: int) -> list[float]:
        return [(-1.0) ** (index & mask).bit_count() for index in range(count)]

    columns = [[1.0, *[0.0] * n_states, *signs(n_wieners, 0)]]
    for mask in range(min(_PATTERNS, max(n_states, n_wieners))):
        for reach in (_REACH, -_REACH):
            offsets = [reach * sign for sign in signs(n_states, mask)]
            columns.append([0.0, *offsets, *signs(n_wieners, mask)])
    offsets_at = [("offset", index) for index in range(n_states)]
    wieners_at = [("wiener", index) for index in range(n_wieners)]
    return [("central", 0), *offsets_at, *wieners_at], np.array(columns).T


class Pace(Recordable, tag="Pace"):
    """How long a step may be: no more than `longest`, or else short enough to be `accurate`.

    `accurate` says whether a step of length ("dt", 0) from the time ("t", 0) is. It reads the
    row's `k` and inputs, the state's ("mean", i) and ("std", i), the ("spread", i) against which
    an error counts as small, and the symbols of `probes`.
    """

    def __init__(self, longest: float = math.inf, accurate: Expr | None = None) -> None:
        self.longest = longest
        self.accurate = accurate
        self._ladders: dict[int, tuple[_core.Program, Floats]] = {}

    @classmethod
    def strictest(cls, paces: Sequence[Pace]) -> Pace:
        """The steps that suit every one of `paces`."""
        longest = min(pace.longest for pace in paces)
        tests = [pace.accurate for pace in paces if pace.accurate is not None]
        return cls(accurate=all_of([*tests, symbol("dt") <= longest])) if tests else cls(longest)

    def whole_rows(self, rows: Floats) -> int:
        """How many of the first rows are sure to need no cutting; it may stop short."""
        if self.accurate is not None:
            return 0
        long = rows[:4096, DT] > self.longest * SLACK
        return int(long.argmax()) if long.any() else len(long)

    def cuts_any(self, rows: Floats) -> bool:
        """Whether one of the rows may need cutting."""
        return self.accurate is not None or bool((rows[:, DT] > self.longest * SLACK).any())

    def cut(
        self, layout: Layout, row: Floats, look: Look, scale: Floats | float = 0.0
    ) -> Iterator[tuple[Floats, bool]]:
        """Each sub-step, and whether it is the last. `look` must show it taken before the next.

        `scale` is a size of each state against which errors may count as small.
        """
        span = float(row[DT])
        if self.accurate is None or span == 0:
            shares = self._even_shares(span)
        else:
            shares = self._chosen_shares(layout, row, look, scale)
        for share, left in shares:
            part = row.copy()
            part[DT] = span * share
            if left:
                part[T], part[layout.observed] = row[T] - span * left, np.nan
            yield part, not left

    def _even_shares(self, span: float) -> Iterator[tuple[float, float]]:
        needed = span / (self.longest * SLACK)
        if needed > _MOST_SUBSTEPS:
            raise _too_many(span, f"steps of at most {self.longest:.3g}")
        count = max(1, math.ceil(needed))
        return ((1 / count, left / count) for left in reversed(range(count)))

    def _chosen_shares(
        self, layout: Layout, row: Floats, look: Look, scale: Floats | float
    ) -> Iterator[tuple[float, float]]:
        program, tests = self._ladder(layout)
        whole = left = top = marked = 2**_HALVINGS
        covered = 0
        for taken in itertools.count(1):
            mean, std = look()
            if taken == 1:
                first = mean
            spread = np.maximum(np.maximum(std, scale), abs(mean - first))
            shared = np.concatenate([row, mean, std, spread, (left / whole, 0.0)])
            length = 0
            while top and not length:
                shared[-1] = top / whole
                # The tests go from short steps to long ones. A long step can pass by chance, as
                # when it spans a whole period, so the first failure decides.
                passed = program.evaluate(tests, shared)[0]
                failed = int(passed.argmin())
                rungs = _RUNGS if passed[failed] else failed * _RUNGS // len(passed)
                length, top = top >> (_RUNGS - rungs) if rungs else 0, top >> _RUNGS
            # No step passes for a state that is certain and starts from rest, or for a NaN.
            length = max(length, 1)
            top, length = min(whole, length << _GROWTH), min(left, length)
            left -= length
            if taken % _REVIEW == 0:
                before, covered, marked = covered, marked - left, left
                hopeless = covered < 1.5 * before and left * _REVIEW > _MOST_SUBSTEPS * covered
                if hopeless or taken > _MOST_SUBSTEPS:
                    raise _too_many(row[DT], f"steps of about {row[DT] * length / whole:.3g}")
            yield length / whole, left / whole
            if not left:
                return

    def _ladder(self, layout: Layout) -> tuple[_core.Program, Floats]:
        """A program that tests every length of step at every probe, and its varying inputs."""
        if layout.row_len not in self._ladders:
            assert self.accurate is not None
            placed, values = probes(self.accurate, layout.n_states)
            shares = np.repeat(0.5 ** np.arange(_RUNGS - 1, -1, -1), values.shape[1])
            span, end = symbol("dt"), symbol("t")
            step = {
                ("dt", 0): span * symbol("top") * symbol("share"),
                ("t", 0): end - span * symbol("left"),
            }
            state = [
                (kind, i) for kind in ("mean", "std", "spread") for i in range(layout.n_states)
            ]
            program = compile_program(
                substitute([self.accurate], step),
                [("share", 0), *placed],
                [*layout.row_keys, *state, ("left", 0), ("top", 0)],
            )
            tests = np.vstack([shares, np.tile(values, _RUNGS)])
            self._ladders[layout.row_len] = program, np.ascontiguousarray(tests)
        return self._ladders[layout.row_len]

    def _to_record(self) -> Record:
        graph: Any = None if self.accurate is None else to_record([self.accurate])
        return {"longest": self.longest, "accurate": graph}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        if not record["longest"] > 0:
            raise ValueError("the longest step must be above 0")
        graph = record["accurate"]
        return cls(float(record["longest"]), None if graph is None else from_record(graph)[0])


def _too_many(span: float, steps: str) -> ExplainedFailure:
    return ExplainedFailure(
        "substeps",
        f"dt is {span:g}, but the differential equation needs {steps}, which is too many; check "
        "the unit of the times and that the solution does not blow up, or put rows of NaN in the "
        "gap, or set max_step",
    )
