"""Distributions made from a user's own functions."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, Self

from .._arguments import whole_number
from .._records import Record
from ..trace import (
    Expr,
    call_traced,
    const,
    constants,
    substitute,
    symbol,
    symbols,
    traced_array,
)
from ..trace.graph import walk
from .algebra import NAN, Exprs, all_of, numbers, select, total, vector
from .base import Check, Distribution, Noise, Outcome, recorded_arguments
from .branching import noise_in_loop
from .composite import drawn_value
from .factor import check_covariance

#: The operations with which a residual can be brought to its nearest turn.
_MAY_WRAP = {"wrap", "sin", "cos", "tan", "mod", "fmod", "floordiv", "floor", "ceil", "rint", "min"}

#: Numbers each Custom's placeholder symbols, which keeps nested ones apart.
_serial = count()


class Custom(Distribution, tag="Custom"):
    """A distribution given by its log-density. The functions are traced, like a model's own.

    Args:
        log_density: takes a value and returns its log-density. For independent components it may
            return one for each, which lets a row miss some of them.
        size: the number of components; None for a single number.
        sample: takes `draw`, which works like `step.draw`, and returns a value. Simulation,
            forecasts and use in a transition need it.
        mean, cov: the moments, of shapes (size,) and (size, size). The Gaussian filters need both.
            A declared angle reaches `log_density` on the turn nearest `mean`. Without a mean it
            comes as it was given, so pass its residual through `motes.wrap_angle`.

    >>> exponential = Custom(lambda y: np.where(y >= 0, -y, -np.inf),
    ...                      sample=lambda draw: -np.log(draw(Uniform(0, 1))), mean=1, cov=1)
    >>> float(exponential.log_density(2.0))
    -2.0
    """

    def __init__(
        self,
        log_density: Callable[[Any], Any],
        *,
        size: int | None = None,
        sample: Callable[[Callable[[Distribution], Any]], Any] | None = None,
        mean: Any = None,
        cov: Any = None,
    ) -> None:
        for name, function in (("log_density", log_density), ("sample", sample or log_density)):
            if not callable(function):
                raise TypeError(f"Custom's {name} must be a function, not {function!r}")
        shape = () if size is None else (whole_number("size", size, 1),)
        prefix = f"custom{next(_serial)}."
        placeholders = vector(symbol(prefix + "value", index) for index in range(size or 1))
        value = traced_array(placeholders) if shape else placeholders[0]
        parts = {
            "scores": call_traced(log_density, value, role="log_density"),
            "mean": mean,
            "cov": cov,
        }
        if sample is not None:
            noise = Noise(prefix)

            def draw(distribution: Distribution) -> Any:
                return drawn_value(
                    distribution, lambda law: law._sample(noise_in_loop(noise.uniform) or noise)
                )

            parts["sample"] = call_traced(sample, draw, role="sample")
        self._assemble(shape, prefix, **parts)

    def _assemble(
        self,
        shape: tuple[int, ...],
        prefix: str,
        scores: Any,
        mean: Any = None,
        cov: Any = None,
        sample: Any = None,
    ) -> None:
        super().__init__()
        self.shape, self._prefix = shape, prefix
        self._arguments["scores"] = numbers(scores)
        if self._arguments["scores"].shape not in ((), (1,), shape):
            raise ValueError(
                f"Custom's log_density returned shape {self._arguments['scores'].shape}; "
                f"a number, or one for each of its {self.size} components, is needed"
            )
        if mean is None and cov is not None:
            raise ValueError("Custom was given a cov, so it needs a mean too")
        for name, value, ndim in (("mean", mean, 1), ("cov", cov, 2), ("sample", sample, 1)):
            if value is not None:
                given, needed = self._take(name, value, ndim), (self.size,) * ndim
                if given.shape != needed and not given.size == self.size == 1:
                    raise ValueError(f"Custom's {name} has shape {given.shape}; {needed} is needed")
        if cov is not None and (values := constants(self._cov())) is not None:
            check_covariance("Custom's cov", values)

    def _sample(self, noise: Noise) -> list[Expr]:
        values = list(self._arguments["sample"].flat)
        own = sorted(key for key in symbols(values) if key[0].startswith(self._prefix))
        return substitute(
            values, {key: noise.take(key[0].removeprefix(self._prefix)) for key in own}
        )

    def _log_density(self, outcome: Outcome) -> Expr:
        values = list(outcome.values)
        if "mean" in self._arguments:
            for index in outcome.angles:
                centre = self._mean()[index]
                values[index] = centre + outcome.residual(index, centre)
        placeholders = {
            (self._prefix + "value", index): value for index, value in enumerate(values)
        }
        scores = substitute(list(self._arguments["scores"].flat), placeholders)
        if len(scores) == self.size:
            return select(self._needs_are_met(outcome), outcome.sum_present(scores), NAN)
        return select(
            total(outcome.present) == 0, 0.0, select(all_of(outcome.present), scores[0], NAN)
        )

    def _mean(self) -> list[Expr]:
        return list(self._arguments["mean"].flat)

    def _cov(self) -> Exprs:
        return self._arguments["cov"].reshape(self.size, self.size)

    def _mean_checks(self) -> list[Check]:
        complaint = "this Custom distribution was given no mean and cov"
        return [Check(const("mean" in self._arguments), complaint)]

    def _moment_checks(self) -> list[Check]:
        complaint = "this Custom distribution was given no cov"
        return [*self._mean_checks(), Check(const("cov" in self._arguments), complaint)]

    def _sample_checks(self) -> list[Check]:
        return [
            Check(
                const("sample" in self._arguments),
                "this Custom distribution was given no sample function",
            )
        ]

    def _ignores_turns(self, index: int) -> bool:
        if "mean" in self._arguments:
            return False
        scores, key = list(self._arguments["scores"].flat), (self._prefix + "value", index)
        turned = [node for node in walk(scores) if node.op in _MAY_WRAP]
        return key in symbols(scores) - symbols(turned)

    def _needs_are_met(self, outcome: Outcome) -> Expr:
        """Whether no score that counts reads a missing component; `np.where` would hide its NaN."""
        return all_of(
            outcome.present[index] <= outcome.present[other]
            for index, score in enumerate(self._arguments["scores"].flat)
            for kind, other in sorted(symbols([score]))
            if kind == self._prefix + "value" and other != index
        )

    def _gap_checks(self, outcome: Outcome) -> list[Check]:
        if self._arguments["scores"].size == self.size:
            complaint = "Custom's log_density of one component reads another, which is missing"
            return [Check(self._needs_are_met(outcome), complaint)]
        complaint = (
            "part of the row is missing, but Custom's log_density returns one number for the "
            "whole; return one for each component"
        )
        return [Check(all_of(outcome.present), complaint)]

    def _expressions(self) -> list[Expr]:
        """Its placeholders are bound, so it depends only on the other symbols."""
        return [
            symbol(*key)
            for key in symbols(super()._expressions())
            if not key[0].startswith(self._prefix)
        ]

    def _traits(self) -> list[Expr]:
        """Its functions, at an arbitrary value and noise."""
        entries = super()._expressions()
        own = [key for key in symbols(entries) if key[0].startswith(self._prefix)]
        return substitute(entries, {key: 0.73 / (key[1] + 1) for key in own})

    def __repr__(self) -> str:
        return f"Custom(size={self.shape[0] if self.shape else None})"

    def _to_record(self) -> Record:
        return super()._to_record() | {"shape": list(self.shape), "prefix": self._prefix}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        custom = cls.__new__(cls)
        shape = tuple(whole_number("size", size, 1, 2**16) for size in record["shape"][:1])
        custom._assemble(shape, str(record["prefix"]), **recorded_arguments(record))
        return custom
