"""Private twins of a user's functions and objects, which see the world ready for tracing.

A twin has the same code as its original. Only what it refers to differs: numpy is
`numpy_view`, an array is a read-only traced array, a random generator is a guard, and another
function or object of the user's is its twin. Nothing that others can see is changed.
"""

from __future__ import annotations

import builtins
import inspect
import io
from abc import ABC, ABCMeta
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import (
    CellType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Generic, NoReturn

import numpy as np

from motes.trace import memory
from motes.trace.array import frozen, is_symbolic, is_traced
from motes.trace.bytecode import scan
from motes.trace.context import Trace, explain, is_library, owner, refuse
from motes.trace.library_view import library_view
from motes.trace.numpy_view import is_instance, view_of
from motes.trace.randomness import Watch, guard_for, is_generator
from motes.trace.rules import rules_for

_ATOMS = (float, int, str, bytes, complex, type(None), np.generic)
_CACHED = type(cache(len))
_LARGEST_CONTAINER = 2000
_DEEPEST_DATA = 12
_LIFE_CYCLE = {"__init_subclass__", "__new__", "__del__"}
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
            raise refuse(memory.problem(name), memory.MEND)
        self.__dict__[name] = value


class _Member:
    """A class attribute, seen through the lens when it is first used."""

    def __init__(self, value: Any, lens: Lens) -> None:
        self._value, self._lens = value, lens

    def __get__(self, instance: Any, cls: type) -> Any:
        value, see = self._value, self._lens.see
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
        base in (object, ABC, Generic)
        or not (is_library(base.__module__) or _LIFE_CYCLE & vars(base).keys())
        for base in cls.__mro__
    )


