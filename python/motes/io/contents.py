"""What a column holds, judged from its first rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dateutil.parser import parserinfo

from .._arguments import Floats
from .dates import looks_like_time
from .numbers import NINES, is_missing, readings
from .packed import as_digits

#: The rows that a column is judged by, and the fewest in which a pattern is more than chance.
JUDGED, FEWEST = 1000, 5

MONTHS = {
    name.lower(): number for number, names in enumerate(parserinfo.MONTHS, 1) for name in names
}
QUARTERS = {f"q{number}": number for number in range(1, 5)}
#: Words that number a part of the year. A season, such as DJF, is at its middle month.
ORDINALS = MONTHS | QUARTERS | {f"m{number:02}": number for number in range(1, 13)}
ORDINALS |= {"djfmamjjasondj"[start : start + 3]: start + 1 for start in range(12)}

_PACKED_DATE = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-5]\d){0,3})?")


class Column:
    """One column of a table.

    Attributes:
        words: of its name; "tripID" and "Trip_id (new)" are both "trip id".
        head: its first cells.
    """

    def __init__(self, index: int, name: str, cells: Sequence[str], missing: Sequence[str]) -> None:
        self.index, self.name, self.cells, self._missing = index, name, cells, missing
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*[)\]]", " ", name)
        self.words = " ".join(re.findall(r"[^\W_]+|#", folded(spaced)))
        self.head = cells[:JUDGED]
        self.unnamed = name == str(index + 1)

    def is_called(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, self.words))

    @cached_property
    def kind(self) -> str:
        """ "number", "time", "text" or "empty", by most of a sample."""
        cells, missing = self.cells, self._missing
        sample = [t for t in cells[:: len(cells) // 100 + 1] if not is_missing(t, missing)]
        sample = sample or [t for t in cells if not is_missing(t, missing)][:100]
        if not sample:
            return "empty"
        if all(_PACKED_DATE.fullmatch(as_digits(text)) for text in sample):
            # One number of six digits may end in 01 to 12 by chance.
            return "time" if len(sample[0]) > 6 or len(set(sample)) >= FEWEST else "number"
        if 2 * sum(bool(readings(text)) for text in sample) >= len(sample):
            return "number"
        return "time" if 2 * sum(map(looks_like_time, sample)) >= len(sample) else "text"

    @cached_property
    def values(self) -> Floats:
        """Of `head`, with NaN for what is no number."""
        return _numbers(self.head)

    @cached_property
    def known(self) -> Floats:
        return self.values[~np.isnan(self.values)]

    def holds(self, least: float, most: float, *, whole: bool = True) -> bool:
        """Whether it has numbers, and all in this range."""
        known = self.known
        fits = (known >= least) & (known <= most) & ((known == np.rint(known)) | (not whole))
        return bool(len(known) and fits.all())

    def rises(self, share: float) -> bool:
        """Whether this share of the steps do not go down."""
        return bool((np.diff(self.known) >= 0).sum() >= share * (len(self.known) - 1))

    @cached_property
    def is_ordered(self) -> bool:
        """Whether every step goes up, or every step down."""
        return set(np.sign(np.diff(self.known)).tolist()) in ({1}, {-1})

    def step(self, within: float) -> float:
        """The step from row to row, if nearly all are `within` this share of it; else 0."""
        if len(self.known) < FEWEST:
            return 0.0
        steps = np.diff(self.known)
        usual = float(np.median(steps))
        return usual if np.mean(np.abs(steps - usual) <= within * abs(usual)) >= 0.9 else 0.0

    @cached_property
    def counts(self) -> bool:
        """Whether it numbers the rows, though it may skip some or start again."""
        return abs(self.step(0)) == 1 and self.holds(-np.inf, np.inf)

    @cached_property
    def is_steady(self) -> bool:
        """Whether it has one value, or whole numbers that hardly ever change, as codes do."""
        if len(self.cells) > 1 and self.cells.count(self.cells[0]) == len(self.cells):
            return True
        values = _numbers(self.cells[:: len(self.cells) // JUDGED + 1])
        values = values[~np.isnan(values) & ~np.isin(values, NINES)]
        changes = np.count_nonzero(np.diff(values))
        codes = not changes or (values == np.rint(values)).all()
        return bool(len(self.cells) >= FEWEST and codes and 50 * changes <= len(values))


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _numbers(cells: Sequence[str]) -> Floats:
    numbers = {text: _number(text) for text in set(cells)}
    values = np.array([numbers[text] for text in cells])
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return next(iter(readings(text).values()), ORDINALS.get(text.lower(), np.nan))
