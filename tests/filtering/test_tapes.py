"""The native side checks every tape itself, whatever Python has let through."""

import random

import numpy as np
import pytest

from motes import _core
from motes.trace.operations import ARITY, TABLE_ARITY

NAMES = [*ARITY, *TABLE_ARITY, "const", "varying", "shared", "normal", "uniform"]


def tape(**changes):
    """lookup(table, x0 + 1) * s0."""
    parts = {
        "operations": ["varying", "const", "add", "lookup", "shared", "mul"],
        "operands": [[0, 0, 0], [0, 0, 0], [0, 1, 0], [2, 0, 0], [0, 0, 0], [3, 4, 0]],
        "constants": [1.0],
        "tables": [np.array([[5.0, 6.0, 7.0]])],
        "outputs": [5],
        "n_varying": 1,
        "n_shared": 1,
    } | changes
    for name, dtype in (("operands", np.uint32), ("outputs", np.uint32), ("constants", float)):
        parts[name] = np.asarray(parts[name], dtype)
    return parts


def test_the_sound_tape_runs():
    values = _core.Program(**tape()).evaluate(np.array([[0.0, 1.0]]), np.array([2.0]))
    assert values.tolist() == [[12.0, 14.0]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"operations": ["varying", "const", "eval", "lookup", "shared", "mul"]}, "unknown"),
        ({"operations": ["varying"]}, "operands has shape"),
        ({"operands": np.zeros((6, 2))}, "operands has shape"),
        ({"operands": np.full((6, 3), 2**32 - 1)}, "refers to"),
        ({"operations": ["neg"], "operands": [[0, 0, 0]], "outputs": [0]}, "earlier instruction"),
        ({"constants": []}, "constant 0"),
        ({"tables": []}, "table 0"),
        ({"tables": [np.empty((2**40, 0))]}, "a table must have"),
        ({"tables": [np.ones((4, 4))[::2, ::2]]}, "contiguous"),
        ({"outputs": [6]}, "an output refers"),
        ({"n_varying": 0}, "varying input 0"),
        ({"n_shared": 0}, "shared input 0"),
        ({"n_varying": 2**60}, "the limit is"),
        ({"n_shared": 2**60}, "the limit is"),
    ],
)
def test_a_malformed_tape_is_refused_by_its_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        _core.Program(**tape(**changes))


def test_random_tapes_are_refused_or_run():
    rng, counts = random.Random(1), {"refused": 0, "ran": 0}
    awkward = [np.nan, np.inf, -np.inf, -1.0, 0.0, 2.5, 1e300, -(2.0**31)]
    for _ in range(3000):
        length = rng.randrange(1, 12)
        operands = [[rng.randrange(max(at, 1)) for _ in range(3)] for at in range(length)]
        operations = ["varying", *rng.choices(NAMES, k=length - 1)]
        if rng.random() < 0.3:
            operands[rng.randrange(length)][rng.randrange(3)] = rng.choice([length, 2**32 - 1])
        parts = tape(
            operations=operations,
            operands=operands,
            constants=rng.choices(awkward, k=8),
            tables=[np.array([rng.choices(awkward, k=rng.randrange(1, 4))]) for _ in range(8)],
            outputs=[rng.randrange(length + (rng.random() < 0.1)) for _ in range(rng.randrange(4))],
            n_varying=8,
            n_shared=8,
        )
        try:
            program = _core.Program(**parts)
        except ValueError as error:
            assert "refers to" in str(error)
            counts["refused"] += 1
            continue
        count = rng.choice([0, 1, 9, 300])
        values = program.evaluate(np.resize(awkward[1:], (8, count)), np.array(awkward))
        assert values.shape == (len(parts["outputs"]), count)
        counts["ran"] += 1
    assert min(counts.values()) > 300
