"""Where the guided and Gaussian particle filters earn their place: very sharp measurements.

    python examples/sharp_measurements.py

A radar fixes a target to a centimetre, which moves ten times as far at random in each step. Few of
the bootstrap filter's particles land that close. The others draw theirs where the radar points.
"""

import warnings
from functools import partial

import numpy as np

import motes

RANGE_STD, BEARING_STD, VELOCITY_STD = 0.01, 1e-4, 0.05
MODEL = motes.models.radar(
    range_std=RANGE_STD,
    bearing_std=BEARING_STD,
    velocity_std=VELOCITY_STD,
    initial_std=(0.1, 0.1, 0.05, 0.05),
)


def at_the_echo(x, y, step):
    """The position from the measurement alone, and the velocity from the transition."""
    distance, bearing = y
    spread = np.maximum(RANGE_STD, distance * BEARING_STD)
    return motes.Normal(
        [distance * np.cos(bearing), distance * np.sin(bearing), x[2], x[3]],
        [spread, spread, VELOCITY_STD, VELOCITY_STD],
    )


FILTERS = {
    "bootstrap": motes.ParticleFilter,
    "guided": partial(motes.ParticleFilter, proposal=at_the_echo),
    "unscented": motes.UnscentedParticleFilter,
    "Monte Carlo": motes.MonteCarloParticleFilter,
}


def compare(runs=100, rows=50):
    """For each filter with 1,000 particles: the median over runs of the position's RMSE, the
    median effective sample size, and the share of runs in which the weights collapsed."""
    tracks = [MODEL.simulate(rows, seed=run) for run in range(runs)]
    scores = {}
    for name, kind in FILTERS.items():
        errors, sizes = [], []
        with warnings.catch_warnings(record=True, action="always") as collapses:
            for run, (states, y) in enumerate(tracks):
                y[0] = np.nan  # Row 0 is drawn from the prior, where no proposal can help.
                result = kind(MODEL, 1000, seed=runs + run).run(y)
                errors.append(np.sqrt(2 * np.mean(result.errors(states)[1:, :2] ** 2)))
                sizes.append(result.ess[1:])
        scores[name] = np.median(errors), np.median(sizes), len(collapses) / runs
    return scores


if __name__ == "__main__":
    print(f"{'':<12} {'RMSE':>8} {'ESS':>6} {'collapsed':>10}")
    for name, (error, size, collapsed) in compare().items():
        print(f"{name:<12} {error:8.4f} {size:6.0f} {collapsed:10.0%}")
