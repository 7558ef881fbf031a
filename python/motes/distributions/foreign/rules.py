"""Calls into `scipy.stats` with traced arguments, and its draws, go to `frozen`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...trace import rule
from .frozen import Frozen, Gaussian, Shared, Univariate, frozen_of, parameter_names

_OF_A_VALUE = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf")
_MOMENTS = ("mean", "var", "std")

_UNIVARIATE = ("scipy.stats.rv_continuous", "scipy.stats.rv_discrete")
_MULTIVARIATE = {"multivariate_normal": Gaussian, "multinomial": Shared}
_FROZEN = (
    "scipy.stats._distn_infrastructure.rv_continuous_frozen",
    "scipy.stats._distn_infrastructure.rv_discrete_frozen",
    *(f"scipy.stats._multivariate.{name}_frozen" for name in _MULTIVARIATE),
)


def _serve(owners: tuple[str, ...], method: str, function: Callable[..., Any]) -> None:
    rule(*(f"{owner}.{method}" for owner in owners), always=method == "rvs")(function)


def _serve_family(
    owners: tuple[str, ...], freeze: Callable[..., Frozen], count: Callable[[Any], int]
) -> None:
    """`freeze` takes scipy's family and its parameters, of which there are `count(family)`."""

    def method(name: str) -> Callable[..., Any]:
        def call(family: Any, /, *args: Any, **kwargs: Any) -> Any:
            own = {it: kwargs.pop(it) for it in ("size", "random_state") if it in kwargs}
            values = [kwargs.pop(it) for it in ("x", "k", "q") if it in kwargs]
            if name == "rvs":
                args, values = args[: count(family)], list(args[count(family) :])
            elif name in _OF_A_VALUE and not values:
                args, values = args[1:], list(args[:1])
            return getattr(freeze(family, *args, **kwargs), name)(*values, **own)

        return call

    for name in ("__call__", "freeze"):
        _serve(owners, name, freeze)
    for name in (*_OF_A_VALUE, *_MOMENTS, "rvs"):
        _serve(owners, name, method(name))


def _frozen_method(name: str) -> Callable[..., Any]:
    return lambda it, /, *args, **kwargs: getattr(frozen_of(it), name)(*args, **kwargs)


def _without_family(kind: Callable[..., Frozen]) -> Callable[..., Frozen]:
    return lambda _, /, *args, **kwargs: kind(*args, **kwargs)


_serve_family(_UNIVARIATE, Univariate, lambda it: len(parameter_names(it)))
for _name, _kind in _MULTIVARIATE.items():
    _serve_family((f"scipy.stats.{_name}",), _without_family(_kind), lambda _: 2)
for _name in (*_OF_A_VALUE, "rvs"):
    _serve(_FROZEN, _name, _frozen_method(_name))
