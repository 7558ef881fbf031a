"""Route a numpy call: to numpy itself when all is constant, else to its traced form."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from motes.trace import functions, linalg, reductions, structure
from motes.trace.array import (
    TracedArray,
    adopt,
    cast,
    each,
    expressions,
    frozen,
    is_symbolic,
    is_traced,
    plain,
)
from motes.trace.context import current, refuse, unsupported
from motes.trace.expr import Expr, as_expr
from motes.trace.likeness import as_numpy_would
from motes.trace.protocols import Handlers, Method
from motes.trace.scalars import RULES

FUNCTIONS: dict[Any, Method] = {
    **functions.FUNCTIONS,
    **linalg.FUNCTIONS,
    **reductions.FUNCTIONS,
}
_WRITERS = (np.copyto, np.fill_diagonal, np.put, np.putmask, np.place, np.put_along_axis)
_SCALARS = (Expr, float, int)


def call_plain(function: Method, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Call numpy on constants. Arrays in the result can take traced values later."""
    arguments = (*args, *kwargs.values())
    try:
        result = function(*map(plain, args), **{name: plain(v) for name, v in kwargs.items()})
    except ValueError as error:
        if "read-only" in str(error):
            for argument in arguments:
                if isinstance(argument, TracedArray):
                    argument.require_writable()
        raise
    return _wrap_plain(result, arguments)


def _wrap_plain(result: Any, arguments: Sequence[Any]) -> Any:
    if type(result) is np.ndarray and result.dtype.kind in "biuf":
        for argument in arguments:
            if isinstance(argument, TracedArray):
                if result is argument._data:
                    return argument
                if np.may_share_memory(result, argument._data):
                    return argument.derive(result)
            elif isinstance(argument, np.ndarray) and np.may_share_memory(result, argument):
                return frozen(result)
        return TracedArray(result)
    if type(result) is np.ndarray and is_symbolic(result):
        return adopt(expressions(result))
    if isinstance(result, (tuple, list)) and any(type(item) is np.ndarray for item in result):
        return getattr(result, "_make", type(result))([_wrap_plain(r, arguments) for r in result])
    return result


def _wrap(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype.hasobject:
        return adopt(result) if result.ndim else result.item()
    return result


def _store(result: Any, out: Any, where: Any = True) -> Any:
    if out is None:
        return result
    if not isinstance(out, TracedArray):
        if isinstance(out, np.ndarray) and out.dtype.hasobject and where is True:
            out[...] = expressions(result)
            return out
        raise refuse(
            "a traced result cannot be stored in an array that was made outside the model",
            "write a = a + b for a += b, or first copy it with a = np.array(a)",
        )
    if np.broadcast_shapes(out.shape, result.shape) != out.shape:
        raise ValueError(f"cannot store a result of shape {result.shape} in one of {out.shape}")
    if out.dtype == bool and result.dtype != bool:
        raise refuse(
            "an array of truth values cannot take numbers in place",
            "convert it first with .astype(float)",
        )
    out[...] = result if where is True else np.where(where, result, out)
    return out


def _as_type(result: Any, dtype: Any) -> Any:
    return result if dtype is None else _wrap(cast(result, np.dtype(dtype)))


def call_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Apply a ufunc, or its `reduce`, `accumulate` or `outer`."""
    function = ufunc if method == "__call__" else getattr(ufunc, method)
    return as_numpy_would(function, partial(_call_ufunc, ufunc, method), args, kwargs)


def call_function(
    function: Method, args: Sequence[Any], kwargs: dict[str, Any], scalar: bool = False
) -> Any:
    """Apply a numpy function. With `scalar`, a traced scalar does not become a 0-d array."""
    return as_numpy_would(function, partial(_call_function, function, scalar), args, kwargs)


def _call_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    name = ufunc.__name__
    rule = RULES.get(name)
    if not (is_symbolic(args) or (kwargs and is_symbolic(list(kwargs.values())))):
        if method == "at" and isinstance(args[0], TracedArray):
            args[0].require_writable()
        result = call_plain(getattr(ufunc, method), args, kwargs)
        out = kwargs.get("out")
        return out[0] if isinstance(out, tuple) and len(out) == 1 else result
    if rule is None and ufunc not in FUNCTIONS:
        return _call_unknown(getattr(ufunc, method), name, args, kwargs)
    scalar = all(isinstance(a, _SCALARS) for a in args)
    if rule and scalar and method == "__call__" and not kwargs and len(args) == ufunc.nin:
        return rule(*map(as_expr, args))

    options = dict(kwargs)
    out, dtype = options.pop("out", None), options.pop("dtype", None)
    options.pop("order", None)
    if method == "__call__" and len(args) > ufunc.nin:
        args, out = args[: ufunc.nin], tuple(args[ufunc.nin :])
    outs = out if isinstance(out, tuple) else (out,) * ufunc.nout
    if dtype is not None and np.dtype(dtype).kind != "b":
        args = (cast(args[0], np.dtype(dtype)), *args[1:])
    where = options.pop("where", True) if method == "__call__" and out is not None else True
    if rule is None:
        results = [_call(FUNCTIONS[ufunc], name, args, options)]
    elif method in ("reduce", "accumulate"):
        results = [_call(getattr(reductions, f"{method}_ufunc"), name, (ufunc, *args), options)]
    elif options or method not in ("__call__", "outer"):
        raise unsupported(f"{name} with {', '.join(options) or method}")
    else:
        if method == "outer":
            a, b = map(expressions, args)
            args = (a.reshape(a.shape + (1,) * b.ndim), b)
        if ufunc.nout == 1:
            results = [each(rule, *args)]
        else:
            results = [each(lambda *a, i=i: rule(*a)[i], *args) for i in range(ufunc.nout)]
    stored = [
        _store(_as_type(_wrap(result), dtype), target, where)
        for result, target in zip(results, outs, strict=True)
    ]
    return stored[0] if ufunc.nout == 1 else tuple(stored)


def _call_function(
    function: Method, scalar: bool, args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    if function in _WRITERS and args and isinstance(args[0], TracedArray):
        args[0].require_writable()
    if not is_symbolic((*args, *kwargs.values())):
        return call_plain(function, args, kwargs)
    name = f"{getattr(function, '__module__', 'numpy')}.{getattr(function, '__name__', function)}"
    if function in structure.FUNCTIONS:
        result = _call(structure.FUNCTIONS[function], name, args, kwargs)
        return result.item() if scalar and isinstance(args[0], Expr) else result
    if function not in FUNCTIONS:
        return _call_unknown(function, name, args, kwargs)
    options = dict(kwargs)
    out, dtype = options.pop("out", None), options.pop("dtype", None)
    result = _wrap(_call(FUNCTIONS[function], name, args, options))
    if isinstance(result, TracedArray) and not result._data.flags.c_contiguous:
        result = result.copy()
    return _store(_as_type(result, dtype), out)


def _call(rule: Method, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    try:
        return rule(*args, **kwargs)
    except TypeError:
        try:
            inspect.signature(rule).bind(*args, **kwargs)
        except TypeError as error:
            raise unsupported(f"{name} with these arguments ({error})") from None
        raise


def _call_unknown(function: Method, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    if not is_traced((*args, *kwargs.values())):
        return call_plain(function, args, kwargs)
    trace = current.get()
    # Much of numpy is written in numpy, and traces like a user's function.
    if trace and trace.look_inside and (twin := trace.look_inside(function)):
        with suppress(Exception):
            return twin(*args, **kwargs)
    raise unsupported(name)


Handlers.ufunc, Handlers.function, Handlers.plain = call_ufunc, call_function, call_plain
