"""A law that reads or gives quaternions, rewritten as a function from offsets to offsets.

The native step then needs to know only how to add an offset to a mean. See `model/geometry.py`.
"""

from __future__ import annotations

from functools import partial, reduce

from ..distributions.algebra import ONE, ZERO, inner, select
from ..distributions.rotations import conjugate, product, unit
from ..model.geometry import Geometry
from ..model.law import keys, variables
from ..trace import Expr, Key, apply, const, substitute

Rows = list[list[Expr]]

#: The tangent of half an angle that is past all knowledge: 152 degrees.
_FARTHEST = 4.0


def first_order_terms(rows: Rows, states: Geometry, outputs: Geometry) -> Rows:
    """From a value, its derivatives and its sources, all as plain numbers; by the chain rule."""
    value, *changes = rows
    for block in states.blocks:
        columns, q = list(zip(*changes[block], strict=True)), variables("x", block.stop)[block]
        axes = [[const(row == column > 0) for column in range(4)] for row in range(4)]
        changes[block] = [[inner(product(axis, q), it) for it in columns] for axis in axes]
    return [_with_units(value, value, outputs), *outputs.traced_offsets(value, changes)]


class Chart:
    """For the rules that look beyond the first derivatives. The state's mean is ("at", i).

    In a quaternion's places, ("x", i) is an offset v, which stands for the rotation (1, v) scaled
    to unit length. Unlike exp(v), that never comes round again, so no spread is too wide for it.
    """

    def __init__(self, n_states: int, states: Geometry, outputs: Geometry) -> None:
        self._states, self._outputs, self._centre = states, outputs, list[Expr]()
        self._x, self._at = variables("x", n_states), variables("at", n_states)

    def law(
        self, value: list[Expr], fixed: Rows, varying: Rows, draws: list[Key]
    ) -> tuple[list[Expr], Rows, Rows]:
        """The value and the sources of noise, as offsets."""
        names, point = keys("x", len(self._x)), list(self._x)
        at_mean = dict(zip(names, self._at, strict=True)) | dict.fromkeys(draws, ZERO)
        self._centre, reaches = substitute(value, at_mean), [const(_FARTHEST)]
        for block in self._states.blocks:
            turn = [ONE, *self._x[block][1:]]
            point[block] = product(unit(turn), self._at[block])
            reaches.append(apply("sqrt", inner(turn, turn)))
        moved = partial(substitute, replacements=dict(zip(names, point, strict=True)))
        value = moved(value)
        offset, reach = list(value), reduce(partial(apply, "max"), reaches)
        for block in self._outputs.blocks:
            cosine, *vector = product(unit(value[block]), unit(conjugate(self._centre[block])))
            # A point that turns through half a circle would pass through infinity.
            least = apply("copysign", 1.0 / reach, cosine)
            scale = 1.0 / select(abs(cosine) * reach > 1, cosine, least)
            offset[block] = [ZERO, *(scale * it for it in vector)]
        offsets = self._outputs.traced_offsets
        return offset, offsets(self._centre, fixed), offsets(value, [*map(moved, varying)])

    def terms(self, rows: Rows) -> Rows:
        """At the mean, which is then ("x", i) again. Row 0 becomes a point."""
        size, rows = len(rows[0]), [_with_units(rows[0], self._centre, self._outputs), *rows[1:]]
        replaced = dict(zip(keys("at", len(self._x)), self._x, strict=True))
        replaced |= {("x", index): ZERO for index in self._states.in_quaternions}
        entries = substitute([entry for row in rows for entry in row], replaced)
        return [entries[start : start + size] for start in range(0, len(entries), size)]

    def at_points(self, outputs: list[Expr]) -> tuple[list[Expr], list[Key]]:
        """For points that are the mean plus an offset as plain numbers; and what they share."""
        offsets = {("x", i): self._x[i] - self._at[i] for i in self._states.in_quaternions}
        return substitute(outputs, offsets), keys("at", len(self._x))


def _with_units(row: list[Expr], quaternions: list[Expr], geometry: Geometry) -> list[Expr]:
    row = list(row)
    for block in geometry.blocks:
        row[block] = unit(quaternions[block])
    return row
