"""Python's built-ins and `math` as a model function sees them: able to take traced values."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np

from motes.trace.array import TracedArray, expressions, is_traced, plain, traced_array
from motes.trace.context import current, unsupported, user_place
from motes.trace.dispatch import call_function
from motes.trace.expr import Expr, apply
from motes.trace.flow import TracedRange, choose
from motes.trace.join import Conflict
from motes.trace.library_view import original
from motes.trace.loops import as_condition
from motes.trace.paths import all_of, any_of, condition_of, decide, may_be_caught
from motes.trace.protocols import Method, StandIn
from motes.trace.rules import rule
from motes.trace.scalars import RULES, pythons, select
from motes.trace.selection import Selection
from motes.trace.subclasses import Matrix


def type_of(value: Any) -> type:
    """The type that a value would have if nothing were traced."""
    if type(value) is Conflict:
        value.use()
    if isinstance(value, Expr):
        return int if value.op == "symbol" and value.value[0] == "k" else value.dtype.type
    special: dict[type, type] = {TracedArray: np.ndarray, Matrix: np.matrix, StandIn: type}
    return special.get(type(value)) or type(original(value))


def is_instance(value: Any, kinds: Any) -> bool:
    """`isinstance`, to which a traced value is the kind of thing that it stands for."""
    if isinstance(value, (Expr, Conflict)) and isinstance(type_of(value)(0), kinds):
        return True
    return isinstance(value, kinds) or (
        value is not original(value) and isinstance(original(value), kinds)
    )


def _scalar(value: Any) -> Expr:
    entries = expressions(value)
    if entries.size != 1:
        raise TypeError(f"one number is needed, not an array of shape {entries.shape}")
    entry: Expr = entries.item()
    return entry


def _number_type(real: type) -> StandIn:
    def convert(*args: Any, **kwargs: Any) -> Any:
        if not is_traced(args):
            return real(*args, **kwargs)
        is_numpys = issubclass(real, np.generic) and np.ndim(args[0])
        value = (traced_array(args[0]) if is_numpys else _scalar(args[0])).astype(real)
        return value if issubclass(real, np.generic) else pythons(value)

    return StandIn(real, convert)


def _range(real: Method, *args: Any, **kwargs: Any) -> Any:
    if not is_traced(args):
        return real(*args, **kwargs)
    start, stop, step = (0, *args, 1) if len(args) == 1 else (*args, 1)[:3]
    count = np.ceil((stop - start) / step)
    if not is_traced(count):
        return start + step * real(int(count))
    return TracedRange(start, step, np.maximum(count, 0))


def _pick(condition: Any, a: Any, b: Any) -> Any:
    if all(isinstance(value, (Expr, float, int)) for value in (*a, *b)):
        return tuple(map(partial(select, as_condition(condition)), a, b))
    return choose((*(user_place() or ("", 0)), -1, -1), condition, lambda: a, lambda: b)


def _keyed(items: Iterable[Any], key: Method | None) -> list[tuple[Any, ...]]:
    """Each item last in a tuple that begins with its key."""
    return [(item,) if key is None else (key(item), item) for item in items]


def _extreme(real: Method, beats: Method, *args: Any, key: Any = None, **kwargs: Any) -> Any:
    pairs = _keyed(args[0] if len(args) == 1 else args, key)
    if not is_traced([pair[0] for pair in pairs]):
        return real(pairs, key=operator.itemgetter(0))[-1] if pairs else real((), **kwargs)
    return reduce(lambda best, pair: _pick(beats(pair[0], best[0]), pair, best), pairs)[-1]


def _sorted(items: Iterable[Any], /, *, key: Any = None, reverse: bool = False) -> list[Any]:
    pairs = _keyed(items, key)
    if not is_traced([pair[0] for pair in pairs]):
        return [pair[-1] for pair in sorted(pairs, key=operator.itemgetter(0), reverse=reverse)]
    for i in (i for end in range(1, len(pairs)) for i in range(end, 0, -1)):
        a, b = pairs[i - 1 : i + 1]
        swap = a[0] < b[0] if reverse else b[0] < a[0]
        pairs[i - 1 : i + 1] = _pick(swap, b, a), _pick(swap, a, b)
    return [pair[-1] for pair in pairs]


def _quantifier(decisive: bool, items: Iterable[Any]) -> Any:
    conditions = []
    for condition in map(condition_of, items):
        if condition is decisive:
            return decisive
        conditions += [condition] if isinstance(condition, Expr) else []
    return pythons((any_of if decisive else all_of)(conditions)) if conditions else not decisive


def _vectorize(pyfunc: Any, *args: Any, **options: Any) -> Method:
    def call(*values: Any, **kwargs: Any) -> Any:
        if args[2:] or options.get("excluded") or options.get("signature"):
            raise unsupported("np.vectorize with excluded= or signature=")
        together = np.broadcast(*map(expressions, values))
        results = [pyfunc(*entries, **kwargs) for entries in together]
        if isinstance(results[0], tuple):
            return tuple(
                traced_array(r).reshape(together.shape) for r in zip(*results, strict=True)
            )
        return traced_array(results).reshape(together.shape)

    return call


def vectorized(function: np.vectorize, see: Callable[[Any], Any]) -> Method:
    options = {"excluded": function.excluded, "signature": function.signature}
    return _vectorize(see(function.pyfunc), **options)


def _arange(*args: Any, **kwargs: Any) -> Any:
    return TracedArray(np.arange(*plain(args), **kwargs))


def _linspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True, **kwargs: Any) -> Any:
    if not is_traced(num):
        return call_function(np.linspace, (start, stop, num, endpoint), kwargs)
    return TracedRange(start, (stop - start) / np.maximum(num - endpoint, 1), num)


def _length(value: Any) -> Any:
    return pythons(value.count) if isinstance(value, (Selection, TracedRange)) else len(value)


def _say(real: Method, *args: Any, **kwargs: Any) -> Any:
    """What is said in a branch is not so for every state, and is left unsaid."""
    trace = current.get()
    is_certain = trace is None or not (trace.run.path or trace.run.taken or trace.run.turn)
    return real(*args, **kwargs) if is_certain else None


def _blocks(rows: Any) -> Matrix:
    return Matrix(np.block([[traced_array(block) for block in row] for row in rows]))


_NUMBER_TYPES = (float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_)

#: By the `id` of what each stands in for. A first, plain recording does without them.
THOROUGH: dict[int, Any] = {
    id(real): stand_in
    for real, stand_in in [
        *((real, _number_type(real)) for real in _NUMBER_TYPES),
        (range, StandIn(range, partial(_range, range))),
        (min, partial(_extreme, min, operator.lt)),
        (max, partial(_extreme, max, operator.gt)),
        (any, partial(_quantifier, True)),
        (all, partial(_quantifier, False)),
        (sorted, _sorted),
        (len, _length),
        (print, partial(_say, print)),
        (warnings.warn, partial(_say, warnings.warn)),
        (np.linspace, _linspace),
        (np.arange, partial(_range, _arange)),
        (np.vectorize, _vectorize),
        (np.matrix, Matrix),
        (np.asmatrix, partial(Matrix, copy=False)),
        (np.bmat, _blocks),
    ]
}


def _is_close(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    tolerance = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | ((abs(a - b) <= tolerance) & np.isfinite(a - b))


def _gamma(a: Any) -> Any:
    return select((a < 0) & (np.floor(a) % 2 == 1), -1.0, 1.0) * apply("exp", apply("lgamma", a))


def _factorial(n: Any) -> Any:
    return np.rint(_gamma(n + 1))


_SAME_NAME = (
    *("sqrt", "cbrt", "exp", "exp2", "expm1", "log2", "log10", "log1p", "sin", "cos", "tan"),
    *("sinh", "cosh", "tanh", "floor", "ceil", "trunc", "fabs", "copysign", "fmod", "modf"),
    *("degrees", "radians", "isnan", "isinf", "isfinite", "ldexp", "erf", "erfc"),
)
_MATH: dict[str, Method] = {
    **{name: RULES[name] for name in _SAME_NAME},
    **{
        name: partial(apply, name)
        for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "pow", "lgamma")
    },
    "log": lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
    "hypot": lambda *parts: reduce(RULES["hypot"], parts[1:], abs(parts[0])),
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "isclose": _is_close,
    "gamma": _gamma,
    "factorial": _factorial,
}


def _math(name: str, *args: Any, **kwargs: Any) -> Any:
    numbers = list(map(_scalar, args))
    result = _MATH[name](*numbers, **kwargs)
    # Python raises where numpy gives NaN or infinity, and the function may count on that.
    if name in _CAN_FAIL and may_be_caught():
        fails = np.isfinite(traced_array(numbers)).all() & ~np.isfinite(result)
        if decide(condition_of(fails)):
            is_large = name in ("exp", "sinh", "cosh")
            raise OverflowError("math range error") if is_large else ValueError("math domain error")
    return pythons(result)


_CAN_FAIL = {
    *("sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh", "pow"),
    *("exp", "sinh", "cosh"),
}
for _name in _MATH:
    rule(f"math.{_name}")(partial(_math, _name))
rule("math.fsum")(lambda items: np.sum(traced_array(items)))
rule("math.prod")(lambda items, start=1: start * np.prod(traced_array(items)))
rule("math.dist")(lambda p, q: np.linalg.norm(traced_array(p) - traced_array(q)))
rule(
    *(
        f"logging.{owner}{level}"
        for owner in ("", "Logger.")
        for level in ("debug", "info", "warning", "error")
    ),
    always=True,
)(partial(_say, lambda *args, **kwargs: None if is_traced(args) else NotImplemented))
