"""Quaternions among the states and the observed values, in every filter."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import motes
from motes import Model, Normal
from rotations import degrees_between, in_body, multiplicative_filter, quaternion, rotation, times

DT, ROWS, TURN_STD, BIAS_STD, SEEN_STD = 0.1, 40, 0.01, 0.002, 0.05
START = np.array([0.5, -0.5, 0.5, 0.5])
REFERENCES = np.array([[0.0, 0.0, 1.0], [0.6, 0.8, 0.0]])
RATES = np.random.default_rng(1).normal(1.5, 1, (ROWS, 3))


def move(x, step):
    q = times(x[:4], np.array([1, *((step.u[:3] - x[4:]) * DT / 2)]))
    return Normal([*(q / np.linalg.norm(q)), *x[4:]], [TURN_STD] * 4 + [BIAS_STD] * 3)


def sighted(start=START, references=REFERENCES, transition=move):
    """A rotation and a gyro's bias; two directions are seen."""

    def see(x, step):
        return Normal(np.concatenate([in_body(x[:4], v) for v in references]), SEEN_STD)

    return Model(Normal([*start, 0, 0, 0], 0.05), transition, see, quaternions=[0], n_inputs=3)


def tracked(spread=0.05, noise=lambda q: Normal(q, 0.03), start=START):
    """A level, and then a rotation that wanders; both are seen."""
    return Model(
        Normal([0, *start], spread),
        lambda x, step: Normal([x[0], *times(x[1:], [0.96, 0.28, 0, 0])], 0.02),
        lambda x, step: motes.Joint(noise(x[1:]), Normal(x[0], 0.1)),
        quaternions=[1],
        observed_quaternions=[0],
    )


def switching(model, **options):
    return motes.SwitchingKalmanFilter([model, model], 0.2, **options)


GAUSSIAN = {
    "extended": motes.ExtendedKalmanFilter,
    "second order": partial(motes.ExtendedKalmanFilter, order=2),
    "iterated": partial(motes.ExtendedKalmanFilter, iterations=5),
    "heavy tails": partial(motes.ExtendedKalmanFilter, df=200),
    "unscented": motes.UnscentedKalmanFilter,
    "close points": partial(motes.UnscentedKalmanFilter, alpha=1e-3),
    "cubature": motes.CubatureKalmanFilter,
    "Gauss-Hermite": partial(motes.GaussHermiteKalmanFilter, order=2),
    "Monte Carlo": partial(motes.MonteCarloKalmanFilter, n_samples=100, seed=1),
    "adaptive": partial(
        motes.AdaptiveKalmanFilter, learn_process_cov=False, learn_observation_cov=False
    ),
    "merging": switching,
    "interacting": partial(switching, method="imm", rule="unscented"),
}
SAMPLED = {
    name: partial(kind, n_particles=6000, seed=1, threads=1)
    for name, kind in {
        "bootstrap": motes.ParticleFilter,
        "auxiliary": motes.AuxiliaryParticleFilter,
        "regularized": partial(motes.RegularizedParticleFilter, shrink=True),
        "unscented particles": motes.UnscentedParticleFilter,
        "Monte Carlo particles": partial(motes.MonteCarloParticleFilter, n_samples=200),
    }.items()
}
FILTERS = GAUSSIAN | SAMPLED


def assert_on_the_sphere(mean, cov, start):
    q, block = mean[..., start : start + 4], cov[..., start : start + 4]
    np.testing.assert_allclose(np.linalg.norm(q, axis=-1), 1, atol=1e-14)
    np.testing.assert_allclose(np.einsum("...ij,...j->...i", block, q), 0, atol=1e-14)
    np.testing.assert_allclose(cov, cov.swapaxes(-1, -2), atol=1e-17)


def in_rotation_vectors(mean, cov):
    """The covariance of a rotation vector in the world's frame, and of the bias."""
    slopes = np.zeros((6, 7))
    slopes[:3, :4] = [2 * times(axis, mean[:4]) for axis in np.eye(4)[1:]]
    slopes[3:, 4:] = np.eye(3)
    return slopes @ cov @ slopes.T


