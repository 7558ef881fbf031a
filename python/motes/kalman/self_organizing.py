"""`SelfOrganizingFilter`: a bank of polynomial filters that picks its own order and gains.

The least-squares members and the idea of growing the bank are Artemiev and Naumov's. The scores,
the fading-memory members, the variances, the forecasts and the smoother are this library's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._arguments import Floats, real_array, real_number, whole_number
from .._records import Record
from ..filtering import Filter, Forecast, Result
from ..filtering.base import exclusive
from ..filtering.engine import Columns, Engine, Span
from ..filtering.smoothing import Smoothing
from ..model.clock import Clock
from ..model.layout import DT, K, Layout, T, state_names
from ..model.rows import blank_rows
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
        sensor = None if H is None else checked_sensor(H)
        m = n = 1 if n_observed is None else whole_number("n_observed", n_observed, 1, 1000)
        if sensor is not None:
            m, n = sensor.shape
            if n_observed not in (None, m):
                raise ValueError(f"n_observed is {n_observed}, but H has {m} rows")
        flags = {"fading_memory": fading_memory, "per_row": per_row}
        for name, flag in flags.items():
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
            flags[name] = bool(flag)
        layout = Layout(n, m, 0, state_names(names, n))
        max_order = whole_number("max_order", max_order, 1, MAX_ORDER)
        tuning = {
            "memory": real_number("memory", memory, 0, 1, exclusive=True),
            "selectivity": real_number("selectivity", selectivity, 0),
            "margin": real_number("margin", margin, 0, 1),
        }
        orders = [members_of_order(order + 1, fading_memory) for order in range(max_order)]
        self._members = tuple(member for members in orders for member in members)
        gains = [[member._gains() for member in members] for members in orders]
        super().__init__(
            partial(BankEngine, layout, sensor, gains, tuning, flags["per_row"]),
            {
                "n_observed": m,
                "H": sensor,
                "names": layout.names,
                "max_order": max_order,
                **flags,
                **tuning,
            },
        )

    @property
    def members(self) -> tuple[Member, ...]:
        """The `kind`, `order` and `inertia` of each filter in a bank."""
        return self._members

    @property
    @exclusive
    def weights(self) -> Floats:
        """(n_observed, members): in each value's latest estimate; zeros until it is observed."""
        engine: BankEngine = self._driver.current()
        return engine.native.weights().reshape(engine.layout.n_observed, -1)

    @exclusive
    def forecast(
        self, steps: int, *, times: ArrayLike | None = None, inputs: ArrayLike | None = None
    ) -> Forecast:
        """The next `steps` rows, which keep the spacing so far. The filter does not move.

        The variance at each horizon is that of the filter's own earlier forecasts.
        """
        driver, steps = self._driver, whole_number("steps", steps, 1)
        engine: BankEngine = driver.engine
        rows, origin = blank_rows(driver.layout, driver.clock, steps, times, inputs)
        if times is None and driver.clock.row is not None and engine.spacing is not None:
            rows[:, DT] = engine.spacing
            rows[:, T] = driver.clock.row[T] + engine.spacing * np.arange(1, steps + 1)
        return engine.forecast(driver, rows, origin)


class BankEngine(Engine):
    """The native bank follows each observed value; the states are fitted to those.

    Attributes:
        spacing: the time between rows, once there have been two; never with `per_row`.
    """

    result_type = SelfOrganizingResult
    is_direct = False
    native: _core.PolynomialBank

    def __init__(
        self,
        layout: Layout,
        sensor: Floats | None,
        gains: list[list[list[float]]],
        tuning: dict[str, float],
        per_row: bool,
    ) -> None:
        super().__init__(layout, _core.PolynomialBank(gains, layout.n_observed, **tuning))
        self._sensor, self._per_row = sensor, per_row
        self.spacing: float | None = None

    def check(self, rows: Floats, fresh: bool) -> None:
        if not self._per_row:
            _even_spacing(rows[int(fresh) :], None if fresh else self.spacing)

    def start(self, row: Floats) -> None:
        super().start(row)
        self.spacing = None

    def take(self, rows: Floats, span: Span, columns: Columns) -> None:
        super().take(rows, span, columns)
        if self.spacing is None and not self._per_row and len(moves := rows[int(span[2]) :]):
            self.spacing = float(moves[0, DT])

    def estimate(self, clock: Clock) -> tuple[Floats, Floats]:
        # A row with nothing observed changes nothing, so the current one can be taken again.
        rows, columns = np.full((1, self.layout.row_len), np.nan), self.new_columns(1)
        rows[0, K] = 0.0 if clock.row is None else clock.row[K]
        super().take(rows, (0, 1, True, False), columns)
        shown = self.shown(self.typed(columns, 1), rows)
        return shown["mean"][0], shown["cov"][0]

    def shown(self, columns: Columns, rows: Floats) -> Columns:
        moments, seen = columns["moments"], columns["order"] > 0
        fields = {name: columns[name] for name in ("innovation_cov", "order", "log_likelihoods")}
        fields["mean"], fields["cov"] = states_from_channels(
            self._sensor, moments[:, 0], moments[:, 1], columns["correlation"], seen
        )
        fields["predicted_observations"] = moments[:, 2].copy()
        fields["innovations"] = rows[:, self.layout.observed] - fields["predicted_observations"]
        return fields

    def smooth(self, task: Smoothing) -> Result:
        """Each estimate is merged with what a bank running backward predicts for its row."""
        rows, forward, result = task.rows, task.columns, task.forward()
        reversed_rows = rows.copy()
        reversed_rows[:, self.layout.observed] = rows[::-1, self.layout.observed]
        backward = task.driver.twin(moved=False).columns(reversed_rows)["moments"][::-1]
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
        return replace(result, **self.shown(self.typed(forward, len(rows)), rows))  # type: ignore[no-any-return]

    def snapshot(self) -> Record:
        return {"numbers": self.native.snapshot(), "spacing": self.spacing}

    def restore(self, state: Record) -> None:
        numbers, spacing = real_array("the saved bank", state["numbers"]), state["spacing"]
        if numbers.shape != self.native.snapshot().shape or not np.isfinite(numbers).all():
            raise ValueError("the saved bank does not fit the filter's settings")
        self.spacing = None if spacing is None else real_number("spacing", spacing, 0)
        self.native.restore(np.ascontiguousarray(numbers))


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
