"""The localizer on real robots, with its default settings.

python benches/robots.py DATA [--seeds 10] [--only jarvis ship intel guardian wean]

DATA holds bags/, wean/ and intel/; docs/localization.md says where they come from. Guardian and
Wean have no reference, so a run is compared with the path from the true start on the same seed.
"""

import argparse
import gzip
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from motes.localization import Localizer, OccupancyMap, Scan, read_bag
from motes.localization.bag_files import Bag
from motes.localization.bags import recorded_poses
from motes.localization.reference import errors_against, on_map

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from intel_lab import NEAR, Lab

#: The map, the bag, the laser, the reference, and the map's pose in the reference's frame.
SURVEYED = {
    "jarvis": (
        "i-108_10mm.yaml",
        "jarvis_circular_path_fast.bag",
        "/driver_laser_navigation/laser_scan",
        "/pose_ground_truth",
        (-14.51151285, -3.73275339, 0.02680907),
    ),
    "ship": (
        "ship_interior_10mm.yaml",
        "ship_interior_with_tilting_laser.bag",
        "/base_scan",
        "/base_pose_ground_truth",
        (0, 0, 0),
    ),
}
#: A run from a point within a recording lasts this many scans.
STRETCH = 300


def follow(floor, scans, seed, start=None):
    """A row of (time, x, y, heading, lost) for each scan."""
    localizer = Localizer(floor, initial_pose=start, seed=seed, threads=1)
    return np.array([(scan.time, *localizer.update_scan(scan), localizer.lost) for scan in scans])


def surveyed(folder, map_name, bag_name, laser, topic, origin):
    floor, scans = OccupancyMap.load(folder / map_name), list(read_bag(folder / bag_name, laser))
    with Bag(folder / bag_name) as bag:
        reference = on_map(recorded_poses(bag, topic), np.array(origin))

    def trial(seed):
        path = follow(floor, scans, seed, reference[0, 1:])
        return {"RMSE": errors_against(reference, path[:, :4]).position, "lost": path[:, 4].mean()}

    return trial


def corridor(floor, scans, start):
    def trial(seed):
        path = follow(floor, scans, seed, start)
        first = np.random.default_rng(seed).integers(len(scans) - STRETCH)
        figures = {"jump": np.hypot(*np.diff(path[:, 1:3].T)).max(), "lost": path[:, 4].mean()}
        for name, rows in {
            "no start": slice(None),
            "within": slice(first, first + STRETCH),
        }.items():
            run = follow(floor, scans[rows], seed)
            off = np.hypot(*(run - path[rows])[:, 1:3].T) > 1
            figures[f"{name}: off and not lost"] = np.mean(off & (run[:, 4] == 0))
            figures[f"{name}: lost"], figures[f"{name}: ends right"] = run[:, 4].mean(), not off[-1]
        return figures

    return trial


def intel(folder):
    lab = Lab(folder)

    def trial(seed):
        errors, lost, _ = lab.track(seed, threads=1)
        figures = {"RMSE": np.sqrt(np.mean(errors**2)), "lost": lost.mean()}
        for name, run in {"unknown start": lab.wake, "kidnapped": lab.kidnap}.items():
            errors, lost, _ = np.stack([run(2 * seed + i, threads=1) for i in range(2)], axis=1)
            figures[f"{name}: found"] = np.mean(errors[:, -1] < NEAR)
            figures[f"{name}: off and not lost"] = np.mean((errors > 1) & (lost == 0))
        return figures

    return trial


def wean_map(path):
    """Each value is the chance of being free, which is cut at ROS's usual thresholds."""
    text = gzip.decompress(path.read_bytes()).decode().partition("global_map[0]")[2]
    free = np.array(text.split("\n", 1)[1].split(), float).reshape(800, 800).T
    return OccupancyMap(
        np.select([free < 0, 1 - free > 0.65, 1 - free < 0.196], [-1, 100, 0], -1), 0.1
    )


def wean_scans(path):
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    rows = np.array([line.split()[1:] for line in lines if line.startswith("L")], float)
    geometry = np.radians(np.arange(-90, 90)), np.array([0.25, 0, 0]), 81.0
    return [Scan(row[-1], row[:3] * [0.01, 0.01, 1], row[6:-1] / 100, *geometry) for row in rows]


def trials(data, wanted):
    for name, files in SURVEYED.items():
        if name in wanted:
            yield name, surveyed(data / "bags" / name, *files)
    if "intel" in wanted:
        yield "intel", intel(data / "intel")
    for name, plan, start in [
        ("guardian_controller_2", "lab_10mm", (-3.35, -1.12, -0.04)),
        ("guardian_3", "lab_slam", (-1.34, -0.98, -0.06)),
    ] * ("guardian" in wanted):
        folder = data / "bags" / "guardian"
        scans = list(read_bag(folder / f"{name}.bag", "/scan"))
        yield name, corridor(OccupancyMap.load(folder / f"{plan}.yaml"), scans, start)
    for name, start in [
        ("robotdata1", (40.05, 41.4, -1.68)),
        ("robotdata2", (39.77, 41.52, -1.67)),
    ] * ("wean" in wanted):
        scans = wean_scans(data / "wean" / f"{name}.log.gz")
        yield name, corridor(wean_map(data / "wean" / "wean.dat.gz"), scans, start)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=[*SURVEYED, "intel", "guardian", "wean"])
    arguments = parser.parse_args()
    runs, found = dict(trials(arguments.data, arguments.only)), defaultdict(list)
    for seed in range(arguments.seeds):
        for name, trial in runs.items():
            began = time.process_time()
            figures = trial(seed) | {"seconds": time.process_time() - began}
            print(
                f"seed {seed}, {name}:",
                "; ".join(f"{k} {v:.3f}" for k, v in figures.items()),
                flush=True,
            )
            for figure, value in figures.items():
                found[name, figure].append(value)
    print(f"\n{'':55}  mean  least   most")
    for (name, figure), values in found.items():
        print(f"{name:22} {figure:32}{np.mean(values):6.3f} {min(values):6.3f} {max(values):6.3f}")


if __name__ == "__main__":
    main()
