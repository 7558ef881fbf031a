"""`step.previous`: what an observation reads of the row before is carried as hidden states.

So every engine serves it without knowing, and only what users are shown leaves those states out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..distributions import Joint
from ..distributions.algebra import select, vector
from ..distributions.continuous import Point
from ..trace import apply, symbol
from .law import Law, variables
from .layout import Layout
from .pace import Pace


def states_read(observation: Law) -> list[int]:
    return sorted(index for kind, index in observation.symbols if kind == "previous")


def starting_twice(prior: Law, read: Sequence[int]) -> Law:
    """The prior's draw, and then its components `read` again."""
    drawn = variables("draw", sum(part.size for part in prior.parts))[-prior.size :]
    return Law(prior.role, Point(vector([*drawn, *(drawn[index] for index in read)])), prior.parts)


def carrying(laws: Sequence[Law], layout: Layout, read: Sequence[int]) -> tuple[list[Law], Layout]:
    """The laws and the layout of a state that ends with the row before's components `read`."""
    initial, transition, observation = laws
    n, pace = initial.size, transition.pace
    # A quaternion is carried whole.
    turns = [range(start, start + 4) for start in layout.quaternions]
    read = sorted({*read}.union(*(turn for turn in turns if {*turn} & {*read})))
    geometry = layout.geometry.of([*range(n), *read])
    hidden = variables("x", n + len(read))[n:]
    copies = [symbol("x", index) for index in read]
    number = {}
    if pace is not None:
        # A row's later sub-steps have 1/2 added to their number, and keep what its first took.
        number = {("k", 0): apply("floor", symbol("k"))}
        is_first = symbol("k") == number["k", 0]
        copies = [select(is_first, *pair) for pair in zip(copies, hidden, strict=True)]
        pace, transition = (
            Pace(pace.longest, pace.accurate, marks=True),
            transition.replacing(number),
        )
    moved = Joint(transition.distribution, Point(vector(copies)))
    seen = observation.replacing(
        number | {("previous", i): x for i, x in zip(read, hidden, strict=True)}
    )
    wider = replace(
        layout,
        n_states=n + len(read),
        names=(*layout.names, *(f"previous {layout.names[index]}" for index in read)),
        angles=geometry.angles,
        quaternions=geometry.quaternions,
        pace=pace,
        carried=tuple(read),
    )
    moving = Law(transition.role, moved, transition.draws, pace=pace)
    return [starting_twice(initial, read), moving, seen], wider
