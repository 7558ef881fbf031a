"""On linear models every Gaussian filter is exact, however hard the numbers."""

from fractions import Fraction

import numpy as np
import pytest
from statsmodels import datasets
from statsmodels.tsa.statespace.structural import UnobservedComponents

import motes
from kalman.gaussians import assert_close, disguised, each_rule, gappy, random_system
from oracles import joint_gaussian

NAN, EYE, NONE = np.nan, np.eye(2), np.zeros((2, 2))
each_form = pytest.mark.parametrize("form", [motes.LinearModel, disguised])


def check_against_joint_gaussian(estimator, matrices, y):
    assert_close(estimator.run(y), *joint_gaussian(y, **matrices))
    assert_close(estimator.smooth(y), *joint_gaussian(y, **matrices, smooth=True))


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize(
    ("n", "m"), [(1, 1), (2, 1), (1, 3), (3, 2), (4, 2), (5, 5), (8, 1), (9, 6), (23, 9)]
)
def test_every_size_of_kernel(n, m, rank):
    matrices = random_system(n, m, rank=rank)
    check_against_joint_gaussian(
        motes.KalmanFilter(motes.LinearModel(**matrices)), matrices, gappy(8, m)
    )


@each_rule
@pytest.mark.parametrize("rank", [None, 1])
def test_every_rule_is_exact(rule, rank):
    matrices = random_system(5, 3, rank=rank)
    check_against_joint_gaussian(rule(disguised(**matrices)), matrices, gappy(8, 3))


@each_rule
def test_noise_that_is_drawn_inside(rule):
    def transition(x, step):
        return 0.5 * np.minimum(x + 2 * step.draw(motes.Normal(1, 1.5)), 1e300)

    def observation(x, step):
        return motes.Normal(np.minimum(x + step.draw(motes.Uniform(-3, 3)), 1e300), 1)

    model = motes.Model(
        lambda step: np.minimum(step.draw(motes.Normal(0, 2)), 1e300), transition, observation
    )
    y = gappy(6, 1)
    assert_close(rule(model).run(y), *joint_gaussian(y, 0.5, 1, 2.25, 4, 0, 4, np.ones((6, 1))))


@each_rule
@each_form
def test_an_ill_conditioned_update(rule, form):
    d, eye = 1e-9, np.eye(3)
    model = form(eye, [[1, 1, 1], [1, 1, 1 + d]], eye, d * d * EYE, np.zeros(3), eye)
    cov = rule(model).run([[0, 0]]).cov[0]
    np.testing.assert_array_equal(cov, cov.T)
    np.testing.assert_allclose(8 * cov, [[5, -3, -2], [-3, 5, -2], [-2, -2, 4]], atol=1e-4)


@each_rule
@each_form
def test_an_exact_measurement_may_be_repeated_but_not_contradicted(rule, form):
    exact = rule(form(EYE, [0.3, 0], NONE, 0, [0.7, 0], [[2, 1], [1, 1.5]]))
    for verb in (exact.run, exact.smooth):
        result = verb([0.9, 0.9, 0.9])
        assert_close(result, [[3, 1.15]] * 3, [np.diag([0, 1])] * 3)
        np.testing.assert_array_equal(result.log_likelihoods[1:], 0)
    with pytest.raises(motes.FilterError, match=r"row 3: .*contradicts"):
        exact.step(0.901)
    np.testing.assert_allclose(exact.mean, [3, 1.15])


@each_rule
@each_form
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_an_exact_constraint_on_a_sum_holds_row_after_row(rule, form, value):
    matrices = random_system(3, 1) | {"F": np.eye(3), "Q": np.zeros((3, 3)), "R": 0}
    mean, cov, first = joint_gaussian([value], **matrices)
    result = rule(form(**matrices)).run([value] * 4)
    assert_close(result, [mean] * 4, [cov] * 4, [*first, 0, 0, 0])


@each_rule
@each_form
def test_a_sensor_that_copies_another_adds_nothing(rule, form):
    single, copies = random_system(3, 1), np.array([[1.0], [0.3]])
    double = single | {"H": copies @ single["H"], "R": copies @ single["R"] @ copies.T}
    y = gappy(6, 1)
    assert_close(
        rule(form(**double)).smooth(y @ copies.T), *joint_gaussian(y, **single, smooth=True)
    )


