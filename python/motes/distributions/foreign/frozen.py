"""scipy's frozen distributions, for arguments and values that may be traced."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from ...trace import Expr, TracedArray, apply, draw, traced_array
from ...trace.array import each
from ...trace.context import refuse
from ...trace.randomness import refuse_randomness
from ..algebra import NAN, ONE, ZERO, Exprs, diagonal, numbers, select
from ..base import Distribution, Outcome
from ..multinomial import Multinomial
from ..multivariate import MultivariateNormal
from .families import FAMILIES, LOG_TAILS

_WAY_OUT = "write its log-density with motes.Custom, or use a batch model"


def _given(values: Exprs) -> Any:
    return traced_array(values) if values.ndim else values[()]


def _require_unseeded(random_state: Any) -> None:
    if isinstance(random_state, Integral | Expr | TracedArray):
        refuse_randomness("a generator that is seeded inside the function")


def _as_shape(size: Any) -> tuple[int, ...]:
    return tuple(map(int, size)) if np.ndim(size) else (int(size),)


class Frozen:
    """Has the methods of scipy's that trace."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise refuse(f"scipy.stats has no traced form of {name}", _WAY_OUT)

    def distribution(self) -> Distribution:
        raise NotImplementedError

    def logpdf(self, x: Any) -> Any:
        raise NotImplementedError

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))

    def logpmf(self, k: Any) -> Any:
        return self.logpdf(k)

    def pmf(self, k: Any) -> Any:
        return self.pdf(k)


def parameter_names(family: Any) -> list[str]:
    """In the order that scipy takes them."""
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]


class Univariate(Frozen):
    def __init__(self, family: Any, /, *args: Any, **kwargs: Any) -> None:
        self._name = name = family.name
        if name not in FAMILIES or type(family) is not type(getattr(stats, name)):
            raise refuse(
                f"scipy's distribution {name} has no traced form; "
                f"these do: {', '.join(sorted(FAMILIES))}",
                _WAY_OUT,
            )
        names = parameter_names(family)
        given = dict(zip(names, args, strict=False))
        shapes = [it for it in names if it not in ("loc", "scale")]
        unknown = len(args) > len(names) or kwargs.keys() - names[len(args) :]
        given = {"loc": 0.0, "scale": 1.0} | given | kwargs
        if unknown or not given.keys() >= set(shapes):
            raise TypeError(f"scipy.stats.{name} takes the arguments ({', '.join(names)})")
        self._family, self._discrete = FAMILIES[name], "scale" not in names
        self._parameters = np.broadcast_arrays(
            *(numbers(given[it]) for it in ("loc", "scale", *shapes))
        )

    def distribution(self) -> Distribution:
        return self._family.make(*self._parameters)

    def _each(self, rule: Callable[..., Any], *values: Any) -> Any:
        return _given(each(rule, *map(numbers, values), *self._parameters))

    def logpdf(self, x: Any) -> Any:
        def score(value: Expr, *parameters: Expr) -> Expr:
            found = self._family.make(*parameters)._log_density(Outcome.complete([value]))
            return select(value == value, found, NAN)

        return self._each(score, x)

    def _tail(self, side: str, x: Any, logarithm: bool = False) -> Any:
        def tail(value: Expr, loc: Expr, scale: Expr, *shapes: Expr) -> Expr:
            z = (value - loc) / scale
            z = apply("floor", z) if self._discrete else z
            law = self._family.make(ZERO, ONE, *shapes)
            ((low, high, _),) = law._support()
            ends = [ZERO, ONE] if side == "cdf" else [ONE, ZERO]
            if logarithm and (self._name, side) in LOG_TAILS:
                inside = LOG_TAILS[self._name, side](z, *shapes)
            else:
                inside = getattr(self._family, side)(z, *shapes)
                inside = apply("log", inside) if logarithm else inside
            before, after = (apply("log", end) if logarithm else end for end in ends)
            if high.constant != math.inf:
                inside = select(z >= high, after, inside)
            if low.constant != -math.inf:
                inside = select(z < low if self._discrete else z <= low, before, inside)
            for holds in [z == z, scale > 0, *(check.holds for check in law._checks)]:
                inside = select(holds, inside, NAN)
            found: Expr = inside
            return found

        return self._each(tail, x)

    def cdf(self, x: Any) -> Any:
        return self._tail("cdf", x)

    def sf(self, x: Any) -> Any:
        return self._tail("sf", x)

    def logcdf(self, x: Any) -> Any:
        return self._tail("cdf", x, logarithm=True)

    def logsf(self, x: Any) -> Any:
        return self._tail("sf", x, logarithm=True)

    def mean(self) -> Any:
        return self._each(lambda *it: numbers(self._family.make(*it).mean).item())

    def var(self) -> Any:
        return self._each(lambda *it: numbers(self._family.make(*it).cov).item())

    def std(self) -> Any:
        return np.sqrt(self.var())

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        _require_unseeded(random_state)
        shape = self._parameters[0].shape if size is None else _as_shape(size)
        if not math.prod(shape):
            return traced_array(np.empty(shape))
        flat = [np.broadcast_to(it, shape).ravel() for it in self._parameters]
        return _given(numbers(draw(self._family.make(*flat))).reshape(shape))


