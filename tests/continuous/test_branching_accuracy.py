"""The branching-path filter against references that share none of its code."""

import numpy as np
import pytest
from scipy import sparse, stats

import motes
from branching_accuracy import CONTROLLED, PROBLEMS, UNCONTROLLED
from motes.continuous import paths
from motes.trace import const, substitute

every_way = pytest.mark.parametrize(("form", "mode"), CONTROLLED + UNCONTROLLED)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_robust_drift_and_intensity_at_a_point():
    model = PROBLEMS["curved"].model
    drift, intensity = paths.robust_form(model._equation, model._signal, [const(0.7)])
    values = substitute([*drift, intensity - 0.5 * model._signal[0] ** 2], {("x", 0): 0.5})
    np.testing.assert_allclose([v.constant for v in values], [-1.7286155866, 1.2449561061], 1e-10)


@pytest.mark.parametrize("form", ["robust", "plain"])
@pytest.mark.parametrize(
    ("name", "slope", "mean", "variance", "allowed"),
    [
        ("oscillating", 2, 1.48690, 0.33976, 0.02),
        ("creeping", 0.5, 1.46740, 0.44045, 0.03),
        ("curved", 1.5, 0.43057, 0.36092, 0.035),
    ],
)
def test_a_straight_measurement(form, name, slope, mean, variance, allowed):
    problem = PROBLEMS[name]
    y = slope * problem.times
    means, variances, _ = problem.reference(y)
    np.testing.assert_allclose([means[-1], variances[-1]], [mean, variance], atol=1e-5)
    subject = motes.BranchingFilter(problem.model, problem.n_paths, form=form, seed=1)
    subject.run(y, times=problem.times)
    assert abs(subject.mean[0] - mean) < allowed
    assert abs(subject.cov[0, 0] - variance) < 2 * allowed


@pytest.mark.parametrize(
    ("name", "pooled", "robust", "plain"),
    [
        ("oscillating", 0.006, 0.01, 0.01),
        ("creeping", 0.02, 0.03, 0.05),
        ("curved", 0.02, 0.03, 0.03),
    ],
)
def test_the_error_of_each_form_and_mode(name, pooled, robust, plain):
    # The whole study is examples/branching_accuracy.py. Plain events, being slow, come below.
    ways = [way for way in CONTROLLED + UNCONTROLLED if way != ("plain", "event")]
    for (form, mode), errors in PROBLEMS[name].errors(ways, n_series=3).items():
        if mode == "controlled":
            assert rms(errors) < pooled, form
        else:
            assert np.median(errors) < (robust if form == "robust" else plain), (form, mode)


@pytest.mark.parametrize("mistake", ["no Hessian", "the model's drift"])
def test_a_wrong_robust_form_fails_the_same_limit(mistake, monkeypatch):
    right = paths.robust_form

    def wrong(equation, signal, tilt):
        drift, intensity = right(equation, signal, tilt)
        if mistake == "no Hessian":
            return drift, intensity - 0.5 * tilt[0] * signal[0]
        return equation.drift, intensity

    monkeypatch.setattr(paths, "robust_form", wrong)
    problem = PROBLEMS["curved"]
    y = 1.5 * problem.times
    subject = motes.BranchingFilter(problem.model, 20_000, mode="offspring", seed=1)
    assert rms(subject.run(y, times=problem.times).mean[:, 0] - problem.reference(y)[0]) > 0.03
    monkeypatch.undo()
    subject = motes.BranchingFilter(problem.model, 20_000, mode="offspring", seed=1)
    assert rms(subject.run(y, times=problem.times).mean[:, 0] - problem.reference(y)[0]) < 0.03


@pytest.mark.parametrize("form", ["robust", "plain"])
def test_the_error_does_not_grow_over_a_horizon_of_50(form):
    problem = PROBLEMS["long"]
    y = problem.data(0)
    subject = motes.BranchingFilter(problem.model, problem.n_paths, form=form, seed=1)
    result = subject.run(y, times=problem.times)
    errors = result.mean[:, 0] - problem.reference(y)[0]
    assert max(map(rms, np.array_split(errors, 4))) < 0.05
    assert (result.n_paths == problem.n_paths).all()


def test_without_control_that_horizon_ends_in_a_clear_error():
    problem = PROBLEMS["long"]
    subject = motes.BranchingFilter(problem.model, 200, mode="offspring", seed=1)
    with pytest.raises(motes.FilterError, match=r'(max_paths=8,000|died).*mode="controlled"'):
        subject.run(problem.data(0), times=problem.times)


def plane_drift(a, b):
    return -a + 0.8 * np.sin(b), -1.5 * b + 0.5 * a


def plane_diffusion(a, b):
    return (0.8 + 0.2 * np.cos(b), 0 * a), (0.3 * np.tanh(a), 0.9 + 0 * a)


def plane_signal(a, b):
    return 1.5 * np.sin(a) + 0.4 * b * b, a * b + b


PLANE_NOISE = np.array([[0.5, 0.2], [0.2, 0.8]])
PLANE_TIMES = 0.01 * np.arange(81)
PLANE_Y = np.column_stack(
    [PLANE_TIMES + 0.3 * np.sin(9 * PLANE_TIMES), 0.8 * np.sin(2 * PLANE_TIMES)]
)


