"""Checking where a command will write, before it does the work."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".svg", ".pdf")


def file_or_folder(output: Path, name: str) -> Path:
    """`output`, or the file `name` in it if it is a folder. A new name without a suffix is one."""
    return output / name if output.is_dir() or not (output.suffix or output.exists()) else output


def prepare(
    option: str, path: Path, suffixes: Iterable[str], inputs: Iterable[Path | None]
) -> None:
    """Refuse a path of the wrong kind, or one that holds an input; make its folder."""
    if (allowed := tuple(suffixes)) and path.suffix.lower() not in allowed:
        raise ValueError(f"{option} {path} must end in {' or '.join(allowed)}")
    if path.exists() and any(given and path.samefile(given) for given in inputs):
        raise ValueError(f"{option} {path} would overwrite an input; choose another name")
    path.parent.mkdir(parents=True, exist_ok=True)
