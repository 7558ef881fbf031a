"""Forecasts by simulation."""

import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from conformance.subjects import unit_model
from motes import Model, Normal, ParticleFilter
from scalar_models import MODELS, solved

#: Four standard errors of a share near 0.05, among 50,000 draws.
SHARE_ERROR = 4 * (0.05 * 0.95 / 50_000) ** 0.5


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", [ParticleFilter, motes.PointMassFilter])
def test_a_forecast_is_the_exact_prediction_of_a_missing_row(name, kind):
    model, y, mean, variance, _ = solved(name, False)
    ahead = ParticleFilter(model, 100_000, seed=1) if kind is ParticleFilter else kind(model)
    ahead.run(y[:7])
    forecast = ahead.forecast(1)
    # Four standard errors, if a tenth of the particles count.
    assert forecast.mean[0, 0] == pytest.approx(mean[7], abs=0.04 * variance[7] ** 0.5)
    assert forecast.cov[0, 0, 0] == pytest.approx(variance[7], rel=0.06)


def test_intervals_follow_a_skewed_law():
    model = Model(
        Normal(0, 1),
        lambda x, step: np.exp(step.draw(Normal(0, 1))),
        lambda x, step: motes.Laplace(0, 1),
    )
    forecast = ParticleFilter(model, seed=1).forecast(2, n_draws=50_000)
    ends = np.ravel(np.array(forecast.interval(0.9))[:, 1])
    np.testing.assert_allclose(stats.lognorm.cdf(ends, 1), [0.05, 0.95], atol=SHARE_ERROR)
    assert forecast.mean[1, 0] - 1.645 * forecast.std[1, 0] < 0
    seen = forecast.observation_quantiles([0.05, 0.95])[0, :, 0]
    np.testing.assert_allclose(stats.laplace.cdf(seen), [0.05, 0.95], atol=SHARE_ERROR)
    assert forecast.draws.shape == forecast.observation_draws.shape == (2, 50_000, 1)


def test_each_draw_is_one_future_with_noises_of_its_own():
    walker = ParticleFilter(unit_model(), 50_000, seed=1)
    walker.step(1.0)
    forecast = walker.forecast(2)
    states, seen = forecast.draws[..., 0], forecast.observation_draws[..., 0]
    noises = np.cov([states[1] - states[0], *(seen - states), states[0] / 1.5**0.5])
    np.testing.assert_allclose(noises, np.eye(4), atol=0.03)
    np.testing.assert_array_equal(walker.forecast(1).draws, forecast.draws[:1])


def test_angles():
    model = Model(
        Normal(3.1, 0.1),
        lambda x, step: Normal(x + 0.1, 0),
        lambda x, step: Normal(x, 0.1),
        angles=[0],
        observed_angles=[0],
    )
    forecast = ParticleFilter(model, 50_000, seed=1).forecast(2)
    for mean, ends, std in (
        (forecast.mean, forecast.interval(0.9), 0.1),
        (forecast.observation_mean, forecast.observation_interval(0.9), 0.02**0.5),
    ):
        np.testing.assert_allclose(mean[:, 0], [3.1, 3.2 - 2 * np.pi], atol=0.003)
        shares = stats.norm.cdf(ends[1], mean, std)
        np.testing.assert_allclose(shares, 0.95, atol=SHARE_ERROR)


def test_a_model_that_cannot_draw_observations_forecasts_its_states():
    batch = motes.BatchModel(
        lambda count, step: step.rng.normal(size=(count, 1)),
        lambda x, step: x + step.k + step.rng.normal(size=x.shape),
        lambda x, y, step: -0.5 * (y - x[:, 0]) ** 2,
        n_states=1,
        n_observed=1,
    )
    custom = Model(
        Normal(0, 1),
        lambda x, step: Normal(x + step.k, 1),
        lambda x, step: motes.Custom(lambda y: -abs(y - x[0])),
    )
    for model, reason in ((batch, "BatchModel"), (custom, "no sample function")):
        forecast = pickle.loads(pickle.dumps(ParticleFilter(model, 50_000, seed=1).forecast(3)))
        np.testing.assert_allclose(forecast.mean[:, 0], [0, 1, 3], atol=0.035)
        np.testing.assert_allclose(forecast.cov[:, 0, 0], [1, 2, 3], rtol=0.03)
        assert list(forecast.to_frame()) == ["x0", "x0_std"]
        with pytest.raises(ValueError, match=f"states alone.*{reason}"):
            forecast.observation_interval()


def test_failures_name_their_cause():
    model = Model(Normal(0, 1), lambda x, step: Normal(x, 1.5 - step.k), lambda x, _: Normal(x, 1))
    with pytest.raises(motes.FilterError, match=r"row 2: .*std must not be negative"):
        ParticleFilter(model).forecast(5)
    with pytest.raises(MemoryError, match="n_draws=1,000,000,000"):
        ParticleFilter(model).forecast(1000, n_draws=1e9)


def test_an_observation_of_a_missing_input_is_missing():
    model = Model(Normal(0, 1), lambda x, _: Normal(x, 1), lambda x, step: Normal(x + step.u[0], 1))
    forecast = ParticleFilter(model, seed=1).forecast(2, inputs=[np.nan, 1])
    for values in (forecast.observation_mean, forecast.observation_interval()[0]):
        np.testing.assert_array_equal(np.isnan(values[:, 0]), [True, False])
    assert np.isfinite(forecast.mean).all()
