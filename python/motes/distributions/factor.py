"""Square roots of covariance matrices, which may be singular.

Every tolerance is relative to the matrix's own diagonal, so the units do not matter.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..trace import Expr, apply
from .algebra import ONE, ZERO, Exprs, all_of, inner, matrix, product, select

#: A correlation matrix may miss symmetry or definiteness by this much through round-off.
_SLACK = 1e-8
#: A variance that the other components explain but for this share of it counts as explained.
_EXPLAINED = 16 * float(np.finfo(np.float64).eps)


def check_covariance(name: str, cov: Floats) -> None:
    """Raise ValueError unless `cov` (..., n, n) is symmetric and positive semi-definite."""
    if not np.isfinite(cov).all():
        raise ValueError(f"{name} must be finite, but it holds {cov[~np.isfinite(cov)][0]}")
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise ValueError(
            f"{name} must be positive semi-definite, but it has the variance {variances.min():g}"
        )
    scale = np.sqrt(variances)
    bound = scale[..., :, None] * scale[..., None, :]
    asymmetry = np.abs(cov - np.swapaxes(cov, -1, -2))
    if (asymmetry > _SLACK * bound).any():
        raise ValueError(
            f"{name} must be symmetric, but it differs from its transpose by {asymmetry.max():g}"
        )
    correlation = cov / np.where(bound > 0, bound, 1.0)
    if (cov[bound == 0] != 0).any() or np.linalg.eigvalsh(correlation).min() < -_SLACK:
        raise ValueError(
            f"{name} must be positive semi-definite, "
            f"but it has the eigenvalue {np.linalg.eigvalsh(cov).min():g}"
        )


def constant_factor(cov: Floats) -> Floats:
    """L with L L' = cov, of shape (n, rank); lower triangular if cov is regular."""
    scale = np.sqrt(np.diag(cov))
    live = scale > 0
    correlation = cov[np.ix_(live, live)] / np.outer(scale[live], scale[live])
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _EXPLAINED * len(values)
    root = (
        np.linalg.cholesky(correlation) if kept.all() else vectors[:, kept] * np.sqrt(values[kept])
    )
    factor = np.zeros((len(cov), root.shape[1]))
    factor[live] = scale[live, None] * root
    return factor


def traced_factor(cov: Exprs, explained: float = _EXPLAINED) -> tuple[Exprs, Expr]:
    """Lower triangular L with L L' = cov, and whether cov is symmetric positive semi-definite.

    Cholesky's method, in which a component that the earlier ones explain gets a zero column.
    `explained` is the share of its variance that may be left over when it does.
    """
    n = len(cov)
    rows = [[ZERO] * n for _ in range(n)]
    sound = []
    for j in range(n):
        pivot = _less(cov[j, j], inner(rows[j][:j], rows[j][:j]))
        regular = pivot > explained * cov[j, j]
        sound.append(pivot >= -_SLACK * cov[j, j])
        rows[j][j] = select(regular, apply("sqrt", pivot), 0.0)
        inverse = select(regular, 1.0 / rows[j][j], 0.0)
        for i in range(j + 1, n):
            rest = _less(cov[i, j], inner(rows[i][:j], rows[j][:j]))
            rows[i][j] = product(rest, inverse)
            bound = cov[i, i] * cov[j, j]
            if rest.constant != 0:
                sound.append(select(regular, ONE, rest * rest <= _SLACK * bound))
            if cov[i, j] is not cov[j, i] and not cov[i, j].constant == cov[j, i].constant == 0:
                gap = cov[i, j] - cov[j, i]
                sound.append(gap * gap <= _SLACK**2 * bound)
    return matrix(rows), all_of(sound)


def _less(a: Expr, b: Expr) -> Expr:
    return a if b.constant == 0 else a - b