@pytest.fixture(scope="module")
def sightings():
    model = sighted()
    y = model.simulate(ROWS, inputs=RATES, seed=2)[1]
    P, Q = (np.diag(np.repeat([2 * a, b], 3) ** 2) for a, b in ((0.05, 0.05), (TURN_STD, BIAS_STD)))
    exact = multiplicative_filter(START, P, RATES, DT, Q, y, REFERENCES, SEEN_STD**2 * np.eye(6))
    return model, y, exact


@pytest.mark.parametrize("name", FILTERS)
def test_it_agrees_with_a_multiplicative_filter(name, sightings):
    model, y, (filtered, smoothed, log_likelihood) = sightings
    # In standard deviations: round-off, the model's curvature, or a sample's error.
    is_same = name in ("extended", "adaptive", "merging")
    tolerances = (1e-8, 0.02) if is_same else (0.5, 0.8) if name in SAMPLED else (0.1, 0.1)
    made = FILTERS[name](model)
    for verb, rows, tolerance in zip(
        (made.run, made.smooth), (filtered, smoothed), tolerances, strict=True
    ):
        result = verb(y, inputs=RATES)
        assert_on_the_sphere(result.mean, result.cov, 0)
        assert result.log_likelihood == pytest.approx(log_likelihood, abs=5 * tolerance)
        errors, misfits = [], []
        for mean, cov, (turn, bias, P) in zip(result.mean, result.cov, rows, strict=True):
            error = [*(rotation(mean[:4]) * turn.inv()).as_rotvec(), *(mean[4:] - bias)]
            std = np.sqrt(P.diagonal())
            errors.append(error / std)
            misfits.append((in_rotation_vectors(mean, cov) - P) / np.outer(std, std))
        for found in (errors, misfits):
            assert np.sqrt(np.mean(np.square(found), axis=0)).max() < tolerance
    np.testing.assert_allclose(made.cov, result.cov[-1], atol=1e-15)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_the_world_may_be_turned_and_signs_may_flip(name, sightings):
    model, y, _ = sightings
    world = Rotation.from_rotvec([2.0, -1.0, 0.5])

    def upright(x, step):
        mean = move(x, step).mean
        flipped = np.where(mean[0] < 0, -mean[:4], mean[:4])
        return Normal([*flipped, *mean[4:]], [TURN_STD] * 4 + [BIAS_STD] * 3)

    other = sighted(-quaternion(world * rotation(START)), world.apply(REFERENCES), upright)
    plain, turned = (GAUSSIAN[name](it).smooth(y, inputs=RATES) for it in (model, other))
    # Points are laid along the axes, so they turn with the world only to the second order.
    slack = 0.05 if name in ("unscented", "cubature", "Gauss-Hermite", "Monte Carlo") else 1e-4
    slack = 0.05 if name == "interacting" else slack
    expected = quaternion(world * rotation(plain.mean[:, :4]))
    assert degrees_between(turned.mean[:, :4], expected).max() < slack
    assert turned.log_likelihood == pytest.approx(plain.log_likelihood, abs=3 * slack)


@pytest.mark.parametrize("name", FILTERS)
def test_an_observed_quaternion_has_no_sign_and_no_length(name):
    model = tracked()
    truth, y = model.simulate(ROWS, seed=3)
    y[5, :4] = y[9] = np.nan
    other = y.copy()
    other[:, :4] *= np.random.default_rng(0).choice([-1.0, 1.0, -4.0], (ROWS, 1))
    other[5, 1:4] = 0.5
    made = FILTERS[name](model)
    plain, flipped = made.run(y), made.run(other)
    np.testing.assert_allclose(flipped.mean, plain.mean, atol=1e-9)
    np.testing.assert_allclose(flipped.log_likelihoods, plain.log_likelihoods, atol=1e-7)
    # Each of the three axes is a random walk in half angles.
    variance, total, reference = 0.05**2, 0.0, motes.ExtendedKalmanFilter(model).run(y)
    for k in range(ROWS):
        variance += 0.02**2 * (k > 0)
        variance = variance if k in (5, 9) else 1 / (1 / variance + 1 / 0.03**2)
        total += np.trace(plain.cov[k, 1:, 1:]) / (3 * variance)
    assert total / ROWS == pytest.approx(1, abs=0.05)
    assert plain.log_likelihood == pytest.approx(reference.log_likelihood, abs=1.5)
    signs = np.array([1, -1, -1, -1, -1])
    np.testing.assert_allclose(plain.errors(truth * signs), plain.errors(truth), atol=1e-15)
    assert np.abs(plain.errors(truth)).max() < 0.3
    assert plain.nees(truth * signs).mean() == pytest.approx(4, abs=1.2)
    ahead = made.forecast(3)
    assert_on_the_sphere(ahead.mean, ahead.cov, 1)
    assert_on_the_sphere(ahead.observation_mean, ahead.observation_cov, 0)
    spread = np.trace(ahead.observation_cov[-1, :4, :4]) / 3
    assert spread == pytest.approx(variance + 3 * 0.02**2 + 0.03**2, rel=0.1)
    if hasattr(plain, "nis"):
        np.testing.assert_allclose(plain.nis, reference.nis, rtol=0.05, atol=0.05)
        np.testing.assert_allclose(plain.innovations, reference.innovations, atol=2e-3)


