"""`SampledEngine`: one Gaussian, whose updates the core corrects by a weighted sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from ... import _core
from ..._arguments import Floats, real_array, real_number, seed_bits, thread_count, whole_number
from ..._core import StepFailure
from ..._records import Record
from ...distributions import Normal
from ...distributions.factor import square_factor
from ...filtering.driver import Driver
from ...filtering.engine import Engine, Watch
from ...filtering.result import Result
from ...filtering.smoothing import Smoothing
from ...kalman.rules import Rule
from ...kalman.step import Gaussian, GaussianStep
from ...model import CompiledModel, compiled
from ..collapse import GAUSSIAN_ADVICE, CollapseWatch
from ..diagnosis import impossible_row
from ..forecasting import side_seed
from ..losing import CloudWatch
from ..sample_filter import SampleEngine
from .importance import sampler

#: The draws that are searched for the cause of a NaN weight.
_SEARCHED = 50_000


class SampledEngine(SampleEngine):
    """`settings` are those of the filters, already checked. `rule` may depend on the run's seed."""

    rebinds = True
    native: _core.SampledEngine
    model: CompiledModel
    seed: int

    def __init__(self, settings: Record, rule: Callable[[int], Rule], name: str) -> None:
        self.model = model = compiled(settings["model"])
        self.n_particles, self.threads = settings["n_particles"], settings["threads"]
        self.seed, self.is_seeded = seed_bits(settings["seed"]), settings["seed"] is not None
        self._rule_for, self._rule, self._name = rule, rule(self.seed), name
        self._step = GaussianStep(model, self._rule, name=name)
        native = _core.SampledEngine(
            self._step.native,
            sampler(model, settings["defensive_share"]),
            self.n_particles,
            thread_count(self.threads),
            skips=settings["on_impossible"] == "skip",
        )
        native.set_parameters(model.values)
        super().__init__(model.layout, native, model.pacer)
        #: The points, and the number of rows after which they were drawn.
        self._shown: tuple[int, Floats, Floats] | None = None

    def _follow_seed(self) -> None:
        if (rule := self._rule_for(self.seed)) != self._rule:
            self._rule, self._step = rule, GaussianStep(self.model, rule, name=self._name)
            self.native.set_step(self._step.native)
        self._shown = None

    def start(self, row: Floats) -> None:
        if self._rule_for(self.seed) != self._rule:
            self._step.start(row)  # If the prior fails, it must do so before the rule changes.
        self._follow_seed()
        super().start(row)

    def log_likelihoods(self, rows: Floats, values: Floats) -> Floats:
        # A step that is made later would not have these values.
        self._follow_seed()
        return super().log_likelihoods(rows, values)

    def watches(self) -> list[Watch]:
        return [CollapseWatch(self.n_particles, GAUSSIAN_ADVICE), CloudWatch(self.model)]

    def reset(self, mean: Floats, cov: Floats) -> None:
        belief = {"mean": mean, "factor": square_factor(cov)}
        self.restore(self.snapshot() | belief | {"ess": self.n_particles, "sample": None})

    def ess(self) -> float:
        return self.native.ess()

    def points(self) -> tuple[Floats, Floats]:
        if self._shown is None or self._shown[0] != self.native.rows_run:
            count = self.n_particles
            if cloud := self.native.cloud():
                particles, weights = cloud[0].reshape(-1, count).T, cloud[1]
            else:
                particles = self._draws(self.native.snapshot()[1], count)
                weights = np.full(count, 1 / count)
            particles.flags.writeable = weights.flags.writeable = False
            self._shown = self.native.rows_run, particles, weights
        return self._shown[1:]

    def _draws(self, belief: Gaussian, count: int) -> Floats:
        (mean, factor), (seed, _, updates, *_) = belief, self.native.snapshot()
        normal = Normal(np.zeros(len(mean)), 1.0)
        units = normal.sample(count, seed=side_seed(seed, "update", updates))
        return self.layout.geometry.add(mean, units @ factor.T)

    def explain(self, failure: StepFailure, row: Floats, stage: str) -> str:
        step, belief, predict = self._step, self.native.snapshot()[1], stage == "predict"
        if stage == "start":
            return step.explain(failure, None, row, predict=False)
        try:
            predicted = step.predict(*belief, row)[:2] if predict else belief
            updated = step.update(*predicted, row)[:2]
        except StepFailure:
            return step.explain(failure, belief, row, predict=predict)
        if failure.args[0] == "impossible":
            return impossible_row(row[self.layout.observed])
        if failure.args[0] not in ("weight", "state"):
            return str(failure.args[-1])
        count = max(_SEARCHED, min(self.n_particles, 10 * _SEARCHED))
        states = np.concatenate([self._draws(each, count) for each in (updated, predicted)])
        if not (cause := self.model.diagnose(self.model.observation, states, row, "density")):
            return str(failure.args[-1])
        return f"{cause} (the particles are drawn from Gaussians, which know no bounds)"

    def smooth(self, task: Smoothing) -> Result:
        result = task.forward()
        task.backward()
        if (levels := task.options["levels"]) is not None:
            # Levels 0 and 1 give the farthest that floats resolve, 8 standard deviations out.
            scores = np.vectorize(NormalDist().inv_cdf)(np.clip(levels, 2.0**-53, 1 - 2.0**-53))
            found = result.mean + np.multiply.outer(scores, result.std)
            result = replace(result, quantiles=np.moveaxis(found, -2, 0))
        return result  # type: ignore[no-any-return]

    def draws_ahead(self, driver: Driver[Engine], rows: Floats) -> tuple[int, int]:
        updates = -1 if driver.clock.row is None else self.native.snapshot()[2]
        return self.n_particles, side_seed(self.seed, "forecast", updates)

    def snapshot(self) -> Record:
        seed, (mean, factor), updates, ess, sample = self.native.snapshot()
        state = {"seed": seed, "mean": mean, "factor": factor, "updates": updates, "ess": ess}
        if sample is None:
            return state | {"sample": None}
        seed, shared, (centre, spread) = sample
        return state | {
            "sample": {"seed": seed, "shared": shared, "centre": centre, "spread": spread}
        }

    def restore(self, state: Record) -> None:
        sample = None
        if (saved := state["sample"]) is not None:
            shared = real_array("the saved sample", saved["shared"]).ravel()
            sample = _seed(saved), shared, _flat(saved["centre"], saved["spread"])
        updates = whole_number("updates", state["updates"], 0, 2**63)
        ess = real_number("ess", state["ess"], 1, self.n_particles)
        belief = _flat(state["mean"], state["factor"])
        self.native.restore((_seed(state), belief, updates, ess, sample))
        self.seed = _seed(state)
        self._follow_seed()


def _seed(record: Record) -> int:
    return whole_number("seed", record["seed"], 0, 2**64 - 1)


def _flat(mean: Any, factor: Any) -> list[Floats]:
    return [real_array("mean", mean).ravel(), real_array("factor", factor).ravel()]
