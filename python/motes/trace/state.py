"""Snapshots of all that a function can change: variables, containers, objects and arrays.

Each of these is a holder. Its contents are a dict, or for an array a flat copy of its memory.
"""

from __future__ import annotations

import contextlib
import operator
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from types import CellType, FunctionType, MemberDescriptorType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from motes.trace.array import TracedArray, expressions
from motes.trace.context import is_library, owner
from motes.trace.expr import Expr

ATOMS = (float, int, str, bytes, complex, type(None), np.generic, Expr)
#: An outside array with more entries is not copied, and so cannot be written to.
LARGEST_ARRAY = 4096


class Global(NamedTuple):
    """A variable of a module's dict or of a class, as a holder."""

    namespace: dict[str, Any] | type
    name: str


@cache
def _slots(cls: Any) -> dict[str, Any]:
    members = (item for base in cls.__mro__ for item in vars(base).items())
    return {name: slot for name, slot in members if isinstance(slot, MemberDescriptorType)}


def is_object(value: Any) -> bool:
    """Whether it is an instance whose attributes are the user's business."""
    cls = type(value)
    is_data = isinstance(value, (type, tuple, np.ndarray, TracedArray, *ATOMS))
    return cls is SimpleNamespace or not (is_data or is_library(cls.__module__))


def holder_of(value: Any) -> Any:
    """What must be saved in order to undo a change to the value, if anything."""
    if isinstance(value, TracedArray):
        return value.root if value.root._data.flags.writeable else None
    if isinstance(value, np.ndarray):
        whole = owner(value)
        return whole if whole.flags.writeable and whole.size <= LARGEST_ARRAY else None
    is_holder = isinstance(value, (CellType, Global, list, deque, set, dict)) or is_object(value)
    return value if is_holder else None


def fixed_parts(value: Any) -> Iterable[Any]:
    """What an immutable value refers to."""
    if isinstance(value, FunctionType) and not is_library(str(value.__globals__.get("__name__"))):
        return (*(value.__closure__ or ()), value.__defaults__)
    if isinstance(value, MethodType):
        return value.__self__, value.__func__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    return value if isinstance(value, tuple) else ()


def _memory(array: Any) -> Any:
    return (owner(array._data) if isinstance(array, TracedArray) else array).ravel("K")


def read(holder: Any) -> Any:
    if isinstance(holder, (TracedArray, np.ndarray)):
        return _memory(holder).copy()
    if isinstance(holder, CellType):
        try:
            return {"": holder.cell_contents}
        except ValueError:
            return {}
    if isinstance(holder, Global):
        names = vars(holder.namespace) if isinstance(holder.namespace, type) else holder.namespace
        return {"": names[holder.name]} if holder.name in names else {}
    if isinstance(holder, (list, deque)):
        return dict(enumerate(holder))
    if isinstance(holder, (set, dict)):
        return dict.fromkeys(holder) if isinstance(holder, set) else dict(holder)
    contents = dict(getattr(holder, "__dict__", {}))
    for name, slot in _slots(holder.__class__).items():
        with contextlib.suppress(AttributeError):
            if name != "__dict__":
                contents[name] = slot.__get__(holder)
    return contents


def is_same(a: Any, b: Any) -> bool:
    """Of two contents."""
    if isinstance(a, dict):
        return list(a) == list(b) and all(map(operator.is_, a.values(), b.values()))
    # For an object array, these are the addresses.
    return bool(a.dtype == b.dtype and a.tobytes() == b.tobytes())


def write(holder: Any, contents: Any) -> None:
    if is_same(read(holder), contents):
        return
    if isinstance(holder, (TracedArray, np.ndarray)):
        if isinstance(holder, TracedArray) and (holder.symbolic or contents.dtype.hasobject):
            holder.make_symbolic()
            contents = expressions(contents)
        _memory(holder)[...] = contents
    elif isinstance(holder, CellType):
        if contents:
            holder.cell_contents = contents[""]
        else:
            del holder.cell_contents
    elif isinstance(holder, Global):
        if isinstance(holder.namespace, type):
            setattr(holder.namespace, holder.name, contents.get(""))
        elif contents:
            holder.namespace[holder.name] = contents[""]
        else:
            del holder.namespace[holder.name]
    elif isinstance(holder, (list, deque)):
        holder.clear()
        holder.extend(contents.values())
    elif isinstance(holder, (set, dict)):
        # A user's subclass may be locked against changes.
        kind: Any = next(base for base in type(holder).__mro__ if is_library(base.__module__))
        kind = dict if isinstance(holder, dict) and not issubclass(kind, dict) else kind
        kind.clear(holder)
        kind.update(holder, contents)
    else:
        attributes, slots = getattr(holder, "__dict__", {}), _slots(holder.__class__)
        attributes.clear()
        attributes.update({name: item for name, item in contents.items() if name not in slots})
        for name in slots.keys() - {"__dict__"}:
            with contextlib.suppress(AttributeError):
                slot = slots[name]
                slot.__set__(holder, contents[name]) if name in contents else slot.__delete__(
                    holder
                )


@dataclass
class World:
    """The private copies of what a function finds outside itself, by their `id`.

    Attributes:
        initial: each copy, with its contents as they were found. It grows as the function runs.
        shared: objects that could not be copied, and that others may be changing.
    """

    initial: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    shared: set[int] = field(default_factory=set)

    def holders(self) -> list[Any]:
        return [holder for holder, _ in self.initial.values()]


class Snapshot:
    """The contents of the world, and of every holder that can be reached from the roots."""

    def __init__(self, world: World, roots: Iterable[Any] = ()) -> None:
        self.world = world
        self._saved: dict[int, tuple[Any, Any]] = {}
        pending, seen = [*roots, *world.holders()], set(world.shared)
        while pending:
            value = pending.pop()
            if isinstance(value, ATOMS) or id(value) in seen:
                continue
            seen.add(id(value))
            if (holder := holder_of(value)) is None:
                pending += fixed_parts(value)
            elif id(holder) not in self._saved:
                contents = read(holder)
                self._saved[id(holder)] = holder, contents
                pending += contents.values() if isinstance(contents, dict) else ()

    def contents(self, holder: Any) -> Any:
        """None if the holder was out of reach."""
        saved = self._saved.get(id(holder)) or self.world.initial.get(id(holder))
        return saved and saved[1]

    def entries(self, array: Any) -> Any:
        """What an array, which may be a view, held."""
        data = array._data if isinstance(array, TracedArray) else array
        holder = holder_of(array)
        if (flat := self.contents(holder)) is None or data.size == 0:
            return data
        start = (data.ctypes.data - _memory(holder).ctypes.data) // data.itemsize
        strides = [stride // data.itemsize * flat.itemsize for stride in data.strides]
        return as_strided(flat[start:], data.shape, strides)

    def restore(self) -> None:
        for holder, contents in (self.world.initial | self._saved).values():
            write(holder, contents)
