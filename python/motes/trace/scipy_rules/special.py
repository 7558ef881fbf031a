"""`scipy.special`, beyond the functions in `scalars`: each as arithmetic on one element."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from motes.trace.array import each, plain, traced_array
from motes.trace.context import unsupported
from motes.trace.expr import NAN, ONE, ZERO, Expr, apply, typed
from motes.trace.gamma import digamma
from motes.trace.rules import rule
from motes.trace.scalars import RULES, exp, log, select
from motes.trace.scipy_rules.splines import unpacked

_lgamma = partial(apply, "lgamma")
_ROOT_PI, _ROOT_TWO = math.sqrt(math.pi), math.sqrt(2)


def _is_pole(a: Expr) -> Any:
    return (a <= 0) & (a == apply("floor", a))


def _gamma_sign(a: Expr) -> Expr:
    return select((a < 0) & (apply("floor", a) % 2 == 1), -1.0, ONE)


def _gamma(a: Expr) -> Expr:
    return select(_is_pole(a) & (a != 0), NAN, _gamma_sign(a) * exp(_lgamma(a)))


def _log_beta(a: Expr, b: Expr) -> Expr:
    return _lgamma(a) + _lgamma(b) - _lgamma(a + b)


def _binom(n: Expr, k: Expr) -> Expr:
    sign = _gamma_sign(n + 1) * _gamma_sign(k + 1) * _gamma_sign(n - k + 1)
    return select(_is_pole(n + 1), NAN, sign * exp(-_log_beta(k + 1, n - k + 1)) / abs(n + 1))


def _erfcx(a: Expr) -> Expr:
    inverse, series = 0.5 / (a * a), ONE
    for odd in range(15, 0, -2):
        series = 1 - odd * inverse * series
    return select(a > 20, series / (a * _ROOT_PI), exp(a * a) * apply("erfc", a))


def _log_ndtr(z: Expr) -> Expr:
    upper = apply("log1p", -RULES["ndtr"](-z))
    return select(z > 0, upper, log(0.5 * _erfcx(-z / _ROOT_TWO)) - 0.5 * z * z)


def _ndtri(p: Expr) -> Expr:
    """Newton's method on the logarithm of the nearer tail, from Hastings's approximation."""
    target = log(select(p > 0.5, 1 - p, p))
    root = apply("sqrt", -2 * target)
    z = (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root)) - root
    for _ in range(4):
        ratio = 0.5 * _erfcx(-z / _ROOT_TWO)
        z = z - (log(ratio) - 0.5 * z * z - target) * ratio * (_ROOT_PI * _ROOT_TWO)
    z = select(target == -math.inf, target, z)
    return select(p > 0.5, -z, z)


def _erfinv(a: Expr) -> Expr:
    x = _ndtri(0.5 * select(a > 0, 1 - a, 1 + a)) / select(a > 0, -_ROOT_TWO, _ROOT_TWO)
    # The sum with 1 has lost a small argument's digits.
    x = select(abs(a) < 1e-8, a, x)
    return select(abs(a) < 0.5, x - (apply("erf", x) - a) * exp(x * x) * (_ROOT_PI / 2), x)


def _exprel(a: Expr) -> Expr:
    series = ONE
    for k in range(9, 1, -1):
        series = 1 + a / k * series
    return select(abs(a) < 0.02, series, apply("expm1", a) / a)


def _boxcox(logarithm: Expr, power: Expr) -> Expr:
    at_zero = select(power > 0, -1 / power, logarithm)
    return select(logarithm == -math.inf, at_zero, logarithm * _exprel(power * logarithm))


def _inverse_boxcox(y: Expr, power: Expr) -> Expr:
    u = power * y
    series = y * (1 - u * (1 / 2 - u * (1 / 3 - u / 4)))
    return exp(select(abs(u) < 1e-4, series, apply("log1p", u) / power))


def _relative_entropy(a: Expr, b: Expr) -> Expr:
    return select((a < 0) | (b < 0), math.inf, select(a == 0, ZERO, a * log(a / b)))


@cache
def _bessel_series(order: int) -> tuple[Any, Any]:
    """Chebyshev series of the scaled function, up to 8 and beyond."""
    fit, scaled = np.polynomial.chebyshev.chebinterpolate, (special.i0e, special.i1e)[order]
    near = fit(lambda u: scaled(4 * (u + 1)) / (4 * (u + 1)) ** order, 30)
    return near, fit(lambda u: scaled(16 / (u + 1)) * np.sqrt(16 / (u + 1)), 25)


def _scaled_bessel(order: int, x: Expr) -> Expr:
    def series(coefficients: Any, u: Expr) -> Expr:
        last, before = ZERO, ZERO
        for coefficient in coefficients[:0:-1]:
            last, before = 2 * u * last - before + float(coefficient), last
        return u * last - before + float(coefficients[0])

    (near, far), size = _bessel_series(order), abs(x)
    large = series(far, 16 / size - 1) / apply("sqrt", size)
    small = series(near, size / 4 - 1)
    if order:
        small, large = small * x, large * apply("sign", x)
    return select(size <= 8, small, large)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "gamma": _gamma,
    "rgamma": lambda a: _gamma_sign(a) * exp(-_lgamma(a)),
    "loggamma": lambda a: select(a < 0, NAN, _lgamma(a)),
    "digamma": digamma,
    "betaln": _log_beta,
    "beta": lambda a, b: (
        _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b) * exp(_log_beta(a, b))
    ),
    "binom": _binom,
    "erfcx": _erfcx,
    "log_ndtr": _log_ndtr,
    "ndtri": _ndtri,
    "erfinv": _erfinv,
    "erfcinv": lambda a: _ndtri(0.5 * a) / -_ROOT_TWO,
    "exprel": _exprel,
    "cosm1": lambda a: -2 * apply("sin", a / 2) ** 2,
    "softplus": lambda a: RULES["logaddexp"](ZERO, a),
    "boxcox": lambda a, power: _boxcox(log(a), power),
    "boxcox1p": lambda a, power: _boxcox(apply("log1p", a), power),
    "inv_boxcox": _inverse_boxcox,
    "entr": lambda a: -_relative_entropy(a, ONE),
    "rel_entr": _relative_entropy,
    "huber": lambda d, r: select(
        d < 0, math.inf, select(abs(r) <= d, r * r / 2, d * (abs(r) - d / 2))
    ),
    "i0e": partial(_scaled_bessel, 0),
    "i1e": partial(_scaled_bessel, 1),
    "i0": lambda a: _scaled_bessel(0, a) * exp(abs(a)),
    "i1": lambda a: _scaled_bessel(1, a) * exp(abs(a)),
}


def _elementwise(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if kwargs:
        raise unsupported(f"this function of scipy.special with {', '.join(kwargs)}")
    return unpacked(each(lambda *items: function(*(typed(a, False) for a in items)), *args))


for _name, _function in _ELEMENTWISE.items():
    rule(f"scipy.special.{_name}")(partial(_elementwise, _function))


@rule("scipy.special.factorial")
def factorial(n: Any, exact: bool = False) -> Any:
    value = _elementwise(lambda a: select(a < 0, ZERO, _gamma(a + 1)), n)
    return np.rint(value) if exact else value


@rule("scipy.special.comb")
def comb(N: Any, k: Any, *, exact: bool = False, repetition: bool = False) -> Any:
    def count(n: Expr, k: Expr) -> Expr:
        n = n + k - 1 if repetition else n
        return select((k < 0) | (k > n), ZERO, _binom(n, k))

    value = _elementwise(count, N, k)
    return np.rint(value) if exact else value


@rule("scipy.special.eval_legendre")
def eval_legendre(n: Any, x: Any) -> Any:
    def value(degree: Expr, x: Expr) -> Expr:
        if (order := plain(degree)) % 1 or order < 0:
            raise unsupported(f"eval_legendre of degree {order}")
        last, before = ONE, ZERO
        for k in range(int(order)):
            last, before = ((2 * k + 1) * x * last - k * before) / (k + 1), last
        return last

    return _elementwise(value, n, x)


@rule("scipy.special.logsumexp")
def logsumexp(
    a: Any, axis: Any = None, b: Any = None, keepdims: bool = False, return_sign: bool = False
) -> Any:
    weights = traced_array(1.0 if b is None else b)
    values = np.where(weights == 0, -math.inf, traced_array(a)) + np.zeros(weights.shape)
    # The result does not depend on the shift, and a whole one adds nothing to the derivatives.
    peak = np.floor(np.max(values, axis, keepdims=True))
    peak = np.where(np.isfinite(peak), peak, 0)
    sums = np.sum(weights * np.exp(values - peak), axis, keepdims=keepdims)
    logarithm = np.log(abs(sums) if return_sign else sums) + np.reshape(peak, np.shape(sums))
    return (logarithm, np.sign(sums)) if return_sign else logarithm


@rule("scipy.special.log_softmax")
def log_softmax(x: Any, axis: Any = None) -> Any:
    shifted = traced_array(x) - np.floor(np.max(traced_array(x), axis, keepdims=True))
    return shifted - np.log(np.sum(np.exp(shifted), axis, keepdims=True))


@rule("scipy.special.softmax")
def softmax(x: Any, axis: Any = None) -> Any:
    return np.exp(log_softmax(x, axis))