@pytest.mark.parametrize(
    "name", ["extended", "unscented", "adaptive", "merging", "regularized", "unscented particles"]
)
def test_it_goes_on_from_a_checkpoint_and_a_pickle(name, tmp_path):
    model = tracked()
    y = model.simulate(8, seed=3)[1]
    made = FILTERS[name](model)
    whole = pickle.loads(pickle.dumps(made.run(y)))
    made.run(y[:4])
    made.save(tmp_path / "saved")
    for other in (motes.load(tmp_path / "saved"), pickle.loads(pickle.dumps(made))):
        for row in y[4:]:
            other.step(row)
        np.testing.assert_array_equal(other.mean, whole.mean[-1])
    assert whole.quaternions == (1,)


@pytest.mark.parametrize("spread", [0.5, 1.0, 10.0])
@pytest.mark.parametrize("name", ["extended", "unscented", "cubature", "merging"])
def test_a_wide_prior_stays_wide_and_finds_any_rotation(name, spread):
    made = GAUSSIAN[name](tracked(spread))
    for degrees in (10, 120, 179):
        truth = quaternion(Rotation.from_rotvec([0, degrees, 0], degrees=True) * rotation(START))
        result = made.run([[np.nan] * 5] * 3 + [[*truth, 0]])
        assert np.trace(result.cov[2, 1:, 1:]) == pytest.approx(3 * spread**2, rel=0.02)
        assert degrees_between(result.mean[3, 1:], truth) < 1


def test_particles_from_all_rotations_find_one():
    model = tracked(1.0, lambda q: Normal(q, 0.1), np.zeros(4))
    truth, y = model.simulate(10, seed=1)
    made = motes.ParticleFilter(model, 20_000, seed=1, threads=1)
    np.testing.assert_allclose(np.linalg.eigvalsh(made.cov[1:, 1:]), [0, *[0.25] * 3], atol=0.01)
    result = made.run(y, quantiles=[0.05, 0.95])
    q = made.particles[:, 1:]
    assert 0.02 < made.weights @ (q @ made.mean[1:] > 0) < 0.98
    mean = quaternion(rotation(q.copy()).mean(made.weights.copy()))
    assert degrees_between(made.mean[1:], mean) < 1e-4
    assert np.ptp(result.quantiles[-1], axis=0)[1:].max() < 0.3
    for found in (made.mean, made.mode(), made.best_cluster().mean):
        assert degrees_between(found[1:], truth[-1, 1:]) < 20
        assert np.linalg.norm(found[1:]) == pytest.approx(1)
    assert made.density(made.mean * [1, -1, -1, -1, -1]) == made.density(made.mean) > 0
    with pytest.raises(motes.FilterError, match="quaternion at index 1 has length 0"):
        motes.ExtendedKalmanFilter(model).run(y)


