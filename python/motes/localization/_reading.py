"""Reading a small file whole, without trusting its size."""

from __future__ import annotations

import os
from pathlib import Path


def read_text(path: str | os.PathLike[str], limit: int, what: str) -> str:
    """At most `limit` bytes of UTF-8. `what` is the kind of file, as in "a maze"."""
    with Path(path).open("rb") as file:
        content = file.read(limit + 1)
    if len(content) > limit:
        raise ValueError(f"{path} is too large for {what}; the limit is {limit:,} bytes")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: {what} must be UTF-8 text") from None
