"""`sde` as the transition of an ordinary model, under every filter, at very uneven times."""

import pickle
import signal
from functools import cache

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import motes
from conformance.subjects import SUBJECTS, assert_identical, each_subject
from motes.filtering import driver_of
from oracles import joint_gaussian

TIMES = np.array([3.0, 3.001, 3.001, 3.4, 6.0, 6.05, 9.5])
Y = np.array([0.9, 1.3, 0.7, np.nan, -0.8, -0.2, 1.5])


def seen(x, step):
    return motes.Normal(x[0], 0.8)


def decay(x, step):
    return -0.7 * x


def bent(x):
    return -0.7 * x + 0.4 * np.sin(x)


@cache
def linear(method):
    return motes.Model(motes.Normal(1, 0.6), motes.sde(decay, 0.8, method=method), seen)


@cache
def nonlinear():
    return motes.Model(motes.Normal(1, 0.6), motes.sde(lambda x, step: bent(x), 0.8), seen)


def exact(y, smooth=False):
    F = np.exp(-0.7 * np.diff(TIMES, prepend=0))[:, None, None]
    return joint_gaussian(y, F, 1, 0.64 / 1.4 * (1 - F**2), 0.64, 1, 0.36, smooth=smooth)


def check(subject, result, mean, cov, error):
    allowed = subject.tolerance + error
    np.testing.assert_allclose(result.mean, mean, atol=allowed * 0.5)
    np.testing.assert_allclose(result.cov, cov, rtol=2 * allowed)


@each_subject
@pytest.mark.parametrize(("method", "error"), [("auto", 0), ("taylor", 0.01)])
def test_a_linear_equation(subject, method, error):
    result = subject(linear(method)).run(Y, times=TIMES)
    mean, cov, scores = exact(Y)
    check(subject, result, mean, cov, error)
    np.testing.assert_allclose(result.log_likelihoods, scores, atol=subject.tolerance + error)
    np.testing.assert_array_equal(result.times, TIMES)


@each_subject
def test_smoothing_gives_the_users_rows(subject):
    subject.needs("smoothing")
    result = subject(linear("taylor")).smooth(Y[:5], times=TIMES[:5])
    mean, cov, _ = exact([*Y[:5], np.nan, np.nan], smooth=True)
    check(subject, result, mean[:5], cov[:5], 0.01)
    assert len(result.to_frame()) == 5


@each_subject
def test_a_forecast_gives_the_users_rows(subject):
    subject.needs("forecasts")
    running = subject(linear("taylor"))
    before = running.run(Y[:3], times=TIMES[:3]).mean[-1]
    forecast, (mean, cov, _) = running.forecast(2, times=TIMES[3:5]), exact([*Y[:3], *[np.nan] * 4])
    check(subject, forecast, mean[3:5], cov[3:5], 0.01)
    np.testing.assert_allclose(forecast.observation_cov, forecast.cov + 0.64, rtol=0.03)
    np.testing.assert_array_equal(running.mean, before)


@cache
def fokker_planck():
    x = np.linspace(-6, 6, 301)
    up, down = (0.32 / 0.04**2 + sign * bent(x) / 0.08 for sign in (1, -1))
    rates = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)
    mass, moments = stats.norm.pdf(x, 1, 0.6), []
    for y, dt in zip(Y, np.diff(TIMES, prepend=TIMES[0]), strict=True):
        mass = linalg.expm(rates * dt) @ mass * (1 if np.isnan(y) else stats.norm.pdf(y, x, 0.8))
        mass /= mass.sum()
        moments.append((mass @ x, mass @ x**2 - (mass @ x) ** 2))
    return np.array(moments).T