COV = 0.1 * np.array([[2, 1, 0, 0], [1, 3, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0.5]])
NOISES = {
    "wide": lambda q: Normal(q, 0.7),
    "long": lambda q: Normal(3 * q, [0.5, 1, 1.5, 1]),
    "correlated": lambda q: motes.MultivariateNormal(q, COV),
    "tangent": lambda q: motes.MultivariateNormal(q, 0.2 * (np.eye(4) - np.outer(q, q))),
    "mixed": lambda q: motes.Mixture([0.7, 0.3], [Normal(q, 0.2), Normal(-q, 0.5)]),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_density_of_a_rotation_is_that_of_its_draws(name):
    model = Model(
        START,
        lambda x, step: x,
        lambda x, step: NOISES[name](x),
        quaternions=[0],
        observed_quaternions=[0],
    )
    everywhere = quaternion(Rotation.random(30_000, random_state=1))
    scores = motes.ParticleFilter(model, 1, threads=1).run(everywhere).log_likelihoods
    # Half of the unit sphere in four dimensions has the area pi squared.
    weights, draws = np.exp(scores) * np.pi**2, model.simulate(30_000, seed=1)[1]
    assert weights.mean() == pytest.approx(1, abs=4 * stats.sem(weights))
    found = np.einsum("k,ki,kj->ij", weights / weights.sum(), everywhere, everywhere)
    np.testing.assert_allclose(found, draws.T @ draws / len(draws), atol=0.01)


@pytest.mark.parametrize(
    "noise",
    [
        lambda q: motes.StudentT(50, q, 0.03),
        lambda q: motes.Mixture([0.5, 0.5], [Normal(q, 0.03), Normal(-q, 0.03)]),
        lambda q: motes.Custom(
            lambda v: (v @ q - 1) / 0.03**2 - 1.5 * np.log(2 * np.pi * 0.03**2),
            size=4,
            mean=q,
            cov=0.03**2 * np.eye(4),
        ),
    ],
)
def test_other_noises_that_are_nearly_the_same_give_nearly_the_same(noise):
    y = tracked().simulate(ROWS, seed=3)[1]
    y[::2, :4] *= -1
    expected = motes.ExtendedKalmanFilter(tracked()).run(y)
    for name in ("extended", "bootstrap"):
        result = FILTERS[name](tracked(noise=noise)).run(y)
        assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=2)
        assert degrees_between(result.mean[:, 1:], expected.mean[:, 1:]).max() < 1


def test_a_proposal_is_weighed_on_the_sphere():
    def toward(x, y, step):
        return Normal([x[0], *-y[:4]], [0.02, *[0.05] * 4])

    model = tracked()
    y = model.simulate(10, seed=3)[1]
    guided = SAMPLED["bootstrap"](model, proposal=toward).run(y)
    expected = motes.ExtendedKalmanFilter(model).run(y)
    assert guided.log_likelihood == pytest.approx(expected.log_likelihood, abs=1)
    assert degrees_between(guided.mean[:, 1:], expected.mean[:, 1:]).max() < 1


@pytest.mark.parametrize("name", ["extended", "unscented", "bootstrap"])
def test_noise_may_be_a_drawn_rotation_and_there_may_be_several(name):
    def jog(q, step, std):
        return times(q, np.array([1, *step.draw(Normal(np.zeros(3), std))]))

    model = Model(
        lambda step: [*jog(START, step, 0.02), 3.1, *START],
        lambda x, step: [*jog(x[:4], step, 0.02), x[4] + 0.1, *jog(x[5:], step, 0.01)],
        lambda x, step: Normal([*times(x[:4], x[5:]), x[4]], 0.05),
        quaternions=[0, 5],
        angles=[4],
        observed_quaternions=[0],
        observed_angles=[4],
    )
    truth, y = model.simulate(60, seed=4)
    result = FILTERS[name](model).run(y)
    for start in (0, 5):
        assert_on_the_sphere(result.mean, result.cov, start)
    assert np.abs(result.errors(truth)[:, 4]).max() < 1e-12
    expected = motes.CubatureKalmanFilter(model).run(y)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=2)
    assert np.nanmean(expected.nis) == pytest.approx(4, abs=1)


@pytest.mark.parametrize("structure", ["scale", "full"])
def test_an_observed_rotation_s_noise_is_learned(structure):
    def model(std):
        return Model(
            Normal(START, 0.1),
            lambda x, step: Normal(times(x, [0.96, 0.28, 0, 0]), 0.01),
            lambda x, step: Normal(x, std),
            quaternions=[0],
            observed_quaternions=[0],
        )

    y = model(0.05).simulate(2000, seed=1)[1]
    result = motes.AdaptiveKalmanFilter(model(0.01), structure=structure).run(y)
    for cov, std in ((result.observation_cov, 0.05), (result.process_cov, 0.01)):
        np.testing.assert_allclose(np.linalg.eigvalsh(cov[-1])[1:] ** 0.5, std, rtol=0.25)


