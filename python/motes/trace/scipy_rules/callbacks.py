"""scipy's searches and quadratures. They serve constants, and name a way out for traced values."""

from __future__ import annotations

import importlib
from functools import partial, wraps
from types import FunctionType, MethodType
from typing import Any

from motes.trace.array import is_traced
from motes.trace.context import current, refuse
from motes.trace.rules import rule

_SEARCHES = (
    *("bisect", "brenth", "brentq", "fixed_point", "fsolve", "newton", "root", "root_scalar"),
    *("least_squares", "minimize", "minimize_scalar"),
)
_WAYS_OUT = {
    "optimize": "write the iteration as a loop, such as Newton's `while abs(change) > 1e-12:`, or "
    "tabulate the solution beforehand and interpolate",
    "integrate": "sum over fixed points, as with np.polynomial.legendre.leggauss or "
    "scipy.integrate.simpson, or integrate with solve_ivp",
}


def _on_constants(module: str, name: str, /, *args: Any, **kwargs: Any) -> Any:
    if current.get() is None:
        return NotImplemented

    def checked(value: Any) -> Any:
        if is_traced(value):
            problem = f"scipy.{module}.{name} cannot be applied to traced values"
            raise refuse(problem, _WAYS_OUT[module])
        return value

    def watched(value: Any) -> Any:
        """A function may have traced values of its own."""
        if not isinstance(value, (FunctionType, MethodType, partial)):
            return checked(value)
        return wraps(value)(lambda *given, **options: checked(value(*given, **options)))

    function = getattr(importlib.import_module(f"scipy.{module}"), name)
    return function(*map(watched, args), **{key: watched(v) for key, v in kwargs.items()})


for _module, _names in {"optimize": _SEARCHES, "integrate": ("quad", "quad_vec")}.items():
    for _name in _names:
        rule(f"scipy.{_module}.{_name}", always=True)(partial(_on_constants, _module, _name))
