"""`scipy.linalg` and `scipy.special` on traced values."""

import numpy as np
import pytest
from scipy import linalg, special

import motes
from scipy_support import assert_like_scipy, moved
from tracing_support import assert_like_numpy

ENTRIES = np.random.default_rng(0).normal(size=(3, 9))
FIVE = np.random.default_rng(1).normal(size=(5, 5)) / 4
B = np.arange(6.0).reshape(3, 2)


def positive(a):
    """Positive definite in either triangle, which differ."""
    return a + 9 * np.eye(3)


@pytest.mark.parametrize(
    "function",
    [
        linalg.expm,
        lambda a: linalg.expm(0 * a),
        lambda a: linalg.expm(20 * (a - a.T)),
        lambda a: linalg.expm(np.triu(a, 1)),
        lambda a: linalg.expm(FIVE * a[0, 0]),
        lambda a: linalg.expm(np.block([[-a, 1e3 * np.eye(3)], [np.zeros((3, 3)), a.T]])) / 1e3,
        lambda a: linalg.solve_discrete_lyapunov(a / 4, a),
        lambda a: linalg.solve_discrete_lyapunov(FIVE + a[0, 0] / 9, FIVE * a[0, 1]),
        lambda a: linalg.solve_continuous_lyapunov(-positive(a), a),
        lambda a: linalg.solve_continuous_lyapunov(FIVE * a[0, 0] - 3 * np.eye(5), FIVE),
        lambda a: linalg.block_diag(a[:2], 3, a[0], np.eye(2), a[1, 1]),
        lambda a: linalg.toeplitz(a[0]) + linalg.toeplitz(a[1], a[2]),
        lambda a: linalg.inv(a) * linalg.det(a) * linalg.norm(a[0]),
        lambda a: linalg.solve(a, B, transposed=True),
        lambda a: linalg.solve(positive(a), B, assume_a="pos"),
        lambda a: linalg.solve(positive(a), B, lower=True, assume_a="sym"),
        lambda a: linalg.cholesky(positive(a)) + linalg.cholesky(positive(a), lower=True),
        lambda a: linalg.cho_solve(linalg.cho_factor(positive(a)), B),
        lambda a: linalg.cho_solve(linalg.cho_factor(positive(B @ B.T), True), a[0]),
        lambda a: linalg.solve_triangular(positive(a), B, "T"),
        lambda a: linalg.solve_triangular(a, B, lower=True, unit_diagonal=True),
        lambda a: special.softmax(a, axis=0) + special.log_softmax(a),
        lambda a: special.logsumexp(a + 900, axis=1, b=[1, 0, 2]) - special.logsumexp(a),
        lambda a: special.logsumexp(a, 0, a, True, True),
    ],
)
def test_a_function_of_a_matrix(function):
    assert_like_scipy(lambda x: function(x.reshape(3, 3)), ENTRIES)


def test_the_exponential_has_its_slope_at_zero_and_keeps_small_values():
    assert_like_scipy(lambda x: linalg.expm(x.reshape(2, 2)), [[0, 0, 0, 0], [0, 50, 0, 0]])
    assert_like_numpy(lambda x: linalg.expm(np.diag(x)), [[-200, 3]], rtol=1e-11, atol=0)


def test_an_unstable_lyapunov_equation_is_an_error():
    with pytest.raises(motes.FilterError, match="stable"):
        moved(lambda x: linalg.solve_discrete_lyapunov(np.eye(5) * x, np.eye(5))[0, 0], 1.0)


REAL, SHARES = [0.3, 2.5, -0.4, -3.3, 9.0], [0.5, 0.01, 0.3, 0.98]
ONE = {
    "gamma": (REAL, [150, 0]),
    "rgamma": (REAL, [0, -2]),
    "loggamma": (SHARES, [1e9, -1.5]),
    "digamma": (REAL, [1e9]),
    "psi": (REAL, []),
    "factorial": (REAL, [0, 20]),
    "erfcx": (REAL, [19.9, 20.1, 1e9]),
    "log_ndtr": (REAL, [-40, -1e5, 30]),
    "ndtri": (SHARES, [1e-300, 1 - 1e-12, 0, 1, 2]),
    "erfinv": ([0, -0.7, *SHARES], [1e-20, 1e-7, 1 - 1e-12, -1, 1]),
    "erfcinv": (SHARES, [1e-200, 1.9]),
    "exprel": ([0, 0.019, *REAL], [-1e3]),
    "cosm1": (REAL, [1e-9]),
    "entr": (SHARES, [0, -1]),
    **dict.fromkeys(("i0", "i1", "i0e", "i1e"), ([1e-4, 7.9, -20, *REAL], [1e-9, 500])),
}


@pytest.mark.parametrize("name", ONE)
def test_a_special_function(name):
    function, (smooth, far) = getattr(special, name), ONE[name]
    assert_like_scipy(lambda x: function(x[0]), smooth)
    assert_like_numpy(lambda x: function(x), [[x] for x in (0.7, *far)], rtol=1e-11, atol=0)


@pytest.mark.parametrize(
    "name",
    ["beta", "betaln", "binom", "comb", "boxcox", "boxcox1p", "inv_boxcox", "rel_entr", "huber"],
)
def test_a_special_function_of_two(name):
    function = getattr(special, name)
    assert_like_scipy(lambda x: function(*x), [[7, 3], [0.4, 2.2], [5.5, 0.2], [2, 5]], smooth=3)


def test_edges_of_special_functions():
    assert_like_scipy(lambda x: [special.boxcox(*x), special.inv_boxcox(*x)], [[2, 0]])
    assert_like_scipy(lambda x: special.eval_legendre([0, 1, 5], x), REAL)
    assert_like_numpy(lambda x: special.logsumexp(x), [[-np.inf, -np.inf], [-np.inf, 2]])
