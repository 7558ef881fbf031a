"""`Family`: the filters that a `build` function gives as its parameters vary."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import Floats
from ..batch.execution import fresh
from ..errors import collecting_warnings
from ..filtering import Filter, driver_of
from ..model import Model, parametric
from .filters import AnyModel, Maker, suited_filters
from .space import Space

_REBUILT = "the model was rebuilt for each evaluation, which is slow"
_LIBRARIES = (str(Path(__file__).parents[1]), str(Path(np.__file__).parent))


class Family:
    """`build` is traced once if it can be, and otherwise called again for each value.

    The kind of filter is settled once, since two kinds' likelihoods need not meet smoothly.

    Attributes:
        first: the filter at the start.
        is_chosen: whether the kind of filter was chosen here, and not by the user.
        note: why `build` is called for each value, or None if it is not.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        space: Space,
        maker: Maker | None = None,
        *,
        exact: bool = False,
    ) -> None:
        """Without a `maker` it takes the cheapest filter that suits, or else the `exact` one."""
        self.space, self._build, self._maker = space, build, maker
        self._model: Model | None = None
        self.note: str | None = None
        start = space.values(space.start)
        try:
            if len(space):
                self._model = parametric(partial(build, **space.fixed), **space.by_name(start))
        except Exception as error:
            # If it fails on plain numbers too, the next call raises that.
            self.note = _why_rebuilt(error)
        built = self._model or build(**space.params(start))
        self.is_chosen = maker is None and not isinstance(built, Filter)
        if self.is_chosen:
            if not isinstance(built, AnyModel):
                raise TypeError(f"build must return a motes.Model, but it returned {built!r}")
            self._maker = suited_filters(built)[-1 if exact else 0]
        self.first = self._filter(built)
        if self._model and driver_of(self.first).settings.get("model") is not self._model:
            self._model, self.note = None, f"{_REBUILT}, as the filter is not on that one model"

    @property
    def is_traced(self) -> bool:
        return self._model is not None

    def __getstate__(self) -> dict[str, Any]:
        """Once traced it needs none of the user's functions, which may not pickle."""
        return vars(self) | ({"_build": None, "_maker": None} if self._model else {})

    def at(self, values: Floats) -> Filter:
        """ValueError if the model refuses them."""
        if self._model:
            return fresh(self.first, model=self._model.with_params(**self.space.by_name(values)))
        with collecting_warnings():
            return self._filter(self._build(**self.space.params(values)))

    def _filter(self, built: Any) -> Filter:
        if not isinstance(made := self._maker(built) if self._maker else built, Filter):
            raise TypeError(f"filter must return a filter, but it returned {made!r}")
        return made


def _why_rebuilt(error: Exception) -> str:
    """With the line of the user's code that could not take symbols."""
    lines = [
        line.strip() for line in str(error).splitlines() if not line.startswith(("Mend", "Fix"))
    ]
    if len(lines) < 2 and (place := _user_line(error)):
        lines.append(place)
    return f"{_REBUILT}, as build cannot take symbols: {' '.join(lines)}"


def _user_line(error: Exception) -> str | None:
    frames = [
        it
        for it in traceback.extract_tb(error.__traceback__)
        if not it.filename.startswith(_LIBRARIES)
    ]
    return (
        f'File "{frames[-1].filename}", line {frames[-1].lineno} {frames[-1].line}'
        if frames
        else None
    )
