"""The hooks of the filters whose steps are still taken in Python, on the driver."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .. import _core
from ..model.clock import Clock
from .base import Filter, Filtered, Smoothed
from .driver import Driver
from .engine import Engine, Recorder, Watch
from .result import Result
from .smoothing import Parts


class _Steps:
    def __init__(self, owner: Any) -> None:
        self.owner, self.fields = weakref.proxy(owner), owner._columns()
        del self.fields["log_likelihoods"]

    def start(self, row: Any) -> None:
        self.owner._start(row)

    def advance(self, row: Any, predict: bool) -> Any:
        value, entries = self.owner._advance(row, predict), self.owner._row_results()
        return value, np.concatenate(
            [np.ravel(entries.get(it, 0.0)) for it in self.fields], dtype=float
        )

    def estimate(self) -> Any:
        return self.owner._mean(), self.owner._cov()

    def snapshot(self) -> Any:
        return self.owner._state()

    def restore(self, state: Any) -> None:
        self.owner._restore(state)


class _Review(Watch):
    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def review(self, columns: Any, first_row: int) -> bool:
        self._owner._review(columns, first_row)
        return True


class LegacyEngine(Engine):
    is_direct = False

    def __init__(self, owner: Any) -> None:
        self.owner, layout, self._steps = owner, owner._layout, _Steps(owner)
        fields = [
            (name, list(shape), np.dtype(dtype).name, name in owner._marks)
            for name, (shape, dtype) in self._steps.fields.items()
        ]
        shape = layout.n_states, layout.n_observed, layout.row_len
        pacer = layout.pace and layout.pace.pacer(layout, np.empty(0))
        super().__init__(layout, _core.CallbackEngine(self._steps, shape, fields), pacer)
        self.result_type = owner._result_type  # type: ignore[misc]

    def snapshot(self) -> Any:
        return self.owner._state()

    def restore(self, state: Any) -> None:
        self.owner._restore(state)

    def explain(self, failure: Any, row: Any, stage: str) -> Any:
        return self.owner._explain(failure, row, stage)

    def watches(self) -> list[Watch]:
        return [*self.owner._watches(), _Review(self.owner)]

    def quantiles(self, levels: Any) -> Any:
        return self.owner._quantiles(levels)

    def particles(self) -> Any:
        return self.owner._points()[0]

    def points(self) -> Any:
        return self.owner._points()

    def ess(self) -> Any:
        return self.owner._ess()

    def cloud(self) -> Any:
        return self.owner._cloud()

    @property
    def n_particles(self) -> Any:
        return self.owner._n_particles

    def smooth(self, task: Any) -> Any:
        owner, extra = self.owner, []
        owner._levels = levels = task.options.get("levels")
        if levels is not None:
            extra = [owner._quantile_recorder(levels, len(task.rows))]
        owner._run = lambda rows, origin, resume, keep=None: task.forward(
            [*extra, *[Recorder(keep)] * bool(keep)]
        )
        return owner._smooth(task.rows, task.origin)

    def forecast(self, driver: Any, rows: Any, origin: Any, n_draws: Any = None) -> Any:
        self.owner._n_draws, parts = n_draws, Parts(driver, rows, origin, True)
        return parts.at_rows(self.owner._forecast(parts.rows, origin))


class LegacyFilter(Filter[Filtered, Smoothed]):
    _result_type: ClassVar[type[Result]] = Result
    _marks: ClassVar[tuple[str, ...]] = ()
    _levels: Any = None
    _n_draws: Any = None
    _run: Callable[..., Any]

    def __init__(self, layout: Any) -> None:
        self._layout = layout

    def __getattr__(self, name: str) -> Any:
        if name != "_driver":
            raise AttributeError(name)
        settings, first = self._settings(), [self]  # type: ignore[attr-defined]
        self._driver = Driver(
            type(self).__name__,
            lambda: LegacyEngine(first.pop() if first else type(self)(**settings)),
            settings,
        )
        return self._driver

    @property
    def _clock(self) -> Clock:
        return self._driver.clock

    def _ensure_state(self) -> None:
        self._driver.current()

    def _new_columns(self, count: int) -> Any:
        return {
            name: np.zeros((count, *shape), dtype)
            for name, (shape, dtype) in self._columns().items()
        }

    def _columns(self) -> dict[str, Any]:
        n = self._layout.n_states
        return {"mean": ((n,), float), "cov": ((n, n), float), "log_likelihoods": ((), float)}

    def _row_results(self) -> dict[str, Any]:
        return {"mean": self._mean(), "cov": self._cov(), **self._health()}  # type: ignore[attr-defined]

    def _explain(self, failure: Any, row: Any, stage: str) -> str:
        return str(failure.args[-1])

    def _watches(self) -> list[Watch]:
        return []

    def _review(self, result: Any, first_row: int) -> None:
        return

    def _simulate(self, rows: Any, origin: Any, count: int, seed: int) -> Any:
        from ..model import compiled
        from ..particle.forecasting import simulate_ahead

        present = None if self._clock.row is None else self._points()
        return simulate_ahead(
            compiled(self._model),
            present,
            rows,
            origin,
            self._n_draws or count,
            seed,
            self._threads,
        )
