"""Nonlinear models: each rule against moments known by hand, or against its textbook form."""

import numpy as np
import pytest
from scipy import optimize

import motes
import mrclam
from kalman.gaussians import RULES, assert_close, disguised, each_rule
from oracles import DATA, needs_data

NAN = np.nan
START, SPREAD = np.array([0.8, -0.3]), np.array([[0.3, 0.1], [0.1, 0.2]])
Q, R = np.diag([0.2, 0.3]), np.array([[0.5, 0.1], [0.1, 0.4]])
Y = np.array([[1.2, 0.1], [0.7, NAN], [NAN, NAN], [1.5, -0.6], [NAN, 0.3]])


def swing(x):
    return np.array([x[0] + 0.5 * x[1], x[1] - 0.5 * np.sin(x[0])])


def sense(x):
    return np.array([np.exp(0.3 * x[0]), x[0] * x[1]])


def pendulum():
    return motes.Model(
        motes.MultivariateNormal(START, SPREAD),
        lambda x, step: motes.MultivariateNormal(swing(x), Q),
        lambda x, step: motes.MultivariateNormal(sense(x), R),
    )


def scalar(transition, observation=lambda x, step: motes.Normal(x, 1), mean=1, std=1):
    return motes.Model(motes.Normal(mean, std), transition, observation)


def textbook(moments):
    """The filter and smoother in covariance form; `moments` gives mean, cov and cross-cov."""
    mean, cov, filtered, predicted = START, SPREAD, [], []
    for k, y in enumerate(Y):
        if k:
            mean, cov, cross = moments(swing, mean, cov)
            predicted.append((mean, cov := cov + Q, cross))
        seen = ~np.isnan(y)
        expected, spread, cross = moments(sense, mean, cov)
        gain = cross[:, seen] @ np.linalg.inv((spread + R)[np.ix_(seen, seen)])
        mean, cov = mean + gain @ (y - expected)[seen], cov - gain @ cross[:, seen].T
        filtered.append((mean, cov))
    smoothed = filtered[-1:]
    for (mean, cov), (ahead, spread, cross) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        gain, (later, later_cov) = cross @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), cov + gain @ (later_cov - spread) @ gain.T)
        )
    return zip(*filtered, strict=True), zip(*smoothed, strict=True)


def by_points(units, weights, extra=0.0):
    def moments(function, mean, cov):
        offsets = units @ np.linalg.cholesky(cov).T
        values = function((mean + offsets).T).T
        errors = values - weights @ values
        weighted = (weights + extra * ~units.any(axis=1))[:, None] * errors
        return weights @ values, errors.T @ weighted, offsets.T @ weighted

    return moments


def unscented(alpha, beta, kappa):
    square = alpha**2 * (2 + kappa)
    units = np.sqrt(square) * np.vstack([[0, 0], np.eye(2), -np.eye(2)])
    return by_points(units, np.array([1 - 2 / square, *[0.5 / square] * 4]), 1 - alpha**2 + beta)


def gauss_hermite(order):
    nodes, masses = np.polynomial.hermite.hermgauss(order)
    units = np.sqrt(2) * np.array([(a, b) for a in nodes for b in nodes])
    return by_points(units, np.outer(masses, masses).ravel() / np.pi)


def taylor(order):
    def moments(function, mean, cov):
        def slope(x):
            return function(x[:, None] + 1e-30j * np.eye(2)).imag / 1e-30

        J = slope(mean)
        curves = np.stack([slope(mean + h) - slope(mean - h) for h in 1e-5 * np.eye(2)], -1) / 2e-5
        bent = (order - 1) * curves @ cov
        spread = J @ cov @ J.T + np.einsum("iab,jba->ij", bent, bent) / 2
        return function(mean) + np.einsum("iaa->i", bent) / 2, spread, cov @ J.T

    return moments


@pytest.mark.parametrize(
    ("kind", "options", "moments"),
    [
        (motes.ExtendedKalmanFilter, {}, taylor(1)),
        (motes.ExtendedKalmanFilter, {"order": 2}, taylor(2)),
        (motes.UnscentedKalmanFilter, {}, unscented(1, 2, 0)),
        (motes.UnscentedKalmanFilter, {"alpha": 0.01, "kappa": 1}, unscented(0.01, 2, 1)),
        (motes.UnscentedKalmanFilter, {"beta": 0, "kappa": -1}, unscented(1, 0, -1)),
        (motes.CubatureKalmanFilter, {}, unscented(1, 0, 0)),
        (motes.GaussHermiteKalmanFilter, {}, gauss_hermite(3)),
        (motes.GaussHermiteKalmanFilter, {"order": 20}, gauss_hermite(20)),
    ],
)
def test_a_rule_equals_its_textbook_form(kind, options, moments):
    filtered, smoothed = textbook(moments)
    assert_close(kind(pendulum(), **options).run(Y), *filtered, tolerance=1e-9)
    assert_close(kind(pendulum(), **options).smooth(Y), *smoothed, tolerance=1e-9)


