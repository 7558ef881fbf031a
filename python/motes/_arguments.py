"""Checks of plain arguments, with messages that name the argument and what it needs."""

from __future__ import annotations

import hashlib
import math
import numbers
import os
import sys
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _core

Floats: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = "int | np.random.Generator | None"


def whole_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """An int in a range. A float that is whole, such as 1e5, counts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    number = math.trunc(value) if isinstance(value, float) else int(value)  # type: ignore[call-overload]
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}")
    return int(number)


def real_number(
    name: str,
    value: Any,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    exclusive: bool = False,
) -> float:
    """A finite float in a range, whose ends are left out if `exclusive`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    if number < least or (exclusive and number == least):
        raise ValueError(
            f"{name} must be {'above' if exclusive else 'at least'} {least:g}, not {number:g}"
        )
    if number > most or (exclusive and number == most):
        raise ValueError(
            f"{name} must be {'below' if exclusive else 'at most'} {most:g}, not {number:g}"
        )
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def thread_count(threads: Any) -> int:
    if threads is None:
        return _core.default_threads()
    return whole_number("threads", threads, 1, _core.MAX_THREADS)


def seed_bits(seed: Any) -> int:
    """64 bits to key random streams with; fresh ones for None."""
    if seed is None:
        return int.from_bytes(os.urandom(8))
    if isinstance(seed, numbers.Real):
        number = whole_number("seed", seed)
        if number < 2**64:
            return number
        return int.from_bytes(hashlib.blake2b(hex(number).encode(), digest_size=8).digest())
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**64, dtype=np.uint64))
    raise TypeError(f"seed must be a whole number, a numpy Generator or None, not {seed!r}")


def real_array(name: str, value: Any) -> Floats:
    """Any array-like of real numbers as float64, with NaN where it is masked or missing."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, str | bytes | dict | set) or value is None:
        raise TypeError(f"{name} must be numbers, not {value!r}")
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):
        # pandas: its nullable columns hold pd.NA, which numpy cannot convert.
        missing, value = np.asarray(value.isna()), np.asarray(value.to_numpy())
        if value.dtype == object:
            value = np.where(missing, np.nan, value)
    # A mask can exist only once someone has imported numpy.ma, which is slow to import.
    masks = sys.modules.get("numpy.ma")
    try:
        array = masks.asarray(value) if masks and _holds_mask(value, masks) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype == object:
        if pandas := sys.modules.get("pandas"):
            # What a loop over a nullable column yields.
            absent = np.reshape([item is pandas.NA for item in array.flat], array.shape)
            array = array.copy()
            array[absent.astype(bool)] = np.nan
        for item in array.flat:
            if not (item is None or isinstance(item, numbers.Number | np.bool_)) or isinstance(
                item, complex
            ):
                raise TypeError(f"{name} must hold real numbers, but it holds {item!r}")
    elif array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not values of dtype {array.dtype}")
    floats = array.astype(np.float64)
    return np.asarray(masks.filled(floats, np.nan) if masks else floats)


def _holds_mask(value: Any, masks: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(item, masks.MaskedArray) for item in value)
    return isinstance(value, masks.MaskedArray)
