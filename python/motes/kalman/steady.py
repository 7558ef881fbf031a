"""Where the Kalman filter of a model that does not change settles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import Floats
from ..model import CompiledModel
from ..model.law import Law, keys
from ..model.rows import step_length
from ..trace import jacobian, substitute, symbols

#: The solution must satisfy its equation to this share of the standard deviations.
_SETTLED = 1e-6


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The limit of a Kalman filter.

    Attributes:
        gain: (n, m). An update adds `gain @ innovation` to the predicted mean.
        cov: (n, n), after an update.
        predicted_cov: (n, n), before one.
        innovation_cov: (m, m).
    """

    gain: Floats
    cov: Floats
    predicted_cov: Floats
    innovation_cov: Floats


def steady_state(model: CompiledModel, dt: Any) -> SteadyState:
    from scipy.linalg import solve_discrete_are

    dt = step_length(dt)
    if (pace := model.layout.pace) is not None and pace.cuts_any(np.array([[0.0, 0.0, dt]])):
        raise ValueError(
            f"a row with dt={dt:g} is cut into sub-steps, so it has no one transition matrix; "
            'give motes.sde method="exact" and a shorter dt, or run the filter until it settles'
        )
    F, Q = _matrices(model, model.transition, dt)
    H, R = _matrices(model, model.observation, dt)
    # The solver's tolerances are absolute, so it is given units in which the noise is near 1.
    reach = Q
    for _ in range(len(F) - 1):
        if (np.diag(reach) > 0).all():
            break
        reach = F @ reach @ F.T + Q
    x, y = _units(reach), _units(H @ reach @ H.T + R)
    F, Q, H, R = F * x / x[:, None], Q / np.outer(x, x), H * x / y[:, None], R / np.outer(y, y)
    try:
        predicted = solve_discrete_are(F.T, H.T, Q, R)
        spread = H @ predicted @ H.T + R
        gain = np.linalg.solve(spread, H @ predicted).T
        kept = np.eye(len(F)) - gain @ H
        cov = kept @ predicted @ kept.T + gain @ R @ gain.T
        scale = np.maximum(_units(predicted), 1.0)
        if not (abs(F @ cov @ F.T + Q - predicted) <= _SETTLED * np.outer(scale, scale)).all():
            raise ValueError
    except ValueError:
        raise ValueError(
            "no steady state was found. There is one if every part of the state that does not "
            "decay by itself is both observed and driven by noise, and no observed value is "
            "an exact copy of the others"
        ) from None
    return SteadyState(
        gain * x[:, None] / y,
        _scaled(cov, x),
        _scaled(predicted, x),
        _scaled(spread, y),
    )


def _matrices(model: CompiledModel, law: Law, dt: float) -> tuple[Floats, Floats]:
    """The matrix of a linear law, and the covariance of its noise."""
    form, n_states = law.gaussian_form, model.layout.n_states
    slopes = jacobian(form.mean, keys("x", n_states) + keys("noise", form.n_noises))
    entries = substitute(model.fixed(np.hstack([slopes, form.factor])), {("dt", 0): dt})
    if changing := sorted({f"step.{kind}" for kind, _ in symbols(entries)}):
        raise ValueError(
            f"there is no steady state, as the {law.role}'s matrices depend on "
            + " and ".join(changing)
        )
    values = np.array([entry.value for entry in entries]).reshape(law.size, -1)
    if not np.isfinite(values).all():
        raise ValueError(f"the {law.role}'s matrices are not valid at dt={dt:g}")
    return values[:, :n_states], values[:, n_states:] @ values[:, n_states:].T


def _units(cov: Floats) -> Floats:
    variances = np.diag(cov)
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def _scaled(cov: Floats, units: Floats) -> Floats:
    return np.asarray(0.5 * (cov + cov.T) * np.outer(units, units))
