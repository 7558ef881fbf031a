"""A contest in a maze, as a still picture and as an animation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image
from scipy.ndimage import gaussian_filter

from ..._arguments import Floats
from ..._files import replacing
from ..contest import FOUND, Attempt
from ..maze import Maze, Walk
from . import canvas
from .canvas import AMBER, CYAN, FAINT, FLOOR, GREEN, INK, ROSE, VIOLET, WALL

_COLOURS = {"sis": ROSE, "sir": AMBER, "auxiliary": GREEN, "regularized": VIOLET}
_GLOW = LinearSegmentedColormap.from_list("glow", ["#ff5a1f00", "#ff6a1f70", "#ffb238d0"])
_DOT: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgewidth": 0}
_STATION = _DOT | {"marker": "^", "color": CYAN}
_ROBOT = _DOT | {"color": "none", "markeredgecolor": INK, "markeredgewidth": 1.6}
_KEY = (
    ("particles", _DOT | {"color": AMBER, "markersize": 5}),
    ("the robot", _ROBOT | {"markersize": 9}),
    ("radio station", _STATION | {"markersize": 8}),
    ("measured range", {"color": CYAN, "linewidth": 1, "alpha": 0.6}),
)
#: The rows of the robot's trail.
_TRAIL = 40
#: The rows after waking, or after a kidnapping, that the animation lingers on.
_SEARCH = 25


def still_rows(steps: int, kidnap_at: int | None) -> list[int]:
    """Waking, searching and the end."""
    rows = (0, 6, steps) if kidnap_at is None else (0, kidnap_at + 2, steps)
    return sorted({min(row, steps - 1) for row in rows})


def animation_rows(steps: int, kidnap_at: int | None) -> list[int]:
    """Every row of a search, and at most 80 of the others."""
    rows = {*range(0, steps, max(2, -(-steps // 80))), steps - 1}
    for first in {0, kidnap_at or 0}:
        rows.update(range(max(first - 1, 0), min(first + _SEARCH, steps)))
    return sorted(rows)


@dataclass(frozen=True)
class Scene:
    maze: Maze
    walk: Walk
    kidnap_at: int | None
    attempts: Sequence[Attempt]

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        return float(np.clip(self.maze.height / self.maze.width, 0.3, 1.3))

    def caption(self, row: int) -> str:
        if row == 0:
            return "step 0: where am I?"
        if self.kidnap_at is not None and 0 <= row - self.kidnap_at < 8:
            return f"step {row}: carried off" + f" at step {self.kidnap_at}" * (
                row > self.kidnap_at
            )
        return f"step {row}"


class _Panel:
    """One filter's view of the maze, `width` inches wide."""

    def __init__(self, axes: Any, scene: Scene, attempt: Attempt, width: float) -> None:
        self._scene, self._attempt, maze = scene, attempt, scene.maze
        self._stations, scale = maze.stations, (width / 4) ** 0.6
        frame = {"origin": "lower", "extent": (0, maze.width, 0, maze.height)}
        walls = ListedColormap([WALL, FLOOR])
        axes.imshow(maze.free, cmap=walls, vmin=0, vmax=1, interpolation="nearest", **frame)
        self._glow = axes.imshow(
            [[0]], cmap=_GLOW, vmin=0, vmax=1, interpolation="bilinear", **frame
        )

        def line(**style: Any) -> Any:
            return axes.plot([], [], **style)[0]

        self._particles = line(color=FAINT, alpha=0.4, markersize=1.1 * scale, **_DOT)
        self._circle = line(color=CYAN, alpha=0.6, linewidth=0.7 * scale)
        self._trail = line(color=INK, alpha=0.5, linewidth=0.8 * scale, solid_capstyle="round")
        self._draws = line(color="#ffd98a", alpha=0.5, markersize=1.2 * scale, **_DOT)
        stations = line(markersize=6.5 * scale, **_STATION)
        stations.set_data(*self._stations.T)
        self._robot = line(markersize=10 * scale, **_ROBOT)
        axes.set(xlim=(0, maze.width), ylim=(0, maze.height))
        axes.set_axis_off()
        above = {"textcoords": "offset points", "xycoords": "axes fraction", "xytext": (0, 5)}
        axes.annotate(attempt.title, (0, 1), color=_COLOURS[attempt.name], weight="bold", **above)
        self._note = axes.annotate("", (1, 1), color=FAINT, ha="right", **above)
        self.artists = [self._glow, *axes.lines, self._note]

    def show(self, row: int) -> None:
        scene, attempt = self._scene, self._attempt
        glimpse, position = attempt.glimpses[row], scene.walk.positions[row]
        self._glow.set_data(_glow(glimpse.draws, scene.maze))
        self._particles.set_data(*glimpse.particles.T)
        self._draws.set_data(*glimpse.draws.T)
        first = scene.kidnap_at if scene.kidnap_at and row >= scene.kidnap_at else 0
        self._trail.set_data(*scene.walk.positions[max(first, row - _TRAIL) : row + 1].T)
        self._robot.set_data(*position[:, None])
        nearest = self._stations[np.hypot(*(self._stations - position).T).argmin()]
        turn = np.linspace(0, 2 * np.pi, 120)
        circle = max(scene.walk.ranges[row], 0) * np.array([np.cos(turn), np.sin(turn)])
        self._circle.set_data(*(nearest[:, None] + circle))
        self._note.set_text(f"{attempt.counts[row]:,} particles, off by {attempt.errors[row]:.2f}")


