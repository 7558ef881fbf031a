"""Keep random numbers out of a trace, where they would freeze into constants."""

from __future__ import annotations

import random
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from motes.trace.context import current, refuse

PROBLEM = "would be drawn once, while the model is built, and then be the same at every step"
MEND = (
    "draw it with step.draw(motes.Normal(0, 1)) or another distribution, or return a "
    "distribution; make fixed random tables outside the function"
)
_MODULES = ("numpy.random", "random", "secrets")


def refuse_randomness(source: str) -> None:
    """Raise TraceError if a model function is being traced. `source` names the sampler."""
    if current.get():
        raise refuse(f"a random number from {source} {PROBLEM}", MEND)


def draw(distribution: Any) -> Any:
    """`step.draw` of the function that is being traced, for a sampler's rule."""
    trace = current.get()
    if trace is None or trace.step is None:
        raise refuse(f"a random number {PROBLEM}", MEND)
    return trace.step.draw(distribution)


class Guard:
    """Stands in for a source of random numbers, and raises when it is called."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Guard:
        if name.startswith("_"):
            raise AttributeError(name)
        return Guard(f"{self._name}.{name}")

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise refuse(f"a random number from {self._name} {PROBLEM}", MEND)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, Guard)


def _is_random_module(name: Any) -> bool:
    return isinstance(name, str) and f"{name}.".startswith(tuple(f"{m}." for m in _MODULES))


def is_generator(value: Any) -> bool:
    if isinstance(value, random.Random):
        return True
    # numpy loads its random module on first use; until then there are no generators.
    module = sys.modules.get("numpy.random")
    return module is not None and isinstance(
        value, (module.Generator, module.RandomState, module.BitGenerator)
    )


def guard_for(value: Any) -> Guard | None:
    """A guard if the value is a random module, function, class or generator."""
    if isinstance(value, ModuleType):
        return Guard(value.__name__) if _is_random_module(value.__name__) else None
    if is_generator(value):
        return Guard(type(value).__name__)
    if callable(value):
        name = getattr(value, "__name__", "")
        if is_generator(getattr(value, "__self__", None)) or name in ("rvs", "urandom"):
            return Guard(name)
        if _is_random_module(getattr(value, "__module__", None)):
            return Guard(name)
    return None


class Watch:
    """Notices draws from generators that were reached by some way round the guards."""

    def __init__(self) -> None:
        self._watched: list[tuple[Callable[[], Any], Callable[[Any], None], Any]] = []
        self._add(random.getstate, random.setstate)
        self._add(partial(np.random.get_state, legacy=False), np.random.set_state)

    def _add(self, read: Callable[[], Any], write: Callable[[Any], None]) -> None:
        self._watched.append((read, write, read()))

    def add(self, generator: Any) -> None:
        if hasattr(generator, "get_state"):
            self._add(partial(generator.get_state, legacy=False), generator.set_state)
        elif not isinstance(generator, random.Random):
            bits = getattr(generator, "bit_generator", generator)
            self._add(lambda: bits.state, lambda state: setattr(bits, "state", state))
        elif not isinstance(generator, random.SystemRandom):
            self._add(generator.getstate, generator.setstate)

    def moved(self) -> bool:
        return not all(_same(read(), state) for read, _, state in self._watched)

    def start_over(self) -> None:
        self._watched = [(read, write, read()) for read, write, _ in self._watched]

    def restore(self) -> None:
        for read, write, state in self._watched:
            if not _same(read(), state):
                write(state)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return _same(list(a.values()), list(b.values()))
    if isinstance(a, np.ndarray):
        return bool(np.array_equal(a, b))
    if isinstance(a, (list, tuple)) and len(a) < 10:
        return len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b)
