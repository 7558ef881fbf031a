"""Numbers as people write them, and the marks that stand for a missing one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from .._arguments import Floats
from .options import cell_error, shown

_MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", "*", ":", "\\n", "nil", "nat"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "null", "(null)", "none", "missing"}
    | {"nd", "n.d.", "n/d", "k.a.", "no data", "undefined", "1.#qnan", "-1.#ind"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_PLAIN_SIGNS = str.maketrans(
    {0xFF01 + offset: 0x21 + offset for offset in range(94)}
    | dict.fromkeys(map(ord, "\u2212\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\xa0\u202f\u2009'\u2019"), ord(" "))
    | dict.fromkeys(map(ord, "$€£¥₹%°"))
)
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}"
        # Thousands in threes, or in twos and then three, as in India.
        rf"(?:(?:[{other} ]\d{{3}})+|(?:[{other}]\d\d)+[{other}]\d{{3}}))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_NINES = re.compile(r"-9{3,}(\.0|\.9+)|-99\.9+|9{4,}(\.0|\.9+)|999\.9+")


class Stored(str):
    """A number from a file that stores numbers as such. Its point is a decimal point."""

    __slots__ = ()


def is_missing(text: str, marks: Sequence[str] = ()) -> bool:
    return text.lower() in _MISSING or text in marks


def readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that makes a number of it."""
    text = text.translate(_PLAIN_SIGNS).strip()
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1].strip()
    elif text[-1:] == "-":
        text = "-" + text[:-1].strip()
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return dict.fromkeys(".,", math.inf)
    return {
        mark: float(re.sub(f"[{other} ]", "", text).replace(mark, ".").lower().replace("d", "e"))
        for mark, other in (".,", ",.")
        if _SPELLINGS[mark].fullmatch(text)
    }


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that is a number under one mark alone."""
    for text in cells:
        if not isinstance(text, Stored) and len(values := readings(text)) == 1:
            return next(iter(values))
    return None


class NumberReader:
    """Reads one column, whole or a piece at a time, and holds it to one decimal mark.

    Args:
        decimal: the mark, if the user gave it.
        likely: the mark of the table's other columns, for a column that shows none of its own.
        missing: the user's marks for a missing value.
    """

    def __init__(
        self, name: str, decimal: str | None, likely: str | None, missing: Sequence[str]
    ) -> None:
        self._name, self._mark, self._likely, self._missing = name, decimal, likely, missing
        self._missing_values = [v for mark in missing for v in [*readings(mark).values()][:1]]
        self._least, self._most = math.inf, -math.inf

    def read(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        """(T,), with NaN where a value is missing."""
        self._mark = self._mark or decimal_mark(cells)
        values = None
        if (self._mark or self._likely) == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                values = np.array([float(text or "nan") for text in cells])
        if values is None:
            values = np.array([self._one(*pair) for pair in zip(cells, lines, strict=True)])
        if self._likely and not self._mark and self._likely in "".join(cells):
            self._mark = self._likely
        for value in self._missing_values:
            values[values == value] = np.nan
        if (infinite := np.isinf(values)).any():
            row = int(infinite.argmax())
            problem = f"is not finite; if it means no value, give --missing={cells[row]}"
            raise cell_error(lines[row], self._name, cells[row], problem)
        return values

    def refuse_placeholders(
        self, values: Floats, cells: Sequence[str], lines: Sequence[int]
    ) -> None:
        """Stop at a value such as -999 that lies far from all the others so far."""
        if self._missing:
            return
        known = values[~np.isnan(values)].tolist()
        nines = {value for value in set(known) if _NINES.fullmatch(repr(value))}
        others = [value for value in known if value not in nines]
        self._least, self._most = min([self._least, *others]), max([self._most, *others])
        reach = max(self._most - self._least, min(abs(self._least), abs(self._most)) / 2)
        for value in sorted(nines):
            if not self._least - reach <= value <= self._most + reach:
                row = int((values == value).argmax())
                problem = (
                    "looks like a mark for a missing value; if it is, give "
                    f"--missing={value:.15g}, and if it is a measurement, --missing=NA"
                )
                raise cell_error(lines[row], self._name, cells[row], problem)

    def _one(self, text: str, line: int) -> float:
        if is_missing(text, self._missing):
            return math.nan
        if isinstance(text, Stored):
            return float(text)
        values, mark = readings(text), self._mark or self._likely
        if mark in values:
            return values[mark]
        if not values:
            problem = (
                f"is not a number; mend it, or if it means no value give --missing {shown(text)}"
            )
        elif mark:
            problem = (
                f"is not a number with {mark!r} as the decimal mark; "
                "use one mark throughout the column, and name it with --decimal"
            )
        elif values["."] == values[","]:
            return values["."]
        else:
            problem = (
                f"is {values['.']:.15g} with --decimal point and {values[',']:.15g} "
                "with --decimal comma; give one of those"
            )
        raise cell_error(line, self._name, text, problem)
