"""Refusing a job that cannot fit in memory, before the system kills the process for it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

# Asking costs as much as a small job, and nothing this small fails for want of memory.
_ALWAYS_FITS = 32 * 2**20

_allowance: ContextVar[int | None] = ContextVar("allowance", default=None)


class TooLargeError(MemoryError, ValueError):
    """An argument asks for more memory than there is."""


def require_memory(size: int, what: str) -> None:
    """Raise unless `size` bytes are free. `what` names the argument, as in "n_particles=10"."""
    charge(size, what)
    if size > _ALWAYS_FITS and (free := available_memory()) is not None and size > free:
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, "
            f"but only {free / 2**30:,.1f} GiB is available"
        )


@contextmanager
def allowance(size: int) -> Iterator[None]:
    """Within this, the sizes that this thread requires or charges may add up to `size` bytes."""
    token = _allowance.set(size)
    try:
        yield
    finally:
        _allowance.reset(token)


def charge(size: int, what: str) -> None:
    """Count a size that a file may have dictated against the allowance, if one is in force."""
    if (left := _allowance.get()) is not None:
        if size > left:
            raise TooLargeError(f"{what} needs {size // 2**20:,} MiB of memory")
        _allowance.set(left - size)


def available_memory() -> int | None:
    """The bytes that this process could still get, or None where the system does not say.

    Linux grants any allocation and fails only when the pages are used, so trying does not tell.
    """
    limits = []
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, KeyError):
        limits.append(_fields(Path("/proc/meminfo"))["MemAvailable:"] * 1024)
    for folder, limit, usage, cache in (
        (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
        (
            Path("/sys/fs/cgroup/memory"),
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ):
        with suppress(OSError, ValueError, KeyError):
            used = int((folder / usage).read_text()) - _fields(folder / "memory.stat")[cache]
            limits.append(int((folder / limit).read_text()) - used)
    return min(limits, default=None)


def _fields(path: Path) -> dict[str, int]:
    return {line.split()[0]: int(line.split()[1]) for line in path.read_text().splitlines()}
