"""Generators and objects are shared: a model answers for what it does to them, and no more."""

import queue
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import motes
from tracing_support import assert_like_numpy, record

WIDE = motes.Normal(0, 2)
SOURCES = [random, np.random]


@pytest.fixture
def other_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield pool


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("draws", [1, 3])
def test_a_few_draws_elsewhere_are_neither_blamed_nor_undone(other_thread, source, draws):
    drawn = queue.SimpleQueue()

    class Hidden:
        def __init_subclass__(cls):
            pass

        def let_the_other_thread_run(self):
            if drawn.qsize() < draws:
                drawn.put(other_thread.submit(source.random).result())

    hidden = Hidden()

    def transition(x, step):
        hidden.let_the_other_thread_run()
        noise = motes.Custom(lambda v: -v * v / 8, sample=lambda draw: draw(WIDE), mean=0, cov=4)
        return x + step.draw(noise)

    model = motes.Model(motes.Normal(0, 0), transition, lambda x, step: motes.Normal(x, 1))
    assert len({source.random(), *(drawn.get_nowait() for _ in range(draws))}) == draws + 1
    assert motes.ExtendedKalmanFilter(model).run([np.nan, np.nan]).cov[1, 0, 0] == 4


def test_another_threads_random_numbers_are_not_blamed_on_the_model():
    done = threading.Event()

    def draw():
        while not done.wait(0.001):
            np.random.random()  # noqa: NPY002

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        assert record(lambda x: [x[0], done.wait(0.05)], 1)[0].value == ("x", 0)
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("source", SOURCES)
def test_the_models_own_draw_is_refused_beside_other_threads(other_thread, source):
    class Hidden:
        def __init_subclass__(cls):
            pass

        def seldom(self):
            return source.random() < 0.5

    hidden = Hidden()
    with pytest.raises(motes.TraceError, match="random number"):
        record(lambda x: x + hidden.seldom(), 1)


class Sensor(threading.Thread):
    """It cannot be copied, and its own thread keeps changing it."""

    def __init__(self):
        super().__init__()
        self.done, self.count, self.shared = threading.Event(), 0, {"gain": 2.0, "latest": 0.0}

    def run(self):
        while not self.done.wait(0.0002):
            self.count += 1
            self.shared["latest"] = np.random.random()  # noqa: NPY002

    def move(self, x):
        self.done.wait(0.005)
        return self.shared["gain"] * x


@pytest.fixture
def sensor():
    (sensor := Sensor()).start()
    yield sensor
    sensor.done.set()
    sensor.join()


def test_another_threads_changes_are_not_blamed_on_the_model(sensor):
    assert_like_numpy(sensor.move, [[1.0], [-3.0]])


def test_the_models_own_draw_is_refused_beside_a_thread_that_keeps_drawing(sensor):
    values = pd.Series(np.arange(10_000.0))
    with pytest.raises(motes.TraceError, match="random number"):
        record(lambda x: x + values.sample(3).sum(), 1)


def test_the_models_own_memory_is_refused_beside_other_threads(other_thread):
    box = {"started": False, "time": 0.0}

    def first_is_special(x, step):
        spread = 1 if box["started"] else 5
        box["started"] = True
        return x + step.draw(motes.Normal(0, spread))

    def changes_later(x, step):
        box["time"] += 1
        return motes.Normal(x, 1 if box["time"] < 1000 else 5)

    for transition in (first_is_special, changes_later):
        with pytest.raises(motes.TraceError, match="box is changed for the next call"):
            motes.Model(WIDE, transition, lambda x, step: motes.Normal(x, 1))
