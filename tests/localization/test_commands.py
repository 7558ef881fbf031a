"""`motes robot` and `motes localize`."""

import re
import sys

import numpy as np
import pytest
from PIL import Image

import simulated_building
from localization.write_bags import write_bag
from motes.cli import main
from oracles import DATA, needs_data


@pytest.fixture
def motes_command(tmp_path, monkeypatch, capsys):
    """Runs in a folder of its own, and gives the output or the error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["motes", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or capsys.readouterr().out

    return run


@pytest.fixture
def truth(tmp_path):
    floor = simulated_building.building(7, 13, 10, origin=(-3.0, 2.0, 0.5))
    poses, odometry, ranges = simulated_building.drive(floor, 15, seed=1)
    simulated_building.write(tmp_path, floor, odometry, ranges)
    return poses


def test_robot_compares_four_filters(motes_command, tmp_path):
    output = motes_command("robot --no-animation")
    errors = dict(re.findall(r"^ (\w+) +(\d+\.\d\d) ", output, re.MULTILINE))
    assert list(errors) == ["SIS", "SIR", "Auxiliary", "Regularized"]
    assert max(map(float, list(errors.values())[1:])) < 0.5
    assert [path.name for path in tmp_path.iterdir()] == ["robot.png"]


def test_robot_animates_a_kidnapping_in_a_maze_from_a_file(motes_command, tmp_path):
    (tmp_path / "small.txt").write_text("######\n#S...#\n#..#S#\n######\n")
    output = motes_command("robot --maze small.txt --filter SIR --kidnap 3 --steps 6 --output out")
    assert "6 by 4 maze" in output and "again at" in output and "SIS" not in output
    with Image.open(tmp_path / "out" / "robot.gif") as animation:
        assert animation.n_frames == 6


def test_localize_writes_the_trajectory_and_a_picture(motes_command, truth, tmp_path):
    assert "15 scans" in motes_command("localize building.yaml drive.log")
    table = np.genfromtxt(tmp_path / "trajectory.csv", delimiter=",", names=True)
    assert table["time"].tolist() == list(range(15)) and table["lost"][[0, -1]].tolist() == [1, 0]
    assert np.hypot(table["x"][-1] - truth[-1, 0], table["y"][-1] - truth[-1, 1]) < 0.15
    with Image.open(tmp_path / "trajectory.png") as picture:
        assert picture.width > 600
    printed = motes_command("localize building.yaml drive.log -o -")
    assert printed == (tmp_path / "trajectory.csv").read_text()


def test_localize_reads_an_mcap_bag_and_scores_it(motes_command, tmp_path):
    floor = simulated_building.building(7, 13, 10)
    poses, odometry, ranges = simulated_building.drive(floor, 15, 1, (0.2, 0.1, 1.0))
    simulated_building.write(tmp_path, floor, odometry, ranges)
    options = {
        "mounting": (0.2, 0.1, 1.0),
        "upside_down": True,
        "truth": poses + np.array([5, 0, 0]),
    }
    write_bag(tmp_path / "drive", "mcap", odometry, ranges[:, ::-1], first_angle=-89, **options)
    line = "localize building.yaml drive --reference-topic truth --format tum"
    shift = re.search(r"--reference-origin (\S+) .* RMSE is (\S+)", motes_command(line))
    assert float(shift[1]) == pytest.approx(5, abs=0.1) and float(shift[2]) < 0.08
    output = motes_command(f"{line} --reference-origin 5 0 0 --kidnap-probability 0 -o same.tum")
    assert float(re.search(r"RMSE (\S+) m", output)[1]) < 0.08 and "another frame" not in output
    time, x, y, z, qx, qy, qz, qw = np.loadtxt(tmp_path / "trajectory.tum")[-1]
    assert (time, z, qx, qy) == (1014, 0, 0, 0)
    assert np.hypot(x - poses[-1, 0], y - poses[-1, 1]) < 0.15
    assert np.cos(2 * np.arctan2(qz, qw) - poses[-1, 2]) > 0.995


@pytest.mark.filterwarnings("ignore:.*no beam has a return")
def test_sightings_from_a_file_place_a_robot_whose_laser_sees_nothing(
    motes_command, truth, tmp_path
):
    blind = "".join(f"FLASER 1 0 0 0 0 0 0 0 {time} pc 0\n" for time in range(8))
    (tmp_path / "blind.log").write_text(blind)
    places = np.array([[0.0, 3.0], [4.0, 9.0], [-5.0, 8.0]])
    dx, dy = (places - truth[0, :2]).T
    seen = list(enumerate(zip(np.hypot(dx, dy), np.arctan2(dy, dx) - truth[0, 2], strict=True)))
    (tmp_path / "l.csv").write_text(
        "name,x,y\n" + "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(places))
    )
    rows = "".join(f"{time};{i};{r};{b}\n" for time in range(8) for i, (r, b) in seen)
    (tmp_path / "s.csv").write_text("Time;Name;Range;Bearing\n" + rows)
    motes_command("localize building.yaml blind.log --landmarks l.csv --sightings s.csv")
    last = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)[-1]
    assert np.hypot(*(last[1:3] - truth[0, :2])) < 0.2


@needs_data
def test_a_real_bag_reaches_its_reference(motes_command, tmp_path):
    (tmp_path / "jarvis").symlink_to(DATA / "bags" / "jarvis")
    output = motes_command(
        "localize jarvis/i-108_10mm.yaml jarvis/jarvis_circular_path_fast.bag --scan-topic "
        "driver_laser_navigation/laser_scan --reference-topic /pose_ground_truth "
        "--reference-origin -14.51151285 -3.73275339 0.02680907 --threads 1 "
        "--initial-pose 14.9 6.1 3.1"
    )
    assert "204 scans; found" in output and float(re.search(r"RMSE (\S+)", output)[1]) <= 0.035


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("robot --filter kalman", "--filter must be one of .*'kalman'"),
        ("robot --kidnap 20 --steps 10", "--kidnap 20 must be below --steps 10"),
        ("robot --maze gone.txt", "gone.txt"),
        ("robot --output robot.doc", "robot.doc must end in .png"),
        ("localize building.pgm drive.log", "building.pgm is an image"),
        ("localize building.yaml building.yaml", "building.yaml has no FLASER"),
        (
            "localize building.yaml drive.log --initial-pose -99 0 0",
            "-99.0.* is outside .*building",
        ),
        ("localize building.yaml drive.log --scan-topic /scan", "drive.log is not a ROS bag"),
        ("localize building.yaml drive.log --range-std 0", "range_std must be above 0"),
        ("localize building.yaml drive.log -o drive.log", "would overwrite an input"),
        ("localize building.yaml drive.log -o building.pgm", "would overwrite an input"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(line, message, motes_command, truth, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert re.fullmatch(f"error: .*{message}.*", motes_command(line))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
