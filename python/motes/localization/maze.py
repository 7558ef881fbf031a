"""The maze robot: a compass, steps of one length, and the range to the nearest radio station.

One range fits whole circles of places, so the cloud starts with many peaks. The robot's own
movement, and the walls, then rule them out one by one.
"""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arguments import Floats, Seed, real_array, real_number, seed_bits, whole_number
from .._memory import require_memory
from ..distributions import Custom, Normal, Uniform
from ..model import Model, Step
from ..trace import lookup
from .layouts import random_layout
from .priors import draw_from_cells
from .reading import read_text

MAX_SIDE, MAX_STATIONS = 1000, 200

#: What a particle's likelihood is multiplied by in a wall, or outside the maze.
_WALL_PENALTY = 0.5
#: How many directions the simulated robot tries before it counts as stuck.
_TRIES = 2000


@dataclass(frozen=True, eq=False)
class Walk:
    """A simulated robot's T rows. Filter it with `run(walk.ranges, inputs=walk.compass)`.

    Attributes:
        positions: (T, 2), the truth.
        compass: (T,), the reading for the step that ends at each row, in radians from the x axis.
        ranges: (T,), the measured distance to the nearest station.
    """

    positions: Floats
    compass: Floats
    ranges: Floats


class Maze:
    """Walls and radio stations on a grid, drawn as text.

    `#` is a wall, `.` is free, and `S` is a station at the centre of a free cell. One character
    is one unit, and the origin is at the lower left. A side has at most 1,000 cells, and there
    are at most 200 stations.

    >>> maze = Maze.reference()
    >>> walk = maze.simulate(150, seed=1)
    >>> result = ParticleFilter(maze.model(), 5000).run(walk.ranges, inputs=walk.compass)
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(f"text must be a string, not {text!r}; Maze.load reads a file")
        self._lines = _checked_lines(text)
        cells = np.array([list(line) for line in reversed(self._lines)])
        self._free = np.asarray(cells != "#")
        self._stations = np.argwhere(cells == "S")[:, ::-1] + 0.5
        if not 1 <= len(self._stations) <= MAX_STATIONS:
            raise ValueError(
                f"the maze has {len(self._stations):,} stations (S); 1 to {MAX_STATIONS} are needed"
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a text file."""
        text = read_text(path, 2 * MAX_SIDE**2, "a maze")
        try:
            return cls(text)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def reference(cls) -> Self:
        """The maze that comes with motes: 24 by 14, with 7 stations."""
        return cls.load(Path(__file__).with_name("maze.txt"))

    @classmethod
    def generate(
        cls, width: int = 25, height: int = 16, *, n_stations: int = 7, seed: Seed = None
    ) -> Self:
        """A random maze in which every free cell can be reached from every other."""
        width = whole_number("width", width, 4, MAX_SIDE)
        height = whole_number("height", height, 4, MAX_SIDE)
        rng = np.random.default_rng(seed_bits(seed))
        cells = np.where(random_layout(width, height, rng), ".", "#")
        free = np.flatnonzero(cells == ".")
        n_stations = whole_number("n_stations", n_stations, 1, min(MAX_STATIONS, len(free)))
        cells.flat[rng.choice(free, n_stations, replace=False)] = "S"
        return cls("\n".join(map("".join, cells)))

    @property
    def width(self) -> int:
        return len(self._lines[0])

    @property
    def height(self) -> int:
        return len(self._lines)

    @property
    def free(self) -> NDArray[np.bool_]:
        """(height, width). The cell that holds the point (x, y) is `free[int(y), int(x)]`."""
        return self._free.copy()

    @property
    def stations(self) -> Floats:
        """Their (x, y), (n_stations, 2)."""
        return np.array(self._stations)

    def is_free(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Whether each of `points` (..., 2) is inside the maze and not in a wall."""
        given = real_array("points", points)
        if given.shape[-1:] != (2,):
            raise ValueError(f"points has shape {given.shape}; (..., 2) is needed")
        x, y = given[..., 0], given[..., 1]
        inside = (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)
        return np.asarray(inside & (lookup(self._free, y, x) == 1))

    def model(
        self, *, step_length: float = 0.5, compass_spread: float = 0.3, range_std: float = 0.2
    ) -> Model:
        """The robot as a model: the state is (x, y), the input is the compass, and y is the range.

        The prior is uniform over the free cells. A particle in a wall has its likelihood halved.

        Args:
            step_length: in cells.
            compass_spread: a step's direction is uniform within half of this from the compass
                reading, in radians.
            range_std: the standard deviation of a measured range, in cells.
        """
        step_length, compass_spread, range_std = _checked(step_length, compass_spread, range_std)
        free, stations = self._free, self._stations
        # The rim stands for all that is outside.
        penalties = np.where(np.pad(free, 1), 0.0, math.log(_WALL_PENALTY))

        def initial(step: Step) -> Any:
            return np.array(draw_from_cells(free, step))

        def transition(x: Any, step: Step) -> Any:
            compass = step.u[0]
            heading = step.draw(Uniform(compass - compass_spread / 2, compass + compass_spread / 2))
            return x + step_length * np.array([np.cos(heading), np.sin(heading)])

        def observation(x: Any, step: Step) -> Custom:
            distance = np.sqrt(np.min(np.sum((stations - x) ** 2, axis=1)))
            measured = Normal(distance, range_std)
            return Custom(
                lambda y: measured.log_density(y) + lookup(penalties, x[1] + 1, x[0] + 1),
                sample=lambda draw: draw(measured),
                mean=distance,
                cov=range_std**2,
            )

        return Model(initial, transition, observation, names=["x", "y"])

    def simulate(
        self,
        steps: int,
        *,
        step_length: float = 0.5,
        compass_spread: float = 0.3,
        range_std: float = 0.2,
        turn_std: float = 0.3,
        kidnap_at: int | None = None,
        seed: Seed = None,
    ) -> Walk:
        """A robot that wakes anywhere and wanders for `steps` rows, turning away from walls.

        `turn_std` is the standard deviation of its turn at each step, in radians. At row
        `kidnap_at` it is carried to some other place, which the compass does not show. The other
        arguments are those of `model`.
        """
        step_length, compass_spread, range_std = _checked(step_length, compass_spread, range_std)
        steps = whole_number("steps", steps, 1)
        turn_std = real_number("turn_std", turn_std, 0, 1e6)
        if kidnap_at is not None:
            kidnap_at = whole_number("kidnap_at", kidnap_at, 1, steps - 1)
        require_memory(80 * steps, f"steps={steps:,}")
        rng = np.random.default_rng(seed_bits(seed))
        positions, headings = np.empty((steps, 2)), np.empty(steps)
        positions[0], headings[0] = self._anywhere(rng, 1)[0], rng.uniform(-np.pi, np.pi)
        for row in range(1, steps):
            wish = math.remainder(headings[row - 1] + turn_std * rng.standard_normal(), math.tau)
            positions[row], headings[row] = self._stride(positions[row - 1], wish, step_length, rng)
            if row == kidnap_at:
                positions[row] = self._elsewhere(positions[row], rng)
        nearest = np.full(steps, np.inf)
        for station in self._stations:
            np.minimum(nearest, np.hypot(*(positions - station).T), out=nearest)
        compass = headings + compass_spread * rng.uniform(-0.5, 0.5, steps)
        return Walk(positions, compass, nearest + range_std * rng.standard_normal(steps))

    def __str__(self) -> str:
        """The text that `Maze` reads."""
        return "\n".join(self._lines) + "\n"

    def __repr__(self) -> str:
        return f"<Maze: {self.width} by {self.height}, {len(self._stations)} stations>"

    def _anywhere(self, rng: np.random.Generator, count: int) -> Floats:
        corners = rng.choice(np.argwhere(self._free)[:, ::-1], count)
        return np.asarray(corners + rng.random((count, 2)))

    def _elsewhere(self, position: Floats, rng: np.random.Generator) -> Floats:
        """A place that is not among the nearest tenth, so that the robot is truly lost."""
        places = self._anywhere(rng, 100)
        distances = np.hypot(*(places - position).T)
        return np.asarray(places[np.argmax(distances >= np.quantile(distances, 0.1))])

    def _stride(
        self, position: Floats, heading: float, length: float, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        for _ in range(_TRIES):
            move = length * math.cos(heading), length * math.sin(heading)
            if self._is_clear(position, move, checks=math.ceil(10 * length)):
                return position + move, heading
            heading = rng.uniform(-math.pi, math.pi)
        raise ValueError(
            f"the robot is stuck at ({position[0]:.2f}, {position[1]:.2f}): "
            f"every step of step_length={length:g} meets a wall"
        )

    def _is_clear(self, position: Floats, move: tuple[float, float], checks: int) -> bool:
        (height, width), (x, y), (dx, dy) = self._free.shape, position.tolist(), move
        for check in range(1, checks + 1):
            across, up = x + dx * check / checks, y + dy * check / checks
            if not (0 <= across < width and 0 <= up < height and self._free[int(up), int(across)]):
                return False
        return True


def _checked(step_length: float, compass_spread: float, range_std: float) -> tuple[float, ...]:
    return (
        real_number("step_length", step_length, 0, MAX_SIDE, exclusive=True),
        real_number("compass_spread", compass_spread, 0, math.tau),
        real_number("range_std", range_std, 0, exclusive=True),
    )


def _checked_lines(text: str) -> list[str]:
    """Blank lines above and below, and an indent, are no part of the maze."""
    numbered = [(number, line.strip()) for number, line in enumerate(re.split("\r\n?|\n", text), 1)]
    drawn = [number for number, line in numbered if line]
    if not drawn:
        raise ValueError("the maze is empty")
    numbered = numbered[drawn[0] - 1 : drawn[-1]]
    width = len(numbered[0][1])
    for number, line in numbered:
        if stray := re.search("[^#.S]", line):
            raise ValueError(
                f"line {number} has {stray[0]!r}; a maze is made of # (wall), . (free) "
                "and S (station)"
            )
        if len(line) != width:
            raise ValueError(
                f"line {number} has {len(line):,} cells, but line {drawn[0]} has {width:,}"
            )
    if max(width, len(numbered)) > MAX_SIDE:
        raise ValueError(
            f"the maze is {width:,} by {len(numbered):,}; a side has at most {MAX_SIDE:,} cells"
        )
    return [line for _, line in numbered]
