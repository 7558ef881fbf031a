"""A made-up building and a robot's drive through it, as files for `motes localize`.

python examples/simulated_building.py FOLDER
motes localize FOLDER/building.yaml FOLDER/drive.log
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from motes import wrap_angle
from motes.localization import Maze, OccupancyMap

RESOLUTION, MAX_RANGE = 0.05, 10.0
ANGLES = np.radians(np.arange(-90, 90))


def building(seed, width=28, height=19, origin=(0.0, 0.0, 0.0)):
    """The rooms of a random maze, with thin walls and some furniture. A maze's cell is a metre."""
    rng = np.random.default_rng(seed)
    solid = np.kron(~Maze.generate(width, height, n_stations=1, seed=seed).free, np.ones((20, 20)))
    solid = ndimage.binary_erosion(solid, np.ones((15, 15)), border_value=1)
    beside_walls = np.argwhere(ndimage.binary_dilation(solid) & ~solid)
    for row, column in rng.choice(beside_walls, width * height // 7):
        tall, wide = rng.integers(3, 11, 2)
        solid[max(row - tall, 0) : row + tall, max(column - wide, 0) : column + wide] = True
    # A laser maps only the faces of things.
    unseen = ndimage.binary_erosion(solid, iterations=2, border_value=1)
    return OccupancyMap(np.select([unseen, solid], [-1, 100], 0), RESOLUTION, origin)


def cast(floor, pose, angles=ANGLES):
    """The distance along each beam to the first cell that is not free."""
    reach = np.arange(0, MAX_RANGE, RESOLUTION / 2)
    directions = np.column_stack([np.cos(pose[2] + angles), np.sin(pose[2] + angles)])
    blocked = floor.occupancy_at(pose[:2] + reach[:, None, None] * directions) != 0
    return np.where(blocked.any(axis=0), reach[blocked.argmax(axis=0)], MAX_RANGE)


def moved(pose, ahead, left, turn):
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    x, y = pose[0] + cos * ahead - sin * left, pose[1] + sin * ahead + cos * left
    return np.array([x, y, wrap_angle(pose[2] + turn)])


def drive(floor, steps, seed, sensor_offset=(0.0, 0.0, 0.0)):
    """The true poses, the odometry and the ranges of a robot that heads for open space.

    Its odometry overstates distance by a tenth and veers, and a twentieth of its beams hit people.
    """
    rng = np.random.default_rng(seed)
    row, column = rng.choice(np.argwhere(ndimage.distance_transform_edt(floor.free) > 15))
    pose = moved(floor.origin, RESOLUTION * column, RESOLUTION * row, rng.uniform(-np.pi, np.pi))
    odometry, rows = np.zeros(3), []
    for _ in range(steps):
        ranges = cast(floor, moved(pose, *sensor_offset))
        stray = rng.random(len(ANGLES)) < 0.05
        noisy = np.where(stray, ranges * rng.random(len(ANGLES)), rng.normal(ranges, 0.02))
        rows.append((pose, odometry, np.where(ranges < MAX_RANGE, noisy, MAX_RANGE)))
        room = ndimage.minimum_filter1d(cast(floor, pose), 41)
        wish = rng.normal(0, 0.4)
        best = np.argmax(np.minimum(room, 2.5) - 0.6 * abs(ANGLES - wish))
        turn = np.clip(ANGLES[best], -0.5, 0.5) if room[best] > 1 else 0.9
        ahead = 0.4 if room[np.abs(ANGLES - turn).argmin()] > 0.9 else 0.0
        pose = moved(pose, ahead * np.cos(turn), ahead * np.sin(turn), turn)
        ahead, turn = 1.1 * ahead * rng.normal(1, 0.1), turn + 0.05 * ahead + rng.normal(0, 0.04)
        odometry = moved(odometry, ahead * np.cos(turn), ahead * np.sin(turn), turn)
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def write(folder, floor, odometry, ranges):
    greys = np.select([floor.free, floor.occupied], [254, 0], 205).astype(np.uint8)
    Image.fromarray(greys[::-1]).save(folder / "building.pgm")
    (folder / "building.yaml").write_text(
        f"image: building.pgm\nresolution: {floor.resolution}\norigin: {floor.origin.tolist()}\n"
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    )
    lines = [f"PARAM robot_front_laser_max {MAX_RANGE}"]
    for time, (pose, scan) in enumerate(zip(odometry, ranges, strict=True)):
        numbers = " ".join(f"{value:.3f}" for value in (*scan, *pose, *pose))
        lines.append(f"FLASER {len(scan)} {numbers} {time} robot {time}")
    (folder / "drive.log").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    plan = building(seed=1)
    write(Path(sys.argv[1]), plan, *drive(plan, 260, seed=1)[1:])
