"""The part of the page that shows a forecast: its picture, its table and its cycles."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arguments import Floats
from ...filtering import Forecast
from ...forecasting import Cycle, Findings
from ...forecasting.result import decimals
from . import figures

MOST_COLUMNS = 4
#: The rows of a table that are open to view, and those that the page holds at all.
_OPEN_ROWS, _MOST_ROWS = 14, 1000


@dataclass(frozen=True)
class Setting:
    """What the page needs to know of the data beyond their numbers.

    Attributes:
        unit: what the models count time in.
        position: whether the first two columns are east and north.
        notes: on how the data were read.
        doubts: those of the notes that belong beside the recommendation.
        axis: from a series' key and some of its times to the values to draw them at.
        future: from a series' key and a count to the times of that many more rows, and to
            those as the user writes them.
        restore: from the values that were modelled to the user's units.
    """

    title: str | None = None
    columns: Sequence[str] | None = None
    time: str = "time"
    unit: str | None = None
    group: str = "series"
    position: bool = False
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    axis: Callable[[Hashable, Any], Any] = lambda key, times: times
    future: Callable[[Hashable, int], tuple[Any, Any]] = lambda key, count: (None, None)
    restore: Callable[[Floats], Floats] = lambda values: values


@dataclass(frozen=True, eq=False)
class Outlook:
    """One series and its forecast.

    Attributes:
        x, later: where to draw the rows of `y` (T, m), and those of the forecast.
        labels: the times of the forecast in words.
        findings: one for each column, or none.
        first_row: the number by which the findings know the first row of `y`.
    """

    key: Hashable
    x: Any
    y: Floats
    ahead: Forecast
    later: Any
    labels: Sequence[str]
    findings: Sequence[Findings]
    first_row: int = 0


def shown(outlook: Outlook, names: Sequence[str], setting: Setting) -> list[dict[str, Any]]:
    """What the template needs for each column."""
    ahead, columns = outlook.ahead, []
    ends = [setting.restore(it) for it in (ahead.observation_mean, *ahead.observation_interval())]
    for index, name in enumerate(names[:MOST_COLUMNS]):
        own = [end[:, index] for end in ends]
        found = outlook.findings[index] if outlook.findings else None
        cycles = found.cycles if found else ()
        longest = min(max((cycle.period for cycle in cycles), default=0), 400)
        start = max(len(outlook.y) - int(max(4 * len(ahead), 60, 2 * longest)), 0)
        rows = [it.row - outlook.first_row for it in found.shifts] if found else []
        picture = figures.forecast(
            outlook.x[start:],
            setting.restore(outlook.y[start:, index]),
            outlook.later,
            own,
            [outlook.x[row] for row in rows if row >= start],
        )
        form = decimals(own[2] - own[1])
        table = [
            (label, *(f"{value:{form}}" for value in values))
            for label, *values in zip(outlook.labels[:_MOST_ROWS], *own, strict=False)
        ]
        cut = _OPEN_ROWS - 2 if len(table) > _OPEN_ROWS else None
        columns.append(
            {
                "name": name,
                "picture": picture,
                "first": table[0],
                "last": (outlook.labels[-1], *(f"{end[-1]:{form}}" for end in own)),
                "steps": len(ahead),
                "open": table[:cut],
                "folded": table[cut:] if cut else [],
                "is_sought": found is not None,
                "cycles": [(str(cycle), _cycle(cycle, outlook)) for cycle in cycles],
                "notes": found.notes[len(cycles) :] if found else (),
                "shifts": [str(it) for it in found.shifts[-3:]] if found else [],
            }
        )
    return columns


def _cycle(cycle: Cycle, outlook: Outlook) -> str:
    """Drawn over the period that follows the last row."""
    count = len(cycle.shape)
    if len(outlook.later) >= count >= cycle.period:
        return figures.cycle(outlook.later[:count], cycle.shape)
    gaps = np.diff(outlook.x[-200:])
    step = np.sort(gaps)[len(gaps) // 2]
    if cycle.name in ("week", "year") and outlook.x.dtype.kind == "M":
        length = np.timedelta64({"week": 604_800, "year": 31_556_952}[cycle.name] * 10**6, "us")
        step = length / cycle.period if cycle.period > 7 or cycle.name == "year" else step
    rows = np.arange(count) * max(cycle.period / count, 1.0)
    return figures.cycle(outlook.later[0] + step * rows, cycle.shape)
