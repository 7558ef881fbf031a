"""Tune a volatility model by differential evolution, then filter and smooth with it.

The logarithm of a squared return is the log-variance plus noise, which a Kalman filter can follow.
Run: python examples/tune_volatility.py
"""

import numpy as np

import motes
from motes import models

TRUTH = {"mean": -9.0, "persistence": 0.97, "noise_std": 0.2}
BOUNDS = {"mean": (-15, 0), "persistence": (0, 0.999), "noise_std": (0.01, 1)}


def study(seed: int, steps: int = 2000) -> dict[str, float]:
    """The tuned parameters, their gain in log-likelihood over the truth, and the RMS errors."""
    market = models.stochastic_volatility(mean=-9.0, persistence=0.97, noise_std=0.2)
    log_variance, returns = market.simulate(steps, seed=seed)
    y = models.log_squared_returns(returns)
    found = motes.fit(
        models.linearized_volatility,
        y,
        start={"mean": -5.0, "persistence": 0.5, "noise_std": 0.5},
        bounds=BOUNDS,
        method="differential_evolution",
        seed=seed,
    )
    at_truth = motes.KalmanFilter(models.linearized_volatility(**TRUTH)).run(y)
    estimates = {
        "raw": y[:, None],
        "constant": y.mean(),
        "filtered": found.filter.run(y).mean,
        "smoothed": found.filter.smooth(y).mean,
    }
    errors = {name: np.sqrt(np.mean((e - log_variance) ** 2)) for name, e in estimates.items()}
    return found.params | {"gain": found.log_likelihood - at_truth.log_likelihood} | errors


if __name__ == "__main__":
    for seed in range(5):
        print("  ".join(f"{name} {value:.3f}" for name, value in study(seed).items()))
