"""Random chains of operations on arrays of several dimensions agree with numpy."""

import numpy as np
import pytest

from motes import trace
from tracing_support import evaluate, state

POINTS = np.random.default_rng(0).normal(size=(2, 12))

#: `a` and `b` are earlier values, `i` and `j` are axes of `a`, and `o` is an order in memory.
OPERATIONS = """
a.T; a.swapaxes(i, j); np.moveaxis(a, i, j); a[::-1]; a[..., ::2]; a[None]; a[..., None]; a[-1]
a.ravel(o); a.flatten(o); a.copy(o); np.array(a, order=o); np.asarray(a, order=o); np.copy(a)
a.reshape(2, -1); a.reshape(-1, 3, order="F"); a.reshape(2, 1, -1, order="A"); np.squeeze(a)
np.asfortranarray(a); np.ascontiguousarray(a); a.astype(float); a.astype(float, order=o)
np.zeros_like(a) + a; np.full_like(a, 2); a * 2; a + b; a * b.T; np.sin(a); -a; np.maximum(a, b)
np.where(a > 0, a, b); np.clip(a, -1, 1); a.round(1); (a > 0) * 1.0; np.add.outer(a[..., 0], b)
a.sum(i); a.mean(i, keepdims=True); a.max(i); a.cumsum(i); np.diff(a, axis=i); np.sort(a, i)
a.std(i); np.linalg.norm(a, axis=i); a.argmax(i) * 1.0; np.median(a, i); np.trace(a)
a @ b; np.dot(a, b); a @ a.mT; np.inner(a, a); np.outer(a, b); np.kron(a, [1.0, 2.0])
np.tensordot(a, a, (i, i)); np.einsum("...i,...i", a, a); np.cross(a, a[::-1])
np.r_[a, b]; np.r_[a, a]; np.c_[a, a]; np.c_[a, b]; np.r_["-1", a, a]; np.r_[a, 1.0, 0:2]
np.concatenate([a, a], i); np.stack([a, 2 * a], i); np.hstack([a, b]); np.vstack([a, b])
np.dstack([a, a]); np.column_stack([a, a]); np.block([[a, a]]); np.append(a, b); np.array([a, a])
np.roll(a, 1, i); np.flip(a, i); np.rot90(a); np.tile(a, 2); np.repeat(a, 2, i); np.pad(a, 1)
np.delete(a, 0, i); np.insert(a, 1, 5.0, i); np.take(a, [0, -1], i); np.diag(a); np.tril(a)
a[[0, -1]]; a[:, [0, -1]]; a[[0], ..., [-1]]; np.atleast_3d(a); np.split(a, 2, i)[1]; a.flat[::2]
a.__imul__(2); a.__iadd__(b); a.__setitem__(0, 7.0) or a; a.__setitem__(a > 0, 0.5) or a
a.ravel().__imul__(3); a.reshape(-1).__iadd__(1); a.T.__setitem__(-1, b.sum()) or b
"""
OPERATIONS = [text.strip() for line in OPERATIONS.split("\n") if line for text in line.split(";")]
START = "v = [x, x.reshape(3, 4), x.reshape(2, 3, 2), np.arange(6.0).reshape(3, 2).T]"
END = "return np.concatenate([np.r_[np.shape(a), np.ravel(a, 'K'), np.ravel(a)] for a in v])"


def define(lines):
    namespace = {"np": np, "__name__": "model"}
    exec("\n ".join(["def function(x):", START, *lines]), namespace)
    return namespace["function"]


def random_lines(rng):
    """Each is kept if numpy takes it, and it gives a small array."""
    lines = []
    while len(lines) < 12:
        values = define([*lines, "return v"])(POINTS[0].copy())
        a, b = rng.integers(max(0, len(values) - 5), len(values), 2)
        i, j = rng.integers(values[a].ndim, size=2)
        setup = f"a, b, i, j, o = v[{a}], v[{b}], {i}, {j}, '{rng.choice(list('CFKA'))}'"
        line = f"{setup}; v.append({rng.choice(OPERATIONS)})"
        try:
            new = define([*lines, line, "return v[-1]"])(POINTS[0].copy())
        except (ValueError, IndexError, TypeError, DeprecationWarning):
            continue
        if isinstance(new, np.ndarray) and new.ndim and 1 < new.size <= 48:
            lines.append(line)
    return lines


@pytest.mark.parametrize("seed", range(40))
def test_random_chain(seed):
    lines = random_lines(np.random.default_rng(seed))
    function = define([*lines, END])
    exprs = trace.call_traced(function, state(12), role="transition", check=False)
    expected = [function(point.copy()) for point in POINTS]
    got = evaluate(trace.expressions(exprs), POINTS)
    np.testing.assert_allclose(got, expected, 1e-9, 1e-9, err_msg="\n".join(lines))
