"""Give a result the class, and the order in memory, that numpy would give it.

Neither is worked out here. Where one may be out of the ordinary, numpy's own function is called
on blanks that are like the arguments in these respects.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from motes.trace.array import TracedArray, laid_out, plain
from motes.trace.expr import Expr
from motes.trace.protocols import Method
from motes.trace.selection import Selection
from motes.trace.subclasses import Matrix, Subarray

_CONVERTERS = (np.array, np.asarray, np.asanyarray)
_WITH_CALLBACKS = (np.apply_along_axis, np.piecewise)


class _Subclass(np.ndarray):
    pass


def as_numpy_would(
    function: Method, call: Method, args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    """`call(args, kwargs)`, which is the traced form of `function` for ordinary arrays."""
    special, is_usual = None, "order" not in kwargs
    for arg in args:
        for item in arg if type(arg) in (list, tuple) else (arg,):
            if type(item) is Selection:
                return item.call(function, args, kwargs)
            if isinstance(item, (TracedArray, np.ndarray)):
                data = item._data if isinstance(item, TracedArray) else item
                is_usual &= data.ndim < 2 or data.flags.c_contiguous
                special = item if special is None and isinstance(item, Subarray) else special
    if special is None and is_usual:
        return call(args, kwargs)
    result = call(_each(_ordinary, args), kwargs)
    if type(result) is not TracedArray or "out" in kwargs or function in _WITH_CALLBACKS:
        return result
    if special is None and not (result.symbolic and result.ndim > 1):
        return result
    blanks = _each(_blank, args)
    try:
        with np.errstate(all="ignore"):
            model = function(*blanks, **{key: _each(_blank, v) for key, v in kwargs.items()})
    except (TypeError, ValueError, IndexError):
        return result
    if type(model) is np.matrix and model.size == result.size:
        result = result.reshape(model.shape)
    is_view = isinstance(args[0], TracedArray) and result.root is args[0].root
    if is_view and function in _CONVERTERS:
        is_view = np.may_share_memory(model, blanks[0])
    if result.symbolic and np.shape(model) == result.shape and not is_view:
        result = TracedArray(laid_out(result._data.copy(), model), result.dtype)
    return result if special is None or type(model) is np.ndarray else special.alike(result)


def _each(change: Method, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_each(change, item) for item in value)
    return change(value)


def _ordinary(value: Any) -> Any:
    return value.view(TracedArray) if isinstance(value, Subarray) else value


def _blank(value: Any) -> Any:
    if not isinstance(value, TracedArray):
        return value.dtype.type(0) if isinstance(value, Expr) else plain(value)
    blank = data = value._data
    if value.symbolic:
        blank = np.zeros_like(data, dtype=value.dtype)
        if not (data.flags.c_contiguous or data.flags.f_contiguous):
            # With gaps, as numpy treats a contiguous array differently.
            blank = np.zeros_like(data, value.dtype, shape=[2 * n for n in data.shape])
            blank = blank[(slice(None, None, 2),) * data.ndim]
        if blank.ndim == 2:
            # So that it has an inverse.
            np.fill_diagonal(blank, 1)
    kind = np.matrix if isinstance(value, Matrix) else _Subclass
    return blank.view(kind) if isinstance(value, Subarray) else blank