@cache
def one_gaussian(n_points):
    """The means and variances of a filter that keeps one Gaussian, in the limit of short steps.

    It takes expectations by Gauss-Hermite quadrature, or linearises if it has one point.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_points)
    weights /= weights.sum()

    def rates(t, moments):
        mean, std = moments[0], np.sqrt(moments[1])
        drifts = bent(mean + std * nodes)
        slope = weights @ (nodes * drifts) / std if n_points > 1 else -0.7 + 0.4 * np.cos(mean)
        return [weights @ drifts, 2 * slope * std**2 + 0.64]

    moments = [(1, 0.36)]
    for y, dt in zip(Y, np.diff(TIMES, prepend=TIMES[0]), strict=True):
        mean, variance = integrate.solve_ivp(rates, (0, dt), moments[-1], rtol=1e-9).y[:, -1]
        gain = 0 if np.isnan(y) else variance / (variance + 0.64)
        moments.append((mean + gain * np.nan_to_num(y - mean), variance * (1 - gain)))
    return np.array(moments[1:]).T


POINTS = dict.fromkeys(["extended", "adaptive", "switching", "imm"], 1)
POINTS |= dict.fromkeys(["unscented", "cubature", "unscented_particle"], 2)
POINTS |= {"gauss_hermite": 3, "monte_carlo_kalman": 20, "monte_carlo_particle": 20}
# An ensemble's update is linear, as a Gaussian filter's is.
POINTS |= dict.fromkeys(["transform_ensemble", "perturbed_ensemble"], 20)


@each_subject
def test_a_nonlinear_equation(subject):
    subject.needs("nonlinear")
    mean, variance = fokker_planck()
    # Beside the sub-steps' tolerance, a filter may have the error that keeping one Gaussian has.
    own = one_gaussian(POINTS[subject.name]) if subject.name in POINTS else (mean, variance)
    # And 1,000 random points average the sine with a standard error below 0.4 / sqrt(1000).
    allowed = subject.tolerance + 0.01 + 0.4 / np.sqrt(1000) * subject.name.endswith("carlo_kalman")

    def passes(model):
        result = subject(model).run(Y, times=TIMES)
        return (
            np.abs(result.mean[:, 0] - mean).max() < np.abs(own[0] - mean).max() + allowed / 2
            and np.abs(result.cov[:, 0, 0] / variance - 1).max()
            < np.abs(own[1] / variance - 1).max() + 2 * allowed
        )

    assert passes(nonlinear())
    if subject.name in POINTS:
        coarse = motes.sde(lambda x, step: bent(x), 0.8, method="euler", max_step=1)
        assert not passes(motes.Model(motes.Normal(1, 0.6), coarse, seen))


def test_a_gaussian_particle_filter_has_its_kalman_filters_error_and_no_more():
    # The measurement is linear, so the sample has nothing to correct.
    found = motes.UnscentedParticleFilter(nonlinear(), 100_000, seed=1).run(Y, times=TIMES)
    standard_errors = np.sqrt(np.cumsum(1 / found.ess))

    def distance(kind):
        other = kind(nonlinear()).run(Y, times=TIMES)
        misses = (found.mean - other.mean) / other.std, (found.std / other.std - 1) * np.sqrt(2)
        return (np.abs(np.hstack(misses)).T / standard_errors).max()

    assert distance(motes.UnscentedKalmanFilter) < 4 < distance(motes.ExtendedKalmanFilter)


@each_subject
def test_stepping_and_checkpoints_equal_running(subject, tmp_path):
    result, stepped = (
        subject(linear("taylor")).run(Y[:5], times=TIMES[:5]),
        subject(linear("taylor")),
    )
    for k in range(5):
        if k == 4:
            stepped.save(tmp_path / "saved")
            stepped = motes.load(tmp_path / "saved")
        assert stepped.step(Y[k], t=float(TIMES[k])) == result.log_likelihoods[k]
        np.testing.assert_array_equal(stepped.cov, result.cov[k])


def test_the_suite_has_filters_of_each_family():
    kinds = {type(subject(linear("auto"))) for subject in SUBJECTS}
    assert {motes.ParticleFilter, motes.KalmanFilter, motes.UnscentedKalmanFilter} <= kinds


def lorenz(x, t):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


#: Most of these have no decay at the start from which a step could be chosen.
ORDINARY = {
    "turning": (lambda x, t: np.array([np.cos(x[2]), np.sin(x[2]), 0.5]), [0, 0, 0], 9.0),
    "forced from rest": (lambda x, t: np.array([np.sin(2 * np.pi * t)]), [0], 4.5),
    "switched on": (lambda x, t: np.array([np.where(t > 1.7, 1.0, 0.0)]), [0], 3.0),
    "a pulse": (lambda x, t: np.array([np.where((t > 5) & (t < 6), 1.0, 0.0)]), [0], 19.0),
    "a bump": (lambda x, t: np.array([np.exp(-5 * (t - 7) ** 2)]), [0], 20.0),
    "logistic": (lambda x, t: 50 * x * (1 - x), [1e-3], 0.16),
    "Lorenz": (lorenz, [1, 1, 20], 0.5),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_automatic_sub_steps_follow_the_solution_to_the_tolerance(name):
    drift, start, end = ORDINARY[name]
    path = integrate.solve_ivp(
        lambda t, x: drift(x, t), (0, end), start, rtol=1e-10, atol=1e-13, max_step=0.01
    ).y
    for method, tolerance in [
        ("taylor", 1e-2),
        ("taylor", 1e-4),
        ("runge-kutta", 1e-2),
        ("euler", 1e-2),
    ]:
        transition = motes.sde(
            lambda x, step: drift(x, step.t), 0, method=method, tolerance=tolerance
        )
        model = motes.Model(start, transition, seen)
        states, _ = model.simulate(2, times=[0, end])
        filtered = motes.ExtendedKalmanFilter(model).run([np.nan] * 2, times=[0, end]).mean
        travelled = np.abs(np.diff(path)).sum(axis=1)
        for found in (states, filtered):
            np.testing.assert_array_less(np.abs(found[1] - path[:, -1]), tolerance * travelled)


@pytest.mark.parametrize("diffusion", [1e-9, lambda x, step: 1e-9 * x], ids=["added", "scaled"])
def test_the_error_of_an_undamped_oscillation_stays_small(diffusion):
    def hunt(t, x):
        return np.array([x[0] * (1 - x[1]), x[1] * (x[0] - 1)])

    # Ten periods, after which a method of order 2 is wrong by a third of the range.
    expected = integrate.solve_ivp(hunt, (0, 66), [2, 1], rtol=1e-10, atol=1e-12).y[:, -1]
    model = motes.Model([2.0, 1.0], motes.sde(lambda x, step: hunt(0, x), diffusion), seen)
    np.testing.assert_allclose(model.simulate(2, times=[0, 66], seed=1)[0][1], expected, atol=0.01)


@pytest.mark.parametrize("method", ["auto", "taylor"])
def test_noise_that_grows_with_the_state(method):
    growth = motes.sde(lambda x, step: 0.1 * x, lambda x, step: 0.3 * x, method=method)
    model = motes.Model([2.0], growth, seen)
    for subject in (
        motes.ParticleFilter(model, 100_000, seed=1),
        motes.UnscentedKalmanFilter(model),
    ):
        subject.predict(dt=4.0)
        np.testing.assert_allclose(subject.mean, 2 * np.exp(0.4), rtol=0.015)
        np.testing.assert_allclose(subject.cov, 4 * np.exp(0.8) * np.expm1(0.36), rtol=0.06)


def test_forty_chaotic_states():
    def ring(x, _):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    start = 8 + np.sin(np.arange(40))
    subject = motes.ExtendedKalmanFilter(motes.Model(start, motes.sde(ring, 0.01), seen))
    subject.predict(dt=0.5)
    expected = integrate.solve_ivp(lambda t, x: ring(x, t), (0, 0.5), start, rtol=1e-10).y[:, -1]
    np.testing.assert_allclose(subject.mean, expected, atol=0.01)


def test_sigma_points_get_away_from_a_certain_state_at_rest():
    A, B = np.array([[0, 1], [-1.0, 0]]), np.array([[0, 0], [0.2, 0]])
    shaken = motes.sde(lambda x, step: A @ x, lambda x, step: (B @ x)[:, None])
    subject = motes.UnscentedKalmanFilter(motes.Model([1.0, 0.0], shaken, seen))
    subject.predict(dt=15.0)
    rates = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + np.kron(B, B)
    mean, squares = linalg.expm(15 * A)[:, 0], linalg.expm(15 * rates)[:, 0].reshape(2, 2)
    np.testing.assert_allclose(subject.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(
        subject.cov, squares - np.outer(mean, mean), atol=0.01 * subject.cov.max()
    )


def test_a_taylor_step_does_not_follow_the_slope_of_a_dose_that_has_faded():
    dosed = motes.sde(lambda x, step: np.exp(-10 * step.t) + 0 * x, 0)
    subject = motes.KalmanFilter(motes.Model([0.0], dosed, seen))
    subject.predict(dt=50.0)
    assert subject.mean[0] == pytest.approx(0.1, rel=0.01)


def test_the_outermost_particles_do_not_overshoot():
    model = motes.Model(motes.Normal(0, 5), motes.sde(lambda x, step: -(x**3), 1), seen)
    subject, x = motes.ParticleFilter(model, 20_000, seed=1), np.linspace(-4, 4, 801)
    subject.predict(dt=2.0)
    assert subject.cov[0, 0] == pytest.approx(np.average(x**2, weights=np.exp(-(x**4) / 2)), 0.04)


@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_flags_and_warnings_are_of_the_users_rows(verb):
    with pytest.warns(motes.MotesWarning) as caught:
        subject = motes.ParticleFilter(nonlinear(), 500, seed=1)
        result = getattr(subject, verb)([0, 2, 0, 40, 0], times=[0, 3, 6, 9, 12])
    assert "collapsed at row 3:" in str(caught[0].message)
    assert all("row 3" in str(warning.message) for warning in caught)
    np.testing.assert_array_equal(result.resampled, [False, *(result.ess[:-1] < 250)])
    assert 0 < result.resampled.sum() < 4


@pytest.mark.parametrize("kind", ["jitter", "jump"])
def test_jitter_and_jumps_come_once_a_row(kind):
    steady = motes.sde(lambda x, step: np.array([bent(x[0]), 0]), [1, 0], max_step=0.1)
    model = motes.Model(motes.Normal([0, 0], 1), steady, seen)
    y, times = [np.nan, np.nan, 0.0], [0.0, 5.0, 10.0]
    if kind == "jitter":
        subject = motes.RegularizedParticleFilter(model, 20_000, threshold=1, seed=1)
        expected = (1 + subject.bandwidth**2) ** np.arange(3)
    else:
        recovery = motes.Recovery(0.1, destination=motes.Normal([0, 0], [1, 2]))
        subject = motes.ParticleFilter(model, 20_000, recovery=recovery, seed=1)
        expected = 4 - 3 * 0.9 ** np.arange(3)
    stepped = pickle.loads(pickle.dumps(subject))
    result = subject.run(y, times=times)
    np.testing.assert_allclose(result.cov[:, 1, 1], expected, rtol=0.05)
    for value, time in zip(y, times, strict=True):
        stepped.step(value, t=time)
    np.testing.assert_array_equal(stepped.cov, result.cov[-1])
    if kind == "jitter":
        np.testing.assert_array_equal(subject.smooth(y, times=times).cov[-1], result.cov[-1])


def test_sub_steps_of_a_simulation_have_noises_of_their_own():
    states, _ = linear("taylor").simulate(1500, times=2.0 * np.arange(1500), seed=1)
    assert states.var() == pytest.approx(0.64 / 1.4, rel=0.12)
    assert np.corrcoef(states[1:, 0], states[:-1, 0])[0, 1] == pytest.approx(np.exp(-1.4), abs=0.08)


def test_max_step_gives_equal_sub_steps():
    model = motes.Model([1.0], motes.sde(decay, 0, method="euler", max_step=0.1), seen)
    result = motes.KalmanFilter(model).run([np.nan] * 4, times=[0.7, 0.8, 1.1, 1.25])
    np.testing.assert_allclose(
        result.mean[:, 0], np.cumprod([1, 0.93, 0.93**3, (1 - 0.7 * 0.075) ** 2])
    )
    assert_identical(
        motes.KalmanFilter(pickle.loads(pickle.dumps(model))).run([np.nan] * 4, times=result.times),
        result,
    )


@pytest.mark.parametrize(
    "build", [motes.ExtendedKalmanFilter, lambda model: motes.ParticleFilter(model, seed=1)]
)
def test_a_row_that_fails_halfway_is_undone_and_an_interrupted_one_is_whole(build, monkeypatch):
    draining = motes.sde(lambda x, step: np.sqrt(5 - step.t) - x, 0.1, max_step=0.3)
    subject = build(motes.Model(motes.Normal(1, 0.1), draining, seen))
    with pytest.raises(motes.FilterError, match="row 2: the transition gives NaN") as caught:
        subject.run([1, 1, 1], times=[0, 1, 9])
    np.testing.assert_array_equal(subject.mean, caught.value.result.mean[1])
    native = driver_of(subject).engine.native

    def interrupted(rows, span, columns):
        native.run(rows, span, 1.0, columns["log_likelihoods"], None)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(driver_of(subject).engine, "take", interrupted)
    monkeypatch.setattr(driver_of(subject), "steps_directly", False)
    with pytest.raises(KeyboardInterrupt):
        subject.step(1, t=2.0)
    monkeypatch.undo()
    rest = subject.run([1], times=[3], resume=True)
    np.testing.assert_array_equal(rest.mean[0], subject.run([1] * 4, times=[0, 1, 2, 3]).mean[3])


@pytest.mark.parametrize("options", [{}, {"max_step": 0.1}])
def test_a_gap_that_needs_too_many_sub_steps_is_named(options):
    model = motes.Model(
        motes.Normal(0, 1), motes.sde(lambda x, step: -np.sin(x), 1, **options), seen
    )
    for attempt in (
        lambda t: motes.ExtendedKalmanFilter(model).run([0, 0], times=t),
        lambda t: model.simulate(2, times=t),
    ):
        with pytest.raises(motes.FilterError, match=r"row 1: dt is 1e\+12.*unit of the times"):
            attempt([0, 1e12])


@pytest.mark.parametrize("method", ["auto", "taylor"])
def test_fitting_and_many_series_take_the_sub_steps_too(method):
    subject = motes.KalmanFilter(linear(method))
    expected = subject.run(Y, times=TIMES)
    for result in motes.run_many(subject, [Y, Y], times=[TIMES, TIMES]):
        assert_identical(result, expected)

    def build(rate):
        transition = motes.sde(lambda x, step: -rate * x, 0.8, method=method)
        return motes.Model(motes.Normal(1, 0.6), transition, seen)

    fitted = motes.fit(build, Y, times=TIMES, start={"rate": 0.7}, bounds={"rate": (0.1, 2)})
    assert fitted.log_likelihood == pytest.approx(fitted.filter.run(Y, times=TIMES).log_likelihood)
    assert fitted.log_likelihood > expected.log_likelihood


def test_a_steady_state_is_of_the_whole_row_or_is_refused():
    settled = (
        motes.KalmanFilter(linear("auto")).run(np.zeros(50), times=2.0 * np.arange(50)).cov[-1]
    )
    np.testing.assert_allclose(motes.KalmanFilter(linear("auto")).steady_state(dt=2).cov, settled)
    with pytest.raises(ValueError, match="cut into sub-steps"):
        motes.KalmanFilter(linear("taylor")).steady_state(dt=2)


def test_modes_share_their_sub_steps_and_switch_once_a_row():
    def modes(method):
        return [
            motes.Model(
                motes.Normal(1, 0.6), motes.sde(lambda x, step, a=a: -a * x, 0.8, method=how), seen
            )
            for a, how in ((0.1, "exact"), (3.0, method))
        ]

    whole, cut = (
        motes.SwitchingKalmanFilter(modes(how), 0.1).run(Y, times=TIMES)
        for how in ("exact", "taylor")
    )
    np.testing.assert_allclose(cut.mean, whole.mean, atol=0.005)
    np.testing.assert_allclose(cut.mode_probabilities, whole.mode_probabilities, atol=0.005)
    with pytest.raises(ValueError, match="mode 1's transition does not read"):
        motes.SwitchingKalmanFilter([linear("taylor"), motes.LinearModel(1, 1, 1, 1, 0, 1)], 0.1)


def test_misuse_is_refused():
    with pytest.raises(ValueError, match='method="exact" needs a drift that is linear'):
        motes.Model([0.0], motes.sde(lambda x, step: x**3, 1, method="exact"), seen)
    with pytest.raises(TypeError, match="as the transition itself"):
        motes.Model([0.0], lambda x, step: motes.sde(decay, 1)(x, step), seen)
    with pytest.raises(ValueError, match="max_step must be above 0"):
        motes.sde(decay, 1, max_step=0)
