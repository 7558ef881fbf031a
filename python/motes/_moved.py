"""Released import paths that now lead elsewhere. Programs and pickles still name them."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: For each module that is gone, the one that has its names.
MODULES = {
    "motes.kalman._gain_filter": "motes.kalman",
    "motes.particle.point_mass": "motes.grid",
    "motes.particle.point_mass.filter": "motes.grid",
    "motes.selection.fitting": "motes.fitting",
    "motes.selection.likelihood": "motes.fitting",
    "motes.selection.many": "motes.batch",
    "motes.selection.ready": "motes.fitting.ready",
    "motes.selection.series": "motes.batch.series",
}

#: For each module that is still there, the names that have left it, and where they went.
NAMES = {
    "motes.distributions.composite": {"Custom": "motes.distributions.custom"},
    "motes.particle": {"PointMassFilter": "motes.grid", "PointMassResult": "motes.grid"},
}


def moved_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module in `NAMES`."""

    def find(name: str) -> Any:
        if name not in NAMES[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(NAMES[module][name]), name)

    return find


class _Importer:
    """Makes a module that is gone from the names of its heir."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in MODULES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        heir = vars(importlib.import_module(MODULES[module.__name__]))
        vars(module).update({name: heir[name] for name in heir if not name.startswith("__")})


def install() -> None:
    # First, since an old folder that an upgrade left behind would import as an empty package.
    sys.meta_path.insert(0, _Importer())
