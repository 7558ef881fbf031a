"""Where the regularized filter earns its place: a state that hardly has any process noise.

    python examples/tiny_process_noise.py

A target coasts along a line, and its position is measured. Resampling only ever copies particles,
and here the noise does not tell the copies apart again. The model is linear, so the Kalman filter
gives the exact answer to measure against.
"""

import warnings
from functools import partial

import numpy as np

import motes

FILTERS = {
    "SIR": partial(motes.ParticleFilter, threshold=1),
    "bootstrap": motes.ParticleFilter,
    "regularized": motes.RegularizedParticleFilter,
    "regularized, shrunk": partial(motes.RegularizedParticleFilter, shrink=True),
    "Epanechnikov, shrunk": partial(
        motes.RegularizedParticleFilter, kernel="epanechnikov", shrink=True
    ),
}

MODEL = motes.Model(
    motes.Normal([0.0, 1.0], [2.0, 0.5]),
    lambda x, step: motes.Normal([x[0] + x[1], x[1]], 1e-6),
    lambda x, step: motes.Normal(x[0], 1.0),
    names=["position", "velocity"],
)


def compare(runs=100, rows=200):
    """For each filter, of the last position and in units of its exact standard deviation: the RMS
    distance from the exact mean, and the median standard deviation that the filter claims."""
    series = [MODEL.simulate(rows, seed=run)[1] for run in range(runs)]
    exact = [motes.KalmanFilter(MODEL).run(y) for y in series]
    exact_mean, exact_std = np.array([result.mean[-1, 0] for result in exact]), exact[0].std[-1, 0]
    scores = {}
    for name, kind in FILTERS.items():
        with warnings.catch_warnings(action="ignore", category=motes.MotesWarning):
            results = [kind(MODEL, 1000, seed=runs + run).run(y) for run, y in enumerate(series)]
        mean, std = np.array([(result.mean[-1, 0], result.std[-1, 0]) for result in results]).T
        scores[name] = (
            np.sqrt(np.mean((mean - exact_mean) ** 2)) / exact_std,
            np.median(std) / exact_std,
        )
    return scores


if __name__ == "__main__":
    print(f"{'':<22} {'error':>8} {'spread':>8}   (exact: 0 and 1)")
    for name, (error, spread) in compare().items():
        print(f"{name:<22} {error:8.2f} {spread:8.3f}")
