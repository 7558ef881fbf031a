"""The Gaussian particle filters, against their own target: the exact update of a Gaussian."""

import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from conformance.subjects import NAN, U, Y, assert_identical, plant, unit_model
from oracles import joint_gaussian

each_kind = pytest.mark.parametrize(
    "kind", [motes.UnscentedParticleFilter, motes.MonteCarloParticleFilter]
)

#: An observation, its density in plain scipy, and a measurement. The prior is N(0.5, 1).
UPDATES = {
    "two peaks": (
        lambda x, step: motes.Normal(x**2, 0.5),
        lambda y, x: stats.norm.pdf(y, x**2, 0.5),
        3,
    ),
    "outlier": (
        lambda x, step: motes.StudentT(3, x, 0.3),
        lambda y, x: stats.t.pdf(y, 3, x, 0.3),
        30,
    ),
    "count": (
        lambda x, step: motes.Poisson(np.exp(x)),
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        7,
    ),
    "variance": (
        lambda x, step: motes.Normal(0, np.exp(x / 2)),
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
        3,
    ),
}


@each_kind
@pytest.mark.parametrize("name", UPDATES)
def test_the_weights_make_an_update_exact_where_the_kalman_one_is_not(kind, name):
    observation, density, y = UPDATES[name]
    model = motes.Model(motes.Normal(0.5, 1), lambda x, step: x, observation)
    grid, spacing = np.linspace(-9, 9, 4001, retstep=True)
    joint = stats.norm.pdf(grid, 0.5) * density(y, grid) * spacing
    mean = np.average(grid, weights=joint)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=joint))
    result = kind(model, 200_000, seed=1).run([y])
    error = 6 / np.sqrt(result.ess[0])
    assert result.mean[0, 0] == pytest.approx(mean, abs=error * std)
    assert result.std[0, 0] == pytest.approx(std, rel=error)
    assert result.log_likelihood == pytest.approx(np.log(joint.sum()), abs=error)
    kalman = motes.UnscentedKalmanFilter(model).run([y])
    assert max(abs(kalman.mean[0, 0] - mean), abs(kalman.std[0, 0] - std)) > 3 * error * std


@each_kind
def test_without_a_defensive_share_a_linear_model_has_equal_weights(kind):
    result = kind(plant(), defensive_share=0, seed=1).run(Y[:1], inputs=U[:1])
    assert result.ess[0] == pytest.approx(1000)
    exact = motes.KalmanFilter(plant()).run(Y[:1], inputs=U[:1])
    assert result.log_likelihood == pytest.approx(exact.log_likelihood)


def test_the_published_filter_collapses_on_an_outlier_and_says_so():
    model = motes.Model(motes.Normal(0.5, 1), lambda x, step: x, UPDATES["outlier"][0])
    with pytest.warns(motes.MotesWarning, match="row 0.*defensive_share"):
        result = motes.UnscentedParticleFilter(model, defensive_share=0, seed=1).run([30, 0, 0])
    assert np.isfinite(result.cov).all()


@each_kind
def test_an_ill_conditioned_update(kind):
    d, eye = 1e-9, np.eye(3)
    model = motes.LinearModel(eye, [[1, 1, 1], [1, 1, 1 + d]], eye, d**2 * np.eye(2), [0] * 3, eye)
    result = kind(model, 100_000, seed=1).run([[0, 0]])
    exact = np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8
    np.testing.assert_allclose(result.cov[0], exact, atol=0.015)
    assert result.ess[0] > 85_000


@each_kind
def test_a_vague_heading_is_found_by_a_compass_and_kept_vague_without_one(kind):
    model = motes.Model(
        motes.Normal([0, 0], [1.8, 1]),
        lambda x, step: x,
        lambda x, step: motes.Normal(x, [0.2, 1]),
        angles=[0],
        observed_angles=[0],
    )
    compass = kind(model, 100_000, seed=1)
    result = compass.run([[NAN, 0]] * 5 + [[3.0, 0]])
    assert result.std[4, 0] == pytest.approx(1.8, abs=0.04)
    assert result.mean[5, 0] == pytest.approx(3.0, abs=0.02)
    assert result.std[5, 0] == pytest.approx(0.2, abs=0.01)
    assert np.abs(compass.particles[:, 0]).max() <= np.pi


@each_kind
def test_the_particles_are_the_sample_behind_the_estimate(kind):
    original = kind(plant(), 5000, seed=1)
    original.run(Y[:3], inputs=U[:3])
    particles, weights = original.particles, original.weights
    assert original.particles is particles
    assert not particles.flags.writeable
    np.testing.assert_allclose(weights @ particles, original.mean)
    np.testing.assert_allclose(np.cov(particles.T, aweights=weights, ddof=0), original.cov)
    assert original.ess == pytest.approx(1 / (weights**2).sum())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(original)).particles, particles)
    held = particles.copy(), weights.copy()
    original.step(Y[0], u=U[0])
    original.predict(u=U[0])
    np.testing.assert_equal((particles, weights), held)
    std = np.sqrt(np.diag(original.cov))
    np.testing.assert_allclose((original.quantiles(0.8413) - original.mean) / std, 1, atol=0.1)


