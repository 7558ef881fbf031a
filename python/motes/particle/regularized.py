"""`RegularizedParticleFilter`: jitter after each resampling."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Unpack

import numpy as np

from .. import _core
from .._arguments import Floats
from .._core import StepFailure
from .._records import Record
from ..model import CompiledModel, Model
from ..model.counts import drawn_counts, whole_states
from .cloud import chosen_states
from .diagnosis import replay, require_traced
from .engine import CloudEngine
from .filter import Options, ParticleFilter
from .kernel import Jitter, jitter_program
from .posterior import States


class RegularizedParticleFilter(ParticleFilter, tag="RegularizedParticleFilter"):
    """A particle filter that resamples from a kernel density estimate, so copies differ.

    It is for models with little or no process noise, such as constant parameters, where plain
    resampling leaves ever fewer distinct particles. The kernel has the shape of the cloud's
    covariance, so a direction in which the cloud has no spread gets no jitter.

    Args:
        kernel: "gaussian", or "epanechnikov", whose reach is bounded.
        bandwidth_scale: multiplies the bandwidth that is optimal for a Gaussian cloud. That is
            too wide for a cloud with several peaks; try 0.1 there.
        shrink: pull the particles toward their mean, so that the jitter adds no variance.
        states: those to jitter, by index or by name; by default all but those that follow a
            `Categorical` Markov chain or are a number of trials, as in `Binomial(x[0], p)`. A count
            is reflected at 0, and a number of trials rounded. Leave out any other discrete ones.
        **options: those of `ParticleFilter`, such as `resampling`, `threshold` and `seed`.

    >>> result = RegularizedParticleFilter(model, 10_000, shrink=True, seed=1).run(y)
    """

    def __init__(
        self,
        model: Model,
        n_particles: int = 1000,
        *,
        kernel: str = "gaussian",
        bandwidth_scale: float = 1.0,
        shrink: bool = False,
        states: States = None,
        **options: Unpack[Options],
    ) -> None:
        traced = require_traced(model, type(self).__name__)
        labels, whole = traced.transition.chained_labels, whole_states(traced)
        layout = traced.layout
        chosen = chosen_states(states, model.names)
        if states is None:
            chosen = [index for index in chosen if index not in labels + whole]
        if not chosen:
            raise ValueError(
                "RegularizedParticleFilter jitters continuous states, but the model's are all "
                f"{'counts or ' * bool(whole)}Categorical. Use ParticleFilter"
            )
        self._jitter = Jitter.checked(layout.n_states, kernel, bandwidth_scale, shrink, chosen)
        counts = tuple(sorted({*whole, *drawn_counts(traced.transition)}))
        program = jitter_program(
            self._jitter, layout.n_states, layout.geometry, counts, tuple(whole)
        )
        self._variant = Regularization(asdict(self._jitter), program)
        super().__init__(model, n_particles, **options)

    @property
    def bandwidth(self) -> float:
        """The kernel's width, in standard deviations of the cloud; a radius if Epanechnikov."""
        return float(self._jitter.bandwidth(self.n_particles))


@dataclass(frozen=True)
class Regularization:
    settings: Record
    jitter: _core.Program

    def programs(self, model: CompiledModel) -> dict[str, _core.Program]:
        return {"jitter": self.jitter}

    def explain(self, engine: CloudEngine, failure: StepFailure, row: Floats) -> str | None:
        assert isinstance(engine.model, CompiledModel)
        particles, (mean, cov) = engine.particles(), engine.core.estimate()
        cloud = np.concatenate([[len(particles)], mean, cov.ravel()])
        jittered = self.jitter.evaluate(np.ascontiguousarray(particles.T), cloud).T
        if not (detail := replay(engine.model, jittered, row, True, None)):
            return None
        return (
            f"after the jitter, {detail}. The jitter knows no bounds: model the logarithm of a "
            "positive state, and leave a discrete one out of `states`"
        )
