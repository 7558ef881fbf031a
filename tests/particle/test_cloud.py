"""Quantiles, densities, modes and clusters of weighted points."""

import numpy as np
import pytest
from scipy import optimize, stats

import motes
from motes.model.geometry import Geometry
from motes.particle.cloud import Cloud


def holding(particles, weights=None, angles=(), threads=None):
    """A filter whose cloud is the given one."""
    particles = np.asarray(particles, float).reshape(len(particles), -1)
    with np.errstate(divide="ignore"):
        scores = np.zeros(len(particles)) if weights is None else np.log(weights)
    model = motes.BatchModel(
        lambda count, step: particles,
        lambda x, step: x,
        lambda x, y, step: scores,
        n_states=particles.shape[1],
        n_observed=1,
        angles=angles,
    )
    held = motes.ParticleFilter(model, len(particles), threads=threads)
    held.update(0.0)
    return held


def scattered(count, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, n)), rng.exponential(size=count)


def test_quantiles_are_numpys():
    points, weights = scattered(9001, 3)
    points[:, 2], weights[::7] = points[:, 2].round(), 0
    levels = [0.9, 0.001, 0.5, 0.5, 0.25, 1, 0]
    kept = weights > 0
    exact = np.quantile(points[kept], levels, axis=0, weights=weights[kept], method="inverted_cdf")
    np.testing.assert_array_equal(holding(points, weights).quantiles(levels), exact)
    np.testing.assert_array_equal(holding(points, weights).quantiles(0.5), exact[2])
    tenths = holding(np.arange(10)).quantiles(np.arange(1, 11) / 10)
    np.testing.assert_array_equal(tenths[:, 0], np.arange(10))


def test_an_angles_quantiles_surround_its_mean():
    headings = 3.1 + 0.2 * scattered(5000, 1)[0]
    found = holding(headings, angles=[0]).quantiles([0.1, 0.9])
    np.testing.assert_allclose(found, np.quantile(headings, [0.1, 0.9], 0, method="inverted_cdf"))


def test_moments_are_the_engines():
    points, weights = scattered(9001, 3)
    held = holding(points * [1, 0.7, 0] + [1e6, 3, 0.1], weights, angles=[1])
    mean, cov = Cloud(held.particles, held.weights, Geometry(angles=(1,))).moments
    np.testing.assert_allclose(mean, held.mean, rtol=1e-12)
    np.testing.assert_allclose(cov, held.cov, atol=1e-9)
    assert cov[2, 2] == 0


def test_a_run_gives_each_rows_quantiles():
    model, y = motes.LinearModel(1, 1, 1, 1, 0, 1), [1.0, np.nan, 2.0]
    result = motes.ParticleFilter(model, 500, seed=1).run(y, quantiles=[0.1, 0.9])
    stepper = motes.ParticleFilter(model, 500, seed=1)
    for row, observed in enumerate(y):
        stepper.step(observed)
        np.testing.assert_array_equal(result.quantiles[row], stepper.quantiles([0.1, 0.9]))
    plain = stepper.run(y)
    assert plain.quantiles is None
    np.testing.assert_array_equal(plain.mean, result.mean)


def test_a_failed_run_keeps_its_quantiles():
    model = motes.Model(
        motes.Normal(0, 1), lambda x, _: x, lambda x, _: motes.Uniform(x - 1, x + 1)
    )
    with pytest.raises(motes.FilterError, match="row 1") as caught:
        motes.ParticleFilter(model, seed=1).run([0, 100, 0], quantiles=1)
    assert caught.value.result.quantiles == pytest.approx(np.ones((1, 1)), abs=0.02)


def test_the_density_is_the_sum_of_kernels():
    (points, weights), (places, _) = scattered(1001, 3), scattered(14, 3, seed=1)
    held, widths = holding(points, weights), np.array([0.2, 0.5, 0.3])
    kernels = stats.norm.pdf(places[:, None], points, widths)
    exact = kernels.prod(axis=2) @ weights / weights.sum()
    found = held.density(places.reshape(2, 7, 3), bandwidth=widths)
    np.testing.assert_allclose(found, exact.reshape(2, 7), rtol=1e-12)
    marginal = held.density(places[:, [2, 0]], states=["x2", 0], bandwidth=widths[[2, 0]])
    np.testing.assert_allclose(marginal, kernels[..., ::2].prod(axis=2) @ weights / weights.sum())


def test_the_default_bandwidth_is_silvermans_on_one_peak_and_keeps_two_sharp():
    points, weights = scattered(20_000, 1)
    line = np.linspace(-2, 2, 9)
    scipys = stats.gaussian_kde(points.T, "silverman", weights)(line)
    np.testing.assert_allclose(holding(points, weights).density(line), scipys, rtol=0.01)
    peaks = holding(0.1 * points + np.repeat([[-5], [5]], [12_000, 8000], axis=0))
    np.testing.assert_allclose(peaks.density([-5, 5]), np.array([6, 4]) * 0.3989, rtol=0.06)


