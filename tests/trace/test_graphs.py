"""Derivatives, linearity, records and programs."""

import json
import pickle

import mpmath
import numpy as np
import pytest
import scipy.special

import motes
from motes import trace
from motes.errors import TraceError
from motes.trace.operations import ARITY
from tracing_support import evaluate, keys, record

GRID = np.arange(6.0).reshape(2, 3)
X, Y = trace.symbol("x", 0), trace.symbol("x", 1)

SMOOTH = {
    **{
        name: getattr(mpmath, name)
        for name in ARITY
        # The incomplete functions have no derivative by their shapes.
        if hasattr(mpmath, name)
        and name not in ("fmod", "sign", "floor", "ceil")
        and not name.endswith("inc")
    },
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda a: -a,
    "abs": abs,
    "min": min,
    "max": max,
    "copysign": lambda a, b: abs(a) * mpmath.sign(b),
    "mod": lambda a, b: a % b,
    "fmod": lambda a, b: a - b * int(a / b),
    "wrap": lambda a: a,
    "sign": mpmath.sign,
    "floor": mpmath.floor,
}


def derivatives(exprs, point):
    first = trace.jacobian(exprs, keys(len(point)))
    second = trace.jacobian(first, keys(len(point)))
    return evaluate(first, [point])[0], evaluate(second, [point])[0]


