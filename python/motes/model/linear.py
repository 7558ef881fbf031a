"""`LinearModel`: a linear Gaussian model given by its matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import starmap
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, one_of, real_array, whole_number
from ..distributions import MultivariateNormal
from ..distributions.algebra import ZERO, Exprs, inner, total, vector
from ..distributions.factor import check_covariance
from ..distributions.multivariate import KnownFactorNormal
from ..trace import (
    Expr,
    apply_table,
    as_expr,
    call_traced,
    const,
    constants,
    drawn_from,
    expressions,
    is_traced,
    symbol,
    symbols,
    traced_array,
)
from .compilation import CompiledModel
from .geometry import component_indices
from .law import Law, variables
from .layout import Layout, state_names
from .matrices import MatrixLaw, MatrixModel
from .model import Model
from .starts import stationary, without_infinities
from .step import Step

Matrix: TypeAlias = ArrayLike | Callable[[Step], Any]

#: With fewer states, the expressions of a model take no time worth saving.
_LARGE = 12


class LinearModel(Model, tag="LinearModel"):
    """x' = F x + B u + N(0, Q) and y = H x + N(0, R), with x ~ N(x0, P0) at row 0.

    With n states, m observed values and p inputs, F, Q and P0 are (n, n), H is (m, n), R is (m, m)
    and B is (n, p). Each matrix is a constant, a stack with one matrix for each row on axis 0, or
    a function of `step`. A 1 x 1 matrix may be a number, and a stack of those a 1-D array; an H of
    one row or a B of one column may be 1-D. Q, R and P0 may be singular.

    Args:
        P0: may also be "stationary", for the covariance that the model settles to, or "diffuse",
            for a start of which nothing is known. An infinite variance makes one state diffuse.
        diffuse: the states that are diffuse, where `P0` is "stationary" for the others.
        state_offset, observation_offset: (n,) and (m,), added to x' and to y.
        angles, observed_angles, names, n_inputs: as for `Model`.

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
        P0: Matrix | str,
        B: Matrix | None = None,
        *,
        angles: Sequence[int] = (),
        observed_angles: Sequence[int] = (),
        names: Sequence[str] | None = None,
        n_inputs: int | None = None,
        diffuse: Sequence[int] = (),
        state_offset: ArrayLike = 0.0,
        observation_offset: ArrayLike = 0.0,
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
        if n_inputs is not None:
            n_inputs = whole_number("n_inputs", n_inputs)
        given: dict[str, Any] = {"F": F, "B": B, "H": H, "Q": Q, "R": R, "P0": P0, "start": start}
        given |= {"state_offset": state_offset, "observation_offset": observation_offset}
        labels: dict[str, Any] = {
            "angles": angles,
            "observed_angles": observed_angles,
            "names": names,
        }
        is_plain = all(
            isinstance(it, list | tuple) and not it for it in (angles, observed_angles, diffuse)
        )
        kept = _as_matrices(given, n_inputs, names) if is_plain and len(start) >= _LARGE else None
        self._hold(kept or _expanded(**given, n_inputs=n_inputs, diffuse=diffuse, **labels))


def _as_matrices(given: dict[str, Any], n_inputs: int | None, names: Any) -> MatrixModel | None:
    """None unless each part is a constant of the usual shape. `_expanded` has the complaints."""
    if any(callable(it) or isinstance(it, str) or is_traced(it) for it in given.values()):
        return None
    n = len(given["start"])
    try:
        # Copies, since they are read again when the expressions are made.
        own: dict[str, Any] = {
            name: real_array(name, it).copy() for name, it in given.items() if it is not None
        }
        m = len(_shaped("H", own["H"], None, n, may_stack=False))
        sizes = {"F": (n, n), "H": (m, n), "Q": (n, n), "R": (m, m), "P0": (n, n), "B": (n, None)}
        for name in sizes.keys() & own.keys():
            own[name] = _shaped(name, own[name], *sizes[name], may_stack=False)
            _check(name, own[name], name in ("Q", "R", "P0"))
        F, H, Q, R, P0 = (own[name] for name in ("F", "H", "Q", "R", "P0"))
    except (KeyError, TypeError, ValueError):
        return None
    reader, pushed = _Reader(n_inputs), [ZERO] * n
    if "B" in own:
        inputs = variables("u", reader.claim_inputs(own["B"].shape[1]))
        pushed = _times(expressions(own["B"]), inputs)
    shift = _shifted([ZERO] * n, "state_offset", own["state_offset"])
    matrices = [
        MatrixLaw(list(expressions(own["start"])), np.empty((n, 0)), P0),
        MatrixLaw([total(pair) for pair in zip(shift, pushed, strict=True)], F, Q),
        MatrixLaw(_shifted([ZERO] * m, "observation_offset", own["observation_offset"]), H, R),
    ]
    readers = frozenset({"transition"} if symbols(pushed) else ())
    layout = Layout(n, m, reader.inputs_needed, state_names(names, n), input_readers=readers)
    return MatrixModel(layout, matrices, partial(_expanded, **given | own, n_inputs=n_inputs))


