"""`Model`: a prior, a transition and an observation, written in plain numpy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, seed_bits, whole_number
from .._memory import charge, require_memory
from .._records import Record, Recordable
from ..distributions import Distribution
from ..distributions.interface import formulas
from ..errors import warn
from ..trace import one_model, refuse_randomness
from .batch import BatchModel
from .clock import Clock
from .compilation import CompiledModel
from .law import Law
from .layout import Described
from .parameters import Parameters
from .rows import blank_rows
from .simulation import simulate_rows
from .step import Step

_M = TypeVar("_M", bound="Model")


class Model(Described, Recordable, tag="Model"):
    """A state-space model. Its functions are recorded here, and it never changes.

    Args:
        initial: the distribution of the state at row 0, or a function of `step` that returns what
            a transition returns.
        transition: `transition(x, step)` returns the distribution of the next state, or the state
            itself. `x` is one state, a 1-D array. See `Step` for `step`.
        observation: `observation(x, step)` returns the distribution of the row's observation.
        angles: the states that are angles, in radians. They are kept in (-pi, pi].
        observed_angles: the observed values that are angles.
        quaternions: each index i declares `x[i:i + 4]` a quaternion (w, x, y, z). It is kept at
            unit length, and q and -q are one rotation.
        observed_quaternions: likewise, among the observed values.
        names: one for each state, for plots and data frames.
        n_inputs: the length of `step.u`. It is inferred, unless a function uses `step.u` whole.

    >>> walk = Model(Normal(0, 1), lambda x, step: Normal(x, 0.1), lambda x, step: Normal(x, 1))
    >>> states, y = walk.simulate(100, seed=1)
    """

    _compiled: CompiledModel

    def __init__(
        self,
        initial: Distribution | Callable[[Step], Any] | ArrayLike,
        transition: Callable[[Any, Step], Any],
        observation: Callable[[Any, Step], Distribution],
        *,
        angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        quaternions: Sequence[int] = (),
        observed_quaternions: Sequence[int] = (),
        names: Sequence[str] | None = None,
        n_inputs: int | None = None,
    ) -> None:
        if n_inputs is not None:
            n_inputs = whole_number("n_inputs", n_inputs)
        with one_model():
            prior = Law.prior(initial, n_inputs)
            moving = Law.trace("transition", transition, prior.size, n_inputs)
            seeing = Law.trace("observation", observation, prior.size, n_inputs)
        self._hold(
            CompiledModel.assemble(
                [prior, moving, seeing],
                angles=angles,
                observed_angles=observed_angles,
                quaternions=quaternions,
                observed_quaternions=observed_quaternions,
                names=names,
                n_inputs=n_inputs,
            )
        )
        for index in filter(formulas(seeing.distribution).ignores_turns, self.observed_angles):
            warn(
                f"observed value {index} is an angle, but its Custom log_density does not seem to "
                "wrap the residual; use motes.wrap_angle in it, or give the Custom a mean"
            )

    def _hold(self, model: CompiledModel) -> None:
        vars(self).update(_compiled=model, _layout=model.layout)

    @property
    def is_linear(self) -> bool:
        """Whether the model is linear and Gaussian, however it was written."""
        return self._compiled.is_linear

    @property
    def params(self) -> dict[str, Any]:
        """A copy of its parameters' values, by name. Only `motes.parametric` gives a model any."""
        return self._compiled.parameters.by_name(self._compiled.values)

    def with_params(self, **params: Any) -> Self:
        """The same model with new values for some of its `params`. Nothing is traced or compiled.

        >>> calmer = model.with_params(sigma=0.1)
        """
        model = self._compiled
        values = model.parameters.changed(model.values, params)
        return model_of(model.with_values(values), type(self))

    def simulate(
        self,
        steps: int,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        seed: Seed = None,
    ) -> tuple[Floats, Floats]:
        """Draw `steps` rows: the states (steps, n_states) and the observations (steps, n_observed).

        `times` (steps,) and `inputs` (steps, n_inputs) mean what they do in a filter's `run`.
        """
        refuse_randomness("Model.simulate")
        steps = whole_number("steps", steps)
        self._layout.refuse_diffuse("simulate")
        if reason := self._compiled.observation.why_no_sample():
            raise ValueError(f"the observation cannot be simulated: {reason}")
        require_memory(
            8 * steps * (self._layout.row_len + self.n_states + self.n_observed), f"steps={steps:,}"
        )
        rows, _ = blank_rows(self._layout, Clock(), steps, times, inputs)
        return simulate_rows(self._compiled, rows, seed_bits(seed))

    def _to_record(self) -> Record:
        model = self._compiled
        record = {
            # The diffuse states go here so that a version without them refuses the file.
            "laws": [*model.laws, *self._layout.diffuse],
            "names": self._layout.names,
            "n_inputs": self.n_inputs,
            "stacks": dict(self._layout.stacks),
        }
        if self._layout.carried:
            record["carried"] = self._layout.carried
        if model.parameters.size:
            record["parameters"] = model.parameters.to_record(model.values)
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        initial, transition, observation, *diffuse = record["laws"]
        n_inputs = whole_number("n_inputs", record["n_inputs"], 0, 2**20)
        # A file states these sizes in a few bytes: a symbol an input, and covariances of the state.
        charge(1024 * n_inputs, f"n_inputs={n_inputs:,}")
        charge(32 * initial.size**2, f"a state of size {initial.size:,}")
        stacks = {name: whole_number(name, length) for name, length in record["stacks"].items()}
        model = CompiledModel.assemble(
            [initial, transition, observation],
            angles=initial.geometry.angles,
            observed_angles=observation.geometry.angles,
            quaternions=initial.geometry.quaternions,
            observed_quaternions=observation.geometry.quaternions,
            names=record["names"],
            n_inputs=n_inputs,
            stacks=stacks,
            diffuse=diffuse,
            carried=record.get("carried", ()),
        )
        if "parameters" in record:
            model = CompiledModel(
                model.layout, model.laws, *Parameters.from_record(record["parameters"])
            )
        return model_of(model, cls)


def compiled(model: Any) -> CompiledModel:
    """What filters read of a user's model; TypeError if that is no `Model`."""
    if not isinstance(model, Model):
        advice = "; a BatchModel runs under ParticleFilter" * isinstance(model, BatchModel)
        raise TypeError(f"model must be a motes.Model, not {model!r}{advice}")
    return model._compiled


def model_of(compiled: CompiledModel, kind: type[_M] = Model) -> _M:  # type: ignore[assignment]
    """Undoes `compiled`."""
    model = kind.__new__(kind)
    model._hold(compiled)
    return model
