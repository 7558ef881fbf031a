"""What cannot be traced is refused with the user's line and a mend."""

# ruff: noqa: NPY002
import functools
import inspect
import itertools
import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.linalg
import scipy.special
import scipy.stats

from motes.errors import TraceError
from motes.trace import call_traced
from tracing_support import state, traced_step

F, LARGE = np.eye(3), np.eye(70)
RNG = np.random.default_rng(0)
HOLDER = SimpleNamespace(rng=RNG, clock=0)
SERIES = pd.Series([1.0, 2.0], index=[0.0, 1.0])
COUNTER = itertools.count()
FROZEN = scipy.stats.norm()
SAMPLE = FROZEN.rvs
CLOCK = 0
IDENTITY = functools.cache(np.eye)


def writes_outside(x, step):
    LARGE[0, 1] = 2.0  # here


def writes_through_a_view(x, step):
    row = np.asarray(LARGE).T[0]
    row += 1  # here


def writes_inputs(x, step):
    step.u[0] = 0  # here


def writes_a_traced_row(x, step):
    np.eye(3)[step.k][0] = 1  # here


def integer_array(x, step):
    G = np.array([[1, 0], [0, 1]])
    G[0, 1] = step.dt  # here


def foreign_array(x, step):
    G = scipy.fft.dct([[1.0, 2.0], [0.0, 1.0]])
    G[0, 1] = step.dt  # here


def foreign_in_place(x, step):
    G = scipy.fft.dct([[1.0, 2.0], [0.0, 1.0]])
    G += step.dt  # here


def imports_random(x, step):
    from numpy.random import default_rng

    return default_rng(0).normal()  # here


def keeps_a_clock(x, step):
    global CLOCK
    CLOCK += 1
    return x + CLOCK


class Robot:
    def __init__(self):
        self.steps = 0

    def counting(self, x, step):
        self.steps += 1
        return x + (self.steps > 1000)


def accumulates(x, step):
    F[0, 1] += 1e-12 * step.dt
    return F @ x


DRAW = "step.draw(motes.Normal(0, 1))"
CASES = [
    (lambda x, step: {step.k: 5.0}, "table[value]"),
    (lambda x, step: SERIES.get(step.k, 0), "index an array"),
    (lambda x, step: x[: step.k], "constant"),
    (lambda x, step: scipy.stats.levy.logpdf(x[0]), "batch model"),
    (lambda x, step: scipy.stats.levy.cdf(x), "batch model"),
    (lambda x, step: scipy.linalg.logm(F * step.dt), "batch model"),
    (lambda x, step: scipy.special.j0(x[0]), "batch model"),
    (lambda x, step: np.linalg.eigvals(F * x), "batch model"),
    (lambda x, step: np.unique(x), "batch model"),
    (lambda x, step: np.convolve(x, x), "batch model"),
    (lambda x, step: np.linalg.norm(F * x, 2), "batch model"),
    (lambda x, step: np.angle(np.exp(1j * x[0])), "motes.wrap_angle"),
    (lambda x, step: (x > 0) - (x > 1), "astype(float)"),
    (lambda x, step: -(x[0] > 0), "astype(float)"),
    (lambda x, step: ~x[0], "brackets"),
    (lambda x, step: x[0] > 0 & x[1], "brackets"),
    (lambda x, step: x[3], "from 0 to 2"),
    (lambda x, step: step.u[2], "from 0 to 1"),
    (writes_outside, ".copy()"),
    (writes_through_a_view, ".copy()"),
    (writes_inputs, ".copy()"),
    (writes_a_traced_row, ".copy()"),
    (lambda x, step: np.fill_diagonal(LARGE, 5), ".copy()"),
    (lambda x, step: np.add.at(LARGE, 0, 1), ".copy()"),
    (lambda x, step: np.add(LARGE, 1, out=LARGE), ".copy()"),
    (lambda x, step: IDENTITY(70).fill(0), ".copy()"),
    (integer_array, "dtype=float"),
    (foreign_array, "np.array("),
    (foreign_in_place, "a = a + b"),
    (lambda x, step: np.random.default_rng(3).normal(), DRAW),
    (lambda x, step: SAMPLE(), DRAW),
    (lambda x, step: RNG.shuffle(x), DRAW),
    (lambda x, step: np.random.seed(1), DRAW),
    (lambda x, step: random.Random(3).random(), DRAW),
    (imports_random, DRAW),
    (lambda x, step: next(COUNTER), "table[step.k]"),
]


def run(function):
    return call_traced(function, state(3), traced_step(2), role="transition")


def marked_line(function):
    lines, first = inspect.getsourcelines(function)
    offset = next((i for i, line in enumerate(lines) if line.endswith("# here\n")), 0)
    return first + offset, lines[offset].strip()


@pytest.mark.parametrize(("function", "mend"), CASES, ids=[marked_line(f)[1] for f, _ in CASES])
def test_the_error_shows_the_line_and_the_mend(function, mend):
    with pytest.raises(TraceError) as caught:
        run(function)
    number, source = marked_line(function)
    problem, place, shown, advice = str(caught.value).splitlines()
    assert problem.startswith("cannot trace transition: ")
    assert place == f'  File "{__file__}", line {number}'
    assert shown.strip() == source
    assert advice.startswith("Mend: ")
    assert mend in advice
    np.testing.assert_array_equal(LARGE, np.eye(70))


def test_an_index_out_of_range_counts_the_states():
    with pytest.raises(TraceError, match="the model has 3 states"):
        run(lambda x, step: x[3])


class Opaque:
    """The lens cannot copy this, so its methods run on the real generators."""

    def __init_subclass__(cls):
        pass

    def from_numpy(self):
        return np.random.normal()

    def from_python(self):
        return random.random()

    def from_generator(self):
        return RNG.normal()

    def from_new_generator(self):
        return np.random.default_rng().normal()


OPAQUE = Opaque()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, step: OPAQUE.from_numpy(),
        lambda x, step: OPAQUE.from_python(),
        lambda x, step: OPAQUE.from_generator(),
        lambda x, step: OPAQUE.from_new_generator(),
        lambda x, step: SERIES.sample().item(),
    ],
)
def test_randomness_behind_the_lens_is_caught(function):
    with pytest.raises(TraceError, match=r"step\.draw"):
        run(function)


def test_memory_between_calls_is_refused():
    queue, history, box, ticks = [1.0], [], {"t": 0}, 0

    def tick():
        nonlocal ticks
        ticks += 1

    def on_an_object(x, step):
        HOLDER.clock += 1
        return x + HOLDER.clock

    def in_a_dict(x, step):
        box["t"] += 1
        return x + box["t"]

    for function in (
        lambda x, step: x + queue.pop(),
        lambda x, step: history.append(1) or x + len(history),
        lambda x, step: tick() or x + ticks,
        on_an_object,
        functools.partial(in_a_dict),
        keeps_a_clock,
        Robot().counting,
        accumulates,
    ):
        with pytest.raises(TraceError, match="changed for the next call"):
            run(function)


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda x, step: 1 / 0, ZeroDivisionError),
        (lambda x, step: step.speed, AttributeError),
        (lambda x, step: x + np.ones(2), ValueError),
        (lambda x, step: F[:, :2] @ x, ValueError),
        (lambda x, step: F[5], IndexError),
        (lambda x, step: scipy.linalg.cholesky(-F), np.linalg.LinAlgError),
        (lambda x: x, TypeError),
    ],
)
def test_other_exceptions_pass_unchanged(function, kind):
    with pytest.raises(kind) as caught:
        run(function)
    assert type(caught.value) is kind
