"""The verbs of the filters that learn something beside the state, on their native engine."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._arguments import Floats, real_array
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..errors import FilterError
from ..filtering import Forecast, Result
from ..filtering.base import Filtered, exclusive
from ..filtering.stepper import SLICE_SECONDS, Columns
from ..model.layout import K
from .gain_filter import forecast_from
from .step import GaussianStep
from .vagueness import WatchedFilter

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictedResult(Result):
    """A `Result` with each row's prediction from the rows before it, as in `KalmanResult`."""

    predicted_observations: Floats
    innovations: Floats
    innovation_cov: Floats
    nis: Floats


class LearningFilter(WatchedFilter[Filtered]):
    """The engine writes each row's results side by side, in the order of `_entry_shapes`."""

    _engine: _core.LearningEngine
    #: One for each mode, to explain failures with.
    _steps: list[GaussianStep]
    #: The most hypotheses that a row can have.
    _width = 1
    #: Of the last `_advance`.
    _entry: Floats

    @abstractmethod
    def _description_shapes(self) -> Shapes:
        """Of what the engine says of its state, in its order."""

    def _shown(self, fields: Columns) -> Columns:
        """The engine's fields as the result has them."""
        return fields

    def _smoothing_engine(self) -> _core.LearningEngine:
        return self._engine.copy(to_smooth=True, frozen=False)

    def _entry_shapes(self) -> Shapes:
        m = self._layout.n_observed
        return {
            "log_likelihoods": (),
            "nis": (),
            "predicted_observations": (m,),
            "innovations": (m,),
            "innovation_cov": (m, m),
        } | self._description_shapes()

    def _fields(self, entries: Floats, shapes: Shapes) -> Columns:
        fields, start = {}, 0
        for name, shape in shapes.items():
            part = entries[:, start : (start := start + math.prod(shape))]
            fields[name] = part.reshape(len(entries), *shape)
        return {name: np.ascontiguousarray(field) for name, field in self._shown(fields).items()}

    @exclusive
    def _current(self, name: str) -> Floats:
        self._ensure_state()
        return np.asarray(
            self._fields(self._engine.describe()[None], self._description_shapes())[name][0]
        )

    def _start(self, row: Floats) -> None:
        self._engine.start(row)

    def _advance(self, row: Floats, predict: bool) -> float:
        entry, before = np.empty((1, self._engine.entry_len)), self._engine.rows_run
        try:
            self._engine.run(row[None], not predict, 0.0, entry)
        finally:
            # This may be a sub-step within a run, which must not count as one of its rows.
            self._rows_taken -= self._engine.rows_run - before
        self._entry = entry
        return float(entry[0, 0])

    def _mean(self) -> Floats:
        return self._engine.describe()[: self._layout.n_states]

    def _cov(self) -> Floats:
        # Not `_current`: within a first run, that would start the filter again.
        fields = self._fields(self._engine.describe()[None], self._description_shapes())
        return np.asarray(fields["cov"][0])

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        return {"entries": ((self._engine.entry_len,), float)}

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        self._engine.run(rows, update_first, SLICE_SECONDS, columns["entries"])

    def _count_rows(self) -> int:
        return self._rows_taken + self._engine.rows_run

    def _result(self, columns: Columns, rows: Floats, origin: int | None) -> Result:
        fields = self._fields(columns["entries"][: len(rows)], self._entry_shapes())
        return super()._result(fields, rows, origin)

    def _innovation_cov(self) -> Floats:
        return np.asarray(self._fields(self._entry, self._entry_shapes())["innovation_cov"][0])

    def _explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        return self._cause(self._engine, failure, row)

    def _cause(self, engine: _core.LearningEngine, failure: StepFailure, row: Floats) -> str:
        (mode, mean, factor), n = engine.culprit, self._layout.n_states
        state = np.array(mean[:n]), np.reshape(factor, (len(mean), -1))[:n, :n]
        cause = self._steps[mode].explain(failure, state, row, predict=False)
        return f"in mode {mode}, {cause}" if len(self._steps) > 1 else cause

    def _run_aside(self, engine: _core.LearningEngine, rows: Floats, fresh: bool) -> Floats:
        """The entries of a run on a copy of the engine."""
        entries = self._new_columns(len(rows))["entries"]
        try:
            if fresh and len(rows):
                engine.start(rows[0])
            while (done := engine.rows_run) < len(rows):
                engine.run(rows[done:], fresh and not done, SLICE_SECONDS, entries[done:])
        except StepFailure as failure:
            row = rows[engine.rows_run]
            raise FilterError(int(row[K]), self._cause(engine, failure, row)) from None
        return entries

    def _forecast(self, rows: Floats, origin: int | None) -> Forecast:
        engine = self._engine.copy(to_smooth=False, frozen=False)
        entries = self._run_aside(engine, rows, self._clock.row is None)
        fields = self._fields(entries, self._entry_shapes())
        for k in np.flatnonzero(np.isnan(fields["predicted_observations"]).any(axis=1)):
            models, state = (step._model for step in self._steps), fields["mean"][[k]]
            causes = (it._diagnose(it._observation, state, rows[k], "moments") for it in models)
            cause = next(filter(None, causes), "the observation gives NaN or infinity")
            raise FilterError(int(rows[k, K]), cause)
        return forecast_from(self._layout, fields, rows, origin)

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        n = self._description_shapes()["mean"][0] + 4
        require_memory(
            len(rows) * self._width * (16 * n * n + 200), f"smoothing {len(rows):,} rows"
        )
        result: Any = self._run(rows, origin, False)
        engine = self._smoothing_engine()
        entries = self._run_aside(engine, rows, True)
        while engine.smooth(rows, SLICE_SECONDS, entries):
            pass
        described = self._description_shapes()
        length = sum(map(math.prod, described.values()))
        for name, field in self._fields(entries[:, -length:], described).items():
            getattr(result, name)[:] = field
        return result  # type: ignore[no-any-return]

    def _state(self) -> Record:
        return {"numbers": self._engine.snapshot()}

    def _restore(self, state: Record) -> None:
        self._engine.restore(real_array("the saved state", state["numbers"]).ravel())
