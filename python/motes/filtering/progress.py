"""A progress bar on standard error, for long runs on a terminal.

It is written by hand because filtering must work with numpy as the only other package.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 24

_leaving: ContextVar[threading.Event | None] = ContextVar("leaving", default=None)


@contextmanager
def in_background(leaving: threading.Event) -> Iterator[None]:
    """Runs in this thread draw no bar, and stop once `leaving` is set.

    Ctrl-C reaches only the main thread, which must pass it on.
    """
    token = _leaving.set(leaving)
    try:
        yield
    finally:
        _leaving.reset(token)


class Progress:
    """Appears after a second and clears itself at the end. MOTES_PROGRESS=0 turns it off."""

    def __init__(self, total: int, label: str, unit: str = "rows") -> None:
        self._total, self._label, self._unit = total, label, unit
        self._started = time.monotonic()
        self._next_draw = self._started + _QUIET_SECONDS
        self._drawn = 0

    def show(self, done: int) -> None:
        if (leaving := _leaving.get()) is not None:
            if leaving.is_set():
                raise KeyboardInterrupt
            return
        now = time.monotonic()
        if now < self._next_draw:
            return
        self._next_draw = now + _REDRAW_SECONDS
        if (
            not done
            or os.environ.get("MOTES_PROGRESS") == "0"
            or not (sys.stderr and sys.stderr.isatty())
        ):
            return
        bar = "#" * (_WIDTH * done // self._total)
        left = (now - self._started) * (self._total - done) / done
        self._draw(
            f"{self._label} [{bar:-<{_WIDTH}}] {done:,}/{self._total:,} {self._unit}, "
            f"{left:.0f} s left"
        )

    def _draw(self, line: str) -> None:
        sys.stderr.write(f"\r{line:<{self._drawn}}\r")
        sys.stderr.flush()
        self._drawn = len(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            self._draw("")