@pytest.mark.parametrize("bandwidth", [None, 2.0])
def test_an_angles_density_goes_round(bandwidth):
    held = holding(np.pi + 0.3 * scattered(2000, 1)[0], angles=[0])
    circle = (np.arange(720) + 0.5) * np.pi / 360
    assert held.density(circle, bandwidth=bandwidth).mean() * 2 * np.pi == pytest.approx(1, 1e-4)
    assert abs(motes.wrap_angle(held.mode(bandwidth=bandwidth)[0] - np.pi)) < 0.15


def test_the_mode_is_the_highest_peak_and_not_the_heaviest():
    points = scattered(6000, 2)[0]
    points[:600] = 0.1 * points[:600] + [6, -2]
    held = holding(points)
    options = {"xatol": 1e-7, "fatol": 1e-14}
    top = optimize.minimize(
        lambda x: -held.density(x), [6, -2], method="Nelder-Mead", options=options
    )
    np.testing.assert_allclose(held.mode(), top.x, atol=1e-4)
    np.testing.assert_allclose(held.best_cluster().mean, 0, atol=0.06)


def test_singular_clouds():
    line = scattered(3000, 1)[0]
    held = holding(np.hstack([line, 2 * line, np.full_like(line, 0.1)]))
    mode = held.mode()
    np.testing.assert_allclose(mode, [mode[0], 2 * mode[0], 0.1], atol=1e-4)
    on, off = held.density([[0, 0, 0.1], [0, 0, 0.2]])
    assert (on, off) == (pytest.approx(held.density([0, 0], states=[0, 1])), 0)
    assert held.best_cluster().mass > 0.99
    for count in (1, 50):
        point = holding(np.tile([3.0, -1.0], (count, 1)), angles=[1])
        cluster = point.best_cluster()
        for found in (point.mode(), point.quantiles(0.3), cluster.mean):
            np.testing.assert_allclose(found, [3, -1])
        assert (cluster.mass, cluster.cov.any(), point.density([3, -1])) == (1, False, 1)


@pytest.mark.parametrize("n", [1, 2, 3, 8])
@pytest.mark.parametrize("spread", [0, 0.1, 1])
def test_two_hypotheses(n, spread):
    points = scattered(10_000, n)[0]
    points[:, -1] = spread * points[:, -1] + np.repeat([-5, 5], [2000, 8000])
    held = holding(points, np.repeat([0.6 / 2000, 0.4 / 8000], [2000, 8000]))
    cluster = held.best_cluster()
    assert held.mean[-1] == pytest.approx(-1, abs=0.05)
    assert cluster.mass == pytest.approx(0.6, abs=1e-3)
    np.testing.assert_allclose(cluster.mean, points[:2000].mean(axis=0), atol=5e-3)
    np.testing.assert_allclose(cluster.cov, np.cov(points[:2000].T, ddof=0), atol=0.02)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
@pytest.mark.parametrize("count", [200, 2000, 50_000])
def test_one_hypothesis_is_one_cluster(n, count):
    for seed in range(3):
        assert holding(*scattered(count, n, seed)).best_cluster().mass > 0.9


def test_a_thin_background_does_not_tie_hypotheses_together():
    rng = np.random.default_rng(1)
    poses = [[2, 2, np.pi], [8, 2, 0]]
    near = np.repeat(poses, [55_000, 35_000], axis=0) + 0.1 * rng.normal(size=(90_000, 3))
    points = np.vstack([near, rng.uniform([0, 0, -np.pi], [10, 4, np.pi], (10_000, 3))])
    for cell_size, slack in (([0.5, 0.5, 0.3], 0.01), (None, 0.1)):
        one, two = (
            holding(points, None, [2], threads).best_cluster(cell_size) for threads in (1, 2)
        )
        np.testing.assert_array_equal(one.cov, two.cov)
        assert one.mass == pytest.approx(0.55, abs=slack)
        np.testing.assert_allclose(motes.wrap_angle(one.mean - poses[0]), 0, atol=slack)
        np.testing.assert_allclose(one.std, 0.1, atol=2 * slack)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_do_not_matter(unit):
    points = scattered(2000, 2)[0] + np.repeat([[0, 0], [9, 0]], [1200, 800], axis=0)
    plain, scaled = holding(points), holding((points + 1e3) * [unit, 1])
    np.testing.assert_allclose(scaled.mode() / [unit, 1] - 1e3, plain.mode(), atol=1e-5)
    assert scaled.best_cluster().mass == pytest.approx(plain.best_cluster().mass)
    assert scaled.density([1e3 * unit, 1e3]) * unit == pytest.approx(plain.density([0, 0]))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda held: held.quantiles([5, 95]), "levels must be .* from 0 to 1"),
        (lambda held: held.run([0.0], quantiles=np.nan), "quantiles must be"),
        (lambda held: held.density([0, 0]), r"points has shape \(2,\); \(\.\.\., 7\)"),
        (lambda held: held.density(np.nan, states=0), "points must be finite"),
        (lambda held: held.mode(states="speed"), "states has 'speed'"),
        (lambda held: held.mode(states=[0, -7]), "different states"),
        (lambda held: held.mode(bandwidth=0), "bandwidth must be above 0"),
        (lambda held: held.best_cluster([1, 1]), r"cell_size has shape \(2,\)"),
        (lambda held: held.best_cluster(1e-9), "too small"),
        (lambda held: held.best_cluster(1), "at most 6"),
    ],
)
def test_bad_arguments(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(holding(*scattered(50, 7)))
