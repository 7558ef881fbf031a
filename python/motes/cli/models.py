"""`--model`, `--set` and `--filter`: from names on the command line to objects."""

from __future__ import annotations

import ast
import inspect
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import motes

from ..errors import TraceError
from ..filtering import driver_of
from ..fitting.filters import AnyModel
from ..fitting.maximum_likelihood import family_of
from ..io.options import Say, listed, shown
from ..model.layout import Described, Layout, layout_of

_USABLE = AnyModel | motes.Filter | motes.Candidate
_SHORT_NAMES = {"kf": "kalman", "ekf": "extended-kalman", "ukf": "unscented-kalman"}
_SHORT_NAMES |= {"bootstrap": "particle"}


def model_file(spec: str) -> tuple[Path, str] | None:
    """The file and the name in `file.py:name`, or None if `spec` is a ready model's name."""
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", spec, re.I):
        return Path(match[1]), match[2] or "model"
    return None


def model_files(specs: Sequence[str]) -> list[Path]:
    return [found[0] for spec in specs if (found := model_file(spec))]


def parse_settings(option: str, pairs: Sequence[str]) -> dict[str, Any]:
    """Each value is a Python literal, or else text."""
    settings = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not (name := name.strip().replace("-", "_")).isidentifier():
            raise ValueError(f"{option} takes NAME=VALUE, such as level_std=0.5, not {shown(pair)}")
        try:
            settings[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            settings[name] = text
    return settings


def find_model(spec: str, settings: dict[str, Any], say: Say, *, several: bool = False) -> Any:
    """What the user's file defines, a model, or the name of a ready model that is to be fitted.

    With `several`, the file may define a list or a dict of them.
    """
    if found := model_file(spec):
        value = defined(*found)
        if callable(value):
            value = _called(spec, value, settings)
        elif settings:
            raise ValueError(f"--set needs a function that builds the model, and {spec} is not one")
        if not isinstance(value, _USABLE | ((list | tuple | dict) if several else _USABLE)):
            raise ValueError(
                f"{spec} gives an object of type {type(value).__name__}; a Model, a filter, a "
                "Candidate or a function that returns one is needed"
            )
        return value
    from .. import models
    from ..selection import READY

    name = re.sub("[- ]", "_", spec.lower())
    if name in READY and not settings:
        return name
    built = [name for name in models.__all__ if _builds_model(getattr(models, name))]
    if name in READY and name not in built:
        raise ValueError(f"{name} sets its own parameters, so it takes no --set")
    if name not in built:
        raise ValueError(
            f"--model {shown(spec)} is neither file.py:name nor a ready model; "
            f"those are {listed(dict.fromkeys([*READY, *built]))}"
        )
    model = _called(name, getattr(models, name), settings)
    parameters = inspect.signature(getattr(models, name)).parameters.values()
    used = (f"{each.name}={settings.get(each.name, each.default)}" for each in parameters)
    say(f"model: {name}({', '.join(used)}), not fitted (--set)")
    return model


def observed_count(subject: Any) -> int | None:
    """How many values a row the subject takes, if that is known before it is fitted."""
    if isinstance(subject, motes.Candidate):
        subject = family_of(subject).first
    layout = _layout(subject)
    return None if layout is None else int(layout.n_observed)


def check_inputs(subject: Any, given: int) -> None:
    layout = _layout(subject)
    if layout is not None and layout.n_inputs != given:
        raise ValueError(
            f"the model reads {layout.n_inputs} inputs a row, and --input names {given} columns"
        )
    if given and (subject is None or isinstance(subject, str)):
        raise ValueError("the ready models read no inputs; --input needs --model file.py:name")


def _layout(subject: Any) -> Layout | None:
    if isinstance(subject, motes.Filter):
        return driver_of(subject).layout
    return layout_of(subject) if isinstance(subject, Described) else None


def filter_kinds() -> dict[str, type[motes.Filter]]:
    """The filters that take a model, by names such as "extended-kalman"."""
    exported = [getattr(motes, name) for name in motes.__all__]
    return {
        re.sub("(?<=.)(?=[A-Z])", "-", kind.__name__.removesuffix("Filter")).lower(): kind
        for kind in exported
        if isinstance(kind, type) and issubclass(kind, motes.Filter) and "model" in _accepted(kind)
    }


def find_filter(name: str) -> type[motes.Filter]:
    kinds = filter_kinds()
    plain = re.sub("[-_ ]|filter$", "", _SHORT_NAMES.get(name.lower(), name).lower())
    for known, kind in kinds.items():
        if known.replace("-", "") == plain:
            return kind
    raise ValueError(f"--filter {shown(name)} is not one of {listed(kinds)}")


def build_filter(kind: Any, model: Any, settings: dict[str, Any], seed: int) -> motes.Filter:
    accepted = _accepted(kind)
    if unknown := [name for name in settings if name not in accepted]:
        options = [name for name in accepted if name != "model"]
        raise ValueError(
            f"{kind.__name__} has no setting {unknown[0]}; it has {listed(options) or 'none'}"
        )
    defaults = {"seed": seed} if "seed" in accepted else {}
    if issubclass(kind, motes.ParticleFilter):
        defaults["n_particles"] = 10_000
    try:
        inspect.signature(kind).bind(model, **defaults | settings)
    except TypeError as error:
        raise ValueError(f"{kind.__name__}: {error}; give it as --filter-set NAME=VALUE") from None
    built: motes.Filter = kind(model, **defaults | settings)
    return built


@contextmanager
def blaming(files: Sequence[Path]) -> Iterator[None]:
    """Turn whatever the user's code raises into one message, with its file and line."""
    try:
        yield
    except TraceError:
        raise  # It shows the line itself.
    except (Exception, SystemExit) as error:
        own = {str(file.resolve()): file for file in files}
        frames = traceback.extract_tb(error.__traceback__)
        places = [(frame.filename, frame.lineno) for frame in frames if frame.filename in own]
        text = str(error)
        if isinstance(error, SyntaxError) and error.filename in own:
            places, text = [(str(error.filename), error.lineno)], error.msg
        if not places:
            raise
        name, line = places[-1]
        raise ValueError(f"{own[name]}, line {line}: {type(error).__name__}: {text}") from None


def _accepted(kind: type) -> list[str]:
    """The constructor's parameters, with those that it passes on to its base."""
    names: list[str] = []
    for base in kind.__mro__:
        if "__init__" in vars(base):
            parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            names += [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
            if all(each.kind != each.VAR_KEYWORD for each in parameters):
                break
    return list(dict.fromkeys(names))


def _builds_model(function: Any) -> bool:
    return callable(function) and "Model" in str(inspect.signature(function).return_annotation)


def defined(file: Path, name: str) -> Any:
    path = file.resolve()
    # Compiled here rather than imported, which would leave a cache beside the user's file.
    code = compile(file.read_bytes(), str(path), "exec", dont_inherit=True)
    module = types.ModuleType(f"_motes_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))
    exec(code, vars(module))
    if not hasattr(module, name):
        names = [
            key
            for key, value in vars(module).items()
            if isinstance(value, _USABLE) or getattr(value, "__globals__", None) is vars(module)
        ]
        raise ValueError(f"{file} defines no {shown(name)}; it has {listed(names) or 'no model'}")
    return getattr(module, name)


def _called(label: str, function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    signature = inspect.signature(function)
    try:
        signature.bind(**settings)
    except TypeError as error:
        raise ValueError(
            f"{label}: {error}; --set NAME=VALUE gives any of {listed(signature.parameters)}"
        ) from None
    return function(**settings)
