"""`scipy.integrate`: the solvers of differential equations, and sums over samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import integrate

from motes.errors import TraceError
from motes.trace.array import expressions, is_traced, plain, traced_array
from motes.trace.call import call_traced
from motes.trace.context import approximate, current, locate, refuse, user_place
from motes.trace.expr import Expr, fault
from motes.trace.graph import symbols
from motes.trace.paths import TRUE, note_fault, require, this_run
from motes.trace.program import compile_program
from motes.trace.randomness import PROBLEM, drawn_from
from motes.trace.rules import rule
from motes.trace.scalars import logical_not, select
from motes.trace.scipy_rules.stepping import STEPS, Problem, unknowns

#: An implicit step costs the cube of the states. Up to this many, and after so many explicit steps,
#: it takes over from a method that may switch; one that is implicit by name goes up to the second.
_FEW_STATES, _MOST_STATES, _PATIENCE = 8, 24, 500
_EXPLICIT, _IMPLICIT = ("RK45", "RK23", "DOP853"), ("Radau", "BDF")
_FAILURE = (
    f"the differential equation was not solved within {STEPS:,} steps: its solution blows up or "
    'is not finite, or it is stiff, which solve_ivp(method="Radau") handles for up to '
    f"{_MOST_STATES} states"
)


def _recorded(rates: Any, time: Expr, state: Any, faults: list[tuple[Expr, str]]) -> Any:
    """The rates are recorded once, so a draw in them would be one number for all the steps."""
    trace = current.get()
    before = len(drawn_from(trace.step)) if trace and trace.step else 0
    try:
        found = call_traced(rates, time, state, role="a differential equation", faults=faults)
        if not (trace and trace.step) or len(drawn_from(trace.step)) == before:
            return found
    except TraceError as error:
        if PROBLEM not in str(error):
            raise
    raise refuse(
        "the rates of a differential equation are random, which no choice of steps can follow",
        "draw before the call, for noise that is constant over the row, or use motes.sde",
    )


class _Solver:
    """Gives (len(times), n): the solution from `start` at the first time.

    When a recording is checked it is run on plain numbers too. scipy's own steps would differ by
    more than any tolerance, at a point where the solution is chaotic.
    """

    def __init__(
        self,
        rates: Callable[[Any, Any], Any],
        start: Any,
        method: str,
        rtol: Any,
        atol: Any,
        longest: Any = None,
        first: Any = None,
    ) -> None:
        given = expressions(start)
        if given.ndim > 1:
            raise ValueError(f"the initial state must have one axis, got shape {given.shape}")
        self._start, n = list(given.flat), given.size
        time, *state = unknowns(n + 1)
        self._faults: list[tuple[Expr, str]] = []
        found = _recorded(rates, time, traced_array(state), self._faults)
        if (slopes := expressions(found)).size not in (1, n):
            raise ValueError(f"the function gives {slopes.size} rates for {n} states")
        rtol = np.maximum(plain(rtol), 100 * math.ulp(1.0))
        approximate(100 * float(np.max(rtol) + np.max(plain(atol))))
        is_implicit = method in _IMPLICIT and n <= _MOST_STATES
        may_switch = method not in _EXPLICIT and n <= _FEW_STATES
        self._problem = Problem(
            time,
            state,
            list(np.broadcast_to(slopes.ravel(), n)),
            [where for where, _ in self._faults],
            rtol=list(np.broadcast_to(expressions(rtol), n)),
            atol=list(np.broadcast_to(expressions(atol), n)),
            longest=math.inf if longest is None else longest,
            first=first,
            explicit_steps=0 if is_implicit else _PATIENCE if may_switch else STEPS,
        )

    def __call__(self, times: Any) -> Any:
        moments = list(expressions(times).flat)
        if len(moments) == 1:
            return self._result([self._start], [])
        wanted = this_run().here() if current.get() else TRUE
        end, is_done = self._problem.solve(self._start, [moments[0], moments[-1]], wanted)
        faults = [(e != 0, why) for e, (_, why) in zip(end.faults, self._faults, strict=True)]
        faults.append((logical_not(is_done), "\n".join([_FAILURE, *locate(user_place())])))
        between: list[Any] = []
        if len(moments) > 2:
            # Most models read the last row alone, and then this loop is left out of the tape.
            path, is_done = self._problem.solve(self._start, moments, wanted)
            kept = [select(is_done, entry, fault(faults[-1][1])) for entry in path.kept]
            between = expressions(kept).reshape(-1, len(self._start)).tolist()
        return self._result([self._start, *between, end.state], faults)

    def _result(self, rows: Any, faults: list[tuple[Expr, str]]) -> Any:
        values = expressions(rows)
        outputs = [*values.flat, *(where for where, _ in faults)]
        if symbols(outputs):
            for where, message in faults:
                note_fault(where, message, None)
            return traced_array(values)
        numbers = compile_program(outputs, [], []).evaluate(np.empty((0, 1)), np.empty(0))[:, 0]
        for failed, (_, message) in zip(numbers[values.size :], faults, strict=True):
            require(not failed, message)
        found = numbers[: values.size].reshape(values.shape)
        return traced_array(found) if current.get() else found


def _is_constant(rates: Callable[[Any, Any], Any], start: Any, times: Any, *others: Any) -> bool:
    """Whether scipy can be left to it. The function may have traced values of its own."""
    if is_traced((start, times, *others)):
        return False
    if np.iscomplexobj(plain(start)):
        return True
    first = float(np.ravel(plain(times))[0])
    return bool(current.get()) and not is_traced(rates(first, traced_array(start).ravel()))


def _rates(function: Any, args: Any, time_first: bool, t: Any, y: Any) -> Any:
    return function(t, y, *args) if time_first else function(y, t, *args)


@rule("scipy.integrate.odeint", always=True)
def odeint(
    func: Any,
    y0: Any,
    t: Any,
    args: Any = (),
    Dfun: Any = None,
    col_deriv: Any = 0,
    full_output: Any = 0,
    ml: Any = None,
    mu: Any = None,
    rtol: Any = None,
    atol: Any = None,
    tcrit: Any = None,
    h0: Any = 0.0,
    hmax: Any = 0.0,
    *options: Any,
    tfirst: bool = False,
    **_: Any,
) -> Any:
    rates = partial(_rates, func, args, tfirst)
    if _is_constant(rates, y0, t, args, hmax):
        return NotImplemented
    rtol, atol = (1.49012e-8 if value is None else value for value in (rtol, atol))
    longest, first = (value if is_traced(value) or value else None for value in (hmax, h0))
    values = _Solver(rates, y0, "LSODA", rtol, atol, longest, first and abs(first))(t)
    return (values, {"message": "Integration successful."}) if full_output else values


class _Ends:
    """An array with an axis along the solver's own steps, of which the ends alone are known."""

    def __init__(self, values: Any, axis: int) -> None:
        self._values, self._axis = values, axis

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        key = tuple(slice(None) if part is Ellipsis else part for part in key)
        along = key[self._axis] if len(key) > self._axis else slice(None)
        if isinstance(along, slice) and along == slice(None):
            values = self._values[key]
            return _Ends(values, min(self._axis, values.ndim - 1))
        if not isinstance(along, (int, slice)) or along not in (0, -1, slice(-1, None)):
            self._refuse()
        return self._values[key]

    @property
    def T(self) -> _Ends:
        return _Ends(self._values.T, self._values.ndim - 1 - self._axis)

    def transpose(self) -> _Ends:
        return self.T

    def __len__(self) -> int:
        return len(self._values) if self._axis else self._refuse()

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise refuse(
            "the steps of solve_ivp differ from state to state, so only their ends can be read",
            "read solution.y[:, -1], or pass the times that you need as t_eval",
        )

    __array__ = __array_ufunc__ = __array_function__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __radd__ = __rsub__ = __rmul__ = _refuse

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()


