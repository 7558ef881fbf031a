"""What each numpy and scipy.special ufunc means for one element, by the ufunc's name."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

from motes.trace.context import current, refuse
from motes.trace.expr import ONE, ZERO, Expr, apply, typed
from motes.trace.operations import UFUNCS

Rule = Callable[..., Any]

_CLOCK = {"k", "t", "dt"}
#: The kinds of symbols that may stand for Python's own numbers.
_PYTHONS = {*_CLOCK, "param"}

select = partial(apply, "select")
add = partial(apply, "add")
multiply = partial(apply, "mul")
exp = partial(apply, "exp")
log = partial(apply, "log")


def truth(a: Expr) -> Expr:
    return a if a.boolean else apply("ne", a, ZERO)


def logical_and(a: Expr, b: Expr) -> Expr:
    return typed(multiply(truth(a), truth(b)), True)


def logical_or(a: Expr, b: Expr) -> Expr:
    return typed(apply("max", truth(a), truth(b)), True)


def logical_xor(a: Expr, b: Expr) -> Expr:
    return apply("ne", truth(a), truth(b))


def logical_not(a: Expr) -> Expr:
    return apply("eq", a, ZERO)


def is_nan(a: Expr) -> Expr:
    return apply("ne", a, a)


def total(terms: Iterable[Expr]) -> Expr:
    """A sum without its constant zeros."""
    kept = [term for term in terms if term.constant != 0]
    return typed(reduce(add, kept), False) if kept else ZERO


def product(factors: Iterable[Expr]) -> Expr:
    """One term of a sum of products: zero if a factor is, even where another is NaN."""
    result = ONE
    for factor in factors:
        if factor.constant == 0:
            return ZERO
        result = factor if result is ONE else multiply(result, factor)
    return typed(result, False)


def _logical(on_truths: Rule, on_numbers: Rule) -> Rule:
    return lambda *args: (on_truths if all(a.boolean for a in args) else on_numbers)(*args)


def _no_bits(*args: Expr) -> Expr:
    raise refuse(
        "& | ^ ~ apply to traced truth values, not to traced numbers",
        "put each comparison in brackets, as in (a > 0) & (b < 1); use % and // for bits",
    )


def pythons(a: Any) -> Any:
    """The same value, noted as being a `float`, `int` or `bool` of Python's and not of numpy's."""
    if type(a) is Expr and (trace := current.get()):
        a = Expr(a.op, a.args, a.value, a.boolean)
        trace.pythons[id(a)] = a
    return a


def _sources(a: Expr) -> set[str]:
    """The kinds of the symbols that give it its type, up to the first that is numpy's."""
    trace = current.get()
    kinds: set[str] = set()
    pending, seen = [a], set(trace.pythons if trace else ())
    while pending and kinds <= _PYTHONS:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            pending.extend(node.args[node.op == "select" :])
            kinds |= {node.value[0]} if node.op == "symbol" else set()
    return kinds


def _add_truths(a: Expr, b: Expr) -> Expr:
    """Python counts them, and numpy takes their `or`."""
    sources = _sources(a), _sources(b)
    if all(kinds and kinds <= _CLOCK for kinds in sources):
        raise refuse(
            "adding two comparisons of the row's time counts them in Python, but is `or` in numpy",
            "to count, write 1 * (step.k > 5) + (step.k > 9); for `or`, use |",
        )
    is_pythons = all(kinds <= _PYTHONS for kinds in sources)
    trace = current.get()
    return add(a, b) if is_pythons and trace and trace.plan.thorough else logical_or(a, b)


def _minus(op: str, *args: Expr) -> Expr:
    """numpy refuses this, so a function that does it has Python's truth values."""
    if not all(_sources(a) <= _PYTHONS for a in args):
        raise refuse(
            "numpy does not subtract or negate truth values",
            "use ^ or ~, or convert first with .astype(float)",
        )
    return apply(op, *args)


