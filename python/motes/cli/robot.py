"""`motes robot`: a robot finds itself in a maze, and particle filters compete to follow it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .outputs import PICTURE_SUFFIXES, file_or_folder, prepare

if TYPE_CHECKING:
    from ..localization.contest import Attempt


def robot(
    seed: Annotated[int, typer.Option(min=0, help="Fixes the walk and the filters.")] = 1,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The picture, or a folder for it.")
    ] = Path("robot.png"),
    maze: Annotated[
        str,
        typer.Option(
            help="A text file of # (wall), . (free) and S (station); 'random' for one made from "
            "the seed; or 'reference'."
        ),
    ] = "reference",
    filters: Annotated[
        list[str] | None,
        typer.Option(
            "--filter",
            help="sis, sir, auxiliary or regularized. Repeat it, or use commas.",
            show_default="all four",
        ),
    ] = None,
    kidnap: Annotated[
        int | None, typer.Option(min=1, metavar="STEP", help="Carry the robot off at this step.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=2, max=100_000, show_default="150, after any kidnapping"),
    ] = None,
    particles: Annotated[
        int | None, typer.Option(min=2, show_default="5000; up to 20000 with --kidnap")
    ] = None,
    animation: Annotated[bool, typer.Option(help="Write a GIF beside the picture.")] = True,
) -> None:
    """Watch a robot find itself in a maze, from a compass and the range to the nearest station."""
    from .._arguments import whole_number
    from ..localization import Maze
    from ..localization.contest import attempt

    names = _filter_names(filters)
    steps = whole_number("--steps", steps or 150 + (kidnap or 0), 2, 100_000)
    if kidnap is not None and kidnap >= steps:
        raise ValueError(f"--kidnap {kidnap} must be below --steps {steps}")
    file = None if maze in ("reference", "random") else Path(maze)
    if file:
        world = Maze.load(file)
    else:
        world = Maze.generate(seed=seed) if maze == "random" else Maze.reference()
    picture = file_or_folder(output, "robot.png")
    prepare("--output", picture, PICTURE_SUFFIXES, [file])

    from ..localization.pictures import maze as pictures

    walk, model = world.simulate(steps, kidnap_at=kidnap, seed=seed), world.model()
    rows = {
        *pictures.still_rows(steps, kidnap),
        *pictures.animation_rows(steps, kidnap) * animation,
    }
    count = particles or (20_000 if kidnap else 5000)
    attempts = [
        attempt(
            name, model, walk, n_particles=count, recover=bool(kidnap), seed=seed, shown_rows=rows
        )
        for name in names
    ]
    carried = f", and is carried off at step {kidnap}" if kidnap else ""
    print(f"A robot wanders {steps} steps in a {world.width} by {world.height} maze{carried}.")
    _print_table(attempts, steps, kidnap)
    scene = pictures.Scene(world, walk, kidnap, attempts)
    pictures.draw_still(scene, picture)
    print(f"wrote {picture}", flush=True)
    if animation:
        pictures.draw_animation(scene, picture.with_suffix(".gif"))
        print(f"wrote {picture.with_suffix('.gif')}")


def _filter_names(given: list[str] | None) -> list[str]:
    from .._arguments import one_of
    from ..localization.contest import FILTERS

    names = ",".join(given or FILTERS).split(",")
    return list(dict.fromkeys(one_of("--filter", name.strip().lower(), FILTERS) for name in names))


def _print_table(attempts: list[Attempt], steps: int, kidnap: int | None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from ..localization.contest import FOUND

    spans = {"found at": (0, kidnap or steps)} | ({"again at": (kidnap, steps)} if kidnap else {})
    table = Table("filter", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("final error", *spans, "particles", "effective"):
        table.add_column(heading, justify="right")
    for entry in attempts:
        found = (entry.found_at(*span) for span in spans.values())
        table.add_row(
            entry.title,
            f"{entry.errors[-1]:.2f}",
            *("never" if row is None else str(row) for row in found),
            f"{entry.counts[-1]:,}",
            f"{entry.last_ess:,.0f}",
        )
    Console().print(table)
    print(
        f"Errors are in cells. From the step at which it is found, the error stays below {FOUND}."
    )
