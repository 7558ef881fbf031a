"""Decision support. Targets:

- `compare` with no model, on 1,000 rows, costs no more than three statsmodels structural fits;
- `run_many` on 1,000 series of 200 rows is at least 8x simdkalman;
- ten times the rows cost at most twelve times the time.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import simdkalman
import statsmodels.api as sm

import motes
from motes import models

KINDS = {
    "level": models.local_level(level_std=0.5, initial_std=1),
    "trend": models.local_trend(level_std=0.7, initial_std=1),
    "season": models.seasonal(period=12, level_std=0.3, seasonal_std=0.05, initial_std=3),
    "returns": models.stochastic_volatility(),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("peer", ["motes", "three statsmodels fits"])
@pytest.mark.parametrize("kind", KINDS)
def test_compare(race, kind, peer):
    y = KINDS[kind].simulate(1000, seed=1)[1][:, 0]
    # The three plainest structural models, with a seasonal one where the data have a season.
    forms = [{"level": "llevel"}, {"level": "lltrend"}, {"level": "strend"}]
    if kind == "season":
        forms[2] = {"level": "lltrend", "freq_seasonal": [{"period": 12, "harmonics": 2}]}

    def structural():
        return [sm.tsa.UnobservedComponents(y, **form).fit(disp=False) for form in forms]

    workload = f"compare, 1,000 rows of {kind}"
    if peer == "motes":
        assert race(workload, peer, lambda: motes.compare(None, y)).best.theil_u < 1
        return
    ours, theirs = motes.compare(None, y), race(workload, peer, structural)
    # Theirs were fitted on the rows that they are scored on, and ours were not.
    lowest = min(np.sqrt(np.mean(fit.forecasts_error[0, 700:] ** 2)) for fit in theirs)
    assert ours.ranking[0].forecast_rmse < 1.03 * lowest


MOTIONS = {
    "level": (np.eye(1), np.eye(1), 0.25 * np.eye(1)),
    "trend": (np.array([[1.0, 1], [0, 1]]), np.eye(1, 2), np.diag([0.1, 0.01])),
    "track": (np.eye(4) + np.eye(4, k=2), np.eye(2, 4), np.diag([0.1, 0.1, 0.05, 0.05]) ** 2),
}


@pytest.mark.parametrize("peer", ["motes", "simdkalman"])
@pytest.mark.parametrize("kind", MOTIONS)
def test_many(race, kind, peer):
    """Both give each row's mean, covariance and log-likelihood; 5% of the rows are missing."""
    F, H, Q = MOTIONS[kind]
    m, n = H.shape
    model = motes.LinearModel(F, H, Q, np.eye(m), np.zeros(n), np.eye(n))
    y = np.array([model.simulate(200, seed=seed)[1] for seed in range(1000)])
    y[np.random.default_rng(1).random(y.shape[:2]) < 0.05] = np.nan
    ours, theirs = motes.KalmanFilter(model), simdkalman.KalmanFilter(F, Q, H, np.eye(m))
    wanted = {"smoothed": False, "filtered": True, "observations": False, "log_likelihood": True}
    workload = f"1,000 series of 200 rows, {kind}"
    if peer == "motes":
        last = race(workload, peer, lambda: motes.run_many(ours, y))[-1]
    else:
        found = race(workload, peer, lambda: theirs.compute(y, 0, np.zeros(n), np.eye(n), **wanted))
        states = found.filtered.states
        last = SimpleNamespace(mean=states.mean[-1], cov=states.cov[-1])
    alone = ours.run(y[-1])
    np.testing.assert_allclose(last.mean, alone.mean, atol=1e-8)
    np.testing.assert_allclose(last.cov, alone.cov, atol=1e-8)


@pytest.mark.parametrize("threads", [None, 1])
def test_many_with_particles(race, threads):
    model = KINDS["returns"]
    y = [model.simulate(200, seed=seed)[1] for seed in range(100)]
    filter = motes.ParticleFilter(model, seed=1)
    name = "motes" if threads is None else "on one thread"
    workload = "100 series of 200 rows, 1,000 particles"
    results = race(workload, name, lambda: motes.run_many(filter, y, threads=threads))
    assert results[0].log_likelihood == pytest.approx(filter.run(y[0]).log_likelihood, abs=2)


@pytest.mark.parametrize("rows", [1, 10])
@pytest.mark.parametrize("verb", ["compare", "run_many"])
def test_growth(race, verb, rows):
    name = "motes" if rows == 1 else "ten times the rows"
    if verb == "compare":
        y = KINDS["trend"].simulate(5000 * rows, seed=1)[1]
        comparison = race("compare, 5,000 rows", name, lambda: motes.compare(None, y))
        assert comparison["local_trend"].tied
    else:
        y = np.random.default_rng(1).normal(size=(1000, 200 * rows))
        filter = motes.KalmanFilter(KINDS["trend"])
        results = race(
            "run_many, 1,000 series of 200 rows", name, lambda: motes.run_many(filter, y)
        )
        assert results[-1].log_likelihood == filter.run(y[-1]).log_likelihood
