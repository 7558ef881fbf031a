"""The `race` fixture, and the table of ratios that ends a run of the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import pytest

#: For each workload, each contestant's seconds for one unit of work.
_TIMES: dict[str, dict[str, float]] = defaultdict(dict)
_UNITS: dict[str, str] = {}

#: A contestant is timed at least this often, and for about this long.
_ROUNDS, _SECONDS = 3, 0.7


def _note(workload: str, name: str, seconds: float, unit: str) -> None:
    _TIMES[workload][name], _UNITS[workload] = seconds, unit


@pytest.fixture
def note() -> Callable[[str, str, float, str], None]:
    """Put a time that was measured in some other way in the table."""
    return _note


@pytest.fixture
def race(benchmark: Any) -> Callable[..., Any]:
    """Time one contestant of a workload, and return its answer for the caller to check.

    A first call, which is not counted, takes any compile time. The best round counts, for every
    contestant alike: on a shared machine, noise only ever adds time. The first contestant of a
    workload is the one that the others are measured against.
    """

    def run(
        workload: str, name: str, function: Callable[[], Any], units: float = 1, unit: str = "call"
    ) -> Any:
        function()
        started = time.perf_counter()
        function()
        rounds = max(_ROUNDS, min(2000, int(_SECONDS / (time.perf_counter() - started))))
        benchmark.group = workload
        answer = benchmark.pedantic(function, rounds=rounds)
        if benchmark.stats:
            _note(workload, name, benchmark.stats.stats.min / units, unit)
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
    if not _TIMES:
        return
    terminalreporter.section("ratios")
    lines = [
        "| Workload | Per | Time | The others, and their time over ours |",
        "|---|---|---|---|",
    ]
    for workload, times in _TIMES.items():
        (first, ours), *others = times.items()
        ratios = "; ".join(f"{name} {_duration(t)} (**{t / ours:.2f}x**)" for name, t in others)
        lines.append(f"| {workload} | {_UNITS[workload]} | {first} {_duration(ours)} | {ratios} |")
    terminalreporter.write("\n".join(lines) + "\n")
