"""The rules of time, data, errors and processes, for the filters of a `ContinuousModel`."""

import copy
import itertools
import multiprocessing
import pickle
import signal
from functools import cache

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import motes
from branching_accuracy import CONTROLLED, PROBLEMS, UNCONTROLLED
from conformance.subjects import assert_identical
from motes.filtering.progress import Progress

NAN = np.nan
A, C = np.array([[-0.5, 1.0], [-0.8, -0.3]]), np.array([[1.0, 0.3], [-0.4, 1.2]])
SIGMA, NOISE = np.array([[0.5, 0.0], [0.2, 0.6]]), np.array([[0.5, 0.25], [0.25, 0.6]])
START = np.array([0.5, -0.3])


@cache
def plant(origin=0.0, unit=1.0):
    """An input pushes the first state, and sets the gain of the signal."""
    return motes.ContinuousModel(
        motes.Normal(origin + unit * START, unit * 0.6),
        lambda x, step: A @ (x - origin) + unit * np.array([step.u[0], 0]),
        unit * SIGMA,
        lambda x, step: step.u[1] * C @ x / unit,
        NOISE,
    )


def series():
    """Fine rows with a repeated time, a long row, and gaps that overlap or begin at row 0."""
    spans = np.full(60, 0.01)
    spans[20], spans[41] = 0.0, 1.5
    rng = np.random.default_rng(3)
    y = 5 + np.cumsum(
        spans[:, None] + rng.normal(size=(60, 2)) * np.sqrt(spans / 2)[:, None], axis=0
    )
    y[:3, 1] = y[10:14, 0] = y[12:17, 1] = y[30] = NAN
    inputs = np.column_stack([np.sin(np.arange(60)), 1 + 0.5 * (np.arange(60) // 7 % 2)])
    return {"y": y, "times": 10 + np.cumsum(spans), "inputs": inputs}


SERIES = series()


def part(start, stop=None):
    return {name: values[start:stop] for name, values in SERIES.items()}


def exact(y, times, inputs, smooth=False):
    """Conditions one Gaussian of all X and Y on the differences of the values that were seen."""
    size = 4 * len(y)
    mean, cov = np.zeros(size), np.zeros((size, size))
    mean[:2], cov[:2, :2] = START, 0.36 * np.eye(2)
    noise = linalg.block_diag(SIGMA @ SIGMA.T, NOISE)
    for k in range(1, len(y)):
        rates, span = np.zeros((5, 5)), times[k] - times[k - 1]
        rates[:2, :2], rates[2:4, :2], rates[0, 4] = A, inputs[k, 1] * C, inputs[k, 0]
        step = linalg.expm(rates * span)
        loan = linalg.expm(span * np.block([[-rates[:4, :4], noise], [0 * noise, rates[:4, :4].T]]))
        F, new, old = step[:4, :4], slice(4 * k, 4 * k + 4), slice(4 * k - 4, 4 * k)
        mean[new], cov[new] = F @ mean[old] + step[:4, 4], F @ cov[old]
        cov[:, new] = cov[new].T
        cov[new, new] = F @ cov[old, old] @ F.T + F @ loan[:4, 4:]
    sensors, values, ends = [], [], []
    for j in range(2):
        seen = np.flatnonzero(~np.isnan(y[:, j]))
        for before, after in itertools.pairwise(seen):
            if times[after] > times[before]:
                sensors.append(np.eye(size)[4 * after + 2 + j] - np.eye(size)[4 * before + 2 + j])
                values.append(y[after, j] - y[before, j])
                ends.append(after)
    means, covs = [], []
    for k in range(len(y)):
        used = np.array(ends) <= (len(y) if smooth else k)
        H, seen, here = np.array(sensors)[used], np.array(values)[used], slice(4 * k, 4 * k + 4)
        gain = np.linalg.solve(H @ cov @ H.T, H @ cov[:, here]).T
        means.append(mean[here] + gain @ (seen - H @ mean))
        covs.append(cov[here, here] - gain @ H @ cov[:, here])
    evidence = stats.multivariate_normal.logpdf(seen, H @ mean, H @ cov @ H.T)
    return np.array(means), np.array(covs), evidence


def branching(form, mode):
    def build(model, count=600, **options):
        return motes.BranchingFilter(model, count, form=form, mode=mode, seed=1, **options)

    return build


BUILDERS = {"-".join(way): branching(*way) for way in CONTROLLED + UNCONTROLLED}
each_branching = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
BUILDERS = BUILDERS | {"kalman-bucy": lambda model, count=None: motes.KalmanBucyFilter(model)}
each_filter = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def tolerance(subject):
    # About four standard errors of 30,000 branching paths, and the error of an Euler step.
    return 1e-9 if isinstance(subject, motes.KalmanBucyFilter) else 0.035


@each_filter
@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_gaps_long_rows_and_inputs_lose_nothing(build, verb):
    subject = build(plant(), 30_000)
    result, allowed = getattr(subject, verb)(**SERIES), tolerance(subject)
    mean, cov, evidence = exact(**SERIES, smooth=verb == "smooth")
    np.testing.assert_allclose(result.mean, mean[:, :2], atol=allowed)
    np.testing.assert_allclose(result.cov, cov[:, :2, :2], atol=allowed)
    np.testing.assert_allclose(result.log_likelihood, evidence, atol=2 * allowed)
    np.testing.assert_array_equal(result.times, SERIES["times"])
    np.testing.assert_array_equal(subject.mean, result.mean[-1])
    assert np.abs(result.log_likelihoods[[0, 20, 30]]).max() < 1e-12


@each_filter
def test_a_forecast_is_of_x_and_of_y(build):
    subject, ahead = build(plant(), 30_000), part(40, 44)
    subject.run(**part(0, 40))
    before, y = subject.mean, SERIES["y"][:44].copy()
    forecast, allowed = (
        subject.forecast(4, times=ahead["times"], inputs=ahead["inputs"]),
        tolerance(subject),
    )
    y[40:] = NAN
    mean, cov, _ = exact(**part(0, 44) | {"y": y})
    np.testing.assert_allclose(forecast.mean, mean[40:, :2], atol=allowed)
    np.testing.assert_allclose(forecast.cov, cov[40:, :2, :2], atol=allowed)
    # The first component is seen at row 0, so the oracle counts it from its value there.
    np.testing.assert_allclose(
        forecast.observation_mean[:, 0], y[0, 0] + mean[40:, 2], atol=2 * allowed
    )
    np.testing.assert_allclose(forecast.observation_cov[:, 0, 0], cov[40:, 2, 2], rtol=2 * allowed)
    np.testing.assert_array_equal(subject.mean, before)
    fresh = build(plant()).forecast(2, times=[0, 1], inputs=np.ones((2, 2)))
    np.testing.assert_array_equal(fresh.observation_mean[0], [0, 0])


@each_filter
def test_stepping_equals_running(build):
    result, subject = build(plant()).run(**SERIES), build(plant())
    for k, (y, t, u) in enumerate(zip(*SERIES.values(), strict=True)):
        assert subject.step(y, t=t, u=u) == result.log_likelihoods[k]
        np.testing.assert_array_equal(subject.mean, result.mean[k])
        np.testing.assert_array_equal(subject.cov, result.cov[k])


@each_filter
def test_predict_then_one_update_for_each_component(build):
    subject, total = build(plant(), 30_000), 0.0
    spans = np.diff(SERIES["times"], prepend=0)
    for k, (y, _, u) in enumerate(zip(*part(0, 19).values(), strict=True)):
        if k:
            subject.predict(dt=spans[k], u=u)
        total += subject.update([y[0], NAN]) + subject.update([NAN, y[1]])
    mean, _, evidence = exact(**part(0, 19))
    np.testing.assert_allclose(
        [*subject.mean, total], [*mean[-1, :2], evidence], atol=tolerance(subject)
    )


@each_filter
@pytest.mark.parametrize("stop", [2, 13, 25])
def test_a_checkpoint_or_a_copy_goes_on_identically(build, stop, tmp_path):
    subject = build(plant())
    subject.run(**part(0, stop))
    subject.save(tmp_path / "saved")
    twins = [
        motes.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(subject)),
        copy.deepcopy(subject),
    ]
    rest = subject.run(**part(stop), resume=True)
    np.testing.assert_array_equal(rest.mean, subject.run(**SERIES).mean[stop:])
    for twin in twins:
        assert_identical(twin.run(**part(stop), resume=True), rest)


@each_filter
def test_y_cannot_jump_and_nothing_is_lost_if_it_does(build):
    subject, y = build(plant()), SERIES["y"].copy()
    y[20, 1] += 0.1
    with pytest.raises(motes.FilterError, match="row 20: y changed while no time passed") as caught:
        subject.run(**SERIES | {"y": y})
    rest, whole = subject.run(**part(20), resume=True), subject.run(**SERIES)
    np.testing.assert_array_equal(np.vstack([caught.value.result.mean, rest.mean]), whole.mean)


@each_filter
def test_bad_data_is_named(build):
    subject, inputs = build(plant()), SERIES["inputs"].copy()
    inputs[0] = inputs[41, 0] = NAN
    with pytest.raises(
        motes.FilterError, match=r"row 41: the drift reads step.u\[0\], which is NaN"
    ):
        subject.run(**SERIES | {"inputs": inputs})
    np.testing.assert_array_equal(subject.mean, build(plant()).run(**part(0, 41)).mean[-1])
    with pytest.raises(ValueError, match="y is infinite at row 0"):
        subject.run(**SERIES | {"y": np.full((60, 2), np.inf)})
    with pytest.raises(ValueError, match="times must not decrease"):
        subject.run(**SERIES | {"times": -SERIES["times"]})


@pytest.mark.parametrize("name", ["robust-controlled", "plain-controlled", "kalman-bucy"])
def test_the_units_and_the_origin_do_not_matter(name):
    data, origin, unit = (
        SERIES | {"inputs": SERIES["inputs"] * [1, 0] + [0, 1]},
        np.array([3e-3, -1e-3]),
        1e-6,
    )
    plain = BUILDERS[name](plant(), 30_000).run(**data)
    y = data["y"] + np.outer(data["times"] - 10, C @ origin / unit)
    subject = BUILDERS[name](plant(tuple(origin), unit), 30_000)
    result, allowed = subject.run(**data | {"y": y}), max(tolerance(subject), 1e-8)
    np.testing.assert_allclose((result.mean - origin) / unit, plain.mean, atol=allowed)
    np.testing.assert_allclose(result.log_likelihood, plain.log_likelihood, atol=2 * allowed)


@each_branching
def test_a_signal_may_change_with_time(build):
    def signal_of(x, step):
        return (np.cos(5 * step.t) + np.where(step.t > 0.5, 1.5, 0)) * x

    model = motes.ContinuousModel(motes.Normal(1, 0.5), lambda x, step: -x, 0.7, signal_of)
    times = np.linspace(0, 1, 201)
    expected = motes.KalmanBucyFilter(model).run(1.5 * times, times=times)
    result = build(model, 30_000).run(1.5 * times, times=times)
    np.testing.assert_allclose(result.mean, expected.mean, atol=0.035)
    assert abs(result.log_likelihood - expected.log_likelihood) < 0.05


@each_branching
def test_the_threads_do_not_change_the_result(build):
    one, three = (build(plant(), 5_000, threads=count).run(**SERIES) for count in (1, 3))
    assert_identical(one, three)
    np.testing.assert_array_equal(one.n_paths, 5_000 + three.branchings - three.deaths)
    assert one.deaths[-1] > 0


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gives_the_same():
    subject = motes.BranchingFilter(plant(), 10_000, mode="event", seed=1, threads=2)
    expected = subject.run(**SERIES)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_identical(subject.run(**SERIES), expected), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.parametrize("name", ["robust-controlled", "kalman-bucy"])
def test_ctrl_c_stops_a_run_that_can_be_resumed(name, monkeypatch):
    monkeypatch.setattr(Progress, "show", lambda *_: signal.raise_signal(signal.SIGINT))
    model = motes.ContinuousModel(
        motes.Normal(0, 1), lambda x, step: -0.01 * x, 0.1, lambda x, step: 0.1 * x
    )
    stopped, y = BUILDERS[name](model), np.zeros(1_000_000)
    with pytest.raises(KeyboardInterrupt):
        stopped.run(y)
    monkeypatch.undo()
    rest = stopped.run(y[:1], resume=True)
    done = int(rest.times[0])
    assert 0 < done < len(y)
    np.testing.assert_array_equal(rest.cov[0], BUILDERS[name](model).run(y[: done + 1]).cov[-1])


@pytest.mark.filterwarnings("ignore:the weights collapsed")
@pytest.mark.parametrize("mode", ["event", "offspring"])
@pytest.mark.parametrize(
    ("slope", "complaint"), [(-3, "every path has died"), (9, "max_paths=500")]
)
def test_extinction_and_explosion(mode, slope, complaint):
    model = motes.ContinuousModel(motes.Normal(3, 0.01), 0, 0.01, lambda x, step: x)
    subject = motes.BranchingFilter(model, 50, form="plain", mode=mode, max_paths=500, seed=1)
    times = np.linspace(0, 2, 201)
    with pytest.raises(motes.FilterError, match=f'{complaint}.*mode="controlled"') as caught:
        subject.run(slope * times, times=times)
    assert 1 <= subject.n_paths == caught.value.result.n_paths[-1] == len(subject.particles) <= 500
    assert subject.n_paths == 50 + subject.branchings - subject.deaths


@each_branching
def test_a_nan_from_the_model_is_traced_to_its_function(build):
    model = motes.ContinuousModel(motes.Normal(1, 0.01), -5, 0.3, lambda x, step: np.log(x))
    with pytest.raises(motes.FilterError, match="the signal gives NaN at x = "):
        build(model).run(np.zeros(50), times=0.01 * np.arange(50))


def test_a_view_of_the_paths_never_changes():
    subject = BUILDERS["robust-event"](plant())
    subject.run(**part(0, 9))
    view = subject.particles
    kept = view.copy()
    subject.run(**part(9), resume=True)
    np.testing.assert_array_equal(view, kept)
    assert not view.flags.writeable


def test_a_damaged_state_is_refused():
    subject = BUILDERS["robust-event"](plant())
    subject.run(**part(0, 9))
    for index in range(4):
        record = subject._to_record()
        record["state"]["arrays"][index] = record["state"]["arrays"][index][:-1]
        with pytest.raises(ValueError, match=r"fit the filter|NaN"):
            motes.BranchingFilter._from_record(record)


def test_smoothing_warns_when_few_ancestors_are_left():
    problem = PROBLEMS["long"]
    with pytest.warns(motes.MotesWarning, match="effective paths"):
        motes.BranchingFilter(problem.model, 100, seed=1).smooth(
            problem.data(0), times=problem.times
        )


def test_kalman_bucy_solves_the_riccati_equation():
    problem = PROBLEMS["oscillating"]

    def rates(t, state):
        (mean, variance), a = state, problem.drift(1.0, t)
        return a * mean + variance * (2 - mean), 2 * a * variance + 0.25 - variance**2

    times = problem.times
    solution = integrate.solve_ivp(
        rates, (0, 1), problem.prior, t_eval=times, rtol=1e-10, atol=1e-12
    ).y
    result = motes.KalmanBucyFilter(problem.model, tolerance=1e-5).run(2 * times, times=times)
    np.testing.assert_allclose([result.mean[:, 0], result.cov[:, 0, 0]], solution, atol=1e-4)
    same_step = motes.KalmanBucyFilter(problem.model, method="euler", max_step=problem.dt)
    same_step.run(2 * times, times=times)
    np.testing.assert_allclose([*same_step.mean, *same_step.cov[0]], [1.48690, 0.33976], atol=1e-5)


def test_simulation_has_the_models_law():
    model = motes.ContinuousModel(
        motes.Uniform(-1, 1), lambda x, step: -x, 2.0, lambda x, step: 3 * x, 0.5
    )
    states, y = model.simulate(4000, times=2.0 * np.arange(4000), seed=1)
    assert y[0, 0] == 0
    assert abs(states[0, 0]) < 1
    # The state's variance is 2, and its integral over 2 has the variance 4 (1 + exp(-2)).
    variances = [states.var(), np.diff(y[:, 0]).var()]
    np.testing.assert_allclose(variances, [2, 36 * (1 + np.exp(-2)) + 1], rtol=0.1)


def own(x, step):
    return x


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"drift": lambda x, step: x[0]}, r"drift gave an array of shape \(\); \(2,\)"),
        ({"diffusion": np.ones((3, 2))}, r"diffusion gave an array of shape \(3, 2\)"),
        ({"diffusion": np.nan}, "diffusion must be finite"),
        ({"signal": lambda x, step: np.outer(x, x)}, "signal gave an array of shape"),
        ({"signal": lambda x, step: motes.Normal(x, 1)}, "signal must give a number or an array"),
        ({"drift": lambda x, step: x * step.dt}, "drift must not read step.dt"),
        ({"drift": lambda x, step: x + step.draw(motes.Normal(0, 1))}, "must not call step.draw"),
        ({"noise": [1, 2, 3]}, r"noise has shape \(3,\)"),
        ({"noise": np.ones((2, 2))}, "noise must be positive definite"),
        ({"noise": -1}, "noise must be positive semi-definite"),
    ],
)
def test_a_bad_model_is_refused(changes, complaint):
    parts = {"initial": motes.Normal([0, 0], 1), "drift": own, "diffusion": 1, "signal": own}
    with pytest.raises((ValueError, TypeError), match=complaint):
        motes.ContinuousModel(**parts | changes)


