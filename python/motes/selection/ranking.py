"""What the two kinds of comparison share: a ranking with ties, and a recommendation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .._arguments import Floats
from ..batch.execution import fresh
from ..filtering import Filter
from .statistics import LEVEL, against_the_best, order_of, worse_p

#: The one-sided p-value of a lead of one standard error.
_ONE_ERROR = 0.16


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranked:
    """One candidate in a ranking.

    Attributes:
        tied: whether it may be the best: no other beats it by more than chance.
        p_value: of "no other is better", allowing for the number of candidates.
        seconds: to fit it and to run it. It has no say in the ranking.
        notes: its warnings, and what the tests of its adequacy found.
    """

    name: str
    description: str
    tied: bool
    p_value: float
    seconds: float
    notes: list[str]
    _filter: Filter | None = field(default=None, repr=False)

    @property
    def filter(self) -> Any:
        """A new filter at its prior, as it was compared."""
        return None if self._filter is None else fresh(self._filter)

    def to_dict(self) -> dict[str, Any]:
        """Its figures, as values that `json.dumps` takes."""
        return {part.name: plain(getattr(self, part.name)) for part in fields(self) if part.repr}


_E = TypeVar("_E", bound=Ranked)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ranking(Generic[_E]):
    """The candidates in order, and which of them to use.

    Attributes:
        ranking: an entry for each candidate that ran, best first.
        recommendation: the name of the first, or of a simpler one that is as good.
        reason: for the recommendation, in plain words.
        skipped: for each candidate that did not run, why.
    """

    ranking: list[_E]
    recommendation: str
    reason: str
    skipped: dict[str, str]

    #: The heading and the field of each column in the printed table.
    _TABLE: ClassVar[dict[str, str]]

    @property
    def best(self) -> _E:
        """The recommended entry."""
        return self[self.recommendation]

    def __getitem__(self, name: str) -> _E:
        for entry in self._entries():
            if entry.name == name:
                return entry
        if name in self.skipped:
            raise KeyError(f"{name!r} was skipped: {self.skipped[name]}")
        raise KeyError(f"{name!r} is not among {[entry.name for entry in self._entries()]}")

    #: Or Python would iterate by asking for items 0, 1, 2.
    __iter__ = None

    def to_dict(self) -> dict[str, Any]:
        """Everything but the filters and the rows, as values that `json.dumps` takes."""
        return {
            "ranking": [entry.to_dict() for entry in self.ranking],
            "recommendation": self.recommendation,
            "reason": self.reason,
            "skipped": dict(self.skipped),
        }

    def to_frame(self) -> Any:
        """The ranking as a pandas data frame, indexed by name."""
        import pandas as pd

        return pd.DataFrame([entry.to_dict() for entry in self.ranking]).set_index("name")

    def __repr__(self) -> str:
        import textwrap

        table = self._table()
        cells = [["", *table]]
        for entry in self._shown():
            figures = (getattr(entry, name) for name in table.values())
            cells.append([entry.name, *map(_cell, figures, table.values())])
        first, *rest = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, row, rest)]) for name, *row in cells]
        words = [
            textwrap.fill(text, 100, break_on_hyphens=False) if text else ""
            for text in [*self._legend(), "", self.reason, *self._notes(), *self._skips()]
        ]
        return "\n".join([*lines, *words])

    def _shown(self) -> list[_E]:
        return self._entries()

    def _legend(self) -> list[str]:
        return []

    def _skips(self) -> list[str]:
        return [f"Skipped {name}: {why}" for name, why in self.skipped.items()]

    def _table(self) -> dict[str, str]:
        return self._TABLE

    def _entries(self) -> list[_E]:
        return self.ranking

    def _notes(self) -> list[str]:
        return list(self.best.notes)


@dataclass(frozen=True)
class Standings:
    """The order of some candidates, their ties, and the one to recommend.

    Attributes:
        order: the candidates' indices, best first.
        p_values: in that order.
        choice: the place in that order of the one to recommend.
    """

    order: list[int]
    p_values: list[float]
    choice: int

    def explain(self, names: Sequence[str], merit: str, *, modest: bool = False) -> str:
        """`names` are in order, and `merit` says what the first did best.

        If it is `modest`, a lead over the other candidates is nothing to boast of.
        """
        chosen, first = names[self.choice], names[0]
        tied = [name for name, p in zip(names, self.p_values, strict=True) if p >= LEVEL]
        if len(names) == 1:
            return f"Use {chosen}: it is the only candidate that ran."
        if len(tied) == 1 and modest:
            return f"Use {chosen}: of these candidates, it {merit}."
        if len(tied) == 1:
            return f"Use {chosen}: it {merit}, and its lead is too large to be chance."
        others = _listed([name for name in tied if name != chosen])
        if len(tied) > 5:
            rest = len(names) - 1
            others = "any" if len(tied) == len(names) else str(len(tied) - 1)
            others += f" of the other {rest} candidates"
        if not self.choice:
            return f"Use {chosen}: it {merit}. It cannot be told apart from {others}."
        return (
            f"Use {chosen}: it cannot be told apart from {others}. Although {first} {merit}, "
            f"{chosen} is simpler and gives up next to nothing."
        )


def standings(
    losses: Sequence[Floats],
    complexity: Sequence[Any],
    *,
    negligible: float,
    slight: float = 0.0,
    relative: bool = True,
    trials: bool = False,
    horizon: int = 1,
) -> Standings:
    """The losses are paired: by row, or by independent `trials`.

    The simplest is chosen among those that are tied and whose mean loss is within `negligible` of
    the lowest, or within both `slight` and one standard error: as a share of it, if `relative`.
    """
    means = [float(own.mean()) for own in losses]
    simplest = sorted(range(len(means)), key=complexity.__getitem__)
    order = [simplest[index] for index in order_of([means[index] for index in simplest])]
    tested = [losses[index] for index in order]
    if trials:
        # One path on which a filter is lost would otherwise swamp the variance, and tie it.
        tested = [np.log(np.maximum(own, np.finfo(float).tiny)) for own in tested]
    p_values = against_the_best(tested, independent=trials, horizon=horizon)
    unit = abs(means[order[0]]) if relative else 1.0

    def is_close(place: int) -> bool:
        behind = means[order[place]] - means[order[0]]
        return behind <= negligible * unit or (
            behind <= slight * unit and worse_p(tested[place], tested[0]) > _ONE_ERROR
        )

    close = [place for place, p in enumerate(p_values) if p >= LEVEL and is_close(place)]
    return Standings(order, p_values, min(close, key=lambda place: complexity[order[place]]))


def nothing_ran(skipped: dict[str, str]) -> ValueError:
    by_reason: dict[str, list[str]] = {}
    for name, why in skipped.items():
        by_reason.setdefault(why, []).append(name)
    lines = [f"\n  {', '.join(names)}: {why}" for why, names in by_reason.items()]
    return ValueError(f"no candidate could run:{''.join(lines)}")


def plain(value: Any) -> Any:
    """As strict JSON has it: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)


def readable(value: float) -> str:
    """Four digits, but 64,474 and not 6.447e+04."""
    return f"{value:,.0f}" if 9999.5 <= abs(value) < 1e12 else f"{value:.4g}"


def _listed(names: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _cell(value: Any, field: str) -> str:
    if field == "coverage" and value is not None:
        return f"{value:.0%}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else readable(value)
