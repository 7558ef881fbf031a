"""The native side checks every tape itself, whatever Python has let through."""

import random

import numpy as np
import pytest

from motes import _core, trace
from motes.trace.operations import ARITY, TABLE_ARITY
from tracing_support import keys, record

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


def loop_tape(limit=9, **changes):
    """Halve x0 while it is above 1."""
    steps = {
        0: ("varying", 0, 0),
        1: ("const", 0, 0),
        2: ("lt", 1, 0),
        3: ("loop", limit, 0),
        4: ("input", 2, 0),
        5: ("input", 0, 0),
        6: ("const", 1, 0),
        7: ("mul", 5, 6),
        8: ("const", 0, 0),
        9: ("lt", 8, 7),
        10: ("next", 9, 4),
        11: ("next", 7, 5),
        12: ("end", 5, 0),
        13: ("result", 12, 4),
        14: ("result", 12, 5),
    } | changes.pop("steps", {})
    operations, operands = [s[0] for s in steps.values()], [[*s[1:], 0] for s in steps.values()]
    changes = {"constants": [1.0, 0.5], "outputs": [13, 14]} | changes
    return tape(operations=operations, operands=operands, **changes)


def test_a_loop_stops_at_its_limit_and_says_so():
    found = _core.Program(**loop_tape(3)).evaluate(np.array([[0.5, 3.0, 80.0]]), np.zeros(1))
    assert found.tolist() == [[0, 0, 1], [0.5, 0.75, 10]]


@pytest.mark.parametrize(
    "changes",
    [
        {"limit": 10**6 + 1},
        {"outputs": [7]},
        {"outputs": [12]},
        *({"steps": {at: step}} for at, step in [(7, ("mul", 0, 6)), (6, ("normal", 0, 0))]),
        *({"steps": {at: step}} for at, step in [(8, ("input", 0, 0)), (11, ("next", 7, 6))]),
        *({"steps": {at: step}} for at, step in [(12, ("end", 4, 0)), (12, ("neg", 5, 0))]),
        *({"steps": {at: step}} for at, step in [(14, ("neg", 7, 0)), (14, ("result", 12, 0))]),
    ],
)
def test_a_forged_loop_is_refused(changes):
    with pytest.raises(ValueError, match="does not fit the loops"):
        _core.Program(**loop_tape(**changes))


def test_damaged_loops_are_refused_or_run():
    def nested(x):
        while x[0] > 1:
            for i in range(int(x[1])):
                x[0] -= i * x[1]
            x[0] /= 2
        return x

    sound, rng, counts = trace.to_record(record(nested, 2)), random.Random(1), [0, 0, 0, 0]
    names = ["loop", "input", "next", "end", "result", "add", "const", "symbol"]
    for _ in range(500):
        operations, operands = list(sound["operations"]), sound["operands"].copy()
        operands[[op == "loop" for op in operations], 0] = 5
        at = rng.randrange(len(operations))
        if rng.random() < 0.3:
            operations[at] = rng.choice(names)
        else:
            operands[at, rng.randrange(2)] = rng.randrange(at + 2)
        try:
            exprs = trace.from_record(sound | {"operations": operations, "operands": operands})
            trace.jacobian(exprs, keys(2))
            trace.compile_program(exprs, keys(2), [])
        except ValueError:
            counts[0] += 1
        else:
            counts[1] += 1
        leaves = {"symbol": rng.choice(["varying", "shared"]), "fault": "const"}
        parts = {"constants": np.resize(sound["constants"], 99), "n_varying": 99, "n_shared": 99}
        parts |= {"operands": operands, "outputs": sound["outputs"]}
        try:
            program = _core.Program(
                **tape(operations=[leaves.get(o, o) for o in operations], **parts)
            )
        except ValueError:
            counts[2] += 1
        else:
            assert program.evaluate(np.full((99, 9), 3.0), np.full(99, 3.0)).shape == (2, 9)
            counts[3] += 1
    assert min(counts) > 30
