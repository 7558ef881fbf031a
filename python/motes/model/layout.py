"""The sizes and names of a model's parts: all that is needed to read data for it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..trace import Key
from .geometry import Geometry

if TYPE_CHECKING:
    from .pace import Pace

#: A row is one array of floats: k, t and dt, then the inputs, then the observation.
K, T, DT, HEAD = 0, 1, 2, 3


@dataclass(frozen=True)
class Layout:
    n_states: int
    n_observed: int
    n_inputs: int
    names: tuple[str, ...]
    angles: tuple[int, ...] = ()
    observed_angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()
    observed_quaternions: tuple[int, ...] = ()
    #: Which of "initial", "transition" and "observation" read the inputs.
    input_readers: frozenset[str] = frozenset({"transition", "observation"})
    #: The number of rows in each matrix that is stacked over time.
    stacks: Mapping[str, int] = field(default_factory=dict)
    #: How to cut a row into sub-steps, if the transition cannot take every `dt` in one.
    pace: Pace | None = None
    #: The states whose prior has infinite variance. The prior's law holds them at their mean.
    diffuse: tuple[int, ...] = ()
    #: The states that `step.previous` is read for. Hidden states after all others carry them.
    carried: tuple[int, ...] = ()

    @cached_property
    def n_shown(self) -> int:
        return self.n_states - len(self.carried)

    def refuse_previous(self, user: str) -> None:
        if self.carried:
            raise ValueError(
                f"{user} cannot serve an observation that reads step.previous; keep what it needs "
                "of the row before as a further state"
            )

    def refuse_diffuse(self, user: str) -> None:
        if self.diffuse:
            raise ValueError(
                f"{user} needs a finite prior, but that of {self.names[self.diffuse[0]]} is "
                "diffuse; give P0 finite variances, or use KalmanFilter without gate or df"
            )

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.angles, self.quaternions)

    @cached_property
    def observed_geometry(self) -> Geometry:
        return Geometry(self.observed_angles, self.observed_quaternions)

    @cached_property
    def labels(self) -> dict[str, Any]:
        """The fields that tell a result what its states are."""
        return {"names": self.names, "angles": self.angles, "quaternions": self.quaternions}

    @cached_property
    def inputs(self) -> slice:
        return slice(HEAD, HEAD + self.n_inputs)

    @cached_property
    def observed(self) -> slice:
        return slice(HEAD + self.n_inputs, self.row_len)

    @cached_property
    def row_len(self) -> int:
        return HEAD + self.n_inputs + self.n_observed

    @cached_property
    def row_keys(self) -> list[Key]:
        """The symbol of each number in a row."""
        inputs = [("u", index) for index in range(self.n_inputs)]
        return [
            ("k", 0),
            ("t", 0),
            ("dt", 0),
            *inputs,
            *(("y", index) for index in range(self.n_observed)),
        ]


def state_names(names: Any, n_states: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{index}" for index in range(n_states))
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
    if listed is None or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names must be a list of strings, not {names!r}")
    if len(listed) != n_states or len(set(listed)) != n_states:
        raise ValueError(
            f"names is {list(listed)}; {n_states} different names are needed, one for each state"
        )
    return tuple(map(str, listed))


class Described:
    """The read-only description that every kind of model has."""

    _layout: Layout

    @property
    def n_states(self) -> int:
        return self._layout.n_shown

    @property
    def n_observed(self) -> int:
        """The number of values in one row of `y`."""
        return self._layout.n_observed

    @property
    def n_inputs(self) -> int:
        """The number of values in one row of `inputs`."""
        return self._layout.n_inputs

    @property
    def names(self) -> tuple[str, ...]:
        """One for each state."""
        return self._layout.names[: self.n_states]

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles, in radians."""
        return tuple(index for index in self._layout.angles if index < self.n_states)

    @property
    def observed_angles(self) -> tuple[int, ...]:
        """The observed values that are angles, in radians."""
        return self._layout.observed_angles

    @property
    def quaternions(self) -> tuple[int, ...]:
        """The states at which a unit quaternion (w, x, y, z) starts."""
        return tuple(index for index in self._layout.quaternions if index < self.n_states)

    @property
    def observed_quaternions(self) -> tuple[int, ...]:
        """The observed values at which a quaternion starts."""
        return self._layout.observed_quaternions

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"a model cannot be changed; build a new one to change {name}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(states={list(self.names)}, "
            f"n_observed={self.n_observed}, n_inputs={self.n_inputs})"
        )


def layout_of(model: Described) -> Layout:
    return model._layout
