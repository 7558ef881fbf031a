"""`motes localize`: a robot's trajectory, from a map and a ROS bag or a laser log."""

from __future__ import annotations

import sys
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .outputs import PICTURE_SUFFIXES, file_or_folder, prepare

_Pose = tuple[float, float, float] | None


class Format(StrEnum):
    csv = "csv"
    tum = "tum"


def _option(panel: str, help: str, default: str | bool = True, **more: Any) -> Any:
    return typer.Option(help=help, show_default=default, rich_help_panel=panel, **more)


_BAG, _FILTER, _LANDMARKS, _POSE = "ROS bags", "The localizer", "Landmarks", "X Y HEADING"


def localize(
    map_path: Annotated[Path, typer.Argument(metavar="MAP", help="A ROS map's YAML file.")],
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG", help="A ROS bag (.bag, .db3, .mcap or its folder), or a CARMEN log."
        ),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The trajectory, a folder for it, or - to print it."),
    ] = Path("trajectory.csv"),
    picture: Annotated[
        Path | None, typer.Option(help="The picture.", show_default="a PNG beside the trajectory")
    ] = None,
    initial_pose: Annotated[
        _Pose,
        _option(_FILTER, "The start, in metres and radians.", "search the map", metavar=_POSE),
    ] = None,
    max_range: Annotated[
        float | None,
        _option(_FILTER, "A reading of this or more is no return.", "the log's, or 30"),
    ] = None,
    sensor_offset: Annotated[
        _Pose, _option(_FILTER, "The laser's pose on the robot.", "the log's", metavar=_POSE)
    ] = None,
    beams: Annotated[int, _option(_FILTER, "How many of a scan to use.", min=1, max=2000)] = 60,
    particles: Annotated[
        int | None, _option(_FILTER, "The most to use.", "by the map's size", min=2)
    ] = None,
    seed: Annotated[int, _option(_FILTER, "Fixes the result.", min=0)] = 0,
    min_particles: Annotated[int | None, _option(_FILTER, "The fewest.", "2000", min=2)] = None,
    initial_std: Annotated[
        tuple[float, float, float], _option(_FILTER, "The doubt about the start.", metavar=_POSE)
    ] = (0.25, 0.25, 0.2),
    range_std: Annotated[
        float, _option(_FILTER, "How far from a wall a beam may end, in metres.")
    ] = 0.15,
    odometry_noise: Annotated[
        tuple[float, float, float, float],
        _option(
            _FILTER,
            "The error in position after a metre and after a radian; then that in heading.",
            metavar="M/M M/RAD RAD/M RAD/RAD",
        ),
    ] = (0.12, 0.1, 0.12, 0.12),
    kidnap_probability: Annotated[
        float, _option(_FILTER, "Of being carried off; 0 turns recovery off.")
    ] = 0.001,
    threads: Annotated[int | None, _option(_FILTER, "The most to use.", "all cores", min=1)] = None,
    format: Annotated[
        Format | None, typer.Option(help="tum is what evo reads.", show_default="by the suffix")
    ] = None,
    scan_topic: Annotated[
        list[str] | None, _option(_BAG, "The laser; repeat it to use several.", "the only one")
    ] = None,
    odometry_topic: Annotated[
        str | None, _option(_BAG, "The odometry.", "tf, or else the only one")
    ] = None,
    odometry_frame: Annotated[
        str | None, _option(_BAG, "The frame that odometry is counted from.", "odom")
    ] = None,
    base_frame: Annotated[
        str | None, _option(_BAG, "The robot's frame.", "base_footprint or base_link")
    ] = None,
    reference_topic: Annotated[
        str | None, _option(_BAG, "Recorded poses to print the error against.", False)
    ] = None,
    reference_origin: Annotated[
        _Pose, _option(_BAG, "The map's pose in the reference's frame.", "0 0 0", metavar=_POSE)
    ] = None,
    landmarks: Annotated[Path | None, _option(_LANDMARKS, "A CSV of name, x, y.", False)] = None,
    sightings: Annotated[
        Path | None, _option(_LANDMARKS, "A CSV of time, name, range, bearing.", False)
    ] = None,
    sighting_std: Annotated[
        tuple[float, float], _option(_LANDMARKS, "Their error.", metavar="RANGE BEARING")
    ] = (0.2, 0.05),
) -> None:
    """Follow a robot through a recording on a known map; write its trajectory and a picture."""
    from .._files import replacing
    from ..localization import Localizer, OccupancyMap, OdometryNoise
    from ..localization.bag_files import Bag, is_bag
    from ..localization.landmarks import read_landmarks, read_sightings
    from ..localization.map_files import image_path
    from . import replay

    if (landmarks is None) != (sightings is None):
        raise ValueError("--landmarks and --sightings are needed together")
    if reference_origin and not reference_topic:
        raise ValueError("--reference-origin needs --reference-topic")
    floor, places = OccupancyMap.load(map_path), read_landmarks(landmarks) if landmarks else {}
    seen = read_sightings(sightings, places) if sightings else []
    localizer = Localizer(
        floor,
        initial_pose=initial_pose,
        initial_std=initial_std,
        max_range=30.0 if max_range is None else max_range,
        odometry_noise=OdometryNoise(**dict(zip(replay.NOISES, odometry_noise, strict=True))),
        n_beams=beams,
        range_std=range_std,
        landmarks=places,
        sighting_std=sighting_std,
        min_particles=min_particles,
        max_particles=particles,
        kidnap_probability=kidnap_probability,
        seed=seed,
        threads=threads,
    )
    choices = scan_topic, odometry_topic, base_frame, odometry_frame
    with ExitStack() as stack:
        if is_bag(log):
            bag = stack.enter_context(Bag(log))
            recording = replay.from_bag(bag, *choices, sensor_offset, max_range)
            reference = replay.reference_in(bag, reference_topic, reference_origin)
        elif any(choices) or reference_topic:
            raise ValueError(f"{log} is not a ROS bag, so it has no topics or frames to choose")
        else:
            recording, reference = replay.from_carmen(log, sensor_offset, max_range), None

        tum = format == Format.tum or (format is None and output.suffix.lower() == ".tum")
        if tum and output == Path("trajectory.csv"):
            output = output.with_suffix(".tum")
        folder = log.parent if log.name == "metadata.yaml" else log
        inputs = [map_path, log, image_path(map_path), landmarks, sightings, *folder.glob("*.db3")]
        inputs += [*folder.glob("*.mcap"), *folder.glob("metadata.yaml")]
        table, picture = _outputs(
            output, "trajectory.tum" if tum else "trajectory.csv", picture, inputs
        )
        file = stack.enter_context(replacing(table)) if table else None
        write = (lambda text: file.write(text.encode())) if file else sys.stdout.write
        run = replay.follow(localizer, recording, seen, write, tum)

    if picture:
        replay.draw(run, localizer, reference, f"{log.name} on {map_path.name}", picture)
    report = sys.stdout if table else sys.stderr
    for line in replay.summary(run, localizer, reference, reference_origin):
        print(line, file=report)
    for written in filter(None, (table, picture)):
        print(f"wrote {written}", file=report)


def _outputs(
    output: Path, name: str, picture: Path | None, inputs: list[Path | None]
) -> tuple[Path | None, Path | None]:
    """Where the trajectory and the picture go, if to a file."""
    table = None if str(output) == "-" else file_or_folder(output, name)
    if table and table.suffix.lower() in PICTURE_SUFFIXES:
        raise ValueError(f"--output {table} is for the trajectory; use --picture for the picture")
    if table:
        prepare("--output", table, (), inputs)
        if picture is None and (table.is_file() or not table.exists()):
            picture = table.with_suffix(".png")
    if picture:
        written = table if table and table.exists() else None
        prepare("--picture", picture, PICTURE_SUFFIXES, [*inputs, written])
    return table, picture
