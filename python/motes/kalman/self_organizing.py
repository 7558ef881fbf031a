"""`SelfOrganizingFilter`: a bank of polynomial filters that picks its own order and gains.

The least-squares members and the idea of growing the bank are Artemiev and Naumov's. The scores,
the fading-memory members, the variances, the forecasts and the smoother are this library's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .. import _core
from .._arguments import Floats, real_array, real_number, whole_number
from .._records import Record
from ..filtering import Filter, Forecast, Result
from ..filtering.base import exclusive
from ..filtering.stepper import SLICE_SECONDS, Columns
from ..model.layout import DT, K, Layout, T, state_names
from ..model.rows import blank_rows, row_times
from .channels import checked_sensor, states_from_channels
from .members import MAX_ORDER, Member, members_of_order

#: Steps that differ by less than this share count as equal; time stamps are often rounded.
_JITTER = 1e-3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelfOrganizingResult(Result):
    """A `Result` with the bank's one-step predictions. A variance not yet known is infinite.

    Attributes:
        predicted_observations: (T, m), of each row from the rows before it.
        innovations: (T, m), the observation minus its prediction; NaN where it is missing.
        innovation_cov: (T, m, m), from the bank's own earlier errors.
        order: (T, m), the order chosen for each observed value: 1 for a level, 2 for a line, and so
            on; 0 until it is first observed.
    """

    predicted_observations: Floats
    innovations: Floats
    innovation_cov: Floats
    order: NDArray[np.int64]

    def nees(self, truth: ArrayLike) -> Floats:
        """As for any result; states whose variance is not yet known are left out."""
        return Result.nees(replace(self, cov=np.where(np.isinf(self.cov), 0.0, self.cov)), truth)


class SelfOrganizingFilter(
    Filter[SelfOrganizingResult, SelfOrganizingResult], tag="SelfOrganizingFilter"
):
    """Filters a smooth signal in white noise, with no model and no noise statistics.

    Each observed value has its own bank. Rows must be equally spaced, or be counted `per_row`; NaN
    marks a gap. Variances come from the filter's own errors, so they are infinite until it has
    made one.

    Args:
        n_observed: the number of columns in `y`. The default is 1, or the number of rows of `H`.
        H: (m, n) of rank n, if `y` measures `H @ state`. By default it measures the state itself.
        max_order: 1 to 4; members follow polynomials of a degree below this.
        fading_memory: add fading-memory members, which follow trends far better.
        memory: the share of an error's weight that is left a row later. The bank remembers about
            `1 / (1 - memory)` rows.
        selectivity: how fast a member's weight falls with its score.
        margin: the share by which a higher order must beat the best score to be taken.
        per_row: count every row as one step, whatever its time, as for months or working days.
        names: one for each state.

    >>> result = SelfOrganizingFilter().run(y)
    >>> result.mean, result.std, result.order
    """

    _result_type = SelfOrganizingResult

    def __init__(
        self,
        n_observed: int | None = None,
        *,
        H: ArrayLike | None = None,
        max_order: int = MAX_ORDER,
        fading_memory: bool = True,
        memory: float = 0.99,
        selectivity: float = 0.5,
        margin: float = 0.01,
        per_row: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        self._sensor = None if H is None else checked_sensor(H)
        m = n = 1 if n_observed is None else whole_number("n_observed", n_observed, 1, 1000)
        if self._sensor is not None:
            m, n = self._sensor.shape
            if n_observed not in (None, m):
                raise ValueError(f"n_observed is {n_observed}, but H has {m} rows")
        flags = {"fading_memory": fading_memory, "per_row": per_row}
        for name, flag in flags.items():
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
            flags[name] = bool(flag)
        super().__init__(Layout(n, m, 0, state_names(names, n)))
        max_order = whole_number("max_order", max_order, 1, MAX_ORDER)
        tuning = {
            "memory": real_number("memory", memory, 0, 1, exclusive=True),
            "selectivity": real_number("selectivity", selectivity, 0),
            "margin": real_number("margin", margin, 0, 1),
        }
        self._options = {"max_order": max_order, **flags, **tuning}
        orders = [members_of_order(order + 1, fading_memory) for order in range(max_order)]
        self._members = tuple(member for members in orders for member in members)
        gains = [[member._gains() for member in members] for members in orders]
        self._bank = _core.PolynomialBank(gains, m, **tuning)
        self._numbers = np.zeros(self._bank.state_len)
        #: The time between rows, once there have been two; never with `per_row`.
        self._spacing: float | None = None

    @property
    def members(self) -> tuple[Member, ...]:
        """The `kind`, `order` and `inertia` of each filter in a bank."""
        return self._members

    @property
    @exclusive
    def weights(self) -> Floats:
        """(n_observed, members): in each value's latest estimate; zeros until it is observed."""
        self._ensure_state()
        return self._bank.weights(self._numbers).reshape(self._layout.n_observed, -1)

    @exclusive
    def forecast(
        self, steps: int, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Forecast:
        """The next `steps` rows, which keep the spacing so far. The filter does not move.

        The variance at each horizon is that of the filter's own earlier forecasts.
        """
        steps = whole_number("steps", steps, 1)
        rows, origin = blank_rows(self._layout, self._clock, steps, times, inputs)
        if (last := self._clock.row) is None:
            self._kept_spacing(rows[1:], None)
        elif times is None and self._spacing is not None:
            rows[:, T] = last[T] + self._spacing * np.arange(1, steps + 1)
        else:
            self._kept_spacing(rows, self._spacing)
        return self._forecast(rows, origin)

    def _start(self, row: Floats) -> None:
        self._numbers, self._spacing = np.zeros(self._bank.state_len), None

    def _advance(self, row: Floats, predict: bool) -> float:
        spacing = self._kept_spacing(row[None], self._spacing) if predict else self._spacing
        log_likelihood = self._pass(self._numbers, row[None])["log_likelihoods"][0]
        self._spacing = spacing
        return float(log_likelihood)

    def _kept_spacing(self, rows: Floats, spacing: float | None) -> float | None:
        return None if self._options["per_row"] else _even_spacing(rows, spacing)

    def _mean(self) -> Floats:
        return self._estimate()[0]

    def _cov(self) -> Floats:
        return self._estimate()[1]

    def _estimate(self) -> tuple[Floats, Floats]:
        # A row with nothing observed changes nothing, so the current one can be taken again.
        row = np.full((1, self._layout.row_len), np.nan)
        row[0, K] = 0.0 if self._clock.row is None else self._clock.row[K]
        mean, cov = self._states(self._pass(self._numbers, row))
        return mean[0], cov[0]

    def _columns(self) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
        m = self._layout.n_observed
        return {
            "moments": ((4, m), float),
            "correlation": ((m, m), float),
            "innovation_cov": ((m, m), float),
            "order": ((m,), np.int64),
            "log_likelihoods": ((), float),
        }

    def _run(self, rows: Floats, origin: int | None, resume: bool, *rest: Any) -> Result:
        # Before anything is forgotten, so that refused times lose nothing.
        if resume and self._clock.row is not None:
            self._kept_spacing(rows, self._spacing)
        else:
            self._kept_spacing(rows[1:], None)
        return super()._run(rows, origin, resume, *rest)

    def _run_some(self, rows: Floats, update_first: bool, columns: Columns) -> None:
        if self._spacing is None:
            self._spacing = self._kept_spacing(rows[int(update_first) :][:1], None)
        self._bank.run(self._numbers, rows, SLICE_SECONDS, **columns)

    def _count_rows(self) -> int:
        return self._bank.rows_run

    def _pass(self, numbers: Floats, rows: Floats) -> Columns:
        """Take `rows` on any state, such as a copy of the filter's."""
        columns, before = self._new_columns(len(rows)), self._bank.rows_run
        while (done := self._bank.rows_run - before) < len(rows):
            rest = {name: column[done:] for name, column in columns.items()}
            self._bank.run(numbers, rows[done:], SLICE_SECONDS, **rest)
        return columns

    def _states(self, columns: Columns) -> tuple[Floats, Floats]:
        moments = columns["moments"]
        return states_from_channels(
            self._sensor, moments[:, 0], moments[:, 1], columns["correlation"], columns["order"] > 0
        )

    def _result(self, columns: Columns, rows: Floats, origin: int | None) -> Result:
        columns = {name: column[: len(rows)] for name, column in columns.items()}
        fields = {name: columns[name] for name in ("innovation_cov", "order", "log_likelihoods")}
        fields["mean"], fields["cov"] = self._states(columns)
        fields["predicted_observations"] = columns["moments"][:, 2].copy()
        fields["innovations"] = rows[:, self._layout.observed] - fields["predicted_observations"]
        return super()._result(fields, rows, origin)

    def _forecast(self, rows: Floats, origin: int | None) -> Forecast:
        self._ensure_state()
        columns = self._pass(self._numbers, rows)
        mean, cov = self._states(columns)
        return Forecast(
            mean=mean,
            cov=cov,
            times=row_times(rows, origin),
            names=self._layout.names,
            observation_mean=columns["moments"][:, 2].copy(),
            observation_cov=columns["innovation_cov"],
        )

    def _smooth(self, rows: Floats, origin: int | None) -> Result:
        """Each estimate is merged with what a bank running backward predicts for its row."""
        self._run(rows, origin, False)
        forward = self._pass(np.zeros(self._bank.state_len), rows)
        reversed_rows = rows[::-1].copy()
        reversed_rows[:, K] = rows[:, K]
        backward = self._pass(np.zeros(self._bank.state_len), reversed_rows)["moments"][::-1]
        mean, variance = forward["moments"][:, 0], forward["moments"][:, 1]
        other, other_variance = backward[:, 2], backward[:, 3]
        # Where the forward pass knows no variance yet, the backward one has seen all that it has.
        unknown = np.isinf(variance) & np.isfinite(backward[:, 1])
        total = variance + other_variance
        # Beyond three standard deviations the signal has jumped, and only one pass saw this row.
        total += np.maximum((other - mean) ** 2 - 9 * total, 0.0)
        both = np.isfinite(total) & (total > 0)
        share = np.divide(variance, total, out=np.zeros_like(total), where=both)
        mean[:] = np.where(unknown, backward[:, 0], mean + share * (other - mean))
        variance[:] = np.where(unknown, backward[:, 1], variance * (1 - share))
        return self._result(forward, rows, origin)

    def _settings(self) -> Record:
        layout = self._layout
        return {"n_observed": layout.n_observed, "H": self._sensor, "names": layout.names} | (
            self._options
        )

    def _state(self) -> Record:
        return {"numbers": self._numbers.copy(), "spacing": self._spacing}

    def _restore(self, state: Record) -> None:
        numbers = real_array("the saved bank", state["numbers"]).copy()
        if numbers.shape != self._numbers.shape or not np.isfinite(numbers).all():
            raise ValueError("the saved bank does not fit the filter's settings")
        spacing = state["spacing"]
        self._spacing = None if spacing is None else real_number("spacing", spacing, 0)
        self._numbers = numbers


def _even_spacing(rows: Floats, spacing: float | None) -> float | None:
    """The time between rows, which each of `rows` must keep; `spacing` is what it has been."""
    if not len(rows):
        return spacing
    steps = rows[:, DT]
    spacing = float(steps[0]) if spacing is None else spacing
    allowed = _JITTER * spacing + 4 * math.ulp(1.0) * np.abs(rows[:, T])
    if (uneven := (np.abs(steps - spacing) > allowed) | (steps == 0)).any():
        row = rows[uneven.argmax()]
        usual = f", where the first step was {spacing:g}" if row[DT] else ""
        raise ValueError(
            f"a self-organizing filter needs equally spaced times, but row {row[K]:.0f} is "
            f"{row[DT]:g} after the row before it{usual}; put rows of NaN in the gaps, pass "
            "per_row=True if rows count as equal (months do), or use KalmanFilter with a model "
            "such as motes.models.local_trend"
        )
    return spacing
