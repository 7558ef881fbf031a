"""Products and small dense linear algebra, unrolled into scalar operations.

A product leaves out every term with a constant zero factor, so a sparse matrix costs only its
entries. This differs from numpy only where the other factor is NaN or infinite.
"""

from __future__ import annotations

import math
import string
from collections import Counter
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from motes.trace.array import Exprs, each, expressions, pack, traced_array
from motes.trace.context import unsupported
from motes.trace.expr import ONE, ZERO, Expr, apply, typed
from motes.trace.paths import require
from motes.trace.protocols import Method
from motes.trace.reductions import along
from motes.trace.scalars import product, select, total, truth

Rows = list[list[Expr]]


def _contract(*factors: Exprs) -> Exprs:
    """Broadcast the factors, multiply them and sum over the last axis."""
    shape = np.broadcast_shapes(*(factor.shape for factor in factors))
    rows = [
        np.broadcast_to(factor, shape).reshape(math.prod(shape[:-1]), shape[-1]).tolist()
        for factor in factors
    ]
    sums = [total(map(product, zip(*row, strict=True))) for row in zip(*rows, strict=True)]
    if all(factor.size and all(item.boolean for item in factor.flat) for factor in factors):
        sums = list(map(truth, sums))
    return pack(sums, shape[:-1])


def _inner_products(a: Exprs, b: Exprs, shapes: Any) -> Exprs:
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"shapes {shapes[0]} and {shapes[1]} do not fit a matrix product")
    return _contract(a, b)


def _matmul(a: Any, b: Any) -> Exprs:
    a, b = expressions(a), expressions(b)
    shapes = (a.shape, b.shape)
    if not (a.ndim and b.ndim):
        raise ValueError("a matrix product needs arrays; use * to multiply by a scalar")
    if b.ndim > 1:
        b = b.swapaxes(-1, -2)
        a, b = (a[..., None, :], b[..., None, :, :]) if a.ndim > 1 else (a, b)
    return _inner_products(a, b, shapes)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Exprs:
    a, b = expressions(a), expressions(b)
    first, second = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    first, second = np.atleast_1d(first).tolist(), np.atleast_1d(second).tolist()
    summed = [a.shape[i] for i in first]
    if summed != [b.shape[i] for i in second]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    last = range(-len(summed), 0)
    a, b = np.moveaxis(a, first, last), np.moveaxis(b, second, last)
    left, right = a.shape[: a.ndim - len(summed)], b.shape[: b.ndim - len(summed)]
    length = math.prod(summed)
    return _contract(a.reshape(*left, *[1] * len(right), length), b.reshape(*right, length))


def _dot(a: Any, b: Any, last: bool = False) -> Exprs:
    a, b = expressions(a), expressions(b)
    return _tensordot(a, b, (-1, -1 if last or b.ndim == 1 else -2) if a.ndim and b.ndim else 0)


def _vecdot(a: Any, b: Any) -> Exprs:
    a, b = expressions(a), expressions(b)
    return _inner_products(a, b, (a.shape, b.shape))


def _outer(a: Any, b: Any) -> Exprs:
    return _tensordot(expressions(a).ravel(), expressions(b).ravel(), 0)


def _kron(a: Any, b: Any) -> Exprs:
    a, b = expressions(a), expressions(b)
    n = max(a.ndim, b.ndim)
    a, b = np.array(a, ndmin=n), np.array(b, ndmin=n)
    paired = _tensordot(a, b, 0).transpose([i + half for i in range(n) for half in (0, n)])
    return paired.reshape([i * j for i, j in zip(a.shape, b.shape, strict=True)])


def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Exprs:
    if not isinstance(subscripts, str):
        raise unsupported("numpy.einsum without a string of subscripts")
    arrays = [expressions(operand) for operand in operands]
    # numpy checks the subscripts against the shapes.
    np.einsum(subscripts, *(np.zeros(array.shape) for array in arrays))
    left, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    terms, batch = [], ""
    for term, array in zip(left.split(","), arrays, strict=True):
        letters = spare[: array.ndim - len(term.replace("...", ""))][::-1]
        terms.append(term.replace("...", letters))
        batch = max(batch, letters, key=len)
    counts = Counter(left.replace(",", "").replace(".", ""))
    if not arrow:
        output = "..." + "".join(sorted(letter for letter in counts if counts[letter] == 1))
    output = output.replace("...", batch)
    order = output + "".join(letter for letter in counts if letter not in output)
    lengths = dict.fromkeys(order, 1)
    for term, array in zip(terms, arrays, strict=True):
        lengths.update({c: n for c, n in zip(term, array.shape, strict=True) if n != 1})
    shape = tuple(lengths.values())
    grids = dict(zip(order, np.indices(shape, sparse=True), strict=True))
    flat = (*shape[: len(output)], math.prod(shape[len(output) :]))
    factors = []
    for term, array in zip(terms, arrays, strict=True):
        index: list[Any] = [grids[c] % max(n, 1) for c, n in zip(term, array.shape, strict=True)]
        factors.append(np.broadcast_to(array[(*index, ...)], shape).reshape(flat))
    return _contract(*factors)


