"""Look-alike places, imperfect maps, and what a live robot asks of a localizer."""

import pickle

import numpy as np
import pytest

import motes
from fixtures.write_checkpoints import FOLDER
from motes.localization import Localizer, OccupancyMap
from simulated_building import MAX_RANGE, cast, moved

AROUND = np.radians(np.arange(-180, 180, 3))
STILL = np.zeros(3)


def plan(width, height, *blocks, wall=2):
    """A room in cells of 0.1 m, with blocks given as (left, right, bottom, top)."""
    cells = np.pad(np.zeros((height, width)), wall, constant_values=100)
    for left, right, bottom, top in blocks:
        cells[wall + bottom : wall + top, wall + left : wall + right] = 100
    return OccupancyMap(cells, 0.1, (-0.1 * wall, -0.1 * wall, 0))


def localizer(floor, **options):
    return Localizer(floor, **{"max_range": MAX_RANGE, "seed": 1, "threads": 1} | options)


def look(tracker, world, pose, odometry=None, reach=MAX_RANGE):
    ranges = cast(world, np.array(pose, float), AROUND)
    found = tracker.update(pose if odometry is None else odometry, ranges, AROUND, max_range=reach)
    return np.hypot(*(found - pose)[:2])


def test_twins_stay_rivals_until_the_robot_sees_what_parts_them():
    # The block is out of sight from either end at first.
    world = plan(200, 30, (70, 90, 0, 15), (70, 90, 27, 30))
    tracker = localizer(world)
    for _ in range(60):
        look(tracker, world, (1.5, 2.1, 0), reach=4)
    first, second = sorted(each.mean[0] for each in tracker.hypotheses[:2])
    assert tracker.lost and (first, second) == pytest.approx((1.5, 18.5), abs=0.2)
    assert tracker.hypotheses[1].mass == pytest.approx(tracker.cluster_mass, rel=0.2)
    assert sum(each.mass for each in tracker.hypotheses) == pytest.approx(1)
    for x in np.arange(1.5, 14, 0.25):
        assert look(tracker, world, (x, 2.1, 0), reach=4) < 0.3 or tracker.lost
    assert not tracker.lost


def test_a_pose_that_fits_tolerably_is_not_given_up_for_a_better_fit():
    # The map has recesses that the robot sees shut, and bare corridor elsewhere.
    world = plan(300, 40, (0, 300, 0, 10), (0, 300, 30, 40))
    floor = plan(300, 40, (0, 50, 0, 10), (80, 300, 0, 10), (0, 60, 30, 40), (90, 300, 30, 40))
    tracker = localizer(floor, initial_pose=(2, 2, 0))
    for x in np.arange(2, 11, 0.1):
        before = tracker.pose
        look(tracker, world, (x, 2, 0), reach=4)
        # Nothing else fixes the place along this corridor, so the pose may lag, but not leap.
        assert np.abs(tracker.pose - before).max() < 0.5


@pytest.mark.parametrize("landing", [(6, 3.5, np.pi), (5.5, 1.5, 2), (3, 3, -1)])
def test_a_robot_carried_within_a_nearly_symmetric_room_is_right_or_lost(landing):
    world = plan(80, 50, (0, 12, 0, 10))
    tracker = localizer(world, initial_pose=(2, 1.5, 0))
    for _ in range(15):
        look(tracker, world, (2, 1.5, 0), STILL)
    for _ in range(40):
        assert look(tracker, world, landing, STILL) < 0.3 or tracker.lost


@pytest.mark.parametrize("depth", [0.0, 0.2])
def test_thick_walls_may_be_sharp_or_blurred(depth):
    """With blurred ones, the surfaces lie `depth` within what the map shows."""
    floor, extra = plan(40, 30, wall=8), round(10 * depth)
    cells = np.pad(np.zeros((30 + 2 * extra, 40 + 2 * extra)), 2, constant_values=100)
    world = OccupancyMap(cells, 0.1, (-0.2 - depth, -0.2 - depth, 0))
    tracker, pose, ahead = (
        localizer(floor, initial_pose=(3, 1.5, 0)),
        np.array([3, 1.5, 0]),
        AROUND[30:91],
    )
    for _ in range(20):
        tracker.update(STILL, cast(world, pose, ahead), ahead)
    assert not tracker.lost and abs(tracker.pose[1] - 1.5) < 0.06
    assert depth or abs(tracker.pose[0] - 3) < 0.07


