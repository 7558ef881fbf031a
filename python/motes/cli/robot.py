"""`motes robot`: a robot finds itself in a maze."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def robot(
    seed: Annotated[int, typer.Option(min=0, help="Fixes the walk and the filters.")] = 1,
    output: Annotated[Path, typer.Option(help="The picture.")] = Path("robot.png"),
) -> None:
    """Watch a robot find itself in a maze."""
    import numpy as np
    from matplotlib.figure import Figure

    from ..localization import Maze
    from ..particle import ParticleFilter

    maze = Maze.reference()
    walk = maze.simulate(150, seed=seed)
    tracker = ParticleFilter(maze.model(), 5000, seed=seed)
    result = tracker.run(walk.ranges, inputs=walk.compass)
    print(f"final error: {np.linalg.norm(result.errors(walk.positions)[-1]):.2f} cells")
    axes = Figure(layout="constrained").subplots()
    axes.imshow(maze.free, cmap="gray", origin="lower", extent=(0, maze.width, 0, maze.height))
    axes.plot(*walk.positions.T)
    axes.plot(*tracker.particles.T, ",")
    axes.figure.savefig(output)
    print(f"wrote {output}")
