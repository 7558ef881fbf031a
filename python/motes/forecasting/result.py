"""What `forecast` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, real_number
from ..filtering import Forecast
from ..filtering.result import gaussian_interval
from .spread import Spread


@dataclass(frozen=True, eq=False)
class Cycle:
    """A pattern that repeats.

    Attributes:
        period: in rows.
        name: "day", "week" or "year", if it is the calendar's.
        shape: what it adds over the period after the last row, at each row, or at 400 even steps.
    """

    period: float
    name: str | None
    shape: Floats = field(repr=False)

    def __str__(self) -> str:
        rows = f"{self.period:,.{0 if self.period % 1 == 0 else 2}f} rows"
        length = f"a {self.name} ({rows})" if self.name else rows
        return f"A cycle of {length} swings by {rounded(np.ptp(self.shape))} from low to high."


@dataclass(frozen=True)
class Break:
    """An outlier or a level shift.

    Attributes:
        time, label: the row's, as a value and in words.
        size: how far the value or the level moved.
        kind: "outlier" or "shift".
    """

    row: int
    time: Any
    label: str
    size: float
    kind: str

    def __str__(self) -> str:
        size = rounded(abs(self.size), 2)
        if self.kind == "shift":
            way = "up" if self.size > 0 else "down"
            return f"The level shifted {way} by about {size} at {self.label}."
        side = "above" if self.size > 0 else "below"
        return f"The value at {self.label} is about {size} {side} what was expected."


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a series showed.

    Attributes:
        outliers: the values that were left out.
        shifts: where the level started anew.
        effects: (p,), what one more of each input adds.
        weights: of the members, by name.
        first_row: of those that were fitted.
        notes: all of this that deserves attention, in plain sentences.
    """

    cycles: tuple[Cycle, ...]
    outliers: tuple[Break, ...]
    shifts: tuple[Break, ...]
    effects: Floats
    weights: dict[str, float]
    first_row: int
    notes: tuple[str, ...]


class SeriesForecast(Forecast):
    """The forecast of S rows of m series, in their own units.

    `observation_mean` (S, m) is the middle of each distribution, and `observation_interval` gives
    its quantiles, which may be skewed. `observation_std` is half of the 68% interval. The average
    has no hidden state, so `mean`, `std` and `interval` are the same as these.

    Attributes:
        times: (S,), numbers or datetimes (in UTC).
        names, findings: one for each series.
    """

    findings: tuple[Findings, ...]
    _spreads: Sequence[Spread]
    _index: Any

    def __init__(
        self,
        times: NDArray[Any],
        names: Sequence[str],
        spreads: Sequence[Spread],
        findings: Sequence[Findings],
        index: Any = None,
    ) -> None:
        mean = np.column_stack([spread.median for spread in spreads])
        vars(self).update(mean=mean, observation_mean=mean, times=times, names=tuple(names))
        vars(self).update(angles=(), findings=tuple(findings), _spreads=spreads, _index=index)

    @cached_property
    def observation_std(self) -> Floats:
        return np.column_stack([spread.std for spread in self._spreads])

    @cached_property
    def observation_cov(self) -> Floats:
        """(S, m, m), and diagonal. It is made when it is asked for, since m may be large."""
        return self.observation_std[:, :, None] ** 2 * np.eye(len(self.names))

    @property
    def std(self) -> Floats:
        return self.observation_std

    @property
    def cov(self) -> Floats:
        return self.observation_cov

    def observation_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends, each (S, m), of the central interval of a new value."""
        tail = (1 - real_number("level", level, 0, 1, exclusive=True)) / 2
        chances = np.array([tail, 1 - tail])
        low, high = np.stack([spread.quantiles(chances) for spread in self._spreads], axis=2)
        return low, high

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        return self.observation_interval(level)

    @property
    def notes(self) -> list[str]:
        """Those of every series, each after its name if there are several."""
        return [
            f"{name}: {note}" if len(self.names) > 1 else note
            for name, found in zip(self.names, self.findings, strict=True)
            for note in found.notes
        ]

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas data frame: each series, its `_std`, `_lower` and `_upper`.

        Its index goes on from that of `y`, with the same time zone or kind of period.
        """
        import pandas as pd

        parts = np.stack([self.mean, self.std, *self.interval(level)], axis=2)
        names = [name + end for name in self.names for end in ("", "_std", "_lower", "_upper")]
        index = pd.Index(self.times, name="time") if self._index is None else self._index
        return pd.DataFrame(parts.reshape(len(self), -1), index, names)

    def __repr__(self) -> str:
        low, high = self.interval()
        first = f"{rounded(self.mean[0, 0])} ({rounded(low[0, 0])} to {rounded(high[0, 0])})"
        others = f" and {len(self.names) - 1:,} more" * (len(self.names) > 1)
        head = f"<SeriesForecast of {self.names[0]}{others}: {len(self):,} rows, from {first}>"
        return "\n".join([head, *self.notes[:10]])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FlooredForecast(Forecast):
    """A filter's forecast of observations that are never below `floor`, (m,)."""

    floor: Floats
    _centre: Floats

    def observation_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        low, high = gaussian_interval(self._centre, self.observation_std, level)
        return np.maximum(low, self.floor), np.maximum(high, self.floor)


def floored(ahead: Forecast, y: Floats) -> Forecast:
    """A Gaussian forecast that stops at 0 in those columns of `y` that have never been below it."""
    floor = np.where((y < 0).any(axis=0), -np.inf, 0.0)
    if type(ahead) is not Forecast or floor.max() < 0:
        return ahead
    parts = {part.name: getattr(ahead, part.name) for part in fields(ahead)}
    parts["observation_mean"] = np.maximum(ahead.observation_mean, floor)
    return FlooredForecast(**parts, floor=floor, _centre=ahead.observation_mean)


def rounded(value: float, digits: int = 3) -> str:
    """To some digits, but 64,474 and not 6.45e+04."""
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def decimals(widths: Floats) -> str:
    """The format that gives the narrowest of some intervals three digits."""
    narrowest = float(widths.min())
    if not 1e-9 < narrowest < 1e12:
        return ".6g"
    return f"z,.{max(0, 2 - int(np.floor(np.log10(narrowest))))}f"
