"""What holds of the whole family: the exact posterior, the studies, threads and the warning."""

import numpy as np
import pytest
from scipy import stats

import motes
import sharp_measurements
import tiny_process_noise
import volkov_study
from conformance.subjects import NAN, assert_identical, unit_model
from oracles import grid_filter, joint_gaussian
from volkov_study import FILTERS, PROBLEMS, exact_posterior, make_filter, simulate

GAUSSIAN = ["unscented", "Monte Carlo"]
SAMPLERS = [name for name in FILTERS if name != "point-mass"]
KINDS = [
    motes.AuxiliaryParticleFilter,
    motes.RegularizedParticleFilter,
    motes.UnscentedParticleFilter,
    motes.MonteCarloParticleFilter,
]


@pytest.fixture(scope="module", params=PROBLEMS)
def solved(request):
    """A problem, one short series, and its exact means, variances and log-likelihoods."""
    problem = PROBLEMS[request.param]
    y = simulate(problem, 1, steps=10)[1][0]
    exact = grid_filter(
        np.linspace(-problem.reach, problem.reach, 700),
        stats.norm(*problem.initial).pdf,
        lambda new, old, k: stats.norm.pdf(new, problem.move(old, k - 1), problem.noise_std),
        lambda y, x: stats.norm.pdf(y, problem.measure(x), problem.observation_std),
        y,
    )
    return problem, y, np.array(exact)


def test_the_studys_grid_agrees_with_the_oracle(solved):
    problem, y, exact = solved
    np.testing.assert_allclose(np.array(exact_posterior(problem, y[None]))[:, 0], exact, atol=1e-6)


def standard_scores(make, y, exact, repeats=24):
    """Of the mean, the variance and the log-likelihood of each row, over independent runs."""
    results = [make(seed).run(y) for seed in range(repeats)]
    found = np.array([(r.mean[:, 0], r.cov[:, 0, 0], r.log_likelihoods) for r in results])[..., 1:]
    return np.abs(found.mean(axis=0) - exact[:, 1:]) / stats.sem(found)


@pytest.mark.parametrize("name", [name for name in SAMPLERS if name not in GAUSSIAN])
def test_the_exact_posterior_is_within_monte_carlo_error(solved, name):
    problem, y, exact = solved

    def make(seed):
        if name != "regularized":
            return make_filter(name, problem, 20_000, seed)
        # At the full bandwidth the jitter is a bias by design, which the study measures.
        model = volkov_study.model_of(problem)
        return motes.RegularizedParticleFilter(model, 20_000, bandwidth_scale=0.05, seed=seed)

    # Student's t passes 5 in one of 30 comparisons about once in 700 tries.
    assert standard_scores(make, y, exact).max() < 5


def test_a_slightly_wrong_model_is_not(solved):
    problem, y, exact = solved
    model = problem.build(noise_std=1.03 * problem.noise_std)
    scores = standard_scores(lambda seed: motes.ParticleFilter(model, 20_000, seed=seed), y, exact)
    assert scores.max() > 5


@pytest.mark.parametrize("name", ["Volkov 1", "Volkov 2"])
def test_every_filter_is_within_3_percent_of_the_exact_rmse(name):
    scores = volkov_study.study(PROBLEMS[name], runs=12)
    exact, _ = scores.pop("exact")
    assert exact == pytest.approx({"Volkov 1": 0.303, "Volkov 2": 0.326}[name], rel=4 / 1200**0.5)
    for filter_name, (rmse, gap) in scores.items():
        assert rmse == pytest.approx(exact, rel=0.03), filter_name
        assert gap < 0.24, filter_name  # A gap of 0.24 adds 3% to the RMSE in the long run.


def test_one_gaussian_falls_short_on_two_peaks():
    scores = volkov_study.study(PROBLEMS["Gordon"], runs=12, names=["bootstrap", *GAUSSIAN])
    for name in GAUSSIAN:
        assert 2 * scores["bootstrap"][1] < scores[name][1] < 2


