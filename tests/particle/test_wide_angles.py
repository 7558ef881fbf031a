"""Noise on an angle that reaches past the half turn, against sums over many turns."""

import numpy as np
import pytest
from scipy import stats

import motes
from motes import Laplace, Mixture, MultivariateNormal, Normal, StudentT, Uniform

GRID = (np.arange(360) + 0.5) / 360 * 2 * np.pi - np.pi
Y = np.array([3.0, -2.9, 0.3, 2.5])


def wrapped(pdf, angles=GRID, turns=3000):
    return pdf(angles[:, None] + 2 * np.pi * np.arange(-turns, turns + 1)).sum(axis=1)


def on_circle(prior, transition=lambda x, step: Normal(x, 1)):
    return motes.Model(
        prior, transition, lambda x, _: Normal(x, 0.5), angles=[0], observed_angles=[0]
    )


def exact(noise):
    """Log-likelihoods and smoothed means, from a prior that favours no direction."""
    steps = wrapped(noise.pdf, GRID - GRID[0], 20) * (GRID[1] - GRID[0])
    kernel = steps[(np.arange(360)[:, None] - np.arange(360)) % 360]
    fits = stats.norm.pdf(motes.wrap_angle(Y[:, None] - GRID), 0, 0.5)
    masses, filtered, scores = np.full(360, 1 / 360), [], []
    for fit in fits:
        masses = fit * (kernel @ masses)
        scores.append(np.log(masses.sum()))
        filtered.append(masses := masses / masses.sum())
    later = np.ones(360)
    for masses, fit in zip(filtered[::-1], fits[::-1], strict=True):
        masses *= later
        later = kernel.T @ (fit * later)
    directions = np.angle(np.array(filtered) @ np.exp(1j * GRID))
    offsets = motes.wrap_angle(GRID - directions[:, None])
    return scores, directions + np.average(offsets, axis=1, weights=filtered)


def two_peaks(x):
    return 0.3 * stats.norm.pdf(x, -2, 0.3) + 0.7 * stats.laplace.pdf(x, 2, 2)


PRIORS = {
    **{f"normal {s}": (Normal(3, s), stats.norm(3, s).pdf, 1e-4) for s in (0.5, 1.7, 1.9, 100)},
    **{f"t {s}": (StudentT(2, 3, s), stats.t(2, 3, s).pdf, 0.01) for s in (0.3, 2, 10, 100)},
    "cauchy": (StudentT(1, 3, 1), stats.t(1, 3, 1).pdf, 0.01),
    "laplace": (Laplace(3, 1.5), stats.laplace(3, 1.5).pdf, 1e-4),
    "uniform": (Uniform(-1, 7), stats.uniform(-1, 8).pdf, 0.01),
    "matrix": (MultivariateNormal([3], [[4]]), stats.norm(3, 2).pdf, 1e-4),
    "mixture": (Mixture([0.3, 0.7], [Normal(-2, 0.3), Laplace(2, 2)]), two_peaks, 1e-4),
    "drawn": (lambda step: 1 - 3 * step.draw(Laplace(1, 0.5)), stats.laplace(-2, 1.5).pdf, 1e-4),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_wide_prior_keeps_all_its_mass(name):
    prior, pdf, tolerance = PRIORS[name]
    grid, expected = motes.PointMassFilter(on_circle(prior)), wrapped(pdf)
    fit = stats.norm.pdf(motes.wrap_angle(-1 - GRID), 0, 0.5)
    np.testing.assert_allclose(grid.density(GRID), expected, rtol=tolerance)
    evidence = np.log(2 * np.pi * np.mean(fit * expected))
    assert grid.run([-1.0]).log_likelihood == pytest.approx(evidence, abs=tolerance)


def test_a_wide_angle_may_be_correlated_with_another_state():
    cov = [[5.0, 1.5], [1.5, 1.0]]
    model = motes.Model(
        MultivariateNormal([3, 1], cov),
        lambda x, step: Normal(x, 1),
        lambda x, step: Normal(x[1], 1),
        angles=[0],
    )
    law = stats.multivariate_normal([3, 1], cov)
    expected = wrapped(lambda turn: law.pdf(np.dstack([turn, 0 * turn + 2.5])), turns=9)
    found = motes.PointMassFilter(model).density(np.column_stack([GRID, 0 * GRID + 2.5]))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


MOVES = {
    "normal": (lambda x, step: Normal(x, 2 * np.sqrt(step.dt)), stats.norm(0, 2)),
    "drawn": (lambda x, step: x + step.draw(Laplace(0, 1.5)), stats.laplace(0, 1.5)),
}
FILTERS = {
    "grid": motes.PointMassFilter,
    "bootstrap": lambda model: motes.ParticleFilter(model, 100_000, seed=1),
    "narrow proposal": lambda model: motes.ParticleFilter(
        model, 100_000, seed=1, proposal=lambda x, y, step: Normal(y, 0.7)
    ),
    "wide proposal": lambda model: motes.ParticleFilter(
        model, 100_000, seed=1, proposal=lambda x, y, step: Normal(x + step.draw(Uniform(0, 1)), 3)
    ),
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("kind", FILTERS)
def test_wide_process_noise_is_filtered_and_smoothed(kind, move):
    transition, noise = MOVES[move]
    result = FILTERS[kind](on_circle(Uniform(-np.pi, np.pi), transition)).smooth(Y)
    scores, means = exact(noise)
    error = 1e-3 if kind == "grid" else 4 / np.sqrt(result.ess.min())
    np.testing.assert_allclose(result.log_likelihoods, scores, atol=error)
    np.testing.assert_allclose(motes.wrap_angle(result.mean[:, 0] - means), 0, atol=0.6 * error)


@pytest.mark.parametrize(
    "noise",
    [Normal, Laplace, lambda x, s: StudentT(3, x, s), lambda x, s: Uniform(x - s, x + s)],
)
def test_an_angle_without_noise_follows_its_ancestors(noise):
    model = on_circle(Normal(3, 0.5), lambda x, step: noise(x, step.dt))
    result = motes.ParticleFilter(model, seed=1).smooth([3, 3, 3.1], times=[0, 1, 1])
    assert result.backward_sampled.tolist() == [False, True, False]
