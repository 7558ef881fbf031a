"""`CompiledModel`: all that a filter may know of a model."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

from .. import _core
from .._arguments import Floats, whole_number
from ..distributions.base import Noise
from ..distributions.continuous import Point
from ..trace import Expr, Key, compile_program, substitute
from .geometry import Geometry, component_indices
from .law import Law, keys, variables
from .layout import Layout, state_names
from .parameters import NO_PARAMETERS, NO_VALUES, Parameters
from .previous import carrying, states_read

_T = TypeVar("_T")

#: How many of the things that filters derive from a model are kept with it.
_KEPT = 32
_KEEPING = threading.Lock()


class CompiledModel:
    """Three laws, the layout of their rows, and the values of their parameters. It never changes.

    The laws hold parameters as symbols. So what is derived from them, such as a program, is
    `shared` by all the models that differ only in their `values`.
    """

    def __init__(
        self,
        layout: Layout,
        laws: Sequence[Law],
        parameters: Parameters = NO_PARAMETERS,
        values: Floats = NO_VALUES,
    ) -> None:
        self.layout, self.laws = layout, tuple(laws)
        self.initial, self.transition, self.observation = laws
        self.parameters, self.values = parameters, values
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def assemble(
        cls,
        laws: Sequence[Law],
        *,
        angles: Any = (),
        observed_angles: Any = (),
        quaternions: Any = (),
        observed_quaternions: Any = (),
        names: Any = None,
        n_inputs: int | None = None,
        stacks: Mapping[str, int] | None = None,
        diffuse: Any = (),
        carried: Sequence[int] = (),
    ) -> CompiledModel:
        """From the prior, the transition and the observation, and the options of `Model`."""
        initial, transition, observation = laws
        n_states = initial.size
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
        own = Geometry.checked(angles, quaternions, n_states)
        seen = Geometry.checked(
            observed_angles, observed_quaternions, observation.size, "observed_"
        )
        layout = Layout(
            n_states=n_states,
            n_observed=observation.size,
            n_inputs=max(law.inputs_touched for law in laws) if n_inputs is None else n_inputs,
            names=state_names(names, n_states),
            angles=own.angles,
            observed_angles=seen.angles,
            quaternions=own.quaternions,
            observed_quaternions=seen.quaternions,
            input_readers=frozenset(law.role for law in laws if law.inputs_read),
            stacks=stacks or {},
            pace=transition.pace,
            diffuse=component_indices("diffuse", diffuse, n_states, "state"),
            carried=tuple(
                whole_number("a state", it, 0, n_states - len(carried) - 1) for it in carried
            ),
        )
        if read := states_read(observation):
            laws, layout = carrying(laws, layout, read)
        if layout.diffuse and (layout.angles or layout.observed_angles):
            raise ValueError("a model with angles cannot have a diffuse start")
        geometries = layout.geometry, layout.geometry, layout.observed_geometry
        return cls(layout, list(map(Law.with_geometry, laws, geometries)))

    def with_values(self, values: Floats) -> CompiledModel:
        """They have been checked."""
        other = CompiledModel(self.layout, self.laws, self.parameters, values)
        other._derived = self._derived
        return other

    def shared(self, key: Hashable, derive: Callable[[], _T]) -> _T:
        """What `derive` gives, which must not depend on the parameters' values."""
        try:
            found: _T = self._derived[key]
        except KeyError:
            found = derive()
            with _KEEPING:
                self._derived[key] = found
                if len(self._derived) > _KEPT:
                    del self._derived[next(iter(self._derived))]
        return found

    def fixed(self, expressions: Any) -> list[Expr]:
        """With the parameters' values in place of their symbols."""
        values = dict(zip(keys("param", len(self.values)), self.values.tolist(), strict=True))
        return substitute(expressions, values)

    def compile(
        self,
        outputs: Sequence[Expr],
        varying: Sequence[Key] | None = None,
        shared: Sequence[Key] | None = None,
    ) -> _core.Program:
        """A program with these parameters; by default over particles, with a row shared."""
        varying = keys("x", self.layout.n_states) if varying is None else varying
        shared = self.layout.row_keys if shared is None else shared
        return compile_program(outputs, varying, shared).bound(self.values)

    def program(
        self,
        key: Hashable,
        outputs: Callable[[], Sequence[Expr]],
        varying: Sequence[Key] | None = None,
    ) -> _core.Program:
        """As `compile`, but only once for all values of the parameters."""
        program = self.shared(key, lambda: self.compile(outputs(), varying))
        return program.bound(self.values) if self.parameters.size else program

    @property
    def draw_initial(self) -> _core.Program:
        return self.program("initial", lambda: self.initial.sample(Noise()), [])

    @property
    def draw_transition(self) -> _core.Program:
        return self.program("transition", lambda: self.transition.sample(Noise()))

    @property
    def draw_observation(self) -> _core.Program:
        return self.program("observation", lambda: self.observation.sample(Noise()))

    @property
    def likelihood(self) -> _core.Program:
        return self.program("likelihood", lambda: [self.log_likelihood(Noise())])

    def log_likelihood(self, noise: Noise) -> Expr:
        """Of a row that is not wholly missing."""
        m = self.layout.n_observed
        return self.observation.log_density(variables("y", m), noise, gaps=m > 1)

    @property
    def is_linear(self) -> bool:
        n = self.layout.n_states
        return self.shared("linear", lambda: all(law.is_linear_gaussian(n) for law in self.laws))

    @property
    def pacer(self) -> _core.Pacer | None:
        """What cuts its rows into sub-steps, if they may need it."""
        pace = self.layout.pace
        return pace.pacer(self.layout, self.values) if pace else None

    def diagnose(self, law: Law, states: Floats, row: Floats, use: str) -> str | None:
        """See `Law.diagnose`."""
        return law.diagnose(states, self.layout.row_keys, row, use=use, values=self.values)
