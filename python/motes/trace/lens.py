"""Private twins of a user's functions and objects, which see the world ready for tracing.

A twin does what its original does. Only what it refers to differs: numpy is `numpy_view`, an
array is a traced array, a library has its rules, and another function, object or container of
the user's is its twin. Nothing that others can see is changed, so a recording can begin again.
"""

from __future__ import annotations

import builtins
import inspect
import io
import operator
import sys
from abc import ABC, ABCMeta
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator
from copy import copy
from functools import cache, partial
from types import (
    CellType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Generic

import numpy as np

from motes.trace import flow, lookups, stand_ins
from motes.trace.array import TracedArray, frozen, is_symbolic
from motes.trace.context import Trace, is_library, owner, refuse
from motes.trace.library_view import library_view
from motes.trace.memory import MEND, Memory, Spent, problem
from motes.trace.numpy_view import view_of
from motes.trace.paths import require_original
from motes.trace.protocols import StandIn
from motes.trace.randomness import guard_for
from motes.trace.rewrite import rewritten
from motes.trace.rules import rules_for
from motes.trace.source import global_names
from motes.trace.state import ATOMS, LARGEST_ARRAY, Global, read, write
from motes.trace.subclasses import Matrix, Subarray

_CACHED = type(cache(len))
_CONTAINERS = (list, deque, set, dict, OrderedDict, defaultdict)
_LARGEST_CONTAINER = 2000
_DEEPEST_DATA = 12
_LIFE_CYCLE = {"__init_subclass__", "__new__", "__del__"}
_ARRAY_HOOKS = {"__array_ufunc__", "__array_function__", "__array_wrap__"}
# Py_TPFLAGS_BASETYPE.
_SUBCLASSABLE = 1 << 10


class _ModuleView:
    def __init__(self, module: ModuleType, lens: Lens) -> None:
        self.__see: Callable[[str], Any] = lambda name: lens.see(getattr(module, name))

    def __getattr__(self, name: str) -> Any:
        value = self.__dict__[name] = self.__see(name)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if self.__dict__:
            raise refuse(problem(name), MEND)
        self.__dict__[name] = value


class _Member:
    """A class attribute, seen through the lens when it is first used."""

    def __init__(self, value: Any, see: Callable[[Any], Any]) -> None:
        self._value, self._see = value, see

    def __get__(self, instance: Any, cls: type) -> Any:
        value, see = self._value, self._see
        if isinstance(value, staticmethod):
            return see(value.__func__)
        if isinstance(value, classmethod):
            return MethodType(see(value.__func__), cls)
        if isinstance(value, FunctionType) and instance is not None:
            return MethodType(see(value), instance)
        return see(value)


def _is_plain_class(cls: type) -> bool:
    """Whether a class is the user's own, and can be subclassed and copied without side effects."""
    if type(cls) not in (type, ABCMeta) or is_library(cls.__module__):
        return False
    return bool(cls.__flags__ & _SUBCLASSABLE) and all(
        base in (object, ABC, Generic, dict, list, tuple)
        or not (is_library(base.__module__) or _LIFE_CYCLE & vars(base).keys())
        or "_make" in vars(base)
        for base in cls.__mro__
    )


def _is_data_model(cls: type) -> bool:
    """Whether it is the user's own subclass of pydantic's model."""
    base = getattr(sys.modules.get("pydantic.main"), "BaseModel", None)
    return base in cls.__mro__ and not is_library(cls.__module__)


def _is_array_class(cls: type) -> bool:
    """Whether it is the user's own subclass of an array, which leaves the arithmetic to numpy."""
    own = cls.__mro__[:-2]
    return cls.__mro__[-2:-1] == (np.ndarray,) and not any(
        is_library(base.__module__) or _ARRAY_HOOKS & vars(base).keys() for base in own
    )


class Lens:
    """Makes twins, each once, for one call of a model function.

    Args:
        memory: takes each copy of something that can be changed.
        trace: None for twins that run on plain numbers, and differ only in being private and in
            their random numbers.
    """

    def __init__(self, memory: Memory, trace: Trace | None) -> None:
        self._memory, self._trace = memory, trace
        self._thorough = trace is not None and trace.plan.thorough
        # Each original is held too, so that its id stays its own.
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._originals: dict[int, Any] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._variables: set[tuple[int, str]] = set()
        self._pending: deque[Callable[[], None]] = deque()
        self._builtins = {**vars(builtins), "__import__": self._import}
        self._builtins |= {"isinstance": stand_ins.is_instance, "type": self.see(type)}
        if trace and self._thorough:
            self._builtins |= {"__flow__": flow, "__lookups__": lookups, "__sum__": sum}
            for name, value in vars(builtins).items():
                self._builtins[name] = stand_ins.THOROUGH.get(id(value), self._builtins[name])
            trace.look_inside = self._look_inside

    def _look_inside(self, function: Any) -> Any:
        inner = getattr(function, "_implementation", function)
        if not isinstance(inner, FunctionType):
            return None
        twin = self._function(inner, rewrite=False)
        self.see(None)
        return twin

    def see(self, value: Any) -> Any:
        """The twin of a value, or the value itself if it needs none."""
        twin = self._see(value, 0)
        while self._pending:
            self._pending.popleft()()
        return twin

    def see_callable(self, function: Any) -> Any:
        """As `see`, but also reaches the `__call__` of an object that has no twin."""
        twin = self.see(function)
        call = inspect.getattr_static(type(twin), "__call__", None)
        return MethodType(self.see(call), twin) if isinstance(call, FunctionType) else twin

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.see(builtins.__import__(*args, **kwargs))

    def _type(self, *args: Any) -> Any:
        return self.see(stand_ins.type_of(*args)) if len(args) == 1 else type(*args)

    def _see(self, value: Any, depth: int) -> Any:
        if isinstance(value, ATOMS):
            return value
        if depth > _DEEPEST_DATA:
            return self._share(value)
        if id(value) not in self._seen:
            # A tuple that holds itself finds the original here.
            self._seen[id(value)] = (value, value)
            self._pair(value, self._twin(value, partial(self._see, depth=depth + 1)))
        return self._seen[id(value)][1]

    def _pair(self, value: Any, twin: Any) -> Any:
        self._seen[id(value)] = (value, twin)
        self._seen.setdefault(id(twin), (twin, twin))
        return twin

    def _share(self, value: Any) -> Any:
        self._memory.world.shared.add(id(value))
        return value

    def _is_own(self, cls: type) -> bool:
        return _is_plain_class(cls) or (self._thorough and _is_data_model(cls))

    def _twin(self, value: Any, see: Callable[[Any], Any]) -> Any:
        if isinstance(value, (np.ndarray, TracedArray)):
            return self._array(value, see)
        if value is type:
            return StandIn(type, self._type)
        if self._thorough and id(value) in stand_ins.THOROUGH:
            return stand_ins.THOROUGH[id(value)]
        view: Any = library_view(value, self.see)
        if self._trace and view is None:
            view = guard_for(value) or view_of(value)
        if view is not None:
            return view
        if isinstance(value, ModuleType):
            name = value.__name__
            root = name.partition(".")[0]
            if root in ("numpy", "scipy", "os", "motes") or not is_library(name) or rules_for(root):
                return _ModuleView(value, self)
        elif isinstance(value, FunctionType):
            if not is_library(str(value.__globals__.get("__name__"))):
                return self._function(value)
            if hasattr(value, "dispatch") and hasattr(value, "registry"):
                return partial(self._call_by_type, value)
        elif isinstance(value, MethodType):
            return MethodType(see(value.__func__), see(value.__self__))
        elif isinstance(value, partial):
            return partial(see(value.func), *see(value.args), **see(value.keywords))
        elif isinstance(value, (tuple, frozenset, MappingProxyType, *_CONTAINERS)):
            return self._container(value, see)
        elif isinstance(value, Iterator) and not isinstance(value, io.IOBase):
            return Spent()
        elif isinstance(value, type):
            is_own = self._is_own(value) or (self._thorough and _is_array_class(value))
            return self._class(value) if is_own else value
        elif type(value) is SimpleNamespace or self._is_own(type(value)):
            kind = self._see(type(value), 0)
            twin = SimpleNamespace() if kind is SimpleNamespace else object.__new__(kind)
            self._originals[id(twin)] = value
            return self._fill(value, twin, see)
        elif isinstance(value, _CACHED):
            return partial(self._call_cached, value)
        elif self._thorough and type(value).__module__.startswith("numba."):
            return see(value.py_func) if hasattr(value, "py_func") else value
        elif isinstance(value, np.vectorize):
            if self._thorough:
                return stand_ins.vectorized(value, see)
            return np.vectorize(
                see(value.pyfunc), excluded=value.excluded, signature=value.signature
            )
        return self._share(value)

    def _array(self, value: Any, see: Callable[[Any], Any]) -> Any:
        if isinstance(value, TracedArray):
            is_open = value._data.flags.writeable and value.size <= LARGEST_ARRAY
            return self._memory.add(value.copy("K"), value) if is_open else value
        if value.dtype.kind not in "biuf":
            return self._share(value)
        # A write to a view would have to reach the array that it is a view of.
        is_open = value.flags.writeable and owner(value).size == value.size <= LARGEST_ARRAY
        if self._trace is None:
            return value.copy("K") if is_open else value
        kind = TracedArray if type(value) in (np.ndarray, np.memmap) else see(type(value))
        if not (isinstance(kind, type) and issubclass(kind, TracedArray)):
            return self._share(value)
        if is_open:
            twin = self._memory.add(TracedArray(np.array(value)), value)
        else:
            self._trace.unchanging.add(id(owner(value)))
            twin = frozen(value)
        if issubclass(kind, Subarray):
            twin = kind.over(twin, None)
            vars(twin).update({} if kind is Matrix else see(vars(value)))
        return twin

    def _call_cached(self, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """What a cache holds outlives the call, so it is seen as coming from outside."""
        if is_symbolic((*args, *kwargs.values())):
            return self.see(function.__wrapped__)(*args, **kwargs)
        return self.see(function(*args, **kwargs))

    def _call_by_type(self, function: Any, first: Any, /, *args: Any, **kwargs: Any) -> Any:
        return self.see(function.dispatch(stand_ins.type_of(first)))(first, *args, **kwargs)

    def _container(self, value: Any, see: Callable[[Any], Any]) -> Any:
        kind = type(value)
        if len(value) > _LARGEST_CONTAINER:
            return self._share(value)
        if kind in _CONTAINERS:
            return self._fill(value, copy(value), see)
        if kind is MappingProxyType:
            return kind(see(dict(value)))
        if kind in (tuple, frozenset):
            items = list(map(see, value))
            return value if all(map(operator.is_, items, value)) else kind(items)
        if not _is_plain_class(kind):
            return self._share(value)
        if isinstance(value, tuple):
            twin = tuple.__new__(see(kind), map(see, value))
        else:
            twin = self._fill(
                value, (dict if isinstance(value, dict) else list).__new__(see(kind)), see
            )
        if hasattr(value, "__dict__"):
            object.__setattr__(twin, "__dict__", see(vars(value)))
        return twin

    def _fill(self, value: Any, twin: Any, see: Callable[[Any], Any]) -> Any:
        self._pair(value, twin)
        write(twin, {see(key): see(item) for key, item in read(value).items()})
        return self._memory.add(twin, value)

    def _function(self, function: FunctionType, rewrite: bool = True) -> Any:
        code, original = function.__code__, function.__globals__
        if id(original) not in self._namespaces:
            self._namespaces[id(original)] = {**original, "__builtins__": self._builtins}
        namespace = self._namespaces[id(original)]
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        new = rewritten(code) if self._thorough and rewrite else code
        closure = tuple(self._cell(name, cells[name]) for name in new.co_freevars)
        twin = FunctionType(new, namespace, function.__name__, None, closure)
        twin.__qualname__ = function.__qualname__

        def fill() -> None:
            for name in global_names(code):
                if (id(original), name) not in self._variables:
                    self._variables.add((id(original), name))
                    if name in original:
                        namespace[name] = self._see(original[name], 0)
                    self._memory.add(Global(namespace, name), original, name)
            twin.__defaults__ = self._see(function.__defaults__, 0)
            twin.__kwdefaults__ = self._see(function.__kwdefaults__, 0)
            twin.__dict__ = self._see(vars(function), 0)

        self._pending.append(fill)
        return twin

    def _cell(self, name: str, cell: CellType) -> CellType:
        if id(cell) not in self._seen:
            twin = self._pair(cell, CellType())

            def fill() -> None:
                for value in read(cell).values():
                    # `super()` needs the real class, which is a base of its twin.
                    is_base = name == "__class__" and not issubclass(value, np.ndarray)
                    twin.cell_contents = value if is_base else self._see(value, 0)
                self._memory.add(twin, cell, name)

            self._pending.append(fill)
        found: CellType = self._seen[id(cell)][1]
        return found

    def _class(self, cls: Any) -> Any:
        """A subclass with twin members. Its bases' twins follow `cls`, where `super()` looks."""
        members: dict[str, Any] = {"__slots__": (), "__module__": cls.__module__}
        is_array = issubclass(cls, np.ndarray)
        for name, value in vars(cls).items():
            special = name.startswith("__") or name == "_abc_impl"
            if isinstance(value, property):
                members[name] = property(*map(self._late, (value.fget, value.fset, value.fdel)))
            elif isinstance(value, (FunctionType, staticmethod, classmethod)) or not (
                special or hasattr(type(value), "__get__")
            ):
                members[name] = value if isinstance(value, ATOMS) else _Member(value, self.see)
        if is_array:
            base = Subarray if cls.__base__ is np.ndarray else self._see(cls.__base__, 0)
            return type(cls.__name__, (base,), members)

        bases = [self._see(base, 0) for base in cls.__bases__ if self._is_own(base)]
        # pydantic's metaclass would take the members for new fields.
        make: Any = partial(ABCMeta.__new__, type(cls)) if _is_data_model(cls) else type(cls)
        if issubclass(cls, (dict, list, tuple)):
            members.pop("__new__", None)
            return make(cls.__name__, (cls, *bases), members)

        # A twin must find its original among the keys of a dict that was too large to copy.
        def original(twin: Any) -> Any:
            if id(twin) in self._originals:
                return self._originals[id(twin)]
            write(made := object.__new__(cls), read(twin))
            return made

        def equal(twin: Any, other: Any) -> Any:
            if cls.__eq__ is object.__eq__ and other is not None:
                require_original(twin)
                require_original(other)
            if type(other) is cls:
                return original(twin) == other
            return self.see(cls.__eq__)(twin, other)

        def identity(twin: Any) -> int:
            require_original(twin)
            return object.__hash__(self._originals.get(id(twin), twin))

        members["__eq__"] = equal
        if cls.__hash__ is object.__hash__:
            members["__hash__"] = identity
        members.setdefault("__hash__", cls.__hash__)
        twin = make(cls.__name__, (cls, *bases), members)
        for name, value in members.items():
            if isinstance(value, ATOMS) and not name.startswith("__"):
                self._memory.add(Global(twin, name), cls, name)
        return twin

    def _late(self, function: Any) -> Any:
        return function and (lambda *args: self.see(function)(*args))
