"""Resampling on its own."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._arguments import Floats, Seed, one_of, real_array, seed_bits, whole_number
from .._memory import require_memory


def resample(
    weights: ArrayLike, method: str = "systematic", *, size: int | None = None, seed: Seed = None
) -> NDArray[np.intp]:
    """Pick `size` indices (by default, one for each weight) in proportion to `weights`.

    The weights (N,) need not sum to 1. `method` is "systematic", "stratified", "multinomial",
    "residual" or "roulette". All but the last are unbiased and give sorted indices. A zero
    weight is never picked.

    >>> resample([0.5, 0.0, 0.25, 0.25])
    array([0, 0, 2, 3])
    """
    one_of("method", method, _core.RESAMPLING)
    plain = real_array("weights", weights)
    if plain.ndim != 1 or not plain.size:
        raise ValueError(f"weights has shape {plain.shape}; (N,) is needed, with N at least 1")
    count = len(plain) if size is None else whole_number("size", size, 0, _core.MAX_PARTICLES)
    require_memory(16 * len(plain) + 12 * count, f"resampling to size={count:,}")
    bits, indices = seed_bits(seed), np.empty(count, np.intp)
    try:
        _core.resample(np.require(plain, requirements=["C", "A"]), method, bits, indices)
    except ValueError:
        # Looked into only now, since looking takes as long as resampling.
        check_weights(plain)
        raise
    return indices


def check_weights(weights: Floats) -> None:
    if (invalid := ~np.isfinite(weights) | (weights < 0)).any():
        index = int(invalid.argmax())
        raise ValueError(
            f"weights must be finite and not negative, but weights[{index}] is {weights[index]}"
        ) from None
    if not weights.any():
        raise ValueError("weights are all zero; at least one must be positive") from None
