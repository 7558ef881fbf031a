"""A prior that is vague beyond 16 digits is warned of, though the answer is mostly exact."""

import functools

import mpmath
import numpy as np
import pytest

import motes

Y = np.array([np.nan, 1.0, 3, 2, 5, 4, 7, 6, 9])
DAYS = np.datetime64("2020-01-01") + np.arange(len(Y))
each_family = pytest.mark.parametrize(
    "build",
    [
        motes.KalmanFilter,
        motes.RobustKalmanFilter,
        lambda model: motes.SwitchingKalmanFilter([model, model], 0.1),
        lambda model: motes.AdaptiveKalmanFilter(
            model, learn_process_cov=False, learn_observation_cov=False
        ),
    ],
)


def parabola(**prior):
    return motes.models.constant_acceleration(dimensions=1, acceleration_std=0, **prior)


@each_family
def test_the_default_prior_on_daily_datetimes_is_warned_of(build):
    with pytest.warns(motes.MotesWarning, match="prior is too wide.*initial_std"):
        build(parabola()).smooth(Y, times=DAYS)


@each_family
@pytest.mark.parametrize("way", ["step", "halves", "resume", "load"])
def test_so_it_is_once_when_the_rows_come_one_by_one(build, way, tmp_path):
    subject = build(parabola())

    def take(subject, k):
        if way == "halves":
            if k:
                subject.predict(dt=86400.0)
            subject.update(Y[k])
        elif way == "resume":
            subject.run(Y[[k]], times=DAYS[[k]], resume=True)
        else:
            subject.step(Y[k], t=86400.0 * k)
        if way == "load":
            subject.save(tmp_path / "saved")
            return motes.load(tmp_path / "saved")
        return subject

    with pytest.warns(motes.MotesWarning, match="prior is too wide.*at row 4") as caught:
        functools.reduce(take, range(len(Y)), subject)
    assert len(caught) == 1


@each_family
def test_either_mend_gives_least_squares(build):
    rows = np.arange(len(Y))
    expected = np.polyval(np.polyfit(rows[1:], Y[1:], 2), rows)
    in_days = build(parabola()).smooth(Y)
    narrowed = build(parabola(initial_std=[1e6, 10, 1e-4])).smooth(Y, times=DAYS)
    np.testing.assert_allclose([in_days.mean[:, 0], narrowed.mean[:, 0]], [expected] * 2, atol=1e-7)


def in_many_digits(F, H, Q, P0):
    """The textbook filter and smoother on Y with R = 1: means and standard deviations of each."""
    with mpmath.workdps(200):
        F, H, Q, P = (mpmath.matrix(np.asarray(matrix).tolist()) for matrix in (F, H, Q, P0))
        x, predicted, filtered = mpmath.zeros(P.rows, 1), [], []
        for k, y in enumerate(Y):
            x, P = (F * x, F * P * F.T + Q) if k else (x, P)
            predicted.append((x, P))
            if not np.isnan(y):
                gain = P * H.T / ((H * P * H.T)[0] + 1)
                x, P = x + gain * (y - (H * x)[0]), P - gain * H * P
            filtered.append((x, P))
        smoothed = [(x, P)]
        for (own, spread), (ahead, wide) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            gain = spread * F.T * wide**-1
            x, P = own + gain * (x - ahead), spread + gain * (P - wide) * gain.T
            smoothed.insert(0, (x, P))
    return [
        (
            np.array([list(x) for x, _ in rows], float),
            np.array([[P[i, i] for i in range(P.rows)] for _, P in rows], float) ** 0.5,
        )
        for rows in (filtered, smoothed)
    ]


DAY = 86400.0
MOTION = np.array([[1, DAY, DAY**2 / 2], [0, 1, DAY], [0, 0, 1]])
WANDER = np.diag(0.01 / DAY ** np.array([0, 2, 4]))
DENSE = np.random.default_rng(0).normal(size=(7, 6)) / 2
CASES = {
    "acceleration": (MOTION, [[1, 0, 0]], WANDER, 1e6),
    "no process noise": (MOTION, [[1, 0, 0]], 0 * WANDER, 1e6),
    "states in reverse": (MOTION[::-1, ::-1], [[0, 0, 1]], WANDER[::-1, ::-1], 1e6),
    "dense": (DENSE[:6], DENSE[6:], np.eye(6), 1e18),
}


@pytest.mark.filterwarnings("ignore:the prior is too wide")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("build", [motes.KalmanFilter, motes.UnscentedKalmanFilter])
def test_the_native_step_loses_no_digits(build, case):
    F, H, Q, std = CASES[case]
    P0 = std**2 * np.eye(len(F))
    subject = build(motes.LinearModel(F, H, Q, 1, np.zeros(len(F)), P0))
    results = subject.run(Y), subject.smooth(Y)
    for result, (mean, spread) in zip(results, in_many_digits(F, H, Q, P0), strict=True):
        np.testing.assert_allclose((result.mean - mean) / spread, 0, atol=1e-9)
        np.testing.assert_allclose(result.std, spread, rtol=1e-9)


def test_a_continuous_measurement_loses_none_either():
    def smoothed(dt, std):
        model = motes.ContinuousModel(
            motes.Normal([0, 0, 0], std),
            lambda x, step: [*x[1:], 0],
            0,
            lambda x, step: x[0] / dt,
            noise=1 / dt,
        )
        return motes.KalmanBucyFilter(model).smooth(Y, times=dt * np.arange(len(Y)))

    with pytest.warns(motes.MotesWarning, match="prior is too wide"):
        in_seconds = smoothed(DAY, 1e6)
    in_days = smoothed(1.0, 1e6)
    np.testing.assert_allclose(in_seconds.mean[:, 0], in_days.mean[:, 0], atol=1e-7)
    np.testing.assert_allclose(in_seconds.std[:, 0], in_days.std[:, 0], rtol=1e-7)


def test_many_series_are_warned_of_once():
    seconds = np.arange(len(Y), dtype=float)
    with pytest.warns(motes.MotesWarning, match="prior is too wide") as caught:
        times = [seconds, 86400 * seconds, 86400 * seconds]
        motes.run_many(motes.KalmanFilter(parabola()), [Y] * 3, times=times)
    assert len(caught) == 1


@pytest.mark.parametrize("stepping", [False, True])
def test_a_continuous_measurement_is_warned_of(stepping):
    def filtered(dt):
        subject = motes.KalmanBucyFilter(
            motes.ContinuousModel(
                motes.Normal([0, 0, 0], 1e6), lambda x, step: [*x[1:], 0], 0, lambda x, step: x[0]
            )
        )
        for k, y in enumerate(Y) if stepping else ():
            subject.step(y, t=dt * k)
        return stepping or subject.run(Y, times=dt * np.arange(len(Y)))

    filtered(1.0)
    with pytest.warns(motes.MotesWarning, match="prior is too wide"):
        filtered(86400.0)


def test_vague_terms_that_cancel_are_warned_of():
    F, H, Q = np.diag([1, 0.5]), np.ones((2, 2)), np.diag([0, 0.1])
    model = motes.LinearModel(F, H, Q, np.eye(2), [0, 0], 1e40 * np.eye(2))
    with pytest.warns(motes.MotesWarning, match="prior is too wide"):
        motes.KalmanFilter(model).run([[1, 2], [3, 1], [2, 2], [0, 1]])
