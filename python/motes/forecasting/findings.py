"""What a fitted average says of its series, in the user's units and words."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from .average import Average
from .members import Member
from .result import Break, Cycle, Findings
from .spread import Spread
from .timeline import Timeline

_MOST_POINTS, _MOST_NAMED = 400, 3


def describe(
    average: Average,
    states: Sequence[Floats],
    spread: Spread,
    y: Floats,
    timeline: Timeline,
    offset: int = 0,
) -> Findings:
    """`states` and `spread` are from the average's forecast of the rows after `y`.

    `offset` is the number of the user's rows that come before `y`.
    """
    form, first = average.form, average.first

    def breaks(rows: Sequence[int], kind: str = "outlier") -> tuple[Break, ...]:
        times = timeline.times[first:]
        return tuple(
            Break(
                offset + first + row,
                times[row],
                timeline.label(times[row]),
                average.sizes[row],
                kind,
            )
            for row in sorted(rows)
        )

    outliers, shifts = breaks(form.outliers), breaks(form.shifts, "shift")
    cycles: tuple[Cycle, ...] = ()
    effects = np.zeros(form.inputs.shape[1])
    if average.members:
        parts = zip(average.weights, average.members, states, strict=True)
        coefficients = sum(weight * _in_units(member, state) for weight, member, state in parts)
        cycles = _cycles(average, np.asarray(coefficients), timeline)
        best = int(np.argmax([member.evidence for member in average.members]))
        effects = _in_units(average.members[best], states[best])[2 * len(form.frequencies) :]
        effects /= average.input_scales[1]
    notes = [str(it) for it in (*cycles, *shifts[-_MOST_NAMED:])]
    if len(shifts) > _MOST_NAMED:
        notes.append(f"It shifted {len(shifts):,} times in all.")
    if outliers:
        named = ", ".join(it.label for it in outliers[-_MOST_NAMED:])
        notes.append(
            f"An outlier at {named} was left out."
            if len(outliers) == 1
            else f"{len(outliers):,} outliers were left out, "
            f"{'the last ' * (len(outliers) > _MOST_NAMED)}at {named}."
        )
    notes += [
        f"{it} It is the last, and only later rows can tell an outlier from a shift, so the "
        "forecast is less sure than usual."
        for it in breaks(list(average.sizes.keys() - {*form.outliers, *form.shifts}))
    ]
    notes += _cautions(average, spread, y)
    weights = dict(zip((it.name for it in average.members), average.weights.tolist(), strict=True))
    return Findings(
        cycles=cycles,
        outliers=outliers,
        shifts=shifts,
        effects=effects,
        weights=weights,
        first_row=offset + first,
        notes=tuple(notes),
    )


def _in_units(member: Member, state: Floats) -> Floats:
    """The coefficients. Those of the logarithms are taken at the last level."""
    scale = member.scale
    level = (
        1.0 if scale.offset is None else math.exp(min(scale.origin + scale.unit * state[0], 700))
    )
    return np.asarray(level * scale.unit * state[3:])


def _cycles(average: Average, coefficients: Floats, timeline: Timeline) -> tuple[Cycle, ...]:
    n_waves, found, start = len(average.form.frequencies), [], 0
    last = timeline.positions[-1] - timeline.positions[average.first]
    for waves in average.form.cycles:
        own = np.arange(start, start := start + len(waves.harmonics))
        if waves.is_clear:
            ahead = np.arange(math.ceil(waves.period)) + 1.0
            if len(ahead) > _MOST_POINTS:
                ahead = np.linspace(1, waves.period, _MOST_POINTS)
            angles = 2 * np.pi * (last + ahead)[:, None] * waves.frequencies
            shape = (
                np.cos(angles) @ coefficients[own] + np.sin(angles) @ coefficients[n_waves + own]
            )
            found.append(Cycle(float(waves.period), waves.name, shape))
    return tuple(sorted(found, key=lambda cycle: cycle.period))


def _cautions(average: Average, spread: Spread, y: Floats) -> list[str]:
    notes = []
    count, ahead = np.count_nonzero(~np.isnan(y[average.first :])), len(spread.highest)
    if earlier := np.count_nonzero(~np.isnan(y[: average.first])):
        notes.append(f"The last {count:,} of the {count + earlier:,} values were fitted.")
    if not average.members:
        return [*notes, "The values never change, so the forecast has no spread."]
    if ahead > count:
        notes.append(f"The forecast reaches further ahead than the {count:,} values reach back.")
    if (spread.weights @ spread.medians < average.floor - 0.1 * spread.scales[0]).any():
        notes.append("The forecast stops at 0, since no value has been negative.")
    notes += [
        f"Input {index} (counting from 0) has never changed, so its effect is not known."
        for index in np.flatnonzero(np.isinf(average.input_scales[1]))
    ]
    return notes
