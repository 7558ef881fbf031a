"""Priors that a linear model works out for itself: the stationary law, and diffuse states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _core
from ..distributions import Distribution, MultivariateNormal
from ..distributions.algebra import ZERO, Exprs
from ..distributions.multivariate import KnownFactorNormal
from ..trace import constants, substitute, symbols
from .parameters import UNSTABLE, derive_stationary


def without_infinities(cov: Any) -> tuple[Any, tuple[int, ...]]:
    """`P0` with 0 for its infinite variances, and the states that had them."""
    if cov.ndim != 2:
        return cov, ()
    diffuse = [i for i, it in enumerate(cov.diagonal()) if getattr(it, "constant", it) == np.inf]
    cov = cov.copy()
    cov[diffuse, diffuse] = ZERO if cov.dtype == object else 0.0
    for state in diffuse:
        if any(getattr(it, "constant", it) != 0 for it in (*cov[state], *cov[:, state])):
            raise ValueError(
                f"P0 gives state {state} infinite variance, so its covariances must be 0"
            )
    return cov, tuple(diffuse)


def stationary(mean: Any, F: Exprs, Q: Exprs, diffuse: Sequence[int]) -> Distribution:
    """The law that steps of 1 leave as it is, of the states that are not `diffuse`."""
    kept = [state for state in range(len(F)) if state not in diffuse]
    if not kept:
        return MultivariateNormal(mean, np.zeros(F.shape))
    block, size = np.ix_(kept, kept), len(kept)
    if any(entry.constant != 0 for entry in F[np.ix_(kept, diffuse)].flat):
        raise ValueError('with P0="stationary", no other state may follow a diffuse one')
    entries = substitute([*F[block].flat, *Q[block].flat], {("dt", 0): 1.0})
    if changing := sorted({f"step.{kind}" for kind, _ in symbols(entries) if kind != "param"}):
        raise ValueError(
            f'P0="stationary" needs F and Q that stay the same, but they depend on {changing[0]}'
        )
    cov, root = np.full((2, *F.shape), ZERO)
    if (values := constants(np.array(entries, object))) is None:
        cov[block], root[block] = derive_stationary(entries)
        return KnownFactorNormal(mean, cov, root)
    if (found := _core.stationary_cov(*values.reshape(2, size, size))) is None:
        raise ValueError(UNSTABLE)
    plain = np.zeros(F.shape)
    plain[block] = found.reshape(size, size)
    return MultivariateNormal(mean, plain)
