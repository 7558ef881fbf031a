"""`LinearModel`: a linear Gaussian model given by its matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, real_array, whole_number
from ..distributions import MultivariateNormal
from ..distributions.algebra import Exprs, inner, total, vector
from ..distributions.factor import check_covariance
from ..trace import (
    Expr,
    apply_table,
    as_expr,
    call_traced,
    const,
    constants,
    expressions,
    is_traced,
    symbol,
    traced_array,
)
from .compilation import CompiledModel
from .law import Law, variables
from .model import Model
from .step import Step

Matrix: TypeAlias = ArrayLike | Callable[[Step], Any]


class LinearModel(Model, tag="LinearModel"):
    """x' = F x + B u + N(0, Q) and y = H x + N(0, R), with x ~ N(x0, P0) at row 0.

    With n states, m observed values and p inputs, F, Q and P0 are (n, n), H is (m, n), R is (m, m)
    and B is (n, p). Each matrix is a constant, a stack with one matrix for each row on axis 0, or
    a function of `step`. A 1 x 1 matrix may be a number, and a stack of those a 1-D array; an H of
    one row or a B of one column may be 1-D. Q, R and P0 may be singular. The keyword arguments are
    those of `Model`.

    >>> level = LinearModel(F=1, H=1, Q=0.1, R=1, x0=0, P0=10)
    >>> moving = LinearModel(lambda step: [[1, step.dt], [0, 1]], [1, 0], 0.01 * np.eye(2), 1,
    ...                      x0=[0, 0], P0=np.eye(2))
    """

    def __init__(
        self,
        F: Matrix,
        H: Matrix,
        Q: Matrix,
        R: Matrix,
        x0: ArrayLike,
        P0: Matrix,
        B: Matrix | None = None,
        *,
        angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        names: Sequence[str] | None = None,
        n_inputs: int | None = None,
    ) -> None:
        start = np.atleast_1d(_entries("x0", x0))
        if start.ndim == 2 and start.shape[1] == 1:
            start = start[:, 0]
        if start.ndim != 1 or not start.size:
            raise ValueError(
                f"x0 has shape {start.shape}; (n,) is needed, one value for each state"
            )
        if start.dtype != object and not np.isfinite(start).all():
            raise ValueError(f"x0 must be finite, not {start.tolist()}")
        n, x = len(start), variables("x", len(start))
        reader = _Reader(None if n_inputs is None else whole_number("n_inputs", n_inputs))
        moved = _times(reader.matrix("F", F, n, n), x)
        if B is not None:
            control = reader.matrix("B", B, n, None)
            pushed = _times(control, variables("u", reader.claim_inputs(control.shape[1])))
            moved = [total(pair) for pair in zip(moved, pushed, strict=True)]
        seen = _times(reader.matrix("H", H, None, n), x)
        laws = (
            Law("initial", MultivariateNormal(start, reader.covariance("P0", P0, n))),
            Law("transition", MultivariateNormal(vector(moved), reader.covariance("Q", Q, n))),
            Law(
                "observation",
                MultivariateNormal(vector(seen), reader.covariance("R", R, len(seen))),
            ),
        )
        self._hold(
            CompiledModel.assemble(
                laws,
                angles=angles,
                observed_angles=observed_angles,
                names=names,
                n_inputs=reader.inputs_needed,
                stacks=reader.stacks,
            )
        )


def _times(matrix: Exprs, values: list[Expr]) -> list[Expr]:
    return [inner(row, values) for row in matrix]


class _Reader:
    """Turns each way of giving a matrix into a matrix of expressions."""

    def __init__(self, n_inputs: int | None) -> None:
        self._n_inputs = n_inputs
        self.inputs_needed = n_inputs or 0
        self.stacks: dict[str, int] = {}

    def claim_inputs(self, count: int) -> int:
        if self._n_inputs is not None and count > self._n_inputs:
            raise ValueError(f"B has {count} columns, but n_inputs is {self._n_inputs}")
        self.inputs_needed = max(self.inputs_needed, count)
        return count

    def covariance(self, name: str, given: Matrix, size: int) -> Exprs:
        return self.matrix(name, given, size, size, is_covariance=True)

    def matrix(
        self,
        name: str,
        given: Matrix,
        rows: int | None,
        columns: int | None,
        is_covariance: bool = False,
    ) -> Exprs:
        """A size of None is whatever was given."""
        entries = self._trace(name, given) if callable(given) else _entries(name, given)
        values = entries = _shaped(name, entries, rows, columns, may_stack=not callable(given))
        if entries.dtype == object and (values := constants(entries)) is None:
            values = entries
        else:
            _check(name, values, is_covariance)
        if values.ndim == 2:
            return expressions(values)
        self.stacks[name] = len(values)
        columns_over_time = values.reshape(len(values), -1).T
        return vector(map(_by_row, columns_over_time)).reshape(values.shape[1:])

    def _trace(self, name: str, function: Callable[[Step], Any]) -> Exprs:
        step = Step(self._n_inputs)
        entries = expressions(call_traced(function, step, role=name))
        if step._draws:
            raise ValueError(
                f"{name} draws random numbers; a model with such noise is a motes.Model"
            )
        if self._n_inputs is None:
            self.claim_inputs(step.u.count)
        return entries


def _entries(name: str, given: Any) -> Any:
    """Numbers, or expressions if the model has parameters."""
    return expressions(given) if is_traced(given) else real_array(name, given)


def _check(name: str, values: Floats, is_covariance: bool) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but it holds {values[~np.isfinite(values)][0]}")
    if is_covariance:
        check_covariance(name, values)


def _by_row(values: Any) -> Expr:
    """The entry of row k."""
    if values.dtype == object:
        if (plain := constants(values)) is None:
            return as_expr(traced_array(values)[symbol("k")])
        values = plain
    if (values == values[0]).all():
        return const(values[0])
    return apply_table("lookup", values, symbol("k"))


def _shaped(
    name: str, array: Any, rows: int | None, columns: int | None, *, may_stack: bool
) -> Any:
    given = array.shape
    if array.ndim == 0:
        array = array.reshape(1, 1)
    elif array.ndim == 1 and (rows, columns) == (1, None) and not may_stack:
        array = array.reshape(1, -1)
    elif array.ndim == 1 and (rows or 1) == (columns or 1) == 1:
        array = array.reshape((-1, 1, 1) if array.size > 1 and may_stack else (-1, 1))
    elif array.ndim == 1 and None in (rows, columns):
        array = array.reshape((1, -1) if rows is None else (-1, 1))
    fits = array.ndim in (2, 2 + may_stack) and array.size > 0
    if not fits or array.shape[-2:] != (rows or array.shape[-2], columns or array.shape[-1]):
        size = f"{rows or 'm'}, {columns or 'p'}"
        stack = f", or (T, {size}) for a stack" if may_stack else ""
        raise ValueError(f"{name} has shape {given}; ({size}) is needed{stack}")
    return array
