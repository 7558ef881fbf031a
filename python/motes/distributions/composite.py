"""Distributions made from others."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import reduce
from itertools import accumulate, compress
from typing import Any, Self

import numpy as np

from .._moved import moved_names
from .._records import Record
from ..trace import (
    Expr,
    apply,
    traced_array,
)
from .algebra import (
    NAN,
    ZERO,
    Exprs,
    inner,
    log_sum_exp,
    matrix,
    select,
    total,
    vector,
)
from .base import Check, Distribution, Noise, Outcome, Support, among, recorded_arguments
from .discrete import choose
from .foreign import adopted

__getattr__ = moved_names(__name__)


def drawn_value(distribution: Any, draw: Callable[[Distribution], list[Expr]]) -> Any:
    """What `draw` gives the user: a traced number or array, as the distribution's shape says."""
    if not isinstance(distribution := adopted(distribution), Distribution):
        raise TypeError(
            f"draw needs a distribution such as motes.Normal(0, 1), not {distribution!r}"
        )
    Distribution._require(distribution._sample_checks())
    components = draw(distribution)
    return traced_array(vector(components)) if distribution.shape else components[0]


class _Composite(Distribution):
    """What its components need, it needs."""

    _components: list[Distribution]

    def _counted(self) -> list[Distribution]:
        """The components that bear on its moments."""
        return self._components

    def _has_atoms(self) -> bool:
        return any(component._has_atoms() for component in self._components)

    def _totals(self) -> list[Expr]:
        return [total for component in self._components for total in component._totals()]

    def _density_checks(self) -> list[Check]:
        return [check for component in self._components for check in component._density_checks()]

    def _mean_checks(self) -> list[Check]:
        return [check for component in self._counted() for check in component._mean_checks()]

    def _moment_checks(self) -> list[Check]:
        return [check for component in self._counted() for check in component._moment_checks()]

    def _sample_checks(self) -> list[Check]:
        return [check for component in self._components for check in component._sample_checks()]

    def _expressions(self) -> list[Expr]:
        parts = [entry for component in self._components for entry in component._expressions()]
        return super()._expressions() + parts

    def _traits(self) -> list[Expr]:
        parts = [entry for component in self._components for entry in component._traits()]
        return super()._expressions() + parts


class Mixture(_Composite, tag="Mixture"):
    """One of `components`, chosen with the probabilities `weights`, which sum to 1.

    >>> float(Mixture([0.9, 0.1], [Normal(0, 1), Normal(10, 5)]).mean)
    1.0
    """

    #: The components of a value that its moments treat as angles.
    _angles: Collection[int] = ()

    def __init__(self, weights: Any, components: Iterable[Distribution]) -> None:
        super().__init__()
        self._weights = self._probabilities("weights", weights)
        self._components = (
            list(map(adopted, components)) if isinstance(components, Iterable) else []
        )
        if not self._components or not all(isinstance(c, Distribution) for c in self._components):
            raise TypeError(
                f"Mixture's components must be a list of distributions, not {components!r}"
            )
        if len(self._components) != len(self._weights):
            raise ValueError(
                f"Mixture has {len(self._weights)} weights but {len(self._components)} components"
            )
        sizes = [component.size for component in self._components]
        if len(set(sizes)) > 1:
            raise ValueError(f"Mixture's components must be of one size, not of sizes {sizes}")
        self.shape = max(component.shape for component in self._components)
        self._checks += [check for component in self._components for check in component._checks]

    def _sample(self, noise: Noise) -> list[Expr]:
        chosen = choose(self._weights, noise.uniform())
        values = [NAN] * self.size
        for number, component in enumerate(self._components):
            pairs = zip(component._sample(noise), values, strict=True)
            values = [select(chosen == number, drawn, other) for drawn, other in pairs]
        return values

    def _log_density(self, outcome: Outcome) -> Expr:
        pairs = zip(self._weights, self._components, strict=True)
        return log_sum_exp(
            [part._log_density(outcome) + apply("log", weight) for weight, part in pairs]
        )

    def _on_circle(self, angles: Collection[int]) -> Mixture:
        twin = Mixture.__new__(Mixture)
        vars(twin).update(vars(self))
        twin._angles = angles
        twin._components = [component._on_circle(angles) for component in self._components]
        return twin

    def _covers_circle(self, index: int) -> bool:
        return all(component._covers_circle(index) for component in self._components)

    def _ignores_turns(self, index: int) -> bool:
        return any(component._ignores_turns(index) for component in self._components)

    def _possible(self) -> tuple[list[Expr], list[Distribution]]:
        """The weights and the components, but for those that are never chosen."""
        kept = [weight.constant != 0 for weight in self._weights]
        return list(compress(self._weights, kept)), list(compress(self._components, kept))

    def _centres(self) -> list[list[Expr]]:
        """Each component's mean. Angles are on the turn nearest the heaviest component's."""
        weights, components = self._possible()
        means = [list(component._mean()) for component in components]
        for index in self._angles:
            directed = [not component._covers_circle(index) for component in components]
            if not any(directed):
                continue
            (most, anchor), *others = compress(
                zip(weights, [mean[index] for mean in means], strict=True), directed
            )
            for weight, centre in others:
                anchor, most = select(weight > most, centre, anchor), apply("max", weight, most)
            for mean, has_direction in zip(means, directed, strict=True):
                moved = has_direction and mean[index] is not anchor
                mean[index] = anchor + apply("wrap", mean[index] - anchor) if moved else anchor
        return means

    def _mean(self) -> list[Expr]:
        weights = self._possible()[0]
        return [inner(weights, column) for column in zip(*self._centres(), strict=True)]

    def _cov(self) -> Exprs:
        mean, indices = self._mean(), range(self.size)
        weights, components = self._possible()
        covs = [component._cov() for component in components]
        gaps = [[a - b for a, b in zip(centre, mean, strict=True)] for centre in self._centres()]

        def entry(i: int, j: int) -> Expr:
            return inner(
                weights,
                [cov[i, j] + gap[i] * gap[j] for cov, gap in zip(covs, gaps, strict=True)],
            )

        return matrix([[entry(i, j) for j in indices] for i in indices])

    def _support(self) -> list[Support]:
        def widest(a: Support, b: Support) -> Support:
            low, high = apply("min", a.low, b.low), apply("max", a.high, b.high)
            return Support(low, high, a.whole and b.whole)

        supports = [component._support() for component in self._counted()]
        return [reduce(widest, column) for column in zip(*supports, strict=True)]

    def _counted(self) -> list[Distribution]:
        return self._possible()[1]

    def _gap_checks(self, outcome: Outcome) -> list[Check]:
        return [check for component in self._components for check in component._gap_checks(outcome)]

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, components={self._components!r})"

    def _to_record(self) -> Record:
        return super()._to_record() | {"components": self._components}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(recorded_arguments(record)["weights"], record["components"])