class _Multivariate(Frozen):
    _law: Distribution

    def distribution(self) -> Distribution:
        return self._law

    def _draws(self, shape: tuple[int, ...], random_state: Any) -> Exprs:
        _require_unseeded(random_state)
        return numbers([draw(self._law) for _ in range(math.prod(shape))]).reshape(*shape, -1)

    def _scores(self, points: Exprs) -> Exprs:
        # As traced values, in which a NaN is not a missing component.
        self._law._require(self._law._density_checks())
        return numbers(self._law._traced_log_density(points))


class Gaussian(_Multivariate):
    def __init__(
        self, mean: Any = None, cov: Any = 1, allow_singular: bool = False, seed: Any = None
    ) -> None:
        _require_unseeded(seed)
        cov = cov.covariance if isinstance(cov, stats.Covariance) else cov
        matrix = numbers(1 if cov is None else cov)
        centre = numbers(np.zeros(matrix.shape[:1] or 1) if mean is None else mean).reshape(-1)
        if matrix.ndim < 2:
            matrix = diagonal(list(np.broadcast_to(matrix, centre.shape)))
        self._law = MultivariateNormal(centre, matrix)
        self.mean, self.cov, self.dim = traced_array(centre), traced_array(matrix), len(centre)

    def logpdf(self, x: Any) -> Any:
        points = numbers(x)
        points = points.reshape(-1, 1) if self.dim == 1 and points.ndim < 2 else points
        points = np.broadcast_to(points, (*points.shape[:-1], self.dim))
        return _given(self._scores(points).squeeze())

    def rvs(self, size: Any = 1, random_state: Any = None) -> Any:
        shape = () if size is None else _as_shape(size)
        return _given(self._draws(shape, random_state).squeeze())


class Shared(_Multivariate):
    def __init__(self, n: Any, p: Any, seed: Any = None) -> None:
        _require_unseeded(seed)
        self._law = Multinomial(n, p)

    def logpdf(self, x: Any) -> Any:
        return _given(self._scores(numbers(x)))

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        return _given(self._draws(() if size is None else _as_shape(size), random_state))


def frozen_of(value: Any) -> Frozen:
    """From one of scipy's own."""
    if isinstance(value, stats.distributions.rv_frozen):
        return Univariate(value.dist, *value.args, **value.kwds)
    if isinstance(value, type(stats.multivariate_normal())):
        return Gaussian(value.mean, value.cov)
    if isinstance(value, type(stats.multinomial(1, [1.0]))):
        return Shared(value.n, value.p)
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return Univariate(value)
    raise refuse(f"scipy's {type(value).__name__} has no traced form", _WAY_OUT)


def distribution_of(value: Any) -> Distribution:
    return (value if isinstance(value, Frozen) else frozen_of(value)).distribution()