def test_the_sample_shows_two_peaks_that_the_gaussian_cannot_keep():
    model = motes.Model(motes.Normal(0.5, 1), lambda x, step: x, UPDATES["two peaks"][0])
    peaked = motes.UnscentedParticleFilter(model, 20_000, seed=1)
    peaked.update(3.0)
    assert peaked.mode()[0] == pytest.approx(1.7, abs=0.1)
    assert peaked.best_cluster().mass == pytest.approx(1 / (1 + np.exp(-1.68)), abs=0.03)


@each_kind
def test_an_impossible_row_is_an_error_or_is_skipped_on_request(kind):
    model = motes.Model(
        motes.Normal(0, 0.1),
        lambda x, step: motes.Normal(x, 0.1),
        lambda x, step: motes.Uniform(x - 1, x + 1),
    )
    with pytest.raises(motes.FilterError, match=r"row 1: the observation \[100.\] is impossible"):
        kind(model, seed=1).run([0, 100, 0])
    skipping = kind(model, on_impossible="skip", seed=1).run([0, 100, 0])
    assert skipping.skipped.tolist() == [False, True, False]
    assert_identical(skipping, kind(model, seed=1).run([0, NAN, 0]))


def test_a_particle_outside_the_models_domain_is_named():
    model = motes.Model(motes.Normal(2, 1), lambda x, step: x, lambda x, step: motes.Poisson(x))
    with pytest.raises(motes.FilterError, match=r"row 0: in the observation at x = \[-.*bounds"):
        motes.UnscentedParticleFilter(model, seed=1).run([2])


@each_kind
def test_without_a_seed_runs_differ_but_a_copy_goes_on_identically(kind):
    unseeded, y = kind(motes.models.volkov_1()), [NAN, 0.2, 0.4]
    assert unseeded.run(y).mean[2, 0] != unseeded.run(y).mean[2, 0]
    twin = pickle.loads(pickle.dumps(unseeded))
    assert_identical(twin.run(y, resume=True), unseeded.run(y, resume=True))


@each_kind
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_particles": 1}, ValueError, "n_particles must be at least 2"),
        ({"defensive_share": 1}, ValueError, "defensive_share must be at most"),
        ({"threshold": 2}, ValueError, "threshold must be at most"),
        ({"proposal": None}, TypeError, "proposal"),
    ],
)
def test_bad_settings_are_named(kind, options, error, message):
    with pytest.raises(error, match=message):
        kind(unit_model(), **options)


@each_kind
def test_a_choice_of_resampling_is_accepted_and_said_to_be_ignored(kind):
    plain = kind(unit_model(), resampling="systematic", threshold=0.5, seed=1)
    with pytest.warns(motes.MotesWarning, match="ignores resampling='residual' and threshold=0:"):
        asked = kind(unit_model(), resampling="residual", threshold=0, seed=1)
    assert_identical(pickle.loads(pickle.dumps(asked)).run([1, 2]), plain.run([1, 2]))


@each_kind
def test_asking_for_quantiles_does_not_change_the_run(kind):
    model, y = motes.models.local_level(initial_std=1), [0.5, 2.0, np.nan, -1.0]
    result = kind(model, 20_000, seed=1).run(y, quantiles=0.8413)
    np.testing.assert_array_equal(result.mean, kind(model, 20_000, seed=1).run(y).mean)
    mean, cov, _ = joint_gaussian(np.array(y), 1, 1, 1, 1, 0, 1)
    np.testing.assert_allclose((result.quantiles - mean) / np.sqrt(cov[:, 0]), 1, atol=0.06)


@each_kind
@pytest.mark.parametrize("levels", [0.1, [0.1, 0.5, 0.975]])
def test_smoothed_quantiles_are_those_of_the_smoothed_gaussians(kind, levels):
    result = kind(plant(), seed=1).smooth(Y, inputs=U, quantiles=levels)
    plain = kind(plant(), seed=1).smooth(Y, inputs=U)
    for row, found in enumerate(result.quantiles):
        law = stats.norm(plain.mean[row], plain.std[row])
        np.testing.assert_allclose(found, law.ppf(np.array(levels)[..., None]), strict=True)


@pytest.mark.parametrize(
    ("n", "total"),
    [
        (2, 1.4425360512694767),
        (3, 1.323998385214899),
        (6, 1.365961065979978),
    ],
)
def test_a_seed_gives_the_draws_that_version_0_1_gave(n, total):
    # They hang on the signs and the order of singular vectors, even those of equal values.
    F = 0.5 * np.eye(n) + 0.2 * np.sin(np.arange(n * n) ** 2).reshape(n, n)
    model = motes.LinearModel(F, np.ones(n), np.eye(n), 1, np.zeros(n), np.diag(np.arange(n) % 3))
    result = motes.UnscentedParticleFilter(model, 200, seed=1).smooth(np.cos(np.arange(8)))
    assert result.mean.sum() == pytest.approx(total, rel=1e-10)
