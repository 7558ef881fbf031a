"""What every distribution offers to users, and what it owes to the filters."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, real_array, seed_bits, whole_number
from .._memory import require_memory
from .._records import Record, Recordable
from ..errors import TraceError
from ..trace import (
    Expr,
    apply,
    compile_program,
    constants,
    expressions,
    from_record,
    is_traced,
    refuse_randomness,
    symbol,
    to_record,
    traced_array,
)
from .algebra import (
    INFINITY,
    MINUS_INFINITY,
    NAN,
    ONE,
    Exprs,
    all_of,
    cannot_be_negative,
    diagonal,
    numbers,
    select,
    total,
    varies,
    vector,
)
from .factor import constant_factor, traced_factor


class Noise:
    """Hands out independent random leaves."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._counts = {"normal": 0, "uniform": 0}

    def take(self, kind: str) -> Expr:
        self._counts[kind] += 1
        return symbol(self._prefix + kind, self._counts[kind] - 1)

    def normal(self) -> Expr:
        return self.take("normal")

    def uniform(self) -> Expr:
        """In the open interval (0, 1)."""
        return self.take("uniform")


@dataclass(frozen=True, eq=False)
class Outcome:
    """A value to be scored: its components, which of them are there, and which are angles."""

    values: Sequence[Expr]
    present: Sequence[Expr]
    angles: Collection[int] = ()

    @classmethod
    def complete(cls, values: Sequence[Expr], angles: Collection[int] = ()) -> Outcome:
        return cls(values, [ONE] * len(values), angles)

    @classmethod
    def with_gaps(cls, values: Sequence[Expr], angles: Collection[int] = ()) -> Outcome:
        """NaN is a missing component."""
        return cls(values, [apply("eq", value, value) for value in values], angles)

    def residual(self, index: int, centre: Expr) -> Expr:
        difference = self.values[index] - centre
        return apply("wrap", difference) if index in self.angles else difference

    def part(self, start: int, size: int) -> Outcome:
        """Of `size` components, from `start` on."""
        own = slice(start, start + size)
        return Outcome(self.values[own], self.present[own], among(self.angles, start, size))

    def sum_present(self, terms: Sequence[Expr]) -> Expr:
        return total(
            select(there, term, 0.0) for there, term in zip(self.present, terms, strict=True)
        )


def among(indices: Collection[int], start: int, size: int) -> list[int]:
    """Those of `indices` that fall in a part, counted from its start."""
    return [index - start for index in indices if start <= index < start + size]


class Check(NamedTuple):
    """A condition on the parameters, what to say when it fails, and if the moments need it."""

    holds: Expr
    complaint: str
    for_moments: bool = True


class Support(NamedTuple):
    """Bounds on one component, and whether it takes whole numbers alone."""

    low: Expr = MINUS_INFINITY
    high: Expr = INFINITY
    whole: bool = False