def _log_add_exp(a: Expr, b: Expr) -> Any:
    # One condition picks both terms, which keeps the derivatives right where a == b.
    first = a > b
    high, low = select(first, a, b), select(first, b, a)
    gap = select(abs(high) == math.inf, -math.inf, low - high)
    return select(is_nan(low), low, high + apply("log1p", exp(gap)))


def _expit(a: Expr) -> Any:
    # Only a non-positive number is exponentiated, so that no derivative overflows.
    negative = a < 0
    small = exp(select(negative, a, -a))
    return select(negative, small, ONE) / (1 + small)


def _logit(p: Expr) -> Expr:
    near_half = abs(p - 0.5) < 0.2
    return select(near_half, 2 * apply("atanh", 2 * p - 1), log(p / (1 - p)))


def _times_log(op: str) -> Rule:
    return lambda a, b: select((a == 0) & ~is_nan(b), ZERO, a * apply(op, b))


def _modf(a: Expr) -> tuple[Expr, Expr]:
    whole = apply("trunc", a)
    return apply("copysign", select(abs(a) == math.inf, ZERO, a - whole), a), whole


def _on_numbers(rule: Rule) -> Rule:
    return lambda *args: rule(*(typed(a, False) for a in args))


_LN2 = math.log(2)

_COMPOSED: dict[str, Rule] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "float_power": pow,
    "exp2": lambda a: 2.0**a,
    "exp10": lambda a: 10.0**a,
    "log2": lambda a: log(a) / _LN2,
    "log10": lambda a: log(a) / math.log(10),
    "ldexp": lambda a, b: a * 2.0**b,
    "logaddexp": _log_add_exp,
    "logaddexp2": lambda a, b: _log_add_exp(a * _LN2, b * _LN2) / _LN2,
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "heaviside": lambda a, b: select(a == 0, b, select(is_nan(a), a, a > 0)),
    "isnan": is_nan,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "signbit": lambda a: apply("copysign", ONE, a) < 0,
    "divmod": lambda a, b: (a // b, a % b),
    "modf": _modf,
    "erf": partial(apply, "erf"),
    "erfc": partial(apply, "erfc"),
    "gammaln": lambda a: select(a == -math.inf, a, apply("lgamma", a)),
    **{name: partial(apply, name) for name in ("gammainc", "gammaincc", "betainc")},
    "ndtr": lambda a: 0.5 * apply("erfc", a * -math.sqrt(0.5)),
    "expit": _expit,
    "log_expit": lambda a: -_log_add_exp(ZERO, -a),
    "logit": _logit,
    "xlogy": _times_log("log"),
    "xlog1py": _times_log("log1p"),
}

RULES: dict[str, Rule] = {
    **{ufunc.__name__: partial(apply, op) for op, ufunc in UFUNCS.items()},
    **{name: _on_numbers(rule) for name, rule in _COMPOSED.items()},
    "add": _logical(_add_truths, add),
    "multiply": _logical(logical_and, multiply),
    "subtract": _logical(partial(_minus, "sub"), partial(apply, "sub")),
    "negative": _logical(partial(_minus, "neg"), partial(apply, "neg")),
    "absolute": _logical(truth, partial(apply, "abs")),
    "minimum": _logical(logical_and, partial(apply, "min")),
    "maximum": _logical(logical_or, partial(apply, "max")),
    "fmin": lambda a, b: select((a <= b) | is_nan(b), a, b),
    "fmax": lambda a, b: select((a >= b) | is_nan(b), a, b),
    "clip": lambda a, low, high: RULES["minimum"](RULES["maximum"](a, low), high),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "logical_and": logical_and,
    "logical_or": logical_or,
    "logical_xor": logical_xor,
    "logical_not": logical_not,
    "bitwise_and": _logical(logical_and, _no_bits),
    "bitwise_or": _logical(logical_or, _no_bits),
    "bitwise_xor": _logical(logical_xor, _no_bits),
    "invert": _logical(logical_not, _no_bits),
}
