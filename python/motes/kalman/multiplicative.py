"""`MultiplicativeNoiseModel`: a linear system whose matrices are themselves noisy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, Seed, real_array, seed_bits, whole_number
from .._memory import require_memory
from .._records import Record, Recordable
from ..distributions import Normal
from ..distributions.factor import check_covariance, constant_factor
from ..errors import FilterError
from ..model.clock import Clock
from ..model.layout import Described, Layout, state_names
from ..model.rows import blank_rows
from ..trace import refuse_randomness


class MultiplicativeNoiseModel(Described, Recordable, tag="MultiplicativeNoiseModel"):
    """A model for `RobustKalmanFilter`, in which one noise enters both lines:

        y[k]   = (C + sum of s_i[k] C_i) x[k] + (D + sum of s_i[k] D_i) w[k]
        x[k+1] = (A + sum of s_i[k] A_i) x[k] + (B + sum of s_i[k] B_i) w[k]

    The vector w and the numbers s_i are white and independent, with mean 0 and variance 1. For
    separate noises take B = [sqrt(Q), 0] and D = [0, sqrt(R)].

    A matrix is a constant, or a stack with one for each row on axis 0. As everywhere, row k's A and
    B belong to the step that ends at row k, so row 0's are not used; that step takes the noise of
    row k - 1. The state moves once for each row, whatever `dt` is.

    Args:
        A, B, C, D: (n, n), (n, q), (m, n) and (m, q).
        P0: the covariance at row 0, (n, n); or (p, n, n), the vertices of a polytope that holds it.
        x0: the mean at row 0; zero by default.
        terms: for each s_i, a dict of the matrices that it multiplies, by the letters above.
        names: one for each state.

    >>> model = MultiplicativeNoiseModel(A=0.9, B=[1, 0], C=1, D=[0, 0.5], P0=1, terms=[{"C": 0.3}])
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike,
        P0: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        terms: Sequence[Mapping[str, ArrayLike]] = (),
        names: Sequence[str] | None = None,
    ) -> None:
        nominal = {"A": _matrix("A", A), "B": _matrix("B", B), "C": _matrix("C", C)}
        nominal["D"] = _matrix("D", D)
        n, q, m = nominal["A"].shape[-1], nominal["B"].shape[-1], nominal["C"].shape[-2]
        shapes = {"A": (n, n), "B": (n, q), "C": (m, n), "D": (m, q)}
        if isinstance(terms, Mapping) or not all(isinstance(term, Mapping) for term in terms):
            raise TypeError(f"terms must be a list of dicts such as [{{'A': A1}}], not {terms!r}")
        self._given: list[dict[str, Floats]] = []
        stacks = {}
        for index, term in enumerate([nominal, *terms]):
            self._given.append({})
            for letter, value in term.items():
                label = f"terms[{index - 1}][{letter!r}]" if index else letter
                if letter not in shapes:
                    raise ValueError(f"{label} is unknown; the keys are 'A', 'B', 'C' and 'D'")
                self._given[-1][letter] = matrix = _matrix(label, value, shapes[letter])
                if matrix.ndim == 3:
                    stacks[label] = len(matrix)
        self._vertices = _matrix("P0", P0, (n, n)).reshape(-1, n, n)
        check_covariance("P0", self._vertices)
        self._mean = np.zeros(n) if x0 is None else np.atleast_1d(real_array("x0", x0)).copy()
        if self._mean.shape != (n,) or not np.isfinite(self._mean).all():
            raise ValueError(f"x0 is {self._mean.tolist()}; {n} finite numbers are needed")
        self._layout = Layout(n, m, 0, state_names(names, n), stacks=stacks)
        self._zeros = {letter: np.zeros(shape) for letter, shape in shapes.items()}
        #: Whether the size of the noise depends on that of the state.
        self._scales = any(np.any(term.get(key, 0)) for term in self._given[1:] for key in "AC")

    @property
    def n_vertices(self) -> int:
        return len(self._vertices)

    @property
    def spectral_radius(self) -> float:
        """The factor by which the state's second moment can grow in a row; for constant A."""
        return float(np.abs(np.linalg.eigvals(self._moment_map())).max())

    @property
    def is_mean_square_stable(self) -> bool:
        """Whether the state's second moment stays bounded. A stable A is not enough for that."""
        return self.spectral_radius < 1

    def steady_second_moment(self) -> Floats:
        """The limit of E[x x'], (n, n), for a model that is mean-square stable."""
        if not self.is_mean_square_stable:
            raise ValueError(
                "the second moment has no limit: the model is not mean-square stable, "
                f"as its spectral radius is {self.spectral_radius:.6g}"
            )
        pushes, n = np.hstack(list(self._constant("B"))), self.n_states
        moment = np.linalg.solve(np.eye(n * n) - self._moment_map(), (pushes @ pushes.T).ravel())
        return np.asarray((moment.reshape(n, n) + moment.reshape(n, n).T) / 2)

    def simulate(
        self, steps: int, *, vertex: int | None = None, seed: Seed = None
    ) -> tuple[Floats, Floats]:
        """Draw the states (steps, n) and the observations (steps, m), with Gaussian noises.

        `vertex` says which of several `P0` to start from.
        """
        refuse_randomness("MultiplicativeNoiseModel.simulate")
        steps, (n, q) = whole_number("steps", steps), self._zeros["B"].shape
        if vertex is None and self.n_vertices > 1:
            raise ValueError(f"vertex is needed: P0 has {self.n_vertices} of them to start from")
        vertex = 0 if vertex is None else whole_number("vertex", vertex, 0, self.n_vertices - 1)
        width = q + len(self._given)
        require_memory(8 * steps * (width + n + self.n_observed), f"steps={steps:,}")
        blank_rows(self._layout, Clock(), steps, None, None)
        draws = Normal(0, 1).sample(n + steps * width, seed=seed_bits(seed))
        states, observations = np.empty((steps, n)), np.empty((steps, self.n_observed))
        self._plant.simulate(vertex, draws, states, observations)
        if not (sound := np.isfinite(np.hstack([states, observations])).all(axis=1)).all():
            row = int(np.argmin(sound))
            raise FilterError(row, "the state overflows", (states[:row], observations[:row]))
        return states, observations

    @cached_property
    def _plant(self) -> _core.NoisyPlant:
        terms = [
            [np.array(term.get(letter, zeros), ndmin=3) for letter, zeros in self._zeros.items()]
            for term in self._given
        ]
        factors = np.zeros(self._vertices.shape)
        for square, factor in zip(factors, map(constant_factor, self._vertices), strict=True):
            square[:, : factor.shape[1]] = factor
        return _core.NoisyPlant(terms, self._mean, factors)

    def _constant(self, letter: str) -> Floats:
        """The nominal matrix, and then the one of each term."""
        if self._varies(letter):
            raise ValueError(f"{letter} changes from row to row, but a constant one is needed")
        return np.array([term.get(letter, self._zeros[letter]) for term in self._given])

    def _varies(self, letter: str) -> bool:
        return any(np.ndim(term.get(letter, 0)) == 3 for term in self._given)

    def _moment_map(self) -> Floats:
        return np.asarray(sum(np.kron(matrix, matrix) for matrix in self._constant("A")))

    def _to_record(self) -> Record:
        nominal, *terms = self._given
        rest = {"P0": self._vertices, "x0": self._mean, "terms": terms, "names": self.names}
        return nominal | rest

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        return cls(**record)


def _matrix(name: str, value: ArrayLike, shape: tuple[int, int] | None = None) -> Floats:
    """A number is 1 x 1, and a 1-D array is one row."""
    given = real_array(name, value)
    matrix = np.atleast_2d(given).copy()
    if matrix.ndim > 3 or not matrix.size or shape not in (None, matrix.shape[-2:]):
        needed = "a matrix" if shape is None else shape
        raise ValueError(f"{name} has shape {given.shape}; {needed} is needed, or a stack of those")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, but it holds {matrix[~np.isfinite(matrix)][0]}")
    return matrix
