"""`motes.attitude`, against optical truth, a simulated sensor and `vqf`."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import motes
from oracles import DATA, needs_data
from rotations import EARTH, degrees_between, quaternion, rotation, simulated_imu


def error(result, truth, rows=slice(None)):
    """The root mean square angle, in degrees."""
    estimates = result if isinstance(result, np.ndarray) else result.mean[:, :4]
    return np.sqrt(np.nanmean(degrees_between(estimates, truth)[rows] ** 2))


def between(start, stop, added):
    return lambda t, positions: np.outer((t > start) & (t < stop), added)


@pytest.fixture(scope="module")
def waved():
    return simulated_imu(1, seconds=40, rate=50)


@needs_data
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    "trial", ["02_undisturbed_slow_rotation_B", "16_undisturbed_fast_translation_B"]
)
def test_it_is_no_worse_than_vqf(trial, smooth):
    import h5py
    import vqf

    with h5py.File(DATA / "imu" / f"{trial}.hdf5") as file:
        readings = [file[name][:] for name in ("imu_gyr", "imu_acc", "imu_mag")]
        truth, moving, dt = (
            file["opt_quat"][:],
            file["movement"][:],
            1 / file.attrs["sampling_rate"],
        )
    theirs = vqf.offlineVQF(*readings, dt) if smooth else vqf.VQF(dt).updateBatch(*readings)
    ours = motes.attitude(*readings, times=np.arange(len(truth)) * dt, smooth=smooth)
    assert error(ours, truth, moving) <= error(theirs["quat9D"], truth, moving)


@pytest.mark.parametrize(("rate", "speed"), [(20, 1), (100, 5), (400, 1)])
def test_it_follows_at_any_rate_online_and_smoothed(rate, speed):
    t, truth, *readings = simulated_imu(rate, seconds=30, rate=rate, speed=speed)
    online, smoothed = (motes.attitude(*readings, times=t, smooth=it) for it in (False, True))
    assert max(error(smoothed, truth), error(online, truth)) < 1.5
    assert online.at_rest[(t > 2) & (t < 10)].mean() > 0.9 and not online.at_rest[t > 11].any()
    assert online.magnetometer_used[t > 3].all()


@pytest.mark.parametrize("up", [[0, 0, 1], [0, 0, -1], [1, 0, 0], [0, -1, 0]])
def test_it_starts_any_way_up(up):
    turn = rotation([0.6, 0, 0, 0.8]) * Rotation.align_vectors([0, 0, 1], up)[0]
    readings = [
        np.tile(it, (50, 1)) for it in ([0, 0, 0], 9.81 * np.array(up), turn.inv().apply(EARTH))
    ]
    result = motes.attitude(*readings, times=np.arange(50) / 10)
    assert degrees_between(result.mean[:, :4], quaternion(turn)).max() < 1e-4


def test_online_it_never_looks_ahead(waved):
    t, _, *readings = waved
    t = (t + np.random.default_rng(1).uniform(0, 1e-3, len(t)) * (t > 0)).round(6)
    whole = motes.attitude(*readings, times=t)
    for count in (1, 2, 77, 1234):
        part = motes.attitude(*(it[:count] for it in readings), times=t[:count])
        np.testing.assert_allclose(part.mean, whole.mean[:count], atol=1e-12)
    dated = np.datetime64("2024-05-01") + (t * 1e6).round().astype("timedelta64[us]")
    other = motes.attitude(*readings[:2], readings[2] * 1e-6, times=dated)
    np.testing.assert_allclose(other.mean, whole.mean, atol=1e-9)
    assert pickle.loads(pickle.dumps(other)).times[-1] == dated[-1]


def test_without_a_magnetometer_the_first_heading_is_kept(waved):
    t, truth, *readings = waved
    result = motes.attitude(*readings[:2], times=t)
    turns = rotation(result.mean[:, :4]) * rotation(truth).inv()
    assert np.degrees((turns * turns[100].inv()).magnitude()[100:]).max() < 2
    assert np.degrees(np.arccos(turns.apply([0, 0, 1])[100:, 2])).max() < 1.5
    assert not result.magnetometer_used.any()


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("magnet", ["passed", "sideways", "attached", "at rest"])
def test_it_resists_a_magnet(magnet, smooth):
    # The sideways one turns the field by 22 degrees, and hardly changes its strength or its dip.
    fields = {
        "passed": lambda t, positions: np.outer(np.exp(-(((t - 27) / 4) ** 2)), [40, -10, 20]),
        "sideways": between(20, 35, [7, -1.5, 0]),
        "at rest": between(4, 35, [25, 0, 10]),
    }
    t, truth, gyro, accelerometer, field = simulated_imu(
        2, seconds=45, rate=50, rest=40 if magnet == "at rest" else 10, field=fields.get(magnet)
    )
    field += between(8, 35, [15, -10, 5])(t, None) * (magnet == "attached")
    result = motes.attitude(gyro, accelerometer, field, times=t, smooth=smooth)
    assert error(result, truth, t > 3) < 2
    assert result.magnetometer_used[(t > 23) & (t < 31)].mean() < 0.1
    assert result.magnetometer_used[t > 38].all()


def test_a_start_beside_a_magnet_is_put_right():
    t, truth, *readings = simulated_imu(3, seconds=40, rate=50, field=between(-1, 12, [25, 0, 10]))
    online, smoothed = (motes.attitude(*readings, times=t, smooth=it) for it in (False, True))
    assert error(online, truth, t < 10) > 30
    assert error(online, truth, t > 22) < 1.5
    assert error(smoothed, truth) < 1.5


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("seconds", [0.1, 3])
def test_it_recovers_from_a_gap(waved, seconds, marked):
    t, truth, *readings = waved
    kept = ((t < 20) | (t > 20 + seconds)) & (np.random.default_rng(1).random(len(t)) > 0.03)
    if marked:
        readings = [np.where(kept[:, None], it, np.nan) for it in readings]
    else:
        t, truth, *readings = (it[kept] for it in waved)
    result = motes.attitude(*readings, times=t)
    assert error(result, truth, t > 28) < 2


def test_a_slow_even_turn_is_no_bias():
    t, rate = np.arange(0, 60, 0.05), np.array([0, 0, 0.02])
    turns = Rotation.from_rotvec(np.outer(t, rate))
    readings = np.tile(rate, (len(t), 1)), turns.inv().apply([0, 0, 9.81]), turns.inv().apply(EARTH)
    assert error(motes.attitude(*readings, times=t), quaternion(turns)) < 0.1


def test_the_ready_model_runs_under_other_filters(waved):
    t, truth, *readings = (it[:1000] for it in waved)
    inputs, y = np.hstack([*readings, np.zeros((len(t), 3))]), np.zeros((len(t), 7))
    y[:, 3:6] = np.nan
    model = motes.models.attitude(bias_std=2e-4)
    for kind in (motes.ExtendedKalmanFilter, motes.UnscentedKalmanFilter):
        assert error(kind(model).run(y, times=t, inputs=inputs), truth, t > 5) < 1.5
    assert error(motes.attitude(*readings, times=t, model=model), truth, t > 5) < 1.5


def test_bad_readings_are_named(waved):
    t, _, gyro, accelerometer, field = (it[::4] for it in waved)
    for readings, message in [
        ((gyro.T, accelerometer), r"gyro has shape \(3, 500\); \(T, 3\)"),
        ((gyro, accelerometer[1:]), r"accelerometer has shape \(499, 3\); \(500, 3\)"),
        ((gyro, accelerometer, 0 * field), "magnetometer has no reading"),
        ((gyro + np.inf, accelerometer), "gyro is infinite at row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            motes.attitude(*readings, times=t)
    with pytest.raises(ValueError, match="times must not decrease"):
        motes.attitude(gyro, accelerometer, times=-t)
    with pytest.raises(ValueError, match=r"model must come from motes\.models\.attitude"):
        motes.attitude(gyro, accelerometer, times=t, model=motes.models.local_level())
    for readings, times, message in [
        ((np.degrees(gyro), accelerometer), t, "not degrees"),
        ((gyro, accelerometer / 9.81), t, "m/s²"),
        ((gyro, accelerometer), 1000 * t, "seconds are needed"),
    ]:
        with pytest.warns(motes.MotesWarning, match=message):
            motes.attitude(*readings, times=times)
