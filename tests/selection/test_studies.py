"""The tests of significance, the comparison by simulation, and the examples in reduced form."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats

import find_the_true_model
import motes
import tune_volatility
from motes import models
from motes.batch.series import read_series
from motes.fitting.patterns import find_cycle
from motes.selection import statistics
from oracles import joint_gaussian


def test_the_test_of_ties_is_diebold_and_marianos():
    generator = np.random.default_rng(1)
    best = generator.normal(size=100)
    half = signal.lfilter([1], [1, -0.5], generator.normal(size=50))
    worse = best + 0.3 + np.concatenate([half, -half])  # Without skew.
    assert statistics.worse_p(worse, best, independent=True) == pytest.approx(
        stats.ttest_rel(worse, best, alternative="greater").pvalue
    )
    peer = sm.OLS(worse - best, np.ones(100)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": True}
    )
    assert statistics.worse_p(worse, best) == pytest.approx(stats.t.sf(peer.tvalues[0], 99))


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_losses_keep_the_level(sign):
    """The plain t-test rejects 3.0% and 8.4% of the time here."""
    differences = sign * (np.random.default_rng(4).chisquare(1, (4000, 100)) - 1)
    share = np.mean([statistics.worse_p(d, 0 * d, independent=True) < 0.05 for d in differences])
    assert share == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 4000))


def test_an_equally_good_candidate_is_seldom_called_worse():
    """Without the allowance for picking the best of eight, it would be in one trial of five."""
    generator, trials, dropped = np.random.default_rng(2), 600, 0
    for _ in range(trials):
        losses = generator.normal(size=(8, 100))
        order = statistics.order_of(losses.mean(axis=1).tolist())
        dropped += statistics.against_the_best(losses[order])[order.index(0)] < 0.05
    assert dropped / trials < 0.05 + 2 * np.sqrt(0.05 * 0.95 / trials)


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.6, 0.99])
def test_the_allowance_for_two_rivals_is_the_bivariate_normals(correlation):
    noise = np.random.default_rng(1).normal(size=(50, 2))
    cov = np.array([[1, correlation], [correlation, 1]])
    differences = np.linalg.cholesky(cov) @ np.linalg.qr(noise - noise.mean(axis=0))[0].T
    exact = 1 - stats.multivariate_normal(cov=cov).cdf([stats.norm.isf(0.02)] * 2)
    assert statistics._among(0.02, differences) == pytest.approx(exact, abs=1e-4)


def test_copies_and_hopeless_rivals_do_not_weaken_the_test():
    best, noise, poor = np.random.default_rng(6).normal(size=(3, 100))
    second = best + noise - noise.mean() + 0.25
    alone = statistics.against_the_best([best, second])[1]
    crowd = statistics.against_the_best([best, best, best, second, poor + 5, poor + 6])
    assert alone < 0.05 < 5 * alone and crowd[3] == pytest.approx(alone)


def test_a_candidate_is_dropped_if_any_other_beats_it():
    """The first is too erratic to be told from the third, but the second is steadily ahead."""
    first, second, noise = np.random.default_rng(7).normal(size=(3, 100))
    losses = [first - first.mean() - 0.01, second - second.mean()]
    p = statistics.against_the_best([*losses, losses[1] + 0.05 + 0.05 * noise])
    assert p[1] > 0.05 > p[2]


def test_the_weights_solve_the_constrained_problem():
    generator = np.random.default_rng(3)
    errors = generator.normal(size=(20_000, 3)) @ [[1, 0.5, 2], [0, 1.5, 0], [0, 0, 0.5]]
    exact = optimize.minimize(
        lambda w: np.mean((errors @ w) ** 2),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert statistics.combining_weights(errors) == pytest.approx(exact.x, abs=2e-3)


def test_simulation_finds_the_exact_error_and_an_overconfident_filter():
    truth = motes.LinearModel(0.9, 1, 0.5, 1, 0, 2)
    candidates = {
        "true": truth,
        "particles": motes.ParticleFilter(truth, 300),
        "overconfident": motes.LinearModel(0.9, 1, 0.05, 1, 0, 2),
        "larger": models.local_trend(),
        "unfitted": "local_level",
    }
    comparison = motes.compare(candidates, steps=30, trials=200)
    entry = comparison.best
    variance = joint_gaussian(np.zeros(30), 0.9, 1, 0.5, 1, 0, 2)[1].mean()
    assert entry.name == "true" and not entry.notes
    assert abs(entry.rmse - np.sqrt(variance)) < 3 * entry.rmse_standard_error
    assert abs(entry.nees - 1) < 3 * entry.nees_standard_error
    # The errors follow an AR(1) with coefficient 0.9 (1 - gain), which sets the NEES's variance.
    kept = (0.9 * (1 - variance)) ** 2
    expected = np.sqrt(2 * (1 + kept) / (1 - kept) / (30 * 200))
    assert entry.nees_standard_error == pytest.approx(expected, rel=0.2)
    assert entry.rmse_standard_error == pytest.approx(entry.rmse * expected / 2, rel=0.2)
    last = comparison.ranking[-1]
    assert (last.name, last.tied) == ("overconfident", False) and "overconfident" in last.notes[0]
    assert "2 states" in comparison.skipped["larger"]
    assert "needs y" in comparison.skipped["unfitted"]


def test_simulation_prefers_particles_where_the_posterior_has_two_peaks():
    model = models.gordon()
    filters = [motes.ExtendedKalmanFilter(model), motes.ParticleFilter(model, 300)]
    here = motes.compare(filters, steps=40, trials=12)
    assert here.recommendation == "ParticleFilter" and not here["ExtendedKalmanFilter"].tied
    assert "KalmanFilter" in motes.compare(model, steps=3, trials=2).skipped
    with ThreadPoolExecutor(2) as pool:
        there = motes.compare(filters, steps=40, trials=12, executor=pool)
    assert here.to_frame().drop(columns="seconds").equals(there.to_frame().drop(columns="seconds"))


def test_volatility_is_tuned_and_smoothed():
    found = tune_volatility.study(seed=0)
    assert found["gain"] > 0 and 0.94 < found["persistence"] < 0.99
    assert found["filtered"] < 0.65 and found["smoothed"] < 0.60


def test_the_true_model_is_among_the_leaders():
    names = [*find_the_true_model.FITTED_BY_NAME, "volkov_1", "radar"]
    found = {name: find_the_true_model.trial(name, seed=0) for name in names}
    assert np.mean([found[name][name].tied for name in names]) >= 0.8
    for name in ("seasonal", "coordinated_turn"):
        assert [entry.name for entry in found[name].ranking if entry.tied] == [name]


def test_cycles_are_found_where_there_are_some_and_only_there():
    def cycle(y):
        return find_cycle(read_series(y, None, None, 1))

    k, noise = np.arange(700), np.random.default_rng(5).normal(size=(41, 700))
    smooth = 0.3 * noise[:20].cumsum(axis=1).cumsum(axis=1) + noise[20:40]
    assert sum(cycle(y) is not None for y in [*smooth, *noise[:20]]) <= 2
    assert cycle(np.sin(2 * np.pi * k / 24))[:2] == (pytest.approx(24, abs=0.01), 1)
    assert cycle(5.0 * (k % 7 == 0) + noise[40] + k)[:2] == (pytest.approx(7, abs=0.01), 3)


@pytest.mark.parametrize(("period", "rows"), [(12, 36), (12, 48), (12, 120), (7, 70), (4, 32)])
def test_a_few_cycles_of_a_customary_period_are_enough(period, rows):
    generator, k = np.random.default_rng(period), np.arange(rows)
    y = k + 10 * generator.normal(size=period)[k % period] + generator.normal(size=rows)
    comparison = motes.compare(None, y)
    assert comparison.recommendation in ("seasonal", "average")
    assert comparison["seasonal"].params["period"] == pytest.approx(period, rel=0.01)
    assert comparison["average"].params["periods"] == [period]
    walks = generator.normal(size=(40, rows)).cumsum(axis=1)
    assert sum(bool(find_cycle(read_series(walk, None, None, 1))) for walk in walks) <= 4


def test_the_spacing_of_the_observed_rows_is_no_cycle():
    """A logger at 50 Hz, whose receiver has a fix at 10 Hz, stamped a little early or late."""
    generator, k = np.random.default_rng(1), np.arange(5000)
    times = 20.0 * k + generator.uniform(0, 8, len(k))
    path = np.where(k % 5 == 0, 0.2 * k + 1e-5 * generator.normal(size=len(k)).cumsum(), np.nan)
    assert find_cycle(read_series(path, times, None, 1)) is None
    period = find_cycle(read_series(path + np.sin(2 * np.pi * k / 70), times, None, 1))[0]
    assert period == pytest.approx(1400, rel=1e-3)


def test_the_yearly_cycle_of_carbon_dioxide_is_found():
    weekly = sm.datasets.co2.load_pandas().data["co2"][:800]
    comparison = motes.compare(None, weekly, times=weekly.index)
    assert comparison.recommendation in ("seasonal", "average")
    assert comparison["seasonal"].params["period"] / 86_400 == pytest.approx(365.25, rel=0.005)
