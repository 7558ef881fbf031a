"""`ContinuousModel`: a diffusion that is measured all the time, in white noise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Seed, real_array, whole_number
from .._records import Record, Recordable
from ..distributions import Normal
from ..distributions.algebra import ZERO, vector
from ..distributions.factor import check_covariance, constant_factor
from ..distributions.interface import formulas
from ..errors import FilterError
from ..model import CompiledModel, Model, model_of
from ..model.law import Law, keys, variables
from ..model.layout import Described, Layout, state_names
from ..model.step import Step
from ..trace import Expr, expressions, from_record, is_affine, symbols, to_record
from .equation import Equation, as_vector, trace_coefficient
from .schemes import gaussian
from .transition import Scheme

JUMP = (
    "y changed while no time passed, but it is the cumulative Y, which cannot jump; give the rows "
    "different times, or predict before you update"
)


class ContinuousModel(Described, Recordable, tag="ContinuousModel"):
    """dX = drift dt + diffusion dW, measured as dY = signal dt + dV.

    The data are the cumulative Y at `times`. Only its changes carry information, so row 0, where
    `initial` applies, just sets the origin. For a sensor that reads a rate z, Y is the running sum
    of z dt. For measurements at separate instants, give `motes.sde` to an ordinary `Model`.

    Args:
        initial: the distribution of the state at row 0, as for a `Model`.
        drift, diffusion: as for `motes.sde`.
        signal: `signal(x, step)` gives (m,), per unit of time.
        noise: the covariance of V per unit of time: a variance, (m,) variances or an (m, m)
            matrix. It is the identity by default.
        names, n_inputs: as for a `Model`.

    >>> model = ContinuousModel(Normal(0, 1), lambda x, step: -x, 0.5, lambda x, step: np.sin(x))
    >>> states, y = model.simulate(501, times=np.linspace(0, 5, 501), seed=1)
    """

    def __init__(
        self,
        initial: Any,
        drift: Any,
        diffusion: Any,
        signal: Any,
        noise: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        n_inputs: int | None = None,
    ) -> None:
        if n_inputs is not None:
            n_inputs = whole_number("n_inputs", n_inputs)
        prior = Law.prior(initial, n_inputs)
        step = Step(n_inputs)
        equation = Equation.trace(drift, diffusion, prior.size, step)
        rates = as_vector("signal", trace_coefficient("signal", signal, prior.size, step), None)
        if n_inputs is None:
            n_inputs = max(prior.inputs_touched, step.u.count)
        self._assemble(prior, equation, rates, noise, names, n_inputs)

    def _assemble(
        self,
        initial: Law,
        equation: Equation,
        signal: list[Expr],
        noise: Any,
        names: Any,
        n_inputs: int,
    ) -> None:
        if reason := initial.why_no_sample():
            raise ValueError(f"the initial must be able to draw, but {reason}")
        self._initial, self._equation, self._signal = initial, equation, signal
        self._noise = _noise_matrix(noise, len(signal))
        self._noise_root = constant_factor(self._noise)
        if self._noise_root.shape[1] < len(signal):
            raise ValueError(
                "noise must be positive definite, but it is singular; for an exact measurement, "
                "give motes.sde to an ordinary Model"
            )
        # The signal is summed up while time passes, so its inputs belong to the predict.
        moving = any(kind == "u" for kind, _ in equation.symbols | symbols(signal))
        readers = {"initial": bool(initial.inputs_read), "transition": moving}
        self._layout = Layout(
            n_states=initial.size,
            n_observed=len(signal),
            n_inputs=n_inputs,
            names=state_names(names, initial.size),
            input_readers=frozenset(role for role, reads in readers.items() if reads),
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether the model is linear and Gaussian, so that `KalmanBucyFilter` takes it."""
        return self._why_not_linear() is None

    def _why_not_linear(self) -> str | None:
        state = keys("x", self.n_states)
        conditions = {
            "initial is not Gaussian": self._initial.is_linear_gaussian(self.n_states),
            "drift is not linear in x": is_affine(self._equation.drift, state),
            "diffusion depends on x": self._equation.is_additive,
            "signal is not linear in x": is_affine(self._signal, state),
        }
        return next((reason for reason, holds in conditions.items() if not holds), None)

    def simulate(
        self,
        steps: int,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        seed: Seed = None,
    ) -> tuple[Floats, Floats]:
        """Draw `steps` rows: the states (steps, n_states) and Y (steps, n_observed), from 0.

        Sub-steps are taken as `motes.sde` takes them, so the rows may be any time apart.
        """
        n = self.n_states
        try:
            both, y = self._simulator.simulate(steps, times=times, inputs=inputs, seed=seed)
        except FilterError as error:
            both, y = error.result
            raise FilterError(error.row, error.cause, (both[:, :n], y)) from None
        return both[:, :n].copy(), y

    @cached_property
    def _joint(self) -> Equation:
        """Of X and Y together."""
        return self._equation.with_integrals(self._signal, expressions(self._noise_root))

    @cached_property
    def _simulator(self) -> Model:
        return model_of(self._sampled(Scheme().law(self._joint), self.n_inputs))

    def _sampled(self, transition: Law, n_inputs: int) -> CompiledModel:
        """An ordinary model whose state is X and Y, and which observes Y exactly."""
        n, m, prior = self.n_states, self.n_observed, self._initial
        zeros = [ZERO] * m
        if (start := formulas(prior.distribution)).is_gaussian:
            factor = start.factor()
            root = np.vstack([factor, expressions(np.zeros((m, factor.shape[1])))])
            initial = Law("initial", gaussian([*start.mean(), *zeros], root), prior.draws)
        else:
            first = sum(draw.size for draw in prior.draws)
            drawn = variables("draw", first + n)[first:]
            initial = Law(
                "initial", Normal([*drawn, *zeros], 0.0), [*prior.draws, prior.distribution]
            )
        observation = Law("observation", Normal(variables("x", n + m)[n:], 0.0))
        return CompiledModel.assemble([initial, transition, observation], n_inputs=n_inputs)

    def _diagnose(self, states: Floats, row: Floats) -> str | None:
        """Which function gives NaN or infinity for some of `states` (N, n) on this row."""
        equation = self._equation
        parts = {
            "drift": equation.drift,
            "diffusion": list(equation.diffusion.flat),
            "signal": self._signal,
        }
        for role, values in parts.items():
            law = Law(role, Normal([ZERO, *values], 0.0))
            if cause := law.diagnose(states, self._layout.row_keys, row, use="sample"):
                return cause
        return None

    def _to_record(self) -> Record:
        equation = self._equation
        return {
            "initial": self._initial,
            "graph": to_record([*equation.drift, *self._signal, *equation.diffusion.flat]),
            "noise": self._noise,
            "names": self.names,
            "n_inputs": self.n_inputs,
        }

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        entries, n, m = from_record(record["graph"]), record["initial"].size, len(record["noise"])
        diffusion = vector(entries[n + m :]).reshape(n, (len(entries) - n - m) // n)
        model = cls.__new__(cls)
        model._assemble(
            record["initial"],
            Equation(entries[:n], diffusion),
            entries[n : n + m],
            record["noise"],
            record["names"],
            whole_number("n_inputs", record["n_inputs"], 0, 2**20),
        )
        return model


def require_continuous(model: Any, filter_name: str) -> ContinuousModel:
    if not isinstance(model, ContinuousModel):
        raise TypeError(
            f"{filter_name} needs a motes.ContinuousModel, not {model!r}; for a motes.Model, use "
            "ParticleFilter or a Kalman filter"
        )
    return model


def _noise_matrix(noise: Any, m: int) -> Floats:
    given = real_array("noise", 1.0 if noise is None else noise)
    if given.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"noise has shape {given.shape}; a number, ({m},) or ({m}, {m}) is needed, "
            f"as the signal has {m} value{'s' * (m != 1)}"
        )
    cov = given.copy() if given.ndim == 2 else np.diag(np.broadcast_to(given, (m,)))
    check_covariance("noise", cov)
    return (cov + cov.T) / 2
