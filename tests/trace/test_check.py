"""A recording is the function that was written, or it is refused."""

import collections
import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import motes
from tracing_support import assert_like_numpy, record

POINTS = [[1.3, -0.7, 0.4, 2.6]]


@dataclasses.dataclass(frozen=True)
class Sensor:
    name: str


class Beacon:
    pass


class Settings(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self

    def limit(self, value):
        return min(value, self.most)


class Options(dict):
    __getattr__ = dict.__getitem__


class Shared:
    level, calls = 0.0, 0

    @classmethod
    def scratch(cls, x):
        cls.level = 1.0
        if x[0] > 50:
            cls.level = x[1]
        return cls.level

    @classmethod
    def counting(cls, x):
        cls.calls += 1
        return x + (cls.calls > 1000)


class Gains(NamedTuple):
    high: float

    def of(self, value):
        return self.high if value > 0 else 0


class Unit(np.ndarray):
    def __new__(cls, values):
        return (np.array(values) / np.linalg.norm(values)).view(cls)

    def __mul__(self, other):
        return super().__mul__(other) + self.first

    @property
    def first(self):
        return self[0]


FRONT, BEACON, ONE, SETTINGS = Sensor("front"), Beacon(), np.eye(1), Settings(most=1.0)
BIASES = collections.defaultdict(float, {FRONT: 1.0})
MANY = {Sensor(str(i)): 0.0 for i in range(2000)} | {FRONT: 1.0, BEACON: 2.0}
SHEAR, UP = np.array([[1, 1], [0, 1.0]]).view(np.matrix), Unit([0.0, 3.0, 0.0, 4.0])
OPTIONS = Options(rate=2.0)
gain = functools.singledispatch(lambda value: 0.0)
gain.register(np.ndarray, lambda value: 1.0)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + BIASES.get(FRONT, 0.0),
        lambda x: x + MANY.get(FRONT, 0) + MANY.get(BEACON, 0) + MANY.get(Sensor("front"), 0),
        lambda x: x + gain(ONE) + gain(x) + gain(x[0]),
        lambda x: x * (type(x) is np.ndarray) + (type(x[0]) is np.float64) + (type(len(x)) is int),
        lambda x: np.r_[x[:2, None] + x[2:, None], x[2:, None]],
        lambda x: np.c_[x.reshape(1, 2, 2), x.reshape(1, 2, 2)],
        lambda x: np.r_[[x[:2]], np.eye(2)],
        lambda x: (x.reshape(2, 2).T * 2).ravel("K"),
        lambda x: SETTINGS.limit(x[0]) + Gains(2.0).of(x[1]),
        lambda x: OPTIONS.rate * x + Shared.scratch(x) + Shared.scratch(100 * x),
        lambda x: (Unit(x) + 1)[1:] * 2 + (UP * x[0])[:3] + isinstance(np.sin(Unit(x)), Unit),
        lambda x: SHEAR * x[:2, None] + (x[2:] * SHEAR**2).T + SHEAR[:, 0] * x[0],
        lambda x: (np.matrix(x.reshape(2, 2)).I * np.asmatrix(x[:2]).T).sum(axis=1).A1,
        lambda x: np.matrix([[np.cos(x[0]), 0], [1, x[1]]]) * np.matrix("1 2; 3 4"),
        lambda x: np.hstack([np.asmatrix(x), SHEAR[0]]) * np.ones((6, 1)),
    ],
)
def test_it_is_the_function_that_was_written(function):
    assert_like_numpy(function, POINTS)


def by_class_name(x, step):
    return motes.Normal(x, 1 if x.__class__.__name__ == "ndarray" else 2)


def test_a_disagreement_names_the_function_and_the_point():
    point = r"at x = \[0\.\d+\], by_class_name gives \[1\.\], and its recording \[2\.\]"
    with pytest.raises(motes.TraceError, match=f"cannot trace observation: {point}"):
        motes.Model(0.0, lambda x, step: x, by_class_name)


def is_plain(x):
    return x.__class__.__name__ in ("ndarray", "float64")


@pytest.mark.parametrize(
    "build",
    [
        lambda f: motes.Model(0.0, lambda x, step: x + step.draw(motes.Normal(0, f(x))), by_one),
        lambda f: motes.Model(0.0, lambda x, step: x + f(x) * np.random.randn(), by_one),  # noqa: NPY002
        lambda f: motes.Model(0.0, motes.sde(lambda x, step: f(x), 1), by_one),
        lambda f: motes.Custom(lambda value: -f(value) * value**2),
        lambda f: motes.LinearModel(lambda step: [[f(step.dt)]], 1, 1, 1, 0, 1),
    ],
)
def test_every_kind_of_function_is_checked(build):
    build(lambda x: 1.0)
    with pytest.raises(motes.TraceError, match="and its recording"):
        build(lambda x: 1.0 + is_plain(x))


def by_one(x, step):
    return motes.Normal(x, 1)


def chaotic(x, step):
    for _ in range(200):
        x = 3.9 * np.sin(x) * (1 - np.sin(x) / 3)
    return x


def complains(x, step):
    warnings.warn("out of range", stacklevel=1) if is_plain(x) else None
    return x


TABLE = pd.Series([1.0, 2.0]).to_numpy()


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: np.log(x - 100),
        lambda x, step: x + TABLE[step.k],
        lambda x, step: x + TABLE[x[0]],
        lambda x, step: x * ~(step.k > 2) + 2**-step.k,
        lambda x, step: (x.astype(np.float32) + 100) - 100,
        lambda x, step: np.linalg.inv(np.outer([x[0], 0.1], [3, x[0]]))[0, :1],
        chaotic,
        complains,
    ],
)
def test_a_sound_function_is_not_refused(transition):
    assert motes.Model(0.0, transition, by_one).n_states == 1


def test_a_log_gets_plain_numbers():
    log = []
    record(lambda x: log.append(x[0]) or x, 1)
    assert log
    assert all(isinstance(entry, float) for entry in log)


def test_a_count_on_a_class_is_memory():
    with pytest.raises(motes.TraceError, match="calls is changed for the next call"):
        record(Shared.counting, 1)
