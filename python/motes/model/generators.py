"""Rules that turn the samplers of `np.random` and `random` into draws of the filter's stream.

A generator's own state plays no part, so one from outside the function is as good as any.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import distributions as laws
from ..trace import (
    TracedArray,
    constants,
    draw,
    expressions,
    is_traced,
    refuse_randomness,
    rule,
    traced_array,
)

Sampler = Callable[..., Any]


def _shape(size: Any) -> tuple[int, ...]:
    return () if size is None else tuple(map(int, size)) if np.iterable(size) else (int(size),)


def _number(value: Any) -> Any:
    """What takes arithmetic: the rules also run on plain numbers, when a model is checked."""
    return traced_array(value) if is_traced(value) else np.asarray(constants(value))


def _each(family: Sampler, size: Any, *arguments: Any) -> Any:
    """Independent draws, of the given size or that of the arguments."""
    arrays = list(map(expressions, arguments))
    shape = np.broadcast_shapes(*(a.shape for a in arrays)) if size is None else _shape(size)
    if not shape:
        return draw(family(*arrays))
    if not math.prod(shape):
        return np.zeros(shape)
    return draw(family(*(np.broadcast_to(a, shape).ravel() for a in arrays))).reshape(shape)


def _rows(distribution: laws.Distribution, size: Any) -> Any:
    rows = [draw(distribution) for _ in range(math.prod(_shape(size)))]
    whole = traced_array(rows) if is_traced(rows) else np.array(rows)
    return rows[0] if size is None else whole.reshape(_shape(size) + distribution.shape)


def _whole(value: Any) -> Any:
    return value.astype(int) if isinstance(value, TracedArray) or not is_traced(value) else value


def _normal(loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return _each(laws.Normal, size, loc, scale)


def _uniform(low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    """The ends may be equal, or the wrong way round."""
    low, width = _number(low), _number(high) - _number(low)
    return (low + width * _each(laws.Uniform, size or np.shape(width), 0, 1))[()]


def _gamma(shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _each(laws.Gamma, size, shape, scale)


def _integers(low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False) -> Any:
    low, high = (0, low) if high is None else (low, high)
    return _whole(np.floor(_uniform(low, _number(high) + endpoint, size)))


def _choice(a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
    if not replace and math.prod(_shape(size)) > 1:
        refuse_randomness("choice(replace=False)")
    count = len(a) if np.ndim(a) else int(a)
    index = _whole(_rows(laws.Categorical(np.full(count, 1 / count) if p is None else p), size))
    if not np.ndim(a):
        return index
    return (traced_array(a) if is_traced(index) else np.asarray(a))[index]


def _negative_binomial(n: Any, p: Any, size: Any = None) -> Any:
    mean = _number(n) * (1 - _number(p)) / _number(p)
    return _whole(_each(laws.NegativeBinomial, size, mean, n))


def _dirichlet(alpha: Any, size: Any = None) -> Any:
    shares = _rows(laws.Gamma(alpha, 1), size)
    return shares / shares.sum(axis=-1, keepdims=True)


def _multinomial(n: Any, pvals: Any, size: Any = None) -> Any:
    """As in numpy, the last share is whatever the others leave."""
    shares = _number(pvals)[:-1]
    return _whole(_rows(laws.Multinomial(n, [*shares, np.maximum(1 - shares.sum(), 0)]), size))


def _exponential(scale: Any = 1.0, size: Any = None) -> Any:
    return _each(laws.Exponential, size, scale)


def _unit(like: Any, size: Any) -> Any:
    return _uniform(size=size or np.shape(like))


def _random(size: Any = None) -> Any:
    return _each(laws.Uniform, size, 0, 1)


_NUMPY: dict[str, Sampler] = {
    **dict.fromkeys(("random", "random_sample"), _random),
    **dict.fromkeys(("integers", "randint"), _integers),
    "normal": _normal,
    "standard_normal": lambda size=None: _normal(size=size),
    "randn": lambda *shape: _normal(size=shape),
    "rand": lambda *shape: _random(shape),
    "uniform": _uniform,
    "multivariate_normal": lambda mean, cov, size=None, *_, **options: _rows(
        laws.MultivariateNormal(mean, cov), size
    ),
    "lognormal": lambda mean=0.0, sigma=1.0, size=None: _each(laws.LogNormal, size, mean, sigma),
    "laplace": lambda loc=0.0, scale=1.0, size=None: _each(laws.Laplace, size, loc, scale),
    "standard_t": lambda df, size=None: _each(laws.StudentT, size, df, 0, 1),
    "standard_cauchy": lambda size=None: _each(laws.StudentT, size, 1, 0, 1),
    "exponential": _exponential,
    "standard_exponential": lambda size=None: _exponential(size=size),
    "gamma": _gamma,
    "standard_gamma": lambda shape, size=None: _gamma(shape, size=size),
    "chisquare": lambda df, size=None: _gamma(_number(df) / 2, 2, size),
    "beta": lambda a, b, size=None: _each(laws.Beta, size, a, b),
    "dirichlet": _dirichlet,
    "rayleigh": lambda scale=1.0, size=None: np.sqrt(_exponential(2 * _number(scale) ** 2, size)),
    "weibull": lambda a, size=None: _exponential(size=size or np.shape(a)) ** (1 / _number(a)),
    "geometric": lambda p, size=None: 1 + _negative_binomial(1, p, size),
    "poisson": lambda lam=1.0, size=None: _whole(_each(laws.Poisson, size, lam)),
    "binomial": lambda n, p, size=None: _whole(_each(laws.Binomial, size, n, p)),
    "negative_binomial": _negative_binomial,
    "multinomial": _multinomial,
    "choice": _choice,
}


def _range(start: Any, stop: Any = None, step: Any = 1) -> Any:
    start, stop = (0, start) if stop is None else (start, stop)
    return start + step * _integers(np.ceil((stop - start) / step))


def _choices(population: Sequence[Any], weights: Any = None, *, k: int = 1) -> list[Any]:
    shares = None if weights is None else _number(weights) / _number(weights).sum()
    return list(_choice(population, k, p=shares))


_PYTHON: dict[str, Sampler] = {
    **dict.fromkeys(("gauss", "normalvariate"), lambda mu=0.0, sigma=1.0: _normal(mu, sigma)),
    "random": _random,
    "uniform": lambda a, b: _uniform(a, b),
    "randint": lambda a, b: _integers(a, b + 1),
    "randrange": _range,
    "choice": lambda seq: _choice(list(seq)),
    "choices": _choices,
    "expovariate": lambda lambd=1.0: _exponential(1 / lambd),
    "lognormvariate": lambda mu, sigma: _each(laws.LogNormal, None, mu, sigma),
    "gammavariate": lambda alpha, beta: _gamma(alpha, beta),
    "betavariate": lambda alpha, beta: _each(laws.Beta, None, alpha, beta),
    "weibullvariate": lambda alpha, beta: alpha * _exponential() ** (1 / beta),
    "binomialvariate": lambda n=1, p=0.5: _whole(_each(laws.Binomial, None, n, p)),
}


def _method(sampler: Sampler, generator: Any, /, *args: Any, **kwargs: Any) -> Any:
    return sampler(*args, **kwargs)


for _owners, _samplers in (
    (("numpy.random.Generator", "numpy.random.RandomState"), _NUMPY),
    (("random.Random",), _PYTHON),
):
    for _name, _sampler in _samplers.items():
        rule(*(f"{owner}.{_name}" for owner in _owners), always=True)(partial(_method, _sampler))


@rule("numpy.random.default_rng", "numpy.random.RandomState", "random.Random", always=True)
def _new_generator(*args: Any, **kwargs: Any) -> Any:
    if any(seed is not None and not hasattr(seed, "random") for seed in (*args, *kwargs.values())):
        refuse_randomness("a generator that is seeded inside the function")
    return NotImplemented
