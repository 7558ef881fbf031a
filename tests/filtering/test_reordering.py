"""`Reordering`, against a run on the sorted rows."""

import numpy as np
import pytest

import motes
from motes import KalmanFilter, Model, Normal, Reordering


def walk(observation=lambda x, step: Normal(x, 1)):
    return Model(Normal(0, 1), lambda x, step: Normal(x, np.sqrt(step.dt)), observation)


def test_a_late_row_takes_its_place():
    subject = Reordering(KalmanFilter(walk()), max_delay=5)
    for t, y in [(0, 0), (2, 2), (1, 3)]:
        subject.step(y, t=t)
    # The gains are 1/2, 3/5 and 8/13, and the means 0, 9/5 and 25/13.
    assert (subject.mean[0], subject.cov[0, 0]) == pytest.approx((25 / 13, 8 / 13))


@pytest.mark.parametrize(
    "make",
    [
        KalmanFilter,
        motes.AdaptiveKalmanFilter,
        lambda model: motes.ParticleFilter(model, 200, seed=1),
    ],
)
@pytest.mark.parametrize("dated", [False, True])
def test_any_order_gives_the_bits_of_the_sorted_rows(make, dated, tmp_path):
    generator = np.random.default_rng(1)
    times, y = np.round(np.arange(30) + generator.uniform(0, 4, 30)), generator.normal(size=30)
    times[[0, 1]] = 3, 0
    delay, inputs = 4, generator.normal(size=30)
    if dated:
        times, delay = np.datetime64("2020-01-01") + times.astype("m8[s]"), np.timedelta64(4, "s")
    model = walk(lambda x, step: Normal(x + step.u[0], 1))
    subject = Reordering(make(model), delay)
    for count in range(1, 31):
        subject.step(y[count - 1], t=times[count - 1], u=inputs[count - 1])
        order = np.argsort(times[:count], kind="stable")
        expected = make(model).run(y[order], times=times[order], inputs=inputs[order])
        np.testing.assert_array_equal(subject.mean, expected.mean[-1])
        if count % 7 == 0:
            subject.save(tmp_path / "tracker")
            subject = motes.load(tmp_path / "tracker")
    assert len(subject._rows) < 12
    subject.run(y[:20], times=times[:20], inputs=inputs[:20])
    for row in range(20, 30):
        subject.step(y[row], t=times[row], u=inputs[row])
    np.testing.assert_array_equal(subject.mean, expected.mean[-1])
    np.testing.assert_array_equal(subject.run(y, times=times, inputs=inputs).cov, expected.cov)


def test_a_row_that_is_refused_changes_nothing():
    bounded = walk(lambda x, step: motes.Uniform(x - 1, x + 1))
    subject, twin = (Reordering(motes.ParticleFilter(bounded, seed=1), 2) for _ in range(2))
    for each in (subject, twin):
        for t in (0, 3, 5):
            each.step(0.0, t=t)
    with pytest.raises(ValueError, match="t is 3 before the latest row, which is more than"):
        subject.step(0.0, t=2)
    with pytest.raises(motes.FilterError):
        subject.step(100.0, t=4)
    with pytest.raises(TypeError, match="t is a datetime, but"):
        subject.step(0.0, t=np.datetime64("2020"))
    assert subject.step(0.5, t=3) == twin.step(0.5, t=3)
    np.testing.assert_array_equal(subject.cov, twin.cov)
