"""Random numbers in a trace: each is a draw of the filter's, or it would freeze into a constant."""

from __future__ import annotations

import pickle
import random
import sys
from collections.abc import Callable
from types import BuiltinMethodType, MethodType, ModuleType
from typing import Any, NamedTuple, NoReturn

from motes.trace.context import current, plain_step, refuse
from motes.trace.expr import Expr, Key, const, symbol

PROBLEM = "would be drawn once, while the model is built, and then be the same at every step"
MEND = (
    "draw it with step.draw(motes.Normal(0, 1)) or another distribution, or return a "
    "distribution; make fixed random tables outside the function"
)
_MODULES = ("numpy.random.", "random.", "secrets.")
_METHODS = (MethodType, BuiltinMethodType)


class Draw(NamedTuple):
    """A distribution, the symbols for its value, and the condition under which it is drawn."""

    distribution: Any
    values: list[Expr]
    where: Expr


class Drawing:
    """An argument that draws: the part of `step` that the tracer must know."""

    __slots__ = ("_draws", "_ledger")

    def __init__(self) -> None:
        self._draws: list[Any] = []
        self._ledger: list[Draw] = []

    def _stand_in(self, distribution: Any) -> list[Expr]:
        """Symbols for the draw. Each filter decides later what to put in their place."""
        trace = current.get()

        def new() -> list[Expr]:
            first = sum(earlier.size for earlier in self._draws)
            values = [symbol("draw", first + index) for index in range(distribution.size)]
            self._draws.append(distribution)
            self._ledger.append(Draw(distribution, values, trace.run.here() if trace else const(1)))
            return values

        return trace.run.draw(new) if trace and not trace.run.turn else new()

    def _samples(self) -> dict[Key, Expr]:
        """A possible value for the symbols of each draw, in terms of other symbols."""
        raise NotImplementedError

    def _new_draws(self, first: int) -> list[Draw]:
        return self._ledger[first:]

    def _rewind(self, count: int) -> None:
        del self._draws[count:], self._ledger[count:]


def drawn_from(step: Drawing) -> list[Any]:
    """The distribution of each draw so far."""
    return step._draws


def draw(distribution: Any) -> Any:
    """`step.draw` of the function that is running, for a sampler's rule."""
    trace = current.get()
    if (step := trace.step if trace else plain_step.get()) is None:
        raise refuse(f"a random number {PROBLEM}", MEND)
    if trace:
        trace.drew_by_rule = True
    return step.draw(distribution)


def uniforms_in_loop(seed: Callable[[], Expr]) -> Callable[[], Expr] | None:
    """Inside a traced loop, a source of uniform numbers that are new at each turn; else None.

    They are all derived from one uniform number, which `seed` draws outside the loop.
    """
    trace = current.get()
    if trace is None or trace.run.turn is None:
        return None
    trace.draws_in_loop = True
    return lambda: trace.run.uniform(seed)


def refuse_randomness(source: str) -> None:
    """Raise TraceError if a model function is being traced. `source` names the sampler."""
    if current.get():
        raise refuse(f"a random number from {source} {PROBLEM}", MEND)


class Guard:
    """Stands in for a source of random numbers that has no rule, and raises when it is called."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def __getattr__(self, name: str) -> Guard:
        if name.startswith("_"):
            raise AttributeError(name)
        return Guard(getattr(self._source, name))

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        name = getattr(self._source, "__name__", type(self._source).__name__)
        raise refuse(f"a random number from {name} {PROBLEM}", MEND)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, Guard) and isinstance(value._source, self._source)


def guard_for(value: Any) -> Guard | None:
    """A guard if the value is a function, class or object that gives random numbers."""
    if isinstance(value, ModuleType):
        return Guard(value) if value.__name__ == "secrets" else None
    parts = (value, getattr(value, "__self__", None) if isinstance(value, _METHODS) else None)
    modules = [f"{getattr(part, '__module__', type(part).__module__)}." for part in parts]
    is_named = isinstance(value, _METHODS) and getattr(value, "__name__", "") in ("rvs", "urandom")
    return Guard(value) if is_named or any(m.startswith(_MODULES) for m in modules) else None


def shared_generators() -> Any:
    """The states of Python's and numpy's own generators."""
    # numpy loads its random module on first use.
    module = sys.modules.get("numpy.random")
    return random.getstate(), module and pickle.dumps(module.get_state(legacy=False))
