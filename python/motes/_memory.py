"""Refusing a job that cannot fit in memory, before the system kills the process for it."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

# Asking costs as much as a small job, and nothing this small fails for want of memory.
_ALWAYS_FITS = 32 * 2**20


class TooLargeError(MemoryError, ValueError):
    """An argument asks for more memory than there is."""


def require_memory(size: int, what: str) -> None:
    """Raise unless `size` bytes are free. `what` names the argument, as in "n_particles=10"."""
    if size > _ALWAYS_FITS and (free := available_memory()) is not None and size > free:
        raise TooLargeError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, "
            f"but only {free / 2**30:,.1f} GiB is available"
        )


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
