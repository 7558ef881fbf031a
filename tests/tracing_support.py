"""Run a function through the tracer and the native program, to compare with plain numpy."""

from types import SimpleNamespace

import numpy as np

from motes import trace


def keys(n):
    return [("x", i) for i in range(n)]


def state(n):
    return trace.traced_array([trace.symbol(*key) for key in keys(n)])


def traced_step(n_inputs=None):
    return SimpleNamespace(
        k=trace.symbol("k"), dt=trace.symbol("dt"), u=trace.input_vector(n_inputs)
    )


def record(function, n):
    return trace.expressions(trace.call_traced(function, state(n), role="transition"))


def evaluate(exprs, points):
    """The values at each row of `points`, with the rows on axis 0."""
    points = np.asarray(points, dtype=float)
    program = trace.compile_program(exprs, keys(points.shape[1]), [])
    values = program.evaluate(np.ascontiguousarray(points.T), np.empty(0))
    return values.T.reshape(len(points), *np.shape(exprs))


def assert_like_numpy(function, points, rtol=1e-12, atol=1e-13):
    points = np.asarray(points, dtype=float)
    got = evaluate(record(function, points.shape[1]), points)
    with np.errstate(all="ignore"):
        expected = np.array([function(point.copy()) for point in points], dtype=float)
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=atol, strict=True)
