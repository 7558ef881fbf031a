"""One structural model of one series: its prior, its fit, and its run on the Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats
from ..kalman import KalmanFilter
from .model import bound

#: A damped slope loses 9% of itself in a row.
DAMPING = 0.095
#: What a cycle must add to the log-probability of the data, to count as found.
CONVINCING = 2.0
#: The share of a long cycle's variance that changes from one period to the next.
_RENEWAL = 0.01
#: Stands for the logarithm of a variance of 0.
_NEVER = -60.0
#: The Kalman filter's time grows with the cube of the states, and the search's with their square.
_MOST_STATES = 20
#: Rows times horizon, past which forecasts are made from fewer origins.
_MOST_STEPS = 6_000


@dataclass(frozen=True)
class Waves:
    """A cycle of `period` rows, as those of its sine waves that repeat `harmonics` times in it.

    Attributes:
        name: the calendar's, if it has one.
        gain: what it added to the log-probability of the data.
        sizes: the log-variance of each wave, if the spectrum gave a first idea of it.
    """

    period: float
    harmonics: tuple[int, ...]
    name: str | None = None
    gain: float = 0.0
    sizes: tuple[float, ...] = ()

    @property
    def frequencies(self) -> Floats:
        return np.asarray(np.array(self.harmonics) / self.period)

    @property
    def is_clear(self) -> bool:
        return self.gain > CONVINCING


@dataclass(frozen=True, eq=False)
class Form:
    """What the members of one series share.

    Attributes:
        positions: (T,), in rows from the first.
        inputs: (T, p), each with a mean of 0 and a standard deviation of 1.
        outliers, shifts: the rows that are left out, and those where the level starts anew.
    """

    positions: Floats
    inputs: Floats
    cycles: tuple[Waves, ...] = ()
    outliers: tuple[int, ...] = ()
    shifts: tuple[int, ...] = ()

    @cached_property
    def frequencies(self) -> Floats:
        return np.concatenate([np.empty(0), *(cycle.frequencies for cycle in self.cycles)])

    @cached_property
    def arrays(self) -> tuple[Floats, NDArray[np.bool_], Floats]:
        """The steps, the shifts and the design, as the core takes them."""
        angles = 2 * np.pi * self.positions[:, None] * self.frequencies
        shifts, steps = np.zeros(len(angles), bool), np.zeros(len(angles))
        shifts[list(self.shifts)] = True
        steps[1:] = self.positions[1:] - self.positions[:-1]
        design = np.concatenate([np.cos(angles), np.sin(angles), self.inputs], axis=1)
        return steps, shifts, np.ascontiguousarray(design)

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """The centre and the loadings of the core's settings, which are mostly log-variances.

        They are relative to the variance of a row's noise and change of level together. The sizes
        of the drift, of each cycle and of each input's effect are fitted, so that what the data do
        not support shrinks to nothing.
        """
        n_waves, n_inputs = len(self.frequencies), self.inputs.shape[1]
        width, span = 2 * n_waves + n_inputs, max(self.positions[-1], 40.0)
        size = 4 + 3 * len(self.cycles) + min(n_inputs, 4)
        centre, loadings = np.full(4 + 2 * width, _NEVER), np.zeros((4 + 2 * width, size))
        centre[:4] = 0.5, math.log(2.5 / span), min(math.log(span / 400), 0.0), 1.0
        loadings[range(4), range(4)] = 3.0, 2.0, 2.0, 1.0
        first = 4
        for index, cycle in enumerate(self.cycles):
            orders = np.log(cycle.harmonics)
            orders -= orders.mean()
            shape = np.array(cycle.sizes) - np.mean(cycle.sizes) if cycle.sizes else -1.2 * orders
            own = slice(4 + 3 * index, 7 + 3 * index)
            # Its size, how fast it changes, and how fast its higher harmonics fall off.
            for start in (first, first + n_waves):
                rows = slice(start, start + len(orders))
                wander = slice(rows.start + width, rows.stop + width)
                centre[rows] = -2.5 + shape
                centre[wander] = -4.5 + shape - math.log(cycle.period)
                loadings[rows, own], loadings[wander, own] = (2.5, 0, 0), (2.0, 1.5, 0)
                if cycle.sizes:
                    # Left free, its many waves would chase the last rows, and spoil the next cycle.
                    centre[wander] = centre[rows] + math.log(_RENEWAL / cycle.period)
                    loadings[wander, own] = 2.5, 0.05, 0
                loadings[rows, own.stop - 1] = loadings[wander, own.stop - 1] = -0.5 * orders
            first += len(orders)
        for index in range(n_inputs):
            centre[4 + 2 * n_waves + index] = 0.0
            loadings[4 + 2 * n_waves + index, size - 1 - index % 4] = 3.0
        return centre, loadings

    def with_breaks(self, outliers: tuple[int, ...], shifts: tuple[int, ...]) -> Form:
        return replace(self, outliers=outliers, shifts=shifts)


@dataclass(frozen=True)
class Scale:
    """A member sees `(y - origin) / unit`, or the same of `log(y + offset)` if there is one."""

    origin: float
    unit: float
    offset: float | None = None

    def apply(self, y: Floats) -> Floats:
        if self.offset is not None:
            y = np.log(np.where(y + self.offset > 0, y + self.offset, np.nan))
        return (y - self.origin) / self.unit


class Estimates(NamedTuple):
    """For each row, NaN where there is none. The variances are relative to the member's."""

    sizes: Floats
    variances: Floats