@pytest.fixture(scope="module")
def plane_on_a_grid():
    """Two states, noise that depends on them, and two curved measurements with correlated noise."""
    h, spacing, side = 0.01, 0.06, 111
    cells = np.indices((side, side)).reshape(2, -1)
    points = (cells - side // 2) * spacing
    offsets = np.indices((19, 19)).reshape(2, 1, -1) - 9
    moves = offsets * spacing - h * np.array(plane_drift(*points))[..., None]
    (s00, _), (s10, s11) = np.sqrt(h) * np.array(plane_diffusion(*points))[..., None]
    first = moves[0] / s00
    values = np.exp(-0.5 * (first**2 + ((moves[1] - s10 * first) / s11) ** 2))
    values /= values.sum(axis=1, keepdims=True)
    targets = cells[..., None] + offsets
    kept = ((targets >= 0) & (targets < side)).all(axis=0) & (values > 1e-9)
    places = (targets[0] * side + targets[1])[kept], np.nonzero(kept)[0]
    kernel, signal = sparse.csr_array((values[kept], places)), np.array(plane_signal(*points)).T
    mass = stats.multivariate_normal.pdf(points.T, [0.3, -0.2], 0.25) * spacing**2
    log_likelihood = 0.0
    for change in np.diff(PLANE_Y, axis=0):
        mass = kernel @ (
            mass * stats.multivariate_normal.pdf(change - h * signal, cov=h * PLANE_NOISE)
        )
        log_likelihood += np.log(mass.sum())
        mass /= mass.sum()
    return points @ mass, np.cov(points, aweights=mass, ddof=0), log_likelihood


def plane_misses(exact, form, mode, noise=PLANE_NOISE, diffusion=plane_diffusion):
    """The largest error of a moment, and that of the log-likelihood, in standard errors."""
    model = motes.ContinuousModel(
        motes.Normal([0.3, -0.2], 0.5),
        lambda x, step: np.array(plane_drift(*x)),
        lambda x, step: np.array(diffusion(*x)),
        lambda x, step: np.array(plane_signal(*x)),
        noise,
    )
    subject = motes.BranchingFilter(model, 40_000, form=form, mode=mode, seed=1)
    result = subject.run(PLANE_Y, times=PLANE_TIMES)
    mean, cov, log_likelihood = exact
    # Each birth or death adds about as much variance as a path of its own. Over 12 seeds, the
    # scatter of the means is between 0.7 and 1.3 of this standard error in every form and mode.
    events = (result.branchings[-1] + result.deaths[-1]) / result.n_paths[-1]
    relative = np.sqrt((1 + events) / result.ess[-1])
    assert relative * np.sqrt(cov.max()) < 0.02
    worst = max(np.abs(result.mean[-1] - mean).max(), np.abs(result.cov[-1] - cov).max())
    return (
        worst / (relative * np.sqrt(cov.max())),
        abs(result.log_likelihood - log_likelihood) / min(relative, 0.015),
    )


@every_way
def test_two_states_and_two_measurements(plane_on_a_grid, form, mode):
    assert max(plane_misses(plane_on_a_grid, form, mode)) < 4


@pytest.mark.parametrize(
    ("mode", "mistake"),
    [
        ("offspring", {"noise": np.diag(np.diag(PLANE_NOISE))}),
        ("controlled", {"diffusion": lambda a, b: plane_diffusion(0 * a + 1, 0 * b)}),
    ],
    ids=["uncorrelated noise", "constant diffusion"],
)
def test_a_wrong_model_fails_those_limits(plane_on_a_grid, mode, mistake):
    assert max(plane_misses(plane_on_a_grid, "robust", mode, **mistake)) > 4


@pytest.mark.parametrize("form", ["robust", "plain"])
def test_an_undamped_oscillation_is_not_fed_by_the_steps(form):
    model = motes.ContinuousModel(
        motes.Normal([3, 0], 0.3),
        lambda x, step: np.array([x[1], -x[0]]),
        [0, 0.1],
        lambda x, step: x[0],
    )
    times = np.arange(0, 30, 0.05)
    y = model.simulate(len(times), times=times, seed=1)[1]
    exact = motes.KalmanBucyFilter(model).run(y, times=times)
    found = motes.BranchingFilter(model, 5000, form=form, seed=1).run(y, times=times)
    # The signal is read half a row early, which is up to 3 * 0.025 of the state. Euler's steps
    # would be wrong by over ten times that.
    allowed = 0.075 + 4 * exact.std / np.sqrt(found.ess.min())
    np.testing.assert_array_less(np.abs(found.mean - exact.mean), allowed)


def test_the_density_and_the_mode_are_the_posteriors():
    problem = PROBLEMS["oscillating"]
    subject = motes.BranchingFilter(problem.model, 50_000, mode="offspring", seed=1)
    subject.run(2 * problem.times, times=problem.times)
    exact, points = stats.norm(1.48690, np.sqrt(0.33976)), np.linspace(0, 3, 13)
    np.testing.assert_allclose(subject.density(points), exact.pdf(points), atol=0.05)
    assert abs(subject.mode(bandwidth=0.3)[0] - exact.mean()) < 0.06
    # The paths themselves lie elsewhere: only their weights make them the posterior.
    assert abs(subject.particles.mean() - exact.mean()) > 0.5
    np.testing.assert_allclose(subject.weights @ subject.particles, subject.mean)


def test_the_example_draws_both_experiments():
    import matplotlib.pyplot as plt

    from branching_paths import draw

    plt.switch_backend("Agg")
    figure = draw()
    for counts, start in zip(figure.axes[1::2], (25_000, 10_000), strict=True):
        alive, born, dead = (line.get_ydata() for line in counts.lines)
        np.testing.assert_array_equal(alive, start + born - dead)
        assert born[-1] > 0
        assert dead[-1] > 0
    plt.close(figure)
