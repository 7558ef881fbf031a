"""The public names and signatures are pinned, because programs are written against them.

After adding to the interface, run this file to write the list anew. Nothing may leave the list or
change in it, except that a signature may gain optional arguments.
"""

import dataclasses
import importlib
import inspect
import subprocess
import sys
import types
from pathlib import Path

import pytest
import typer.main

import motes
from motes.cli import app

PINNED = Path(__file__).with_name("interface.txt")
MODULES = ["motes", "motes.models", "motes.localization", "motes.selection"]
#: Users are handed these and never make them, so their constructors may change.
HANDED_OUT = (
    motes.BatchStep,
    motes.Cluster,
    motes.Comparison,
    motes.Fit,
    motes.Forecast,
    motes.Result,
    motes.SimulationComparison,
    motes.SteadyState,
    motes.Step,
    motes.selection.DataCriteria,
    motes.selection.Entry,
    motes.selection.Predictions,
    motes.selection.SimulationEntry,
)


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(kind):
    fields = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    for name in sorted(fields | set(dir(kind))):
        owner = next((base for base in kind.__mro__ if name in vars(base)), kind)
        if not name.startswith("_") and owner.__module__.startswith("motes"):
            member = getattr(kind, name, None)
            yield name + (signature(member) if callable(member) else "")


def interface():
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module_name}.{name}"
            if module is not motes and getattr(motes, name, None) is value:
                yield path
                continue
            made_by_users = inspect.isfunction(value) or (
                inspect.isclass(value)
                and inspect.isfunction(value.__init__)
                and not (value is motes.Filter or issubclass(value, HANDED_OUT))
            )
            yield path + (signature(value) if made_by_users else "")
            if inspect.isclass(value):
                yield from (f"{path}.{member}" for member in members(value))
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        for parameter in command.params:
            yield f"$ motes {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text().splitlines()


@pytest.mark.parametrize("module_name", MODULES)
def test_nothing_is_exported_by_accident_or_without_a_docstring(module_name):
    module = importlib.import_module(module_name)
    exposed = {
        name: value
        for name, value in vars(module).items()
        if not name.startswith("_") and not isinstance(value, types.ModuleType)
    }
    assert set(exposed) <= set(module.__all__)
    assert [name for name, value in exposed.items() if callable(value) and not value.__doc__] == []


def test_the_stubs_match_the_native_module():
    from motes import _core

    stubs = Path(_core.__file__).with_name("_core.pyi").read_text()
    for name, value in vars(_core).items():
        if not name.startswith("_"):
            for part in [name, *(vars(value) if inspect.isclass(value) else ())]:
                assert part.startswith("_") or any(f"{part}{end}" in stubs for end in "(:"), (
                    name,
                    part,
                )


def test_importing_loads_numpy_alone():
    code = "import sys, numpy; old = set(sys.modules); import motes; print(*set(sys.modules) - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names <= {"motes", "numpy"}


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in interface()))