def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = (np.moveaxis(expressions(side), axis, -1) for side in (a, b))
    if not {a.shape[-1], b.shape[-1]} <= {2, 3}:
        raise ValueError(f"a cross product needs 2 or 3 components, got {a.shape} and {b.shape}")
    is_flat = a.shape[-1] == b.shape[-1] == 2
    a, b = (
        np.insert(side, 2, expressions(0), -1) if side.shape[-1] == 2 else side for side in (a, b)
    )
    after, before = [1, 2, 0], [2, 0, 1]
    result = each(
        lambda p, q, r, s: _less_product(product((p, q)), r, s),
        *(a[..., after], b[..., before], a[..., before], b[..., after]),
    )
    return result[..., 2] if is_flat else np.moveaxis(result, -1, axis)


def _less_product(start: Expr, a: Expr, b: Expr) -> Expr:
    return apply("sub", start, product((a, b)))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    values = traced_array(x).astype(float)
    axes = tuple(range(values.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    if ord is None or (ord, len(axes)) in ((2, 1), ("fro", 2)):
        return np.sqrt((values * values).sum(axes, keepdims=keepdims))
    sizes = abs(values)
    if len(axes) == 2 and ord in (1, -1, math.inf, -math.inf):
        sizes = sizes.sum(axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
    elif len(axes) != 1 or isinstance(ord, str):
        raise unsupported(f"numpy.linalg.norm with ord={ord!r} over {len(axes)} axes")
    elif ord == 0:
        return (sizes != 0).sum(axes, keepdims=keepdims)
    elif abs(ord) != math.inf:
        return (sizes**ord).sum(axes, keepdims=keepdims) ** (1 / ord)
    return (sizes.max if ord > 0 else sizes.min)(axes, keepdims=keepdims)


def _vector_norm(x: Any, *, axis: int | None = None, ord: float = 2) -> Any:
    return _norm(expressions(x).ravel() if axis is None else x, ord, axis)


def _square(a: Any) -> Rows:
    matrix = expressions(a)
    if matrix.ndim > 2:
        raise unsupported("numpy.linalg on a stack of matrices")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise np.linalg.LinAlgError(f"expected a square matrix, got shape {matrix.shape}")
    rows: Rows = each(lambda item: typed(item, False), matrix).tolist()
    return rows


def _eliminate(rows: Rows) -> Expr:
    """Make the leading square upper triangular, in place; return the permutation's sign.

    Partial pivoting is done with selections, as the largest entry is not known yet.
    """
    sign = ONE
    for k in range(len(rows)):
        below = [i for i in range(k + 1, len(rows)) if rows[i][k].constant != 0]
        for i in below:
            swap = abs(rows[i][k]) > abs(rows[k][k])
            pairs = list(zip(rows[k][k:], rows[i][k:], strict=True))
            rows[k][k:] = [select(swap, b, a) for a, b in pairs]
            rows[i][k:] = [select(swap, a, b) for a, b in pairs]
            sign = select(swap, -sign, sign)
        pivot = select(rows[k][k] == 0, ONE, rows[k][k])
        for i in below:
            factor = rows[i][k] / pivot
            for j in range(k + 1, len(rows[i])):
                rows[i][j] = _less_product(rows[i][j], factor, rows[k][j])
    return sign


def _solve(a: Any, b: Any) -> Exprs:
    rows, right = _square(a), expressions(b)
    n = len(rows)
    if right.ndim not in (1, 2) or len(right) != n:
        raise ValueError(f"cannot solve a {n} x {n} system for a right side of {right.shape}")
    rows = [row + extra for row, extra in zip(rows, right.reshape(n, -1).tolist(), strict=True)]
    _eliminate(rows)
    for i in reversed(range(n)):
        for column in range(n, len(rows[i])):
            rest = rows[i][column]
            for j in range(i + 1, n):
                rest = _less_product(rest, rows[i][j], rows[j][column])
            rows[i][column] = ZERO if rest.constant == 0 else rest / rows[i][i]
    return pack([item for row in rows for item in row[n:]], right.shape)


def _inverse(a: Any) -> Exprs:
    return _solve(a, np.eye(len(_square(a))))


def _determinant(a: Any) -> Expr:
    rows = _square(a)
    if len(rows) == 2:
        return _less_product(product((rows[0][0], rows[1][1])), rows[0][1], rows[1][0])
    sign = _eliminate(rows)
    return product([sign, *(row[i] for i, row in enumerate(rows))])


class _Signed(NamedTuple):
    sign: Expr
    logabsdet: Expr


def _log_determinant(a: Any) -> Any:
    rows = _square(a)
    sign, pivots = _eliminate(rows), [row[i] for i, row in enumerate(rows)]
    signs = product([sign, *(apply("sign", pivot) for pivot in pivots)])
    return _Signed(signs, total(apply("log", abs(pivot)) for pivot in pivots))


def _pseudoinverse(a: Any, rcond: Any = None) -> Any:
    """Of a matrix of full rank, by the Gram-Schmidt process."""
    matrix = traced_array(a).astype(float)
    if matrix.ndim != 2:
        raise unsupported("numpy.linalg on a stack of matrices")
    if matrix.shape[0] < matrix.shape[1]:
        return _pseudoinverse(matrix.T, rcond).T
    columns: list[Any] = []
    for column in matrix.T:
        # Twice, which makes them orthogonal to round-off.
        for unit in columns * 2:
            column = column - (unit @ column) * unit
        size = np.linalg.norm(column)
        least = max(rcond or 0, 1e-13) * np.linalg.norm(matrix)
        require(~(size <= least), "pinv and lstsq are traced for matrices of full rank only")
        columns.append(column / size)
    turned = traced_array(columns)
    return np.linalg.solve(np.triu(turned @ matrix), turned)


def _least_squares(a: Any, b: Any, rcond: Any = None) -> tuple[Any, ...]:
    a, b = traced_array(a), traced_array(b)
    solution = _pseudoinverse(a, rcond) @ b
    squares = np.atleast_1d(((a @ solution - b) ** 2).sum(0))
    # The singular values are not traced.
    return solution, squares[: len(squares) * (len(a) > a.shape[1])], min(a.shape), None


def _cholesky(a: Any, *, upper: bool = False) -> Exprs:
    rows = _square(expressions(a).T if upper else a)
    factor = expressions(np.zeros((len(rows), len(rows))))
    for i, row in enumerate(rows):
        for j in range(i + 1):
            rest = row[j]
            for k in range(j):
                rest = _less_product(rest, factor[i, k], factor[j, k])
            if i == j:
                factor[i, j] = apply("sqrt", rest)
            elif rest.constant != 0:
                factor[i, j] = rest / factor[j, j]
    return factor.T if upper else factor


def _matrix_power(a: Any, n: int) -> Exprs:
    result = expressions(np.eye(len(_square(a))))
    base = _inverse(a) if n < 0 else a
    for bit in f"{abs(int(n)):b}":
        result = _matmul(result, result)
        result = _matmul(result, base) if bit == "1" else result
    return result


def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return along(total, expressions(a).diagonal(offset, axis1, axis2), -1)


FUNCTIONS: dict[Any, Method] = {
    **dict.fromkeys((np.matmul, np.linalg.matmul), _matmul),
    **dict.fromkeys((np.outer, np.linalg.outer), _outer),
    **dict.fromkeys((np.cross, np.linalg.cross), _cross),
    np.dot: lambda a, b: _dot(a, b),
    np.inner: lambda a, b: _dot(a, b, last=True),
    np.vdot: lambda a, b: _dot(expressions(a).ravel(), expressions(b).ravel()),
    np.vecdot: _vecdot,
    np.linalg.vector_norm: _vector_norm,
    np.tensordot: _tensordot,
    np.kron: _kron,
    np.einsum: _einsum,
    np.trace: _trace,
    np.linalg.multi_dot: lambda arrays: reduce(_dot, arrays),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: _inverse,
    np.linalg.det: _determinant,
    np.linalg.slogdet: _log_determinant,
    np.linalg.pinv: _pseudoinverse,
    np.linalg.lstsq: _least_squares,
    np.linalg.cholesky: _cholesky,
    np.linalg.matrix_power: _matrix_power,
}
