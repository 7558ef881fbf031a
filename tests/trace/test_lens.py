"""Arrays and numpy are reached wherever a user keeps them, and nothing outside is changed."""

import abc
import functools
import queue
import sys
from dataclasses import dataclass, replace
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np
import pydantic
import pytest
from numpy import array, zeros
from scipy.interpolate import interp1d

import motes
from motes.trace import call_traced
from tracing_support import assert_like_numpy, record

TABLE = np.array([3.0, 1.0, 4.0])
POINTS = [[0.5], [2.2], [-1.5]]


def read(table, x):
    """Needs the lens twice: for the index, and for the assignment."""
    out = zeros(2)
    out[0] = table[x[0].astype(int)]
    return out + (array([x[0], 1.0]) > 0)


def recursive(x, depth=3):
    return recursive(x, depth - 1) + 1 if depth else read(TABLE, x)


def imports_inside(x):
    import numpy
    from numpy import eye

    F = eye(2)
    F[0, 1] = numpy.array([1, 2, 3])[x[0].astype(int)]
    return F


def decorated(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args)

    return wrapper


class Base(abc.ABC):
    shared = TABLE

    def __init__(self):
        self.table = np.array([5.0, 6.0, 7.0])

    @abc.abstractmethod
    def __call__(self, x):
        return read(self.table, x) + read(self.doubled, x)

    @property
    def doubled(self):
        return np.array([2.0, 4.0, 6.0])

    @staticmethod
    def static(x):
        return read(TABLE, x)

    @classmethod
    def of_class(cls, x):
        return read(cls.shared, x)


class Child(Base):
    def __call__(self, x):
        assert isinstance(self, Base)
        return super().__call__(x) + self.static(x) + self.of_class(x)


@dataclass(frozen=True, slots=True)
class Settings:
    table: np.ndarray
    gain: float = 2.0

    def move(self, x):
        return read(self.table, x) * replace(self, gain=3.0).gain


class Pair(NamedTuple):
    table: np.ndarray

    def __call__(self, x):
        return read(self.table, x) + read(TABLE, x)


def closure(table):
    return lambda x: read(table, x)


MODULE = ModuleType("user_maps")
MODULE.table, MODULE.read = TABLE, read
NESTED = {"maps": [(SimpleNamespace(table=TABLE),)]}
NESTED["self"] = NESTED
CHILD = Child()
LOAD = functools.cache(lambda: np.array([1.0, 5.0, 2.0]))
DOUBLE = functools.cache(lambda value: 2 * value)

FUNCTIONS = {
    "closure": closure(TABLE),
    "default": lambda x, table=TABLE: read(table, x),
    "keyword default": lambda x, *, table=TABLE: read(table, x),
    "comprehension": lambda x: [read(TABLE, x + i) for i in (0, -1)],
    "recursive": recursive,
    "imports inside": imports_inside,
    "decorated": decorated(closure(TABLE)),
    "cached": lambda x: read(LOAD(), x) + DOUBLE(x[0]),
    "partial": functools.partial(read, TABLE),
    "callable object": CHILD,
    "captured object": lambda x: CHILD(x),
    "object made inside": lambda x: Child()(x),
    "class": lambda x: Child.of_class(x) + read(Base.shared, x),
    "dataclass": Settings(TABLE).move,
    "named tuple": Pair(TABLE),
    "module": lambda x: MODULE.read(MODULE.table, x),
    "containers": lambda x: read(NESTED["maps"][0][0].table, x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_lens_reaches(name):
    assert_like_numpy(FUNCTIONS[name], POINTS)


def test_a_trace_inside_a_trace():
    def function(x):
        return call_traced(lambda y: CHILD(y) + read(TABLE, x), x, role="log_density")

    assert_like_numpy(function, POINTS)


def test_a_method_that_draws_is_harmless_until_it_is_used():
    class Library(dict):
        def sample(self):
            return np.random.default_rng().normal()

        def gain(self):
            return 2.0

    library = Library()
    assert_like_numpy(lambda x: library.gain() * x, POINTS)


def test_others_see_no_change_during_a_trace():
    found = queue.SimpleQueue()
    real = sys.modules[__name__].__dict__.get

    def function(x):
        found.put([real("TABLE").__class__, real("np").zeros(1).__class__])
        return read(TABLE, x)

    record(function, 1)
    assert found.get_nowait() == [np.ndarray, np.ndarray]
    assert TABLE.flags.writeable


def test_counting_calls_is_harmless():
    calls, tally = 0, {"calls": 0}

    def function(x):
        nonlocal calls
        calls += 1
        tally["calls"] += 1
        return x

    record(function, 1)
    assert calls == tally["calls"] > 0


def test_a_function_or_an_object_is_still_found_as_a_key_and_is_still_itself():
    class Sensor:
        pass

    def move(x):
        return x

    sensor, ready = Sensor(), motes.models.gordon
    gains, chosen = {sensor: 2.0, move: 3.0}, {sensor, move}

    def transition(x, step):
        checks = [sensor in chosen, move in chosen, ready is motes.models.gordon]
        return x + gains.get(sensor, 0) + gains.get(move, 0) + 10 * sum(checks)

    model = motes.Model([0.0], transition, lambda x, step: motes.Normal(x, 1))
    assert model.simulate(2)[0][1, 0] == 35


def test_the_methods_of_a_pydantic_model_see_scipy_traced():
    class Curve(pydantic.BaseModel):
        volts: list[float]

        def at(self, charge):
            return interp1d([0, 1], self.volts, fill_value="extrapolate")(charge)

    class Cell(Curve):
        drop: float = 0.1

        def at(self, charge):
            return Curve.at(self, charge) - self.drop

    cell = Cell(volts=[3, 4])
    assert_like_numpy(lambda x: cell.at(x) + Curve(volts=[1, 3]).at(x), [[0.25]])


def test_a_wrapper_of_numpy_may_ask_for_the_hooks_of_its_array():
    assert_like_numpy(lambda x: x * callable(np.ndarray.__array_ufunc__), [[0.25]])


def test_sympy_is_refused_with_its_way_out():
    namespace = {"__name__": "sympy.core.cache"}
    exec("def cached(value): return hash(value)", namespace)
    with pytest.raises(motes.TraceError, match="lambdify"):
        record(lambda x: namespace["cached"](x[0]), 1)
