"""The point-mass filter, to the digits that quadrature allows."""

import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from conformance.subjects import PLANT, Y, unit_model
from motes import Model, MotesWarning, Normal, PointMassFilter, Uniform
from oracles import grid_filter, joint_gaussian
from scalar_models import MODELS, bell, solved


def assert_exact(result, mean, cov, log_likelihoods, digits=6):
    cov = np.reshape(cov, result.cov.shape)
    std = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    np.testing.assert_allclose((result.mean - mean.reshape(std.shape)) / std, 0, atol=0.1**digits)
    scale = std[:, :, None] * std[:, None]
    np.testing.assert_allclose((result.cov - cov) / scale, 0, atol=0.1**digits)
    np.testing.assert_allclose(result.log_likelihoods, log_likelihoods, rtol=0, atol=0.1**digits)


def walk(prior=None, move=None, sense=None, **options):
    return Model(
        prior or Normal(0, 1),
        lambda x, step: move(x, step) if move else Normal(x, 1),
        lambda x, step: sense(x) if sense else Normal(x, 1),
        **options,
    )


each_verb = pytest.mark.parametrize("verb", ["run", "smooth"])


@each_verb
@pytest.mark.parametrize("name", MODELS)
def test_scalar_models(name, verb):
    model, y, *exact = solved(name, verb == "smooth")
    # Gordon's transition has a slope of 25 at 0, which the default grid only just resolves.
    assert_exact(getattr(PointMassFilter(model), verb)(y), *exact, 3 if name == "gordon" else 6)


@each_verb
def test_two_states(verb):
    result = getattr(PointMassFilter(motes.LinearModel(**PLANT)), verb)(Y)
    assert_exact(result, *joint_gaussian(Y, **PLANT, smooth=verb == "smooth"))


def test_three_states():
    F = np.array([[0.8, 0.2, 0], [0, 0.7, 0.2], [0.1, 0, 0.6]])
    matrices = F, [[1, 0, 1]], np.eye(3) + 0.2, 2, [0, 1, 0], np.eye(3)
    result = PointMassFilter(motes.LinearModel(*matrices)).smooth([1.0, -1.0])
    assert_exact(result, *joint_gaussian([1.0, -1.0], *matrices, smooth=True), digits=5)


@pytest.mark.parametrize(
    ("P0", "R", "y"),
    [
        (1e12, 1, [1000.0, 1001, 1003]),
        (1, 1e-12, [0.3, 2, -1]),
        (1, 1, [200.0, 101]),
        (1, 1, [0.0, 12, 9]),
        (1, 1, 3.0 * np.arange(30)),
    ],
)
def test_the_grid_finds_the_posterior(P0, R, y):
    mean, variance, exact = 0.0, P0 - 1, []
    for observed in y:
        total = variance + 1 + R
        evidence = stats.norm.logpdf(observed, mean, total**0.5)
        mean, variance = mean + (observed - mean) * (1 - R / total), (variance + 1) * R / total
        exact.append((mean, variance, evidence))
    assert_exact(PointMassFilter(unit_model(P0=P0, R=R)).run(y), *np.transpose(exact), digits=5)


@pytest.mark.parametrize("centre", np.linspace(0.1, 0.2, 5))
def test_a_sharp_peak_between_the_points_is_not_lost(centre):
    model = walk(Normal(centre, 30), sense=lambda x: Normal(x * x, 0.05))
    # The peaks at -1 and 1 are a hundredth of a cell of the first grid wide.
    assert PointMassFilter(model).run([1.0]).mean[0, 0] == pytest.approx(centre / 900, abs=1e-5)


def test_a_faint_hypothesis_lives_until_it_is_needed():
    prior = motes.Mixture([0.999, 0.001], [Normal(0, 1), Normal(60, 1)])
    model = walk(prior, lambda x, _: Normal(x, 0.5), lambda x: motes.StudentT(4, x, 1))
    result = PointMassFilter(model).run([np.nan, np.nan, 60.0])
    np.testing.assert_allclose(result.mean[:, 0], [0.06, 0.06, 60], rtol=1e-3)


def two_peaks(chance, near, distance):
    return motes.Mixture([1 - chance, chance], [Normal(near, 1), Normal(near + distance, 1)])


