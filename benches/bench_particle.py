"""The bootstrap filter beside its peers.

Targets at 100,000 particles: volatility, radar and maze, 20x numpy and 5x the fastest other peer;
lorenz, 1.5x numba; reservoir, 8x numpy.
"""

from functools import cache

import numpy as np
import pytest

import motes
import workloads
from peers import with_jax, with_numba, with_numpy, with_particles

ROWS = {1_000: 300, 100_000: 40, 1_000_000: 8}
PEERS = ["motes", "motes, one thread", "numpy", "numba", "numba, serial", "JAX", "particles"]


@cache
def reference(workload, count):
    """The mean and the spread, over 16 seeds, of each part of our own answer."""
    answers = [flat(contestant("motes", workload, count, seed)()) for seed in range(2, 18)]
    return np.mean(answers, axis=0), np.std(answers, axis=0, ddof=1)


def flat(answer):
    return np.column_stack([np.reshape(part, (len(part), -1)) for part in answer])


def contestant(peer, workload, count, seed=1):
    y, inputs, rows = workloads.data(workload, ROWS[count])
    if peer.startswith("motes"):
        model, threads = getattr(workloads, workload)(), None if peer == "motes" else 1
        ours = motes.ParticleFilter(model, count, threshold=1, seed=seed, threads=threads)

        def run():
            result = ours.run(y, inputs=inputs)
            return result.mean, result.cov, result.log_likelihoods

        return run
    if peer == "JAX":
        return lambda: getattr(with_jax, workload)(rows, count, seed)
    if peer.startswith("numba"):
        return lambda: getattr(with_numba, workload)(rows, count, seed, threaded=peer == "numba")
    library, functions = (
        with_numpy if peer == "numpy" else with_particles,
        getattr(with_numpy, workload)(),
    )
    return lambda: library.bootstrap(functions, rows, count, seed)


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("count", ROWS)
@pytest.mark.parametrize("workload", ["volatility", "radar", "maze", "lorenz", "reservoir"])
def test_bootstrap(race, workload, count, peer):
    if peer == "numba, serial" and count > 1000:
        pytest.skip("threads win on a large cloud")
    run, units = contestant(peer, workload, count), count * ROWS[count]
    answer = race(f"{workload}, {count:,} particles", peer, run, units, "particle and step")
    centre, spread = reference(workload, count)
    # A typical row of every mean, covariance and log-likelihood is within Monte Carlo error.
    assert np.median(np.abs(flat(answer) - centre) / spread, axis=0).max() < 4.5
