"""The `race` fixture, and the table of ratios that ends a run of the benchmarks."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pytest

#: Each contestant has this many turns, of at least one call and this many seconds.
_TURNS, _SECONDS = 5, 0.15


@dataclass
class Contest:
    """One workload. Its first contestant is the one that the others are measured against."""

    unit: str
    #: Each contestant's best seconds for one unit of work.
    times: dict[str, float] = field(default_factory=dict)
    #: Those that are still to be timed: a function, and the units of work in a call.
    waiting: dict[str, tuple[Callable[[], Any], float]] = field(default_factory=dict)

    def hold(self) -> None:
        """A shared machine is slow for seconds on end, so the contestants take turns."""
        for _ in range(_TURNS):
            for name, (function, units) in self.waiting.items():
                spent = 0.0
                while spent < _SECONDS:
                    started = time.perf_counter()
                    function()
                    seconds = time.perf_counter() - started
                    self.times[name] = min(self.times[name], seconds / units)
                    spent += seconds
        self.waiting.clear()


_CONTESTS: dict[str, Contest] = {}


@pytest.fixture
def note() -> Callable[[str, str, float, str], None]:
    """Put a time that was measured in some other way in the table."""

    def put(workload: str, name: str, seconds: float, unit: str) -> None:
        _CONTESTS.setdefault(workload, Contest(unit)).times[name] = seconds

    return put


@pytest.fixture(scope="module")
def race() -> Iterator[Callable[..., Any]]:
    """Enter a contestant for a workload, and return its answer for the caller to check.

    That call takes any compile time, and is not counted. The timing follows the file's last test.
    """

    def enter(
        workload: str, name: str, function: Callable[[], Any], units: float = 1, unit: str = "call"
    ) -> Any:
        answer = function()
        contest = _CONTESTS.setdefault(workload, Contest(unit))
        contest.times[name], contest.waiting[name] = float("inf"), (function, units)
        return answer

    yield enter
    for contest in _CONTESTS.values():
        contest.hold()


def _duration(seconds: float) -> str:
    scale, unit = next(
        (pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= pair[0]),
        (1e-9, "ns"),
    )
    return f"{seconds / scale:.3g} {unit}"


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter: Any) -> None:
    if not _CONTESTS:
        return
    terminalreporter.section("ratios")
    lines = ["| Workload | Per | Contestant | Time | Over the first |", "|---|---|---|---|---|"]
    for workload, contest in _CONTESTS.items():
        (first, ours), *others = contest.times.items()
        lines.append(f"| {workload} | {contest.unit} | {first} | {_duration(ours)} | |")
        lines += [f"| | | {name} | {_duration(t)} | {t / ours:.2f}x |" for name, t in others]
    terminalreporter.write("\n".join(lines) + "\n")
