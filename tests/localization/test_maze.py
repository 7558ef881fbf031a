"""The maze, its model and its simulator."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage, stats

import maze_study
import motes
from motes.localization import Maze

TINY = """
    #####
    #S..#
    #.#S.
    #####
"""


def test_the_origin_is_at_the_lower_left():
    maze = Maze(TINY)
    assert (maze.width, maze.height) == (5, 4)
    assert maze.stations.tolist() == [[3.5, 1.5], [1.5, 2.5]]
    points = [[2.5, 2.5], [2.5, 1.5], [4.9, 1.5], [5.1, 1.5], [np.nan, 1.5]]
    assert maze.is_free(points).tolist() == [True, False, True, False, False]
    assert str(Maze(str(maze))) == str(maze)


def test_the_prior_is_uniform_over_the_free_cells():
    maze = Maze(TINY)
    points = motes.ParticleFilter(maze.model(), 60_000, seed=1).particles
    assert maze.is_free(points).all()
    _, counts = np.unique(np.floor(2 * points), axis=0, return_counts=True)
    assert len(counts) == 4 * 6 and stats.chisquare(counts).pvalue > 0.001


def test_a_step_follows_the_compass_and_a_wall_halves_the_likelihood():
    maze = Maze(TINY)
    model = maze.model(step_length=0.8, compass_spread=0.4, range_std=0.7)
    tracker = motes.ParticleFilter(model, 5000, threshold=0, seed=1)
    before = tracker.particles
    tracker.predict(u=0.3)
    after = tracker.particles
    dx, dy = (after - before).T
    np.testing.assert_allclose(np.hypot(dx, dy), 0.8)
    assert stats.kstest(np.arctan2(dy, dx), stats.uniform(0.1, 0.4).cdf).pvalue > 0.001
    tracker.update(1.0)
    nearest = np.linalg.norm(after[:, None] - maze.stations, axis=2).min(axis=1)
    likelihood = stats.norm.pdf(1.0, nearest, 0.7) * np.where(maze.is_free(after), 1, 0.5)
    assert (after[:, 0] > 5).any()
    np.testing.assert_allclose(tracker.weights, likelihood / likelihood.sum())


def test_the_simulated_robot_obeys_the_model_except_when_it_is_carried_off():
    maze = Maze.reference()
    walk = maze.simulate(2000, step_length=1.3, kidnap_at=700, seed=1)
    moves = np.diff(walk.positions, axis=0)
    honest = np.arange(1, 2000) != 700
    np.testing.assert_array_equal(np.isclose(np.hypot(*moves.T), 1.3), honest)
    slips = motes.wrap_angle(np.arctan2(moves[:, 1], moves[:, 0]) - walk.compass[1:])[honest]
    assert stats.kstest(slips, stats.uniform(-0.15, 0.3).cdf).pvalue > 0.001
    assert maze.is_free(walk.positions).all()
    assert maze.is_free(walk.positions[1:] - moves / 13 * 6)[honest].all()
    nearest = np.linalg.norm(walk.positions[:, None] - maze.stations, axis=2).min(axis=1)
    assert stats.kstest(walk.ranges - nearest, stats.norm(0, 0.2).cdf).pvalue > 0.001


@pytest.mark.parametrize(("width", "height"), [(4, 4), (5, 30), (25, 16), (41, 23)])
def test_a_generated_maze_is_walled_connected_and_fixed_by_its_seed(width, height):
    for seed in range(5):
        maze = Maze.generate(width, height, n_stations=3, seed=seed)
        assert maze.free.shape == (height, width) and len(maze.stations) == 3
        assert maze.free.sum() == maze.free[1:-1, 1:-1].sum()
        assert ndimage.label(maze.free)[1] == 1
        assert str(maze) == str(Maze.generate(width, height, n_stations=3, seed=seed))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_the_same_maze(encoding, tmp_path):
    (tmp_path / "maze.txt").write_text(TINY, encoding, newline="\r\n")
    assert str(Maze.load(tmp_path / "maze.txt")) == str(Maze(TINY))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n \n", "empty"),
        ("###\n#S\n###", "line 2 has 2 cells, but line 1 has 3"),
        ("\n###\n#Sx\n###", "line 3 has 'x'"),
        ("#.#", "0 stations"),
        ("S" * 201, "201 stations"),
        ("S" + "." * 1000, "at most 1,000"),
        (".\n" * 1_100_000, "too large"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_maze_is_refused_by_file_and_line(text, message, tmp_path):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(ValueError, match=f"bad.txt.*{message}"):
        Maze.load(tmp_path / "bad.txt")


def test_a_robot_that_cannot_move_says_so():
    with pytest.raises(ValueError, match=r"stuck.*step_length=9"):
        Maze(TINY).simulate(5, step_length=9, seed=1)


@pytest.mark.parametrize("name", ["SIR", "auxiliary", "regularized"])
def test_the_robot_is_found_and_found_again(name):
    build = maze_study.FILTERS[name]
    errors, _ = maze_study.study(partial(build, n_particles=5000), range(10))
    assert np.sum(errors < 0.5) >= 9
    errors, counts = maze_study.study(
        partial(build, **maze_study.RECOVERING), range(10), kidnap=True
    )
    assert np.sum(errors < 0.5) >= 9 and counts.mean() < 4000


def test_without_recovery_it_stays_lost():
    build = partial(maze_study.FILTERS["SIR"], n_particles=2000)
    assert np.sum(maze_study.study(build, range(10), kidnap=True)[0] < 0.5) <= 2
