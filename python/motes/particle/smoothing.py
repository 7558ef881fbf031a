"""Smoothing: whole trajectories, drawn backward through the particles of a finished run."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._arguments import Floats
from ..errors import warn
from ..filtering.progress import Progress
from ..model import BatchModel, CompiledModel
from ..model.law import keys, variables
from ..model.layout import K
from .cloud import PAIRS_PER_CALL, Cloud
from .densities import NoDensityError, exact_log_density
from .forecasting import draw_interval, equal_draws, side_seed
from .result import ParticleResult

#: With fewer effective particles than this under a row's estimate, its spread means little.
_COALESCED = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothedParticleResult(ParticleResult):
    """The estimates given the whole series. `ess` and the log-likelihoods are the forward run's.

    Attributes:
        trajectories: (T, M, n), equally weighted; `trajectories[:, i]` is one of them.
        method: "backward sampling"; "genealogy", in which each trajectory follows its ancestors;
            or "mixed", if the transition has a density on some rows only.
        reason: why the method is not backward sampling throughout, or None.
        backward_sampled: (T,), whether the step that ends at each row was sampled backward.
        diversity: (T,), the effective number of different particles that the trajectories pass
            through. A row's mean is off by about `std / sqrt(diversity)`, or more.
    """

    trajectories: Floats
    method: str
    reason: str | None
    backward_sampled: NDArray[np.bool_]
    diversity: Floats

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends, each (T, n), of the trajectories' central interval.

        An angle's interval surrounds its mean and is not wrapped.
        """
        return draw_interval(self.trajectories, self.geometry, level)

    def _summary(self) -> list[str]:
        return [*super()._summary(), f"method: {self.method}"]


class Generation(NamedTuple):
    """The filter at one row. `ancestors` means something only if the step to it resampled."""

    columns: Floats
    weights: Floats
    ancestors: NDArray[np.uint32]


def history_size(rows: int, n_states: int, n_particles: int, n_trajectories: int) -> int:
    """In bytes, with the trajectories."""
    return (rows + 2) * (n_particles * (8 * n_states + 12) + n_trajectories * 8 * n_states)


def _transition_density(model: CompiledModel | BatchModel, moves: int) -> _core.Program | str:
    """A program of the earlier state and the later one, or the reason that there is none."""
    if not moves:
        return "n_moves is 0"
    if isinstance(model, BatchModel):
        return "a BatchModel does not give its transition's density"
    n = model.layout.n_states
    try:
        score = exact_log_density(model.transition, variables("next", n))
    except NoDensityError as error:
        return f"in the transition, {error}"
    return model.compile([score], keys("x", n) + keys("next", n))


def trace_back(
    model: CompiledModel | BatchModel,
    filtered: ParticleResult,
    history: list[Generation],
    rows: Floats,
    *,
    count: int,
    moves: int,
    seed: int,
    threads: int | None,
) -> SmoothedParticleResult:
    """Draw `count` trajectories. `history` is emptied on the way, to give its memory back."""
    density, geometry, last = _transition_density(model, moves), filtered.geometry, len(rows) - 1
    paths, diversity = np.empty((len(rows), len(filtered.names), count)), np.empty(len(rows))
    mean, cov, sampled = filtered.mean.copy(), filtered.cov.copy(), np.zeros(len(rows), bool)
    stride = max(PAIRS_PER_CALL // (4 * count), 1)
    with Progress(len(rows), "Smoothing") as progress:
        for index in range(last, -1, -1):
            columns, weights, ancestors = history.pop()
            if index == last:
                choices = equal_draws(weights, count, seed)
            elif not isinstance(density, str):
                cloud = Cloud(columns.T, weights, threads=threads).native
                link = (cloud, density, rows[index + 1], paths[index + 1], choices)
                for done in range(0, moves, stride):
                    key = side_seed(seed, index, done)
                    scored = _core.sample_backward(*link, min(stride, moves - done), key)
                    sampled[index + 1] = scored > 0
            np.take(columns, choices, axis=1, out=paths[index], mode="clip")
            shares = np.bincount(choices, minlength=len(weights)) / count
            diversity[index] = 1 / np.einsum("i,i", shares, shares)
            if index < last:
                mean[index], cov[index] = Cloud(columns.T, shares, geometry, threads).moments
            if filtered.resampled[index]:
                choices = ancestors[choices]
            progress.show(len(rows) - index)
    method, reason = _method(density, sampled)
    forward: dict[str, Any] = {
        item.name: getattr(filtered, item.name) for item in fields(ParticleResult)
    }
    forward.update(mean=mean, cov=cov)
    result = SmoothedParticleResult(
        **forward,
        trajectories=paths.transpose(0, 2, 1),
        method=method,
        reason=reason,
        backward_sampled=sampled,
        diversity=diversity,
    )
    _warn_if_coalesced(result, filtered, count, rows[:, K])
    return result


def _method(density: _core.Program | str, sampled: NDArray[np.bool_]) -> tuple[str, str | None]:
    if isinstance(density, str):
        return "genealogy", density
    if not (gaps := np.count_nonzero(~sampled[1:])):
        return "backward sampling", None
    reason = f"the transition's noise is zero or singular on {gaps:,} of {len(sampled) - 1:,} steps"
    return "mixed" if sampled.any() else "genealogy", reason


def _warn_if_coalesced(
    result: SmoothedParticleResult, filtered: ParticleResult, count: int, numbers: Floats
) -> None:
    """`numbers` are those of the user's rows, which their sub-steps share."""
    # Where the filter itself had few particles, or no doubt, the smoother has lost nothing.
    had_many = (np.minimum(filtered.ess, count) > 4 * _COALESCED) & filtered.std.any(axis=1)
    if len(thin := np.unique(numbers[(result.diversity < _COALESCED) & had_many])):
        cause, advice = f"they follow the genealogy, as {result.reason}", "give every state noise"
        if result.reason is None:
            cause, advice = "few backward moves were accepted", "raise n_moves"
        warn(
            f"the smoothed trajectories pass through fewer than {_COALESCED} different particles "
            f"on {len(thin):,} rows, the last being row {thin[-1]:.0f}, so the estimates there "
            f"are noisy and their spread is too small ({cause}). Use more particles, or {advice}"
        )