def _glow(draws: Floats, maze: Maze) -> Floats:
    """The cloud's density, from 0 to 1, with its faint parts lifted."""
    per_cell = 240 / max(maze.width, maze.height)
    bins = max(round(per_cell * maze.height), 1), max(round(per_cell * maze.width), 1)
    counts = np.histogram2d(draws[:, 1], draws[:, 0], bins, [(0, maze.height), (0, maze.width)])[0]
    density = gaussian_filter(counts, 2.2)
    return np.asarray(np.sqrt(density / max(density.max(), 1)))


def draw_still(scene: Scene, path: Path) -> None:
    """Each filter at three moments, above the errors of all."""
    rows, attempts = still_rows(len(scene.walk.ranges), scene.kidnap_at), scene.attempts
    # One filter's moments read from left to right; several filters stand side by side.
    alone = len(attempts) == 1
    shape = (1, len(rows)) if alone else (len(rows), len(attempts))
    width = min(13.6 / shape[1], 5)
    heights = [width * scene.aspect + 0.7] * shape[0] + [2.6]
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.1, wspace=0, hspace=0)
    figure = canvas.new_figure(width * shape[1] + 0.7, sum(heights) + 0.5, layout=layout)
    grid = figure.add_gridspec(shape[0] + 1, shape[1], height_ratios=np.subtract(heights, 0.7))
    for i, row in enumerate(rows):
        for j, attempt in enumerate(attempts):
            axes = figure.add_subplot(grid[j, i] if alone else grid[i, j])
            _Panel(axes, scene, attempt, width).show(row)
            if j == 0:
                axes.set_title(scene.caption(row), loc="left", color=INK, pad=22)
    _draw_errors(figure.add_subplot(grid[-1, :]), scene)
    canvas.add_key(figure, _KEY, loc="outside lower center")
    canvas.save(figure, path)


def _draw_errors(axes: Any, scene: Scene) -> None:
    for attempt in scene.attempts:
        errors = np.maximum(attempt.errors, 0.02)
        axes.semilogy(errors, color=_COLOURS[attempt.name], label=attempt.title, linewidth=1.3)
    axes.axhline(FOUND, color=FAINT, linewidth=0.8, linestyle=":", label=f"found: within {FOUND}")
    if scene.kidnap_at is not None:
        axes.axvline(scene.kidnap_at, color=INK, linewidth=0.8, linestyle="--", label="carried off")
    canvas.style_chart(axes, "step", "error, in cells")
    axes.set_ylim(0.02, 6 * max(scene.maze.width, scene.maze.height))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.margins(x=0)
    backing = {"facecolor": FLOOR, "edgecolor": "none", "framealpha": 1}
    axes.legend(ncols=6, labelcolor=FAINT, loc="upper right", **backing)


def draw_animation(scene: Scene, path: Path) -> None:
    """A GIF of the clouds collapsing."""
    figure, panels = _animation_figure(scene)
    caption = figure.text(0.02, 1 - 0.33 / figure.get_figheight(), "", color=INK, size=14)
    moving = [caption, *(artist for panel in panels for artist in panel.artists)]
    for artist in moving:
        artist.set_animated(True)
    surface: Any = figure.canvas
    surface.draw()
    background = surface.copy_from_bbox(figure.bbox)

    def frame(row: int) -> Image.Image:
        surface.restore_region(background)
        caption.set_text(scene.caption(row))
        for panel in panels:
            panel.show(row)
        for artist in moving:
            figure.draw_artist(artist)
        return Image.fromarray(np.asarray(surface.buffer_rgba())[..., :3].copy())

    rows = animation_rows(len(scene.walk.ranges), scene.kidnap_at)
    # One palette for all, so that a frame stores only what has changed.
    stills = still_rows(rows[-1] + 1, scene.kidnap_at)
    samples = np.vstack([np.asarray(frame(row)) for row in stills])
    palette = Image.fromarray(samples).quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1)
    first, *rest = (frame(row).quantize(palette=palette, dither=Image.Dither.NONE) for row in rows)
    with replacing(path) as file:
        delays = [_delay(row, rows[-1], scene.kidnap_at) for row in rows]
        first.save(file, "GIF", save_all=True, append_images=rest, duration=delays, loop=0)


def _animation_figure(scene: Scene) -> tuple[Figure, list[_Panel]]:
    columns = min(len(scene.attempts), 2)
    lines = -(-len(scene.attempts) // columns)
    # In inches: the gap round a panel, and the bands for the caption, a title and the key.
    gap, caption, title, key = 0.18, 0.45, 0.32, 0.45
    width = min(8.6 / columns**0.8, 6 / lines**0.8 / scene.aspect)
    height = width * scene.aspect
    size = np.array([columns * (width + gap) + gap, lines * (height + title) + caption + key])
    figure, panels = canvas.new_figure(*size), []
    for index, attempt in enumerate(scene.attempts):
        line, column = divmod(index, columns)
        corner = gap + column * (width + gap), key + (lines - 1 - line) * (height + title)
        axes = figure.add_axes((*(corner / size), *((width, height) / size)))
        panels.append(_Panel(axes, scene, attempt, width))
    canvas.add_key(figure, _KEY, loc="lower center")
    return figure, panels


def _delay(row: int, last: int, kidnap_at: int | None) -> int:
    """In milliseconds: long when the search begins, and shorter as it narrows."""
    since = row - kidnap_at if kidnap_at and row >= kidnap_at else row
    return 1200 if since == 0 or row == last else max(90, 400 - 20 * since)
