"""What each one-dimensional family of `scipy.stats` is in motes' terms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...trace import Expr, apply
from ..algebra import log_normal_cdf, select
from ..base import Componentwise
from ..bounded import Beta, Exponential, Gamma, LogNormal
from ..continuous import Laplace, Normal, StudentT, Uniform
from ..discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from ..truncated import TruncatedNormal, log_mass
from .affine import Affine
from .standard import Standard, exp, log


class Family(NamedTuple):
    """One family's distribution and tails.

    Attributes:
        make: the distribution, from `loc`, `scale` and the shapes, which are all of one size.
        cdf, sf: the two tails at location 0 and scale 1, from a value within the support and the
            shapes. Each has its own formula, since 1 minus the other loses a small tail.
    """

    make: Callable[..., Componentwise]
    cdf: Callable[..., Any]
    sf: Callable[..., Any]


def _moved(standard: Callable[..., Componentwise]) -> Callable[..., Componentwise]:
    """A family without shapes is given ones, which tell it its size."""

    def make(loc: Any, scale: Any, *shapes: Any) -> Componentwise:
        base = standard(*(shapes or [np.ones(np.shape(loc))]))
        # A continuous one keeps its form at a scale of 1, which may be the value of a parameter.
        unmoved = base._has_atoms() and all(a.constant == 0 for a in np.ravel(loc))
        return base if unmoved else Affine(base, loc, scale)

    return make


def _named(name: str) -> Callable[..., Componentwise]:
    return _moved(lambda shape: Standard(name, shape))


def _symmetric(make: Callable[..., Componentwise], cdf: Callable[..., Any]) -> Family:
    return Family(make, cdf, lambda z, *shapes: cdf(-z, *shapes))


def _by_hazard(make: Callable[..., Componentwise], hazard: Callable[..., Any]) -> Family:
    """From minus the logarithm of the upper tail."""
    return Family(
        make, lambda *args: -apply("expm1", -hazard(*args)), lambda *args: exp(-hazard(*args))
    )


def _phi(z: Expr) -> Expr:
    return 0.5 * apply("erfc", z * -math.sqrt(0.5))


def _gamma_tails(make: Callable[..., Componentwise], arguments: Callable[..., Any]) -> Family:
    lower, upper = special.gammainc, special.gammaincc
    return Family(make, lambda *a: lower(*arguments(*a)), lambda *a: upper(*arguments(*a)))


def _beta_tails(make: Callable[..., Componentwise], arguments: Callable[..., Any]) -> Family:
    """`arguments` gives a, b, x and 1 - x."""

    def tail(upper: bool, *args: Expr) -> Any:
        a, b, x, rest = arguments(*args)
        return special.betainc(b, a, rest) if upper else special.betainc(a, b, x)

    return Family(make, lambda *args: tail(False, *args), lambda *args: tail(True, *args))


def _mirrored(family: Family) -> Family:
    return Family(family.make, family.sf, family.cdf)


def _student_cdf(z: Expr, df: Expr) -> Expr:
    tail = 0.5 * special.betainc(0.5 * df, 0.5, df / (df + z * z))
    centre = 0.5 * special.betainc(0.5, 0.5 * df, z * z / (df + z * z))
    return select(z < -1, tail, select(z > 1, 1.0 - tail, 0.5 + apply("copysign", centre, z)))


FAMILIES = {
    "norm": _symmetric(Normal, _phi),
    "t": _symmetric(lambda loc, scale, df: StudentT(df, loc, scale), _student_cdf),
    "cauchy": _symmetric(
        lambda loc, scale: StudentT(1.0, loc, scale), lambda z: apply("atan2", 1.0, -z) / math.pi
    ),
    "laplace": _symmetric(Laplace, lambda z: select(z < 0, 0.5 * exp(z), 1.0 - 0.5 * exp(-z))),
    "logistic": _symmetric(_named("logistic"), special.expit),
    "uniform": Family(lambda loc, scale: Uniform(loc, loc + scale), lambda z: z, lambda z: 1.0 - z),
    "expon": _by_hazard(_moved(Exponential), lambda z: z),
    "weibull_min": _by_hazard(_named("weibull_min"), lambda z, c: z**c),
    "rayleigh": _by_hazard(
        _moved(lambda one: Affine(Standard("weibull_min", 2 * one), 0, math.sqrt(2))),
        lambda z: 0.5 * z * z,
    ),
    "pareto": _by_hazard(_named("pareto"), lambda z, b: b * log(z)),
    "gumbel_r": _mirrored(_by_hazard(_named("gumbel_r"), lambda z: exp(-z))),
    "lognorm": Family(
        _moved(lambda s: LogNormal(0, s)),
        lambda z, s: _phi(log(z) / s),
        lambda z, s: _phi(-log(z) / s),
    ),
    "halfnorm": Family(
        _moved(lambda one: TruncatedNormal(0, one, 0, np.inf)),
        lambda z: apply("erf", z * math.sqrt(0.5)),
        lambda z: 2.0 * _phi(-z),
    ),
    "truncnorm": Family(
        _moved(lambda a, b: TruncatedNormal(0, 1, a, b)),
        lambda z, a, b: exp(log_mass(a, z) - log_mass(a, b)),
        lambda z, a, b: exp(log_mass(z, b) - log_mass(a, b)),
    ),
    "skewnorm": Family(
        _named("skewnorm"),
        lambda z, a: _phi(z) - 2.0 * special.owens_t(z, a),
        lambda z, a: _phi(-z) + 2.0 * special.owens_t(z, a),
    ),
    **dict.fromkeys(
        ("gamma", "erlang"), _gamma_tails(_moved(lambda a: Gamma(a, 1)), lambda z, a: (a, z))
    ),
    "chi2": _gamma_tails(_moved(lambda df: Gamma(df / 2, 2)), lambda z, df: (df / 2, z / 2)),
    "invgamma": _mirrored(_gamma_tails(_named("invgamma"), lambda z, a: (a, 1.0 / z))),
    "beta": _beta_tails(_moved(Beta), lambda z, a, b: (a, b, z, 1.0 - z)),
    "bernoulli": Family(_moved(Bernoulli), lambda k, p: 1.0 - p, lambda k, p: p),
    "poisson": _mirrored(_gamma_tails(_moved(Poisson), lambda k, mu: (k + 1.0, mu))),
    "binom": _beta_tails(_moved(Binomial), lambda k, n, p: (n - k, k + 1.0, 1.0 - p, p)),
    "nbinom": _beta_tails(
        _moved(lambda n, p: NegativeBinomial(n * (1 - p) / p, n)),
        lambda k, n, p: (n, k + 1.0, p, 1.0 - p),
    ),
    "geom": _by_hazard(
        _moved(lambda p: Affine(NegativeBinomial((1 - p) / p, 1), 1, 1)),
        lambda k, p: -k * apply("log1p", -p),
    ),
}

#: Where the logarithm of a tail goes on after the tail has underflowed.
LOG_TAILS: dict[tuple[str, str], Callable[..., Any]] = {
    ("norm", "cdf"): log_normal_cdf,
    ("norm", "sf"): lambda z: log_normal_cdf(-z),
    ("lognorm", "cdf"): lambda z, s: log_normal_cdf(log(z) / s),
    ("lognorm", "sf"): lambda z, s: log_normal_cdf(-log(z) / s),
    ("expon", "sf"): lambda z: -z,
    ("weibull_min", "sf"): lambda z, c: -(z**c),
}
