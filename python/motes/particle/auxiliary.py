"""`AuxiliaryParticleFilter`: parents chosen with the coming observation in view."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from .. import _core
from .._arguments import Floats, one_of
from .._core import StepFailure
from .._records import Record
from ..distributions.base import Noise
from ..model import CompiledModel, Model
from ..model.counts import totals_read
from ..model.law import keys
from ..trace import Expr, apply, substitute
from .diagnosis import require_traced
from .engine import CloudEngine
from .filter import Options, ParticleFilter


class AuxiliaryParticleFilter(ParticleFilter, tag="AuxiliaryParticleFilter"):
    """Pitt and Shephard's filter: it resamples by weight times a guess at the coming likelihood.

    It helps when the process noise is small beside the cloud, so that the guess is good. A quarter
    of the parents is chosen by weight alone, which bounds the harm of a bad guess and keeps the
    likelihood estimate unbiased. `threshold` applies to the weights that include the guess.
    A missing row, and a `predict`, have nothing to look ahead to.

    Args:
        look_ahead: where each child is guessed to land: at the transition's "mean", with every
            `step.draw` at its own mean, or at a "draw" from it. Use "draw" if the mean is no
            likely state, as with discrete states. By default the mean, if there is one and no
            state follows a `Categorical` Markov chain. A number of trials is rounded there.
        **options: those of `ParticleFilter`, such as `resampling`, `threshold` and `seed`.

    >>> result = AuxiliaryParticleFilter(model, 10_000, look_ahead="draw", seed=1).run(y)
    """

    def __init__(
        self,
        model: Model,
        n_particles: int = 1000,
        *,
        look_ahead: str | None = None,
        **options: Unpack[Options],
    ) -> None:
        transition = require_traced(model, type(self).__name__).transition
        no_mean = transition.why_no_mean()
        if look_ahead is None:
            look_ahead = "draw" if no_mean or transition.chained_labels else "mean"
        self._variant = LookAhead(one_of("look_ahead", look_ahead, ("mean", "draw")))
        if look_ahead == "mean" and no_mean:
            raise ValueError(
                f'look_ahead="mean" needs the mean of the transition, but {no_mean}; '
                'use look_ahead="draw"'
            )
        super().__init__(model, n_particles, **options)


@dataclass(frozen=True)
class LookAhead:
    """`target` is where each child is guessed to land."""

    target: str

    @property
    def settings(self) -> Record:
        return {"look_ahead": self.target}

    def programs(self, model: CompiledModel) -> dict[str, _core.Program]:
        return {"look_ahead": model.program(self, lambda: self._guess(model)[-1:])}

    def _guess(self, model: CompiledModel) -> list[Expr]:
        """The state that a particle's child is guessed to have, then its log-likelihood."""
        noise = Noise()
        if self.target == "draw":
            child = model.transition.sample(noise)
        else:
            child = model.layout.geometry.traced_point(model.transition.noiseless_mean())
            for index in totals_read(model.observation):
                child[index] = apply("rint", child[index])
        at_child = dict(zip(keys("x", model.layout.n_states), child, strict=True))
        return [*child, *substitute([model.log_likelihood(noise)], at_child)]

    def explain(self, engine: CloudEngine, failure: StepFailure, row: Floats) -> str | None:
        if failure.args[0] != "weight":
            return None
        model, parents = engine.model, np.ascontiguousarray(engine.particles().T)
        assert isinstance(model, CompiledModel)
        guesses = model.compile(self._guess(model)).evaluate(parents, row)
        failed = guesses[:-1, ~(guesses[-1] < np.inf)].T
        if self.target == "draw" or not len(failed):
            return None
        detail = model.diagnose(model.observation, failed, row, "density") or failure.args[-1]
        return f'in the look-ahead to the transition\'s mean, {detail}. Try look_ahead="draw"'
