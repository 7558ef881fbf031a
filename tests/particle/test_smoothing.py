"""Particle smoothing, against exact posteriors."""

import numpy as np
import pytest
from scipy import stats

import motes
from conformance.subjects import PLANT, Y, unit_model
from motes import Model, Normal, ParticleFilter
from motes.model import compiled
from motes.model.law import keys, variables
from motes.particle.densities import exact_log_density
from motes.particle.smoothing import Generation, trace_back
from motes.trace import compile_program
from oracles import joint_gaussian
from scalar_models import MODELS, solved

RUNS = 16


def misses(estimates, exact):
    """The largest gap between the runs' average and the exact value, in standard errors."""
    estimates = np.reshape(estimates, (RUNS, -1))
    error = estimates.std(axis=0, ddof=1) / RUNS**0.5
    return np.abs((estimates.mean(axis=0) - np.ravel(exact)) / error).max()


#: Student's t with 15 degrees of freedom passes this once in 6,000 times.
LIMIT = 5.0

KINDS = {
    "bootstrap": ParticleFilter,
    "auxiliary": motes.AuxiliaryParticleFilter,
    "guided": lambda model, count, seed: ParticleFilter(
        model, count, seed=seed, proposal=lambda x, y, step: Normal(0.6 * x + 0.3 * y, 0.7)
    ),
    "regularized": lambda model, count, seed: motes.RegularizedParticleFilter(
        model, count, seed=seed, shrink=True
    ),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "bootstrap") for name in MODELS), *(("linear", kind) for kind in list(KINDS)[1:])],
)
def test_within_monte_carlo_error_of_the_exact_smoother(name, kind):
    model, y, mean, variance, _ = solved(name, True)
    runs = [KINDS[kind](model, 3000, seed=seed).smooth(y) for seed in range(RUNS)]
    assert {run.method for run in runs} == {"backward sampling"}
    assert misses([run.mean for run in runs], mean) < LIMIT
    assert misses([run.cov for run in runs], variance) < LIMIT
    assert misses([run.mean for run in runs], solved(name, False)[2]) > 2 * LIMIT


@pytest.mark.parametrize("moves", [0, 10])
def test_a_count_that_varies_by_row(moves):
    model, y, mean, _, _ = solved("linear", True)
    options = {"adaptive_count": motes.AdaptiveCount(0.01), "threshold": 1}
    filters = [ParticleFilter(model, 20_000, seed=seed, **options) for seed in range(RUNS)]
    runs = [each.smooth(y, n_moves=moves, n_trajectories=2000) for each in filters]
    assert len(set(runs[0].n_particles)) > 5
    assert misses([run.mean for run in runs], mean) < LIMIT
    assert misses([each.forecast(1).mean for each in filters], 0.9 * mean[-1]) < LIMIT


def test_trajectories_have_the_joint_law():
    # Given y = [1, 4] with F = 2, the two states have the covariance [[1, 1], [1, 3]] / 4.
    result = ParticleFilter(unit_model(F=2), 100_000, seed=1).smooth([1, 4], quantiles=0.9)
    assert result.trajectories.shape == (2, 100_000, 1)
    np.testing.assert_allclose(np.cov(result.trajectories[..., 0]) * 4, [[1, 1], [1, 3]], 0.04)
    exact = stats.norm.ppf(0.9, [[1.25], [3.25]], np.sqrt([[0.25], [0.75]]))
    np.testing.assert_allclose(result.quantiles, exact, atol=0.03)
    np.testing.assert_array_equal(result.interval(0.8)[1], result.quantiles)


def test_backward_sampling_keeps_what_the_genealogy_loses():
    model = unit_model()
    y = model.simulate(300, seed=1)[1]
    smoother = ParticleFilter(model, 500, seed=1)
    sampled = smoother.smooth(y)
    with pytest.warns(motes.MotesWarning, match="fewer than 5 different.*n_moves is 0"):
        traced = smoother.smooth(y, n_moves=0)
    assert np.median(sampled.diversity) > 100
    assert (traced.method, traced.diversity[0] < 3) == ("genealogy", True)
    assert "genealogy" in repr(traced)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_singular_noise_follows_the_genealogy(threshold):
    matrices = PLANT | {"Q": np.diag([0.5, 0.0])}
    model, exact = motes.LinearModel(**matrices), joint_gaussian(Y, **matrices, smooth=True)
    runs = [ParticleFilter(model, 5000, seed=s, threshold=threshold).smooth(Y) for s in range(RUNS)]
    assert runs[0].method == "genealogy"
    assert "singular" in runs[0].reason
    paths = runs[0].trajectories
    np.testing.assert_allclose(paths[1:, :, 1], paths[:-1] @ PLANT["F"][1], atol=1e-12)
    assert misses([run.mean for run in runs], exact[0]) < LIMIT


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: Normal(x, np.sqrt(step.dt)),
        lambda x, step: motes.MultivariateNormal(x, [[step.dt]]),
        lambda x, step: x + np.sqrt(step.dt) * step.draw(Normal(0, 1)),
    ],
)
def test_rows_at_one_time(transition):
    model = Model(Normal(0, 1), transition, lambda x, step: Normal(x, 1))
    y, times = [0.5, 1.0, 2.0, 0.0], np.array([0, 1, 1, 3.0])
    runs = [ParticleFilter(model, 2000, seed=seed).smooth(y, times=times) for seed in range(RUNS)]
    assert (runs[0].method, runs[0].backward_sampled.tolist()) == ("mixed", [0, 1, 0, 1])
    np.testing.assert_array_equal(runs[0].trajectories[1], runs[0].trajectories[2])
    Q = np.diff(times, prepend=0)[:, None, None]
    exact = joint_gaussian(y, 1, 1, Q, 1, 0, 1, smooth=True)[0]
    assert misses([run.mean for run in runs], exact) < LIMIT


