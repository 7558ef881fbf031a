"""Hand a graph to the native evaluator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from motes import _core
from motes.trace.expr import Key
from motes.trace.graph import flatten

_RANDOM = ("normal", "uniform")


def compile_program(outputs: Any, varying: Sequence[Key], shared: Sequence[Key]) -> _core.Program:
    """A native program that computes the outputs.

    Args:
        outputs: the expressions to compute.
        varying: the symbols that differ between particles, in the order they will be passed.
        shared: the symbols that are the same for all particles.

    A symbol of kind "normal" or "uniform" that is in neither list is drawn at random, once per
    key. The graph and the seed fix the draws. One of kind "param" is given its value by `bound`.
    """
    inputs = {key: ("varying", position) for position, key in enumerate(varying)}
    inputs |= {key: ("shared", position) for position, key in enumerate(shared)}
    if len(inputs) != len(varying) + len(shared):
        raise ValueError(f"a symbol is listed twice in {list(varying)} and {list(shared)}")
    listing = flatten(outputs)
    leaves = zip(listing.operations, listing.operands, strict=True)
    unlisted = sorted({listing.keys[at[0]] for op, at in leaves if op == "symbol"} - inputs.keys())
    if unknown := [key for key in unlisted if key[0] not in (*_RANDOM, "param")]:
        raise ValueError(f"the symbols {unknown} are neither varying nor shared")
    inputs |= {key: ("parameter", key[1]) if key[0] == "param" else (key[0], 0) for key in unlisted}
    for number, op in enumerate(listing.operations):
        if op == "symbol":
            leaf, position = inputs[listing.keys[listing.operands[number][0]]]
            listing.operations[number], listing.operands[number] = leaf, (position, 0, 0)
        elif op == "fault":
            listing.operations[number] = "const"
            listing.operands[number] = (len(listing.constants), 0, 0)
            listing.constants.append(np.nan)
    return _core.Program(
        listing.operations,
        np.array(listing.operands, dtype=np.uint32).reshape(-1, 3),
        np.array(listing.constants, dtype=np.float64),
        [np.atleast_2d(table) for table in listing.tables],
        np.array(listing.outputs, dtype=np.uint32),
        len(varying),
        len(shared),
    )
