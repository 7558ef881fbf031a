"""`Filter`: the verbs, which are the same on every filter.

This class reads the user's data into rows, and `Stepper` takes the filter through them.
"""

from __future__ import annotations

import functools
import os
import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar, cast

from numpy.typing import ArrayLike

from .._arguments import Floats, whole_number
from .._records import Record
from ..model.clock import Clock
from ..model.layout import K, Layout
from ..model.rows import blank_rows, first_row, next_row, predicted_row, series_rows, updated_row
from . import checkpoint
from .forecast import Forecast
from .result import Result
from .stepper import Stepper
from .substeps import on_all_parts

_P = ParamSpec("_P")
_R = TypeVar("_R")
_F = TypeVar("_F", bound="Filter")

# What `run` and `smooth` return. Python 3.11 has no defaults for them, and needs none to run.
if TYPE_CHECKING:
    import typing_extensions

    Filtered = typing_extensions.TypeVar("Filtered", bound=Result, default=Result, covariant=True)
    Smoothed = typing_extensions.TypeVar("Smoothed", bound=Result, default=Result, covariant=True)
else:
    Filtered, Smoothed = TypeVar("Filtered"), TypeVar("Smoothed")


def exclusive(verb: Callable[Concatenate[_F, _P], _R]) -> Callable[Concatenate[_F, _P], _R]:
    """Refuse a call while another thread is using the same filter."""

    @functools.wraps(verb)
    def guarded(self: _F, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not self._lock.acquire(False):
            raise RuntimeError("another thread is using this filter; give each thread its own")
        try:
            return verb(self, *args, **kwargs)
        finally:
            self._lock.release()

    return guarded


class Filter(Stepper, Generic[Filtered, Smoothed]):
    """The base of every filter.

    A new filter stands at row 0, where the prior applies. Its first `step` is an update alone,
    and each later one is a predict and then an update. NaN in `y` means missing, per component.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._lock = threading.RLock()

    @exclusive
    def run(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        resume: bool = False,
    ) -> Filtered:
        """Filter a whole series, and stay at its last row.

        Args:
            y: (T, n_observed), or (T,) for one observed value.
            times: (T,) numbers or datetimes that never decrease. Datetimes count in seconds from
                row 0. Without them each row is 1 after the row before, or, when resuming after
                datetimes, their recent spacing after it.
            inputs: (T, n_inputs), which the model reads as `step.u`.
            resume: go on from the filter's last row, instead of starting from the prior.

        Returns:
            A `Result`, with the estimate at each row given the rows up to it.

        >>> result = ParticleFilter(model).run(y)
        >>> result.mean, result.cov, result.log_likelihood
        """
        rows, origin = series_rows(
            self._layout, self._clock if resume else Clock(), y, times, inputs
        )
        return cast(Filtered, self._run(rows, origin, resume))

    @exclusive
    def step(self, y: ArrayLike, *, t: Any = None, u: ArrayLike | None = None) -> float:
        """Take one row, and return its log-likelihood. Stepping equals `run`, bit for bit.

        `y` is (n_observed,), `t` the row's time and `u` its inputs. The estimate is then in
        `mean` and `cov`.
        """
        row, origin = next_row(self._layout, self._clock, y, t, u)
        if fresh := self._clock.row is None:
            self._begin(row)
        return self._take(row, origin, predict=not fresh)

    @exclusive
    def predict(self, *, dt: Any = 1.0, u: ArrayLike | None = None) -> None:
        """Move on to the next row, `dt` later, without an observation."""
        clock = self._clock
        before = first_row(self._layout, u) if clock.row is None else clock.row
        row = predicted_row(self._layout, before, dt, u)
        if clock.row is None:
            self._begin(before)
        self._take(row, clock.origin, predict=True)
        self._clock = clock.after_predict(row)

    @exclusive
    def update(self, y: ArrayLike, *, u: ArrayLike | None = None) -> float:
        """Take an observation of the current row, and return its log-likelihood.

        Several updates may follow each other. Without `u`, the row keeps the inputs that it has.
        """
        last, origin = self._clock.row, self._clock.origin
        row = updated_row(self._layout, first_row(self._layout, u) if last is None else last, y, u)
        if last is None:
            self._begin(row)
        return self._take(row, origin, predict=False)

    @property
    @exclusive
    def mean(self) -> Floats:
        """The current estimate, (n_states,)."""
        self._ensure_state()
        return self._mean()

    @property
    @exclusive
    def cov(self) -> Floats:
        """The current estimate's covariance, (n_states, n_states)."""
        self._ensure_state()
        return self._cov()

    @exclusive
    def smooth(
        self, y: ArrayLike, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Smoothed:
        """As `run`, but the estimate at each row is given the whole series."""
        rows, origin = series_rows(self._layout, Clock(), y, times, inputs)
        result = on_all_parts(self, rows, origin, False, self._smooth)
        if self._pace is not None and len(rows):
            # The smoother took sub-steps for rows, and their lengths are not the data's spacing.
            self._clock = Clock().after(rows, origin)
        return cast(Smoothed, result)

    @exclusive
    def forecast(
        self, steps: int, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Forecast:
        """The states and observations of the next `steps` rows. The filter does not move.

        `times` (steps,) and `inputs` (steps, n_inputs) are those rows'. Without `times` they are
        1 apart, or, after datetimes, as far apart as the recent rows typically were. The next row
        of a filter that has taken none is row 0.
        """
        steps = whole_number("steps", steps, 1)
        rows, origin = blank_rows(self._layout, self._clock, steps, times, inputs)
        return on_all_parts(self, rows, origin, True, self._forecast)

    @exclusive
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `motes.load` gives a filter that goes on identically."""
        checkpoint.save(self, path)

    def __repr__(self) -> str:
        last = self._clock.row
        place = "at the prior" if last is None else f"at row {last[K]:.0f}"
        return f"<{type(self).__name__} of {', '.join(self._layout.names)}; {place}>"

    # What a subclass provides, beside what `Stepper` asks for.

    @abstractmethod
    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        """From the prior; leaves the filter at the last row."""

    @abstractmethod
    def _forecast(self, rows: Floats, origin: int | None) -> Forecast: ...

    @abstractmethod
    def _settings(self) -> Record:
        """The constructor's arguments, by name."""

    @exclusive
    def _to_record(self) -> Record:
        state = None if self._clock.row is None else self._state()
        return {"settings": self._settings(), **self._clock.to_record(), "state": state}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = cls(**record["settings"])
        if record["row"] is not None:
            restored._clock = Clock.from_record(record, restored._layout)
            restored._restore(record["state"])
        return restored
