"""The average of the members of one series: fitting it, and forecasting with it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import Floats
from .breaks import find_breaks
from .cycles import choose_cycles
from .members import DAMPING, Form, Member, Scale, fit_member, origin_of_each
from .profile import profile
from .spread import Spread, tempered
from .timeline import Timeline

FEWEST_ROWS = 3
#: The rows that are fitted: the last few of the longest cycle, within these bounds.
_LEAST_WINDOW, _MOST_WINDOW = 2_000, 10_000
#: In the model that stands for the average, which a filter must be quick to run.
_MOST_WAVES = 12


@dataclass(frozen=True)
class Options:
    """As `forecast` takes them. `periods` is None if they are to be found."""

    periods: tuple[float, ...] | None = None
    nonnegative: bool | None = None


@dataclass(frozen=True, eq=False)
class Average:
    """Fitted to the rows of one column from `first` on. A constant column has no members.

    Attributes:
        inflations: for each member, the variance to expect over the one that was fitted.
        sizes: of the breaks, by their rows in the form.
        input_scales: (2, p), the inputs' means and standard deviations.
        recall: the period of a `profile` that the forecasts lean toward, and by what share.
    """

    first: int
    form: Form
    members: Sequence[Member]
    weights: Floats
    inflations: Floats
    sizes: dict[int, float]
    input_scales: Floats
    last_value: float
    floor: float
    recall: tuple[float, float] | None = None

    def predict(
        self, y: Floats, positions: Floats, inputs: Floats, first: int, horizon: int = 1
    ) -> tuple[Spread, list[Floats]]:
        """The forecasts of the rows from `first` on, and each member's last state.

        The rows begin with those that were fitted. Rows to come are rows without a value.
        """
        count, first = len(y) - first, first - self.first
        inputs = inputs[self.first :]
        y = _known(y[self.first :], inputs)
        if not self.members:
            flat = np.full((1, count), self.last_value)
            return Spread(np.ones(1), flat, 0 * flat, (None,), flat[0], 1, self.floor), []
        positions = positions[self.first :] - positions[self.first]
        inputs = np.nan_to_num((inputs - self.input_scales[0]) / self.input_scales[1])
        form = replace(self.form, positions=positions, inputs=inputs)
        origins = origin_of_each(first, len(y), horizon)
        highest = np.fmax.accumulate(y)[origins - 1]
        medians, scales, states = [], [], []
        for member, inflation in zip(self.members, self.inflations, strict=True):
            mean, variance, state = member.predict(form, y, first, horizon)
            own = member.scale
            mean = own.origin + own.unit * mean
            if own.offset is not None:
                mean = tempered(mean, highest + own.offset) - own.offset
            medians.append(mean)
            scales.append(own.unit * np.sqrt(inflation * variance))
            states.append(state)
        if self.recall:
            period, share = self.recall
            latest = np.fmax.accumulate(np.where(np.isnan(y), np.nan, positions))[origins - 1]
            # The next few rows follow the last ones, which the profile does not see.
            shares = share * -np.expm1(-(positions[first:] - latest) * 14 / period)
            recalled = profile(y, positions, origins, period)
            medians = [it + shares * np.nan_to_num(recalled - it) for it in medians]
        offsets = tuple(member.scale.offset for member in self.members)
        df = int(np.count_nonzero(~np.isnan(self.members[0].innovations.sizes)))
        parts = np.array(medians), np.array(scales), offsets, highest, df, self.floor
        return Spread(self.weights, *parts), states

    def params(self, times: Floats, step: float) -> dict[str, Any]:
        """Those of `structural` for the likelier member of the values, in the user's units.

        `times` are the rows', as a model sees them, and `step` is the length of a row in them.
        """
        means, stds = self.input_scales
        if not self.members:
            # A model needs some noise.
            noise = 1e-6 * (abs(self.last_value) or 1.0)
            still = [
                "level_std",
                "slope_std",
                "slope_damping",
                "transient_std",
                "transient_damping",
            ]
            params: dict[str, Any] = dict.fromkeys(still, 0.0)
            params |= dict.fromkeys(["coefficient_std", "wander_std", "input_means"], 0 * means)
            return params | {
                "observation_std": noise,
                "vague_std": noise,
                "initial_level": self.last_value,
            }
        member = max(self.members[:2], key=lambda member: member.evidence)
        params = member.params(self.form, times[self.first :], step, member.scale.unit)
        if len(means):
            params["coefficient_std"][-len(means) :] /= np.where(np.isfinite(stds), stds, 1.0)
        if (count := len(self.form.frequencies)) > _MOST_WAVES:
            waves = np.sort(np.argsort(-params["coefficient_std"][:count])[:_MOST_WAVES])
            kept = np.r_[waves, count + waves, 2 * count : 2 * count + len(means)]
            params["frequencies"] = params["frequencies"][waves]
            params |= {name: params[name][kept] for name in ("coefficient_std", "wander_std")}
        return params | {"initial_level": member.scale.origin, "input_means": means}


def fit_average(y: Floats, timeline: Timeline, inputs: Floats, options: Options) -> Average:
    """`y` (T,) and `inputs` (T, p) are those of the first T rows of the timeline."""
    negative = bool((y < 0).any())
    if options.nonnegative and negative:
        raise ValueError(f"it is said to be nonnegative, but row {(y < 0).argmax()} is below 0")
    floor = -math.inf if negative or options.nonnegative is False else 0.0
    y = _known(y, inputs)
    if len(seen := np.flatnonzero(~np.isnan(y))) < FEWEST_ROWS:
        raise ValueError(
            f"a forecast needs {FEWEST_ROWS} rows with a value"
            f"{' and all of the inputs' * bool(inputs.size)}, and there "
            f"{'is' if len(seen) == 1 else 'are'} {len(seen)}"
        )
    seen = seen[-_window(options.periods, timeline.calendar) :]
    first, values = int(seen[0]), y[seen]
    input_scales = np.array([inputs[seen].mean(axis=0), inputs[seen].std(axis=0)])
    # An input that never changed has no effect that could be measured.
    input_scales[1, np.ptp(inputs[seen], axis=0) == 0] = np.inf
    rows = slice(first, seen[-1] + 1)
    y, positions = y[rows], timeline.positions[rows] - timeline.positions[first]
    form = Form(positions, np.nan_to_num((inputs[rows] - input_scales[0]) / input_scales[1]))
    members: list[Member] = []
    sizes: dict[int, float] = {}
    weights = inflations = np.empty(0)
    if values.min() < values.max():
        scales = _scales(values, floor)
        form, members, sizes = _settle(y, form, scales, options.periods, timeline.calendar)
        weights = _weights(y, members)
        inflations = np.array([_inflation(member, form) for member in members])
    last = float(values[-1])
    average = Average(0, form, members, weights, inflations, sizes, input_scales, last, floor)
    return replace(average, first=first, recall=_recall(average, y, inputs[rows]))


def _recall(average: Average, y: Floats, inputs: Floats) -> tuple[float, float] | None:
    """A long cycle's profile gets a share by how it did on the last cycles, beside the members."""
    form = average.form
    period = max((it.period for it in form.cycles if it.sizes and it.period % 1 == 0), default=0)
    first = max(len(y) - 3 * int(period), 2 * int(period))
    if not period or first + period > len(y):
        return None
    ours = average.predict(y, form.positions, inputs, first, int(period))[0].median
    recalled = profile(y, form.positions, origin_of_each(first, len(y), int(period)), period)
    misses = np.abs(y[first:] - [ours, recalled])
    if not (misses := misses[:, ~np.isnan(misses).any(axis=0)]).any():
        return None
    ours, recalled = (misses.sum(axis=1) / misses.sum()) ** 4
    return period, float(min(ours / (ours + recalled), 0.7))


