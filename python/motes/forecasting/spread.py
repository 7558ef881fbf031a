"""The distribution of a forecast: the average of its members' quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arguments import Floats

#: The chances of a value below one standard deviation under a Gaussian's mean, and one over it.
_ONE_STD = np.array([0.15865525393145707, 0.8413447460685429])


def tempered(logarithms: Floats, knee: Floats) -> Floats:
    """The exponential up to `knee`, and its tangent beyond, so that growth cannot explode."""
    bend = np.log(knee)
    return np.asarray(np.exp(np.minimum(logarithms, bend)) * (1 + np.maximum(logarithms - bend, 0)))


@dataclass(frozen=True, eq=False)
class Spread:
    """Of S rows, by M members. Each is a Student t, on the values or on their logarithms.

    Attributes:
        weights: (M,).
        medians: (M, S), in the user's units.
        scales: (M, S), in those units or of the logarithm.
        offsets: for each member, what is added before the logarithm; None if none is taken.
        highest: (S,), the highest value that had been seen.
        floor: the least that a value can be.
    """

    weights: Floats
    medians: Floats
    scales: Floats
    offsets: tuple[float | None, ...]
    highest: Floats
    df: float
    floor: float

    @property
    def median(self) -> Floats:
        return np.asarray(np.maximum(self.weights @ self.medians, self.floor))

    @property
    def std(self) -> Floats:
        """Half of the 68% interval, which exists however heavy the tails are."""
        low, high = self.unbounded(_ONE_STD)
        return np.asarray((high - low) / 2)

    def quantiles(self, chances: Floats) -> Floats:
        """(len(chances), S)."""
        return np.maximum(self.unbounded(chances), self.floor)

    def unbounded(self, chances: Floats) -> Floats:
        """As `quantiles`, without the floor."""
        from scipy.special import stdtrit

        scores, centre = stdtrit(self.df, chances)[:, None], self.weights @ self.medians
        reach = np.zeros((len(scores), len(centre)))
        members = zip(self.weights, self.medians, self.scales, self.offsets, strict=True)
        for weight, median, scale, offset in members:
            if offset is None:
                reach += weight * scores * scale
            else:
                own = np.maximum(median + offset, 1e-300)
                knee = 1.5 * np.maximum(own, self.highest + offset)
                reach += weight * (tempered(np.log(own) + scores * scale, knee) - own)
        # That the members disagree is a doubt which none of them has by itself.
        apart = np.hypot.reduce(np.sqrt(self.weights)[:, None] * (self.medians - centre), axis=0)
        return np.asarray(centre + np.sign(scores) * np.hypot(reach, scores * apart))
