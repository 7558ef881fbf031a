"""The warnings that a particle filter has lost the track."""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .._arguments import Floats
from ..distributions.algebra import ZERO, inner, log_of, select, total
from ..errors import warn
from ..filtering.engine import Columns, Watch
from ..filtering.losing import MISSED, LostWatch
from ..model import CompiledModel
from ..model.law import keys, variables
from ..trace import Expr, apply, symbol

#: Rows that come one at a time are looked at this many together.
_BATCH = 12
#: A cloud of copies is warned of once it has stayed one for so many observed rows.
_STAYED = 10
#: A standard deviation below this share of the mean is round-off.
_SAME = 1e-13


class CloudWatch(Watch):
    """Warns at most once: of a cloud of copies, or of rows that the cloud does not explain."""

    def __init__(self, model: CompiledModel | None) -> None:
        self._model, self._lost = model, LostWatch()
        self._waiting: list[Columns] = []
        self._first = 0
        #: Whether the cloud had spread at the last row; else since when it has been copies.
        self._had_spread = False
        self._copies: tuple[int, int] | None = None

    def review(self, columns: Columns, first_row: int) -> bool:
        names = ("rows", "mean", "cov", "log_likelihoods", "resampled")
        if not self._waiting:
            self._first = first_row
        if len(columns["rows"]) < _BATCH or self._waiting:
            self._waiting.append({name: columns[name].copy() for name in names})
            if len(self._waiting) < _BATCH and len(columns["rows"]) < _BATCH:
                return True
            columns = {name: np.concatenate([it[name] for it in self._waiting]) for name in names}
            self._waiting = []
        return self._review_copies(columns) and self._review_fit(columns)

    def _review_copies(self, columns: Columns) -> bool:
        mean, variances = columns["mean"], columns["cov"].diagonal(axis1=1, axis2=2)
        spread = np.asarray((variances > (_SAME * mean) ** 2).any(axis=1))
        had, self._had_spread = np.append(self._had_spread, spread[:-1]), bool(spread[-1])
        if spread.all():
            self._copies = None
            return True
        # Counts that have died out, or a state that has contracted, are rightly without spread.
        copied = had & ~spread & (columns["resampled"] > 0) & (mean % 1 != 0).any(axis=1)
        start = int(np.flatnonzero(spread)[-1]) + 1 if spread.any() else 0
        if spread.any() or copied[0]:
            self._copies = (self._first + start, 0) if copied[start:].any() else None
        if self._copies is None:
            return True
        row, stayed = self._copies
        stayed += int(np.count_nonzero(columns["log_likelihoods"][start:]))
        self._copies = row, stayed
        if stayed < _STAYED:
            return True
        warn(
            f"the filter has lost the track: since row {row} all its particles have been copies of "
            "one, so it learns nothing, and its spread of 0 is not to be trusted. Give the model "
            "process noise, or use RegularizedParticleFilter"
        )
        return False

    def _review_fit(self, columns: Columns) -> bool:
        if self._model is None or (program := _surprise_program(self._model)) is None:
            return True
        parts = [columns["mean"].T, columns["rows"].T, columns["log_likelihoods"][None]]
        surprises: Floats = program.evaluate(np.ascontiguousarray(np.vstack(parts)), np.empty(0))[0]
        return self._lost.review_surprises(
            surprises, np.flatnonzero(surprises > MISSED), self._first
        )


def _surprise_program(model: CompiledModel) -> _core.Program | None:
    """From the cloud's mean, the row and its log-likelihood, to what stands for the mean NIS."""

    def derive() -> _core.Program | None:
        if model.observation.why_no_moments() or model.observation.draws:
            return None
        varying = [*keys("x", model.layout.n_states), *model.layout.row_keys, ("score", 0)]
        return model.compile([_surprise(model)], varying, [])

    program = model.shared("surprise", derive)
    return program and program.bound(model.values)


def _surprise(model: CompiledModel) -> Expr:
    """The lesser of two measures of a row's misfit, since each alone can be large for no fault.

    The residual at the mean is large if the posterior has two peaks, and the likelihood is far
    below the noise's own if the measurements are much sharper than the prediction.
    """
    law, observed = model.observation, variables("y", model.layout.n_observed)
    form = law.gaussian_form
    residuals = law.geometry.traced_residual(observed, form.mean)
    squares, widths, seen = [], [], [y == y for y in observed]
    for is_seen, residual, row in zip(seen, residuals, form.factor, strict=True):
        variance = inner(row, row)
        squares.append(select(is_seen, residual * residual / variance, ZERO))
        widths.append(select(is_seen, log_of(math.tau * variance), ZERO))
    shortfall = -2.0 * symbol("score") - total(widths)
    return apply("min", total(squares), shortfall) / total(1.0 * it for it in seen)