class _Solution(SimpleNamespace):
    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def _by_columns(function: Any, t: Any, y: Any, *args: Any) -> Any:
    return function(t, y[:, None], *args)


@rule("scipy.integrate.solve_ivp", always=True)
def solve_ivp(
    fun: Any,
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    max_step: Any = None,
    first_step: Any = None,
    **_: Any,
) -> Any:
    args = () if args is None else tuple(args)
    rates = partial(_rates, partial(_by_columns, fun) if vectorized else fun, args, True)
    if _is_constant(rates, y0, t_span, args, t_eval, max_step):
        return NotImplemented
    if events is not None and (callable(events) or len(events)):
        raise refuse(
            "the events of solve_ivp cannot be traced",
            "put the switch in the rates with `if`, or test the state in a loop of short solutions",
        )
    if (name := getattr(method, "__name__", method)) not in (*_EXPLICIT, *_IMPLICIT, "LSODA"):
        raise ValueError(f"solve_ivp has no method {name!r}")
    solver, (start, end) = _Solver(rates, y0, name, rtol, atol, max_step, first_step), t_span

    def states(times: Any) -> Any:
        values = solver([start, *expressions(times).flat])[1:].T
        return values if np.ndim(times) else values[:, 0]

    if t_eval is None:
        t, y = _Ends(np.stack([start, end]), 0), _Ends(solver([start, end]).T, 1)
    else:
        t, y = t_eval, states(t_eval)
    dense = states if dense_output else None
    message = "The solver successfully reached the end of the integration interval."
    return _Solution(
        t=t, y=y, sol=dense, t_events=None, y_events=None, success=True, status=0, message=message
    )