@dataclass(frozen=True, eq=False)
class Member:
    """A fitted model.

    Attributes:
        point: the variances' place in their prior, from which a like fit can start.
        variance: the one that the others are relative to.
        evidence: the log-probability of the data in the user's units, up to a constant a row.
    """

    scale: Scale
    damping: float
    point: list[float]
    settings: Floats
    variance: float
    evidence: float
    innovations: Estimates
    outliers: Estimates
    shifts: Estimates

    @property
    def name(self) -> str:
        trend = "damped trend" if self.damping else "drift"
        return trend + " of the logarithms" * (self.scale.offset is not None)

    @property
    def errors(self) -> Floats:
        """The standardised innovations."""
        return np.asarray(
            self.innovations.sizes / np.sqrt(self.innovations.variances * self.variance)
        )

    def params(
        self, form: Form, times: Floats, step: float = 1.0, unit: float = 1.0
    ) -> dict[str, Any]:
        """Those of `structural`, for rows at `times`, `step` apart, and values in `unit`."""
        share, fading = (1 / (1 + math.exp(-odds)) for odds in self.settings[[0, 3]])
        std = unit * math.sqrt(self.variance)
        stds = std * np.exp(self.settings / 2)
        first, wander = stds[4:].reshape(2, -1)
        return {
            "observation_std": std / math.sqrt(1 + math.exp(self.settings[0])),
            "level_std": std * math.sqrt(share / step),
            "slope_std": float(stds[1]) / step,
            "slope_damping": self.damping / step,
            "transient_std": float(stds[2]),
            "transient_damping": -math.log(fading) / step,
            "initial_level": 0.0,
            "vague_std": std * math.sqrt(_core.VAGUE_LEVEL),
            "frequencies": form.frequencies / step,
            "input_means": np.zeros(form.inputs.shape[1]),
            "coefficient_std": first,
            "wander_std": wander / math.sqrt(step),
            "shifts": np.array([(times[row - 1] + times[row]) / 2 for row in form.shifts]),
        }

    def predict(
        self, form: Form, y: Floats, first: int, horizon: int
    ) -> tuple[Floats, Floats, Floats]:
        """The forecasts' means and variances from row `first` on, and the last state.

        `form` may go on past the rows that were fitted. The results are in the member's own scale.
        """
        z = self.scale.apply(y)
        z[list(form.outliers)] = np.nan
        if len(self.settings) // 2 + 1 <= _MOST_STATES:
            return self.predict_by_filter(form, z, first, horizon)
        return self.predict_by_recursion(form, z, first, horizon)

    def predict_by_filter(
        self, form: Form, z: Floats, first: int, horizon: int
    ) -> tuple[Floats, Floats, Floats]:
        filter = KalmanFilter(bound(self.params(form, form.positions)))

        def rows(start: int, stop: int) -> dict[str, Any]:
            inputs = form.inputs[start:stop] if form.inputs.size else None
            return {"times": form.positions[start:stop], "inputs": inputs}

        done, means, variances = 0, [], []
        for origin, start, stop in origins(first, len(z), horizon) if horizon > 1 else ():
            filter.run(z[done:origin], **rows(done, origin), resume=done > 0)
            ahead, done = filter.forecast(stop - origin, **rows(origin, stop)), origin
            means.append(ahead.observation_mean[start - origin :, 0])
            variances.append(ahead.observation_cov[start - origin :, 0, 0])
        rest = filter.run(z[done:], **rows(done, len(z)), resume=done > 0)
        if horizon == 1:
            means = [rest.predicted_observations[first:, 0]]
            variances = [rest.innovation_cov[first:, 0, 0]]
        return np.concatenate(means), np.concatenate(variances), rest.mean[-1]

    def predict_by_recursion(
        self, form: Form, z: Floats, first: int, horizon: int
    ) -> tuple[Floats, Floats, Floats]:
        known = np.append(np.arange(first), origin_of_each(first, len(z), horizon))
        given, out = (z, *form.arrays, self.damping), np.empty((2, len(z)))
        state = _core.predict_structural(given, self.settings, known.astype(np.uintp), out)
        return out[0, first:], self.variance * out[1, first:], np.array(state)