@pytest.mark.parametrize(
    "name", ["extended", "adaptive", "merging", "bootstrap", "unscented particles"]
)
def test_a_reset_takes_the_estimate_that_a_filter_gives(name):
    model = tracked()
    source, made = motes.ExtendedKalmanFilter(model), FILTERS[name](model)
    source.run(model.simulate(3, seed=1)[1])
    made.reset(source.mean * [1, 2, 2, 2, 2], source.cov)
    np.testing.assert_allclose(made.mean, source.mean, atol=1e-4)
    np.testing.assert_allclose(made.cov, source.cov, atol=5e-6)
    with pytest.raises(ValueError, match="length 0 at index 1"):
        made.reset(np.zeros(5), source.cov)


@pytest.mark.parametrize("name", ["extended", "unscented", "bootstrap"])
def test_the_turn_since_the_row_before_may_be_observed(name):
    def see(x, step):
        return Normal(times(x, step.previous * [1, -1, -1, -1]), 0.01)

    walk = Normal(START, 0.001), lambda x, step: Normal(x, 0.02)
    model = Model(*walk, see, quaternions=[0], observed_quaternions=[0])
    result = FILTERS[name](model).run(model.simulate(11, seed=1)[1])
    assert model.quaternions == result.quaternions == (0,)
    assert_on_the_sphere(result.mean, result.cov, 0)
    each = 1 / (1 / 0.02**2 + 1 / 0.01**2)
    assert np.trace(result.cov[-1]) == pytest.approx(30 * each, rel=0.15)


def test_many_series_and_parameters():
    y = tracked().simulate(400, seed=1)[1]
    (result, _) = motes.run_many(motes.UnscentedKalmanFilter(tracked()), [y[:9], y[:5]])
    np.testing.assert_array_equal(result.cov, motes.UnscentedKalmanFilter(tracked()).run(y[:9]).cov)
    assert result.quaternions == (1,)
    found = motes.fit(
        lambda std: tracked(noise=lambda q: Normal(q, std)),
        y,
        start={"std": 0.1},
        bounds={"std": (0.001, 1)},
    )
    assert found.params["std"] == pytest.approx(0.03, rel=0.1)
    model = motes.parametric(lambda std: tracked(noise=lambda q: Normal(q, std)), std=0.1)
    for name in ("extended", "unscented", "bootstrap"):
        found = FILTERS[name](model.with_params(std=0.03)).log_likelihood(y[:20])
        assert found == pytest.approx(FILTERS[name](tracked()).log_likelihood(y[:20]))


def test_what_cannot_be_a_quaternion_is_refused():
    laws = Normal(np.ones(6), 1), lambda x, step: Normal(x, 1), lambda x, step: Normal(x[:4], 1)
    for options, message in [
        ({"quaternions": [3]}, "takes 4 of the state's 6"),
        ({"quaternions": [0, 1, 2, 3]}, "only the index at which each one starts"),
        ({"observed_quaternions": [1]}, "takes 4 of the observation's 4"),
        ({"quaternions": [0], "angles": [2]}, "index 2, which is in a quaternion"),
    ]:
        with pytest.raises(ValueError, match=message):
            Model(*laws, **options)
    model = Model(*laws, quaternions=[0], observed_quaternions=[0])
    linear = motes.KalmanFilter, motes.RobustKalmanFilter, partial(motes.HInfinityFilter, gamma=9)
    for kind in (*linear, motes.PointMassFilter):
        with pytest.raises(ValueError, match="ParticleFilter"):
            kind(model)
    with pytest.raises(ValueError, match="mode 1 has quaternions"):
        motes.SwitchingKalmanFilter([model, Model(*laws)], 0.1)
    made = motes.ExtendedKalmanFilter(model)
    made.run(np.ones((20, 4)))
    with pytest.raises(ValueError, match="length 0 at row 20"):
        made.step(np.zeros(4))
