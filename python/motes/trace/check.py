"""The check of a recording: on plain numbers, the function itself must give what its tape gives."""

from __future__ import annotations

import random
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from motes.trace.array import TracedArray, expressions
from motes.trace.context import Trace, plain_step
from motes.trace.expr import Expr, Key, symbol
from motes.trace.graph import symbols
from motes.trace.inputs import UnsizedInputs
from motes.trace.operations import Floats
from motes.trace.paths import any_of
from motes.trace.program import compile_program
from motes.trace.randomness import Drawing
from motes.trace.results import Parts, cases

#: The points take turns at these ranges, so that some lie in the domain of most functions.
_RANGES = ((0.1, 0.9), (-2.0, 2.0), (1.0, 9.0), (-9.0, 4.0))
_JITTER = 1e-7
#: What `step.k` or a drawn count is depends on the reader: `~(k > 1)` needs numpy's, and so on.
_WHOLE_TYPES = (np.int64, int, np.float64)
# Python's list of warning filters is one for all threads.
_QUIET = threading.RLock()


@lru_cache(maxsize=4096)
def _uniform(key: Key, number: int) -> float:
    # A kind may hold a serial number, which depends on what was built before.
    kind = "".join(filter(str.isalpha, key[0]))
    return random.Random(f"{kind} {key[1]} {number}").random()


class Point:
    """A value for every symbol, the same on every machine."""

    def __init__(self, number: int) -> None:
        self._number = number
        self.values: dict[Key, float] = {}

    def __getitem__(self, key: Key) -> float:
        if key not in self.values:
            is_positive = key[0] in ("t", "dt") or key[0].endswith("uniform")
            low, high = _RANGES[self._number % 4 if not is_positive else 0]
            value = round(low + (high - low) * _uniform(key, self._number), 6)
            scale = 1 + 3 * (self._number % 2) * (key[0] in ("t", "dt"))
            self.values[key] = (self._number + 1) % 4 if key[0] == "k" else value * scale
        return self.values[key]

    def columns(self, key: Key) -> list[float]:
        """The value, and two that show how far round-off could move a result."""
        value = self[key]
        shift = 0 if value % 1 == 0 else value * _JITTER * (0.5 + _uniform(key, ~self._number))
        return [value, value + shift, value - shift * (-1) ** key[1]]


def _evaluate(exprs: Sequence[Expr], points: list[Point]) -> Floats:
    """Of shape (expressions, points, 3): at each point, and at two beside it."""
    values = np.empty((len(exprs), len(points), 3))
    values[:] = np.array([entry.constant or 0.0 for entry in exprs]).reshape(-1, 1, 1)
    if live := [i for i, entry in enumerate(exprs) if entry.op != "const"]:
        outputs = [exprs[i] for i in live]
        keys = sorted(symbols(outputs))
        given = np.array([[point.columns(key) for point in points] for key in keys], dtype=float)
        program = compile_program(outputs, keys, [])
        found = program.evaluate(given.reshape(len(keys), 3 * len(points)), np.empty(0))
        values[live] = found.reshape(len(live), -1, 3)
    return values


class _PlainStep:
    """An argument whose attributes are those of another, at a point."""

    def __init__(self, step: Any, convert: Callable[[Any], Any], draws: Iterator[Any]) -> None:
        self._step, self._convert, self._draws = step, convert, draws
        self.drawn_from: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        value = self.__dict__[name] = self._convert(getattr(self._step, name))
        return value

    def draw(self, distribution: Any) -> Any:
        self.drawn_from.append(distribution)
        values = next(self._draws, None) or [symbol("spare", i) for i in range(distribution.size)]
        return self._convert(expressions(values).reshape(distribution.shape))


class _OutsideDomain(Exception):
    """The function raises at the point."""


class Disagreement(NamedTuple):
    point: str
    what: str


