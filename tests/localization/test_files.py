"""ROS maps and CARMEN logs, whole and damaged."""

import gzip
import tracemalloc
import warnings

import numpy as np
import pytest
from PIL import Image

import motes
from motes.localization import Maze, OccupancyMap, read_carmen
from oracles import DATA, needs_data

FIELDS = {
    "image": "map.pgm",
    "resolution": "5e-1",
    "origin": "[1.0, 2.0, 0]",
    "negate": "0",
    "occupied_thresh": "0.6",
    "free_thresh": "0.2",
}
#: Their darkness is 1, just over 0.6, 0.6, 0.2, just under 0.2, and 0.
GREYS = np.array([[0, 101, 102, 204, 206, 255]], np.uint8)


def write_map(folder, pixels=GREYS, **changes):
    fields = {key: value for key, value in (FIELDS | changes).items() if value is not None}
    if pixels is not None:
        Image.fromarray(pixels).save(folder / fields["image"])
    (folder / "map.yaml").write_text("".join(f"{key}: {value}\n" for key, value in fields.items()))
    return folder / "map.yaml"


def with_alpha(alpha):
    return np.dstack([GREYS, GREYS, GREYS, np.full_like(GREYS, alpha)])


@pytest.mark.filterwarnings("ignore:.*older ROS")
@pytest.mark.parametrize(
    ("pixels", "changes", "expected"),
    [
        (GREYS, {}, [100, 100, 100, 0, 0, 0]),
        (GREYS, {"image": "map.png", "mode": "Trinary"}, [100, 100, 100, 0, 0, 0]),
        (GREYS.astype(np.uint16) * 257, {"image": "map.png"}, [100, 100, 100, 0, 0, 0]),
        (255 - GREYS, {"negate": "true"}, [100, 100, 100, 0, 0, 0]),
        (np.uint8([[0, 153, 178, 255]]), {"mode": "scale"}, [100, 50, 25, 0]),
        (np.uint8([[0, 37, 100, 101, 255]]), {"mode": "raw"}, [0, 37, 100, -1, -1]),
        # Colours are weighed by luma: red is dark, and green is light.
        (np.uint8([[[255, 0, 0], [0, 255, 0], [255, 255, 0]]]), {"image": "map.png"}, [100, -1, 0]),
        (with_alpha(255), {"image": "map.png"}, [100, 100, 100, 0, 0, 0]),
        (with_alpha(254), {"image": "map.png"}, [-1] * 6),
        (with_alpha(254), {"image": "map.png", "mode": "scale"}, [-1] * 6),
    ],
)
def test_pixels_are_read_as_ros_reads_them(pixels, changes, expected, tmp_path):
    assert OccupancyMap.load(write_map(tmp_path, pixels, **changes)).occupancy.tolist() == [
        expected
    ]


@pytest.mark.parametrize(
    ("pixels", "expected", "cause"),
    [
        ([[0, 0, 0, 0], [205, 205, 205, 255], [60, 60, 60, 255]], [-1, -1, 100], "3 of 3.*alpha"),
        ([[0, 255, 0], [0, 0, 0]], [-1, 100], "1 of 2.*red, green and blue alike"),
        ([0, 102], [100, 100], "1 of 2.*exactly at a threshold"),
    ],
)
def test_a_map_that_older_ros_reads_otherwise_is_warned_of(pixels, expected, cause, tmp_path):
    limits = {"occupied_thresh": 0.6 if np.ndim(pixels) == 1 else 0.65, "free_thresh": 0.196}
    with pytest.warns(motes.MotesWarning, match=cause):
        floor = OccupancyMap.load(write_map(tmp_path, np.uint8([pixels]), image="m.png", **limits))
    assert floor.occupancy.tolist() == [expected]


def test_the_images_last_row_is_at_the_origin_which_may_be_turned(tmp_path):
    (tmp_path / "map.pgm").write_text("P2\n# a comment\n3 2\n15\n15 15 0\n15 8 15\n")
    floor = OccupancyMap.load(write_map(tmp_path, None, origin=f"[1, 2, {np.pi / 2}]"))
    points = [[0.75, 2.25], [0.75, 2.75], [0.25, 3.25], [1.25, 2.25], [np.nan, np.inf]]
    assert floor.occupancy_at(points).tolist() == [0, -1, 100, -1, -1]


def test_unknown_grey_that_counts_as_free_is_warned_of(tmp_path):
    pixels = np.uint8([[0, 205, 254]])
    with pytest.warns(motes.MotesWarning, match=r"map.yaml: free_thresh: 0.25.*205"):
        assert OccupancyMap.load(write_map(tmp_path, pixels, free_thresh=0.25)).free.sum() == 2
    assert OccupancyMap.load(write_map(tmp_path, pixels, free_thresh=0.196)).free.sum() == 1
    with pytest.warns(motes.MotesWarning, match="mode: scale makes.*set mode: trinary"):
        OccupancyMap.load(write_map(tmp_path, pixels, free_thresh=0.196, mode="scale"))


