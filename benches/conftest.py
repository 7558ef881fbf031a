"""The `race` fixture, and the table of ratios that ends a run of the benchmarks."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pytest

#: A contestant is timed in this many bursts, each of about this many seconds.
_BURSTS, _SECONDS = 4, 0.2


@dataclass
class Contest:
    """One workload. Its first contestant is the one that the others are measured against."""

    unit: str
    #: Each contestant's best seconds for one unit of work.
    times: dict[str, float] = field(default_factory=dict)
    #: For each later contestant: the first one's best time while the two took turns.
    beside: dict[str, float] = field(default_factory=dict)
    first: Callable[[], float] | None = None


_CONTESTS: dict[str, Contest] = {}


@pytest.fixture
def note() -> Callable[[str, str, float, str], None]:
    """Put a time that was measured in some other way in the table."""

    def put(workload: str, name: str, seconds: float, unit: str) -> None:
        _CONTESTS.setdefault(workload, Contest(unit)).times[name] = seconds

    return put


def _seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


@pytest.fixture
def race(benchmark: Any) -> Callable[..., Any]:
    """Time one contestant of a workload, and return its answer for the caller to check.

    A first call, which is not counted, takes any compile time. A shared machine is slow for
    seconds on end, so each later contestant takes turns with the first, and their ratio is that of
    their best rounds in those turns.
    """

    def run(
        workload: str, name: str, function: Callable[[], Any], units: float = 1, unit: str = "call"
    ) -> Any:
        function()
        rounds = max(1, min(2000, int(_SECONDS / _seconds(function))))
        benchmark.group = workload
        answer = benchmark.pedantic(function, rounds=rounds)
        if not benchmark.stats:
            return answer

        def burst() -> float:
            return min(_seconds(function) for _ in range(rounds)) / units

        contest = _CONTESTS.setdefault(workload, Contest(unit))
        own, firsts = [benchmark.stats.stats.min / units], []
        for turn in range(_BURSTS):
            own += [burst()] if turn else []
            firsts += [contest.first()] if contest.first else []
        if firsts:
            contest.beside[name] = min(firsts)
        elif not contest.times:
            contest.first = burst
        contest.times[name] = min(own)
        return answer

    return run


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
    lines = [
        "| Workload | Per | Time | The others, and their time over ours |",
        "|---|---|---|---|",
    ]
    for workload, contest in _CONTESTS.items():
        (first, ours), *others = contest.times.items()
        ratios = "; ".join(
            f"{name} {_duration(t)} (**{t / contest.beside.get(name, ours):.2f}x**)"
            for name, t in others
        )
        best = _duration(min([ours, *contest.beside.values()]))
        lines.append(f"| {workload} | {contest.unit} | {first} {best} | {ratios} |")
    terminalreporter.write("\n".join(lines) + "\n")
