"""Reading the YAML file and the image of a ROS map, as nav2's map server has since Jazzy."""

from __future__ import annotations

import io
import math
import os
import reprlib
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..errors import warn
from .reading import read_text

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
MAX_CELLS = 50_000_000

_MAX_DESCRIPTION = 16_384
#: The grey with which ROS saves unknown cells.
_UNKNOWN_GREY = 205
_TRUTHS = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "off"), False
)


def read_map(path: str | os.PathLike[str]) -> tuple[NDArray[np.int8], float, list[float]]:
    """The occupancy with its lowest row first, the resolution and the origin."""
    description = _Description(path)
    resolution, origin = description.number("resolution", 1e-6, 1e6), description.origin()
    negate = _TRUTHS[description.choice("negate", _TRUTHS, "0 or 1")]
    mode = "trinary"
    if "mode" in description.nodes:
        mode = description.choice("mode", ("trinary", "scale", "raw"), "trinary, scale or raw")
    occupied = description.number("occupied_thresh", 0, 1)
    free = description.number("free_thresh", 0, occupied)
    greys, totals, alpha = _read_image(description.image())

    # Every possible grey is classified once, in nav2's single precision.
    shade = np.arange(256, dtype=np.float32) / np.float32(255)
    chance = shade if negate else 1 - shade
    if mode == "raw":
        classes = np.where(np.arange(256) <= OCCUPIED, np.arange(256), UNKNOWN)
    else:
        scaled = np.floor((chance - free) / (occupied - free or 1) * 100 + 0.5)
        between = scaled if mode == "scale" else UNKNOWN
        classes = np.where(chance <= free, FREE, np.where(chance >= occupied, OCCUPIED, between))
    occupancy = classes.astype(np.int8)[greys]
    if alpha is not None and mode != "raw":
        occupancy[alpha < 255] = UNKNOWN

    doubtful = np.mean((greys == _UNKNOWN_GREY) & (occupancy == FREE))
    if doubtful > 0.01:
        cause, fix = f"free_thresh: {free:g}", "set free_thresh: 0.196"
        if mode == "scale":
            cause, fix = "mode: scale", "set mode: trinary and free_thresh: 0.196"
        warn(
            f"{path}: {cause} makes the grey {_UNKNOWN_GREY} count as free, although ROS saves "
            f"unknown cells in that grey. It covers {doubtful:.0%} of the map, and the robot will "
            f"be sought there too; to keep it unknown, {fix}"
        )
    if mode != "raw":
        blended = alpha if mode == "trinary" else None
        older = _as_older_ros(totals, blended, negate, free, occupied, mode)
        if alpha is not None and mode == "scale":
            older[alpha < 255] = UNKNOWN
        unlike = (older == FREE) != (occupancy == FREE)
        unlike |= (older == OCCUPIED) != (occupancy == OCCUPIED)
        if unlike.any():
            cause = "counts a pixel that is exactly at a threshold as between the two"
            if blended is not None:
                cause = "averages alpha in as a fourth colour"
            elif (totals != 3 * greys.astype(np.uint16))[unlike].any():
                cause = "weighs red, green and blue alike"
            warn(
                f"{path}: {unlike.sum():,} of {unlike.size:,} cells differ in older ROS (Humble "
                f"and before), which {cause}. They are read as in nav2 since Jazzy; an image of "
                "the greys 0, 205 and 254, without alpha, is read alike by all"
            )
    return occupancy[::-1], resolution, origin


def _as_older_ros(
    totals: Any, alpha: Any, negate: bool, free: float, occupied: float, mode: str
) -> NDArray[np.int8]:
    levels = 255 * (3 if alpha is None else 4)
    shade = np.arange(levels + 1)
    chance = (shade if negate else levels - shade) / levels
    scaled = np.rint(100 * (chance - free) / (occupied - free or 1))
    between = scaled if mode == "scale" else UNKNOWN
    classes = np.where(chance > occupied, OCCUPIED, np.where(chance < free, FREE, between))
    return np.asarray(classes.astype(np.int8)[totals if alpha is None else totals + alpha])


def image_path(path: str | os.PathLike[str]) -> Path:
    """The image that a map's YAML file names."""
    return _Description(path).image()


