"""`parametric`: a model whose parameters take new values without being traced again."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._arguments import Floats, real_array
from ..distributions.base import Check
from ..distributions.interface import formulas
from ..errors import TraceError, collecting_warnings
from ..trace import Expr, call_traced, symbols
from .compilation import CompiledModel
from .law import Law
from .model import Model, compiled, model_of
from .parameters import Parameters, drafting

#: The recording is compared with the model of plain numbers at this many states and rows.
_POINTS = 8


def parametric(build: Callable[..., Model], /, **params: Any) -> Model:
    """The model `build(**params)`, with parameters that `with_params` changes at no cost.

    `build` is traced on symbols, as a model's functions are. It is also called on these values,
    and the two models must agree.

    Args:
        params: a number or an array for each. Give `build` its other arguments, such as sizes and
            options, with `functools.partial`.

    >>> def walk(spread):
    ...     return Model(0.0, lambda x, step: Normal(x, spread), lambda x, step: Normal(x, 1))
    >>> model = parametric(walk, spread=0.1)
    >>> model.with_params(spread=0.5).params
    {'spread': 0.5}
    """
    if not callable(build):
        raise TypeError(f"build must be a function that returns a Model, not {build!r}")
    arrays = {name: _numbers(name, value) for name, value in params.items()}
    shapes = {name: value.shape for name, value in arrays.items()}
    unchecked = Parameters(shapes)
    values = unchecked.changed(np.zeros(unchecked.size), arrays)
    numbers = unchecked.by_name(values)
    plain = _built(build(**numbers))
    with drafting(unchecked.size) as draft, collecting_warnings():
        named = unchecked.symbols()
        function = partial(_by_name, build, list(named))
        faults: list[tuple[Expr, str]] = []
        slack: list[float] = []
        traced = call_traced(
            function, *named.values(), role="build", faults=faults, check=False, slack=slack
        )
    checks = draft.checks + [
        Check(where == 0, f"build raises {message}") for where, message in faults
    ]
    model, kind = compiled(_built(traced)), type(plain)
    checks += [
        check
        for law in model.laws
        for part in law.parts
        for check in formulas(part).argument_checks
    ]
    parameters = Parameters(shapes, checks, draft.stationary)
    model = CompiledModel(model.layout, model.laws, parameters, parameters.changed(values, {}))
    _require_agreement(build, model, compiled(plain), sum(slack))
    return model_of(model, kind)


def _by_name(build: Callable[..., Any], names: list[str], *values: Any) -> Any:
    return build(**dict(zip(names, values, strict=True)))


def _numbers(name: str, value: Any) -> Floats:
    try:
        array = real_array(name, value)
    except TypeError as error:
        raise TypeError(f"{error}; give what is not a parameter with functools.partial") from None
    if not array.size:
        raise ValueError(f"{name} is empty; a parameter is a number or an array of numbers")
    return array


def _built(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"build must return a motes.Model, but it returned {model!r}")
    if model.params:
        raise TraceError("build returns a model that has parameters already; return a plain one")
    return model


def _require_agreement(
    build: Any, traced: CompiledModel, plain: CompiledModel, slack: float
) -> None:
    for ours, theirs in zip(traced.laws, plain.laws, strict=True):
        if not _agree(traced, ours, theirs, slack):
            name = getattr(getattr(build, "func", build), "__name__", "build")
            raise TraceError(
                f"cannot trace {name}: on symbols it gives another {ours.role} than on the numbers "
                f"{traced.parameters.by_name(traced.values)}. Look for a test of a parameter's "
                "type, or for something that changes from call to call"
            )


def _agree(model: CompiledModel, ours: Law, theirs: Law, slack: float) -> bool:
    if [part.size for part in ours.parts] != [part.size for part in theirs.parts]:
        return False
    first, second = (
        [it for part in law.parts for it in formulas(part).traits] for law in (ours, theirs)
    )
    if len(first) != len(second):
        return False
    pairs = [
        (a, b)
        for a, b in zip(first, second, strict=True)
        if a.op != "const" or a.value != b.constant
    ]
    if not pairs:
        return True
    first, second = map(list, zip(*pairs, strict=True))
    keys = sorted(key for key in symbols(first + second) if key[0] != "param")
    # Small, positive and spread over scales, where most models are defined.
    points = np.exp(-3 * np.abs(np.sin(np.arange(1.0, 1 + len(keys) * _POINTS) ** 2)))
    given = points.reshape(len(keys), _POINTS)
    found = model.compile(first + second, keys, []).evaluate(given, np.empty(0))
    a, b = found[: len(first)], found[len(first) :]
    with np.errstate(invalid="ignore"):
        # A zero parameter may keep a term that its plain value drops, and a NaN with it.
        scale = np.abs(a) + np.abs(b) + 1e-6 * np.abs(np.nan_to_num(b, posinf=0, neginf=0)).max(0)
        return not (np.abs(a - b) > 1e-7 * scale + slack * (1 + np.abs(b))).any()