class Joint(_Composite, tag="Joint"):
    """Independent parts, of any families, one after another in one array.

    >>> Joint(Normal([0, 1], 1), Poisson(3)).mean
    array([0., 1., 3.])
    """

    def __init__(self, *parts: Distribution) -> None:
        super().__init__()
        parts = tuple(map(adopted, parts))
        if not parts or not all(isinstance(part, Distribution) for part in parts):
            raise TypeError(
                "Joint takes distributions, as in Joint(Normal(0, 1), Poisson(3)), "
                f"not {', '.join(map(repr, parts)) or 'nothing'}"
            )
        self._components = list(parts)
        *starts, size = accumulate((part.size for part in parts), initial=0)
        self._placed = list(zip(starts, self._components, strict=True))
        self.shape = (size,)
        self._checks += [check for part in self._components for check in part._checks]

    def _sample(self, noise: Noise) -> list[Expr]:
        return [value for part in self._components for value in part._sample(noise)]

    def _log_density(self, outcome: Outcome) -> Expr:
        return total(part._log_density(outcome.part(at, part.size)) for at, part in self._placed)

    def _mean(self) -> list[Expr]:
        return [value for part in self._components for value in part._mean()]

    def _cov(self) -> Exprs:
        return _block_diagonal([part._cov() for part in self._components])

    def _factor(self) -> Exprs:
        return _block_diagonal([part._factor() for part in self._components])

    def _support(self) -> list[Support]:
        return [support for part in self._components for support in part._support()]

    def _on_circle(self, angles: Collection[int]) -> Joint:
        return Joint(*(part._on_circle(among(angles, at, part.size)) for at, part in self._placed))

    def _label_chances(self) -> list[list[Expr]]:
        return [chances for part in self._components for chances in part._label_chances()]

    def _owner(self, index: int) -> tuple[Distribution, int]:
        return next((part, index - at) for at, part in reversed(self._placed) if at <= index)

    def _covers_circle(self, index: int) -> bool:
        part, own = self._owner(index)
        return part._covers_circle(own)

    def _ignores_turns(self, index: int) -> bool:
        part, own = self._owner(index)
        return part._ignores_turns(own)

    def _is_gaussian(self) -> bool:
        return all(part._is_gaussian() for part in self._components)

    def _gap_checks(self, outcome: Outcome) -> list[Check]:
        checks = []
        for at, part in self._placed:
            own = outcome.part(at, part.size)
            # A part that is missing whole is not scored.
            absent = total(own.present) == 0
            checks += [
                check._replace(holds=apply("max", check.holds, absent))
                for check in part._gap_checks(own)
            ]
        return checks

    def __repr__(self) -> str:
        return f"Joint({', '.join(map(repr, self._components))})"

    def _to_record(self) -> Record:
        return {"parts": self._components}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(*record["parts"])


def _block_diagonal(blocks: list[Exprs]) -> Exprs:
    rows, columns = np.sum([block.shape for block in blocks], axis=0)
    whole, row, column = vector([ZERO] * (rows * columns)).reshape(rows, columns), 0, 0
    for block in blocks:
        whole[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return whole
