"""How long a sub-step may be. The core's `engine/pace.rs` cuts rows accordingly."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from .layout import DT, Layout

#: Even times are not exactly even, and a `dt` a rounding error too long must not be cut in two.
SLACK = 1 + 1e-6
#: Accuracy is tested at the mean, and at points this many standard deviations from it.
_REACH = 1.5
_PATTERNS = 4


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
    an error counts as small, and the symbols of `probes`. With `marks`, a row's sub-steps after the
    first have 1/2 added to their `k`.
    """

    def __init__(
        self, longest: float = math.inf, accurate: Expr | None = None, *, marks: bool = False
    ) -> None:
        self.longest, self.marks = longest, marks
        self.accurate = accurate
        self._ladders: dict[int, tuple[_core.Program, Floats]] = {}

    @classmethod
    def strictest(cls, paces: Sequence[Pace]) -> Pace:
        """The steps that suit every one of `paces`."""
        longest = min(pace.longest for pace in paces)
        tests = [pace.accurate for pace in paces if pace.accurate is not None]
        marks = any(pace.marks for pace in paces)
        if tests:
            return cls(accurate=all_of([*tests, symbol("dt") <= longest]), marks=marks)
        return cls(longest, marks=marks)

    def cuts_any(self, rows: Floats) -> bool:
        """Whether one of the rows may need cutting."""
        return self.accurate is not None or bool((rows[:, DT] > self.longest * SLACK).any())

    def pacer(self, layout: Layout, values: Floats) -> _core.Pacer:
        """`values` are those of the model's parameters."""
        if self.accurate is None:
            return _core.Pacer(self.longest, self.marks, None)
        program, places = self._ladder(layout, self.accurate)
        return _core.Pacer(self.longest, self.marks, (program.bound(values), places))

    def _ladder(self, layout: Layout, accurate: Expr) -> tuple[_core.Program, Floats]:
        """A program that tests a length of step at a probe, and the probes."""
        if layout.row_len not in self._ladders:
            placed, places = probes(accurate, layout.n_states)
            span, end = symbol("dt"), symbol("t")
            step = {
                ("dt", 0): span * symbol("top") * symbol("share"),
                ("t", 0): end - span * symbol("left"),
            }
            state = [
                (kind, i) for kind in ("mean", "std", "spread") for i in range(layout.n_states)
            ]
            program = compile_program(
                substitute([accurate], step),
                [("share", 0), *placed],
                [*layout.row_keys, *state, ("left", 0), ("top", 0)],
            )
            self._ladders[layout.row_len] = program, places
        return self._ladders[layout.row_len]

    def _to_record(self) -> Record:
        graph: Any = None if self.accurate is None else to_record([self.accurate])
        return {"longest": self.longest, "accurate": graph} | ({"marks": 1} if self.marks else {})

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        if not record["longest"] > 0:
            raise ValueError("the longest step must be above 0")
        graph = record["accurate"]
        accurate = None if graph is None else from_record(graph)[0]
        return cls(float(record["longest"]), accurate, marks="marks" in record)
