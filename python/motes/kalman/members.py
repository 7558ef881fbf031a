"""The members of the self-organizing bank, as gains on a value and its backward differences."""

from __future__ import annotations

import math
from itertools import accumulate
from typing import NamedTuple

MAX_ORDER = 4

#: A least-squares member's alpha, as a share of the largest that is stable at its order.
_SHARES = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.85, 0.93, 0.98)
_DISCOUNTS = (0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96, 0.98)


class Member(NamedTuple):
    """One filter of the bank. It follows a polynomial of degree `order - 1`.

    Attributes:
        kind: "least squares" or "fading memory".
        inertia: the weight on the extrapolated value, or the discount for each row of age.
    """

    kind: str
    order: int
    inertia: float

    def _gains(self) -> list[float]:
        order, kept = self.order, self.inertia
        if self.kind == "least squares":
            # Only the newest estimate is corrected, which moves every difference alike.
            gains = [1 - kept] * order
        else:
            # These put every pole of the error's recursion at the discount.
            terms = [
                math.comb(order, k) * (1 - kept) ** (order - k) * kept**k for k in range(order)
            ]
            gains = list(accumulate(terms))[::-1]
        return gains + [0.0] * (MAX_ORDER - order)


def stability_limit(order: int) -> float:
    """The inertia above which a least-squares member diverges."""
    return 1.0 if order < 3 else 1 / (1 + (2 * math.cos(math.pi / order)) ** order)


def members_of_order(order: int, fading_memory: bool) -> list[Member]:
    members = [Member("least squares", order, share * stability_limit(order)) for share in _SHARES]
    if fading_memory:
        members += [Member("fading memory", order, discount) for discount in _DISCOUNTS]
    return members
