"""Distributions as people write them: on the circle, with truth values, with gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import motes
from motes import Custom, Mixture, Normal, Uniform, wrap_angle


def still(x, step):
    return x


def score(observation, y):
    model = motes.Model([0.7, 1.2], still, observation)
    return motes.ParticleFilter(model, 4).update(y)


def two_echoes(x):
    return Mixture([0.5, 0.5], [Normal(wrap_angle(x + side), 0.05) for side in (0.1, -0.1)])


def cluttered(x):
    return Mixture([0.01, 0.99], [Uniform(-np.pi, np.pi), Normal(x, 0.05)])


@pytest.mark.parametrize("kind", [motes.ExtendedKalmanFilter, motes.UnscentedKalmanFilter])
@pytest.mark.parametrize("bearing", [0.0, 2.0, 3.1])
@pytest.mark.parametrize(
    ("sensor", "noise"),
    [
        (two_echoes, 0.05**2 + 0.1**2),
        (cluttered, 0.99 * 0.05**2 + 0.01 * np.pi**2 / 3),
        (lambda x: Mixture([0.5, 0.5], [two_echoes(x), Normal(x, 0.05)]), 0.05**2 + 0.1**2 / 2),
    ],
)
def test_the_moments_of_a_mixture_of_angles_turn_with_it(kind, bearing, sensor, noise):
    model = motes.Model(
        Normal(bearing, 0.1), still, lambda x, step: sensor(x), angles=[0], observed_angles=[0]
    )
    result = kind(model).run([bearing + 0.02])
    gain = 0.01 / (0.01 + noise)
    assert result.mean[0, 0] == pytest.approx(bearing + gain * 0.02, abs=1e-12)
    assert result.cov[0, 0, 0] == pytest.approx(gain * noise, rel=1e-9)


def test_truth_values_are_numbers_to_a_distribution():
    assert score(lambda x, step: Uniform(x[0] > 1, x[1] > 1), 0.5) == pytest.approx(0)
    inner = score(lambda x, step: Custom(lambda y: Normal(x[0] > 0, 1).log_density(y > 0)), -3)
    assert inner == pytest.approx(stats.norm.logpdf(1))


def test_a_traced_log_density_takes_many_values():
    def observation(x, step):
        return Custom(lambda y: Normal(x[0], 2).log_density(y), size=2)

    assert score(observation, [1, 3]) == pytest.approx(stats.norm.logpdf([1, 3], 0.7, 2).sum())
    assert score(observation, [np.nan, 3]) == pytest.approx(stats.norm.logpdf(3, 0.7, 2))


def test_a_custom_score_may_not_read_a_missing_component():
    def observation(x, step):
        return Custom(lambda y: [-(y[0] ** 2), np.where(y[0] > 0, -1, -2) * abs(y[1])], size=2)

    assert score(observation, [3, 1]) == pytest.approx(-10)
    assert score(observation, [3, np.nan]) == pytest.approx(-9)
    with pytest.raises(motes.FilterError, match="reads another, which is missing"):
        score(observation, [np.nan, 1])


def test_an_infinite_count_is_impossible():
    assert motes.Poisson(2).log_density(np.inf) == -np.inf


def test_components_may_come_from_a_generator():
    assert Mixture([0.5, 0.5], (Normal(centre, 1) for centre in (0, 4))).mean == 2


def test_a_pandas_gap_is_missing_outside_its_column_too():
    column = pd.Series([None, 3], dtype="Int64")
    both = score(lambda x, step: Normal(x, 1), list(column))
    assert both == pytest.approx(stats.norm.logpdf(3, 1.2))
    assert score(lambda x, step: Normal(x[0], 1), column[0]) == 0


@pytest.mark.parametrize(
    ("transition", "advice"),
    [
        (lambda x, step: x + Normal(0, 1), r"step\.draw\(motes\.Normal"),
        (lambda x: x, r"transition takes \(x\); the arguments \(x, step\)"),
        (lambda x, step: Normal(x, np.eye(2)), "MultivariateNormal takes a covariance"),
    ],
)
def test_common_slips_get_their_mend(transition, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        motes.Model([0, 0], transition, lambda x, step: Normal(x, 1))


def test_a_custom_density_that_ignores_the_turns_of_an_angle_is_pointed_out():
    def build(residual, **moments):
        def observation(x, step):
            law = Custom(lambda y: -(residual(y - x[0]) ** 2), **moments)
            return Mixture([0.5, 0.5], [law, law])

        return motes.Model(3.1, still, observation, observed_angles=[0])

    with pytest.warns(motes.MotesWarning, match="wrap the residual"):
        build(lambda gap: gap)
    for model in (
        build(wrap_angle),
        build(lambda gap: (gap + np.pi) % (2 * np.pi) - np.pi),
        build(lambda gap: gap, mean=3.1, cov=0.5),
    ):
        assert motes.ParticleFilter(model, 4).update(-3.1) == pytest.approx(
            -((2 * np.pi - 6.2) ** 2)
        )


def test_one_state_may_take_a_row_of_input_gains_from_a_function():
    model = motes.LinearModel(1, 1, 0, 1, 0, 0, B=lambda step: [step.dt, 10])
    assert model.simulate(2, times=[0, 2], inputs=[[0, 0], [3, 4]])[0][1] == 46
