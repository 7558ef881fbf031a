"""The volatility of an exchange rate, and the likelihood of a model of it.

    python examples/exchange_rate.py GBP_vs_USD_9798.txt

The file has daily rates from the PACIFIC Exchange Rate Service (Werner Antweiler).
"""

import argparse
from pathlib import Path

import numpy as np

import motes


def volatility_model(mu=-1.02, rho=0.9702, sigma=0.178):
    """The state is the logarithm of a day's variance."""

    def transition(x, step):
        return motes.Normal(mu + rho * (x - mu), sigma)

    def observation(x, step):
        return motes.Normal(0, np.exp(x / 2))

    stationary = motes.Normal(mu, sigma / np.sqrt(1 - rho**2))
    return motes.Model(stationary, transition, observation, names=["log variance"])


def read_returns(path: Path) -> np.ndarray:
    """In percent. The file has a title, a header and a footer."""
    rates = np.genfromtxt(path, skip_header=2, skip_footer=1, usecols=3)
    return 100 * np.diff(np.log(rates))


def log_likelihoods(returns: np.ndarray, n_particles: int, runs: int) -> np.ndarray:
    model = volatility_model()
    filters = (motes.ParticleFilter(model, n_particles, seed=seed) for seed in range(runs))
    return np.array([each.run(returns).log_likelihood for each in filters])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    returns = read_returns(parser.parse_args().file)
    values = log_likelihoods(returns, n_particles=100_000, runs=20)
    error = values.std(ddof=1) / np.sqrt(len(values))
    print(f"{len(returns)} returns; log-likelihood {values.mean():.3f} ± {error:.3f}")


if __name__ == "__main__":
    main()
