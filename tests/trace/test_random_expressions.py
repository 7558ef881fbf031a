"""Random expressions agree with numpy, whether their operands vary, are shared or are constant."""

import numpy as np
import pytest

from motes import trace
from tracing_support import keys, record

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, 0.25, 3.0, np.inf, -np.inf, np.nan, 1e9, -1e22, 1e300]

EXACT = [
    *(np.add, np.subtract, np.multiply, np.divide, np.remainder, np.fmod, np.floor_divide),
    *(np.negative, np.absolute, np.sqrt, np.floor, np.ceil, np.trunc, np.rint, np.square),
    *(np.copysign, np.sign),
]
ROUNDED = [np.sin, np.cos, np.tan, np.exp, np.log, np.tanh, np.arctan2, np.hypot, np.log1p]
CHOICES = [
    lambda a, b, c: np.where(a < b, c, a),
    lambda a, b, c: np.where((a >= b) | ~(b != c), b, c),
    lambda a, b, c: a * b + c,
    # Which zero numpy takes as the larger depends on the processor, so the sign is dropped.
    lambda a, b, c: np.minimum(np.maximum(a, b), c) + 0.0,
]


def numbers(rng, shape):
    ordinary = rng.normal(size=shape) * 10.0 ** rng.integers(-2, 4, shape)
    return np.where(rng.random(shape) < 0.3, rng.choice(SPECIAL, shape), ordinary)


def random_function(rng):
    """Exact operations on earlier values, then rounded ones, so that no error is amplified."""
    constants = list(numbers(rng, 4))
    plan = []
    for count in range(8, 38):
        pool = ROUNDED if count >= 30 else EXACT + CHOICES
        operation = pool[rng.integers(len(pool))]
        operands = rng.integers(min(count, 30), size=getattr(operation, "nin", 3))
        # The sign of a NaN is not defined.
        operands[1:] %= 4 if operation is np.copysign else 99
        plan.append((operation, operands.tolist()))

    def function(x):
        values = [*x, *constants]
        for operation, operands in plan:
            values.append(operation(*[values[i] for i in operands]))
        return values[8:]

    return function


@pytest.mark.parametrize("seed", range(150))
def test_random_expression(seed):
    rng = np.random.default_rng(seed)
    function, n_varying = random_function(rng), seed % 5
    points = numbers(rng, (4, 300))
    points[n_varying:] = points[n_varying:, :1]
    with np.errstate(all="ignore"):
        exprs = record(function, 4)
        expected = np.array(np.broadcast_arrays(*function(points), points[0])[:-1])

    program = trace.compile_program(exprs, keys(4)[:n_varying], keys(4)[n_varying:])
    got = program.evaluate(points[:n_varying].copy(), points[n_varying:, 0].copy())
    np.testing.assert_array_equal(got[:22], expected[:22])
    np.testing.assert_allclose(got[22:], expected[22:], rtol=2e-15, atol=1e-320)

    folded = trace.substitute(exprs, dict(zip(keys(4), points[:, 0], strict=True)))
    np.testing.assert_allclose(trace.constants(folded), expected[:, 0], rtol=2e-15, atol=1e-320)
