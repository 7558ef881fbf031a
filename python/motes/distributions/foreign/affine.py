"""scipy's `loc` and `scale`, for a family that has none of its own."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ..._records import Record
from ...trace import Expr
from ..algebra import divide, log_of
from ..base import Check, Componentwise, Noise, Outcome, Support, recorded_arguments
from ..bounded import Bounded


class Affine(Bounded, tag="Affine"):
    """`loc + scale * z`, for z from `base`."""

    def __init__(self, base: Componentwise, loc: Any, scale: Any) -> None:
        super().__init__()
        self._base, self.shape = base, base.shape
        self._loc: list[Expr]
        self._loc, scales = (
            list(np.broadcast_to(self._take(name, value), self.shape).flat)
            for name, value in (("loc", loc), ("scale", scale))
        )
        self._scale = self._positive("scale", scales)
        self._checks += base._checks

    @property
    def _name(self) -> str:
        return self._base._name

    def _moved(self, index: int, z: Expr) -> Expr:
        return self._loc[index] + self._scale[index] * z

    def _draw(self, index: int, noise: Noise) -> Expr:
        return self._moved(index, self._base._draw(index, noise))

    def _score(self, index: int, outcome: Outcome) -> Expr:
        z = divide(self._value(index, outcome) - self._loc[index], self._scale[index])
        score = self._base._score(index, Outcome.complete([z] * self.size))
        return score - log_of(self._scale[index])

    def _mean(self) -> list[Expr]:
        return [self._moved(index, z) for index, z in enumerate(self._base._mean())]

    def _std(self) -> list[Expr]:
        return [scale * std for scale, std in zip(self._scale, self._base._std(), strict=True)]

    def _support(self) -> list[Support]:
        return [
            Support(self._moved(i, low), self._moved(i, high), whole and self._is_whole(i))
            for i, (low, high, whole) in enumerate(self._base._support())
        ]

    def _is_whole(self, index: int) -> bool:
        return all(
            it.constant is not None and it.constant % 1 == 0
            for it in (self._loc[index], self._scale[index])
        )

    def _has_atoms(self) -> bool:
        return self._base._has_atoms()

    def _totals(self) -> list[Expr]:
        return self._base._totals()

    def _density_checks(self) -> list[Check]:
        return self._base._density_checks()

    def _mean_checks(self) -> list[Check]:
        return self._base._mean_checks()

    def _moment_checks(self) -> list[Check]:
        return self._base._moment_checks()

    def _sample_checks(self) -> list[Check]:
        return self._base._sample_checks()

    def _expressions(self) -> list[Expr]:
        return super()._expressions() + self._base._expressions()

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, base={self._base!r})"

    def _to_record(self) -> Record:
        return super()._to_record() | {"base": self._base}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        if not isinstance(record["base"], Componentwise):
            raise ValueError("a shifted distribution needs one with independent components")
        return cls(record["base"], **recorded_arguments(record))
