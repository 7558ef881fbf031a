"""The global generators are shared: a model answers for its own draws, and for no others."""

import queue
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import motes
from tracing_support import record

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

    class Hidden(dict):
        def let_the_other_thread_run(self):
            if drawn.qsize() < draws:
                drawn.put(other_thread.submit(source.random).result())

    hidden = Hidden()

    def transition(x, step):
        hidden.let_the_other_thread_run()
        return x + step.draw(motes.Normal(0, 2))

    model = motes.Model(motes.Normal(0, 0), transition, lambda x, step: motes.Normal(x, 1))
    assert len({source.random(), *(drawn.get_nowait() for _ in range(draws))}) == draws + 1
    assert motes.KalmanFilter(model).run([np.nan, np.nan]).cov[1, 0, 0] == 4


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
    class Hidden(dict):
        def seldom(self):
            return source.random() < 1e-9

    hidden = Hidden()
    with pytest.raises(motes.TraceError, match="random number"):
        record(lambda x: x + hidden.seldom(), 1)