@needs_data
def test_real_maps():
    with pytest.warns(motes.MotesWarning, match="free_thresh: 0.25"):
        OccupancyMap.load(DATA / "maps" / "mac_1st_floor_9_23.yaml")
    willow = OccupancyMap.load(DATA / "maps" / "willow-2010-02-18-0.10.yaml")
    content = (DATA / "maps" / "willow-2010-02-18-0.10.pgm").read_bytes()
    greys = np.frombuffer(content[-willow.free.size :], np.uint8).reshape(willow.free.shape)[::-1]
    np.testing.assert_array_equal(willow.free, greys > 205)
    np.testing.assert_array_equal(willow.occupied, greys < 90)


@pytest.mark.parametrize(
    ("changes", "image", "message"),
    [
        ({"image": "gone.pgm"}, b"", "map.yaml, line 1: there is no image file .*gone.pgm"),
        ({"resolution": None}, b"", "map.yaml has no resolution"),
        ({"resolution": "-0.05"}, b"", "line 2: resolution must be .*'-0.05'"),
        ({"resolution": "0,05"}, b"", "line 2: resolution must be .*'0,05'"),
        ({"origin": "[0, nan, 0]"}, b"", "line 3: origin must be three numbers"),
        ({"origin": "&a [*a, *a, *a]"}, b"", "line 3: origin must be three numbers"),
        ({"origin": "[" * 3000}, b"", "map.yaml"),
        ({"negate": "0\nnegate: 1"}, b"", "line 5: .*only once"),
        ({"free_thresh": "0.7"}, b"", "line 6: free_thresh must be a number from 0 to 0.6"),
        ({"mode": "binary"}, b"", "line 7: mode must be trinary, scale or raw, not 'binary'"),
        ({"note": "x" * 20_000}, b"", "too large"),
        ({}, b"hello", "map.pgm is not a PGM"),
        ({}, b"P5 40 40 255 abc", "map.pgm is damaged or cut short"),
        ({}, b"P5 10000 10000 255 abc", "map.pgm is too large"),
        ({}, b"P5 99999999 99999999 255 abc", "map.pgm is too large"),
    ],
)
def test_a_bad_map_is_refused_by_file_line_and_value(changes, image, message, tmp_path):
    (tmp_path / "map.pgm").write_bytes(image)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        OccupancyMap.load(write_map(tmp_path, None, **changes))


OLD = "FLASER 3 1.5 nan 81.83 9 9 9 1 2 0.5 100.25 robot 0.25\n"
NEW = "ROBOTLASER1 0 -1 1 0.5 20 0.1 1 3 4 5 6 2 7 8 1 2.25 0 1 2 1.5707963268 0 0 0 0 0 7.5 pc 1\n"
HEAD = "# CARMEN Logfile\nPARAM robot_frontlaser_offset 0.2 0 pc 0\nODOM 0 0 0 0 0 0 1 pc 1\n\n"


