"""Branches and loops on traced values mean what they mean in Python."""

import contextlib
import dataclasses
import enum
import itertools
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest

from motes import trace
from motes.errors import TraceError
from tracing_support import assert_like_numpy, evaluate, keys, record

POINTS = np.random.default_rng(3).normal(size=(40, 3)) * 2
CASES = {}
SCRATCH = np.eye(3)


def case(function):
    CASES[function.__name__] = function
    return function


@case
def ladder(x):
    if x[0] > 1:
        return x[1]
    elif -1 < x[0] <= 0 or not x[2] > 0:
        y = np.log(abs(x[1]))
    else:
        y = x[2] if x[1] > 0 and x[2] > 1 else -1
    return 2 * y


@case
def sixty_independent_branches(x):
    total = 0
    for i in range(60):
        if math.sin(i * x[0]) > x[2]:
            total += i
    return total + sum(max(v * i, 0) if v < 1 else 1 for i in range(20) for v in x)


@case
def arrays_changed_in_place(x):
    out, view = np.zeros((2, 3)), x[1:]
    if x[0] > 0:
        out[0] = x
        view *= 2
    else:
        out[1, 2] = 7
    return out + x


@case
def a_joined_array_is_still_the_original(x):
    a, b = x[:1].copy(), x[1:2].copy()
    chosen = a if x[2] > 0 else b
    chosen += 10
    a *= 2
    return [a[0], b[0], chosen[0]]


@case
def a_joined_list_is_still_the_original(x):
    a, b = [x[0]], [x[1]]
    chosen = a if x[2] > 0 else b
    chosen[0] += 10
    return [a[0], b[0], chosen is a]


@dataclasses.dataclass
class Tank:
    level: float
    __spill: float = 0.0

    def drain(self, amount):
        if amount > self.level:
            self.__spill, self.level = amount - self.level, 0.0
            return False
        self.level -= amount
        return True

    def total(self):
        return self.level - 3 * self.__spill


class LeakyTank(Tank):
    def drain(self, amount):
        if amount < 0:
            return True
        return super().drain(amount + 0.1)


TANK = LeakyTank(1.0)


@case
def methods_and_attributes(x):
    tank = LeakyTank(x[0])
    return tank.drain(x[1]) + 2 * tank.total()


@case
def an_outside_object_as_scratch(x):
    TANK.level = x[0] + 20
    TANK.drain(x[1])
    SCRATCH[0, 1] = TANK.level
    return SCRATCH @ x


@case
def strings_and_none(x):
    mode = "up" if x[0] > 0 else "down"
    found = None
    if x[1] > 0:
        found = x[2]
    return {"up": 1, "down": 2}[mode] + (5 if found is None else found)


@case
def lists_that_grow(x):
    kept = [v for v in x if v > 0]
    return sum(kept) + 10 * len(kept) + sum(a * b for a, b in enumerate(np.tile(x, 9)) if b > a / 9)


@case
def set_in_one_branch_only(x):
    if x[0] > 0:
        y = x * 2
    if x[0] > 0:
        x = y
    return x


@case
def nearest(x):
    places = [Tank(level) for level in np.linspace(-3, 3, 25)]
    best = None
    for place in places:
        if best is None or abs(place.level - x[0]) < abs(best.level - x[0]):
            best = place
    return best.level + min(places, key=lambda place: abs(place.level - x[1])).level


@case
def built_ins(x):
    a, b, c = sorted(x, reverse=True)
    tests = [any(v > 1 for v in x), all(x > -2), bool(x[0] > 0), int(x[1]) in (0, 2)]
    return [a, b, c, min(x), max(x[0], 0, x[1]), round(x[0]), round(x[1], 1), float(c), *tests]


@case
def lists_and_dicts_by_traced_index(x):
    i = int(abs(x[0])) % 3
    return [[1.0, 5.0, x[1]][i], {0: 2, 1: x[2], 2: 7}[i], [np.sin, np.cos, abs][i - 3](x[1])]


@case
def a_size_that_is_chosen(x):
    return x[: 1 if x[0] > 0 else 3].sum()


@case
def masks(x):
    y, negative = np.zeros(3), x < 0
    y[~negative] = np.sqrt(x[~negative])
    x[negative] += np.pi
    x[x > 2] = 2 * x[x > 2] - 1
    return [*x, *y, x[x > 1].sum(), len(y[y > 1]), np.sum(x[np.where(y > 1)])]


