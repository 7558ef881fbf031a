"""`GaussianFilter`: what the filters that differ only in their rule share."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import real_number, whole_number
from ..filtering.base import Filter, exclusive
from ..filtering.smoothing import Parts
from ..model import Model, compiled
from ..model.clock import Clock
from ..model.rows import series_rows
from .engine import GaussianEngine
from .gradient import agree
from .result import KalmanResult
from .rules import Rule


class GaussianFilter(Filter[KalmanResult, KalmanResult]):
    """See `KalmanFilter` for the options. `own` are the subclass's further arguments."""

    def __init__(
        self,
        model: Model,
        rule: Rule,
        gate: float | None,
        df: float | None,
        patience: int,
        **own: Any,
    ) -> None:
        options: dict[str, Any] = {
            "gate": None if gate is None else real_number("gate", gate, 0, 1, exclusive=True),
            "df": None if df is None else real_number("df", df, 0, exclusive=True),
            "patience": whole_number("patience", patience, 1, 2**53),
        }
        make = partial(GaussianEngine, compiled(model), rule, type(self).__name__, **options)
        super().__init__(
            partial(make, iterations=own.get("iterations", 1)), {"model": model, **options, **own}
        )
        self._model = model

    @property
    def model(self) -> Model:
        return self._model

    @exclusive
    def log_likelihood_and_gradient(
        self, y: ArrayLike, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> tuple[float, dict[str, Any]]:
        """`log_likelihood`, and its exact gradient by each of the model's `params`.

        It costs a few runs, however many parameters there are. The filter does not move.

        >>> value, slopes = KalmanFilter(model.with_params(rho=0.5)).log_likelihood_and_gradient(y)
        """
        driver, model = self._driver, compiled(self._model)
        if not model.parameters.size:
            raise ValueError("the model has no parameters; build it with motes.parametric")
        if driver.mark().pending is not None:
            raise ValueError("the gradient starts at the model's prior, but this filter was reset")
        rows, origin = series_rows(driver.layout, Clock(), y, times, inputs)
        value = float(driver.log_likelihoods(rows).sum())
        own, slopes = driver.engine.gradient([(Parts(driver, rows, origin, False).rows, 0)])(
            model.values
        )
        if not agree(own, value) or not np.isfinite(slopes).all():
            raise ValueError(
                "the gradient is not finite at these parameters, or is lost to round-off; look "
                "for a root of 0, or for a prior so wide that it had better be diffuse"
            )
        return value, model.parameters.by_name(slopes)
