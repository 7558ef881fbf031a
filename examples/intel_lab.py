"""A real laser log: tracking, global localization and kidnapping in the Intel Research Lab.

python examples/intel_lab.py FOLDER [--trials 20] [--seed 0]

FOLDER holds intel.yaml with its image, intel.log, and reference.csv (time, x, y, heading). The log
was recorded by Dirk Haehnel, and its poses were corrected by Cyrill Stachniss.
"""

import argparse
from pathlib import Path

import numpy as np

from motes.localization import Localizer, OccupancyMap, read_carmen

NEAR = 0.3


def seen_from(pose, other):
    cos, sin, (dx, dy, turn) = np.cos(pose[2]), np.sin(pose[2]), other - pose
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, turn])


class Lab:
    def __init__(self, folder):
        self.map = OccupancyMap.load(Path(folder) / "intel.yaml")
        self.scans = read_carmen(Path(folder) / "intel.log")
        self.truth = np.loadtxt(Path(folder) / "reference.csv", delimiter=",", skiprows=1)[:, 1:]

    def follow(self, localizer, first, count, standing_at=None):
        """The error, the lost flag and the number of particles at each of `count` scans.

        With `standing_at`, the odometry is turned and shifted so that it goes on from that pose.
        """
        outcomes = []
        for index in range(first, first + count):
            scan = self.scans[index]
            odometry = scan.odometry
            if standing_at is not None:
                # The first origin, as the robot sees it, fixes the frame to go on in.
                moved = seen_from(self.scans[first].odometry, odometry)
                odometry = seen_from(seen_from(standing_at, np.zeros(3)), moved)
            pose = localizer.update(odometry, scan.ranges, scan.angles)
            error = np.linalg.norm(pose[:2] - self.truth[index, :2])
            outcomes.append((error, localizer.lost, len(localizer.weights)))
        return np.transpose(outcomes)

    def track(self, seed, **options):
        localizer = Localizer(self.map, initial_pose=self.truth[0], seed=seed, **options)
        return self.follow(localizer, 0, len(self.scans))

    def wake(self, seed, scans=15, **options):
        first = np.random.default_rng(seed).integers(len(self.scans) - scans)
        return self.follow(Localizer(self.map, seed=seed, **options), first, scans)

    def kidnap(self, seed, scans=40, before=20, **options):
        """Tracked for a while, then carried 5 m or more, which the odometry does not show."""
        rng = np.random.default_rng(seed)
        first = rng.integers(len(self.scans) - before)
        last = first + before - 1
        away = np.linalg.norm(self.truth[:-scans, :2] - self.truth[last, :2], axis=1) >= 5
        localizer = Localizer(self.map, initial_pose=self.truth[first], seed=seed, **options)
        self.follow(localizer, first, before)
        landing = rng.choice(np.flatnonzero(away))
        return self.follow(localizer, landing, scans, standing_at=self.scans[last].odometry)


def report(title, trials):
    errors, lost, counts = np.swapaxes(trials, 0, 1)
    found = errors[:, -1] < NEAR
    # The scans that it took to come near for good.
    needed = [1 + np.max(np.flatnonzero(row >= NEAR) + 1, initial=0) for row in errors[found]]
    print(
        f"{title}: {found.sum()} of {len(found)} within {NEAR} m after {errors.shape[1]} scans; "
        f"needed a median of {np.median(needed):.0f} scans, at most {max(needed)}; "
        f"of {np.sum(errors > 1)} scans over 1 m off, {np.sum((errors > 1) & (lost == 0))} were "
        f"not flagged lost; of {np.sum(errors < NEAR)} within {NEAR} m, "
        f"{np.sum((errors < NEAR) & (lost == 1))} were; {counts.mean():,.0f} particles on average"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    lab, seeds = Lab(arguments.folder), range(arguments.seed, arguments.seed + arguments.trials)
    errors, lost, counts = lab.track(arguments.seed)
    print(
        f"tracking: RMSE {np.sqrt(np.mean(errors**2)):.3f} m, worst {errors.max():.2f} m; flagged "
        f"lost on {lost.sum():.0f} of {len(lost)} scans; {counts.mean():,.0f} particles on average"
    )
    report("unknown start", [lab.wake(seed) for seed in seeds])
    report("kidnapped", [lab.kidnap(seed) for seed in seeds])


if __name__ == "__main__":
    main()
