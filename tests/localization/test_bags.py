"""ROS bags, whole, unsuitable and damaged."""

import tracemalloc

import numpy as np
import pytest

import motes
from localization.write_bags import write_bag
from motes.localization import read_bag
from oracles import DATA, needs_data

#: The heading passes through pi.
ODOMETRY = np.array([[0, 0, 2.9], [1, 2, 3.1], [3, 2, -2.9], [4, 2, -2.9]])
RANGES = np.tile([1.5, 0.01, np.nan, 10.0, 12.0, np.inf], (4, 1))


def bag(folder, kind="bag", **options):
    return write_bag(folder / f"run{'.bag' * (kind == 'bag')}", kind, ODOMETRY, RANGES, **options)


@pytest.mark.parametrize("source", ["tf", "/wheel/odometry"])
@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_each_scan_has_the_odometry_and_the_mounting_at_its_stamp(kind, source, tmp_path):
    options = {"mounting": (0.3, -0.1, 0.5), "odometry_delay": -0.2, "truth": ODOMETRY + 1}
    scans = list(read_bag(bag(tmp_path, kind, source=source, **options)))
    assert [scan.time for scan in scans] == [1000, 1001, 1002, 1003]
    np.testing.assert_allclose(scans[1].odometry, [1.4, 2, 3.1 + 0.2 * (2 * np.pi - 6) - 2 * np.pi])
    np.testing.assert_allclose(scans[0].sensor_offset, [0.3, -0.1, 0.5])
    np.testing.assert_array_equal(scans[0].ranges, [1.5, np.nan, np.nan, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(np.degrees(scans[0].angles), np.arange(-90, -84), rtol=1e-6)
    assert scans[0].max_range == 10


def test_an_upside_down_laser_is_mirrored(tmp_path):
    scan = next(read_bag(bag(tmp_path, mounting=(0.3, 0, 0.5), upside_down=True)))
    np.testing.assert_allclose(scan.sensor_offset, [0.3, 0, 0.5])
    np.testing.assert_allclose(np.degrees(scan.angles), np.arange(90, 84, -1), rtol=1e-6)


def test_the_topics_and_the_frames_can_be_chosen(tmp_path):
    path = bag(tmp_path, scan_topics=("/front", "/back"), mounting=(1, 0, 0), truth=ODOMETRY / 2)
    assert (
        len(list(read_bag(path, "back"))) == 4 and len(list(read_bag(path, ["front", "back"]))) == 8
    )
    scan = next(read_bag(path, "back", base_frame="mast"))
    np.testing.assert_allclose(
        [*scan.odometry, *scan.sensor_offset], [np.cos(2.9), np.sin(2.9), 2.9, 0, 0, 0], atol=1e-9
    )
    assert next(read_bag(path, "back", odometry_topic="truth")).odometry[2] == pytest.approx(1.45)
    assert next(read_bag(path, "back", odometry_frame="map")).odometry[0] == pytest.approx(7)


@pytest.mark.parametrize("kind", ["db3", "mcap"])
def test_a_ros_2_bag_is_read_by_any_of_its_names(kind, tmp_path):
    folder = bag(tmp_path, kind, mounting=None)
    for path in (folder / "metadata.yaml", *folder.glob(f"*.{kind}"), folder):
        assert len(list(read_bag(path, sensor_offset=(0, 0, 0)))) == 4
        (folder / "metadata.yaml").unlink(missing_ok=True)


def test_scans_without_odometry_are_counted(tmp_path):
    with pytest.warns(motes.MotesWarning, match="2 of its scans lack odometry"):
        assert [scan.time for scan in read_bag(bag(tmp_path, odometry_delay=2))] == [1002, 1003]


@pytest.mark.parametrize(
    ("written", "asked", "message"),
    [
        ({"scan_topics": ()}, {}, "no LaserScan"),
        ({"scan_topics": ("/a", "/b")}, {}, "choose /a or /b with --scan-topic"),
        ({}, {"scan_topic": "/laser"}, "no messages on the scan topic /laser"),
        ({}, {"scan_topic": "/tf"}, "holds TFMessage, not LaserScan"),
        ({"source": None, "truth": ODOMETRY}, {}, "it has no odometry"),
        ({"mounting": None, "source": "/odom"}, {}, "where the laser's frame 'laser' is"),
        ({}, {"base_frame": "body"}, "to the robot's frame 'body'. Its frames are base_link"),
        ({"odometry_delay": 500}, {}, "497.0 s away.*different clocks"),
    ],
)
def test_an_unsuitable_bag_is_refused_with_its_topics(written, asked, message, tmp_path):
    with pytest.raises(ValueError, match=rf"run\.bag: .*{message}.*Its topics are /\w+ \("):
        list(read_bag(bag(tmp_path, **written), **asked))


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_damage_is_read_past_or_refused_by_name(kind, tmp_path):
    path, rng = bag(tmp_path, kind), np.random.default_rng(1)
    victim = path if kind == "bag" else next(path.glob(f"*.{kind}"))
    whole = victim.read_bytes()
    victim.write_bytes(whole[: len(whole) // 2])
    listed = "No topic can be read" if kind == "bag" else "/scan"
    with pytest.raises(ValueError, match=f"damaged or cut short.*{listed}"):
        list(read_bag(path))
    for place in rng.integers(len(whole), size=15):
        victim.write_bytes(whole[:place] + rng.bytes(8) + whole[place + 8 :])
        try:
            list(read_bag(path))
        except ValueError as error:
            assert str(path) in str(error)


def test_memory_does_not_grow_with_the_bag(tmp_path):
    def peak(count):
        ranges = np.ones((count, 1000))
        path = write_bag(tmp_path / str(count), "db3", np.zeros((count, 3)), ranges)
        next(read_bag(path))
        tracemalloc.start()
        try:
            assert sum(1 for _ in read_bag(path)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Keeping the scans would take 1.6 MB more.
    assert peak(120) < peak(20) + 300_000


@needs_data
def test_a_real_ros_2_bag():
    scans = list(read_bag(DATA / "bags" / "turtlebot4" / "macfirst_floor_take_2"))
    assert len(scans) == 357 and scans[0].sensor_offset[2] == pytest.approx(np.pi / 2)
