"""A rule stands in for a library's function or method, however the model reaches it."""

import fractions
import statistics
from statistics import fmean

import numpy as np
import pytest

from motes import trace
from tracing_support import assert_like_numpy

UNIT = statistics.NormalDist(1, 2)
SCORE = UNIT.zscore


@trace.rule("statistics.fmean")
def mean(data):
    return np.mean(trace.traced_array(data))


@trace.rule("statistics.NormalDist.zscore")
def score(self, x):
    return (x - self.mean) / self.stdev


@pytest.mark.parametrize(
    "function",
    [
        lambda x: fmean(x),
        lambda x: statistics.fmean([x[0], 1.0]),
        lambda x: x * fmean([fractions.Fraction(1, 2)]),
        lambda x: UNIT.zscore(x[0]) + UNIT.cdf(0.3) + UNIT.stdev,
        lambda x: SCORE(x[1]),
        lambda x: (statistics.NormalDist(3, 4) * 2 + UNIT).zscore(x[0]),
        lambda x: x * isinstance(UNIT, statistics.NormalDist),
    ],
)
def test_a_rule_is_reached(function):
    assert_like_numpy(function, [[0.5, 2.0]])
