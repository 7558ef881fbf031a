"""`Engine`: what a filter's method must provide for the driver to run it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..errors import FilterError
from ..model.clock import Clock
from ..model.layout import K, Layout
from ..model.rows import row_times
from .forecast import Forecast
from .result import Result

if TYPE_CHECKING:
    from .driver import Driver
    from .smoothing import Smoothing

#: For each field, an array with one entry for each row.
Columns: TypeAlias = dict[str, NDArray[Any]]
#: The first row to take and the one to stop at; whether row 0 is an update alone; whether to cut.
Span: TypeAlias = tuple[int, int, bool, bool]

#: How long the core works before it returns to let Ctrl-C and the progress bar in.
SLICE_SECONDS = 0.05


class Watch(ABC):
    """Looks at the rows that a filter takes, one at a time or a run at once, and may warn."""

    @abstractmethod
    def review(self, columns: Columns, first_row: int) -> bool:
        """Returns whether it wants to see further rows. The columns may be used again.

        They are the native fields, the "log_likelihoods" and the "rows".
        """

    @property
    def is_idle(self) -> bool:
        """Whether it need see no row until one is a surprise, when it is told to `wake`."""
        return False

    def wake(self) -> None:
        return

    def to_record(self) -> Record:
        """What it adds to a filter's record."""
        return {}

    def restore(self, record: Record) -> bool:
        """From a filter's record. Returns whether it is still wanted."""
        return True


@dataclass(frozen=True)
class Recorder:
    """`note(i)` is called when the filter stands at row i of a run. `columns` join the result."""

    note: Callable[[int], None]
    columns: Columns = field(default_factory=dict)


class Engine(ABC):
    """A native filter, and the knowledge of its method that the core does not have.

    Attributes:
        native: takes the steps. One that fails raises `StepFailure(kind, message)` and changes
            nothing. `_core.CallbackEngine` makes one from a Python object.
        seed: of the current run, or None if the engine draws nothing as it goes.
        is_seeded: False if each run is to have a new seed.
    """

    #: Its fields are those of `shown`, `times`, and the layout's `labels`.
    result_type: ClassVar[type[Result]] = Result
    #: Whether `native` takes new values of the model's parameters.
    rebinds: ClassVar[bool] = False
    #: Whether `native` can run many series at once, on copies of itself.
    runs_many: ClassVar[bool] = False
    #: Whether it can start from a prior that is diffuse.
    starts_diffuse = False
    #: Whether `native` takes the user's rows as they are, so that a step may go straight to it.
    is_direct = True

    seed: int | None = None
    is_seeded = True

    def __init__(
        self, layout: Layout, native: _core.Engine, pacer: _core.Pacer | None = None
    ) -> None:
        self.layout, self.native = layout, native
        if pacer is not None:
            native.set_pacer(pacer, False)

    @abstractmethod
    def snapshot(self) -> Record:
        """All that has changed since construction. Not asked of an engine that has no state."""

    @abstractmethod
    def restore(self, state: Record) -> None:
        """Undo `snapshot`; ValueError if the state is unsound."""

    @abstractmethod
    def smooth(self, task: Smoothing) -> Result:
        """Run `task.forward`, and go back. The filter is left at the last row."""

    def reset(self, mean: Floats, cov: Floats) -> None:
        """Hold this estimate, which is sound, in place of its own. `cov` is that of offsets."""
        raise NotImplementedError("its state is more than a mean and a covariance can give")

    def forecast(self, driver: Driver[Engine], rows: Floats, origin: int | None) -> Forecast:
        """By default, the predictions of a copy that runs on through the empty rows."""
        columns = self.shown(driver.twin().columns(rows), rows)
        seen = columns["predicted_observations"]
        for k in np.flatnonzero(np.isnan(seen).any(axis=1)):
            cause = self.why_no_prediction(columns["mean"][k], rows[k])
            raise FilterError(int(rows[k, K]), cause or "the observation gives NaN or infinity")
        return Forecast(
            mean=columns["mean"],
            cov=columns["cov"],
            times=row_times(rows, origin),
            **self.layout.labels,
            observation_mean=seen,
            observation_cov=columns["innovation_cov"],
        )

    def why_no_prediction(self, mean: Floats, row: Floats) -> str | None:
        """Why a forecast's observation is NaN at this state."""
        return None

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        """The cause of a failure, for the user. `stage` is "start", "update" or "predict"."""
        return str(failure.args[-1])

    def watches(self) -> list[Watch]:
        """New ones, for a filter at its prior."""
        return []

    def review_many(self, columns: Columns, spans: Iterable[slice]) -> None:
        """What the watches would say of series that `native` has run together."""
        return

    def shown(self, columns: Columns, rows: Floats) -> Columns:
        """The native fields as the result has them."""
        return columns

    def estimate(self, clock: Clock) -> tuple[Floats, Floats]:
        """The mean and the covariance, as copies."""
        return self.native.estimate()

    def check(self, rows: Floats, fresh: bool) -> None:
        """A chance to refuse rows before anything is forgotten. `fresh` ones begin at the prior."""
        return

    def start(self, row: Floats) -> None:
        """Forget everything, and take the prior at this row 0 as the state."""
        if self.seed is not None:
            self.native.set_seed(self.seed)
        self.native.start(row)

    def take(self, rows: Floats, span: Span, columns: Columns) -> None:
        """One or more rows of the span. Each counts in `native.rows_run`, even if this raises."""
        values, *others = columns.values()
        self.native.run(rows, span, SLICE_SECONDS, values, others or None)

    def log_likelihoods(self, rows: Floats, values: Floats) -> Floats:
        """Of each row from the prior, if it `rebinds`; it keeps these values of the parameters.

        This is the inner loop of a search, so a `StepFailure` is left unexplained.
        """
        self.native.set_parameters(values)
        self.start(rows[0])
        scores, before = np.empty(len(rows)), self.native.rows_run
        while (done := self.native.rows_run - before) < len(rows):
            self.native.run(rows, (done, len(rows), True, True), SLICE_SECONDS, scores, None)
        return scores

    @cached_property
    def fields(self) -> list[tuple[str, list[int], str, bool]]:
        """Each one's name, shape and dtype, and whether a cut row shows its sub-steps' largest."""
        return self.native.fields(False)

    def new_columns(self, count: int, smoothing: bool = False) -> Columns:
        """The log-likelihoods and then the native fields, all as floats."""
        shapes = {name: (count, *shape) for name, shape, _, _ in self.fields}
        sizes = [math.prod(shape) for shape in shapes.values()]
        require_memory(8 * (count + sum(sizes)), f"the result for {count:,} rows")
        # One block, which the allocator hands out again. It gives separate arrays back to the
        # system, and faulting their pages in anew takes a third of a small filter's time.
        block, start = np.empty(count + sum(sizes)), count
        columns: Columns = {"log_likelihoods": block[:count]}
        for (name, shape), size in zip(shapes.items(), sizes, strict=True):
            columns[name] = block[start : (start := start + size)].reshape(shape)
        for name, entry, _, _ in self.native.fields(True)[len(shapes) :] if smoothing else ():
            require_memory(11 * count * math.prod(entry), f"smoothing {count:,} rows")
            columns[name] = np.empty((count, *entry))
        return columns

    def typed(self, columns: Columns, count: int) -> Columns:
        """The first `count` entries of the log-likelihoods and of each field, in its dtype."""
        found = {
            name: columns[name][:count].astype(dtype, copy=False)
            for name, _, dtype, _ in self.fields
        }
        return {"log_likelihoods": columns["log_likelihoods"][:count], **found}
