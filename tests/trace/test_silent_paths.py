"""Code that could take another path on traced values than on numbers, without a word."""

import numbers

import numpy as np
import pytest
import scipy.stats

import motes
from motes.errors import TraceError
from motes.trace import call_traced
from tracing_support import assert_like_numpy, evaluate, record, state, traced_step

TERRAIN = np.ma.masked_equal([[1, -9999], [3, 4]], -9999)


def test_a_refusal_stands_even_if_the_function_catches_it():
    def function(x):
        try:
            return np.unique(x)
        except TypeError:
            return 0.0

    with pytest.raises(TraceError, match="unique"):
        record(function, 1)


def test_a_function_may_catch_its_other_errors():
    def function(x):
        try:
            gain = {}["gain"]
        except KeyError:
            gain = 2.0
        return gain * x

    assert_like_numpy(function, [[1.5]])


@pytest.mark.parametrize(
    "kind", [float, (int, float), int, numbers.Real, np.floating, np.bool_, np.ndarray, list]
)
def test_isinstance_answers_as_for_numbers(kind):
    assert_like_numpy(lambda x: [isinstance(v, kind) for v in (x, x[0], x[0] > 0)], [[1.5]])


def test_the_row_number_is_an_int():
    assert call_traced(lambda step: isinstance(step.k, int), traced_step(), role="transition")


def test_a_sum_of_time_comparisons_is_refused_as_ambiguous():
    with pytest.raises(TraceError, match="counts them in Python"):
        call_traced(lambda x, s: (s.k > 1) + (s.k > 2), state(1), traced_step(), role="transition")
    counted = motes.Model(
        0, lambda x, s: 1 * (s.k > 1) + (s.k > 2), lambda x, s: motes.Normal(x, 1)
    )
    assert counted.simulate(4)[0].ravel().tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    "read",
    [lambda x: motes.lookup(TERRAIN, 0, x[0]), lambda x: np.take(TERRAIN, x[0].astype(int))],
)
def test_a_masked_cell_reads_nan(read):
    np.testing.assert_array_equal(evaluate(record(read, 1), [[0.5], [1.5]]), [1, np.nan])


def test_a_masked_cell_reads_nan_outside_a_model():
    np.testing.assert_array_equal(motes.lookup(TERRAIN, 0, [0, 1]), [1, np.nan])


class Momentum:
    def __init__(self):
        self.previous = None

    def __call__(self, x):
        speed = 0.0 if self.previous is None else x - self.previous
        self.previous = x
        return x + speed


class FirstCall:
    def __call__(self, x):
        if not hasattr(self, "started"):
            self.started = True
            return x
        return x + 1


class Uncopied:
    """A hook on subclassing, as validation libraries have, keeps an object from being twinned."""

    def __init_subclass__(cls):
        pass

    def __init__(self):
        self.clock = 0.0

    def __call__(self, x):
        self.clock += 0.1
        return x + self.clock


class Caching:
    def __init__(self):
        self.gain = self.scratch = None

    def __call__(self, x):
        if self.gain is None:
            self.gain = 2 * np.eye(1)
        self.scratch = self.gain @ x
        return self.scratch


def set_keeper():
    seen = set()
    return lambda x: x + (seen.add(len(seen)) or len(seen))


@pytest.mark.parametrize("build", [Momentum, FirstCall, Uncopied, set_keeper])
def test_what_is_kept_for_the_next_call_is_refused(build):
    with pytest.raises(TraceError, match="changed for the next call"):
        record(build(), 1)


def test_an_object_may_cache_constants_and_keep_scratch_work():
    assert evaluate(record(Caching(), 1), [[1.5]]) == 3


def test_scipys_own_generators_are_refused():
    halton = scipy.stats.qmc.Halton(1)
    with pytest.raises(TraceError, match="random number"):
        record(lambda x: x + halton.random(1)[0], 1)
    with pytest.raises(TraceError, match="random number"):
        record(lambda x: x + scipy.stats.Normal().sample(), 1)
    assert_like_numpy(lambda x: x + scipy.stats.Normal().cdf(0.3), [[1.5]])