def test_updates_without_a_scan_change_nothing_at_rest_and_cost_the_same_doubt_at_any_rate():
    world = plan(80, 50, (0, 12, 0, 10))
    rare = localizer(world, initial_pose=(2, 2, 0))
    look(rare, world, (2, 2, 0), STILL)
    often = pickle.loads(pickle.dumps(rare))
    for _ in range(400):
        often.update(STILL)
    np.testing.assert_array_equal(often.particles, rare.particles)
    assert not often.lost and (often.cov == rare.cov).all()
    for tracker, count in ((rare, 10), (often, 1000)):
        for x in np.linspace(0, 2, count + 1):
            tracker.update((x, 0, 0))
    np.testing.assert_allclose(often.pose, [4, 2, 0], atol=0.08)
    np.testing.assert_allclose(np.diag(often.cov), np.diag(rare.cov), rtol=0.25)
    often.update((30, 0, 0))
    assert often.lost


def test_a_new_pose_and_the_correction_to_the_odometry():
    world = plan(80, 50, (0, 30, 0, 20))
    tracker, odometry = localizer(world, initial_pose=(6, 1, 0), kidnap_probability=0), (9, -4, 2)
    with pytest.raises(ValueError, match="before the first update"):
        _ = tracker.map_to_odometry
    assert look(tracker, world, (2, 3.5, 1), odometry) > 1 and tracker.lost
    cov = [[0.04, 0.02, 0], [0.02, 0.04, 0], [0, 0, 0.01]]
    tracker.reset((2.2, 3.4, 1.1), cov)
    np.testing.assert_allclose(tracker.cov, cov, atol=0.004)
    assert look(tracker, world, (2, 3.5, 1), odometry) < 0.1 and not tracker.lost
    np.testing.assert_allclose(moved(tracker.map_to_odometry, *odometry), tracker.pose)
    for arguments in [(), ((4, 3, 0), np.diag([4, 4, 9]))]:
        tracker.reset(*arguments)
        assert tracker.lost and look(tracker, world, (2, 3.5, 1), odometry) < 0.15
    for arguments, message in [(((1, 1, 0),), "inside a wall"), (((4, 3, 0), -np.eye(3)), "cov")]:
        with pytest.raises(ValueError, match=message):
            tracker.reset(*arguments)


def test_two_lasers_that_each_see_one_wall_fix_the_pose_together():
    world, pose, narrow = (
        plan(80, 50, wall=1),
        np.array([6, 3.5, 0]),
        np.radians(np.arange(-15, 16)),
    )
    tracker = localizer(world, initial_pose=(5.8, 3.7, 0))
    for offset in [(0.3, 0, 0), (0, 0.2, np.pi / 2)] * 8:
        ranges = cast(world, moved(pose, *offset), narrow)
        tracker.update(STILL, ranges, narrow, sensor_offset=offset)
        tracker = pickle.loads(pickle.dumps(tracker))
    assert np.abs(tracker.pose - pose).max() < 0.08 and not tracker.lost


def test_noisy_readings_just_below_the_limit_are_no_returns():
    noisy, blind = (localizer(plan(80, 50), initial_pose=(2, 2, 0), max_range=5) for _ in range(2))
    noisy.update(STILL, [2.0, 4.9, 4.95, 4.999], [np.pi, 0, 0.1, 0.2])
    blind.update(STILL, [2.0], [np.pi])
    np.testing.assert_array_equal(noisy.weights, blind.weights)


def test_the_filter_in_an_old_checkpoint_is_saved_again_and_retired_when_in_doubt():
    old, beams = motes.load(FOLDER / "Localizer.motes"), [-np.pi / 2, 0, np.pi / 2]
    again = pickle.loads(pickle.dumps(old))
    row = (1.0, 0, 0), [1.5, 2.0, 1.5], beams
    np.testing.assert_array_equal(again.update(*row), old.update(*row))
    pose = old.pose
    for _ in range(50):
        old.update((1.0, 0, 0))
    assert not old.lost and np.abs(old.pose - pose).max() < 0.3 and old.cov[0, 0] < 0.1