class _Description:
    """The YAML file. It is parsed into nodes, which know their lines and construct nothing."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        import yaml

        self.path = path
        if Path(path).suffix.lower() in (".pgm", ".png"):
            raise ValueError(f"{path} is an image; give the map's YAML file, which names the image")
        text = read_text(path, _MAX_DESCRIPTION, "a map's YAML file")
        try:
            root = yaml.compose(text, yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
            cause = error.problem
            if "\xa0" in text:
                number = text.count("\n", 0, text.index("\xa0")) + 1
                cause = f"{cause} (line {number} has a no-break space; type a plain one)"
            raise ValueError(f"{path}{line}: this is not valid YAML: {cause}") from None
        except (yaml.YAMLError, RecursionError, ValueError, OverflowError):
            raise ValueError(f"{path} is not a map's YAML file") from None
        if not isinstance(root, yaml.MappingNode):
            raise ValueError(f"{path} is not a map's YAML file, with lines like 'image: map.pgm'")
        self.nodes: dict[str, Any] = {}
        for key, node in root.value:
            if not isinstance(key.value, str) or key.value in self.nodes:
                self._refuse(key, "each key must be a name that is given only once")
            self.nodes[key.value] = node

    def image(self) -> Path:
        node = self._node("image")
        if not isinstance(node.value, str) or not node.value.isprintable() or not node.value:
            self._refuse(node, "image must be a file's name")
        image = Path(self.path).parent / os.path.expanduser(node.value)
        if not os.path.isfile(image):
            raise FileNotFoundError(
                f"{self.path}, line {node.start_mark.line + 1}: there is no image file {image}"
            )
        return image

    def number(self, key: str, least: float, most: float) -> float:
        node = self._node(key)
        if not least <= (value := _number(node)) <= most:
            self._refuse(node, f"{key} must be a number from {least:g} to {most:g}")
        return value

    def origin(self) -> list[float]:
        node = self._node("origin")
        values = [_number(item) for item in node.value] if node.id == "sequence" else []
        if len(values) != 3 or not all(abs(value) <= 1e12 for value in values):
            self._refuse(node, "origin must be three numbers, [x, y, yaw]")
        return values

    def choice(self, key: str, choices: Any, needed: str) -> str:
        node = self._node(key)
        if not isinstance(node.value, str) or node.value.lower() not in choices:
            self._refuse(node, f"{key} must be {needed}")
        return str(node.value.lower())

    def _node(self, key: str) -> Any:
        if key not in self.nodes:
            raise ValueError(
                f"{self.path} has no {key}; a map needs image, resolution, origin, negate, "
                "occupied_thresh and free_thresh"
            )
        return self.nodes[key]

    def _refuse(self, node: Any, complaint: str) -> NoReturn:
        start, end = node.start_mark, node.end_mark
        written = reprlib.repr(start.buffer[start.pointer : end.pointer].strip())
        raise ValueError(f"{self.path}, line {start.line + 1}: {complaint}, not {written}")


def _number(node: Any) -> float:
    try:
        return float(node.value)
    except (TypeError, ValueError):
        return math.nan


def _read_image(path: Path) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any] | None]:
    """Each pixel's luma, its red + green + blue, and its alpha if it has any; 8 bits a channel."""
    from PIL import Image, UnidentifiedImageError

    # From memory, where a damaged length cannot make Pillow set aside more than the file has.
    with io.BytesIO(path.read_bytes()) as file:
        try:
            image = Image.open(file, formats=("PPM", "PNG", "BMP"))
            if image.width * image.height > MAX_CELLS:
                raise Image.DecompressionBombError
            if image.mode.startswith("I"):
                greys = ((np.asarray(image).astype(np.uint32) + 128) // 257).astype(np.uint8)
                return greys, 3 * greys.astype(np.uint16), None
            if image.mode == "F":
                raise ValueError("its pixels are not whole numbers")
            coloured = image.convert("RGBA")
            pixels, greys = np.asarray(coloured), np.asarray(coloured.convert("L"))
        except (Image.DecompressionBombError, Image.DecompressionBombWarning):
            raise ValueError(
                f"{path} is too large; a map has at most {MAX_CELLS:,} cells"
            ) from None
        except UnidentifiedImageError:
            raise ValueError(f"{path} is not a PGM, PNG or BMP image") from None
        except MemoryError:
            raise
        except Exception as error:
            # Pillow's decoders report damage as many kinds of exception.
            raise ValueError(f"{path} is damaged or cut short: {error}") from None
    totals = pixels[..., 0].astype(np.uint16) + pixels[..., 1] + pixels[..., 2]
    return greys, totals, pixels[..., 3] if image.has_transparency_data else None