@rule("scipy.integrate.ode", always=True)
def ode(f: Any, jac: Any = None) -> Any:
    """A plain namespace, so that branches and loops see what changes in it."""
    self = SimpleNamespace(f_params=(), name="vode", options={}, t=0.0, y=None)

    def setter(**values: Any) -> Any:
        vars(self).update(values)
        return self

    def advance(t: Any) -> Any:
        rates = partial(_rates, f, self.f_params, True)
        if _is_constant(rates, self.y, self.t, t, self.f_params):
            real = integrate.ode(rates).set_integrator(self.name, **self.options)
            y = real.set_initial_value(plain(self.y), plain(self.t)).integrate(plain(t))
            return setter(y=traced_array(y), t=real.t, successful=real.successful).y
        options = {"rtol": 1e-6, "atol": 1e-12, **self.options}
        method = "BDF" if options.get("method") == "bdf" else "LSODA"
        solver = _Solver(
            rates,
            self.y,
            "RK45" if self.name.lower().startswith("dop") else method,
            *(options["rtol"], options["atol"], options.get("max_step") or None),
        )
        return setter(y=solver([self.t, t])[-1], t=t).y

    return setter(
        set_integrator=lambda name, **options: setter(name=name, options=options),
        set_initial_value=lambda y, t=0.0: setter(y=traced_array(y).ravel(), t=t),
        set_f_params=lambda *args: setter(f_params=args),
        set_jac_params=lambda *_: self,
        successful=lambda: True,
        integrate=advance,
    )


def _areas(y: Any, x: Any, dx: Any, axis: int) -> Any:
    values = traced_array(np.moveaxis(expressions(y), axis, -1))
    if x is not None:
        dx = np.diff(traced_array(np.moveaxis(expressions(x), axis if np.ndim(x) > 1 else 0, -1)))
    return (values[..., 1:] + values[..., :-1]) * dx / 2


@rule("scipy.integrate.trapezoid")
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return _areas(y, x, dx, axis).sum(axis=-1)


@rule("scipy.integrate.cumulative_trapezoid")
def cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = np.cumsum(_areas(y, x, dx, axis), axis=-1)
    if initial is not None:
        sums = np.concatenate([np.full((*sums.shape[:-1], 1), initial), sums], axis=-1)
    return np.moveaxis(sums, -1, axis)


@rule("scipy.integrate.simpson")
def simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    values = traced_array(np.moveaxis(expressions(y), axis, -1))
    weights = integrate.simpson(np.eye(values.shape[-1]), x=plain(x))
    return values @ weights * (dx if x is None else 1)
