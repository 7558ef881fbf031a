"""The work of `motes localize`: taking a localizer through a recording, and saying how it went."""

from __future__ import annotations

import math
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from .._arguments import Floats
from ..errors import warn
from ..filtering.progress import Progress
from ..localization import Localizer, OdometryNoise, Scan, read_carmen
from ..localization.bag_files import Bag
from ..localization.bags import BagScans, recorded_poses
from ..localization.lasers import as_beams, returns
from ..localization.poses import checked_pose, compose
from ..localization.reference import errors_against, on_map

NOISES = [field.name for field in fields(OdometryNoise)]
_HEADER = "time,x,y,heading,x_std,y_std,heading_std,cluster_mass,lost,n_particles\n"
_CSV = "%.6f,%.4f,%.4f,%.4f,%.4f,%.4f,%.4f,%.4f,%d,%d\n"
_TUM = "%.6f %.4f %.4f 0 0 0 %.7f %.7f\n"
_DEFAULT_RANGE = 30.0
#: A sighting goes with the first scan that is not before it, if that is within this many seconds.
_SIGHTING_DELAY = 1.0

_Pose = tuple[float, float, float] | None


@dataclass(frozen=True)
class Recording:
    """Each scan has the offset and the range to use. A bag may give fewer than `count`."""

    name: str
    count: int
    scans: Iterable[Scan]


@dataclass(frozen=True)
class Run:
    """`path` has a row of (time, x, y, heading, lost) for each scan.

    `beams` are those of the last scan that had any, (B, 4), on the map.
    """

    path: Floats
    beams: Floats


def from_carmen(log: Path, sensor_offset: _Pose, max_range: float | None) -> Recording:
    scans = read_carmen(log)
    offset = (
        scans[0].sensor_offset
        if sensor_offset is None
        else checked_pose("--sensor-offset", sensor_offset)
    )
    limit = max_range or _stated(scans[0])
    return Recording(
        str(log), len(scans), (replace(s, sensor_offset=offset, max_range=limit) for s in scans)
    )


def from_bag(
    bag: Bag,
    scan_topic: list[str] | None,
    odometry_topic: str | None,
    base_frame: str | None,
    odometry_frame: str | None,
    sensor_offset: _Pose,
    max_range: float | None,
) -> Recording:
    scans = BagScans(bag, scan_topic, odometry_topic, base_frame, odometry_frame, sensor_offset)
    limited = (replace(s, max_range=min(max_range or _stated(s), s.max_range)) for s in scans)
    return Recording(str(bag.path), scans.count, limited)


def reference_in(bag: Bag, topic: str | None, origin: _Pose) -> Floats | None:
    if topic is None:
        return None
    return on_map(
        recorded_poses(bag, topic), checked_pose("--reference-origin", origin or (0, 0, 0))
    )


def follow(
    localizer: Localizer,
    recording: Recording,
    sightings: list[tuple[float, str, float, float]],
    write: Callable[[str], object],
    tum: bool,
) -> Run:
    """Write a line for each scan as it is done."""
    path, waiting, used, last = array("d"), deque(sightings), 0, None
    write("" if tum else _HEADER)
    with Progress(recording.count, "Localizing") as progress:
        for number, scan in enumerate(recording.scans, 1):
            seen = []
            while waiting and waiting[0][0] <= scan.time:
                if (sighting := waiting.popleft())[0] > scan.time - _SIGHTING_DELAY:
                    seen.append(sighting[1:])
            try:
                pose = localizer.update(
                    scan.odometry,
                    scan.ranges,
                    scan.angles,
                    sightings=seen,
                    sensor_offset=scan.sensor_offset,
                    max_range=scan.max_range,
                )
            except ValueError as error:
                raise ValueError(f"{recording.name}, scan {number}: {error}") from None
            if tum:
                write(_TUM % (scan.time, *pose[:2], math.sin(pose[2] / 2), math.cos(pose[2] / 2)))
            else:
                health = localizer.cluster_mass, localizer.lost, len(localizer.particles)
                write(_CSV % (scan.time, *pose, *np.sqrt(np.diag(localizer.cov)), *health))
            path.extend([scan.time, *pose, localizer.lost])
            if len((hits := returns(scan.ranges, scan.angles, scan.max_range))[0]):
                last = compose(pose, scan.sensor_offset), *hits
            used += len(seen)
            progress.show(number)
    if last is None:
        warn(f"{recording.name}: no beam has a return within its range, so only odometry was used")
    if unused := len(sightings) - used:
        warn(f"{unused:,} sightings are left out, as no scan follows in {_SIGHTING_DELAY:g} s")
    return Run(np.reshape(path, (-1, 5)), as_beams(*last) if last else np.empty((0, 4)))


def draw(run: Run, localizer: Localizer, reference: Floats | None, title: str, path: Path) -> None:
    from ..localization.pictures.trajectory import draw_trajectory

    rivals = np.reshape(
        [each.mean for each in localizer.hypotheses[1:] if each.mass > 0.001], (-1, 3)
    )
    recorded = None if reference is None else reference[:, 1:]
    poses, lost = run.path[:, 1:4], run.path[:, 4] == 1
    draw_trajectory(localizer.map, poses, lost, run.beams, rivals, recorded, title, path)


def summary(
    run: Run, localizer: Localizer, reference: Floats | None, origin: _Pose
) -> Iterator[str]:
    lost = run.path[:, 4] == 1
    found = "never found" if lost.all() else f"found at scan {lost.argmin() + 1:,}"
    yield f"{len(lost):,} scans; {found}, and lost on {lost.sum():,} in all"
    best, *rivals = localizer.hypotheses
    yield f"last {'best guess (lost)' if lost[-1] else 'pose'}: {_place(best.mean)}"
    for rival in rivals[:3]:
        if rival.mass > 0.005:
            yield f"  or, with {rival.mass:.0%} of the weight: {_place(rival.mean)}"
    if reference is not None:
        yield from _compared(run.path, reference, np.array(origin or (0.0, 0.0, 0.0)))
    if len(lost) >= 20 and lost.mean() > 0.3:
        advice = (
            "Check that the log was made in this map, and check --max-range and --sensor-offset"
        )
        if lost[0] and (rivals or not lost[lost.argmin() :].any()):
            advice = "Where places look alike, --initial-pose saves the wait. " + advice
        warn(f"the robot was lost on {lost.mean():.0%} of the scans. {advice}")


def _compared(path: Floats, reference: Floats, origin: Floats) -> Iterator[str]:
    found = path[path[:, 4] == 0]
    if (errors := errors_against(reference, (found if len(found) else path)[:, :4])) is None:
        warn("the reference has no poses at the stamps of the scans, so no error can be given")
        return
    which = " not lost" if len(found) else ""
    yield (
        f"against the reference, on {errors.count:,} scans{which}: RMSE "
        f"{errors.position:.3f} m and {errors.heading:.3f} rad, worst {errors.worst:.3f} m"
    )
    if errors.position > 2 * errors.aligned + 0.1:
        x, y, turn = compose(origin, errors.origin)
        yield (
            f"if the reference has another frame, as with --reference-origin {x:.3f} {y:.3f} "
            f"{turn:.4f}, the RMSE is {errors.aligned:.3f} m"
        )


def _stated(scan: Scan) -> float:
    return scan.max_range if 0 < scan.max_range < math.inf else _DEFAULT_RANGE


def _place(pose: Floats) -> str:
    return "x {:.2f} m, y {:.2f} m, heading {:.2f} rad".format(*pose)