@pytest.mark.parametrize(("chance", "distance"), [(1e-3, 1e4), (1e-5, 60), (1e-15, 60)])
@pytest.mark.parametrize("where", ["prior", "transition", "draw"])
def test_a_rare_distant_peak_is_found_when_the_row_calls_for_it(where, chance, distance):
    model = {
        "prior": walk(two_peaks(chance, 0, distance)),
        "transition": walk(move=lambda x, _: two_peaks(chance, x, distance)),
        "draw": walk(move=lambda x, step: x + step.draw(two_peaks(chance, 0, distance))),
    }[where]
    before, variance = ([], 1) if where == "prior" else ([0.0], 1.5)
    for y, share in ((0.0, 1 - chance), (distance, chance)):
        result = PointMassFilter(model).run([*before, y])
        evidence = np.log(share) + stats.norm.logpdf(0, 0, (variance + 1) ** 0.5)
        found = result.mean[-1, 0], result.cov[-1, 0, 0], result.log_likelihoods[-1]
        np.testing.assert_allclose(found, [y, variance / (variance + 1), evidence], atol=1e-6)


@pytest.mark.parametrize("bounds", [None, (-15, 15)])
def test_a_peak_that_was_dropped_is_reported_when_it_comes_to_matter(bounds):
    model = walk(two_peaks(1e-9, 0, 100), sense=lambda x: motes.StudentT(30, x, 1))
    grid = PointMassFilter(model, bounds=bounds)
    grid.run([np.nan] * 3)
    twin = pickle.loads(pickle.dumps(grid))
    assert pickle.loads(pickle.dumps(grid)).run([0.0], resume=True).escaped < 1e-9
    with pytest.warns(MotesWarning, match="row 3: .* left the grid"):
        ours, theirs = (each.run([66.0], resume=True).escaped[0] for each in (grid, twin))
    x = np.linspace(-30, 130, 4001)
    near, far = (bell(x, centre, 2) @ stats.t.pdf(66 - x, 30) for centre in (0, 100))
    assert ours == theirs == pytest.approx(far / (far + 1e9 * near), rel=0.3)


def test_a_peak_that_the_data_ruled_out_and_then_recall_is_reported():
    model = walk(
        Normal(1, 3), lambda x, _: Normal(x, 0.1), lambda x: Normal([x[0] ** 2, x[0]], [0.5, 3])
    )
    with pytest.warns(MotesWarning, match="row 2: .* left the grid"):
        PointMassFilter(model).run([[100, 10], [100, np.nan], [100, -40]])


def test_a_narrow_peak_between_the_points_of_a_wide_one_is_reported():
    prior = motes.Mixture([0.9, 0.1], [Normal(0, 1), Normal(300, 1e4)])
    with pytest.warns(MotesWarning, match="row 0: .* too coarse for a narrow peak"):
        PointMassFilter(walk(prior)).run([np.nan])


@each_verb
def test_a_jump_in_a_density_is_resolved_or_reported(verb):
    model, y = walk(move=lambda x, _: Uniform(x - 0.3, x + 0.3)), [0.5, -0.2, 1.0, 0.3]
    # Cells of 0.01, on which the noise covers 59 whole ones and two halves.
    mean, variance, _ = grid_filter(
        np.linspace(-6, 6, 1201),
        stats.norm.pdf,
        lambda new, old, k: np.clip(30.5 - 100 * abs(new - old), 0, 1) / 0.6,
        stats.norm.pdf,
        y,
        verb == "smooth",
    )

    def error(result):
        return np.max(np.abs(result.mean.ravel() - mean.ravel()) / variance.ravel() ** 0.5)

    assert error(getattr(PointMassFilter(model, 2000), verb)(y)) < 0.005
    with pytest.warns(MotesWarning, match="too coarse for a jump in a density"):
        rough = getattr(PointMassFilter(model, 64), verb)(y)
    assert error(rough) > 0.01 and rough.coarse.any()


@pytest.mark.parametrize(
    "sense",
    [
        lambda x: Uniform(x - 1, x + 1),
        lambda x: Normal(np.floor(x), 0.3),
        lambda x: Normal(np.where(x > 0.4, 1.0, 0.0), 0.3),
    ],
)
def test_a_jump_in_the_likelihood_is_reported_on_a_fixed_grid_also_after_loading(sense):
    grid = PointMassFilter(walk(sense=sense), 60, bounds=(-8, 8))
    grid.step(np.nan)
    with pytest.warns(MotesWarning, match="row 1: .* too coarse for a jump"):
        pickle.loads(pickle.dumps(grid)).step(0.7)


@each_verb
def test_heavy_tails(verb):
    model = walk(
        move=lambda x, step: x + 0.5 * step.draw(motes.StudentT(3, 0, 1)),
        sense=lambda x: motes.StudentT(4, x, 0.5),
    )
    y = [0.2, 0.5, 9.0, 0.1, np.nan, 6.0, 6.5]
    exact = grid_filter(
        np.linspace(-70, 70, 801),
        stats.norm.pdf,
        lambda new, old, k: 12 * 3**0.5 / np.pi / (3 + 4 * (new - old) ** 2) ** 2,
        lambda y, x: stats.t.pdf(y, 4, x, 0.5),
        y,
        verb == "smooth",
    )
    assert_exact(getattr(PointMassFilter(model), verb)(y), *exact, digits=2)


