"""Work that runs here or on an executor, with the same result either way."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from .._arguments import Floats, seed_bits
from ..filtering import Filter, driver_of
from ..model import compiled, model_of

_R = TypeVar("_R")


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures executor or None, not {executor!r}")


def each(work: Callable[..., _R], jobs: Sequence[tuple[Any, ...]], executor: Any) -> Iterator[_R]:
    """`work(*job)` for each job, in order. Those not begun are cancelled on leaving."""
    if executor is None:
        yield from (work(*job) for job in jobs)
        return
    futures = []
    try:
        for job in jobs:
            futures.append(executor.submit(_Job(work, job)))
        while futures:
            result = futures[0].result()
            del futures[0]
            yield result
    finally:
        for future in futures:
            future.cancel()


class _Job:
    """Opaque, because Dask searches tuples and lists among a task's arguments for other tasks."""

    def __init__(self, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._work, self._arguments = work, arguments

    def __call__(self) -> Any:
        return self._work(*self._arguments)


def derived_seed(seed: int, *place: int) -> int:
    """A seed for one part of a job. Seeds 1 and 2 share none, as `seed + index` would."""
    return int.from_bytes(hashlib.blake2b(repr((seed, *place)).encode(), digest_size=8).digest())


def runs_natively(filter: Filter) -> bool:
    """Whether the core can take whole series, as they are, without a seed for each."""
    return driver_of(filter).engine.runs_many and not is_random(filter)


def is_random(filter: Filter) -> bool:
    return "seed" in driver_of(filter).settings


def discards_rows(filter: Filter) -> bool:
    """Such a filter scores a row that it rejects as 0, so its likelihood rewards rejecting."""
    settings = driver_of(filter).settings
    return settings.get("gate") is not None or settings.get("on_impossible") == "skip"


def seed_of(filter: Filter, otherwise: int | None = None) -> int:
    own = driver_of(filter).settings.get("seed")
    return seed_bits(otherwise if own is None else own)


def fresh(filter: Filter, **changes: Any) -> Filter:
    """A filter like this one, at the prior, with those of the changed settings that it has."""
    settings = driver_of(filter).settings
    return type(filter)(
        **(settings | {name: changes[name] for name in changes if name in settings})
    )


def with_values(filter: Filter, values: Floats, **changes: Any) -> Filter:
    """As `fresh`, with these values of its model's parameters, which have been checked."""
    model = driver_of(filter).settings["model"]
    return fresh(
        filter, model=model_of(compiled(model).with_values(values), type(model)), **changes
    )
