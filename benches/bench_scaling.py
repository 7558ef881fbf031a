"""How the bootstrap filter's cost depends on threads and size, its floor, and its latency.

Targets: two threads give 1.7x one at 1e5 particles; from 1e5 to 1e7 the cost stays within 2x.
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np
import pytest

import motes
import workloads

HERE = Path(__file__).parent
UNIT = "particle and step"
each_workload = pytest.mark.parametrize("workload", ["volatility", "radar", "maze"])

#: The states, the normal draws and the uniform draws of one particle's step.
NEEDS = {"volatility": (1, 1, 0), "radar": (4, 4, 0), "maze": (2, 0, 1)}


def time_filter(race, title, name, workload, count):
    length = max(6, 4_000_000 // count)
    y, inputs, _ = workloads.data(workload, length)
    ours = motes.ParticleFilter(getattr(workloads, workload)(), count, threshold=1, seed=1)
    result = race(title, name, lambda: ours.run(y, inputs=inputs), count * length, UNIT)
    assert result.resampled[1:].all()


@each_workload
def test_threads_in_a_typical_round(note, workload):
    """A best round favours one thread, which needs only one quiet core.

    Two filters side by side share nothing, and so show what the machine's second core can give.
    """
    y, inputs, _ = workloads.data(workload, 40)
    model, count = getattr(workloads, workload)(), 100_000
    two, one, other = (
        partial(
            motes.ParticleFilter(model, count, threshold=1, seed=1, threads=n).run, y, inputs=inputs
        )
        for n in (2, 1, 1)
    )
    with ThreadPoolExecutor(1) as pool:

        def side_by_side():
            aside = pool.submit(other)
            one()
            aside.result()

        rounds = [[timeit(run, number=1) for run in (two, one, side_by_side)] for _ in range(60)]
    medians = np.median(rounds, axis=0) / [1, 1, 2] / (count * len(y))
    for name, seconds in zip(("2:", "1:", "two filters side by side"), medians, strict=True):
        note(f"{workload}, 100,000 particles, by threads, median round", name, seconds, UNIT)
    assert two().log_likelihood == one().log_likelihood


@pytest.mark.parametrize("count", [10**5, 10**6, 10**7])
@each_workload
def test_size(race, workload, count):
    time_filter(race, f"{workload}, by particles", f"{count:,}:", workload, count)


@each_workload
def test_floor(race, note, workload):
    title = f"{workload}, 100,000 particles, over the floor"
    command = [
        "cargo",
        "run",
        "-q",
        "--release",
        "-p",
        "motes-core",
        "--example",
        "floor",
        "100000",
    ]
    printed = subprocess.check_output([*command, *map(str, NEEDS[workload])], cwd=HERE)
    note(title, "floor", float(printed), UNIT)
    time_filter(race, title, "motes", workload, 100_000)


FIRST_RESULT = """
import time
import numpy as np
import workloads
{imports}
y = np.array({rows})
started = time.perf_counter()
{run}
print(time.perf_counter() - started)
"""


@pytest.mark.parametrize(
    ("name", "imports", "run"),
    [
        (
            "motes",
            "import motes",
            "motes.ParticleFilter(workloads.radar(), 1000, threshold=1).run(y)",
        ),
        ("JAX", "from peers import with_jax", "with_jax.radar(y, 1000, 1)"),
        ("numba", "from peers import with_numba", "with_numba.radar(y, 1000, 1)"),
    ],
    ids=["motes", "JAX", "numba"],
)
def test_first_result(note, name, imports, run):
    """In a new process, after the imports: build or compile, and filter 100 rows."""
    code = FIRST_RESULT.format(
        imports=imports, run=run, rows=workloads.data("radar", 100)[0].tolist()
    )
    seconds = float(subprocess.check_output([sys.executable, "-c", code], cwd=HERE))
    note("radar, 1,000 particles, first result", name, seconds, "100 rows")


@pytest.mark.parametrize("count", [1000, 100_000])
def test_online_latency(note, count):
    online, delays = motes.ParticleFilter(workloads.radar(), count, threshold=1, seed=1), []
    for y in workloads.data("radar", 3000)[0]:
        started = time.perf_counter()
        online.step(y)
        delays.append(time.perf_counter() - started)
    for name, share in (("median", 0.5), ("99th percentile", 0.99)):
        note(f"radar, {count:,} particles, online", name, np.quantile(delays, share), "step")
