"""A drift that changes at a row's time does so for the step that begins there."""

import numpy as np
import pytest

import motes


def means(drift, diffusion, times, **options):
    model = motes.Model(
        [0.0], motes.sde(drift, diffusion, **options), lambda x, step: motes.Normal(x, 1)
    )
    return (
        motes.ExtendedKalmanFilter(model).run(np.full(len(times), np.nan), times=times).mean[:, 0]
    )


@pytest.mark.parametrize("start", [0, 1000, 1.7e9])
@pytest.mark.parametrize("max_step", [None, 1, 0.25])
def test_a_table_with_one_rate_for_each_interval(max_step, start):
    rates = np.array([0.0, 6, 0, 12])

    def drift(x, step):
        return rates[(step.t - start).astype(int)] + 0 * x

    found = means(drift, 0, start + np.arange(5), max_step=max_step)
    np.testing.assert_allclose(found, [0, 0, 6, 6, 18], atol=1e-12)


def test_a_brownian_bridge_reaches_its_end():
    times = np.linspace(0, 1, 11)
    found = means(lambda x, step: (1 - x) / (1 - step.t), 1, times, max_step=0.01)
    np.testing.assert_allclose(found[:-1], times[:-1], atol=1e-6)
    # The drift is 0 / 0 at the end, which can cost the last sub-step its movement and no more.
    assert found[-1] == pytest.approx(1, abs=0.01)
