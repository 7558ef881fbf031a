"""`GaussianFilter`: what the filters that differ only in their rule share."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._arguments import real_number, whole_number
from ..filtering.base import Filter
from ..model import Model, compiled
from .engine import GaussianEngine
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