@each_rule
def test_copied_sensors_far_from_the_origin(rule):
    result = rule(disguised(1, [[1], [0.3]], 1, [[1, 0.3], [0.3, 0.09]], 1e6, 1)).run(
        [[1e6 + 1, 3e5 + 0.3]]
    )
    assert_close(result, 1e6 + 0.5, 0.5, tolerance=1e-8)


def test_smoothing_through_a_singular_prediction():
    # An autoregression seen without noise: its lag is always known, or nearly always.
    matrices = {"F": [[0.6, 0.3], [1, 0]], "H": [1, 0], "Q": np.diag([1.0, 0]), "R": 0}
    matrices |= {"x0": [0, 0], "P0": EYE}
    y = [0.5, -1.0, NAN, 0.3, 0.8, NAN, NAN, 1.1]
    check_against_joint_gaussian(motes.KalmanFilter(motes.LinearModel(**matrices)), matrices, y)


@pytest.mark.parametrize("prior", [1e12, 1e20])
def test_a_vague_prior_gives_least_squares(prior):
    y = np.array([1.0, 2.5, 2.9, 4.2, 5.1])
    model = motes.LinearModel([[1, 1], [0, 1]], [1, 0], NONE, 1, [0, 0], prior * EYE)
    result = motes.KalmanFilter(model).smooth(y)
    design = np.column_stack([np.ones(5), np.arange(5)])
    np.testing.assert_allclose(result.mean[0], np.linalg.lstsq(design, y)[0], rtol=1e-9)
    np.testing.assert_allclose(result.cov[0], np.linalg.inv(design.T @ design), rtol=1e-9)


def test_tiny_noise_beside_a_huge_prior_keeps_its_digits():
    Q, R, P0 = 1e-20, 1e-16, 1e16
    variance, exact = Fraction(P0), []
    for k in range(5):
        variance = 1 / (1 / (variance + Fraction(Q) * (k > 0)) + 1 / Fraction(R))
        exact.append(float(variance))
    for n in (1, 2):
        eye = np.eye(n)
        model = motes.LinearModel(eye, eye, Q * eye, R * eye, np.zeros(n), P0 * eye)
        cov = motes.KalmanFilter(model).run(np.zeros((5, n))).cov
        np.testing.assert_allclose(cov[:, 0, 0], exact, rtol=1e-13)


def test_a_covariance_that_decays_to_nothing():
    matrices = random_system(3, 1) | {"Q": np.zeros((3, 3))}
    matrices["F"] *= 0.5
    result = motes.KalmanFilter(motes.LinearModel(**matrices)).smooth(gappy(2000, 1))
    mean, cov, _ = joint_gaussian(gappy(2000, 1)[:40], **matrices, smooth=True)
    np.testing.assert_allclose(result.mean[:40], mean, atol=1e-11)
    np.testing.assert_allclose(result.cov[:40], cov, atol=1e-11)
    np.testing.assert_array_equal(result.cov[-1], 0)


@pytest.mark.parametrize("n", [1, 2])
def test_overflow_is_an_error(n):
    eye = np.eye(n)
    exploding = motes.KalmanFilter(motes.LinearModel(1e50 * eye, eye, eye, eye, np.ones(n), eye))
    with pytest.raises(motes.FilterError, match=r"row 4: .*overflows") as caught:
        exploding.smooth(np.full((9, n), NAN))
    np.testing.assert_allclose(caught.value.result.cov[:, 0, 0], [1, 1e100, 1e200, 1e300])
    with pytest.raises(motes.FilterError, match=r"row 0: .*overflows"):
        exploding.run(np.full((1, n), 1e200))


def test_a_million_steps_leave_the_covariance_valid():
    # Sharp, nearly parallel sensors, and gaps so that the covariance never settles.
    F, H = np.eye(3) + np.eye(3, k=1), [[1, 1, 0], [1, 1 + 1e-7, 0]]
    model = motes.LinearModel(F, H, np.diag([0, 0, 1e-8]), 1e-14 * EYE, [0, 0, 0], 1e8 * np.eye(3))
    y = 0 * gappy(1_000_000, 2)
    result = motes.KalmanFilter(model).run(y)
    np.testing.assert_array_equal(result.cov, result.cov.transpose(0, 2, 1))
    correlation = result.cov / (result.std[:, :, None] * result.std[:, None, :])
    assert np.linalg.eigvalsh(correlation[::7]).min() > -1e-14
    # Nothing has built up: a filter that saw only the end agrees.
    np.testing.assert_allclose(
        result.cov[-1], motes.KalmanFilter(model).run(y[-500:]).cov[-1], 1e-6
    )