@pytest.mark.parametrize(
    "signal",
    [
        lambda x: np.linalg.norm(x[:1] - 1),
        lambda x: np.sqrt(x[0] ** 2),
        lambda x: (x[0] ** 2) ** 0.5,
        lambda x: np.hypot(x[0], 0),
        lambda x: np.arctan2(x[1], x[0]),
    ],
)
def test_a_kink_or_a_jump_is_refused_under_other_names(signal):
    def model(function):
        return motes.ContinuousModel(motes.Normal([0, 0], 1), own, 1, lambda x, step: function(x))

    with pytest.raises(ValueError, match="kink or a jump"):
        motes.BranchingFilter(model(signal))
    assert motes.BranchingFilter(model(np.linalg.norm)).n_paths == 1000


def test_a_filter_says_what_it_cannot_serve():
    kinked = motes.ContinuousModel(motes.Normal(0, 1), own, 1, lambda x, step: np.abs(x))
    with pytest.raises(ValueError, match=r'kink.*"abs".*form="plain"'):
        motes.BranchingFilter(kinked)
    assert motes.BranchingFilter(kinked, form="plain").n_paths == 1000
    with pytest.raises(ValueError, match="signal is not linear in x; use BranchingFilter"):
        motes.KalmanBucyFilter(kinked)
    with pytest.raises(TypeError, match=r"needs a motes\.ContinuousModel"):
        motes.BranchingFilter(motes.LinearModel(1, 1, 1, 1, 0, 1))
    with pytest.raises(MemoryError, match="max_paths=2,000,000,000"):
        motes.BranchingFilter(plant(), mode="event", max_paths=2e9)
    with pytest.raises(ValueError, match="max_paths must be at least 1000"):
        motes.BranchingFilter(plant(), max_paths=10)
