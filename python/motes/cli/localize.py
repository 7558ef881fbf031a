"""`motes localize`: a robot's trajectory, from a map and a laser log."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .outputs import PICTURE_SUFFIXES, file_or_folder, prepare

if TYPE_CHECKING:
    from .._arguments import Floats
    from ..localization import Localizer, Scan

_HEADER = "time,x,y,heading,x_std,y_std,heading_std,cluster_mass,lost,n_particles"
_FORMATS = "%.6f,%.4f,%.4f,%.4f,%.4f,%.4f,%.4f,%.4f,%d,%d"
_LOST = 8

_Pose = tuple[float, float, float] | None


def localize(
    map_path: Annotated[Path, typer.Argument(metavar="MAP", help="A ROS map's YAML file.")],
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CARMEN laser log.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The CSV file, a folder for it, or - to print it."),
    ] = Path("trajectory.csv"),
    picture: Annotated[
        Path | None, typer.Option(help="The picture.", show_default="a PNG beside the CSV file")
    ] = None,
    initial_pose: Annotated[
        _Pose,
        typer.Option(
            metavar="X Y HEADING",
            help="Where the robot starts, in metres and radians.",
            show_default="search the map",
        ),
    ] = None,
    max_range: Annotated[
        float | None,
        typer.Option(
            help="A reading of this or more is no return.", show_default="the log's, or 30"
        ),
    ] = None,
    sensor_offset: Annotated[
        _Pose,
        typer.Option(
            metavar="X Y HEADING", help="The laser's pose on the robot.", show_default="the log's"
        ),
    ] = None,
    beams: Annotated[int, typer.Option(min=1, max=2000, help="How many of a scan to use.")] = 60,
    particles: Annotated[
        int | None, typer.Option(min=2, help="The most to use.", show_default="by the map's size")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the result.")] = 0,
) -> None:
    """Follow a robot through a laser log on a known map; write its trajectory and a picture."""
    import numpy as np

    from .._files import replacing
    from ..errors import warn
    from ..localization import Localizer, OccupancyMap, read_carmen
    from ..localization.map_files import image_path

    floor, scans = OccupancyMap.load(map_path), read_carmen(log)
    if max_range is None:
        max_range = scans[0].max_range if 0 < scans[0].max_range < np.inf else 30.0
    offset = scans[0].sensor_offset if sensor_offset is None else np.array(sensor_offset)
    localizer = Localizer(
        floor,
        initial_pose=initial_pose,
        max_range=max_range,
        sensor_offset=offset,
        n_beams=beams,
        max_particles=particles,
        seed=seed,
    )
    inputs = [map_path, log, image_path(map_path)]
    csv = None if str(output) == "-" else file_or_folder(output, "trajectory.csv")
    if csv and csv.suffix.lower() in PICTURE_SUFFIXES:
        raise ValueError(f"--output {csv} is for the CSV file; use --picture for the picture")
    if csv:
        prepare("--output", csv, (), inputs)
        if picture is None and (csv.is_file() or not csv.exists()):
            picture = csv.with_suffix(".png")
    if picture:
        prepare(
            "--picture", picture, PICTURE_SUFFIXES, [*inputs, csv if csv and csv.exists() else None]
        )

    table = _follow(localizer, scans, log)
    layout: dict[str, Any] = {"fmt": _FORMATS, "header": _HEADER, "comments": ""}
    if csv:
        with replacing(csv) as file:
            np.savetxt(file, table, **layout)
    else:
        np.savetxt(sys.stdout, table, **layout)
    lost = table[:, _LOST] == 1
    if picture:
        from ..localization.pictures.trajectory import draw_trajectory

        scan = _beam_ends(localizer.pose, offset, scans[-1], max_range)
        draw_trajectory(floor, table[:, 1:4], lost, scan, f"{log.name} on {map_path.name}", picture)

    report = sys.stdout if csv else sys.stderr
    x, y, heading = localizer.pose
    found = "never found" if lost.all() else f"found at scan {lost.argmin() + 1:,}"
    print(f"{len(scans):,} scans; {found}, and lost on {lost.sum():,} in all", file=report)
    ending = "best guess (lost)" if lost[-1] else "pose"
    print(f"last {ending}: x {x:.2f} m, y {y:.2f} m, heading {heading:.2f} rad", file=report)
    for written in filter(None, (csv, picture)):
        print(f"wrote {written}", file=report)
    if len(lost) >= 20 and lost.mean() > 0.3:
        warn(
            f"the robot was lost on {lost.mean():.0%} of the scans. Check that the log was made in "
            "this map, and check --max-range and --sensor-offset"
        )


def _follow(localizer: Localizer, scans: list[Scan], log: Path) -> Floats:
    """A row for each scan, as `_HEADER` says."""
    import numpy as np

    from ..filtering.progress import Progress
    from ..filtering.result import standard_deviations

    table = np.empty((len(scans), _HEADER.count(",") + 1))
    with Progress(len(scans), "Localizing") as progress:
        for index, scan in enumerate(scans):
            try:
                pose = localizer.update(scan.odometry, scan.ranges, scan.angles)
            except ValueError as error:
                raise ValueError(f"{log}, scan {index + 1}: {error}") from None
            health = localizer.cluster_mass, localizer.lost, len(localizer.particles)
            table[index] = scan.time, *pose, *standard_deviations(localizer.cov), *health
            progress.show(index + 1)
    return table


def _beam_ends(pose: Floats, offset: Floats, scan: Scan, max_range: float) -> tuple[Floats, Floats]:
    import numpy as np

    from ..localization.poses import compose

    sensor, hit = compose(pose, offset), (scan.ranges > 0) & (scan.ranges < max_range)
    ranges, angles = scan.ranges[hit], scan.angles[hit]
    return sensor, compose(sensor, [ranges * np.cos(angles), ranges * np.sin(angles), angles])[:2]