@pytest.mark.parametrize("name", ["nile", "co2"])
def test_real_series_agree_with_statsmodels(name):
    if name == "nile":
        y = datasets.nile.load_pandas().data["volume"].to_numpy()
        peer = UnobservedComponents(y, "local level")
        peer.update([15099.0, 1469.1])
    else:
        y = datasets.co2.load_pandas().data["co2"].to_numpy()
        assert np.isnan(y).sum() == 59
        season = [{"period": 52.18, "harmonics": 2}]
        peer = UnobservedComponents(y, "local linear trend", freq_seasonal=season)
        peer.update([0.08, 0.02, 1e-6, 1e-4])
    ssm, n = peer.ssm, peer.k_states
    x0, P0 = y[0] * np.eye(n)[0], np.var(y[:5]) * np.eye(n)
    ssm.initialize_known(x0, P0)
    ssm.tolerance = 0
    theirs, Q = ssm.smooth(), ssm["selection"] @ ssm["state_cov"] @ ssm["selection"].T
    ours = motes.KalmanFilter(
        motes.LinearModel(ssm["transition"], ssm["design"], Q, ssm["obs_cov"], x0, P0)
    )
    result = ours.run(y)
    assert_close(result, theirs.filtered_state.T, theirs.filtered_state_cov.T, theirs.llf_obs, 1e-8)
    assert_close(ours.smooth(y), theirs.smoothed_state.T, theirs.smoothed_state_cov.T, None, 1e-7)
    np.testing.assert_allclose(result.predicted_observations, theirs.forecasts.T)
    np.testing.assert_allclose(result.innovations, theirs.forecasts_error.T, atol=1e-8)
    np.testing.assert_allclose(result.innovation_cov, theirs.forecasts_error_cov.T)


def test_innovations_and_nis_of_rows_with_gaps():
    matrices, y = random_system(3, 3), gappy(12, 3, missing=0.5)
    F, H, Q, R = (matrices[name] for name in "FHQR")
    result = motes.KalmanFilter(motes.LinearModel(**matrices)).run(y)
    mean, cov, _ = joint_gaussian(y, **matrices)
    predicted, spread = mean[:-1] @ F.T @ H.T, H @ (F @ cov[:-1] @ F.T + Q) @ H.T + R
    np.testing.assert_allclose(result.predicted_observations[1:], predicted)
    np.testing.assert_allclose(result.innovation_cov[1:], spread)
    np.testing.assert_allclose(result.innovations[1:], y[1:] - predicted)
    for nis, innovation, S in zip(result.nis[1:], y[1:] - predicted, spread, strict=True):
        seen = ~np.isnan(innovation)
        exact = innovation[seen] @ np.linalg.solve(S[np.ix_(seen, seen)], innovation[seen])
        np.testing.assert_allclose(nis, exact if seen.any() else NAN)


def test_the_steady_state_of_the_unit_model_is_golden():
    steady = motes.KalmanFilter(motes.LinearModel(1, 1, 1, 1, 0, 1)).steady_state()
    golden = (1 + 5**0.5) / 2
    found = [steady.gain, steady.cov, steady.predicted_cov, steady.innovation_cov]
    np.testing.assert_allclose(np.ravel(found), [golden - 1, golden - 1, golden, golden + 1])


@pytest.mark.parametrize(("unit", "noise"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 0), (1, 1e4)])
def test_the_steady_state_is_where_a_run_ends(unit, noise):
    model = motes.LinearModel(
        lambda step: [[1, step.dt], [0, 1]],
        [1, 0],
        np.diag([0, unit**2]),
        noise * unit**2,
        [0, 0],
        unit**2 * EYE,
    )
    settling = motes.KalmanFilter(model)
    steady = settling.steady_state(dt=0.5)
    settling.run(np.zeros(2000), times=0.5 * np.arange(2000))
    np.testing.assert_allclose(steady.cov, settling.cov, 1e-8, 1e-12 * unit**2)
    settling.step(1.0, t=1000.0)
    np.testing.assert_allclose(steady.gain[:, 0], settling.mean, 1e-8)


def test_a_model_without_a_steady_state_says_so():
    with pytest.raises(ValueError, match=r"transition's matrices depend on step\.k"):
        motes.KalmanFilter(motes.LinearModel([1, 2], 1, 1, 1, 0, 1)).steady_state()
    with pytest.raises(ValueError, match="no steady state was found"):
        motes.KalmanFilter(motes.LinearModel(EYE, [1, 0], EYE, 1, [0, 0], EYE)).steady_state()
