"""Reading and writing array entries, where the index may itself be traced."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes.trace.array import (
    Exprs,
    TracedArray,
    adopt,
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
from motes.trace.context import current, refuse
from motes.trace.expr import NAN, Expr, apply, snapshot, table_node, typed
from motes.trace.paths import this_run
from motes.trace.protocols import Handlers
from motes.trace.scalars import select
from motes.trace.selection import Selection


def get_item(array: TracedArray, key: Any) -> Any:
    if type(key) not in (int, slice):
        key = _from_positions(array, key)
        if isinstance(key, Selection):
            return Selection(key.mask, array[key.values])
        if is_traced(key):
            if mask := _mask_in(key):
                return _select(array, *mask)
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
    _store(array, key, value)
    # A joined array is a copy, but where its condition holds it is the array that it came from.
    trace, changed = current.get(), [array.root]
    links = [
        (a, b, where)
        for x, y, where in (trace.aliases if trace else ())
        for a, b in ((x, y), (y, x))
    ]
    for root in changed:
        for source, target, where in links:
            if source.root is root and not any(target.root is done for done in changed):
                here = where & this_run().here()
                _store(target, ..., each(select, here, source, target).reshape(target.shape))
                changed.append(target.root)


def _store(array: TracedArray, key: Any, value: Any) -> None:
    array.require_writable()
    key = _from_positions(array, key)
    key = key.settled() if isinstance(key, Selection) else key
    if is_traced(key) and (mask := _mask_in(key)):
        _assign_where(array, *mask, value)
        return
    traced_key = is_traced(key)
    if not (traced_key or array.symbolic or is_traced(value)):
        array._data[_plain_key(key)] = plain(value)
        return
    values = expressions(value.settled() if isinstance(value, Selection) else value)
    if array.dtype.kind in "iu" and not all(a.op == "const" or _is_integer(a) for a in values.flat):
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


def _is_integer(a: Expr) -> bool:
    """Whether it is made of whole numbers, by operations that keep them whole."""
    pending, seen = [a], set()
    while pending:
        node = pending.pop()
        if node.op in ("select", "add", "sub", "mul", "neg", "abs", "min", "max", "mod"):
            pending += [] if id(node) in seen else node.args[node.op == "select" :]
            seen.add(id(node))
        elif not (is_whole(node) or (node.op == "symbol" and node.value[0] == "k")):
            return False
    return True


def _plain_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    if not is_symbolic(key):
        return plain(key)
    values = np.asarray(plain(key))
    return values if values.dtype == bool else values.astype(np.intp)[()]


def _is_mask(index: Any) -> bool:
    return is_traced(index) and all(a.boolean for a in expressions(index).flat)


def _from_positions(array: TracedArray, key: Any) -> Any:
    """A key that came from `np.where(mask)` as that mask, where it can be had back."""
    parts = key if isinstance(key, tuple) else (key,)
    if not any(isinstance(part, Selection) for part in parts):
        return key
    grids = np.indices(array.shape[: len(parts)])
    if len(grids) == len(parts) and all(
        isinstance(part, Selection)
        and np.array_equal(constants(part.values), grid.ravel())  # type: ignore[arg-type]
        and part.has_mask(parts[0].mask)
        for part, grid in zip(parts, grids, strict=True)
    ):
        return adopt(parts[0].mask.reshape(grids.shape[1:]))
    if len(parts) == 1:
        return parts[0]
    return tuple(part.settled() if isinstance(part, Selection) else part for part in parts)


def _mask_in(key: Any) -> tuple[tuple[Any, ...], int] | None:
    """The parts of a key and the position of its traced mask, if it has one."""
    parts = key if isinstance(key, tuple) else (key,)
    return next(((parts, i) for i, part in enumerate(parts) if _is_mask(part)), None)


def _settle(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """The key with each traced mask as it is on this run."""
    return tuple(
        np.reshape(list(map(bool, expressions(part).flat)), np.shape(part))
        if _is_mask(part)
        else part
        for part in parts
    )


def _under(array: TracedArray, parts: tuple[Any, ...], position: int) -> tuple[Any, Exprs] | None:
    """The view that a mask picks from, and the mask, unless the key needs more than that."""
    mask, before, after = expressions(parts[position]), parts[:position], parts[position + 1 :]
    if not all(isinstance(part, (int, slice)) for part in (*before, *after)):
        return None
    region = get_item(array, (*before, *[slice(None)] * mask.ndim, *after, ...))
    start = sum(isinstance(part, slice) for part in before)
    if region.shape[start : start + mask.ndim] != mask.shape:
        raise IndexError(f"a mask of shape {mask.shape} does not fit an array of {array.shape}")
    return region, mask.reshape(mask.shape + (1,) * (region.ndim - start - mask.ndim))


def _select(array: TracedArray, parts: tuple[Any, ...], position: int) -> Any:
    found = _under(array, parts, position)
    if found is None or found[0].ndim != found[1].ndim:
        return get_item(array, _settle(parts))
    (region, mask), n_axes = found, np.ndim(parts[position])
    return Selection(mask.ravel(), region.reshape(-1, *region.shape[n_axes:]).copy())


def _assign_where(array: TracedArray, parts: tuple[Any, ...], position: int, value: Any) -> None:
    if found := _under(array, parts, position):
        region, mask = found
        is_whole_row = isinstance(value, Selection) and value.values.size == region.size
        if is_whole_row and value.has_mask(mask) and region.ndim == mask.ndim:
            _store(region, ..., each(select, mask, value.values.reshape(region.shape), region))
            return
        if not isinstance(value, Selection):
            values = expressions(value)
            if values.size == 1 or values.ndim <= mask.ndim - np.ndim(parts[position]):
                values = values.reshape(()) if values.size == 1 else values
                _store(region, ..., each(select, mask, values, region))
                return
    _store(array, _settle(parts), value)


def _locate(shape: tuple[int, ...], key: Any) -> tuple[list[NDArray[Any]], dict[int, Exprs]]:
    """Each result's coordinate along every axis, and the traced ones among them, by axis.

    numpy does the work: a traced index is replaced by the positions of its own elements.
    """
    parts = list(key) if isinstance(key, tuple) else [key]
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
    shape, targets = _targets(data, key)
    for (cells, index), value in zip(targets, np.broadcast_to(values, shape).flat, strict=True):
        hits = [index == position for position in range(cells.size)]
        inside = (index >= 0) & (index < cells.size)
        cells.flat = [
            typed(select(inside, select(hit, value, cell), NAN), cell.boolean)
            for hit, cell in zip(hits, cells.flat, strict=True)
        ]


Handlers.get_item, Handlers.set_item = get_item, set_item