class Distribution(Recordable):
    """The law of a number or of a 1-D array.

    Inside a model function the parameters may depend on `x` and `step`, and `mean`, `cov` and
    `log_density` give traced values. Elsewhere they give plain numbers.

    Attributes:
        shape: () for a number, (size,) for an array.
    """

    shape: tuple[int, ...]
    #: Whether its moments go on past the valid range of the arguments that depend on the state.
    _CONTINUED = False

    def __init__(self) -> None:
        self._arguments: dict[str, Exprs] = {}
        self._checks: list[Check] = []

    @property
    def size(self) -> int:
        """The number of components."""
        return self.shape[0] if self.shape else 1

    @property
    def mean(self) -> Any:
        """The mean, of shape `shape`."""
        self._require(checks := self._mean_checks())
        mean = [select(all_of(check.holds for check in checks), it, NAN) for it in self._mean()]
        return _for_user(vector(mean).reshape(self.shape))

    @property
    def cov(self) -> Any:
        """The covariance, of shape (size, size)."""
        self._require(self._moment_checks())
        return _for_user(self._cov())

    @property
    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value, each of shape `shape`. Either may be infinite.

        >>> [float(end) for end in Gamma(2, 1).support]
        [0.0, inf]
        """
        lows, highs, _ = zip(*self._support(), strict=True)
        low, high = (_for_user(vector(ends).reshape(self.shape)) for ends in (lows, highs))
        return low, high

    def sample(self, size: int | None = None, *, seed: Seed = None) -> Any:
        """Draw `size` values, of shape (size, *shape); or one, of shape `shape`.

        >>> Normal([0, 10], 1).sample(1000, seed=1).shape
        (1000, 2)
        """
        refuse_randomness(f"{self._name}.sample")
        self._require(self._sample_checks())
        count = 1 if size is None else whole_number("size", size)
        require_memory(8 * count * self.size, f"size={count:,}")
        program = compile_program(self._sample(Noise()), [], [])
        draws = program.evaluate(np.empty((0, count)), np.empty(0), seed_bits(seed)).T
        return draws.reshape(self.shape)[()] if size is None else draws.reshape(count, *self.shape)

    def log_density(self, value: ArrayLike) -> Any:
        """The log-density (or log-probability) of values of shape (..., *shape), of shape (...).

        A NaN component is missing: the result is that of the other components.
        """
        self._require(self._density_checks())
        if is_traced(value) or self._is_traced():
            return self._traced_log_density(numbers(value))
        values = real_array("value", value)
        if self.shape and values.shape[-1:] != self.shape:
            raise ValueError(f"value has shape {values.shape}; (..., {self.size}) is needed")
        keys = [("x", index) for index in range(self.size)]
        score = self._log_density(Outcome.with_gaps([symbol(*key) for key in keys]))
        columns = np.ascontiguousarray(values.reshape(-1, self.size).T)
        scores = compile_program([score], keys, []).evaluate(columns, np.empty(0))
        return scores.reshape(values.shape[: values.ndim - len(self.shape)])[()]

    def _traced_log_density(self, values: Exprs) -> Any:
        if self.size == values.size == 1 and values.ndim <= 1:
            values = values.reshape(self.shape)
        if self.shape and values.shape[-1:] != self.shape:
            raise ValueError(f"value has shape {values.shape}; (..., {self.size}) is needed")
        points = values.reshape(-1, self.size)
        scores = vector(self._log_density(Outcome.complete(list(point))) for point in points)
        scores = scores.reshape(values.shape[: values.ndim - len(self.shape)])
        return traced_array(scores) if scores.ndim else scores[()]

    def _no_arithmetic(self, other: Any) -> NoReturn:
        name = self._name
        raise TypeError(
            f"a {name} is a distribution and not a value, so it takes no arithmetic; "
            f"put that in its arguments, or use step.draw(motes.{name}(...))"
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __rmatmul__ = _no_arithmetic

    def __repr__(self) -> str:
        def show(parameter: Exprs) -> str:
            values = constants(parameter)
            return "<traced>" if values is None else repr(values.tolist())

        shown = ", ".join(f"{name}={show(value)}" for name, value in self._arguments.items())
        return f"{self._name}({shown})"

    # What a subclass provides. Other packages reach these through `interface.Formulas`.

    @abstractmethod
    def _sample(self, noise: Noise) -> list[Expr]: ...

    @abstractmethod
    def _log_density(self, outcome: Outcome) -> Expr: ...

    @abstractmethod
    def _mean(self) -> list[Expr]: ...

    @abstractmethod
    def _cov(self) -> Exprs: ...

    def _factor(self) -> Exprs:
        """L with L L' = cov, of shape (size, any)."""
        cov = self._cov()
        if (values := constants(cov)) is not None:
            return expressions(constant_factor(values))
        factor, sound = traced_factor(cov)
        return spoil_unless(sound, factor)

    def _support(self) -> list[Support]:
        return [Support()] * self.size

    def _has_atoms(self) -> bool:
        """Whether any of its weight is on whole numbers alone."""
        return any(support.whole for support in self._support())

    def _totals(self) -> list[Expr]:
        return []

    def _label_chances(self) -> list[list[Expr]]:
        return [[]] * self.size

    def _on_circle(self, angles: Collection[int]) -> Distribution:
        """The same, with moments that treat these components as angles."""
        return self

    def _covers_circle(self, index: int) -> bool:
        """Whether this component, taken as an angle, favours no direction."""
        return False

    def _ignores_turns(self, index: int) -> bool:
        """Whether its density plainly scores this component on the line, even if it is an angle."""
        return False

    def _is_gaussian(self) -> bool:
        return False

    def _density_checks(self) -> list[Check]:
        """What must hold, beyond `_checks`, for there to be a density."""
        return []

    def _mean_checks(self) -> list[Check]:
        """What must hold, beyond `_checks`, for there to be a mean."""
        return []

    def _moment_checks(self) -> list[Check]:
        """What must hold, beyond `_checks`, for there to be a mean and a covariance."""
        return self._mean_checks()

    def _sample_checks(self) -> list[Check]:
        """What must hold, beyond `_checks`, for a value to be drawn."""
        return []

    def _gap_checks(self, outcome: Outcome) -> list[Check]:
        """What must hold of the missing components for the others to be scored."""
        return []

    def _expressions(self) -> list[Expr]:
        """All that it depends on."""
        return [entry for parameter in self._arguments.values() for entry in parameter.flat]

    def _traits(self) -> list[Expr]:
        return [*self._mean(), *self._cov().flat] if self._is_gaussian() else self._expressions()

    # Helpers for subclasses.

    @property
    def _name(self) -> str:
        """In messages."""
        return type(self).__name__

    def _is_traced(self) -> bool:
        return any(entry.constant is None for entry in self._expressions())

    def _take(self, name: str, value: Any, ndim: int = 1, *, bound: bool = False) -> Exprs:
        """Keep an argument of up to `ndim` dimensions. A `bound` may be infinite."""
        label = f"{self._name}'s {name}"
        try:
            parameter = numbers(value)
        except TraceError:
            raise
        except (TypeError, ValueError) as error:
            raise type(error)(f"{label} must be a number or an array of numbers: {error}") from None
        if parameter.ndim > ndim or parameter.size == 0:
            needed = ("a number", "a number or a 1-D array", "a matrix")[ndim]
            hint = " (MultivariateNormal takes a covariance matrix)" * (label == "Normal's std")
            raise ValueError(f"{label} has shape {parameter.shape}; {needed} is needed{hint}")
        for entry in parameter.flat:
            known = entry.constant or 0.0
            if math.isnan(known) or (math.isinf(known) and not bound):
                raise ValueError(
                    f"{label} must be {'a number' if bound else 'finite'}, not {known}"
                )
        self._arguments[name] = parameter
        return parameter

    def _restrict(
        self, name: str, values: Sequence[Expr], rule: str, test: Callable[[Expr], Expr]
    ) -> list[Expr]:
        """`values`, NaN where they fail `test`; a constant that fails is an error at once."""
        complaint = f"{self._name}'s {name} {rule}"
        restricted = []
        for value in values:
            holds = test(value)
            if holds.constant == 0:
                raise ValueError(f"{complaint}, but it is {value.constant:g}")
            if holds.constant is None:
                self._checks.append(
                    Check(holds, complaint, not (self._CONTINUED and varies(value)))
                )
            restricted.append(select(holds, value, NAN))
        return restricted

    def _not_negative(self, name: str, values: Sequence[Expr]) -> list[Expr]:
        def test(value: Expr) -> Expr:
            return ONE if cannot_be_negative(value) else value >= 0

        return self._restrict(name, values, "must not be negative", test)

    def _positive(self, name: str, values: Sequence[Expr]) -> list[Expr]:
        return self._restrict(name, values, "must be positive", lambda value: value > 0)

    def _probabilities(self, name: str, value: Any) -> list[Expr]:
        """Keep an argument that is a list of probabilities."""
        shares = self._not_negative(name, list(self._take(name, value).flat))
        (whole,) = self._restrict(
            f"sum of {name}", [total(shares)], "must be 1", lambda s: abs(s - 1) <= 1e-6
        )
        return [share / whole for share in shares]

    @staticmethod
    def _require(checks: Sequence[Check]) -> None:
        for check in checks:
            if check.holds.constant == 0:
                raise ValueError(check.complaint)

    def _to_record(self) -> Record:
        shapes = {name: list(parameter.shape) for name, parameter in self._arguments.items()}
        entries = [entry for parameter in self._arguments.values() for entry in parameter.flat]
        return {"shapes": shapes, "graph": to_record(entries)}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(**recorded_arguments(record))


