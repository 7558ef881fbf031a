"""numpy functions that make arrays or move their entries about, without arithmetic."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from motes.trace.array import (
    TracedArray,
    adopt,
    cast,
    expressions,
    is_symbolic,
    plain,
    traced_array,
    unmasked,
)
from motes.trace.context import unsupported
from motes.trace.protocols import Method


def _array(
    object: Any, dtype: Any = None, *, copy: bool | None = True, order: Any = None, ndmin: int = 0
) -> TracedArray:
    source = object if isinstance(object, TracedArray) else traced_array(object)
    if dtype is not None and np.dtype(dtype) not in (source.dtype, np.dtype("O")):
        source = TracedArray(cast(source, np.dtype(dtype)), np.dtype(dtype))
    elif copy and source is object:
        source = TracedArray(source._data.copy(), source.dtype)
    if source.ndim < ndmin:
        source = source.reshape((1,) * (ndmin - source.ndim) + source.shape)
    return source


def _as_array(a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None) -> Any:
    return _array(a, dtype, copy=copy)


def _contiguous(function: Method, a: Any, dtype: Any = None) -> Any:
    array = _as_array(a, dtype)
    return _rewrap(function(expressions(array)), array)


def _full(shape: Any, fill_value: Any, dtype: Any = None, *, order: Any = None) -> TracedArray:
    return _array(np.broadcast_to(expressions(fill_value), plain(shape)), dtype)


def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", *, shape: Any = None
) -> TracedArray:
    like = _as_array(a)
    dtype = like.dtype if dtype is None else dtype
    result = TracedArray(np.zeros_like(like._data, dtype, order, shape=shape))
    result[...] = fill_value
    return result


def _filled_like(fill_value: float) -> Method:
    return lambda a, *args, **kwargs: _full_like(a, fill_value, *args, **kwargs)


def _rewrap(result: Any, source: Any = None) -> Any:
    if isinstance(result, (list, tuple)):
        return type(result)(_rewrap(item, source) for item in result)
    if not isinstance(result, np.ndarray):
        return result
    if isinstance(source, TracedArray) and np.may_share_memory(result, source._data):
        return source.derive(result)
    # numpy pads with plain zeros, which `expressions` converts.
    return adopt(expressions(result))


def _moving(function: Method, *positions: int) -> Method:
    """Run numpy's own function on the expressions at the given argument positions."""

    def rule(*args: Any, **kwargs: Any) -> Any:
        if not args:
            raise unsupported(f"numpy.{function.__name__} with its array passed by name")
        moved = [expressions(a) if i in positions else plain(a) for i, a in enumerate(args)]
        options = {
            name: expressions(value) if name == "values" else plain(value)
            for name, value in kwargs.items()
        }
        return _rewrap(function(*moved, **options), args[0])

    return rule


def _nested(blocks: Any) -> Any:
    return [_nested(block) for block in blocks] if type(blocks) is list else expressions(blocks)


def _joining(function: Method) -> Method:
    def rule(arrays: Any, *args: Any, dtype: Any = None, **kwargs: Any) -> Any:
        if kwargs.get("out") is not None:
            raise unsupported(f"numpy.{function.__name__} with out=")
        return _as_array(function([expressions(a) for a in arrays], *args, **kwargs), dtype)

    return rule


def _each_argument(function: Method) -> Method:
    def rule(*arrays: Any, **kwargs: Any) -> Any:
        return _rewrap(function(*map(expressions, arrays), **kwargs), arrays[0])

    return rule


def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise unsupported(f"numpy.pad with mode {mode!r}")
    options = {"constant_values": expressions(constant_values)} if mode == "constant" else {}
    pad: Method = np.pad
    return _rewrap(pad(expressions(array), plain(pad_width), mode, **options))


def _take(a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Any:
    source = _as_array(a) if is_symbolic(a) else TracedArray(unmasked(a))
    if axis is None:
        source, axis = source.ravel(), 0
    length = source.shape[axis]
    if mode != "raise":
        indices = _as_array(indices)
        indices = indices % length if mode == "wrap" else indices.clip(0, length - 1)
    return source[(*[slice(None)] * (axis % source.ndim), indices)].copy()


def _apply_along_axis(func1d: Method, axis: int, arr: Any, *args: Any, **kwargs: Any) -> Any:
    def apply(row: Any) -> Any:
        return expressions(func1d(traced_array(row), *args, **kwargs))

    return _rewrap(np.apply_along_axis(apply, axis, expressions(arr)))


def _fill_diagonal(a: Any, val: Any) -> None:
    diagonal = np.arange(min(a.shape))
    a[(diagonal,) * a.ndim] = np.resize(expressions(val), len(diagonal))


def _copy_to(dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    dst[...] = np.where(where, _as_array(src), dst)


def _put_mask(a: Any, mask: Any, values: Any) -> None:
    _copy_to(a, np.resize(expressions(values), a.shape), where=mask)


_MOVING = (
    *(np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.matrix_transpose),
    *(np.squeeze, np.expand_dims, np.broadcast_to, np.resize, np.tile, np.repeat, np.delete),
    *(np.roll, np.flip, np.fliplr, np.flipud, np.rot90, np.split, np.array_split, np.hsplit),
    *(np.vsplit, np.diag, np.diagflat, np.diagonal, np.tril, np.triu, np.take_along_axis),
)
_JOINING = (np.stack, np.concatenate, np.hstack, np.vstack, np.dstack, np.column_stack)
_EACH = (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid)

FUNCTIONS: dict[Any, Method] = {
    **{function: _moving(function, 0) for function in _MOVING},
    **{function: _joining(function) for function in _JOINING},
    **{function: _each_argument(function) for function in _EACH},
    **dict.fromkeys((np.asarray, np.asanyarray), _as_array),
    np.ascontiguousarray: partial(_contiguous, np.ascontiguousarray),
    np.asfortranarray: partial(_contiguous, np.asfortranarray),
    **dict.fromkeys((np.zeros_like, np.empty_like), _filled_like(0)),
    np.append: _moving(np.append, 0, 1),
    np.insert: _moving(np.insert, 0, 2),
    np.block: lambda arrays: _rewrap(np.block(_nested(arrays))),
    np.array: _array,
    np.copy: lambda a, order=None: _array(a),
    np.real: _as_array,
    np.astype: _array,
    np.ones_like: _filled_like(1),
    np.full: _full,
    np.full_like: _full_like,
    np.apply_along_axis: _apply_along_axis,
    np.pad: _pad,
    np.take: _take,
    np.fill_diagonal: _fill_diagonal,
    np.copyto: _copy_to,
    np.putmask: _put_mask,
    np.imag: _filled_like(0),
    np.iscomplexobj: lambda x: False,
    np.shape: lambda a: expressions(a).shape,
    np.ndim: lambda a: expressions(a).ndim,
    np.size: lambda a, axis=None: np.size(expressions(a), axis),
    np.isscalar: lambda element: not isinstance(element, (TracedArray, list, tuple, np.ndarray)),
    np.iterable: lambda y: expressions(y).ndim > 0,
}
