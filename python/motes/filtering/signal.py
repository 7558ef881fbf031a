"""A filter's estimates in the units of its data."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np

from .._arguments import Floats
from ..model import Model, compiled, layout_of
from ..model.law import keys
from ..trace import compile_program, jacobian, to_record
from .base import Filter, driver_of
from .result import standard_deviations


class Signal:
    """The data without their noise: states seen through the observation, linearised if need be.

    Raises ValueError for a filter whose observation has no mean, or has another in each mode.
    """

    def __init__(self, filter: Filter) -> None:
        settings = driver_of(filter).settings
        model = settings.get("model") or next(iter(settings.get("models", ())), None)
        self._sensor: Any = settings.get("H")
        self._program = None
        if model is None:
            return
        mean, states = _noiseless(model), keys("x", model.n_states)
        for mode in settings.get("models", ()):
            if pickle.dumps(to_record(_noiseless(mode))) != pickle.dumps(to_record(mean)):
                raise ValueError("the modes observe differently, so there is no one signal to give")
        outputs = [*mean, *np.ravel(jacobian(mean, states))]
        self._program = compile_program(outputs, states + layout_of(model).row_keys, [])
        self._shape = len(mean), len(states)

    def __call__(self, mean: Floats, cov: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, each (T, m), from those of the states at `rows`."""
        if self._program is None:
            if self._sensor is None:
                return mean, standard_deviations(cov)
            values, slopes = mean @ self._sensor.T, self._sensor
        else:
            m, n = self._shape
            given = np.ascontiguousarray(np.hstack([mean[:, :n], rows]).T)
            results = self._program.evaluate(given, np.empty(0)).T
            values, cov = results[:, :m], cov[:, :n, :n]
            slopes = np.ascontiguousarray(results[:, m:]).reshape(len(rows), m, n)
        with np.errstate(invalid="ignore"):  # A variance that is not yet known is infinite.
            return values, standard_deviations(slopes @ cov @ slopes.swapaxes(-1, -2))


def _noiseless(model: Any) -> Any:
    if not isinstance(model, Model) or compiled(model).observation.why_no_mean():
        raise ValueError("the model's observation has no mean, so there is no signal to give")
    compiled(model).layout.refuse_previous("the signal")
    return compiled(model).fixed(compiled(model).observation.noiseless_mean())
