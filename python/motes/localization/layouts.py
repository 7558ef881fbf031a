"""The walls of a random maze."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

#: The distance between walls, in cells.
_PITCH = 3
#: The share of the walls that are opened although there is already a way round.
_LOOPS = 0.3


def random_layout(width: int, height: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Free cells, (height, width): small rooms, joined by Kruskal's algorithm and then by loops."""
    rows, columns = _rooms(height), _rooms(width)
    free = np.zeros((height, width), bool)
    doors = []
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            free[row, column] = True
            room = i * len(columns) + j
            if i:
                doors.append((room, room - len(columns), (row.start - 1, column)))
            if j:
                doors.append((room, room - 1, (row, column.start - 1)))
    leaders = list(range(len(rows) * len(columns)))

    def leader(room: int) -> int:
        while leaders[room] != room:
            leaders[room] = leaders[leaders[room]]
            room = leaders[room]
        return room

    for index in rng.permutation(len(doors)):
        one, other, cells = doors[index]
        if leader(one) != leader(other) or rng.random() < _LOOPS:
            leaders[leader(one)] = leader(other)
            free[cells] = True
    # A post that no wall touches any more would stand alone in a hall.
    beside = free[:-2, 1:-1] & free[2:, 1:-1] & free[1:-1, :-2] & free[1:-1, 2:]
    free[1:-1, 1:-1] |= beside
    return free


def _rooms(size: int) -> list[slice]:
    walls = np.linspace(0, size - 1, (size - 1) // _PITCH + 1).round().astype(int)
    return [slice(low + 1, high) for low, high in pairwise(walls)]
