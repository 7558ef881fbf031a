"""The colours, and what every picture here shares. No window or global setting is touched."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._files import replacing

NIGHT, FLOOR, WALL = "#0b1020", "#121a30", "#33426b"
INK, FAINT = "#e8edf9", "#8c9ac0"
AMBER, CYAN, ROSE, VIOLET, GREEN = "#ffb238", "#45d6f0", "#ff6b8b", "#b79cff", "#6fe3a1"


def new_figure(width: float, height: float, **options: Any) -> Figure:
    figure = Figure((width, height), dpi=100, facecolor=NIGHT, **options)
    FigureCanvasAgg(figure)
    return figure


def style_chart(axes: Any, x_label: str, y_label: str) -> None:
    axes.set_facecolor(FLOOR)
    axes.set_xlabel(x_label, color=FAINT)
    axes.set_ylabel(y_label, color=FAINT)
    axes.tick_params(which="both", colors=FAINT, length=0)
    axes.spines[:].set_visible(False)


def add_key(figure: Figure, entries: Iterable[tuple[str, dict[str, Any]]], **place: Any) -> None:
    """A legend, on one line by default. Each entry is a label and the style of a line."""
    handles = [Line2D([], [], label=label, **style) for label, style in entries]
    figure.legend(
        handles=handles,
        frameon=False,
        labelcolor=FAINT,
        handletextpad=0.4,
        columnspacing=1.4,
        **{"ncols": len(handles)} | place,
    )


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100, facecolor=NIGHT)
