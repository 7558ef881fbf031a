"""Checkpoints: a filter's record in a zip file, which holds data and never code.

`manifest.json` has the format's name and version, and the record. In it an array stands as
{"$array": member, "dtype": ..., "shape": ...}, the member being its little-endian bytes in C
order; an object as {"$class": name, "record": ...}; and NaN or infinity as {"$float": text}.
"""

from __future__ import annotations

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replacing
from .._records import RECORDABLE, Recordable

FORMAT, VERSION = "motes checkpoint", 1

_MANIFEST = "manifest.json"
_DTYPES = ("<f8", "<i8", "<u8", "<i4", "<u4", "|u1", "|b1")


def save(subject: Recordable, path: str | os.PathLike[str]) -> None:
    members: dict[str, bytes] = {}
    manifest = {"format": FORMAT, "version": VERSION, "content": _encode(subject, members)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo of its own has a fixed date, so the same state gives the same file.
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def load(path: str | os.PathLike[str]) -> Any:
    """The filter that `save` wrote to `path`. No code from the file is run.

    A file that is damaged, or that a newer motes wrote, raises ValueError.
    """
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(_read(archive, _MANIFEST))
                if manifest["format"] != FORMAT:
                    raise ValueError("it is some other kind of file")
                if manifest["version"] <= VERSION:
                    return _decode(manifest["content"], archive)
        except MemoryError:
            raise
        except Exception as error:
            # Damage can surface anywhere from the zip reader to a constructor, as any exception.
            raise ValueError(
                f"{path} is not a motes checkpoint, or it is damaged: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {manifest['version']}, "
        f"and this motes reads up to {VERSION}; upgrade motes"
    )


def _encode(value: Any, members: dict[str, bytes]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, members) for item in value]
    if isinstance(value, dict):
        return {key: _encode(item, members) for key, item in value.items()}
    if isinstance(value, np.ndarray) and (dtype := value.dtype.newbyteorder("<").str) in _DTYPES:
        name = f"arrays/{len(members)}"
        members[name] = value.astype(dtype, copy=False).tobytes()
        return {"$array": name, "dtype": dtype, "shape": value.shape}
    if RECORDABLE.get(type(value).__name__) is type(value):
        return {"$class": type(value).__name__, "record": _encode(value._to_record(), members)}
    raise TypeError(
        f"a {type(value).__name__} cannot be saved, since a checkpoint holds no code; "
        "pickle it instead"
    )


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        if value["dtype"] not in _DTYPES:
            raise ValueError(f"it has an array of dtype {value['dtype']!r}")
        array = np.frombuffer(_read(archive, value["$array"]), value["dtype"]).reshape(
            value["shape"]
        )
        return array.astype(array.dtype.newbyteorder("="))
    if "$class" in value:
        if value["$class"] not in RECORDABLE:
            raise ValueError(f"it holds a {value['$class']!r}, which this motes does not have")
        return RECORDABLE[value["$class"]]._from_record(_decode(value["record"], archive))
    return {key: _decode(item, archive) for key, item in value.items()}


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    """Members are never compressed, so none can be larger than the file."""
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"its member {name} is compressed")
    return archive.read(name)
