"""Square roots of covariance matrices, which may be singular.

Tolerances are relative to the matrix's own diagonal, so the units do not matter. A matrix that
fails them has a second chance, with its variances raised by their round-off.
"""

from __future__ import annotations

from functools import partial, reduce

import numpy as np

from .._arguments import Floats
from ..trace import Expr, apply
from .algebra import ONE, ZERO, Exprs, all_of, inner, matrix, product, select, total, vector

#: A correlation matrix may miss symmetry or definiteness by this much through round-off.
_SLACK = 1e-8
#: A variance that the other components explain but for this share of it counts as explained.
_EXPLAINED = 16 * float(np.finfo(np.float64).eps)


def _nudged(cov: Floats) -> Floats:
    """With each variance raised by the round-off of the greatest that it is correlated with.

    A small variance may be what is left of a difference, as in I - q q', and be wrong by that much.
    """
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    greatest = np.where(cov != 0, variances[..., None, :], 0).max(axis=-1, initial=0)
    nudged: Floats = cov + np.eye(size := cov.shape[-1]) * (size * _EXPLAINED * greatest)[..., None]
    return nudged


def fault_of(cov: Floats) -> str | None:
    """What keeps it from being a covariance as it stands."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        return f"positive semi-definite, but it has the variance {variances.min():g}"
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return None
    scale = np.sqrt(variances)
    bound = scale[..., :, None] * scale[..., None, :]
    asymmetry = np.abs(cov - np.swapaxes(cov, -1, -2))
    if (asymmetry > _SLACK * bound).any():
        return f"symmetric, but it differs from its transpose by {asymmetry.max():g}"
    correlation = cov / np.where(bound > 0, bound, 1.0)
    if (cov[bound == 0] != 0).any() or np.linalg.eigvalsh(correlation).min() < -_SLACK:
        least = np.linalg.eigvalsh(cov).min()
        return f"positive semi-definite, but it has the eigenvalue {least:g}"
    return None


def check_covariance(name: str, cov: Floats) -> None:
    """Raise ValueError unless `cov` (..., n, n) is symmetric and positive semi-definite."""
    if not np.isfinite(cov).all():
        raise ValueError(f"{name} must be finite, but it holds {cov[~np.isfinite(cov)][0]}")
    if (fault := fault_of(cov)) and fault_of(_nudged(cov)):
        raise ValueError(f"{name} must be {fault}")


def constant_factor(cov: Floats) -> Floats:
    """L with L L' = cov, of shape (n, rank); lower triangular if cov is regular."""
    if np.count_nonzero(cov) == np.count_nonzero(live := cov.diagonal() > 0):
        scale = np.sqrt(variances := cov.diagonal()[live])
        factor = np.zeros((len(cov), len(scale)))
        factor[live, range(len(scale))] = scale * np.sqrt(variances / (scale * scale))
        return factor
    for tried in (cov, _nudged(cov)):
        scale = np.sqrt(np.maximum(np.diag(tried), 0))
        live = scale > 0
        correlation = tried[np.ix_(live, live)] / np.outer(scale[live], scale[live])
        values, vectors = np.linalg.eigh(correlation)
        if values.min(initial=0) >= -_SLACK and not tried[~live].any():
            break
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
    return _cholesky(cov, explained)[:2]


def _cholesky(cov: Exprs, explained: float) -> tuple[Exprs, Expr, list[tuple[Expr, Expr, Expr]]]:
    """Also what is left of each entry, its squared scale, and whether the factor has taken it."""
    n = len(cov)
    rows = [[ZERO] * n for _ in range(n)]
    sound, rests, is_filled = [], [], [False] * n
    for j in range(n):
        pivot = _less(cov[j, j], inner(rows[j][:j], rows[j][:j]))
        regular = pivot > explained * cov[j, j]
        sound.append(pivot >= -_SLACK * cov[j, j])
        rests.append((pivot, cov[j, j] * cov[j, j], regular))
        rows[j][j] = select(regular, apply("sqrt", pivot), 0.0)
        inverse = select(regular, 1.0 / rows[j][j], 0.0)
        for i in range(j + 1, n):
            if cov[i, j].constant == cov[j, i].constant == 0 and not is_filled[i]:
                continue
            is_filled[i] = True
            rest = _less(cov[i, j], inner(rows[i][:j], rows[j][:j]))
            rows[i][j] = product(rest, inverse)
            bound = cov[i, i] * cov[j, j]
            if rest.constant != 0:
                sound.append(select(regular, ONE, rest * rest <= _SLACK * bound))
                rests.append((rest, bound, regular))
            if cov[i, j] is not cov[j, i] and not cov[i, j].constant == cov[j, i].constant == 0:
                gap = cov[i, j] - cov[j, i]
                sound.append(gap * gap <= _SLACK**2 * bound)
    return matrix(rows), all_of(sound), rests


def tolerant_factor(cov: Exprs) -> tuple[Exprs, Expr, list[Expr]]:
    """As `traced_factor`, but where that misses `cov`, the factor of `cov` plus its round-off.

    Cholesky's method magnifies the round-off of a singular matrix by one over a small pivot, but
    is stable on one that is just regular. No variance is raised by much more than the first
    factor missed, so a small one beside a great one keeps its digits. The last result is the first
    factor's diagonal, which has a 0 if `cov` is singular.
    """
    root, sound, rests = _cholesky(cov, _EXPLAINED)
    indices, pivots = range(len(cov)), list(root.diagonal())
    linked = [[j for j in indices if j != i and cov[i, j].constant != 0] for i in indices]
    if not any(linked):
        return root, sound, pivots
    misses = [
        select(taken, 0.0, select(rest * rest > bound, 1.0, _ratio(rest * rest, bound)))
        for rest, bound, taken in rests
    ]
    variances, greater = list(cov.diagonal()), partial(apply, "max")
    missed = apply("sqrt", reduce(greater, misses))
    raised, rounding = cov.copy(), len(cov) * _EXPLAINED
    for i, others in enumerate(linked):
        greatest = reduce(greater, [variances[j] for j in others], variances[i])
        size = abs(variances[i]) + total(_ratio(cov[i, j] ** 2, variances[j]) for j in others)
        raised[i, i] = variances[i] + apply("min", rounding * greatest, 4.0 * missed * size)
    other, is_sound = traced_factor(raised)
    better = all_of([missed > _SLACK, is_sound])
    chosen = vector(select(better, a, b) for a, b in zip(other.flat, root.flat, strict=True))
    return chosen.reshape(root.shape), greater(sound, better), pivots


def _ratio(a: Expr, b: Expr) -> Expr:
    return select(b > 0, a / b, 0.0)


def _less(a: Expr, b: Expr) -> Expr:
    return a if b.constant == 0 else a - b


def square_factor(cov: Floats) -> Floats:
    """As `constant_factor`, with columns of zeros to make it square."""
    root, found = np.zeros(cov.shape), constant_factor(cov)
    root[:, : found.shape[1]] = found
    return root


def leading_replaced(whole: Floats, factor: Floats, mean: Floats, cov: Floats) -> dict[str, Floats]:
    """A Gaussian's "mean" and "factor", with new first components, independent of the rest."""
    n, joined = len(mean), np.zeros((len(whole), len(whole)))
    joined[:n, :n] = square_factor(cov)
    if n < len(whole):
        joined[n:, n:] = square_factor(factor[n:] @ factor[n:].T)
    return {"mean": np.append(mean, whole[n:]), "factor": joined}
