"""One traced model function, and the expressions that filters build from it.

The symbols are ("x", i) for the state, ("k", 0), ("t", 0), ("dt", 0), ("u", i) and ("y", i) for
the row, ("draw", i) for what `step.draw` returned, and ("param", i) for the parameters.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._arguments import Floats
from .._records import Record, Recordable
from ..distributions import Distribution
from ..distributions.algebra import Exprs, inner, total, vector
from ..distributions.base import Check, Noise, Outcome
from ..distributions.continuous import Point
from ..distributions.foreign import adopted
from ..distributions.interface import Formulas, Use, formulas
from ..distributions.rotations import rotation_score, with_one_sign
from ..errors import TraceError
from ..trace import (
    Expr,
    Key,
    call_traced,
    compile_program,
    drawn_from,
    expressions,
    is_affine,
    reached_faults,
    substitute,
    symbol,
    symbols,
    traced_array,
)
from .geometry import FLAT, Geometry
from .pace import Pace
from .step import Step, sampled_draws


def keys(kind: str, count: int) -> list[Key]:
    return [(kind, index) for index in range(count)]


def variables(kind: str, count: int) -> list[Expr]:
    return [symbol(kind, index) for index in range(count)]


@dataclass(frozen=True, eq=False)
class GaussianForm:
    """A law as `mean + factor @ e`, with e standard normal; as plain numbers, before any geometry.

    Each `step.draw` is replaced by the Gaussian with its mean and covariance, written in the
    standard normal symbols ("noise", i). Both `mean` and `factor` may depend on those.
    """

    mean: list[Expr]
    factor: Exprs
    n_noises: int


class Law(Recordable, tag="Law"):
    """A distribution whose parameters may depend on the state, the row and earlier draws.

    Attributes:
        role: the function's name in messages, such as "transition".
        geometry: that of its values.
        pace: how long a step may be, if it is a transition that cannot take every `dt` in one.
    """

    def __init__(
        self,
        role: str,
        distribution: Distribution,
        draws: Sequence[Distribution] = (),
        geometry: Geometry = FLAT,
        pace: Pace | None = None,
    ) -> None:
        self.role = role
        self.pace = pace
        self.distribution = distribution
        self.draws = list(draws)
        self.geometry = geometry
        self.size = distribution.size
        #: How many inputs the function took from `step.u`, whether or not it then used them.
        self.inputs_touched = 0

    @classmethod
    def trace(
        cls,
        role: str,
        function: Callable[..., Any],
        n_states: int | None,
        n_inputs: int | None,
        *extra: Any,
    ) -> Law:
        """Call `function(x, *extra, step)`, or `function(*extra, step)` if `n_states` is None."""
        if isinstance(function, LawMaker) and role == "transition" and n_states is not None:
            return function._law(n_states, n_inputs)
        if not callable(function):
            raise TypeError(f"{role} must be a function, not {function!r}")
        step = Step(n_inputs, n_states if role == "observation" else None)
        state = [] if n_states is None else [traced_array(vector(variables("x", n_states)))]
        try:
            convert = partial(as_distribution, role)
            result = call_traced(function, *state, *extra, step, role=role, convert=convert)
        except TypeError:
            _check_signature(role, function, ["x"] * len(state) + ["y"] * len(extra) + ["step"])
            raise
        law = cls(role, result, drawn_from(step))
        law.inputs_touched = step.u.count if n_inputs is None else n_inputs
        return law

    @classmethod
    def prior(cls, initial: Any, n_inputs: int | None) -> Law:
        """Of a distribution, a value, or a function of `step` that returns either."""
        if callable(initial := adopted(initial)):
            return cls.trace("initial", initial, None, n_inputs)
        return cls("initial", as_distribution("initial", initial))

    def with_geometry(self, geometry: Geometry) -> Law:
        law = Law.__new__(Law)
        vars(law).update(vars(self))
        law.geometry = geometry
        if geometry != self.geometry:
            vars(law).pop("gaussian_form", None)
        return law

    def replacing(self, replacements: Mapping[Key, Expr]) -> Law:
        """The same law, with expressions in place of some of its symbols."""
        if self.symbols.isdisjoint(replacements):
            return self
        *draws, distribution = (formulas(part).replacing(replacements) for part in self.parts)
        return self._from_record(self._to_record() | {"distribution": distribution, "draws": draws})

    @property
    def parts(self) -> list[Distribution]:
        """Its draws, and then the distribution that it returns."""
        return [*self.draws, self.distribution]

    @cached_property
    def symbols(self) -> set[Key]:
        """All that it depends on."""
        return symbols([entry for part in self.parts for entry in formulas(part).arguments])

    @cached_property
    def inputs_read(self) -> list[int]:
        return sorted(index for kind, index in self.symbols if kind == "u")

    @cached_property
    def chained_labels(self) -> list[int]:
        """The components that follow a Markov chain: cases, with chances that they set themselves.

        They name a case and measure nothing, so the values between them mean nothing.
        """
        law = formulas(self.distribution)
        drawn = [own for draw in self.draws for own in formulas(draw).label_chances]
        chances = {("draw", index): symbols(own) for index, own in enumerate(drawn) if own}
        labels = {("x", index): symbols(own) for index, own in enumerate(law.label_chances) if own}
        if chances and not self.why_no_moments():
            for index, (mean, noises) in enumerate(zip(law.mean(), law.factor(), strict=True)):
                read = symbols([mean])
                if read and read <= chances.keys() and all(it.constant == 0 for it in noises):
                    labels["x", index] = set().union(*(chances[draw] for draw in read))
        return sorted(index for (_, index), read in labels.items() if not read.isdisjoint(labels))

    def sample(self, noise: Noise) -> list[Expr]:
        """A draw, as a point of its geometry."""
        draws = self.sampled_draws(noise)
        return self.geometry.traced_point(_with(formulas(self.distribution).sample(noise), draws))

    def log_density(self, values: Sequence[Expr], noise: Noise, *, gaps: bool = False) -> Expr:
        """The log-density of `values`; with `gaps`, of those that are not NaN.

        It is conditional on the law's own draws, if it has any. Since those are made afresh, its
        exponential is an unbiased estimate of the density.
        """
        outcome = (Outcome.with_gaps if gaps else Outcome.complete)(values, self.geometry.angles)
        score = rotation_score(self.distribution, outcome, self.geometry.quaternions)
        return _with([score], self.sampled_draws(noise))[0]

    @cached_property
    def gaussian_form(self) -> GaussianForm:
        """Needs `why_no_moments()` to be None."""
        replaced, n_noises = self._gaussian_draws()
        law, angles = self._averaged(), self.geometry.angles
        factor = law.factor(angles)
        entries = _with([*law.mean(angles), *factor.flat], replaced)
        return GaussianForm(
            entries[: self.size], vector(entries[self.size :]).reshape(factor.shape), n_noises
        )

    def noiseless_mean(self) -> list[Expr]:
        """The mean, with each `step.draw` at its own mean. Needs `why_no_mean()` to be None."""
        replaced: dict[Key, Expr] = {}
        for draw in self.draws:
            for value in _with(formulas(draw).mean(), replaced):
                replaced["draw", len(replaced)] = value
        return _with(self._averaged().mean(self.geometry.angles), replaced)

    def _averaged(self) -> Formulas:
        """Its distribution, with moments that take q and -q for one rotation."""
        return formulas(with_one_sign(self.distribution, self.geometry.quaternions))

    def is_linear_gaussian(self, n_states: int) -> bool:
        """Whether it is exactly A x + b + L e, with A, b and L depending on the row alone."""
        if self.geometry.quaternions or not all(formulas(it).is_gaussian for it in self.parts):
            return False
        form = self.gaussian_form
        random = keys("x", n_states) + keys("noise", form.n_noises)
        return is_affine(form.mean, random) and symbols(list(form.factor.flat)).isdisjoint(random)

    def why_no_density(self) -> str | None:
        """A reason that is known without running, or None."""
        return _first_failure([self.distribution], "density")

    def why_no_mean(self) -> str | None:
        return _first_failure(self.parts, "mean")

    def why_no_moments(self) -> str | None:
        return _first_failure(self.parts, "moments")

    def why_no_sample(self) -> str | None:
        return _first_failure([self.distribution], "sample")

    def diagnose(
        self,
        states: Floats,
        row_keys: Sequence[Key],
        row: Floats,
        *,
        use: str,
        values: Floats | None = None,
    ) -> str | None:
        """Why the law gives NaN for some of `states` (N, n) on this row, or None if it does not.

        `use` is what was asked of it: "sample", "density" or "moments". `values` are those of
        the parameters.
        """
        if cause := self._raised(states, row_keys, row, use, values):
            return cause
        # An invalid draw is NaN in all that follows it, so the first part that fails is the cause.
        for part in self.parts:
            own = formulas(part)
            checks = own.argument_checks
            if use == "density" and part is self.distribution:
                outcome = Outcome.with_gaps(variables("y", self.size))
                checks += own.needs("density") + own.gap_checks(outcome)
            elif use == "moments":
                checks = [check for check in checks if check.for_moments] + own.needs("moments")
            if part is self.distribution and (use == "moments" or isinstance(part, Point)):
                checks += self._length_checks()
            if cause := self._fault(own.arguments, checks, states, row_keys, row, values):
                return cause
        return None

    def _length_checks(self) -> list[Check]:
        mean = self._averaged().mean() if self.geometry.quaternions else []
        complaint = "the quaternion at index {} has length 0; the identity is [1, 0, 0, 0]"
        return [
            Check(inner(mean[block], mean[block]) > 0, complaint.format(block.start))
            for block in self.geometry.blocks
        ]

    def _raised(
        self, states: Floats, row_keys: Sequence[Key], row: Floats, use: str, values: Floats | None
    ) -> str | None:
        """What the function raises, for the first state at which it raises anything."""
        seen = variables("y", self.size)
        is_scored = use == "density" or self.why_no_sample()
        outputs = [self.log_density(seen, Noise())] if is_scored else self.sample(Noise())
        if not (faults := reached_faults(outputs)):
            return None
        known = {key: np.nan for key in keys("y", self.size) if key not in row_keys}
        known |= {("param", i): value for i, value in enumerate(() if values is None else values)}
        conditions = substitute([where for where, _ in faults], known)
        program = compile_program(conditions, keys("x", states.shape[1]), row_keys)
        # A fault may depend on a draw, so a few states are tried many times.
        tried = np.tile(states, (1 + 4096 // len(states) * bool(self.draws), 1))
        reached = program.evaluate(np.ascontiguousarray(tried.T), row) != 0
        if not reached.any():
            return None
        first = reached.any(axis=0).argmax()
        at = f" at x = {np.array2string(tried[first], precision=6, separator=', ')}"
        message = faults[reached[:, first].argmax()][1]
        return f"in the {self.role}{at if states.shape[1] else ''}: {message}"

    def _fault(
        self,
        values: list[Expr],
        checks: list[Check],
        states: Floats,
        row_keys: Sequence[Key],
        row: Floats,
        parameters: Floats | None,
    ) -> str | None:
        outputs = _with([check.holds for check in checks] + values, self.sampled_draws(Noise()))
        program = compile_program(outputs, keys("x", states.shape[1]), row_keys)
        program = program if parameters is None else program.bound(parameters)
        results = program.evaluate(np.ascontiguousarray(states.T), row)
        held, values_at = results[: len(checks)] != 0, results[len(checks) :]

        def where(failed: Any) -> str:
            if not states.shape[1] or failed.all():
                return ""
            return (
                f" at x = {np.array2string(states[failed.argmax()], precision=6, separator=', ')}"
            )

        if not (finite := np.isfinite(values_at)).all():
            gaps = [
                index for index in self.inputs_read if np.isnan(row[row_keys.index(("u", index))])
            ]
            if gaps:
                return f"the {self.role} reads step.u[{gaps[0]}], which is NaN"
            kind = "NaN" if np.isnan(values_at).any() else "infinity"
            return (
                f"the {self.role} gives {kind}{where(~finite.all(axis=0))}; look for an overflow, "
                "a division by 0, the root or logarithm of a negative number, "
                "or an index outside a table"
            )
        for check, holds in zip(checks, held, strict=True):
            if not holds.all():
                return f"in the {self.role}{where(~holds)}: {check.complaint}"
        return None

    def sampled_draws(self, noise: Noise) -> dict[Key, Expr]:
        return sampled_draws(self.draws, noise)

    def _gaussian_draws(self) -> tuple[dict[Key, Expr], int]:
        replaced: dict[Key, Expr] = {}
        count = 0
        for draw in self.draws:
            factor = formulas(draw).factor()
            noises = [symbol("noise", count + column) for column in range(factor.shape[1])]
            count += len(noises)
            values = [
                total([mean, inner(row, noises)])
                for mean, row in zip(formulas(draw).mean(), factor, strict=True)
            ]
            for value in _with(values, replaced):
                replaced["draw", len(replaced)] = value
        return replaced, count

    def _to_record(self) -> Record:
        # Only where there are any, so that a version without them refuses those files alone.
        quaternions = {"quaternions": it} if (it := self.geometry.quaternions) else {}
        return quaternions | {
            "role": self.role,
            "distribution": self.distribution,
            "draws": self.draws,
            "angles": self.geometry.angles,
            "pace": self.pace,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        if not all(
            isinstance(part, Distribution) for part in [record["distribution"], *record["draws"]]
        ):
            raise ValueError("a law must be made of distributions")
        rest = dict(record)
        geometry = Geometry(tuple(rest.pop("angles")), tuple(rest.pop("quaternions", ())))
        return cls(**rest, geometry=geometry)


class LawMaker(ABC):
    """A transition that builds its own law, where a plain function would be traced."""

    @abstractmethod
    def _law(self, n_states: int, n_inputs: int | None) -> Law: ...

    def __call__(self, x: Any, step: Step) -> Any:
        raise TypeError(
            "a differential equation cannot be called inside another function, where nothing "
            "would take its sub-steps; pass it to motes.Model as the transition itself"
        )


def as_distribution(role: str, returned: Any) -> Distribution:
    if isinstance(returned := adopted(returned), Distribution):
        return returned
    needed = "a distribution such as motes.Normal(mean, std), or a 1-D array"
    if returned is None:
        raise TypeError(f"{role} gave None; {needed} is needed")
    try:
        values = expressions(returned)
    except TraceError:
        raise
    except (TypeError, ValueError):
        parts = returned if isinstance(returned, list | tuple) else ()
        if any(isinstance(part, Distribution) for part in parts):
            raise TypeError(
                f"{role} gave several distributions, and one is needed. Give it an array for each "
                "argument, as in Normal([a, b], [1, 2]). For components of different families, "
                "return motes.Joint(first, second), or a motes.Custom if they are not independent"
            ) from None
        raise TypeError(f"{role} gave {returned!r}; {needed} is needed") from None
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{role} gave an array of shape {values.shape}; {needed} is needed")
    return Point(values)


def _check_signature(role: str, function: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names)
    except TypeError:
        raise TypeError(
            f"{role} takes {signature}; the arguments ({', '.join(names)}) are needed"
        ) from None


def _with(values: list[Expr], replaced: dict[Key, Expr]) -> list[Expr]:
    return substitute(values, replaced) if replaced else values


def _first_failure(parts: Sequence[Distribution], use: Use) -> str | None:
    checks = (check for part in parts for check in formulas(part).needs(use))
    return next((check.complaint for check in checks if check.holds.constant == 0), None)
