"""The operations of a tape, and what each does to plain numbers.

The names and meanings are those of `rust/core/src/tape/op.rs`. Truth values are 0 and 1.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def wrap(angle: Any) -> Any:
    """Bring angles into (-pi, pi]. Every step is exact, so one already there is unchanged."""
    with np.errstate(invalid="ignore"):
        rest = np.fmod(angle, math.tau)
    return rest - math.tau * ((rest > math.pi) * 1.0 - (rest <= -math.pi))


def read_grid(table: NDArray[Any], row: Any, column: Any) -> Any:
    """The cells that hold (row, column), the nearest edge cell outside, and NaN for NaN."""
    i, j = (
        np.clip(np.nan_to_num(index), 0, length - 1).astype(np.intp)
        for index, length in zip((row, column), table.shape, strict=True)
    )
    return np.where(np.isnan(row) | np.isnan(column), np.nan, table[i, j].astype(float))[()]


def _lookup(table: Floats, index: float) -> float:
    return float(table[int(index)]) if 0 <= index < len(table) else math.nan


def _search(table: Floats, value: float) -> float:
    return value if math.isnan(value) else float(np.searchsorted(table, value, side="right"))


def _log_gamma(value: float) -> float:
    try:
        return math.lgamma(value)
    except (ValueError, OverflowError):
        return math.inf


def _quiet(ufunc: np.ufunc) -> Callable[..., float]:
    def evaluate(*values: float) -> float:
        with np.errstate(all="ignore"):
            return float(ufunc(*values))

    return evaluate


UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.absolute,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "mod": np.remainder,
    "floordiv": np.floor_divide,
    "pow": np.power,
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    **{
        name: getattr(np, name)
        for group in (
            ("sign", "copysign", "floor", "ceil", "trunc", "rint", "fmod"),
            ("sqrt", "cbrt", "hypot", "exp", "expm1", "log", "log1p"),
            ("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
        for name in group
    },
}

# Draws are absent: only the native generator knows their values.
EVALUATE: dict[str, Callable[..., float]] = {
    **{name: _quiet(ufunc) for name, ufunc in UFUNCS.items()},
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "select": lambda condition, a, b: a if condition else b,
    "wrap": wrap,
    "erf": math.erf,
    "erfc": math.erfc,
    "lgamma": _log_gamma,
}

ARITY: dict[str, int] = {
    **{name: ufunc.nin for name, ufunc in UFUNCS.items()},
    **dict.fromkeys(("wrap", "erf", "erfc", "lgamma"), 1),
    **dict.fromkeys(("scramble", "gamma_draw", "poisson_draw"), 2),
    "gammainc": 2,
    "gammaincc": 2,
    "betainc": 3,
    **dict.fromkeys(("select", "binomial_draw", "truncated_normal_draw"), 3),
}

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})

# A table operation takes as many arguments as its table has axes.
TABLE_ARITY = {"lookup": 1, "search": 1, "grid": 2}
EVALUATE_TABLE: dict[str, Callable[..., float]] = {
    "lookup": _lookup,
    "search": _search,
    "grid": read_grid,
}