@pytest.mark.parametrize("op", SMOOTH)
@pytest.mark.parametrize("point", [(0.7, 0.9), (-1.9, -0.23)])
def test_first_and_second_derivatives_match_mpmath(op, point):
    def operands(x, y):
        return (x * y + (op == "acosh"), x * x * y - y / 8)[: ARITY[op]]

    first, second = derivatives([trace.apply(op, *operands(X, Y))], point)
    with mpmath.workdps(40):
        orders = [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
        exact = [mpmath.diff(lambda x, y: SMOOTH[op](*operands(x, y)), point, n) for n in orders]
    np.testing.assert_allclose(np.append(first, second), np.array(exact, float), 1e-12, 1e-14)


@pytest.mark.parametrize(
    ("function", "at", "first", "second"),
    [
        (lambda x: x * np.hypot(x, 0 * x), 0.0, 0, None),
        (lambda x: x * np.linalg.norm(x), 0.0, 0, None),
        (lambda x: np.sqrt(1 + x * x), 0.0, 0, 1),
        (lambda x: np.maximum(x, 0) ** 0.3, -1.0, 0, 0),
        (lambda x: np.where(x > 0, np.log(x), 2 * x), -1.0, 2, 0),
        (lambda x: x**5, 0.0, 0, 0),
        (lambda x: (x + 2) ** x, 0.0, np.log(2), np.log(2) ** 2 + 1),
        (np.sinc, 0.0, 0, -(np.pi**2) / 3),
        (lambda x: np.logaddexp(x, 0), 0.0, 0.5, 0.25),
        (scipy.special.expit, 0.0, 0.25, 0),
        (scipy.special.expit, -800.0, 0, 0),
        (lambda x: np.interp(x, [0, 1, 3], [0, 1, 7]), 2.0, 3, 0),
        (lambda x: np.floor(scipy.special.gammaln(x)) + x, 2.5, 1, 0),
    ],
)
def test_derivatives_at_awkward_points(function, at, first, second):
    got = derivatives(record(function, 1), [at])
    assert got[0].item() == pytest.approx(first, abs=1e-15)
    assert second is None or got[1].item() == pytest.approx(second, abs=1e-14)


def test_structural_zeros_and_constants_stay_constant():
    exprs = record(
        lambda x: [2 * x[0], np.sin(x[1]), GRID[0, x[0]], np.where(x[0] > 0, x[1], 1)], 2
    )
    found = [[item.constant for item in row] for row in trace.jacobian(exprs, keys(2))]
    assert found == [[2, 0], [0, None], [0, 0], [0, None]]


def test_a_missing_derivative_is_an_error():
    expr = trace.apply("poisson_draw", X, 0.5)
    with pytest.raises(TraceError, match="no derivative"):
        trace.jacobian([expr], keys(1))
    assert trace.jacobian([expr * Y], [("x", 1)])[0, 0].op == expr.op


def test_is_affine():
    for expr in (X, 3 - X / 7, np.sin(Y) * X + Y**2, np.where(Y > 0, X, -X), X / Y, Y, 1.0):
        assert trace.is_affine([expr], keys(1))
    curved = [X * X, 1 / X, np.floor(X), abs(X), np.where(X > 0, 1, 2), X % 2, X > 0]
    for expr in (*curved, motes.wrap_angle(X), motes.lookup(GRID, X, 0), np.maximum(X, 0)):
        assert not trace.is_affine([X, expr], keys(1))
    assert not trace.is_affine([X * Y], keys(2))


def test_substitution_is_simultaneous():
    swapped = trace.substitute([X - 2 * Y], {("x", 0): Y, ("x", 1): X})
    assert evaluate(swapped, [[1, 10]]).item() == 8
    assert trace.symbols(trace.substitute([np.where(Y > 0, 1, X)], {("x", 1): 2})) == set()


def test_a_very_deep_graph():
    expr = X
    for _ in range(100_000):
        expr = expr + 1
    (copy,) = trace.from_record(trace.to_record([expr]))
    assert trace.is_affine([copy], keys(1))
    assert trace.jacobian([copy], keys(1)).item().constant == 1
    assert trace.substitute([copy], {("x", 0): 5})[0].constant == 100_005
    assert evaluate([copy], [[5]]).item() == 100_005


def test_draws_are_one_per_key_and_survive_a_record():
    a, b, again = (trace.symbol("normal", i) for i in (0, 1, 0))

    def draw(outputs):
        return trace.compile_program(outputs, [], []).evaluate(np.empty((0, 50)), np.empty(0), 7)

    first = draw([a, b, again])
    np.testing.assert_array_equal(first[0], first[2])
    assert (first[0] != first[1]).all()
    np.testing.assert_array_equal(draw(trace.from_record(trace.to_record([a, b, again]))), first)


def test_every_symbol_must_be_listed_once():
    with pytest.raises(ValueError, match=r"\('x', 1\).* neither varying nor shared"):
        trace.compile_program([X + Y], keys(1), [])
    with pytest.raises(ValueError, match="listed twice"):
        trace.compile_program([X], keys(1), keys(1))


def sample_record():
    def function(x):
        tables = [GRID[1, x[0]], motes.lookup(GRID, *x), np.searchsorted(GRID[0], x[1], "right")]
        return [*tables, np.sin(x[0]) + np.sin(x[0]), 1 / (x[1] * -0.0), x[0] * 0.0, np.nan]

    exprs = record(function, 2)
    return exprs, trace.to_record(exprs)


def test_a_record_round_trips_exactly():
    exprs, saved = sample_record()
    assert saved["operations"].count("sin") == 1
    as_json = {name: json.loads(json.dumps(saved[name])) for name in ("operations", "symbols")}
    loaded = trace.from_record(saved | as_json)
    np.testing.assert_equal(trace.to_record(loaded), saved)
    np.testing.assert_equal(evaluate(loaded, [[1, 2]]), evaluate(exprs, [[1, 2]]))
    assert evaluate(loaded, [[1, 2]])[0, 4] == -np.inf
    assert trace.from_record(trace.to_record([])) == []
    np.testing.assert_equal(trace.to_record(pickle.loads(pickle.dumps(exprs))), saved)


@pytest.mark.parametrize(
    ("name", "corrupt"),
    [
        ("operations", lambda old: ["eval", *old[1:]]),
        ("operations", lambda old: [["add"], *old[1:]]),
        ("operations", lambda old: ["add", *old[1:]]),
        ("operations", lambda old: old[:-1]),
        ("operands", lambda old: old + 1),
        ("operands", lambda old: -old.astype(int)),
        ("operands", lambda old: old.astype(float)),
        ("constants", lambda old: old[:1]),
        ("symbols", lambda old: [["x", "0"], *old[1:]]),
        ("symbols", lambda old: [["x", -1], *old[1:]]),
        ("tables", lambda old: old[::-1][1:]),
        ("tables", lambda old: [table.ravel() for table in old]),
        ("tables", lambda old: [table[::-1] for table in old]),
        ("tables", lambda old: [table[:0] for table in old]),
        ("outputs", lambda old: old + 1000),
    ],
)
def test_a_corrupted_record_is_refused(name, corrupt):
    saved = sample_record()[1]
    missing = {key: value for key, value in saved.items() if key != name}
    for bad in (saved | {name: corrupt(saved[name])}, saved | {name: None}, missing, None):
        with pytest.raises(ValueError, match="malformed"):
            trace.from_record(bad)
