"""`Localizer`, in a simulated building and in a real one."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import motes
from intel_lab import Lab
from motes.localization import Localizer, OccupancyMap, OdometryNoise
from oracles import DATA, needs_data
from simulated_building import ANGLES, MAX_RANGE, building, drive

OFFSET = (0.25, -0.1, 0.4)
STILL = np.zeros(3)


@cache
def floor():
    return building(7, 13, 10, origin=(500_000.0, 4_000_000.0, 2.0))


@cache
def course(seed):
    return drive(floor(), 25, seed, OFFSET)


def localizer(**options):
    return Localizer(
        floor(), **{"max_range": MAX_RANGE, "sensor_offset": OFFSET, "seed": 1} | options
    )


def follow(tracker, seed, rows=range(25)):
    """The errors (T, 3), and the lost flags."""
    truth, odometry, ranges = course(seed)
    seen = [(tracker.update(odometry[i], ranges[i], ANGLES) - truth[i], tracker.lost) for i in rows]
    errors, lost = map(np.array, zip(*seen, strict=True))
    errors[:, 2] = motes.wrap_angle(errors[:, 2])
    return np.abs(errors), lost


def room(**options):
    """Two metres by one, with a wall along x = 1.55 alone."""
    cells = np.zeros((10, 20))
    cells[:, 15] = 100
    return Localizer(OccupancyMap(cells, 0.1), **{"seed": 1} | options)


def test_it_tracks_on_a_turned_map_far_from_the_origin_and_needs_the_sensors_offset():
    start = course(1)[0][0]
    errors, lost = follow(localizer(initial_pose=start), 1)
    assert errors[2:].max() < 0.15 and not lost[2:].any()
    assert follow(localizer(initial_pose=start, sensor_offset=STILL), 1)[0][2:].mean() > 0.15


def test_it_finds_itself_and_again_after_it_is_carried_off():
    tracker = localizer()
    assert tracker.lost
    errors, lost = follow(tracker, 1)
    assert lost[0] and not lost[-1] and errors[-1].max() < 0.15
    assert tracker.cluster_mass > 0.99 and len(tracker.particles) < 10_000
    tracker._odometry = course(2)[1][0]
    errors, lost = follow(tracker, 2)
    assert lost[:3].any() and not lost[-1] and errors[-1].max() < 0.15


def test_without_recovery_a_wrong_pose_is_still_flagged_lost():
    tracker = localizer(initial_pose=course(1)[0][0], kidnap_probability=0)
    errors, lost = follow(tracker, 2)
    assert errors[:10, :2].max(axis=1).min() > 1 and lost[:10].mean() > 0.7


def corridor_scan(kind, count, **options):
    """A localizer in a corridor 2 m wide, and 100 beams to its left, `count` of them amiss."""
    cells = np.zeros((80, 100))
    cells[[10, 30]] = 100
    options = {"initial_std": STILL, "kidnap_probability": 0, "seed": 1} | options
    tracker = Localizer(OccupancyMap(cells, 0.1), initial_pose=[5, 2.05, 0], **options)
    angles = np.linspace(0.8, np.pi - 0.8, 100)
    depths = np.where(np.arange(100) < count, {"short": 0.4, "through": 2.5}[kind], 1.0)
    return tracker, (STILL, depths / np.sin(angles), angles)


@pytest.mark.parametrize(
    ("kind", "count", "lost"),
    [("short", 45, False), ("short", 55, True), ("through", 9, False), ("through", 11, True)],
)
def test_a_few_beams_through_a_wall_tell_more_than_many_cut_short(kind, count, lost):
    tracker, scan = corridor_scan(kind, count)
    tracker.update(*scan)
    assert tracker.lost == lost


def test_without_recovery_it_takes_better_scans_to_be_found_than_to_stay_so():
    tracker, _ = corridor_scan("through", 0)
    flags = ""
    for count in (5, 20, 5, 5, 5, 5, 1, 1, 1, 5):
        tracker.update(*corridor_scan("through", count)[1])
        flags += "L" if tracker.lost else "."
    assert flags == ".LLLLLLL.."


def test_sightings_that_the_pose_cannot_explain_are_flagged_without_recovery():
    options = {"initial_pose": [0.5, 0.5, 0], "initial_std": STILL, "kidnap_probability": 0}
    tracker = room(landmarks=[[4.5, 0.5], [0.5, 3.5]], **options)
    tracker.update(STILL, sightings=[(0, 4.0, 0.0), (1, 9.0, 1.57)])
    assert not tracker.lost
    tracker.update(STILL, sightings=[(0, np.nan, 1.0), (1, 9.0, 1.57)])
    assert tracker.lost


def test_the_weights_are_the_likelihood_field():
    tracker = room(initial_pose=[0.5, 0.5, 0], initial_std=[0.2, 0.05, 0.05], range_std=0.2)
    x, _, heading = tracker.particles.T
    tracker.update(STILL, [1.0, np.nan, np.inf, -np.inf, 0.0, -1.0, 30.0], np.zeros(7))
    distance = (np.floor(10 * (x + np.cos(heading))) - 15) / 10
    expected = 0.1 + 0.9 * np.exp(-0.5 * distance**2 / (0.2**2 + 0.1**2 / 12))
    # Each of 60 beams counts as 0.3 of an independent one.
    np.testing.assert_allclose(tracker.weights, expected**0.3 / np.sum(expected**0.3), rtol=1e-4)


def test_the_move_is_the_odometrys_as_the_robot_saw_it():
    noise = OdometryNoise(translation_from_translation=0.1, rotation_from_translation=0.02)
    options = {"initial_std": STILL, "min_particles": 20_000, "kidnap_probability": 0}
    tracker = room(initial_pose=[0.5, 0.5, np.pi / 2], odometry_noise=noise, **options)
    tracker.update([10, 10, np.pi])
    tracker.update([13, 6, -np.pi + 0.25])
    variances = np.array([5 * 0.1**2 + 0.25 * 0.1**2] * 2 + [5 * 0.02**2 + 0.25 * 0.12**2]) + 1e-4
    scores = (tracker.particles - [-3.5, -2.5, np.pi / 2 + 0.25]) / np.sqrt(variances)
    assert min(stats.kstest(column, "norm").pvalue for column in scores.T) > 0.001


@pytest.mark.parametrize("by_name", [True, False])
def test_landmarks_alone_find_it(by_name):
    places = np.array([[0, 0], [9, 1], [8, 9], [1, 7], [5, 5], [4, 0.5]])
    names, pose = "abcdef" if by_name else range(6), np.array([3.0, 4.0, 3.1])
    dx, dy = (places - pose[:2]).T
    sightings = list(zip(names, np.hypot(dx, dy), np.arctan2(dy, dx) - pose[2], strict=True))
    sightings[0], sightings[1] = (names[0], 1.0, 2.0), (*sightings[1][:2], np.nan)
    landmarks = dict(zip(names, places, strict=True)) if by_name else places
    tracker = Localizer(OccupancyMap(np.zeros((10, 10)), 1), landmarks=landmarks, seed=1)
    for _ in range(12):
        tracker.update(STILL, sightings=sightings)
        tracker = pickle.loads(pickle.dumps(tracker))
    assert np.abs(motes.wrap_angle(tracker.pose - pose)).max() < 0.15 and not tracker.lost


def test_a_saved_or_pickled_localizer_goes_on_identically_whatever_the_threads(tmp_path):
    straight, tracker = localizer(threads=1), localizer(threads=2)
    follow(straight, 1, range(6))
    for rows in (range(1), range(1, 4), range(4, 6)):
        tracker.save(tmp_path / "robot")
        tracker = pickle.loads(pickle.dumps(motes.load(tmp_path / "robot")))
        follow(tracker, 1, rows)
    np.testing.assert_array_equal(tracker.particles, straight.particles)
    assert (tracker.pose.tolist(), tracker.lost) == (straight.pose.tolist(), straight.lost)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OdometryNoise(rotation_from_rotation=-0.1), "rotation_from_rotation.*-0.1"),
        (lambda: Localizer(OccupancyMap(np.full((3, 3), 100), 1)), "no free cell"),
        (lambda: Localizer(OccupancyMap(np.zeros((3, 3)), 1)), "no occupied cell"),
        (lambda: Localizer("office.yaml"), "OccupancyMap.load"),
        (lambda: OccupancyMap([[0, 255]], 1), r"occupancy\[0, 1\] is 255"),
        (lambda: room(initial_pose=[1.55, 0.5, 0]), r"\[1.55, 0.5, 0.0\] is inside a wall"),
        (lambda: room(initial_pose=[-3, 0.5, 0]), r"\[-3.0, 0.5, 0.0\] is outside"),
        (lambda: room(max_range=0), "max_range must be above 0"),
        (lambda: room(min_particles=500, max_particles=100), "max_particles must be at least 500"),
        (lambda: room(landmarks={"a": [1, np.nan]}), "landmark 'a'"),
    ],
)
def test_bad_settings_are_refused_by_name(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_bad_update_is_refused_by_name_and_loses_nothing():
    tracker, untroubled = room(landmarks={"a": [0, 0]}), room(landmarks={"a": [0, 0]})
    for each in (tracker, untroubled):
        each.update(STILL, [1.0], [0.0])
    for arguments, sightings, message in [
        (([0, np.nan, 0],), (), "odometry_pose must be finite"),
        (([1e300, 0, 0],), (), "too far"),
        (([1, 0, 0], [1, 2], [0]), (), r"ranges has shape \(2,\) and angles has shape \(1,\)"),
        (([1, 0, 0], [1, 2], [-90, 90]), (), "radians, not degrees"),
        (([1, 0, 0],), [("b", 1, 0)], "'b', which is not among the landmarks"),
        (([1, 0, 0],), [("a", -1, 0)], "the range of landmark 'a'"),
        (([1, 0, 0],), ("a", 1, 0), r"\(name, range, bearing\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            tracker.update(*arguments, sightings=sightings)
    last = [0.1, 0, 0], [0.9], [0.0]
    np.testing.assert_array_equal(tracker.update(*last), untroubled.update(*last))


@needs_data
def test_the_intel_lab():
    lab = Lab(DATA / "intel")
    errors, lost, _ = lab.track(seed=0)
    assert np.sqrt(np.mean(errors**2)) <= 0.08 and lost.mean() < 0.02
    for seed in range(2):
        assert lab.wake(seed)[0, -1] < 0.3
        errors, lost, _ = lab.kidnap(seed)
        assert errors[-1] < 0.3 and lost[errors > 1].all()


def test_a_maximum_range_in_single_precision_is_no_hit():
    reading = np.float32([0.7])
    assert float(reading[0]) < 0.7
    given, blind, seeing = (room(max_range=0.7) for _ in range(3))
    given.update(STILL, reading, [0.0])
    blind.update(STILL, [np.nan], [0.0])
    seeing.update(STILL, [0.699], [0.0])
    np.testing.assert_array_equal(given.weights, blind.weights)
    assert not np.array_equal(seeing.weights, blind.weights)


def test_a_door_that_was_mapped_shut_does_not_lose_a_robot():
    cells = np.zeros((80, 100))
    cells[[10, 30]], cells[31:] = 100, -1
    options = {"initial_pose": [5, 2.05, 0], "initial_std": STILL, "kidnap_probability": 0}
    tracker = Localizer(OccupancyMap(cells, 0.1), seed=1, **options)
    for _ in range(5):
        tracker.update(*corridor_scan("through", 30)[1])
        assert not tracker.lost
