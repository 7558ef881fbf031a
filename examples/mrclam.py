"""Track a real robot from its commands and its camera's sightings of landmarks.

    python examples/mrclam.py FOLDER ROBOT

FOLDER is one run of the UTIAS Multi-Robot Cooperative Localization and Mapping data (Leung,
Halpern, Barfoot and Liu, IJRR 30(8), 2011), and ROBOT is a robot's number in it.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

import motes

#: Of x, y and heading, over one second.
PROCESS_STD = np.array([0.015, 0.015, 0.05])
#: Of depth and bearing.
SENSOR_STD = np.array([0.1, 0.02])


def transition(x, step):
    speed, turn = step.u[0], step.u[1]
    moved = x + step.dt * np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), turn])
    return motes.Normal(moved, PROCESS_STD * np.sqrt(step.dt))


def sighting(x, step):
    """The camera's "range" is in fact depth along its axis, with a slight scale and offset."""
    dx, dy = step.u[2] - x[0], step.u[3] - x[1]
    bearing = np.arctan2(dy, dx) - x[2]
    return np.array([1.03 * np.hypot(dx, dy) * np.cos(bearing) + 0.04, bearing])


def heavy_tailed_observation(x, step):
    """A few sightings are grossly wrong."""
    return motes.StudentT(4, sighting(x, step), SENSOR_STD)


def gaussian_observation(x, step):
    """For the Kalman filters, whose gate leaves the wrong sightings out."""
    return motes.Normal(sighting(x, step), SENSOR_STD)


def robot_model(start, observation=heavy_tailed_observation):
    return motes.Model(
        motes.Normal(start, 0.05),
        transition,
        observation,
        angles=[2],
        observed_angles=[1],
        names=["x", "y", "heading"],
    )


class Log(NamedTuple):
    """One row for each command or sighting."""

    times: np.ndarray
    y: np.ndarray  # depth and bearing; NaN on a command's row
    inputs: np.ndarray  # speed, turn rate, and the x and y of the landmark seen
    truth: np.ndarray  # x, y and heading from motion capture


def read_log(folder: Path, robot: int) -> Log:
    commands = np.loadtxt(folder / f"Robot{robot}_Odometry.dat")
    sightings = np.loadtxt(folder / f"Robot{robot}_Measurement.dat")
    poses = np.loadtxt(folder / f"Robot{robot}_Groundtruth.dat")
    barcodes = dict(np.loadtxt(folder / "Barcodes.dat"))
    landmarks = {
        barcodes[row[0]]: row[1:3] for row in np.loadtxt(folder / "Landmark_Groundtruth.dat")
    }
    # The other barcodes are on robots, or were misread.
    sightings = sightings[np.isin(sightings[:, 1], list(landmarks))]

    times = np.concatenate([commands[:, 0], sightings[:, 0]])
    blank = np.full((len(commands), 2), np.nan)
    y = np.vstack([blank, sightings[:, 2:]])
    seen = np.vstack([blank, [landmarks[barcode] for barcode in sightings[:, 1]]])
    order = np.argsort(times, kind="stable")
    order = order[
        (times[order] >= max(commands[0, 0], poses[0, 0])) & (times[order] <= poses[-1, 0])
    ]
    times = times[order]

    # A row's input drives the step that ends at the row, so it is the last command before it.
    driving = np.maximum(np.searchsorted(commands[:, 0], times) - 1, 0)
    poses[:, 3] = np.unwrap(poses[:, 3])
    truth = np.column_stack([np.interp(times, poses[:, 0], column) for column in poses.T[1:]])
    return Log(times, y[order], np.hstack([commands[driving, 1:], seen[order]]), truth)


def position_rmse(estimator: motes.Filter, log: Log) -> float:
    result = estimator.run(log.y, times=log.times, inputs=log.inputs)
    return float(np.sqrt((result.errors(log.truth)[:, :2] ** 2).sum(axis=1).mean()))


def kalman_filters(start) -> dict[str, motes.Filter]:
    model = robot_model(start, gaussian_observation)
    return {
        "extended Kalman": motes.ExtendedKalmanFilter(model, gate=0.999),
        "unscented Kalman": motes.UnscentedKalmanFilter(model, gate=0.999),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("robot", type=int)
    arguments = parser.parse_args()
    log = read_log(arguments.folder, arguments.robot)
    particle_filter = motes.ParticleFilter(robot_model(log.truth[0]), 1000, seed=1)
    print(f"{len(log.times):,} rows; position RMSE")
    for name, estimator in ({"particle": particle_filter} | kalman_filters(log.truth[0])).items():
        print(f"  {name + ' filter':24} {position_rmse(estimator, log):.3f} m")


if __name__ == "__main__":
    main()