def _expanded(
    *,
    F: Matrix,
    H: Matrix,
    Q: Matrix,
    R: Matrix,
    start: Any,
    P0: Matrix | str,
    B: Matrix | None,
    state_offset: ArrayLike,
    observation_offset: ArrayLike,
    n_inputs: int | None,
    diffuse: Sequence[int] = (),
    **labels: Any,
) -> CompiledModel:
    """The model with an expression for every entry."""
    n, x = len(start), variables("x", len(start))
    reader = _Reader(n_inputs)
    slopes = reader.matrix("F", F, n, n)
    moved = _shifted(_times(slopes, x), "state_offset", state_offset)
    if B is not None:
        control = reader.matrix("B", B, n, None)
        pushed = _times(control, variables("u", reader.claim_inputs(control.shape[1])))
        moved = [total(pair) for pair in zip(moved, pushed, strict=True)]
    seen = _times(reader.matrix("H", H, None, n), x)
    seen = _shifted(seen, "observation_offset", observation_offset)
    noise, flat = (
        reader.covariance("Q", Q, n),
        component_indices("diffuse", diffuse, n, "state"),
    )
    if isinstance(P0, str) and one_of("P0", P0, ("stationary", "diffuse")) == "stationary":
        prior = stationary(start, slopes, noise, flat)
    elif flat:
        raise ValueError('diffuse goes with P0="stationary"; in a matrix P0, write np.inf')
    else:
        spread = np.diag(np.full(n, np.inf)) if isinstance(P0, str) else P0
        if not callable(spread):
            spread, flat = without_infinities(
                _shaped("P0", _entries("P0", spread), n, n, may_stack=True)
            )
        prior = MultivariateNormal(start, reader.covariance("P0", spread, n))
    laws = (
        Law("initial", prior),
        Law("transition", _normal(vector(moved), noise)),
        Law(
            "observation",
            MultivariateNormal(vector(seen), reader.covariance("R", R, len(seen))),
        ),
    )
    return CompiledModel.assemble(
        laws, n_inputs=reader.inputs_needed, stacks=reader.stacks, diffuse=flat, **labels
    )


def _times(matrix: Exprs, values: list[Expr]) -> list[Expr]:
    return [inner(row, values) for row in matrix]


def _normal(mean: Exprs, cov: Exprs) -> MultivariateNormal:
    """The outer product of parameters that an ARMA model has needs no factorisation."""
    loads = [
        it.args[0] if it.op == "mul" and it.args[0] is it.args[1] else ZERO for it in cov.diagonal()
    ]

    def is_product(i: int, j: int) -> bool:
        if loads[i] is ZERO or loads[j] is ZERO:
            return bool(cov[i, j].constant == 0)
        return cov[i, j].op == "mul" and {*map(id, cov[i, j].args)} == {id(loads[i]), id(loads[j])}

    is_fixed = sum(it is not ZERO for it in loads) > 1 and {it for it, _ in symbols(loads)} == {
        "param"
    }
    if is_fixed and all(starmap(is_product, np.ndindex(cov.shape))):
        return KnownFactorNormal(mean, cov, vector(loads)[:, None])
    return MultivariateNormal(mean, cov)


def _shifted(values: list[Expr], name: str, given: ArrayLike) -> list[Expr]:
    offsets = _entries(name, given)
    if offsets.shape not in ((), (len(values),)):
        raise ValueError(f"{name} has shape {offsets.shape}; ({len(values)},) is needed")
    if offsets.dtype != object:
        _check(name, offsets, False)
    each = np.broadcast_to(expressions(offsets), len(values))
    return [total(pair) for pair in zip(values, each, strict=True)]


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
            values = vector(map(_plain_zero, entries.flat)).reshape(entries.shape)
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
        if drawn_from(step):
            raise ValueError(
                f"{name} draws random numbers; a model with such noise is a motes.Model"
            )
        if self._n_inputs is None:
            self.claim_inputs(step.u.count)
        return entries


def _entries(name: str, given: Any) -> Any:
    """Numbers, or expressions if the model has parameters."""
    if is_traced(given):
        return expressions(given)
    try:
        return real_array(name, given)
    except TypeError:
        if not any(isinstance(entry, Expr) for entry in np.array(given, object).flat):
            raise
    return constants(expressions(given))


def _plain_zero(entry: Expr) -> Expr:
    """0 for a parameter's product with 0, which keeps a matrix as sparse as its plain one."""

    def is_zero(node: Expr, depth: int) -> bool:
        if node.op not in ("mul", "add", "neg") or not depth:
            return node.op == "const" and node.value == 0
        return (any if node.op == "mul" else all)(is_zero(arg, depth - 1) for arg in node.args)

    is_fixed = entry.args and is_zero(entry, 4) and {it for it, _ in symbols([entry])} == {"param"}
    return ZERO if is_fixed else entry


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
