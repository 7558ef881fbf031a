"""Learning parameters with particles, on stochastic volatility. Targets:

- new parameters, a new filter and a likelihood cost at most 1.5x a run of a filter that exists;
- iterated filtering takes at most half pypomp's time for the same passes;
- `sample` gives 100x the effective draws a second of the PMMH in `particles`.

The 750 returns are simulated, unless MOTES_RETURNS names a file with one on each line.
"""

import os
import time

import numpy as np
import pytest

import motes
from motes.batch.series import read_series
from motes.fitting.diagnostics import effective_size
from motes.fitting.iterated import Swarm
from motes.fitting.space import Space
from motes.model import compiled, layout_of
from peers import volatility_learners

PRIORS = {"mu": motes.Normal(0, 2), "rho": motes.Uniform(-1, 1), "sigma": motes.Gamma(2, 0.5)}
START = {"mu": -1.0, "rho": 0.9, "sigma": 0.2}


def volatility(mu, rho, sigma):
    return motes.Model(
        motes.Normal(mu, sigma / np.sqrt(1 - rho**2)),
        lambda x, step: motes.Normal(mu + rho * (x - mu), sigma),
        lambda x, step: motes.Normal(0, np.exp(x / 2)),
    )


if path := os.environ.get("MOTES_RETURNS"):
    Y = np.loadtxt(path)
else:
    Y = volatility(-1.74, 0.24, 0.65).simulate(750, seed=1)[1][:, 0]


def test_new_parameters(race):
    model, y, name = motes.parametric(volatility, **START), Y[:100], "200 particles, 100 rows"
    kept = motes.ParticleFilter(model.with_params(rho=0.5), 200, seed=1)

    def anew():
        return motes.ParticleFilter(model.with_params(rho=0.5), 200, seed=1).log_likelihood(y)

    expected = race(name, "a run", lambda: kept.run(y)).log_likelihood
    assert race(name, "new parameters, filter and likelihood", anew) == pytest.approx(expected)


@pytest.mark.parametrize("peer", ["motes", "pypomp"])
def test_iterated_filtering(race, peer, count=1000, passes=5, starts=2):
    model = motes.parametric(volatility, **START)
    space = Space(START, {"rho": (-1, 1), "sigma": (0, None)})
    rows = read_series(Y, None, None, 1)[0].rows(layout_of(model))[0]

    def ours():
        swarm = Swarm(compiled(model), space, [rows], count)
        return swarm.search([space.start] * starts, starts, passes, 1, None)

    run = (
        ours if peer == "motes" else volatility_learners.if2(Y, space.start, count, passes, starts)
    )
    ends = race(f"IF2, {starts} swarms of {count:,} particles", peer, run, passes, "pass")
    for end in ends:
        found = model.with_params(**space.by_name(space.values(np.asarray(end))))
        first, last = (
            motes.ParticleFilter(it, 20_000, seed=1).log_likelihood(Y) for it in (model, found)
        )
        assert last > first + 3


def test_pmmh(note):
    """Both have the number of particles that motes suggests, and all cores. Theirs starts at the
    posterior's mean with its covariance as the proposal, and so needs no warm-up; ours is timed
    from the call, with its default settings."""
    started = time.perf_counter()
    posterior = motes.sample(volatility, Y, priors=PRIORS, seed=1)
    seconds = time.perf_counter() - started
    draws = np.stack(list(posterior.draws.values()), axis=-1)
    theirs, their_seconds = volatility_learners.pmmh(Y, draws.reshape(-1, 3), posterior.n_particles)
    for name, chains, spent in (("motes", draws, seconds), ("particles", theirs, their_seconds)):
        size = min(map(effective_size, np.moveaxis(chains, -1, 0)))
        note(f"PMMH, {posterior.n_particles} particles", name, spent / size, "effective draw")
        assert (
            np.abs(chains.mean((0, 1)) - draws.mean((0, 1))) < 4 * draws.std((0, 1)) / size**0.5
        ).all()
