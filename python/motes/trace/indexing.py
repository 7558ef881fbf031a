"""Reading and writing array entries, where the index may itself be traced."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes.trace.array import (
    Exprs,
    TracedArray,
    cast,
    constants,
    each,
    expressions,
    is_symbolic,
    is_traced,
    is_whole,
    pack,
    plain,
)
from motes.trace.context import refuse
from motes.trace.expr import NAN, Expr, apply, snapshot, table_node, typed
from motes.trace.scalars import select


def get_item(array: TracedArray, key: Any) -> Any:
    if type(key) not in (int, slice):
        if is_traced(key):
            return _gather(array, key)
        key = _plain_key(key)
    try:
        return array.derive(array._data[key])
    except IndexError as error:
        if array.label is None:
            raise
        raise refuse(
            f"{error}: the model has {array.size} {array.label}{'s' * (array.size != 1)}",
            f"use one index from 0 to {array.size - 1}, or give the model more {array.label}s",
        ) from None


def set_item(array: TracedArray, key: Any, value: Any) -> None:
    array.require_writable()
    traced_key = is_traced(key)
    if not (traced_key or array.symbolic or is_traced(value)):
        array._data[_plain_key(key)] = plain(value)
        return
    values = expressions(value)
    if array.dtype.kind in "iu" and not all(a.op == "const" or is_whole(a) for a in values.flat):
        raise refuse(
            "this array holds integers, so it would cut the fraction off a traced value",
            "make the array with dtype=float, or store value.astype(int)",
        )
    values = cast(values, array.dtype)
    array.make_symbolic()
    if traced_key:
        _scatter(array._data, key, values)
        return
    key = _plain_key(key)
    if isinstance(array._data[key], Expr):
        # An object array would take a whole array as one element.
        if values.size != 1:
            raise ValueError(f"cannot store an array of shape {values.shape} in one entry")
        values = values.item()
    array._data[key] = values


def _plain_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    if not is_symbolic(key):
        return plain(key)
    values = np.asarray(plain(key))
    return values if values.dtype == bool else values.astype(np.intp)[()]


def _is_mask(index: Any) -> bool:
    return is_traced(index) and all(a.boolean for a in expressions(index).flat)


def _locate(shape: tuple[int, ...], key: Any) -> tuple[list[NDArray[Any]], dict[int, Exprs]]:
    """Each result's coordinate along every axis, and the traced ones among them, by axis.

    numpy does the work: a traced index is replaced by the positions of its own elements.
    """
    parts = list(key) if isinstance(key, tuple) else [key]
    if any(map(_is_mask, parts)):
        raise refuse(
            "a traced mask would select a number of entries that is not known in advance",
            "use np.where(mask, a, b), as in a = np.where(mask, 2 * a, a) or "
            "np.sum(np.where(mask, a, 0))",
        )
    parts = [expressions(part) if is_traced(part) else _plain_key(part) for part in parts]
    widths = [_axes_used(part) for part in parts]
    if sum(widths) > len(shape):
        raise IndexError(f"too many indices for an array of shape {shape}")
    lengths, indices, axis = list(shape), {}, 0
    for position, part in enumerate(parts):
        if is_traced(part):
            indices[axis], lengths[axis] = part, part.size
            parts[position] = np.arange(part.size).reshape(part.shape)
        axis += len(shape) - sum(widths) if part is Ellipsis else widths[position]
    coordinates = [
        np.asarray(np.broadcast_to(along, lengths)[tuple(parts)])
        for along in np.indices(lengths, sparse=True)
    ]
    chosen = {}
    for order, (axis, index) in enumerate(indices.items()):
        # Only the leading index may be left unchecked: beyond its range lies the table's end.
        rule = _position if order == 0 else _checked_position
        positions = pack([rule(a, shape[axis]) for a in index.flat], (-1,))
        chosen[axis] = positions[coordinates[axis].ravel()]
    return coordinates, chosen


def _axes_used(part: Any) -> int:
    if part is None or part is Ellipsis:
        return 0
    values = np.asarray(part)
    return values.ndim if values.dtype == bool else 1


def _position(index: Expr, length: int) -> Expr:
    whole = index if is_whole(index) else apply("trunc", index)
    return select(whole < 0, whole + length, whole)


def _checked_position(index: Expr, length: int) -> Expr:
    position = _position(index, length)
    return select((position >= 0) & (position < length), position, NAN)


def _targets(data: NDArray[Any], key: Any) -> tuple[tuple[int, ...], list[tuple[Any, Expr]]]:
    """The result's shape and, for each entry, the cells it may be and its flat index there."""
    coordinates, chosen = _locate(data.shape, key)
    targets = []
    for entry in range(coordinates[0].size):
        cells = data[
            tuple(
                slice(None) if axis in chosen else along.flat[entry]
                for axis, along in enumerate(coordinates)
            )
        ]
        index, *inner = (positions[entry] for positions in chosen.values())
        for position, length in zip(inner, cells.shape[1:], strict=True):
            index = index * length + position
        targets.append((cells, index))
    return coordinates[0].shape, targets


def _gather(array: TracedArray, key: Any) -> Any:
    shape, targets = _targets(array._data, key)
    results = [typed(_pick(cells, index), array.dtype == bool) for cells, index in targets]
    if not shape:
        return results[0]
    result = TracedArray(pack(results, shape), array.dtype)
    # numpy gives a view for scalar indices, and a write to this copy would miss the original.
    parts = key if isinstance(key, tuple) else (key,)
    return result if any(map(np.ndim, parts)) else result.locked()


def _pick(cells: NDArray[Any], index: Expr) -> Expr:
    if cells.size == 0:
        raise IndexError("cannot index an empty array")
    table = constants(cells) if cells.dtype.hasobject else cells
    if table is not None:
        return table_node("lookup", snapshot(table, flat=True), (index,))
    result = NAN
    for position, cell in enumerate(cells.flat):
        result = select(index == position, cell, result)
    return result


def _scatter(data: Exprs, key: Any, values: Exprs) -> None:
    parts = key if isinstance(key, tuple) else (key,)
    masks = [position for position, part in enumerate(parts) if _is_mask(part)]
    if len(masks) == 1 and all(
        isinstance(part, (int, slice)) for part in parts if part is not parts[masks[0]]
    ):
        _assign_where(data, parts, masks[0], values)
        return
    shape, targets = _targets(data, key)
    for (cells, index), value in zip(targets, np.broadcast_to(values, shape).flat, strict=True):
        hits = [index == position for position in range(cells.size)]
        inside = (index >= 0) & (index < cells.size)
        cells.flat = [
            typed(select(inside, select(hit, value, cell), NAN), cell.boolean)
            for hit, cell in zip(hits, cells.flat, strict=True)
        ]


def _assign_where(data: Exprs, parts: tuple[Any, ...], position: int, values: Exprs) -> None:
    mask = expressions(parts[position])
    before, after = parts[:position], parts[position + 1 :]
    region = data[(*before, *[slice(None)] * mask.ndim, *after, ...)]
    start = sum(isinstance(part, slice) for part in before)
    trailing = region.ndim - start - mask.ndim
    if region.shape[start : start + mask.ndim] != mask.shape:
        raise IndexError(f"a mask of shape {mask.shape} does not fit an array of {data.shape}")
    if values.size == 1:
        values = values.reshape(())
    elif values.ndim > trailing:
        raise refuse(
            "a traced mask selects an unknown number of entries, so it takes one value",
            "use a = np.where(mask, values, a)",
        )
    region[...] = each(select, mask.reshape(mask.shape + (1,) * trailing), values, region)