def fit_member(
    y: Floats, form: Form, scale: Scale, damping: float, start: Member | None = None
) -> Member:
    """`start` is a member whose form begins with the same cycles."""
    z = scale.apply(y)
    z[list(form.outliers)] = np.nan
    centre, loadings = form.prior
    point = [0.0] * loadings.shape[1]
    if start is not None:
        inputs = min(form.inputs.shape[1], 4)
        shared = min(len(start.point), len(point)) - inputs
        point[:shared] = start.point[:shared]
        point[len(point) - inputs :] = start.point[len(start.point) - inputs :]
    out = np.empty((3, 2, len(z)))
    point, settings, variance, evidence = _core.search_structural(
        (z, *form.arrays, damping), centre, loadings, point, out
    )
    counted = ~np.isnan(out[0, 0])
    evidence -= np.count_nonzero(counted) * math.log(scale.unit)
    if scale.offset is not None:
        evidence -= float(np.log(y[counted] + scale.offset).sum())
    estimates = (Estimates(*part) for part in out)
    return Member(scale, damping, point, np.array(settings), variance, evidence, *estimates)


def origins(first: int, end: int, horizon: int) -> Iterator[tuple[int, int, int]]:
    """Rows `start` to `stop` are forecast from the rows before `origin`: (origin, start, stop).

    Each row is forecast from `horizon` rows before it, but from no earlier than row `first`. Where
    that would be slow, neighbouring rows share the origin of the last of them.
    """
    stride = min(horizon, math.ceil((end - first) * horizon / _MOST_STEPS))
    yield first, first, min(first + horizon, end)
    for start in range(first + horizon, end, stride):
        stop = min(start + stride, end)
        yield stop - horizon, start, stop


def origin_of_each(first: int, end: int, horizon: int) -> NDArray[np.intp]:
    """The origins of the rows from `first` to `end`."""
    found = np.arange(first, end)
    for origin, start, stop in origins(first, end, horizon) if horizon > 1 else ():
        found[start - first : stop - first] = origin
    return found