def test_cells_end_where_a_uniform_prior_does():
    boxed = PointMassFilter(walk(Uniform([0, -1], [10, 2]), sense=lambda x: Normal(x[0], 2)))
    evidence = boxed.step(0.5)
    exact = stats.truncnorm(-0.25, 4.75, 0.5, 2)
    np.testing.assert_allclose(boxed.mean, [exact.mean(), 0.5], atol=2e-3)
    np.testing.assert_allclose(np.diag(boxed.cov), [exact.var(), 0.75], rtol=2e-3)
    assert evidence == pytest.approx(np.log(stats.norm.cdf(0.25) / 10), abs=1e-3)


def test_a_bounded_likelihood():
    narrow = PointMassFilter(walk(sense=lambda x: Uniform(x - 1e-3, x + 1e-3)))
    assert narrow.step(0.3) == pytest.approx(stats.norm.logpdf(0.3), abs=0.01)
    assert narrow.cov[0, 0] == pytest.approx(1e-6 / 3, rel=0.01)
    with pytest.raises(motes.FilterError, match=r"row 0: the observation .* is impossible"):
        narrow.update(0.4)
    assert narrow.mean[0] == pytest.approx(0.3, abs=1e-5)


@each_verb
def test_a_known_start_and_rows_at_one_time(verb):
    times, y = np.array([0, 1, 1, 1, 3, 3.0]), [0.5, 1.0, 2.0, np.nan, 0.0, 1.0]
    model = unit_model(Q=lambda step: step.dt, x0=0.2, P0=0)
    result = getattr(PointMassFilter(model), verb)(y, times=times)
    Q = np.diff(times, prepend=0)[:, None, None]
    mean, cov, evidence = joint_gaussian(y, 1, 1, Q, 1, 0.2, 0, smooth=verb == "smooth")
    for found, exact in (
        (result.mean, mean),
        (result.cov, cov),
        (result.log_likelihoods, evidence),
    ):
        np.testing.assert_allclose(found, exact, atol=1e-8)


def test_a_move_without_noise_is_refused_by_row():
    model = walk(move=lambda x, step: Normal(x + 1, step.dt))
    with pytest.raises(motes.FilterError, match=r"row 2: .*no density.*ParticleFilter"):
        PointMassFilter(model).run([0, 1, 2], times=[0, 1, 1])


@pytest.mark.parametrize("bounds", [None, (-np.pi, np.pi)])
def test_a_heading_from_anywhere_on_the_circle(bounds):
    model = walk(
        Uniform(-np.pi, np.pi),
        lambda x, step: Normal(x + 0.2, 0.1),
        lambda x: Normal(x, 0.1),
        angles=[0],
        observed_angles=[0],
    )
    y = np.array([np.nan, 2.9, 3.1, 3.35, 3.5])
    heading = PointMassFilter(model, bounds=bounds)
    result = heading.run(motes.wrap_angle(y), quantiles=0.9)
    mean, cov, _ = joint_gaussian(y[1:], 1, 1, 0.01, 0.01, 3, 1e6, [[0.2]] * 4)
    np.testing.assert_allclose(result.mean[1:], motes.wrap_angle(mean), atol=1e-6)
    np.testing.assert_allclose(result.cov[1:], cov, rtol=1e-5)
    np.testing.assert_allclose(
        (result.quantiles - result.mean)[1:] / cov[:, 0] ** 0.5, 1.2816, 1e-3
    )
    assert result.log_likelihoods[1] == pytest.approx(-np.log(2 * np.pi), abs=1e-5)
    np.testing.assert_allclose(heading.mode(), result.mean[-1], atol=1e-4)


def test_quantiles_density_and_mode():
    plant = PointMassFilter(motes.LinearModel(**PLANT, names=["level", "rate"]))
    result = plant.smooth(Y[:3], quantiles=[0.01, 0.5, 0.9])
    scores = (result.quantiles - result.mean[:, None]) / result.std[:, None]
    np.testing.assert_allclose(scores - stats.norm.ppf([[0.01], [0.5], [0.9]]), 0, atol=2e-3)
    mean, cov, points = plant.mean, plant.cov, np.array([[0.3, -0.2], [1.7, 0.4]])
    exact = stats.multivariate_normal.pdf(points, mean, cov)
    np.testing.assert_allclose(plant.density(points), exact, rtol=1e-6)
    np.testing.assert_allclose(plant.density(points[:, ::-1], states=[1, 0]), exact, rtol=1e-6)
    rates = bell(points[:, 1], mean[1], cov[1, 1] ** 0.5)
    np.testing.assert_allclose(plant.density(points[:, 1], states="rate"), rates, rtol=1e-6)
    np.testing.assert_allclose(plant.mode(), mean, atol=1e-3)
    np.testing.assert_allclose(plant.mode(states=[1, 0]), mean[::-1], atol=1e-3)
    assert plant.masses.sum(axis=1) @ plant.grid[0] == pytest.approx(mean[0])


