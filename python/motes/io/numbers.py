"""Numbers as people write them, and the marks that stand for a missing one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from .._arguments import Floats
from .options import WARNING, Say, cell_error, shown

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
#: Numbers that often stand for no value; and, as `repr` writes them, those that nearly always do.
NINES = [-9.99, -9.999]
NINES += [float(f"{s}{'9' * n}.{'9' * m}") for s in "+-" for n in range(2, 11) for m in range(7)]
_MANY_NINES = re.compile(r"-9{3,}(\.0|\.9+)|-99\.9+|9{4,}(\.0|\.9+)|999\.9+")
_ABOUT_GAPS = re.compile(r"missing|no data|no value|without|not available|fill|undef", re.I)
#: What marks a number as estimated or provisional.
_FOOTNOTE = re.compile(r"(?<=\d) ?([*#†]+|[(\[][a-z][)\]])$")


class Stored(str):
    """A number from a file that stores numbers as such. Its point is a decimal point."""

    __slots__ = ()


def is_missing(text: str, marks: Sequence[str] = ()) -> bool:
    # Stars fill a field of fixed width. In small letters, "mm" and "m" are units.
    return text.lower() in _MISSING or text in marks or text in ("MM", "M") or not text.strip("*")


def declared_marks(notes: str) -> set[float]:
    """The numbers that the text around a table seems to give for a missing value."""
    return {
        float(text)
        for line in notes.splitlines()
        if _ABOUT_GAPS.search(line)
        for text in re.findall(r"(?<![\w.])(?:-[1-9]\d*|99+)(?:\.\d+)?(?:[eE][+-]?\d+)?", line)
    }


def readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that makes a number of it."""
    text = _FOOTNOTE.sub("", text.translate(_PLAIN_SIGNS).strip())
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
        self._declared: set[float] | None = None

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

    def blank_placeholders(
        self, values: Floats, cells: Sequence[str], lines: Sequence[int], notes: str, say: Say
    ) -> None:
        """Put NaN for a value such as -999 that lies far from all the others so far.

        It must come more than once, or be declared in the `notes`. Otherwise the user is asked.
        """
        if self._missing:
            return
        if self._declared is None:
            self._declared = declared_marks(notes)
        known = np.unique(values[~np.isnan(values)])
        round_ones = known[np.isin(known, NINES) | np.isin(known, list(self._declared))]
        if len(others := np.setdiff1d(known, round_ones, assume_unique=True)):
            self._least, self._most = min(self._least, others[0]), max(self._most, others[-1])
        reach = max(self._most - self._least, min(abs(self._least), abs(self._most)) / 2)
        odd = len(others) > 20 and others[0] == -1 and others[1] >= 0 and others[-1] > 20
        if odd and len(rows := np.flatnonzero(values == -1)) > 2 * (values == 1).sum() + 2:
            say(
                f"{WARNING}-1, first on line {lines[rows[0]]}, is the only negative number in "
                f"column {shown(self._name)}; if it means no value, give --missing=-1"
            )
        for value in round_ones.tolist():
            rows, declared = np.flatnonzero(values == value), value in self._declared
            far = not self._least - reach <= value <= self._most + reach
            beyond = not self._least <= value <= self._most
            sure = bool(_MANY_NINES.fullmatch(repr(value)))
            if (declared and beyond) or (far and len(rows) > 1 and (sure or len(others) > 9)):
                values[rows] = np.nan
                self._missing_values.append(value)
                say(
                    f"{WARNING * (not declared or not far)}{shown(cells[rows[0]])} in column "
                    f"{shown(self._name)} is read as no value, first on line {lines[rows[0]]} "
                    "(--missing=NA keeps it)"
                )
            elif far and sure:
                problem = (
                    "looks like a mark for a missing value; if it is, give "
                    f"--missing={value:.15g}, and if it is a measurement, --missing=NA"
                )
                raise cell_error(lines[rows[0]], self._name, cells[rows[0]], problem)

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
                f"is not a number; fix it, or if it means no value give --missing {shown(text)}"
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
