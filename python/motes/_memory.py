"""Refusing a job that cannot fit in memory, before the system kills the process for it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

# Asking costs as much as a small job, and nothing this small fails for want of memory.
_ALWAYS_FITS = 32 * 2**20

# For each version of control groups: the limit, the usage, and the statistic of reclaimable cache.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}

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
    return min([*limits, *_group_headroom(Path("/proc/self"))], default=None)


def _group_headroom(process: Path) -> Iterator[int]:
    """What is left under each limit on a process's control group and on the groups above it."""
    for kind, folder in _memory_groups(process):
        limit, usage, cache = _GROUP_FILES[kind]
        # A group without a limit says "max", or lacks the files.
        with suppress(OSError, ValueError, KeyError):
            allowed = int((folder / limit).read_text())
            used = int((folder / usage).read_text()) - _fields(folder / "memory.stat")[cache]
            yield max(allowed - used, 0)


def _memory_groups(process: Path) -> Iterator[tuple[str, Path]]:
    """The file system type and the folder of each of those groups that the process can see."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in os.fsdecode((process / "cgroup").read_bytes()).splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = Path(path)
        for line in os.fsdecode((process / "mountinfo").read_bytes()).splitlines():
            mount, _, system = line.partition(" - ")
            if (kind := system.partition(" ")[0]) in groups:
                # A container is often given its own group as the top of the mount.
                top, point = mount.split()[3:5]
                below = (
                    groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else Path()
                )
                yield from ((kind, point / group) for group in (below, *below.parents))


def _fields(path: Path) -> dict[str, int]:
    return {line.split()[0]: int(line.split()[1]) for line in path.read_text().splitlines()}
