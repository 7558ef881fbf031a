"""`Filter`: the verbs, which are the same on every filter.

This class reads the user's data into rows, and its `Driver` takes its `Engine` through them.
"""

from __future__ import annotations

import functools
import os
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Self, TypeVar, cast

from numpy.typing import ArrayLike

from .._arguments import Floats, whole_number
from .._records import Record, Recordable
from ..errors import FilterError
from ..model.clock import Clock
from ..model.layout import K
from ..model.rows import blank_rows, first_row, next_row, predicted_row, series_rows, updated_row
from . import checkpoint
from .driver import Driver
from .engine import Engine
from .forecast import Forecast
from .hiding import visible
from .losing import MISSED
from .result import Result
from .smoothing import Smoothing

_BUSY = "another thread is using this filter; give each thread its own"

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
    """Refuse a call while another thread is using the same filter, and hide what is hidden."""

    @functools.wraps(verb)
    def guarded(self: _F, /, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not (lock := self._driver.lock).acquire(False):
            raise RuntimeError(_BUSY)
        try:
            return visible(verb(self, *args, **kwargs), self._driver.layout)
        except FilterError as error:
            visible(error, self._driver.layout)
            raise
        finally:
            lock.release()

    return guarded


class Filter(Recordable, Generic[Filtered, Smoothed]):
    """The base of every filter.

    A new filter stands at row 0, where the prior applies. Its first `step` is an update alone,
    and each later one is a predict and then an update. NaN in `y` means missing, per component.
    """

    _driver: Driver[Any]

    @abstractmethod
    def __init__(self, make_engine: Callable[[], Engine], settings: Record) -> None:
        """`settings` are the subclass's own arguments, checked; they would build it again."""
        self._driver = Driver(type(self).__name__, make_engine, settings)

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
        driver = self._driver
        rows, origin = series_rows(
            driver.layout, driver.clock if resume else Clock(), y, times, inputs
        )
        return cast(Filtered, driver.run(rows, origin, resume))

    @exclusive
    def log_likelihood(
        self, y: ArrayLike, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> float:
        """That of `run`, with no estimate stored. The filter does not move.

        It is minus infinity if a row is impossible.

        >>> ParticleFilter(model.with_params(rho=0.5), seed=1).log_likelihood(y)
        """
        rows, _ = series_rows(self._driver.layout, Clock(), y, times, inputs)
        return float(self._driver.log_likelihoods(rows, may_be_impossible=True).sum())

    def step(self, y: ArrayLike, *, t: Any = None, u: ArrayLike | None = None) -> float:
        """Take one row, and return its log-likelihood. Stepping equals `run`, bit for bit.

        `y` is (n_observed,), `t` the row's time and `u` its inputs. The estimate is then in
        `mean` and `cov`.
        """
        driver = self._driver
        if not driver.lock.acquire(False):
            raise RuntimeError(_BUSY)
        try:
            # Reading a row in Python takes several times as long as a Kalman filter's step.
            last, origin, _, drift = driver.clock
            plain = last is not None and origin is None and not drift and driver.is_idle
            if (
                plain
                and driver.steps_directly
                and (taken := driver.engine.native.try_step(last, y, t, u))
            ):
                driver.clock = tuple.__new__(Clock, (taken[1], None, (), 0.0))
                if taken[2] > MISSED:
                    driver.wake(taken[1], taken[2])
                return taken[0]  # type: ignore[no-any-return]
            row, origin = next_row(driver.layout, driver.clock, y, t, u)
            if last is None:
                driver.begin(row)
            return driver.step(row, origin, predict=last is not None)
        finally:
            driver.lock.release()

    @exclusive
    def predict(self, *, dt: Any = 1.0, u: ArrayLike | None = None) -> None:
        """Move on to the next row, `dt` later, without an observation."""
        driver, clock = self._driver, self._driver.clock
        before = first_row(driver.layout, u) if clock.row is None else clock.row
        row = predicted_row(driver.layout, before, dt, u)
        if clock.row is None:
            driver.begin(before)
        driver.step(row, clock.origin, predict=True)
        driver.clock = clock.after_predict(row)

    @exclusive
    def update(self, y: ArrayLike, *, u: ArrayLike | None = None) -> float:
        """Take an observation of the current row, and return its log-likelihood.

        Several updates may follow each other. Without `u`, the row keeps the inputs that it has.
        """
        driver, layout = self._driver, self._driver.layout
        last, origin = driver.clock[:2]
        row = updated_row(layout, first_row(layout, u) if last is None else last, y, u)
        if last is None:
            driver.begin(row)
        return driver.step(row, origin, predict=False)

    @property
    @exclusive
    def mean(self) -> Floats:
        """The current estimate, (n_states,)."""
        driver = driver_of(self)
        return driver.current().estimate(driver.clock)[0][: driver.layout.n_shown]

    @property
    @exclusive
    def cov(self) -> Floats:
        """The current estimate's covariance, (n_states, n_states)."""
        driver, n = driver_of(self), self._driver.layout.n_shown
        return driver.current().estimate(driver.clock)[1][:n, :n]

    @exclusive
    def reset(self, mean: ArrayLike, cov: ArrayLike) -> None:
        """Put the filter at this estimate: for a new track, or after clipping to a constraint.

        It stays at its row, and keeps all else that it has learnt. Go on with `step`, or with
        `run(resume=True)`. If it has taken no row, the estimate stands for the prior in its next
        run. Particles are drawn anew from a Gaussian, to have just this mean and covariance.

        >>> kalman.reset(np.maximum(kalman.mean, 0), kalman.cov)
        """
        self._driver.reset(mean, cov)

    @exclusive
    def smooth(
        self, y: ArrayLike, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Smoothed:
        """As `run`, but the estimate at each row is given the whole series."""
        rows, origin = series_rows(self._driver.layout, Clock(), y, times, inputs)
        return cast(Smoothed, Smoothing(self._driver, rows, origin).result())

    @exclusive
    def forecast(
        self, steps: int, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Forecast:
        """The states and observations of the next `steps` rows. The filter does not move.

        `times` (steps,) and `inputs` (steps, n_inputs) are those rows'. Without `times` they are
        1 apart, or, after datetimes, as far apart as the recent rows typically were. The next row
        of a filter that has taken none is row 0.
        """
        driver, steps = driver_of(self), whole_number("steps", steps, 1)
        rows, origin = blank_rows(driver.layout, driver.clock, steps, times, inputs)
        return driver.engine.forecast(driver, rows, origin)

    @exclusive
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `motes.load` gives a filter that goes on identically."""
        checkpoint.save(self, path)

    def __repr__(self) -> str:
        last = self._driver.clock.row
        place = "at the prior" if last is None else f"at row {last[K]:.0f}"
        names = self._driver.layout.names[: self._driver.layout.n_shown]
        return f"<{type(self).__name__} of {', '.join(names)}; {place}>"

    @exclusive
    def _to_record(self) -> Record:
        return self._driver.to_record()

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        restored = cls(**record["settings"])
        restored._driver.restore(record)
        return restored


def driver_of(filter: Filter[Any, Any]) -> Driver[Engine]:
    """The inside of a filter, for the rest of this library."""
    return filter._driver
