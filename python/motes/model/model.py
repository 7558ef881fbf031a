"""`Model`: a prior, a transition and an observation, written in plain numpy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, Seed, seed_bits, whole_number
from .._memory import charge, require_memory
from .._records import Record, Recordable
from ..distributions import Distribution
from ..distributions.base import Noise
from ..distributions.continuous import Point
from ..errors import FilterError, warn
from ..trace import Expr, compile_program, refuse_randomness
from .clock import Clock
from .law import Law, keys, variables
from .layout import Described, Layout, component_indices, state_names
from .pace import ExplainedFailure
from .rows import blank_rows
from .step import Step

#: Rows simulated between two chances to notice Ctrl-C.
_STRETCH = 20_000
#: An odd step that spreads consecutive numbers over 64 bits.
_GOLDEN = 0x9E3779B97F4A7C15


class Model(Described, Recordable, tag="Model"):
    """A state-space model. Its functions are called once, here, and recorded; it never changes.

    Args:
        initial: the distribution of the state at row 0, or a function of `step` that returns what
            a transition returns.
        transition: `transition(x, step)` returns the distribution of the next state, or the state
            itself. `x` is one state, a 1-D array. See `Step` for `step`.
        observation: `observation(x, step)` returns the distribution of the row's observation.
        angles: the states that are angles, in radians. They are kept in (-pi, pi].
        observed_angles: the observed values that are angles.
        names: one for each state, for plots and data frames.
        n_inputs: the length of `step.u`. It is inferred, unless a function uses `step.u` whole.

    >>> walk = Model(Normal(0, 1), lambda x, step: Normal(x, 0.1), lambda x, step: Normal(x, 1))
    >>> states, y = walk.simulate(100, seed=1)
    """

    def __init__(
        self,
        initial: Distribution | Callable[[Step], Any] | ArrayLike,
        transition: Callable[[Any, Step], Any],
        observation: Callable[[Any, Step], Distribution],
        *,
        angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        names: Sequence[str] | None = None,
        n_inputs: int | None = None,
    ) -> None:
        if n_inputs is not None:
            n_inputs = whole_number("n_inputs", n_inputs)
        prior = Law.prior(initial, n_inputs)
        moving = Law.trace("transition", transition, prior.size, n_inputs)
        seeing = Law.trace("observation", observation, prior.size, n_inputs)
        self._assemble(prior, moving, seeing, angles, observed_angles, names, n_inputs, {})
        for index in filter(seeing.distribution._ignores_turns, self.observed_angles):
            warn(
                f"observed value {index} is an angle, but its Custom log_density does not seem to "
                "wrap the residual; use motes.wrap_angle in it, or give the Custom a mean"
            )

    def _assemble(
        self,
        initial: Law,
        transition: Law,
        observation: Law,
        angles: Any,
        observed_angles: Any,
        names: Any,
        n_inputs: int | None,
        stacks: Mapping[str, int],
    ) -> None:
        n_states, laws = initial.size, (initial, transition, observation)
        if transition.size != n_states:
            raise ValueError(
                f"transition gives {transition.size} states, but initial has {n_states}"
            )
        if isinstance(observation.distribution, Point) and not observation.draws:
            raise TypeError(
                "observation must return a distribution such as motes.Normal(value, std), "
                "not the value alone"
            )
        for law in (initial, transition):
            if reason := law.why_no_sample():
                raise ValueError(f"the {law.role} must be able to draw, but {reason}")
        if n_inputs is None:
            n_inputs = max(law.inputs_touched for law in laws)
        self._layout = Layout(
            n_states=n_states,
            n_observed=observation.size,
            n_inputs=n_inputs,
            names=state_names(names, n_states),
            angles=component_indices("angles", angles, n_states, "state"),
            observed_angles=component_indices(
                "observed_angles", observed_angles, observation.size, "observation"
            ),
            input_readers=frozenset(law.role for law in laws if law.inputs_read),
            stacks=stacks,
            pace=transition.pace,
        )
        self._initial = initial.with_angles(self.angles)
        self._transition = transition.with_angles(self.angles)
        self._observation = observation.with_angles(self.observed_angles)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the model is linear and Gaussian, however it was written."""
        laws = (self._initial, self._transition, self._observation)
        return all(law.is_linear_gaussian(self.n_states) for law in laws)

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
        if reason := self._observation.why_no_sample():
            raise ValueError(f"the observation cannot be simulated: {reason}")
        require_memory(
            8 * steps * (self._layout.row_len + self.n_states + self.n_observed), f"steps={steps:,}"
        )
        rows, _ = blank_rows(self._layout, Clock(), steps, times, inputs)
        states, observations = np.empty((steps, self.n_states)), np.empty((steps, self.n_observed))
        programs = [self._draw_initial, self._draw_transition, self._draw_observation]
        bits = seed_bits(seed)
        if self._layout.pace is not None:
            self._simulate_in_parts(programs, bits, rows, states, observations)
            return states, observations
        for start in range(0, steps, _STRETCH):
            part, before = (
                slice(start, start + _STRETCH),
                states[start - 1].copy() if start else None,
            )
            _core.simulate(programs, bits, before, rows[part], states[part], observations[part])
        self._check_path(rows, states, observations)
        return states, observations

    def _simulate_in_parts(
        self, programs: list[_core.Program], bits: int, rows: Floats, states: Floats, seen: Floats
    ) -> None:
        layout, certain = self._layout, np.zeros(self.n_states)
        assert layout.pace is not None
        _core.simulate(programs, bits, None, rows[:1], states[:1], seen[:1])
        state = low = high = states[0].copy() if len(rows) else certain

        def look() -> tuple[Floats, Floats]:
            return state, certain

        for k in range(1, len(rows) if np.isfinite(state).all() else 0):
            here, parts = slice(k, k + 1), layout.pace.cut(layout, rows[k], look, (high - low) / 4)
            try:
                for index, (part, _) in enumerate(parts):
                    # A row's streams are keyed by its number, which its sub-steps share.
                    key = (bits + index * _GOLDEN) % 2**64
                    _core.simulate(programs, key, state, part[None], states[here], seen[here])
                    if not np.isfinite(states[k]).all():
                        cause = self._diagnose(self._transition, state[None], part, "sample")
                        raise ExplainedFailure("state", cause or "the transition overflowed")
                    state = states[k].copy()
            except ExplainedFailure as failure:
                raise FilterError(k, failure.args[-1], (states[:k], seen[:k])) from None
            low, high = np.minimum(low, state), np.maximum(high, state)
        self._check_path(rows, states, seen)

    def _check_path(self, rows: Floats, states: Floats, observations: Floats) -> None:
        moved, seen = np.asarray(np.isfinite(states).all(axis=1)), np.isfinite(observations)
        # An observation that reads a NaN input, such as a landmark out of sight, is simply missing.
        unseen = np.isnan(rows[:, self._layout.inputs][:, self._observation.inputs_read]).any(
            axis=1
        )
        sound = moved & (seen | (np.isnan(observations) & np.reshape(unseen, (-1, 1)))).all(axis=1)
        if sound.all():
            return
        row = int(sound.argmin())
        if moved[row]:
            law, given = self._observation, states[row : row + 1]
        else:
            law, given = (
                (self._transition, states[row - 1 : row])
                if row
                else (self._initial, np.empty((1, 0)))
            )
        cause = (
            self._diagnose(law, given, rows[row], "sample")
            or f"the {law.role} drew NaN or infinity"
        )
        raise FilterError(row, cause, (states[:row], observations[:row]))

    def _diagnose(self, law: Law, states: Floats, row: Floats, use: str) -> str | None:
        return law.diagnose(states, self._layout.row_keys, row, use=use)

    def _compile(self, outputs: Sequence[Expr], *, of_state: bool = True) -> _core.Program:
        """A program over particles, whose shared inputs are a row."""
        return compile_program(outputs, keys("x", self.n_states * of_state), self._layout.row_keys)

    @cached_property
    def _draw_initial(self) -> _core.Program:
        return self._compile(self._initial.sample(Noise()), of_state=False)

    @cached_property
    def _draw_transition(self) -> _core.Program:
        return self._compile(self._transition.sample(Noise()))

    @cached_property
    def _draw_observation(self) -> _core.Program:
        return self._compile(self._observation.sample(Noise()))

    def _log_likelihood(self, noise: Noise) -> Expr:
        """Of a row that is not wholly missing."""
        observed = variables("y", self.n_observed)
        return self._observation.log_density(observed, noise, gaps=self.n_observed > 1)

    @cached_property
    def _likelihood(self) -> _core.Program:
        return self._compile([self._log_likelihood(Noise())])

    def _to_record(self) -> Record:
        return {
            "laws": [self._initial, self._transition, self._observation],
            "names": self.names,
            "n_inputs": self.n_inputs,
            "stacks": dict(self._layout.stacks),
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        initial, transition, observation = record["laws"]
        n_inputs = whole_number("n_inputs", record["n_inputs"], 0, 2**20)
        # A file states these sizes in a few bytes: a symbol an input, and covariances of the state.
        charge(1024 * n_inputs, f"n_inputs={n_inputs:,}")
        charge(32 * initial.size**2, f"a state of size {initial.size:,}")
        stacks = {name: whole_number(name, length) for name, length in record["stacks"].items()}
        model = cls.__new__(cls)
        model._assemble(
            initial,
            transition,
            observation,
            initial.angles,
            observation.angles,
            record["names"],
            n_inputs,
            stacks,
        )
        return model
