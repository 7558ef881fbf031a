"""How far each form and mode of the branching-path filter is from the exact posterior mean.

    python examples/branching_accuracy.py

The data and the references use plain numpy, and the same Euler step as the filter: a Kalman
recursion where the problem is linear, and a fine grid where it is not. The plain form in the
controlled mode is the bootstrap filter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

import motes


@dataclass(frozen=True)
class Problem:
    drift: Callable
    diffusion: float
    signal: Callable
    prior: tuple[float, float]  # the mean and the variance
    horizon: float
    dt: float
    n_paths: int
    n_series: int
    grid: tuple[float, float] | None = None  # its half-width and spacing

    @cached_property
    def model(self):
        return motes.ContinuousModel(
            motes.Normal(self.prior[0], np.sqrt(self.prior[1])),
            lambda x, step: self.drift(x, step.t),
            self.diffusion,
            lambda x, step: self.signal(x),
        )

    @cached_property
    def times(self):
        return self.dt * np.arange(round(self.horizon / self.dt) + 1)

    def data(self, seed):
        rng, h = np.random.default_rng(seed), self.dt
        x, y = rng.normal(self.prior[0], np.sqrt(self.prior[1])), [0.0]
        for t, (dv, dw) in zip(
            self.times[:-1], rng.normal(0, np.sqrt(h), (len(self.times) - 1, 2)), strict=True
        ):
            y.append(y[-1] + h * self.signal(x) + dv)
            x += h * self.drift(x, t) + self.diffusion * dw
        return np.array(y)

    def reference(self, y):
        """The mean and the variance at each row, and the log-likelihood of the changes in y."""
        steps = (self._on_grid if self.grid else self._kalman)(np.diff(y))
        mean, variance, scores = np.array([(*self.prior, 0.0), *steps]).T
        return mean, variance, scores.sum()

    def _kalman(self, changes):
        (mean, variance), h = self.prior, self.dt
        for t, dy in zip(self.times, changes, strict=False):
            spread = h + variance * h * h
            score = -0.5 * ((dy - mean * h) ** 2 / spread + np.log(2 * np.pi * spread))
            variance /= 1 + variance * h
            mean += variance * (dy - mean * h)
            growth = 1 + h * self.drift(1.0, t)
            mean, variance = growth * mean, growth**2 * variance + self.diffusion**2 * h
            yield mean, variance, score

    @cached_property
    def _kernel(self):
        (reach, spacing), std = self.grid, self.diffusion * np.sqrt(self.dt)
        x = np.arange(-reach, reach + spacing / 2, spacing)
        offsets = np.arange(-60, 61)
        targets = np.arange(len(x))[:, None] + offsets
        moves = offsets * spacing - self.dt * self.drift(x, 0.0)[:, None]
        values = np.exp(-0.5 * (moves / std) ** 2) * spacing / (std * np.sqrt(2 * np.pi))
        kept = (targets >= 0) & (targets < len(x)) & (values > 1e-14)
        return x, sparse.csr_array((values[kept], (targets[kept], np.nonzero(kept)[0])))

    def _on_grid(self, changes):
        (x, kernel), h = self._kernel, self.dt
        mass, signal = np.exp(-0.5 * (x - self.prior[0]) ** 2 / self.prior[1]), self.signal(x)
        mass /= mass.sum()
        for dy in changes:
            mass = kernel @ (mass * np.exp(-0.5 * (dy - h * signal) ** 2 / h))
            score = np.log(mass.sum() / np.sqrt(2 * np.pi * h))
            mass /= mass.sum()
            yield mass @ x, mass @ x**2 - (mass @ x) ** 2, score

    def errors(self, ways, n_series=None):
        """For each (form, mode), the RMS error of the mean on each series."""
        found = {way: [] for way in ways}
        for seed in range(n_series or self.n_series):
            y = self.data(seed)
            exact = self.reference(y)[0]
            for form, mode in ways:
                paths = motes.BranchingFilter(
                    self.model, self.n_paths, form=form, mode=mode, seed=seed
                )
                error = paths.run(y, times=self.times).mean[:, 0] - exact
                found[form, mode].append(np.sqrt(np.mean(error**2)))
        return {way: np.array(errors) for way, errors in found.items()}


PROBLEMS = {
    "oscillating": Problem(
        lambda x, t: -6 * np.sin(12 * t) * np.exp(-t) * x,
        0.5,
        lambda x: x,
        (2, 0.01),
        1,
        0.005,
        25_000,
        20,
    ),
    "creeping": Problem(
        lambda x, t: np.cos(x) ** 2,
        0.1,
        lambda x: 0.25 * x,
        (0, 1),
        5,
        0.01,
        10_000,
        20,
        (8, 0.004),
    ),
    "curved": Problem(
        lambda x, t: -x, 1, lambda x: 2 * np.sin(x), (0, 0.5), 1, 0.005, 5_000, 10, (6, 0.02)
    ),
    "long": Problem(lambda x, t: -x, 1, lambda x: x, (0, 0.5), 50, 0.01, 1_000, 8),
}
CONTROLLED = [("robust", "controlled"), ("plain", "controlled")]
UNCONTROLLED = [(form, mode) for form in ("robust", "plain") for mode in ("event", "offspring")]


if __name__ == "__main__":
    print("RMS error of the mean: pooled over the series (the median series, the worst)")
    for name, problem in PROBLEMS.items():
        ways = CONTROLLED + UNCONTROLLED * (name != "long")
        for (form, mode), rms in problem.errors(ways).items():
            pooled = np.sqrt(np.mean(rms**2))
            print(
                f"{name:12} {form:7} {mode:11} {pooled:.4f} ({np.median(rms):.4f}, {rms.max():.4f})"
            )
