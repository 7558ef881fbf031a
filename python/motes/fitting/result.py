"""`Fit`: what `fit` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import real_number
from ..filtering import Filter, driver_of
from .objective import Objective
from .profile import Profile, profile


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `fit` found.

    Attributes:
        params: every argument of `build`, the fixed ones too.
        standard_errors: of each fitted parameter, from the likelihood's curvature. Infinity if the
            data do not determine it; NaN if it is at a bound or the fit did not converge.
        filter: at its prior, ready to run.
        log_likelihood: at `params`.
        n_params, n_rows: the numbers fitted, and the observed rows that count in the likelihood.
        converged: whether `params` was confirmed to be a maximum.
        message: why not, and anything else to know about the estimates.
        evaluations: of the likelihood.
    """

    params: dict[str, Any]
    standard_errors: dict[str, Any]
    filter: Filter
    log_likelihood: float
    n_params: int
    n_rows: int
    converged: bool
    message: str
    evaluations: int
    _objective: Objective | None = None

    @property
    def model(self) -> Any:
        """The model at `params`; None for a filter that has no model."""
        return driver_of(self.filter).settings.get("model")

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return self.n_params * math.log(self.n_rows) - 2 * self.log_likelihood

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of one parameter, and its confidence interval.

        It is sounder than the standard error near a bound, or where the likelihood is skewed. An
        entry of an array is named as in `"ar[0]"`.

        >>> low, high = found.profile("rho").interval
        """
        level = real_number("level", level, 0, 1, exclusive=True)
        if self._objective is None:
            raise ValueError("this fit does not hold its data, as a pickle does not; fit again")
        labels = self._objective.space.labels
        name = ", ".join(part.strip() for part in str(name).split(","))
        if name not in labels:
            raise ValueError(f"{name!r} was not fitted; the numbers that were are {labels}")
        best, errors = (
            np.concatenate([np.ravel(named[it]) for it in self.standard_errors])
            for named in (self.params, self.standard_errors)
        )
        return profile(self._objective, best, errors, labels.index(name), level)

    def __getstate__(self) -> dict[str, Any]:
        """Without the data and the user's functions."""
        return {name: value for name, value in vars(self).items() if name != "_objective"}

    def __repr__(self) -> str:
        def shown(value: Any, digits: int) -> str:
            if isinstance(value, list | np.ndarray):
                return f"[{' '.join(shown(item, digits) for item in value)}]"
            return f"{value:.{digits}g}"

        estimates = [
            f"{name}={shown(self.params[name], 6)}±{shown(error, 2)}".removesuffix("±nan")
            for name, error in self.standard_errors.items()
        ]
        parts = [" ".join(estimates), f"log-likelihood {self.log_likelihood:.3f}", self.message]
        return f"<Fit: {'; '.join(filter(None, parts))}>"
