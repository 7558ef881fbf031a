"""Each supported function gives numpy's answer, through the native program."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from scipy.spatial.transform import Rotation

import motes
from motes.trace.dispatch import FUNCTIONS
from motes.trace.scalars import RULES
from motes.trace.structure import FUNCTIONS as STRUCTURAL
from tracing_support import assert_like_numpy, evaluate, record

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 0.3, -2.5, 3.0, 1e-300, 40.0, -800.0, 1e22]
EDGES += [np.inf, -np.inf, np.nan]
POINTS = np.random.default_rng(0).normal(size=(12, 6)) * 1.5
A = np.random.default_rng(1).normal(size=(3, 3))
CUBE = np.arange(24.0).reshape(2, 3, 4) ** 1.5
KNOTS = np.array([-2.0, -0.5, 0.0, 0.0, 1.0, 2.0])
HEIGHTS = np.array([3.0, 1.0, 4.0, 1.5, 5.0, 9.0])

ON_TRUTHS = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}


@pytest.mark.parametrize("name", sorted(RULES.keys() - ON_TRUTHS - {"clip", "ldexp"}))
def test_ufunc_at_edge_values(name):
    ufunc = getattr(np, name, None) or getattr(scipy.special, name)
    points = list(itertools.product(EDGES, repeat=ufunc.nin))
    if name == "power":
        # numpy gives NaN or infinity here, depending on whether the exponent is an array.
        points.remove((-np.inf, 0.5))
    if name in ("gammainc", "gammaincc", "betainc"):
        # scipy gives limits for some shapes outside the stated range, where these give NaN.
        outside = [it for it in points if not all(0 < shape <= 1e9 for shape in it[:-1])]
        assert np.isnan(evaluate(record(lambda x: ufunc(*x), ufunc.nin), outside)).all()
        points = [it for it in points if all(0 < shape <= 1e9 for shape in it[:-1])]
    # For a tiny shape, the upper tail is 1 less the lower one, and so has only absolute accuracy.
    atol = 1e-297 if name == "gammaincc" else 1e-305
    assert_like_numpy(lambda x: ufunc(*x), points, rtol=2e-13, atol=atol)


@pytest.mark.parametrize("exponent", [0, 1, 2, 3, 4, 5, -1, -2, -3, 0.5, 1.5])
def test_constant_powers(exponent):
    assert_like_numpy(lambda x: x**exponent, [EDGES], rtol=1e-15, atol=0)


# Each is the body of a function of x (6,). m is x as (2, 3), v and w its rows, and s is a
# positive definite matrix.
CASES = """
np.linalg.vector_norm(m, ord=1); np.astype(x, int); Rotation.from_rotvec(A[0]).as_matrix() @ v
x + [1, 2, 3, 4, 5, 6]; 2 - x; 2 / x; 2**x; x // 0.7; x % -0.7; divmod(x, 0.3); abs(-x); +x
round(x[0]); round(x[0], 1); np.round(x, 2); np.around(100 * x, -1); np.fix(x); np.ldexp(x, 3)
np.sin([x[0], 1.0]); np.maximum(np.array([x[0], 1.0]), 0); np.array([x[0], 1.0]) > 0.5
np.arctan2([1.0, x[0]], (x[1], 2)); scipy.special.erf([x[0], 1.0]); np.sinc(x); np.sinc(x / 90)
~(x > 0); (v > 0) + (w > 0); (v > 0) * (w > 0); (v > 0) * w; (v > 0) ^ (w > 0); (v > 0) | False
(v > 0) & (w > 0); 1 - (x > 0); (x > 0) * 1 + (x > 1); (x > 0).astype(float) + (x > 1)
(x[0] > 0) + (x[1] > 0); (x[0] > 0) + True; ~(x[0] > 0); sum(x > 0); (x > 0) @ (x > 1)
np.array([x[0] > 0, 1.0]) + (x[1] > 0); np.array([x[0] > 0, True]) + (x[1] > 0); x.astype(bool)
np.where(x > 0, True, x < -1) + (x > 1); np.add(v > 0, w > 0, dtype=float); np.diff(x > 0)
x.astype(int); x[0].astype(int); np.array(x, dtype=int); np.asarray([x[0], 2], float)
np.add.reduce(m); np.maximum.reduce(m, 1); np.subtract.outer(v, w); np.minimum.accumulate(m, 1)
np.add.reduce(x > 0); np.logical_and.reduce(m, None); np.multiply.reduce(x[:0]); x[:0].sum()
np.add(v, w, out=np.zeros(3)); np.add(v, w, np.zeros(3)); np.sin(v, out=np.ones(3), where=w > 0)
A @ v; v @ A; v @ w; m @ A; m.T @ m; CUBE.mT @ v; m @ CUBE; A.dot(v); np.dot(m, CUBE); np.dot(2, v)
np.inner(m, A); np.vdot(m, m); np.vecdot(m, v); np.outer(v, x); np.cross(v, w); np.cross(A, w)
np.kron(m, A); np.kron(v, m); np.tensordot(m, CUBE); np.tensordot(CUBE, m, (1, 1)); np.trace(s)
np.einsum("ij,j", A, v); np.einsum("i,ij,j->", v, A, w); np.einsum("ii->i", s); np.einsum("ji", m)
np.einsum("...j,...jk->...k", m, CUBE); np.einsum("i,j->ji", v, x); np.einsum(",i", x[0], v)
np.linalg.multi_dot([m, A, v]); np.linalg.matmul(m, A); np.linalg.outer(v, w); np.linalg.cross(v, w)
np.linalg.norm(x); np.linalg.norm(m); np.linalg.norm(m, axis=1, keepdims=True)
np.linalg.norm(m, "fro"); [np.linalg.norm(x, p) for p in (0, 1, 2, 3, np.inf, -np.inf)]
np.linalg.norm([x[0], 2]); [np.linalg.norm(m, p) for p in (1, -1, np.inf, -np.inf)]
np.linalg.solve(A, v); np.linalg.solve(A * v, m.T); np.linalg.inv(s)
np.linalg.inv([[0, x[0]], [x[1], 0]]); np.linalg.det(A + v); np.linalg.det(m[:, :2])
np.linalg.det([v, 0 * v, w]); np.linalg.cholesky(s); np.linalg.cholesky(s, upper=True)
[np.linalg.matrix_power(s, n) for n in (0, 1, 5, -2)]; np.diag(v); np.diag(s, 1); np.diagflat(v)
np.diagonal(s); np.tril(s); np.triu(s, 1); np.stack([v, [1, 2, 3]], 1)
np.concatenate([v, [1.0], w]); np.concatenate(m); np.hstack([x[0], 1, v]); np.vstack([m, A])
np.dstack([v, w]); np.column_stack([v, w]); np.block([[s, A], [m, np.zeros((2, 3))]])
np.append(v, 1); np.append([1], x[0]); np.insert(v, 1, x[5]); np.delete(x, [0, 2]); np.roll(x, 2)
np.flip(m); np.fliplr(m); np.flipud(m); np.rot90(m); np.tile(v, (2, 2)); np.repeat(v, [1, 2, 0])
np.reshape(x, (3, 2), order="F"); np.ravel(m.T); m.flatten(); np.transpose(m); np.swapaxes(m, 0, 1)
np.moveaxis(m, 0, 1); np.matrix_transpose(m); np.squeeze(x[None]); np.expand_dims(x, 1)
np.broadcast_to(v, (2, 3)); np.resize(v, 7); np.split(x, 2); np.array_split(x, 3); np.hsplit(m, 3)
np.vsplit(m, 2); np.take_along_axis(m, np.array([[0], [2]]), 1); np.atleast_1d(x[0])
np.atleast_2d(v); np.atleast_3d(v); np.broadcast_arrays(v, m); np.meshgrid(v, x); np.pad(v, 1)
np.pad(m, 1, "edge"); np.pad(v, (1, 2), constant_values=x[5]); np.r_[v, 1, 0:2]; np.c_[v, w]
np.r_[1, 2] * x[0]; np.asanyarray(v); np.ascontiguousarray(m.T); np.copy(v); np.real(v)
np.array(x[0], ndmin=2); np.zeros_like(m); np.ones_like(x[0]); np.empty_like(x).shape
np.full(2, x[0]); np.full_like(A, x[0])
[*np.shape(m), np.ndim(x[0]), np.size(m, 1), len(m), np.isscalar(x[0]), np.iterable(x[0])]
[isinstance(x, np.ndarray), np.isscalar(x)]; list(m.flat); m.tolist(); x[0].item(); np.sum(m, 0)
m.sum(axis=(0, 1), keepdims=True); np.prod(m, -1); np.mean(m, 1); (x > 0).mean(); np.var(m, 0)
np.std(x, ddof=1); np.min(m, 0); np.max(x, initial=1); np.amin(x); np.amax(x); np.ptp(x)
np.argmin(m, 1); np.argmax(m); np.any(m > 1, 0); np.all(x > -2); np.count_nonzero(x > 0)
np.cumsum(m); np.cumsum(x > 0); np.cumprod(m, 0); np.diff(m); np.diff(x, 2, prepend=0); np.sort(m)
np.median(x); np.median(m, 1); np.average(x); np.average(m, 1, [1, 2, 3])
np.average(A[0], weights=v); np.nansum(np.log(x)); np.nanmax(np.append(np.log(x), 0))
np.nanmin(np.append(np.log(x), 0)); np.argmax(np.log(x)); np.argmin(np.log(x)); np.sort(np.log(x))
np.nan_to_num(np.log(x), nan=7); np.where(v > 0, m, 1); np.select([v > 1, v > 0], [w, 2], -1)
np.choose((v > 0).astype(int), [v, w]); np.clip(x, -1, 1); x.clip(max=0); np.clip(0.5, v, None)
np.polyval([2, 0, -1], x); np.polyval(v, 2); np.interp(x, KNOTS, HEIGHTS)
np.interp(x, KNOTS, HEIGHTS, -1, x[0]); np.interp(v, KNOTS, x); np.interp(v, np.sort(x), HEIGHTS)
np.interp(5 * x, [3, 1, 2], [1, 5, 2], period=4); np.interp(np.round(x), KNOTS, HEIGHTS)
np.interp(x, [0.5], [2.0]); np.digitize(np.round(x), KNOTS); np.searchsorted(KNOTS, np.round(x))
KNOTS.searchsorted(np.round(x), "right"); np.searchsorted(np.cumsum(x**2), 3.0)
np.linspace(x[0], 1, 4); np.linspace(v, w, 3, False); np.isclose(x, np.round(x), atol=0.2)
np.isin(np.round(x), [0, 2]); np.take(x, [0, 5]); np.take(HEIGHTS, i); np.take(m, i, axis=1)
np.take(A, 9 * i, mode="clip"); np.take(A, 7 * i, mode="wrap"); HEIGHTS[i]; HEIGHTS[i[0]]; A[i[0]]
A[:, i[0]]; A[i, i[::-1]]; A[i[0], 1]; A[i[0]][i[1]]; A[i[:, None], i]; CUBE[..., i]
CUBE[[0, 1], :, i[0]]; CUBE[None, 1, i[0], 1:]; CUBE[[True, False], i[0]]
CUBE[i[0] % 2, i[1], i[2]]; ~(A > 0)[i, 0]; x[i]; m[:, i[0]]; s[i[0], i[1]]; x[np.argmax(x)]
x[[0, 2]]; x[np.arange(6) > 2]; x[np.array([1, 0])]; x[::-2]; m[np.ix_([0], [1, 2])]
motes.wrap_angle(9 * x); motes.lookup(A, v + 1, w + 1); motes.lookup(HEIGHTS, 3 * x[0])
scipy.linalg.expm(A / 2) @ v; np.linalg.cholesky(A @ A.T) @ v
np.linalg.eigh(A + A.T).eigenvalues * v; float(A[0, 0]) * x; x if (A > 9).any() else -x
scipy.linalg.block_diag(s, A); np.linalg.pinv(A) @ v
np.apply_along_axis(lambda row: row @ v, 1, A) > 0; A.argsort()[0] * v
np.linalg.slogdet(0 * A + np.eye(3))
np.allclose(v, w); np.array_equal(v, v); np.argsort(m); np.asfortranarray(m).ravel("K")
np.piecewise(x, [x > 1], [np.sin, 2]); np.nonzero(v > 0)[0].sum(); np.flatnonzero(m > 1).size
np.linalg.pinv(m); np.linalg.pinv(s); np.linalg.lstsq(m.T, v * w)[0]; np.linalg.slogdet(s - 2)
np.cross(m.T, m.T + 1, axis=0); np.sum(m, 1, where=m > 0); np.imag(x); np.iscomplexobj(x)
np.putmask(x, x < 0, [1, 2]) or x; np.gradient(x); np.trapezoid(m, v); np.vander(v)
np.polynomial.chebyshev.chebval(x, v); np.polyder(x); np.polynomial.Polynomial([1, 2, 3])(x)
np.apply_along_axis(np.cumsum, 0, m); np.r_["0,2", v, w]; np.array(m, order="F").ravel("A")
"""
CASES = [case.strip() for line in CASES.strip().splitlines() for case in line.split(";")]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:numpy.fix is deprecated")
def test_function(case):
    source = f"""def function(x):
        m = x.reshape(2, 3)
        v, w = m
        s = m.T @ m + np.eye(3)
        i = np.clip(2 * v, -3, 2).astype(int)
        return {case}"""
    namespace = {"np": np, "scipy": scipy, "motes": motes, "__name__": "model"}
    namespace |= {"A": A, "CUBE": CUBE, "KNOTS": KNOTS, "HEIGHTS": HEIGHTS, "Rotation": Rotation}
    exec(source, namespace)
    assert_like_numpy(namespace["function"], POINTS, rtol=1e-11, atol=1e-12)


def test_every_registered_function_has_a_case():
    text = " ".join(CASES) + " np.fill_diagonal( np.copyto("  # These two are in test_arrays.py.
    names = {function.__name__ for function in (*FUNCTIONS, *STRUCTURAL)}
    assert [name for name in sorted(names) if f".{name}(" not in text] == []


def test_an_index_out_of_range_reads_nan():
    points = [[3, 0], [-4, 0], [0, 3], [1, -4], [np.nan, 0], [0, np.inf], [-3, -3]]
    for function in (lambda x: A[x[0], x[1]], lambda x: (A + 0 * np.isnan(x[0]))[x[0], x[1]]):
        np.testing.assert_array_equal(
            evaluate(record(function, 2), points), [np.nan] * 6 + [A[0, 0]]
        )


def test_a_product_leaves_out_zeros_and_ones():
    first, second = record(lambda x: np.array([[1.0, 0.0], [0.0, 0.0]]) @ x, 2)
    assert first.value == ("x", 0)
    assert second.constant == 0


def test_wrap_angle_on_plain_numbers():
    angles = [np.pi, -np.pi, 1e-20, 3 * np.pi / 2, -7.0, np.inf, np.nan]
    expected = [np.pi, np.pi, 1e-20, -np.pi / 2, 2 * np.pi - 7, np.nan, np.nan]
    np.testing.assert_array_equal(motes.wrap_angle(angles), expected)
    assert_like_numpy(motes.wrap_angle, [[*angles, 1e22, -1e300]], atol=1e-15)


def test_lookup_on_plain_numbers():
    grid = [[1, 2, 3], [4, 5, 6]]
    rows, columns = [0.9, 1.0, -3, np.inf, np.nan], [1.9, 2.0, 99, -np.inf, 0]
    np.testing.assert_array_equal(motes.lookup(grid, rows, columns), [2, 6, 3, 4, np.nan])
    assert motes.lookup([7, 8], 1.5) == 8
    assert_like_numpy(lambda x: motes.lookup(grid, *x), np.transpose([rows, columns]))
    with pytest.raises(ValueError, match=r"grid must be a non-empty 1-D .* \(2, 3\)"):
        motes.lookup(grid, 0)
    with pytest.raises(TypeError, match="row must hold real numbers"):
        motes.lookup(grid, "a", 0)
