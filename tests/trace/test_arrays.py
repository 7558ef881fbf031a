"""Assignment, aliasing and conversions."""

import numpy as np
import pytest

from motes import trace
from motes.errors import TraceError
from tracing_support import assert_like_numpy, evaluate, record, state

POINTS = np.random.default_rng(2).normal(size=(10, 3))


def views_made_before_the_first_traced_value(x):
    F = np.eye(3)
    row, flipped, flat, diagonal = F[0], F.T[::-1], F.reshape(-1), np.diagonal(F)[:2]
    copied = F[[0, 1]]
    row[2] = x[0]
    flipped[1] += x
    flat[0] = 7
    return np.concatenate([F.ravel(), row, flipped.ravel(), diagonal, copied.ravel()])


def fortran_order(x):
    F = np.zeros((2, 3), order="F")
    last = F[:, 2]
    F[0] = x
    last[1] = x[0]
    return F


def rows_in_a_loop(x):
    a = np.zeros((2, 3))
    for row in a:
        row += x
    top, _ = np.split(a, 2)
    top *= 2
    return a


def in_place(x):
    alias, head = x, x[:2]
    x += 1
    head *= x[::-1][:2]
    x[2] **= 2
    np.asarray(x)[0] -= 1
    np.array(x)[1] = 99
    x[1:] = x[:-1]
    return alias


def masks(x):
    a = np.outer(x, [1, -1, 2])
    a[a > 1] = 1
    a[x < 0, 0] = x[0]
    a[1:, x > 0.5] = 5
    a[x < -1] = [7, 8, 9]
    flags = np.zeros(3, dtype=bool)
    flags[0] = x[0]
    flags |= x > 0
    numbers = np.zeros(3)
    numbers[:] = flags
    return np.vstack([a, ~flags, numbers + numbers])


def traced_positions(x):
    a = np.zeros((3, 3))
    a[np.argmax(x)] = x
    a[np.argmin(x), -1 - np.argmax(x)] += 1
    return a


def writers(x):
    a = np.zeros((3, 3))
    np.fill_diagonal(a, x)
    np.copyto(a[0], 5.0, where=x > 0)
    a.flat[5] = x[0]
    a[2].sort()
    b = np.empty(3, dtype=int)
    b.fill(2.5)
    b[1] = np.floor(x[0])
    return np.vstack([a, b])


def table_changed_between_reads(x):
    table = np.arange(3.0)
    seen = np.broadcast_to(table, 3)
    first = seen[np.argmax(x)]
    table += 10
    return [first, seen[np.argmax(x)]]


@pytest.mark.parametrize(
    "function",
    [
        views_made_before_the_first_traced_value,
        fortran_order,
        rows_in_a_loop,
        in_place,
        masks,
        traced_positions,
        writers,
        table_changed_between_reads,
    ],
)
def test_mutation_matches_numpy(function):
    assert_like_numpy(function, POINTS)


def test_a_write_out_of_range_spoils_the_array():
    def function(x):
        a = np.zeros(2)
        a[x[0].astype(int)] = 1
        return a

    np.testing.assert_array_equal(evaluate(record(function, 1), [[1], [2]]), [[0, 1], [np.nan] * 2])


def test_the_callers_state_is_not_changed():
    x = state(3)
    trace.call_traced(in_place, x, role="transition")
    assert [item.value for item in x] == [("x", 0), ("x", 1), ("x", 2)]


def test_a_map_is_copied_once_and_later_changes_do_not_reach_it():
    terrain = np.arange(250_000, dtype=np.int32).reshape(500, 500)
    exprs = record(lambda x: [terrain[x[0] + i, x[1]] for i in range(20)], 2)
    assert len({id(item.value) for item in exprs}) == 1
    terrain[:] = 0
    assert evaluate(exprs, [[3, 4]])[0, 2] == 2504


def test_conversions():
    x = trace.symbol("x")
    mixed = trace.expressions([np.array([x, 1], dtype=object), (2, np.float32(3)), state(2)])
    assert mixed.shape == (3, 2)
    assert all(type(item) is trace.Expr for item in mixed.flat)
    assert [trace.is_traced(row) for row in mixed] == [True, False, True]
    assert trace.constants(mixed) is None
    assert trace.constants(mixed[1]).tolist() == [2, 3]
    assert trace.expressions(2).shape == ()
    with pytest.raises(ValueError, match="ragged"):
        trace.expressions([x, [1, 2]])
    for bad in ("a", None, [x, None], {}, np.array(["a"]), np.ma.masked_equal([1, 2], 1)):
        with pytest.raises(TypeError, match="expected real numbers"):
            trace.expressions(bad)


def test_unsized_inputs_count_what_is_read():
    u = trace.input_vector(None)
    assert (u[:0].size, u.count) == (0, 0)
    assert (u[1].value, u.count) == (("u", 1), 2)
    assert ([item.value[1] for item in u[1:6:2]], u.count) == ([1, 3, 5], 6)
    assert ([item.value[1] for item in u[[7, 0]]], u.count) == ([7, 0], 8)


@pytest.mark.parametrize(
    "use",
    [
        *(len, list, np.sin, np.sum, np.asarray, trace.expressions),
        *(lambda u: u + 1, lambda u: np.eye(2) @ u, lambda u: state(2) * u, lambda u: u.shape),
        *(lambda u: u[-1], lambda u: u[1:], lambda u: u[:-1], lambda u: u[[True, False]]),
    ],
)
def test_unsized_inputs_refuse_whole_use(use):
    with pytest.raises(TraceError, match="n_inputs="):
        trace.call_traced(use, trace.input_vector(None), role="transition")
