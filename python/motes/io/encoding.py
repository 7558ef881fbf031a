"""From bytes to lines of text."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

from .options import Say

# UTF-32's marks come first, as the little-endian one begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_UNDECODED = re.compile("[\udc80-\udcff]")
_NOISE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\ufeff\u200b\u200e\u200f]")
_LONGEST_LINE = 2**24


def text_lines(stream: BinaryIO, start: bytes, encoding: str | None, say: Say) -> Iterator[str]:
    """The stream's lines, each as soon as it is whole. The encoding is judged from `start`."""
    chosen = encoding or _declared(start) or _detected(start, say)
    try:
        text = io.TextIOWrapper(stream, chosen, errors="surrogateescape", newline="")
    except LookupError:
        raise ValueError(f"--encoding {chosen} is not known; try utf-8 or cp1252") from None
    number, mended = 0, False
    try:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise ValueError(f"line {number} never ends; this does not look like a table")
            if not line.isascii() and _UNDECODED.search(line):
                if encoding:
                    raise ValueError(f"line {number} is not {encoding} text; check --encoding")
                if not mended:
                    say(
                        f"line {number} is not {chosen}; such bytes are read as cp1252 (--encoding)"
                    )
                line, mended = _UNDECODED.sub(_as_western, line), True
            yield _NOISE.sub("", line)
    except UnicodeError:
        raise ValueError(
            f"the text after line {number} is not {chosen}, or is cut short; check --encoding"
        ) from None
    finally:
        if not text.closed:
            text.detach()


def _as_western(match: re.Match[str]) -> str:
    return bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace")


def _declared(start: bytes) -> str | None:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = start[:2000:2], start[1:2000:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return name
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start[:2000])) > len(start[:2000]) / 50:
        raise ValueError("this is not text, a workbook or Parquet; save the table as one of those")
    return None


def _detected(start: bytes, say: Say) -> str:
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(start)
    undecoded = len(_UNDECODED.findall(text))
    if 2 * undecoded <= len(re.findall("[^\0-\x7f]", text)):
        return "utf-8"
    unusual = [line for line in start.splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(unusual))[:200])
    name = "cp1252"
    # Western text has its accents singly, and too few of them for statistics to go on.
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){2}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            name = best.encoding
    say(f"the text is not UTF-8 and is read as {name}; if names look wrong, give --encoding")
    return name