def mixed_gaussians(x, step):
    shared = step.draw(Normal(1, 2))
    return Normal([x[0] + shared, x[0] * x[1] - x[1] * shared], [0.5, 1.0])


def added_laplace(x, step):
    jumps = step.draw(motes.Laplace([0, 1], 2))
    return [x[0] - 3 * jumps[1], x[1] * jumps[0]]


@pytest.mark.parametrize(
    ("transition", "exact"),
    [
        (
            mixed_gaussians,
            stats.multivariate_normal.logpdf([1, 4], [3, 3], [[4.25, -12], [-12, 37]]),
        ),
        (added_laplace, stats.laplace.logpdf([1, 4], [-1, 0], 6).sum()),
    ],
)
def test_the_density_of_noise_that_is_drawn_and_added(transition, exact):
    model = Model(Normal([0, 0], 1), transition, lambda x, step: Normal(x, 1))
    score = exact_log_density(compiled(model).transition, variables("next", 2))
    program = compile_program([score], keys("x", 2) + keys("next", 2), [])
    assert program.evaluate(np.array([[2.0], [3], [1], [4]]), np.empty(0)) == pytest.approx(exact)
    assert ParticleFilter(model, seed=1).smooth([[0, 0], [1, 1]]).method == "backward sampling"


def test_noise_that_does_not_add_says_so():
    model = Model(
        Normal(0, 1),
        lambda x, step: Normal(x + np.sin(step.draw(Normal(0, 1))), 0.1),
        lambda x, step: Normal(x, 1),
    )
    result = ParticleFilter(model, seed=1).smooth([0.0, 1.0])
    assert (result.method, result.backward_sampled.any()) == ("genealogy", False)
    assert "does not simply add" in result.reason


def test_a_batch_model():
    model = motes.BatchModel(
        lambda count, step: step.rng.normal(size=(count, 1)),
        lambda x, step: 2 * x + step.rng.normal(size=x.shape),
        lambda x, y, step: -0.5 * (y - x[:, 0]) ** 2,
        n_states=1,
        n_observed=1,
    )
    runs = [ParticleFilter(model, 3000, seed=s, threshold=1).smooth([1, 4]) for s in range(RUNS)]
    assert "BatchModel" in runs[0].reason
    assert misses([run.mean for run in runs], [5 / 4, 13 / 4]) < LIMIT


def test_the_backward_step_is_exact_on_clouds_of_different_sizes():
    earlier, weights = np.array([[-1.0, 0.0, 2.0, 5.0]]), np.array([0.5, 0.2, 0.3, 0.0])
    history = [
        Generation(earlier, weights, np.zeros(4, np.uint32)),
        Generation(np.array([[1.0]]), np.ones(1), np.zeros(1, np.uint32)),
    ]
    model, count = unit_model(), 40_000
    filtered = ParticleFilter(model, 4, seed=1, threshold=1).run([0, 0])
    options = {"count": count, "moves": 40, "seed": 1, "threads": None}
    result = trace_back(compiled(model), filtered, history, np.ones((2, 4)), **options)
    chances = weights * stats.norm.pdf(1 - earlier[0])
    counts = (result.trajectories[0] == earlier).sum(axis=0)
    assert counts[3] == 0
    assert stats.chisquare(counts[:3], count * chances[:3] / chances.sum()).pvalue > 1e-3


def test_a_seed_fixes_the_trajectories_and_the_filter_goes_on():
    model = motes.LinearModel(**PLANT)
    one, two = (ParticleFilter(model, 20_000, seed=1, threads=threads) for threads in (1, 2))
    first, second = (each.smooth(Y, n_trajectories=3001) for each in (one, two))
    np.testing.assert_array_equal(first.trajectories, second.trajectories)
    assert first.trajectories.shape == (6, 3001, 2)
    np.testing.assert_array_equal(first.log_likelihoods, two.run(Y).log_likelihoods)
    assert one.step(Y[0]) == two.step(Y[0])


@pytest.mark.parametrize("kind", [ParticleFilter, motes.PointMassFilter])
@pytest.mark.parametrize("rows", [0, 1])
def test_the_shortest_series(kind, rows):
    result = kind(unit_model()).smooth(np.zeros(rows), quantiles=[0.5])
    assert (result.mean.shape, result.quantiles.shape) == ((rows, 1), (rows, 1, 1))


def test_a_history_that_cannot_fit_is_refused_before_anything_changes():
    large = ParticleFilter(unit_model(), 200_000, seed=1)
    large.step(1.0)
    with pytest.raises(
        MemoryError, match=r"smoothing 1,000,000 rows with n_particles=200,000.*GiB"
    ):
        large.smooth(np.zeros(1_000_000))
    assert "at row 0" in repr(large)
