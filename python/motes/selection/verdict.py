"""Which entry of a comparison on data to recommend, and why in plain words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._arguments import Floats
from ..forecasting import Break
from .data import counted
from .ranking import Standings, readable
from .scoring import MEASURES, Holdout
from .statistics import worse_p

if TYPE_CHECKING:
    from .comparison import Entry

#: In held-out rows. Below the first, no lead over the average is believed, and below the second it
#: must be beyond doubt.
_VERY_FEW, _FEW = 10, 40
_STRICT = 0.01
#: What one model may give up to the average, for its parameters and states that can be read.
_SLIGHT = 0.03


def verdict(
    ranking: Sequence[Entry],
    losses: Sequence[Floats],
    table: Standings,
    holdout: Holdout,
    criterion: str,
    safe: int | None,
    shift: tuple[Break, int] | None,
) -> tuple[Entry, str]:
    """`losses` are in the order of the ranking, in which `safe` is the place of the average.

    `shift` is one among the held-out rows, with the number of scored rows before it.
    """
    names, chosen = [entry.name for entry in ranking], ranking[table.choice]
    rows = f"{holdout.rows_scored:,} held-out rows"
    merit = f"forecast the {rows} best, by {MEASURES[criterion]}"
    reason, count = None, holdout.rows_scored / math.sqrt(holdout.horizon)
    if safe is not None:
        ours, is_few = losses[safe], count < _FEW
        near = ours.mean() + _SLIGHT * abs(ours.mean())
        close = [i for i, it in enumerate(ranking) if it.tied and losses[i].mean() <= near]
        # A level by itself extrapolates nothing, so it is safe a little sooner.
        level = [i for i in close if names[i] == "local_level" and count >= 0.75 * _FEW]
        if shift and _is_as_good(ours[: shift[1]], losses[table.choice][: shift[1]]):
            choice = safe
            reason = "the level shifted among the held-out rows, and it alone allows for that."
        elif is_few and not level and (count < _VERY_FEW or ranking[safe].p_value > _STRICT):
            choice = safe
            if safe or sum(entry.tied for entry in ranking) > 1:
                reason = f"it {merit}, and on so few rows it is the safe choice."
            if safe:
                reason = f"it is the safe choice. {names[0]} {merit}, but so few are weak evidence."
        elif level and (is_few or table.choice == safe):
            choice = level[0]
        elif table.choice == safe:
            choice = next((i for i in close if i != safe), safe)
        else:
            choice = table.choice
        table, chosen = replace(table, choice=choice), ranking[choice]
        reason = reason and f"Use {chosen.name}: {reason}"
    if reason is None:
        is_weak = chosen.theil_u is not None and round(chosen.theil_u, 2) >= 1
        reason = table.explain(names, merit, modest=is_weak or holdout.rows_scored < _VERY_FEW)
    return chosen, reason + accuracy(chosen, holdout.horizon)


def _is_as_good(losses: Floats, rival: Floats) -> bool:
    return len(losses) < _VERY_FEW or worse_p(losses, rival) > _STRICT


def accuracy(entry: Entry, horizon: int) -> str:
    if entry.column_rmse is None:
        return ""
    size, verb = f"is {readable(entry.forecast_rmse or 0.0)}", "is"
    if len(entry.column_rmse) > 1:
        # Columns may be in different units, so one figure for them all would mean little.
        each = ["none" if np.isnan(rmse) else readable(rmse) for rmse in entry.column_rmse[:4]]
        size = f"in each column is {' / '.join(each)}{' and so on' * (len(entry.column_rmse) > 4)}"
        verb = "on average is"
    ahead = "One row" if horizon == 1 else f"Up to {counted(horizon, 'row')}"
    size = f" {ahead} ahead, its typical error (RMSE) {size}"
    if entry.theil_u is None:
        return f"{size}."
    if round(entry.theil_u, 2) >= 1:
        return f"{size}, which {verb} no better than repeating the last value."
    return (
        f"{size}, which {verb} {1 - entry.theil_u:.0%} less than that of repeating the last value."
    )
