"""What the tests of the Kalman family share."""

from functools import partial

import numpy as np
import pytest

import motes

RULES = {
    "extended": motes.ExtendedKalmanFilter,
    "second order": partial(motes.ExtendedKalmanFilter, order=2),
    "iterated": partial(motes.ExtendedKalmanFilter, iterations=4),
    "unscented": motes.UnscentedKalmanFilter,
    "negative centre": partial(motes.UnscentedKalmanFilter, alpha=0.1),
    "negative kappa": partial(motes.UnscentedKalmanFilter, beta=0, kappa=-0.5),
    "cubature": motes.CubatureKalmanFilter,
    "gauss-hermite": partial(motes.GaussHermiteKalmanFilter, order=2),
    "monte carlo": partial(motes.MonteCarloKalmanFilter, n_samples=300, seed=1),
}
each_rule = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)


def disguised(F, H, Q, R, x0, P0, **options):
    """A linear model that is not recognised as one, so that a filter must use its rule."""
    F, H, Q, R, P0 = (np.atleast_2d(np.asarray(matrix, float)) for matrix in (F, H, Q, R, P0))
    model = motes.Model(
        motes.MultivariateNormal(np.atleast_1d(x0), P0),
        lambda x, step: motes.MultivariateNormal(F @ np.minimum(x, 1e300), Q),
        lambda x, step: motes.MultivariateNormal(H @ np.minimum(x, 1e300), R),
        **options,
    )
    assert not model.is_linear
    return model


def random_system(n, m, seed=0, rank=None):
    random = np.random.default_rng(seed)

    def covariance(size, rank):
        root = random.normal(size=(size, size + 2 if rank is None else rank))
        return root @ root.T / size

    return {
        "F": 0.9 * np.linalg.qr(random.normal(size=(n, n)))[0],
        "H": random.normal(size=(m, n)),
        "Q": covariance(n, rank),
        "R": covariance(m, None),
        "x0": random.normal(size=n),
        "P0": covariance(n, rank),
    }


def gappy(rows, m, seed=0, missing=0.25):
    random = np.random.default_rng(seed)
    return np.where(random.random((rows, m)) < missing, np.nan, random.normal(size=(rows, m)))


def assert_close(result, mean, cov, log_likelihoods=None, tolerance=1e-11):
    np.testing.assert_allclose(result.mean, np.reshape(mean, result.mean.shape), 0, tolerance)
    np.testing.assert_allclose(result.cov, np.reshape(cov, result.cov.shape), 0, tolerance)
    if log_likelihoods is not None:
        np.testing.assert_allclose(result.log_likelihoods, log_likelihoods, 1e-12, tolerance)
