"""The bootstrap filter beside its peers.

Targets: at 1e5 and 1e6 particles, 10x numpy and 3x the fastest other peer; at 1e3, 10x and 2x.
"""

from functools import cache

import numpy as np
import pytest

import motes
import workloads
from peers import with_jax, with_numba, with_numpy, with_particles

ROWS = {1_000: 300, 100_000: 40, 1_000_000: 8}
PEERS = ["motes", "numpy", "numba", "numba, serial", "JAX", "particles"]


@cache
def problem(workload, length):
    """The model, its data, the same data as the peers take it, and a near-exact answer."""
    model = getattr(workloads, workload)()
    _, y = model.simulate(length, seed=1)
    return model, y, None, y, motes.ParticleFilter(model, 300_000, seed=2).run(y)


def contestant(peer, workload, count):
    model, y, inputs, rows, _ = problem(workload, ROWS[count])
    if peer == "motes":
        ours = motes.ParticleFilter(model, count, threshold=1, seed=1)

        def run():
            result = ours.run(y, inputs=inputs)
            return result.mean, result.cov, result.log_likelihoods

        return run
    if peer == "JAX":
        return lambda: getattr(with_jax, workload)(rows, count, 1)
    if peer.startswith("numba"):
        return lambda: getattr(with_numba, workload)(rows, count, 1, threaded=peer == "numba")
    library, functions = (
        with_numpy if peer == "numpy" else with_particles,
        getattr(with_numpy, workload)(),
    )
    return lambda: library.bootstrap(functions, rows, count, 1)


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("count", ROWS)
@pytest.mark.parametrize("workload", ["volatility", "radar"])
def test_bootstrap(race, workload, count, peer):
    if peer == "numba, serial" and count > 1000:
        pytest.skip("threads win on a large cloud")
    run, units = contestant(peer, workload, count), count * ROWS[count]
    answer = race(f"{workload}, {count:,} particles", peer, run, units, "particle and step")
    mean, cov, log_likelihoods = map(np.asarray, answer)
    reference = problem(workload, ROWS[count])[-1]
    allowed = 12 / np.sqrt(min(count, 200_000))
    assert np.sqrt(np.mean(((mean - reference.mean) / reference.std) ** 2)) < allowed
    assert np.abs(np.diagonal(cov, axis1=1, axis2=2) / reference.std**2 - 1).mean() < allowed
    assert np.abs(log_likelihoods - reference.log_likelihoods).mean() < allowed
