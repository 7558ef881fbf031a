"""The engine of the filters that learn something beside the state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._arguments import Floats, real_array
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..filtering import Result
from ..filtering.engine import Columns, Engine, Watch
from ..filtering.smoothing import Smoothing
from ..model.layout import Layout
from .step import GaussianStep
from .vagueness import vagueness_watches

#: Hypotheses that are smoothed between two chances to notice Ctrl-C.
_STRETCH = 2000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictedResult(Result):
    """A `Result` with each row's prediction from the rows before it, as in `KalmanResult`."""

    predicted_observations: Floats
    innovations: Floats
    innovation_cov: Floats
    nis: Floats


class LearningEngine(Engine):
    """A native learner, whose state is described by one array.

    Args:
        steps: one for each mode, to explain failures with.
        shapes: of the parts of the native description of the state, in its order.
        width: the most hypotheses that a row can have.
        freezes: whether every row is smoothed with what has been learned by the last.
    """

    native: _core.LearningEngine

    def __init__(
        self,
        layout: Layout,
        native: _core.LearningEngine,
        pacer: _core.Pacer | None,
        steps: list[GaussianStep],
        shapes: dict[str, tuple[int, ...]],
        *,
        width: int = 1,
        freezes: bool = False,
    ) -> None:
        super().__init__(layout, native, pacer)
        self.steps, self._shapes, self._width, self._freezes = steps, shapes, width, freezes

    def described(self, descriptions: Floats) -> Columns:
        """The result's fields, from the native description of each row."""
        fields, start = {}, 0
        for name, shape in self._shapes.items():
            part = descriptions[:, start : (start := start + math.prod(shape))]
            fields[name] = np.ascontiguousarray(part).reshape(len(descriptions), *shape)
        return fields

    def now(self, name: str) -> Floats:
        return np.asarray(self.described(self.native.describe()[None])[name][0])

    def shown(self, columns: Columns, rows: Floats) -> Columns:
        own = {name: column.copy() for name, column in columns.items() if name != "description"}
        return own | self.described(columns["description"])

    def watches(self) -> list[Watch]:
        return vagueness_watches(self.layout)

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        (mode, mean, factor), n = self.native.culprit(), self.layout.n_states
        state = np.array(mean[:n]), np.reshape(factor, (len(mean), -1))[:n, :n]
        cause = self.steps[mode].explain(failure, state, row, predict=False)
        return f"in mode {mode}, {cause}" if len(self.steps) > 1 else cause

    def why_no_prediction(self, mean: Floats, row: Floats) -> str | None:
        models = (step.model for step in self.steps)
        causes = (it.diagnose(it.observation, mean[None], row, "moments") for it in models)
        return next(filter(None, causes), None)

    def smooth(self, task: Smoothing) -> Result:
        rows, n = task.rows, self._shapes["mean"][0] + 4
        require_memory(
            len(rows) * self._width * (16 * n * n + 200), f"smoothing {len(rows):,} rows"
        )
        result: Result = task.forward()
        twin = task.driver.twin()
        native = twin.engine.native
        assert isinstance(native, _core.LearningEngine)
        native.prepare_to_smooth(self._freezes)
        twin.fill(task.columns, rows, task.origin, False, (), cut=False)
        while native.step_back(rows, task.columns["description"], 1 + _STRETCH // self._width):
            pass
        return replace(result, **self.described(task.columns["description"]))  # type: ignore[arg-type]

    def snapshot(self) -> Record:
        return {"numbers": self.native.snapshot()}

    def restore(self, state: Record) -> None:
        self.native.restore(real_array("the saved state", state["numbers"]).ravel())
