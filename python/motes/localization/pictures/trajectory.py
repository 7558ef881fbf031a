"""A robot's path over its map."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from ..._arguments import Floats
from ..occupancy import OccupancyMap
from ..poses import compose
from ..sensing import thinned
from . import canvas
from .canvas import AMBER, CYAN, FAINT, INK, NIGHT, ROSE, VIOLET

_TIME = LinearSegmentedColormap.from_list("time", [VIOLET, ROSE, AMBER])
_ROOM, _WALL = "#1b2647", "#aab7db"
#: A larger map is drawn with several cells to a pixel.
_MOST_PIXELS = 1200
#: A longer path is drawn with several scans to a step.
_MOST_STEPS = 5000
#: Of a large map, this many metres round the path and the last scan are shown.
_SURROUNDINGS = 8.0


def draw_trajectory(
    floor: OccupancyMap,
    poses: Floats,
    lost: NDArray[np.bool_],
    beams: Floats,
    rivals: Floats,
    reference: Floats | None,
    title: str,
    path: Path,
) -> None:
    """`poses`, `rivals` and `reference` are rows of poses; `beams` are rows of (x, y, x, y)."""
    low, high = _bounds(floor, np.concatenate([poses[:, :2], rivals[:, :2], beams[:, 2:]]))
    aspect = float(np.clip((high - low)[1] / (high - low)[0], 0.35, 1.4))
    width = min(11, 9 / aspect)
    figure = canvas.new_figure(width + 0.7, width * aspect + 1.2, layout="constrained")
    axes = figure.add_subplot()
    _draw_floor(axes, floor)

    lines = list(thinned(beams, 360).reshape(-1, 2, 2))
    axes.add_collection(LineCollection(lines, colors=CYAN, linewidths=0.5, alpha=0.2))
    axes.plot(*beams[:, 2:].T, ".", color=CYAN, markersize=3)
    recorded: dict[str, Any] = {"color": INK, "linewidth": 0.8, "linestyle": (0, (2, 3))}
    if reference is not None:
        axes.plot(*thinned(reference, _MOST_STEPS)[:, :2].T, zorder=3, **recorded)
    last, starts = poses[-1], np.arange(0, len(poses), len(poses) // _MOST_STEPS + 1)
    poses, lost = poses[starts], np.logical_or.reduceat(lost, starts)
    # A step into or out of being lost may be a leap between hypotheses, which was never driven.
    (driven,) = np.nonzero(~lost[:-1] & ~lost[1:])
    steps = [poses[row : row + 2, :2] for row in driven]
    shades = _TIME(driven / max(len(poses) - 2, 1))
    axes.add_collection(LineCollection(steps, colors=shades, linewidths=1.6, capstyle="round"))
    doubt: dict[str, Any] = {"marker": "x", "linestyle": "", "color": FAINT, "markersize": 5}
    axes.plot(*poses[lost, :2].T, **doubt)
    robot: dict[str, Any] = {"marker": "o", "linestyle": "", "color": INK, "markersize": 8}
    axes.plot(*last[:2], markeredgecolor=NIGHT, zorder=4, **robot)
    rival: dict[str, Any] = robot | {"color": ROSE, "markerfacecolor": "none"}
    axes.plot(*rivals[:, :2].T, **rival)

    canvas.style_chart(axes, "x, in metres", "y, in metres")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor=NIGHT)
    axes.set_title(title, loc="left", color=INK, parse_math=False)
    key = [
        ("path, early", {"color": VIOLET}),
        ("late", {"color": AMBER}),
        *([("best guess while lost", doubt)] if lost.any() else []),
        *([("reference", recorded)] if reference is not None else []),
        ("last pose", robot),
        *([("its rivals", rival)] if len(rivals) else []),
        ("last scan", {"marker": ".", "linestyle": "", "color": CYAN}),
    ]
    canvas.add_key(
        figure, key, loc="outside lower center", ncols=min(len(key), max(int(width / 1.5), 1))
    )
    canvas.save(figure, path)


def _draw_floor(axes: Any, floor: OccupancyMap) -> None:
    kinds = floor.free.astype(np.uint8) + 2 * floor.occupied.astype(np.uint8)
    (rows, columns), stride = kinds.shape, -(-max(kinds.shape) // _MOST_PIXELS)
    # A wall outranks the rest of its pixel, or thin ones would vanish.
    for axis, size in enumerate((rows, columns)):
        kinds = np.maximum.reduceat(kinds, np.arange(0, size, stride), axis)
    colours = np.array([to_rgb(colour) for colour in (NIGHT, _ROOM, _WALL)])
    left, bottom, yaw = floor.origin
    placed = Affine2D().scale(floor.resolution).rotate(yaw).translate(left, bottom)
    extent = 0, stride * kinds.shape[1], 0, stride * kinds.shape[0]
    axes.imshow(colours[kinds], origin="lower", extent=extent, transform=placed + axes.transData)


def _bounds(floor: OccupancyMap, shown: Floats) -> tuple[Floats, Floats]:
    """The lower left and upper right corners of what is known near `shown` (N, 2)."""
    known = floor.free | floor.occupied
    rows, columns = (np.flatnonzero(known.any(axis=axis))[[0, -1]] + [0, 1] for axis in (1, 0))
    x, y = floor.resolution * np.reshape(np.meshgrid(columns, rows), (2, 4))
    corners = compose(floor.origin, [x, y, 0 * x])[:2]
    low, high = corners.min(axis=1), corners.max(axis=1)
    shown = shown.clip(low, high)
    low = np.maximum(low, shown.min(axis=0) - _SURROUNDINGS)
    high = np.minimum(high, shown.max(axis=0) + _SURROUNDINGS)
    margin = 0.02 * (high - low).max()
    return low - margin, high + margin