def recorded_arguments(record: Record) -> dict[str, Exprs]:
    entries, arguments = from_record(record["graph"]), {}
    for name, shape in record["shapes"].items():
        size = math.prod(whole_number(f"a length of {name}", n, 0, len(entries)) for n in shape)
        arguments[name], entries = vector(entries[:size]).reshape(shape), entries[size:]
    return arguments


def spoil_unless(sound: Expr, factor: Exprs) -> Exprs:
    """The square `factor`, with NaN on its diagonal where `sound` fails."""
    spoiled = factor.copy()
    for index in range(len(factor)):
        spoiled[index, index] = select(sound, factor[index, index], NAN)
    return spoiled


def _for_user(values: Exprs) -> Any:
    plain: Floats | None = constants(values)
    if plain is not None:
        return plain[()]
    return traced_array(values) if values.ndim else values[()]


class Componentwise(Distribution):
    """Independent components, whose parameters broadcast against each other."""

    def _take_all(self, bounds: Collection[str] = (), **arguments: Any) -> list[list[Expr]]:
        parameters = [self._take(name, it, bound=name in bounds) for name, it in arguments.items()]
        try:
            parameters = list(np.broadcast_arrays(*parameters))
        except ValueError:
            shapes = " and ".join(
                f"{name} {value.shape}" for name, value in self._arguments.items()
            )
            raise ValueError(f"{self._name}'s shapes do not agree: {shapes}") from None
        self.shape = parameters[0].shape
        return [list(parameter.flat) for parameter in parameters]

    @abstractmethod
    def _draw(self, index: int, noise: Noise) -> Expr: ...

    @abstractmethod
    def _score(self, index: int, outcome: Outcome) -> Expr: ...

    @abstractmethod
    def _std(self) -> list[Expr]: ...

    def _sample(self, noise: Noise) -> list[Expr]:
        return [self._draw(index, noise) for index in range(self.size)]

    def _log_density(self, outcome: Outcome) -> Expr:
        return outcome.sum_present([self._score(index, outcome) for index in range(self.size)])

    def _cov(self) -> Exprs:
        return diagonal([std * std for std in self._std()])

    def _factor(self) -> Exprs:
        return diagonal(self._std())

    def _spread_checks(self, name: str, spreads: Sequence[Expr]) -> list[Check]:
        complaint = f"{self._name}'s {name} is 0, so it has no density"
        return [Check(spread != 0, complaint) for spread in spreads]