class Lens:
    """Makes twins, each once, for one call of a model function."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self.generators = Watch()
        self.memory = memory.Memory()
        # Each original is held too, so that its id stays its own.
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._captured: set[int] = set()
        self._found_empty: set[tuple[int, str]] = set()
        self._mentioned = {"__call__"}
        self._seeding_methods: set[str] = set()
        self._pending: deque[Callable[[], None]] = deque()
        self._builtins = {**vars(builtins), "__import__": self._import, "isinstance": is_instance}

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

    def may_have_drawn(self) -> bool:
        """Whether code names a method, out of the guards' reach, that makes its own generator."""
        return bool(self._seeding_methods & self._mentioned)

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.see(builtins.__import__(*args, **kwargs))

    def _see(self, value: Any, depth: int) -> Any:
        if isinstance(value, _ATOMS) or depth > _DEEPEST_DATA:
            return value
        if id(value) not in self._seen:
            # A container that holds itself finds the original here.
            self._seen[id(value)] = (value, value)
            twin = self._twin(value, depth + 1)
            self._seen[id(value)] = (value, twin)
            self._seen.setdefault(id(twin), (twin, twin))
        return self._seen[id(value)][1]

    def _twin(self, value: Any, depth: int) -> Any:
        see = partial(self._see, depth=depth)
        if isinstance(value, np.ndarray):
            ordinary = type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biuf"
            if not ordinary:
                return value
            self._trace.unchanging.add(id(owner(value)))
            return frozen(value)
        if is_generator(value):
            self.generators.add(value)
        if view := library_view(value, self.see):
            return view
        kind = value if isinstance(value, type) else type(value)
        if str(kind.__module__).startswith("scipy.stats"):
            self._seeding_methods.update(filter(partial(hasattr, kind), ("sample", "random")))
        if (stand_in := guard_for(value) or view_of(value)) is not None:
            return stand_in
        if isinstance(value, ModuleType):
            name = value.__name__
            root = name.partition(".")[0]
            if root in ("numpy", "scipy", "os", "motes") or not is_library(name) or rules_for(root):
                return _ModuleView(value, self)
        elif isinstance(value, FunctionType):
            if not is_library(str(value.__globals__.get("__name__"))):
                return self._function(value)
        elif isinstance(value, MethodType):
            return MethodType(see(value.__func__), see(value.__self__))
        elif isinstance(value, partial):
            return partial(see(value.func), *see(value.args), **see(value.keywords))
        elif isinstance(value, (list, tuple, deque, dict, MappingProxyType)):
            if not is_library(type(value).__module__):
                self._opaque(value, see)
            return self._container(value, see)
        elif type(value) in (set, frozenset) and len(value) <= _LARGEST_CONTAINER:
            members = list(map(see, value))
            if any(a is not b for a, b in zip(value, members, strict=True)):
                value = type(value)(members)
            self.memory.watch_container(value)
        elif isinstance(value, SimpleNamespace):
            twin = SimpleNamespace(**see(vars(value)))
            self.memory.watch_container(vars(twin))
            return twin
        elif isinstance(value, Iterator) and not isinstance(value, io.IOBase):
            return memory.Spent()
        elif isinstance(value, type):
            return self._class(value) if _is_plain_class(value) else value
        elif _is_plain_class(type(value)):
            return self._instance(value, see)
        elif not is_library(type(value).__module__):
            return self._opaque(value, see)
        elif isinstance(value, _CACHED):
            return partial(self._call_cached, value)
        elif isinstance(value, np.vectorize):
            return np.vectorize(
                see(value.pyfunc), excluded=value.excluded, signature=value.signature
            )
        return value

    def _call_cached(self, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """What a cache holds outlives the call, so it is seen as coming from outside."""
        if is_symbolic((*args, *kwargs.values())):
            return self.see(function.__wrapped__)(*args, **kwargs)
        return self.see(function(*args, **kwargs))

    def _container(self, value: Any, see: Callable[[Any], Any]) -> Any:
        twin = value
        if len(value) <= _LARGEST_CONTAINER:
            # A twin is not its original, so a key must be a twin too if it is to be found.
            items = (
                [*value] if isinstance(value, (list, tuple, deque)) else [*value, *value.values()]
            )
            twins = list(map(see, items))
            if any(a is not b for a, b in zip(items, twins, strict=True)):
                if type(value) in (dict, OrderedDict, MappingProxyType):
                    twin = type(value)(dict(zip(twins, twins[len(value) :], strict=False)))
                elif type(value) in (list, tuple):
                    twin = type(value)(twins)
                elif hasattr(value, "_make"):
                    twin = value._make(twins)
        if not isinstance(twin, tuple):
            self.memory.watch_container(twin)
        return twin

    def _function(self, function: FunctionType) -> Any:
        code, original = function.__code__, function.__globals__
        found = scan(code)
        self._mentioned |= found.mentions
        if found.fault:
            problem, mend, line = found.fault

            def fail(*args: Any, **kwargs: Any) -> NoReturn:
                raise explain(problem, mend, (code.co_filename, line))

            return fail
        if id(original) not in self._namespaces:
            self._namespaces[id(original)] = {**original, "__builtins__": self._builtins}
        namespace = self._namespaces[id(original)]
        cells = tuple(
            self._cell(name, cell, found.reads.get(name, 0))
            for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
        )
        twin = FunctionType(code, namespace, function.__name__, None, cells)
        twin.__qualname__ = function.__qualname__

        def fill() -> None:
            for name in sorted(found.reads.keys() & original.keys() - set(code.co_freevars)):
                namespace[name] = self._see(namespace.get(name, original[name]), 0)
                self.memory.watch_variable(name, partial(namespace.get, name), found.reads[name])
            twin.__defaults__ = self._see(function.__defaults__, 0)
            twin.__kwdefaults__ = self._see(function.__kwdefaults__, 0)
            vars(twin).update(self._see(vars(function), 0))
            self.memory.watch_container(vars(twin))

        self._pending.append(fill)
        return twin

    def _cell(self, name: str, cell: CellType, reads: int) -> CellType:
        try:
            value = cell.cell_contents
        except ValueError:
            return cell
        # `super()` needs the real class.
        if name == "__class__":
            return cell
        fresh = cell if isinstance(value, _ATOMS) else CellType()
        twin: CellType = self._seen.setdefault(id(cell), (cell, fresh))[1]

        def fill() -> None:
            if twin is fresh:
                twin.cell_contents = self._see(value, 0)
            self.memory.watch_variable(name, lambda: twin.cell_contents, reads)

        # The queue is first in, first out, so a shared cell is filled before it is watched.
        self._pending.append(fill)
        return twin

    def _class(self, cls: type) -> type:
        """A subclass with twin members. Its bases' twins follow `cls`, where `super()` looks."""
        members: dict[str, Any] = {"__slots__": (), "__module__": cls.__module__}
        for name, value in vars(cls).items():
            special = name.startswith("__") or name == "_abc_impl"
            if isinstance(value, property):
                members[name] = value.getter(self._late(value.fget))
            elif isinstance(value, (FunctionType, staticmethod, classmethod)) or not (
                special or isinstance(value, _ATOMS) or hasattr(type(value), "__get__")
            ):
                members[name] = _Member(value, self)
        if "__eq__" in members:
            members.setdefault("__hash__", cls.__hash__)

        def get_attribute(instance: Any, name: str) -> Any:
            getter: Any = cls.__getattribute__
            value = None
            try:
                value = getter(instance, name)
            finally:
                if value is None:
                    self._found_empty.add((id(instance), name))
            return value

        def set_attribute(instance: Any, name: str, value: Any) -> None:
            if id(instance) in self._captured:
                # An empty attribute may take scratch work or a cached constant, but not a flag or
                # a traced value that the next call would find where this one found nothing.
                remembers = (id(instance), name) in self._found_empty and (
                    isinstance(value, bool) or is_traced(value)
                )
                if remembers or getattr(instance, name, None) is not None:
                    raise refuse(memory.problem(f"the attribute {name}"), memory.MEND)
            setter: Any = cls.__setattr__
            setter(instance, name, value)

        members["__getattribute__"] = get_attribute
        members["__setattr__"] = set_attribute
        bases = [self._see(base, 0) for base in cls.__bases__ if _is_plain_class(base)]
        twin: type = type(cls)(cls.__name__, (cls, *bases), members)
        self.memory.watch_container(vars(twin))
        return twin

    def _late(self, function: Any) -> Callable[..., Any]:
        return lambda *args: self.see(function)(*args)

    def _instance(self, value: Any, see: Callable[[Any], Any]) -> Any:
        twin = object.__new__(self._see(type(value), 0))
        self._seen[id(value)] = (value, twin)
        self._captured.add(id(twin))
        for name, item in getattr(value, "__dict__", {}).items():
            vars(twin)[name] = see(item)
        for base in type(value).__mro__:
            for name, slot in vars(base).items():
                if isinstance(slot, MemberDescriptorType) and hasattr(value, name):
                    slot.__set__(twin, see(slot.__get__(value)))
        self.memory.watch_numbers(getattr(twin, "__dict__", {}))
        return twin

    def _opaque(self, value: Any, see: Callable[[Any], Any]) -> Any:
        """An object that cannot be copied safely stays itself, with its generators watched."""
        methods = [
            member
            for base in type(value).__mro__
            for member in vars(base).values()
            if isinstance(member, FunctionType)
        ]
        self._seeding_methods.update(
            method.__name__
            for method in methods
            if method.__name__ != "__init__"
            and not is_library(str(method.__module__))
            and scan(method.__code__).mentions & {"default_rng", "RandomState", "Random", "rvs"}
        )
        for item in [*getattr(value, "__dict__", {}).values(), *methods]:
            see(item)
        self.memory.watch_numbers(getattr(value, "__dict__", {}))
        return value
