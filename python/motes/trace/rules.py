"""Rules: what to call instead when a model calls a library with traced arguments."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])


class Rule(NamedTuple):
    function: Callable[..., Any]
    always: bool


_RULES: dict[str, Rule] = {}
_PROVIDERS: list[tuple[str, str]] = []


def rule(*names: str, always: bool = False) -> Callable[[_F], _F]:
    """Call the decorated function in place of the library's, if an argument is traced.

    Args:
        names: public dotted names of functions, ufuncs, classes or methods. Nothing is imported
            for them. A method's rule takes the object (or class) first, and serves subclasses.
        always: call it on constants too, as a sampler or a function with a callback needs.

    A rule may return NotImplemented, to leave the call to the library.

    >>> @rule("scipy.special.cosm1")
    ... def cosm1(x):
    ...     return -2 * np.sin(x / 2) ** 2
    """

    def register(function: _F) -> _F:
        _RULES.update(dict.fromkeys(names, Rule(function, always)))
        return function

    return register


def rules_in(module: str, *, library: str) -> None:
    """Import `module`, for its rules, once the user has imported `library` and a model uses it."""
    _PROVIDERS.append((library, module))


@dataclass
class Table:
    """The rules by the `id` of their function, and by the `id` of their method's owner."""

    functions: dict[int, Rule] = field(default_factory=dict)
    methods: dict[int, dict[str, Rule]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.functions or self.methods)

    def methods_of(self, owner: Any) -> dict[str, Rule]:
        bases = (owner if isinstance(owner, type) else type(owner)).__mro__
        found: dict[str, Rule] = {}
        for source in (*bases[::-1], owner):
            found |= self.methods.get(id(source), {})
        return found


def rules_for(package: str) -> Table:
    """The rules for those modules of a top-level package that have been imported."""
    for library, module in _PROVIDERS:
        if library.partition(".")[0] == package and library in sys.modules:
            importlib.import_module(module)
    return _resolve(package, len(_RULES), len(sys.modules))


@lru_cache(maxsize=16)
def _resolve(package: str, *versions: int) -> Table:
    table = Table()
    for name, found in list(_RULES.items()):
        root, *path, last = name.split(".")
        owner: Any = sys.modules.get(root) if root == package else None
        for part in path:
            owner = _member(owner, part)
        if (target := _member(owner, last)) is None:
            continue
        if isinstance(owner, ModuleType):
            table.functions[id(target)] = found
        else:
            table.methods.setdefault(id(owner), {})[last] = found
            if isinstance(vars(owner).get(last), staticmethod):
                # Taken from its class, it no longer says whose it is.
                table.functions[id(target)] = Rule(partial(found.function, owner), found.always)
    return table


def _member(owner: Any, name: str) -> Any:
    # `getattr` would make scipy import a subpackage.
    return vars(owner).get(name) if isinstance(owner, ModuleType) else getattr(owner, name, None)