def _known(y: Floats, inputs: Floats) -> Floats:
    """A row that lacks an input counts as having no value."""
    return np.where(np.isnan(inputs).any(axis=1), np.nan, y)


def _window(periods: Sequence[float] | None, calendar: dict[str, float] | None) -> int:
    if periods is None and calendar is None:
        return 2 * _LEAST_WINDOW
    if periods is None:
        periods = [rows for rows in (calendar or {}).values() if 2 * rows <= _MOST_WINDOW]
    longest = max(periods, default=0)
    return int(max(_LEAST_WINDOW, min(4 * longest, _MOST_WINDOW), 2 * longest))


def _scales(values: Floats, floor: float) -> list[Scale]:
    """That of the values, and that of their logarithms if they are seldom 0 and never less."""

    def scale(z: Floats, offset: float | None) -> Scale:
        return Scale(float(z[0]), float(np.abs(z[1:] - z[:-1]).mean()), offset)

    scales = [scale(values, None)]
    if floor == 0 and np.count_nonzero(values) > 0.75 * len(values):
        # A value near 0 would otherwise be a vast outlier.
        offset = max(0.05 * float(np.median(values)) - float(values.min()), 0.0)
        scales.append(scale(np.log(values + offset), offset))
    return [it for it in scales if it.unit > 0]