def test_the_monte_carlo_rule_tends_to_the_exact_integrals():
    (exact, _), _ = textbook(gauss_hermite(20))
    runs = np.array(
        [motes.MonteCarloKalmanFilter(pendulum(), 4000, seed=s).run(Y).mean for s in range(30)]
    )
    allowed = 4 * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert (abs(runs.mean(axis=0) - exact) < allowed).all()
    assert (abs(motes.CubatureKalmanFilter(pendulum()).run(Y).mean - exact) > allowed).any()


def test_the_covariance_weights_of_sigma_points():
    squaring = motes.UnscentedKalmanFilter(scalar(lambda x, step: motes.Normal(x**2, 1)))
    assert_close(squaring.run([NAN, NAN]), [1, 2], [1, 7])
    first, second = squaring.smooth([NAN, 5.0]).mean[:, 0]
    assert (first - 1) / (second - 2) == pytest.approx(2 / 7)


@each_rule
def test_the_update_sees_the_process_noise(rule):
    assert_close(rule(disguised(1, 1, 1, 1, 0, 1)).run([NAN, 1]), [0, 2 / 3], [1, 2 / 3])


def test_a_negative_weight_is_served_while_the_variance_is_positive():
    def build(mean):
        model = scalar(lambda x, step: motes.Normal(x**2, 0.1), mean=mean)
        return motes.UnscentedKalmanFilter(model, beta=0, kappa=-0.5)

    # The points give 4 mean^2 + kappa for the variance of the square.
    assert_close(build(1).run([NAN, NAN]), [1, 2], [1, 3.51])
    with pytest.raises(motes.FilterError, match=r"row 1: .*negative variance.*beta and kappa"):
        build(0).run([NAN, NAN])


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: x * (1 + step.draw(motes.Normal(0, 0.5))),
        lambda x, step: motes.Normal(x, 0.5 * np.sqrt(x * x)),
    ],
)
def test_noise_that_grows_with_the_state(transition):
    # The variance is 1 + E[x^2] / 4, of which the first order sees only the mean's part.
    model = scalar(transition, mean=3)
    assert_close(motes.ExtendedKalmanFilter(model).run([NAN, NAN]), [3, 3], [1, 3.25])
    for rule in (RULES["second order"], motes.GaussHermiteKalmanFilter):
        assert_close(rule(model).run([NAN, NAN]), [3, 3], [1, 3.5])


def test_counts_are_taken_by_their_moments():
    model = scalar(lambda x, step: x, lambda x, step: motes.Poisson(np.exp(x)), std=0.5)
    result = motes.GaussHermiteKalmanFilter(model, order=15).run([5])
    rate = np.exp(1.125)
    spread, cross = rate + rate**2 * np.expm1(0.25), 0.25 * rate
    assert_close(result, 1 + cross / spread * (5 - rate), 0.25 - cross**2 / spread)


