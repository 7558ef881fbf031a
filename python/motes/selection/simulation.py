"""A comparison without data: each filter tracks the same simulated paths."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._arguments import Floats
from ..batch.execution import derived_seed, each, fresh, seed_of
from ..continuous import ContinuousModel
from ..errors import collecting_warnings
from ..filtering import Filter, driver_of
from ..fitting.filters import is_costly
from ..fitting.recipes import Evidence
from ..model import Model
from .candidates import Contender, failure_of
from .ranking import Ranked, Ranking, nothing_ran, standings
from .statistics import LEVEL

#: Trials in one job for an executor.
_BATCH = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulationEntry(Ranked):
    """One filter's record over all trials.

    Attributes:
        rmse: of the state: the root of the mean squared distance from the truth.
        nees: the mean normalised estimation error squared; the number of states if it is honest.
        rmse_standard_error, nees_standard_error: from the spread between trials.
        state_rmse: (n,), for each state.
    """

    rmse: float
    rmse_standard_error: float
    nees: float
    nees_standard_error: float
    state_rmse: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulationComparison(Ranking[SimulationEntry]):
    """A `ranking` by RMSE, a `recommendation` with its `reason`, and what was `skipped`."""

    steps: int
    trials: int

    _TABLE: ClassVar[dict[str, str]] = {
        "RMSE": "rmse",
        "± RMSE": "rmse_standard_error",
        "NEES": "nees",
        "± NEES": "nees_standard_error",
        "seconds": "seconds",
        "tied": "tied",
    }

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"steps": self.steps, "trials": self.trials}


@dataclass(frozen=True, eq=False)
class Study:
    """What is simulated. Every filter gets the same paths, so their errors can be paired."""

    truth: Model | ContinuousModel
    steps: int
    times: Any
    inputs: Any
    seed: int

    def path(self, trial: int) -> tuple[Floats, Floats]:
        seed = derived_seed(self.seed, 0, trial)
        return self.truth.simulate(self.steps, times=self.times, inputs=self.inputs, seed=seed)

    def track(self, filters: dict[str, Filter], trials: range) -> dict[str, list[Floats | str]]:
        """For each filter and trial: the seconds, whether it warned, the NEES and each state's
        squared error; or why it failed."""
        records: dict[str, list[Floats | str]] = {name: [] for name in filters}
        for trial in trials:
            states, y = self.path(trial)
            for name, filter in filters.items():
                started = time.perf_counter()
                try:
                    with collecting_warnings() as warnings:
                        own = fresh(filter, seed=derived_seed(seed_of(filter, 0), 1, trial))
                        inputs = self.inputs if driver_of(own).layout.n_inputs else None
                        result = own.run(y, times=self.times, inputs=inputs)
                    head = [
                        time.perf_counter() - started,
                        bool(warnings),
                        result.nees(states).mean(),
                    ]
                    records[name].append(np.append(head, (result.errors(states) ** 2).mean(axis=0)))
                except Exception as error:
                    records[name].append(f"in trial {trial}, {failure_of(error)}")
        return records


def compare_by_simulation(
    field: Sequence[Contender],
    study: Study,
    trials: int,
    executor: Any,
    progress: Callable[[str], Any],
) -> SimulationComparison:
    study.path(0)
    filters, skipped = _ready_to_track(field, study)
    records: dict[str, list[Any]] = {name: [] for name in filters}
    batches = [range(trials)[first : first + _BATCH] for first in range(0, trials, _BATCH)]
    outcomes = each(study.track, [(filters, batch) for batch in batches], executor)
    for batch in batches:
        progress(f"trial {batch[0] + 1} of {trials}")
        for name, found in next(outcomes).items():
            records[name] += found
    tables = {}
    for name, found in records.items():
        if failures := [record for record in found if isinstance(record, str)]:
            skipped[name] = f"{len(failures)} of {trials} trials failed; {failures[0]}"
        else:
            tables[name] = np.array(found)
    if not tables:
        raise nothing_ran(skipped)
    names = list(tables)
    losses = [tables[name][:, 3:].sum(axis=1) for name in names]
    complexity = [(is_costly(filters[name]), index) for index, name in enumerate(names)]
    table = standings(losses, complexity, negligible=0.02, trials=True)
    descriptions = {contender.name: contender.description for contender in field}
    ranking = [
        _entry(name := names[index], descriptions[name], filters[name], tables[name], p_value)
        for index, p_value in zip(table.order, table.p_values, strict=True)
    ]
    merit = f"had the lowest RMSE in {trials:,} simulations of {study.steps:,} rows"
    return SimulationComparison(
        ranking=ranking,
        recommendation=ranking[table.choice].name,
        reason=table.explain([entry.name for entry in ranking], merit),
        skipped=skipped,
        steps=study.steps,
        trials=trials,
    )


def _ready_to_track(
    field: Sequence[Contender], study: Study
) -> tuple[dict[str, Filter], dict[str, str]]:
    filters, skipped = {}, {}
    for contender in field:
        try:
            filter = contender.prepare(Evidence([], study.seed))
        except Exception as error:
            skipped[contender.name] = failure_of(error)
            continue
        assert isinstance(filter, Filter)
        if (size := driver_of(filter).layout.n_states) == study.truth.n_states:
            filters[contender.name] = filter
        else:
            skipped[contender.name] = f"it has {size} states, and the truth {study.truth.n_states}"
    return filters, skipped


def _entry(
    name: str, description: str, filter: Filter, table: Floats, p_value: float
) -> SimulationEntry:
    def standard_error(values: Floats) -> float:
        return float(values.std(ddof=1)) / math.sqrt(len(values))

    seconds, warned, nees, squares = table[:, 0], table[:, 1], table[:, 2], table[:, 3:]
    rmse = math.sqrt(squares.sum(axis=1).mean())
    honest = squares.shape[1] - len(driver_of(filter).layout.quaternions)
    notes = [f"It gave a warning in {warned.sum():.0f} of {len(table)} trials."] * bool(
        warned.any()
    )
    if nees.mean() > max(honest + 3 * standard_error(nees), 1.2 * honest):
        notes.append(f"It is overconfident: its NEES is {nees.mean():.3g}, and {honest} is honest.")
    return SimulationEntry(
        name=name,
        description=description,
        tied=p_value >= LEVEL,
        p_value=p_value,
        seconds=float(seconds.sum()),
        notes=notes,
        _filter=filter,
        rmse=rmse,
        rmse_standard_error=standard_error(squares.sum(axis=1)) / (2 * rmse) if rmse else 0.0,
        nees=float(nees.mean()),
        nees_standard_error=standard_error(nees),
        state_rmse=np.sqrt(squares.mean(axis=0)),
    )
