"""What the examples of epidemics and populations print: a likelihood, a forecast, a simulation."""

import argparse
from pathlib import Path

import numpy as np

import motes


def paths(description: str, *names: str) -> list[Path]:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    for name in names:
        parser.add_argument(name, type=Path)
    return list(vars(parser.parse_args()).values())


def read_counts(path: Path, *, lead: int = 0) -> np.ndarray:
    """The second column, after `lead` missing rows for a state that starts before the data."""
    return np.r_[[np.nan] * lead, np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)]


def report(model: motes.Model, counts: np.ndarray, n_particles: int) -> None:
    subject = motes.ParticleFilter(model, n_particles, seed=1)
    print(f"log-likelihood {subject.run(counts).log_likelihood:.2f}")
    ahead = subject.forecast(4)
    low, high = ahead.observation_interval(0.9)
    for row, (mean, least, most) in enumerate(np.c_[ahead.observation_mean, low, high], 1):
        print(f"{row} ahead: {mean:.1f}, and with 90% from {least:.0f} to {most:.0f}")
    peaks = [model.simulate(len(counts), seed=seed)[1].max() for seed in range(5)]
    print(f"the data peak at {np.nanmax(counts):.0f}, and five simulations at", *map(round, peaks))
