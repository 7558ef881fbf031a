"""Which cycles a series has.

The spectrum of a model's innovations proposes the next cycle, and the probability of the data with
and without it decides. A cycle that is kept is still shrunk toward nothing, so a mistake is cheap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._arguments import Floats
from .members import CONVINCING, Form, Member, Waves, fit_member

#: Rows in a cycle of quarters, working days, days, months, hours, weeks and parts of hours.
_CUSTOMARY = (4, 5, 6, 7, 12, 24, 48, 52, 365.2425 / 7, 96, 144, 288, 365.2425, 1440)
#: A cycle of up to this many rows has all of its harmonics, and a longer one those that show.
_WHOLE = 53
#: On 2,000 rows. A fit's time grows with the square of their number.
_MOST_WAVES = 48
_MOST_CYCLES = 4


class Spectrum:
    """Of errors or changes. A height is the power over its local floor, and averages 1."""

    def __init__(self, errors: Floats, positions: Floats) -> None:
        # After a very long gap, the rows before it are left out.
        recent = positions >= positions[-1] - 4 * len(positions)
        places = np.rint(positions[recent] - positions[recent][0]).astype(int)
        errors = np.nan_to_num(errors[recent])
        self.span = int(places[-1]) + 1
        self._size = 16 * 2 ** math.ceil(math.log2(self.span))
        self._power = np.abs(np.fft.rfft(np.bincount(places, errors), self._size)) ** 2
        bands = np.sort(self._power[1:].reshape(2 ** int(math.log2(max(self.span // 48, 1))), -1))
        width = bands.shape[1]
        centres, floors = (np.arange(len(bands)) + 0.5) * width, bands[:, width // 2] / math.log(2)
        floor = np.interp(np.arange(len(self._power)), centres, floors)
        self._heights = self._power / (floor + 1e-12 * self._power.max() + 1e-300)

    def heights(self, frequencies: Floats) -> Floats:
        return np.asarray(self._heights[np.rint(frequencies * self._size).astype(int)])

    def powers(self, frequencies: Floats) -> Floats:
        return np.asarray(self._power[np.rint(frequencies * self._size).astype(int)])

    def sharpest(self, longest: int) -> list[float]:
        """The whole period whose harmonics stand out most as a set, if they do."""
        periods, orders = np.arange(4.0, longest + 1)[:, None], np.arange(1, longest // 2 + 1)
        heights = np.minimum(self.heights(np.minimum(orders / periods, 0.5)), 10)
        totals = np.where(2 * orders <= periods, heights - 3, 0).sum(axis=1)
        return [float(periods[totals.argmax(), 0])] if totals.max(initial=0) > 8 else []

    def peak(self, least: float) -> float | None:
        """The period of the strongest swing that is `least` high, or of which it is a harmonic."""
        slowest = math.ceil(2.5 * self._size / self.span)
        power = np.where(self._heights > least, self._power, 0.0)[slowest:]
        if not power.any() or not (place := int(power.argmax())):
            return None
        place += slowest
        parts = max(
            k
            for k in range(1, 7)
            if k == 1 or (place > k * slowest and self._heights[place // k] > 7)
        )
        tried = (place + np.linspace(-4, 4, 65)) / parts
        orders = np.arange(1, max(parts, min(6, int(self._size / 2 / tried[-1]))) + 1)
        # The peak's own shape, between the points of the grid.
        at = np.minimum(np.outer(tried, orders), len(self._power) - 2)
        near = np.rint(at).astype(int)
        below, own, above = (self._power[near + shift] for shift in (-1, 0, 1))
        off = at - near
        totals = (own + off * (above - below) / 2 + off**2 * (above + below - 2 * own) / 2).sum(1)
        return max(float(self._size / tried[totals.argmax()]), 2.0)


def choose_cycles(
    y: Floats,
    form: Form,
    member: Member,
    given: Sequence[float] | None,
    calendar: Mapping[str, float] | None,
) -> tuple[Form, Member]:
    """From a form without cycles and its member, to both with them.

    Periods that are `given` are all kept, and no others are sought.
    """
    span, names = form.positions[-1] + 1, {rows: name for name, rows in (calendar or {}).items()}

    def tried(waves: Waves) -> tuple[Form, Member]:
        # A short cycle holds every shape of its divisors, and takes their place.
        kept = [it for it in form.cycles if given or not _absorbs(waves, it)]
        wider = replace(form, cycles=(*kept, waves))
        start = member if len(kept) == len(form.cycles) else None
        found = fit_member(y, wider, member.scale, 0.0, start)
        waves = replace(waves, name=names.get(waves.period), gain=found.evidence - member.evidence)
        return replace(form, cycles=(*kept, waves)), found

    known = sorted([rows for rows in names if 1.25 * rows <= span] if given is None else given)
    for index, period in enumerate(known):
        # The longer cycles to come keep a share of the waves.
        room = _room(form) // (2 if index + 1 < len(known) else 1)
        if waves := _waves(period, form, member.scale.apply(y), room):
            wider, found = tried(waves)
            if given or found.evidence > member.evidence:
                form, member = wider, found
    while given is None and len(form.cycles) < _MOST_CYCLES and span >= 8:
        best, lead = None, 0.0
        for waves, price in _proposals(y, form, member, customary=calendar is None):
            wider, found = tried(waves)
            if (net := found.evidence - member.evidence - price) > lead:
                best, lead = (wider, found), net
        if best is None:
            break
        form, member = best
    return form, member


def _absorbs(new: Waves, old: Waves) -> bool:
    whole = len(new.harmonics) == new.period // 2
    return whole and new.period % old.period == 0 and old.name is None


def _room(form: Form) -> int:
    most = _MOST_WAVES * min(1.0, 2000 / len(form.positions)) ** 0.5
    return max(int(most) - len(form.frequencies), 4)


def _unclaimed(period: float, form: Form) -> Floats:
    """The harmonics that the data can tell from the waves that the form has."""
    orders = np.arange(1.0, min(period / 2, 2000) + 1e-9)
    apart = np.abs(orders[:, None] / period - form.frequencies).min(axis=1, initial=np.inf)
    return np.asarray(orders[apart * max(form.positions[-1], period) > 0.5])


def _waves(period: float, form: Form, z: Floats, room: int) -> Waves | None:
    """A long cycle gets its largest waves in `z`, of those that stand above their neighbours."""
    orders = _unclaimed(period, form)
    if period <= _WHOLE or not len(orders):
        return Waves(period, tuple(map(int, orders))) if len(orders) else None
    z[list(form.outliers)] = np.nan
    # The changes, since a trend would leak into every frequency.
    changes = np.diff(z, prepend=np.nan)
    changes[list(form.shifts)] = np.nan
    spectrum, frequencies = Spectrum(changes, form.positions), orders / period
    heights = spectrum.heights(frequencies)
    sizes = spectrum.powers(frequencies) / np.sin(np.pi * frequencies) ** 2
    shows = (heights > max(2.0, math.log(len(orders)) - 1.5)) | (orders <= 3)
    best = np.sort(np.flatnonzero(shows)[np.argsort(-sizes[shows])[:room]])
    # A year of days is smooth, and its slow waves are too few for the spectrum to size.
    if period % 1 or not len(best):
        return Waves(period, tuple(map(int, orders[best]))) if len(best) else None
    sizes = np.log(sizes[best] + 1e-6 * sizes.max() + 1e-300)
    return Waves(period, tuple(map(int, orders[best])), sizes=tuple(sizes.tolist()))


def _proposals(
    y: Floats, form: Form, member: Member, *, customary: bool
) -> Iterator[tuple[Waves, float]]:
    """Each with the gain that it must bring, which is more the more freely it was chosen."""
    spectrum, room = Spectrum(np.clip(member.errors, -4, 4), form.positions), _room(form)

    def promise(period: float) -> float:
        heights = spectrum.heights(_unclaimed(period, form) / period)
        return float(np.cumsum(heights - 2).max(initial=0))

    def whole(period: float) -> Waves | None:
        if period <= _WHOLE and any(period % it.period == 0 for it in form.cycles):
            others = tuple(it for it in form.cycles if period % it.period or it.name)
            return _waves(period, replace(form, cycles=others), member.scale.apply(y), room)
        return _waves(period, form, member.scale.apply(y), room)

    weeks = [7 * it.period for it in form.cycles if it.period in _CUSTOMARY and it.period >= 24]
    prices = dict.fromkeys([*_CUSTOMARY, *weeks] * customary, CONVINCING + 2 * len(form.cycles))
    # A sharp shape spreads over its harmonics, of which no single one need stand out.
    sharp = spectrum.sharpest(min(_WHOLE, spectrum.span // 4))
    prices = dict.fromkeys(sharp, CONVINCING + math.log(_WHOLE)) | prices
    promises = {period: promise(period) for period in prices if 2 * period <= spectrum.span}
    least = max(1.0, 0.6 * max(promises.values(), default=0))
    periods = [
        it for it in sorted(promises, key=lambda it: -promises[it])[:3] if promises[it] > least
    ]
    for period in periods:
        if waves := whole(period):
            yield waves, prices[period]
    price = math.log(spectrum.span) + 3
    if spectrum.span < 16 or (period := spectrum.peak(price - 1) or 0) == 0:
        return
    # A peak that the data cannot tell from a harmonic of a known period is no new cycle.
    known = [*periods, *(it.period for it in form.cycles)]
    if any(abs(round(it / period) / it - 1 / period) * spectrum.span < 0.25 for it in known):
        return
    orders = _unclaimed(period, form)[:12]
    if len(orders := orders[spectrum.heights(orders / period) > 5][:room]):
        yield Waves(period, tuple(map(int, orders))), price
    near = round(period)
    is_near = abs(1 / near - 1 / period) * spectrum.span < 0.2
    if is_near and near not in periods and (waves := whole(near)):
        yield waves, price - 2