def test_a_fixed_grid():
    fixed = PointMassFilter(unit_model(), 100, bounds=(-10, 10))
    assert_exact(fixed.run([1.0, 2.0]), *joint_gaussian([1.0, 2.0], 1, 1, 1, 1, 0, 1))
    np.testing.assert_allclose(fixed.grid[0], np.linspace(-9.9, 9.9, 100))
    assert fixed.masses.sum() == pytest.approx(1)
    assert pickle.loads(pickle.dumps(fixed)).step(1.0) == fixed.step(1.0)


def test_mass_that_leaves_is_reported_once():
    fixed = PointMassFilter(unit_model(), 100, bounds=(-6, 6))
    with pytest.warns(MotesWarning, match=r"row 2: .* left the grid\. Widen") as caught:
        result = fixed.run([0.0, 1, 6, 8, 9])
    assert (len(caught), caught[0].filename) == (1, __file__)
    np.testing.assert_array_equal(result.escaped > 1e-3, [0, 0, 1, 1, 1])
    jumpy = walk(move=lambda x, _: motes.Mixture([0.7, 0.3], [Normal(x, 1), Normal(x + 99, 1)]))
    with pytest.warns(MotesWarning, match="row 1: about 30%"):
        PointMassFilter(jumpy, bounds=(-20, 20)).predict()
    with pytest.warns(MotesWarning, match=r"row 1: .* left the grid\. An outlier"):
        PointMassFilter(unit_model()).run([0.0, 100.0])


def test_a_slow_drift_into_a_tail_that_was_cut_off_is_reported_and_then_forgotten():
    # No single row comes near an edge, but the exact posterior's past lies beyond the old grids.
    model, y = unit_model(Q=1e-3), np.repeat([0.0, 8.0], [30, 250])
    with pytest.warns(MotesWarning, match="left the grid"):
        result = PointMassFilter(model).run(y)
    exact = motes.KalmanFilter(model).run(y)
    wrong = np.abs(result.mean - exact.mean) > 0.01 * exact.std
    assert 30 < np.argmax(result.escaped > 1e-3) <= wrong.argmax()
    assert result.escaped[-1] < 1e-3


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (unit_model(Q=1e-6), {}, "row 1: .* too coarse for the process noise"),
        (unit_model(R=1e-4), {"bounds": (-50, 50)}, "row 0: .* too coarse for the likelihood"),
    ],
)
def test_a_coarse_grid_is_reported(model, options, cause):
    with pytest.warns(MotesWarning, match=cause):
        assert PointMassFilter(model, **options).run([0.1, 0.2]).coarse[1]


def test_threads_do_not_change_the_result():
    model = motes.LinearModel(**PLANT)
    one, two = (PointMassFilter(model, threads=threads).smooth(Y[:2]) for threads in (1, 2))
    np.testing.assert_array_equal(one.cov, two.cov)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (motes.models.radar(), {}, "up to 3 states, but the model has 4. Use ParticleFilter"),
        (unit_model(Q=0), {}, "density of the transition.*KalmanFilter or ParticleFilter"),
        (motes.LinearModel(**PLANT | {"P0": np.ones((2, 2))}), {}, "density of the initial"),
        (walk(move=lambda x, step: np.sin(step.draw(Normal(x, 1)))), {}, "does not simply add"),
        (walk(move=lambda x, step: motes.Poisson(x * x)), {}, "whole numbers"),
        (unit_model(), {"n_points": 3}, "n_points must be at least 12"),
        (unit_model(), {"n_points": [20, 20]}, "n_points is"),
        (motes.LinearModel(**PLANT), {"n_points": 10**6}, "n_points=.* GiB"),
        (unit_model(), {"bounds": (1, 1)}, "each low below its high"),
        (motes.LinearModel(**PLANT), {"bounds": (0, 1)}, r"bounds has shape \(2,\); \(2, 2\)"),
        (walk(angles=[0]), {"bounds": (0, 360)}, "at most 2 pi"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        PointMassFilter(model, **options)
