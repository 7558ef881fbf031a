"""Checkpoints: a filter's record in a zip file, which holds data and never code.

`manifest.json` has the format's name and version, the record as `content`, and a digest of the
record and its arrays. In the record an array stands as {"$array": member, "dtype": ...,
"shape": ...}, the member being its little-endian bytes in C order; an object as {"$class": tag,
"record": ...}; and NaN or infinity as {"$float": text}.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._arguments import whole_number
from .._files import replacing
from .._memory import allowance
from .._records import Recordable, rebuild, record_of, tag_of

FORMAT, VERSION = "motes checkpoint", 1

_MANIFEST = "manifest.json"
_DTYPES = ("<f8", "<i8", "<u8", "<i4", "<u4", "|u1", "|b1")
#: What a file may ask to have allocated: this much, and so many bytes for each of its own.
_BASE_ALLOWANCE, _ALLOWANCE_PER_BYTE = 256 * 2**20, 64
#: An array with no entries takes no room in the file, whatever its other lengths.
_LARGEST_EMPTY = 2**20


class _NewerVersionError(ValueError):
    pass


def save(subject: Recordable, path: str | os.PathLike[str]) -> None:
    members: dict[str, bytes] = {}
    write(_encode(subject, members), members, path)


def write(content: Any, members: Mapping[str, bytes], path: str | os.PathLike[str]) -> None:
    manifest = {"format": FORMAT, "version": VERSION, "sha256": _digest(content, members)}
    text = json.dumps(manifest | {"content": content}, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo of its own has a fixed date, so the same state gives the same file.
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member)


def load(path: str | os.PathLike[str], *, memory_limit: int | None = None) -> Any:
    """The filter that `save` wrote to `path`. No code from the file is run.

    A file that is damaged or altered, or that a newer motes wrote, raises ValueError.

    Args:
        memory_limit: the bytes that the sizes stated in the file, such as its number of particles,
            may call for. By default it is 256 MiB and 64 times the size of the file.

    >>> motes.load("tracker.motes").run(later_rows, resume=True)
    """
    if memory_limit is not None:
        memory_limit = whole_number("memory_limit", memory_limit, 1)
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        limit = memory_limit or _BASE_ALLOWANCE + _ALLOWANCE_PER_BYTE * size
        try:
            content, members = _unpack(file, size)
            with allowance(limit):
                subject = _decode(content, members)
            if not isinstance(subject, Recordable) or not hasattr(subject, "save"):
                raise ValueError("it holds no filter")
        except _NewerVersionError as error:
            raise ValueError(f"{path} {error}") from None
        except MemoryError as error:
            raise ValueError(
                f"{path} is too large to load within memory_limit={limit:,} bytes and the memory "
                f"that is free: {error}"
            ) from error
        except Exception as error:
            # Damage can surface anywhere from the zip reader to a constructor, as any exception.
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"{path} is not a motes checkpoint, or it is damaged: "
                f"{cause[:300] or type(error).__name__}"
            ) from error
    return subject


def _unpack(file: BinaryIO, size: int) -> tuple[Any, dict[str, bytes]]:
    """The record and its arrays' bytes, as they were written."""
    with zipfile.ZipFile(file) as archive:
        entries = {entry.filename: entry for entry in archive.infolist()}

        def read(entry: zipfile.ZipInfo) -> bytes:
            if entry.compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"its member {entry.filename!r} is compressed")
            return archive.read(entry)

        # Members that overlap, or that lie about their size, could add up to far more.
        if sum(entry.compress_size for entry in entries.values()) > size:
            raise ValueError("its members are larger than the file")
        manifest = json.loads(read(entries.pop(_MANIFEST)))
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise ValueError("it is some other kind of file")
        if (version := whole_number("its version", manifest["version"], 1)) > VERSION:
            raise _NewerVersionError(
                f"has format version {version}, which is newer than this motes reads "
                f"(up to {VERSION}); upgrade motes"
            )
        members = {name: read(entry) for name, entry in entries.items()}
    if manifest["sha256"] != _digest(manifest["content"], members):
        raise ValueError("it has changed since it was saved")
    return manifest["content"], members


def _digest(content: Any, members: Mapping[str, bytes]) -> str:
    names = sorted(members)
    sizes = [[name, len(members[name])] for name in names]
    digest = hashlib.sha256(json.dumps([content, sizes], separators=(",", ":")).encode())
    for name in names:
        digest.update(members[name])
    return digest.hexdigest()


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
        if odd := [key for key in value if not isinstance(key, str) or key.startswith("$")]:
            raise TypeError(f"the key {odd[0]!r} cannot be saved; keys are text without a first $")
        return {key: _encode(item, members) for key, item in value.items()}
    if isinstance(value, np.ndarray) and (dtype := value.dtype.newbyteorder("<").str) in _DTYPES:
        name = f"arrays/{len(members)}"
        members[name] = value.astype(dtype, copy=False).tobytes()
        return {"$array": name, "dtype": dtype, "shape": value.shape}
    if (tag := tag_of(value)) is not None:
        return {"$class": tag, "record": _encode(record_of(value), members)}
    raise TypeError(
        f"a {type(value).__name__} cannot be saved, since a checkpoint holds no code; "
        "pickle it instead"
    )


def _decode(value: Any, members: dict[str, bytes]) -> Any:
    """Each member is taken out as it is used, so a small file cannot multiply a large array."""
    if isinstance(value, list):
        return [_decode(item, members) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        if value["$array"] not in members:
            raise ValueError(f"its array {value['$array']!r} is missing, or is used twice")
        return _array(members.pop(value["$array"]), value["dtype"], value["shape"])
    if "$class" in value:
        return rebuild(value["$class"], _decode(value["record"], members))
    return {key: _decode(item, members) for key, item in value.items()}


def _array(content: bytes, dtype: Any, shape: Any) -> Any:
    if dtype not in _DTYPES:
        raise ValueError(f"it has an array of dtype {dtype!r}")
    most = max(len(content), _LARGEST_EMPTY)
    lengths = [whole_number("an array's length", length, 0, most) for length in shape[:65]]
    if math.prod(filter(None, lengths)) > most:
        raise ValueError(f"it has an array of shape {lengths} in {len(content)} bytes")
    if dtype == "|b1":
        return np.frombuffer(content, np.uint8).reshape(lengths).astype(bool)
    array = np.frombuffer(content, dtype).reshape(lengths)
    return array.astype(array.dtype.newbyteorder("="))