def read(folder, content):
    (folder / "run.log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_carmen(folder / "run.log")


def test_both_kinds_of_laser_line(tmp_path):
    _, old = read(tmp_path, HEAD + OLD * 2)
    assert (old.time, old.odometry.tolist(), old.max_range) == (100.25, [1, 2, 0.5], np.inf)
    np.testing.assert_array_equal(old.ranges, [1.5, np.nan, 81.83])
    np.testing.assert_allclose(np.degrees(old.angles), [-90, 0, 90])
    assert old.sensor_offset.tolist() == [0.2, 0, 0]
    (new,) = read(tmp_path, gzip.compress((HEAD + OLD + NEW).encode()))
    assert (new.time, new.max_range, new.ranges.tolist()) == (7.5, 20, [4, 5, 6])
    assert new.angles.tolist() == [-1, -0.5, 0]
    np.testing.assert_allclose(new.sensor_offset, [0.25, 0, -np.pi / 2], atol=1e-9)


@pytest.mark.parametrize(("count", "last"), [(180, 89), (181, 90), (360, 89.5), (361, 90)])
def test_the_angles_of_common_lasers(count, last, tmp_path):
    (scan,) = read(tmp_path, f"FLASER {count} {'1 ' * count} 0 0 0 0 0 0 1 pc 1")
    np.testing.assert_allclose(np.degrees(scan.angles), np.linspace(-90, last, count), atol=1e-9)


def flaser(count, resolution):
    setting = f"PARAM laser_front_laser_resolution {resolution} pc 0\n"
    return setting + f"FLASER {count} {'1 ' * count} 0 0 0 0 0 0 1 pc 1\n"


def test_a_stated_resolution_gives_the_angles(tmp_path):
    (scan,) = read(tmp_path, flaser(1081, 0.25))
    np.testing.assert_allclose(np.degrees(scan.angles), np.linspace(-135, 135, 1081), atol=1e-9)
    assert np.degrees(read(tmp_path, flaser(360, 0.5))[0].angles[-1]) == pytest.approx(89.5)
    with pytest.warns(motes.MotesWarning, match="span 360 degrees, where that many usually"):
        assert read(tmp_path, flaser(361, 1))[0].angles[-1] == pytest.approx(np.pi)
    with pytest.warns(motes.MotesWarning, match="cannot be"):
        assert read(tmp_path, flaser(1081, 1))[0].angles[-1] == pytest.approx(np.pi / 2)


@pytest.mark.parametrize(("line", "time"), [(OLD, 100.25), (NEW, 7.5)])
def test_a_line_may_lack_the_end_of_its_stamp(line, time, tmp_path):
    def without(count):
        return read(tmp_path, "\n".join([" ".join(line.split()[:-count])] * 2))

    for count in (1, 2):
        assert [scan.time for scan in without(count)] == [time, time]
    with pytest.warns(motes.MotesWarning, match="numbered from 0"):
        assert [(scan.time, scan.odometry[1]) for scan in without(3)] == [(0, 2), (1, 2)]


@pytest.mark.parametrize("line", [OLD, NEW])
def test_a_line_cut_anywhere_is_named(line, tmp_path):
    for length in range(1, line.rindex(" ")):
        with pytest.raises(ValueError, match=r"run\.log, line 6: it is cut short"):
            read(tmp_path, HEAD + line + line[:length])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD, "run.log has no FLASER"),
        (OLD.replace("1.5", "1,5"), "line 1: a reading must be a number, not '1,5'"),
        (OLD.replace(" 0.5", " inf"), "line 1: the odometry must be finite, not 'inf'"),
        (OLD.replace(" 3 ", " 99999999999 "), "line 1: the number of readings"),
        (OLD.strip() + OLD, "line 1: it is too long"),
        ("FLASER " * 200_000, "line 1: it has over 1,048,576 characters"),
        (gzip.compress(OLD.encode() * 9, mtime=0)[:-12], "run.log is damaged"),
    ],
    ids=range(7),
)
def test_a_bad_log_is_refused_by_file_line_and_value(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


SPLINTERS = [
    b"\0",
    b"\xff",
    b"\n",
    b" ",
    b"-",
    b"99999",
    b"1e999",
    b"nan",
    b"[",
    b": ",
    b"&a",
    b"!",
]


@pytest.mark.parametrize("name", ["map.yaml", "map.pgm", "map.png", "run.log", "maze.txt"])
def test_random_damage_is_read_or_refused_by_name_in_little_memory(name, tmp_path):
    description = write_map(
        tmp_path, GREYS[:, [0, 1, 4, 5]], image="map.png" if name == "map.png" else "map.pgm"
    )
    (tmp_path / "run.log").write_text(HEAD + OLD + NEW)
    (tmp_path / "maze.txt").write_text(str(Maze.reference()))
    victim, rng, refused = tmp_path / name, np.random.default_rng(1), 0
    reader = {"run.log": read_carmen, "maze.txt": Maze.load}.get(name)
    whole = victim.read_bytes()
    OccupancyMap.load(description)
    tracemalloc.start()
    try:
        for _ in range(200):
            content = bytearray(whole)
            for place in rng.integers(len(whole), size=rng.integers(1, 4)):
                splinter = [*SPLINTERS, b"", rng.bytes(3)][rng.integers(len(SPLINTERS) + 2)]
                content[place : place + rng.choice([0, 1, 1, 5, 999])] = splinter
            victim.write_bytes(content)
            try:
                with warnings.catch_warnings(action="ignore", category=motes.MotesWarning):
                    reader(victim) if reader else OccupancyMap.load(description)
            except (ValueError, FileNotFoundError) as error:
                assert name in str(error) and len(str(error)) < 500, content
                refused += 1
        assert refused > 50 and tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_no_break_space_that_spoils_the_yaml_is_named(tmp_path):
    (tmp_path / "map.yaml").write_text("image:\xa0map.pgm\nresolution: 0.05\n", "utf-8")
    with pytest.raises(ValueError, match="line 1 has a no-break space"):
        OccupancyMap.load(tmp_path / "map.yaml")


def test_the_lines_of_a_log_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr("motes.localization.reading._MAX_LINES", 1000)
    (path := tmp_path / "blank.log.gz").write_bytes(gzip.compress(b"\n" * 1001))
    with pytest.raises(ValueError, match=r"blank\.log\.gz has over 1,000 lines"):
        read_carmen(path)