@case
def masked_rows(x):
    table = np.outer(x, [1, 2])
    table[x > 0] *= [3, 4]
    table[x > 1, 0] -= 1
    table[:, table[0] > 2] = 0
    return table


@case
def wrap_by_loops(x):
    angle = 5 * x[0]
    while angle > math.pi:
        angle -= 2 * math.pi
    while angle < -math.pi:
        angle += 2 * math.pi
    return angle


@case
def newton(x):
    root = x[0]
    for _ in range(1000):
        change = (root - 0.5 * math.sin(root) - x[0]) / (1 - 0.5 * math.cos(root))
        root -= change
        if abs(change) < 1e-14:
            break
    else:
        raise RuntimeError("no convergence")
    return root


@case
def nested_loops(x):
    total = np.zeros(2)
    for i in range(int(abs(x[0]) * 3)):
        if i % 2:
            continue
        for j in reversed(range(1, i + 2, 2)):
            total += [j * x[1], 1]
            if total[1] > 6:
                return -total
    return total


@case
def loop_with_a_value_that_starts_as_none(x):
    previous, value = None, abs(x[0]) + 1
    while True:
        if previous is not None and abs(previous - value) < 1e-3:
            return value
        previous, value = value, math.sqrt(value)


@case
def loop_that_keeps_a_history(x):
    path = [abs(x[0])]
    while path[-1] < 20:
        path.append(2 * path[-1] + 1)
    return path[-1] + len(path)


@case
def other_ranges(x):
    for n in itertools.count(2):
        if n * n > 10 * x[0]:
            break
    total = sum(i * i for i in range(int(abs(x[1]))))
    for t in np.arange(0, x[2], 0.25):
        total += t
    for t in np.linspace(0, 1, int(abs(x[0])) + 2):
        total += t
    return n, total


@case
def exceptions_that_are_caught(x):
    def checked(v):
        if v < 0:
            raise KeyError
        return v

    y = 4.0
    with contextlib.suppress(KeyError):
        y = checked(x[0])
    try:
        return y + math.sqrt(x[1])
    except ValueError:
        return -y


@case
def closures_and_match(x):
    count: int = 0

    def bump(v):
        nonlocal count
        if (size := abs(v)) > 1:
            count += size

    for v in x:
        bump(v)
    match int(x[0]):
        case 0:
            return count
        case 1 | -1:
            return -count
    return 9


@case
def numpy_with_callbacks(x):
    ramp = np.vectorize(lambda v: v if v > 0 else 0.0)
    steps = np.piecewise(x, [x < 0, x > 1], [lambda v: -v, 5, np.square])
    return [*ramp(x), *steps, *np.argsort(x), np.allclose(x, x + 1e-9), np.float64(x[0])[None][0]]


class Gear(enum.Enum):
    LOW = 1
    HIGH = 2


FIRST, SECOND = Tank(1.0), Tank(2.0)
KNOTS = np.linspace(0, 10, 101)


@case
def objects_keep_their_identity(x):
    gear = Gear.LOW if x[0] > 0 else Gear.HIGH
    tank = FIRST if x[1] > 0 else SECOND
    return [gear is Gear.LOW, gear.value, tank is FIRST, tank.level]


@case
def positions_of_a_mask(x):
    below, negative = np.where(abs(x[0]) >= KNOTS)[0], np.nonzero(x < 0)
    x[negative] = x[negative] ** 2
    try:
        above = KNOTS[5 * x[1] < KNOTS][0]
    except IndexError:
        above = -1
    return [*x, KNOTS[below[-1]], len(below), above]


@case
def stores_by_traced_index(x):
    counts = [0, 0, 0]
    counts[int(x[0]) % 3] += x[1]
    return [*counts, {0: 1.0, 1: 2.0}.get(int(x[2]), 5.0), int(x[0]) in range(-2, 9, 2)]


@case
def pythons_truth_values_count(x):
    v = float(x[0])
    return [(v > 0) - (v < 0), (v > 2) + (v > 3), (x[0] > 2) + (x[0] > 3), (not x[1] > 0) + (v > 0)]


@case
def a_loop_leaves_aliases_as_python_does(x):
    a, b = x[:1], x[1:2]
    while abs(a[0]) < 1:
        a += 0.1
        a = a * 3
    while b[0] > 1:
        b = b / 2
    b += 10
    return [*x, *a, *b]


