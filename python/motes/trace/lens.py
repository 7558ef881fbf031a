"""Private twins of a user's functions and objects, which see the world ready for tracing.

A twin has the same code as its original. Only what it refers to differs: numpy is
`numpy_view`, an array is a read-only traced array, a random generator is a guard, and another
function or object of the user's is its twin. Nothing that others can see is changed.
"""

from __future__ import annotations

import builtins
from abc import ABC, ABCMeta
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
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

from motes.trace.array import frozen
from motes.trace.bytecode import STATE_MEND, carried_state, scan
from motes.trace.context import explain, is_library, refuse
from motes.trace.numpy_view import view_of
from motes.trace.randomness import Watch, guard_for, is_generator

_ATOMS = (float, int, str, bytes, complex, type(None), np.generic)
_LARGEST_CONTAINER = 2000
_DEEPEST_DATA = 12


class _ModuleView:
    def __init__(self, module: ModuleType, lens: Lens) -> None:
        self.__see: Callable[[str], Any] = lambda name: lens.see(getattr(module, name))

    def __getattr__(self, name: str) -> Any:
        value = self.__dict__[name] = self.__see(name)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if self.__dict__:
            raise refuse(carried_state(name), STATE_MEND)
        self.__dict__[name] = value


class _Member:
    """A class attribute, seen through the lens when it is first used."""

    def __init__(self, value: Any, lens: Lens) -> None:
        self._value, self._lens = value, lens

    def __get__(self, instance: Any, owner: type) -> Any:
        value, see = self._value, self._lens.see
        if isinstance(value, staticmethod):
            return see(value.__func__)
        if isinstance(value, classmethod):
            return MethodType(see(value.__func__), owner)
        if isinstance(value, FunctionType) and instance is not None:
            return MethodType(see(value), instance)
        return see(value)


def _is_plain_class(cls: type) -> bool:
    """Whether a class is the user's own, and can be subclassed without a side effect."""
    if type(cls) not in (type, ABCMeta) or is_library(cls.__module__):
        return False
    return (
        all(
            base in (object, ABC, Generic)
            or (not is_library(base.__module__) and "__init_subclass__" not in vars(base))
            for base in cls.__mro__
        )
        and bool(cls.__flags__ & _SUBCLASSABLE)
        and not any("__new__" in vars(base) for base in cls.__mro__[:-1])
    )


_SUBCLASSABLE = 1 << 10


class Lens:
    """Makes twins, each once, for one call of a model function."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        # Each original is held too, so that its id stays its own.
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._captured: set[int] = set()
        self._pending: list[Callable[[], None]] = []
        self._builtins = {**vars(builtins), "__import__": self._import}

    def see(self, value: Any) -> Any:
        """The twin of a value, or the value itself if it needs none."""
        twin = self._see(value, 0)
        while self._pending:
            self._pending.pop()()
        return twin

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
            return frozen(value) if ordinary else value
        if is_generator(value):
            self._watch.add(value)
        if (stand_in := guard_for(value) or view_of(value)) is not None:
            return stand_in
        if isinstance(value, ModuleType):
            name = value.__name__
            if name.partition(".")[0] in ("numpy", "os") or not is_library(name):
                return _ModuleView(value, self)
        elif isinstance(value, FunctionType):
            if not is_library(str(value.__globals__.get("__name__"))):
                return self._function(value)
        elif isinstance(value, MethodType):
            return MethodType(see(value.__func__), see(value.__self__))
        elif isinstance(value, partial):
            return partial(see(value.func), *see(value.args), **see(value.keywords))
        elif isinstance(value, (list, tuple, dict, MappingProxyType)):
            return self._container(value, see)
        elif isinstance(value, SimpleNamespace):
            return SimpleNamespace(**see(vars(value)))
        elif isinstance(value, type):
            return self._class(value) if _is_plain_class(value) else value
        elif _is_plain_class(type(value)):
            return self._instance(value, see)
        elif not is_library(type(value).__module__):
            return self._opaque(value, see)
        return value

    def _container(self, value: Any, see: Callable[[Any], Any]) -> Any:
        if len(value) > _LARGEST_CONTAINER:
            return value
        mapping = not isinstance(value, (list, tuple))
        items = list(value.values() if mapping else value)
        twins = list(map(see, items))
        if all(a is b for a, b in zip(items, twins, strict=True)):
            return value
        if type(value) in (dict, OrderedDict, MappingProxyType):
            return type(value)(dict(zip(value, twins, strict=True)))
        if type(value) in (list, tuple):
            return type(value)(twins)
        return value._make(twins) if hasattr(value, "_make") else value

    def _function(self, function: FunctionType) -> Any:
        code, original = function.__code__, function.__globals__
        found = scan(code)
        if found.fault:
            problem, mend, line = found.fault

            def fail(*args: Any, **kwargs: Any) -> NoReturn:
                raise explain(problem, mend, (code.co_filename, line))

            return fail
        if id(original) not in self._namespaces:
            self._namespaces[id(original)] = {**original, "__builtins__": self._builtins}
        namespace = self._namespaces[id(original)]
        cells = tuple(map(self._cell, code.co_freevars, function.__closure__ or ()))
        twin = FunctionType(code, namespace, function.__name__, None, cells)
        twin.__qualname__ = function.__qualname__

        def fill() -> None:
            namespace.update(
                {name: self._see(original[name], 0) for name in found.names & original.keys()}
            )
            twin.__defaults__ = self._see(function.__defaults__, 0)
            twin.__kwdefaults__ = self._see(function.__kwdefaults__, 0)
            vars(twin).update(self._see(vars(function), 0))

        self._pending.append(fill)
        return twin

    def _cell(self, name: str, cell: CellType) -> CellType:
        try:
            value = cell.cell_contents
        except ValueError:
            return cell
        # `super()` needs the real class.
        if name == "__class__" or isinstance(value, _ATOMS):
            return cell
        twin = CellType()
        self._pending.append(lambda: setattr(twin, "cell_contents", self._see(value, 0)))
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

        def set_attribute(instance: Any, name: str, value: Any) -> None:
            if id(instance) in self._captured and getattr(instance, name, None) is not None:
                raise refuse(carried_state(f"the attribute {name}"), STATE_MEND)
            setter: Any = cls.__setattr__
            setter(instance, name, value)

        members["__setattr__"] = set_attribute
        bases = [self._see(base, 0) for base in cls.__bases__ if _is_plain_class(base)]
        twin: type = type(cls)(cls.__name__, (cls, *bases), members)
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
        return twin

    def _opaque(self, value: Any, see: Callable[[Any], Any]) -> Any:
        """An object that cannot be copied safely stays itself, with its generators watched."""
        for item in getattr(value, "__dict__", {}).values():
            see(item)
        return value
