"""Compare a traced function with scipy itself, in its values and its derivatives."""

import numpy as np

import motes
from motes import trace
from tracing_support import evaluate, keys, record


def slopes(function, point, step=1e-5):
    """By central differences, with the variable on the last axis."""
    moves = np.eye(len(point)) * step
    rises = [np.subtract(function(point + move), function(point - move)) for move in moves]
    return np.stack(rises, axis=-1) / (2 * step)


def traced_slopes(exprs, points):
    n = np.shape(points)[1]
    return evaluate(trace.jacobian(exprs, keys(n)).reshape(*exprs.shape, n), points)


def assert_like_scipy(function, points, *, smooth=None, tolerance=1e-11, slope_tolerance=1e-6):
    """The derivatives are compared at the first `smooth` points, or at all."""
    points = np.array(points, dtype=float).reshape(len(points), -1)
    exprs = record(function, points.shape[1])
    with np.errstate(all="ignore"):
        right = np.array([function(point.copy()) for point in points], dtype=float)
    np.testing.assert_allclose(evaluate(exprs, points), right, tolerance, tolerance, strict=True)
    if len(points := points[:smooth]):
        right = [slopes(function, point) for point in points]
        found = traced_slopes(exprs, points)
        np.testing.assert_allclose(found, right, slope_tolerance, slope_tolerance)


def moved(function, start):
    """The state after one row of a model, which is where a fault becomes an error."""
    model = motes.Model(start, lambda x, step: function(x), lambda x, step: motes.Normal(x, 1))
    return model.simulate(2, seed=0)[0][1]