@case
def messages(x):
    if x[0] > 100:
        warnings.warn("x is %.1f%%" % x[0], stacklevel=1)  # noqa: UP031
    return x


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_python(name):
    assert_like_numpy(CASES[name], POINTS)


def test_scratch_work_does_not_reach_the_originals():
    TANK.level, SCRATCH[0, 1] = 1.0, 0.0
    record(an_outside_object_as_scratch, 3)
    assert (TANK.level, SCRATCH[0, 1]) == (1, 0)


def test_a_loop_is_recorded_once():
    operations = trace.to_record(record(newton, 3))["operations"]
    assert operations.count("loop") == 1
    assert operations.count("sin") <= 2


@pytest.mark.parametrize("function", [wrap_by_loops, newton, nested_loops])
def test_a_loop_survives_a_record_and_runs_on_shared_values(function):
    exprs = trace.from_record(trace.to_record(record(function, 3)))
    program = trace.compile_program(exprs, [], keys(3))
    got = [program.evaluate(np.empty((0, 1)), point)[:, 0] for point in POINTS]
    np.testing.assert_allclose(got, [np.ravel(function(point)) for point in POINTS], rtol=1e-12)


def test_derivatives_pass_through_a_loop():
    first = trace.jacobian(record(newton, 3), keys(1))
    second = trace.jacobian(first, keys(1))
    roots = np.array([newton(point) for point in POINTS])
    slope = 1 / (1 - 0.5 * np.cos(roots))
    np.testing.assert_allclose(evaluate(first, POINTS).ravel(), slope, rtol=1e-11)
    curve = -0.5 * np.sin(roots) * slope**3
    np.testing.assert_allclose(evaluate(second, POINTS).ravel(), curve, rtol=1e-9)


def test_what_is_not_taken_spoils_nothing():
    def function(x):
        if x[0] > 0:
            while x[0] != 1 and abs(np.log(x[0])) > 1:
                x[0] = np.sqrt(x[0])
            return np.log(x[0]) / x[0]
        return 3 * x[0]

    exprs = record(function, 1)
    first = trace.jacobian(exprs, keys(1))
    found = evaluate(
        [exprs.item(), first.item(), trace.jacobian(first, keys(1)).item()], [[-2], [0]]
    )
    np.testing.assert_array_equal(found, [[-6, 3, 0], [0, 3, 0]])


def test_a_loop_for_rules():
    def halvings(x):
        return trace.while_loop(lambda v, n: v[0] > 1, lambda v, n: (v / 2, n + 1), (x, 0))[1]

    assert evaluate(record(halvings, 1), [[0.5], [3], [1000]]).tolist() == [0, 2, 10]


def test_a_recursion_on_the_state_is_refused():
    def wrap(angle):
        return wrap(angle - 1) if angle > 1 else angle

    with pytest.raises(TraceError, match="while loop"):
        record(wrap, 1)


def without_source(body):
    namespace = {}
    exec(f"def function(x):\n{body}", namespace)
    return namespace["function"]


def test_without_source_the_ways_are_followed_one_by_one():
    body = " v = x[0] if x[1] > 0 else max(x)\n while v > 0.1: v = v / 2\n return v"
    assert_like_numpy(without_source(body), POINTS)
    with pytest.raises(TraceError, match="over 1024 ways"):
        record(without_source(" return [1 if x[0] > i else 0 for i in range(11)]"), 1)


def test_a_file_that_was_edited_after_its_import_is_not_believed(tmp_path):
    path, namespace = tmp_path / "edited.py", {}
    text = "def function(x):\n    return 1 if x[0] > 100 else 0\n"
    exec(compile(text, str(path), "exec"), namespace)
    path.write_text(text.replace("100", "200"))
    assert evaluate(record(namespace["function"], 1), [[150]]) == 1


def test_the_command_line_is_a_source():
    script = (
        "import motes\n"
        "def f(x, step): return sum(1 if x[0] > i else 0 for i in range(30))\n"
        "print(motes.Model(20.5, f, lambda x, step: motes.Normal(x, 1)).simulate(2)[0][1, 0])"
    )
    found = subprocess.run([sys.executable, "-c", script, "more"], capture_output=True, text=True)
    assert found.stdout == "21.0\n", found.stderr
