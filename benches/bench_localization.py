"""The maze step and a 60-beam laser update, at 1e5 particles. Target: each 10x vectorised numpy.

The laser update is all of `Localizer.update`: choosing beams, resampling, moving, weighing, the
moments and the best cluster. Numpy does the same, but does not cluster.
"""

import numpy as np
import pytest
from scipy import ndimage

import motes
import simulated_building
import workloads
from motes.localization import Localizer
from peers import with_numpy

COUNT, BEAMS = 100_000, 60
UNIT = "particle and step"


@pytest.mark.parametrize("peer", ["motes", "numpy"])
def test_maze(race, peer):
    walk = workloads.MAZE.simulate(60, seed=1)
    ours = motes.ParticleFilter(workloads.maze(), COUNT, threshold=1, seed=1)
    rows = np.column_stack([walk.ranges, walk.compass])

    def run():
        if peer == "motes":
            return ours.run(walk.ranges, inputs=walk.compass).mean
        return with_numpy.bootstrap(with_numpy.maze(), rows, COUNT, 1)[0]

    means = race("maze step, 100,000 particles", peer, run, COUNT * len(rows), UNIT)
    assert np.linalg.norm(means[-1] - walk.positions[-1]) < 0.5


class NumpyLocalizer:
    """Vectorised over particles and beams."""

    def __init__(self, floor, start, odometry):
        self.size, self.margin, std = (
            floor.resolution,
            16,
            np.hypot(0.15, floor.resolution / 12**0.5),
        )
        faces = floor.occupied & ~ndimage.binary_erosion(floor.occupied)
        distances = ndimage.distance_transform_edt(~np.pad(faces, self.margin), self.size)
        self.field = 0.3 * np.log(0.9 * np.exp(-0.5 * (distances / std) ** 2) + 0.1)
        self.rng, self.odometry = np.random.default_rng(1), odometry
        self.x = self.rng.normal(start[:, None], [[0.25], [0.25], [0.2]], (3, COUNT))

    def update(self, odometry, ranges, angles):
        x, (dx, dy, turn) = self.x, odometry - self.odometry
        cos, sin, turn = np.cos(self.odometry[2]), np.sin(self.odometry[2]), motes.wrap_angle(turn)
        ahead, left, self.odometry = cos * dx + sin * dy, cos * dy - sin * dx, odometry
        rates = np.array([[0.12, 0.1], [0.12, 0.1], [0.12, 0.12]]) ** 2
        cos, sin = np.cos(x[2]), np.sin(x[2])
        x[0] += cos * ahead - sin * left
        x[1] += sin * ahead + cos * left
        x[2] += turn
        std = np.sqrt(rates @ [np.hypot(dx, dy), abs(turn)] + 1e-4)
        x += std[:, None] * self.rng.standard_normal(x.shape)

        hit = np.flatnonzero(ranges < simulated_building.MAX_RANGE)
        hit = hit[((np.arange(BEAMS) + 0.5) * len(hit) / BEAMS).astype(int)]
        cos, sin, cells = np.cos(x[2]), np.sin(x[2]), x[:2] / self.size + self.margin
        reach = ranges[hit] / self.size
        scores = self.score(
            cells, cos, sin, reach * np.cos(angles[hit]), reach * np.sin(angles[hit])
        )

        weights = np.exp(scores - scores.max())
        weights /= weights.sum()
        self.pose = np.array([*(x[:2] @ weights), np.arctan2(sin @ weights, cos @ weights)])
        offsets = x - self.pose[:, None]
        offsets[2] -= 2 * np.pi * np.rint(offsets[2] / (2 * np.pi))
        self.cov = (offsets * weights) @ offsets.T
        ends = np.minimum((COUNT * np.cumsum(weights) + self.rng.random()).astype(int), COUNT)
        ends[-1] = COUNT
        self.x = np.repeat(x, np.diff(ends, prepend=0), axis=1)

    def score(self, cells, cos, sin, ahead, left):
        (height, width), ahead, left = self.field.shape, ahead[:, None], left[:, None]
        column = np.clip(cells[0] + cos * ahead - sin * left, 0, width - 1).astype(np.int32)
        row = np.clip(cells[1] + sin * ahead + cos * left, 0, height - 1).astype(np.int32)
        return self.field.take(row * width + column).sum(axis=0)


class TunedLocalizer(NumpyLocalizer):
    """A loop over the beams, with one BLAS call for each, in buffers that stay in the cache."""

    def score(self, cells, cos, sin, ahead, left):
        frame, width = np.array([cells, [cos, sin], [-sin, cos]]).reshape(3, -1), len(self.field.T)
        scores, ends = np.zeros(COUNT), np.empty((2, COUNT))
        last = np.array(self.field.shape[::-1], float)[:, None] - 1
        for beam in zip(np.ones(BEAMS), ahead, left, strict=True):
            np.dot(beam, frame, out=ends.reshape(-1))
            column, row = np.clip(ends, 0, last, out=ends).astype(np.int32)
            row *= width
            row += column
            scores += self.field.take(row)
        return scores


PEERS = {"numpy": NumpyLocalizer, "numpy, a beam at a time": TunedLocalizer}


@pytest.mark.parametrize("peer", ["motes", *PEERS])
def test_laser(race, peer):
    floor = simulated_building.building(seed=1)
    truth, odometry, ranges = simulated_building.drive(floor, 4, seed=1)
    if peer in PEERS:
        localizer = PEERS[peer](floor, truth[0], odometry[0])
    else:
        counts = {"min_particles": COUNT, "max_particles": COUNT, "kidnap_probability": 0}
        reach = simulated_building.MAX_RANGE
        localizer = Localizer(floor, initial_pose=truth[0], max_range=reach, seed=1, **counts)
    # Out and back, so that each round begins where the last one ended.
    course = [0, 1, 2, 3, 2, 1]

    def run():
        for row in course:
            localizer.update(odometry[row], ranges[row], simulated_building.ANGLES)
        return localizer.pose

    pose = race("60-beam laser update, 100,000 particles", peer, run, COUNT * len(course), UNIT)
    assert np.abs(pose - truth[course[-1]]).max() < 0.1