class Check:
    """One recording, evaluated at some points."""

    def __init__(self, trace: Trace, args: tuple[Any, ...], result: Any, n_points: int) -> None:
        self._args, self._tolerance = args, trace.tolerance
        self._points = points = [Point(number) for number in range(n_points)]
        self._draws = trace.step._new_draws(trace.first_draw) if trace.step else []
        if self._draws:
            samples = trace.step._samples()
            values = _evaluate(list(samples.values()), points)[..., 0]
            for point, column in zip(points, values.T.tolist(), strict=True):
                point.values.update(zip(samples, column, strict=True))
        self._results = [cases(draw.distribution) for draw in self._draws] + [cases(result)]
        self._failing = any_of(where for where, _ in trace.faults)
        exprs = [self._failing, *(draw.where for draw in self._draws)]
        for where, parts in (case for found in self._results for case in found):
            exprs += [where, *(entry for array in parts.arrays for entry in array.flat)]
        self._rows = {id(entry): row for row, entry in enumerate(exprs)}
        self._values = _evaluate(exprs, points)

    def _at(self, exprs: Any, index: int) -> Floats:
        rows = (
            [self._rows[id(entry)] for entry in np.ravel(exprs)]
            if not isinstance(exprs, Expr)
            else self._rows[id(exprs)]
        )
        values: Floats = self._values[rows, index]
        return values

    def against(self, function: Callable[..., Any]) -> Disagreement | None:
        """The first point at which the function gives something else."""
        with _QUIET, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for index in range(len(self._points)):
                # Where the tape fails, the function might never return.
                if self._at(self._failing, index)[0] == 0:
                    found = None
                    for whole in _WHOLE_TYPES:
                        with suppress(_OutsideDomain):
                            if (found := self._compare(function, index, whole)) is None:
                                break
                    if found:
                        return found
        return None

    def _compare(self, function: Any, index: int, whole: type) -> Disagreement | None:
        point = self._points[index]
        reached = [i for i, draw in enumerate(self._draws) if self._at(draw.where, index)[0]]
        draws = iter([self._draws[i].values for i in reached])

        def convert(value: Any) -> Any:
            if isinstance(value, UnsizedInputs):
                value = expressions([symbol("u", i) for i in range(value.count)])
            if not isinstance(value, (Expr, TracedArray, np.ndarray)):
                return value
            entries = expressions(value)
            numbers = [e.value if e.op == "const" else point[e.value] for e in entries.flat]
            array = np.array(numbers, dtype=float).reshape(entries.shape)
            return array if array.ndim else whole(array) if array % 1 == 0 else array[()]

        args = [
            _PlainStep(arg, convert, draws) if hasattr(arg, "dt") else convert(arg)
            for arg in self._args
        ]
        step = next((arg for arg in args if isinstance(arg, _PlainStep)), None)
        token = plain_step.set(step)
        try:
            results = [function(*args)]
        except Exception as error:
            if isinstance(getattr(error, "disagreement", None), Disagreement):
                raise
            raise _OutsideDomain from None
        finally:
            plain_step.reset(token)
        results[:0] = step.drawn_from if step else []
        if len(results) != len(reached) + 1:
            what = f"draws {len(results) - 1} times, and its recording {len(reached)} times"
            return Disagreement(self._describe(point), what)
        for result, recorded in zip(
            results, [self._results[i] for i in (*reached, -1)], strict=True
        ):
            taken = [parts for where, parts in recorded if self._at(where, index)[0]]
            for (_, given), parts in zip(cases(result), taken, strict=False):
                if difference := self._differ(given, parts, index):
                    return Disagreement(self._describe(point), difference)
        return None

    def _differ(self, given: Parts, recorded: Parts, index: int) -> str | None:
        if given.kind != recorded.kind or len(given.arrays) != len(recorded.arrays):
            return f"gives {given.kind}, and its recording {recorded.kind}"
        for mine, theirs in zip(given.arrays, recorded.arrays, strict=True):
            if mine.size != 1 and mine.shape != theirs.shape:
                return f"gives the shape {mine.shape}, and its recording {theirs.shape}"
            values = self._at(theirs, index)
            if [entry.constant for entry in mine.flat] == values[:, 0].tolist():
                continue
            right = _evaluate(list(mine.flat), [self._points[index]])[:, 0, 0]
            value, size = values[:, 0], np.abs(right)
            spread = np.abs(values - value[:, None]).max(axis=1, initial=0)
            allowed = 100 * spread + 1e-6 * size + self._tolerance * (1 + size)
            allowed += 1e-12 * max(1.0, size.max(initial=0))
            # Beside a singular point, a finite value is round-off.
            is_wrong = (np.abs(value - right) > allowed) | (~np.isfinite(value) & (size < 1e12))
            if (is_wrong & np.isfinite(right)).any():
                return f"gives {_show(right)}, and its recording {_show(value)}"
        return None

    def _describe(self, point: Point) -> str:
        kinds: dict[str, list[float]] = {}
        for (kind, _), value in sorted(point.values.items()):
            kinds.setdefault(kind, []).append(value)
        names = {"x": "x", "y": "y", "draw": "the draws"} | {k: f"step.{k}" for k in _STEP}
        shown = [
            f"{names.get(kind, 'the value')} = {_show(values[0] if kind in _STEP[:3] else values)}"
            for kind, values in kinds.items()
            if kind in names or kind.endswith("value")
        ]
        return ", ".join(shown) or "any point"


_STEP = ("k", "t", "dt", "u", "previous")


def _show(values: Any) -> str:
    return np.array2string(np.asarray(values), precision=8, separator=", ", max_line_width=999)


def can_check(trace: Trace, args: tuple[Any, ...]) -> bool:
    """Not if the arguments or the draws have no plain counterpart."""
    is_plain = all(isinstance(a, (Expr, TracedArray, Drawing)) or hasattr(a, "dt") for a in args)
    return is_plain and not trace.draws_in_loop
