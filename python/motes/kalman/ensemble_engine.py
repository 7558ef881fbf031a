"""`EnsembleEngine`: a model's programs for the native ensemble, and the verbs that need more."""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .. import _core
from .._arguments import Floats, real_array, seed_bits, whole_number
from .._core import StepFailure
from .._memory import require_memory
from .._records import Record
from ..distributions import Normal
from ..distributions.algebra import ZERO, total
from ..distributions.factor import constant_factor
from ..distributions.interface import formulas
from ..errors import FilterError
from ..filtering.driver import Driver
from ..filtering.engine import Engine, Watch
from ..filtering.forecast import Forecast
from ..filtering.losing import LostWatch
from ..filtering.result import Result
from ..filtering.smoothing import Smoothing
from ..model import CompiledModel, compiled
from ..model.law import Law, keys
from ..model.layout import K
from ..model.rows import row_times
from ..trace import Expr, jacobian, substitute, wrap_angle
from .ensemble_result import WIDEST, EnsembleForecast, EnsembleResult

Pairs = list[tuple[int, int]]


def _moments(law: Law) -> tuple[list[Expr], Pairs]:
    """Each value's mean, each one's variance, and the covariances of the pairs that have any.

    The noise of `step.draw` counts to the first order.
    """
    own = formulas(law.distribution)
    if not law.draws and (stds := own.independent_stds) is not None:
        return [*own.mean(), *(std * std for std in stds)], []
    form = law.gaussian_form
    draws, terms = keys("noise", form.n_noises), defaultdict(list)
    for source in [*form.factor.T, *(jacobian(form.mean, draws).T if draws else ())]:
        loads = [(index, load) for index, load in enumerate(source) if load.constant != 0]
        for (j, first), (i, second) in combinations_with_replacement(loads, 2):
            terms[i, j].append(first * second)
    pairs = [(i, j) for i, j in terms if i != j]
    spreads = [total(terms[pair]) for pair in [*((i, i) for i in range(law.size)), *pairs]]
    return substitute([*form.mean, *spreads], dict.fromkeys(draws, ZERO)), pairs


class EnsembleEngine(Engine):
    """`settings` are those of `EnsembleKalmanFilter`, already checked."""

    result_type = EnsembleResult
    rebinds = True
    native: _core.EnsembleEngine
    model: CompiledModel
    seed: int

    def __init__(self, settings: Record) -> None:
        self.model = model = compiled(settings["model"])
        self.count, layout, near = settings["n_members"], model.layout, settings["localization"]
        self.seed, self.is_seeded = seed_bits(settings["seed"]), settings["seed"] is not None
        outputs, pairs = model.shared("ensemble moments", lambda: _moments(model.observation))
        if pairs and near is not None:
            raise ValueError(
                "localization weighs each observed value's own precision, but the noise of values "
                f"{pairs[0][1]} and {pairs[0][0]} is correlated"
            )
        size = 8 * self.count * (6 * layout.n_states + 3 * len(outputs))
        require_memory(size, f"n_members={self.count:,}")
        seeing = model.program("ensemble observation", lambda: outputs)
        native = _core.EnsembleEngine(
            [model.draw_initial, model.draw_transition, seeing],
            pairs=pairs,
            angles=(layout.angles, layout.observed_angles),
            n_members=self.count,
            perturbed=settings["method"] == "perturbed",
            inflation=settings["inflation"],
            localization=near and (near["states"], near["observed"], near["weights"]),
            widest=WIDEST,
        )
        native.set_parameters(model.values)
        super().__init__(layout, native, model.pacer)

    def watches(self) -> list[Watch]:
        return [LostWatch()]

    def members(self, *, predicted: bool = False) -> Floats:
        """(N, n); with `predicted`, as they were before the last update, even one that failed."""
        _, _, mean, deviations = self.native.snapshot(predicted)
        members, angles = mean + deviations.T, list(self.layout.angles)
        if angles:
            members[:, angles] = wrap_angle(members[:, angles])
        return np.asarray(members)

    def reset(self, mean: Floats, cov: Floats) -> None:
        factor, steps = constant_factor(cov), self.native.snapshot(False)[1]
        units = np.zeros((self.count, rank := factor.shape[1]))
        if rank:
            units = Normal(units[0], 1.0).sample(self.count, seed=(self.seed + steps) % 2**64)
            units = units - units.mean(axis=0)
        if 0 < rank < self.count:
            left, _, right = np.linalg.svd(units, full_matrices=False)
            units = np.sqrt(self.count - 1) * left @ right
        self.native.restore(self.seed, steps + 1, np.ascontiguousarray(mean), factor @ units.T)

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        model, (kind, message), cause = self.model, failure.args, None
        if kind == "initial":
            cause = model.diagnose(model.initial, np.empty((self.count, 0)), row, "sample")
        elif kind == "transition":
            cause = model.diagnose(model.transition, self.members(), row, "sample")
        elif kind == "observation":
            cause = model.diagnose(model.observation, self.members(predicted=True), row, "moments")
        return cause or str(message)

    def smooth(self, task: Smoothing) -> Result:
        numbers, n = np.floor(task.rows[:, K]), self.layout.n_states
        # The last sub-step of each row but the last, whose estimate is the filter's.
        ends = np.flatnonzero(np.diff(numbers))
        require_memory(8 * len(ends) * n * (self.count + 6), f"smoothing {len(ends) + 1:,} rows")
        self.native.set_lag(min(task.options["lag"], len(ends)))
        try:
            result: EnsembleResult = task.forward()
            means, variances, covs = self.native.past(n if n <= WIDEST else 0)
        finally:
            self.native.set_lag(0)
        result.mean[ends], result.variances[ends] = means, variances
        if n <= WIDEST:
            result.cov[ends] = covs.reshape(-1, n, n)
        return result

    def forecast(self, driver: Driver[Engine], rows: Floats, origin: int | None) -> Forecast:
        columns: dict[str, Any] = driver.twin().columns(rows)
        seen, spreads = columns["predicted_observations"], columns["innovation_variances"]
        for k in np.flatnonzero(~np.isfinite(seen + spreads).all(axis=1)):
            model, mean = self.model, columns["mean"][k]
            cause = model.diagnose(model.observation, mean[None], rows[k], "moments")
            raise FilterError(int(rows[k, K]), cause or "the observation gives NaN or infinity")
        columns = {"cov": None, "innovation_cov": None} | columns
        return EnsembleForecast(
            mean=columns["mean"],
            cov=columns["cov"],
            variances=columns["variances"],
            times=row_times(rows, origin),
            names=self.layout.names,
            angles=self.layout.angles,
            observation_mean=seen,
            observation_cov=columns["innovation_cov"],
            observation_variances=spreads,
        )

    def snapshot(self) -> Record:
        names = "seed", "steps", "mean", "deviations"
        return dict(zip(names, self.native.snapshot(False), strict=True))

    def restore(self, state: Record) -> None:
        seed = whole_number("seed", state["seed"], 0, 2**64 - 1)
        mean, deviations = (
            np.ascontiguousarray(real_array(name, state[name])) for name in ("mean", "deviations")
        )
        fits = mean.ndim == 1 and deviations.ndim == 2
        if not (fits and np.isfinite(mean).all() and np.isfinite(deviations).all()):
            raise ValueError("the saved members must be finite and fit the model")
        self.native.restore(seed, whole_number("steps", state["steps"], 1, 2**63), mean, deviations)
        self.seed = seed
