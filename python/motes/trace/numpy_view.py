"""numpy as a model function sees it: the same names, with arrays that can hold traced values.

numpy's protocols do not reach `np.array`, `np.zeros` or a list passed to a ufunc, so those
calls are caught here, by name.
"""

from __future__ import annotations

from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from motes.trace.array import adopt, expressions, is_symbolic
from motes.trace.dispatch import call_function, call_plain, call_ufunc
from motes.trace.protocols import StandIn

_FUNCTION_TYPES = (FunctionType, BuiltinFunctionType, type(np.concatenate))


class _Ufunc:
    def __init__(self, ufunc: np.ufunc, method: str = "__call__") -> None:
        self._ufunc, self._method = ufunc, method

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return call_ufunc(self._ufunc, self._method, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in ("reduce", "accumulate", "outer", "at", "reduceat"):
            return _Ufunc(self._ufunc, name)
        return getattr(self._ufunc, name)


class _Function:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return call_function(self._function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


class _Joiner:
    """`np.r_` and `np.c_`."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not is_symbolic(parts):
            return call_plain(self._original.__getitem__, (parts,), {})
        arrays = [expressions(part) if is_symbolic(part) else part for part in parts]
        return adopt(expressions(self._original[tuple(arrays)]))


def _new_array(*args: Any, **kwargs: Any) -> Any:
    return call_plain(np.ndarray, args, kwargs)


def view_of(value: Any) -> Any:
    """The stand-in for one of numpy's functions, or None if `value` needs none."""
    if isinstance(value, np.ufunc):
        return _Ufunc(value)
    if value is np.ndarray:
        return StandIn(np.ndarray, _new_array)
    if value is np.r_ or value is np.c_:
        return _Joiner(value)
    if isinstance(value, _FUNCTION_TYPES):
        module = getattr(value, "__module__", None) or ""
        if module.partition(".")[0] == "numpy":
            return _Function(value)
    return None