def test_regularization_earns_its_place():
    scores = tiny_process_noise.compare(runs=10)
    assert scores["SIR"][0] > 2
    assert scores["SIR"][1] < 0.2
    for name in ("regularized, shrunk", "Epanechnikov, shrunk"):
        assert scores[name][0] < 1
        assert scores[name][1] == pytest.approx(1, abs=0.1)


def test_guiding_earns_its_place():
    scores = sharp_measurements.compare(runs=6)
    error, size, collapsed = scores.pop("bootstrap")
    assert collapsed > 0.5
    for name, (their_error, their_size, _) in scores.items():
        assert their_error < error / 2, name
        assert their_size > 10 * size, name


@pytest.mark.parametrize("kind", KINDS)
def test_the_number_of_threads_does_not_matter(kind):
    model = motes.models.radar()
    y = model.simulate(5, seed=1)[1]
    always = {"threshold": 1} if issubclass(kind, motes.ParticleFilter) else {}
    one, many = (kind(model, 20_001, seed=1, threads=n, **always).run(y) for n in (1, 3))
    assert_identical(one, many)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_model_is_refused_with_advice(kind):
    model = motes.BatchModel(print, print, print, n_states=1, n_observed=1)
    with pytest.raises(TypeError, match="ParticleFilter serves a BatchModel"):
        kind(model)
    with pytest.raises(TypeError, match=r"proposal needs a motes\.Model"):
        motes.ParticleFilter(model, proposal=print)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_count_may_adapt(kind):
    y = [0.5, 2.0, NAN, -1.0]
    options = {"adaptive_count": motes.AdaptiveCount(0.01), "threshold": 1, "seed": 1}
    result, exact = (
        kind(unit_model(), 200_000, **options).run(y),
        joint_gaussian(y, 1, 1, 1, 1, 0, 1),
    )
    assert result.n_particles[-1] < 100_000
    np.testing.assert_allclose(result.mean, exact[0], atol=6 / np.sqrt(result.ess.min()))
    np.testing.assert_allclose(result.log_likelihoods, exact[2], atol=6 / np.sqrt(result.ess.min()))


OUTLIERS = [0.0, 0.0, 40.0, 0.0, -40.0]


@pytest.mark.parametrize("kind", [motes.ParticleFilter, motes.RegularizedParticleFilter])
def test_a_collapse_is_reported_once_for_each_run_at_the_users_line(kind):
    collapsing = kind(unit_model(), seed=1)
    for _ in range(2):
        with pytest.warns(
            motes.MotesWarning, match="row 2 .and at .* later row.*StudentT"
        ) as caught:
            collapsing.run(OUTLIERS)
        assert [warning.filename for warning in caught] == [__file__]
        collapsing.run(OUTLIERS, resume=True)


@pytest.mark.parametrize("verb", ["step", "update"])
def test_a_collapse_is_reported_once_online(verb):
    online = motes.ParticleFilter(unit_model(), seed=1)
    with pytest.warns(motes.MotesWarning, match=r"is 1.\d\d of 1,000") as caught:
        for y in OUTLIERS:
            getattr(online, verb)(y)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_filter_that_never_resamples_is_told_to():
    with pytest.warns(motes.MotesWarning, match="threshold above 0"):
        motes.ParticleFilter(unit_model(), threshold=0, seed=1).run(np.zeros(100))


@pytest.mark.parametrize("name", ["volkov_1", "volkov_2", "stochastic_volatility", "radar"])
def test_a_healthy_run_gives_no_warning(name):
    model = getattr(motes.models, name)()
    assert motes.ParticleFilter(model, seed=2).run(model.simulate(500, seed=1)[1]).ess.min() > 2


def test_a_handful_of_particles_gives_no_warning():
    assert motes.ParticleFilter(unit_model(), 5, seed=1).run([NAN, 40]).ess[1] < 2
