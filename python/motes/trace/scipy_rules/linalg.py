"""`scipy.linalg`: the matrix exponential, Lyapunov's equations, and what numpy has too."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import linalg

from motes.trace.array import expressions, traced_array
from motes.trace.context import unsupported
from motes.trace.loops import while_loop
from motes.trace.rules import rule

#: Up to this size of a matrix, the exponential's series reaches round-off by its 12th power.
_SMALL = 0.3
#: A Lyapunov equation of more states is summed, as solving it costs their sixth power.
_MOST_SOLVED = 3


def _square(a: Any) -> Any:
    matrix = np.atleast_2d(traced_array(a))
    if matrix.ndim > 2:
        raise unsupported("scipy.linalg on a stack of matrices")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"expected a square matrix, got shape {matrix.shape}")
    return matrix


def _links(a: Any) -> Any:
    """Where it is not a constant 0."""
    return np.reshape([entry.constant != 0 for entry in expressions(a).flat], a.shape)


def _scaled(a: Any, factor: Any) -> Any:
    """A constant 0 stays one, and so costs nothing in later products."""
    return np.where(_links(a), a * factor, 0)


def _size(a: Any) -> Any:
    return abs(a).sum(axis=0).max()


@rule("scipy.linalg.expm")
def expm(A: Any) -> Any:
    """Taylor's series of the matrix halved, squared as often. The count is Al-Mohy and Higham's."""
    a = _square(A)
    powers = [np.eye(len(a)), a]
    if not np.linalg.matrix_power(_links(a), len(a)).any():
        # The series ends.
        for k in range(2, len(a)):
            powers.append(powers[-1] @ a / k)
        return sum(powers[1:], powers[0])
    for _ in range(3):
        powers.append(powers[-1] @ a)
    size = np.maximum(np.cbrt(_size(powers[3])), np.sqrt(np.sqrt(_size(powers[4]))))
    halvings = np.where(size < math.inf, np.ceil(np.log2(np.maximum(size / _SMALL, 1))), 0)
    *low, fourth = (_scaled(power, (0.5**halvings) ** k) for k, power in enumerate(powers))
    result = fourth / math.factorial(12)
    for start in (8, 4, 0):
        result = result + sum(power / math.factorial(start + k) for k, power in enumerate(low))
        result = result @ fourth if start else result
    return while_loop(lambda _, n: n > 0, lambda e, n: (e @ e, n - 1), (result, halvings))[0]


@rule("scipy.linalg.solve_discrete_lyapunov")
def solve_discrete_lyapunov(a: Any, q: Any, method: Any = None) -> Any:
    """X = a X a' + q. Each turn of Smith's iteration doubles the terms of its series."""
    a, q = _square(a), _square(q)
    if len(a) <= _MOST_SOLVED:
        return np.linalg.solve(np.eye(a.size) - np.kron(a, a), q.ravel()).reshape(a.shape)
    return while_loop(
        lambda _, power: ~(_size(power) < 1e-20),
        lambda x, power: (x + power @ x @ power.T, power @ power),
        (q, a),
        limit=64,
        message=f"a Lyapunov equation of over {_MOST_SOLVED} states needs a stable matrix: its "
        "series did not settle",
    )[0]


@rule("scipy.linalg.solve_continuous_lyapunov")
def solve_continuous_lyapunov(a: Any, q: Any) -> Any:
    """a X + X a' = q. Cayley's transform makes it a discrete one."""
    a, q = _square(a), _square(q)
    eye = np.eye(len(a))
    if len(a) <= _MOST_SOLVED:
        return np.linalg.solve(np.kron(a, eye) + np.kron(eye, a), q.ravel()).reshape(a.shape)
    shift = -np.trace(a) / len(a)
    inverse = np.linalg.inv(shift * eye - a)
    return solve_discrete_lyapunov(2 * shift * inverse - eye, -2 * shift * inverse @ q @ inverse.T)


@rule("scipy.linalg.block_diag")
def block_diag(*arrs: Any) -> Any:
    return _rearranged(linalg.block_diag, *arrs)


@rule("scipy.linalg.toeplitz")
def toeplitz(c: Any, r: Any = None) -> Any:
    return _rearranged(linalg.toeplitz, c, c if r is None else r)


def _rearranged(function: Any, *arrays: Any) -> Any:
    """For a function that only places entries among zeros: it is given their numbers."""
    entries, numbered = [0.0], []
    for array in map(expressions, arrays):
        numbered.append(len(entries) + np.arange(array.size).reshape(array.shape))
        entries += list(array.flat)
    return traced_array(entries)[function(*numbered).astype(int)]


def _triangle(a: Any, lower: bool) -> Any:
    return (np.tril if lower else np.triu)(_square(a))


def _assumed(a: Any, assume_a: str | None, lower: bool) -> Any:
    """The matrix that scipy reads, which may be one triangle of that given."""
    a = _square(a)
    if assume_a in (None, "gen", "general", "banded"):
        return a
    if assume_a.endswith("triangular"):
        return _triangle(a, assume_a.startswith("lower"))
    if assume_a.endswith("diagonal"):
        width = int(assume_a == "tridiagonal")
        return np.tril(np.triu(a, -width), width)
    return np.where(np.tri(len(a), dtype=bool) == lower, a, a.T)


@rule("scipy.linalg.solve")
def solve(
    a: Any,
    b: Any,
    lower: bool = False,
    *_: Any,
    assume_a: str | None = None,
    transposed: bool = False,
    **__: Any,
) -> Any:
    a = _assumed(a, assume_a, lower)
    return np.linalg.solve(a.T if transposed else a, np.atleast_1d(traced_array(b)))


@rule("scipy.linalg.inv")
def inv(a: Any, *_: Any, assume_a: str | None = None, lower: bool = False, **__: Any) -> Any:
    return np.linalg.inv(_assumed(a, assume_a, lower))


@rule("scipy.linalg.det")
def det(a: Any, *_: Any, **__: Any) -> Any:
    return np.linalg.det(_square(a))


@rule("scipy.linalg.norm")
def norm(a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False, **_: Any) -> Any:
    return np.linalg.norm(traced_array(a), ord, axis, keepdims)


@rule("scipy.linalg.cholesky")
def cholesky(a: Any, lower: bool = False, *_: Any, **__: Any) -> Any:
    return np.linalg.cholesky(_square(a), upper=not lower)


@rule("scipy.linalg.cho_factor")
def cho_factor(a: Any, lower: bool = False, *_: Any, **__: Any) -> Any:
    return cholesky(a, lower), lower


@rule("scipy.linalg.cho_solve")
def cho_solve(c_and_lower: Any, b: Any, *_: Any, **__: Any) -> Any:
    factor, lower = c_and_lower
    half = solve_triangular(factor, b, int(not lower), lower)
    return solve_triangular(factor, half, int(lower), lower)


@rule("scipy.linalg.solve_triangular")
def solve_triangular(
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    *_: Any,
    **__: Any,
) -> Any:
    a, b = _triangle(a, lower), traced_array(b)
    if unit_diagonal:
        a = np.where(np.eye(len(a), dtype=bool), 1, a)
    if trans not in (0, "N"):
        a, lower = a.T, not lower
    # An upper triangle needs no elimination, and so no pivots.
    return np.linalg.solve(a[::-1, ::-1], b[::-1])[::-1] if lower else np.linalg.solve(a, b)
