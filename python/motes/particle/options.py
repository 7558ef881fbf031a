"""Options of the particle filters: a count that follows the cloud, and recovery from a jump."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import real_array, real_number, whole_number
from .._records import Record, Recordable
from ..distributions import Distribution
from ..distributions.base import Noise
from ..model import BatchModel, CompiledModel, Model, Step, layout_of
from ..model.law import Law, as_distribution
from ..model.previous import starting_twice


class AdaptiveCount(Recordable, tag="AdaptiveCount"):
    """Use only as many particles as the cloud's spread calls for (KLD sampling; Fox, 2003).

    The filter's `n_particles` becomes the first count and the largest. `result.n_particles` has
    the count at each row.

    Args:
        bin_size: what counts as a different place, in the state's units: a number, or one for each
            state. Infinity leaves a state out. Each occupied bin calls for about
            1 / (2 error) particles.
        min_particles: the smallest count.
        error: the Kullback-Leibler divergence allowed between the binned sample and its
            distribution.
        confidence: the probability of staying within `error`.

    >>> ParticleFilter(model, 100_000, adaptive_count=AdaptiveCount(bin_size=0.25))
    """

    def __init__(
        self,
        bin_size: ArrayLike,
        *,
        min_particles: int = 500,
        error: float = 0.02,
        confidence: float = 0.99,
    ) -> None:
        self._bin_size = real_array("bin_size", bin_size).copy()
        if self._bin_size.ndim > 1 or not (self._bin_size > 0).all():
            raise ValueError(
                f"bin_size must be a positive number, or one for each state, not {bin_size!r}"
            )
        self._min_particles = whole_number("min_particles", min_particles, 1)
        self._error = real_number("error", error, 0, 1, exclusive=True)
        self._confidence = real_number("confidence", confidence, 0.5, 1, exclusive=True)

    def __repr__(self) -> str:
        return (
            f"AdaptiveCount({self._bin_size.tolist()}, min_particles={self._min_particles}, "
            f"error={self._error}, confidence={self._confidence})"
        )

    def _for_engine(self, model: Model | BatchModel, n_particles: int) -> tuple[Any, ...]:
        n_states = model.n_states
        if self._bin_size.shape not in ((), (n_states,)):
            raise ValueError(
                f"bin_size has shape {self._bin_size.shape}; a number, or ({n_states},) with one "
                "for each state, is needed"
            )
        if self._min_particles > n_particles:
            raise ValueError(
                f"min_particles={self._min_particles:,} is above n_particles={n_particles:,}, "
                "which is the largest count"
            )
        sizes = [float(size) for size in np.broadcast_to(self._bin_size, n_states)]
        sizes += [np.inf] * len(layout_of(model).carried)
        return sizes, self._min_particles, self._error, NormalDist().inv_cdf(self._confidence)

    def _to_record(self) -> Record:
        return {
            "bin_size": self._bin_size,
            "min_particles": self._min_particles,
            "error": self._error,
            "confidence": self._confidence,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(**record)


class Recovery(Recordable, tag="Recovery"):
    """Allow that the state may jump, as a kidnapped robot's does, and find it again.

    The filter then serves the model in which each move is, with `probability`, a fresh draw from
    `destination`. A share of the particles are such draws, weighted so that the estimates and the
    log-likelihood are that model's. When they explain the rows better than the cloud does,
    `result.alarm` rises toward 1; with it the share rises to a half, and an adaptive count to its
    largest. To make room for them, every move resamples. Such a filter cannot smooth, and its
    forecasts assume that no jump comes.

    Args:
        probability: of a jump, at each move. A row cut into sub-steps is one move.
        destination: where a jump lands, given like a model's `initial`, which is the default.
        share: of the particles that jump while the alarm is silent.

    >>> ParticleFilter(model, 20_000, recovery=Recovery(probability=0.001))
    """

    def __init__(
        self,
        probability: float = 0.001,
        *,
        destination: Distribution | Callable[[Step], Any] | None = None,
        share: float = 0.1,
    ) -> None:
        self._probability = real_number("probability", probability, 1e-100, 1, exclusive=True)
        self._share = real_number("share", share, 1e-6, 0.5)
        self._destination: Law | None
        if destination is None or isinstance(destination, Law):
            self._destination = destination
        elif callable(destination):
            self._destination = Law.trace("destination", destination, None, None)
        else:
            self._destination = Law("destination", as_distribution("destination", destination))
        if self._destination and (reason := self._destination.why_no_sample()):
            raise ValueError(f"the destination must be able to draw, but {reason}")

    def __repr__(self) -> str:
        given = "" if self._destination is None else ", destination=..."
        return f"Recovery({self._probability}{given}, share={self._share})"

    def _for_engine(self, model: Model | BatchModel, n_particles: int) -> tuple[Any, ...]:
        if n_particles < 2:
            raise ValueError(f"recovery needs n_particles of at least 2, not {n_particles}")
        if self._destination is not None and isinstance(model, BatchModel):
            raise ValueError("a batch model jumps to its own initial; leave destination out")
        return self._probability, self._share

    def _law(self, model: CompiledModel) -> Law:
        if (law := self._destination) is None:
            return model.initial
        if law.size != model.layout.n_shown:
            raise ValueError(
                f"the destination gives {law.size} states, but the model has {model.layout.n_shown}"
            )
        if law.inputs_read and law.inputs_read[-1] >= model.layout.n_inputs:
            raise ValueError(
                f"the destination reads step.u[{law.inputs_read[-1]}], but the model takes "
                f"{model.layout.n_inputs} inputs; give the model a larger n_inputs"
            )
        law = starting_twice(law, model.layout.carried) if model.layout.carried else law
        return law.with_geometry(model.layout.geometry)

    def _program(self, model: CompiledModel) -> _core.Program:
        if self._destination is None:
            return model.draw_initial
        return model.compile(self._law(model).sample(Noise()), [])

    def _to_record(self) -> Record:
        return {
            "probability": self._probability,
            "destination": self._destination,
            "share": self._share,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(**record)


def engine_options(settings: Record) -> dict[str, Any]:
    """The engine's arguments for a filter's options, which are checked against the rest."""
    options = {}
    for name, kind in (("adaptive_count", AdaptiveCount), ("recovery", Recovery)):
        if (option := settings[name]) is None:
            continue
        if not isinstance(option, kind):
            raise TypeError(f"{name} must be a motes.{kind.__name__}(...) or None, not {option!r}")
        if settings["threshold"] == 0:
            raise ValueError(f"{name} works by resampling, so threshold must be above 0")
        options[name] = option._for_engine(settings["model"], settings["n_particles"])
    return options
