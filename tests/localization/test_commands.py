"""`motes robot` and `motes localize`."""

import re
import sys

import numpy as np
import pytest
from PIL import Image

import simulated_building
from motes.cli import main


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
        ("localize building.yaml drive.log -o drive.log", "would overwrite an input"),
        ("localize building.yaml drive.log -o building.pgm", "would overwrite an input"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(line, message, motes_command, truth, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert re.fullmatch(f"error: .*{message}.*", motes_command(line))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