def _settle(
    y: Floats,
    bare: Form,
    scales: Sequence[Scale],
    periods: Sequence[float] | None,
    calendar: dict[str, float] | None,
) -> tuple[Form, list[Member], dict[int, float]]:
    """The cycles come first, or their peaks would pass for outliers."""

    def with_cycles(form: Form) -> tuple[Form, Member]:
        plain = [fit_member(y, form, scale, 0.0) for scale in scales]
        return choose_cycles(y, form, max(plain, key=lambda it: it.evidence), periods, calendar)

    def with_breaks(form: Form, start: Member) -> tuple[Form, list[Member], dict[int, float]]:
        members = [fit_member(y, form, it, rate, start) for it in scales for rate in (0, DAMPING)]
        return find_breaks(y, form, members)

    form, rough = with_cycles(bare)
    form, members, sizes = with_breaks(form, rough)
    smooth = next(it for it in members if it.scale == rough.scale)
    if sizes and np.nanmean(smooth.innovations.sizes**2) < 0.8 * np.nanmean(
        rough.innovations.sizes**2
    ):
        # A large break hides a cycle, or feigns one.
        again, start = with_cycles(replace(form, cycles=()))
        if not np.array_equal(again.frequencies, form.frequencies):
            return with_breaks(again.with_breaks((), ()), start)
        form = again
    return form, members, sizes


def _weights(y: Floats, members: Sequence[Member]) -> Floats:
    """The usual ones, unless some member's recent misses are far larger than another's."""
    rows = np.flatnonzero(~np.isnan(members[0].innovations.sizes))
    rows, misses = rows[len(rows) // 2 :], []
    for member in members:
        errors = member.innovations.sizes[rows] * member.scale.unit
        if member.scale.offset is not None:
            errors = (y[rows] + member.scale.offset) * np.expm1(-errors)
        misses.append(np.abs(errors).mean())
    excess = np.array(misses) / (min(misses) + 1e-12 * members[0].scale.unit)
    # A fixed drift extrapolates best on the values, and a damped trend on the logarithms.
    usual = (3, 1, 1, 2) if len(members) == 4 else (4, 3)
    weights = usual * np.maximum(excess / 1.5, 1.0) ** -10.0
    return np.asarray(weights / weights.sum())


def _inflation(member: Member, form: Form) -> float:
    """The recent errors count for half. A break counts as an error of three standard deviations."""
    squares = member.errors**2
    squares[[*form.outliers, *form.shifts]] = 9.0
    squares = squares[~np.isnan(squares)]
    memory = max(10.0, len(squares) / 12, *(min(it.period, 200.0) for it in form.cycles))
    recent = (1 - 1 / memory) ** np.arange(len(squares))[::-1]
    return float(squares.mean() + squares @ recent / recent.sum()) / 2
