"""Every particle filter against the exact posterior, on the Volkov models and Gordon's.

    python examples/volkov_study.py [RUNS]

Each run has 50 measurements, and a step precedes the first. The exact posterior comes from a fine
grid, in plain numpy. The table gives each filter's RMSE with 1,000 particles (the point-mass
filter has 200 points), and its gap: the RMS distance of its mean from the exact one, over the
exact RMS spread.
"""

import sys
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import motes


class Problem(NamedTuple):
    """A ready model, and the same written out for the grid, which reaches from -reach to reach."""

    build: object
    move: object
    measure: object
    initial: tuple[float, float]
    noise_std: float
    observation_std: float
    reach: float


PROBLEMS = {
    "Volkov 1": Problem(
        motes.models.volkov_1, lambda x, k: x / (1 + x**2), lambda x: 0.6 * x, (1.5, 1), 0.7, 0.2, 8
    ),
    "Volkov 2": Problem(
        motes.models.volkov_2,
        lambda x, k: x / (1 + x**2) + np.cos(k * x),
        lambda x: 0.6 * x,
        (1, 1),
        0.7 * 3**0.5,
        0.2,
        8,
    ),
    "Gordon": Problem(
        motes.models.gordon,
        lambda x, k: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k),
        lambda x: x**2 / 20,
        (0, 2**0.5),
        10**0.5,
        1.0,
        38,
    ),
}

FILTERS = {
    "bootstrap": motes.ParticleFilter,
    "bootstrap, residual": partial(motes.ParticleFilter, resampling="residual", threshold=1),
    "bootstrap, roulette": partial(motes.ParticleFilter, resampling="roulette", threshold=1),
    "guided": None,
    "auxiliary": motes.AuxiliaryParticleFilter,
    "auxiliary, by a draw": partial(motes.AuxiliaryParticleFilter, look_ahead="draw"),
    "regularized": motes.RegularizedParticleFilter,
    "unscented": motes.UnscentedParticleFilter,
    "Monte Carlo": motes.MonteCarloParticleFilter,
    "point-mass": lambda model, count, seed: motes.PointMassFilter(model, 200),
}


def proposal_for(problem):
    """The Kalman update of the transition, with the measurement's tangent at its mean.

    On the Volkov models that is the optimal proposal. On Gordon's the tangent can mislead, so the
    transition is mixed in.
    """
    two_peaks = problem is PROBLEMS["Gordon"]

    def proposal(x, y, step):
        mean, variance = problem.move(x[0], step.k - 1), problem.noise_std**2
        slope = problem.measure(mean + 0.5) - problem.measure(mean - 0.5)
        gain = variance * slope / (variance * slope**2 + problem.observation_std**2)
        updated = motes.Normal(
            mean + gain * (y[0] - problem.measure(mean)), np.sqrt(variance * (1 - gain * slope))
        )
        if not two_peaks:
            return updated
        return motes.Mixture([0.5, 0.5], [updated, motes.Normal(mean, problem.noise_std)])

    return proposal


@cache
def model_of(problem):
    return problem.build()


def make_filter(name, problem, n_particles, seed):
    kind = FILTERS[name] or partial(motes.ParticleFilter, proposal=proposal_for(problem))
    return kind(model_of(problem), n_particles, seed=seed)


def simulate(problem, runs, steps=50):
    """The states and the measurements, each (runs, steps + 1); row 0 is not measured."""
    model = model_of(problem)
    states, y = np.array([model.simulate(steps + 1, seed=run) for run in range(runs)])[
        ..., 0
    ].swapaxes(0, 1)
    y[:, 0] = np.nan
    return states, y


def exact_posterior(problem, y, points=1000):
    """Means, variances and log-likelihoods, each (runs, rows), of `y` whose row 0 is missing."""

    def gaussian(value, mean, std):
        return np.exp(-0.5 * ((value - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))

    grid, spacing = np.linspace(-problem.reach, problem.reach, points, retstep=True)
    belief = np.tile(gaussian(grid, *problem.initial) * spacing, (len(y), 1))
    means, squares, evidence = np.zeros((3, *y.shape))
    for row in range(y.shape[1]):
        if row:
            kernel = gaussian(grid, problem.move(grid, row - 1)[:, None], problem.noise_std)
            fit = gaussian(y[:, row, None], problem.measure(grid), problem.observation_std)
            belief = belief @ kernel * spacing * fit
            evidence[:, row] = np.log(belief.sum(axis=1))
        belief /= belief.sum(axis=1, keepdims=True)
        means[:, row], squares[:, row] = belief @ grid, belief @ grid**2
    return means, squares - means**2, evidence


def rms(errors):
    return float(np.sqrt(np.mean(errors[:, 1:] ** 2)))


def study(problem, runs, names=FILTERS):
    """The RMSE and the gap of the exact posterior and of each filter."""
    states, y = simulate(problem, runs)
    exact, variances, _ = exact_posterior(problem, y)
    scores = {"exact": (rms(exact - states), 0.0)}
    for name in names:
        # With 1,000 particles a rare row does collapse; its error is part of the score.
        with warnings.catch_warnings(action="ignore", category=motes.MotesWarning):
            filters = (make_filter(name, problem, 1000, seed) for seed in range(runs, 2 * runs))
            means = np.array([f.run(row).mean[:, 0] for f, row in zip(filters, y, strict=True)])
        scores[name] = rms(means - states), rms(means - exact) / rms(np.sqrt(variances))
    return scores


def main(runs=400):
    columns = [study(problem, runs) for problem in PROBLEMS.values()]
    print(f"{'RMSE (gap)':<22}", *(f"{name:<16}" for name in PROBLEMS))
    for name in columns[0]:
        print(f"{name:<22}", *("{:.3f} ({:.3f})   ".format(*column[name]) for column in columns))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
