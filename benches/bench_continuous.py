"""The branching-path filter on the second example of Rybakov's paper: 10,000 paths, 500 rows.

The target is 6 times the speed of the same algorithm in vectorised numpy, in each mode. The numpy
versions have the model's derivatives worked out by hand, and give the mean, the variance and the
effective sample size at each row.
"""

import itertools
from functools import partial

import numpy as np
import pytest

import motes

PATHS, DT, SIGMA, GAIN = 10_000, 0.01, 0.1, 0.25
TIMES = DT * np.arange(501)
MODEL = motes.ContinuousModel(
    motes.Normal(0, 1), lambda x, step: np.cos(x) ** 2, SIGMA, lambda x, step: GAIN * x
)
Y = MODEL.simulate(len(TIMES), times=TIMES, seed=1)[1][:, 0]
REFERENCE = motes.BranchingFilter(MODEL, 200_000, form="plain", seed=2).run(Y, times=TIMES)


def intensity(x, drift, y, centre=0.0):
    pull = GAIN * y
    return 0.5 * (SIGMA * pull) ** 2 - pull * drift - 0.5 * (GAIN * x - centre) ** 2


def moved(x, drift, y, span, rng):
    return (
        x
        + span * (drift - SIGMA**2 * GAIN * y)
        + SIGMA * np.sqrt(span) * rng.standard_normal(len(x))
    )


def normalised(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return weights


def estimate(x, weights):
    mean = weights @ x
    return mean, weights @ (x - mean) ** 2, 1 / (weights @ weights)


def controlled(rng):
    x, own, y = rng.standard_normal(PATHS), np.zeros(PATHS), 0.0
    rows = [estimate(x, normalised(own))]
    for change in np.diff(Y):
        centre = GAIN * rows[-1][0]
        change -= centre * DT
        drift = np.cos(x) ** 2
        own += DT * intensity(x, drift, y + change / 2, centre)
        x = moved(x, drift, y + change / 2, DT, rng)
        y += change
        weights, untilted = normalised(own + GAIN * y * x), normalised(own)
        rows.append(estimate(x, weights))
        if min(rows[-1][2], 1 / (untilted @ untilted)) < 0.8 * PATHS:
            ends = np.minimum((np.cumsum(weights) * PATHS + rng.random()).astype(int), PATHS)
            x, own, y = np.repeat(x, np.diff(ends, prepend=0)), np.zeros(PATHS), 0.0
    return np.array(rows)


def offspring(rng):
    x = rng.standard_normal(PATHS)
    rows = [estimate(x, normalised(0 * x))]
    for before, after in itertools.pairwise(Y):
        y, drift = (before + after) / 2, np.cos(x) ** 2
        copies = (np.exp(DT * intensity(x, drift, y)) + rng.random(len(x))).astype(int)
        parents = np.repeat(np.arange(len(x)), copies)
        x = moved(x[parents], drift[parents], y, DT, rng)
        rows.append(estimate(x, normalised(GAIN * after * x)))
    return np.array(rows)


def event(rng):
    """Only the few paths that meet a candidate event are taken aside."""
    x = rng.standard_normal(PATHS)
    rows = [estimate(x, normalised(0 * x))]
    for before, after in itertools.pairwise(Y):
        y, drift = (before + after) / 2, np.cos(x) ** 2
        bound = 1.2 * np.abs(intensity(x, drift, y)).max()
        waits = rng.standard_exponential(len(x))
        met = np.flatnonzero(waits < bound * DT)
        wait = waits[met] / bound
        there = moved(x[met], drift[met], y, wait, rng)
        rate = intensity(there, np.cos(there) ** 2, before + (after - before) * wait / DT)
        happens = rng.random(len(met)) * -np.expm1(-bound * DT) < np.abs(np.expm1(rate * DT))
        copies = 1 + np.sign(rate).astype(int) * happens
        there, left = np.repeat(there, copies), np.repeat(DT - wait, copies)
        others = np.delete(moved(x, drift, y, DT, rng), met)
        x = np.concatenate([others, moved(there, np.cos(there) ** 2, y, left, rng)])
        rows.append(estimate(x, normalised(GAIN * after * x)))
    return np.array(rows)


@pytest.mark.parametrize("name", ["motes", "numpy"])
@pytest.mark.parametrize("peer", [controlled, offspring, event])
def test_second_example(race, peer, name):
    paths = motes.BranchingFilter(MODEL, PATHS, mode=peer.__name__, seed=1)
    workload, rows = f"branching paths, {peer.__name__}", len(TIMES)
    if name == "motes":
        result = race(workload, name, lambda: paths.run(Y, times=TIMES), rows, "row")
        mean, variance, ess = result.mean[:, 0], result.cov[:, 0, 0], result.ess
    else:
        mean, variance, ess = race(
            workload, name, lambda: peer(np.random.default_rng(1)), rows, "row"
        ).T
    # In standard errors of an independent sample, to which branching and resampling add.
    errors = (mean - REFERENCE.mean[:, 0]) / np.sqrt(variance / ess)
    assert np.sqrt(np.mean(errors**2)) < 4
    assert np.sqrt(np.mean((variance / REFERENCE.cov[:, 0, 0] - 1) ** 2)) < 0.1


@pytest.mark.parametrize(
    "kind",
    [motes.ExtendedKalmanFilter, partial(motes.ParticleFilter, n_particles=200, seed=1)],
    ids=["extended", "200 particles"],
)
def test_sub_steps(race, kind, request):
    """Target: a sub-step costs at most 4x a row. The same 2,000 steps are taken as either."""
    flow = motes.sde(lambda x, step: -np.sin(x), 0.3, method="euler", max_step=0.1)
    subject = kind(motes.Model(motes.Normal(0, 1), flow, lambda x, step: motes.Normal(x, 1)))
    times, name = 0.1 * np.arange(2001), f"Euler steps, {request.node.callspec.id}"
    y = np.where(np.arange(2001) % 10, np.nan, np.sin(times))
    rows = race(name, "as rows", lambda: subject.run(y, times=times), 2000, "step")
    cut = race(name, "as sub-steps", lambda: subject.run(y[::10], times=times[::10]), 2000, "step")
    assert np.abs(cut.mean - rows.mean[::10]).mean() < 0.1
