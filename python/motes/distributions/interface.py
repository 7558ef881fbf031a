"""What the rest of motes may ask of a distribution. Users never see it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np

from ..trace import Expr, Key, from_record, substitute, to_record
from .algebra import Exprs
from .base import Check, Componentwise, Distribution, Noise, Outcome, Support
from .circular import circular_log_density
from .composite import Mixture

Use = Literal["sample", "density", "mean", "moments"]


class Formulas:
    """A distribution as expressions, to be compiled. Invalid arguments make its values NaN."""

    __slots__ = ("_of",)

    def __init__(self, distribution: Distribution) -> None:
        self._of = distribution

    def sample(self, noise: Noise) -> list[Expr]:
        return self._of._sample(noise)

    def log_density(self, outcome: Outcome, radians: Mapping[int, Expr] | None = None) -> Expr:
        """An angle is scored on its nearest turn; one in `radians` is summed over all turns.

        A unit of such a component i turns the angle by `radians[i]`, and none may be missing.
        """
        return circular_log_density(self._of, outcome, radians or {})

    def mean(self, angles: Collection[int] = ()) -> list[Expr]:
        return self._with_angles(angles)._mean()

    def cov(self) -> Exprs:
        return self._of._cov()

    def factor(self, angles: Collection[int] = ()) -> Exprs:
        """L with L L' = cov, of shape (size, any)."""
        return self._with_angles(angles)._factor()

    @property
    def independent_stds(self) -> list[Expr] | None:
        """The diagonal of `factor`, if that is all there is to it."""
        return self._of._std() if isinstance(self._of, Componentwise) else None

    def _with_angles(self, angles: Collection[int]) -> Distribution:
        return self._of._on_circle(angles) if angles else self._of

    @property
    def arguments(self) -> list[Expr]:
        """All that it depends on."""
        return self._of._expressions()

    @property
    def traits(self) -> list[Expr]:
        """What two recordings of it share, however their constants were folded."""
        return self._of._traits()

    @property
    def argument_checks(self) -> list[Check]:
        """What makes its arguments valid."""
        return list(self._of._checks)

    def needs(self, use: Use) -> list[Check]:
        """What must hold for this use, beyond `argument_checks`."""
        law = self._of
        return {
            "sample": law._sample_checks,
            "density": law._density_checks,
            "mean": law._mean_checks,
            "moments": law._moment_checks,
        }[use]()

    def gap_checks(self, outcome: Outcome) -> list[Check]:
        """What must hold of the missing components for the others to be scored."""
        return self._of._gap_checks(outcome)

    @property
    def support(self) -> list[Support]:
        """Of each component."""
        return self._of._support()

    @property
    def totals(self) -> list[Expr]:
        """The arguments that must be whole numbers."""
        return self._of._totals()

    @property
    def label_chances(self) -> list[list[Expr]]:
        """For each component that names a case, its chances; for any other, nothing."""
        return self._of._label_chances()

    @property
    def is_gaussian(self) -> bool:
        return self._of._is_gaussian()

    @property
    def is_discrete(self) -> bool:
        """Whether any of its weight is on whole numbers alone."""
        return self._of._has_atoms()

    def ignores_turns(self, index: int) -> bool:
        """Whether its density plainly scores this component on the line, even if it is an angle."""
        return self._of._ignores_turns(index)

    def replacing(self, replacements: Mapping[Key, Expr]) -> Distribution:
        """The same, with expressions in place of some of its symbols."""

        def replaced(name: str, part: Any) -> Any:
            if isinstance(part, Distribution):
                return formulas(part).replacing(replacements)
            if name == "graph":
                return to_record(substitute(from_record(part), replacements))
            return [replaced(name, it) for it in part] if isinstance(part, list) else part

        record = self._of._to_record()
        return self._of._from_record({name: replaced(name, it) for name, it in record.items()})

    def evened(self) -> Distribution:
        """The same, but that a mixture takes each of its components equally often."""
        if not isinstance(self._of, Mixture):
            return self._of
        parts = [formulas(part).evened() for part in self._of._components]
        return Mixture(np.full(len(parts), 1 / len(parts)), parts)


def formulas(distribution: Distribution) -> Formulas:
    return Formulas(distribution)
