"""A linear model whose constant matrices stay matrices until a filter asks for expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from .._arguments import Floats
from ..trace import Expr
from .compilation import CompiledModel
from .law import Law
from .layout import Layout
from .parameters import NO_PARAMETERS, NO_VALUES


class MatrixLaw(NamedTuple):
    """`offset + slopes @ x + N(0, cov)`. The offset may read the inputs."""

    offset: list[Expr]
    slopes: Floats
    cov: Floats


class MatrixModel(CompiledModel):
    """`matrices` are the prior, the transition and the observation; `expand` gives their laws."""

    def __init__(
        self, layout: Layout, matrices: Sequence[MatrixLaw], expand: Callable[[], CompiledModel]
    ) -> None:
        self.layout, self.matrices, self._expand = layout, matrices, expand
        self.parameters, self.values = NO_PARAMETERS, NO_VALUES
        self._derived = {}

    @cached_property
    def laws(self) -> tuple[Law, ...]:  # type: ignore[override]
        return self._expand().laws

    @cached_property
    def initial(self) -> Law:  # type: ignore[override]
        return self.laws[0]

    @cached_property
    def transition(self) -> Law:  # type: ignore[override]
        return self.laws[1]

    @cached_property
    def observation(self) -> Law:  # type: ignore[override]
        return self.laws[2]

    @property
    def is_linear(self) -> bool:
        return True