def test_iterating_finds_the_posteriors_peak():
    y, sharp = np.array([1.6, -1.0]), 1e-3 * R
    model = motes.Model(
        motes.MultivariateNormal(START, SPREAD),
        lambda x, step: x,
        lambda x, step: motes.MultivariateNormal(sense(x), sharp),
    )

    def misfit(x):
        parts = ((SPREAD, x - START), (sharp, y - sense(x)))
        return np.concatenate([np.linalg.solve(np.linalg.cholesky(c), e) for c, e in parts])

    peak = optimize.least_squares(misfit, START, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    plain, iterated = (motes.ExtendedKalmanFilter(model, iterations=n) for n in (1, 50))
    result = iterated.smooth([[NAN, NAN], y])
    assert_close(result, [peak.x] * 2, [np.linalg.inv(peak.jac.T @ peak.jac)] * 2, None, 1e-7)
    assert abs(plain.run([y]).mean - peak.x).max() > 0.05
    np.testing.assert_allclose(result.innovations[1], y - sense(START))


@each_rule
def test_a_bearing_across_the_cut_equals_one_away_from_it(rule):
    def run(side):
        model = motes.Model(
            motes.Normal([10 * side, 0], 1),
            lambda x, step: motes.Normal(x, 0.3),
            lambda x, step: motes.Normal(np.arctan2(x[1], x[0]), 0.05),
            observed_angles=[0],
        )
        return rule(model).smooth(
            motes.wrap_angle(np.array([0.05, -0.08, 0.02]) + np.pi * (side < 0))
        )

    east, west = run(1), run(-1)
    assert_close(west, -east.mean, east.cov, east.log_likelihoods, 1e-8)


@each_rule
def test_a_wide_angle_keeps_its_spread(rule):
    result = rule(disguised(1, 1, 1, 1, 3, 16, angles=[0])).run([NAN, NAN])
    assert_close(result, [3, 3], [16, 17])


@each_rule
@pytest.mark.parametrize("std", [0.5, 1.9, 10.0])
def test_a_bearing_settles_a_heading_that_is_unknown(rule, std):
    model = motes.Model(
        motes.Normal([0, 0, 0], [1e-4, 1e-4, std]),
        lambda x, step: motes.Normal([x[0], x[1], motes.wrap_angle(x[2] + 0.5)], 0),
        lambda x, step: motes.Normal(np.arctan2(-x[1], 5 - x[0]) - x[2], 0.02),
        angles=[2],
        observed_angles=[0],
    )
    result = rule(model).smooth([NAN, 0.5])
    gain = std**2 / (std**2 + 0.02**2)
    np.testing.assert_allclose(result.mean[:, 2], [-gain, 0.5 - gain], rtol=1e-6)
    np.testing.assert_allclose(result.std[:, 2], 0.02 * np.sqrt(gain), rtol=1e-5)


@each_rule
def test_a_missing_value_need_not_be_computable(rule):
    def model(second):
        return scalar(
            lambda x, step: x, lambda x, step: motes.Normal([x[0] ** 2, second(x, step)], 2)
        )

    blind = rule(model(lambda x, step: np.sin(x[0] * step.u[0])))
    result = blind.run([[1.5, NAN]], inputs=[NAN])
    expected = rule(model(lambda x, step: x[0])).run([[1.5, NAN]])
    assert_close(result, expected.mean, expected.cov, expected.log_likelihoods)
    assert np.isnan(result.innovation_cov[0]).tolist() == [[False, True], [True, True]]
    for verb in (lambda: blind.step([1.5, 0.0], u=[NAN]), lambda: blind.forecast(1, inputs=[NAN])):
        with pytest.raises(motes.FilterError, match=r"row 1: .*observation reads step\.u\[0\]"):
            verb()


def test_failures_say_where_the_model_broke():
    rooted = scalar(lambda x, step: motes.Normal(np.sqrt(x), 1), mean=0)
    with pytest.raises(motes.FilterError, match=r"row 1: .*derivative.*UnscentedKalmanFilter"):
        motes.ExtendedKalmanFilter(rooted).run([NAN, NAN])
    with pytest.raises(motes.FilterError, match=r"NaN at x = \[-1\.\].*one of the points"):
        motes.UnscentedKalmanFilter(rooted).run([NAN, NAN])


@each_rule
def test_an_overflow_that_the_observation_meets_first(rule):
    model = scalar(lambda x, step: 1e200 * x, lambda x, step: motes.Normal(x**2, 1))
    with pytest.raises(motes.FilterError, match=r"row 1: .*overflows"):
        rule(model).run([NAN, 1.0])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (motes.ExtendedKalmanFilter, {"order": 3}, "order must be at most 2"),
        (motes.ExtendedKalmanFilter, {"order": 2, "iterations": 2}, "needs order=1"),
        (motes.UnscentedKalmanFilter, {"alpha": 0}, "alpha must be at least"),
        (motes.UnscentedKalmanFilter, {"kappa": -2}, "kappa must be above -2"),
        (motes.MonteCarloKalmanFilter, {"n_samples": 2}, "n_samples must be at least 4"),
        (motes.CubatureKalmanFilter, {"gate": 3}, "gate must be below 1"),
        (motes.CubatureKalmanFilter, {"df": 0}, "df must be above"),
        (motes.CubatureKalmanFilter, {"patience": 0}, "patience must be at least 1"),
        (motes.KalmanFilter, {}, "transition and observation are not"),
    ],
)
def test_bad_options_are_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(pendulum(), **options)


def test_models_out_of_reach_are_refused_with_advice():
    cauchy = scalar(lambda x, step: x, lambda x, step: motes.StudentT(1, x, 1))
    with pytest.raises(ValueError, match=r"covariance of the observation.*ParticleFilter"):
        motes.UnscentedKalmanFilter(cauchy)
    eye = np.eye(12)
    with pytest.raises(ValueError, match=r"3\^12 points.*UnscentedKalmanFilter"):
        motes.GaussHermiteKalmanFilter(disguised(eye, eye, eye, eye, np.zeros(12), eye))


@needs_data
@pytest.mark.parametrize(("run", "robot", "limit"), [("dataset6", 3, 0.15), ("dataset7", 2, 0.10)])
def test_the_robots_are_tracked(run, robot, limit):
    log = mrclam.read_log(DATA / "mrclam" / run, robot)
    for tracker in mrclam.kalman_filters(log.truth[0]).values():
        assert mrclam.position_rmse(tracker, log) <= limit
