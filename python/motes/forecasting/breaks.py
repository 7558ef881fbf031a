"""Outliers and level shifts: what every member finds too large to be its own noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from .members import Form, Member, fit_member

#: The chance that a series without a break is given one.
_FALSE_ALARM = 0.02
_FEWEST_ROWS = 10
_ROUNDS = 8


def find_breaks(
    y: Floats, form: Form, members: Sequence[Member]
) -> tuple[Form, list[Member], dict[int, float]]:
    """The form and the members with the breaks, and the size of each by its row.

    The first member is of the values. A break at the last row could be of either kind, so it has a
    size, but is left in the data.
    """
    from scipy.special import stdtrit

    members, sizes = list(members), dict[int, float]()
    seen = np.flatnonzero(~np.isnan(y))
    # Where most values are the same, as with rare sales, the others are the news.
    if len(seen) < _FEWEST_ROWS or np.unique(y[seen], return_counts=True)[1].max() > 0.6 * len(
        seen
    ):
        return form, members, sizes
    most = 2 + len(seen) // 16
    for _ in range(_ROUNDS):
        count = np.count_nonzero(~np.isnan(members[0].innovations.sizes))
        t = float(stdtrit(count - 1, _FALSE_ALARM / (4 * count)))
        # Student's limit, for a statistic whose scale includes the row itself.
        limit = count * t**2 / (count - 1 + t**2)
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = [
                [
                    part.sizes**2 / (part.variances * it.variance)
                    for part in (it.outliers, it.shifts)
                ]
                for it in members
            ]
        wild, shifted = np.nan_to_num(np.min(squares, axis=0), posinf=0.0)
        # A shift with one row before it or after it is an outlier by another name.
        shifted[form.arrays[0] == 0] = shifted[seen[:2]] = shifted[seen[-1]] = 0
        strength, found = np.maximum(wild, shifted), list[int]()
        strength[list(sizes)] = 0
        for row in np.argsort(-strength)[: most - len(sizes)].tolist():
            if strength[row] < max(limit, strength.max() / 2):
                break
            # A break raises its neighbours' statistics too, and a shift those of many rows.
            is_shift = shifted[row] > wild[row]
            if not found or not (is_shift or _echoes(row, found, form)):
                found.append(row)
            if is_shift:
                break
        if not found:
            break
        shifts = [row for row in found if shifted[row] > wild[row]]
        for row in found:
            own = members[0].shifts if row in shifts else members[0].outliers
            sizes[row] = float(own.sizes[row]) * members[0].scale.unit
        outliers = [row for row in found if row not in shifts and row != seen[-1]]
        if outliers or shifts:
            form = form.with_breaks((*form.outliers, *outliers), (*form.shifts, *shifts))
            # A break that was most of the variance has led the fit far astray.
            is_near = strength[found].sum() < 0.2 * count
            members = [
                fit_member(y, form, it.scale, it.damping, it if is_near else None) for it in members
            ]
    return form, members, sizes | {row: _shift(y, form, members[0], row) for row in form.shifts}


def _shift(y: Floats, form: Form, member: Member, row: int) -> float:
    """Its size by generalised least squares, under the variances that were fitted with it."""
    without = form.with_breaks(form.outliers, tuple(it for it in form.shifts if it != row))
    z = member.scale.apply(y)
    z[list(form.outliers)] = np.nan
    step = 0 * z + (np.arange(len(z)) >= row)
    expected, variances, _ = member.predict_by_recursion(without, z, 0, 1)
    signature = step - member.predict_by_recursion(without, step, 0, 1)[0]
    weights = signature / variances
    size = np.nansum(weights * (z - expected)) / np.nansum(weights * signature)
    return float(size) * member.scale.unit


def _echoes(row: int, found: Sequence[int], form: Form) -> bool:
    """Whether a row is beside one of those found, or a cycle or two from it."""
    apart = np.abs(form.positions[list(found)] - form.positions[row])
    lags = [0.0] + [k * cycle.period for cycle in form.cycles for k in (1, 2)]
    return bool(np.abs(apart[:, None] - lags).min() < 2.5)
