"""A filter that has lost the track warns once. Warnings are errors here, so the rest give none."""

import numpy as np
import pytest

import motes
from motes import Model, Normal


def lorenz(noise):
    def move(x, step):
        for _ in range(10):
            a, b, c = x
            x = x + 0.01 * np.array([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])
        return Normal(x, noise)

    return Model(Normal([1, 1, 25], 2), move, lambda x, step: Normal(x, 2))


def level(drift=0.01, noise=1.0):
    return Model(Normal(0, 1), lambda x, step: Normal(x, drift), lambda x, step: Normal(x, noise))


def by_steps(subject, y):
    for row in y:
        subject.step(row)


NOISE = np.random.default_rng(1).normal(size=400)
KINDS = [
    motes.KalmanFilter,
    motes.RobustKalmanFilter,
    lambda model: motes.SwitchingKalmanFilter([model] * 2, 0.1),
    lambda model: motes.ParticleFilter(model, 300, seed=1),
]
VERBS = [
    by_steps,
    lambda subject, y: subject.smooth(y),
    lambda subject, y: motes.run_many(subject, [NOISE, y]),
]


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.filterwarnings("ignore:the smoothed trajectories")
def test_a_jump_that_the_model_cannot_follow(make, verb):
    with pytest.warns(motes.MotesWarning, match=r"lost the track by row 2\d\d") as caught:
        verb(make(level(0.001)), NOISE + 6 * (np.arange(400) >= 200))
    assert sum("lost the track" in str(it.message) for it in caught) == 1


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.filterwarnings("ignore:the weights collapsed")
def test_outliers_and_noise_twice_that_stated_are_no_lost_track(make):
    y = 2 * NOISE + 8 * (np.arange(400) % 9 == 8)
    assert abs(make(level()).run(y).mean[-1, 0]) < 1.5


def test_two_peaks_and_sharp_measurements_are_no_lost_track():
    square = Model(Normal(0, 3), lambda x, step: Normal(x, 0.01), lambda x, step: Normal(x**2, 0.3))
    assert motes.ParticleFilter(square, 5000, seed=1).run(9 + 0.3 * NOISE[:60]).std[-1, 0] > 2
    sharp = level(1.0, 0.05)
    motes.ParticleFilter(sharp, 20_000, seed=1).run(sharp.simulate(60, seed=1)[1])


@pytest.mark.filterwarnings("ignore:the weights collapsed")
@pytest.mark.parametrize("verb", [by_steps, lambda subject, y: subject.run(y)])
def test_a_cloud_of_copies(verb):
    states, y = lorenz(0.0).simulate(300, seed=1)
    with pytest.warns(motes.MotesWarning, match="lost the track") as caught:
        verb(motes.ParticleFilter(lorenz(0.0), 800, seed=1), y)
    assert sum("lost the track" in str(it.message) for it in caught) == 1
    assert np.abs(motes.ParticleFilter(lorenz(0.3), 800, seed=1).run(y).mean - states).mean() < 1


def test_counts_that_have_died_out_are_no_cloud_of_copies():
    def thinning(x, step):
        return motes.Binomial(x, 0.5)

    model = Model(motes.Poisson(3), thinning, lambda x, step: Normal(x, 0.5))
    assert motes.ParticleFilter(model, 200, seed=1).run(np.zeros(60)).std[-1, 0] == 0
